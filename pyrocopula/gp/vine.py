"""A vine whose edges are mixtures with GP parameters: its Pyro model and guide."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyro
from torch import Tensor, nn

from pyrocopula.checks import UserValues, check_count
from pyrocopula.covariates import Basis
from pyrocopula.covariates.beyond import mixed_log_prob
from pyrocopula.data import Data
from pyrocopula.distributions import FactorCopula, IndependenceCopula, VineCopula, VineStructure
from pyrocopula.distributions.edges import Pair
from pyrocopula.distributions.factors import Roots
from pyrocopula.distributions.pair import Copula, PairCopula
from pyrocopula.distributions.vine import OnIntervals
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.elements import INDEPENDENCE
from pyrocopula.gp.factors import FactorGP, FactorValues
from pyrocopula.gp.latents import JointDraws
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.nesting import outside_rows, record, row_batch

Scopes = Mapping[Pair | None, str]
"""What comes before the names of each dependent edge's sites; under None, before the others."""
PAIR = VineStructure.cvine([0, 1])
FACTORS_KEY = (0, 0, 1)
"""Among `JointDraws`, where no margin or edge has it."""
Offsets = Mapping[Pair, Mapping[str, Tensor]]


def mean_log_prob(source: Any, data: Data, draws: int, seed: int | None) -> np.ndarray:
    """The log of each row's mean density over `source.each_draw`, of a vine or a whole model.

    A row beyond the range of x has the mean over its scenarios too.
    """

    def at(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
        own, total = replace(data.take(rows), positions=positions), np.full(len(rows), -np.inf)
        for model in source.each_draw(draws, seed):
            for part in model.batches(len(own)):
                total[part] = np.logaddexp(total[part], model.log_likelihood(own.take(part)))
        return total - np.log(max(draws, 1))

    return mixed_log_prob(data.basis, data.positions, at)


class Sampled(NamedTuple):
    """Every edge's latents on its grid, and the factors' values."""

    grids: dict[Pair, list[Tensor]]
    factors: FactorValues | None


class VineGP(nn.Module):
    """The dependent edges of a vine. A pair is a vine whose structure is `PAIR`.

    Args:
        as_pair: whether its copula is the one edge's own, and not a `VineCopula`.
        factors: its hidden roots, if it has any.
    """

    def __init__(
        self,
        basis: Basis,
        structure: VineStructure,
        edges: Mapping[Pair, MixtureGP],
        as_pair: bool = False,
        factors: FactorGP | None = None,
    ) -> None:
        super().__init__()
        self.basis, self.structure, self.as_pair = basis, structure, as_pair
        self.factors = factors
        self.edges = {pair: gp for pair, gp in edges.items() if gp.elements != (INDEPENDENCE,)}
        for (first, second), gp in self.edges.items():
            self.add_module(f"{first},{second}", gp)

    def at_mean(self) -> ConditionalVine:
        """The vine with its latents at their posterior mean."""
        means = cache(lambda pair: self.edges[pair].posterior.mean())
        return ConditionalVine(
            self.structure, self.edges, means, (), self.factors.mean() if self.factors else None
        )

    def at_draws(self, draws: JointDraws) -> ConditionalVine:
        """The vine at a batch of posterior draws."""
        edges = self.edges
        factors = self.factors.draws(draws.count, draws.rng(FACTORS_KEY)) if self.factors else None
        return ConditionalVine(
            self.structure, edges, lambda p: draws.grids(p, edges[p]), (draws.count,), factors
        )

    def at_prior(self, draws: JointDraws) -> ConditionalVine:
        """The same at draws of the prior."""
        rng, edges = draws.rng(FACTORS_KEY).spawn(1)[0], self.edges
        factors = self.factors.prior_draws(draws.count, rng) if self.factors else None
        grids = lru_cache(len(self.structure))(lambda pair: draws.prior_grids(pair, edges[pair]))
        return ConditionalVine(self.structure, edges, grids, (draws.count,), factors)

    @property
    def is_unfitted(self) -> bool:
        return any(gp.is_unfitted for gp in self.edges.values())

    def with_edges(self, edges: Mapping[Pair, MixtureGP]) -> "VineGP":
        return VineGP(
            self.basis, self.structure, self.edges | dict(edges), self.as_pair, self.factors
        )

    def with_samples(self, samples: Mapping[str, UserValues], scopes: Scopes) -> "VineGP":
        edges = {p: gp.with_samples(samples, scopes[p]) for p, gp in self.edges.items()}
        factors = self.factors and self.factors.with_samples(samples, scopes[None])
        return VineGP(self.basis, self.structure, edges, self.as_pair, factors)

    def each_draw(
        self, count: int, seed: int | np.random.Generator | None
    ) -> Iterator[ConditionalVine]:
        """The vine at each of `count` posterior draws in turn; with none, at the mean."""
        rng = np.random.default_rng(seed)
        if not check_count("draws", count, 0):
            yield self.at_mean()
        posteriors = {pair: gp.posterior for pair, gp in self.edges.items() if count}
        for number in range(count):
            part = slice(number, number + 1)
            grids = {
                pair: [grid[0] for grid in posterior.draws(count, rng, part)]
                for pair, posterior in posteriors.items()
            }
            factors = self.factors.draws(count, rng, part).take(0) if self.factors else None
            yield ConditionalVine(self.structure, self.edges, grids.__getitem__, (), factors)

    def copula(self, copulas: Mapping[Pair, PairCopula], roots: Roots | None) -> Copula:
        """The distribution with these edges and hidden roots."""
        if self.as_pair:
            return copulas.get((0, 1), IndependenceCopula()).validated()
        if self.factors is None or roots is None:
            return VineCopula(self.structure, copulas)
        return FactorCopula(*roots, self.structure, copulas, self.factors.lead is not None)

    def copula_at(
        self, vine: ConditionalVine, positions: np.ndarray | Tensor, single: bool = False
    ) -> Copula:
        roots = vine.factors.at(positions, single) if vine.factors else None
        return self.copula(vine.copulas(positions, single), roots)

    def sample_latents(self, scopes: Scopes) -> Sampled:
        """Inside a Pyro model: sample the latents of every edge, and of the factors."""
        with outside_rows():
            grids = {pair: gp.model(scopes[pair]) for pair, gp in self.edges.items()}
            return Sampled(grids, self.factors.model(scopes[None]) if self.factors else None)

    def recorded_copula(
        self, scopes: Scopes, sampled: Sampled, positions: Tensor, offsets: Offsets | None = None
    ) -> Copula:
        """The copula at the positions. Its parameters and weights become deterministic sites."""
        grids, factors = sampled
        stencil, copulas = cache(lambda basis: basis.stencil(positions)), {}
        for pair, gp in self.edges.items():
            own = gp.basis.stencil(gp.own(positions)) if gp.columns else stencil(gp.basis)
            copulas[pair] = copula = gp.copula(grids[pair], own, (offsets or {}).get(pair))
            if gp.latents:
                record(gp.curves(copula), scopes[pair], copula.batch_shape)
        return self.copula(copulas, factors.at(positions) if factors else None)

    def model(
        self,
        scopes: Scopes,
        positions: Tensor,
        u: Tensor | None,
        lower: Tensor | None = None,
        batch_size: int | None = None,
    ) -> Tensor:
        """Sample the latents, and observe or sample the site `u`."""
        sampled = self.sample_latents(scopes)
        rows, positions, u = row_batch(scopes[None], positions, u, batch_size)
        copula = self.recorded_copula(scopes, sampled, positions)
        with rows as batch:
            seen = copula if lower is None else OnIntervals(copula, lower[..., batch, :])
            return pyro.sample(scopes[None] + "u", seen, obs=u)

    def guide(self, scopes: Scopes) -> None:
        for pair, gp in self.edges.items():
            gp.guide(scopes[pair])
        if self.factors:
            self.factors.guide(scopes[None])

    def first(self, count: int) -> "VineGP":
        """The vine of the first variables of the order, numbered in that order."""
        number = {variable: k for k, variable in enumerate(self.structure.order[:count])}
        partners = [[number[v] for v in row] for row in self.structure.partners[:count]]
        edges = {
            (number[a], number[b]): gp for (a, b), gp in self.edges.items() if {a, b} <= set(number)
        }
        factors = self.factors.of_variables(list(number)) if self.factors and count > 1 else None
        return VineGP(self.basis, VineStructure(range(count), partners), edges, factors=factors)
