"""The rows' order and groups, and the design effect κ that they give a sum over rows.

κ is the variance of the sum over what it would be for independent rows, so a row weighs 1/κ.
Memory is found in the rows' order, with no need to declare it. Groups add what they know.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, sparse
from scipy.special import chdtrc

from pyrocopula import control
from pyrocopula.covariates import Basis
from pyrocopula.covariates.basis import scrambled

_MAX_LEVERAGE = 0.9
# A function of x counts as differing between groups if their means hold this share of it.
_BETWEEN = 0.1


@dataclass(frozen=True, eq=False)
class Timeline:
    """How n rows follow each other.

    Attributes:
        order: the rows, in the order of time.
        groups: each row's group, numbered in that order; or None.
        is_serial: whether that order may hold memory.
        is_sorted: whether the table is sorted by one of its columns. Whatever changes slowly down
            the rows then depends on that column, and is no memory.
    """

    order: np.ndarray
    groups: np.ndarray | None = None
    is_serial: bool = True
    is_sorted: bool = False

    @classmethod
    def of(cls, values: np.ndarray, codes: np.ndarray | None, serial: bool = True) -> "Timeline":
        """For a table `(n, d)` with NaN at gaps, and groups numbered in the order of their labels.

        Groups follow each other as they are stored, unless they are more alike in that order.
        """
        order = np.arange(len(values))
        steps = (np.diff(column[~np.isnan(column)]) for column in values.T)
        is_sorted = any(step.any() and (step.min() >= 0 or step.max() <= 0) for step in steps)
        if codes is None:
            return cls(order, None, serial, is_sorted)
        stored = pd.unique(codes)
        if (np.diff(stored) < 0).any():
            means = pd.DataFrame(values).rank().groupby(codes).mean()
            by_label, as_stored = (_lag_one(table) for table in (means, means.loc[stored]))
            if by_label > as_stored + means.size**-0.5:
                order, is_sorted = np.argsort(codes, kind="stable"), False
        groups = np.empty_like(codes)
        groups[order] = pd.factorize(codes[order])[0]
        return cls(order, groups, serial, is_sorted)

    def runs(self, count: int) -> np.ndarray:
        """Each row's number among at most so many runs, which never split a group."""
        places = self.order.argsort() if self.groups is None else self.groups
        total = int(places.max()) + 1
        return places * min(count, total) // total

    @cached_property
    def units(self) -> np.ndarray:
        """The runs that count as independent."""
        return self.runs(control.UNITS)

    def folds(self, count: int) -> np.ndarray:
        """Each row's fold. Groups, or short runs of rows, are dealt out evenly."""
        runs = self.runs(8 * control.UNITS)
        return scrambled(int(runs.max()) + 1).argsort().argsort()[runs] % count

    def series(self, values: np.ndarray) -> "Series":
        """For centred values `(n,)`."""
        return Series(None if self.groups is None else values, self.cosines(values))

    def cosines(self, values: np.ndarray) -> np.ndarray | None:
        """The cosine transform of centred values `(n,)`, scaled to a mean square of 1; or None if
        no octave of it, and no run of the lowest octaves, has more than its share."""
        if not self.is_serial or not values.any():
            return None
        found = fft.dct(values[self.order], n=fft.next_fast_len(len(values), True), norm="ortho")
        found = found[1:] / np.sqrt(np.mean(found[1:] ** 2) + 1e-30)
        found[: control.SMOOTH_FUNCTIONS * self.is_sorted] = 0
        powers, sizes = _octaves(found)
        powers, sizes = (np.append(v, v.cumsum()[1:-1]) for v in (powers * sizes, sizes))
        return found if len(sizes) * chdtrc(sizes, powers).min() < control.MEMORY_LEVEL else None

    def levelled(self, cosines: np.ndarray) -> np.ndarray:
        """The series of these cosines, with each octave cut to at most its share: `(n,)`, with a
        mean square of 1. Its slow swings then no longer drown the rest."""
        powers, sizes = _octaves(cosines)
        cut = np.append(0, cosines / np.sqrt(powers.clip(1)).repeat(sizes))
        series = np.empty(len(self.order), dtype=cosines.dtype)
        series[self.order] = fft.idct(cut)[: len(series)]
        return series / np.sqrt(np.mean(series**2) + 1e-30)


def _lag_one(table: pd.DataFrame) -> float:
    """The mean, over columns, of the correlation between consecutive rows."""
    z = ((table - table.mean()) / table.std()).fillna(0).to_numpy()
    return float(np.mean(z[1:] * z[:-1]))


