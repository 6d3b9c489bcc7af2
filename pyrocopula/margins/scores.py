"""The map from a column's values to scores z, whatever x is.

A continuous value has one score. A value with a probability of its own has an interval of them.
"""

import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from pyrocopula.checks import State
from pyrocopula.margins.kinds import LARGEST_COUNT, is_whole
from pyrocopula.margins.spline import TAIL, Segment, check_knots, locate
from pyrocopula.margins.transforms import Transform

FAR = 1e12
"""Stands for an infinite score, and keeps the arithmetic free of NaN."""
LARGEST = 1e100
"""No value of a column is larger than this in size."""
STRAIGHT = 1e6
"""A `tail` that does not bend."""


class Encoded(NamedTuple):
    """Scores from `lower` to `upper`. Where they are equal, `log_slope` is log dz/dy.

    It is −∞ for a value that the column cannot take. All three are NaN at a gap.
    """

    lower: np.ndarray
    upper: np.ndarray
    log_slope: np.ndarray


@dataclass(frozen=True, eq=False)
class Scores:
    """Scores that are linear in `transform` between the knots (`values`, `scores`).

    A value that is a knot twice is a point mass. With a `step`, values are whole multiples k of it,
    the knots count steps, and k stands for all of k − ½ to k + ½. No value lies beyond `low` and
    `high`; a multiple at one of them stands for everything beyond it too.
    """

    values: np.ndarray
    scores: np.ndarray
    step: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    transform: Transform = field(default_factory=Transform)
    tail: float = TAIL

    def to_state(self) -> State:
        return asdict(self)

    @classmethod
    def from_state(cls, state: State) -> "Scores":
        values, scores = knots = np.array([state["values"], state["scores"]], dtype=float)
        check_knots(torch.from_numpy(knots), strictly=False)
        step, low, high, tail = (float(state[key]) for key in ("step", "low", "high", "tail"))
        is_sound = 0 <= step < math.inf and low < high and tail > 0 and knots.ndim == 2
        if not is_sound or scores[0] == scores[1] or scores[-2] == scores[-1]:
            raise ValueError("a margin's scores are malformed")
        return cls(values, scores, step, low, high, Transform(**state["transform"]), tail)

    @property
    def atoms(self) -> np.ndarray:
        """The point masses of a column that has no `step`."""
        return self.values[1:][np.diff(self.values) == 0]

    @property
    def has_atoms(self) -> bool:
        return self.step > 0 or len(self.atoms) > 0

    @cached_property
    def _knots(self) -> tuple[torch.Tensor, torch.Tensor]:
        warped = self.transform.forward(self.values)[0]
        return torch.from_numpy(np.array(warped)), torch.from_numpy(np.array(self.scores))

    def _segment(self, axis: int, at: np.ndarray) -> tuple[Segment, torch.Tensor]:
        (x, y), points = self._knots, torch.from_numpy(np.array(at, dtype=float))
        index = locate(self._knots[axis], points)
        return Segment(x[index], x[index + 1], y[index], y[index + 1], None, self.tail), points

    def forward(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z and log dz/dy, with no regard to ties. With a `step`, y counts steps."""
        t, log_slope = self.transform.forward(y)
        segment, points = self._segment(0, t)
        z, inner = (values.numpy() for values in segment.forward(points))
        beyond = np.isinf(t)
        with np.errstate(invalid="ignore"):
            log_slope = np.where(beyond, -np.inf, log_slope + inner + 0 * y)
        return np.where(beyond, np.sign(t) * FAR, z).clip(-FAR, FAR), log_slope

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Of `forward`."""
        segment, points = self._segment(1, z)
        y = self.transform.inverse(segment.inverse(points).numpy())
        index = locate(self._knots[1], points).numpy()
        return np.where(np.diff(self.values)[index] == 0, self.values[index] + 0 * z, y)

    def encode(self, y: np.ndarray) -> Encoded:
        if self.step:
            return self._encode_multiples(y)
        z, log_slope = self.forward(y)
        # Nothing lies beyond a point mass at either end.
        low, high = (
            self.values[k] if abs(self.scores[k]) == FAR else b
            for k, b in ((0, self.low), (-1, self.high))
        )
        z[y < low], z[y > high], log_slope[(y < low) | (y > high)] = -FAR, FAR, -np.inf
        if not len(self.atoms):
            return Encoded(z, z, log_slope)
        first = np.searchsorted(self.values[:-2], y)
        atom = (self.values[first] == y) & (self.values[first + 1] == y)
        lower, upper = (np.where(atom, self.scores[first + side], z) for side in (0, 1))
        return Encoded(lower, upper, np.where(atom, 0.0, log_slope))

    def decode(self, z: np.ndarray) -> np.ndarray:
        """The value whose scores include z."""
        if not self.step:
            return self.inverse(z).clip(max(self.low, -LARGEST), min(self.high, LARGEST))
        counts = np.floor(self.inverse(z).clip(-1000 * LARGEST_COUNT, 1000 * LARGEST_COUNT) + 0.5)
        if self.step != 1:  # so that 101 steps of 0.1 are 10.1
            counts = np.round(counts * self.step, 9 - math.floor(math.log10(self.step)))
        return counts.clip(self.low, self.high)

    def _encode_multiples(self, y: np.ndarray) -> Encoded:
        steps = in_steps(y, self.step)
        count, (low, high) = np.floor(steps), in_steps(np.array([self.low, self.high]), self.step)
        (lower, _), (upper, log_slope) = self.forward(count - 0.5), self.forward(count + 0.5)
        lower[count <= low], upper[count < low], upper[count >= high] = -FAR, -FAR, FAR
        impossible = (~is_whole(steps) & ~np.isnan(y)) | (count < low) | (count > high)
        # Where rounding would spoil the difference of two CDFs, the density is the mass.
        lower = np.where(impossible | (upper - lower < 1e-6), upper, lower)
        return Encoded(lower, upper, np.where(impossible, -np.inf, log_slope))


@np.errstate(invalid="ignore")
def in_steps(y: np.ndarray, step: float) -> np.ndarray:
    """y / step, made whole where only floating point keeps it from being so."""
    steps = y / step
    return (
        steps if step == 1 else np.where(np.abs(steps - steps.round()) < 1e-4, steps.round(), steps)
    )
