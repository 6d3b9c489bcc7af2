"""Increasing maps that are linear between knots, and the normal probabilities of intervals."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

# Beyond the end knots a map bends as TAIL·asinh(·/TAIL). A normal's tail then becomes a
# log-normal's, so that one wild new value cannot outweigh all other evidence about x.
TAIL = 1.5
_HUGE = 1e300


class Segment(NamedTuple):
    """Lines from (x0, y0) to (x1, y1). The arrays broadcast with the maps' arguments."""

    x0: np.ndarray
    x1: np.ndarray
    y0: np.ndarray
    y1: np.ndarray

    @np.errstate(all="ignore")
    def forward(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y and log dy/dx. An x outside its segment is in a tail."""
        run, rise = self.x1 - self.x0, self.y1 - self.y0
        inner = np.clip(x, self.x0, self.x1)
        y = self.y0 + (inner - self.x0) / run * rise
        log_slope = np.log(rise) - np.log(run)
        tail = np.abs(x - inner) > 0
        if tail.any():
            excess = ((x - inner) / run * rise / TAIL)[tail].clip(-_HUGE, _HUGE)
            y[tail] += TAIL * np.arcsinh(excess)
            log_slope[tail] -= np.log(np.hypot(1, excess))
        return y, log_slope

    @np.errstate(all="ignore")
    def inverse(self, y: np.ndarray) -> np.ndarray:
        """The x at which `forward` gives y."""
        inner = np.clip(y, self.y0, self.y1)
        excess = TAIL * np.sinh(np.clip((y - inner) / TAIL, -300, 300))
        share = (inner - self.y0 + excess) / (self.y1 - self.y0)
        return self.x0 + share * (self.x1 - self.x0)


def locate(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The segment of each value. The first and the last reach to infinity."""
    return np.searchsorted(knots[1:-1], values, side="right")


def segment_at(x: np.ndarray, y: np.ndarray, index: np.ndarray) -> Segment:
    """The segments `index` of the map through the knots (x, y)."""
    return Segment(x[index], x[index + 1], y[index], y[index + 1])


def check_knots(knots: np.ndarray, strictly: bool) -> None:
    """Refuse saved knots that are not finite, or do not increase along their last axis."""
    steps = np.diff(knots)
    if not (
        steps.size and np.isfinite(knots).all() and np.all(steps > 0 if strictly else steps >= 0)
    ):
        raise ValueError("a margin's knots do not increase")


def log_normal_density(z: np.ndarray) -> np.ndarray:
    return -0.5 * (z * z + np.log(2 * np.pi))


@np.errstate(divide="ignore", invalid="ignore")
def log_normal_mass(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """log(Φ(upper) − Φ(lower)), accurate in both tails."""
    near, far = log_ndtr(np.minimum(upper, -lower)), log_ndtr(np.minimum(lower, -upper))
    return near + np.log(-np.expm1(far - near))
