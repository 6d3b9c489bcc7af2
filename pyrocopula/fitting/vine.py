"""`fit_vine`."""

import os
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from pyrocopula.distributions.structure import VineStructure
from pyrocopula.fitting.checkpoint import Checkpoint
from pyrocopula.fitting.dataset import Dataset
from pyrocopula.fitting.growth import Growth
from pyrocopula.fitting.options import PairOptions
from pyrocopula.fitting.progress import TreeProgress
from pyrocopula.fitting.schedule import Scheduler
from pyrocopula.fitting.trees import Shape
from pyrocopula.gp.kernels import Kernel
from pyrocopula.gp.prior import Prior
from pyrocopula.inputs import Name, check_choice, check_count, find_variable
from pyrocopula.models.vine import VineModel
from pyrocopula.threads import single_threaded


def fit_vine(
    u: Any,
    x: Any = None,
    *,
    structure: str | VineStructure = "cvine",
    order: Sequence[Name] | None = None,
    weight: str = "local",
    max_trees: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mixture: Any = None,
    select: str = "auto",
    families: Any = None,
    alpha: float | None = None,
    groups: Any = None,
    blocks: int | None = None,
    folds: int | None = None,
    period: float | None = None,
    grid_size: int | None = None,
    kernel: str | Kernel = "rbf",
    lengthscale_prior: Any = None,
    engine: str = "natural",
    max_steps: int | None = None,
    batch_size: int | None = None,
    device: Any = "cpu",
    seed: int = 0,
    progress: bool = False,
) -> VineModel:
    """Fit a vine whose edges are copula mixtures that vary with x.

    Args:
        u: uniforms, `(n, d)`. An edge is fitted on the rows in which both its inputs are known.
        x: as in `fit_pair`, which also describes the options from `mixture` on.
        structure: "cvine" (a root for each tree), "rvine" (maximum spanning trees), or a
            `VineStructure` on the columns' positions.
        order: a C-vine's roots, or the first few of them.
        weight: what the roots or spanning trees maximise. "local" is the squared correlation
            along x, which sees dependence that changes sign; "tau" is |Kendall's τ| over all rows.
        max_trees: edges in later trees are independent.
        workers: local processes. By default there is one a core, once the work is worth it.
        executor: a `concurrent.futures.Executor` or a Dask `Client`, in place of `workers`.
        checkpoint: a folder that keeps each finished edge, so that a rerun continues.
        alpha: the screen's false discovery rate in each tree. It is 0.01 by default, and 0.05
            with groups, where the screen has less power and each edge must also pass validation.
    """
    if alpha is None:
        alpha = 0.01 if groups is None and blocks is None else 0.05
    options = PairOptions.checked(
        mixture, families, select, alpha, engine, max_steps, batch_size, device
    )
    check_choice("weight", weight, ("local", "tau"))
    seed = check_count("seed", seed, 0)
    with single_threaded():
        data = Dataset.checked(u, x, groups, blocks, folds, period, grid_size)
        prior, shape = (
            Prior.on(data.domain, kernel, lengthscale_prior),
            _shape(structure, order, data.names),
        )
        trees = len(data.names) - 1
        trees = trees if max_trees is None else min(trees, check_count("max_trees", max_trees, 0))
        scheduler = Scheduler(workers, executor, Checkpoint(checkpoint))
        with scheduler, closing(TreeProgress(trees, progress)) as bar:
            growth = Growth(data, prior, options, shape, weight, trees, seed, scheduler, bar)
            found, fits = growth.run()
    return VineModel(data.names, data.domain, prior, found, fits, data.groups is not None)


def _shape(structure: Any, order: Any, names: tuple[Name, ...]) -> Shape:
    if not isinstance(structure, VineStructure):
        check_choice("structure", structure, ("cvine", "rvine"))
    elif len(structure) != len(names):
        raise ValueError(f"structure has {len(structure)} variables, but u has {len(names)}.")
    if order is None:
        return Shape(structure)
    if structure != "cvine":
        raise ValueError(
            "order= lists a C-vine's roots. To fix another structure, leave it out and pass "
            "structure=pyrocopula.distributions.VineStructure(...), or its .dvine(order)."
        )
    roots = tuple(
        find_variable(name, names) for name in ([order] if isinstance(order, str) else order)
    )
    if len(set(roots)) < len(roots):
        raise ValueError(f"order names a variable twice: {list(order)}.")
    return Shape(structure, roots)
