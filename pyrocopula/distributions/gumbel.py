"""The Gumbel copula."""

import torch
from torch import Tensor
from torch.distributions import constraints

from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.links import Link, Parameter

# θ = 1 + exp(0.3 f), from 1.0001 to 101.
_LINK = Link(
    lambda f: 1 + (0.3 * f).exp(), lambda f, theta: 0.3 * (theta - 1), low=-30.7, high=15.35
)
_NEWTON_STEPS = 8


def _log_norm(a: Tensor, b: Tensor, theta: Tensor) -> Tensor:
    """log (a^θ + b^θ)^(1/θ)."""
    return torch.logaddexp(theta * a.log(), theta * b.log()) / theta


class GumbelCopula(BivariateCopula):
    """C(u, v) = exp(−A), A = (a^θ + b^θ)^(1/θ), a = −log u, b = −log v, with `theta` ≥ 1.

    The upper tail is dependent.
    """

    parameters = (Parameter("theta", constraints.greater_than_eq(1.0), _LINK),)

    @staticmethod
    def prepare(u: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        a, b = -u.log(), -v.log()
        high = torch.maximum(a, b)
        return high, (a / b).log().abs(), a + b - high.log()

    @staticmethod
    def log_density(high: Tensor, gap: Tensor, offset: Tensor, theta: Tensor) -> Tensor:
        log_sum = (-theta * gap).exp().log1p()
        norm = high * (log_sum / theta).exp()
        shape = (1 / theta - 2) * log_sum + (norm + (theta - 1)).log()
        return offset - norm - (theta - 1) * gap + shape

    @staticmethod
    def _score(high: Tensor, gap: Tensor, offset: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        inverse, excess = theta.reciprocal(), theta - 1
        ratio = (theta * gap).clamp_max_(60).neg_().exp_()  # subnormal floats are slow
        total = ratio + 1
        fall = ratio.mul_(gap).div_(total)  # −∂ log_sum / ∂θ
        log_sum = total.log_()
        root = log_sum * inverse
        norm = root.exp().mul_(high)
        shrink = (fall + root).mul_(inverse)  # −∂ log A / ∂θ
        drop, shifted = shrink * norm, norm + excess
        score = (1 - drop).div_(shifted).add_(drop).sub_(shrink).add_(fall, alpha=2).sub_(gap)
        value = shifted.log_().add_(offset).sub_(norm).add_(root).sub_(log_sum, alpha=2)
        return value.addcmul_(excess, gap, value=-1), score

    @staticmethod
    def h1(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        a = -u.log()
        log_norm = _log_norm(a, -v.log(), theta)
        return (a - log_norm.exp() + (theta - 1) * (a.log() - log_norm)).exp()

    @staticmethod
    def h1_inverse(u: Tensor, p: Tensor, theta: Tensor) -> Tensor:
        # t = log(A / a) solves a (eᵗ − 1) + (θ − 1) t = −log p. The left side is convex, so
        # Newton's method falls monotonically from the smaller of two upper bounds.
        a, target, excess = -u.log(), -p.log(), theta - 1
        with torch.no_grad():
            t = torch.minimum((target / a).log1p(), target / (a + excess))
        for _ in range(_NEWTON_STEPS):
            rise = a * t.expm1()
            t = t - (rise + excess * t - target) / (rise + a + excess)
        return (-a * (t + (-(-theta * t).expm1()).log() / theta).exp()).exp()

    @staticmethod
    def joint_cdf(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        return (-_log_norm(-u.log(), -v.log(), theta).exp()).exp()

    @staticmethod
    def kendall_tau(theta: Tensor) -> Tensor:
        return 1 - 1 / theta
