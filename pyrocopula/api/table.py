"""`fit`: from a table of raw values to a whole model."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pyrocopula import control
from pyrocopula.api.choices import Choices
from pyrocopula.api.copulas import grow_vine
from pyrocopula.api.request import Request
from pyrocopula.checks import State, UserValues
from pyrocopula.covariates.spacing import follow_grids
from pyrocopula.data import Data, side_by_side
from pyrocopula.errors import OptionError
from pyrocopula.gp.latents import follow_fits
from pyrocopula.groups import group_codes
from pyrocopula.history.fit import PastSearch
from pyrocopula.history.swings import without_swings
from pyrocopula.inference.prevalence import follow_x
from pyrocopula.inference.problems import checked_results
from pyrocopula.isolation import single_threaded
from pyrocopula.limits import check_size, check_vine_size
from pyrocopula.margins.completion import completed
from pyrocopula.margins.derived import derived_columns
from pyrocopula.margins.estimate import MarginJob
from pyrocopula.margins.leftovers import warn_if_shared
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.margins.together import Alone, Together
from pyrocopula.margins.trend import Trend
from pyrocopula.memory import BUDGET, check_room
from pyrocopula.models.joint import JointModel
from pyrocopula.models.margin import Margin
from pyrocopula.models.series import SeriesModel
from pyrocopula.models.vine import VineModel
from pyrocopula.scheduling.schedule import Scheduler
from pyrocopula.selection.growth import VineSearch
from pyrocopula.selection.options import OF_A_MARGIN, FitOptions
from pyrocopula.selection.pilot import piloted
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.codes import (
    level_numbers,
    ordered_levels,
    warn_if_never_together,
    warn_of_gap_codes,
    warn_of_repeated_rows,
    x_without_codes,
)
from pyrocopula.tables.observations import typed_cells
from pyrocopula.tables.terms import bases, named_columns
from pyrocopula.tables.uniforms import check_copies, rows_with_x, timeline_of


def fit(
    data: UserValues,
    x: UserValues = None,
    *,
    groups: UserValues = None,
    columns: UserValues = None,
    margins: UserValues = "fastkde",
    kinds: str | Mapping[str, str] | None = None,
    bounds: UserValues = None,
    missing: UserValues = None,
    censored: UserValues = None,
    bin_size: float | None = None,
    history: bool = False,
    **options: Any,
) -> JointModel:
    """Fit each column's margin given x, and then a vine to their uniforms.

    Args:
        data: a DataFrame, a file's path, a dict of columns, or an array `(n, d)`. NaN is a gap.
            Or an xarray object, or pynapple's `TsdFrame` or `TsGroup`.
        x: a column's name, two names, a formula such as "s(position, by=odor) + speed", or the
            values. It enters margins and copula. Rows with no x are left out.
        groups: the name or the values of each row's trial. Rows of one trial count for less.
        columns: the variables. By default, all other columns that hold measurements.
        margins: `method` of `fit_margin`: one for all columns, or a dict by column.
        kinds, bounds, missing, censored: likewise, its `kind`, `bounds`, `missing` and `censored`.
            Cells typed `<0.7` or `>100` are censored with no option.
        bin_size: seconds. Spike times, from a `TsGroup` or an NWB file, are counted in such bins.
        history: whether margins and edges may depend on the rows before, within each group. The
            result is then a `SeriesModel`.
        options: those of `FitOptions`, such as `adjust`, `blocks`, `period` or `max_trees`.
    """
    given = {"margins": margins, "kinds": kinds, "bounds": bounds, "missing": missing}
    given |= {"censored": censored, "bin_size": bin_size}
    if history not in (True, False):
        raise OptionError("{history} must be True or False, not {!r}.", history)
    table = TableFit(Request.of(data, x, groups, columns, options | given))
    return (table.with_history() if history else table.plain())[0]


class TableFit:
    """The steps of one `fit`. Making it checks the columns, and poses the margins' jobs."""

    def __init__(self, request: Request) -> None:
        self._request, self.options = request, request.options
        table, checked, cells = request.table, request.options, request.cells()
        values, names = {name: y.real for name, y in cells.items()}, tuple(cells)
        check_vine_size(len(names))
        codes = group_codes(table.groups, checked.blocks, len(table.values))
        self._basis, wider = request.bases()
        positions = wider.encode(table.x, len(table.values))
        matrix = np.column_stack(list(values.values()))
        held = timeline_of(matrix, codes, checked)
        trend = Trend(wider, positions, held, checked.grid_size is None, str(checked.device))
        jobs = [
            request.choices[name].job(y, name, table.levels.get(name, []), trend, checked)
            for name, y in cells.items()
        ]
        # All the precisions together stay within a few of the memory's budgets.
        jobs = [replace(job, most_values=math.isqrt(4 * BUDGET // len(jobs))) for job in jobs]
        check_copies(values)
        derived = np.flatnonzero(derived_columns(matrix)).tolist()
        for k in derived:
            jobs[k] = replace(jobs[k], column=replace(jobs[k].column, is_derived=True))
        # Given a wide interval, the columns that depend on it would still depend on each other.
        censored = [k for k, job in enumerate(jobs) if job.censored is not None]
        self._jobs, self._search = jobs, VineSearch(names, self._basis, checked, derived + censored)
        warn_of_gap_codes({job.column.name: job.y for job in jobs})
        if checked.max_trees != 0:
            warn_if_never_together(matrix, names)
        warn_of_repeated_rows(matrix, positions)
        self._rows, self.shape = Data(matrix, matrix, names, wider, positions, held), matrix.shape

    def _margins(
        self, scheduler: Scheduler, fills_gaps: bool
    ) -> tuple[list[FittedMargin], list[State]]:
        jobs, rows = self._jobs, self._rows
        states = _fit_margins(jobs, scheduler, self.options.progress)
        self._blurs = completed(jobs, states, partial(_refit, scheduler), fills_gaps)
        if (self._blurs > 1).any() or any(job.censored is not None for job in jobs):
            cells = np.column_stack([job.cells for job in jobs])
            self._rows = replace(rows, lower=cells, upper=cells)
        return [job.finish(state) for job, state in zip(self._jobs, states, strict=True)], states

    def _uniforms(self, states: list[State]) -> Data:
        """Each from a margin that left its row out."""
        rows, basis = self._rows, self._basis
        lower, upper = side_by_side([state.pop("ends") for state in states])
        warn_if_shared(replace(rows, lower=lower, upper=upper))
        own = np.zeros((len(rows), 1)) if basis.is_constant else rows.positions[:, : basis.width]
        leverages = np.array([state["leverage"] for state in states])
        return Data(lower, upper, rows.names, basis, own, rows.timeline, leverages, self._blurs)

    def _finished(self, fitted: list[FittedMargin], vine: VineModel) -> dict[str, Margin]:
        vine.provenance["options"] |= self._request.changed
        parts, wider = [*fitted, *vine.gp.edges.values()], self._rows.basis
        grids = [latents.basis for latents in parts if wider is self._basis]
        follow_grids(wider, grids, self._rows.positions)
        follow_fits(wider, parts)
        return {margin.name: Margin(margin) for margin in fitted}

    def plain(self, like: Data | None = None) -> tuple[JointModel, Data]:
        """The model, and the uniforms of its vine. Its edges weigh rows as those of `like` do."""
        with single_threaded(), Scheduler(self.options) as scheduler:
            (fitted, states), rows = self._margins(scheduler, True), self._rows
            alone = list(map(Alone.of, states))
            moved, uniforms = piloted(fitted, alone, rows, self._uniforms(states), self.options)
            weighed = replace(
                uniforms, weighing=None if like is None else (like.basis, like.positions)
            )
            vine, coupling = grow_vine(self._search, weighed, scheduler), None
            effect = max((report.effect for report in vine.gp.reports.values()), default=1.0)
            is_narrow = len(rows.names) < control.FEW_COLUMNS
            together = Together.of(fitted, alone, vine.gp, rows, effect) if is_narrow else None
            if together is not None and together.fit(moved):
                joined, coupling = together.result()
                moved |= joined
        margins = self._finished([moved.get(k, margin) for k, margin in enumerate(fitted)], vine)
        return JointModel(margins, vine, rows.basis, coupling=coupling), uniforms

    def with_history(self, shares: bool = True) -> tuple[SeriesModel, Data, PastSearch]:
        """The same with a past, and its search. Unless it `shares`, a column has only its own."""
        if not self.options.serial:
            raise OptionError(
                "{serial=False} says that the rows have no order, and so no past. Leave it out."
            )
        table, name = self._request.table, self._request.groups_name
        assert table.kept is not None
        with single_threaded(), Scheduler(self.options) as scheduler:
            fitted, states = self._margins(scheduler, False)
            run = partial(scheduler.run, on_done=lambda: None, checkpoint=False)
            # A lead must be given all of x, as any test is.
            steady = without_swings(self._jobs, run) if shares else {}
            search = PastSearch(self._rows, fitted, steady, table.kept, table.groups, run, shares)
            remembering = search.margins(self._jobs, states)
            vine = grow_vine(self._search, uniforms := self._uniforms(states), scheduler)
            edges = search.edges(vine.gp, vine.gp.reports, uniforms, self.options)
        vine.provenance["options"]["history"] = "True"
        parts = {margin.name: margin for margin in remembering}, vine.gp.with_edges(edges)
        margins = self._finished(fitted, vine)
        return SeriesModel(margins, vine, search.result(name), *parts), uniforms, search


def _refit(scheduler: Scheduler, jobs: Mapping[int, MarginJob]) -> list[State]:
    labelled = {f"The margin of {job.column.name!r}": job for job in jobs.values()}
    return scheduler.run(labelled, lambda: None, checkpoint=False)


def _fit_margins(jobs: list[MarginJob], scheduler: Scheduler, progress: bool) -> list[State]:
    """Each by itself; and again, without x, if the other columns show its curve to be chance."""
    labels = [f"The margin of {job.column.name!r}" for job in jobs]
    with tqdm(desc="margins", total=len(jobs), disable=not progress, leave=False) as bar:
        states = scheduler.run(dict(zip(labels, jobs, strict=True)), bar.update, checkpoint=False)
    evidence = np.array([state["evidence"] for state in states])
    judged = np.flatnonzero(~np.isnan(evidence))
    chance = [
        k for k in judged[~follow_x(evidence[judged])] if states[k]["varies"] and len(judged) > 1
    ]
    again = {k: replace(jobs[k], is_flat=True) for k in chance}
    for k, state in zip(chance, _refit(scheduler, again), strict=True):
        states[k] = state
    return states


def fit_margin(
    y: UserValues,
    x: UserValues = None,
    *,
    method: UserValues = "fastkde",
    kind: str | None = None,
    bounds: UserValues = None,
    missing: UserValues = None,
    censored: UserValues = None,
    groups: UserValues = None,
    **options: Any,
) -> Margin:
    """Fit F(y | x). It depends on x only as far as the evidence supports that.

    Args:
        y: one column, `(n,)`. NaN marks a gap. A pandas Series gives the margin its name.
        x: numbers, dates or labels `(n,)`, or points `(n, 2)`. Rows with no x are left out.
        method: "fastkde"; "kernel", which does not import fastkde; "ranks", which ignores x;
            or "uniform", for a column that is uniform already. Or a family whose parameters are
            GPs of x: "normal", "student", "gamma", "beta", "poisson", "negative_binomial" or a
            `MarginFamily`. Or a frozen SciPy distribution, which is taken as given.
        kind: "continuous", "counts", "binary", "discrete", "rounded" or "mixed". None detects it.
        bounds: (low, high), either of which may be None. By default a column with no negative value
            has the bound 0, and also 1 if it has no value above that.
        missing: numbers that mark gaps, such as [99, -999].
        censored: (low, high), either of which may be None. A value at or past one is known only to
            be so, as under a detection limit.
        groups: a label for each row, such as its trial.
        options: `blocks`, `serial`, `terms`, `period`, `grid_size`, `max_steps`, `device` and
            `seed`, as in `FitOptions`.
    """
    y, x, groups = aligned(y=y, x=x, groups=groups)
    name = str(y.name) if isinstance(y, pd.Series) and y.name is not None else "y"
    checked, levels = FitOptions.of("fit_margin", options, OF_A_MARGIN), ordered_levels(y)
    choices = Choices(method, kind, bounds, missing, censored)
    values = choices.cells(level_numbers(y, levels, name) if levels else typed_cells(y), name)
    check_size(len(values), 1)
    check_room(len(values), 1)
    codes = group_codes(groups, checked.blocks, len(values))
    x = named_columns(x, checked.terms)
    if missing is not None and np.ndim(x) == 1:
        x = x_without_codes(pd.Series(x, name=getattr(x, "name", "x")), missing)
    x, kept, codes = rows_with_x(x, codes, len(values), repr(name))
    values, basis = values[kept], bases(x, checked.terms, None, checked)[0]
    rows = basis.encode(x, len(values)), timeline_of(values.real[:, None], codes, checked)
    trend = Trend(basis, *rows, checked.grid_size is None, str(checked.device))
    job = choices.job(values, name, levels, trend, checked)
    warn_of_gap_codes({name: job.y})
    jobs, states = [job], checked_results(MarginJob.run([job]))
    completed(jobs, states, lambda again: checked_results(MarginJob.run([*again.values()])), False)
    margin = jobs[0].finish(states[0])
    follow_fits(basis, [margin])
    return Margin(margin)
