"""A MATLAB file, of any version from 5 to 7.3, as a table. pymatreader reads it."""

import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pymatreader import read_mat, whosmat
from scipy.sparse import issparse

from pyrocopula import limits
from pyrocopula.tables.arrays import table_from_variables

_REMEDY = (
    "Save vectors and matrices of numbers, and cell arrays of char. For a table, a string or a "
    "date, use writetable; for spike times, pyrocopula.from_spikes; for trials, from_trials."
)


def read_matlab(path: Path, is_hdf5: bool) -> pd.DataFrame:
    """Each variable is a column, or several. The field b of a struct a is called a_b."""
    limits.check_cells(sum(math.prod(shape) for _, shape, _ in whosmat(path)), path.name)
    with warnings.catch_warnings():
        # What it cannot read is named below.
        warnings.filterwarnings("ignore", module="pymatreader")
        variables = read_mat(path)
    arrays: dict[str, np.ndarray | None] = {}
    for name, value in _flattened(variables, is_hdf5):
        if name in arrays:
            raise ValueError(
                f"{path.name} has two variables or fields called {name!r}. Rename one."
            )
        arrays[name] = _array(value)
    return table_from_variables(arrays, path.name, _REMEDY)


def _flattened(struct: Mapping[str, Any], sort: bool, prefix: str = "") -> Iterator[Any]:
    """HDF5 keeps no order, so its names are sorted."""
    for name in sorted(struct) if sort else struct:
        if name.startswith(("_", "#")):
            continue
        if isinstance(struct[name], Mapping):
            yield from _flattened(struct[name], sort, f"{prefix}{name}_")
        else:
            yield prefix + name, struct[name]


def _array(value: Any) -> np.ndarray | None:
    if issparse(value):
        limits.check_cells(math.prod(value.shape), "A sparse matrix")
        return value.toarray()
    if isinstance(value, list):  # A cell array, or one field of an array of structs.
        if any(isinstance(cell, Mapping | list) or np.size(cell) > 1 for cell in value):
            return None
        cells = [np.asarray(cell).item() if np.size(cell) else None for cell in value]
        value = pd.Series(cells).to_numpy()
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufUO":
        return None
    # The rows of a char matrix are padded with spaces.
    return np.char.rstrip(value) if value.dtype.kind == "U" else value
