"""Fit a flexible margin: choose its scale, fit its curves, and estimate the shape that is left."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from pyrocopula.distributions.numerics import log_normal_density, log_normal_mass
from pyrocopula.inference.resolution import Attempt
from pyrocopula.margins.calibration import calibrate
from pyrocopula.margins.conditional import Shape
from pyrocopula.margins.flexible import Flexible
from pyrocopula.margins.location_scale import (
    LocationScale,
    Residuals,
    best_degrees,
    held_out_residuals,
)
from pyrocopula.margins.scales import other_scales
from pyrocopula.margins.scores import STRAIGHT, Encoded, Scores
from pyrocopula.margins.shape import place_within, pooled_shape, varying_shape
from pyrocopula.margins.trend import Trend

# Where x explains less than this many nats a row, the scale makes no difference.
_STRONG = 0.02
_MIN_ROWS_FOR_SHAPE = 100


@dataclass(frozen=True, eq=False)
class _Candidate:
    """The curves on one scale."""

    scores: Scores
    encoded: Encoded
    attempt: Attempt[LocationScale]
    repeats: float

    @cached_property
    def residuals(self) -> Residuals:
        return held_out_residuals(self.attempt)

    @cached_property
    def points(self) -> np.ndarray:
        return place_within(*self.residuals[:2], self.attempt.rows.row_positions)

    @cached_property
    def shape(self) -> Shape:
        return pooled_shape(
            self.points,
            self.attempt.fit.likelihood.free > 1,
            self.attempt.rows.weight,
            self.repeats,
        )

    @cached_property
    def score(self) -> float:
        """The held-out log-likelihood of y, in nats, less one for each knot."""
        rows = self.attempt.rows
        stencil, (low, high, log_scale) = rows.basis.stencil(rows.row_positions[:1]), self.residuals
        (lower, _), (upper, slope) = (
            self.shape.forward(torch.from_numpy(r), stencil) for r in (low, high)
        )
        total = _log_likelihood(lower, upper, slope.numpy() - log_scale + self.encoded.log_slope)
        return total - (len(self.scores.values) + len(self.shape.knots)) / min(1, rows.weight)

    def on(self, scores: Scores, y: np.ndarray, trend: Trend) -> "_Candidate":
        """The fit on another scale, started from this one's quartiles."""
        encoded, rows, (location, log_scale) = (
            scores.encode(y),
            self.attempt.rows,
            self.attempt.rows.basis.profiles(self.attempt.fit.state.mean),
        )
        seen = np.clip(self.encoded.upper, None, self.encoded.lower.max() + 1)
        quartiles = location + np.outer([-0.67, 0, 0.67], np.exp(log_scale.clip(-30, 3)))
        values = self.scores.inverse(quartiles.clip(seen.min() - 0.1, seen.max()))
        low, centre, high = np.nan_to_num(scores.forward(values)[0]).clip(
            encoded.upper.min(), encoded.lower.max()
        )
        spread = (high - low) / 1.35
        spread = np.maximum(
            spread, np.median(spread[spread > 0]) / 10 if (spread > 0).any() else 0.1
        )
        mean = rows.basis.from_profiles(np.stack([centre, np.log(spread)]))
        likelihood = LocationScale(2, _log_floor(encoded))
        at_rows = rows.basis.interpolate(mean.T, rows.row_positions).T
        likelihood = _with_noise(
            likelihood, scores, (encoded.upper - at_rows[0]) / np.exp(at_rows[1])
        )
        rows = rows.holding(np.column_stack(encoded[:2]))
        prior, near = self.attempt.prior, self.attempt.fit.state.hyperparameters
        attempt = trend.fit(rows, prior, likelihood, mean, near)
        return _Candidate(scores, encoded, attempt, self.repeats)


def _with_noise(likelihood: LocationScale, scores: Scores, residuals: np.ndarray) -> LocationScale:
    """Heavy-tailed noise is Student's. Ranks have no outliers, and intervals are normal."""
    is_plain = len(scores.values) == 2 and not scores.has_atoms
    return replace(likelihood, df=best_degrees(residuals) if is_plain else math.inf)


