"""Elementary functions that stay accurate, and differentiable, at their removable singularities."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyrocopula.memory import FORMULA, batches

Function = Callable[[Tensor], Tensor]

LOG2_E = 1 / math.log(2)
EPSILON = 1e-10
"""Uniforms are moved into [EPSILON, 1 - EPSILON] before any formula sees them."""


def inside(u: Tensor) -> Tensor:
    """Move uniforms off the edges of the unit interval."""
    margin = max(EPSILON, torch.finfo(u.dtype).eps)
    return u.clamp(margin, 1 - margin)


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """As torch's, which is several times slower and imports SymPy. A mismatch is a ValueError."""
    return torch.Size(np.broadcast_shapes(*map(tuple, shapes)))


def patch(x: Tensor, radius: float, formula: Function, series: Function) -> Tensor:
    """`formula(x)`, or `series(x)` where |x| < `radius`, with no NaN in the gradient."""
    size = x.detach().abs()
    if x.device.type == "cpu" and (size.numel() == 0 or size.amin().item() >= radius):
        return formula(x)
    near = size < radius
    return torch.where(near, series(torch.where(near, x, 0.0)), formula(torch.where(near, 1.0, x)))


def _ratio(x: Tensor, radius: float, formula: Function, series: Function) -> Tensor:
    """`patch` for a formula whose value is accurate at all x but 0. Only its gradient is not."""
    if x.requires_grad:
        return patch(x, radius, formula, series)
    return formula(x + torch.finfo(x.dtype).tiny)


def expm1_ratio(x: Tensor) -> Tensor:
    """(eˣ − 1) / x."""
    return _ratio(x, 1e-5, lambda x: x.expm1() / x, lambda x: 1 + x / 2 * (1 + x / 3))


def log_expm1_ratio(x: Tensor) -> Tensor:
    """log((eˣ − 1) / x), with no overflow."""

    def formula(x: Tensor) -> Tensor:
        falling = -x.abs()
        return x.relu() + (falling.expm1() / falling).log()

    return _ratio(x, 1e-4, formula, lambda x: x / 2 * (1 + x / 12))


def log1p_ratio(x: Tensor) -> Tensor:
    """log(1 + x) / x."""
    return _ratio(x, 1e-5, lambda x: x.log1p() / x, lambda x: 1 - x * (0.5 - x / 3))


def exp_(x: Tensor) -> Tensor:
    """eˣ in place, for the fast paths, and kept within float32's normal range."""
    return exp2_(x.mul_(LOG2_E))


def exp2_(x: Tensor) -> Tensor:
    """2ˣ in place. On a CPU it is thrice as quick as eˣ, but subnormal results are very slow."""
    return x.clamp_(-90, 90).exp2_()


def normal_cdf(z: Tensor) -> Tensor:
    """Φ(z), accurate in the lower tail."""
    return 0.5 * torch.erfc(z * -(0.5**0.5))


@cache
def _rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import roots_legendre

    t, weights = roots_legendre(order)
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


def sobol_points(count: int, dimensions: int) -> np.ndarray:
    """Fixed, evenly spread points inside the unit cube. `count` is rounded up to a power of 2."""
    from scipy.stats.qmc import Sobol

    return Sobol(dimensions, rng=0).random_base2(math.ceil(math.log2(count))) + 2.0**-31


def integrate_across_diagonals(
    integrand: Function, other: Tensor, upper: Tensor, order: int
) -> Tensor:
    """∫₀^upper integrand(s) ds, split at s = other and s = 1 − other.

    Strong dependence puts a step or a ridge on one of those diagonals. `other` and `upper` have
    the result's shape.
    """
    nodes, weights = quadrature(order, other)
    near = torch.minimum(other, 1 - other)
    cuts = [torch.zeros_like(upper), near.minimum(upper), (1 - near).minimum(upper), upper]
    total = torch.zeros_like(upper)
    for start, end in pairwise(cuts):
        for part in batches(order, FORMULA * upper.numel()):
            values = integrand(inside(start + (end - start) * nodes[part]))
            total = total + (end - start) * (weights[part] * values).sum(0)
    return total


def log_normal_density(z: Tensor) -> Tensor:
    return -0.5 * (z * z + math.log(2 * math.pi))


def log_normal_mass(lower: Tensor, upper: Tensor) -> Tensor:
    """log(Φ(upper) − Φ(lower)), accurate in both tails."""
    # Scores that stand for infinity are brought in, to where the gradient is still finite.
    near, far = (
        torch.special.log_ndtr(torch.minimum(a, -b).clamp(-1e4, 40))
        for a, b in ((upper, lower), (lower, upper))
    )
    return near + (-(far - near).clamp_max(-1e-300).expm1()).log()


def interval_mean(lower: Tensor, upper: Tensor) -> Tensor:
    """Of a standard normal between these finite ends, which may be equal."""
    if not (is_wide := upper - lower > 1e-4).any():
        return (lower + upper) / 2
    log_mass = log_normal_mass(torch.where(is_wide, lower, upper - 1), upper)
    low, high = ((log_normal_density(end) - log_mass).exp() for end in (lower, upper))
    return torch.where(is_wide, low - high, (lower + upper) / 2)
