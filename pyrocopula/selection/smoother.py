"""Curves of x from noisy values in cells, as a few smooth functions under the GP's prior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrocopula import control
from pyrocopula.data import Data
from pyrocopula.effects import Effects
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.alike import Choices
from pyrocopula.selection.moments import Cells

MEAN_SD = 0.7
"""Of a correlation's prior, about as in a single fit."""
_RUNGS = (0.35, 0.6, 0.85)  # shares of the way up the ladder of lengthscales


class Priors(NamedTuple):
    """Roots of the coefficients' covariance, `(priors, m, m)`, a constant's first; and the log of
    each one's probability."""

    roots: Tensor
    log_mass: Tensor


class Smoother:
    """The functions, of which the first is the constant 1.

    Attributes:
        on_grid, in_cells: their values, `(m, nodes)` and `(cells, m)`.
    """

    def __init__(self, data: Data, prior: Prior, cells: Cells) -> None:
        assert data.timeline is not None
        self.basis, choices = data.basis, Choices(data.basis, prior, data.positions)
        self.on_grid = Effects(data.timeline, data.basis, data.positions).on_grid(data.basis)
        self.in_cells = torch.tensor(cells.average @ choices.matrix @ self.on_grid.T)
        inverse, self._kernels = np.linalg.pinv(self.on_grid), []
        for share in _RUNGS if choices.ladders else ():
            root = np.vstack([own[int(share * len(own))] for own, _ in choices.ladders]) @ inverse
            self._kernels.append(root.T @ root)

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The functions, `(n, m)`. Beyond the range of x they stay as at its edge."""
        return self.basis.stencil(positions.clip(0, 1)).matrix() @ self.on_grid.T

    def of_terms(self, terms: Sequence[int]) -> Tensor:
        """Which functions belong to these terms of x, `(m,)`."""
        parts = [self.on_grid[:, self.basis.slices[t]] for t in terms]
        return torch.from_numpy(np.hstack(parts).any(1))

    def priors(self, scales: Sequence[float]) -> Priors:
        """A constant; and curves of each of these sizes, at a few lengthscales."""
        mean = 1e-12 * np.eye(len(self.on_grid))
        mean[0, 0] = MEAN_SD**2
        curves = [mean + scale**2 * kernel for kernel in self._kernels for scale in scales]
        each = [(1 - control.CONSTANT_SHARE) / max(1, len(curves))] * len(curves)
        roots = torch.tensor(np.linalg.cholesky(np.array([mean, *curves])))
        return Priors(roots, roots.new_tensor([control.CONSTANT_SHARE, *each]).log())

    def observed(self, weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """The precision `(curves, m, m)` and the shift, of values and weights `(cells, curves)`."""
        functions = self.in_cells
        products = (functions[:, :, None] * functions[:, None]).flatten(1)
        precision = (weights.T.double() @ products).unflatten(1, (functions.shape[1],) * 2)
        return precision, (weights * values).T.double() @ functions


def posterior(root: Tensor, precision: Tensor, shift: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the factor of the whitened precision, and the log evidence. All broadcast."""
    factor = torch.linalg.cholesky(root.mT @ precision @ root + torch.eye(root.shape[-1]))
    pulled = root.mT @ shift[..., None]
    loc = torch.cholesky_solve(pulled, factor)
    evidence = (loc * pulled).sum((-2, -1)) / 2 - factor.diagonal(0, -2, -1).log().sum(-1)
    return (root @ loc)[..., 0], factor, evidence
