"""Fixed increasing maps of a column's values: the scale on which its curves are fitted."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

SCALES = ("linear", "log", "logit", "sqrt")


@dataclass(frozen=True)
class Transform:
    """t(y), which takes the range from `low` to `high` onto the whole line.

    "linear" is y itself from `first` to `last`, the data's extremes, and logarithmic from there
    to a finite bound. "sqrt" is √(y − low), which has no bound below: it is mirrored.
    """

    scale: str = "linear"
    low: float = -math.inf
    high: float = math.inf
    first: float = -math.inf
    last: float = math.inf

    def __post_init__(self) -> None:
        if self.scale not in SCALES or not self.low < self.high or not self.first <= self.last:
            raise ValueError("a margin's transform is malformed")

    @np.errstate(all="ignore")
    def forward(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """t and log dt/dy. Beyond a bound, t is infinite."""
        above, below = np.maximum(y - self.low, 0), np.maximum(self.high - y, 0)
        if self.scale == "log":
            return np.log(above), -np.log(above)
        if self.scale == "logit":
            return np.log(above / below), np.log((self.high - self.low) / above / below)
        if self.scale == "sqrt":
            root = np.sqrt(np.abs(y - self.low))
            return np.sign(y - self.low) * root, -np.log(2 * root + 1e-300)
        t, log_slope = y, np.zeros(np.shape(y))
        for bound, end, left in ((self.low, self.first, above), (self.high, self.last, below)):
            if math.isfinite(bound):
                log_share = np.minimum(np.log(left / abs(end - bound)), 0)
                t = np.where(log_share < 0, end + (end - bound) * log_share, t)
                log_slope = log_slope - log_share
        return t, log_slope

    @np.errstate(all="ignore")
    def inverse(self, t: np.ndarray) -> np.ndarray:
        if self.scale == "sqrt":
            return self.low + t * np.abs(t)
        y = t
        if self.scale == "log":
            y = self.low + np.exp(t)
        elif self.scale == "logit":
            y = self.low + (self.high - self.low) * expit(t)
        else:
            for bound, end in ((self.low, self.first), (self.high, self.last)):
                if math.isfinite(bound):
                    log_share = (t - end) / (end - bound)
                    y = np.where(log_share < 0, bound + (end - bound) * np.exp(log_share), y)
        return y.clip(*self._inside())

    def _inside(self) -> tuple[float, float]:
        """The values nearest to the bounds at which t and its slope are finite."""
        low, high = (
            bound + side * max(abs(bound) * 1e-15, 1e-200) if math.isfinite(bound) else bound
            for bound, side in ((self.low, 1), (self.high, -1))
        )
        return low, high
