"""Sklar's theorem: margins joined by a copula."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints

from pyrocopula.distributions.edges import NO_LIMITS, Edges, Limits
from pyrocopula.distributions.gaps import Steps, marginal_log_prob
from pyrocopula.distributions.normal_scores import (
    Scored,
    ScoredDistribution,
    device_of,
    evaluate,
    is_discrete,
    quantile,
)
from pyrocopula.distributions.numerics import broadcast_shapes, inside, normal_cdf
from pyrocopula.distributions.pair import Copula, PairCopula
from pyrocopula.distributions.rectangle import Interval
from pyrocopula.distributions.vine import VineCopula, as_vine

_STEPS = 32


class JointDistribution(TorchDistribution):
    """p(y) = c(F₁(y₁), ..., F_d(y_d)) · Π pᵢ(yᵢ), for y of shape `(..., d)`. It works in float64.

    A Gaussian copula is evaluated on normal scores, so it is exact in the tails; the others see
    uniforms moved into [`EPSILON`, 1 − `EPSILON`]. A count enters by the probability of its
    interval, and NaN is a gap, which is integrated out.

    Args:
        copula: a pair copula or a `VineCopula`.
        margins: a distribution of one number for each variable. Batch shapes broadcast.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(
        self, copula: Copula, margins: Sequence[Distribution], validate_args: bool | None = None
    ) -> None:
        if not isinstance(copula, PairCopula | VineCopula):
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
        self._edges = as_vine(copula).evaluator
        super().__init__(shape, torch.Size([count]), validate_args=False)

    @constraints.dependent_property(event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.stack([m.support for m in self.margins], -1), 1)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "JointDistribution":
        return JointDistribution(self.copula.expand(batch_shape), self.margins)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        with torch.no_grad():
            device = next(filter(None, map(device_of, self.margins)), self.copula.device)
            count = shape[-1] + self._edges.hidden
            p = torch.rand(*shape[:-1], count, dtype=torch.float64, device=device)
            if any(map(_may_tie, self.margins)):
                return draw_values(self._edges, self.margins, p)[0]
            scores = map(torch.special.ndtri, self._edges.draw(inside(p).unbind(-1))[0])
            return torch.stack(list(map(quantile, self.margins, scores)), dim=-1)

    def uniforms(self, value: Tensor) -> Tensor:
        """Fᵢ(yᵢ), `(..., d)`, differentiable in y and in the margins' parameters."""
        scores = (scored.upper for scored in self._evaluate(value)[0])
        return normal_cdf(torch.stack(torch.broadcast_tensors(*scores), dim=-1))

    def log_prob(self, value: Tensor) -> Tensor:
        """log p(y), in nats."""
        scored, shape = self._evaluate(value)
        steps = likeliest_steps(self.margins, list(map(_may_tie, self.margins)), shape)
        return joint_log_prob(self._edges, scored, shape, steps)

    def _evaluate(self, value: Tensor) -> tuple[list[Scored], torch.Size]:
        kind = torch.complex128 if torch.is_tensor(value) and value.is_complex() else torch.float64
        value = torch.as_tensor(value, dtype=kind, device=getattr(value, "device", None))
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"y must have {self.event_shape[0]} columns, but its shape is {tuple(value.shape)}."
            )
        scored = list(map(evaluate, self.margins, value.unbind(-1)))
        return scored, broadcast_shapes(value.shape[:-1], self.batch_shape)


def _may_tie(margin: Distribution) -> bool:
    return isinstance(margin, ScoredDistribution) or is_discrete(margin)


def uniform_interval(scored: Scored) -> Interval:
    """A value that the column cannot take is a gap: it tells the other columns nothing."""
    return Interval(*(torch.where(scored.impossible, torch.nan, normal_cdf(z)) for z in scored[:2]))


def margins_log_prob(margins: Sequence[Scored], shape: Sequence[int]) -> Tensor:
    """Σ log pᵢ(yᵢ), without the gaps."""
    terms = (torch.where(scored.upper.isnan(), 0.0, scored.log_prob) for scored in margins)
    return sum(terms, margins[0].upper.new_zeros(shape))


def likeliest_steps(
    margins: Sequence[Distribution], may_tie: Sequence[bool], shape: Sequence[int]
) -> Steps:
    """A value whose probability is under about 1/32 may be missed, and is then taken as a point."""

    def steps(margin: Distribution) -> Interval:
        p = (torch.arange(_STEPS, dtype=torch.float64) + 0.5) / _STEPS
        z = torch.special.ndtri(p).view(-1, *[1] * max(1, len(shape)))
        return uniform_interval(evaluate(margin, quantile(margin, z)))

    return {k: partial(steps, margin) for k, margin in enumerate(margins) if may_tie[k]}


def joint_log_prob(
    edges: Edges, margins: Sequence[Scored], shape: Sequence[int], steps: Steps | None
) -> Tensor:
    """log p(y), of this shape, from what each margin says of its value.

    With no `steps`, an edge that needs a gap is left out, which is quicker and still a density.
    """
    total = margins_log_prob(margins, shape)
    copula = edges.log_prob if steps is None else partial(marginal_log_prob, edges, steps=steps)
    if any((margins[k].upper > margins[k].lower).any() for k in edges.linked):
        return total + copula(list(map(uniform_interval, margins)))
    scores = [torch.where(m.impossible, torch.nan, m.upper) for m in margins]
    return total + copula(scores, scores=True)


def draw_values(
    edges: Edges,
    margins: Sequence[Distribution],
    p: Tensor,
    given: Collection[int] = (),
    limits: Limits = NO_LIMITS,
    weight_only: bool = False,
) -> tuple[Tensor, Tensor]:
    """y from independent uniforms `(..., d + hidden)`, whose `given` columns are values of y to
    keep; and the log of the draw's importance weight."""
    values = list(p.unbind(-1))[: len(margins)]

    def observe(variable: int, u: Tensor) -> Interval:
        if variable not in given:
            values[variable] = quantile(margins[variable], torch.special.ndtri(inside(u)))
        return uniform_interval(evaluate(margins[variable], values[variable]))

    _, log_weight = edges.draw(p.unbind(-1), given, limits, weight_only, observe)
    return torch.stack(values, dim=-1), log_weight
