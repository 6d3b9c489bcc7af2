"""Fit one pair of columns. This is all that a worker runs for an edge."""

from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from tqdm import tqdm

from pyrocopula.checks import State
from pyrocopula.covariates import Basis
from pyrocopula.data import Data
from pyrocopula.diagnostics.waic import waic
from pyrocopula.gp.elements import GRID, INDEPENDENCE, MAX_ELEMENTS, Mixture, parse_families
from pyrocopula.gp.latents import JointDraws
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.inference.engines import ENGINES
from pyrocopula.inference.evidence import Hyperparameters
from pyrocopula.inference.natural import Start, exact_elbo
from pyrocopula.inference.outcomes import are_narrow
from pyrocopula.inference.resolution import Attempt, Refiner
from pyrocopula.inference.rows import Rows
from pyrocopula.inference.spread import honest_spread
from pyrocopula.isolation import single_threaded
from pyrocopula.margins.trend import Trend
from pyrocopula.selection.change import Change, term_tests
from pyrocopula.selection.free_form import with_grid
from pyrocopula.selection.options import SEARCHES, FitOptions
from pyrocopula.selection.ranking import Ranker
from pyrocopula.selection.report import Report
from pyrocopula.selection.scorer import GAUSSIAN, Candidate, Scorer, without
from pyrocopula.selection.searches import STUDENT, grown
from pyrocopula.selection.sharing import Shared
from pyrocopula.selection.significance import ChangeTests

_SHORT = 0.05
# The nats by which an edge's own mixture must beat the one with its tree's prior.
_MARGIN = 4.0


class Resolution(NamedTuple):
    """Whether an edge's nodes may move; and, if they may multiply, its kernel's name."""

    moves: bool = False
    kernel: str | None = None

    @classmethod
    def of(cls, options: FitOptions) -> "Resolution":
        # A lengthscale prior speaks of the grid as it is.
        is_named = isinstance(options.kernel, str) and options.grid_size is None
        return cls(options.lengthscale_prior is None, str(options.kernel) if is_named else None)


