"""The Gaussian copula."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.special import ndtri

from pyrocopula.distributions.bivariate_normal import normal_covariance
from pyrocopula.distributions.family import BivariateCopula, expanded, no_tails, unexpanded
from pyrocopula.distributions.inversion import Residual
from pyrocopula.distributions.links import Link, Parameter
from pyrocopula.distributions.numerics import exp_, normal_cdf

# ρ = erf(f / 1.4), which stops at |ρ| = 0.9999.
CORRELATION_LINK = Link(
    function=lambda f: torch.erf(f * (1 / 1.4)),
    slope=lambda f, rho: torch.exp(f * f * (-1 / 1.4**2)) * (2 / 1.4 / math.sqrt(math.pi)),
    low=-3.85,
    high=3.85,
)
CORRELATION = Parameter(
    "rho", constraints.interval(-1.0, 1.0), CORRELATION_LINK, (-1, 1), spread=0.8
)


class GaussianCopula(BivariateCopula):
    """The copula of two normals with correlation −1 < `rho` < 1.

    With x = Φ⁻¹(u) and y = Φ⁻¹(v),
    log c = −½ log(1 − ρ²) + ρ (x + y)² / 4(1 + ρ) − ρ (x − y)² / 4(1 − ρ).
    """

    parameters = (CORRELATION,)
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
    def fast_score(along: Tensor, across: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        plus, minus = 1 + rho, 1 - rho
        determinant, up, down = plus * minus, plus.reciprocal_(), minus.reciprocal_()
        score = torch.addcmul(rho / determinant, along, up * up)
        value = torch.addcmul(determinant.log_().mul_(-0.5), along, rho * up)
        value.addcmul_(across, rho * down, value=-1)
        return value, score.addcmul_(across, down * down, value=-1)

    @staticmethod
    def h1(u: Tensor, v: Tensor, rho: Tensor) -> Tensor:
        return normal_cdf((ndtri(v) - rho * ndtri(u)) * ((1 - rho) * (1 + rho)).rsqrt())

    @staticmethod
    def fast_conditional(u: Tensor, rho: Tensor) -> Residual:
        # Normal scores are over √2 here, which is how erfinv and erfc want them.
        scale = ((1 - rho) * (1 + rho)).rsqrt()
        shift = (2 * u - 1).erfinv_().mul_(rho * scale)

        def at(v: Tensor) -> tuple[Tensor, Tensor]:
            y = (2 * v - 1).erfinv_()
            t = shift.addcmul(y, scale, value=-1)
            density = exp_(y.square_().addcmul_(t, t, value=-1)).mul_(scale)
            return t.erfc_().mul_(0.5), density

        return at

    @staticmethod
    def h1_inverse(u: Tensor, p: Tensor, rho: Tensor) -> Tensor:
        return normal_cdf(rho * ndtri(u) + ((1 - rho) * (1 + rho)).sqrt() * ndtri(p))

    def cdf_at(self, u: Tensor, v: Tensor) -> Tensor:
        if type(self) is not GaussianCopula:  # a subclass may have other formulas
            return super().cdf_at(u, v)
        shape, (u, v) = u.shape, unexpanded(u, v)
        return expanded(u * v + normal_covariance(ndtri(u), ndtri(v), self._signed_rho(u)), shape)

    def log_prob_of_scores(self, a: Tensor, b: Tensor) -> Tensor:
        if type(self) is not GaussianCopula:
            return super().log_prob_of_scores(a, b)
        return self.log_density((a + b).square() / 4, (a - b).square() / 4, self._signed_rho(a))

    def hfunc1_of_scores(self, a: Tensor, b: Tensor) -> Tensor:
        if type(self) is not GaussianCopula:
            return super().hfunc1_of_scores(a, b)
        rho = self._signed_rho(a)
        return (b - rho * a) * ((1 - rho) * (1 + rho)).rsqrt()

    def _signed_rho(self, like: Tensor) -> Tensor:
        (rho,) = self._values(like)
        return -rho if self.rotation in (90, 270) else rho

    @staticmethod
    def kendall_tau(rho: Tensor) -> Tensor:
        return 2 / math.pi * rho.asin()

    tail_coefficients = staticmethod(no_tails)
