"""The Tawn copula, which is not exchangeable."""

import torch
from torch import Tensor
from torch.distributions import constraints

from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.links import Link, Parameter
from pyrocopula.distributions.numerics import quadrature

# ψ = sigmoid(0.5 f + 1), to within 1e-10 of 0 and 1; θ = 1 + exp(0.3 f), from 1.0001 to 61.
_SHARE = Link(lambda f: (0.5 * f + 1).sigmoid(), lambda f, psi: 0.5 * psi * (1 - psi), -48, 44)
_POWER = Link(lambda f: 1 + (0.3 * f).exp(), lambda f, theta: 0.3 * (theta - 1), -30.7, 13.65)


def _parts(u: Tensor, v: Tensor, psi1: Tensor, psi2: Tensor, theta: Tensor) -> tuple[Tensor, ...]:
    """log C; its derivatives with respect to log u and log v; and c u v / C less their product."""
    a, b = -u.log(), -v.log()
    log_a, log_b = ((psi * side).clamp_min(1e-300).log() for psi, side in ((psi1, a), (psi2, b)))
    log_norm = torch.logaddexp(theta * log_a, theta * log_b) / theta
    first, second = (((theta - 1) * (log - log_norm)).exp() for log in (log_a, log_b))
    log_cdf = -(1 - psi1) * a - (1 - psi2) * b - log_norm.exp()
    cross = (theta - 1) * psi1 * psi2 * first * second * (-log_norm).exp()
    return log_cdf, 1 - psi1 + psi1 * first, 1 - psi2 + psi2 * second, cross


class TawnCopula(BivariateCopula):
    """C(u, v) = u^(1 − ψ₁) v^(1 − ψ₂) G(u^ψ₁, v^ψ₂), where G is Gumbel's with `theta` ≥ 1.

    `psi1` and `psi2` lie in [0, 1]. Where they differ, the ridge of the density bends away from
    the diagonal. The upper tail is dependent. The parameters are pyvinecopulib's, in its order.
    """

    parameters = (
        Parameter("psi1", constraints.unit_interval, _SHARE),
        Parameter("psi2", constraints.unit_interval, _SHARE),
        Parameter("theta", constraints.greater_than_eq(1.0), _POWER, spread=3.5),
    )
    has_mirror_images = True

    @staticmethod
    def log_density(u: Tensor, v: Tensor, psi1: Tensor, psi2: Tensor, theta: Tensor) -> Tensor:
        log_cdf, first, second, cross = _parts(u, v, psi1, psi2, theta)
        return log_cdf - (u * v).log() + (first * second + cross).clamp_min(1e-300).log()

    @staticmethod
    def h1(u: Tensor, v: Tensor, psi1: Tensor, psi2: Tensor, theta: Tensor) -> Tensor:
        log_cdf, first, _, _ = _parts(u, v, psi1, psi2, theta)
        return log_cdf.exp() * first / u

    @staticmethod
    def h2(u: Tensor, v: Tensor, psi1: Tensor, psi2: Tensor, theta: Tensor) -> Tensor:
        return TawnCopula.h1(v, u, psi2, psi1, theta)

    @staticmethod
    def joint_cdf(u: Tensor, v: Tensor, psi1: Tensor, psi2: Tensor, theta: Tensor) -> Tensor:
        return _parts(u, v, psi1, psi2, theta)[0].exp()

    @staticmethod
    def kendall_tau(psi1: Tensor, psi2: Tensor, theta: Tensor) -> Tensor:
        """∫ t (1 − t) A″ / A dt for Pickands' A, after a substitution that removes its peak."""
        nodes, weights = quadrature(96, psi1 + psi2 + theta)
        first, second = nodes ** (1 / theta), (1 - nodes) ** (1 / theta)
        product = psi1 * psi2
        total = (1 - psi1) * psi2 * first + (1 - psi2) * psi1 * second + product
        return (1 - 1 / theta) * (weights * product / total.clamp_min(1e-300)).sum(0)

    @staticmethod
    def tail_coefficients(psi1: Tensor, psi2: Tensor, theta: Tensor) -> tuple[Tensor | float, ...]:
        norm = torch.logaddexp(theta * psi1.log(), theta * psi2.log()).div(theta).exp()
        return 0, psi1 + psi2 - norm, 0, 0
