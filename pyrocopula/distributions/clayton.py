"""The Clayton copula."""

import torch
from torch import Tensor
from torch.distributions import constraints

from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.links import Link, Parameter
from pyrocopula.distributions.numerics import expm1_ratio, log1p_ratio

# θ = exp(0.3 f), from 1e-4 to 100.
_LINK = Link(lambda f: (0.3 * f).exp(), lambda f, theta: 0.3 * theta, low=-30.7, high=15.35)


def _excess(low: Tensor, gap: Tensor, theta: Tensor) -> Tensor:
    """−log C − max(a, b), where a = −log u, b = −log v, low = min(a, b) and gap = |a − b|."""
    scaled = (-theta * gap).exp() * low * expm1_ratio(-theta * low)
    return scaled * log1p_ratio(theta * scaled)


class ClaytonCopula(BivariateCopula):
    """C(u, v) = (u^−θ + v^−θ − 1)^(−1/θ), with `theta` ≥ 0. The lower tail is dependent."""

    parameters = (Parameter("theta", constraints.nonnegative, _LINK),)

    @staticmethod
    def prepare(u: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        a, b = -u.log(), -v.log()
        return torch.minimum(a, b), (a - b).abs()

    @staticmethod
    def log_density(low: Tensor, gap: Tensor, theta: Tensor) -> Tensor:
        return theta.log1p() + low - theta * gap - (1 + 2 * theta) * _excess(low, gap, theta)

    @staticmethod
    def _score(low: Tensor, gap: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        negative, inverse, above = -theta, theta.reciprocal(), 1 + theta
        exponent = negative * gap
        decay = exponent.clamp_min(-60).exp_()  # subnormal floats are slow
        term = negative.mul_(low).expm1_().mul_(decay).neg_()
        log_sum = term.log1p()
        slope = decay.sub_(term).mul_(low).addcmul_(term, gap, value=-1).div_(term.add_(1))
        factor = inverse + 2
        score = above.reciprocal().sub_(gap).addcmul_(log_sum, inverse.square_())
        value = above.log_().add_(low).add_(exponent).addcmul_(factor, log_sum, value=-1)
        return value, score.addcmul_(factor, slope, value=-1)

    @staticmethod
    def h1(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        log_cdf = ClaytonCopula._log_cdf(u, v, theta)
        return ((1 + theta) * (log_cdf - u.log())).exp()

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
    def _log_cdf(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        low, gap = ClaytonCopula.prepare(u, v)
        return -(low + gap + _excess(low, gap, theta))

    @staticmethod
    def joint_cdf(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        return ClaytonCopula._log_cdf(u, v, theta).exp()

    @staticmethod
    def kendall_tau(theta: Tensor) -> Tensor:
        return theta / (theta + 2)
