"""Values that are known only to lie at or past a limit.

In an array of y, such a cell is the complex number limit − i, or limit + i for one above its limit.
So it keeps its place through all the code that only picks and arranges rows.
"""

import numpy as np
import torch
from scipy.special import log_ndtr, ndtr, ndtri
from torch.distributions import Distribution

from pyrocopula.distributions.normal_scores import Scored, evaluate
from pyrocopula.distributions.numerics import interval_mean

Limits = tuple[float, float]
NO_LIMITS = (-np.inf, np.inf)
_STEPS = 200


def _with_limits(y: np.ndarray, limits: Limits) -> np.ndarray:
    """y, with any value at or past a limit as censored there."""
    is_plain = y.imag == 0
    below, above = is_plain & (y.real <= limits[0]), is_plain & (y.real >= limits[1])
    if not (below | above).any():
        return y
    return np.where(below, complex(limits[0], -1), np.where(above, complex(limits[1], 1), y))


def checked_cells(y: np.ndarray, limits: Limits, are_counts: bool) -> np.ndarray:
    """From `Table.cells`; real if none is censored. A count under 3 is at most 2, so a limit is
    moved to the nearest value that the cell may have."""
    y = _with_limits(y, limits)
    if not y.imag.any():
        return np.ascontiguousarray(y.real)
    sides, is_strict = np.sign(y.imag), np.abs(y.imag) > 1
    inner = sides * np.where(is_strict, np.floor(sides * y.real) + 1, np.ceil(sides * y.real))
    return np.where(are_counts & (sides != 0), inner, y.real) + 1j * sides


def scored_at(margin: Distribution, y: np.ndarray) -> Scored:
    return evaluate(margin, torch.from_numpy(np.array(y, complex if np.iscomplexobj(y) else float)))


def first_guesses(
    y: np.ndarray, functions: np.ndarray, shares: np.ndarray, are_counts: bool
) -> np.ndarray:
    """Real values, with the quantile at its `shares` in place of each censored cell.

    The rows say nothing of the shape past a limit. So it starts as that of a normal, or if that
    fits better a log-normal, whose mean is a sum of these `functions` of x: Tobit's model.
    """
    seen = ~np.isnan(y)
    sides = y.imag[seen]
    values = y.real[seen] + 0.5 * are_counts * (1 - y.imag[seen])
    design = functions[seen]
    fits = [(*_tobit(values, sides, design, shares[seen]), 0.0)]
    if values.min() > 0:
        found, score = _tobit(np.log(values), sides, design, shares[seen])
        fits.append((np.exp(found), score, np.log(values[sides == 0]).sum()))
    best = max(fits, key=lambda own: own[1] - own[2])[0]
    result = y.real.copy()
    result[seen] = np.where(sides == 0, result[seen], np.floor(best) if are_counts else best)
    return np.where(y.imag * (result - y.real) < 0, y.real, result)


def _tobit(
    t: np.ndarray, sides: np.ndarray, design: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, float]:
    """Draws past the limits, and the log-likelihood, by expectation–maximisation."""
    projector, expected, variance, scale = np.linalg.pinv(design), t, 0 * t, t.std()
    for _ in range(_STEPS):
        mean = design @ (projector @ expected)
        scale = np.sqrt(np.mean((expected - mean) ** 2 + variance)) + 1e-12 * np.ptp(t)
        # On the side of the limit that makes it an upper one.
        edge = (-sides * (t - mean) / scale).clip(-30, 30)
        inner = interval_mean(torch.full((len(t),), -40.0).double(), torch.from_numpy(edge)).numpy()
        expected = np.where(sides == 0, t, mean - sides * scale * inner)
        variance = np.abs(sides) * scale**2 * (1 + edge * inner - inner**2)
    points = -0.5 * ((t - mean) / scale) ** 2 - np.log(scale * np.sqrt(2 * np.pi))
    drawn = mean - sides * scale * ndtri(shares * ndtr(edge))
    return drawn, float(np.where(sides == 0, points, log_ndtr(edge)).sum())
