"""A margin beyond the range of x: the mixture of its distributions over the scenarios there."""

import numpy as np
import torch
from torch import Tensor

from pyrocopula.covariates.beyond import Scenarios
from pyrocopula.distributions.normal_scores import LARGEST_SCORE, Scored, ScoredDistribution
from pyrocopula.distributions.numerics import normal_cdf

_BISECTIONS = 50


class Beyond(ScoredDistribution):
    """`inside` is at all `count` rows, and `outside` at each scenario's rows, end to end."""

    def __init__(
        self, inside: ScoredDistribution, outside: ScoredDistribution, beyond: Scenarios, count: int
    ) -> None:
        self._inside, self._outside, self._count = inside, outside, count
        self._rows, self._weights = map(torch.from_numpy, (beyond.rows, beyond.weights))
        super().__init__(np.broadcast_shapes(inside.batch_shape, (count,)))

    def scored(self, y: Tensor) -> Scored:
        base, own = self._inside.scored(y), self._own(y)
        parts = Scored(*map(self._by_scenario, self._outside.scored(self._tiled(own))))
        log_prob = (parts.log_prob + self._weights.log()).logsumexp(-2)
        mixed = self._mixed(parts.lower), self._mixed(parts.upper), log_prob
        lower, upper, log_prob = map(self._merged, base, mixed)
        return Scored(lower, upper, log_prob, base.impossible)

    def from_normal_score(self, z: Tensor) -> Tensor:
        def scores(y: Tensor) -> Tensor:
            return self._by_scenario(self._outside.scored(self._tiled(y)).upper)

        def quantiles(each: Tensor) -> Tensor:
            return self._by_scenario(self._outside.from_normal_score(each))

        own = self._own(z)
        low, high = quantiles(self._tiled(own)).aminmax(dim=-2)
        low = low - 1e-6 * (low.abs() + high - low) - 1e-300
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_below = self._mixed(scores(middle)) < own
            low, high = torch.where(is_below, middle, low), torch.where(is_below, high, middle)
        # If an atom lies between the two, the scenario in which it is likeliest names it exactly.
        below, above = (scores(end).clamp(-LARGEST_SCORE, LARGEST_SCORE) for end in (low, high))
        jump, best = (normal_cdf(above) - normal_cdf(below)).max(-2, keepdim=True)
        atom = quantiles(((below + above) / 2).flatten(-2)).gather(-2, best)
        found = torch.where(jump > 1e-9, atom, high[..., None, :])[..., 0, :]
        return self._merged(self._inside.from_normal_score(z), found)

    def _own(self, values: Tensor) -> Tensor:
        """Those of the rows beyond the range. With one row, any shape of values goes with it."""
        values = values.expand(np.broadcast_shapes(values.shape, self.batch_shape))
        return values[..., None] if values.shape[-1] != self._count else values[..., self._rows]

    def _merged(self, base: Tensor, own: Tensor) -> Tensor:
        base = base.expand(np.broadcast_shapes(base.shape, self.batch_shape))
        return (
            own[..., 0] if base.shape[-1] != self._count else base.index_copy(-1, self._rows, own)
        )

    def _tiled(self, values: Tensor) -> Tensor:
        return values.tile(len(self._weights))

    def _by_scenario(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, self._weights.shape)

    def _mixed(self, z: Tensor) -> Tensor:
        """Φ⁻¹(Σ w Φ(z)), from the nearer tail."""
        below, above = ((normal_cdf(s * z) * self._weights).sum(-2) for s in (1, -1))
        score = torch.special.ndtri(torch.minimum(below, above).clamp_min(1e-300))
        return torch.where(below <= above, score, -score)