def _log_likelihood(lower: torch.Tensor, upper: torch.Tensor, log_slope: np.ndarray) -> float:
    density = log_normal_density(upper) + torch.from_numpy(log_slope)
    return float(
        torch.where(upper > lower, log_normal_mass(lower, upper), density).clamp_min(-1e3).sum()
    )


def _log_floor(encoded: Encoded) -> float:
    """Equal values of a continuous column say that its spread is under a step, not that it is 0."""
    values, counts = np.unique(encoded.upper[encoded.upper == encoded.lower], return_counts=True)
    if len(values) < 2:
        return math.log(0.02 if len(values) == 0 else 1e-5)
    steps = np.diff(values)
    tied = np.minimum(np.append(steps, np.inf), np.insert(steps, 0, np.inf)) * (counts > 1)
    return math.log(
        max(1e-5, 0.5 * float(np.median(tied.repeat(counts))), 0.5 * float(np.median(tied)))
    )


def fit_flexible(
    y: np.ndarray, ranks: Scores, kind: str, method: str, trend: Trend
) -> tuple[Flexible, Attempt[LocationScale] | None]:
    """The form, and the fit of its latents. With no evidence for x, the ranks are all of it."""
    encoded = ranks.encode(y)
    # One number describes two values fully, so they have a location and nothing else.
    free = 2 if np.any((y > y.min()) & (y < y.max())) else 1
    likelihood = LocationScale(free, _log_floor(encoded))
    middle = place_within(encoded.lower, encoded.upper, None)
    attempt = trend.tempered(trend.first(likelihood, np.column_stack(encoded[:2]), middle))
    # Under a location and a scale, the bend of the shape's tail is enough.
    best = _Candidate(replace(ranks, tail=STRAIGHT), encoded, attempt, trend.repeats)
    lower, upper = map(torch.from_numpy, encoded[:2])
    constant = _log_likelihood(lower, upper, encoded.log_slope) - len(ranks.values) / min(
        1, attempt.rows.weight
    )
    best = _best_scale(best, y, kind, trend, constant + _STRONG * len(y))

    varies = trend.supported(best.attempt)
    best = replace(best, attempt=trend.flattened(best.attempt, varies))
    has_trend, shape = any(varies) and best.score > constant, best.shape
    # In a sum, the shape follows the first term alone.
    first, own = best.attempt.rows.basis.each_term(trend.positions)[0]
    along = first, replace(trend, positions=own)
    if free > 1 and len(y) >= _MIN_ROWS_FOR_SHAPE:
        shape = varying_shape(best.points, *along, method, has_trend) or shape
    if not has_trend and not shape.varies:
        return Flexible(ranks), None
    form = Flexible(best.scores, shape, free, best.attempt.fit.likelihood.log_floor)
    if (
        first is best.attempt.rows.basis
        and len(best.scores.values) == len(ranks.values)
        and np.array_equal(best.scores.scores, ranks.scores)
    ):
        form = calibrate(form, best.attempt, y, trend)
    return replace(form, shape=(form.shape or shape).compact()), best.attempt


def _best_scale(
    ranks: _Candidate, y: np.ndarray, kind: str, trend: Trend, strong: float
) -> _Candidate:
    """Ranks close gaps between clusters, and make even noise look uneven; so try other scales."""

    def refined(candidate: _Candidate) -> _Candidate:
        attempt = trend.refined(candidate.attempt)
        return candidate if attempt is candidate.attempt else replace(candidate, attempt=attempt)

    is_strong = ranks.score > strong
    best = ranks if is_strong else refined(ranks)
    scales = list(other_scales(ranks.scores, kind, y)) if best.score > strong else []
    ranked = sorted(
        [best, *(best.on(scores, y, trend) for scores in scales)], key=lambda c: -c.score
    )
    if not is_strong and ranked[0] is best:
        return best
    best = refined(
        replace(ranked[0], attempt=trend.tempered(ranked[0].attempt))
        if ranked[0] is not ranks
        else ranks
    )
    if scales and best.attempt.rows.basis is not ranked[0].attempt.rows.basis:
        # A misfit of the coarse grid may have decided the scale, or the noise.
        again = [best.on(rival.scores, y, trend) for rival in ranked[:2]]
        best = max([best, *again], key=lambda c: c.score)
    return best
