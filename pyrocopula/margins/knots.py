"""Choose the few points of an empirical CDF that describe it to within its sampling noise."""

import numpy as np
from scipy.special import ndtr, ndtri, rel_entr

# The log-likelihood, in nats, that an extra knot must gain. It is the best of many places.
_SPLIT_GAIN = 6.0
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
    scores = ndtri(levels)
    reach = -ndtri(1 / (rows + 1))
    for point in np.searchsorted(scores[:-1], np.linspace(-reach, reach, count)):
        if np.abs(levels[chosen] - levels[point]).min() * rows >= _MIN_ROWS:
            chosen[point] = True
    knots = np.flatnonzero(chosen)
    pending = list(zip(knots[:-1], knots[1:], strict=True))
    while pending:
        first, last = pending.pop()
        if last - first < 2:
            continue
        span = slice(first, last + 1)
        gains = _split_gains(values[span], levels[span], scores[span], rows)
        if gains.max() > _SPLIT_GAIN:
            point = first + 1 + gains.argmax()
            chosen[point] = True
            pending += [(first, point), (point, last)]
    return np.flatnonzero(chosen)


def _split_gains(
    values: np.ndarray, levels: np.ndarray, scores: np.ndarray, rows: int
) -> np.ndarray:
    """For each inner point, the log-likelihood gained by getting its level right."""
    ends = [0, -1]
    with np.errstate(all="ignore"):
        line = scores[0] + (values[1:-1] - values[0]) / np.ptp(values) * np.ptp(scores)
    seen, fitted = (
        rows * np.abs(level - levels[ends, None]) for level in (levels[1:-1], ndtr(line))
    )
    # A few rows may well lie close by chance, and a spike on them would make the tail too thin.
    spike = ((seen > fitted) & (seen < _MIN_ROWS)).any(axis=0)
    return np.where(spike, 0, rel_entr(seen, np.maximum(fitted, 1e-300)).sum(axis=0))
