"""Choose the models of pairs, a batch at a time. This is all that a worker runs for an edge."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import torch

from pyrocopula import control
from pyrocopula.checks import State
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
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.inference.design import Design
from pyrocopula.inference.discount import discounted
from pyrocopula.inference.engines import ENGINES
from pyrocopula.inference.prevalence import SURE
from pyrocopula.inference.problems import Fit, Problem, Search, Start, run, without_terms
from pyrocopula.inference.resolution import refined
from pyrocopula.isolation import single_threaded
from pyrocopula.selection.findings import finished
from pyrocopula.selection.free_form import Leftover, with_grid
from pyrocopula.selection.report import Report
from pyrocopula.selection.scorer import Candidate, Scorer, without
from pyrocopula.selection.searches import SEARCHES
from pyrocopula.selection.task import EdgeTask
from pyrocopula.selection.weighed import WeighedPair


class EdgeJob(EdgeTask):
    """A task, as the scheduler runs it."""

    @classmethod
    def run(cls, jobs: Sequence["EdgeJob"]) -> list[State | Exception]:
        """Results that hold no classes, to cross processes and reach the disk."""
        options = jobs[0].options
        with single_threaded(), torch.no_grad():
            limit = options.max_steps if options.engine == "natural" else None
            return run([job.search() for job in jobs], limit)

    def search(self) -> Search[State]:
        """With peers, the result holds the `evidence` for its curves; and, where that is faint,
        the result without them as `flat`."""
        edge = _Edge(self)
        chosen, reason = yield from edge.fit()
        best = edge.discounted(chosen)
        evidence, flat = yield from edge.judged(best)
        if flat is not None and evidence < 0:
            best, flat = edge.flattened(best, flat, "the evidence is against its curves"), None
        result = self.result(*(yield from edge.finished(best, reason)))
        plain = None if _curves(best) else result
        # The evidence is taken at Gaussian observations, and understates a link that saturates.
        p_value = result["report"]["tests"].get("p_varies", 1)
        if p_value <= control.DECLARED and _curves(best) < _curves(chosen):
            best = edge.discounted(chosen, is_held=True)
            edge.scorer.record("keep", best, f"its curves, since p_varies = {p_value:.2g}")
            result = self.result(*(yield from edge.finished(best, reason)))
        if not self.has_peers or math.isnan(evidence):
            return result
        if flat is not None and evidence < SURE:
            note = "among these edges, so faint a curve is chance"
            plain = self.result(
                *(yield from edge.finished(edge.flattened(best, flat, note), reason))
            )
        return result | {"evidence": evidence, "flat": None if plain is result else plain}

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


def _curves(candidate: Candidate) -> int:
    return 0 if candidate.fit is None else int(candidate.fit.state.values.varies.sum())


class _Edge:
    """The steps of one job. `scorer` holds the rows on the edge's present grid."""

    def __init__(self, job: EdgeTask) -> None:
        self.job, self.options, self.setting = job, job.options, job.setting
        self.pair = WeighedPair(job)
        self.data, units = self.pair.data, job.setting.timeline.units
        rows = self.pair.rows(job.setting.design)
        self.scorer = Scorer(rows, units if self.pair.is_correlated else None, [])

    def fit(self) -> Search[tuple[Candidate, str]]:
        """The model, and why the search stopped."""
        job, options, leftover = self.job, self.options, None
        if options.elements is not None:
            (best,) = yield from self.scorer.score([without(options.elements, GRID)], "fit")
            reason = "the mixture was given"
        else:
            best, reason = yield from self._chosen()
        self._rivals = self.scorer.rivals(best, self.pair.effect)
        if job.has_passed:
            best = yield from self._refined(best)
        if job.has_passed and options.elements is None:
            leftover = Leftover.of(self.scorer.gp(best), self.data)
        has_room = len(best.elements) < (options.max_elements or MAX_ELEMENTS)
        is_left = leftover is not None and leftover.is_worth(self.scorer.price) and has_room
        if GRID in (options.elements or is_left and options.candidates or ()):
            gridded = yield from with_grid(
                self.scorer,
                best,
                self.data,
                self.pair.largest_effect,
                "fit" if options.elements else "add",
            )
            if options.elements or gridded.cost < best.cost:
                best, reason, leftover = gridded, "a grid takes up what the families left", None
        effect = self.pair.largest_effect
        self._is_unexplained = leftover is not None and leftover.outweighs(-best.score, effect)
        return best, reason

    def judged(self, best: Candidate) -> Search[tuple[float, Fit | None]]:
        """The log Bayes factor for curves, or NaN if it is not needed; and the fit without them."""
        if (fit := best.fit) is None or fit.problem.start.is_held:
            return math.nan, None
        if not fit.state.values.varies.any():
            return fit.log_bayes_factor() if self.job.has_peers else math.nan, None
        (flat,) = yield [without_terms(fit, range(len(self.setting.basis.terms)))]
        return fit.log_bayes_factor(flat), flat

    def flattened(self, best: Candidate, flat: Fit, note: str) -> Candidate:
        return self.discounted(self.scorer.adopt(best.elements, flat, "flatten", note))

    def discounted(self, best: Candidate, is_held: bool = False) -> Candidate:
        if best.fit is None or not self.pair.is_correlated:
            return best
        return replace(best, fit=discounted(best.fit, self.setting.effects, is_held))

    def finished(self, best: Candidate, reason: str) -> Search[tuple[MixtureGP, Report]]:
        gp, report = yield from finished(self.pair, self.scorer, best, self._rivals, reason)
        report = replace(report, is_unexplained=bool(self._is_unexplained))
        is_other = self.options.engine != "natural" and gp.latents
        return self._refit(gp, report) if is_other else (gp, report)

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
            scorers[design] = self.scorer.on(self.pair.rows(design))
            return scorers[design].pose(best.elements, start)

        fit = yield from refined(best.fit, pose, setting.finer_prior if setting.kernel else None)
        if fit is best.fit:
            return best
        self.scorer, size = scorers[fit.problem.design], fit.problem.design.basis.size
        return self.scorer.adopt(best.elements, fit, "refine", f"on a grid of {size} moved nodes")

    def _refit(self, chosen: MixtureGP, report: Report) -> tuple[MixtureGP, Report]:
        """The chosen mixture, fitted afresh by another engine, which takes rows as independent."""
        data, options = self.data.complete(), self.options
        gp, outcome = ENGINES[options.engine](chosen, data, options)
        gp = gp.with_latents(gp.latents, chosen.spread if self.pair.is_correlated else None)
        drawn = VineGP(data.basis, PAIR, {(0, 1): gp}).at_draws(JointDraws(100, 0))
        measures, (*earlier, last) = report.measures | {"waic": waic(drawn, data)}, report.history
        verdict = "converged" if outcome.converged else "gave up"
        note = f"{last['note']}; {options.engine.upper()} {verdict} after {outcome.steps} steps"
        report = replace(
            report, measures=measures, history=[*earlier, last | measures | {"note": note}]
        )
        return gp, replace(report, elbo=outcome.elbo, converged=outcome.converged)
