"""Fit a flexible margin: choose its scale, fit its curves, and estimate the shape that is left."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from pyrocopula import control
from pyrocopula.distributions.numerics import log_normal_density, log_normal_mass
from pyrocopula.inference.discount import discounted
from pyrocopula.inference.problems import Fit, Problem, Search, without_terms
from pyrocopula.margins.calibration import calibrate
from pyrocopula.margins.conditional import Shape
from pyrocopula.margins.flexible import Flexible
from pyrocopula.margins.kinds import stand_out
from pyrocopula.margins.location_scale import (
    LocationScale,
    Residuals,
    best_degrees,
    held_out_residuals,
)
from pyrocopula.margins.scales import other_scales
from pyrocopula.margins.scores import STRAIGHT, Encoded, Scores
from pyrocopula.margins.shape import Halves, place_within, pooled_shape, varying_shape
from pyrocopula.margins.trend import Curves, Trend


@dataclass(frozen=True, eq=False)
class _Candidate:
    """The curves on one scale. `encoded` holds the rows that have a value."""

    scores: Scores
    encoded: Encoded
    curves: Curves[LocationScale]
    fit: Fit
    repeats: float

    @property
    def positions(self) -> np.ndarray:
        return self.curves.trend.positions[self.curves.seen]

    @cached_property
    def residuals(self) -> Residuals:
        return held_out_residuals(self.fit, self.curves.seen)

    @cached_property
    def points(self) -> np.ndarray:
        return place_within(*self.residuals[:2], self.positions)

    @cached_property
    def shape(self) -> Shape:
        is_free = self.curves.likelihood.free > 1
        return pooled_shape(self.points, is_free, self.curves.weight, self.repeats)

    @cached_property
    def score(self) -> float:
        """The held-out log-likelihood of y, in nats, less one for each knot."""
        stencil, (low, high, log_scale) = self.fit.problem.design.nodes, self.residuals
        upper, slope = self.shape.forward(torch.from_numpy(high), stencil)
        lower = (
            self.shape.forward(torch.from_numpy(low), stencil)[0] if (low < high).any() else upper
        )
        slopes = slope.numpy() - log_scale + self.encoded.log_slope
        total = _log_likelihood(lower, upper, slopes, _untied(self.encoded))
        knots = len(self.scores.values) + len(self.shape.knots)
        return total - knots / min(1, self.curves.weight)

    def refined(self) -> "Search[_Candidate]":
        """On the best grid, with the weight that its residuals then give."""
        fit = yield from self.curves.refined(self.fit)
        if fit is self.fit:
            return self
        curves, fit = yield from self.curves.reweighed(fit)
        return replace(self, curves=curves, fit=fit)

    def on(self, scales: list[Scores], y: np.ndarray) -> "Search[list[_Candidate]]":
        """The fits on other scales."""
        posed = [self._posed(scores, y) for scores in scales]
        fits = (yield [problem for *_, problem in posed]) if posed else []
        each = zip(scales, posed, fits, strict=True)
        return [
            _Candidate(s, encoded, own, fit, self.repeats) for s, (encoded, own, _), fit in each
        ]

    def _posed(self, scores: Scores, y: np.ndarray) -> tuple[Encoded, Curves, Problem]:
        """A start on another scale, from this one's quartiles."""
        design, encoded = self.fit.problem.design, scores.encode(y)
        location, log_scale = design.basis.profiles(self.fit.end.mean)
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
        mean = design.basis.from_profiles(np.stack([centre, np.log(spread)]))
        at_rows = design.basis.interpolate(mean.T, self.positions).T
        residuals = (encoded.upper - at_rows[0]) / np.exp(at_rows[1])
        likelihood = _with_noise(LocationScale(2, _log_floor(encoded)), scores, residuals)
        curves = replace(
            self.curves, likelihood=likelihood, columns=_ends(encoded, self.curves.seen)
        )
        return encoded, curves, curves.pose(design, replace(self.fit.end, mean=mean))


def _ends(encoded: Encoded, seen: np.ndarray) -> list[np.ndarray]:
    """The scores' lower and upper ends in every row, with NaN at gaps."""
    ends = np.full((2, len(seen)), np.nan)
    ends[:, seen] = encoded[:2]
    return list(ends)


def _with_noise(likelihood: LocationScale, scores: Scores, residuals: np.ndarray) -> LocationScale:
    """Heavy-tailed noise is Student's. Ranks have no outliers, and censored values are normal."""
    is_plain = len(scores.values) == 2 + 2 * len(scores.atoms) and not scores.step
    return replace(likelihood, df=best_degrees(residuals) if is_plain else math.inf)


