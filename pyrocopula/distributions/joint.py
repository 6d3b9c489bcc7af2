"""Sklar's theorem: margins joined by a copula."""

from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints

from pyrocopula.distributions import vine as vines
from pyrocopula.distributions.mean_density import log_mean_density
from pyrocopula.distributions.normal_scores import Scored, evaluate, quantile
from pyrocopula.distributions.numerics import broadcast_shapes, inside, normal_cdf
from pyrocopula.distributions.pair import Copula, PairCopula
from pyrocopula.distributions.plan import Plan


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
        scores = (scored.upper for scored in self._evaluate(value)[0])
        return normal_cdf(torch.stack(torch.broadcast_tensors(*scores), dim=-1))

    def log_prob(self, value: Tensor) -> Tensor:
        """log p(y), in nats."""
        lookup = self._vine.pair_copulas.__getitem__
        return joint_log_prob(self._vine.plan, lookup, *self._evaluate(value))

    def _evaluate(self, value: Tensor) -> tuple[list[Scored], torch.Size]:
        value = torch.as_tensor(value, dtype=torch.float64, device=getattr(value, "device", None))
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"y must have {self.event_shape[0]} columns, but its shape is {tuple(value.shape)}."
            )
        scored = list(map(evaluate, self.margins, value.unbind(-1)))
        return scored, broadcast_shapes(value.shape[:-1], self.batch_shape)


def joint_log_prob(
    plan: Plan, copula_of: vines.Lookup, margins: Sequence[Scored], shape: Sequence[int]
) -> Tensor:
    """log p(y), of this shape, from what each margin says of its value."""
    total = margins[0].upper.new_zeros(shape)
    lower: list[Tensor] = []
    upper: list[Tensor] = []
    for scored in margins:
        total = total + torch.where(scored.upper.isnan(), 0.0, scored.log_prob)
        # A value that the column cannot take tells the other columns nothing.
        for ends, end in ((lower, scored.lower), (upper, scored.upper)):
            ends.append(torch.where(scored.impossible, torch.nan, end).expand(shape))
    if not any((upper[k] > lower[k]).any() for step in plan.steps for k in step.pair):
        return total + vines.log_prob(plan, copula_of, upper, vines.NORMAL_SCORES)
    lower, upper = ([inside(normal_cdf(z)) for z in ends] for ends in (lower, upper))
    return total + log_mean_density(plan, copula_of, lower, upper)
