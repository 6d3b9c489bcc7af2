"""Choose the domain that suits a user's x, or restore a saved one."""

from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.domain.base import Domain, Point, as_array
from pyrocopula.domain.continuous import Circle, Line, Plane, finite_numbers, seconds
from pyrocopula.domain.labels import Labels

MAX_GRID_NODES = 4096
MAX_LABELS = 256


def missing_x(x: Any) -> np.ndarray:
    """Which rows have no x, `(n,)`."""
    missing = pd.isna(np.atleast_1d(as_array(x)))
    return missing.any(axis=tuple(range(1, missing.ndim)))


def infer_domain(x: Any, *, period: float | None = None, grid_size: int | None = None) -> Domain:
    """The domain of x, with p(x) set from it. x has no missing values.

    None gives a point; numbers and dates a line; numbers with `period` a circle; two columns a
    plane; text or a pandas categorical gives labels. `grid_size` counts nodes along each axis:
    128 by default, and 32 on a plane.
    """
    if x is None:
        if period is not None:
            raise ValueError("period= describes a cyclic x, but no x was given. Pass x too.")
        return Point()
    table = x if isinstance(x, pd.DataFrame) else None
    if isinstance(x, pd.Series | pd.Index):
        table = x.to_frame(name="x" if x.name is None else x.name)
    if table is None:
        values = as_array(x)
        if values.ndim not in (1, 2):
            raise ValueError(f"x must have shape (n,) or (n, 2), not {values.shape}.")
        table = pd.DataFrame(values)
        table.columns = ["x"] if table.shape[1] == 1 else [f"x{i + 1}" for i in table.columns]
    if table.shape[1] not in (1, 2):
        raise ValueError(f"x must have one or two columns, not {table.shape[1]}.")
    domain = _empty_domain(table, period, _grid_shape(table.shape[1], grid_size))
    domain.observe(domain.encode(table if table.shape[1] == 2 else table.iloc[:, 0]))
    if len(domain.mass) < 2:
        raise ValueError(_constant_message(domain.names[0]))
    return domain


def _constant_message(name: str) -> str:
    return f"x ({name!r}) has one value only. Leave it out, to fit constant parameters."


def _grid_shape(axes: int, grid_size: int | None) -> tuple[int, ...]:
    if grid_size is None:
        grid_size = 128 if axes == 1 else 32
    largest = 1024 if axes == 1 else int(MAX_GRID_NODES**0.5)
    if not isinstance(grid_size, int | np.integer) or not 4 <= grid_size <= largest:
        raise ValueError(f"grid_size must be a whole number from 4 to {largest}, not {grid_size}.")
    return (int(grid_size),) * axes


def _empty_domain(table: pd.DataFrame, period: float | None, shape: tuple[int, ...]) -> Domain:
    names, column = tuple(map(str, table.columns)), table.iloc[:, 0]
    content = pd.api.types.infer_dtype(column)
    if period is not None:
        if len(names) == 2 or not (np.isfinite(period) and period > 0):
            raise ValueError("period must be a positive number, and x a single column of numbers.")
        return Circle(names=names, shape=shape, period=float(period))
    clock = None
    if len(names) == 1 and content in ("string", "categorical", "boolean", "mixed"):
        return _labels(column, names)
    if len(names) == 1 and content.startswith("timedelta"):
        clock = "duration"
    elif len(names) == 1 and content.startswith("date"):
        zone = pd.DatetimeIndex(column).tz
        clock = "naive" if zone is None else str(zone)
    values = finite_numbers(table if clock is None else seconds(column, clock), names)
    low, high = tuple(values.min(axis=0).tolist()), tuple(values.max(axis=0).tolist())
    for name, first, last in zip(names, low, high, strict=True):
        if first == last:
            raise ValueError(_constant_message(name))
    if len(names) == 2:
        return Plane(names=names, shape=shape, low=low, high=high)
    return Line(names=names, shape=shape, low=low, high=high, clock=clock)


def _labels(column: pd.Series, names: tuple[str, ...]) -> Labels:
    labels = pd.Categorical(column).remove_unused_categories().categories.tolist()
    if len(labels) > MAX_LABELS:
        raise ValueError(
            f"x ({names[0]!r}) is text with {len(labels)} different labels; the limit is "
            f"{MAX_LABELS}. If it holds numbers or dates, convert it with pandas.to_numeric or "
            "pandas.to_datetime."
        )
    plain = tuple(x if isinstance(x, str | int | float) else str(x) for x in labels)
    return Labels(names=names, shape=(len(plain),), labels=plain)


def domain_from_state(state: dict[str, Any]) -> Domain:
    """The inverse of `Domain.to_state`."""
    kinds: dict[str, type[Domain]] = {c.kind: c for c in (Point, Line, Circle, Plane, Labels)}
    values: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in state.items()}
    domain = kinds[values.pop("kind")](**values)
    axes = len(domain.shape)
    if not 1 <= domain.size <= MAX_GRID_NODES or domain.support.shape != (len(domain.mass), axes):
        raise ValueError("the grid of x is malformed")
    return domain
