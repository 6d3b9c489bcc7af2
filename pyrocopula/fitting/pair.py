"""`fit_pair`."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyrocopula.errors import warn
from pyrocopula.fitting.dataset import Dataset
from pyrocopula.fitting.edge import EdgeJob, fit_edge
from pyrocopula.fitting.options import PairOptions
from pyrocopula.gp.kernels import Kernel
from pyrocopula.gp.prior import Prior
from pyrocopula.inputs import check_count
from pyrocopula.models.pair import PairModel
from pyrocopula.threads import single_threaded


def fit_pair(
    u: Any,
    x: Any = None,
    *,
    mixture: Any = None,
    select: str = "auto",
    families: Any = None,
    alpha: float = 0.01,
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
) -> PairModel:
    """Fit a copula mixture whose parameters and weights are Gaussian processes of x.

    Args:
        u: uniforms, `(n, 2)`. Rows with a NaN are left out, with a warning.
        x: `(n,)` numbers, dates or labels, or `(n, 2)` numbers. None gives constant parameters.
        mixture: the mixture to fit, such as "gaussian+clayton_270". None selects one.
        select: the search: "auto", or the paper's "greedy" or "heuristic".
        families: the candidates, as names or classes. A bare name or a class includes its
            rotations. The default is independence, Gaussian, Frank, Clayton and Gumbel.
        alpha: the level of the independence screen that precedes the search; 1 skips it.
        groups: each row's trial. The screen and the search are then judged on whole groups.
        blocks: in place of `groups`, cut the rows into this many contiguous blocks.
        folds: how many folds the groups are dealt into; 5 by default.
        period: the period of a cyclic x.
        grid_size: grid nodes along each axis of x: 128 by default, and 32 on a plane.
        kernel: "rbf", "matern32", "matern52", or a function from an array of distances, in
            lengthscales, to correlations.
        lengthscale_prior: a distribution over the lengthscale, as a fraction of the range of x.
            The default is the paper's N(0.5, 0.2²).
        engine: "natural" (natural gradient), or "svi" (Pyro's SVI with Adam, far slower). The
            search always uses the first; "svi" then fits the chosen mixture afresh.
        max_steps: the engine's limit. A fit that reaches it warns that it has not converged.
        batch_size: rows in each of SVI's minibatches; all of them by default.
        device: where the default engine's work on rows runs.
        seed: for SVI. The default engine draws no random numbers.
        progress: show progress on standard error.
    """
    options = PairOptions.checked(
        mixture, families, select, alpha, engine, max_steps, batch_size, device
    )
    _check_two_columns(u)
    with single_threaded():
        data = Dataset.checked(u, x, groups, blocks, folds, period, grid_size)
        prior, seed = Prior.on(data.domain, kernel, lengthscale_prior), check_count("seed", seed, 0)
        job = EdgeJob(data.u, data.positions, data.groups, data.domain, prior, options, seed)
        job = _complete_rows(job)
        if options.mixture is None:
            job = _screened(job, data)
        gp, report = fit_edge(job, progress)
    if not report.converged:
        warn(f"The fit of {gp.name} has not converged. Raise max_steps, or try a simpler mixture.")
    return PairModel._fitted(gp, data.domain, prior, data.names, report)


def _check_two_columns(u: Any) -> None:
    shape = np.shape(u[:1] if isinstance(u, list) else u)
    if len(shape) == 2 and shape[1] != 2:
        raise ValueError(
            f"fit_pair takes two columns, but u has {shape[1]}. For more, use fit_vine on "
            "uniforms, or fit on raw values."
        )


def _complete_rows(job: EdgeJob) -> EdgeJob:
    complete = job.without_gaps()
    if shortage := complete.shortage():
        raise ValueError(f"u has too many gaps: {shortage}.")
    if len(complete.u) < len(job.u):
        warn(f"{len(job.u) - len(complete.u)} of {len(job.u)} rows lack a value, and are left out.")
    return complete


def _screened(job: EdgeJob, data: Dataset) -> EdgeJob:
    features = [data.screen.features(column) for column in data.u.T]
    data.warn_if_screen_misleads(features)
    p_value = float(data.screen.test(features, np.array([0]), np.array([1])).p_values[0])
    return replace(job, p_value=p_value, dependent=p_value <= job.options.alpha)
