"""Split a user's data into the variables, x and the groups."""

import os
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula import limits
from pyrocopula.checks import UserValues, as_array, listing
from pyrocopula.covariates.basis import broadcast_table
from pyrocopula.data import Table
from pyrocopula.errors import Message, OptionError, warn
from pyrocopula.tables.alignment import as_pandas, has_labels, on_rows
from pyrocopula.tables.arrays import RAGGED, table_from_array, table_from_columns
from pyrocopula.tables.body import ReadOptions
from pyrocopula.tables.cells import SOURCE, place, row_label
from pyrocopula.tables.codes import Levels, level_numbers, ordered_levels, x_without_codes
from pyrocopula.tables.columns import (
    checked_values,
    typed_sides,
    variable_numbers,
    why_not_variable,
    x_column,
)
from pyrocopula.tables.files import read_numbered
from pyrocopula.tables.formula import TermSpec
from pyrocopula.tables.names import find_column, matching_columns
from pyrocopula.tables.recordings import as_spans, binned, is_intervals, within
from pyrocopula.tables.terms import checked_terms, columns_of, formula, implied_terms, is_formula


def split_table(
    data: UserValues,
    x: UserValues = None,
    groups: UserValues = None,
    columns: UserValues = None,
    levels: Mapping[str, Levels] | None = None,
    bin_size: float | None = None,
    terms: UserValues = None,
    adjust: UserValues = None,
    missing: UserValues = None,
) -> Table:
    """Check the data, and take x and the groups out of it.

    Args:
        data: a DataFrame, a Series, a dict of columns, a file's path, an array or a tensor. An
            array's columns are called y1, y2 and so on.
        x, groups: the name of a column or of the index, or one value for each row. x may be
            several, or a formula, or one value for all rows.
        columns: the variables, in the order wanted. By default, all the other columns that hold
            measurements. For an array: positions, or a name for each of its columns.
        levels: the labels of columns that are ordered categories. By default, their dtypes say.
        bin_size: seconds, to bin pynapple's objects or an NWB file.
        terms, adjust: as in `FitOptions`. They name columns of x or of the data.
        missing: as in `fit`. Here it marks the gaps in x alone.
    """
    columns = [columns] if isinstance(columns, str | int) else columns
    frame, is_named, x, groups = _matched(data, x, groups, bin_size)
    if not is_named and columns is not None:
        frame, columns = _name_array(frame, list(columns))
    if frame.empty:
        raise ValueError(f"The data is empty: it has {len(frame)} rows, {frame.shape[1]} columns.")
    limits.check_size(len(frame), frame.shape[1] if columns is None else len(columns))
    axes, x_labels, terms, adjust = _covariates(frame, x, terms, adjust)
    grouping, group_labels = _take(frame, groups, "groups", most=1)
    roles = dict.fromkeys(group_labels, "groups") | dict.fromkeys(x_labels, "x")
    frame, levels = _numbered_levels(frame, roles, levels)
    if columns is None:
        variables = _find_variables(frame, roles, axes + grouping, is_named, levels)
    else:
        variables = _named_variables(frame, list(columns), roles)

    axes = [x_without_codes(axis, missing) for axis in axes]
    keep = _rows_with_x(axes, frame)
    kept = pd.Series(keep, None if SOURCE in frame.attrs else frame.index)
    index = kept.index[keep]
    values = pd.DataFrame({name: column[keep] for name, column in variables.items()}, index=index)
    axes = [axis[keep].set_axis(index).infer_objects() for axis in axes]
    x = pd.concat(axes, axis=1) if len(axes) > 1 or terms is not None else next(iter(axes), None)
    groups = _group_labels(grouping[0][keep]) if grouping else None
    texts = (column for label, column in frame.items() if str(label) in variables)
    sides = {str(c.name): own[keep] for c in texts if (own := typed_sides(c)) is not None}
    return Table(
        values,
        x,
        groups,
        levels,
        terms,
        adjust,
        kept,
        pd.DataFrame(sides, index) if sides else None,
    )


def _covariates(
    frame: pd.DataFrame, x: UserValues, terms: UserValues, adjust: UserValues
) -> tuple[list[pd.Series], list, str | None, str | None]:
    """The columns of x and of `adjust`; the labels of those in the frame; and their formulas."""
    levels = [level for level in frame.index.names if level is not None]
    names = _as_names(frame, x) or []
    if terms is None and any(is_formula(name, [*frame.columns, *levels]) for name in names):
        x, terms = None, names
    axes, labels = _take(frame, x, "x", most=2 * limits.MAX_TERMS)
    axes = [x_column(axis) for axis in axes]
    adjust = None if isinstance(adjust, str | list | tuple) and not adjust else adjust
    if terms is None and adjust is None:
        return axes, labels, None, None
    given = {str(axis.name): axis for axis in axes}
    known = [*given, *(str(name) for name in (*frame.columns, *levels) if str(name) not in given)]
    if terms is None and given:
        terms = implied_terms(pd.concat(axes, axis=1)) or formula([TermSpec(tuple(given))])
    own, others = (checked_terms(text, known) for text in (terms, adjust))
    axes = []
    for name in columns_of([*own, *others]):
        if name not in given:
            given[name] = x_column(column := _column_or_index(frame, name))
            labels.append(column.name)
        axes.append(given[name].rename(name))
    return axes, labels, formula(own), formula(others) or None


