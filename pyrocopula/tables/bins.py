"""Bins of time within trials: spike counts, means of samples, and which bins were observed."""

import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyrocopula import limits
from pyrocopula.checks import UserValues
from pyrocopula.errors import OptionError, warn

# Seconds by which a bin may pass the end of an interval. pynapple parts touching ones by 1e-6.
_SLACK = 2e-6
# A silence of all units is in doubt if it lasts so many seconds, and lacks so many spikes.
_PAUSE_SECONDS, _PAUSE_SPIKES = 10, 100


class Spans(NamedTuple):
    """Intervals of time in seconds, which may touch or overlap; and `facts` about each."""

    start: np.ndarray
    stop: np.ndarray
    facts: Mapping[str, pd.Series] = {}

    @classmethod
    def of(cls, ends: UserValues) -> "Spans":
        """From pairs (start, stop)."""
        return cls(*np.asarray(ends, float).reshape(-1, 2).T)

    def _reach(self, times: np.ndarray) -> np.ndarray:
        """For each time, the end of the last unbroken stretch that has begun by then."""
        order = self.start.argsort()
        start, stop = self.start[order], np.maximum.accumulate(self.stop[order])
        ends = stop[np.append(start[1:] > stop[:-1] + _SLACK, True)[: len(stop)]]
        reach = np.append(ends[ends.searchsorted(stop)], -np.inf)
        return reach[start.searchsorted(times, side="right") - 1]

    def cover(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Whether each of those stretches lies wholly inside these."""
        return self._reach(start + _SLACK) >= stop - _SLACK

    def meet(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Whether each shares time with these. A stretch of no length is a moment."""
        slack = np.where(stop > start, _SLACK, 0)
        return self._reach(stop - slack) > start + slack

    def rows(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the times in each interval, in turn; and that interval's number.

        A time at which one stops and another starts belongs to the second.
        """
        order = times.argsort(kind="stable")
        is_shared = np.isin(self.stop, self.start) & (self.stop > self.start)
        low = _places(times[order], self.start)
        high = _places(times[order], self.stop + np.where(is_shared, 0, _SLACK / 4))
        rows, spans = _ranges(low, high)
        return order[rows], spans


class Bins(NamedTuple):
    """Whole bins [start, stop), and the number of the interval that each lies in."""

    start: np.ndarray
    stop: np.ndarray
    span: np.ndarray

    @classmethod
    def within(cls, spans: Spans, size: float, columns: int) -> "Bins":
        """A bin that is cut short is left out: its low counts would look like dependence."""
        if not isinstance(size, numbers.Real) or not 0 < float(size) < math.inf:
            raise OptionError("{bin_size} must be seconds, such as 0.1, not {!r}.", size)
        counts = np.floor((spans.stop - spans.start + min(_SLACK, size / 2)) / size)
        limits.check_size(int(min(counts.sum(), 1e18)), columns)
        if not counts.any():
            raise OptionError("No interval is as long as the {bin_size} of {} s.", size)
        steps, span = _ranges(np.zeros(len(counts), int), counts.astype(int))
        return cls(spans.start[span] + steps * size, spans.start[span] + (steps + 1) * size, span)

    @property
    def index(self) -> pd.Index:
        """Their centres."""
        return pd.Index(((self.start + self.stop) / 2).round(9), name="time")

    def members(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the sorted times in each bin, in turn; and that bin's number."""
        return _ranges(_places(times, self.start), _places(times, self.stop))

    def counts(self, spikes: np.ndarray, observed: Spans | None = None) -> np.ndarray:
        """The spikes in each bin; NaN where a part of it was not observed."""
        spikes = np.sort(spikes)
        counts = _places(spikes, self.stop) - _places(spikes, self.start)
        if observed is None or (is_seen := observed.cover(self.start, self.stop)).all():
            return counts
        return np.where(is_seen, counts, np.nan)

    def warn_if_paused(self, counts: pd.DataFrame, remedy: str) -> None:
        """A pause that nobody stated reads as zeros, which tie the units to each other."""
        totals = counts.sum(axis=1, min_count=1).to_numpy()
        edges = np.flatnonzero(np.diff(np.r_[False, totals == 0, False])).reshape(-1, 2)
        if not len(edges) or counts.shape[1] < 2:
            return
        first, end = edges[np.diff(edges).argmax()]
        seconds = (self.stop - self.start)[first:end].sum()
        if seconds >= _PAUSE_SECONDS and (end - first) * np.nanmean(totals) >= _PAUSE_SPIKES:
            warn(
                f"No unit fires from {self.start[first]:.6g} s to {self.stop[end - 1]:.6g} s. If "
                f"nothing was recorded then, those zeros will look like dependence: {remedy}."
            )

    def means(self, samples: pd.DataFrame) -> pd.DataFrame:
        """Of the samples in each bin, whose index is their sorted times; NaN where it has none."""
        rows, bins = self.members(samples.index.to_numpy())
        means = samples.iloc[rows].astype(float).groupby(bins).mean()
        return means.reindex(range(len(self.span))).set_axis(self.index)


def _places(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How many sorted times lie before each edge. One within rounding of an edge is on it."""
    stored = np.abs(edges).astype(times.dtype if times.dtype.kind == "f" else float)
    return times.searchsorted(edges - 1e-9 - 2 * np.spacing(np.abs(edges)) - np.spacing(stored) / 2)


def _ranges(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All of range(low, high) for each pair, end to end; and the number of each one's pair."""
    limits.check_size(int((high - low).sum()), 1)
    pair = np.arange(len(low)).repeat(high - low)
    return np.arange(len(pair)) + (high - np.cumsum(high - low))[pair], pair
