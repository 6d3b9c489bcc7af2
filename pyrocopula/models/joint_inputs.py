"""Check what users pass to a whole model's methods: tables, x and given values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyrocopula.domain import Domain, Labels, Point, missing_x
from pyrocopula.domain.base import as_array
from pyrocopula.errors import warn
from pyrocopula.io.names import find_column
from pyrocopula.io.split import split_table
from pyrocopula.margins.margin import Margin
from pyrocopula.margins.values import column_values, select_rows


class Observations(NamedTuple):
    """A user's rows: `values` is `(n, d)`, with NaN at the gaps."""

    data: Any
    values: np.ndarray
    index: pd.Index

    @classmethod
    def checked(cls, data: Any, margins: Mapping[str, Margin]) -> "Observations":
        """The model's columns of a table. A Series or a flat array may be one row."""
        if isinstance(data, pd.Series):
            data = data.to_frame(*margins) if len(margins) == 1 else data.to_frame().T
        elif len(margins) > 1 and _is_flat(data):
            data = as_array(data)[None]
        table = split_table(data, columns=list(margins)).values
        values = np.empty(table.shape)
        for number, margin in enumerate(margins.values()):
            values[:, number] = column_values(table.iloc[:, number], margin.name)
            margin._warn_if_impossible(values[:, number])
        return cls(data, values, table.index)

    def locate(
        self, x: Any, domain: Domain, names: tuple[str, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the rows that have an x, and their positions.

        x holds values, or names columns of the data; None means the columns that it was fitted on.
        """
        rows = np.arange(len(self.values))
        if isinstance(domain, Point):
            return rows, domain.encode(None, len(rows))
        if x is None or _names_columns(x, domain):
            wanted = list(domain.names) if x is None else x
            try:
                table = split_table(self.data, wanted, rows, list(names))
            except ValueError as error:
                raise ValueError(f"This model needs x, in the data or as x=. {error}") from None
            return np.asarray(table.groups), domain.encode(table.x)
        if not domain.is_single(x):
            present = ~missing_x(x)
            if len(present) == len(rows) and not present.all():
                warn(f"{np.sum(~present)} of {len(rows)} rows have no x, so their result is NaN.")
                rows, x = rows[present], select_rows(x, present)
        return rows, domain.encode(x, len(rows))


def _is_flat(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return len(data) > 0 and np.isscalar(data[0])
    return getattr(data, "ndim", None) == 1 and as_array(data).dtype.names is None


def _names_columns(x: Any, domain: Domain) -> bool:
    """Whether x is text that cannot be a value, as a label or a date could."""
    parts = x if isinstance(x, list | tuple) and len(x) == len(domain.names) else [x]
    if not all(isinstance(part, str) for part in parts):
        return False
    if isinstance(domain, Labels):
        return parts[0] not in map(str, domain.labels)
    return getattr(domain, "clock", None) is None or not parts[0][:1].isdigit()


def given_values(given: Any, margins: Mapping[str, Margin], rows: int) -> dict[str, np.ndarray]:
    """The values to condition on, `(rows,)` each, under the model's spelling of their names."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"given must be a dict, such as {{{next(iter(margins))!r}: 2.5}}.")
    known = {}
    for label, value in (given or {}).items():
        name = find_column(label, margins)
        values, margin = column_values(value, name), margins[name]
        if len(values) not in (1, rows) or np.isnan(values).any():
            raise ValueError(
                f"given[{label!r}] must be one number, or one for each of {rows} rows, with no NaN."
            )
        if margin._impossible(values).any():
            raise ValueError(
                f"given[{label!r}] is {values[margin._impossible(values)][0]:g}, which that "
                f"{margin.kind} column cannot take. Give a value that it can."
            )
        known[name] = np.broadcast_to(values, rows)
    return known
