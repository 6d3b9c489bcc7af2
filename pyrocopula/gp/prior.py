"""The prior of one latent on the grid: g = μ + σ B z, with z ~ N(0, I).

B = V Λ^½ holds the leading eigenvectors of the kernel matrix. It is kept for a table of
lengthscales. μ ~ N(0, 5²) and log σ ~ N(0, 1.5²).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from pyrocopula.checks import State
from pyrocopula.covariates import Basis
from pyrocopula.gp.tabulated import TabulatedPrior, tabulate_prior

MEAN_SD = 5.0
LOG_SCALE_SD = 1.5

_EIGENVALUE_FLOOR = 1e-6
_MAX_RANK = 400
# Lengthscales, as fractions of the range of x, by the number of its continuous axes.
_LENGTHSCALES = {0: np.ones(1), 1: np.geomspace(0.02, 1.5, 20), 2: np.geomspace(0.06, 1.5, 12)}


Kernel = Callable[[np.ndarray], Any]


def rbf(r: np.ndarray) -> np.ndarray:
    """exp(−r² / 2)."""
    return np.exp(-0.5 * r**2)


def matern32(r: np.ndarray) -> np.ndarray:
    """(1 + √3 r) exp(−√3 r)."""
    return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)


def matern52(r: np.ndarray) -> np.ndarray:
    """(1 + √5 r + 5 r² / 3) exp(−√5 r)."""
    return (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r)


def tabulate(kernel: str | Kernel, r: np.ndarray) -> np.ndarray:
    """The kernel, given by name or as a function, at r of shape `(lengthscales, nodes)`."""
    named = {function.__name__: function for function in (rbf, matern32, matern52)}
    function = named.get(kernel.lower()) if isinstance(kernel, str) else kernel
    if not callable(function):
        raise ValueError(
            f"kernel must be one of {', '.join(map(repr, named))}, or a function from distance "
            f"(in lengthscales) to correlation, not {kernel!r}."
        )
    values = np.asarray(function(r), dtype=float)
    if values.shape != r.shape or not np.isfinite(values).all():
        raise ValueError("kernel must map an array of distances to finite values of that shape.")
    if not np.allclose(values[:, 0], 1):
        raise ValueError(
            f"kernel must be 1 at distance 0, not {values[0, 0]:.4g}: the GP's scale is fitted "
            "separately. Divide it by that value."
        )
    return values


@dataclass(frozen=True, eq=False)
class Prior:
    """A kernel and a lengthscale prior on one grid, as plain arrays that can be saved and sent.

    Attributes:
        size: the number of grid nodes.
        lengthscales: ascending. There is one where x has no continuous axis.
        correlations: for each continuous axis, the kernel from its first node to the others,
            `(lengthscales, nodes)`. A plane's kernel is the product of its axes'.
        log_density: the lengthscale's prior, at even steps across `bounds`.
    """

    size: int
    lengthscales: np.ndarray
    correlations: tuple[np.ndarray, ...]
    log_density: np.ndarray

    @classmethod
    def on(
        cls,
        basis: Basis,
        kernel: str | Kernel = "rbf",
        lengthscale_prior: Distribution | None = None,
    ) -> "Prior":
        """The prior on a basis's grid."""
        distances = basis.distances()
        lengthscales = _LENGTHSCALES[len(distances)]
        # With no continuous axis the options have no effect, but a wrong one is still an error.
        tabulate(kernel, np.array([[0.0, 1.0]]))
        rows = tuple(tabulate(kernel, axis[0] / lengthscales[:, None]) for axis in distances)
        table = tabulate_prior(
            lengthscale_prior, *_bounds(lengthscales if rows else _LENGTHSCALES[1])
        )
        prior = cls(basis.size, lengthscales, rows, table)
        if callable(kernel):
            prior.root(0)  # so that a kernel that is not positive definite fails at once
        return prior

    @property
    def has_lengthscale(self) -> bool:
        return len(self.lengthscales) > 1

    @property
    def bounds(self) -> tuple[float, float]:
        """The support of the lengthscale."""
        return _bounds(self.lengthscales)

    def lengthscale_distribution(self, device: torch.device) -> TabulatedPrior:
        return TabulatedPrior(torch.tensor(self.log_density, device=device), *self.bounds)

    @cached_property
    def lengthscale_log_prior(self) -> np.ndarray:
        """The log prior density of each lengthscale."""
        if not self.has_lengthscale:
            return np.zeros(1)
        points = np.linspace(*self.bounds, len(self.log_density))
        return np.interp(self.lengthscales, points, self.log_density)

    def root(self, index: int) -> np.ndarray:
        """B at that lengthscale, `(size, rank)`. For labels it is I; with no x, empty."""
        return _root(self.size, self._kernel_rows[index])

    @cached_property
    def _kernel_rows(self) -> list[tuple[bytes, ...]]:
        """For each lengthscale, a key under which equal priors share their root."""
        indices = range(len(self.lengthscales))
        return [tuple(rows[index].tobytes() for rows in self.correlations) for index in indices]

    def roots_in_frame(self, root: np.ndarray) -> np.ndarray:
        """K^½ V at every lengthscale, `(count, size, rank)`; V holds the directions of `root`.

        In one frame z keeps its length and meaning as the lengthscale moves, so that Pyro can
        interpolate between those tabulated. At that of `root`, the result is `root`.
        """
        return _roots_in_frame(self, root.tobytes())

    def to_state(self) -> State:
        return {
            "lengthscales": self.lengthscales,
            "correlations": list(self.correlations),
            "log_density": self.log_density,
        }

    @classmethod
    def from_state(cls, state: State, basis: Basis) -> "Prior":
        lengthscales, rows = state["lengthscales"], tuple(state["correlations"])
        if [r.shape for r in rows] != [(len(lengthscales), len(d)) for d in basis.distances()]:
            raise ValueError("the kernel does not match the grid of x")
        return cls(basis.size, lengthscales, rows, state["log_density"])


def _bounds(lengthscales: np.ndarray) -> tuple[float, float]:
    # A little room keeps the end values strictly inside the support.
    return 0.95 * float(lengthscales[0]), 1.05 * float(lengthscales[-1])


@lru_cache(maxsize=128)
def _root(size: int, kernel_rows: tuple[bytes, ...]) -> np.ndarray:
    if not kernel_rows:
        return np.eye(size, size if size > 1 else 0)
    return kernel_root([np.frombuffer(row) for row in kernel_rows], _MAX_RANK, _EIGENVALUE_FLOOR)


def kernel_root(rows: list[np.ndarray], rank: int, floor: float) -> np.ndarray:
    """V Λ^½ of a product of kernels, each given by its first row."""
    spectra = list(map(_spectrum, rows))
    values = reduce(np.multiply.outer, [values for values, _ in spectra])
    order = np.argsort(-values, axis=None, kind="stable")[:rank]
    order = order[values.ravel()[order] > floor * values.max()]
    root = np.sqrt(values.ravel()[order])[None, :]
    for (_, vectors), kept in zip(spectra, np.unravel_index(order, values.shape), strict=True):
        root = (root[:, None, :] * vectors[:, kept]).reshape(-1, len(order))
    return np.ascontiguousarray(root)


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


@lru_cache(maxsize=32)
def _roots_in_frame(prior: Prior, root_bytes: bytes) -> np.ndarray:
    root = np.frombuffer(root_bytes).reshape(prior.size, -1)
    frame = root / np.linalg.norm(root, axis=0)
    others = map(prior.root, range(len(prior.lengthscales)))
    return np.stack([b @ ((b / np.linalg.norm(b, axis=0)).T @ frame) for b in others])