def _numbered_levels(
    frame: pd.DataFrame, roles: Mapping[Any, str], known: Mapping[str, Levels] | None
) -> tuple[pd.DataFrame, dict[str, Levels]]:
    """The frame with numbers for the labels of ordered categories, and those labels."""
    if known is None:
        dtypes = (
            k for k, dtype in enumerate(frame.dtypes) if isinstance(dtype, pd.CategoricalDtype)
        )
        found = {frame.columns[k]: ordered_levels(frame.iloc[:, k]) for k in dtypes}
    else:
        found = {find_column(name, frame.columns): own for name, own in known.items() if own}
    found = {label: own for label, own in found.items() if own and label not in roles}
    frame = frame.copy(deep=False) if found else frame
    for label, own in found.items():
        frame[label] = level_numbers(frame[label], own, label)
    return frame, {str(label): own for label, own in found.items()}


def _matched(
    data: UserValues, x: UserValues, groups: UserValues, bin_size: float | None
) -> tuple[pd.DataFrame, bool, UserValues, UserValues]:
    """The data as `_as_frame` gives it, and x and the groups on its rows."""
    is_labelled = has_labels(data)
    if isinstance(data, str | os.PathLike):
        data = read_numbered(data, ReadOptions(bin_size=bin_size))
    elif bin_size is not None:
        data = binned(data, bin_size, groups)
    frame, is_named = _as_frame(as_pandas(data, "The data"))
    if is_intervals(groups):
        frame, groups = within(frame, as_spans(groups, "groups"), "groups"), "groups"
    rows = pd.RangeIndex(len(frame)) if SOURCE in frame.attrs else frame.index
    x, groups = on_rows(rows if is_labelled else None, x=x, groups=groups)
    return frame, is_named, x, groups


def _as_frame(data: UserValues) -> tuple[pd.DataFrame, bool]:
    """The data as a DataFrame, and whether its column names are the user's."""
    if isinstance(data, pd.Series):
        return data.to_frame("y1" if data.name is None else data.name), data.name is not None
    if isinstance(data, pd.DataFrame):
        if isinstance(data.columns, pd.MultiIndex):
            data = data.set_axis(["_".join(filter(None, map(str, c))) for c in data], axis=1)
        return data, True
    if isinstance(data, Mapping):
        return table_from_columns(data), True
    if hasattr(data, "to_pandas"):  # Polars and Arrow.
        return _as_frame(data.to_pandas())
    has_fields = getattr(getattr(data, "dtype", None), "names", None) is not None
    return table_from_array(data, "y"), has_fields


def _name_array(frame: pd.DataFrame, columns: list[Any]) -> tuple[pd.DataFrame, list[Any]]:
    width = frame.shape[1]
    if all(isinstance(c, int | np.integer) and -width <= c < width for c in columns):
        return frame, list(frame.columns[columns])
    if len(columns) == width and all(isinstance(name, str) for name in columns):
        return frame.set_axis(columns, axis=1), columns
    if not set(columns) <= set(frame.columns):
        raise ValueError(
            f"The array has {width} columns, which do not match {listing(columns)}. Give one "
            "column for each name, in that order, or pass a DataFrame."
        )
    return frame, columns


def _take(
    frame: pd.DataFrame, spec: UserValues, role: str, most: int
) -> tuple[list[pd.Series], list]:
    """The columns that `spec` names or holds, and the labels of those that are in the frame."""
    if spec is None:
        return [], []
    names = _as_names(frame, spec)
    if names is None:
        taken, labels = _given_columns(frame, spec, role, most), []
    else:
        taken = [_column_or_index(frame, name) for name in names]
        labels = [column.name for column in taken]
        if len(set(labels)) < len(labels):
            raise ValueError(f"{role} names {labels[0]!r} twice. Name each column once.")
    if not 1 <= len(taken) <= most:
        wanted = "one column" if most == 1 else f"from one to {most} columns"
        raise ValueError(f"{role} must be {wanted}, not {len(taken)}.")
    return taken, labels


def _as_names(frame: pd.DataFrame, spec: UserValues) -> list[Any] | None:
    if isinstance(spec, str) or isinstance(spec, int) and spec in frame.columns:
        return [spec]
    if not isinstance(spec, list | tuple) or not all(isinstance(name, str) for name in spec):
        return None
    # A list of text is a list of names, unless it is a label for each row.
    is_long = len(spec) > 4 or len(spec) == len(frame)
    if is_long and (len(set(spec)) < len(spec) or not matching_columns(spec[0], frame.columns)):
        return None
    return list(spec)


