"""Users' uniforms, x and groups, checked into `Data`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.checks import Name, UserValues, as_array, find_variable, listing
from pyrocopula.covariates import Basis, missing_x
from pyrocopula.covariates.basis import scrambled
from pyrocopula.data import MIN_ROWS, Data
from pyrocopula.errors import Message, OptionError, warn
from pyrocopula.groups import check_folds, group_codes
from pyrocopula.limits import check_size, check_vine_size
from pyrocopula.memory import check_room
from pyrocopula.selection.options import FitOptions
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.codes import warn_of_repeated_rows
from pyrocopula.tables.terms import bases, named_columns
from pyrocopula.timeline import Timeline


def training_data(
    u: UserValues, lower: UserValues, x: UserValues, groups: UserValues, options: FitOptions
) -> Data:
    """The rows of a fit, with the basis that suits their x."""
    if options.adjust is not None:
        raise OptionError("{adjust=} is for margins, and uniforms have none. Use pyrocopula.fit.")
    u, lower, x, groups = aligned(u=u, lower=lower, x=x, groups=groups)
    x = named_columns(x, options.terms)
    values = check_uniforms(u)
    check_vine_size(values.shape[1])
    check_room(len(values), values.shape[1], options.wants_factors(values.shape[1]))
    names = column_names(u, values.shape[1])
    x, present, codes = rows_with_x(
        x, group_codes(groups, options.blocks, len(values)), len(values), "u"
    )
    starts = check_lower(lower, values, names)
    if not present.all():
        starts, values = starts[present], values[present]
    if len(values) < MIN_ROWS:
        raise ValueError(f"There are {len(values)} rows; a fit needs at least {MIN_ROWS}.")
    check_columns(starts, values, names)
    check_copies(dict(zip(names, values.T, strict=True)))
    basis, _ = bases(x, options.terms, None, options)
    positions = basis.encode(x, len(values))
    warn_of_repeated_rows(values, positions)
    return Data(starts, values, names, basis, positions, timeline_of(values, codes, options))


def timeline_of(values: np.ndarray, codes: np.ndarray | None, options: FitOptions) -> Timeline:
    """The order of a table's rows, once `folds` is checked against its groups."""
    if options.folds is not None:
        if codes is None:
            raise OptionError("{folds=} splits groups of rows, so it needs {groups=} or {blocks=}.")
        check_folds(options.folds, int(codes.max()) + 1)
    return Timeline.of(values, codes, options.serial)


def observed(
    u: UserValues,
    x: UserValues,
    names: tuple[Name, ...],
    basis: Basis,
    what: str = "u",
    lower: UserValues = None,
) -> Data:
    """Rows for a fitted model."""
    u, lower, x = aligned(**{what: u}, lower=lower, x=x)
    values = check_uniforms(u, names, what)
    return Data(
        check_lower(lower, values, names), values, names, basis, basis.encode(x, len(values))
    )


def check_lower(lower: UserValues, upper: np.ndarray, names: Sequence[Name]) -> np.ndarray:
    """The intervals' lower ends; with none given, every value is a point."""
    if lower is None:
        return upper
    values = check_uniforms(lower, names, "lower")
    if values.shape != upper.shape:
        raise ValueError(f"lower must have the shape of u, {upper.shape}, not {values.shape}.")
    if (wrong := (values > upper + 1e-12) | (np.isnan(values) != np.isnan(upper))).any():
        row, column = np.argwhere(wrong)[0]
        raise ValueError(
            f"In row {row} of column {names[column]!r}, lower is {values[row, column]:.6g} and u "
            f"is {upper[row, column]:.6g}. They must be F(y−) and F(y), with the same gaps: "
            "lower, u = model.intervals(data)."
        )
    return np.minimum(values, upper)


def column_names(u: UserValues, count: int) -> tuple[Name, ...]:
    """The labels of a DataFrame's columns, or 0, ..., `count` − 1."""
    if not isinstance(u, pd.DataFrame):
        return tuple(range(count))
    names = tuple(int(c) if isinstance(c, int | np.integer) else str(c) for c in u.columns)
    repeated = [name for k, name in enumerate(names) if name in names[:k]]
    if repeated:
        raise ValueError(f"u has two columns named {repeated[0]!r}. Rename or remove one.")
    return names


