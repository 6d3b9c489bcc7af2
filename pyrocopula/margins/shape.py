"""The shape of what is left of a column's scores once their location and scale are removed."""

from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from pyrocopula.covariates import Basis
from pyrocopula.margins.conditional import Conditional
from pyrocopula.margins.scores import RankScores, fit_scores
from pyrocopula.margins.segments import locate, log_normal_density
from pyrocopula.margins.trend import Rows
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
            self._estimate(w[k, half != k], rows.positions[half != k], rows.basis) for k in (0, 1)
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
        cell = locate(scores, np.where(half, w[1], w[0]))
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
    shapes: _VaryingShapes, pooled: RankScores, residuals: np.ndarray, rows: Rows, has_trend: bool
) -> np.ndarray:
    """The estimate that held-out rows support best, or else the pooled shape."""

    def evens(shape: np.ndarray) -> bool:
        flat = np.zeros(rows.basis.size)
        conditional = Conditional(flat, flat, pooled.values, shape)
        u = ndtr(conditional.forward(residuals, rows.basis, rows.positions)[0])
        return not check_uniformity(u, rows.basis, rows.positions, None, 0.9 * HARMLESS)[1]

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


GRID = np.linspace(-8, 8, 65)
_X_BANDWIDTHS = (0.005, 0.0125, 0.03, 0.08)
_MIN_ROWS = 20


def fastkde_masses(w: np.ndarray, positions: np.ndarray, basis: Basis) -> list[np.ndarray]:
    """The self-consistent estimate of O'Brien et al. (2016), which needs no bandwidth.

    It takes rows to be independent, and is too rough for a series, so blurred copies follow it.
    """
    if basis.is_labels:
        label = basis.stencil(positions).arrays()[0][:, 0]
        masses = np.array([_fastkde([w[label == k]], []) for k in range(basis.size)])
    else:
        # The Fourier transform wraps round, so each axis is padded.
        padding, points = (0.5, 129) if len(basis.shape) == 1 else (1 / 6, 33)
        axis = np.linspace(-padding, 1 + padding, points)
        masses = _onto_nodes(_fastkde([w, *positions.T], [axis] * len(basis.shape)), axis, basis)
    return [masses, *_blurred(masses, basis, 0.4, _X_BANDWIDTHS[1:3])]


def kernel_masses(w: np.ndarray, positions: np.ndarray, basis: Basis) -> list[np.ndarray]:
    """Gaussian kernel estimates, one for each of a few bandwidths along x."""
    nodes, weights = basis.stencil(positions).arrays()
    cells = nodes * len(GRID) + np.searchsorted((GRID[1:] + GRID[:-1]) / 2, w)[:, None]
    counts = np.bincount(cells.ravel(), weights.ravel(), basis.size * len(GRID))
    return _blurred(counts, basis, 0.9 * max(1, len(w)) ** (-1 / 6), _X_BANDWIDTHS)


def _fastkde(columns: list[np.ndarray], axes: list[np.ndarray]) -> np.ndarray:
    """Rows times the density, `(*axes, len(GRID))`. The first column is w."""
    from fastkde.fastKDE import fastKDE

    if len(columns[0]) < _MIN_ROWS:
        return np.zeros([len(axis) for axis in (*axes, GRID)])
    estimate = fastKDE(
        np.array(columns), axes=[GRID, *axes], do_save_marginals=False, positive_shift=False
    )
    # fastKDE returns its axes in reverse order.
    return len(columns[0]) * np.moveaxis(estimate.pdf.T, 0, -1)


def _onto_nodes(masses: np.ndarray, axis: np.ndarray, basis: Basis) -> np.ndarray:
    """Interpolate from `axis` to the basis's grid. A circle gets back what spilt off its ends."""
    circular = basis.kind == "circle"
    for number, size in enumerate(basis.shape):
        offset = np.linspace(0, 1, size, endpoint=not circular)[:, None] - axis
        if circular:
            offset = (offset + 0.5) % 1 - 0.5
        masses = _along(number, np.maximum(1 - np.abs(offset) / (axis[1] - axis[0]), 0), masses)
    return masses.reshape(basis.size, -1)


def _blurred(
    masses: np.ndarray, basis: Basis, along_w: float, along_x: tuple[float, ...]
) -> list[np.ndarray]:
    """The masses under Gaussian kernels of one bandwidth along w and each of several along x."""
    smooth = masses.reshape(*basis.shape, -1) @ _gaussian(GRID[:, None] - GRID, along_w)
    distances, candidates = basis.distances(), []
    for bandwidth in along_x if distances else along_x[:1]:
        masses = smooth
        for number, distance in enumerate(distances):
            masses = _along(number, _gaussian(distance, bandwidth * len(distances)), masses)
        candidates.append(masses.reshape(basis.size, -1))
    return candidates


def _gaussian(distance: np.ndarray, bandwidth: float) -> np.ndarray:
    return np.exp(-0.5 * np.minimum(np.abs(distance) / bandwidth, 20) ** 2)


def _along(axis: int, matrix: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Multiply one axis of the array by the matrix."""
    return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)


ESTIMATORS = {"fastkde": fastkde_masses, "kernel": kernel_masses}
