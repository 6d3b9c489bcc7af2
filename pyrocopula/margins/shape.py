"""The shape of what is left of a column's scores once their location and scale are removed."""

from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from pyrocopula.margins.conditional import Conditional
from pyrocopula.margins.density import ESTIMATORS, GRID
from pyrocopula.margins.holdout import Rows
from pyrocopula.margins.scores import RankScores, fit_scores
from pyrocopula.margins.segments import locate, log_normal_density
from pyrocopula.margins.uniformity import HARMLESS, check_uniformity

# Shares of the pooled shape to blend into the estimate at each x. Some is always kept: an
# estimate of zero would make a new value impossible.
_POOLED_SHARES = (0.04, 0.15, 0.4, 0.7)


def draw_within(lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normals, each confined to its interval, which may be a point."""
    result, wide = lower.copy(), upper > lower
    a, b = lower[wide], upper[wide]
    near, far = log_ndtr(np.minimum(b, -a)), log_ndtr(np.minimum(a, -b))
    left = ndtri_exp(near + np.log1p(rng.random(len(a)) * np.expm1(far - near)))
    result[wide] = np.where(b <= -a, left, -left)
    return result


def fit_shape(
    residuals: np.ndarray, rows: Rows, method: str, knots: int, has_trend: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Knots `(k,)`, and the normal score of each: `(size, k)` if it changes along x, else `(1, k)`.

    `residuals` is `(3, n)`: from the trend without each half of the rows, and then from all rows.
    """
    pooled = fit_scores(*np.unique(residuals[-1], return_counts=True), "continuous", knots)
    w, _, log_slope = pooled.encode(residuals)
    # The kernel estimate is the cheaper by far, so it screens for the other.
    for estimator in dict.fromkeys(["kernel", method]):
        shapes = _VaryingShapes(w.clip(-6, 6), pooled.scores, rows, estimator)
        shape = _choose(shapes, pooled, residuals[-1], rows, has_trend)
        if len(shape) == 1:
            break
    else:
        return pooled.values, shape
    # Akaike's rule: each knot must earn a nat, or the normal shape is the better guess.
    gain = np.sum(log_normal_density(w) + log_slope - log_normal_density(residuals), axis=1)[-1]
    if gain > len(pooled.values):
        return pooled.values, shape
    return normal_shape(len(rows.folds))


def normal_shape(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The identity, as far out as that many rows can vouch for it."""
    ends = ndtri(1 / (rows + 1)) * np.array([1.0, -1.0])
    return ends, ends[None]


class _VaryingShapes:
    """Numbered estimates of the shape at each x, made on each half and judged on the other."""

    def __init__(self, w: np.ndarray, scores: np.ndarray, rows: Rows, method: str) -> None:
        self._w, self._scores, self._rows = w[-1], scores, rows
        self._estimate, half = ESTIMATORS[method], rows.halves
        halves = [
            self._estimate(w[k, half != k], rows.positions[half != k], rows.domain) for k in (0, 1)
        ]
        self._log_ratios = np.log(
            [
                [_density_ratio(masses, scores, share) for masses in pair]
                for pair in zip(*halves, strict=True)
                for share in _POOLED_SHARES
            ]
        )
        nodes, weights = rows.domain.stencil(rows.positions)
        nearest = nodes[np.arange(len(nodes)), weights.argmax(axis=1)]
        cell = locate(scores, np.where(half, w[1], w[0]))
        self._places = np.ravel_multi_index((half, nearest, cell), self._log_ratios.shape[1:])
        seen = np.bincount(self._places, minlength=self._log_ratios[0].size)
        self.ranking = np.argsort(-self._log_ratios.reshape(-1, len(seen)) @ seen)

    def gains(self, number: int) -> np.ndarray:
        """Each row's held-out log-likelihood, less that of the pooled shape."""
        return self._log_ratios[number].take(self._places)

    @cached_property
    def _masses(self) -> list[np.ndarray]:
        return self._estimate(self._w, self._rows.positions, self._rows.domain)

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
    shapes: _VaryingShapes, pooled: RankScores, residuals: np.ndarray, rows: Rows, has_trend: bool
) -> np.ndarray:
    """The estimate that held-out rows support best, or else the pooled shape."""

    def evens(shape: np.ndarray) -> bool:
        flat = np.zeros(rows.domain.size)
        conditional = Conditional(flat, flat, pooled.values, shape)
        u = ndtr(conditional.forward(residuals, rows.domain, rows.positions)[0])
        return not check_uniformity(u, rows.domain, rows.positions, None, 0.9 * HARMLESS)[1]

    # Two errors, since this is the best of many, and the two halves' gains move together.
    best = shapes.ranking[0]
    is_supported = rows.support(shapes.gains(best), errors=2)
    shape = shapes.knot_scores(best) if is_supported else pooled.scores[None]
    if not has_trend or evens(shape):
        return shape
    # A copula reads uneven uniforms as dependence. So where x is known to matter, take the best
    # estimate that evens them, unless held-out rows speak clearly against it.
    allowed = (k for k in shapes.ranking if rows.support(shapes.gains(k), errors=-2))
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
