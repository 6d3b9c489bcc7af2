"""Elementary functions that stay accurate, and differentiable, at their removable singularities."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

EPSILON = 1e-10
"""Uniforms are moved into [EPSILON, 1 - EPSILON] before any formula sees them."""


def inside(u: Tensor) -> Tensor:
    """Move uniforms off the edges of the unit interval."""
    margin = max(EPSILON, torch.finfo(u.dtype).eps)
    return u.clamp(margin, 1 - margin)


def patch(
    x: Tensor, near: Tensor, formula: Callable[[Tensor], Tensor], series: Callable[[Tensor], Tensor]
) -> Tensor:
    """`formula(x)`, or `series(x)` where `near` is true, with no NaN in the gradient."""
    if x.device.type == "cpu" and not near.any():
        return formula(x)
    return torch.where(near, series(torch.where(near, x, 0.0)), formula(torch.where(near, 1.0, x)))


def expm1_ratio(x: Tensor) -> Tensor:
    """(eˣ − 1) / x."""
    return patch(x, x.abs() < 1e-5, lambda x: x.expm1() / x, lambda x: 1 + x / 2 * (1 + x / 3))


def log_expm1_ratio(x: Tensor) -> Tensor:
    """log((eˣ − 1) / x), with no overflow."""
    return patch(
        x,
        x.abs() < 1e-4,
        lambda x: x.relu() + (-(-x.abs()).expm1() / x.abs()).log(),
        lambda x: x / 2 * (1 + x / 12),
    )


def log1p_ratio(x: Tensor) -> Tensor:
    """log(1 + x) / x."""
    return patch(x, x.abs() < 1e-5, lambda x: x.log1p() / x, lambda x: 1 - x * (0.5 - x / 3))


def normal_cdf(z: Tensor) -> Tensor:
    """Φ(z), accurate in the lower tail."""
    return 0.5 * torch.erfc(z * -(0.5**0.5))


@cache
def _rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    t, weights = np.polynomial.legendre.leggauss(order)
    t = (t + 1) / 2
    return t**3 * (10 - 15 * t + 6 * t**2), 15 * weights * (t * (1 - t)) ** 2


def quadrature(order: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [0, 1], along a new leading axis that broadcasts with `like`.

    It is Gauss-Legendre after a substitution that crowds the nodes towards both ends, where
    copulas have their singularities.
    """
    shape = (order,) + (1,) * like.dim()
    nodes, weights = (like.new_tensor(values).reshape(shape) for values in _rule(order))
    return nodes, weights


def integrate_across_diagonals(
    integrand: Callable[[Tensor], Tensor], other: Tensor, upper: Tensor, order: int
) -> Tensor:
    """∫₀^upper integrand(s) ds, split at s = other and s = 1 − other.

    Strong dependence puts a step or a ridge on one of those diagonals. `other` and `upper` have
    the result's shape.
    """
    nodes, weights = quadrature(order, other)
    near = torch.minimum(other, 1 - other)
    cuts = [torch.zeros_like(upper), near.minimum(upper), (1 - near).minimum(upper), upper]
    total = torch.zeros_like(upper)
    for start, end in zip(cuts, cuts[1:], strict=False):
        values = integrand(inside(start + (end - start) * nodes))
        total = total + (end - start) * (weights * values).sum(0)
    return total
