"""Check the numbers that users give for one column."""

from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.domain.base import as_array
from pyrocopula.margins.scores import LARGEST


def column_values(y: Any, name: str) -> np.ndarray:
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


def select_rows(x: Any, kept: np.ndarray) -> Any:
    """Some rows of x, with any names and time zone that it has."""
    return x[kept] if isinstance(x, pd.DataFrame | pd.Series | pd.Index) else as_array(x)[kept]


def check_seed(seed: Any) -> None:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}.")
