"""`fit`: from a table of raw values to a whole model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pyrocopula.api.copulas import grow_vine
from pyrocopula.checks import UserValues, listing
from pyrocopula.data import MIN_ROWS, Data
from pyrocopula.errors import warn
from pyrocopula.groups import Groups, group_codes
from pyrocopula.isolation import single_threaded
from pyrocopula.limits import check_size, check_vine_size
from pyrocopula.margins.estimate import check_column, estimate_margin
from pyrocopula.models.joint import JointModel
from pyrocopula.models.margin import Margin
from pyrocopula.scheduling.schedule import Scheduler
from pyrocopula.selection.growth import VineSearch
from pyrocopula.selection.options import OF_A_MARGIN, FitOptions
from pyrocopula.tables.names import find_column
from pyrocopula.tables.observations import column_values
from pyrocopula.tables.split import split_table
from pyrocopula.tables.uniforms import check_columns, check_copies, rows_with_x

_OF_A_TABLE = ("margins", "kinds")


def fit(
    data: UserValues,
    x: UserValues = None,
    *,
    groups: UserValues = None,
    columns: UserValues = None,
    margins: str | Mapping[str, str] = "fastkde",
    kinds: str | Mapping[str, str] | None = None,
    **options: Any,
) -> JointModel:
    """Fit each column's margin given x, and then a vine to their uniforms.

    Args:
        data: a DataFrame, a file's path, a dict of columns, or an array `(n, d)`. NaN is a gap.
        x: a column's name, two names, or the values. Rows with no x are left out.
        groups: the name or the values of each row's trial. Groups are held out whole.
        columns: the variables. By default, all other columns that hold measurements.
        margins: "fastkde", "kernel", "ranks" or "uniform", as in `fit_margin`: one for all
            columns, or a dict by column, with "fastkde" for the rest.
        kinds: "continuous", "counts", "binary", "discrete" or "mixed": one for all columns, or a
            dict by column. The rest are detected.
        options: those of `FitOptions`, such as `blocks`, `period`, `families` or `max_trees`.
    """
    checked = FitOptions.of("fit", options)
    table, x, groups = split_table(data, x, groups, columns)
    methods = _by_column("margins", margins, table, "fastkde")
    kind_of = _by_column("kinds", kinds, table, None)
    values = {str(name): column_values(column, str(name)) for name, column in table.items()}
    if columns is None:
        values = {name: values[name] for name in usable_columns(table)}
    for name, y in values.items():
        check_column(y, name, methods[name], kind_of[name])
    check_copies(values)

    names, seed = tuple(values), checked.seed
    check_vine_size(len(names))
    codes = group_codes(groups, checked.blocks, len(table))
    held = Groups.of(codes, checked.folds)
    basis = checked.basis(x)
    positions, search = basis.encode(x, len(table)), VineSearch(names, basis, checked)
    fitted, u = {}, np.empty((len(table), len(names)))
    with single_threaded(), Scheduler(checked) as scheduler:
        for k, name in enumerate(tqdm(names, "margins", disable=not checked.progress, leave=False)):
            choices = {"method": methods[name], "kind": kind_of[name]}
            margin = estimate_margin(
                values[name], basis, positions, codes, name=name, seed=seed, **choices
            )
            fitted[name], u[:, k] = Margin(margin), margin.transform(values[name], positions, seed)
        check_columns(u, names)
        return JointModel(
            fitted, grow_vine(search, Data(u, u, names, basis, positions, held), scheduler)
        )


def fit_margin(
    y: UserValues,
    x: UserValues = None,
    *,
    method: str = "fastkde",
    kind: str | None = None,
    groups: UserValues = None,
    **options: Any,
) -> Margin:
    """Fit F(y | x). It depends on x only as far as held-out rows support that.

    Args:
        y: one column, `(n,)`. NaN marks a gap. A pandas Series gives the margin its name.
        x: numbers, dates or labels `(n,)`, or points `(n, 2)`. Rows with no x are left out.
        method: "fastkde"; "kernel", which does not import fastkde; "ranks", which ignores x;
            or "uniform", for a column that is uniform already.
        kind: "continuous", "counts", "binary", "discrete" or "mixed". None detects it.
        groups: a label for each row, such as its trial. Groups are held out whole.
        options: `blocks`, `period`, `grid_size` and `seed`, as in `FitOptions`.
    """
    name = str(y.name) if isinstance(y, pd.Series) and y.name is not None else "y"
    values, checked = column_values(y, name), FitOptions.of("fit_margin", options, OF_A_MARGIN)
    check_size(len(values), 1)
    x, kept, codes = rows_with_x(
        x, group_codes(groups, checked.blocks, len(values)), len(values), repr(name)
    )
    values = values[kept]
    check_column(values, name, method, kind)
    basis = checked.basis(x)
    positions = basis.encode(x, len(values))
    return Margin(
        estimate_margin(
            values, basis, positions, codes, name=name, method=method, kind=kind, seed=checked.seed
        )
    )


def fit_options(options: Mapping[str, Any]) -> FitOptions:
    """Check keyword arguments that are to be passed on to `fit`."""
    return FitOptions.of("fit", {k: v for k, v in options.items() if k not in _OF_A_TABLE})


def _by_column(
    what: str, choice: UserValues, table: pd.DataFrame, default: str | None
) -> dict[str, Any]:
    if choice is None or isinstance(choice, str):
        return dict.fromkeys(table.columns, default if choice is None else choice)
    if not isinstance(choice, Mapping):
        raise ValueError(f"{what} must be one name for all columns, or a dict by column.")
    try:
        chosen = {find_column(name, table.columns): value for name, value in choice.items()}
    except ValueError as error:
        raise ValueError(f"{what} names a column that is not being fitted. {error}") from None
    return dict.fromkeys(table.columns, default) | chosen


def usable_columns(table: pd.DataFrame) -> list[str]:
    """Leave out, and name, the columns that can have no margin, unless that is all of them."""
    unusable = list(table.columns[(table.count() < MIN_ROWS) | (table.min() == table.max())])
    if len(unusable) in (0, table.shape[1]):
        return list(table)
    warn(f"Left out {listing(unusable)} (constant, or with fewer than {MIN_ROWS} values).")
    return [name for name in table if name not in unusable]
