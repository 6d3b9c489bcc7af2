"""The design effect κ: the variance of a sum over rows, over what independent rows would give.

Memory is found in the rows' order, with no need to declare it. Groups add what they know.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import isotonic_regression
from scipy.special import chdtri

from pyrocopula import control
from pyrocopula.covariates import Basis
from pyrocopula.timeline import Series, Timeline, octaves

NEGLIGIBLE = 1.1
"""A smaller κ changes an error by under a twentieth."""
_MAX_LEVERAGE = 0.9
# A function of x counts as differing between groups if their means hold this share of it.
_BETWEEN = 0.1
# κ is plainly under 1 if it is under this, and so low by chance at most this often.
_PLAINLY_LESS, _BY_CHANCE = 0.7, 2e-4
_NOTHING = 1e-4  # the mean square of a latent that moves too little to matter
_FEW_UNITS = 3  # a squared Student quantile at 1% exceeds the normal's by about this over the units
_SAMPLED_COLUMNS = 64  # only to save time
_SLOWEST_BAND = 4  # cosines of time


class Effect(NamedTuple):
    """κ, and the degrees of freedom on which it rests."""

    size: np.ndarray
    freedom: np.ndarray


class CurveEffects(NamedTuple):
    """κ of a score's sum along each smooth function of x, `(m,)`; and along rougher ones."""

    smooth: np.ndarray
    rough: float


def _serial_effect(a: np.ndarray, b: np.ndarray) -> Effect:
    """Of the correlation r of two series, from their `Timeline.cosines` A and B.

    It is Bartlett's mean(A²E²), where E = (B − rA)/√(1 − r²) is what A leaves of B. A cosine that
    holds the share h of A has drawn r to itself, so its E is divided by 1 − h. With w the product
    of their smoothed spectra, κ has (Σw)²/Σw² degrees of freedom.
    """
    left = b - (a @ b / len(a)) * a
    left /= np.sqrt(np.mean(left**2) + 1e-300)
    (first, sizes), (second, _) = octaves(a), octaves(left)
    both = first * second
    size = np.mean((a * left / (1 - (a * a / len(a)).clip(max=_MAX_LEVERAGE))) ** 2)
    return Effect(size, (both @ sizes) ** 2 / (both**2 @ sizes + 1e-300))


