"""Where the rows tell their time: check that they are in its order, and find the skipped steps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyrocopula.checks import State
from pyrocopula.covariates import Basis
from pyrocopula.covariates.continuous import Line, seconds
from pyrocopula.errors import warn

_DAY, _JITTER = 86_400, 0.25
_MOSTLY = 0.8  # of a clock's steps are regular
_INDEX = -1


@dataclass(frozen=True)
class Clock:
    """What tells the rows' time.

    Attributes:
        term: the term of x that is time; or −1, for an index of dates.
        step: from one row to the next, in x's units or in seconds.
        weekdays: whether weekends are no time, as for a market.
    """

    term: int
    step: float
    weekdays: bool = False

    @classmethod
    def find(
        cls, basis: Basis, positions: np.ndarray, index: pd.Index, groups: np.ndarray, z: np.ndarray
    ) -> "Clock | None":
        """Dates are time. So is a number that passes once, in even steps, along each series.

        Any other number may be a place or a stimulus, so it is refused only where the normal
        scores z have a memory that it would spoil.
        """
        for term in (*range(len(basis.terms)), _INDEX):
            if (times := _times(term, basis, positions, index)) is None:
                continue
            is_dated = term == _INDEX or getattr(basis.terms[term], "clock", None) is not None
            name = "the index" if term == _INDEX else repr(basis.terms[term].label)
            ranked = np.lexsort((times, groups))
            apart = np.diff(times[ranked])[np.diff(groups[ranked]) == 0]
            if not len(apart) or not is_dated and not apart.all():
                continue
            step = float(np.median(apart[apart > 0])) if apart.any() else 1.0
            days = np.round(times / _DAY).astype("datetime64[D]") if is_dated else None
            clock = cls(
                term,
                step,
                days is not None and round(step / _DAY, 1) == 1 and bool(np.is_busday(days).all()),
            )
            steps = clock._apart(times, groups)
            later = steps[~np.isnan(steps)]
            is_even = np.mean(np.abs(apart / step - 1) < _JITTER) >= _MOSTLY
            is_whole = np.mean(np.abs(later - later.round()) < _JITTER) >= (1 + _MOSTLY) / 2
            stored, by_time = (
                _lag_one(z, groups, own) for own in (np.argsort(groups, kind="stable"), ranked)
            )
            has_memory = by_time > 4 / np.sqrt(len(z))
            if (later > 0).all() and (is_even or is_whole):
                return clock
            if (later > 0).all() and (is_dated or has_memory and not groups.any()):
                raise ValueError(
                    f"The rows are unevenly spaced along {name}: its steps run from "
                    f"{apart.min():g} to {apart.max():g}{' seconds' * is_dated}. A row's past "
                    "needs even steps, of which some may be missing. Resample the rows, or number "
                    "them and use that as x."
                )
            is_spoilt = (
                by_time - stored > 4 / np.sqrt(len(z)) or abs(np.sign(later).mean()) > _MOSTLY
            )
            if is_dated or is_even and has_memory and is_spoilt:
                _refuse_order(name, steps, index)
            if is_even and not groups.any() and stored < 4 / np.sqrt(len(z)) and (later < 0).any():
                # A margin has then taken any memory for a fine curve, so nothing can tell.
                warn(
                    f"{name} takes evenly spaced values once each, but not in order. If it is "
                    "time, the rows are out of time order, and show no past: sort them by it."
                )
        return None

    def _apart(self, times: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Steps since the row before in the same series; NaN for its first."""
        if self.weekdays:
            days = np.round(times / _DAY).astype("datetime64[D]")
            times = np.busday_count(days.min(), days) * self.step
        return pd.Series(times).groupby(groups).diff().to_numpy() / self.step

    def steps(
        self,
        basis: Basis,
        positions: np.ndarray,
        index: pd.Index,
        groups: np.ndarray,
        restarts: bool,
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The rows' series and their steps, as `Recorded` takes them; None if they tell no time.

        If time `restarts`, a step back begins a new series.
        """
        if (times := _times(self.term, basis, positions, index)) is None:
            return None
        steps = self._apart(times, groups)
        if restarts:
            groups = (steps < 0).cumsum()
        elif (steps <= 0).any():
            _refuse_order(
                "the index" if self.term == _INDEX else repr(basis.terms[self.term].label),
                steps,
                index,
            )
        return groups, np.nan_to_num(steps, nan=1).round().clip(1, 1e6).astype(int)

    @classmethod
    def from_state(cls, state: State, basis: Basis) -> "Clock":
        clock = cls(int(state["term"]), float(state["step"]), bool(state["weekdays"]))
        if not (_INDEX <= clock.term < len(basis.terms) and 0 < clock.step < np.inf):
            raise ValueError("its clock is malformed")
        return clock


def _times(term: int, basis: Basis, positions: np.ndarray, index: pd.Index) -> np.ndarray | None:
    if term == _INDEX:
        is_dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not index.hasnans
        return seconds(index, "naive") if is_dated else None
    line, own = basis.each_term(positions)[term]
    return (
        line.low[0] + own[:, 0] * (line.high[0] - line.low[0]) if isinstance(line, Line) else None
    )


def _lag_one(z: np.ndarray, groups: np.ndarray, order: np.ndarray) -> float:
    """The mean over columns of the lag-1 correlation of z, or of its size if that is larger."""
    found, is_next = [], (np.diff(groups[order]) == 0)[:, None]
    for values in (z[order], np.abs(z[order])):
        own = np.nan_to_num(values - np.nanmean(values, 0))
        found.append(
            ((own[1:] * own[:-1] * is_next).sum(0) / (np.square(own).sum(0) + 1e-300)).mean()
        )
    return float(max(found))


def _refuse_order(name: str, steps: np.ndarray, index: pd.Index) -> None:
    raise ValueError(
        f"The rows are out of time order: {name} does not advance at row "
        f"{index[(steps <= 0).argmax()]}. A row's past is the rows before it, so sort them by "
        "time, oldest first. If they are several series, name those with groups=."
    )
