"""Check what users pass to a whole model's methods: tables, x and given values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from pyrocopula.checks import UserValues, as_array
from pyrocopula.covariates import Basis, missing_x
from pyrocopula.errors import warn
from pyrocopula.margins.censoring import checked_cells
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.margins.scores import LARGEST
from pyrocopula.tables.alignment import as_pandas, has_labels, on_rows
from pyrocopula.tables.codes import Levels, level_numbers, without_codes
from pyrocopula.tables.columns import checked_values, typed_sides, variable_numbers
from pyrocopula.tables.names import find_column
from pyrocopula.tables.split import split_table


class Observations(NamedTuple):
    """A user's rows: `values` is `(n, d)`, with NaN at the gaps, and complex if any is censored."""

    data: UserValues
    values: np.ndarray
    index: pd.Index
    levels: Mapping[str, Levels]
    missing: list[float]

    @classmethod
    def checked(cls, data: UserValues, margins: Mapping[str, FittedMargin]) -> "Observations":
        """The model's columns of a table. A Series or a flat array may be one row."""
        data = as_pandas(data, "The data")
        if isinstance(data, pd.Series):
            data = data.to_frame(*margins) if len(margins) == 1 else data.to_frame().T
        elif len(margins) > 1 and _is_flat(data):
            data = as_array(data)[None]
        table = split_table(data, columns=list(margins), levels=_levels(margins))
        columns = []
        for name, margin in zip(table.values, margins.values(), strict=True):
            cells = table.cells(name)
            y = without_codes(column_values(cells.real, margin.name), margin.column.missing)
            columns.append(
                checked_cells(y + 1j * cells.imag, margin.column.limits, margin.is_whole)
            )
            margin.warn_if_impossible(columns[-1])
        values = np.column_stack(columns)
        shared = set.intersection(*(set(margin.column.missing) for margin in margins.values()))
        return cls(data, values, table.values.index, _levels(margins), sorted(shared))

    def locate(self, x: UserValues, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the rows that have an x, and their positions.

        x holds values, or names columns of the data; None means the columns that it was fitted on.
        """
        rows = np.arange(len(self.values))
        if basis.is_constant:
            return rows, basis.encode(None, len(rows))
        if x is None or _names_columns(x, basis):
            wanted = list(basis.names) if x is None else x
            rows, x = self.named(wanted, "x, in the data or as x=")
            return rows, basis.encode(x)
        (x,) = on_rows(self.index if has_labels(self.data) else None, x=x)
        if not basis.is_single(x):
            x = basis.own_columns(x)
            present = ~missing_x(x)
            if len(present) == len(rows) and not present.all():
                warn(f"{np.sum(~present)} of {len(rows)} rows have no x, so their result is NaN.")
                is_pandas = isinstance(x, pd.DataFrame | pd.Series | pd.Index)
                rows, x = rows[present], (x if is_pandas else as_array(x))[present]
        return rows, basis.encode(x, len(rows))

    def replaced(self, values: np.ndarray, margins: Mapping[str, FittedMargin]) -> Any:
        """The user's table, with these values where it had gaps or censored cells."""
        if isinstance(self.data, np.ndarray | list | tuple | Tensor):
            return values.real
        table = (
            self.data.to_pandas() if hasattr(self.data, "to_pandas") else pd.DataFrame(self.data)
        )
        table = table.copy()
        for (name, margin), old, new in zip(margins.items(), self.values.T, values.T, strict=True):
            is_filled = ~np.isnan(new) & (new.imag == 0) & (np.isnan(old) | (old.imag != 0))
            if not is_filled.any():
                continue
            label = find_column(name, table.columns)
            found = pd.Series(user_values(new.real, margin), table.index)
            table[label] = found if not new.imag.any() else table[label].where(new.imag != 0, found)
        return table

    def has(self, name: str) -> bool:
        """Whether the data has such a column of labels."""
        try:
            self.column(name)
        except ValueError:
            return False
        return True

    def column(self, groups: str) -> np.ndarray:
        """The labels in that column of the data, for every row."""
        table = split_table(self.data, None, groups, list(self.levels), self.levels)
        return np.asarray(table.groups)

    def named(self, names: UserValues, what: str) -> tuple[np.ndarray, UserValues]:
        """The numbers of the rows that have these covariates, and their values."""
        rows = np.arange(len(self.values))
        try:
            table = split_table(
                self.data, names, rows, list(self.levels), self.levels, missing=self.missing
            )
        except ValueError as error:
            raise ValueError(f"This model needs {what}. {error}") from None
        return np.asarray(table.groups), table.x


def _levels(margins: Mapping[str, FittedMargin]) -> dict[str, Levels]:
    return {name: margin.column.levels for name, margin in margins.items()}


def margin_values(y: UserValues, margin: FittedMargin) -> np.ndarray:
    """One value or one column, as the numbers that a fitted margin works on."""
    if margin.column.levels:
        return level_numbers(y, margin.column.levels, margin.name)
    return without_codes(column_values(y, margin.name), margin.column.missing)


def margin_cells(y: UserValues, margin: FittedMargin) -> np.ndarray:
    """`margin_values`, with its censored ones as such."""
    cells = y if margin.column.levels else typed_cells(y)
    values = margin_values(y, margin) if cells is y else cells
    return checked_cells(values, margin.column.limits, margin.is_whole)


def user_values(y: np.ndarray, margin: FittedMargin) -> np.ndarray | pd.Categorical:
    """The inverse of `margin_values`."""
    if margin.column.levels:
        return pd.Categorical.from_codes(
            np.nan_to_num(y, nan=-1).astype(int), margin.column.levels, ordered=True
        )
    return y


def _is_flat(data: UserValues) -> bool:
    if isinstance(data, list | tuple):
        return len(data) > 0 and np.isscalar(data[0])
    return getattr(data, "ndim", None) == 1 and as_array(data).dtype.names is None


def _names_columns(x: UserValues, basis: Basis) -> bool:
    """Whether x is text that cannot be a value, as a label or a date could."""
    parts = x if isinstance(x, list | tuple) and len(x) == len(basis.names) else [x]
    return all(isinstance(part, str) for part in parts) and not basis.is_value(parts[0])


def given_values(
    given: UserValues, margins: Mapping[str, FittedMargin], rows: int, what: str = "given"
) -> dict[str, np.ndarray]:
    """The values to condition on, `(rows,)` each, under the model's spelling of their names."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"{what} must be a dict, such as {{{next(iter(margins))!r}: 2.5}}.")
    known = {}
    for label, value in (given or {}).items():
        name = find_column(label, margins)
        values, margin = margin_values(value, margins[name]), margins[name]
        if len(values) not in (1, rows) or np.isnan(values).any():
            raise ValueError(
                f"{what}[{label!r}] must be one number, or one for each of {rows} rows, "
                "with no NaN."
            )
        if what == "given" and margin.form.impossible(values).any():
            raise ValueError(
                f"{what}[{label!r}] is {values[margin.form.impossible(values)][0]:g}, which that "
                f"{margin.column.kind} column cannot take. Give a value that it can."
            )
        known[name] = np.broadcast_to(values, rows)
    return known


def typed_cells(y: UserValues) -> UserValues:
    """As `Table.cells`, if one column has cells such as `<0.7`; else as it is."""
    column = pd.Series(np.ravel(as_array(y)))
    sides = typed_sides(column)
    return y if sides is None else checked_values(column, variable_numbers(column)) + 1j * sides


def column_values(y: UserValues, name: str) -> np.ndarray:
    """One value or one column as floats, `(n,)`, with NaN at the gaps."""
    values = np.atleast_1d(as_array(y))
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(
            f"{name!r} must be one column, of shape (n,), not {values.shape}. For a table, use "
            "pyrocopula.fit."
        )
    if values.dtype.kind in "Mmc":
        raise ValueError(f"Column {name!r} must hold real numbers, not {values.dtype}.")
    if values.dtype.kind not in "fiub":
        numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce")
        words = np.flatnonzero(numbers.isna() & ~pd.isna(values))
        if len(words):
            raise ValueError(
                f"Column {name!r} holds {str(values[words[0]])!r} in row {words[0]}, which is not "
                "a number. Correct it, or make it NaN to mark a gap."
            )
        values = numbers.to_numpy(dtype=float, na_value=np.nan)
    values = values.astype(float)
    huge = np.flatnonzero(np.abs(values) > LARGEST)
    if len(huge):
        raise ValueError(
            f"Column {name!r} holds {values[huge[0]]} in row {huge[0]}. Values must be finite and "
            f"at most {LARGEST:g} in size: correct it, or make it NaN to mark a gap."
        )
    return values
