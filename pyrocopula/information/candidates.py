"""The values of x that information and decoding weigh, given any adjusted covariates z."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import log_softmax

from pyrocopula.covariates import Basis
from pyrocopula.memory import FORMULA, batches

LogProb = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""log p(y | x), where y's rows broadcast with the positions."""

_MOST_FUNCTIONS = 9
_PRIOR_SD = 5.0
# Puts other labels farther off than any value of a number.
_LABELS_APART = 1e3


def in_chunks(
    score: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, width: int
) -> np.ndarray:
    """`score(rows)`, a few at a time, if each row costs `width` densities."""
    return np.concatenate([score(rows[part]) for part in batches(len(rows), FORMULA * width)])


def subject(basis: Basis, wider: Basis) -> str:
    """The name of the information: "I(X; Y)", or such as "I(X; Y | speed)"."""
    adjusted = [name for name in wider.names if name not in basis.names]
    return f"I(X; Y{' | ' * bool(adjusted)}{', '.join(adjusted)})"


def axes_of(basis: Basis) -> list[tuple[str, Basis]]:
    """For each column of the positions: its covariate's name, and the basis that encodes it."""
    if parts := getattr(basis, "parts", ()):
        return [axis for part in parts for axis in axes_of(part)]
    return [(name, basis) for name in basis.names]


def nearest(basis: Basis, cells: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Each row's nearest cell. The rows' positions may have further columns."""
    scale = np.array([_LABELS_APART if own.is_labels else 1 for _, own in axes_of(basis)])
    return KDTree(cells * scale).query(positions[:, : len(scale)] * scale)[1]


class Candidates:
    """m values of x, for a model whose covariates are those of `wider`.

    Attributes:
        adjusted: the names of z, which are those of `wider` that x lacks.
        positions: the values as `wider` encodes them, `(m, width)`, at an arbitrary z.
    """

    def __init__(self, values: pd.Index, wider: Basis) -> None:
        self.values, self.wider = values, wider
        self.adjusted = tuple(name for name in wider.names if name not in values.names)
        self.is_x = np.array([name in values.names for name, _ in axes_of(wider)])
        some = wider.decode(wider.support[:1])
        z = {name: some.get_level_values(name) for name in self.adjusted}
        self.positions = wider.encode(_by_name(values) | z if z else values)

    def locate(self, z: pd.DataFrame | pd.Series) -> np.ndarray:
        """The positions of rows whose x is not known."""
        return self.wider.encode(_by_name(self.values[:1]) | dict(pd.DataFrame(z).items()))

    def log_density(
        self, log_prob: LogProb, y: np.ndarray, rows: np.ndarray, cells: np.ndarray | None = None
    ) -> np.ndarray:
        """log p(y | x, z), `(..., n, m)`; or at each row's own `cells`, `(n, k)`.

        `rows` are positions that hold y's z.
        """
        if cells is None and not self.adjusted:
            # Counts and zeros repeat, and are evaluated once.
            values, places = np.unique(y, axis=0, return_inverse=True)
            return log_prob(values[:, None], self.positions)[..., places.ravel(), :]
        at = np.where(self.is_x, self.positions[... if cells is None else cells], rows[:, None])
        found = log_prob(y.repeat(at.shape[1], axis=0), at.reshape(-1, at.shape[2]))
        return found.reshape(*found.shape[:-1], *at.shape[:2])


def _by_name(x: pd.Index) -> dict[str, pd.Index]:
    return {name: x.get_level_values(name) for name in x.names}


class PriorOfX:
    """log p(x | z) on m cells: their shares of the rows, tilted by a log-linear model of z.

    log p(c | z) = log p(c) + ψ(z)ᵀ B φ(c) + a constant, for a few smooth functions ψ of each
    adjusted covariate and φ of x. That is exact for jointly normal covariates, and for labels.

    Args:
        cells, mass: the cells as `basis` encodes them, and their shares.
        rows: how many rows the support of `wider` stands for.
    """

    def __init__(
        self, basis: Basis, cells: np.ndarray, mass: np.ndarray, wider: Basis, rows: float
    ) -> None:
        self._log_mass, self._wider = np.log(mass), wider
        self._is_z = np.array([name not in basis.names for name, _ in axes_of(wider)])
        if not self._is_z.any():
            return
        self._count = int(np.clip(np.sqrt(rows) / 6, 3, _MOST_FUNCTIONS))
        of_x, of_z = basis.smooth_functions(cells, self._count), self._functions(wider.support)
        of_x, whitener = of_x @ _whitener(of_x, mass), _whitener(of_z, wider.mass)
        of_z, shape = of_z @ whitener, (whitener.shape[1], of_x.shape[1])
        weighted, ridge = of_z.T * wider.mass, 1 / (min(rows, 1e4) * _PRIOR_SD**2)
        seen = weighted @ of_x[nearest(basis, cells, wider.support)]

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            slopes = flat.reshape(shape)
            logits = of_z @ (slopes @ of_x.T) + self._log_mass
            peak = logits.max(1, keepdims=True)
            odds = np.exp(logits - peak, out=logits)
            total = odds.sum(1, keepdims=True)
            value = wider.mass @ (np.log(total) + peak)[:, 0] - flat @ seen.ravel()
            gradient = weighted @ (odds @ of_x / total) - seen + ridge * slopes
            return value + ridge * flat @ flat / 2, gradient.ravel()

        limits = {"maxiter": 200, "ftol": 1e-6}
        found = minimize(loss, np.zeros(seen.size), jac=True, method="L-BFGS-B", options=limits)
        self._tilt = whitener @ found.x.reshape(shape) @ of_x.T

    def _functions(self, positions: np.ndarray) -> np.ndarray:
        only_z = np.where(self._is_z, positions.clip(0, 1), self._wider.support[0])
        return self._wider.smooth_functions(only_z, self._count)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """`(n, m)` for rows at these positions of `wider`; `(m,)` if there is no z."""
        if not self._is_z.any():
            return self._log_mass
        return log_softmax(self._functions(positions) @ self._tilt + self._log_mass, axis=1)


def _whitener(functions: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Makes the functions orthonormal over the rows, and drops those that repeat others."""
    values, vectors = np.linalg.eigh((functions.T * mass) @ functions)
    kept = values > 1e-7 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])
