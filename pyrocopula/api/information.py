"""`mutual_information`: from a table to a number of bits, by any of six methods."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pyrocopula.api.copulas import vine_of
from pyrocopula.api.request import Request
from pyrocopula.api.scores import held_out
from pyrocopula.api.table import TableFit
from pyrocopula.checks import UserValues, check_choice, check_count
from pyrocopula.data import Table
from pyrocopula.groups import group_codes
from pyrocopula.information.baselines import BASELINES, baseline_entropy, baseline_information
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import Integration
from pyrocopula.information.mutual import entropy_drop, estimated_information
from pyrocopula.models.vine import VineModel
from pyrocopula.selection.options import OF_X, FitOptions
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.split import split_table
from pyrocopula.tables.uniforms import observed, training_data

METHODS = ("integrated", "estimated", "held_out", *BASELINES)


def mutual_information(
    data: UserValues,
    x: UserValues = None,
    *,
    groups: UserValues = None,
    blocks: int | None = None,
    columns: UserValues = None,
    method: str = "integrated",
    tolerance: float = 0.01,
    neighbours: int = 5,
    hidden: int = 100,
    seed: int = 0,
    progress: bool = False,
    **options: Any,
) -> Estimate:
    """I(X; Y), the information that a table's columns carry about x, in bits.

    With `adjust=`, it is I(X; Y | Z): what they add to the adjusted covariates Z.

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
            of fits. The last three methods fit no model, and read only `period` and `serial`.
    """
    check_choice("method", method, METHODS)
    how = Integration(tolerance, seed, progress)
    if x is None and not options.get("terms"):
        raise ValueError("Pass x: the name of the column to measure information about, or values.")
    options |= {"blocks": blocks, "seed": seed, "progress": progress}
    request = Request.of(data, x, groups, columns, options).with_group_codes()
    table, checked, (basis, wider) = request.table, request.options, request.bases()
    if method not in ("integrated", "held_out") and (
        wider is not basis or (method in BASELINES and len(basis.terms) > 1)
    ):
        raise ValueError(
            f"method={method!r} takes one covariate. For more, use 'integrated' or 'held_out'."
        )
    if method in BASELINES:
        return baseline_information(table, basis, method, neighbours, hidden, how, checked.serial)
    if method == "held_out":
        return held_out(request).information()
    if method == "estimated" and checked.checkpoint is not None:
        raise ValueError("method='estimated' fits two models; leave checkpoint= out.")
    model, uniforms = TableFit(request).plain()
    if method == "integrated":
        return model.mutual_information(tolerance=tolerance, seed=seed, progress=progress)
    # The two entropies are subtracted, so the models must be alike in all but x.
    alike: dict[str, Any] = {"factors": 0, "structure": model.vine.structure, "order": None}
    if factors := model.vine.gp.factors:
        alike = {"factors": factors.count} if factors.lead is None else {}
    static, _ = TableFit(request.without_x(**alike)).plain(like=uniforms)
    return estimated_information(model.fitted.at_mean(), model.basis, static.fitted.at_mean(), how)


def bi_ksg_entropy(
    data: UserValues,
    x: UserValues = None,
    *,
    columns: UserValues = None,
    neighbours: int = 5,
    seed: int = 0,
) -> Estimate:
    """H(Y) of continuous columns, or with x H(Y | X), in bits, from nearest neighbours.

    It is the entropy on which BI-KSG is built, and the baseline of the paper's Figure S1. It is
    too high where many variables depend strongly on each other.

    Args:
        data, x, columns: as in `fit`.
        neighbours: k.
        seed: for breaking ties in x.
    """
    table = split_table(data, x, None, columns)
    return baseline_entropy(table, neighbours, check_count("seed", seed, 0))


_METHODS = ("integrated", "estimated", *BASELINES)
_MOST_SIZES = 12


def information_by_size(
    vine: VineModel,
    u: UserValues,
    x: UserValues,
    *,
    methods: Sequence[str] = ("integrated", "estimated", "ksg", "mine"),
    sizes: Sequence[int] | None = None,
    lower: UserValues = None,
    groups: UserValues = None,
    blocks: int | None = None,
    tolerance: float = 0.01,
    neighbours: int = 5,
    hidden: int = 100,
    seed: int = 0,
    progress: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """I(X; U₁, ..., U_k) in bits, for the first k variables of `vine.order`, by each method.

    Args:
        vine: a fitted vine, such as `model.vine`.
        u, x, lower, groups, blocks: the data it was fitted on, as from `model.intervals(data)`.
            With ties, the result is the latent copula's, and only the first two methods apply.
        methods: any of "integrated", "estimated", "ksg", "bi-ksg" and "mine".
        sizes: the values of k. By default every k up to 12 variables, and beyond that about 12
            of them on a logarithmic scale, since KSG and MINE start afresh for each.
        tolerance, neighbours, hidden: as in `mutual_information`.
        options: passed to `fit_vine` for the vine without x that "estimated" needs. Give it the
            `families` and `max_trees` that `vine` had.

    Returns:
        A row for each size and method, indexed by `size`, with the columns `variable` (the
        k-th), `method`, `value`, `mc_se` and `se`.
    """
    if not isinstance(vine, VineModel):
        raise ValueError(
            f"vine must be a VineModel, such as model.vine, not {type(vine).__name__}."
        )
    methods = [methods] if isinstance(methods, str) else list(methods)
    for method in methods or [""]:
        check_choice("methods", method, _METHODS)
    how = Integration(tolerance, seed, progress)
    serial = FitOptions.of("information_by_size", options).serial
    if "order" in options or "structure" in options:
        raise ValueError("The vine without x follows vine.order: leave order= and structure= out.")
    sizes, basis = _checked_sizes(sizes, len(vine.names)), vine.basis
    u, lower, x, groups = aligned(u=u, lower=lower, x=x, groups=groups)
    data = observed(u, x, vine.names, basis, lower=lower)
    if lower is None and set(methods) != {"integrated"}:
        vine.gp.warn_if_tied()
    if data.has_ties and set(methods) & set(BASELINES):
        raise ValueError(
            "KSG and MINE need uniforms with no ties. Use 'integrated' or 'estimated'."
        )
    starts, frame = (
        pd.DataFrame(e, columns=vine.names)[vine.order] for e in (data.lower, data.upper)
    )
    codes = group_codes(groups, blocks, len(frame))
    axes = basis.decode(data.positions).to_frame(index=False)

    results: dict[tuple[int, str], Estimate] = {}
    if "integrated" in methods:
        own = vine.information_by_size(tolerance=tolerance, seed=seed, progress=progress)
        for k in sizes:
            value, error = own.loc[k, ["value", "mc_se"]]
            results[k, "integrated"] = Estimate(name="", value=value, mc_se=error)
    if "estimated" in methods:
        first = frame.iloc[:, : sizes[-1]]
        options = {name: value for name, value in options.items() if name not in OF_X}
        options |= {"order": list(first), "seed": seed, "progress": progress}
        checked = FitOptions.of("information_by_size", options)
        rows = training_data(first, starts[list(first)], None, codes, checked)
        static = vine_of(replace(rows, weighing=(basis, data.positions.clip(0, 1))), checked)
        for k in sizes:
            results[k, "estimated"] = entropy_drop(static.gp.first(k), vine.gp.first(k), how)
    jobs = [(k, method) for k in sizes for method in methods if method in BASELINES]
    for k, method in tqdm(jobs, desc="baselines", disable=not progress, leave=False):
        table = Table(frame.iloc[:, :k], axes.squeeze(axis=1), codes)
        results[k, method] = baseline_information(
            table, basis, method, neighbours, hidden, replace(how, progress=False), serial
        )
    found = [
        {"size": k, "variable": vine.order[k - 1], "method": method}
        | results[k, method].to_frame().iloc[0].to_dict()
        for k in sizes
        for method in methods
    ]
    return pd.DataFrame(found).set_index("size")


def _checked_sizes(sizes: Sequence[int] | None, count: int) -> list[int]:
    if sizes is None and count <= _MOST_SIZES:
        return list(range(1, count + 1))
    if sizes is None:
        return sorted({round(k) for k in np.geomspace(1, count, _MOST_SIZES)})
    checked = sorted({check_count("sizes", k) for k in np.ravel(sizes).tolist()})
    if not checked or checked[-1] > count:
        raise ValueError(f"sizes must hold numbers from 1 to the vine's {count} variables.")
    return checked
