"""z = location(x) + scale(x) · noise, as a likelihood for the engine; and its held-out residuals.

A count or a point mass only says that z lies in an interval: that is an ordered probit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrocopula.distributions.numerics import log_normal_density, log_normal_mass
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.batch import Derivatives
from pyrocopula.inference.problems import Fit
from pyrocopula.margins.flexible import NAMES, floored
from pyrocopula.margins.left_out import left_out

_DEGREES = (math.inf, 8.0, 4.0, 2.0)


@dataclass(frozen=True)
class LocationScale:
    """Rows hold the two ends of z. With `free` 1 the scale is 1; `df` is a Student noise's."""

    free: int
    log_floor: float
    df: float = math.inf
    name = "the margin"
    is_indefinite = False

    @property
    def names(self) -> list[str]:
        return NAMES[: self.free]

    def priors(self, prior: Prior) -> list[Prior]:
        return list(map(prior.for_latent, self.names, (3.0, 2.0)))

    def derivatives(self, data: Sequence[Tensor], latents: Sequence[Tensor]) -> Derivatives:
        (lower, upper), location = data, latents[0]
        free = latents[1].clamp(-30, 30) if self.free > 1 else torch.zeros_like(location)
        variance, floor = (2 * free).exp(), math.exp(2 * self.log_floor) * (self.free > 1)
        inverse, share = (variance + floor).rsqrt(), variance / (variance + floor)
        r, wide = (lower - location) * inverse, upper > lower
        if wide.all():
            terms = _interval_terms(r, (upper - location) * inverse)
        else:
            terms = self._point_terms(r, -inverse.log())
        if wide.any() and not wide.all():
            some = wide.expand(r.shape).flatten().nonzero()[:, 0]
            own = _interval_terms(r.take(some), ((upper - location) * inverse).take(some))
            terms = [term.put(some, values) for term, values in zip(terms, own, strict=True)]
        value, pull, stretch, along, cross, across = terms
        scores = [pull * inverse, stretch * share]
        curvature = [along * inverse**2, cross * inverse * share, across * share]
        return Derivatives(value, scores[: self.free], curvature[: 2 * self.free - 1])

    def _point_terms(self, r: Tensor, log_scale: Tensor) -> list[Tensor]:
        square, zero = r * r, torch.zeros_like(r)
        # The scale's curvature has its expected value at the optimum, and keeps steps short of 1.
        if math.isinf(self.df):
            return [log_normal_density(r) - log_scale, r, square - 1, zero + 1, zero, square + 1]
        df = self.df
        trust = (df + 1) / (df + square)
        value = _log_student(square, df) - log_scale
        along, across = zero + (df + 1) / (df + 3), (trust * square + 1) * (df / (df + 3))
        return [value, trust * r, trust * square - 1, along, zero, across]

    def log_density(self, data: Sequence[Tensor], latents: Sequence[Tensor]) -> Tensor:
        return self.derivatives(data, latents).value


def _log_student(square: Tensor, df: float) -> Tensor:
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(df * math.pi)
    return constant - (df + 1) / 2 * (square / df).log1p()


def _interval_terms(a: Tensor, b: Tensor) -> list[Tensor]:
    """For log(Φ(b) − Φ(a)). It is concave in (a, b), so the curvature is positive."""
    # Past these limits, rounding would spoil the curvature.
    a, b = a.clamp(-2e3, 1e3), b.clamp(-1e3, 2e3)
    b = torch.maximum(b, a + 1e-5)
    log_mass = log_normal_mass(a, b)
    at_a, at_b = ((log_normal_density(end) - log_mass).clamp_min(-100).exp() for end in (a, b))
    pull, stretch = at_a - at_b, a * at_a - b * at_b
    along = (pull * pull - stretch).clamp(0, 1)
    cross = pull * stretch - a * a * at_a + b * b * at_b
    across = (stretch * stretch - a**3 * at_a + b**3 * at_b).clamp_min(0)
    # Where all values are 0, a lower location and a smaller scale trade off, and steps must follow
    # that ridge. A value far outside the fit gets no such term, like a point: it would overshoot.
    limit = (along * across).sqrt() * (1 - along.square().square())
    return [log_mass, pull, stretch, along, cross.clamp(-limit, limit), across]


def best_degrees(residuals: np.ndarray) -> float:
    """The Student's degrees of freedom, or ∞ for a normal, that fit the residuals best."""
    square = torch.from_numpy(residuals[:: max(1, len(residuals) // 5000)] ** 2)

    def fit(df: float) -> float:
        if math.isinf(df):
            return float(-0.5 * (square.mean() * 2 * math.pi * math.e).log()) + 3 / len(square)
        variance = square.median() + 1e-300
        for _ in range(6):
            variance = (square * (df + 1) / (df + square / variance)).mean() + 1e-300
        return float(_log_student(square / variance, df).mean() - 0.5 * variance.log())

    return max(_DEGREES, key=fit)


class Residuals(NamedTuple):
    """Each row's ends, standardised by a fit that lacks that row; and that fit's log-scale."""

    lower: np.ndarray
    upper: np.ndarray
    log_scale: np.ndarray


def held_out_residuals(fit: Fit, seen: np.ndarray) -> Residuals:
    """For the rows that are `seen`. The scale includes the fit's uncertainty."""
    (likelihood, data, _), (mean, variance, _) = fit.problem.rows, left_out(fit)
    assert isinstance(likelihood, LocationScale)
    log_scale = torch.zeros_like(mean[0])
    if likelihood.free > 1:
        log_scale = floored(mean[1] + variance[1].clamp_max(1), likelihood.log_floor)
    log_scale = 0.5 * torch.logaddexp(2 * log_scale, variance[0].log()).numpy()
    ends = (fit.problem.design.by_row(end[0, 0]) - mean[0].numpy() for end in data)
    lower, upper = (end * np.exp(-log_scale) for end in ends)
    return Residuals(lower[seen], upper[seen], log_scale[seen])
