"""Decayed sums of the past. Everything that a row knows of earlier rows is made of these.

A tape never gives a row its own value or a later one, so nothing that is built on it can.
"""

from typing import Protocol

import numpy as np

MOST_SKIPPED = 100
"""A longer break in time counts as this many rows."""


class Tape(Protocol):
    def decayed(self, values: np.ndarray, decay: float) -> np.ndarray:
        """Σⱼ decayʲ⁻¹ · values[t − j] over j ≥ 1, for each row t of `(n, ...)`. With the decay 0
        that is the row before. Callers ask for the same sums in the same order every time."""


class Recorded:
    """The tape of rows that are all at hand.

    Args:
        groups: each row's series, as numbers from 0. Its rows come in the order of time.
        steps: how many steps of time each row lies after the one before it in its series.

    Attributes:
        last: each sum at the last row, in the order in which they were asked for.
    """

    def __init__(self, groups: np.ndarray, steps: np.ndarray) -> None:
        order, self.last = np.argsort(groups, kind="stable"), list[np.ndarray]()
        own, times = groups[order], steps[order].clip(1, MOST_SKIPPED).cumsum()
        is_first = np.diff(own, prepend=-1) != 0
        series = is_first.cumsum() - 1
        times -= times[is_first][series]
        lengths = np.maximum.reduceat(times, np.flatnonzero(is_first)) + 1
        # Series of about one length stand side by side, with −1 where they have no row.
        sizes, self._tables = np.log2(lengths).astype(int), []
        for size in np.unique(sizes):
            members, rows = np.flatnonzero(sizes == size), sizes[series] == size
            table = np.full((lengths[members].max(), len(members)), -1)
            table[times[rows], members.searchsorted(series[rows])] = order[rows]
            self._tables.append(table)

    def decayed(self, values: np.ndarray, decay: float) -> np.ndarray:
        from scipy.signal import lfilter

        padded = np.concatenate([values, 0 * values[:1]], dtype=float)
        sums = np.empty(padded.shape)
        for table in self._tables:
            sums[table] = lfilter([0, 1], [1, -decay], padded[table], axis=0)
        self.last.append(sums[-2:-1].copy())
        return sums[:-1]


class Running:
    """The tape of one step, in which each row is a series of its own.

    Attributes:
        after: the sums for the next step, once this one's values have all been given.
    """

    def __init__(self, before: list[np.ndarray] | None) -> None:
        self._before, self.after = before, list[np.ndarray]()

    def decayed(self, values: np.ndarray, decay: float) -> np.ndarray:
        sums = np.zeros(values.shape) + (self._before[len(self.after)] if self._before else 0)
        self.after.append(decay * sums + values)
        return sums
