"""Hidden factors that every variable depends on, and what a row says of them.

Variable j is tⱼ = (wⱼ·f + εⱼ) / (r sⱼ), with sⱼ = √(1 + |wⱼ|²). The factors f and each εⱼ are
standard normal. The shared scale r is 1, or r² is χ² over its degrees of freedom. So tⱼ is normal
or Student, and its CDF is the uniform uⱼ. Given f and r, a value fixes εⱼ and a count bounds it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.special import ndtri

from pyrocopula.distributions import student_t
from pyrocopula.distributions.numerics import EPSILON, inside, log_normal_density, normal_cdf

FAR = 1e6
"""It stands for an infinite end of an interval."""
NARROW = 2e-3
"""An interval of normal scores that is narrower is a point, to within 1e-6 nats."""
_NEWTON_STEPS = 5

Whiten = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Takes the correlations among the εⱼ out of `(..., d, m)`, given each one's precision `(..., d)`.
It also returns half the log-determinant of those correlations."""


class Cells(NamedTuple):
    """Rows on the scale of t: each field is `(..., d)`, and a gap is at 0.

    Attributes:
        lower, upper: the ends of intervals, equal for points.
        log_margin: the log of each one's probability or, but for √2π, of its density.
    """

    lower: Tensor
    upper: Tensor
    is_point: Tensor
    is_wide: Tensor
    log_margin: Tensor

    @classmethod
    def of(cls, lower: Tensor, upper: Tensor, df: Tensor | None, narrow: float = NARROW) -> "Cells":
        """From intervals of normal scores, with NaN at gaps. `df` broadcasts with the rows."""
        is_seen, df = ~upper.isnan(), None if df is None else df[..., None]
        is_wide = (upper - lower > narrow) if lower is not upper else torch.zeros_like(is_seen)
        middle = to_scale(torch.where(is_wide, 0, (lower + upper) / 2).nan_to_num(0), df)
        log_margin, ends = log_radial(middle.square(), 1, df) * is_seen, [middle, middle]
        if is_wide.any():
            bounds = [torch.where(is_wide, end, side) for end, side in ((lower, -1), (upper, 1))]
            log_margin = torch.where(is_wide, normal_mass(*bounds).log(), log_margin)
            far = (torch.where(z.abs() >= FAR, z, to_scale(z, df)) for z in bounds)
            ends = [torch.where(is_wide, end, middle) for end in far]
        return cls(*torch.broadcast_tensors(*ends, is_seen & ~is_wide, is_wide, log_margin))


