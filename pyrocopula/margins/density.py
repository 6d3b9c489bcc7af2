"""Two estimates of the joint density of x and a normal score w, on the grid of x.

Each gives one or more candidates: unnormalised masses `(size, len(GRID))` at the points `GRID`.
"""

import numpy as np

from pyrocopula.covariates import Basis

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
        masses = _onto_nodes(
            _fastkde([w, *basis.coordinates(positions).T], [axis] * len(basis.shape)), axis, basis
        )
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
    circular = basis.wraps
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
