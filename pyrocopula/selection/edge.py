"""Fit pairs of columns, a batch at a time. This is all that a worker runs for an edge."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtr, ndtri, stdtrit

from pyrocopula import control
from pyrocopula.checks import State
from pyrocopula.covariates import Basis
from pyrocopula.data import MIN_ROWS, Data, Ends, side_by_side
from pyrocopula.diagnostics.waic import waic
from pyrocopula.gp.elements import (
    GAUSSIAN,
    GRID,
    INDEPENDENCE,
    MAX_ELEMENTS,
    STUDENT,
    parse_families,
)
from pyrocopula.gp.latents import JointDraws
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.groups import assign_folds, standard_error
from pyrocopula.inference.batch import at_rows
from pyrocopula.inference.design import Design
from pyrocopula.inference.engines import ENGINES
from pyrocopula.inference.mixture import PairRows
from pyrocopula.inference.problems import Fit, Problem, Search, Start, constant, run
from pyrocopula.inference.resolution import refined
from pyrocopula.inference.spread import spread
from pyrocopula.isolation import single_threaded
from pyrocopula.selection.free_form import Leftover, with_grid
from pyrocopula.selection.options import FitOptions
from pyrocopula.selection.report import Report
from pyrocopula.selection.scorer import Candidate, Scorer, signs, without
from pyrocopula.selection.screen import Verdicts
from pyrocopula.selection.searches import SEARCHES
from pyrocopula.selection.sharing import Shared
from pyrocopula.selection.significance import ChangeTests
from pyrocopula.timeline import Effects, Timeline

# For the WAIC that is reported: pairs of posterior draws, and about how many of those times rows.
_FINAL_PAIRS, _FINAL_VALUES = 16, 48_000


@dataclass(frozen=True, eq=False)
class Setting:
    """What all the pairs of a table share.

    Attributes:
        moves: whether an edge's nodes may move.
        kernel: if they may also multiply, the name of its kernel.
    """

    basis: Basis
    positions: np.ndarray
    timeline: Timeline
    prior: Prior
    device: str
    moves: bool
    kernel: str | None

    @classmethod
    def of(cls, data: Data, prior: Prior, options: FitOptions) -> "Setting":
        assert data.timeline is not None
        is_named = isinstance(options.kernel, str) and options.grid_size is None
        # A lengthscale prior speaks of the grid as it is.
        grids = options.lengthscale_prior is None, str(options.kernel) if is_named else None
        return cls(data.basis, data.positions, data.timeline, prior, str(options.device), *grids)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker rebuilds the rest sooner than it could be sent.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def design(self) -> Design:
        return Design.of(self.basis, self.prior, self.positions, self.device)

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.timeline, self.basis, self.positions)

    @cached_property
    def tests(self) -> ChangeTests:
        return ChangeTests(self.basis, self.positions, self.timeline)

    def finer_prior(self, basis: Basis) -> Prior:
        return Prior.on(basis, self.kernel or "", fine=True).with_choices_of(self.prior)


class Screened(NamedTuple):
    """What the screen found of a pair: its p-value, and the largest κ of its features."""

    p_value: float
    effect: float

    @classmethod
    def of(cls, verdicts: Verdicts, k: int) -> "Screened":
        found = verdicts.p_values[k], verdicts.effects[:, k].max()
        # More digits would vary with the machine, and spoil a checkpoint.
        return cls(*(float(f"{value:.3g}") for value in found))


@dataclass(frozen=True, eq=False)
class EdgeJob:
    """One pair's columns, and how to fit them.

    Attributes:
        has_passed: whether it passed the screen, so that a mixture is searched for.
        shared: the prior that it has from the other pairs of its tree.
        describes: whether it is never left independent, for the sake of its τ and interval.
    """

    setting: Setting
    columns: tuple[Ends, Ends]
    options: FitOptions
    screened: Screened
    has_passed: bool
    shared: Shared | None = None
    describes: bool = False

    @classmethod
    def run(cls, jobs: Sequence["EdgeJob"]) -> list[State | Exception]:
        """Results that hold no classes, to cross processes and reach the disk."""
        options = jobs[0].options
        with single_threaded(), torch.no_grad():
            limit = options.max_steps if options.engine == "natural" else None
            return run([job.search() for job in jobs], limit)

    def search(self) -> Search[State]:
        gp, report = yield from _Edge(self).fit()
        return self.result(gp, report)

    def result(self, gp: MixtureGP, report: Report) -> State:
        return {"gp": gp.to_state(), "report": asdict(report)}

    @property
    def rows(self) -> int:
        return len(self.setting.positions)

    @property
    def seconds(self) -> float:
        """About how long it takes."""
        has_ties = any(lower is not upper for lower, upper in self.columns)
        return (0.07 + 1e-5 * self.rows) * (1 + has_ties) * (1 if self.has_passed else 0.2)

    def shortage(self) -> str | None:
        """Why its complete rows are too few to fit, if they are."""
        count = np.count_nonzero(~np.isnan(self.columns[0][1] + self.columns[1][1]))
        text = f"only {count} rows have both values, and a fit needs {MIN_ROWS}"
        return text if count < MIN_ROWS else None


class _Edge:
    """The steps of one job. `scorer` holds the rows on the edge's present grid."""

    def __init__(self, job: EdgeJob) -> None:
        self.job, self.options, self.setting = job, job.options, job.setting
        setting, timeline = job.setting, job.setting.timeline
        ends = side_by_side(job.columns)
        self.data = Data(*ends, (0, 1), setting.basis, setting.positions, timeline)
        self.effect, self.freedom, self.weight = self._weighed()
        self.largest_effect = max(self.effect, job.screened.effect, 1 / self.weight)
        self.is_correlated = timeline.groups is not None or self.largest_effect > 1
        units = timeline.units if self.is_correlated else None
        self.scorer = Scorer(self._rows(setting.design), units, [])

    def _weighed(self) -> tuple[float, float, float]:
        """κ of the mean dependence, with its degrees of freedom; and a row's weight, which is 1/κ
        of a curve. They are those of a Gaussian copula's scores."""
        effects, data, seen = self.setting.effects, self.data, self.data.is_complete
        z = ndtri((data.lower + data.upper).T.clip(1e-9, 2 - 1e-9) / 2)
        z = np.where(seen, z - z.mean(1, where=seen, keepdims=True), 0)
        a, b = z / np.linalg.norm(z, axis=1, keepdims=True).clip(1e-150)
        size, freedom = effects.of_pair(a, b)
        is_plain = size == 1 and effects.timeline.groups is None
        if is_plain or data.basis.is_constant or effects.is_series:
            return size, freedom, 1 / size
        scores = np.where(seen, a * b - (a @ b) * (a * a + b * b) / 2, np.nan)
        return size, freedom, 1 / max(1.0, effects.of_curve(effects.residuals(scores)))

    def _rows(self, design: Design) -> PairRows:
        return PairRows(design, self.data, self.weight * self.data.is_complete)

    def fit(self) -> Search[tuple[MixtureGP, Report]]:
        job, options, leftover = self.job, self.options, None
        if options.elements is not None:
            (best,) = yield from self.scorer.score([without(options.elements, GRID)], "fit")
            reason = "the mixture was given"
        else:
            best, reason = yield from self._chosen()
        if job.has_passed:
            best = yield from self._refined(best)
        if job.has_passed and options.elements is None:
            leftover = Leftover.of(self._gp(best), self.data)
        has_room = len(best.elements) < (options.max_elements or MAX_ELEMENTS)
        is_left = leftover is not None and leftover.is_worth(self.scorer.price) and has_room
        if GRID in (options.elements or is_left and options.candidates or ()):
            gridded = yield from with_grid(
                self.scorer, best, self.data, "fit" if options.elements else "add"
            )
            if options.elements or gridded.cost < best.cost:
                best, reason, leftover = gridded, "a grid takes up what the families left", None
        gp, report = yield from self._finished(best, reason)
        if leftover and leftover.outweighs(-best.score, self.largest_effect):
            report = replace(report, is_unexplained=True)
        return (
            self._refit(gp, report) if options.engine != "natural" and gp.latents else (gp, report)
        )

    def _chosen(self) -> Search[tuple[Candidate, str]]:
        """The cheapest of independence, or the tree's prior if there is one, and the search's."""
        job, options, scorer = self.job, self.options, self.scorer
        candidates = without(options.candidates, GRID)
        if scorer.rows.has_wide_ties and options.candidates == parse_families(None):
            # Wide intervals hide a Student's tails, and make it very slow.
            candidates = without(candidates, STUDENT)
        best = scorer.record(
            "screen", Candidate((INDEPENDENCE,)), f"p = {job.screened.p_value:.2g}"
        )
        reason = "no mixture is worth its price"
        if not job.has_passed:
            reason = f"the screen finds no dependence at the level {options.alpha:g}"
        # With many rows, a prior can add less to an edge's own search than a latent costs.
        if job.shared is not None and not (job.has_passed and scorer.price == control.PRICE_A_ROW):
            element, prior, start = job.shared.posed(self.setting.prior, STUDENT in candidates)
            (fit,) = yield [scorer.pose((element,), start, prior)]
            best = scorer.free(scorer.adopt((element,), fit, "share", "with the prior of its tree"))
            reason = "no mixture beats the prior of its tree" if job.has_passed else "it is shrunk"
        if job.has_passed and without(candidates, INDEPENDENCE):
            search, most = SEARCHES[options.select], options.max_elements or MAX_ELEMENTS
            found, why = yield from search(scorer, candidates, most)
            if found.cost < best.cost or job.describes:
                best, reason = found, why
        elif job.describes:
            (best,) = yield from scorer.score([[GAUSSIAN]], "describe")
        return best, reason

    def _refined(self, best: Candidate) -> Search[Candidate]:
        """The same mixture on a grid that follows its curves, if the evidence prefers one."""
        setting, scorers = self.setting, {}
        if best.fit is None or best.fit.problem.start.is_held or not setting.moves:
            return best

        def pose(design: Design, start: Start) -> Problem:
            scorers[design] = self.scorer.on(self._rows(design))
            return scorers[design].pose(best.elements, start)

        fit = yield from refined(best.fit, pose, setting.finer_prior if setting.kernel else None)
        if fit is best.fit:
            return best
        self.scorer, size = scorers[fit.problem.design], fit.problem.design.basis.size
        return self.scorer.adopt(best.elements, fit, "refine", f"on a grid of {size} moved nodes")

    def _gp(self, best: Candidate) -> MixtureGP:
        latents = [] if best.fit is None else best.fit.latents()
        return MixtureGP(best.elements, self.scorer.rows.design.basis, latents)

    def _finished(self, best: Candidate, reason: str) -> Search[tuple[MixtureGP, Report]]:
        """With its bands, its tests, and the WAIC of the posterior that those bands describe."""
        job, scorer, fit, gp = self.job, self.scorer, best.fit, self._gp(best)
        is_shrunk, elbo = job.shared is not None and not job.has_passed, 0.0
        tests: State = {"p_dependent": job.screened.p_value}
        if fit is not None:
            # The search scored a grid on held-out rows, but Pyro and ArviZ see the model itself.
            own = fit
            if any(element.table for element in best.elements):
                rows = self._rows(scorer.rows.design).of(best.elements)
                own = replace(fit, problem=replace(fit.problem, rows=rows))
            elbo = own.elbo(gp.latents)
        if fit is not None and not is_shrunk:
            tests |= yield from self._tests(fit)
            # A variance that rests on few degrees of freedom needs Student's quantile.
            reach = stdtrit(max(self.freedom, 2), ndtr(2)) / 2
            root = spread(fit, self.effect * self.weight * reach**2)
            gp = gp.with_latents(gp.latents, root.float().cpu().numpy())
            offsets = torch.tensordot(root.new_tensor(signs(_FINAL_PAIRS, len(root))), root, 1)
            best = replace(
                best, waic=scorer.over_rows(scorer.log_likelihood(own, offsets, _FINAL_VALUES))
            )
            if not fit.state.values.varies.any() and not self.data.basis.is_constant:
                reason += "; the evidence prefers constant parameters"
        if fit is not None and self.data.has_ties:
            missed = self._missed(own, gp)
            best, elbo = replace(best, waic=best.waic - missed), elbo + missed * scorer.count
        measures = {"waic": best.waic}
        if self.setting.timeline.groups is not None:
            gain = (yield from self._held_out(fit)) if fit and self.options.folds else None
            measures["gain"], measures["gain_se"] = gain or (0.0 - best.score, best.error)
        scorer.record("stop", best, reason)
        scorer.history[-1] |= measures
        outcome = elbo, scorer.count, fit is None or fit.converged, scorer.history
        terms, effect = tests.pop("terms", {}), self.effect
        return gp, Report(measures, *outcome, self.data.has_ties, tests, terms, is_shrunk, effect)

    def _missed(self, fit: Fit, gp: MixtureGP) -> float:
        """The model's own log-density less the engine's, in nats a row, at the latents' mean. The
        engine approximates rectangles."""
        exact = VineGP(gp.basis, PAIR, {(0, 1): gp}).at_mean().log_likelihood(self.data.complete())
        design = fit.problem.design
        own = design.by_row(at_rows(design, fit.problem.rows, design.nodes(fit.state.mean))[0])
        return float(exact.mean() - own[self.data.is_complete].mean())

    def _tests(self, fit: Fit) -> Search[State]:
        """The null of the test of change is the same mixture with constant parameters."""
        if self.data.basis.is_constant:
            return {}
        null = fit
        if fit.state.values.varies.any():
            (null,) = yield [replace(constant(fit.problem, fit.end.mean), is_rough=True)]
        effect = self.largest_effect
        tests, seen = self.setting.tests, self.data.is_complete
        found = {"p_varies": tests.varies(null.scores(), seen, effect, self.data.has_ties)}
        if len(self.data.basis.terms) == 1:
            return found
        return found | tests.terms(
            fit.scores(), fit.problem.design.basis, fit.end.mean, seen, effect
        )

    def _held_out(self, fit: Fit) -> Search[tuple[float, float]]:
        """The mean log-density of rows whose fold had no weight, and its standard error."""
        problem, timeline, seen = fit.problem, self.setting.timeline, self.data.is_complete
        design, rows = problem.design, problem.rows
        assert timeline.groups is not None
        folds = assign_folds(
            timeline.groups,
            self.options.folds,
            lambda count: design.basis.strata(design.positions, count),
        )
        members = folds == np.unique(folds)[:, None]
        # They start from the prior, so that nothing leaks into them.
        start = problem.start if problem.start.is_held else Start(0 * fit.end.mean)
        kept = (rows._replace(weight=rows.weight * design.weights(~own)) for own in members)
        refits = yield [problem.anew(start, own) for own in kept]
        latents = design.nodes(torch.cat([own.state.mean for own in refits]))
        logs = design.by_row(at_rows(design, rows, latents))
        held_out = (logs * members).sum(0)[seen]
        return float(held_out.mean()), standard_error(held_out, timeline.units[seen])

    def _refit(self, chosen: MixtureGP, report: Report) -> tuple[MixtureGP, Report]:
        """The chosen mixture, fitted afresh by another engine, which takes rows as independent."""
        data, options = self.data.complete(), self.options
        gp, outcome = ENGINES[options.engine](chosen, data, options)
        gp = gp.with_latents(gp.latents, chosen.spread if self.is_correlated else None)
        drawn = VineGP(data.basis, PAIR, {(0, 1): gp}).at_draws(JointDraws(100, 0))
        measures, (*earlier, last) = report.measures | {"waic": waic(drawn, data)}, report.history
        verdict = "converged" if outcome.converged else "gave up"
        note = f"{last['note']}; {options.engine.upper()} {verdict} after {outcome.steps} steps"
        report = replace(
            report, measures=measures, history=[*earlier, last | measures | {"note": note}]
        )
        return gp, replace(report, elbo=outcome.elbo, converged=outcome.converged)
