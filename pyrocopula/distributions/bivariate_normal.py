"""The bivariate normal CDF, which torch lacks, to about 1e-15."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrocopula.distributions.numerics import log_normal_density, normal_cdf

# Gauss-Legendre orders that suffice up to each |ρ| (Genz 2004).
_ORDERS = {0.3: 6, 0.75: 12, 0.925: 20}
_rule = cache(np.polynomial.legendre.leggauss)


def bivariate_normal_cdf(x: Tensor, y: Tensor, rho: Tensor) -> Tensor:
    """P(X ≤ x, Y ≤ y) for standard normals with the correlation ρ. The arguments broadcast."""
    return _BivariateNormal.apply(x, y, rho)


class _BivariateNormal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, rho: Tensor) -> Tensor:
        ctx.save_for_backward(x, y, rho)
        largest = float(rho.abs().max()) if rho.numel() else 0.0
        order = next((order for limit, order in _ORDERS.items() if largest < limit), None)
        return _from_owens_t(x, y, rho) if order is None else _along_rho(x, y, rho, order)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        x, y, rho = inputs = ctx.saved_tensors
        inverse = ((1 - rho) * (1 + rho)).rsqrt()
        given_x, given_y = (y - rho * x) * inverse, (x - rho * y) * inverse
        slopes = (
            log_normal_density(x).exp() * normal_cdf(given_x),
            log_normal_density(y).exp() * normal_cdf(given_y),
            (log_normal_density(x) + log_normal_density(given_x)).exp() * inverse,
        )
        pairs = zip(slopes, inputs, strict=True)
        return tuple((gradients[0] * slope).sum_to_size(like.shape) for slope, like in pairs)


def _along_rho(x: Tensor, y: Tensor, rho: Tensor, order: int) -> Tensor:
    """Φ(x) Φ(y), plus the density's integral over the correlation from 0 to ρ."""
    product, square, angle = x * y, (x * x + y * y) / 2, rho.asin()
    total = torch.zeros_like(product + angle)
    for node, weight in zip(*_rule(order), strict=True):
        sine = (angle * ((node + 1) / 2)).sin_()
        total.add_((product * sine).sub_(square).div_(1 - sine * sine).exp_(), alpha=weight)
    return total.mul_(angle / (4 * math.pi)).addcmul_(normal_cdf(x), normal_cdf(y))


def _from_owens_t(x: Tensor, y: Tensor, rho: Tensor) -> Tensor:
    from scipy.special import owens_t

    x, y = (torch.where(z == 0, 1e-30, z) for z in (x, y))
    total = (normal_cdf(x) + normal_cdf(y) - (x * y < 0).to(x)) / 2
    for a, b in ((x, y), (y, x)):
        slope = (b - rho * a) / (a * ((1 - rho) * (1 + rho)).sqrt())
        total = total - x.new_tensor(owens_t(a.cpu().numpy(), slope.cpu().numpy()))
    return total
