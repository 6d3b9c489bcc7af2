"""The one rule for matching the rows of several inputs. Arrays have no labels, and go by position.

pandas and xarray objects are matched by their labels, and pynapple objects by their times.
"""

import os
from collections.abc import Mapping

import pandas as pd

from pyrocopula.checks import UserValues
from pyrocopula.errors import warn
from pyrocopula.tables import recordings, trials


def aligned(**inputs: UserValues) -> list[UserValues]:
    """The inputs, with their rows in the order of the first that has labels.

    The same labels in another order are matched by label, and other labels by position, both with
    a warning. A dict's values are matched each in turn. Unequal lengths are the caller's to refuse.
    """
    first: list[tuple[str, pd.Index]] = []

    def match(name: str, values: UserValues) -> UserValues:
        if isinstance(values, Mapping) and not _library(values):
            return {key: match(f"{name}[{key!r}]", item) for key, item in values.items()}
        values = as_pandas(values, name, first[0][1] if first else None)
        if not isinstance(values, pd.Series | pd.DataFrame):
            return values
        if not first:
            first.append((name, values.index))
        return _in_order(values, name, *first[0])

    return [match(name, values) for name, values in inputs.items()]


def on_rows(rows: pd.Index | None, **inputs: UserValues) -> list[UserValues]:
    """As `aligned`, after a table with this index; None if it has no labels."""
    return aligned(**{"the data": None if rows is None else pd.DataFrame(index=rows)}, **inputs)[1:]


def as_pandas(values: UserValues, name: str, rows: pd.Index | None = None) -> UserValues:
    """A pynapple or xarray object as pandas, placed on `rows`; anything else as it is."""
    if _library(values) == "pynapple":
        return recordings.as_pandas(values, name, rows)
    return trials.as_pandas(values, name, rows) if _library(values) == "xarray" else values


def has_labels(data: UserValues) -> bool:
    """Whether a table's rows have labels. A file's are 0, 1, 2, ..., as `read_table` gives them."""
    if isinstance(data, str | os.PathLike | pd.Series | pd.DataFrame) or _library(data):
        return True
    return isinstance(data, Mapping) and any(map(has_labels, data.values()))


def _library(values: UserValues) -> str | None:
    # Told by name, since importing either takes seconds.
    modules = {kind.__module__.partition(".")[0] for kind in type(values).__mro__}
    return next(iter(modules & {"pynapple", "xarray"}), None)


def _in_order(
    values: pd.Series | pd.DataFrame, name: str, other: str, rows: pd.Index
) -> UserValues:
    own = values.index
    if len(own) != len(rows) or own.equals(rows):
        return values
    if own.is_unique and rows.is_unique and own.nlevels == rows.nlevels:
        order = own.astype(object).get_indexer(rows.astype(object))
        if (order >= 0).all():
            # Never in silence: one of the two may be a fresh 0, 1, 2, ... that labels nothing.
            warn(
                f"{name} has the index of {other} in another order, so their rows were matched by "
                f"label. To match them by position, pass {name}.to_numpy()."
            )
            return values.iloc[order]
    warn(
        f"{name} and {other} have indexes that differ, so their rows were matched by position. If "
        f"that is right, pass {name}.to_numpy(); if not, give both the same index, with no repeats."
    )
    return values.set_axis(rows)
