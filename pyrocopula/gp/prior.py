"""The prior of one latent on the grid: g = μ + σ B z, with z ~ N(0, I).

B = V Λ^½ holds the leading eigenvectors of the kernel matrix. It is kept for a table of
lengthscales. By default, μ ~ N(0, s²) and log σ ~ N(log(s / 3), 1), where s is the `spread` of the
latent's parameter.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, reduce

import numpy as np
import torch
from torch.distributions import Distribution, Normal

from pyrocopula import control
from pyrocopula.checks import State
from pyrocopula.covariates import Basis
from pyrocopula.errors import OptionError
from pyrocopula.gp.kernels import Kernel, tabulate
from pyrocopula.gp.tabulated import (
    LOG_SCALE_BOUNDS,
    TabulatedPrior,
    normal_log_scale,
    tabulate_lengthscale_prior,
    tabulate_scale_prior,
)

_EIGENVALUE_FLOOR = 1e-6
_TERM_FLOOR = 1e-5
_NO_MEAN = 1e-3
_MAX_RANKS = {1: 640, 2: 400}
# Lengthscales, as fractions of the range of x, by the number of its continuous axes.
_LENGTHSCALES = {0: np.ones(1), 1: np.geomspace(0.02, 1.5, 20), 2: np.geomspace(0.06, 1.5, 12)}


Layout = tuple[int, int, bool]

Choices = Distribution | Mapping[str, Distribution] | None
"""A prior for every latent, or priors by name, such as {"gaussian.rho": ...}."""


@dataclass(frozen=True, eq=False)
class Prior:
    """A kernel and a lengthscale prior on one grid, as plain arrays that can be saved and sent.

    Attributes:
        size: the number of grid nodes.
        lengthscales: ascending. There is one where x has no continuous axis.
        correlations: for each continuous axis, the kernel from its first node to the others,
            `(lengthscales, nodes)`. A plane's kernel is the product of its axes'.
        log_density: the lengthscale's prior, at even steps across `bounds`.
        mean, mean_sd: of μ. These and `scale_log_density` are one latent's: see `for_latent`.
        scale_log_density: the prior of log σ, at even steps across `LOG_SCALE_BOUNDS`.
        means, scales: the user's priors by the latent's name; under "", for all others.
        copies: how many independent curves share the grid, the scale and the lengthscale.
        centred: whether each curve averages 0 over its nodes, as a sum's later terms do.
        parts: for a sum of terms, each one's prior. The fields above are then unused.
    """

    size: int
    lengthscales: np.ndarray
    correlations: tuple[np.ndarray, ...]
    log_density: np.ndarray
    mean: float = 0.0
    mean_sd: float = 1.0
    scale_log_density: np.ndarray = field(default_factory=lambda: np.zeros(2))
    means: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    scales: Mapping[str, np.ndarray] = field(default_factory=dict)
    copies: int = 1
    centred: bool = False
    parts: "tuple[Prior, ...]" = ()

    @property
    def terms(self) -> "tuple[Prior, ...]":
        return self.parts or (self,)

    @cached_property
    def centre(self) -> np.ndarray:
        """The prior mean on the grid, `(size,)`."""
        return np.concatenate([np.full(term.size, term.mean) for term in self.terms])

    @classmethod
    def on(
        cls,
        basis: Basis,
        kernel: str | Kernel = "rbf",
        lengthscale_prior: Distribution | None = None,
        mean_prior: Choices = None,
        scale_prior: Choices = None,
        fine: bool = False,
    ) -> "Prior":
        """The prior on a basis's grid. If `fine`, one that has grown gets shorter lengthscales."""
        if len(basis.terms) > 1:
            choices = kernel, lengthscale_prior, mean_prior, scale_prior
            first, *later = (cls.on(term, *choices, fine) for term in basis.terms)
            parts = first, *(replace(term, centred=True) for term in later)
            return replace(first, size=basis.size, parts=parts)
        distances = basis.distances()
        lengthscales = _LENGTHSCALES[len(distances)]
        if fine and basis.axes == 1 and basis.size in control.FINER_GRIDS:
            lengthscales = np.geomspace(2 / basis.size, lengthscales[-1], len(lengthscales))
        # With no continuous axis the options have no effect, but a wrong one is still an error.
        tabulate(kernel, np.array([[0.0, 1.0]]))
        rows = tuple(tabulate(kernel, axis[0] / lengthscales[:, None]) for axis in distances)
        table = tabulate_lengthscale_prior(
            lengthscale_prior, *_bounds(lengthscales if rows else _LENGTHSCALES[1])
        )
        means = {name: _normal(given) for name, given in _by_name(mean_prior).items()}
        scales = {
            name: tabulate_scale_prior(given) for name, given in _by_name(scale_prior).items()
        }
        prior = cls(
            basis.size, lengthscales, rows, table, means=means, scales=scales, copies=basis.copies
        )
        if callable(kernel):
            prior.root(0)  # so that a kernel that is not positive definite fails at once
        return prior

    def with_means(self, means: Mapping[str, tuple[float, float]]) -> "Prior":
        """With these priors of μ, each a mean and a standard deviation, by the latent's name."""
        return replace(self, means=means, parts=tuple(t.with_means(means) for t in self.parts))

    def with_choices_of(self, other: "Prior") -> "Prior":
        """With that one's priors on the means and scales."""
        parts = tuple(map(Prior.with_choices_of, self.parts, other.parts))
        return replace(self, means=other.means, scales=other.scales, parts=parts)

    def for_latent(self, name: str, spread: float) -> "Prior":
        """The prior of the latent with this name, whose parameter has this spread."""
        return _for_latent(self, name, spread)

    def scale_log_prior(self, log_scale: np.ndarray | float) -> np.ndarray:
        return np.interp(log_scale, self._log_scales, self.scale_log_density)

    @cached_property
    def _log_scales(self) -> np.ndarray:
        return np.linspace(*LOG_SCALE_BOUNDS, len(self.scale_log_density))

    @property
    def likeliest_log_scale(self) -> float:
        return float(self._log_scales[self.scale_log_density.argmax()])

    def hyperpriors(self, device: torch.device) -> dict[str, TabulatedPrior]:
        """The priors of `log_scale` and `lengthscale`, for those that this kind of x has."""
        scale, length = (
            torch.tensor(t, device=device) for t in (self.scale_log_density, self.log_density)
        )
        priors = (
            {"log_scale": TabulatedPrior(scale, *LOG_SCALE_BOUNDS, False)} if self.size > 1 else {}
        )
        return priors | (
            {"lengthscale": TabulatedPrior(length, *self.bounds)} if self.has_lengthscale else {}
        )

    def draw_hyperparameters(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Draws of log σ, and of the lengthscale."""
        tables = (self.scale_log_density, LOG_SCALE_BOUNDS), (self.log_density, self.bounds)
        levels = [np.cumsum(np.exp(table)) - np.exp(table) / 2 for table, _ in tables]
        return [
            np.interp(rng.random(count) * level[-1], level, np.linspace(*bounds, len(level)))
            for level, (_, bounds) in zip(levels, tables, strict=True)
        ]

    @property
    def has_lengthscale(self) -> bool:
        return len(self.lengthscales) > 1

    @property
    def bounds(self) -> tuple[float, float]:
        """The support of the lengthscale."""
        return _bounds(self.lengthscales)

    @cached_property
    def lengthscale_log_prior(self) -> np.ndarray:
        """The log prior density of each lengthscale."""
        if not self.has_lengthscale:
            return np.zeros(1)
        points = np.linspace(*self.bounds, len(self.log_density))
        return np.interp(self.lengthscales, points, self.log_density)

    def root(self, index: int) -> np.ndarray:
        """B at that lengthscale, `(size, rank)`. For labels it is I; with no x, empty."""
        return _root(self._layout, self._kernel_rows[index])

    @property
    def _layout(self) -> Layout:
        return self.size, self.copies, self.centred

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
        return _roots_in_frame(self._layout, tuple(self._kernel_rows), root.tobytes())

    def to_state(self) -> State:
        return {
            "lengthscales": self.lengthscales,
            "correlations": list(self.correlations),
            "log_density": self.log_density,
            "mean": self.mean,
            "mean_sd": self.mean_sd,
            "scale_log_density": self.scale_log_density,
            "centred": self.centred,
        }

    @classmethod
    def from_state(cls, state: State, basis: Basis) -> "Prior":
        lengthscales, rows = state["lengthscales"], tuple(state["correlations"])
        if [r.shape for r in rows] != [(len(lengthscales), len(d)) for d in basis.distances()]:
            raise ValueError("the kernel does not match the grid of x")
        mean = float(state["mean"])
        mean_sd = float(state["mean_sd"])
        scale = state["scale_log_density"]
        if not (np.isfinite([mean, mean_sd, *scale]).all() and mean_sd > 0 and len(scale) > 1):
            raise ValueError("a latent's prior is malformed")
        prior = cls(basis.size, lengthscales, rows, state["log_density"], mean, mean_sd, scale)
        return replace(prior, copies=basis.copies, centred=bool(state.get("centred")))


@lru_cache(maxsize=256)
def _for_latent(prior: Prior, name: str, spread: float) -> Prior:
    if prior.parts:
        first, *later = (term.for_latent(name, spread) for term in prior.parts)
        # The first term carries the mean.
        later = [replace(term, mean=0.0, mean_sd=_NO_MEAN) for term in later]
        return replace(prior, parts=(first, *later))
    mean, mean_sd = prior.means.get(name, prior.means.get("", (0.0, spread)))
    scale = prior.scales.get(name, prior.scales.get("", _default_scale(spread)))
    return replace(prior, mean=mean, mean_sd=mean_sd, scale_log_density=scale, means={}, scales={})


@lru_cache(maxsize=32)
def _default_scale(spread: float) -> np.ndarray:
    return normal_log_scale(np.log(spread / 3), 1.0)


def _by_name(choices: Choices) -> Mapping[str, Distribution]:
    return {} if choices is None else choices if isinstance(choices, Mapping) else {"": choices}


def _normal(given: Distribution) -> tuple[float, float]:
    if not isinstance(given, Normal) or given.batch_shape:
        template = "{mean_prior} must be a normal distribution, such as Normal(0.0, 1.0), not {!r}."
        raise OptionError(template, given)
    return float(given.loc), float(given.scale)


def _bounds(lengthscales: np.ndarray) -> tuple[float, float]:
    # A little room keeps the end values strictly inside the support.
    return 0.95 * float(lengthscales[0]), 1.05 * float(lengthscales[-1])


@lru_cache(maxsize=128)
def _root(layout: Layout, kernel_rows: tuple[bytes, ...]) -> np.ndarray:
    size, copies, centred = layout
    if not kernel_rows:
        return np.eye(size, size if size > 1 else 0)
    rows = [np.frombuffer(row) for row in kernel_rows]
    root = kernel_root(rows, _MAX_RANKS[len(rows)], _EIGENVALUE_FLOOR)
    if centred:
        vectors, values, _ = np.linalg.svd(root - root.mean(0), full_matrices=False)
        root = (vectors * values)[:, values**2 > _TERM_FLOOR * values[0] ** 2]
    # The leading directions of every copy come first.
    return np.einsum("cd,nr->cnrd", np.eye(copies), root).reshape(size, -1)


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
def _roots_in_frame(
    layout: Layout, kernels: tuple[tuple[bytes, ...], ...], root_bytes: bytes
) -> np.ndarray:
    root = np.frombuffer(root_bytes).reshape(layout[0], -1)
    frame = root / np.linalg.norm(root, axis=0)
    others = (_root(layout, rows) for rows in kernels)
    return np.stack([b @ ((b / np.linalg.norm(b, axis=0)).T @ frame) for b in others])
