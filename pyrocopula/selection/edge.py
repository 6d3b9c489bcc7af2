"""Fit one pair of columns. This is all that a worker runs for an edge."""

from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from typing import NamedTuple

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
from pyrocopula.isolation import single_threaded
from pyrocopula.selection.options import SEARCHES, FitOptions
from pyrocopula.selection.scorer import Candidate, Scorer

_SHORT = 0.05


@dataclass(frozen=True)
class Report:
    """One pair's fit.

    Attributes:
        measures: "waic" and, with groups, "gain" and "gain_se", in nats a row.
        elbo: in nats, over all `rows`.
        history: a record for each candidate tried and each decision.
        has_ties: whether it was fitted to intervals.
    """

    measures: dict[str, float] = field(default_factory=lambda: {"waic": float("nan")})
    elbo: float = float("nan")
    rows: int = 0
    converged: bool = False
    history: list[State] = field(default_factory=list)
    has_ties: bool = False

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
        measures = {name: float(value) for name, value in dict(state["measures"]).items()}
        history = [dict(step) for step in state["history"]]
        return cls(
            measures,
            float(state["elbo"]),
            int(state["rows"]),
            bool(state["converged"]),
            history,
            bool(state["has_ties"]),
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
        p_value: the screen's, or None if the mixture is fixed.
        dependent: the screen's verdict.
    """

    data: Data
    prior: Prior
    options: FitOptions
    p_value: float | None = None
    dependent: bool = True
    resolution: Resolution = Resolution()

    def fit(self) -> tuple[MixtureGP, Report]:
        data, options = self.data, self.options
        with single_threaded():
            rows = Rows.of_pair(data, str(options.device))
            steps = options.max_steps if options.engine == "natural" else None
            with ExitStack() as stack:
                on_fit = None
                # Even a hidden bar makes a lock, which a worker would leave behind.
                if options.progress:
                    on_fit = stack.enter_context(
                        tqdm(desc="Fitting", unit=" mixtures", leave=False)
                    ).update
                scorer, best = self._choose(Scorer(rows, self.prior, data.groups, steps, on_fit))
            rows = scorer.rows
            elbo, fit = exact_elbo(rows, best.fit), best.fit
            report = Report(
                scorer.measures(best), elbo, len(data), fit.converged, scorer.history, data.has_ties
            )
            gp = MixtureGP(best.elements, rows.basis, fit.latents())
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

    def _choose(self, scorer: Scorer) -> tuple[Scorer, Candidate]:
        """The mixture, and the scorer on the grid that it ends on."""
        options = self.options
        if options.elements is not None:
            scorer, best = self._refined(scorer, scorer.score(options.elements, "fit"))
            return scorer, scorer.stop(best, "the mixture was given")
        independence = scorer.score([INDEPENDENCE], "screen", note=f"p = {self.p_value:.2g}")
        best, reason = (
            independence,
            f"the screen finds no dependence at the level {options.alpha:g}",
        )
        if self.dependent:
            search = SEARCHES[options.select]
            coarse, reason = search(scorer, options.candidates)
            coarse = scorer.score(coarse.elements, "finish")
            scorer, best = self._refined(scorer, coarse)
            if best.waic < 1.2 * coarse.waic < 0:  # the mixture was chosen to make up for the grid
                again, reason = search(scorer, options.candidates)
                best = scorer.score(again.elements, "finish")
            best = scorer.flat_unless_supported(best)
            if best.fit.is_flat:
                reason += "; the evidence prefers constant parameters"
            if scorer.measures(best).get("gain", -best.waic) <= 0:
                best, reason = independence, "no mixture scores better than independence"
        return scorer, scorer.stop(best, reason)

    def _refined(self, scorer: Scorer, best: Candidate) -> tuple[Scorer, Candidate]:
        """The same mixture on a grid that follows its curves, if that is better."""
        moves, kernel = self.resolution
        if not moves:
            return scorer, best

        def finer_prior(basis: Basis) -> Prior:
            prior = Prior.on(basis, kernel or "", fine=True)
            return replace(prior, means=self.prior.means, scales=self.prior.scales)

        groups, attempt = self.data.groups, Attempt(scorer.rows, scorer.prior, best.fit)
        refiner = Refiner(finer_prior if kernel else None, _SHORT, groups.codes if groups else None)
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
        data, options, rows = self.data, self.options, len(self.data)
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
        return gp, Report(measures, outcome.elbo, rows, outcome.converged, history, data.has_ties)
