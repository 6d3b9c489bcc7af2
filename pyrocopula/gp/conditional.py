"""A vine at known values of its latents: a distribution of u for every x."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrocopula.data import Data, Ends
from pyrocopula.distributions.edges import NO_LIMITS, Edges, Limits, Lookup, Pair, read_slots
from pyrocopula.distributions.factor_edges import PARTICLES
from pyrocopula.distributions.gaps import marginal_log_prob
from pyrocopula.distributions.led import with_factors
from pyrocopula.distributions.numerics import inside
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.distributions.plan import Plan, compile_plan
from pyrocopula.distributions.rectangle import Interval
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.gp.factors import SCALE, FactorValues
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.memory import FORMULA, batches

# A latent that moves less than this along x changes a log-density by about as little.
_FLAT = 1e-4
PROPOSALS = 8  # for one draw of a row's factors


@dataclass(frozen=True, eq=False)
class ConditionalVine:
    """c(u | x). Uniforms are `(..., n, d)`, and broadcast with n positions.

    Attributes:
        grids: an edge's latents on its grid, each `(*batch, size)`.
        batch: `(draws,)` if there are several values of the latents. Results then have it too.
        factors: the values of its hidden roots' latents, if it has any.
    """

    structure: VineStructure
    edges: Mapping[Pair, MixtureGP]
    grids: Callable[[Pair], list[Tensor]]
    batch: tuple[int, ...] = ()
    factors: FactorValues | None = None
    least_values = 2

    @cached_property
    def plan(self) -> Plan:
        return compile_plan(self.structure, tuple(self.edges))

    @property
    def dimensions(self) -> int:
        return len(self.structure)

    @property
    def noise(self) -> int:
        """How many independent uniforms a draw takes."""
        hidden = self.factors.gp.count + (SCALE in self.factors.z) if self.factors else 0
        return self.dimensions + hidden

    @property
    def linked(self) -> Collection[int]:
        """The variables that depend on others."""
        return range(self.dimensions) if self.factors else {v for pair in self.edges for v in pair}

    @property
    def width(self) -> int:
        """How many values one row holds while it is evaluated."""
        return self.dimensions * (4 * self.factors.gp.count if self.factors else 1)

    def take(self, draws: np.ndarray) -> "ConditionalVine":
        """Some of the batch."""
        factors = self.factors and self.factors.take(draws)
        return replace(
            self,
            grids=lambda p: [g[draws] for g in self.grids(p)],
            batch=draws.shape,
            factors=factors,
        )

    def independent(self) -> "ConditionalVine":
        return replace(self, edges={}, factors=None)

    def batches(self, rows: int) -> Iterator[slice]:
        """Slices of the rows, each small enough to evaluate at once."""
        return batches(rows, max(FORMULA, self.width) * int(np.prod(self.batch)))

    def at(self, positions: np.ndarray | Tensor, rough: bool = False) -> Any:
        """Its `Edges` at the positions. `rough` is as in `lookup`, and integrates roughly too."""
        lookup = self.lookup(positions, rough=rough)
        if self.factors is None:
            return Edges(self.plan, lookup)
        return with_factors(
            self.plan, lookup, self.factors.at(positions), self.factors.gp.lead, rough
        )

    def lookup(
        self, positions: np.ndarray | Tensor, single: bool = False, rough: bool = False
    ) -> Lookup:
        """Builds an edge's copula at the positions, when it is asked for.

        If `rough`, an edge that is flat along x is built at one position, and broadcasts. A row
        that meets many values of x then pays once for all that does not depend on them.
        """
        stencil = cache(lambda basis, count: basis.stencil(positions[:count], single))

        def copula(pair: Pair) -> PairCopula:
            edge, grids = self.edges[pair], self.grids(pair)
            is_flat = rough and all(grid.max() - grid.min() < _FLAT for grid in grids)
            if edge.columns:
                return edge.copula(grids, edge.basis.stencil(positions[:, edge.columns], single))
            return edge.copula(grids, stencil(edge.basis, 1 if is_flat else None))

        return copula

    def copulas(
        self, positions: np.ndarray | Tensor, single: bool = False
    ) -> dict[Pair, PairCopula]:
        return dict(zip(self.edges, map(self.lookup(positions, single), self.edges), strict=True))

    def columns(self, u: np.ndarray, positions: np.ndarray) -> list[Tensor]:
        """The columns of u, moved inside the unit interval and broadcast with the positions."""
        shape = np.broadcast_shapes(u.shape[:-1], (*self.batch, len(positions)))
        columns = inside(torch.from_numpy(np.array(np.moveaxis(u, -1, 0), dtype=float, order="C")))
        return [column.expand(shape) for column in columns]

    def log_prob(self, u: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """log c, in nats."""
        return marginal_log_prob(self.at(positions), self.columns(u, positions)).numpy()

    def log_likelihood(self, data: Data) -> np.ndarray:
        return self.log_likelihood_tensor(data).numpy()

    def log_likelihood_tensor(self, data: Data) -> Tensor:
        """log c, or with ties its mean over each row's intervals."""
        total = marginal_log_prob(self.at(data.positions), self._observed(data))
        return total.expand(*self.batch, len(data))

    def _observed(self, data: Data, as_intervals: bool = False) -> list[Any]:
        if not (as_intervals or data.has_ties):
            return self.columns(data.upper, data.positions)
        lower, upper = (torch.from_numpy(ends.T.copy()) for ends in (data.lower, data.upper))
        return list(map(Interval, lower, upper))

    def is_given_factors(self, pair: Pair) -> bool:
        """Whether that edge is conditioned on hidden roots."""
        return self.factors is not None and self.factors.gp.lead not in pair

    def after_factors(self) -> "ConditionalVine":
        """The vine of `residual_data`."""
        later = {pair: gp for pair, gp in self.edges.items() if self.is_given_factors(pair)}
        return replace(self, edges=later, factors=None)

    def residual_data(self, data: Data, uniforms: np.ndarray | None = None) -> Data:
        """The columns given a draw of each row's factors, from their posterior. It is made from
        `uniforms`, `(PROPOSALS, n, hidden + 1)`, of which the first in each choose the proposal."""
        shape = PROPOSALS, len(data), self.noise - self.dimensions + 1
        p = torch.from_numpy(
            np.random.default_rng(0).random(shape) if uniforms is None else uniforms
        )
        lower, upper = self._columns(
            data, lambda edges, own, rows: edges.drawn_residuals(own, p[:, rows]), PROPOSALS // 2
        )
        return replace(data, lower=lower, upper=upper)

    def factor_means(self, data: Data) -> np.ndarray:
        """E[f | row], `(n, k)`."""
        parts = (data.take(rows) for rows in batches(len(data), PARTICLES * self.width))
        return np.concatenate(
            [self.at(own.positions).factor_means(self._observed(own)) for own in parts]
        )

    def edge_data(self, data: Data, pair: Pair) -> Data:
        """The conditional intervals that an edge describes."""
        if self.is_given_factors(pair):
            return self.after_factors().edge_data(self.residual_data(data), pair)
        return data.holding(self.conditionals(data, self.plan.inputs(self.structure.edge(*pair))))

    def each_edge_data(self, data: Data, pairs: Sequence[Pair]) -> Iterator[Data]:
        """The same for many edges that follow no factors, in few walks."""
        for part in batches(len(pairs), len(data) // 2):
            slots = [
                slot
                for pair in pairs[part]
                for slot in self.plan.inputs(self.structure.edge(*pair))
            ]
            lower, upper = self.conditionals(data, slots)
            for k in range(0, len(slots), 2):
                ends = upper[:, k : k + 2].copy()
                yield data.holding((ends if lower is upper else lower[:, k : k + 2].copy(), ends))

    def conditionals(self, data: Data, slots: Sequence[int]) -> Ends:
        """The conditional intervals in these slots of the plan, `(n, slots)`."""
        return self._columns(
            data, lambda edges, own, _: read_slots(self.plan, edges.copula_of, own, slots)
        )

    def _columns(
        self, data: Data, compute: Callable[[Any, list[Any], slice], list[Any]], copies: int = 1
    ) -> Ends:
        """`compute(edges, columns, rows)`, for a few rows at a time."""
        has_ties, ends = data.has_ties, list[np.ndarray]()
        for rows in batches(len(data), max(FORMULA, copies * self.width)):
            part = data.take(rows)
            found = compute(self.at(part.positions), self._observed(part, has_ties), rows)
            ends = ends or [np.empty((len(data), len(found))) for _ in range(1 + has_ties)]
            sides = zip(
                *(own if isinstance(own, Interval) else (own, own) for own in found), strict=True
            )
            for end, columns in zip(ends, sides, strict=False):
                end[rows] = torch.stack(columns, -1).numpy()
        return ends[0], ends[-1]

    def rosenblatt(self, data: Data, seed: int | None = 0) -> np.ndarray:
        """Each variable's CDF given those before it. A tie gets a random place in its interval."""
        copies = PARTICLES if self.factors else 1
        lower, upper = self._columns(data, lambda edges, own, _: edges.rosenblatt(own), copies)
        if lower is upper:
            return upper
        return lower + np.random.default_rng(seed).random(upper.shape) * (upper - lower)

    def inverse_rosenblatt(self, data: Data) -> np.ndarray:
        copies = PARTICLES if self.factors else 1
        return self._columns(data, lambda edges, own, _: edges.inverse_rosenblatt(own), copies)[1]

    def draw(self, p: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """A draw of u, from `noise` independent uniforms."""
        return self.draw_given(p, positions, ())[0]

    def draw_given(
        self,
        p: np.ndarray,
        positions: np.ndarray,
        given: Collection[int],
        limits: Limits = NO_LIMITS,
        weight_only: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`draw`, keeping the `given` columns; and the log of its importance weight."""
        columns, log_weight = self.at(positions).draw(
            self.columns(p, positions), given, limits, weight_only
        )
        return torch.stack(columns, dim=-1).numpy(), log_weight.numpy()