def _column_or_index(frame: pd.DataFrame, name: Any) -> pd.Series:
    levels = ["index" if level is None else level for level in frame.index.names]
    unnamed = frame.index.names == [None] and not matching_columns(name, levels)
    if unnamed or SOURCE in frame.attrs or matching_columns(name, frame.columns):
        levels = []
    label = find_column(name, [*frame.columns, *levels])
    if label not in levels:
        return frame[label]
    return pd.Series(frame.index.get_level_values(levels.index(label)), frame.index, name=label)


def _given_columns(
    frame: pd.DataFrame, values: UserValues, role: str, most: int
) -> list[pd.Series]:
    if isinstance(values, Mapping):
        values = broadcast_table(values)
        values = values.iloc[[0] * len(frame)] if len(values) == 1 else values
    elif isinstance(values, pd.MultiIndex):
        values = values.to_frame(index=False)
    elif isinstance(values, pd.Series | pd.Index | pd.Categorical):
        name = getattr(values, "name", None)
        values = pd.Series(values).to_frame(role if name is None else name)
    elif not isinstance(values, pd.DataFrame):
        array = as_array(values)
        if array.ndim == 0 and role == "x":
            array = np.repeat(array, len(frame))
        if array.ndim not in (1, 2):
            raise ValueError(f"{role} must be a column's name, or have one value for each row.")
        values = pd.DataFrame(array)
        values.columns = [role] if values.shape[1] == 1 else [f"{role}{i + 1}" for i in values]
    if len(values) != len(frame):
        raise ValueError(
            f"{role} has {len(values)} values but the data has {len(frame)} rows. Give one for "
            "each row, or the name of a column."
        )
    return [column for _, column in values.set_axis(frame.index).items()]


def _named_variables(
    frame: pd.DataFrame, names: list[Any], roles: dict[Any, str]
) -> dict[str, np.ndarray]:
    if not names:
        raise ValueError("columns is empty. Name at least one, or leave it out to use them all.")
    variables = {}
    for name in names:
        column = _column_or_index(frame, name)
        label = column.name
        if label in roles:
            raise ValueError(f"{label!r} is {roles[label]}, so it cannot be among the columns too.")
        if str(label) in variables:
            raise ValueError(f"columns names {label!r} twice. Name each column once.")
        variables[str(label)] = checked_values(column, variable_numbers(column))
    return variables


def _find_variables(
    frame: pd.DataFrame,
    roles: dict[Any, str],
    taken: list[pd.Series],
    is_named: bool,
    levels: Mapping[str, Levels],
) -> dict[str, np.ndarray]:
    variables: dict[str, np.ndarray] = {}
    left_out = defaultdict(list)
    for label, column in frame.items():
        if label in roles:
            continue
        numbers = variable_numbers(column)
        reason = (
            why_not_variable(column, numbers) if is_named and str(label) not in levels else None
        )
        for other in (other for other in taken if other.dtype.kind in "biuf" and is_named):
            if np.array_equal(numbers.values, variable_numbers(other).values, equal_nan=True):
                reason = "the same as x or groups"
        if reason:
            left_out[reason].append(label)
        elif str(label) in variables:
            raise ValueError(f"Several columns are named {label!r}. Give each its own name.")
        else:
            variables[str(label)] = checked_values(column, numbers)
    account = "; ".join(f"{listing(labels)} ({reason})" for reason, labels in left_out.items())
    if not variables:
        raise OptionError(
            "The data has no column of measurements{}. Check the table, or name the columns with "
            "{columns=}.",
            f", only {account}" if account else "",
        )
    if account:
        template = "Left out {}. To choose the columns yourself, pass {columns=}."
        if "text" in left_out:
            template += (
                " Columns that differ between conditions look dependent: to allow for a label, "
                "name it in {adjust=}, or compare its curves with s(x, by=label) as x."
            )
        warn(Message(template, account))
    _warn_if_event_times(variables)
    return variables


def _warn_if_event_times(variables: Mapping[str, np.ndarray]) -> None:
    lengths = set()
    for values in variables.values():
        filled = values[: np.isfinite(values).sum()]
        if not (np.diff(filled) > 0).all():
            return
        lengths.add(len(filled))
    if len(lengths) > 1 and max(lengths) >= 10:
        warn(f"Every column rises, and they differ in length. {RAGGED}")


def _rows_with_x(axes: list[pd.Series], frame: pd.DataFrame) -> np.ndarray:
    missing = np.zeros(len(frame), dtype=bool)
    for axis in axes:
        missing |= axis.isna().to_numpy()
    name = " and ".join(repr(axis.name) for axis in axes)
    if missing.all():
        raise ValueError(f"x ({name}) is missing in every row. Choose another column.")
    if missing.any():
        warn(
            f"Left out {missing.sum():,} of {len(frame):,} rows, which have no x ({name}); the "
            f"first is row {row_label(frame.index, int(missing.argmax()))}."
        )
    return ~missing


def _group_labels(column: pd.Series) -> np.ndarray:
    if column.isna().any():
        raise ValueError(
            f"groups ({column.name!r}) has a gap: {place(column, column.isna().to_numpy())}. Give "
            "every row a group, or remove those rows."
        )
    return column.to_numpy()
