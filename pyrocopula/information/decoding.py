"""Decode x from a likelihood at each of its values, and measure the error."""

from functools import partial

import numpy as np
import pandas as pd
from tqdm import tqdm

from pyrocopula.checks import as_array
from pyrocopula.covariates import Basis
from pyrocopula.information.candidates import axes_of
from pyrocopula.information.channel import Channel
from pyrocopula.margins.joint import ConditionalJoint


def posterior_of_x(
    model: ConditionalJoint,
    basis: Basis,
    wider: Basis,
    y: np.ndarray,
    z: pd.DataFrame | None,
    progress: bool,
) -> np.ndarray:
    """p(x | y, z) on the support of `basis`, `(n, m)`. `wider` is the margins' basis."""
    channel = Channel(basis, wider, model.independent_rows)
    at = np.zeros((len(y), 0)) if z is None else channel.candidates.locate(z)
    result = np.empty((len(y), len(basis.mass)))
    log_prob = partial(model.log_prob, rough=True)
    chunks = list(model.batches(*result.shape))
    for chunk in tqdm(chunks, "decoding", disable=not progress, leave=False):
        result[chunk] = channel.beliefs(log_prob, y[chunk], at[chunk])[0]
    return result


class Target:
    """One covariate of x, or one plane, as something to be guessed.

    Attributes:
        values: its value in each cell, `(m,)`.
    """

    def __init__(self, basis: Basis, cells: pd.Index, exact: pd.Index) -> None:
        self._basis, self.names = basis, basis.names
        self.values, self._exact = self._own(cells), self._own(exact)
        centres = self._numbers(self.values)
        self._losses = self._length(centres[:, None] - centres)

    @classmethod
    def each(cls, basis: Basis, cells: pd.Index, exact: pd.Index) -> list["Target"]:
        """One for each covariate. `exact` is every row's x."""
        first = dict(reversed(axes_of(basis)))
        return [cls(own, cells, exact) for own in dict.fromkeys(map(first.get, basis.names)) if own]

    def _own(self, x: pd.Index) -> pd.Index:
        levels = [x.get_level_values(name) for name in self.names]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    @property
    def unit(self) -> str:
        """That of `errors`."""
        if self._basis.is_labels:
            return "share wrong"
        return "days" if self.values.dtype.kind in "mM" else f"as {' and '.join(self.names)}"

    def guess(self, posterior: np.ndarray) -> np.ndarray:
        """The cell of least expected error: the posterior's median, or the likeliest label."""
        return (posterior @ self._losses).argmin(axis=1)

    def errors(self, guesses: np.ndarray) -> np.ndarray:
        """From each row's guess to its x: the short way round a circle; 0 or 1 for labels."""
        return self._length(self._numbers(self.values)[guesses] - self._numbers(self._exact))

    def _numbers(self, x: pd.Index) -> np.ndarray:
        """`(n, axes)`."""
        if self._basis.is_labels:
            return self._basis.encode(x)
        if x.dtype.kind in "mM":
            return ((x - self.values[0]) / pd.Timedelta(days=1)).to_numpy()[:, None]
        return as_array(x).astype(float).reshape(len(x), -1)

    def _length(self, steps: np.ndarray) -> np.ndarray:
        if period := getattr(self._basis, "period", None):
            steps = (steps + period / 2) % period - period / 2
        lengths = np.linalg.norm(steps, axis=-1)
        return np.sign(lengths) if self._basis.is_labels else lengths
