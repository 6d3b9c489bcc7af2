"""The Frank copula."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from pyrocopula.distributions.family import BivariateCopula, no_tails
from pyrocopula.distributions.inversion import Residual
from pyrocopula.distributions.links import Link, Parameter
from pyrocopula.distributions.numerics import (
    LOG2_E,
    exp_,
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

    parameters = (Parameter("theta", constraints.real, _LINK, spread=5.0),)
    rotations = (0,)

    @staticmethod
    def log_density(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        denominator = torch.logaddexp(*_terms(u, v, theta))
        return log_expm1_ratio(-theta) - theta * (u + v) - 2 * denominator

    @staticmethod
    def fast_score(u: Tensor, v: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        # c = (θ/4) / tanh(θ/4) / H², where H = 1 + α K((u − v)/2) + β K((u + v − 1)/2) and
        # K(x) = 2 cosh θx − 2. Below |θ| = 1e-3, float32 cannot resolve the score.
        theta = theta.abs().clamp_min_(1e-3).copysign_(theta)
        half, rate = 0.5 * theta, theta * (0.5 * LOG2_E)
        alpha, beta = ((-half).expm1_().reciprocal_().mul_(-0.5), -0.5 / half.expm1())
        cross, spread = alpha * beta, alpha - beta  # dα/dθ = −dβ/dθ, and 1 / 2 tanh(θ/4)

        def terms(twice_x: Tensor) -> tuple[Tensor, Tensor]:
            """K, and twice its derivative in θ."""
            power = (twice_x * rate).exp2_()
            rise = power - 1
            fall = rise.div(power)
            return rise * fall, rise.add_(fall).mul_(twice_x)

        (first, first_slope), (second, second_slope) = terms(u - v), terms(u + v - 1)
        total = first.mul(alpha).addcmul_(second, beta).add_(1)
        slope = first.sub_(second).mul_(2 * cross)
        slope.addcmul_(first_slope, alpha).addcmul_(second_slope, beta)
        score = theta.reciprocal().addcdiv_(cross, spread, value=2).addcdiv(slope, total, value=-1)
        return spread.mul_(half).log_().sub(total.log_(), alpha=2), score

    @staticmethod
    def h1(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        below, above = _terms(u, v, theta)
        return (below - above).sigmoid()

    @staticmethod
    def fast_conditional(u: Tensor, theta: Tensor) -> Residual:
        rate = -theta.abs().clamp_min(1e-20)
        u = 0.5 + theta.sign() * (u - 0.5)

        def at(v: Tensor) -> tuple[Tensor, Tensor]:
            left, right = (rate * v).expm1_(), (1 - v).mul_(rate).expm1_()
            odds = exp_((u - v).mul_(rate)).mul_(left / right)
            total = odds + 1
            h = odds.div_(total)
            slope = left.reciprocal_().add_(right.reciprocal_()).add_(1).mul_(rate)
            return h, slope.mul_(h).div_(total)

        return at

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

        return patch(theta, 0.02, debye_form, lambda t: t / 9 - t**3 / 900)

    tail_coefficients = staticmethod(no_tails)
