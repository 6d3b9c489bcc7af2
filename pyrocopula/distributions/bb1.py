"""The BB1 copula, written as a user would: from its log-density and h-function."""

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.links import Parameter


def _growth(f: Tensor) -> Tensor:
    """0.5 exp(0.3 f), from 0.0002 to 7."""
    return 0.5 * (0.3 * f.clamp(-26, 8.8)).exp()


def _logs(u: Tensor, v: Tensor, theta: Tensor, delta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """log a, log b and log A, where a = u^−θ − 1, b = v^−θ − 1 and A = (a^δ + b^δ)^(1/δ)."""
    a, b = ((-x.expm1()).log() - x for x in (theta * u.log(), theta * v.log()))
    return a, b, torch.logaddexp(delta * a, delta * b) / delta


class BB1Copula(BivariateCopula):
    """C(u, v) = (1 + A)^(−1/θ), A = ((u^−θ − 1)^δ + (v^−θ − 1)^δ)^(1/δ).

    `theta` > 0 governs the lower tail and `delta` ≥ 1 the upper. It is Clayton at δ = 1, and
    tends to Gumbel as θ → 0.
    """

    parameters = (
        Parameter("theta", constraints.positive, _growth),
        Parameter("delta", constraints.greater_than_eq(1.0), lambda f: 1 + _growth(f)),
    )

    @staticmethod
    def log_density(u: Tensor, v: Tensor, theta: Tensor, delta: Tensor) -> Tensor:
        a, b, norm = _logs(u, v, theta, delta)
        shape = (theta * (delta - 1) + (1 + theta) * norm.sigmoid()).log() - norm
        outer = (1 + theta) * (logsigmoid(-norm) / theta - (u * v).log())
        return outer + (delta - 1) * (a + b - 2 * norm) + shape

    @staticmethod
    def h1(u: Tensor, v: Tensor, theta: Tensor, delta: Tensor) -> Tensor:
        a, _, norm = _logs(u, v, theta, delta)
        outer = (1 + theta) * (logsigmoid(-norm) / theta - u.log())
        return (outer + (delta - 1) * (a - norm)).exp()

    @staticmethod
    def joint_cdf(u: Tensor, v: Tensor, theta: Tensor, delta: Tensor) -> Tensor:
        return (logsigmoid(-_logs(u, v, theta, delta)[2]) / theta).exp()

    @staticmethod
    def kendall_tau(theta: Tensor, delta: Tensor) -> Tensor:
        return 1 - 2 / (delta * (theta + 2))

    @staticmethod
    def tail_coefficients(theta: Tensor, delta: Tensor) -> tuple[Tensor | float, ...]:
        return 2 ** (-1 / (theta * delta)), 2 - 2 ** (1 / delta), 0, 0
