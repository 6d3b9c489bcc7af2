"""The prior of one latent on the grid: g = μ + σ B z, with z ~ N(0, I).

B = V Λ^½ holds the leading eigenvectors of the kernel matrix. It is kept for a ladder of
lengthscales, whose steps are called rungs. μ ~ N(0, 5²) and log σ ~ N(0, 1.5²).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
import torch

from pyrocopula.domain import Domain
from pyrocopula.gp.kernels import Kernel, tabulate
from pyrocopula.gp.lengthscale import TabulatedPrior, tabulate_prior

MEAN_SD = 5.0
LOG_SCALE_SD = 1.5

_EIGENVALUE_FLOOR = 1e-6
_MAX_RANK = 400
# Lengthscales, as fractions of the range of x, by the number of its continuous axes.
_LADDERS = {0: np.ones(1), 1: np.geomspace(0.02, 1.5, 20), 2: np.geomspace(0.06, 1.5, 12)}


@dataclass(frozen=True, eq=False)
class Prior:
    """A kernel and a lengthscale prior on one grid, as plain arrays that can be saved and sent.

    Attributes:
        size: the number of grid nodes.
        lengthscales: the ladder, ascending. It has one rung where x has no continuous axis.
        correlations: for each continuous axis, the kernel from its first node to the others,
            `(rungs, nodes)`. A plane's kernel is the product of its axes'.
        log_density: the lengthscale's prior, at even steps across `bounds`.
    """

    size: int
    lengthscales: np.ndarray
    correlations: tuple[np.ndarray, ...]
    log_density: np.ndarray

    @classmethod
    def on(
        cls, domain: Domain, kernel: str | Kernel = "rbf", lengthscale_prior: Any = None
    ) -> "Prior":
        """The prior on a domain's grid."""
        distances = domain.distances()
        ladder = _LADDERS[len(distances)]
        # With no continuous axis the options have no effect, but a wrong one is still an error.
        tabulate(kernel, np.array([[0.0, 1.0]]))
        rows = tuple(tabulate(kernel, axis[0] / ladder[:, None]) for axis in distances)
        table = tabulate_prior(lengthscale_prior, *_bounds(ladder if rows else _LADDERS[1]))
        prior = cls(domain.size, ladder, rows, table)
        if callable(kernel):
            prior.basis(0)  # so that a kernel that is not positive definite fails at once
        return prior

    @property
    def has_lengthscale(self) -> bool:
        return len(self.lengthscales) > 1

    @property
    def bounds(self) -> tuple[float, float]:
        """The support of the lengthscale."""
        return _bounds(self.lengthscales)

    def lengthscale_distribution(self) -> TabulatedPrior:
        return TabulatedPrior(torch.tensor(self.log_density), *self.bounds)

    @cached_property
    def rung_log_prior(self) -> np.ndarray:
        """The log prior density of each rung's lengthscale."""
        if not self.has_lengthscale:
            return np.zeros(1)
        points = np.linspace(*self.bounds, len(self.log_density))
        return np.interp(self.lengthscales, points, self.log_density)

    def basis(self, rung: int) -> np.ndarray:
        """B, `(size, rank)`. Labels get the identity; with no x the rank is 0."""
        return _basis(self.size, self._kernel_rows[rung])

    @cached_property
    def _kernel_rows(self) -> list[tuple[bytes, ...]]:
        """For each rung, a key under which equal priors share their basis."""
        rungs = range(len(self.lengthscales))
        return [tuple(rows[rung].tobytes() for rows in self.correlations) for rung in rungs]

    def bases_in_frame(self, basis: np.ndarray) -> np.ndarray:
        """K^½ V at every rung, `(rungs, size, rank)`, where V holds the directions of `basis`.

        In one frame z keeps its length and meaning as the lengthscale moves, so that Pyro can
        interpolate between rungs. At the rung of `basis`, the result is `basis`.
        """
        frame = basis / np.linalg.norm(basis, axis=0)
        others = map(self.basis, range(len(self.lengthscales)))
        return np.stack([b @ ((b / np.linalg.norm(b, axis=0)).T @ frame) for b in others])

    def to_state(self) -> dict[str, Any]:
        return {
            "lengthscales": self.lengthscales,
            "correlations": list(self.correlations),
            "log_density": self.log_density,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], domain: Domain) -> "Prior":
        ladder, rows = state["lengthscales"], tuple(state["correlations"])
        if [r.shape for r in rows] != [(len(ladder), len(d)) for d in domain.distances()]:
            raise ValueError("the kernel does not match the grid of x")
        return cls(domain.size, ladder, rows, state["log_density"])


def _bounds(ladder: np.ndarray) -> tuple[float, float]:
    # A little room keeps the end rungs strictly inside the support.
    return 0.95 * float(ladder[0]), 1.05 * float(ladder[-1])


@lru_cache(maxsize=128)
def _basis(size: int, kernel_rows: tuple[bytes, ...]) -> np.ndarray:
    if not kernel_rows:
        return np.eye(size, size if size > 1 else 0)
    spectra = [_spectrum(np.frombuffer(row)) for row in kernel_rows]
    values = reduce(np.multiply.outer, [values for values, _ in spectra])
    order = np.argsort(-values, axis=None, kind="stable")[:_MAX_RANK]
    order = order[values.ravel()[order] > _EIGENVALUE_FLOOR * values.max()]
    basis = np.sqrt(values.ravel()[order])[None, :]
    for (_, vectors), kept in zip(spectra, np.unravel_index(order, values.shape), strict=True):
        basis = (basis[:, None, :] * vectors[:, kept]).reshape(-1, len(order))
    return np.ascontiguousarray(basis)


def _spectrum(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors of the kernel matrix with this first row, on an even grid."""
    steps = np.arange(len(row))
    values, vectors = np.linalg.eigh(row[np.abs(steps[:, None] - steps)])
    if values[0] < -1e-6 * values[-1]:
        raise ValueError(
            "kernel is not positive definite on this grid, so no Gaussian process has it. Use "
            "a covariance function, such as lambda r: numpy.exp(-r)."
        )
    return values.clip(0), vectors
