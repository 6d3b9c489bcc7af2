"""A copula mixture whose parameters and weights are GPs of x."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyrocopula.checks import State
from pyrocopula.covariates import Basis, Stencil
from pyrocopula.distributions.guard import check_fingerprint, fingerprint
from pyrocopula.distributions.mixture import MixtureCopula
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.gp.elements import (
    GRID,
    FamilySpec,
    Mixture,
    canonical,
    mixture_name,
    own_families,
    parse_mixture,
)
from pyrocopula.gp.latent import Latent
from pyrocopula.gp.latents import LatentSet
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.sticks import STICK_SPREAD, stick_weights
from pyrocopula.gp.tau import MixtureTau


def latent_names(elements: Mixture) -> list[str]:
    """A name for each latent: every element's parameters, then the sticks."""
    parameters = [f"{e.name}.{p.name}" for e in elements for p in e.family.parameters]
    return parameters + [f"stick_{m}" for m in range(len(elements) - 1)]


def latent_priors(elements: Mixture, prior: Prior) -> list[Prior]:
    spreads = [p.spread for e in elements for p in e.family.parameters]
    spreads += [STICK_SPREAD] * (len(elements) - 1)
    return list(map(prior.for_latent, latent_names(elements), spreads))


def mixture_copula(elements: Mixture, latents: Sequence[Tensor]) -> PairCopula:
    """The copula at these values of the latents, with its components in canonical order."""
    values = iter(latents)
    parts = {e: e.copula(*(p.link(next(values)) for p in e.family.parameters)) for e in elements}
    if len(parts) == 1:
        return parts[elements[0]]
    shown = canonical(elements)
    weights = stick_weights(list(values))[..., [elements.index(element) for element in shown]]
    return MixtureCopula([parts[element] for element in shown], weights, validate_args=False)


class MixtureGP(LatentSet):
    """The latents of one mixture.

    Attributes:
        elements: in the order in which the sticks are broken, which need not be canonical.
        latents: in the order of `latent_names(elements)`.
    """

    def __init__(
        self,
        elements: Mixture,
        basis: Basis,
        latents: Sequence[Latent],
        spread: np.ndarray | None = None,
    ) -> None:
        super().__init__(basis, latent_names(elements), latents, spread)
        self.elements = elements

    @classmethod
    def unfitted(cls, elements: Mixture, basis: Basis, prior: Prior) -> "MixtureGP":
        if GRID in elements:
            raise ValueError(
                "A grid is estimated from data, so it cannot be unfitted. Use fit_pair, or put a "
                "GridCopula(density) in your model."
            )
        return cls(
            elements,
            basis,
            [Latent.unfitted(t) for own in latent_priors(elements, prior) for t in own.terms],
        )

    @property
    def name(self) -> str:
        return mixture_name(self.elements)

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
        self, grids: Sequence[Tensor], stencil: Stencil, offsets: Mapping[str, Tensor] | None = None
    ) -> PairCopula:
        """The copula for the latents' values on the grid, each `(..., size)`."""
        latents = dict(zip(self.names, map(stencil, grids), strict=True))
        for name, offset in (offsets or {}).items():
            latents[name] = latents[name] + offset
        return mixture_copula(self.elements, list(latents.values()))

    def reported(
        self, grids: Sequence[Tensor], positions: np.ndarray | Tensor
    ) -> dict[str, Tensor]:
        stencil = self.basis.stencil(positions)
        latents = [stencil(grid) for grid in grids]
        tau = MixtureTau(self.elements, latents)(latents)
        return (
            self.curves(self.copula(grids, stencil)) | {"tau": torch.from_numpy(tau)}
            if grids
            else {}
        )

    def mean_copula(self, positions: np.ndarray) -> PairCopula:
        """The copula at the latents' posterior mean."""
        return self.copula(self.posterior.mean(), self.basis.stencil(positions))

    def transpose(self) -> "MixtureGP":
        """The same latents, with the two variables swapped."""
        return MixtureGP(
            tuple(e.transpose() for e in self.elements), self.basis, self.latents, self.spread
        )

    def to_state(self) -> State:
        return {
            "elements": [element.name for element in self.elements],
            "parameters": self.names,
            "fingerprints": {f.name: fingerprint(f) for f in own_families(self.elements)},
            "tables": [np.frombuffer(element.table) for element in self.elements if element.table],
            "grid": self.basis.grid_state(),
            **self.latents_state(),
        }

    @classmethod
    def from_state(cls, state: State, basis: Basis, families: FamilySpec) -> "MixtureGP":
        elements, basis = parse_mixture(state["elements"], families), basis.with_grid(state["grid"])
        if GRID in elements:
            (table,) = state["tables"]
            grid = replace(GRID, table=np.asarray(table, float).tobytes())
            grid.copula()  # a damaged table fails here
            elements = tuple(grid if element == GRID else element for element in elements)
        for family in own_families(elements):
            check_fingerprint(family, state["fingerprints"].get(family.name))
        if latent_names(elements) != state["parameters"]:
            raise ValueError(
                f"it was saved with the parameters {state['parameters']}, but the families "
                f"supplied have {latent_names(elements)}"
            )
        return cls(elements, basis, *cls.read_latents(state, basis))
