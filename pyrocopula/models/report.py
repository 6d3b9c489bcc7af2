"""What a fit leaves behind besides its guide."""

from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from pyrocopula.gp.elements import mixture_name, parse_mixture


@dataclass(frozen=True)
class Report:
    """One pair's fit.

    Attributes:
        measures: "waic" and, with groups, "gain" and "gain_se", in nats a row.
        elbo: in nats, over all `rows`.
        history: a record for each candidate tried and each decision.
    """

    measures: dict[str, float] = field(default_factory=lambda: {"waic": float("nan")})
    elbo: float = float("nan")
    rows: int = 0
    converged: bool = False
    history: list[dict[str, Any]] = field(default_factory=list)

    def history_table(self) -> pd.DataFrame:
        return pd.DataFrame(
            self.history, columns=["action", "mixture", "score", *self.measures, "note"]
        )

    def transpose(self, families: Any) -> "Report":
        """The same report, with its mixtures named for the swapped pair."""

        def swapped(name: str) -> str:
            try:
                return mixture_name(e.transpose() for e in parse_mixture(name, families))
            except ValueError:  # a user's family that lost the search, and is no longer at hand
                return f"{name} (before the swap)"

        history = [step | {"mixture": swapped(step["mixture"])} for step in self.history]
        return Report(self.measures, self.elbo, self.rows, self.converged, history)

    def to_state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Report":
        measures = {name: float(value) for name, value in dict(state["measures"]).items()}
        history = [dict(step) for step in state["history"]]
        return cls(
            measures, float(state["elbo"]), int(state["rows"]), bool(state["converged"]), history
        )
