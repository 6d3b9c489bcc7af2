"""Margins and a vine at known values of their latents: a distribution of y for every x."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyrocopula.covariates import Basis
from pyrocopula.covariates.beyond import mixed_log_prob
from pyrocopula.data import Data
from pyrocopula.distributions.edges import NO_LIMITS, Limits
from pyrocopula.distributions.joint import draw_values, joint_log_prob, likeliest_steps
from pyrocopula.distributions.mean_density import latent_log_prob
from pyrocopula.distributions.normal_scores import Scored, ScoredDistribution
from pyrocopula.distributions.plan import Plan
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.implied import conditional_quantiles
from pyrocopula.margins.censoring import scored_at
from pyrocopula.margins.margin import ConditionalMargin
from pyrocopula.memory import FORMULA, batches


@dataclass(frozen=True, eq=False)
class ConditionalJoint:
    """p(y | x) = c(F₁(y₁ | x), ..., F_d(y_d | x) | x) · Π p(yᵢ | x).

    Values are `(..., n, d)`, and broadcast with n positions. NaN is a gap.

    Attributes:
        latent: whether values are those of a continuous vine, rounded, as in format version 1.
        skips_gaps: whether an edge that needs a gap is left out, as up to version 2.
    """

    margins: Sequence[ConditionalMargin]
    vine: ConditionalVine
    latent: bool = False
    skips_gaps: bool = False
    least_values = 1

    @property
    def dimensions(self) -> int:
        return len(self.margins)

    @property
    def noise(self) -> int:
        return self.vine.noise

    @property
    def batch(self) -> tuple[int, ...]:
        return self.vine.batch

    @property
    def plan(self) -> Plan:
        return self.vine.plan

    @property
    def draws_intervals(self) -> bool:
        return self.has_ties and not self.latent

    @property
    def has_ties(self) -> bool:
        """Whether a column with atoms depends on others."""
        return any(self.margins[k].fitted.form.has_atoms for k in self.vine.linked)

    @property
    def independent_rows(self) -> float:
        """How many its training rows are worth."""
        return max(margin.fitted.column.rows for margin in self.margins)

    @property
    def derived(self) -> np.ndarray:
        """Which columns are computed from others, and can be left out as gaps: `(d,)`. One that a
        dependent edge between others is conditioned on cannot."""
        found = np.array([margin.fitted.column.is_derived for margin in self.margins])
        edges = (
            self.vine.structure.edge(*pair)
            for pair in self.vine.edges
            if not found[list(pair)].any()
        )
        return found & (not found.any() or not any(found[list(edge.given)].any() for edge in edges))

    def around(self, vine: ConditionalVine) -> "ConditionalJoint":
        return replace(self, vine=vine)

    def take(self, draws: np.ndarray) -> "ConditionalJoint":
        """Some of the batch."""
        margins = [
            replace(m, curves=[c[draws] if c.dim() > 1 else c for c in m.curves])
            for m in self.margins
        ]
        return replace(self, margins=margins, vine=self.vine.take(draws))

    def batches(self, rows: int, width: int = 1) -> Iterator[slice]:
        """Slices of the rows, each small enough to evaluate at once at `width` positions a row."""
        return batches(
            rows,
            width * max(FORMULA, 4 * self.dimensions, self.vine.width) * int(np.prod(self.batch)),
        )

    def log_prob(self, y: np.ndarray, positions: np.ndarray, rough: bool = False) -> np.ndarray:
        """log p(y | x), in nats. `rough` is as in the vine's `lookup`."""
        return self.log_prob_tensor(y, positions, rough).numpy()

    def log_prob_tensor(self, y: np.ndarray, positions: np.ndarray, rough: bool = False) -> Tensor:
        shape = np.broadcast_shapes(y.shape[:-1], (*self.batch, len(positions)))
        margins, edges = [m.at(positions) for m in self.margins], self.vine.at(positions, rough)
        may_tie = [m.fitted.form.has_atoms for m in self.margins]
        scored = [_scored(m, y[..., k], may_tie[k]) for k, m in enumerate(margins)]
        if self.latent:
            return latent_log_prob(edges, scored, shape)
        steps = None if self.skips_gaps else likeliest_steps(margins, may_tie, shape)
        return joint_log_prob(edges, scored, shape, steps)

    def log_likelihood(self, data: Data) -> np.ndarray:
        """Here `data.upper` holds y."""
        return self.log_prob(data.upper, data.positions)

    def quantiles(
        self, basis: Basis, y: np.ndarray, positions: np.ndarray, k: int, levels: Sequence[float]
    ) -> np.ndarray:
        """Of column k given the others, `(n, levels)`. `basis` is that of the positions."""
        margin, within = self.margins[k], positions.clip(0, 1)

        def log_density(rows: np.ndarray, u: np.ndarray) -> np.ndarray:
            tried = y[rows]
            tried[:, k] = margin.icdf(u, within[rows])
            joint = mixed_log_prob(
                basis, positions[rows], lambda r, at: self.log_prob(tried[r], at)
            )
            return joint - margin.log_prob(tried[:, k], within[rows])

        return margin.icdf(conditional_quantiles(log_density, y, levels).T, within).T

    def draw(self, p: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Independent uniforms as a draw of y."""
        if self.draws_intervals:
            return self.draw_given(p, positions, ())[0]
        u = self.vine.draw(p, positions)
        return np.stack([m.icdf(u[..., k], positions) for k, m in enumerate(self.margins)], -1)

    def draw_given(
        self,
        p: np.ndarray,
        positions: np.ndarray,
        given: Collection[int],
        limits: Limits = NO_LIMITS,
        weight_only: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`draw`, with values of y in the `given` columns; and the log of its importance weight."""
        shape = np.broadcast_shapes(p.shape, (*self.batch, len(positions), 1))
        margins = [m.at(positions) for m in self.margins]
        points = torch.from_numpy(np.array(p)).expand(shape)
        y, log_weight = draw_values(
            self.vine.at(positions), margins, points, given, limits, weight_only
        )
        return y.numpy(), log_weight.numpy()


def _scored(margin: ScoredDistribution, y: np.ndarray, may_tie: bool) -> Scored:
    """Where each row meets every position, a count is evaluated once, however often it occurs."""
    if y.shape[1:] != (1,) or len(margin.batch_shape) > 1 or not may_tie:
        return scored_at(margin, y)
    values, places = np.unique(y[:, 0], return_inverse=True)
    return Scored(*(part[places] for part in scored_at(margin, values[:, None])))
