"""Choose the few points of an empirical CDF that describe it to within its sampling noise."""

import numpy as np
from scipy.special import ndtr, ndtri

from pyrocopula import control

_MIN_ROWS = 5


def choose_knots(
    values: np.ndarray, levels: np.ndarray, needed: np.ndarray, rows: int, count: int
) -> np.ndarray:
    """Indices of the points (value, CDF level) to join by lines on the scale of normal scores.

    They are the `needed` ones, the two ends, up to `count` at even steps of the score, and then
    any at which the lines misplace rows, as they do across a gap between modes or to an outlier.
    """
    chosen = needed.copy()
    chosen[[0, -1]] = True
    scores, taken = ndtri(levels), levels[chosen]
    reach = -ndtri(1 / (rows + 1))
    for point in np.searchsorted(scores[:-1], np.linspace(-reach, reach, count)):
        if np.abs(taken - levels[point]).min() * rows >= _MIN_ROWS:
            chosen[point], taken = True, np.append(taken, levels[point])
    points = np.flatnonzero(~chosen)
    while len(points):
        knots = np.flatnonzero(chosen)
        span = np.searchsorted(knots, points)
        gains = _split_gains(
            values, levels, scores, rows, points, knots[np.stack([span - 1, span])]
        )
        starts = np.flatnonzero(np.diff(span, prepend=-1))
        best = np.maximum.reduceat(gains, starts).repeat(np.diff(starts, append=len(span)))
        splits = np.flatnonzero((gains == best) & (best > control.KNOT_GAIN))
        chosen[points[splits[np.diff(span[splits], prepend=-1) > 0]]] = True
        points = points[(best > control.KNOT_GAIN) & ~chosen[points]]
    return np.flatnonzero(chosen)


def _split_gains(
    values: np.ndarray,
    levels: np.ndarray,
    scores: np.ndarray,
    rows: int,
    points: np.ndarray,
    ends: np.ndarray,
) -> np.ndarray:
    """For each point between its two `ends`, the log-likelihood gained by getting it right."""
    (first, last), (low, high) = values[ends], scores[ends]
    with np.errstate(all="ignore"):
        line = low + (values[points] - first) / (last - first) * (high - low)
    seen, fitted = (rows * np.abs(level - levels[ends]) for level in (levels[points], ndtr(line)))
    # A few rows may well lie close by chance, and a spike on them would make the tail too thin.
    spike = ((seen > fitted) & (seen < _MIN_ROWS)).any(axis=0)
    gains = seen * np.log(np.maximum(seen, 1e-300) / np.maximum(fitted, 1e-300))
    return np.where(spike, 0, gains.sum(axis=0))
