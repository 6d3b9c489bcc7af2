"""A vine at known values of its latents: a distribution of u for every x."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrocopula.data import Data, Ends
from pyrocopula.distributions import vine as vines
from pyrocopula.distributions.numerics import inside
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.distributions.plan import Plan, compile_plan
from pyrocopula.distributions.rectangle import Interval
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.memory import FORMULA, batches

# A latent that moves less than this along x changes a log-density by about as little.
_FLAT = 1e-4


@dataclass(frozen=True, eq=False)
class ConditionalVine:
    """c(u | x). Uniforms are `(..., n, d)`, and broadcast with n positions.

    Attributes:
        grids: an edge's latents on its grid, each `(*batch, size)`.
        batch: `(draws,)` if there are several values of the latents. Results then have it too.
    """

    structure: VineStructure
    edges: Mapping[vines.Pair, MixtureGP]
    grids: Callable[[vines.Pair], list[Tensor]]
    batch: tuple[int, ...] = ()
    least_values = 2

    @cached_property
    def plan(self) -> Plan:
        return compile_plan(self.structure, tuple(self.edges))

    @property
    def dimensions(self) -> int:
        return len(self.structure)

    def take(self, draws: np.ndarray) -> "ConditionalVine":
        """Some of the batch."""
        return replace(self, grids=lambda p: [g[draws] for g in self.grids(p)], batch=draws.shape)

    def batches(self, rows: int) -> Iterator[slice]:
        """Slices of the rows, each small enough to evaluate at once."""
        return batches(rows, max(FORMULA, self.dimensions) * int(np.prod(self.batch)))

    def lookup(
        self, positions: np.ndarray | Tensor, single: bool = False, rough: bool = False
    ) -> vines.Lookup:
        """Builds an edge's copula at the positions, when it is asked for.

        If `rough`, an edge that is flat along x is built at one position, and broadcasts. A row
        that meets many values of x then pays once for all that does not depend on them.
        """
        stencil = cache(lambda basis, count: basis.stencil(positions[:count], single))

        def copula(pair: vines.Pair) -> PairCopula:
            edge, grids = self.edges[pair], self.grids(pair)
            is_flat = rough and all(grid.max() - grid.min() < _FLAT for grid in grids)
            return edge.copula(grids, stencil(edge.basis, 1 if is_flat else None))

        return copula

    def copulas(
        self, positions: np.ndarray | Tensor, single: bool = False
    ) -> dict[vines.Pair, PairCopula]:
        return dict(zip(self.edges, map(self.lookup(positions, single), self.edges), strict=True))

    def columns(self, u: np.ndarray, positions: np.ndarray) -> list[Tensor]:
        """The columns of u, moved inside the unit interval and broadcast with the positions."""
        shape = np.broadcast_shapes(u.shape[:-1], (*self.batch, len(positions)))
        columns = inside(torch.from_numpy(np.array(np.moveaxis(u, -1, 0), dtype=float, order="C")))
        return [column.expand(shape) for column in columns]

    def log_prob(self, u: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """log c, in nats. An edge that needs a missing value adds nothing."""
        return vines.log_prob(self.plan, self.lookup(positions), self.columns(u, positions)).numpy()

    def log_likelihood(self, data: Data) -> np.ndarray:
        return self.log_likelihood_tensor(data).numpy()

    def log_likelihood_tensor(self, data: Data) -> Tensor:
        """log c, or with ties its mean over each row's intervals."""
        total = vines.log_prob(self.plan, self.lookup(data.positions), self._observed(data))
        return total.expand(*self.batch, len(data))

    def _observed(self, data: Data, as_intervals: bool = False) -> list[Any]:
        if not (as_intervals or data.has_ties):
            return self.columns(data.upper, data.positions)
        lower, upper = (torch.from_numpy(ends.T.copy()) for ends in (data.lower, data.upper))
        return list(map(Interval, lower, upper))

    def edge_data(self, data: Data, pair: vines.Pair) -> Data:
        """The conditional intervals that an edge describes."""
        return data.holding(self.conditionals(data, self.plan.inputs(self.structure.edge(*pair))))

    def conditionals(self, data: Data, slots: Sequence[int]) -> Ends:
        """The conditional intervals in these slots of the plan, `(n, slots)`."""
        upper, has_ties = np.empty((len(data), len(slots))), data.has_ties
        lower = np.empty_like(upper) if has_ties else upper
        for rows in self.batches(len(data)):
            part = data.take(rows)
            columns = self._observed(part, has_ties)
            found = vines.read_slots(self.plan, self.lookup(part.positions), columns, slots)
            for k, column in enumerate(found):
                lower[rows, k], upper[rows, k] = column if has_ties else (column, column)
        return lower, upper

    def rosenblatt(self, data: Data, seed: int | None = 0) -> np.ndarray:
        """Each variable's CDF given those before it. A tie gets a random place in its interval."""
        lower, upper = self.conditionals(data, self.plan.final_slots)
        if lower is upper:
            return upper
        return lower + np.random.default_rng(seed).random(upper.shape) * (upper - lower)

    def draw(self, p: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The inverse Rosenblatt transform of independent uniforms."""
        return self.draw_given(p, positions, ())[0]

    def draw_given(
        self,
        p: np.ndarray,
        positions: np.ndarray,
        given: Collection[int],
        limits: vines.Limits = vines.NO_LIMITS,
        weight_only: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`draw`, keeping the `given` columns; and the log of its importance weight."""
        lookup, columns = self.lookup(positions), self.columns(p, positions)
        columns, log_weight = vines.inverse_rosenblatt(
            self.plan, lookup, columns, given, limits, weight_only
        )
        return torch.stack(columns, dim=-1).numpy(), log_weight.numpy()
