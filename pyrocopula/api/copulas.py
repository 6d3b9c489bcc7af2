"""`fit_pair` and `fit_vine`: copulas of uniforms."""

from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from pyrocopula._version import __version__
from pyrocopula.checks import State, UserValues
from pyrocopula.covariates.spacing import follow_grids
from pyrocopula.data import Data
from pyrocopula.errors import Message, warn
from pyrocopula.gp.latents import follow_fits
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.inference.problems import checked_results
from pyrocopula.isolation import single_threaded
from pyrocopula.models.pair import PairModel, fitted_pair
from pyrocopula.models.vine import VineModel, fitted_vine
from pyrocopula.scheduling.schedule import Scheduler, TreeProgress
from pyrocopula.selection.edge import EdgeJob
from pyrocopula.selection.free_form import Leftover, warn_of_unexplained
from pyrocopula.selection.growth import VineSearch
from pyrocopula.selection.options import OF_A_PAIR, FitOptions
from pyrocopula.selection.report import Report
from pyrocopula.selection.screen import Screen
from pyrocopula.selection.significance import warn_of_few_groups
from pyrocopula.selection.task import Screened, Setting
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
        groups: each row's trial. Rows of one group may then be alike in any way.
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
        gp, report = _fit_alone(data, checked)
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
        return vine_of(training_data(u, lower, x, groups, checked), checked)


def vine_of(data: Data, options: FitOptions) -> VineModel:
    """`fit_vine`, on checked rows."""
    with single_threaded(), Scheduler(options) as scheduler:
        vine = grow_vine(VineSearch(data.names, data.basis, options), data, scheduler)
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
            scheduler.threads,
        )
    follow_fits(data.basis, list(gp.edges.values()))
    vine = fitted_vine(gp, data.names, reports, _group_count(data) is not None, search.options.name)
    vine.provenance = provenance(data, search.options)
    return vine


def provenance(data: Data, options: FitOptions, **others: object) -> State:
    made = {"options": options.changed() | others, "seed": options.seed, "version": __version__}
    return {"rows": len(data), "groups": _group_count(data), **made}


def _group_count(data: Data) -> int | None:
    groups = data.timeline.groups if data.timeline else None
    return None if groups is None else int(groups.max()) + 1


def _fit_alone(data: Data, options: FitOptions) -> tuple[MixtureGP, Report]:
    """As the one edge of a vine is fitted. If it is independent, a Gaussian describes it too."""
    columns, screen = (data.column(0), data.column(1)), Screen(data)
    verdicts = screen.test([screen.features(*ends) for ends in columns], *np.triu_indices(2, 1))
    has_passed = verdicts.p_values[0] <= options.level or options.elements is not None
    setting, own = Setting.of(data, options.prior(data.basis), options), options.for_edge((0, 1))
    job = EdgeJob(
        setting,
        columns,
        replace(own, progress=options.progress),
        Screened.of(verdicts, 0),
        bool(has_passed),
    )
    if shortage := job.shortage():
        raise ValueError(f"u has too many gaps: {shortage}.")
    if lacking := np.count_nonzero(~data.is_complete):
        warn(f"{lacking} of {len(data)} rows lack a value, and are left out.")
    warn_of_few_groups(data.timeline)

    def result(job: EdgeJob) -> State:
        with tqdm(desc="Fitting", total=1, unit=" pair", leave=False, disable=not options.progress):
            return checked_results(EdgeJob.run([job]))[0]

    state = result(job)
    gp = MixtureGP.from_state(state["gp"], data.basis, options.classes)
    report = Report.from_state(state["report"])
    if options.elements is None and not gp.latents:
        plain = replace(own, engine="natural", batch_size=None, folds=None)
        described = result(replace(job, options=plain, has_passed=False, describes=True))
        findings = {name: described["report"][name] for name in ("tests", "terms", "loose")}
        report = replace(report, doubt=described["gp"], **findings)
    is_missed = not has_passed and Leftover.of(None, data).outweighs(0, job.screened.effect)
    if report.is_unexplained or is_missed:
        warn_of_unexplained(["{!r} and {!r}".format(*data.names)])
    return gp, report
