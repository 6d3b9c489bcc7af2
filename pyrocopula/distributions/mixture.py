"""Mixtures of copulas."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from pyrocopula.distributions.inversion import Residual
from pyrocopula.distributions.numerics import broadcast_shapes
from pyrocopula.distributions.pair import PairCopula


class MixtureCopula(PairCopula):
    """c(u) = Σⱼ wⱼ cⱼ(u): the paper's equation 2.

    Args:
        components: M two-dimensional copulas, whose batch shapes broadcast.
        weights: `(..., M)`, on the simplex.
    """

    arg_constraints = {"weights": constraints.simplex}

    def __init__(
        self, components: Sequence[PairCopula], weights: Any, validate_args: bool | None = None
    ) -> None:
        components = list(components)
        if not components or not all(isinstance(part, PairCopula) for part in components):
            raise ValueError("components must be copulas, such as [GaussianCopula(0.5), ...].")
        self._follow([*components, weights])
        weights = self._tensor(weights)
        if weights.shape[-1:] != (len(components),):
            raise ValueError(
                f"weights must end in an axis of length {len(components)}, one for each "
                f"component, but its shape is {tuple(weights.shape)}."
            )
        shapes = [weights.shape[:-1], *(part.batch_shape for part in components)]
        try:
            batch_shape = broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                "The components' and weights' batch shapes do not broadcast."
            ) from None
        self.components = components
        self.weights = weights.expand(*batch_shape, -1)
        super().__init__(batch_shape, torch.Size([2]), validate_args=validate_args)

    def __repr__(self) -> str:
        if self.batch_shape:
            return f"MixtureCopula({self.components}, batch_shape={tuple(self.batch_shape)})"
        weights = ", ".join(f"{weight:.6g}" for weight in self.weights.tolist())
        return f"MixtureCopula({self.components}, weights=[{weights}])"

    def transpose(self) -> Self:
        return self._with(components=[part.transpose() for part in self.components])

    def map_parameters(self, change: Callable[[Tensor], Tensor], batch_shape: torch.Size) -> Self:
        components = [part.map_parameters(change, batch_shape) for part in self.components]
        weights = torch.stack([change(w) for w in self.weights.unbind(-1)]).movedim(0, -1)
        return self._with(_batch_shape=batch_shape, components=components, weights=weights)

    def needs_gradient(self) -> bool:
        return self.weights.requires_grad or any(part.needs_gradient() for part in self.components)

    def average(self, values: Sequence[Tensor]) -> Tensor:
        """Σⱼ wⱼ valuesⱼ, for a tensor from each component."""
        weights = self.weights.to(values[0]).unbind(-1)
        total = weights[0] * values[0]
        for weight, value in zip(weights[1:], values[1:], strict=True):
            total = torch.addcmul(total, weight, value.to(total))
        return total

    def log_prob_at(self, u: Tensor, v: Tensor) -> Tensor:
        return self._log_average([part.log_prob_at(u, v) for part in self.components])

    def log_prob_of_scores(self, a: Tensor, b: Tensor) -> Tensor:
        return self._log_average([part.log_prob_of_scores(a, b) for part in self.components])

    def _log_average(self, logs: Sequence[Tensor]) -> Tensor:
        # Scaling by the largest weighted term, not adding log weights, keeps the gradient
        # finite at a weight of zero.
        with torch.no_grad():
            absent = torch.where(self.weights > 0, 0.0, -torch.inf).to(logs[0]).unbind(-1)
            shift = reduce(torch.maximum, map(torch.add, logs, absent))
        return shift + self.average([(log - shift).clamp_max(80).exp() for log in logs]).log()

    def hfunc1_at(self, u: Tensor, v: Tensor) -> Tensor:
        return self.average([part.hfunc1_at(u, v) for part in self.components])

    def conditional_on(self, u: Tensor, rough: bool = False) -> Residual:
        parts = [part.conditional_on(u, rough) for part in self.components]
        dtype = torch.float32 if rough else u.dtype
        weights = [w.to(u.device, dtype).contiguous() for w in self.weights.unbind(-1)]

        def at(v: Tensor) -> tuple[Tensor, Tensor]:
            h, density = (value.mul_(weights[0]) for value in parts[0](v))
            for part, weight in zip(parts[1:], weights[1:], strict=True):
                for total, value in zip((h, density), part(v), strict=True):
                    total.addcmul_(value, weight)
            return h, density

        return at

    def cdf_at(self, u: Tensor, v: Tensor) -> Tensor:
        return self.average([part.cdf_at(u, v) for part in self.components])

    def tails(self) -> list[Tensor]:
        corners = zip(*(part.tails() for part in self.components), strict=True)
        return list(map(self.average, corners))
