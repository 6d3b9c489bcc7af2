"""Information in the first k variables of a vine, by several methods: the paper's Figure 3H."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pyrocopula.domain import Circle
from pyrocopula.errors import warn
from pyrocopula.fitting.baselines import BASELINES, baseline_information
from pyrocopula.fitting.information import without_x
from pyrocopula.fitting.table import check_option_names
from pyrocopula.fitting.vine import fit_vine
from pyrocopula.groups import group_codes
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import check_settings
from pyrocopula.inputs import check_choice, check_count
from pyrocopula.io.split import Table
from pyrocopula.models.vine import VineModel

_METHODS = ("integrated", "estimated", *BASELINES)
_MOST_SIZES = 12


def information_by_size(
    vine: VineModel,
    u: Any,
    x: Any,
    *,
    methods: Sequence[str] = ("integrated", "estimated", "ksg", "mine"),
    sizes: Sequence[int] | None = None,
    groups: Any = None,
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
        u, x, groups, blocks: the data it was fitted on; `u` may be `model.transform(data)`.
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
        check_choice("Each of methods", method, _METHODS)
    check_settings(tolerance, seed)
    check_option_names(options)
    if "order" in options or "structure" in options:
        raise ValueError("The vine without x follows vine.order: leave order= and structure= out.")
    sizes, domain = _checked_sizes(sizes, len(vine.names)), vine._domain
    values, positions = vine._data(u, x)
    frame = pd.DataFrame(values, columns=vine.names)[vine.order]
    codes = group_codes(groups, blocks, len(frame))
    axes = domain.decode(positions).to_frame(index=False)
    period = domain.period if isinstance(domain, Circle) else None

    results: dict[tuple[int, str], Estimate] = {}
    if "integrated" in methods:
        own = vine.information_by_size(tolerance=tolerance, seed=seed, progress=progress)
        for k in sizes:
            value, error = own.loc[k, ["value", "mc_se"]]
            results[k, "integrated"] = Estimate(name="", value=value, mc_se=error)
    if "estimated" in methods:
        first = frame.iloc[:, : sizes[-1]]
        options = without_x(options) | {"order": list(first), "seed": seed, "progress": progress}
        static = fit_vine(first, groups=codes, **options)
        for k in sizes:
            results[k, "estimated"] = _entropy_drop(
                static._first(k), vine._first(k), tolerance, seed
            )
    if codes is not None and {"ksg", "bi-ksg"} & set(methods):
        warn("KSG treats rows as independent, and is too high if rows of one group are alike.")
    jobs = [(k, method) for k in sizes for method in methods if method in BASELINES]
    for k, method in tqdm(jobs, desc="baselines", disable=not progress, leave=False):
        table = Table(frame.iloc[:, :k], axes.squeeze(axis=1), codes if method == "mine" else None)
        results[k, method] = baseline_information(
            table, method, period, neighbours, hidden, seed, False
        )
    rows = [
        {"size": k, "variable": vine.order[k - 1], "method": method}
        | results[k, method].to_frame().iloc[0].to_dict()
        for k in sizes
        for method in methods
    ]
    return pd.DataFrame(rows).set_index("size")


def _entropy_drop(static: VineModel, vine: VineModel, tolerance: float, seed: int) -> Estimate:
    """H(U) − H(U | X): equation 5, for margins that do not depend on x."""
    overall = static.entropy(tolerance=0.7 * tolerance, seed=seed + 1)
    given_x = vine.entropy(tolerance=0.7 * tolerance, seed=seed)
    error = np.hypot(overall.mc_se, given_x.mc_se)
    return Estimate(name="", value=overall.value - given_x.value, mc_se=error)


def _checked_sizes(sizes: Sequence[int] | None, count: int) -> list[int]:
    if sizes is None and count <= _MOST_SIZES:
        return list(range(1, count + 1))
    if sizes is None:
        return sorted({round(k) for k in np.geomspace(1, count, _MOST_SIZES)})
    checked = sorted({check_count("Each of sizes", k) for k in np.ravel(sizes).tolist()})
    if not checked or checked[-1] > count:
        raise ValueError(f"sizes must hold numbers from 1 to the vine's {count} variables.")
    return checked
