"""The bivariate normal CDF, which torch lacks, to about 1e-15."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pyrocopula.distributions.numerics import LOG2_E, normal_cdf
from pyrocopula.memory import FORMULA, batches

# Gauss-Legendre orders that suffice up to each |ρ|.
_ORDERS = {0.1: 4, 0.2: 5, 0.3: 6, 0.45: 8, 0.6: 10, 0.75: 14, 0.85: 20, 0.925: 28}
_rule = cache(np.polynomial.legendre.leggauss)


def normal_covariance(x: Tensor, y: Tensor, rho: Tensor) -> Tensor:
    """P(X ≤ x, Y ≤ y) − Φ(x) Φ(y), for standard normals with the correlation ρ. They broadcast."""
    rho = rho[tuple(slice(None if step else 1) for step in rho.stride())]
    if rho.dim() == 2 and rho.shape[1] == 1 and x.shape[:-1] == y.shape[:-1] == (1,):
        # Each of a table's few values of ρ gets the order that it needs.
        return torch.cat([_covariance(x, y, own) for own in rho])
    return _covariance(x, y, rho)


def _covariance(x: Tensor, y: Tensor, rho: Tensor) -> Tensor:
    """The density's integral over the correlation from 0 to ρ (Plackett 1954)."""
    largest = float(rho.detach().abs().max()) if rho.numel() else 0.0
    order = next((order for limit, order in _ORDERS.items() if largest < limit), None)
    if order is None:
        return _strong_covariance(x, y, rho)
    product, square = x * y * rho * LOG2_E, (x * x + y * y) * (-LOG2_E / 2)
    nodes, weights = x.new_tensor(np.array(_rule(order))).reshape(2, order, *[1] * product.dim())
    shares, total = (nodes + 1) / 2, torch.zeros_like(product)
    for part in batches(order, FORMULA * product.numel()):
        root = (1 - (shares[part] * rho).square()).rsqrt_()
        density = square.addcmul(product, shares[part]).mul_(root.square()).exp2_()
        total += (density * (root * weights[part])).sum(0)
    return total * (rho / (4 * math.pi))


def _strong_covariance(x: Tensor, y: Tensor, rho: Tensor) -> Tensor:
    """For ρ ≥ 0, the line X − Y = x − y cuts the quadrant into two whose correlation is weak.

    With r = √((1 − ρ) / 2) and d = (x − y) / 2r: Φ₂(x, y; ρ) = Φ₂(d, y; −r) + Φ₂(−d, x; −r).
    """
    sign = torch.ones_like(rho).copysign(rho.detach())
    y, r = sign * y, ((1 - sign * rho) / 2).sqrt()
    d, p, q = (x - y) / (2 * r).clamp_min(1e-30), normal_cdf(x), normal_cdf(y)
    apart = torch.lerp(p, q, normal_cdf(d)) - p * q
    return sign * (apart + _covariance(d, y, -r) + _covariance(-d, x, -r))
