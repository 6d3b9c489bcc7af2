"""Sklar's theorem: margins joined by a copula."""

from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints

from pyrocopula.distributions import vine as vines
from pyrocopula.distributions.normal_scores import normal_score, quantile
from pyrocopula.distributions.numerics import broadcast_shapes, normal_cdf
from pyrocopula.distributions.pair import Copula, PairCopula


class JointDistribution(TorchDistribution):
    """p(y) = c(F₁(y₁), ..., F_d(y_d)) · Π pᵢ(yᵢ), for y of shape `(..., d)`. It works in float64.

    A Gaussian copula is evaluated on normal scores, so it is exact in the tails; the others see
    uniforms moved into [`EPSILON`, 1 − `EPSILON`]. NaN is a gap, which adds nothing.

    Args:
        copula: a pair copula or a `VineCopula`.
        margins: a distribution of one number for each variable. Batch shapes broadcast.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(
        self, copula: Copula, margins: Sequence[Distribution], validate_args: bool | None = None
    ) -> None:
        if not isinstance(copula, PairCopula | vines.VineCopula):
            raise ValueError(f"copula must be one such as GaussianCopula(0.5), not {copula!r}.")
        count = copula.event_shape[0]
        is_list = isinstance(margins, Sequence) and len(margins) == count
        if not is_list or not all(
            isinstance(m, Distribution) and not m.event_shape for m in margins
        ):
            raise ValueError(
                f"margins must be a list of {count} distributions of one number each, such as "
                "[Normal(0.0, 1.0), Gamma(2.0, 1.0)]."
            )
        try:
            shape = broadcast_shapes(copula.batch_shape, *(m.batch_shape for m in margins))
        except ValueError:
            raise ValueError("The copula's and margins' batch shapes do not broadcast.") from None
        self.copula, self.margins = copula, list(margins)
        is_pair = isinstance(copula, PairCopula)
        self._vine = vines.VineCopula([0, 1], {(0, 1): copula}) if is_pair else copula
        super().__init__(shape, torch.Size([count]), validate_args=False)

    @constraints.dependent_property(event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.stack([m.support for m in self.margins], -1), 1)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "JointDistribution":
        return JointDistribution(self.copula.expand(batch_shape), self.margins)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        with torch.no_grad():
            p = torch.rand(shape, dtype=torch.float64, device=self.copula.device)
            scores = torch.special.ndtri(self.copula.inverse_rosenblatt(p)).unbind(-1)
            return torch.stack(list(map(quantile, self.margins, scores)), dim=-1)

    def uniforms(self, value: Tensor) -> Tensor:
        """Fᵢ(yᵢ), `(..., d)`, differentiable in y and in the margins' parameters."""
        return normal_cdf(torch.stack(self._evaluate(value)[1], dim=-1))

    def log_prob(self, value: Tensor) -> Tensor:
        """log p(y), in nats."""
        total, scores = self._evaluate(value)
        lookup = self._vine.pair_copulas.__getitem__
        return total + vines.log_prob(self._vine.plan, lookup, scores, vines.NORMAL_SCORES)

    def _evaluate(self, value: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The sum of the margins' log-densities, and each variable's normal score."""
        value = torch.as_tensor(value, dtype=torch.float64, device=getattr(value, "device", None))
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"y must have {self.event_shape[0]} columns, but its shape is {tuple(value.shape)}."
            )
        shape = broadcast_shapes(value.shape[:-1], self.batch_shape)
        total, scores = value.new_zeros(shape), []
        for margin, y in zip(self.margins, value.unbind(-1), strict=True):
            gaps = y.isnan()
            if gaps.any():
                y = torch.where(gaps, quantile(margin, y.new_zeros(())), y)
            total = total + torch.where(gaps, 0.0, margin.log_prob(y))
            scores.append(torch.where(gaps, torch.nan, normal_score(margin, y)).expand(shape))
        return total, scores