@dataclass(frozen=True)
class EdgeJob:
    """One pair's complete rows, and how to fit them.

    Attributes:
        p_value, dependent: the screen's, and its verdict.
        describes: whether a pair that is not declared dependent still gets a Gaussian fit, for
            the sake of its τ and interval.
        validates: whether held-out groups judge the search. If not, WAIC does, on rows that count
            for as much as their groups say.
        shared: the prior that it has from the other pairs of its tree.
        is_alone: whether it is a plain pair that no other edge builds on.
    """

    data: Data
    prior: Prior
    options: FitOptions
    p_value: float = float("nan")
    dependent: bool = True
    resolution: Resolution = Resolution()
    describes: bool = False
    validates: bool = True
    shared: Shared | None = None
    is_alone: bool = True

    def fit(self) -> tuple[MixtureGP, Report]:
        data, options = self.data, self.options
        with single_threaded():
            rows = Rows.of_pair(data, str(options.device))
            if data.groups is not None and not data.basis.is_constant:
                products = np.prod(
                    ndtri((data.lower + data.upper).clip(1e-9, 2 - 1e-9) / 2), axis=1
                )
                rows = rows.weighted(self._trend.first_weight(products))
            steps = options.max_steps if options.engine == "natural" else None
            with ExitStack() as stack:
                on_fit = None
                # Even a hidden bar makes a lock, which a worker would leave behind.
                if options.progress:
                    on_fit = stack.enter_context(
                        tqdm(desc="Fitting", unit=" mixtures", leave=False)
                    ).update
                held = data.groups if self.validates else None
                scorer = Scorer(rows, self.prior, held, steps, on_fit)
                if self.shared is not None and not self.dependent:
                    return self._shrunk(scorer, {})
                scorer, best, tests = self._choose(scorer)
            rows, fit, terms = scorer.rows, best.fit, tests.pop("terms", {})
            outcome = exact_elbo(rows, fit), len(data), fit.converged, scorer.history, data.has_ties
            report = Report(scorer.measures(best), *outcome, tests=tests, terms=terms)
            units = None if data.groups is None else data.groups.units
            spread = None if fit.solution is None else honest_spread(rows, fit, units)
            gp = MixtureGP(best.elements, rows.basis, fit.latents(), spread)
            if (
                GRID in options.elements
                if options.elements
                else self.dependent and GRID in options.candidates
            ):
                gp, report = with_grid(gp, report, data, scorer, options)
            if self.shared is not None and not gp.latents:
                return self._shrunk(scorer, report.tests)
            is_done = options.engine == "natural" or not gp.latents
            return (gp, report) if is_done else self._refit(gp, report)

    def doubt(self) -> State:
        """A Gaussian's fit, which says how much dependence a verdict of none leaves open."""
        options = replace(self.options, engine="natural", batch_size=None, progress=False)
        job = replace(self, options=options, dependent=False, describes=True, validates=False)
        return job.fit()[0].to_state()

    def __call__(self) -> State:
        """`fit`, with a result that holds no classes, to cross processes and reach the disk."""
        gp, report = self.fit()
        return {"gp": gp.to_state(), "report": asdict(report)}

    @property
    def seconds(self) -> float:
        """About how long it takes."""
        return (0.1 + 2e-5 * len(self.data)) * (1 + 2 * self.data.has_ties)

    @cached_property
    def _trend(self) -> Trend:
        groups = self.data.groups
        codes = None if groups is None else np.unique(groups.codes, return_inverse=True)[1]
        return Trend(self.data.basis, self.data.positions, codes, may_grow=False)

    @cached_property
    def _candidates(self) -> Mixture:
        """Wide intervals hide a Student's tails and make it very slow, so the defaults omit it."""
        candidates, data = self.options.candidates, self.data
        is_slow = data.has_ties and candidates == parse_families(None) and not are_narrow(data)
        return without(candidates, GRID, *[STUDENT] * is_slow)

    def _choose(self, scorer: Scorer) -> tuple[Scorer, Candidate, State]:
        """The mixture, the scorer on the grid that it ends on, and the tests."""
        options = self.options
        if options.elements is not None:
            scorer, best = self._tempered(
                *self._refined(scorer, scorer.score(without(options.elements, GRID), "fit"))
            )
            return scorer, scorer.stop(best, "the mixture was given"), self._tested(scorer, best)[1]
        independence = scorer.score([INDEPENDENCE], "screen", note=f"p = {self.p_value:.2g}")
        best, reason = (
            independence,
            f"the screen finds no dependence at the level {options.alpha:g}",
        )
        if self.dependent and without(self._candidates, INDEPENDENCE):
            scorer, best, reason = self._searched(scorer)
        elif self.describes:
            best = scorer.score(GAUSSIAN, "describe")
        scorer, best = self._tempered(scorer, best)
        best, tests = self._tested(scorer, best)
        if best.fit.is_flat and not self.data.basis.is_constant:
            reason += "; the evidence prefers constant parameters"
        scorer, best = self._sharpened(scorer, best)
        if self.shared is not None:
            other, shared = self._with_shared_prior(scorer)
            # A curve that has its own evidence owes a constant nothing.
            margin = _MARGIN if best.fit.is_flat or self.shared.scale or self.prior.size == 1 else 0
            if scorer.gain(best) - other.gain(shared) < margin / len(self.data):
                scorer, best, reason = other, shared, "no mixture clearly beats its tree's prior"
        if self.dependent and not self.describes and scorer.gain(best) <= 0:
            best, reason = independence, "no mixture scores better than independence"
        return scorer, scorer.stop(best, reason), tests

    def _searched(self, scorer: Scorer) -> tuple[Scorer, Candidate, str]:
        search, most = SEARCHES[self.options.select], self.options.max_elements or MAX_ELEMENTS
        coarse, reason = search(scorer, self._candidates, most)
        coarse = scorer.score(coarse.elements, "finish")
        scorer, best = self._refined(scorer, coarse)
        if best.waic < 1.2 * coarse.waic < 0:  # the mixture was chosen to make up for the grid
            again, reason = search(scorer, self._candidates, most)
            best = scorer.score(again.elements, "finish")
        return scorer, best, reason

    def _tempered(self, scorer: Scorer, best: Candidate) -> tuple[Scorer, Candidate]:
        """With groups, each row counts for as much as the fit's own residuals say."""
        attempt = Attempt(scorer.rows, scorer.prior, best.fit)
        if self.data.groups is None or best.fit.solution is None:
            return scorer, best
        if (found := self._trend.tempered(attempt)) is attempt:
            return scorer, best
        scorer = scorer.on(found.rows, found.prior)
        return scorer, scorer.adopt(
            found.fit, "temper", f"a row counts for {found.rows.weight:.2g}"
        )

    def _sharpened(self, scorer: Scorer, best: Candidate) -> tuple[Scorer, Candidate]:
        """Groups differ mostly in the broad shape of a curve, so tempering by that can blur a
        mixture's detail. The search goes on with half of it, and held-out groups judge."""
        options, weight = self.options, scorer.rows.weight
        is_detailed = len(best.elements) > 1 and not best.fit.is_flat
        if not (is_detailed and weight < 0.5 and self.validates and options.select == "auto"):
            return scorer, best
        other = scorer.on(scorer.rows.weighted(weight**0.5), scorer.prior)
        other.tolerance /= 4  # an element that is kept needlessly costs less than one that is lost
        note = f"a row counts for {other.rows.weight:.2g}"
        start = other.fit("temper", best.elements, best.fit.state, note=note)
        ranker = Ranker(other.rows, without(self._candidates, STUDENT) or self._candidates)
        found = grown(other, ranker, start, options.max_elements or MAX_ELEMENTS)[0]
        return (other, found) if other.gain(found) > scorer.gain(best) else (scorer, best)

    def _tested(self, scorer: Scorer, curve: Candidate) -> tuple[Candidate, State]:
        """The curves, or constants if they are not supported; and the p-values."""
        data, found = self.data, {"p_dependent": self.p_value}
        if data.basis.is_constant:
            return curve, found
        tests = ChangeTests(scorer.rows.basis, data.positions, data.groups, self.options.seed)
        change = Change.test(scorer, curve, tests, self._candidates)
        has_curve = curve.fit.solution is not None
        found["p_varies"] = change.p_value
        if len(data.basis.terms) > 1:
            found |= term_tests(scorer, curve if has_curve else change.constant, tests)
        is_kept = not has_curve or change.supports(curve, self.is_alone)
        return curve if is_kept else change.constant, found

    def _refined(self, scorer: Scorer, best: Candidate) -> tuple[Scorer, Candidate]:
        """The same mixture on a grid that follows its curves, if that is better."""
        moves, kernel = self.resolution
        if not moves:
            return scorer, best

        def finer_prior(basis: Basis) -> Prior:
            prior = Prior.on(basis, kernel or "", fine=True)
            return prior.with_choices_of(self.prior)

        attempt = Attempt(scorer.rows, scorer.prior, best.fit)
        refiner = Refiner(finer_prior if kernel else None, _SHORT, self._trend.alike)
        found = refiner(attempt)
        if found is attempt:
            return scorer, best
        finer = scorer.on(found.rows, found.prior)
        candidate = finer.adopt(
            found.fit, "refine", f"on a grid of {found.rows.basis.size} moved nodes"
        )
        return (finer, candidate) if scorer.gain(best) < finer.gain(candidate) else (scorer, best)

    def _with_shared_prior(self, scorer: Scorer) -> tuple[Scorer, Candidate]:
        """A Gaussian, or a Student with constant df, under the prior of its tree."""
        shared, basis = self.shared, self.data.basis
        assert shared is not None
        element = STUDENT if shared.tail and STUDENT in self._candidates else GAUSSIAN[0]
        prior, flat = shared.prior(self.prior), [not shared.scale, True][: 1 + (element == STUDENT)]
        start = Start.at(np.zeros((len(flat), prior.size)), prior, prior.size > 1 and flat)
        if shared.scale:
            start.hyperparameters[0] = Hyperparameters(shared.lengthscale, np.log(shared.scale))
        other = scorer.on(
            scorer.rows if scorer.rows.basis is basis else scorer.rows.on(basis), prior
        )
        return other, other.fit("share", (element,), start, note="with the prior of its tree")

    def _shrunk(self, scorer: Scorer, tests: dict[str, float]) -> tuple[MixtureGP, Report]:
        """In place of independence. Nothing is claimed for it, so it is not validated."""
        scorer, shared = self._with_shared_prior(scorer)
        data, fit = self.data, shared.fit
        step = scorer.history[-1] | {"action": "stop", "note": "shrunk, and not declared dependent"}
        outcome = exact_elbo(scorer.rows, fit), len(data), fit.converged, [*scorer.history, step]
        report = Report({"waic": shared.waic}, *outcome, data.has_ties, tests, is_shrunk=True)
        return MixtureGP(shared.elements, data.basis, fit.latents()), report

    def _refit(self, chosen: MixtureGP, report: Report) -> tuple[MixtureGP, Report]:
        data, options = self.data, self.options
        gp, outcome = ENGINES[options.engine](chosen, data, options)
        pair = VineGP(data.basis, PAIR, {(0, 1): gp})
        measures = report.measures | {
            "waic": waic(pair.at_draws(JointDraws(100, options.seed)), data)
        }
        *earlier, last = report.history
        verdict = "converged" if outcome.converged else "gave up"
        ending = f"{options.engine.upper()} {verdict} after {outcome.steps} steps"
        score = last["score"] if data.groups else measures["waic"]
        history = [
            *earlier,
            last | measures | {"score": score, "note": f"{last['note']}; {ending}"},
        ]
        if data.groups is not None:
            gp = gp.with_latents(gp.latents, chosen.spread)
        report = replace(report, measures=measures, history=history)
        return gp, replace(report, elbo=outcome.elbo, converged=outcome.converged)
