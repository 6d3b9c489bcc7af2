"""The Frank copula."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.links import Link, Parameter
from pyrocopula.distributions.numerics import (
    expm1_ratio,
    log1p_ratio,
    log_expm1_ratio,
    patch,
    quadrature,
)

# θ = 0.3 f + sign(f) (0.3 f)², up to |θ| = 75.
_LINK = Link(
    lambda f: f * (0.3 + 0.09 * f.abs()), lambda f, theta: 0.3 + 0.18 * f.abs(), -27.2, 27.2
)


def _terms(u: Tensor, v: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Logs of two positive terms that sum to [1 − e^−θ − (1 − e^−θu)(1 − e^−θv)] / θ."""
    return (
        v.log() - theta * u + log_expm1_ratio(-theta * v),
        (1 - v).log() - theta * v + log_expm1_ratio(-theta * (1 - v)),
    )


def _split(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where |θ| < 1, and θ made safe for the weak and for the strong form of a formula."""
    weak = theta.abs() < 1
    return weak, torch.where(weak, theta, 0.5), torch.where(weak, 1.0, theta)


class FrankCopula(BivariateCopula):
    """C(u, v) = −log(1 + (e^−θu − 1)(e^−θv − 1) / (e^−θ − 1)) / θ, for any real `theta`."""

    parameters = (Parameter("theta", constraints.real, _LINK),)
    rotations = (0,)

    @staticmethod
    def log_density(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        denominator = torch.logaddexp(*_terms(u, v, theta))
        return log_expm1_ratio(-theta) - theta * (u + v) - 2 * denominator

    @staticmethod
    def _score(u: Tensor, v: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        # c(u, v; −θ) = c(1 − u, v; θ). Below 1e-3, float32 cannot resolve the score.
        rate = theta.abs().clamp_min_(1e-3).neg_()
        sign = rate.copysign(theta).div_(rate).neg_()
        u = (sign * (u - 0.5)).add_(0.5)
        by_u, by_v = (rate * u).exp_(), (rate * v).exp_()
        left, right = (rate * v).expm1_(), (rate * (1 - v)).expm1_()
        whole = torch.addcmul(left, by_v, right)  # e^−θ − 1
        denominator = (by_u * left).addcmul_(by_v, right)
        end = right.add_(1).mul_(by_v)  # e^−θ
        change = left.mul_(u).addcmul_(by_v, v).mul_(by_u).addcmul_(by_v, v, value=-1).add_(end)
        score = change.div_(denominator).mul_(2).sub_(u).sub_(v).sub_(rate.reciprocal())
        density = by_u.div_(denominator).mul_(rate).mul_(by_v.div_(denominator).mul_(whole))
        return density.log_(), score.addcdiv_(end, whole, value=-1).mul_(sign)

    @staticmethod
    def h1(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        below, above = _terms(u, v, theta)
        return (below - above).sigmoid()

    @staticmethod
    def h1_inverse(u: Tensor, p: Tensor, theta: Tensor) -> Tensor:
        # v = −log(1 − w + w e^−θ) / θ, where logit w = logit p + θu.
        logit = p.logit() + theta * u
        weak, small, large = _split(theta)
        scaled = logit.sigmoid() * expm1_ratio(-small)
        strong = -torch.logaddexp(logsigmoid(-logit), logsigmoid(logit) - large) / large
        return torch.where(weak, scaled * log1p_ratio(-small * scaled), strong)

    @staticmethod
    def joint_cdf(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        weak, small, large = _split(theta)
        scaled = u * v * expm1_ratio(-small * u) * expm1_ratio(-small * v) / expm1_ratio(-small)
        strong = (log_expm1_ratio(-large) - torch.logaddexp(*_terms(u, v, large))) / large
        return torch.where(weak, scaled * log1p_ratio(-small * scaled), strong)

    @staticmethod
    def kendall_tau(theta: Tensor) -> Tensor:
        def debye_form(theta: Tensor) -> Tensor:
            """τ = 1 − 4/θ + 4/θ² ∫₀^θ t / (eᵗ − 1) dt; past t = 40 nothing is left to add."""
            size = theta.abs()
            nodes, weights = quadrature(40, size)
            integral = size * (weights / expm1_ratio(nodes * size.clamp_max(40))).sum(0)
            integral = torch.where(size > 40, math.pi**2 / 6, integral)
            return theta.sign() * (1 - 4 / size + 4 * integral / size**2)

        return patch(theta, theta.abs() < 0.02, debye_form, lambda t: t / 9 - t**3 / 900)
