"""Make a margin on ranks, pooled over its rows' x, agree with the column's empirical CDF.

Smoothing leaks probability, most of all across the edge of a point mass.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from pyrocopula import control
from pyrocopula.covariates.basis import scrambled
from pyrocopula.inference.problems import Fit, Search, Start
from pyrocopula.margins.conditional import Conditional, Shape
from pyrocopula.margins.flexible import Flexible
from pyrocopula.margins.location_scale import LocationScale
from pyrocopula.margins.scores import FAR
from pyrocopula.margins.trend import Curves
from pyrocopula.margins.uniformity import check_uniformity

_LARGE_LEAK = 0.003
_MAX_PINS = 3
_BLUR = 0.4  # about how far, in normal scores, smoothing carries probability


def calibrate(form: Flexible, column: Curves, fit: Fit, y: np.ndarray) -> Search[Flexible]:
    """Stop a leak at a point mass along x, or else move the scores. y has no gaps."""
    assert form.shape is not None
    scores, shape, design = form.scores, form.shape, fit.problem.design
    basis, seen_at = design.basis, design.positions[column.seen]
    curves = form.exact(list(torch.from_numpy(np.array(fit.end.mean))))
    mass = basis.stencil(seen_at).matrix().mean(0)

    def normal(z: np.ndarray, shape: Shape, positions: np.ndarray = basis.nodes) -> np.ndarray:
        stencil = basis.stencil(positions)
        conditional = Conditional(stencil(curves[0]), stencil(curves[1]), shape, stencil)
        return conditional.forward(torch.from_numpy(np.array(z)))[0].numpy()

    def distance(form: Flexible) -> float:
        assert form.shape is not None
        low, high = (ndtr(normal(z, form.shape, seen_at)) for z in form.scores.encode(y)[:2])
        u = low + scrambled(len(y)) * (high - low)
        return check_uniformity(u, basis, seen_at, None)[0]

    before = distance(form)
    for _ in range(_MAX_PINS if scores.has_atoms and shape.varies else 0):
        leaks = np.abs(ndtr(normal(scores.scores[:, None], shape)) @ mass - ndtr(scores.scores))
        # No share of the rows has a larger standard error than ½ / √n.
        if leaks.max() < _LARGE_LEAK + 0.5 / np.sqrt(len(y)):
            break
        edge = scores.scores[leaks.argmax()]
        found = normal(np.array([edge]), shape)[:, None]
        # The normal score of P(z ≤ edge | x) is fitted as a curve of its own.
        sides = np.where(column.columns[1] <= edge, [[-FAR], [edge]], [[edge], [FAR]])
        binary = replace(column, likelihood=LocationScale(1, 0.0), columns=list(sides))
        (below,) = yield [binary.pose(design, Start(np.zeros((1, basis.size))))]
        shape = _pinned(shape, found, edge - below.end.mean.T)
    move, shape = shape.scores - form.shape.scores, form.shape
    # As much of the move as keeps the uniforms even.
    for share in (1, 2 / 3, 1 / 3) if move.any() else ():
        pinned = replace(form, shape=Shape(shape.knots, shape.scores + share * move))
        if distance(pinned) < max(before, 0.9 * control.HARMLESS):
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
    allowed = max(before + 0.005, 0.9 * control.HARMLESS * scores.has_atoms)
    return form if distance(shifted) > allowed else shifted


def _pinned(shape: Shape, found: np.ndarray, wanted: np.ndarray) -> Shape:
    # The bump is wider than it is tall, so that the map still increases.
    miss = wanted.clip(-3, 3) - found.clip(-3, 3)
    width = np.maximum(_BLUR, 1.5 * np.abs(miss))
    return Shape(shape.knots, shape.scores + miss * np.exp(-np.abs(shape.scores - found) / width))
