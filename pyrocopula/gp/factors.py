"""Hidden factors whose loadings are GPs of x: their Pyro model and guide.

Column j's loading on a factor is exp(g(x))·vⱼ(x), where all columns share the log gain g. The
shared scale has 2 + exp(3 + h(x)) degrees of freedom. A constant h has a grid of one node.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from pyrocopula.checks import State, UserValues
from pyrocopula.covariates import Basis
from pyrocopula.distributions.factors import Roots
from pyrocopula.gp.alike import AlikeCurves
from pyrocopula.gp.posterior import EVERY

LOG_DF = 3.0
SCALE = "factors.df"


def factor_names(count: int) -> list[str]:
    return [f"factor_{number + 1}" for number in range(count)]


def degrees(h: Tensor) -> Tensor:
    return 2 + (LOG_DF + h).exp()


@dataclass(frozen=True, eq=False)
class FactorValues:
    """The factors at known values of their sites, each `(*batch, curves, r)`."""

    gp: "FactorGP"
    z: Mapping[str, Tensor]

    def take(self, draws: np.ndarray | int) -> "FactorValues":
        return replace(self, z={name: z[draws] for name, z in self.z.items()})

    def at(self, positions: np.ndarray | Tensor, single: bool = False) -> Roots:
        """With the batch shape `(*batch, n)`; if `single`, `batch`."""
        stencil = self.gp.basis.stencil(positions)

        def curves(name: str) -> Tensor:
            return (self.z[name] @ stencil(self.gp.parts[name].root.to(self.z[name]))).mT

        names = factor_names(self.gp.count)
        each = [curves(f"{name}.loadings") * curves(f"{name}.gain").exp() for name in names]
        loadings = torch.stack(each, -1)
        df = None
        if SCALE in self.z:
            is_constant = self.gp.parts[SCALE].root.shape[1] == 1
            df = degrees((self.z[SCALE] if is_constant else curves(SCALE))[..., 0])
        if single:
            return Roots(loadings[..., 0, :, :], None if df is None else df[..., 0])
        return Roots(loadings, df)

    def taus(self, positions: np.ndarray | Tensor) -> Tensor:
        """Each variable's Kendall's τ with each factor, `(*batch, n, d, k)`."""
        roots, lead = self.at(positions), self.gp.lead
        tau = 2 / math.pi * (roots.loadings / roots.spread[..., None]).asin()
        if lead is None:
            return tau
        return torch.cat([tau[..., :lead, :], 0 * tau[..., :1, :], tau[..., lead:, :]], -2)


class FactorGP(nn.Module):
    """The latents of a vine's hidden roots.

    Args:
        parts: by site: "factor_1.loadings", "factor_1.gain" and so on, and any "factors.df".
        lead: the vine's first root, if its tree comes before the factors. It has no loadings.
        effective_rows: for each factor, how many independent rows its training rows were worth.
        has_ties: whether those rows were intervals.
    """

    def __init__(
        self,
        basis: Basis,
        parts: Mapping[str, AlikeCurves],
        lead: int | None,
        effective_rows: Sequence[float],
        has_ties: bool,
    ) -> None:
        super().__init__()
        self.basis, self.parts, self.lead = basis, dict(parts), lead
        self.effective_rows, self.has_ties = list(effective_rows), has_ties
        self.count = len(self.effective_rows)
        for number, curves in enumerate(parts.values()):
            self.add_module(str(number), curves)

    def _values(self, z: Callable[[str, AlikeCurves], Tensor]) -> FactorValues:
        return FactorValues(self, {name: z(name, own) for name, own in self.parts.items()})

    def _with(
        self, part: Callable[[str, AlikeCurves], AlikeCurves], lead: int | None
    ) -> "FactorGP":
        parts = {name: part(name, own) for name, own in self.parts.items()}
        return FactorGP(self.basis, parts, lead, self.effective_rows, self.has_ties)

    def mean(self) -> FactorValues:
        return self._values(lambda _, own: own.loc)

    def draws(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> FactorValues:
        return self._values(lambda _, own: own.draws(count, rng, part))

    def prior_draws(self, count: int, rng: np.random.Generator) -> FactorValues:
        return self._values(
            lambda _, own: torch.from_numpy(rng.standard_normal((count, *own.loc.shape)))
        )

    def model(self, scope: str) -> FactorValues:
        return self._values(lambda name, own: own.model(scope + name))

    def guide(self, scope: str) -> None:
        for name, own in self.parts.items():
            own.guide(scope + name)

    def with_samples(self, samples: Mapping[str, UserValues], scope: str) -> "FactorGP":
        return self._with(lambda name, own: own.with_samples(samples, scope + name), self.lead)

    def of_variables(self, variables: Sequence[int]) -> "FactorGP":
        """For these alone, numbered in this order. Any `lead` must be the first of them."""
        rows = [v - (self.lead is not None and v > self.lead) for v in variables if v != self.lead]
        lead = None if self.lead is None else 0
        return self._with(
            lambda name, own: own.take(rows) if name.endswith("loadings") else own, lead
        )

    def to_state(self) -> State:
        parts = {name: own.to_state() for name, own in self.parts.items()}
        fit = {"effective_rows": self.effective_rows, "has_ties": self.has_ties}
        return {"parts": parts, "lead": self.lead, **fit}

    @classmethod
    def from_state(cls, state: State, basis: Basis, order: Sequence[int]) -> "FactorGP":
        """`order` is the vine's."""
        lead, rows = state["lead"], list(map(float, state["effective_rows"]))
        if lead not in (None, order[0]) or not rows:
            raise ValueError("its factors do not fit its structure")
        kinds = {"loadings": len(order) - (lead is not None), "gain": 1}
        sizes = {
            f"{name}.{kind}": (count, basis.size)
            for name in factor_names(len(rows))
            for kind, count in kinds.items()
        }
        if SCALE in state["parts"]:
            sizes[SCALE] = 1, 1 if state["parts"][SCALE]["root"].shape == (1, 1) else basis.size
        parts = {
            name: AlikeCurves.from_state(state["parts"][name], *own) for name, own in sizes.items()
        }
        return cls(basis, parts, lead, rows, bool(state["has_ties"]))
