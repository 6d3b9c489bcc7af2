"""Two estimates of the joint density of x and a normal score w, on the grid of x.

Each gives one or more candidates: unnormalised masses `(size, len(GRID))` at the points `GRID`.
"""

import numpy as np

from pyrocopula.domain import Circle, Domain, Labels

GRID = np.linspace(-8, 8, 65)
_X_BANDWIDTHS = (0.005, 0.0125, 0.03, 0.08)
_MIN_ROWS = 20


def fastkde_masses(w: np.ndarray, positions: np.ndarray, domain: Domain) -> list[np.ndarray]:
    """The self-consistent estimate of O'Brien et al. (2016), which needs no bandwidth."""
    if isinstance(domain, Labels):
        label = domain.stencil(positions)[0][:, 0]
        return [np.array([_fastkde([w[label == k]], []) for k in range(domain.size)])]
    # The Fourier transform wraps round, so each axis is padded.
    points = 257 if len(domain.shape) == 1 else 33
    axis = np.linspace(-0.5, 1.5, points) if len(domain.shape) == 1 else np.linspace(-1, 7, 33) / 6
    masses = _fastkde([w, *positions.T], [axis] * len(domain.shape))
    circular = isinstance(domain, Circle)
    for number, size in enumerate(domain.shape):
        nodes = np.arange(size) / (size if circular else size - 1)
        offset = nodes[:, None] - axis
        if circular:
            offset = (offset + 0.5) % 1 - 0.5
        masses = _along(number, np.maximum(1 - np.abs(offset) / (axis[1] - axis[0]), 0), masses)
    return [masses.reshape(domain.size, -1)]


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


def kernel_masses(w: np.ndarray, positions: np.ndarray, domain: Domain) -> list[np.ndarray]:
    """Gaussian kernel estimates, one for each of a few bandwidths along x."""
    nodes, weights = domain.stencil(positions)
    cells = nodes * len(GRID) + np.searchsorted((GRID[1:] + GRID[:-1]) / 2, w)[:, None]
    counts = np.bincount(cells.ravel(), weights.ravel(), domain.size * len(GRID))
    bandwidth = 0.9 * len(w) ** (-1 / 6)
    blurred = counts.reshape(*domain.shape, -1) @ _gaussian(GRID[:, None] - GRID, bandwidth)
    distances, candidates = domain.distances(), []
    for bandwidth in _X_BANDWIDTHS if distances else _X_BANDWIDTHS[:1]:
        masses = blurred
        for number, distance in enumerate(distances):
            masses = _along(number, _gaussian(distance, bandwidth * len(distances)), masses)
        candidates.append(masses.reshape(domain.size, -1))
    return candidates


def _gaussian(distance: np.ndarray, bandwidth: float) -> np.ndarray:
    return np.exp(-0.5 * np.minimum(np.abs(distance) / bandwidth, 20) ** 2)


def _along(axis: int, matrix: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Multiply one axis of the array by the matrix."""
    return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)


ESTIMATORS = {"fastkde": fastkde_masses, "kernel": kernel_masses}
