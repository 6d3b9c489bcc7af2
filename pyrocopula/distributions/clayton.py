"""The Clayton copula."""

import torch
from torch import Tensor
from torch.distributions import constraints

from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.inversion import Residual
from pyrocopula.distributions.links import Link, Parameter
from pyrocopula.distributions.numerics import LOG2_E, exp2_, exp_, expm1_ratio, log1p_ratio

# θ = exp(0.3 f), from 1e-4 to 100.
_LINK = Link(lambda f: (0.3 * f).exp(), lambda f, theta: 0.3 * theta, low=-30.7, high=15.35)


def _excess(low: Tensor, gap: Tensor, theta: Tensor) -> Tensor:
    """−log C − max(a, b), where a = −log u, b = −log v, low = min(a, b) and gap = |a − b|."""
    scaled = (-theta * gap).exp() * low * expm1_ratio(-theta * low)
    return scaled * log1p_ratio(theta * scaled)


class ClaytonCopula(BivariateCopula):
    """C(u, v) = (u^−θ + v^−θ − 1)^(−1/θ), with `theta` ≥ 0. The lower tail is dependent."""

    parameters = (Parameter("theta", constraints.nonnegative, _LINK, spread=4.0),)

    @staticmethod
    def prepare(u: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        a, b = -u.log(), -v.log()
        return torch.minimum(a, b), (a - b).abs()

    @staticmethod
    def log_density(low: Tensor, gap: Tensor, theta: Tensor) -> Tensor:
        return theta.log1p() + low - theta * gap - (1 + 2 * theta) * _excess(low, gap, theta)

    @staticmethod
    def fast_score(low: Tensor, gap: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        # log c = log(1 + θ) + low − θ gap − (2 + 1/θ) log(1 + r), r = e^(−θ gap) (1 − e^(−θ low)).
        inverse, above = theta.reciprocal(), 1 + theta
        factor = -2 - inverse
        decay = exp2_(gap * (theta * -LOG2_E))
        r = (low * -theta).expm1_().mul_(decay).neg_()
        log_sum = r.log1p()
        slope = decay.mul_(low).addcmul_(r, low + gap, value=-1).div_(r.add_(1))
        score = slope.mul_(factor).sub_(gap).add_(above.reciprocal())
        score.addcmul_(log_sum, inverse.square_())
        value = log_sum.mul_(factor).add_(low).add_(above.log_())
        return value.addcmul_(theta, gap, value=-1), score

    @staticmethod
    def h1(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        a, b = -u.log(), -v.log()
        high, gap = torch.maximum(a, b), (a - b).abs()
        return ((1 + theta) * (a - high - _excess(torch.minimum(a, b), gap, theta))).exp()

    @staticmethod
    def fast_conditional(u: Tensor, theta: Tensor) -> Residual:
        # hfunc1 = (1 + r)^(−1 − 1/θ), with r = (u/v)^θ (1 − v^θ).
        theta = theta.clamp_min(1e-20)
        offset, power, above = theta * u.log(), -1 - 1 / theta, 1 + theta

        def at(v: Tensor) -> tuple[Tensor, Tensor]:
            exponent = v.log().mul_(theta)
            ratio = exp_(offset - exponent)
            r = exponent.expm1_().mul_(ratio).neg_()
            h = exp_(r.log1p().mul_(power))
            return h, ratio.div_(r.add_(1)).mul_(h).mul_(above).div_(v)

        return at

    @staticmethod
    def h1_inverse(u: Tensor, p: Tensor, theta: Tensor) -> Tensor:
        # v^−θ = 1 + u^−θ (e^(θt) − 1), with t = −log p / (1 + θ).
        a, t = -u.log(), -p.log() / (1 + theta)
        scaled = t * expm1_ratio(theta * t)
        large = theta * a > 30
        near = scaled * torch.where(large, 0.0, theta * a).exp()
        safe = torch.where(large, theta, 1.0)
        far = a + (safe * scaled + (-safe * a).exp()).log() / safe
        return (-torch.where(large, far, near * log1p_ratio(theta * near))).exp()

    @staticmethod
    def joint_cdf(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        low, gap = ClaytonCopula.prepare(u, v)
        return (-(low + gap + _excess(low, gap, theta))).exp()

    @staticmethod
    def kendall_tau(theta: Tensor) -> Tensor:
        return theta / (theta + 2)

    @staticmethod
    def tail_coefficients(theta: Tensor) -> tuple[Tensor | float, ...]:
        return 2 ** (-1 / theta), 0, 0, 0
