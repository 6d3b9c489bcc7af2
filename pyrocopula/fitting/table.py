"""`fit`: from a table of raw values to a whole model."""

import difflib
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pyrocopula.domain import infer_domain
from pyrocopula.errors import warn
from pyrocopula.fitting.vine import fit_vine
from pyrocopula.groups import assign_folds, group_codes
from pyrocopula.inputs import check_count
from pyrocopula.io.names import find_column, listing
from pyrocopula.io.split import split_table
from pyrocopula.margins.estimate import MIN_ROWS, check_column, estimate_margin
from pyrocopula.margins.values import column_values
from pyrocopula.models.joint import JointModel
from pyrocopula.threads import single_threaded


def fit(
    data: Any,
    x: Any = None,
    *,
    groups: Any = None,
    columns: Any = None,
    margins: str | Mapping[str, str] = "fastkde",
    kinds: str | Mapping[str, str] | None = None,
    blocks: int | None = None,
    period: float | None = None,
    grid_size: int | None = None,
    seed: int = 0,
    progress: bool = False,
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
        blocks, period, grid_size: as in `fit_pair`.
        seed: for the margins' folds, and for spreading ties.
        progress: show progress on standard error.
        options: passed to `fit_vine`, such as `max_trees`, `families`, `workers` or `checkpoint`.
    """
    check_option_names(options)
    seed = check_count("seed", seed, 0)
    table, x, groups = split_table(data, x, groups, columns)
    methods = _by_column("margins", margins, table, "fastkde")
    kind_of = _by_column("kinds", kinds, table, None)
    values = {str(name): column_values(column, str(name)) for name, column in table.items()}
    if columns is None:
        values = without_unusable(values)
    for name, y in values.items():
        check_column(y, name, methods[name], kind_of[name])
    _check_copies(values)

    codes = group_codes(groups, blocks, len(table))
    domain = infer_domain(x, period=period, grid_size=grid_size)
    positions = domain.encode(x, len(table))
    _rehearse(list(values), codes, options)
    fitted = {}
    with single_threaded():
        for name, y in tqdm(values.items(), "margins", disable=not progress, leave=False):
            choices = {"method": methods[name], "kind": kind_of[name]}
            fitted[name] = estimate_margin(
                y, domain, positions, codes, name=name, seed=seed, **choices
            )
            values[name] = fitted[name]._transform(y, positions, seed)
    shared = {"period": period, "grid_size": grid_size, "seed": seed, "progress": progress}
    return JointModel(fitted, fit_vine(pd.DataFrame(values), x, groups=codes, **shared, **options))  # type: ignore[arg-type]


def check_option_names(options: Mapping[str, Any]) -> None:
    known = {*inspect.signature(fit).parameters, *inspect.signature(fit_vine).parameters}
    known -= {"u", "options"}
    for name in options.keys() - known:
        close = difflib.get_close_matches(name, sorted(known), n=1)
        hint = f"Did you mean {close[0]!r}?" if close else "See fit and fit_vine for the options."
        raise TypeError(f"fit() has no option {name!r}. {hint}")


def _rehearse(names: list[str], codes: np.ndarray | None, options: Mapping[str, Any]) -> None:
    """Have `fit_vine` check its options on a toy table, before time is spent on the margins."""
    if options.get("max_trees") is not None:
        check_count("max_trees", options["max_trees"], 0)
    unused = {"max_trees": 0, "checkpoint": None, "executor": None}
    if codes is not None:
        assign_folds(codes, options.get("folds"))
        unused["folds"] = None
    even = np.tile(np.arange(0.5, 20)[:, None] / 20, len(names))
    fit_vine(
        pd.DataFrame(np.random.default_rng(0).permuted(even, axis=0), columns=names),
        **{**options, **unused},
    )


def _by_column(what: str, choice: Any, table: pd.DataFrame, default: str | None) -> dict[str, Any]:
    if choice is None or isinstance(choice, str):
        return dict.fromkeys(table.columns, default if choice is None else choice)
    if not isinstance(choice, Mapping):
        raise ValueError(f"{what} must be one name for all columns, or a dict by column.")
    try:
        chosen = {find_column(name, table.columns): value for name, value in choice.items()}
    except ValueError as error:
        raise ValueError(f"{what} names a column that is not being fitted. {error}") from None
    return dict.fromkeys(table.columns, default) | chosen


def without_unusable(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Leave out, and name, the columns that can have no margin, unless that is all of them."""
    seen = {name: y[~np.isnan(y)] for name, y in values.items()}
    unusable = [name for name, y in seen.items() if len(y) < MIN_ROWS or y.min() == y.max()]
    if len(unusable) in (0, len(values)):
        return values
    warn(f"Left out {listing(unusable)} (constant, or with fewer than {MIN_ROWS} values).")
    return {name: y for name, y in values.items() if name not in unusable}


def _check_copies(values: dict[str, np.ndarray]) -> None:
    """Columns with the same ranks have no joint density, which spread ties would hide."""
    seen: dict[int, str] = {}
    for name, y in values.items():
        ranks, distinct = pd.factorize(y, sort=True)
        mirrored = np.where(ranks < 0, -1, len(distinct) - 1 - ranks)
        key = min(hash(ranks.tobytes()), hash(mirrored.tobytes()))
        if key in seen:
            message = (
                f"Columns {seen[key]!r} and {name!r} are identical, or one is a monotone function "
                "of the other. Leave one out, with columns= (--columns)."
            )
            # Nearly silent units can agree by chance, and still have proper probabilities.
            if len(distinct) >= MIN_ROWS:
                raise ValueError(message)
            warn(message)
        seen[key] = name
