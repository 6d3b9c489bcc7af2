"""Test many pairs for independence given x at once, as matrix products.

Each column gives two features, the Legendre polynomials of degree 1 and 2 of u, less their trend
along x. A pair's four products of features see correlation, asymmetric tails and X-shaped
dependence. Weighted by cosines of x, they also see dependence that changes along x. These scores
are divided by √κ, a few nested subsets of them are tested, and their p-values are joined by a
weighted Bonferroni bound. A tied value gives the features' means over its interval, which are the
score test's.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from pyrocopula import control
from pyrocopula.covariates import Basis
from pyrocopula.data import Data
from pyrocopula.effects import Effects
from pyrocopula.memory import FORMULA, batch_size
from pyrocopula.timeline import Series

_TRENDS = 8
_MAX_BINS, _ROWS_A_BIN = 32, 25
_WIDE_BINS, _ROWS_A_WIDE_BIN = 8, 200
# (products used, cosines used): its share of the level. The first product is the correlation,
# which is by far the commonest dependence and so gets the most.
_TESTS = {(1, 1): 0.75, (1, 4): 0.08, (1, None): 0.05, (4, 1): 0.06, (4, 4): 0.03, (4, None): 0.03}
_LEVELLED_SHARE = 0.2
_LEAST_SHARE = 0.005


class Features(NamedTuple):
    """One column's two features, which have unit variance in each bin of x and are 0 at gaps.

    Attributes:
        binned: for each term of x, `(2, n)`, with the rows in the order of that term's bins.
        series: the first term's, as their design effects need them.
        levelled: the first feature with its slow swings cut down, and its series; if it has memory.
        has_gaps, has_ties: of the column.
    """

    binned: list[np.ndarray]
    series: list[Series]
    levelled: tuple[np.ndarray, Series] | None
    has_gaps: bool
    has_ties: bool


class Verdicts(NamedTuple):
    """For each pair, along the last axis.

    Attributes:
        strengths: its mean squared local correlation, less noise.
        effects: κ of the first features' product and of the second's, `(2, pairs)`.
        scores: those two products along the first term's cosines, `(2, cosines, pairs)`. They
            are standard normal if the pair is independent.
    """

    p_values: np.ndarray
    strengths: np.ndarray
    effects: np.ndarray
    scores: np.ndarray


class Screen:
    """The tests along each term of x, joined by Bonferroni's bound."""

    def __init__(self, data: Data) -> None:
        assert data.timeline is not None
        self.terms = [Bins(term, own) for term, own in data.basis.each_term(data.positions)]
        self._effects, self.rows = Effects(data.timeline, data.basis, data.positions), len(data)

    def features(self, lower: np.ndarray, upper: np.ndarray, blur: float = 1.0) -> Features:
        binned = [term.features(lower, upper) for term in self.terms]
        plain, timeline = np.empty_like(binned[0]), self._effects.timeline
        plain[:, self.terms[0].order] = binned[0]
        kinds = bool(np.isnan(upper).any()), bool((upper > lower).any())
        series, levelled = [timeline.series(own)._replace(blur=blur) for own in plain], None
        if series[0].cosines is not None:
            values, order = timeline.levelled(series[0].cosines), self.terms[0].order
            # Centring along x has copied a little of the slow swings into every frequency.
            values[order] = self.terms[0].centred(values[None, order], ~np.isnan(upper[order]))[0]
            values /= np.sqrt(np.mean(values**2) + 1e-30)
            levelled = values, timeline.series(values)._replace(blur=blur)
        return Features(binned, series, levelled, *kinds)

    def correlations(self, features: Sequence[Features]) -> list[np.ndarray]:
        """For each term, the columns' correlations in a few bins, `(bins, columns, columns)`."""
        return [
            term.correlations(np.stack([own.binned[t][0] for own in features]))
            for t, term in enumerate(self.terms)
        ]

    def test(self, features: Sequence[Features], first: np.ndarray, second: np.ndarray) -> Verdicts:
        """Test the pairs of columns `(first[i], second[i])`, a tile at a time."""
        side = math.isqrt(batch_size(2 * FORMULA))
        tiles, parts = first // side * len(features) + second // side, []
        order = np.argsort(tiles, kind="stable")
        for pairs in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
            (left, i), (right, j) = (np.unique(k[pairs], False, True) for k in (first, second))
            parts.append(
                self._tile([features[k] for k in left], [features[k] for k in right], i, j)
            )
        fields = (np.concatenate(values, -1) for values in zip(*parts, strict=True))
        return Verdicts(*(values[..., order.argsort()] for values in fields))

    def _tile(
        self, left: list[Features], right: list[Features], i: np.ndarray, j: np.ndarray
    ) -> Verdicts:
        series = [([f.series[k] for f in left], [f.series[k] for f in right]) for k in (0, 1)]
        effects, freedom = np.stack([self._effects.of_products(*s) for s in series], 1)[..., i, j]
        # The mixed products have at most the memory of the other two.
        divisors = np.sqrt(np.maximum.accumulate(effects))[[0, 1, 1, 1]]
        raw = [term.scores(left, right, t, i, j) for t, term in enumerate(self.terms)]
        strengths = [(np.square(own).sum((0, 1)) - 4 * len(own)) / self.rows for own in raw]
        p_values = [_p_values(np.square(own / divisors), freedom) for own in raw]
        p_value, scores = len(raw) * np.min(p_values, 0), (raw[0] / divisors)[:, [0, 3]]
        if (other := self._levelled_p_values(left, right)) is not None:
            both = np.minimum(p_value / (1 - _LEVELLED_SHARE), other[i, j] / _LEVELLED_SHARE)
            p_value = np.where(np.isnan(both), p_value, both)
        return Verdicts(p_value.clip(max=1), np.max(strengths, 0), effects, scores.swapaxes(0, 1))

    def _levelled_p_values(self, left: list[Features], right: list[Features]) -> np.ndarray | None:
        """A few slow swings can make κ so large that even a plain correlation is lost in it. So
        two columns with memory are also tested with those cut down. Other pairs get NaN."""
        sides = [{n: f.levelled for n, f in enumerate(s) if f.levelled} for s in (left, right)]
        if not all(sides):
            return None
        (a, first), (b, second) = (zip(*side.values(), strict=True) for side in sides)
        size, freedom = self._effects.of_products(first, second)
        seen = (np.square(a) @ np.square(b).T).clip(self.rows)
        result = np.full((len(left), len(right)), np.nan)
        squares = np.square(np.array(a) @ np.array(b).T, dtype=float) / seen / size
        result[np.ix_(*map(list, sides))] = _tail(squares, 1, freedom)
        return result