def _octaves(cosines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean square in each octave of the last axis, and the octaves' sizes."""
    starts = 2 ** np.arange(cosines.shape[-1].bit_length()) - 1
    sizes = np.diff(starts, append=cosines.shape[-1])
    return np.add.reduceat(np.square(cosines, dtype=float), starts, axis=-1) / sizes, sizes


class Series(NamedTuple):
    """What κ needs of a column: its values if there are groups, its cosines if it has memory."""

    values: np.ndarray | None
    cosines: np.ndarray | None


class Effect(NamedTuple):
    """κ, and the degrees of freedom on which it rests."""

    size: np.ndarray
    freedom: np.ndarray


def _serial_effect(a: np.ndarray, b: np.ndarray) -> Effect:
    """Of the correlation r of two series, from their `Timeline.cosines` A and B.

    It is Bartlett's mean(A²E²), where E = (B − rA)/√(1 − r²) is what A leaves of B. With w the
    product of their smoothed spectra, it has (Σw)²/Σw² degrees of freedom.
    """
    left = b - (a @ b / len(a)) * a
    left /= np.sqrt(np.mean(left**2) + 1e-300)
    (first, sizes), (second, _) = _octaves(a), _octaves(left)
    both = first * second
    return Effect(np.mean((a * left) ** 2), (both @ sizes) ** 2 / (both**2 @ sizes + 1e-300))


class Effects:
    """The design effects of one table's rows, which lie at `positions` of x."""

    def __init__(self, timeline: Timeline, basis: Basis, positions: np.ndarray) -> None:
        self.timeline, self._basis, self._positions = timeline, basis, positions

    @cached_property
    def _functions(self) -> np.ndarray:
        """Orthonormal smooth functions of x, `(n, m)`. The first is the constant."""
        rough = self._basis.smooth_functions(self._positions, control.SMOOTH_FUNCTIONS)
        rough = rough - rough.mean(0)
        values, vectors = np.linalg.eigh(rough.T @ rough)
        kept = values > 1e-8 * len(rough)
        constant = np.full(len(rough), len(rough) ** -0.5)
        return np.column_stack([constant, rough @ (vectors[:, kept] / np.sqrt(values[kept]))])

    @cached_property
    def _members(self) -> list[np.ndarray]:
        units = self.timeline.units
        return np.split(units.argsort(kind="stable"), np.bincount(units).cumsum()[:-1])

    @cached_property
    def _explained(self) -> np.ndarray:
        """Orthonormal ways in which the units' sums may differ because of x, `(units, m)`."""
        sums = np.array([self._functions[rows].sum(0) / len(rows) ** 0.5 for rows in self._members])
        vectors, values, _ = np.linalg.svd(sums, full_matrices=False)
        return vectors[:, : min(len(sums) // 2, np.count_nonzero(values**2 > _BETWEEN))]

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
        return self._with_groups(Effect(size, np.full(size.shape, np.inf)), left, right)

    def of_pair(self, first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
        """The same for the correlation of two centred series that may be dependent; and the
        degrees of freedom. Either may be the one that predicts the other: the smaller counts."""
        found, (a, b) = (
            Effect(np.ones(()), np.array(np.inf)),
            map(self.timeline.series, (first, second)),
        )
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
    def is_series(self) -> bool:
        """Whether the rows pass along x once, so that slow noise looks just like a curve."""
        for term, own in self._basis.each_term(self._positions[self.timeline.order]):
            steps = np.abs(np.diff(term.coordinates(own), axis=0))
            if term.axes == 1 and steps.sum() < 2:
                return True
            if term.is_labels and np.count_nonzero(steps) < term.size:
                return True
        return False

    def residuals(self, scores: np.ndarray) -> np.ndarray:
        """Scores `(n,)` less a rough curve along x. A gap, which is NaN, becomes 0."""
        seen, functions = ~np.isnan(scores), self._functions
        slopes = np.where(seen, scores, 0) @ functions
        if not seen.all():
            slopes = np.linalg.pinv((functions.T * seen) @ functions, 1e-8, hermitian=True) @ slopes
        return np.where(seen, scores - functions @ slopes, 0)

    def of_curve(self, residuals: np.ndarray) -> float:
        """Of the residuals' sums along smooth functions of x, which is what a curve learns from.

        It is the variance of the units' sums over that of the rows'. Trials that each span x can
        show a curve better than independent rows do, so a plain case may fall under 1.
        """
        if self.is_series:
            return self._of_autoregression(residuals)
        functions, units = self._functions[:, self._basis.size > 1 :], self.timeline.units
        sums = sparse.csr_array((residuals, (units, np.arange(len(units))))) @ functions
        apart = residuals**2 @ np.einsum("nm,nm->n", functions, functions)
        size = float(np.square(sums).sum() / (apart + 1e-300) / (1 - self._leverage))
        return size if 0.01 < size < 0.5 and self.timeline.groups is not None else max(size, 1.0)

    @cached_property
    def _leverage(self) -> float:
        """The share of a unit's sums that the rough curve has taken from it."""
        grams = (self._functions[rows].T @ self._functions[rows] for rows in self._members)
        share = sum(np.square(gram).sum() for gram in grams) / self._functions.shape[1]
        return min(float(share), _MAX_LEVERAGE)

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
