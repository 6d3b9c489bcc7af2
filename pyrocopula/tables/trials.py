"""Tables from arrays of trials, and from xarray's labelled arrays."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula import limits
from pyrocopula.checks import UserValues, as_array, listing
from pyrocopula.errors import warn

_OF_VARIABLES = re.compile(r"(cell|neuron|unit|channel|roi|variable|feature|column)s?", re.I)
_OF_ROWS = re.compile(r"(trial|epoch|repeat|time|frame|bin|sample|row|date)s?|t", re.I)


def from_trials(
    array: UserValues,
    dims: Sequence[str] | None = None,
    *,
    variables: str | None = None,
    **coords: UserValues,
) -> pd.DataFrame:
    """A table for `fit`, with a row for each trial and time, and a column for each cell.

    It also has a column for each other dimension and coordinate, so that
    `fit(table, x="time", groups="trial")` works.

    Args:
        array: an array or tensor; an xarray `DataArray`; or a list of trials, which may differ
            in length.
        dims: the name of each axis, such as ("trial", "cell", "time"). A `DataArray` has its own.
        variables: the dimension that becomes the columns. By default it is the one called cell,
            neuron, unit, channel or roi, or else the one that is not trials or times.
        coords: an axis's labels, as `time=seconds` or `cell=names`; by default 0, 1, 2, ... and
            cell_0, cell_1, ... Any other name adds a column, as `odor=("trial", labels)` or
            `speed=(("trial", "time"), values)`.
    """
    import xarray

    filled = None
    if not isinstance(array, xarray.DataArray):
        values, filled = _padded(array)
        if dims is None or isinstance(dims, str) or not len({*dims}) == len(dims) == values.ndim:
            raise ValueError(
                f"The array has shape {values.shape}, so dims must give {values.ndim} different "
                f"names, such as dims=('trial', 'cell', 'time'), not {dims!r}."
            )
        array = xarray.DataArray(values, dims=list(dims))
    elif dims is not None and sorted(dims) != sorted(map(str, array.dims)):
        raise ValueError(f"The DataArray has its own dims, {array.dims}. Leave dims out.")
    variables = variables or _variable_dimension(array.dims)
    if variables not in array.dims or array.ndim < 2:
        raise ValueError(
            f"Say which of the dimensions {listing(array.dims)} holds the cells or other "
            "variables, as in from_trials(array, dims, variables='cell'). The rest become rows."
        )
    if variables not in array.coords:
        coords.setdefault(variables, [f"{variables}_{k}" for k in range(array.sizes[variables])])
    for name in sorted(coords, key=lambda name: name not in array.dims):
        array = array.assign_coords({name: _coordinate(array, name, coords[name])})
    table = _table(array, variables)
    if filled is not None:
        cells = _table(array.copy(data=filled), variables).to_numpy()
        if (cells != cells[:, :1]).any():
            raise ValueError(f"The trials differ in their number of {variables!r}. Check dims.")
        table = table[cells[:, 0]]
    return table.reset_index()


def as_pandas(array: Any, name: str, rows: pd.Index | None) -> UserValues:
    """A `DataArray` or `Dataset`, indexed by its coordinates. It is repeated to fill `rows`."""
    dims, is_dataset = list(array.dims), hasattr(array, "data_vars")
    if not dims:
        return as_array(array)
    is_along = not is_dataset and rows is not None and {*dims} <= {*rows.names}
    if rows is not None and is_along and all(array.get_index(dim).is_unique for dim in dims):
        places = [_places(array.get_index(dim), rows.get_level_values(dim), name) for dim in dims]
        return pd.Series(array.to_numpy()[tuple(places)], rows, name=array.name)
    if is_dataset:
        table = array.reset_coords(drop=True).to_dataframe()
        return table[list(array.data_vars)].set_axis(_index(array, dims))
    if len(dims) == 1:
        return pd.Series(array.to_numpy(), _index(array, dims), name=array.name)
    variables = _variable_dimension(dims) or (dims[-1] if len(dims) == 2 else None)
    if variables is None:
        raise ValueError(
            f"Which of the dimensions {listing(dims)} holds the variables? Say so with "
            "pyrocopula.from_trials(array, variables=...), and fit the table that it gives."
        )
    return _table(array, variables)


def _places(own: pd.Index, wanted: pd.Index, name: str) -> np.ndarray:
    """Where each wanted coordinate lies among its own. Numbers may differ by rounding."""
    if own.dtype.kind in "if" and wanted.dtype.kind in "if" and len(own) > 1:
        order = own.argsort()
        ranked = own[order].astype(float)
        reach = min(np.diff(ranked).min() / 10, 1e-6 * np.abs(ranked).max())
        places = np.append(order, -1)[ranked.get_indexer(wanted, "nearest", tolerance=reach)]
    else:
        places = own.get_indexer(wanted)
    if (places < 0).any():
        raise ValueError(
            f"{name} has no value at {wanted.name} = {wanted[places.argmin()]}, nor in "
            f"{np.sum(places < 0) - 1:,} more rows. Put both on the same coordinates first, as "
            "with xarray.align, reindex_like or interp_like."
        )
    return places


def _variable_dimension(dims: Sequence[Any]) -> Any:
    found = [dim for dim in dims if _OF_VARIABLES.fullmatch(str(dim))]
    found = found or [dim for dim in dims if not _OF_ROWS.fullmatch(str(dim))]
    return found[0] if len(found) == 1 else None


def _table(array: Any, variables: Any) -> pd.DataFrame:
    # Trials go first, so that each one's rows follow each other in time.
    dims = sorted({*array.dims} - {variables}, key=array.dims.index)
    dims.sort(key=lambda dim: not re.match("trial|epoch|repeat", str(dim), re.I))
    width = array.sizes[variables]
    limits.check_size(array.size // max(width, 1), width)
    index = _index(array, dims)
    values = array.transpose(*dims, variables).to_numpy().reshape(len(index), width)
    return pd.DataFrame(values, index, array.get_index(variables).rename(None))


def _index(array: Any, dims: list[Any]) -> pd.Index:
    """A level for each of these dimensions, and for each coordinate that lies along them."""
    others = [name for name, c in array.coords.items() if c.dims and {*c.dims} <= {*dims}]
    sizes = {dim: array.sizes[dim] for dim in dims}
    levels = {}
    for name in dict.fromkeys([*dims, *others]):
        own = array[name].variable
        # xarray cannot broadcast a Categorical.
        values = own.to_base_variable().copy(data=own.to_numpy())
        values = values.set_dims(sizes).transpose(*dims).to_numpy().ravel()
        is_labels = isinstance(own.dtype, pd.CategoricalDtype)
        levels[name] = pd.Categorical(values, dtype=own.dtype) if is_labels else values
    return pd.DataFrame(levels).set_index(list(levels)).index


def _coordinate(array: Any, name: str, given: UserValues) -> tuple[Any, np.ndarray]:
    is_placed = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[1]) > 0
    dims, values = given if is_placed else (name, given)
    dims, shape = [dims] if isinstance(dims, str) else list(dims), as_array(values).shape
    if not is_placed and name not in array.dims:
        dims = [dim for dim, size in array.sizes.items() if (size,) == shape]
    if not dims or shape != tuple(array.sizes.get(dim) for dim in dims):
        raise ValueError(
            f"{name} has shape {shape}, and the array's sizes are {dict(array.sizes)}. Give one "
            f"value for each place along a dimension, and name it: {name}=('trial', values)."
        )
    if isinstance(values, pd.Series) and not values.index.equals(array.get_index(dims[0])):
        warn(
            f"The index of {name} is not the labels of {dims[0]!r}, so it was matched by position. "
            f"If that is right, pass {name}.to_numpy(); if not, sort it."
        )
    return dims, as_array(values)


def _padded(array: UserValues) -> tuple[np.ndarray, np.ndarray | None]:
    """The array; for trials of unequal length, padded, with the mask of what is not padding."""
    # SciPy loads a MATLAB cell array as a vector of objects.
    is_cells = isinstance(array, np.ndarray) and array.dtype == object and array.ndim == 1
    parts = list(map(as_array, array)) if is_cells or isinstance(array, list | tuple) else []
    shapes = {part.shape for part in parts}
    if len(shapes) < 2:
        return np.stack(parts) if parts else as_array(array), None
    if {len(shape) for shape in shapes} != {2} or np.ptp(list(shapes), axis=0).all():
        raise ValueError(
            f"The trials have the shapes {listing(sorted(shapes), 3)}. Each must be a matrix of "
            "cells and times, and only the number of times may differ."
        )
    values = np.full((len(parts), *np.max(list(shapes), axis=0)), np.nan)
    filled = np.zeros(values.shape, dtype=bool)
    for k, part in enumerate(parts):
        values[k, : len(part), : part.shape[1]] = part
        filled[k, : len(part), : part.shape[1]] = True
    return values, filled
