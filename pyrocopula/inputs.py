"""Check what users pass for uniforms, counts and choices."""

import difflib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.domain.base import as_array
from pyrocopula.limits import check_size

Name = str | int
"""A variable's name: its column's label, or its position if the data had no labels."""


def column_names(u: Any, count: int) -> tuple[Name, ...]:
    """The labels of a DataFrame's columns, or 0, ..., `count` − 1."""
    if not isinstance(u, pd.DataFrame):
        return tuple(range(count))
    names = tuple(int(c) if isinstance(c, int | np.integer) else str(c) for c in u.columns)
    repeated = [name for k, name in enumerate(names) if name in names[:k]]
    if repeated:
        raise ValueError(f"u has two columns named {repeated[0]!r}. Rename or remove one.")
    return names


def restore_names(saved: Any) -> tuple[Name, ...]:
    """The names in a model file."""
    if not all(isinstance(name, str | int) for name in saved) or len(set(saved)) < len(saved):
        raise ValueError("the variables' names are malformed")
    return tuple(saved)


def check_uniforms(u: Any, names: Sequence[Name] | None = None, what: str = "u") -> np.ndarray:
    """u as floats `(n, d)` in [0, 1], with NaN for gaps.

    With a model's `names`, a DataFrame's columns are matched by name, and one row may be 1-D.
    """
    if isinstance(u, pd.DataFrame):
        labels = column_names(u, u.shape[1])
        if names is not None and set(names) <= set(labels):
            u = u.iloc[:, [labels.index(name) for name in names]]
        elif names is not None and isinstance(names[0], str) and isinstance(labels[0], str):
            absent = next(name for name in names if name not in labels)
            raise ValueError(f"{what} has no column {absent!r}. It needs {_listing(names)}.")
    try:
        is_table = isinstance(u, pd.DataFrame)
        values = u.to_numpy(float, na_value=np.nan) if is_table else as_array(u).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must hold numbers in [0, 1]: {error}. For raw data, use pyrocopula.fit."
        ) from None
    if names is not None and values.shape == (len(names),):
        values = values[None]
    if values.ndim != 2 or 0 in values.shape[1:] or (names and values.shape[1] != len(names)):
        columns = len(names) if names else "d"
        raise ValueError(f"{what} must have shape (n, {columns}), not {values.shape}.")
    check_size(*values.shape)
    outside = (values < 0) | (values > 1)
    if outside.any():
        row, column = np.argwhere(outside)[0]
        name, value = (names or column_names(u, values.shape[1]))[column], values[row, column]
        if np.isinf(value):
            raise ValueError(
                f"{what} is infinite in row {row} of column {name!r}. Remove that row, or mark "
                "the value as missing with NaN."
            )
        raise ValueError(
            f"{what} must lie in [0, 1], but column {name!r} is {value:.6g} in row {row}. For raw "
            "values use pyrocopula.fit, which fits the margins too, or fit_margin."
        )
    return values


def check_count(what: str, value: Any, least: int = 1) -> int:
    """A whole number, `least` or more."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{what} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def check_choice(what: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{what} must be one of {_listing(list(choices))}, not {value!r}.")


def find_variable(name: Any, names: Sequence[Name]) -> int:
    """The position of a variable, given by name or, where names are text, by position."""
    if name in names:
        return names.index(name)
    if isinstance(name, int | np.integer) and isinstance(names[0], str) and 0 <= name < len(names):
        return int(name)
    close = difflib.get_close_matches(str(name), [str(known) for known in names], n=1)
    hint = f"Did you mean {close[0]!r}?" if close and close[0] != name else ""
    raise ValueError(f"There is no variable {name!r}. {hint or f'They are {_listing(names)}.'}")


def _listing(names: Sequence[Name]) -> str:
    return ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
