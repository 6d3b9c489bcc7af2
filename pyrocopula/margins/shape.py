"""The shape of what is left of a column's scores once their location and scale are removed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from pyrocopula import control
from pyrocopula.covariates import Basis
from pyrocopula.covariates.basis import scrambled
from pyrocopula.groups import standard_error
from pyrocopula.margins.conditional import Shape
from pyrocopula.margins.density import ESTIMATORS, GRID
from pyrocopula.margins.scales import rank_scores
from pyrocopula.margins.scores import Scores
from pyrocopula.margins.uniformity import check_uniformity

# Shares of the pooled shape to blend into the estimate at each x. Some is always kept: an
# estimate of zero would make a new value impossible.
_POOLED_SHARES = (0.04, 0.15, 0.4, 0.7)


def place_within(lower: np.ndarray, upper: np.ndarray, positions: np.ndarray | None) -> np.ndarray:
    """A standard normal in each interval: spread evenly along x, or else its median."""
    result, wide = lower.copy(), np.flatnonzero(upper > lower)
    a, b, share = lower[wide], upper[wide], np.full(len(wide), 0.5)
    if positions is not None:
        share[np.lexsort(positions[wide].T)] = scrambled(len(wide))
    near, far = log_ndtr(np.minimum(b, -a)), log_ndtr(np.minimum(a, -b))
    left = ndtri_exp(near + np.log1p(share * np.expm1(far - near)))
    result[wide] = np.where(b <= -a, left, -left)
    return result.clip(-1e9, 1e9)


def _pooled(residuals: np.ndarray, repeats: float) -> Scores | None:
    values, counts = np.unique(residuals, return_counts=True)
    knots = int(1.2 * (len(residuals) / repeats) ** (1 / 3))
    return (
        rank_scores(values, counts, "continuous", knots, repeats=repeats)
        if len(values) > 1
        else None
    )


def pooled_shape(residuals: np.ndarray, is_free: bool, weight: float, repeats: float) -> Shape:
    """One shape for every x: the residuals' own, or the normal if that is as good a guess."""
    # The identity reaches as far out as this many rows can vouch for it.
    ends = ndtri(1 / (len(residuals) + 1)) * np.array([1.0, -1.0])
    pooled = _pooled(residuals, repeats) if is_free else None
    if pooled is not None:
        w, log_slope = pooled.forward(residuals)
        # Akaike's rule: each knot must earn a nat, of rows that count for `weight` each.
        if min(1, weight) * np.sum(0.5 * (residuals**2 - w**2) + log_slope) > len(pooled.values):
            return Shape(pooled.values, pooled.scores[None])
    return Shape(ends, ends[None])


@dataclass(frozen=True, eq=False)
class Halves:
    """Rows in two halves of whole `groups`. Short runs of rows are such groups too, which keeps a
    series from being predicted by its own neighbouring rows."""

    basis: Basis
    positions: np.ndarray
    half: np.ndarray
    groups: np.ndarray

    def errors(self, gains: np.ndarray) -> float:
        """The rows' mean held-out gain in log-likelihood, in standard errors."""
        return float(gains.mean() / (standard_error(gains, self.groups) + 1e-300))


def varying_shape(
    residuals: np.ndarray, rows: Halves, method: str, is_sure: bool, repeats: float
) -> tuple[Shape | None, float]:
    """A shape that changes along x, if held-out rows support one, and by how many errors."""
    pooled = _pooled(residuals, repeats)
    if pooled is None:
        return None, 0.0
    w = pooled.forward(residuals)[0]
    # The kernel estimate is the cheaper by far, so it screens for the other.
    for estimator in dict.fromkeys(["kernel", method]):
        shapes = _VaryingShapes(w.clip(-6, 6), pooled.scores, rows, estimator)
        scores = _choose(shapes, pooled, residuals, rows, is_sure and repeats == 1)
        if len(scores) == 1 or not (np.diff(scores) > 0).all():
            return None, 0.0
    return Shape(pooled.values, scores), rows.errors(shapes.gains(shapes.ranking[0]))