def check_uniforms(
    u: UserValues, names: Sequence[Name] | None = None, what: str = "u"
) -> np.ndarray:
    """u as floats `(n, d)` in [0, 1], with NaN for gaps.

    With a model's `names`, a DataFrame's columns are matched by name, and one row may be 1-D.
    """
    if isinstance(u, pd.Series) and names is not None and len(u) == len(names):
        u = u.to_frame().T
    if isinstance(u, pd.DataFrame):
        labels = column_names(u, u.shape[1])
        if names is not None and set(names) <= set(labels):
            u = u.iloc[:, [labels.index(name) for name in names]]
        elif names is not None and isinstance(names[0], str) and isinstance(labels[0], str):
            absent = next(name for name in names if name not in labels)
            raise ValueError(f"{what} has no column {absent!r}. It needs {listing(names)}.")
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


def given_uniforms(
    given: Mapping[Name, UserValues] | None, names: Sequence[Name], rows: int, what: str = "given"
) -> dict[int, np.ndarray]:
    """The given uniforms, `(rows,)` each, by the position of their variable."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"{what} must be a dict, such as {{{names[0]!r}: 0.9}}.")
    known = {}
    for name, value in (given or {}).items():
        values = as_array(value)
        if values.dtype.kind not in "fiu" or values.shape not in ((), (1,), (rows,)):
            raise ValueError(
                f"{what}[{name!r}] must be one number, or one for each of {rows} rows."
            )
        if not ((values >= 0) & (values <= 1)).all():
            raise ValueError(
                f"{what}[{name!r}] must lie in [0, 1]: this model works on uniforms. The model "
                "from pyrocopula.fit takes values in the data's units."
            )
        known[find_variable(name, names)] = np.broadcast_to(values.astype(float), rows)
    return known


def rows_with_x(
    x: UserValues, codes: np.ndarray | None, rows: int, what: str
) -> tuple[UserValues, np.ndarray, np.ndarray | None]:
    """x without its missing values, which rows are left, and their groups."""
    if x is None:
        return None, np.ones(rows, dtype=bool), codes
    if isinstance(x, str) or as_array(x).ndim == 0:
        raise ValueError(
            f"x must hold a value for each row, not {x!r}. To name a column, use pyrocopula.fit."
        )
    x = x if isinstance(x, pd.Series | pd.DataFrame | pd.Index | pd.Categorical) else as_array(x)
    if len(x) != rows:
        raise ValueError(
            f"{what} has {rows} rows but x has {len(x)} values; give one x for each row."
        )
    present = ~missing_x(x)
    if not present.all():
        warn(f"{(~present).sum()} of {rows} rows have no x, and are left out.")
        x = x[present]
        codes = None if codes is None else group_codes(codes[present], None, len(x))
    return pd.Series(x, name="x") if isinstance(x, pd.Categorical) else x, present, codes


def check_columns(lower: np.ndarray, u: np.ndarray, names: tuple[Name, ...]) -> None:
    for name, start, column in zip(names, lower.T, u.T, strict=True):
        values, start = column[~np.isnan(column)], start[~np.isnan(column)]
        if len(values) == 0 or values.min() == values.max():
            raise ValueError(
                f"Column {name!r} is {'constant' if len(values) else 'empty'}, so it cannot depend "
                "on anything. Remove it."
            )
        values = start + scrambled(len(values)) * (values - start)
        shares = np.bincount((values * 20).astype(int).clip(max=19), minlength=20) / len(values)
        distance = np.abs(np.cumsum(shares - 0.05)).max()
        if distance > 0.1 + 2 / np.sqrt(len(values)):
            warn(
                f"Column {name!r} is far from uniform (Kolmogorov distance {distance:.2f}), which "
                "a copula will mistake for dependence. Transform it with pyrocopula.fit_margin, "
                "or use pyrocopula.fit on the raw values. If it has ties, pass F(y−) as lower=."
            )


def copies(values: Mapping[Any, np.ndarray]) -> Iterator[tuple[Name, Name, bool]]:
    """Each column that has the ranks of an earlier one, after that one; and whether the two then
    have no joint density. Nearly silent units can agree by chance, and still have one."""
    seen: dict[int, Name] = {}
    for name, y in values.items():
        ranks, distinct = pd.factorize(y, sort=True)
        mirrored = np.where(ranks < 0, -1, len(distinct) - 1 - ranks)
        key = min(hash(ranks.tobytes()), hash(mirrored.tobytes()))
        if key in seen:
            yield seen[key], name, len(distinct) >= MIN_ROWS
        seen.setdefault(key, name)


def check_copies(values: Mapping[Any, np.ndarray]) -> None:
    for first, second, is_singular in copies(values):
        message = Message(
            "Columns {!r} and {!r} are identical, or mirror images, or one is a monotone "
            "function of the other. Leave one out, with {columns=}.",
            first,
            second,
        )
        if is_singular:
            raise OptionError(message)
        warn(message)
