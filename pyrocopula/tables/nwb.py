"""An NWB file as a table, by the format's specification. pynwb reads it."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from hdmf.common import DynamicTable, VectorData
from pynwb import NWBHDF5IO, TimeSeries
from pynwb.behavior import SpatialSeries
from pynwb.epoch import TimeIntervals
from pynwb.image import IndexSeries
from pynwb.misc import AbstractFeatureSeries, IntervalSeries

from pyrocopula import limits
from pyrocopula.checks import listing
from pyrocopula.errors import OptionError, warn
from pyrocopula.tables.arrays import native
from pyrocopula.tables.bins import Bins, Spans
from pyrocopula.tables.recordings import nearest, usual_step, with_levels, within

# A behaviour, such as a position, has at most this many columns.
_NARROW = 3


def read_nwb(
    path: Path, bin_size: float | None, series: str | None, intervals: str | None
) -> pd.DataFrame:
    """The units or one series as columns; time, trials and behaviour as levels of the index."""
    with NWBHDF5IO(path, "r") as file:
        session = file.read()
        named = _by_name(list(session.objects.values()))

        def pick(option: str, name: str, *kinds: Any) -> Any:
            known = [key for key, item in named.items() if any(test(item) for test in kinds)]
            if name not in known:
                template = f"{{}} has no {option} called {{!r}}. Pass {{{option}=}} one of: {{}}."
                raise OptionError(template, path.name, name, listing(known) or "it has none")
            return named[name]

        data = pick("series", series := series or "units", _is_units, _is_series)
        if intervals is None:
            intervals = "trials" if _is_intervals(named.get("trials")) else ""
        spans = (
            _spans(pick("intervals", intervals, _is_intervals), intervals) if intervals else None
        )
        if bin_size is not None:
            table, bins = _binned(data, series, spans, bin_size)
            facts = {} if spans is None else spans.facts
            table = with_levels(table, {key: fact.iloc[bins.span] for key, fact in facts.items()})
        elif _is_units(data):
            raise OptionError(
                "{} holds spike times. To count them, pass {bin_size=0.1} (seconds) where it is "
                "read or fitted.",
                path.name,
            )
        else:
            table = _samples(data, series)
            table = table if spans is None else within(table, spans, intervals)
        times = table.index.get_level_values("time").to_numpy()
        if session.invalid_times is not None:
            invalid = _spans(session.invalid_times, "invalid_times")
            is_invalid = invalid.meet(*((times, times) if bin_size is None else bins[:2]))
            table = table.mask(np.broadcast_to(is_invalid[:, None], table.shape))
        if _is_units(data):
            bins.warn_if_paused(table, "drop those rows of read_table, or give it intervals=")
        others = {key: item for key, item in named.items() if key != series and _is_series(item)}
        levels, taken = _behaviour(others, times, bin_size), table.index.names
        return with_levels(table, {k + "_series" * (k in taken): v for k, v in levels.items()})


def _by_name(items: list[Any]) -> dict[str, Any]:
    """Each under its name; where names clash, with as many of its parents' as tell them apart."""
    paths = []
    for item in filter(lambda own: _is_units(own) or _is_series(own) or _is_intervals(own), items):
        path, parent = [item.name], item.parent
        while parent is not None and parent.parent is not None:
            path, parent = [parent.name, *path], parent.parent
        paths.append((path, item))
    uses = Counter("/".join(path[k:]) for path, _ in paths for k in range(len(path)))
    named: dict[str, Any] = {}
    for path, item in sorted(paths, key=lambda own: own[0]):
        endings = ["/".join(path[k:]) for k in reversed(range(len(path)))]
        name = next((ending for ending in endings if uses[ending] == 1), endings[-1])
        # Acquisition and stimulus are groups that have no container of their own.
        named[f"{name}_{len(named)}" if name in named else name] = item
    return named


def _is_units(item: Any) -> bool:
    return isinstance(item, DynamicTable) and "spike_times" in item.colnames


def _is_series(item: Any) -> bool:
    return isinstance(item, TimeSeries) and len(getattr(item.data, "shape", ())) in (1, 2)


def _is_intervals(item: Any) -> bool:
    return isinstance(item, TimeIntervals)


def _spans(table: Any, name: str) -> Spans:
    """In order of time. The facts are the ids, and each column that has one value a row."""
    facts = {name: table.id[:]}
    for key in table.colnames:
        if type(table[key]) is VectorData and len(getattr(table[key].data, "shape", ())) == 1:
            facts[key] = native(np.asarray(table[key].data[:]))
    start, stop = (facts.pop(key).astype(float) for key in ("start_time", "stop_time"))
    if len(wrong := np.flatnonzero(stop < start)):
        raise ValueError(f"Row {wrong[0]} of {name} stops before it starts. Correct the file.")
    if not (is_timed := np.isfinite(stop - start)).all():
        rows = listing(np.flatnonzero(~is_timed).tolist())
        warn(f"Left out rows {rows} of {name}, whose start or stop is missing.")
    if len(set(facts[name])) < len(start):
        facts[name] = np.arange(len(start))
    order = np.flatnonzero(is_timed)[start[is_timed].argsort(kind="stable")]
    return Spans(start[order], stop[order], {k: pd.Series(v[order]) for k, v in facts.items()})


