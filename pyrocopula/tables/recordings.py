"""pynapple's objects and NWB files, as tables indexed by time. pynapple does the binning."""

import math
import numbers
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula import limits
from pyrocopula.checks import UserValues, listing
from pyrocopula.errors import OptionError, warn

# A behaviour, such as a position, has at most this many columns.
_NARROW = 3
# With more rows than this between two samples, the nearest may not be what is meant.
_COARSE = 10


def is_intervals(values: UserValues) -> bool:
    return type(values).__name__ == "IntervalSet"


def binned(data: UserValues, bin_size: float, intervals: UserValues) -> Any:
    """Spike counts, or a series' means, in the whole bins that fit inside each interval."""
    if not hasattr(data, "time_support"):
        raise OptionError(
            "{bin_size} is for an NWB file, or pynapple's TsGroup or TsdFrame. Leave it out."
        )
    if not isinstance(bin_size, numbers.Real) or not 0 < float(bin_size) < math.inf:
        raise OptionError("{bin_size} must be seconds, such as 0.1, not {!r}.", bin_size)
    intervals = intervals if is_intervals(intervals) else data.time_support
    width = len(data) if hasattr(data, "keys") else math.prod(data.shape[1:])
    limits.check_size(int(intervals.tot_length() / bin_size), width)
    binner = data.bin_average if hasattr(data, "bin_average") else data.count
    bins = binner(float(bin_size), intervals)
    # A bin that is cut short has low counts in every cell, which would look like dependence.
    ends = intervals.end[np.searchsorted(intervals.start, bins.t, side="right") - 1]
    whole = bins.t + bin_size / 2 <= ends + 2e-6  # pynapple parts touching intervals by 1e-6.
    if not whole.any():
        raise OptionError("No interval is as long as the {bin_size} of {} s.", bin_size)
    return bins[whole]


def as_pandas(values: Any, name: str, rows: pd.Index | None) -> pd.Series | pd.DataFrame:
    """A series on its own times, or at those of `rows`. An `IntervalSet` gives their intervals."""
    times = _seconds(rows)
    if is_intervals(values):
        if times is None:
            raise ValueError(
                f"{name} is an IntervalSet, but the rows have no times. Pass the data as a "
                "TsdFrame, or as a DataFrame whose index is in seconds."
            )
        return pd.Series(_interval_numbers(values, times), rows)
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
    return own if times is None else _nearest(own, times, name).set_axis(rows)


def within(table: pd.DataFrame, intervals: Any, name: str) -> pd.DataFrame:
    """The rows inside the intervals, with their number and metadata as levels of the index."""
    found = as_pandas(intervals, name, table.index).to_numpy()
    inside = ~np.isnan(found)
    if not inside.any():
        raise ValueError(f"No row lies inside an interval of {name}. Both must be in seconds.")
    if not inside.all():
        warn(f"Left out {np.sum(~inside):,} of {len(table):,} rows, which lie outside {name}.")
    table, found = table[inside], found[inside].astype(int)
    facts = {name: pd.Series(range(len(intervals)))} | dict(intervals.metadata.items())
    return _with_levels(table, {key: fact.iloc[found] for key, fact in facts.items()})


def read_nwb(
    path: Path, bin_size: float | None, series: str | None, intervals: str | None
) -> pd.DataFrame:
    """The units or one series as columns; time, trials and behaviour as levels of the index."""
    import pynapple
    import pynwb

    with pynwb.NWBHDF5IO(path, "r") as file:
        nwb = pynapple.NWBFile(file.read())
        kinds = {key: item["type"] for key, item in nwb.data.items()}

        def pick(option: str, name: str | None, *wanted: str) -> Any:
            known = [key for key, kind in kinds.items() if kind in wanted]
            if name not in known:
                template = f"{{}} has no {option} called {{!r}}. Pass {{{option}=}} one of: {{}}."
                raise OptionError(template, path.name, name, listing(known) or "it has none")
            return nwb[name]

        series = series or "units"
        data = pick("series", series, "TsGroup", "TsdFrame", "Tsd")
        if intervals is None and "trials" in kinds:
            intervals = "trials"
        spans = pick("intervals", intervals, "IntervalSet") if intervals else None
        if bin_size is not None:
            data = binned(data, bin_size, spans)
        elif kinds[series] == "TsGroup":
            raise OptionError(
                "{} holds spike times. To count them, pass {bin_size=0.1} (seconds).", path.name
            )
        table = as_pandas(data, series, None)
        table = table.to_frame(series) if table.ndim == 1 else table.rename(columns=str)
        table = within(table, spans, intervals) if intervals else table
        levels: dict[str, pd.Series] = {}
        times = table.index.get_level_values("time").to_numpy()
        for key in (key for key, kind in kinds.items() if kind in ("Tsd", "TsdFrame")):
            shape = nwb.nwb.objects[nwb.key_to_id[key]].data.shape
            is_behaviour = math.prod(shape[1:]) <= _NARROW and 1 < shape[0] <= limits.MAX_ROWS
            if key != series and is_behaviour and hasattr(nwb[key], "bin_average"):
                own = pd.DataFrame(_nearest(as_pandas(nwb[key], key, None), times))
                levels |= {key if own.shape[1] == 1 else f"{key}_{c}": own[c] for c in own}
        return _with_levels(table, levels)


def _with_levels(table: pd.DataFrame, levels: dict[str, pd.Series]) -> pd.DataFrame:
    taken = {*table.index.names, *table.columns}
    plain = {k: v for k, v in levels.items() if k not in taken and v.map(np.isscalar).any()}
    indexes = [pd.Index(level, name=name) for name, level in plain.items()]
    return table.set_index(indexes, append=True) if indexes else table


def _seconds(rows: pd.Index | None) -> np.ndarray | None:
    if rows is not None and "time" in rows.names:
        rows = rows.get_level_values("time")
    return rows.to_numpy() if rows is not None and rows.dtype.kind == "f" else None


def _interval_numbers(intervals: Any, times: np.ndarray) -> np.ndarray:
    # IntervalSet.in_interval needs sorted times, and a table's rows may be in any order.
    found = np.searchsorted(intervals.start, times, side="right") - 1
    return np.where((found >= 0) & (times <= np.append(intervals.end, 0)[found]), found, np.nan)


def _nearest(own: pd.Series | pd.DataFrame, times: np.ndarray, name: str = "") -> Any:
    """The sample nearest to each time, or NaN in a gap. Interpolation would break an angle."""
    if np.array_equal(own.index, times):
        return own
    own = own[~own.index.duplicated()]
    step, row_step = (
        np.median(np.diff(np.unique(t)) if len(t) > 1 else 0) for t in (own.index, times)
    )
    if name and step > _COARSE * row_step > 0:
        warn(
            f"{name} has a sample only every {step:.3g} s, and each row took the nearest. If it "
            "has one value a trial, make it metadata of the trials' IntervalSet, and name it."
        )
    return own.reindex(times, method="nearest", tolerance=max(step, row_step / 2))