class _VaryingShapes:
    """Numbered estimates of the shape at each x, made on each half and judged on the other."""

    def __init__(self, w: np.ndarray, scores: np.ndarray, rows: Halves, method: str) -> None:
        self._w, self._scores, self._rows = w, scores, rows
        self._estimate, half = ESTIMATORS[method], rows.half
        halves = [
            self._estimate(w[half != k], rows.positions[half != k], rows.basis) for k in (0, 1)
        ]
        self._log_ratios = np.log(
            [
                [_density_ratio(masses, scores, share) for masses in pair]
                for pair in zip(*halves, strict=True)
                for share in _POOLED_SHARES
            ]
        )
        nodes, weights = rows.basis.stencil(rows.positions).arrays()
        nearest = nodes[np.arange(len(nodes)), weights.argmax(axis=1)]
        cell = np.searchsorted(scores[1:-1], w, side="right")
        self._places = np.ravel_multi_index((half, nearest, cell), self._log_ratios.shape[1:])
        seen = np.bincount(self._places, minlength=self._log_ratios[0].size)
        self.ranking = np.argsort(-self._log_ratios.reshape(-1, len(seen)) @ seen)

    def gains(self, number: int) -> np.ndarray:
        """Each row's held-out log-likelihood, less that of the pooled shape."""
        return self._log_ratios[number].take(self._places)

    @cached_property
    def _masses(self) -> list[np.ndarray]:
        return self._estimate(self._w, self._rows.positions, self._rows.basis)

    def knot_scores(self, number: int) -> np.ndarray:
        """The estimate from all rows, as the normal score of each knot at each node."""
        candidate, choice = divmod(number, len(_POOLED_SHARES))
        # Twice the rows halve the estimate's variance, and so the best odds of the pooled shape.
        share, scores = _POOLED_SHARES[choice] / (2 - _POOLED_SHARES[choice]), self._scores
        ratio = _density_ratio(self._masses[candidate], scores, share)
        below = np.cumsum(ratio * np.diff(ndtr(_cell_edges(scores))), axis=1)[:, :-1]
        first, last = ratio[:, :1] * ndtr(scores[0]), ratio[:, -1:] * ndtr(-scores[-1])
        return np.hstack([ndtri(first), ndtri(below), -ndtri(last)])


def _choose(
    shapes: _VaryingShapes, pooled: Scores, residuals: np.ndarray, rows: Halves, is_sure: bool
) -> np.ndarray:
    """The estimate that held-out rows support best, or else the pooled shape."""

    def evens(shape: np.ndarray) -> bool:
        at = torch.from_numpy(residuals), rows.basis.stencil(rows.positions)
        u = ndtr(Shape(pooled.values, shape).forward(*at)[0].numpy())
        return not check_uniformity(u, rows.basis, rows.positions, None, 0.9 * control.HARMLESS)[1]

    # Two errors, since this is the best of many, and the two halves' gains move together.
    best = shapes.ranking[0]
    is_supported = rows.errors(shapes.gains(best)) > 2
    shape = shapes.knot_scores(best) if is_supported else pooled.scores[None]
    if not is_sure or evens(shape):
        return shape
    # A copula reads uneven uniforms as dependence. So where x is known to matter, take the best
    # estimate that evens them, unless held-out rows speak clearly against it.
    allowed = (k for k in shapes.ranking if rows.errors(shapes.gains(k)) > -2)
    return next(filter(evens, map(shapes.knot_scores, allowed)), shape)


def _cell_edges(scores: np.ndarray) -> np.ndarray:
    """Cells lie between the knots. The first and the last include the tails."""
    return np.concatenate([[-np.inf], scores[1:-1], [np.inf]])


def _density_ratio(masses: np.ndarray, scores: np.ndarray, share: float) -> np.ndarray:
    """Each cell's probability at each node, over its pooled probability: `(size, cells)`."""
    edges, step = _cell_edges(scores), GRID[1] - GRID[0]
    pooled = np.diff(ndtr(edges))
    overlap = np.diff(((edges - GRID[:, None]) / step).clip(-0.5, 0.5), axis=1)
    cells = np.maximum(masses @ overlap, 0)
    # Each cell is scaled to its known total, which undoes most of the blur along w.
    cells *= pooled / np.maximum(cells.sum(axis=0), 1e-300)
    # Where x is rare the estimate is noise, and the pooled shape counts for more.
    weight = (cells.sum(axis=1, keepdims=True) + 1 / len(cells)) / 2
    cells = (1 - share) * cells + share * weight * pooled
    return cells / cells.sum(axis=1, keepdims=True) / pooled
