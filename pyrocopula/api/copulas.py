"""`fit_pair` and `fit_vine`: copulas of uniforms."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyrocopula._version import __version__
from pyrocopula.checks import State, UserValues
from pyrocopula.covariates.spacing import follow_grids
from pyrocopula.data import Data
from pyrocopula.errors import Message, warn
from pyrocopula.gp.latents import follow_fits
from pyrocopula.isolation import single_threaded
from pyrocopula.models.pair import PairModel, fitted_pair
from pyrocopula.models.vine import VineModel, fitted_vine
from pyrocopula.scheduling.schedule import Scheduler, TreeProgress
from pyrocopula.selection.edge import EdgeJob, Resolution
from pyrocopula.selection.free_form import is_unexplained, warn_of_unexplained
from pyrocopula.selection.growth import VineSearch
from pyrocopula.selection.options import OF_A_PAIR, FitOptions
from pyrocopula.selection.screen import Screen
from pyrocopula.tables.uniforms import training_data


def fit_pair(
    u: UserValues,
    x: UserValues = None,
    *,
    lower: UserValues = None,
    groups: UserValues = None,
    **options: Any,
) -> PairModel:
    """Fit a copula mixture whose parameters and weights are Gaussian processes of x.

    Args:
        u: uniforms, `(n, 2)`. Rows with a NaN are left out, with a warning.
        x: `(n,)` numbers, dates or labels, or `(n, 2)` numbers. None gives constant parameters.
        lower: for counts and other ties, F(y−), with F(y) as u. See `JointModel.intervals`.
        groups: each row's trial. The screen and the search are then judged on whole groups.
        options: those of `FitOptions`, such as `mixture`, `families`, `blocks` or `period`.
    """
    checked = FitOptions.of("fit_pair", options, OF_A_PAIR)
    shape = np.shape(u[:1] if isinstance(u, list) else u)
    if len(shape) == 2 and shape[1] != 2:
        raise ValueError(
            f"fit_pair takes two columns, but u has {shape[1]}. For more, use fit_vine on "
            "uniforms, or fit on raw values."
        )
    with single_threaded():
        data = training_data(u, lower, x, groups, checked)
        alpha = checked.alpha or 0.01
        job = EdgeJob(
            _complete(data),
            checked.prior(data.basis),
            replace(checked, alpha=alpha),
            resolution=Resolution.of(checked),
        )
        screen = Screen.of(data)
        features = [screen.features(*data.column(k)) for k in range(2)]
        screen.warn_if_misleading(features, data.names)
        p_value = float(screen.test(features, np.array([0]), np.array([1])).p_values[0])
        job = replace(job, p_value=p_value, dependent=p_value <= alpha)
        gp, report = job.fit()
        if checked.elements is None and not gp.latents:
            report = replace(report, doubt=job.doubt())
        if checked.elements is None and is_unexplained(gp, report, job.data, p_value):
            warn_of_unexplained(["{!r} and {!r}".format(*data.names)])
    if not report.converged:
        warn(
            Message(
                "The fit of {} has not converged. Raise {max_steps}, or try a simpler mixture.",
                gp.name,
            )
        )
    gp.basis.observe(data.positions)
    follow_fits(gp.basis, [gp])
    pair = fitted_pair(gp, data.names, report, checked.name)
    pair.provenance = provenance(data, checked)
    return pair


def fit_vine(
    u: UserValues,
    x: UserValues = None,
    *,
    lower: UserValues = None,
    groups: UserValues = None,
    **options: Any,
) -> VineModel:
    """Fit a vine whose edges are copula mixtures that vary with x.

    Args:
        u: uniforms, `(n, d)`. An edge is fitted on the rows in which both its inputs are known.
        x, lower, groups: as in `fit_pair`.
        options: those of `FitOptions`, such as `structure`, `max_trees`, `workers` or `checkpoint`.
    """
    checked = FitOptions.of("fit_vine", options)
    with single_threaded():
        data = training_data(u, lower, x, groups, checked)
        with Scheduler(checked) as scheduler:
            vine = grow_vine(VineSearch(data.names, data.basis, checked), data, scheduler)
    follow_grids(data.basis, [gp.basis for gp in vine.gp.edges.values()], data.positions)
    return vine


def grow_vine(search: VineSearch, data: Data, scheduler: Scheduler) -> VineModel:
    hidden = not search.options.progress
    with TreeProgress(
        total=0, desc="Screening", smoothing=0.05, leave=False, disable=hidden
    ) as bar:
        gp, reports = search.run(
            data,
            lambda tree, jobs: scheduler.run(jobs, bar.start(tree, search.max_trees, len(jobs))),
        )
    follow_fits(data.basis, list(gp.edges.values()))
    vine = fitted_vine(gp, data.names, reports, data.groups is not None, search.options.name)
    vine.provenance = provenance(data, search.options)
    return vine


def provenance(data: Data, options: FitOptions) -> State:
    groups = None if data.groups is None else len(np.unique(data.groups.codes))
    made = {"options": options.changed(), "seed": options.seed, "version": __version__}
    return {"rows": len(data), "groups": groups, **made}


def _complete(data: Data) -> Data:
    if shortage := (complete := data.complete()).shortage():
        raise ValueError(f"u has too many gaps: {shortage}.")
    if len(complete) < len(data):
        warn(f"{len(data) - len(complete)} of {len(data)} rows lack a value, and are left out.")
    return complete
