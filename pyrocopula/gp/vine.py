"""A vine whose edges are mixtures with GP parameters: its Pyro model and guide."""

from collections.abc import Iterator, Mapping
from functools import cache, lru_cache

import numpy as np
import pyro
from torch import Tensor, nn

from pyrocopula.checks import check_count
from pyrocopula.covariates import Basis
from pyrocopula.distributions import IndependenceCopula, VineCopula, VineStructure
from pyrocopula.distributions.pair import Copula, PairCopula
from pyrocopula.distributions.vine import Pair
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.elements import INDEPENDENCE
from pyrocopula.gp.mixture import MixtureGP

Scopes = Mapping[Pair | None, str]
"""What comes before the names of each dependent edge's sites; under None, before the others."""
PAIR = VineStructure.cvine([0, 1])
_CACHED_EDGES = 64


class VineGP(nn.Module):
    """The dependent edges of a vine. A pair is a vine whose structure is `PAIR`.

    Args:
        as_pair: whether its copula is the one edge's own, and not a `VineCopula`.
    """

    def __init__(
        self,
        basis: Basis,
        structure: VineStructure,
        edges: Mapping[Pair, MixtureGP],
        as_pair: bool = False,
    ) -> None:
        super().__init__()
        self.basis, self.structure, self.as_pair = basis, structure, as_pair
        self.edges = {pair: gp for pair, gp in edges.items() if gp.elements != (INDEPENDENCE,)}
        for (first, second), gp in self.edges.items():
            self.add_module(f"{first},{second}", gp)

    def at_mean(self) -> ConditionalVine:
        """The vine with its latents at their posterior mean."""
        means = cache(lambda pair: self.edges[pair].posterior.mean())
        return ConditionalVine(self.structure, self.edges, means)

    def at_draws(self, count: int, seed: int | None) -> ConditionalVine:
        """A batch of posterior draws. A large vine's are made again when needed, not all held."""
        entropy = int(np.random.default_rng(seed).integers(2**63))

        @lru_cache(maxsize=_CACHED_EDGES)
        def grids(pair: Pair) -> list[Tensor]:
            return self.edges[pair].posterior.draws(count, np.random.default_rng([entropy, *pair]))

        return ConditionalVine(self.structure, self.edges, grids, (count,))

    def each_draw(
        self, count: int, seed: int | np.random.Generator | None
    ) -> Iterator[ConditionalVine]:
        """The vine at each of `count` posterior draws in turn; with none, at the mean."""
        rng = np.random.default_rng(seed)
        if not check_count("draws", count, 0):
            yield self.at_mean()
        posteriors = {pair: gp.posterior for pair, gp in self.edges.items() if count}
        for number in range(count):
            grids = {
                pair: [grid[0] for grid in posterior.draws(count, rng, slice(number, number + 1))]
                for pair, posterior in posteriors.items()
            }
            yield ConditionalVine(self.structure, self.edges, grids.__getitem__)

    def copula(self, copulas: Mapping[Pair, PairCopula]) -> Copula:
        """The distribution with these edges."""
        if self.as_pair:
            return copulas.get((0, 1), IndependenceCopula()).validated()
        return VineCopula(self.structure, copulas)

    def sample_latents(self, scopes: Scopes) -> ConditionalVine:
        """Inside a Pyro model: sample every edge's latents."""
        grids = {pair: gp.model(scopes[pair]) for pair, gp in self.edges.items()}
        return ConditionalVine(self.structure, self.edges, grids.__getitem__)

    def model(
        self, scopes: Scopes, positions: Tensor, u: Tensor | None, batch_size: int | None = None
    ) -> Tensor:
        """Sample the latents, and observe or sample the site `u`."""
        vine = self.sample_latents(scopes)
        with pyro.plate(scopes[None] + "rows", len(positions), batch_size, dim=-1) as batch:
            if batch_size is not None:
                positions, u = positions[batch], None if u is None else u[..., batch, :]
            copulas = vine.copulas(positions)
            for pair, gp in self.edges.items():
                for name, value in gp.curves(copulas[pair]).items():
                    pyro.deterministic(scopes[pair] + name, value, int(name == "weights"))
            return pyro.sample(scopes[None] + "u", self.copula(copulas), obs=u)

    def guide(self, scopes: Scopes) -> None:
        for pair, gp in self.edges.items():
            gp.guide(scopes[pair])

    def first(self, count: int) -> "VineGP":
        """The vine of the first variables of the order, numbered in that order."""
        number = {variable: k for k, variable in enumerate(self.structure.order[:count])}
        partners = [[number[v] for v in row] for row in self.structure.partners[:count]]
        edges = {
            (number[a], number[b]): gp for (a, b), gp in self.edges.items() if {a, b} <= set(number)
        }
        return VineGP(self.basis, VineStructure(range(count), partners), edges)