def _binned(data: Any, name: str, spans: Spans | None, size: float) -> tuple[pd.DataFrame, Bins]:
    if not _is_units(data):
        samples = _samples(data, name)
        bins = Bins.within(spans or Spans.of(samples.index[[0, -1]]), size, samples.shape[1])
        return bins.means(samples), bins
    limits.check_size(1, len(data))
    spikes, observed = [], []
    for row, unit in enumerate(ids := data.id[:]):
        spikes.append(np.asarray(data["spike_times"][row]))
        if not np.isfinite(spikes[-1]).all():
            raise ValueError(f"Unit {unit} has a spike with no finite time. Correct the file.")
        ends = data["obs_intervals"][row] if "obs_intervals" in data.colnames else ()
        # A unit that fired was observed, though its writer did not say when.
        is_stated = len(ends) or "obs_intervals" in data.colnames and not len(spikes[-1])
        observed.append(Spans.of(ends) if is_stated else None)
    if spans is None:
        stated = (np.ravel(own[:2]) for own in observed if own is not None)
        if not len(times := np.concatenate([*spikes, *stated, []])):
            raise ValueError(f"No unit of {name} has a spike.")
        spans = Spans.of([times.min(), times.max()])
    bins = Bins.within(spans, size, len(data))
    counts = dict(enumerate(map(bins.counts, spikes, observed)))
    return pd.DataFrame(counts, bins.index).set_axis(list(map(str, ids)), axis=1), bins


def _samples(series: Any, name: str) -> pd.DataFrame:
    """In physical units, and in order of time."""
    shape = series.data.shape
    limits.check_size(shape[0], width := math.prod(shape[1:]))
    is_timed = series.timestamps is not None or series.rate > 0
    times = np.asarray(series.get_timestamps(), float) if is_timed else np.array([])
    if not 0 < len(times) == shape[0] or not np.isfinite(times).all():
        raise ValueError(
            f"The series {name!r} has {shape[0]:,} samples and {np.isfinite(times).sum():,} finite "
            "times. Give each sample its time."
        )
    channels = getattr(series, "channel_conversion", None)
    is_physical = series.conversion == 1 and series.offset == 0 and channels is None
    values = native(np.asarray(series.data[:] if is_physical else series.get_data_in_units()))
    columns: Any = range(width)
    if len(shape) == 1:
        columns = [name]
    elif isinstance(series, SpatialSeries) and width <= 3:
        columns = "xyz"[:width]
    elif (region := getattr(series, "rois", getattr(series, "electrodes", None))) is not None:
        ids = np.asarray(region.table.id[:])[np.asarray(region.data[:], int)]
        columns = ids[:width] if len(ids) >= width else columns
    table = pd.DataFrame(values, pd.Index(times, name="time"), list(map(str, columns)))
    return table.sort_index(kind="stable")


def _behaviour(
    series: dict[str, Any], times: np.ndarray, bin_size: float | None
) -> dict[str, pd.Series]:
    """The columns of each narrow series, at those times."""
    levels: dict[str, pd.Series] = {}
    for name, item in series.items():
        shape = item.data.shape
        if math.prod(shape[1:]) > _NARROW or not 1 < shape[0] <= limits.MAX_ROWS:
            continue
        try:
            own = _at_rows(item, _samples(item, name), times, bin_size)
        except ValueError as error:
            warn(f"{error} It was left out.")
        else:
            levels |= {name if own.shape[1] == 1 else f"{name}_{c}": own[c] for c in own}
    return levels


def _at_rows(
    series: Any, samples: pd.DataFrame, times: np.ndarray, bin_size: float | None
) -> pd.DataFrame:
    """What the kind of series says of those times. Only a continuous one has a nearest sample."""
    if isinstance(series, IntervalSeries):
        marks = samples.iloc[:, 0].astype(int)
        is_open = {key: marks[marks.abs() == key] > 0 for key in np.unique(marks[marks != 0].abs())}
        return pd.DataFrame({key: _held(own, times, False) for key, own in is_open.items()}) * 1
    if series.continuity == "instantaneous" and series.timestamps is not None:
        half = (bin_size or usual_step(times)) / 2
        rows = Bins(times - half, times + half, np.arange(len(times)))
        return pd.DataFrame(rows.counts(samples.index.to_numpy()), times)
    if series.continuity == "step" or isinstance(series, AbstractFeatureSeries | IndexSeries):
        return _held(samples, times, np.nan)
    return nearest(samples, times)


def _held(samples: Any, times: np.ndarray, before: float) -> Any:
    """The last sample at or before each time, to within rounding."""
    last = samples[~samples.index.duplicated(keep="last")]
    return last.reindex(times + 1e-9, method="ffill", fill_value=before)
