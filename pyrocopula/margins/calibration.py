"""Make a margin on ranks, pooled over its rows' x, agree with the column's empirical CDF.

Smoothing leaks probability, most of all across the edge of a point mass.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from pyrocopula.covariates.basis import scrambled
from pyrocopula.inference.resolution import Attempt
from pyrocopula.margins.conditional import Conditional, Shape
from pyrocopula.margins.flexible import Flexible
from pyrocopula.margins.location_scale import LocationScale
from pyrocopula.margins.scores import FAR
from pyrocopula.margins.trend import Trend
from pyrocopula.margins.uniformity import HARMLESS, check_uniformity

_LARGE_LEAK = 0.003
_MAX_PINS = 3
_BLUR = 0.4  # about how far, in normal scores, smoothing carries probability


def calibrate(
    form: Flexible, attempt: Attempt[LocationScale], y: np.ndarray, trend: Trend
) -> Flexible:
    """Stop a leak at a point mass along x, or else move the scores."""
    assert form.shape is not None
    scores, shape, rows, state = form.scores, form.shape, attempt.rows, attempt.fit.state
    basis = rows.basis
    curves = form.exact(list(torch.from_numpy(np.array(state.mean))))
    mass = rows.stencil.matrix().mean(0)

    def normal(z: np.ndarray, shape: Shape, positions: np.ndarray = basis.nodes) -> np.ndarray:
        stencil = basis.stencil(positions)
        conditional = Conditional(stencil(curves[0]), stencil(curves[1]), shape, stencil)
        return conditional.forward(torch.from_numpy(np.array(z)))[0].numpy()

    def distance(form: Flexible) -> float:
        assert form.shape is not None
        low, high = (
            ndtr(normal(z, form.shape, rows.row_positions)) for z in form.scores.encode(y)[:2]
        )
        u = low + scrambled(len(y)) * (high - low)
        return check_uniformity(u, basis, rows.row_positions, None)[0]

    z, before = scores.encode(y).upper, distance(form)
    for _ in range(_MAX_PINS if scores.has_atoms and shape.varies else 0):
        leaks = np.abs(ndtr(normal(scores.scores[:, None], shape)) @ mass - ndtr(scores.scores))
        # No share of the rows has a larger standard error than ½ / √n.
        if leaks.max() < _LARGE_LEAK + 0.5 / np.sqrt(len(z)):
            break
        edge = scores.scores[leaks.argmax()]
        found = normal(np.array([edge]), shape)[:, None]
        shape = _pinned(shape, found, _chance_below(z, edge, attempt, trend))
    move, shape = shape.scores - form.shape.scores, form.shape
    # As much of the move as keeps the uniforms even.
    for share in (1, 2 / 3, 1 / 3) if move.any() else ():
        pinned = replace(form, shape=Shape(shape.knots, shape.scores + share * move))
        if distance(pinned) < max(before, 0.9 * HARMLESS):
            return pinned
    grid = np.sinh(np.linspace(-5, 5, 301))
    pooled = ndtri((ndtr(normal(grid[:, None], shape)) @ mass).clip(1e-15, 1 - 1e-15))
    moved = np.where(
        np.abs(scores.scores) == FAR, scores.scores, np.interp(scores.scores, pooled, grid)
    )

    if not np.array_equal(np.diff(moved) > 0, np.diff(scores.scores) > 0):
        return form
    shifted = replace(form, scores=replace(scores, scores=moved))
    # One move serves every x, so it can harm those at which the scale is small.
    allowed = max(before + 0.005, 0.9 * HARMLESS * scores.has_atoms)
    return form if distance(shifted) > allowed else shifted


def _chance_below(
    z: np.ndarray, edge: float, attempt: Attempt[LocationScale], trend: Trend
) -> np.ndarray:
    """The normal score of P(z ≤ edge | x) on the grid, fitted as a curve of its own."""
    sides = np.where((z <= edge)[:, None], [-FAR, edge], [edge, FAR])
    start = np.zeros((1, attempt.rows.basis.size))
    fitted = trend.fit(attempt.rows.holding(sides), attempt.prior, LocationScale(1, 0.0), start)
    return edge - fitted.fit.state.mean.T


def _pinned(shape: Shape, found: np.ndarray, wanted: np.ndarray) -> Shape:
    # The bump is wider than it is tall, so that the map still increases.
    miss = wanted.clip(-3, 3) - found.clip(-3, 3)
    width = np.maximum(_BLUR, 1.5 * np.abs(miss))
    return Shape(shape.knots, shape.scores + miss * np.exp(-np.abs(shape.scores - found) / width))
