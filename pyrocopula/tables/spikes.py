"""A list of spikes as a table of counts."""

import math

import numpy as np
import pandas as pd

from pyrocopula import limits
from pyrocopula.checks import UserValues, as_array
from pyrocopula.errors import warn
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.bins import Bins, Spans


def from_spikes(
    times: UserValues,
    units: UserValues,
    trials: UserValues = None,
    *,
    bin_size: float,
    window: tuple[float, float] | None = None,
) -> pd.DataFrame:
    """A table for `fit` from a list of spikes, with a row for each trial and bin.

    Its columns are `trial`, `time` (the bin's centre) and each unit's counts, so that
    `fit(table, x="time", groups="trial")` works.

    Args:
        times: each spike's time, `(n,)`. With `trials`, it is counted from its trial's own zero.
        units, trials: each spike's unit and trial. A pandas Categorical also keeps those of its
            categories that have no spike.
        bin_size: the width of a bin, in the units of `times`.
        window: (start, stop), which was observed in every trial. Spikes outside it are not counted.
            Without trials, it defaults to the first and the last spike.
    """
    times, units, trials = map(_flat, aligned(times=times, units=units, trials=trials))
    times = as_array(times)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not len(times):
        raise ValueError(
            f"times must hold one number for each spike, not {times.dtype} of shape {times.shape}."
        )
    if not np.isfinite(times).all():
        raise ValueError(f"Spike {np.isfinite(times).argmin()} has no finite time. Remove it.")
    if window is None and trials is not None:
        raise ValueError("Say what each trial covers, as in window=(0, 2). Silence cannot tell.")
    ends = np.asarray((times.min(), times.max()) if window is None else window, float)
    if ends.shape != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
        raise ValueError(f"window must be (start, stop), with start < stop, not {ends.tolist()}.")
    unit, names = _codes(units, "units", len(times))
    trial, labels = _codes(0 * unit if trials is None else trials, "trials", len(times))
    names = [str(name) for name in names]
    if len({*names, "trial", "time"}) < len(names) + 2:
        raise ValueError("Each unit needs a name of its own, other than 'trial' and 'time'.")
    bins = Bins.within(Spans.of(ends), bin_size, len(names))
    limits.check_size(rows := len(labels) * len(bins.span), len(names))
    order = times.argsort()
    inside, step = bins.members(times[order])
    unit, kept = unit[order[inside]], trial[order[inside]]
    if 2 * len(np.unique(kept)) < len(np.unique(trial)):
        warn(
            f"Most trials have no spike in the window {ends.tolist()}, and their counts are zero. "
            "If the times run through the session, subtract each trial's start."
        )
    cells = (kept * len(bins.span) + step) * len(names) + unit
    counts = np.bincount(cells, minlength=rows * len(names)).reshape(rows, -1)
    keys = pd.MultiIndex.from_product([labels, bins.index], names=["trial", "time"])
    table = pd.DataFrame(counts, keys, names)
    return (table.droplevel("trial") if trials is None else table).reset_index()


def _flat(values: UserValues) -> UserValues:
    """MATLAB and Kilosort store a vector as a matrix of one row or one column."""
    is_vector = getattr(values, "ndim", 1) == 2 and 1 in values.shape
    return as_array(values).ravel() if is_vector else values


def _codes(labels: UserValues, name: str, count: int) -> tuple[np.ndarray, pd.Index]:
    if np.shape(labels) != (count,):
        raise ValueError(
            f"{name} must have one label for each of {count:,} spikes, not {np.shape(labels)}."
        )
    own = pd.Categorical(
        labels if isinstance(labels, pd.Series | pd.Categorical) else as_array(labels)
    )
    if (own.codes < 0).any():
        raise ValueError(f"{name} has a gap at spike {own.codes.argmin()}. Label it, or remove it.")
    found = own.categories
    # MATLAB stores ids as floats.
    is_whole = found.dtype.kind == "f" and (found % 1 == 0).all()
    return own.codes.astype(int), found.astype(int) if is_whole else found