class Effects:
    """The design effects of one table's rows, which lie at `positions` of x."""

    def __init__(self, timeline: Timeline, basis: Basis, positions: np.ndarray) -> None:
        self.timeline, self._basis, self._positions = timeline, basis, positions

    def _each_term(self, places: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each term's smooth functions at its own positions. Only the first has the constant."""
        terms = zip(self._basis.terms, places, strict=True)
        each = [term.smooth_functions(own, control.SMOOTH_FUNCTIONS) for term, own in terms]
        return [each[0], *(functions[:, 1:] for functions in each[1:])]

    @cached_property
    def _orthonormal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Smooth functions of x, `(n, m)`, each orthogonal to those before it; which of all the
        terms' functions they are, as others only repeat them; and the term of each."""
        each = self._each_term([own for _, own in self._basis.each_term(self._positions)])
        gram = (rough := np.hstack(each)).T @ rough
        factor = np.linalg.cholesky(gram + 1e-11 * len(rough) * np.eye(len(gram)))
        kept = factor.diagonal() ** 2 > 1e-7 * len(rough)
        inverse = solve_triangular(factor, np.eye(len(gram)), lower=True)[kept]
        terms = np.arange(len(each)).repeat([own.shape[1] for own in each])
        return rough @ inverse.T, kept, terms[kept]

    @property
    def _functions(self) -> np.ndarray:
        return self._orthonormal[0]

    def on_grid(self, grid: Basis) -> np.ndarray:
        """The smooth functions as curves on a grid of the same x, `(m, nodes)`, not orthogonal."""
        each = self._each_term([term.nodes for term in grid.terms])
        # A node for labels that no row has comes last.
        sizes = ((0, term.size - len(term.nodes)) for term in grid.terms)
        padded = (np.pad(own.T, ((0, 0), size)) for own, size in zip(each, sizes, strict=True))
        return block_diag(*padded)[self._orthonormal[1]]

    @cached_property
    def _members(self) -> list[np.ndarray]:
        units = self.timeline.units
        return np.split(units.argsort(kind="stable"), np.bincount(units).cumsum()[:-1])

    @cached_property
    def _between(self) -> np.ndarray:
        """The part of each function that the units' means hold, `(units, m)`."""
        return np.array([self._functions[rows].sum(0) / len(rows) ** 0.5 for rows in self._members])

    @cached_property
    def _explained(self) -> np.ndarray:
        """Orthonormal ways in which the units' sums may differ because of x, `(units, m)`."""
        vectors, values, _ = np.linalg.svd(self._between, full_matrices=False)
        return vectors[:, : min(len(vectors) // 2, np.count_nonzero(values**2 > _BETWEEN))]

    def of_products(self, left: Sequence[Series], right: Sequence[Series]) -> Effect:
        """Of the mean product of two independent series, for every two: the largest of 1,
        Bartlett's mean(A²B²) of their cosines, and what the groups give."""
        size = np.ones((len(left), len(right)))
        slow = [[n for n, own in enumerate(s) if own.cosines is not None] for s in (left, right)]
        if all(slow):
            sides = zip((left, right), slow, strict=True)
            a, b = (np.array([side[n].cosines for n in own]) ** 2 for side, own in sides)
            # Given their sizes, the terms AB have random signs: so this needs no Student's t.
            size[np.ix_(*slow)] = (a @ b.T / a.shape[1]).clip(1)
        size, freedom = self._with_groups(Effect(size, np.full(size.shape, np.inf)), left, right)
        blurs = np.maximum.outer(*([own.blur for own in side] for side in (left, right)))
        return Effect(size * blurs, freedom)

    def of_pair(self, first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
        """The same for the correlation of two centred series that may be dependent; and the
        degrees of freedom. Either may be the one that predicts the other: the smaller counts."""
        found = Effect(np.ones(()), np.array(np.inf))
        a, b = map(self.timeline.series, (first, second))
        if a.cosines is not None and b.cosines is not None:
            both = _serial_effect(a.cosines, b.cosines), _serial_effect(b.cosines, a.cosines)
            found = max(found, min(both))
        size, freedom = self._with_groups(found, [a], [b])
        return size.item(), freedom.item()

    def _with_groups(
        self, found: Effect, left: Sequence[Series], right: Sequence[Series]
    ) -> Effect:
        if self.timeline.groups is None:
            return found
        other = self._of_groups(*(np.array([own.values for own in s]) for s in (left, right)))
        return Effect(
            *(np.where(other.size > found.size, *b) for b in zip(other, found, strict=True))
        )

    def _of_groups(self, left: np.ndarray, right: np.ndarray) -> Effect:
        """The variance of the units' sums, less what x explains of it, over that of the rows."""
        left, right = left.astype(float), right.astype(float)
        sums = np.stack([left[:, r] @ right[:, r].T / len(r) ** 0.5 for r in self._members], -1)
        sizes, rows = np.array(list(map(len, self._members))), left.shape[1]
        freedom = len(sizes) - self._explained.shape[1]
        left_over = sums - sums @ self._explained @ self._explained.T
        variance = (left**2 @ (right**2).T - (sums @ sizes**0.5) ** 2 / rows) / rows
        size = left_over**2 @ sizes * (len(sizes) / freedom / rows) / (variance + 1e-300)
        return Effect(size, np.full(size.shape, freedom))

    @cached_property
    def passes_once(self) -> np.ndarray:
        """For each term, whether the rows pass along it only once."""
        found = []
        for term, own in self._basis.each_term(self._positions[self.timeline.order]):
            steps = np.abs(np.diff(term.coordinates(own), axis=0))
            is_curve = term.axes == 1 and steps.sum() < 2
            found.append(is_curve or term.is_labels and np.count_nonzero(steps) < term.size)
        return np.array(found)

    @property
    def is_series(self) -> bool:
        """Whether the rows pass along some term once, so that slow noise looks like a curve."""
        return bool(self.passes_once.any())

    def residuals(self, scores: np.ndarray) -> np.ndarray:
        """Scores `(n,)` less a rough curve along x. A gap, which is NaN, becomes 0."""
        seen, functions = ~np.isnan(scores), self._functions
        slopes = np.where(seen, scores, 0) @ functions
        if not seen.all():
            slopes = np.linalg.pinv((functions.T * seen) @ functions, 1e-8, hermitian=True) @ slopes
        return np.where(seen, scores - functions @ slopes, 0)

    def of_curves(self, scores: np.ndarray, curve: np.ndarray | None = None) -> CurveEffects:
        """For scores `(n,)` with NaN at gaps. Slow noise hides a curve's slow part more than its
        fine part, so each function has its own κ: the larger of what the order and the units give.

        Trials that each span x can show a fine curve better than independent rows do, so a plain
        case may fall under 1. A rhythm can do the reverse, so the fine part of a fitted `curve`,
        `(n,)`, has a say too.
        """
        residuals, timeline = self.residuals(scores), self.timeline
        has_memory, terms = timeline.cosines(residuals) is not None, self._orthonormal[2]
        if timeline.groups is None and not has_memory:
            return CurveEffects(np.ones(len(terms)), 1.0)
        sizes = self._by_units(residuals)
        if has_memory:
            sizes = np.maximum(
                sizes, self._bands[1] @ self._spectrum(residuals) * self._needs_order
            )
        if self.is_series:
            rough = self._of_autoregression(residuals)
            is_known = ~self.passes_once[terms] & (np.arange(len(terms)) > 0)
            return CurveEffects(np.where(is_known, sizes.clip(rough), rough), rough)
        # A later term of labels has no function that is rougher than those here.
        each = (sizes[terms == t] for t in np.unique(terms) if t == 0 or self._basis.terms[t].axes)
        rough = max(float(own[len(own) // 2 :].mean()) for own in each)
        if has_memory and curve is not None:
            rough = max(rough, self._along(self.residuals(curve), residuals))
        freedom = max(1, control.SMOOTH_FUNCTIONS // 2 * int(timeline.units.max()))
        low = min(_PLAINLY_LESS, chdtri(freedom, 1 - _BY_CHANCE) / freedom)
        is_plain = rough > NEGLIGIBLE or 0.01 < rough < low and timeline.groups is not None
        rough = rough if is_plain else 1.0
        return CurveEffects(sizes.clip(rough), rough)

    def of_columns(self, values: np.ndarray) -> float:
        """The largest κ of the ranks of a table's columns, `(n, d)`; in a wide one, of a sample."""
        some = values[:, :: -(-values.shape[1] // _SAMPLED_COLUMNS)]
        ranks = pd.DataFrame(some).rank().to_numpy()
        return max(1.0, *(float(self.of_curves(own).smooth.max()) for own in ranks.T))

    def _by_units(self, residuals: np.ndarray) -> np.ndarray:
        """The variance of the units' sums over that of the rows'. Few units make that noisy, so
        it is pooled over labels, and along a curve until it never rises with roughness."""
        (functions, _, terms), units = self._orthonormal, self.timeline.units
        sums = sparse.csr_array((residuals, (units, np.arange(len(units))))) @ functions
        apart = np.einsum("n,nm,nm->m", residuals**2, functions, functions)
        sizes = np.square(sums).sum(0) / (apart + 1e-300) / (1 - self._leverage)
        for t in np.unique(terms[1:]):
            own, term = np.flatnonzero(terms[1:] == t) + 1, self._basis.terms[t]
            is_pooled = term.is_labels
            sizes[own] = (
                sizes[own].mean()
                if is_pooled
                else isotonic_regression(sizes[own], increasing=False).x
            )
        # As Student's quantile would, a few units make the excess count for more.
        return sizes + (sizes - 1).clip(0) * _FEW_UNITS / max(1, units.max() - _FEW_UNITS)

    @cached_property
    def _leverage(self) -> np.ndarray:
        """For each function, the share of the units' sums that the rough curve has taken."""
        grams = (self._functions[rows].T @ self._functions[rows] for rows in self._members)
        return np.minimum(sum(np.square(gram).sum(0) for gram in grams), _MAX_LEVERAGE)

    @cached_property
    def _needs_order(self) -> np.ndarray:
        """For each function, whether the units may miss its κ. Enough groups show that of one
        which averages out within them, better than a spectrum can."""
        if self.timeline.groups is None or len(self._members) < control.FEWEST_RUNS:
            return np.ones(self._functions.shape[1], dtype=bool)
        return np.square(self._between).sum(0) > _BETWEEN

    def _spectrum(self, residuals: np.ndarray) -> np.ndarray:
        """Their power in each band, over their mean power. A function's κ is its mean of that."""
        starts, _, freedom = self._bands
        powers = np.add.reduceat(np.square(self.timeline.transform(residuals)), starts)
        return powers / freedom * (freedom.sum() / (powers.sum() + 1e-300))

    def _along(self, function: np.ndarray, residuals: np.ndarray) -> float:
        """κ along one more function of x; near 0 if that hardly moves."""
        shares = np.add.reduceat(np.square(self.timeline.transform(function)), self._bands[0])
        return float(shares @ self._spectrum(residuals) / (shares.sum() + _NOTHING * len(function)))

    @cached_property
    def _bands(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Half-octaves along time: their starts; each function's share in them, `(m, bands)`; and
        the degrees of freedom that the functions leave to them."""
        squares = np.square(self.timeline.transform(self._functions.T))
        count = squares.shape[1]
        steps = np.arange(2, 2 * np.log2(count / _SLOWEST_BAND) - 1)
        starts = np.append([0, 1 + _SLOWEST_BAND], 1 + _SLOWEST_BAND * 2 ** (steps / 2)).astype(int)
        shares, sizes = np.add.reduceat(squares, starts, axis=1), np.diff(starts, append=count)
        return starts, shares, np.maximum(sizes - shares.sum(0), (1 - _MAX_LEVERAGE) * sizes)

    def _of_autoregression(self, residuals: np.ndarray) -> float:
        """(1 + φ)/(1 − φ). A curve that the rough one missed raises the lag-1 correlation φ, but
        hardly that of the steps, which is (φ − 1)/2; so φ is at most what those allow."""
        series = residuals[self.timeline.order]
        series = series[series != 0]
        own, steps = (v[1:] @ v[:-1] / (v @ v + 1e-300) for v in (series, np.diff(series)))
        memory = np.clip(min(own, 1 + 2 * steps + 4 / np.sqrt(len(series) + 1)), 0, 1 - 1e-9)
        return float(
            min((1 + memory) / (1 - memory), max(1, len(series) / control.SMOOTH_FUNCTIONS))
        )


def independent_runs(values: np.ndarray, basis: Basis, positions: np.ndarray) -> np.ndarray | None:
    """Runs of rows that stand in for a table's groups; or None if it has no memory."""
    timeline = Timeline.of(values, None)
    effect = Effects(timeline, basis, positions).of_columns(values)
    return timeline.long_runs(effect) if effect > 1 else None
