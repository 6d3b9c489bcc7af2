"""What is kept of one pair's fit, besides its latents."""

from dataclasses import dataclass, field, replace

import numpy as np

from pyrocopula.checks import State
from pyrocopula.gp.elements import FamilySpec, mixture_name, parse_mixture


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
        is_shrunk: whether it only serves prediction, with too little evidence to be declared.
        effect: how many rows carry one independent row's evidence about its mean dependence.
        leeway: how far τ's band reaches beyond the model's own, below and above.
        loose: the posterior for contrasts, as in `inference.spread.Spread`.
        is_unexplained: whether the pair is plainly dependent, and its model misses most of that.
        doubt: for a lone pair that was found independent, the state of a Gaussian's fit.
    """

    measures: dict[str, float] = field(default_factory=lambda: {"waic": float("nan")})
    elbo: float = float("nan")
    rows: int = 0
    converged: bool = False
    history: list[State] = field(default_factory=list)
    has_ties: bool = False
    tests: dict[str, float] = field(default_factory=dict)
    terms: dict[str, float] = field(default_factory=dict)
    is_shrunk: bool = False
    effect: float = float("nan")
    leeway: tuple[float, float] = (0.0, 0.0)
    loose: np.ndarray | None = field(default=None, compare=False)
    is_unexplained: bool = False
    doubt: State | None = field(default=None, compare=False)

    @property
    def effective_rows(self) -> float:
        """How many independent rows would say as much about the mean dependence."""
        return self.rows / self.effect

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
        below, above = map(float, state.get("leeway", (0, 0)))
        return cls(
            cls().measures | measures,
            float(state["elbo"]),
            int(state["rows"]),
            bool(state["converged"]),
            history,
            bool(state["has_ties"]),
            tests=tests,
            terms=terms,
            is_shrunk=bool(state.get("is_shrunk")),
            effect=float(state.get("effect", "nan")),
            leeway=(below, above),
            loose=state.get("loose"),
            is_unexplained=bool(state.get("is_unexplained")),
            doubt=state.get("doubt"),
        )
