"""Choose the domain that suits a user's x, or restore a saved one."""

import re
from datetime import timezone
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.domain.base import Domain, Point, as_array
from pyrocopula.domain.continuous import Circle, Line, Plane, as_dates, finite_numbers, seconds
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
    x = pd.Series(x) if isinstance(x, pd.Categorical) else x
    if isinstance(x, pd.MultiIndex):
        table = x.to_frame(index=False)
    elif isinstance(x, pd.Series | pd.Index):
        table = x.to_frame(name="x" if x.name is None else x.name)
    if table is None:
        values = as_array(x)
        if values.ndim not in (1, 2):
            raise ValueError(f"x must have shape (n,) or (n, 2), not {values.shape}.")
        table = pd.DataFrame(values)
        table.columns = ["x"] if table.shape[1] == 1 else [f"x{i + 1}" for i in table.columns]
    if table.shape[1] not in (1, 2):
        raise ValueError(f"x must have one or two columns, not {table.shape[1]}.")
    if table.empty:
        raise ValueError("x is empty. Give one value for each row of the data.")
    domain = _empty_domain(table, period, _grid_shape(table.shape[1], grid_size))
    domain.observe(domain.encode(table if table.shape[1] == 2 else table.iloc[:, 0]))
    if len(domain.mass) < 2:
        raise ValueError(_constant_message(domain.names[0]))
    return domain


def domain_of_range(x_range: Any, period: float | None, grid_size: int | None) -> Domain:
    """The domain of (low, high), of two such ranges, or of a period, with a uniform p(x)."""
    if x_range is None and period is None:
        return Point()
    ends = np.array([0, 0.5]) if x_range is None else as_array(x_range).T
    if ends.shape not in ((2,), (2, 2)) or not np.all(ends[0] < ends[1]):
        raise ValueError(
            f"x_range must be (low, high) with low < high, or two of those, not {x_range!r}."
        )
    domain = infer_domain(ends, period=period, grid_size=grid_size)
    domain.observe(domain.nodes)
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
        if len(names) == 2 or not (isinstance(period, Real) and 0 < float(period) < np.inf):
            raise ValueError("period must be a positive number, and x a single column of numbers.")
        return Circle(names=names, shape=shape, period=float(period))
    clock = None
    if len(names) == 1 and content in (
        "string",
        "categorical",
        "boolean",
        "mixed",
        "mixed-integer",
    ):
        return _labels(column, names)
    if len(names) == 1 and content.startswith("timedelta"):
        clock = "duration"
    elif len(names) == 1 and content.startswith(("date", "period")):
        clock = _clock(as_dates(column))
    values = finite_numbers(table if clock is None else seconds(column, clock), names)
    low, high = tuple(values.min(axis=0).tolist()), tuple(values.max(axis=0).tolist())
    for name, first, last in zip(names, low, high, strict=True):
        if first == last:
            raise ValueError(_constant_message(name))
        if last - first == np.inf:
            raise ValueError(f"The range of x ({name!r}) overflows. Give it in larger units.")
    if len(names) == 2:
        return Plane(names=names, shape=shape, low=low, high=high)
    return Line(names=names, shape=shape, low=low, high=high, clock=clock)


def _clock(dates: pd.DatetimeIndex) -> str:
    """A name that restores the dates' time zone, or failing that their offset from UTC."""
    if dates.tz is None:
        return "naive"
    # dateutil's zones print as the path of their file.
    name = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", str(dates.tz))
    try:
        dates[:1].tz_convert(name)
    except (LookupError, ValueError):
        return str(timezone(dates[0].utcoffset()))
    return name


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
    if not _is_sound(domain):
        raise ValueError("the grid of x is malformed")
    domain.decode(domain.support)  # Fails now, and not on first use, for an unknown time zone.
    return domain


def _is_sound(domain: Domain) -> bool:
    axes = 2 if isinstance(domain, Plane) else 1
    least = 1 if isinstance(domain, Point) else 2
    if isinstance(domain, Line | Plane):
        spans = [high - low for low, high in zip(domain.low, domain.high, strict=True)]
    else:
        spans = [domain.period if isinstance(domain, Circle) else 1.0]
    return bool(
        len(domain.shape) == len(domain.names) == len(spans) == axes
        and all(isinstance(size, int) and least <= size <= MAX_GRID_NODES for size in domain.shape)
        and all(isinstance(name, str) for name in domain.names)
        and all(isinstance(label, str | int | float) for label in getattr(domain, "labels", ()))
        and domain.size <= MAX_GRID_NODES
        and all(0 < span < np.inf for span in spans)
        and (not isinstance(domain, Labels) or len(domain.labels) == domain.size)
        and domain.support.shape == (len(domain.mass), axes)
        and (np.abs(domain.support - 0.5) <= 0.5).all()
        and (domain.mass >= 0).all()
        and np.isclose(domain.mass.sum(), 1)
    )
