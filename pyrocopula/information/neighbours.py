"""Nearest-neighbour estimators: KSG and BI-KSG. They need no model, and rows must be distinct."""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.special import digamma

from pyrocopula.information.integration import BITS

_LEAF_SIZE = 48


def _radius(points: np.ndarray, neighbours: int, norm: float) -> np.ndarray:
    """Each point's distance to its k-th nearest neighbour."""
    return KDTree(points, _LEAF_SIZE).query(points, [neighbours + 1], p=norm)[0][:, 0]


def _within(points: np.ndarray, radius: np.ndarray, norm: float) -> np.ndarray:
    """How many other points lie within each point's radius."""
    return KDTree(points, _LEAF_SIZE).query_ball_point(points, radius, norm, return_length=True) - 1


def _log_ball(dimensions: int) -> float:
    """The log-volume of the Euclidean unit ball."""
    return dimensions / 2 * math.log(math.pi) - math.lgamma(dimensions / 2 + 1)


def ksg(x: np.ndarray, y: np.ndarray, neighbours: int) -> float:
    """I = ψ(k) + ψ(n) − ⟨ψ(nₓ + 1) + ψ(n_y + 1)⟩, in bits; x and y are `(n, columns)`.

    This is the first estimator of Kraskov, Stögbauer and Grassberger (2004). nₓ and n_y count the
    points strictly nearer, in x and in y, than the k-th joint neighbour, in the maximum norm.
    """
    radius = np.nextafter(_radius(np.hstack([x, y]), neighbours, np.inf), 0)
    counts = sum(digamma(_within(part, radius, np.inf) + 1).mean() for part in (x, y))
    return BITS * float(digamma(neighbours) + digamma(len(x)) - counts)


def bi_ksg(x: np.ndarray, y: np.ndarray, neighbours: int) -> float:
    """I = ψ(k) + log n + log(cₓ c_y / cₓᵧ) − ⟨log nₓ + log n_y⟩, in bits.

    This is the bias-improved KSG of Gao, Oh and Viswanath (2016). Distances are Euclidean, the
    counts include the boundary, and c is the volume of a unit ball.
    """
    radius = _radius(np.hstack([x, y]), neighbours, 2) * (1 + 1e-12)
    counts = sum(np.log(_within(part, radius, 2)).mean() for part in (x, y))
    balls = _log_ball(x.shape[1]) + _log_ball(y.shape[1]) - _log_ball(x.shape[1] + y.shape[1])
    return BITS * float(digamma(neighbours) + math.log(len(x)) + balls - counts)


def neighbour_entropy(y: np.ndarray, neighbours: int) -> float:
    """H = log n − ψ(k) + log c + d ⟨log ρ⟩, in bits: the entropy on which BI-KSG is built.

    It is Kozachenko and Leonenko's, with ρ the Euclidean distance to the k-th neighbour.
    """
    rows, dimensions = y.shape
    volume = _log_ball(dimensions) + dimensions * np.log(_radius(y, neighbours, 2)).mean()
    return BITS * float(math.log(rows) - digamma(neighbours) + volume)


def spread_ranks(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each column's ranks, scaled into (0, 1), with ties in random order.

    Mutual information is unchanged. Each rank is also moved at random within its own step, so
    that no two distances are equal.
    """
    ranks = np.empty(values.shape)
    for column, source in zip(ranks.T, values.T, strict=True):
        column[np.lexsort((rng.random(len(source)), source))] = np.arange(len(source))
    return (ranks + rng.uniform(0.01, 0.99, values.shape)) / len(values)
