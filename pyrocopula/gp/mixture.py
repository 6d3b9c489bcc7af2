"""A copula mixture whose parameters and weights are GPs of x: the Pyro model and its guide."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrocopula.distributions.mixture import MixtureCopula
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.domain import Domain
from pyrocopula.gp.elements import Mixture, canonical, mixture_name, parse_mixture
from pyrocopula.gp.latent import Latent
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.sticks import stick_weights


class Stencil:
    """Linear interpolation from the grid to some positions: f(x) = w(x)ᵀ g."""

    def __init__(self, domain: Domain, positions: np.ndarray, squeeze: bool = False) -> None:
        """With `squeeze`, there is one position, and results have no axis for it."""
        index, weight = domain.stencil(positions)
        self._squeeze = squeeze
        self._index = torch.from_numpy(np.ascontiguousarray(index.T))
        self._weight = torch.from_numpy(np.ascontiguousarray(weight.T))

    def __call__(self, grid: Tensor) -> Tensor:
        """`(..., size)` to `(..., positions)`."""
        values = grid.index_select(-1, self._index[0]) * self._weight[0]
        for index, weight in zip(self._index[1:], self._weight[1:], strict=True):
            values = torch.addcmul(values, grid.index_select(-1, index), weight)
        return values.squeeze(-1) if self._squeeze else values

    def take(self, rows: Tensor) -> "Stencil":
        """The interpolation to some of the positions."""
        new = copy.copy(self)
        new._index, new._weight = self._index[:, rows], self._weight[:, rows]
        return new


def latent_names(elements: Mixture) -> list[str]:
    """A name for each latent: every element's parameters, then the sticks."""
    parameters = [f"{e.name}.{p.name}" for e in elements for p in e.family.parameters]
    return parameters + [f"stick_{m}" for m in range(len(elements) - 1)]


def mixture_copula(elements: Mixture, latents: Sequence[Tensor]) -> PairCopula:
    """The copula at these values of the latents, with its components in canonical order."""
    values = iter(latents)
    parts = {e: e.copula(*(p.link(next(values)) for p in e.family.parameters)) for e in elements}
    if len(parts) == 1:
        return parts[elements[0]]
    shown = canonical(elements)
    weights = stick_weights(list(values))[..., [elements.index(element) for element in shown]]
    return MixtureCopula([parts[element] for element in shown], weights, validate_args=False)


class MixtureGP:
    """The latents of one mixture.

    Attributes:
        elements: in the order in which the sticks are broken, which need not be canonical.
        latents: in the order of `latent_names(elements)`.
    """

    def __init__(self, elements: Mixture, latents: Sequence[Latent]) -> None:
        self.elements, self.latents = elements, list(latents)
        self.latent_names = latent_names(elements)
        if len(self.latents) != len(self.latent_names):
            raise ValueError(f"{self.name} has {len(self.latent_names)} latents")

    @classmethod
    def unfitted(cls, elements: Mixture, prior: Prior) -> "MixtureGP":
        return cls(elements, [Latent.unfitted(prior) for _ in latent_names(elements)])

    @property
    def name(self) -> str:
        return mixture_name(self.elements)

    def model(self, scope: str = "") -> list[Tensor]:
        """Sample the latents, with `scope` before each site's name; return them on the grid."""
        grids = [
            latent.model(scope + name)
            for name, latent in zip(self.latent_names, self.latents, strict=True)
        ]
        # Under a plate of particles, Pyro leaves an axis of length 1 for the rows.
        return [grid.squeeze(-2) if grid.dim() > 1 else grid for grid in grids]

    def guide(self, scope: str = "") -> None:
        for name, latent in zip(self.latent_names, self.latents, strict=True):
            latent.guide(scope + name)

    def record(self, copula: PairCopula, scope: str = "") -> None:
        """Add the copula's parameters and weights to the trace. Call it in the plate of rows."""
        for name, value in self.curves(copula).items():
            pyro.deterministic(scope + name, value, event_dim=int(name == "weights"))

    def curves(self, copula: PairCopula) -> dict[str, Tensor]:
        """A copula's parameters by site name, such as "gaussian.rho", and any "weights"."""
        parts = copula.components if isinstance(copula, MixtureCopula) else [copula]
        curves = {
            f"{element.name}.{parameter.name}": getattr(part, parameter.name)
            for element, part in zip(canonical(self.elements), parts, strict=True)
            for parameter in element.family.parameters
        }
        return curves | ({"weights": copula.weights} if isinstance(copula, MixtureCopula) else {})

    def copula(
        self, grids: Sequence[Tensor], stencil: Stencil, validate: bool = False
    ) -> PairCopula:
        """The copula for the latents' values on the grid, each `(..., size)`.

        With `validate`, it checks its input as any distribution does.
        """
        copula = mixture_copula(self.elements, [stencil(grid) for grid in grids])
        copula._validate_args = validate and type(copula)._validate_args
        return copula

    def mean_copula(self, stencil: Stencil) -> PairCopula:
        """The copula at the latents' posterior mean."""
        return self.copula(self.means(), stencil)

    def means(self) -> list[Tensor]:
        """The posterior mean of each latent on the grid, `(size,)`."""
        return [latent.mean() for latent in self.latents]

    def draws(self, count: int, rng: np.random.Generator) -> list[Tensor]:
        """Posterior draws of each latent on the grid, `(count, size)`."""
        return [latent.draws(count, rng) for latent in self.latents]

    def at_draw(self, rng: np.random.Generator) -> "MixtureGP":
        """The mixture whose posterior mean is one posterior draw of this one."""
        return MixtureGP(self.elements, [latent.at_draw(rng) for latent in self.latents])

    def transpose(self) -> "MixtureGP":
        """The same latents, with the two variables swapped."""
        return MixtureGP(tuple(element.transpose() for element in self.elements), self.latents)

    def to_state(self) -> dict[str, Any]:
        return {
            "elements": [element.name for element in self.elements],
            "parameters": self.latent_names,
            "latents": [latent.to_state() for latent in self.latents],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], prior: Prior, families: Any) -> "MixtureGP":
        elements = parse_mixture(state["elements"], families)
        if latent_names(elements) != state["parameters"]:
            raise ValueError(
                f"it was saved with the parameters {state['parameters']}, but the families "
                f"supplied have {latent_names(elements)}"
            )
        return cls(elements, [Latent.from_state(latent, prior) for latent in state["latents"]])
