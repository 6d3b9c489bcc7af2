"""The types of users' arguments, and the checks that many calls share."""

import difflib
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyrocopula.errors import OptionError

Name: TypeAlias = str | int
"""A variable's name: its column's label, or its position if the data had no labels."""
UserValues: TypeAlias = Any
"""Unchecked input: a NumPy array, a pandas object, a tensor, a list, a scalar, or None."""
State: TypeAlias = dict[str, Any]
"""An object as a model file holds it: JSON values and numeric arrays."""


def as_array(values: UserValues) -> np.ndarray:
    """NumPy's view of a tensor, a pandas object, a list or a scalar."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, pd.MultiIndex):
        return values.to_frame(index=False, allow_duplicates=True).to_numpy()
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def check_count(option: str, value: object, least: int = 1) -> int:
    """A whole number, `least` or more."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        template = " must be a whole number, {} or more, not {!r}."
        raise OptionError(f"{{{option}}}{template}", least, value)
    return int(value)


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        template = " must be one of {}, not {!r}."
        raise OptionError(f"{{{option}}}{template}", listing(list(choices)), value)


def find_variable(name: object, names: Sequence[Name]) -> int:
    """The position of a variable, given by name or, where names are text, by position."""
    if name in names:
        return names.index(name)
    if isinstance(name, int | np.integer) and isinstance(names[0], str) and 0 <= name < len(names):
        return int(name)
    hint = suggestion(name, names) or f"They are {listing(names)}."
    raise ValueError(f"There is no variable {name!r}. {hint}")


def suggestion(name: object, known: Collection[object]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    close = difflib.get_close_matches(str(name), sorted(map(str, known)), n=1)
    return f"Did you mean {close[0]!r}?" if close and close[0] != name else ""


def listing(names: Sequence[object], most: int = 12) -> str:
    """Names for a message, with text quoted, cut short when they are many."""
    shown = ", ".join(repr(n if type(n) is int else str(n)[:80]) for n in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
