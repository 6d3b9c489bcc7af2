"""Smooth curves on the grid of x, with their roughness chosen on held-out folds."""

from functools import reduce

import numpy as np

from pyrocopula.domain import Domain

_LENGTHSCALE = 0.3
_MAX_RANK = 200
_VARIANCES = np.logspace(-5, 4, 19)
# Each curve is pulled to its constant with the weight of this many rows, spread over the grid,
# so that it does not swing where there are no data.
_ANCHOR_ROWS = 1.0
_CONSTANT_VARIANCE = 4.0


class Smoother:
    """Curves f = c + Bβ with β ~ N(0, variance·I), where BBᵀ is a Matérn 3/2 kernel.

    The variance then acts as a smoothing spline's penalty does. Labels are shrunk to their mean.
    """

    def __init__(self, domain: Domain) -> None:
        self._basis = _kernel_basis(domain)
        self._anchor = self._basis.T @ self._basis * (_ANCHOR_ROWS / domain.size)
        self.design = np.column_stack([np.ones(domain.size), self._basis])

    def precision(self, variance: float) -> np.ndarray:
        """The prior precision of (c, β)."""
        matrix = np.pad(self._anchor + np.eye(len(self._anchor)) / variance, (1, 0))
        matrix[0, 0] = 1 / _CONSTANT_VARIANCE
        return matrix

    def choose(self, curvature: np.ndarray, shift: np.ndarray) -> tuple[float, float]:
        """The variance that predicts held-out folds best, and the nats it gains on a constant.

        Each fold's log-likelihood is Σ shift·f − ½ curvature·f²; both are `(folds, size)`.
        """
        scores = np.zeros(len(_VARIANCES))
        for held_curvature, held_shift in zip(curvature, shift, strict=True):
            weight = np.maximum(curvature.sum(axis=0) - held_curvature, 0)
            pull = shift.sum(axis=0) - held_shift
            total = weight.sum() + 1 / _CONSTANT_VARIANCE
            centred = self._basis - weight @ self._basis / total
            # One eigendecomposition solves for every variance.
            values, vectors = np.linalg.eigh(centred.T * weight @ centred + self._anchor)
            terms = (pull @ centred @ vectors)[:, None] / (values.clip(0)[:, None] + 1 / _VARIANCES)
            curves = pull.sum() / total + centred @ (vectors @ terms)
            scores += held_shift @ curves - held_curvature @ curves**2 / 2
        smoothest = np.argmax(scores >= scores.max() - 0.25)
        return float(_VARIANCES[smoothest]), float(scores.max() - scores[0])


def _kernel_basis(domain: Domain) -> np.ndarray:
    """The kernel's leading eigenvectors times the roots of their eigenvalues, `(size, rank)`."""
    scaled = [np.sqrt(3) * distance / _LENGTHSCALE for distance in domain.distances()]
    if not scaled:
        return np.eye(domain.size)
    axes = [np.linalg.eigh((1 + d) * np.exp(-d)) for d in scaled]
    values = reduce(np.multiply.outer, [axis.eigenvalues for axis in axes])
    rank = min(_MAX_RANK, max(16, domain.size * 5 // 8))
    leading = np.argsort(-values, axis=None, kind="stable")[:rank]
    basis = np.sqrt(values.ravel()[leading].clip(0))
    for axis, columns in zip(axes, np.unravel_index(leading, values.shape), strict=True):
        basis = basis[..., None, :] * axis.eigenvectors[:, columns]
    return basis.reshape(domain.size, -1)
