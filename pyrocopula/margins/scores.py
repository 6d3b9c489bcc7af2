"""The map from a column's values to normal scores z = Φ⁻¹(F(y)), where F ignores x.

A continuous value has one score. A value with a probability of its own has an interval of them.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, rel_entr

from pyrocopula.distributions.numerics import EPSILON
from pyrocopula.margins.segments import check_knots, locate, log_normal_density, segment_at

FAR = 1e12
"""Stands for an infinite score, and keeps the arithmetic free of NaN."""
LARGEST = 1e100
"""No value of a column is larger than this in size."""


class Scored(NamedTuple):
    """Scores from `lower` to `upper`. Where they are equal, `log_slope` is log dz/dy.

    It is −∞ for a value that the column cannot take. All three are NaN at a gap.
    """

    lower: np.ndarray
    upper: np.ndarray
    log_slope: np.ndarray


@dataclass(frozen=True, eq=False)
class RankScores:
    """Scores that are linear between the knots (`values`, `scores`).

    A value that is a knot twice is a point mass. With `whole`, the value k stands for all of
    k − ½ to k + ½, and with `nonnegative` too, 0 stands for everything below ½.
    """

    values: np.ndarray
    scores: np.ndarray
    whole: bool = False
    nonnegative: bool = False

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "RankScores":
        """Checked scores from their saved fields."""
        values, scores = knots = np.array([state["values"], state["scores"]], dtype=float)
        check_knots(knots, strictly=False)
        if knots.ndim != 2 or scores[0] == scores[1] or scores[-2] == scores[-1]:
            raise ValueError("a margin's scores are malformed")
        return cls(values, scores, bool(state["whole"]), bool(state["nonnegative"]))

    @property
    def atoms(self) -> np.ndarray:
        """The point masses of a column that is not counts."""
        return self.values[1:][np.diff(self.values) == 0]

    @property
    def has_atoms(self) -> bool:
        return self.whole or len(self.atoms) > 0

    def encode(self, y: np.ndarray) -> Scored:
        if self.whole:
            return self._encode_counts(y)
        z, log_slope = self._forward(y)
        if not len(self.atoms):
            return Scored(z, z, log_slope)
        first = np.searchsorted(self.values[:-2], y)
        atom = (self.values[first] == y) & (self.values[first + 1] == y)
        # Nothing lies beyond a point mass at either end.
        for end, beyond in ((0, y < self.values[0]), (-1, y > self.values[-1])):
            if abs(self.scores[end]) == FAR:
                z[beyond], log_slope[beyond] = self.scores[end], -np.inf
        lower, upper = (np.where(atom, self.scores[first + side], z) for side in (0, 1))
        return Scored(lower, upper, np.where(atom, 0.0, log_slope))

    def decode(self, z: np.ndarray) -> np.ndarray:
        """The value whose scores include z."""
        y = segment_at(self.values, self.scores, locate(self.scores, z)).inverse(z)
        limit = 1000 * LARGEST_COUNT if self.whole else LARGEST
        y = y.clip(0 if self.nonnegative else -limit, limit)
        return np.floor(y + 0.5) if self.whole else y

    def _forward(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, log_slope = segment_at(self.values, self.scores, locate(self.values, y)).forward(y)
        return z, np.where(np.isnan(y), np.nan, log_slope)

    def _encode_counts(self, y: np.ndarray) -> Scored:
        count = np.floor(y)
        (lower, _), (upper, log_slope) = self._forward(count - 0.5), self._forward(count + 0.5)
        impossible = ~is_whole(y) & ~np.isnan(y)
        if self.nonnegative:
            lower[count <= 0], upper[count < 0] = -FAR, -FAR
            impossible |= count < 0
        # Where rounding would spoil the difference of two CDFs, the density is the mass.
        lower = np.where(impossible | (upper - lower < 1e-6), upper, lower)
        return Scored(lower, upper, np.where(impossible, -np.inf, log_slope))


class UniformScores:
    """The scores of a column that is uniform already."""

    atoms = np.empty(0)
    whole = has_atoms = False

    def encode(self, y: np.ndarray) -> Scored:
        z = ndtri(y.clip(EPSILON, 1 - EPSILON))
        return Scored(z, z, np.where(np.abs(y - 0.5) > 0.5, -np.inf, -log_normal_density(z)))

    def decode(self, z: np.ndarray) -> np.ndarray:
        return ndtr(z)


def fit_scores(values: np.ndarray, counts: np.ndarray, kind: str, knots: int) -> RankScores:
    """The scores of a column whose sorted distinct `values` occur `counts` times.

    `knots` is how many to spread evenly; more are added where the data call for them.
    """
    whole, rows = kind == "counts", int(counts.sum())
    nonnegative = bool(whole and values[0] >= 0)
    points, levels, needed = (
        _count_levels(values, counts) if whole else _value_levels(values, counts, kind)
    )
    chosen = choose_knots(points, levels, needed, rows, knots)
    return RankScores(points[chosen], ndtri(levels[chosen]).clip(-FAR, FAR), whole, nonnegative)


Levels = tuple[np.ndarray, np.ndarray, np.ndarray]


def _value_levels(values: np.ndarray, counts: np.ndarray, kind: str) -> Levels:
    """The empirical CDF: rank / (n + 1) at a continuous value, and both sides of a jump."""
    atom = point_masses(kind, counts)
    after = np.cumsum(counts) + (0.0 if atom[0] else 0.5)
    total = after[-1] + (0.0 if atom[-1] else 0.5)
    sides = np.column_stack([after - counts, np.where(atom, after, after - counts / 2)]) / total
    used = np.column_stack([atom, np.ones_like(atom)]).ravel()
    return values.repeat(2)[used], sides.ravel()[used], atom.repeat(2)[used]


def _count_levels(values: np.ndarray, counts: np.ndarray) -> Levels:
    """The empirical CDF at k ± ½. Unseen counts share half a row within the range, and each end."""
    skips = np.diff(values, prepend=-1 if values[0] == 0 else -np.inf) > 1
    unseen = np.where(skips, 0.5 / max(1, skips[1:].sum()), 0.0)
    unseen[0] = 0.5 * skips[0]
    after = np.cumsum(counts + unseen)
    sides = np.column_stack([after - counts, after]).ravel() / (after[-1] + 0.5)
    points = (values[:, None] + [-0.5, 0.5]).ravel()
    used = np.column_stack([skips, np.ones_like(skips)]).ravel()
    common = (counts >= 5 + counts.sum() / 100).repeat(2)
    return points[used], sides[used], np.isin(points[used], points[common])


# The log-likelihood, in nats, that an extra knot must gain. It is the best of many places.
_SPLIT_GAIN = 6.0
_MIN_ROWS = 5


def choose_knots(
    values: np.ndarray, levels: np.ndarray, needed: np.ndarray, rows: int, count: int
) -> np.ndarray:
    """Indices of the points (value, CDF level) to join by lines on the scale of normal scores.

    They are the `needed` ones, the two ends, up to `count` at even steps of the score, and then
    any at which the lines misplace rows, as they do across a gap between modes or to an outlier.
    """
    chosen = needed.copy()
    chosen[[0, -1]] = True
    scores = ndtri(levels)
    reach = -ndtri(1 / (rows + 1))
    for point in np.searchsorted(scores[:-1], np.linspace(-reach, reach, count)):
        if np.abs(levels[chosen] - levels[point]).min() * rows >= _MIN_ROWS:
            chosen[point] = True
    knots = np.flatnonzero(chosen)
    pending = list(zip(knots[:-1], knots[1:], strict=True))
    while pending:
        first, last = pending.pop()
        if last - first < 2:
            continue
        span = slice(first, last + 1)
        gains = _split_gains(values[span], levels[span], scores[span], rows)
        if gains.max() > _SPLIT_GAIN:
            point = first + 1 + gains.argmax()
            chosen[point] = True
            pending += [(first, point), (point, last)]
    return np.flatnonzero(chosen)


def _split_gains(
    values: np.ndarray, levels: np.ndarray, scores: np.ndarray, rows: int
) -> np.ndarray:
    """For each inner point, the log-likelihood gained by getting its level right."""
    ends = [0, -1]
    line = segment_at(values[ends], scores[ends], np.zeros(1, dtype=int))
    seen, fitted = (
        rows * np.abs(level - levels[ends, None])
        for level in (levels[1:-1], ndtr(line.forward(values[1:-1])[0]))
    )
    # A few rows may well lie close by chance, and a spike on them would make the tail too thin.
    spike = ((seen > fitted) & (seen < _MIN_ROWS)).any(axis=0)
    return np.where(spike, 0, rel_entr(seen, np.maximum(fitted, 1e-300)).sum(axis=0))


KINDS = ("continuous", "counts", "binary", "discrete", "mixed")
MAX_LEVELS = 256
LARGEST_COUNT = 1e15
# Larger whole numbers are measurements, such as times in nanoseconds, more often than counts.
_LIKELY_COUNT = 1e7


def is_whole(values: np.ndarray) -> np.ndarray:
    return values == np.round(values)


def detect_kind(values: np.ndarray, counts: np.ndarray) -> str:
    """The kind of a column whose sorted distinct `values` occur `counts` times."""
    rows = counts.sum()
    if len(values) == 2:
        return "binary"
    if is_whole(values).all() and np.abs(values).max() <= _LIKELY_COUNT:
        return "counts"
    # The share of values seen once is the chance that the next one is new (Good-Turing).
    if len(values) <= min(MAX_LEVELS, rows / 5) and (counts == 1).sum() <= rows / 1000:
        return "discrete"
    return "mixed" if _stand_out(counts).any() else "continuous"


def check_kind(kind: str, values: np.ndarray, name: str) -> None:
    """Refuse a kind that the column's values contradict."""
    if kind == "binary" and len(values) != 2:
        problem = f"it has {len(values)} different values"
    elif kind == "counts" and not is_whole(values).all():
        problem = f"it holds {values[~is_whole(values)][0]}, which is not a whole number"
    elif kind == "counts" and np.abs(values).max() > LARGEST_COUNT:
        problem = f"its values exceed {LARGEST_COUNT:g}"
    elif kind == "discrete" and len(values) > MAX_LEVELS:
        problem = f"it has {len(values)} different values, and the limit is {MAX_LEVELS}"
    else:
        return
    raise ValueError(
        f"Column {name!r} cannot be of kind {kind!r}: {problem}. Choose another kind, or let it "
        "be detected."
    )


def point_masses(kind: str, counts: np.ndarray) -> np.ndarray:
    """Which distinct values get a probability of their own, in a column that is not counts."""
    if kind == "mixed":
        atoms = _stand_out(counts)
        return atoms if atoms.any() else (counts == counts.max()) & (counts > 1)
    return np.full(len(counts), kind != "continuous")


def _stand_out(counts: np.ndarray) -> np.ndarray:
    """Values that fill 2% of the rows, or tower over their neighbours as rounding's ties do not."""
    padded = np.pad(counts, 1)
    neighbours = np.maximum(padded[:-2], padded[2:])
    spike = counts >= np.maximum(10 * neighbours, counts.sum() / 1000)
    return spike | (counts >= 3 + counts.sum() / 50)
