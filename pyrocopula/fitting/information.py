"""`mutual_information`: from a table to a number of bits, by any of six methods."""

import math
from typing import Any

from pyrocopula.fitting.baselines import BASELINES, baseline_information
from pyrocopula.fitting.held_out import held_out_information, usable_columns
from pyrocopula.fitting.table import check_option_names, fit
from pyrocopula.groups import group_codes
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import check_settings, warn_if_unmet
from pyrocopula.inputs import check_choice
from pyrocopula.io.split import Table, split_table
from pyrocopula.models.measures.entropy import mean_copula_share
from pyrocopula.models.measures.margins import margins_information

METHODS = ("integrated", "estimated", "held_out", *BASELINES)
_OPTIONS_OF_X = ("period", "grid_size", "kernel", "lengthscale_prior")


def mutual_information(
    data: Any,
    x: Any = None,
    *,
    groups: Any = None,
    blocks: int | None = None,
    columns: Any = None,
    method: str = "integrated",
    tolerance: float = 0.01,
    neighbours: int = 5,
    hidden: int = 100,
    seed: int = 0,
    progress: bool = False,
    **options: Any,
) -> Estimate:
    """I(X; Y), the information that a table's columns carry about x, in bits.

    Args:
        data, x, groups, blocks, columns: as in `fit`.
        method: one of
            "integrated": the paper's equation 4, on the fitted model's full density;
            "estimated": its equation 5, which fits a second model that ignores x;
            "held_out": the mean of log p(x | y) − log p(x) on rows that the model never saw;
            "ksg", "bi-ksg": nearest neighbours among the columns' ranks;
            "mine": a neural network's lower bound.
        tolerance: the most that `.mc_se` may be, for "integrated" and "estimated".
        neighbours: k, for "ksg" and "bi-ksg".
        hidden: the units in each of MINE's two hidden layers.
        options: passed to `fit`. With `margins="uniform"` the columns are taken to be uniform
            at every x, and the result is the vine's own. For "held_out", `folds` is the number
            of fits. The last three methods fit no model, and read only `period`.
    """
    check_choice("method", method, METHODS)
    check_settings(tolerance, seed)
    check_option_names(options)
    if x is None:
        raise ValueError("Pass x: the name of the column to measure information about, or values.")
    if method in ("estimated", "held_out") and options.get("checkpoint") is not None:
        raise ValueError(f"method={method!r} fits several models; leave checkpoint= out.")
    table = split_table(data, x, groups, columns)
    values = table.values[usable_columns(table.values)] if columns is None else table.values
    table = Table(values, table.x, group_codes(table.groups, blocks, len(values)))
    if method in BASELINES:
        period = options.get("period")
        return baseline_information(table, method, period, neighbours, hidden, seed, progress)
    options |= {"columns": list(table.values), "seed": seed, "progress": progress}
    if method == "held_out":
        return held_out_information(table, options)
    if method == "estimated":
        return _estimated(table, tolerance, options)
    model = fit(table.values, x=table.x, groups=table.groups, **options)
    return model.mutual_information(tolerance=tolerance, seed=seed, progress=progress)


def _estimated(table: Table, tolerance: float, options: dict[str, Any]) -> Estimate:
    """I = Σᵢ I(X; Yᵢ) + H(U) − H(Uˣ | X): the paper's equation 5.

    Uˣ comes from margins given x, and U from margins that ignore it, so the second model has
    margins of its own. Each of the three terms gets half of the tolerance.
    """
    seed = options["seed"]
    model = fit(table.values, x=table.x, groups=table.groups, **options)
    static = fit(table.values, groups=table.groups, **without_x(options))
    margins, margins_error = margins_information(model, tolerance / 2, seed)
    given_x, given_x_error = mean_copula_share(model, tolerance / 2, seed)
    overall, overall_error = mean_copula_share(static, tolerance / 2, seed + 1)
    error = math.hypot(margins_error.item(), given_x_error.item(), overall_error.item())
    warn_if_unmet(error, tolerance)
    share = overall - given_x
    return Estimate(
        name="I(X; Y), estimated", value=margins + share, mc_se=error, margins=margins, copula=share
    )


def without_x(options: dict[str, Any]) -> dict[str, Any]:
    """The options for a fit that has no x."""
    return {name: value for name, value in options.items() if name not in _OPTIONS_OF_X}
