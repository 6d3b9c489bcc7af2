"""Fit one pair of columns. This is all that a worker runs for an edge."""

from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from tqdm import tqdm

from pyrocopula.checks import State
from pyrocopula.covariates import Basis
from pyrocopula.data import Data
from pyrocopula.diagnostics.waic import waic
from pyrocopula.gp.elements import INDEPENDENCE, FamilySpec, mixture_name, parse_mixture
from pyrocopula.gp.latents import JointDraws
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.inference.engines import ENGINES
from pyrocopula.inference.natural import exact_elbo
from pyrocopula.inference.resolution import Attempt, Refiner
from pyrocopula.inference.rows import Rows
from pyrocopula.inference.spread import honest_spread
from pyrocopula.isolation import single_threaded
from pyrocopula.margins.trend import Trend
from pyrocopula.selection.change import Change, term_tests
from pyrocopula.selection.options import SEARCHES, FitOptions
from pyrocopula.selection.scorer import GAUSSIAN, Candidate, Scorer
from pyrocopula.selection.significance import ChangeTests

_SHORT = 0.05


@dataclass(frozen=True)
class Report:
    """One pair's fit.

    Attributes:
        measures: "waic" and, with groups, "gain" and "gain_se", in nats a row.
        elbo: in nats, over all `rows`.
        history: a record for each candidate tried and each decision.
        has_ties: whether it was fitted to intervals.
        tests: p-values and q-values, by their names in a summary.
        terms: the p-value of each term of a sum, by its label.
    """

    measures: dict[str, float] = field(default_factory=lambda: {"waic": float("nan")})
    elbo: float = float("nan")
    rows: int = 0
    converged: bool = False
    history: list[State] = field(default_factory=list)
    has_ties: bool = False
    tests: dict[str, float] = field(default_factory=dict)
    terms: dict[str, float] = field(default_factory=dict)

    def transpose(self, families: FamilySpec) -> "Report":
        """The same report, with its mixtures named for the swapped pair."""

        def swapped(name: str) -> str:
            try:
                return mixture_name(e.transpose() for e in parse_mixture(name, families))
            except ValueError:  # a user's family that lost the search, and is no longer at hand
                return f"{name} (before the swap)"

        history = [step | {"mixture": swapped(step["mixture"])} for step in self.history]
        return replace(self, history=history)

    @classmethod
    def from_state(cls, state: State) -> "Report":
        measures, tests, terms = (
            {str(name): float(value) for name, value in dict(values).items()}
            for values in (state["measures"], state.get("tests", {}), state.get("terms", {}))
        )
        history = [dict(step) for step in state["history"]]
        return cls(
            cls().measures | measures,
            float(state["elbo"]),
            int(state["rows"]),
            bool(state["converged"]),
            history,
            bool(state["has_ties"]),
            tests=tests,
            terms=terms,
        )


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
    """

    data: Data
    prior: Prior
    options: FitOptions
    p_value: float = float("nan")
    dependent: bool = True
    resolution: Resolution = Resolution()
    describes: bool = False
    validates: bool = True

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
                scorer, best, tests = self._choose(scorer)
            rows, fit, terms = scorer.rows, best.fit, tests.pop("terms", {})
            outcome = exact_elbo(rows, fit), len(data), fit.converged, scorer.history, data.has_ties
            report = Report(scorer.measures(best), *outcome, tests=tests, terms=terms)
            units = None if data.groups is None else data.groups.units
            spread = None if fit.solution is None else honest_spread(rows, fit, units)
            gp = MixtureGP(best.elements, rows.basis, fit.latents(), spread)
            is_done = options.engine == "natural" or fit.solution is None
            return (gp, report) if is_done else self._refit(gp, report)

    def __call__(self) -> State:
        """`fit`, with a result that holds no classes, to cross processes and reach the disk."""
        gp, report = self.fit()
        return {"gp": gp.to_state(), "report": asdict(report)}

    @property
    def seconds(self) -> float:
        """About how long it takes."""
        return 0.1 + 2e-5 * len(self.data)

    @cached_property
    def _trend(self) -> Trend:
        groups = self.data.groups
        codes = None if groups is None else np.unique(groups.codes, return_inverse=True)[1]
        return Trend(self.data.basis, self.data.positions, codes, may_grow=False)

    def _choose(self, scorer: Scorer) -> tuple[Scorer, Candidate, State]:
        """The mixture, the scorer on the grid that it ends on, and the tests."""
        options = self.options
        if options.elements is not None:
            scorer, best = self._tempered(
                *self._refined(scorer, scorer.score(options.elements, "fit"))
            )
            return scorer, scorer.stop(best, "the mixture was given"), self._tested(scorer, best)[1]
        independence = scorer.score([INDEPENDENCE], "screen", note=f"p = {self.p_value:.2g}")
        best, reason = (
            independence,
            f"the screen finds no dependence at the level {options.alpha:g}",
        )
        if self.dependent:
            scorer, best, reason = self._searched(scorer)
        elif self.describes:
            best = scorer.score(GAUSSIAN, "describe")
        scorer, best = self._tempered(scorer, best)
        best, tests = self._tested(scorer, best)
        if best.fit.is_flat and not self.data.basis.is_constant:
            reason += "; the evidence prefers constant parameters"
        if (
            self.dependent
            and not self.describes
            and scorer.measures(best).get("gain", -best.waic) <= 0
        ):
            best, reason = independence, "no mixture scores better than independence"
        return scorer, scorer.stop(best, reason), tests

    def _searched(self, scorer: Scorer) -> tuple[Scorer, Candidate, str]:
        search, candidates = SEARCHES[self.options.select], self.options.candidates
        coarse, reason = search(scorer, candidates)
        coarse = scorer.score(coarse.elements, "finish")
        scorer, best = self._refined(scorer, coarse)
        if best.waic < 1.2 * coarse.waic < 0:  # the mixture was chosen to make up for the grid
            again, reason = search(scorer, candidates)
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

    def _tested(self, scorer: Scorer, curve: Candidate) -> tuple[Candidate, State]:
        """The curves, or constants if they are not supported; and the p-values."""
        data, found = self.data, {"p_dependent": self.p_value}
        if data.basis.is_constant:
            return curve, found
        tests = ChangeTests(scorer.rows.basis, data.positions, data.groups, self.options.seed)
        change = Change.test(scorer, curve, tests, self.options.candidates)
        has_curve = curve.fit.solution is not None
        found["p_varies"] = change.p_value
        if len(data.basis.terms) > 1:
            found |= term_tests(scorer, curve if has_curve else change.constant, tests)
        return change.constant if has_curve and not change.supports(curve) else curve, found

    def _refined(self, scorer: Scorer, best: Candidate) -> tuple[Scorer, Candidate]:
        """The same mixture on a grid that follows its curves, if that is better."""
        moves, kernel = self.resolution
        if not moves:
            return scorer, best

        def finer_prior(basis: Basis) -> Prior:
            prior = Prior.on(basis, kernel or "", fine=True)
            return replace(prior, means=self.prior.means, scales=self.prior.scales)

        attempt = Attempt(scorer.rows, scorer.prior, best.fit)
        refiner = Refiner(finer_prior if kernel else None, _SHORT, self._trend.alike)
        found = refiner(attempt)
        if found is attempt:
            return scorer, best
        finer = scorer.on(found.rows, found.prior)
        candidate = finer.adopt(
            found.fit, "refine", f"on a grid of {found.rows.basis.size} moved nodes"
        )
        gains = [
            s.measures(c).get("gain", -c.waic) for s, c in ((scorer, best), (finer, candidate))
        ]
        return (finer, candidate) if gains[1] > gains[0] else (scorer, best)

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
