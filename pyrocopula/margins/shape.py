"""The shape of what is left of a column's scores once their location and scale are removed."""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from pyrocopula.margins.density import ESTIMATORS, GRID
from pyrocopula.margins.holdout import Rows
from pyrocopula.margins.scores import fit_scores
from pyrocopula.margins.segments import locate, log_normal_density

# Shares of the pooled shape to blend into the estimate at each x. Some is always kept: an
# estimate of zero would make a new value impossible.
_POOLED_SHARES = (0.02, 0.1, 0.3, 0.6)


def draw_within(lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normals, each confined to its interval, which may be a point."""
    result, wide = lower.copy(), upper > lower
    a, b = lower[wide], upper[wide]
    near, far = log_ndtr(np.minimum(b, -a)), log_ndtr(np.minimum(a, -b))
    left = ndtri_exp(near + np.log1p(rng.random(len(a)) * np.expm1(far - near)))
    result[wide] = np.where(b <= -a, left, -left)
    return result


def fit_shape(
    residuals: np.ndarray, rows: Rows, method: str, knots: int
) -> tuple[np.ndarray, np.ndarray]:
    """Knots `(k,)`, and the normal score of each: `(size, k)` if held-out rows support a shape
    that changes along x, else `(1, k)`."""
    pooled = fit_scores(*np.unique(residuals, return_counts=True), "continuous", knots)
    w, _, log_slope = pooled.encode(residuals)
    varying = _varying_shape(w, pooled.scores, rows, method)
    if varying is not None:
        return pooled.values, varying
    # Akaike's rule: each knot must earn a nat, or the normal shape is the better guess.
    gain = np.sum(log_normal_density(w) + log_slope - log_normal_density(residuals))
    if gain > len(pooled.values):
        return pooled.values, pooled.scores[None]
    return normal_shape(len(residuals))


def normal_shape(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The identity, as far out as that many rows can vouch for it."""
    ends = ndtri(1 / (rows + 1)) * np.array([1.0, -1.0])
    return ends, ends[None]


def _varying_shape(w: np.ndarray, scores: np.ndarray, rows: Rows, method: str) -> np.ndarray | None:
    """Estimate on each half of the folds, judge on the other half, and refit if that pays."""
    estimate, domain = ESTIMATORS[method], rows.domain
    nodes, weights = domain.stencil(rows.positions)
    node = nodes[np.arange(len(w)), weights.argmax(axis=1)]
    cell = locate(scores, w)
    half = rows.folds % 2
    ratios = np.log(
        [
            [
                _density_ratio(masses, scores, share)
                for masses in estimate(w[half != k], rows.positions[half != k], domain)
                for share in _POOLED_SHARES
            ]
            for k in (0, 1)
        ]
    )
    seen = np.zeros((2, *ratios.shape[2:]))
    np.add.at(seen, (half, node, cell), 1)
    best = int(np.einsum("hcnk,hnk->c", ratios, seen).argmax())
    if not rows.support(ratios[half, best, node, cell]):
        return None
    candidate, share = divmod(best, len(_POOLED_SHARES))
    masses = estimate(w, rows.positions, domain)[candidate]
    return _knot_scores(_density_ratio(masses, scores, _POOLED_SHARES[share]), scores)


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


def _knot_scores(ratio: np.ndarray, scores: np.ndarray) -> np.ndarray:
    below = np.cumsum(ratio * np.diff(ndtr(_cell_edges(scores))), axis=1)[:, :-1]
    first, last = ratio[:, :1] * ndtr(scores[0]), ratio[:, -1:] * ndtr(-scores[-1])
    return np.hstack([ndtri(first), ndtri(below), -ndtri(last)])
