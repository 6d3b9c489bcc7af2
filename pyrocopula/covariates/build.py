"""Choose the basis that suits a user's x, or restore a saved one."""

import re
from datetime import timezone
from numbers import Real

import numpy as np
import pandas as pd

from pyrocopula.checks import State, UserValues, as_array
from pyrocopula.covariates.basis import MAX_GRID_NODES, Basis, Constant
from pyrocopula.covariates.continuous import Circle, Line, Plane, as_dates, finite_numbers, seconds
from pyrocopula.covariates.labels import Labels
from pyrocopula.covariates.spacing import cell_ends_for
from pyrocopula.covariates.terms import Deviations, Sum
from pyrocopula.errors import OptionError

MAX_LABELS = 256
_KINDS = (Constant, Line, Circle, Plane, Labels, Deviations, Sum)
_CONSTANT = "x ({!r}) has one value only. Leave it out, to fit constant parameters."


def missing_x(x: UserValues) -> np.ndarray:
    """Which rows have no x, `(n,)`."""
    missing = pd.isna(np.atleast_1d(as_array(x)))
    return missing.any(axis=tuple(range(1, missing.ndim)))


def infer_basis(
    x: UserValues, *, period: float | None = None, grid_size: int | None = None
) -> Basis:
    """The basis of x, with p(x) set from it. x has no missing values.

    None gives a point; numbers and dates a line; numbers with `period` a circle; two columns a
    plane; text or a pandas categorical gives labels. `grid_size` counts nodes along each axis:
    128 by default, and 32 on a plane.
    """
    if x is None:
        if period is not None:
            raise OptionError("{period=} describes a cyclic x, but no x was given. Pass x too.")
        return Constant()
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
    basis = _empty_basis(table, period, _grid_shape(table.shape[1], grid_size))
    positions = basis.encode(table if table.shape[1] == 2 else table.iloc[:, 0])
    if basis.axes and not basis.wraps:
        ends = list(map(cell_ends_for, positions.T, basis.shape))
        is_even = all(np.allclose(np.diff(axis), axis[1], rtol=1e-6, atol=0) for axis in ends)
        basis.knots = () if is_even else tuple(ends)
    basis.observe(positions)
    if len(basis.mass) < 2:
        raise ValueError(_CONSTANT.format(basis.names[0]))
    return basis


def basis_of_range(x_range: UserValues, period: float | None, grid_size: int | None) -> Basis:
    """The basis of (low, high), of two such ranges, or of a period, with a uniform p(x)."""
    if x_range is None and period is None:
        return Constant()
    ends = np.array([0, 0.5]) if x_range is None else as_array(x_range).T
    if ends.shape not in ((2,), (2, 2)) or not np.all(ends[0] < ends[1]):
        raise ValueError(
            f"x_range must be (low, high) with low < high, or two of those, not {x_range!r}."
        )
    basis = infer_basis(ends, period=period, grid_size=grid_size)
    basis.observe(basis.nodes)
    return basis


def _grid_shape(axes: int, grid_size: int | None) -> tuple[int, ...]:
    if grid_size is None:
        grid_size = 128 if axes == 1 else 32
    largest = 1024 if axes == 1 else int(MAX_GRID_NODES**0.5)
    if not isinstance(grid_size, int | np.integer) or not 4 <= grid_size <= largest:
        raise OptionError(
            "{grid_size} must be a whole number from 4 to {}, not {}.", largest, grid_size
        )
    return (int(grid_size),) * axes


def _empty_basis(table: pd.DataFrame, period: float | None, shape: tuple[int, ...]) -> Basis:
    names, column = tuple(map(str, table.columns)), table.iloc[:, 0]
    content = pd.api.types.infer_dtype(column)
    if period is not None:
        if len(names) == 2 or not (isinstance(period, Real) and 0 < float(period) < np.inf):
            raise OptionError(
                "{period} must be a positive number, and x a single column of numbers."
            )
        _check_unit(finite_numbers(table, names), names[0], float(period))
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
            raise ValueError(_CONSTANT.format(name))
        if last - first == np.inf:
            raise ValueError(f"The range of x ({name!r}) overflows. Give it in larger units.")
    if len(names) == 2:
        return Plane(names=names, shape=shape, low=low, high=high)
    return Line(names=names, shape=shape, low=low, high=high, clock=clock)


def _check_unit(angles: np.ndarray, name: str, period: float) -> None:
    """Refuse degrees with a period in radians. Four directions span three quarters of a turn."""
    low, high, turn = angles.min(), angles.max(), round(np.degrees(period))
    spans = [
        span
        for span in (180, 360)
        if -span / 2 <= low and high <= span and 0.75 * span <= high - low <= span
    ]
    if turn in (180, 360) and spans:
        raise OptionError(
            "{!r} runs from {:g} to {:g}, like degrees, so a {period} of {:.4g} would wrap it "
            "{:.0f} times. For degrees, make the period {}. If they are radians, pass their "
            "remainder after division by the period.",
            name,
            low,
            high,
            period,
            (high - low) / period,
            spans[0],
        )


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


def basis_from_state(state: State) -> Basis:
    """The inverse of `Basis.to_state`."""
    kinds: dict[str, type[Basis]] = {c.kind: c for c in _KINDS}
    values: State = {k: tuple(v) if isinstance(v, list) else v for k, v in state.items()}
    if "parts" in values:
        values["parts"] = tuple(map(basis_from_state, values["parts"]))
    basis = kinds[values.pop("kind")](**values)
    if not basis.is_sound():
        raise ValueError("the grid of x is malformed")
    basis.decode(basis.support)  # Fails now, and not on first use, for an unknown time zone.
    return basis
