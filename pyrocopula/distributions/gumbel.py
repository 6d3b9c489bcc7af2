"""The Gumbel copula."""

import torch
from torch import Tensor
from torch.distributions import constraints

from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.inversion import Residual
from pyrocopula.distributions.links import Link, Parameter
from pyrocopula.distributions.numerics import LOG2_E, exp2_, exp_

# θ = 1 + exp(0.3 f), from 1.0001 to 101.
_LINK = Link(
    lambda f: 1 + (0.3 * f).exp(), lambda f, theta: 0.3 * (theta - 1), low=-30.7, high=15.35
)
_NEWTON_STEPS = 6


def _log_norm(log_a: Tensor, log_b: Tensor, theta: Tensor) -> Tensor:
    """log (a^θ + b^θ)^(1/θ)."""
    return torch.logaddexp(theta * log_a, theta * log_b) / theta


class GumbelCopula(BivariateCopula):
    """C(u, v) = exp(−A), A = (a^θ + b^θ)^(1/θ), a = −log u, b = −log v, with `theta` ≥ 1.

    The upper tail is dependent.
    """

    parameters = (Parameter("theta", constraints.greater_than_eq(1.0), _LINK, spread=3.5),)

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
    def fast_score(
        high: Tensor, gap: Tensor, offset: Tensor, theta: Tensor
    ) -> tuple[Tensor, Tensor]:
        inverse, excess = theta.reciprocal(), theta - 1
        ratio = exp2_(gap * (theta * -LOG2_E))
        log_sum = ratio.log1p()
        fall = (ratio * gap).div_(ratio.add_(1))  # −∂ log_sum / ∂θ
        norm = (log_sum * (inverse * LOG2_E)).exp2_().mul_(high)
        shrink = fall.addcmul(log_sum, inverse).mul_(inverse)  # −∂ log A / ∂θ
        shifted = norm + excess
        score = fall.add_(fall).sub_(gap).sub_(shrink)
        drop = shrink.mul_(norm)
        score.add_(drop).addcdiv_(drop.sub_(1), shifted, value=-1)
        value = shifted.log_().add_(offset).sub_(norm).addcmul_(log_sum, inverse - 2)
        return value.addcmul_(excess, gap, value=-1), score

    @staticmethod
    def h1(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        a = -u.log()
        log_a = a.log()
        log_norm = _log_norm(log_a, (-v.log()).log(), theta)
        return (a - log_norm.exp() + (theta - 1) * (log_a - log_norm)).exp()

    @staticmethod
    def fast_conditional(u: Tensor, theta: Tensor) -> Residual:
        a, inverse, excess = -u.log(), theta.reciprocal(), theta - 1

        def at(v: Tensor) -> tuple[Tensor, Tensor]:
            b = v.log().neg_()
            ratio = exp_((b / a).log_().mul_(theta))
            total = ratio + 1
            root = total.log().mul_(inverse)  # log(A / a)
            norm = exp_(root.clone()).mul_(a)
            h = exp_((a - norm).addcmul_(root, excess, value=-1))
            return h, ratio.div_(total).mul_(norm.add_(excess)).div_(b.mul_(v)).mul_(h)

        return at

    @staticmethod
    def h1_inverse(u: Tensor, p: Tensor, theta: Tensor) -> Tensor:
        # t = log(A / a) solves a (eᵗ − 1) + (θ − 1) t = −log p. The left side is convex, so
        # Newton's method falls monotonically from the smaller of two upper bounds.
        a, target, excess = -u.log(), -p.log(), theta - 1
        least_slope = a + excess

        def improve(t: Tensor) -> Tensor:
            rise = a * t.expm1()
            return t.addcdiv(rise.addcmul(excess, t) - target, rise + least_slope, value=-1)

        with torch.no_grad():
            t = torch.minimum((target / a).log1p(), target / least_slope)
            for _ in range(_NEWTON_STEPS):
                t = improve(t)
        t = improve(t)  # this step carries the implicit gradient
        return (-a * (t + (-(-theta * t).expm1()).log() / theta).exp()).exp()

    @staticmethod
    def joint_cdf(u: Tensor, v: Tensor, theta: Tensor) -> Tensor:
        return (-_log_norm((-u.log()).log(), (-v.log()).log(), theta).exp()).exp()

    @staticmethod
    def kendall_tau(theta: Tensor) -> Tensor:
        return 1 - 1 / theta

    @staticmethod
    def tail_coefficients(theta: Tensor) -> tuple[Tensor | float, ...]:
        return 0, 2 - 2 ** (1 / theta), 0, 0
