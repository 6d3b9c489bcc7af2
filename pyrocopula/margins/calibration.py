"""Make a margin, pooled over its rows' x, agree with the column's empirical CDF.

Smoothing leaks probability, most of all across the edge of a point mass.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from pyrocopula.margins.conditional import Conditional
from pyrocopula.margins.holdout import Rows
from pyrocopula.margins.scores import FAR, RankScores, Scored
from pyrocopula.margins.trend import fit_trend
from pyrocopula.margins.uniformity import check_uniformity

_LARGE_LEAK = 0.003
_MAX_PINS = 3
_BLUR = 0.4  # about how far, in normal scores, smoothing carries probability


def calibrate(
    z: np.ndarray, scores: RankScores, conditional: Conditional, rows: Rows
) -> tuple[RankScores, Conditional]:
    """Stop a leak at a point mass along x, or else move the scores. z is each row's top score."""
    pinned = conditional
    for _ in range(_MAX_PINS if scores.has_atoms and len(conditional.shape) > 1 else 0):
        leaks = np.abs(_pooled_cdf(scores.scores, pinned, rows) - ndtr(scores.scores))
        # No share of the rows has a larger standard error than ½ / √n.
        if leaks.max() < _LARGE_LEAK + 0.5 / np.sqrt(len(z)):
            break
        pinned = _pinned(z, scores.scores[leaks.argmax()], pinned, rows)
    if pinned is not conditional:
        return scores, pinned
    grid = np.sinh(np.linspace(-5, 5, 301))
    pooled = ndtri(_pooled_cdf(grid, conditional, rows).clip(1e-15, 1 - 1e-15))
    moved = np.where(
        np.abs(scores.scores) == FAR, scores.scores, np.interp(scores.scores, pooled, grid)
    )

    def distance(z: np.ndarray) -> float:
        u = ndtr(conditional.forward(z, rows.domain, rows.positions)[0])
        return check_uniformity(u, rows.domain, rows.positions, None)[0]

    # One move serves every x, so it can harm those at which the scale is small.
    if not scores.has_atoms and distance(np.interp(z, scores.scores, moved)) > distance(z) + 0.005:
        return scores, conditional
    return replace(scores, scores=moved), conditional


def _pooled_cdf(z: np.ndarray, conditional: Conditional, rows: Rows) -> np.ndarray:
    domain = rows.domain
    nodes, weights = domain.stencil(rows.positions)
    mass = np.bincount(nodes.ravel(), weights.ravel(), domain.size) / len(nodes)
    return ndtr(conditional.forward(z[:, None], domain, domain.nodes)[0]) @ mass


def _pinned(z: np.ndarray, edge: float, conditional: Conditional, rows: Rows) -> Conditional:
    """Fit the chance of lying below the edge as a curve of its own, and bend the shape to it."""
    below, domain = z <= edge, rows.domain
    sides = Scored(np.where(below, -FAR, edge), np.where(below, edge, FAR), np.zeros(len(z)))
    trend = fit_trend(sides, rows, with_scale=False)
    wanted = np.full((domain.size, 1), edge) if trend is None else edge - trend[-1, 0, :, None]
    found = conditional.forward(np.array([[edge]]), domain, domain.nodes)[0].T
    # The bump is wider than it is tall, so that the map still increases.
    miss = wanted.clip(-3, 3) - found.clip(-3, 3)
    width = np.maximum(_BLUR, 1.5 * np.abs(miss))
    bump = miss * np.exp(-np.abs(conditional.shape - found) / width)
    return replace(conditional, shape=conditional.shape + bump)