def _untied(encoded: Encoded) -> np.ndarray:
    """The rows by which a scale is judged. A value that is taken as continuous, and yet is far
    commoner than its neighbours, would reward without limit a scale that has a spike there."""
    _, places, counts = np.unique(encoded.upper, return_inverse=True, return_counts=True)
    return ~stand_out(counts)[places] | (encoded.upper > encoded.lower)


def _log_likelihood(
    lower: torch.Tensor, upper: torch.Tensor, log_slope: np.ndarray, rows: np.ndarray
) -> float:
    density = log_normal_density(upper) + torch.from_numpy(log_slope)
    return float(
        torch.where(upper > lower, log_normal_mass(lower, upper), density)[rows]
        .clamp_min(-1e3)
        .sum()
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
    y: np.ndarray, ranks: Scores, kind: str, method: str, trend: Trend, repeats: float
) -> Search[tuple[Flexible, Fit | None, float]]:
    """The form, the fit of its latents, and the log Bayes factor for its following x. With too
    little of that, the ranks are all of it.

    y has NaN at its gaps. Every `repeats` rows are copies of one measurement, or nearly so.
    """
    seen = ~np.isnan(y)
    y, encoded = y[seen], ranks.encode(y[seen])
    # One number describes two values fully, so they have a location and nothing else.
    free = 2 if np.any((y > y.min()) & (y < y.max())) else 1
    curves = Curves(trend, LocationScale(free, _log_floor(encoded)), _ends(encoded, seen), seen)
    curves, fit = yield from curves.first(place_within(curves.columns[0], curves.columns[1], None))
    # Under a location and a scale, the bend of the shape's tail is enough.
    best = _Candidate(replace(ranks, tail=STRAIGHT), encoded, curves, fit, repeats)
    lower, upper = map(torch.from_numpy, encoded[:2])
    constant = _log_likelihood(lower, upper, encoded.log_slope, _untied(encoded))
    constant -= len(ranks.values) / min(1, curves.weight)
    best = yield from _best_scale(best, y, kind, constant + control.STRONG_TREND * len(y))
    if (fit := discounted(best.fit, trend.effects)) is not best.fit:
        best = replace(best, fit=fit)

    has_trend, shape = bool(np.any(best.fit.end.varies)) and best.score > constant, best.shape
    basis, flat = best.fit.problem.design.basis, None
    if has_trend and len(y) < control.SHAPE_ROWS:
        # A curve can pass through all of a few rows.
        (flat,) = yield [without_terms(best.fit, range(len(basis.terms)))]
    evidence = best.fit.log_bayes_factor(flat)
    has_trend = has_trend and evidence > 0
    # In a sum, the shape follows the first term alone.
    if free > 1 and len(y) >= control.SHAPE_ROWS:
        effect = max(curves.effects(scores).smooth.max() for scores in best.fit.scores())
        timeline = trend.timeline
        runs = timeline.folds(2, effect)[seen], timeline.blocks(effect)[seen]
        along = *basis.each_term(best.positions)[0], *runs
        is_sure = has_trend and evidence > control.PLAUSIBLE
        found, errors = varying_shape(best.points, Halves(*along), method, is_sure, repeats)
        # Two errors, which admit a shape, then count as much as the factor that admits a curve.
        shape, evidence = found or shape, max(evidence, errors * abs(errors) / 2 - 1)
    if not has_trend and not shape.varies:
        return Flexible(ranks), None, min(evidence, 0.0)
    form = Flexible(best.scores, shape, free, best.curves.likelihood.log_floor)
    if len(basis.terms) == 1 and np.array_equal(best.scores.scores, ranks.scores):
        form = yield from calibrate(form, best.curves, best.fit, y)
    return replace(form, shape=(form.shape or shape).compact()), best.fit, evidence


def _best_scale(ranks: _Candidate, y: np.ndarray, kind: str, strong: float) -> Search[_Candidate]:
    """Ranks close gaps between clusters, and make even noise look uneven; so try other scales."""
    first = ranks if ranks.score > strong else (yield from ranks.refined())
    scales = list(other_scales(ranks.scores, kind, y)) if first.score > strong else []
    ranked = sorted([first, *(yield from first.on(scales, y))], key=lambda own: -own.score)
    if not scales and ranks.score <= strong:
        return first
    best = yield from ranked[0].refined()
    if scales and best is not ranked[0]:
        # A misfit of the coarse grid may have decided the scale, or the noise.
        again = yield from best.on([rival.scores for rival in ranked[:2]], y)
        best = max([best, *again], key=lambda own: own.score)
    return best
