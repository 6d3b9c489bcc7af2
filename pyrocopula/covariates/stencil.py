"""Linear interpolation from a grid to rows."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from pyrocopula.memory import batches


@dataclass(frozen=True, eq=False)
class Stencil:
    """f = W g, where each row of W has a few weights. They carry any gradient of x.

    Attributes:
        index, weight: each row's nodes and their weights, `(corners, n)`.
        size: the number of nodes.
        single: whether there is one row, and results have no axis for it.
    """

    index: Tensor
    weight: Tensor
    size: int
    single: bool = False

    def __call__(self, grid: Tensor) -> Tensor:
        """W g: `(..., size)` to `(..., n)`."""
        indices, weights = self.index.to(grid.device), self.weight.to(grid)
        # Gathering is several times quicker than selecting along the last axis.
        corners = (grid.gather(-1, index.expand(*grid.shape[:-1], -1)) for index in indices)
        values = next(corners) * weights[0]
        for corner, weight in zip(corners, weights[1:], strict=True):
            values = torch.addcmul(values, corner, weight)
        return values.squeeze(-1) if self.single else values

    def variance(self, root: np.ndarray) -> np.ndarray:
        """Of f, `(n,)`, where g has the covariance RᵀR and `root` is R."""
        matrix = self.matrix()
        parts = batches(max(1, matrix.shape[0]), 4 * len(root))
        return np.concatenate([np.square(matrix[rows] @ root.T).sum(1) for rows in parts])

    def onto_grid(self, values: Tensor) -> Tensor:
        """Wᵀ f: `(..., n)` to `(..., size)`."""
        total = values.new_zeros(*values.shape[:-1], self.size)
        for index, weight in zip(self.index, self.weight, strict=True):
            total.scatter_add_(-1, index.expand(values.shape), values * weight)
        return total

    def take(self, rows: Tensor) -> "Stencil":
        return replace(self, index=self.index[:, rows], weight=self.weight[:, rows])

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights in NumPy, each `(n, corners)`."""
        return self.index.numpy().T, self.weight.numpy().T

    def matrix(self) -> sparse.csr_array:
        """W, `(n, size)`."""
        index, weight = self.arrays()
        starts = np.arange(0, index.size + 1, index.shape[1])
        return sparse.csr_array((weight.ravel(), index.ravel(), starts), (len(index), self.size))


class Evaluated(Stencil):
    """For curves that are already at the rows. Its nodes and weights still serve tables."""

    def __call__(self, grid: Tensor) -> Tensor:
        return grid
