"""Tables from arrays: one array, a dict of them, or a NumPy file."""

import io
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from pyrocopula import limits
from pyrocopula.checks import as_array, listing
from pyrocopula.errors import warn
from pyrocopula.tables.alignment import aligned

RAGGED = (
    "If they are spike times, count them in bins: pyrocopula.from_spikes(times, units, "
    "bin_size=0.1). If they are trials, use pyrocopula.from_trials. Otherwise mark "
    "each missing value with NaN, in its own place."
)
_OTHER_SHAPES = (
    "To use other arrays, load the file yourself, and pass a dict of those of one length. For "
    "spike times, use pyrocopula.from_spikes; for an array of trials, from_trials."
)


def table_from_array(data: Any, prefix: str) -> pd.DataFrame:
    """Rows of an array `(n,)` or `(n, d)`, with the columns named prefix1, prefix2 and so on."""
    if issparse(data):
        limits.check_size(data.shape[0], math.prod(data.shape[1:]))
        data = data.toarray()
    try:
        values = as_array(data)
    except ValueError:
        values = None
    if values is None or values.dtype == object and values.size and np.ndim(values.flat[0]):
        raise ValueError(f"The rows of the data differ in length. {RAGGED}")
    if values.dtype.names and values.ndim == 1:
        return pd.DataFrame(values)
    if values.ndim not in (1, 2):
        got = f"an array of shape {values.shape}" if values.ndim else type(data).__name__
        raise ValueError(
            "The data must be a DataFrame, a dict of columns, a file's path or an array of shape "
            f"(rows, columns), not {got}."
        )
    values = values[:, None] if values.ndim == 1 else values
    limits.check_size(*values.shape)
    return pd.DataFrame(
        native(values), columns=[f"{prefix}{i + 1}" for i in range(values.shape[1])]
    )


def table_from_columns(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Columns side by side. An array `(n, d)` called a gives the columns a_1 to a_d."""
    if all(isinstance(values, pd.Series) for values in data.values()):
        return pd.DataFrame(dict(data))
    parts, index = {}, None
    for name, values in aligned(data=data)[0].items():
        if index is None and isinstance(values, pd.Series | pd.DataFrame):
            index = values.index
        if not isinstance(values, pd.Series | pd.Index | pd.Categorical | list):
            values = native(as_array(values))
        dimensions = as_array(values).ndim
        if dimensions not in (1, 2):
            raise ValueError(f"{name!r} must be a column, with one value for each row.")
        if dimensions == 2 and np.shape(values)[1] > 1:
            parts[name] = table_from_array(values, f"{name}_")
        else:
            column = pd.Series(values if dimensions == 1 else np.ravel(values))
            parts[name] = column.reset_index(drop=True).to_frame(name)
    if len({len(part) for part in parts.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(part)}" for name, part in [*parts.items()][:12])
        raise ValueError(f"The columns differ in length: {lengths}. {RAGGED}")
    table = pd.concat(parts.values(), axis=1)
    return table if index is None else table.set_axis(index)


def read_numpy(content: bytes, source: str) -> pd.DataFrame:
    """The table in an NPZ or NPY file. Pickled arrays are never loaded."""
    loaded = np.load(io.BytesIO(content), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return table_from_array(loaded, "column_")
    arrays = {}
    for name in loaded.files:
        try:
            arrays[name] = np.asarray(loaded[name])
        except ValueError as error:
            raise ValueError(
                f"The array {name!r} in {source} cannot be read ({error}). Save arrays of numbers "
                "or text, not of Python objects."
            ) from None
    return table_from_variables(arrays, source, "Save one array for each column.")


def table_from_variables(
    variables: Mapping[str, np.ndarray | None], source: str, remedy: str
) -> pd.DataFrame:
    """The arrays of the length that holds the most values. The others are named in a warning.

    A matrix that is wider than long, and as wide as a vector is long, has its rows as columns.
    """
    arrays = {k: v for k, v in variables.items() if v is not None and v.ndim in (1, 2) and v.size}
    if not arrays:
        raise ValueError(f"{source} has no array of shape (rows,) or (rows, columns). {remedy}")
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    cells: Counter[int] = Counter()
    for name, array in arrays.items():
        if len(array) < array.shape[-1] in lengths:
            arrays[name] = array.T
        cells[len(arrays[name])] += array.size
    rows = cells.most_common(1)[0][0]
    columns = {name: array for name, array in arrays.items() if len(array) == rows}
    if others := [name for name in variables if name not in columns]:
        is_data = any(array is None or array.size > 1 for array in map(variables.get, others))
        warn(
            f"Left out {listing(others)} of {source}, whose table has {rows:,} rows."
            + f" {_OTHER_SHAPES}" * is_data
        )
    limits.check_size(rows, cells[rows] // rows)
    return table_from_columns(columns)


def native(values: np.ndarray) -> np.ndarray:
    """pandas needs the machine's byte order, and text as str."""
    if values.dtype.kind == "S":
        return np.char.decode(values, errors="replace")
    return values.astype(values.dtype.newbyteorder("="), copy=False)
