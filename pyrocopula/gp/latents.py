"""The latents of one likelihood: a copula mixture's, or a margin's."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from itertools import cycle
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from pyrocopula.checks import State, UserValues
from pyrocopula.covariates import Basis
from pyrocopula.gp.latent import Latent
from pyrocopula.gp.posterior import (
    GuidePosterior,
    Posterior,
    PriorPosterior,
    SampledPosterior,
    SpreadPosterior,
)

Positions = TypeVar("Positions", np.ndarray, Tensor)
_CACHED_SETS = 64
_USUAL_LENGTHSCALE = 0.5


class LatentSet(nn.Module):
    """Named latents on one grid. `scope` comes before the name of each of their Pyro sites.

    Attributes:
        latents: for each name, a `Latent` for each term of x.
        columns: in a model with a history, those of the model's positions that are its own.
    """

    columns: list[int] | None = None

    def __init__(
        self,
        basis: Basis,
        names: Sequence[str],
        latents: Sequence[Latent],
        spread: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        if len(names) * len(basis.terms) != len(latents):
            raise ValueError(f"{len(latents)} latents are given for {list(names)}")
        if spread is not None and not (
            spread.shape[1:] == (len(names), basis.size) and np.isfinite(spread).all()
        ):
            raise ValueError("the latents' covariance is malformed")
        self.basis, self.names, self.latents = basis, list(names), list(latents)
        self._spread = None if spread is None else (spread, self._locs())
        for number, latent in enumerate(latents):
            self.add_module(str(number), latent)

    def items(self) -> Iterator[tuple[str, Latent]]:
        """Each `Latent` with its name, which in a sum ends in its term's."""
        terms = self.basis.terms
        endings = [f".{term.label}" for term in terms] if len(terms) > 1 else [""]
        return zip((n + end for n in self.names for end in endings), self.latents, strict=True)

    def own(self, positions: Positions) -> Positions:
        """Its own positions, from those of the model that holds it."""
        return positions if self.columns is None else positions[:, self.columns]

    def _locs(self) -> Tensor:
        return torch.cat([latent.loc for latent in self.latents])

    @property
    def spread(self) -> np.ndarray | None:
        """A root of the covariance that stands in for the guide's, until that is trained again."""
        is_current = self._spread is not None and torch.allclose(self._spread[1], self._locs())
        return self._spread[0] if self._spread and is_current else None

    def latents_state(self) -> State:
        return {"latents": [latent.to_state() for latent in self.latents], "spread": self.spread}

    @staticmethod
    def read_latents(state: State, basis: Basis) -> tuple[list[Latent], np.ndarray | None]:
        latents = list(map(Latent.from_state, state["latents"], cycle(basis.terms)))
        return latents, state.get("spread")

    @property
    def is_unfitted(self) -> bool:
        return bool(self.latents) and not any(latent.is_trained for latent in self.latents)

    @property
    def posterior(self) -> Posterior:
        terms = len(self.basis.terms)
        samples = [latent.samples for latent in self.latents if latent.samples is not None]
        if samples and len(samples) == len(self.latents):
            return SampledPosterior(self.latents, terms, samples)
        if (spread := self.spread) is not None:
            return SpreadPosterior(self.latents, terms, spread)
        return (PriorPosterior if self.is_unfitted else GuidePosterior)(self.latents, terms)

    def with_latents(self, latents: Sequence[Latent], spread: np.ndarray | None = None) -> Self:
        new = copy.copy(self)
        LatentSet.__init__(new, self.basis, self.names, latents, spread)
        return new

    def with_samples(self, samples: Mapping[str, UserValues], scope: str) -> Self:
        """A copy whose posterior is these samples of the Pyro sites."""
        return self.with_latents(
            [f.with_samples(samples, scope + name) for name, f in self.items()]
        )

    def model(self, scope: str, swap: Callable[..., Any] = lambda n, k, p: p) -> list[Tensor]:
        """Sample the latents, and return them on the grid. `swap` takes a `Latent`'s number, and
        then is a `Swap`."""
        each = enumerate(self.items())
        grids = [latent.model(scope + name, partial(swap, n)) for n, (name, latent) in each]
        if (terms := len(self.basis.terms)) > 1:
            grids = [torch.cat(grids[k : k + terms], -1) for k in range(0, len(grids), terms)]
        # Under a plate of particles, Pyro leaves an axis of length 1 for the rows.
        return [grid.squeeze(-2) if grid.dim() > 1 else grid for grid in grids]

    def guide(self, scope: str) -> None:
        for name, latent in self.items():
            latent.guide(scope + name)

    def reported(
        self, grids: Sequence[Tensor], positions: np.ndarray | Tensor
    ) -> dict[str, Tensor]:
        """The curves that users read, by site name, for these values of the latents."""
        raise NotImplementedError


def follow_fits(basis: Basis, fitted: Sequence[LatentSet]) -> None:
    """Give each term, in `basis` and in the fits' grids, the shortest lengthscale as its reach."""
    lengths = defaultdict(list)
    for latents in fitted:
        for term, latent in zip(cycle(latents.basis.terms), latents.latents):
            if latent.varies:
                lengths[term.label].append(float(latent.lengthscale))
    for grid in (basis, *(latents.basis for latents in fitted)):
        for term in grid.terms:
            term.remember(min(lengths[term.label], default=_USUAL_LENGTHSCALE))


class JointDraws:
    """`count` draws of all of a model's latents, the same each time that they are asked for.

    Each set has a `key` of whole numbers. A large model's draws are made again, and not all held.

    Attributes:
        known, known_priors: the draws of sets that depend on others, by key.
    """

    def __init__(self, count: int, seed: int | None) -> None:
        self.count, self._entropy = count, int(np.random.default_rng(seed).integers(2**63))
        self.grids = lru_cache(_CACHED_SETS)(self._grids)
        self.known: dict[tuple[int, ...], list[Tensor]] = {}
        self.known_priors: dict[tuple[int, ...], list[Tensor]] = {}

    def rng(self, key: tuple[int, ...]) -> np.random.Generator:
        return np.random.default_rng([self._entropy, *key])

    def _grids(self, key: tuple[int, ...], latents: LatentSet) -> list[Tensor]:
        return self.known.get(key) or latents.posterior.draws(self.count, self.rng(key))

    def prior_grids(self, key: tuple[int, ...], latents: LatentSet) -> list[Tensor]:
        prior = PriorPosterior(latents.latents, len(latents.basis.terms))
        return self.known_priors.get(key) or prior.draws(self.count, self.rng(key).spawn(1)[0])

    def log_prior(self, key: tuple[int, ...], latents: LatentSet) -> dict[str, Tensor]:
        """For each latent, the log prior density of its sites in each draw."""
        if isinstance(posterior := latents.posterior, GuidePosterior) and key in self.known:
            drawn = posterior.nearest(self.known[key])
        else:
            drawn = posterior.sites(self.count, self.rng(key))
        return {n: f.log_prior(s) for (n, f), s in zip(latents.items(), drawn, strict=True)}
