"""Test many pairs for independence given x at once, as matrix products.

Each column gives two features, the Legendre polynomials of degree 1 and 2 of u, less their trend
along x. A pair's four products of features see correlation, asymmetric tails and X-shaped
dependence. Weighted by cosines of x, they also see dependence that changes along x. A few nested
subsets of these statistics are tested, and their p-values joined by a weighted Bonferroni bound.
A tied value gives the features' means over its interval, which are the score test's.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from pyrocopula.checks import Name
from pyrocopula.covariates import Basis
from pyrocopula.data import Data
from pyrocopula.errors import Message, warn
from pyrocopula.memory import FORMULA, batch_size
from pyrocopula.selection.significance import MIN_GROUPS

_TRENDS = 8
_MAX_BINS = 32
_ROWS_A_BIN = 25
_WIDE_BINS, _ROWS_A_WIDE_BIN = 8, 200
_WAVES = 12
# (products used, cosines used): its share of the level. The first product is the correlation.
_ROW_TESTS = {(1, 1): 0.3, (1, 4): 0.2, (1, None): 0.15, (4, 1): 0.15, (4, 4): 0.1, (4, None): 0.1}
_GROUP_TESTS = {(1, 1): 0.5, (1, 4): 0.25, (4, 1): 0.15, (4, 3): 0.1}
_GROUP_WAVES = 4
_LEAST_SHARE = 0.005
_STRONG_AUTOCORRELATION = 0.4


class Verdicts(NamedTuple):
    """For each pair tested: its p-value, and its mean squared local correlation, less noise."""

    p_values: np.ndarray
    strengths: np.ndarray


class Screen:
    """The tests along each term of x, joined by Bonferroni's bound."""

    def __init__(self, terms: "Sequence[TermScreen]") -> None:
        self._terms = terms

    @classmethod
    def of(cls, data: Data) -> "Screen":
        units = None if data.groups is None else data.groups.units
        each = data.basis.each_term(data.positions)
        return cls([TermScreen(term, own, units, data.has_ties) for term, own in each])

    def features(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """A column's two features for each term, `(2 terms, n)`."""
        return np.concatenate([term.features(lower, upper) for term in self._terms])

    def warn_if_misleading(self, features: Sequence[np.ndarray], names: Sequence[Name]) -> None:
        self._terms[0].warn_if_misleading(features, names)

    def correlations(self, features: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each term, the columns' correlations in a few bins, `(bins, columns, columns)`."""
        return [
            term.correlations(np.stack([f[2 * t] for f in features]))
            for t, term in enumerate(self._terms)
        ]

    def test(
        self, features: Sequence[np.ndarray], first: np.ndarray, second: np.ndarray
    ) -> Verdicts:
        """Test the pairs of columns `(first[i], second[i])`, given each column's features."""
        p_values, strengths = zip(
            *(
                term.test([f[2 * t : 2 * t + 2] for f in features], first, second)
                for t, term in enumerate(self._terms)
            ),
            strict=True,
        )
        return Verdicts((len(p_values) * np.min(p_values, 0)).clip(max=1), np.max(strengths, 0))


class TermScreen:
    """The tests along one term. `units` numbers each row's independent group, if any."""

    def __init__(
        self, basis: Basis, positions: np.ndarray, units: np.ndarray | None, has_ties: bool = False
    ) -> None:
        self._has_ties = has_ties
        rows = len(positions)
        count = int(np.clip(rows // _ROWS_A_BIN, 1, _MAX_BINS))
        bins = basis.bins(positions, count)
        # Rows are sorted by bin, so that each bin is a slice.
        self._order = np.argsort(bins.astype(np.int16), kind="stable")
        sizes = np.bincount(bins)
        self._starts, self._sizes = np.cumsum(sizes) - sizes, sizes
        centres = np.column_stack([np.bincount(bins, axis) / sizes for axis in positions.T])
        waves = basis.smooth_functions(centres, _WAVES)[:, : len(sizes)]
        self._waves = np.linalg.qr(waves * np.sqrt(sizes)[:, None])[0].astype(np.float32)
        trends = min(_TRENDS, count) if basis.axes else 0
        self._trends = basis.smooth_functions(positions[self._order], max(1, trends))[:, :trends]
        self._projector = _projector(self._trends)
        self._members: list[np.ndarray] = []
        if units is not None:
            self._members = [np.flatnonzero(units[self._order] == g) for g in np.unique(units)]
            self._row_waves = np.repeat(
                self._waves.T[:_GROUP_WAVES] / np.sqrt(sizes), sizes, axis=1
            )

    def warn_if_misleading(self, features: Sequence[np.ndarray], names: Sequence[Name]) -> None:
        """It overcounts evidence on autocorrelated rows, and sees little with very few groups."""
        if len(features) < 2 or len(self._members) >= MIN_GROUPS:
            return
        if self._members:
            template = (
                "With only {} groups, the screen can miss even strong dependence, and they are "
                "too few to test for change (p_varies is NaN). Use smaller groups, such as trials, "
                "or {blocks=20}."
            )
            warn(Message(template, len(self._members)))
            return
        values = np.array([self.autocorrelation(column) for column in features])
        second, first = np.argsort(values)[-2:]
        if values[second] > max(_STRONG_AUTOCORRELATION, 4 / np.sqrt(len(self._order))):
            template = (
                "Consecutive rows are strongly correlated (lag-1 autocorrelation {:.2f} in column "
                "{!r} and {:.2f} in {!r}), so the screen and WAIC will overstate the dependence. "
                "Pass {groups=} with each row's trial, or {blocks=20} for a series without trials."
            )
            warn(Message(template, values[first], names[first], values[second], names[second]))

    def features(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """A column's two features, `(2, n)`, in the screen's order of rows. Gaps are exactly 0."""
        centred, width = (lower + upper)[self._order] / 2 - 0.5, (upper - lower)[self._order]
        features, present = np.stack([centred, centred**2 + width**2 / 12]), ~np.isnan(centred)
        trends, projector = self._trends, self._projector
        if not present.all():
            features[:, ~present], trends = 0, trends * present[:, None]
            projector = _projector(trends)
        features -= (features @ trends) @ projector @ trends.T
        means = self._bin_sums(features) / self._bin_sums(present.astype(float)).clip(1)
        features -= np.repeat(means, self._sizes, axis=1) * present
        if (width > 0).any():
            features[1] = self._beyond(*features)
        return features.astype(np.float32)

    def _beyond(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """What the second feature adds to the first, in each bin. Two values leave nothing."""
        energy = self._bin_sums(first**2).clip(1e-30)
        rest = second - np.repeat(self._bin_sums(first * second) / energy, self._sizes) * first
        return rest * np.repeat(self._bin_sums(rest**2) > _LEAST_SHARE * energy, self._sizes)

    def correlations(self, firsts: np.ndarray) -> np.ndarray:
        """Of the columns' first features, `(columns, n)`, within wide bins."""
        count = int(np.clip(len(self._order) // _ROWS_A_WIDE_BIN, 1, _WIDE_BINS))
        cuts = self._starts[:: math.ceil(len(self._starts) / count)][1:]
        grams = np.array([part @ part.T for part in np.split(firsts, cuts, axis=1)], dtype=float)
        norms = np.sqrt(np.einsum("bii->bi", grams)).clip(1e-6)
        return grams / norms[:, :, None] / norms[:, None]

    def autocorrelation(self, features: np.ndarray) -> float:
        """Between consecutive rows of the data, after the trend along x is removed."""
        series = np.empty(len(self._order))
        series[self._order] = features[0]
        return float(series[1:] @ series[:-1] / (series @ series + 1e-30))

    def test(
        self, features: Sequence[np.ndarray], first: np.ndarray, second: np.ndarray
    ) -> Verdicts:
        """Test the pairs of columns `(first[i], second[i])`, given each column's features."""
        side = math.isqrt(batch_size(2 * FORMULA))
        if len(features) * (first.max(initial=0) + 1) <= 4 * side**2:
            return self._test(np.concatenate(features), first, second)
        # Many columns go two batches at a time, so that memory does not grow with their square.
        verdicts = np.empty((2, len(first)))
        batch = first // side * len(features) + second // side
        for number in np.unique(batch):
            pairs = np.flatnonzero(batch == number)
            used, place = np.unique(np.append(first[pairs], second[pairs]), return_inverse=True)
            stacked = np.concatenate([features[k] for k in used])
            verdicts[:, pairs] = self._test(stacked, *place.reshape(2, -1))
        return Verdicts(*verdicts)

    def _test(self, stacked: np.ndarray, first: np.ndarray, second: np.ndarray) -> Verdicts:
        # Where a pair's four products lie in a matrix of all products of features.
        left = 2 * first + np.array([[0], [0], [1], [1]])
        products = left * len(stacked) + 2 * second + np.array([[0], [1], [0], [1]])
        squares = np.square(self._standard_scores(stacked, products))
        strengths = (squares.sum((0, 1)) - 4 * len(squares)) / len(self._order)
        if self._members:
            return Verdicts(self._group_p_values(stacked, products), strengths)
        bounds = [
            chdtrc(used * waves, squares[:waves, :used].sum((0, 1), dtype=float)) / share
            for (used, waves), share in _distinct(_ROW_TESTS, len(squares)).items()
        ]
        return Verdicts(np.min(bounds, axis=0).clip(max=1), strengths)

    def _bin_sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts, axis=-1)

    def _standard_scores(self, stacked: np.ndarray, products: np.ndarray) -> np.ndarray:
        """`(waves, 4, pairs)`: independent standard normals, if the pairs are independent."""
        scores = np.empty((len(self._sizes), *products.shape), dtype=np.float32)
        seen = np.empty_like(scores) if self._has_ties else None
        has_gaps, left = not stacked[::2].all(), slice(products.max() // len(stacked) + 1)
        # Where a unit is nearly silent, one chance coincidence must not count for much.
        least = np.zeros(len(stacked), dtype=np.float32)
        if self._has_ties:
            least += 0.5 * np.square(stacked).sum(1) / np.count_nonzero(stacked, 1).clip(1)
        for k, (start, size) in enumerate(zip(self._starts, self._sizes, strict=True)):
            part = stacked[:, start : start + size]
            gram, counts = part[left] @ part.T, np.float32(size)
            scale = np.sqrt(np.float32(size - 1))
            if has_gaps:
                present = (part != 0).astype(np.float32)
                shared = present[left] @ present.T
                counts, scale = present.sum(1), 1 / np.sqrt((shared - 1).clip(1))
            squares = np.einsum("ij,ij->i", part, part)
            norms = np.sqrt(np.maximum(squares, least * counts)).clip(1e-6)
            norms = norms / np.sqrt((counts - 1).clip(1)) if has_gaps else norms
            scale = (scale / norms) / norms[left, None]
            scores[k] = (gram * scale).take(products)
            if seen is not None:
                seen[k] = (part[left] ** 2 @ (part**2).T * scale**2).take(products)
        scores = np.tensordot(self._waves.T, scores, axes=1)
        if seen is None:
            return scores
        # Products of sparse counts are skewed, so their own spread is used where it is larger.
        return scores / np.sqrt(np.tensordot(self._waves.T**2, seen, axes=1).clip(1))

    def _group_p_values(self, stacked: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Hotelling's test that the groups' sums have mean zero."""
        groups, waves = len(self._members), len(self._row_waves)
        sums = np.empty((products.shape[1], groups, waves, 4))
        left = slice(products.max() // len(stacked) + 1)
        for g, rows in enumerate(self._members):
            part = stacked[:, rows]
            for k, wave in enumerate(self._row_waves[:, rows].astype(np.float32)):
                sums[:, g, k] = ((part[left] * wave) @ part.T).take(products).T
        tests = _distinct(_GROUP_TESTS, waves)
        tests = {key: share for key, share in tests.items() if key[0] * key[1] <= groups / 2}
        bounds = [
            _hotelling(sums[:, :, :count, :used].reshape(len(sums), groups, -1)) / share
            for (used, count), share in tests.items()
        ]
        return (sum(tests.values()) * np.min(bounds, axis=0)).clip(max=1)


def _projector(functions: np.ndarray) -> np.ndarray:
    """(BᵀB)⁺, which copes with an x that has few distinct values."""
    return (
        np.linalg.pinv(functions.T @ functions, 1e-10, hermitian=True)
        if functions.size
        else np.zeros((0, 0))
    )


def _distinct(tests: dict, waves: int) -> dict[tuple[int, int], float]:
    """The tests when there are only so many cosines. Those that coincide pool their shares."""
    pooled: dict[tuple[int, int], float] = defaultdict(float)
    for (used, count), share in tests.items():
        pooled[used, min(count or waves, waves)] += share
    return pooled


def _hotelling(samples: np.ndarray) -> np.ndarray:
    """p-values for a zero mean, from samples `(tests, groups, dimensions)`."""
    _, groups, size = samples.shape
    samples = samples / np.sqrt(np.square(samples).mean(1, keepdims=True)).clip(1e-30)
    mean = samples.mean(1, keepdims=True)
    scatter = (samples - mean).swapaxes(1, 2) @ (samples - mean) + 1e-9 * np.eye(size)
    distance = (mean @ np.linalg.solve(scatter, mean.swapaxes(1, 2)))[:, 0, 0]
    return fdtrc(size, groups - size, distance * groups * (groups - size) / size)


def discovery_threshold(p_values: np.ndarray, rate: float) -> float:
    """Benjamini and Hochberg's cut-off for this false discovery rate; −1 if nothing passes."""
    small = np.sort(p_values[p_values <= rate])
    limits = rate * np.arange(1, len(small) + 1) / len(p_values)
    passed = np.flatnonzero(small <= limits)
    return float(limits[passed[-1]]) if len(passed) else -1.0


def independent_share(p_values: np.ndarray) -> float:
    """Storey's estimate of the share of pairs that are independent; it errs on the high side."""
    return min(1.0, (1 + np.count_nonzero(p_values > 0.5)) / (0.5 * len(p_values)))