def scores_of(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Intervals of uniforms as normal scores. A wide one that reaches 0 or 1 ends at `FAR`."""
    low, high = ndtri(inside(lower)), ndtri(inside(upper))
    is_wide = high - low > NARROW
    return (
        low.masked_fill(is_wide & (lower < EPSILON), -FAR),
        high.masked_fill(is_wide & (upper > 1 - EPSILON), FAR),
    )


def to_scale(z: Tensor, df: Tensor | None) -> Tensor:
    """The t that has the same probability as the normal score z."""
    if df is None:
        return z
    s, limit = df.reciprocal().to(z), student_t.LARGEST_Z
    return student_t.from_wallace(student_t.wallace(z.clamp(-limit, limit), s), s)


def log_radial(squares: Tensor, count: Tensor | int, df: Tensor | None) -> Tensor:
    """The log-density, but for (2π)^(count/2), of `count` uncorrelated t with this sum of
    squares."""
    if df is None:
        return -squares / 2
    half, total = df / 2, (df + count) / 2
    constant = total.lgamma() - half.lgamma() - count / 2 * half.log()
    return constant.to(squares) - total.to(squares) * (squares / df.to(squares)).log1p()


def normal_mass(lower: Tensor, upper: Tensor) -> Tensor:
    """Φ(upper) − Φ(lower), accurate in both tails and never 0."""
    side = torch.where(lower + upper > 0, 0.5**0.5, lower.new_tensor(-(0.5**0.5)))
    mass = ((side * lower).erfc() - (side * upper).erfc()).abs() / 2
    return mass.clamp_min(torch.finfo(mass.dtype).tiny)


def truncated(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `normal_mass` of an interval, and the normal density at each end over that."""
    # An interval that lies beyond the reach of the dtype is moved to there.
    reach = math.sqrt(-1.6 * math.log(torch.finfo(lower.dtype).tiny))
    excess = (lower - reach).clamp_min(0) + (upper + reach).clamp_max(0)
    lower, upper = ((end - excess).clamp(-1.1 * reach, 1.1 * reach) for end in (lower, upper))
    mass = normal_mass(lower, upper)
    return mass, log_normal_density(lower).exp() / mass, log_normal_density(upper).exp() / mass


class Roots(NamedTuple):
    """The loadings w, `(..., d, k)`; and the shared scale's degrees of freedom, `(...)` or None."""

    loadings: Tensor
    df: Tensor | None

    @property
    def hidden(self) -> int:
        """How many numbers are hidden in a row."""
        return self.loadings.shape[-1] + (self.df is not None)

    @property
    def spread(self) -> Tensor:
        """s, `(..., d)`."""
        return (1 + self.loadings.square().sum(-1)).sqrt()

    def draw(self, p: Tensor) -> "Hidden":
        """From independent uniforms, `(..., hidden)`."""
        from scipy.special import gammaincinv

        factors = ndtri(inside(p[..., : self.loadings.shape[-1]]))
        if self.df is None:
            return Hidden(factors, p.new_ones(()), p.new_zeros(()))
        half, last = self.df.detach() / 2, inside(p[..., -1])
        squares = p.new_tensor(gammaincinv(half.cpu().numpy(), last.cpu().numpy())) / half
        return Hidden(factors, squares.sqrt(), p.new_zeros(()))

    def residuals(self, cells: Cells, hidden: "Hidden") -> tuple[Tensor, Tensor]:
        """The ends of each εⱼ's interval, `(..., d)`. They are one tensor if all are points."""
        mean, stretch = self._line(hidden)
        upper = cells.upper * stretch - mean
        return cells.lower * stretch - mean if cells.is_wide.any() else upper, upper

    def uniforms(self, residuals: Tensor, hidden: "Hidden") -> Tensor:
        """The u of these ε, `(..., d)`."""
        mean, stretch = self._line(hidden)
        t = (residuals + mean) / stretch
        return inside(
            normal_cdf(t) if self.df is None else student_t.cdf(t, 1 / self.df[..., None])
        )

    def log_links(self, cells: Cells, hidden: "Hidden") -> Tensor:
        """log Πⱼ p(uⱼ | f, r), each a mean over its interval."""
        lower, upper = self.residuals(cells, hidden)
        stretch = self.spread.log() + hidden.scale[..., None].log()
        logs = torch.where(cells.is_point, stretch - upper.square() / 2, 0)
        if lower is not upper:
            logs = torch.where(cells.is_wide, normal_mass(lower, upper).log(), logs)
        return logs.sum(-1) - cells.log_margin.sum(-1)

    def of(self, variables: slice | list[int]) -> "Roots":
        return Roots(self.loadings[..., variables, :], self.df)

    def _line(self, hidden: "Hidden") -> tuple[Tensor, Tensor]:
        mean = torch.einsum("...dk,...k->...d", self.loadings, hidden.factors)
        return mean, self.spread * hidden.scale[..., None]


class Hidden(NamedTuple):
    """f, `(..., k)`; r; and the log of their prior's density over that of their proposal."""

    factors: Tensor
    scale: Tensor
    log_ratio: Tensor


class Belief(NamedTuple):
    """Laplace's approximation of p(f, r | row), whose logarithm is concave.

    r² is a gamma variable, and f given r is normal. That is exact for points with Gaussian edges.

    Attributes:
        intercept, slope: the mean of f is intercept + slope·r, `(..., k)` each.
        root: the Cholesky factor of its precision.
        power, rate: r has the density r^power exp(−rate r² / 2), up to a constant.
    """

    intercept: Tensor
    slope: Tensor
    root: Tensor
    power: Tensor
    rate: Tensor
    df: Tensor | None

    @classmethod
    @torch.no_grad()
    def of(cls, roots: Roots, cells: Cells, whiten: Whiten) -> "Belief":
        roots = Roots(roots.loadings.detach(), None if roots.df is None else roots.df.detach())
        one = cells.upper.new_ones(())
        at = Hidden(one.new_zeros(roots.loadings.shape[-1]), one, one)
        for _ in range(_NEWTON_STEPS if cells.is_wide.any() else 1):
            belief = _newton_step(roots, cells, at, whiten)
            at = belief.draw(one.new_zeros(roots.hidden))
        return belief

    def take(self, rows: Tensor) -> "Belief":
        """Some of a flat batch."""
        intercept, slope, root, power, rate, df = self
        if df is None:
            return Belief(intercept[rows], slope[rows], root[rows], power, rate, df)
        return Belief(intercept[rows], slope[rows], root[rows], power[rows], rate[rows], df[rows])

    def draw(self, noise: Tensor) -> Hidden:
        """From standard normals `(..., hidden)`. r^⅔ is drawn as a normal (Wilson and Hilferty)."""
        own = noise[..., : self.root.shape[-1]]
        scale, log_ratio = own.new_ones(()), -self.root.diagonal(0, -2, -1).log().sum(-1)
        if self.df is not None:
            width, half = (4.5 * self.power + 4.5).rsqrt(), self.df / 2
            cube_root = (1 - width**2 + width * noise[..., -1]).clamp_min(1e-3)
            scale = ((self.power + 1) / self.rate).sqrt() * cube_root**1.5
            prior = math.log(3) + half * ((half * scale**2).log() - scale**2) - half.lgamma()
            log_ratio = log_ratio + prior + (width / cube_root).log()
            log_ratio = log_ratio - log_normal_density(noise[..., -1])
        unit = torch.eye(own.shape[-1]).to(own)
        offset = torch.einsum(
            "...j,...jk->...k", own, solve_triangular(self.root, unit, upper=False)
        )
        factors = self.intercept + self.slope * scale[..., None] + offset
        return Hidden(
            factors, scale, log_ratio + (own.square().sum(-1) - factors.square().sum(-1)) / 2
        )


def _newton_step(roots: Roots, cells: Cells, at: Hidden, whiten: Whiten) -> Belief:
    """Each cell is one row of a least-squares problem in f and r, with a remainder in r alone."""
    count, scale = roots.loadings.shape[-1], at.scale[..., None]
    (lower, upper), spread = roots.residuals(cells, at), roots.spread
    mean, precision, lever = upper, cells.is_point.to(upper), cells.upper * spread
    pull, curvature = precision / scale, precision / scale**2
    if lower is not upper:
        (_, low, high), a, b = truncated(lower, upper), cells.lower * spread, lever
        own_mean, along = low - high, b * high - a * low
        own = (own_mean**2 + upper * high - lower * low).clamp(1e-12, 1)
        own_lever = (upper * b * high - lower * a * low - own_mean * along) / own
        bend = upper * b * b * high - lower * a * a * low + along**2 - own * own_lever**2
        mean, precision, lever, pull, curvature = (
            torch.where(cells.is_wide, *both)
            for both in (
                (own_mean, mean),
                (own, precision),
                (own_lever, lever),
                (along + own_mean * own_lever, pull),
                (bend.clamp_min(0), curvature),
            )
        )
    weight = precision.sqrt()
    others = torch.stack(
        torch.broadcast_tensors(weight * lever, mean * weight / precision.clamp_min(1e-12)), -1
    )
    design = whiten(weight[..., None] * roots.loadings, precision)[0]
    lever, mean = whiten(others, precision)[0].unbind(-1)
    root = torch.linalg.cholesky(design.mT @ design + torch.eye(count).to(design))
    pulls = design.mT @ torch.stack([lever, mean], -1)
    pulls = torch.stack([pulls[..., 0], pulls[..., 1] - at.factors], -1)
    slope, step = torch.cholesky_solve(pulls, root).unbind(-1)
    intercept, r = at.factors + step - slope * scale, at.scale
    if roots.df is None:
        return Belief(intercept, slope, root, r, r, None)
    gradient = (pull - lever * mean).sum(-1) + (pulls[..., 0] * step).sum(-1)
    bend = (curvature + lever**2).sum(-1) - (pulls[..., 0] * slope).sum(-1)
    power, rate = r * (gradient + bend * r) / 2, (bend - gradient / r) / 2
    return Belief(
        intercept,
        slope,
        root,
        power.clamp_min(0) + roots.df - 1,
        rate.clamp_min(0) + roots.df,
        roots.df,
    )
