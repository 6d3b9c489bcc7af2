"""Decode x from a likelihood at each of its values, and measure the error."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import softmax

from pyrocopula.checks import as_array
from pyrocopula.covariates import Basis
from pyrocopula.information.integration import BITS
from pyrocopula.information.mutual import log_ratio


class Cells:
    """The rows' x, rounded to cells. Rounding can only lose information, so bounds still hold.

    Attributes:
        values, mass: each cell's x in the user's units, and its share of the rows, `(m,)`.
        true: each row's cell, `(n,)`.
    """

    def __init__(self, basis: Basis, positions: np.ndarray) -> None:
        used, self.true = np.unique(KDTree(basis.support).query(positions)[1], return_inverse=True)
        self.values, self.mass = (
            basis.decode(basis.support[used]),
            np.bincount(self.true) / len(self.true),
        )
        self._basis, self._exact = basis, basis.decode(positions)
        centres = self._numbers(self.values)
        self._losses = self._length(centres[:, None] - centres)

    @property
    def unit(self) -> str:
        """That of `errors`."""
        if self._basis.is_labels:
            return "share of labels wrong"
        return (
            "days"
            if self.values.dtype.kind in "mM"
            else f"units of {' and '.join(self._basis.names)}"
        )

    def bits(self, log_density: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """log q(x | y) − log p(x) at these rows' own x, from log q(y | x), `(rows, m)`."""
        return BITS * log_ratio(log_density, self.mass)[np.arange(len(rows)), self.true[rows]]

    def guess(self, log_density: np.ndarray) -> np.ndarray:
        """The cell of least expected error: the posterior's median, or the likeliest label."""
        return (softmax(log_density + np.log(self.mass), axis=1) @ self._losses).argmin(axis=1)

    def errors(self, guesses: np.ndarray) -> np.ndarray:
        """From each row's guess to its x: the short way round a circle; 0 or 1 for labels."""
        return self._length(self._numbers(self.values)[guesses] - self._numbers(self._exact))

    def _numbers(self, x: pd.Index) -> np.ndarray:
        """`(n, axes)`."""
        if self._basis.is_labels:
            return self.values.get_indexer(x)[:, None]
        if x.dtype.kind in "mM":
            return ((x - self.values[0]) / pd.Timedelta(days=1)).to_numpy()[:, None]
        return as_array(x).astype(float).reshape(len(x), -1)

    def _length(self, steps: np.ndarray) -> np.ndarray:
        if period := getattr(self._basis, "period", None):
            steps = (steps + period / 2) % period - period / 2
        lengths = np.linalg.norm(steps, axis=-1)
        return lengths.clip(max=1) if self._basis.is_labels else lengths