def _tail(total: np.ndarray, count: int, freedom: np.ndarray) -> np.ndarray:
    """The chance of a larger sum of `count` squares, whose variance has this much freedom."""
    tail, rough = chdtrc(count, total), np.isfinite(freedom)
    tail[rough] = fdtrc(count, freedom[rough], total[rough] / count)
    return tail


def _p_values(squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """From squared scores `(cosines, 4, pairs)`, whose variances have these degrees of freedom."""
    shares: dict[tuple[int, int], float] = defaultdict(float)
    for (used, count), share in _TESTS.items():
        shares[used, min(count or len(squares), len(squares))] += share
    bounds = []
    for (used, waves), share in shares.items():
        total, count = squares[:waves, :used].sum((0, 1), dtype=float), used * waves
        bounds.append(_tail(total, count, freedom[: 1 + (used > 1)].min(0)) / share)
    return np.min(bounds, axis=0)


class Bins:
    """The rows in bins of one term of x.

    Attributes:
        order: the rows, sorted by bin.
        sizes, centres: each bin's number of rows, and their mean position.
        waves: orthonormal cosines of x, each bin's value times the root of its size: `(bins, m)`.
    """

    def __init__(self, basis: Basis, positions: np.ndarray) -> None:
        count = int(np.clip(len(positions) // _ROWS_A_BIN, 1, _MAX_BINS))
        bins = basis.bins(positions, count)
        self.order, self.sizes = np.argsort(bins.astype(np.int16), kind="stable"), np.bincount(bins)
        self._starts = np.cumsum(self.sizes) - self.sizes
        self.centres = np.column_stack([np.bincount(bins, p) / self.sizes for p in positions.T])
        waves = basis.smooth_functions(self.centres, control.SMOOTH_FUNCTIONS)[:, : len(self.sizes)]
        waves = np.linalg.qr(waves * np.sqrt(self.sizes)[:, None])[0]
        self.waves = (waves * np.sign(waves[0, 0])).astype(np.float32)
        trends = min(_TRENDS, count) if basis.axes else 0
        self._trends = basis.smooth_functions(positions[self.order], max(1, trends))[:, :trends]
        self._projector = _projector(self._trends)

    def features(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """A column's two features, `(2, n)`, in the order of the bins. Gaps are exactly 0."""
        centred, width = (lower + upper)[self.order] / 2 - 0.5, (upper - lower)[self.order]
        features, present = np.stack([centred, centred**2 + width**2 / 12]), ~np.isnan(centred)
        features, counts = self.centred(features, present), self._sums(1.0 * present)
        if has_ties := (width > 0).any():
            features[1] = self._beyond(*features)
        variance = self._sums(features**2) / (counts - 1).clip(1)
        if has_ties:  # where a unit is nearly silent, one chance coincidence must count for little
            variance = np.maximum(variance, np.average(variance, 1, counts)[:, None] / 2)
        return (features / self._by_row(np.sqrt(variance).clip(1e-9))).astype(np.float32)

    def centred(self, values: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Values `(k, n)`, less their trend along x and their mean in each bin; 0 at gaps."""
        trends, projector = self._trends, self._projector
        if not present.all():
            values, trends = np.where(present, values, 0), trends * present[:, None]
            projector = _projector(trends)
        values = values - (values @ trends) @ projector @ trends.T
        means = self._sums(values) / self._sums(1.0 * present).clip(1)
        return values - self._by_row(means) * present

    def _beyond(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """What the second feature adds to the first, in each bin. Two values leave nothing."""
        energy = self._sums(first**2).clip(1e-30)
        rest = second - self._by_row(self._sums(first * second) / energy) * first
        return rest * self._by_row(self._sums(rest**2) > _LEAST_SHARE * energy)

    def correlations(self, firsts: np.ndarray) -> np.ndarray:
        """Of the columns' first features, `(columns, n)`, within wide bins."""
        count = int(np.clip(len(self.order) // _ROWS_A_WIDE_BIN, 1, _WIDE_BINS))
        cuts = self._starts[:: math.ceil(len(self._starts) / count)][1:]
        grams = np.array([part @ part.T for part in np.split(firsts, cuts, axis=1)], dtype=float)
        norms = np.sqrt(np.einsum("bii->bi", grams)).clip(1e-6)
        return grams / norms[:, :, None] / norms[:, None]

    def scores(
        self, left: list[Features], right: list[Features], t: int, i: np.ndarray, j: np.ndarray
    ) -> np.ndarray:
        """`(cosines, 4, pairs)` along term t: standard normals, for independent pairs of rows."""
        a, b = (np.concatenate([own.binned[t] for own in side]) for side in (left, right))
        # Where a pair's four products lie in the matrix of all products of features.
        places = (2 * i + np.array([[0], [0], [1], [1]])) * len(b) + 2 * j + [[0], [1], [0], [1]]

        def sums(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            parts = zip(*(np.split(own, self._starts[1:], 1) for own in (a, b)), strict=True)
            return np.array([(first @ second.T).take(places) for first, second in parts])

        shared = self.sizes[:, None, None].astype(np.float32)
        if any(own.has_gaps for own in (*left, *right)):
            shared = sums((a != 0).astype(np.float32), (b != 0).astype(np.float32))
        scores = np.tensordot(self.waves.T, sums(a, b) / np.sqrt((shared - 1).clip(1)), 1)
        if not any(own.has_ties for own in (*left, *right)):
            return scores
        # Products of sparse counts are skewed, so their own spread is used where it is larger.
        seen = np.tensordot(self.waves.T**2, sums(a * a, b * b) / (shared - 1).clip(1), 1)
        # For the plain sum, this blend of the two makes k coincidences about as unlikely as a
        # Poisson count has them.
        seen[0, 0] = (seen[0, 0] + 2) / 3
        tied = (
            np.array([own.has_ties for own in left])[i] | np.array([o.has_ties for o in right])[j]
        )
        return scores / np.sqrt((seen * tied).clip(1))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts, axis=-1)

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self.sizes, axis=-1)


def _projector(functions: np.ndarray) -> np.ndarray:
    """(BᵀB)⁺, which copes with an x that has few distinct values."""
    gram = functions.T @ functions
    return np.linalg.pinv(gram, 1e-10, hermitian=True) if functions.size else gram
