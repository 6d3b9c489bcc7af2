"""The Gaussian copula."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.special import ndtri

from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.links import Link, Parameter
from pyrocopula.distributions.numerics import normal_cdf


class _Correlation(constraints.interval):  # type: ignore[misc, valid-type]
    """The open interval (−1, 1): at ±1 there is no density."""

    def check(self, value: Tensor) -> Tensor:
        return value.abs() < 1

    def __repr__(self) -> str:
        return "OpenInterval(-1, 1)"


correlation = _Correlation(-1.0, 1.0)
for _registry in (torch.distributions.biject_to, torch.distributions.transform_to):
    _registry.register(_Correlation, lambda _: torch.distributions.TanhTransform())

# ρ = erf(f / 1.4), which stops at |ρ| = 0.9999.
CORRELATION_LINK = Link(
    function=lambda f: torch.erf(f * (1 / 1.4)),
    slope=lambda f, rho: torch.exp(f * f * (-1 / 1.4**2)) * (2 / 1.4 / math.sqrt(math.pi)),
    low=-3.85,
    high=3.85,
)


class GaussianCopula(BivariateCopula):
    """The copula of two normals with correlation −1 < `rho` < 1.

    With x = Φ⁻¹(u) and y = Φ⁻¹(v),
    log c = −½ log(1 − ρ²) + ρ (x + y)² / 4(1 + ρ) − ρ (x − y)² / 4(1 − ρ).
    """

    parameters = (Parameter("rho", correlation, CORRELATION_LINK),)
    rotations = (0,)

    @staticmethod
    def prepare(u: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        x, y = ndtri(u), ndtri(v)
        return (x + y).square() / 4, (x - y).square() / 4

    @staticmethod
    def log_density(along: Tensor, across: Tensor, rho: Tensor) -> Tensor:
        plus, minus = 1 + rho, 1 - rho
        return rho * (along / plus - across / minus) - 0.5 * (plus * minus).log()

    @staticmethod
    def _score(along: Tensor, across: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        plus, minus = 1 + rho, 1 - rho
        along, across, determinant = along / plus, across / minus, plus * minus
        score = (rho / determinant).addcdiv_(along, plus).addcdiv_(across, minus, value=-1)
        return along.sub_(across).mul_(rho).sub_(determinant.log_(), alpha=0.5), score

    @staticmethod
    def h1(u: Tensor, v: Tensor, rho: Tensor) -> Tensor:
        return normal_cdf((ndtri(v) - rho * ndtri(u)) * ((1 - rho) * (1 + rho)).rsqrt())

    @staticmethod
    def h1_inverse(u: Tensor, p: Tensor, rho: Tensor) -> Tensor:
        return normal_cdf(rho * ndtri(u) + ((1 - rho) * (1 + rho)).sqrt() * ndtri(p))

    @staticmethod
    def kendall_tau(rho: Tensor) -> Tensor:
        return 2 / math.pi * rho.asin()
