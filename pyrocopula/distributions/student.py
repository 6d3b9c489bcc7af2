"""The Student-t copula."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from pyrocopula.distributions import student_t
from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.gaussian import CORRELATION, GaussianCopula
from pyrocopula.distributions.links import Link, Parameter
from pyrocopula.distributions.numerics import quadrature

# df = 2 + 6 exp(0.5 f), from 2 to 1,000.
_LINK = Link(lambda f: 2 + 6 * (0.5 * f).exp(), lambda f, df: 0.5 * (df - 2), low=-45, high=10.23)


def _conditional_scale(x: Tensor, rho: Tensor, s: Tensor) -> Tensor:
    """Given x, y is ρx plus this scale times a Student variable with df + 1."""
    return ((1 + s * x * x) * ((1 - rho) * (1 + rho) / (1 + s))).sqrt()


class StudentCopula(BivariateCopula):
    """The copula of a bivariate t with correlation −1 < `rho` < 1 and `df` ≥ 2.

    Both tails are dependent, and less so as df grows. With x and y the t quantiles of u and v,
    c = t₂(x, y; ρ, df) / t(x; df) t(y; df).
    """

    parameters = (CORRELATION, Parameter("df", constraints.greater_than_eq(2.0), _LINK))
    rotations = (0,)

    @staticmethod
    def prepare(u: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        return torch.special.ndtri(u), torch.special.ndtri(v)

    @staticmethod
    def log_density(z_u: Tensor, z_v: Tensor, rho: Tensor, df: Tensor) -> Tensor:
        s, determinant = df.reciprocal(), (1 - rho) * (1 + rho)
        w_u, w_v = student_t.wallace(z_u, s), student_t.wallace(z_v, s)
        x, y = student_t.from_wallace(w_u, s), student_t.from_wallace(w_v, s)
        distance = x * x + (y - rho * x).square() / determinant
        margins = (1 + s) * (w_u * w_u + w_v * w_v)
        joint = determinant.log() + (df + 2) * (s * distance).log1p()
        return student_t.log_gamma_ratio(s) + 0.5 * (margins - joint)

    @staticmethod
    def fast_prepare(u: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        return (student_t.short_series(torch.stack([u, v]).unsqueeze(-3)),)

    @staticmethod
    def fast_score(series: Tensor, rho: Tensor, df: Tensor) -> tuple[Tensor, ...]:
        # Both variables lie along the first axis. With q = w √s, t √s = ±√(exp(q²) − 1).
        s, determinant = df.reciprocal(), (1 - rho) * (1 + rho)
        (w, w_slope), (gammas, gammas_slope) = student_t.short_terms(series, s)
        root = s.sqrt()
        q = w * root
        logs = q.square().add_(1e-20)
        squares = logs.expm1()
        stretch = (squares / logs).sqrt_()
        t = q * stretch
        pulls = t.addcmul(t.flip(0), rho, value=-1).div_(determinant)
        distance = squares[0].addcmul(pulls[1].square(), determinant)
        joint, margins = distance.log1p(), logs.sum(0)
        weight = (df + 2) / distance.add_(1)
        by_rho = (pulls[0] * pulls[1]).mul_(weight).add_(rho / determinant)
        by_q = q.mul_(df + 1).sub_(pulls.mul_(squares.add_(1)).div_(stretch).mul_(weight))
        by_s = by_q.mul_(w_slope.addcmul_(w, df, value=0.5)).sum(0).mul_(root).add_(gammas_slope)
        half = (margins - joint).mul_(0.5)
        value = (gammas - 0.5 * determinant.log()).addcmul(half, df + 1).sub_(joint, alpha=0.5)
        return value, by_rho, half.addcmul_(by_s, s * s, value=-1)

    @staticmethod
    def h1(u: Tensor, v: Tensor, rho: Tensor, df: Tensor) -> Tensor:
        s = df.reciprocal()
        x, y = student_t.quantile(u, s), student_t.quantile(v, s)
        return student_t.cdf((y - rho * x) / _conditional_scale(x, rho, s), s / (1 + s))

    @staticmethod
    def h1_inverse(u: Tensor, p: Tensor, rho: Tensor, df: Tensor) -> Tensor:
        s = df.reciprocal()
        x, t = student_t.quantile(u, s), student_t.quantile(p, s / (1 + s))
        return student_t.cdf(rho * x + t * _conditional_scale(x, rho, s), s)

    def cdf_at(self, u: Tensor, v: Tensor) -> Tensor:
        """The CDF at ρ = ±1, less the integral of ∂C/∂ρ from there (Genz 2004)."""
        if type(self) is not StudentCopula:  # a subclass may have other formulas
            return super().cdf_at(u, v)
        rho, df = self._values(u)
        rho, s = -rho if self.rotation in (90, 270) else rho, df.reciprocal()
        sign = 1 - 2 * (rho < 0).to(rho)
        x, y = student_t.quantile(u, s), sign * student_t.quantile(v, s)
        reach, total = (sign * rho).acos(), torch.zeros_like(x)
        gap, product = s * (x - y).square(), 2 * s * x * y
        for node, weight in zip(*quadrature(64, u.new_zeros(())), strict=True):
            # Where x and y nearly agree, the integrand has a step near the angle 0.
            angle = reach * node**2
            distance = gap / angle.sin().square() + product / (1 + angle.cos())
            total = total + 2 * node * weight * (distance.log1p() * (-df / 2)).exp()
        limit = torch.where(rho < 0, (u + v - 1).clamp_min(0), torch.minimum(u, v))
        return limit - sign * reach * total / (2 * math.pi)

    @staticmethod
    def kendall_tau(rho: Tensor, df: Tensor) -> Tensor:
        return GaussianCopula.kendall_tau(rho)

    @staticmethod
    def tail_coefficients(rho: Tensor, df: Tensor) -> tuple[Tensor, ...]:
        s = 1 / (df + 1)
        along, across = (2 * student_t.cdf(-((1 - r) / (1 + r) / s).sqrt(), s) for r in (rho, -rho))
        return along, along, across, across
