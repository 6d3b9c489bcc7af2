"""pynapple's objects as tables indexed by time, and series matched to such rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.checks import UserValues
from pyrocopula.errors import OptionError, warn
from pyrocopula.tables.bins import Bins, Spans

# With more rows than this between two samples, the nearest may not be what is meant.
_COARSE = 10
_NO_TIMES = (
    "{} is an IntervalSet, but the rows have no times. Pass the data as a TsdFrame, or as a "
    "DataFrame whose index is in seconds."
)


def is_intervals(values: UserValues) -> bool:
    return type(values).__name__ == "IntervalSet"


def as_spans(intervals: Any, name: str = "") -> Spans:
    """An `IntervalSet`. Its facts are its metadata, and its numbers under that name."""
    facts = {name: pd.Series(range(len(intervals)))} | dict(intervals.metadata.items())
    return Spans(np.asarray(intervals.start), np.asarray(intervals.end), facts)


def binned(data: UserValues, bin_size: float, intervals: UserValues) -> pd.DataFrame:
    """Spike counts, or a series' means, in the whole bins that fit inside each interval."""
    units = dict(data.items()) if isinstance(data, Mapping) else {"y1": data}
    if not units or not all(hasattr(unit, "time_support") for unit in units.values()):
        raise OptionError(
            "{bin_size} is for an NWB file, or pynapple's TsGroup or TsdFrame. Leave it out, or "
            "count a list of spikes with pyrocopula.from_spikes."
        )
    supports = [as_spans(unit.time_support) for unit in units.values()]
    if is_intervals(intervals) or hasattr(data, "time_support"):
        spans = as_spans(intervals if is_intervals(intervals) else data.time_support)
    else:
        limits = np.concatenate([np.ravel(own[:2]) for own in supports])
        spans = Spans.of([limits.min(), limits.max()])
    if hasattr(data, "bin_average"):
        samples = pd.DataFrame(as_pandas(data, "The data", None))
        samples = samples.set_axis(["y1"], axis=1) if data.ndim == 1 else samples
        return Bins.within(spans, bin_size, samples.shape[1]).means(samples)
    bins = Bins.within(spans, bin_size, len(units))
    ends = np.unique([t for unit in units.values() if len(unit) for t in unit.t[[0, -1]]])
    counts = {}
    for (name, unit), observed in zip(units.items(), supports, strict=True):
        # pynapple empties the support of a unit that has no spikes.
        observed = (
            observed if len(unit) else as_spans(getattr(data, "time_support", unit.time_support))
        )
        # A support that nobody gave runs from a spike to a spike, and says nothing.
        is_stated = not np.isin(observed[:2], ends).all()
        counts[name] = bins.counts(np.asarray(unit.t), observed if is_stated else None)
    table = pd.DataFrame(counts, bins.index)
    bins.warn_if_paused(table, "restrict the units to the times that were recorded")
    return table


def as_pandas(values: Any, name: str, rows: pd.Index | None) -> pd.Series | pd.DataFrame:
    """A series on its own times, or at those of `rows`. An `IntervalSet` gives their intervals."""
    times = _seconds(rows)
    if is_intervals(values):
        if times is None:
            raise ValueError(_NO_TIMES.format(name))
        inside, span = as_spans(values).rows(times)
        return pd.Series(span, inside).reindex(range(len(times))).set_axis(rows)
    if not hasattr(values, "bin_average"):
        raise OptionError(
            "{} is pynapple's {}, not a series of values. For spike times, pass the TsGroup as "
            "the data with {bin_size=0.1} (seconds), or count them first: spikes.count(0.1).",
            name,
            type(values).__name__,
        )
    if values.ndim > 2:
        raise ValueError(f"{name} has shape {values.shape}. Make it a TsdFrame of (times, cells).")
    index, array = pd.Index(values.t, name="time"), np.asarray(values.values)
    own = pd.Series(array, index) if array.ndim == 1 else pd.DataFrame(array, index, values.columns)
    return own if times is None else nearest(own, times, name).set_axis(rows)


def within(table: pd.DataFrame, spans: Spans, name: str) -> pd.DataFrame:
    """The rows inside the intervals, with their facts as levels of the index. A row that lies in
    two is repeated."""
    if (times := _seconds(table.index)) is None:
        raise ValueError(_NO_TIMES.format(name))
    rows, span = spans.rows(times)
    if not len(rows):
        raise ValueError(f"No row lies inside an interval of {name}. Both must be in seconds.")
    if outside := len(table) - len(np.unique(rows)):
        warn(f"Left out {outside:,} of {len(table):,} rows, which lie outside {name}.")
    if len(rows) + outside == len(table):
        rows, span = np.sort(rows), span[rows.argsort()]
    return with_levels(table.iloc[rows], {k: fact.iloc[span] for k, fact in spans.facts.items()})


def with_levels(table: pd.DataFrame, levels: Mapping[str, pd.Series]) -> pd.DataFrame:
    """With those that hold plain values, and whose names are free, added to its index."""
    taken = {*table.index.names, *table.columns}
    plain = {k: v for k, v in levels.items() if k not in taken and any(map(np.isscalar, v))}
    indexes = [pd.Index(level, name=name) for name, level in plain.items()]
    return table.set_index(indexes, append=True) if indexes else table


def _seconds(rows: pd.Index | None) -> np.ndarray | None:
    if rows is not None and "time" in rows.names:
        rows = rows.get_level_values("time")
    return rows.to_numpy() if rows is not None and rows.dtype.kind == "f" else None


def usual_step(times: UserValues) -> float:
    steps = np.diff(np.unique(times))
    return float(np.median(steps)) if len(steps) else 0.0


def nearest(own: pd.Series | pd.DataFrame, times: np.ndarray, name: str = "") -> Any:
    """The sample nearest to each time, or NaN in a gap. Interpolation would break an angle."""
    if np.array_equal(own.index, times):
        return own
    own = own[~own.index.duplicated()]
    step, row_step = usual_step(own.index), usual_step(times)
    if name and step > _COARSE * row_step > 0:
        warn(
            f"{name} has a sample only every {step:.3g} s, and each row took the nearest. If it "
            "has one value a trial, make it metadata of the trials' IntervalSet, and name it."
        )
    return own.reindex(times, method="nearest", tolerance=max(step, row_step / 2))
