"""Rows laid out for the natural-gradient engine.

Rows that are neighbours in x, within one cell of the grid, form a *chunk*. A chunk shares one
value of each latent, taken at its mean x, so links run once a chunk and not once a row. Tables of
rows are `(width, chunks)`, padded where a cell does not fill its last chunk.
"""

import copy
from collections.abc import Callable, Hashable, Iterator

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from pyrocopula.covariates import Basis, Stencil
from pyrocopula.data import Data
from pyrocopula.distributions.numerics import EPSILON
from pyrocopula.inference.outcomes import Outcomes
from pyrocopula.memory import FORMULA, batch_size

_CHUNKS_A_CELL = 6
_MAX_WIDTH = 64
_DENSE_NODES = 640


class Block:
    """A run of chunks.

    Attributes:
        chunks: which ones.
        rows: each entry's row in the data, `(width, chunks)`.
        mask: 1 for a row and 0 for padding, of the same shape.
    """

    def __init__(
        self,
        chunks: slice,
        rows: np.ndarray,
        values: np.ndarray,
        device: str,
        outcomes: Outcomes | None = None,
    ) -> None:
        self.outcomes = outcomes
        self.chunks, self.rows = chunks, np.ascontiguousarray(rows[:, chunks])
        self.mask = torch.from_numpy(self.rows >= 0).to(device, torch.float32)
        self.columns = tuple(torch.from_numpy(column[self.rows]) for column in values.T)
        self._features: dict[Hashable, tuple[Tensor, ...]] = {}

    def features(
        self, key: Hashable, prepare: Callable[..., tuple[Tensor, ...]]
    ) -> tuple[Tensor, ...]:
        """`prepare(*columns)`, computed once for each key."""
        if key not in self._features:
            self._features[key] = tuple(x.to(self.mask.device) for x in prepare(*self.columns))
        return self._features[key]

    def total(self, values: Tensor) -> float:
        """The sum over rows, and mean over draws, of values `(draws, width, chunks)`."""
        by_chunk = (values * self.mask).sum((0, 1)).cpu()
        return float(by_chunk.sum(dtype=torch.float64)) / len(values)


class NodePairs:
    """The pairs of nodes that meet in some chunk: where WᵀhW, for a sum of terms, is not 0.

    Attributes:
        products: `(pairs, chunks)`. It turns h into the entries of U, where WᵀhW = U + Uᵀ.
    """

    def __init__(self, stencil: Stencil) -> None:
        (index, weight), self.size = stencil.arrays(), stencil.size
        a, b = np.triu_indices(index.shape[1])
        flat = (index[:, a] * self.size + index[:, b]).ravel()
        used = np.zeros(self.size**2, dtype=bool)
        used[flat] = True
        self._flat, starts = np.flatnonzero(used), np.arange(0, len(flat) + 1, len(a))
        values = (weight[:, a] * weight[:, b] * np.where(a == b, 0.5, 1.0)).ravel()
        places, shape = (np.cumsum(used, dtype=np.int32) - 1)[flat], (len(self._flat), len(index))
        self.products = sparse.csc_array((values, places, starts), shape)

    def matrix(self, entries: np.ndarray) -> np.ndarray | sparse.csr_array:
        """U + Uᵀ."""
        if self.size > _DENSE_NODES:
            half = sparse.csr_array((entries, np.divmod(self._flat, self.size)), (self.size,) * 2)
            return (half + half.T).tocsr()
        half = np.zeros((self.size, self.size))
        half.ravel()[self._flat] = entries
        return half + half.T

    def variance(self, root: np.ndarray) -> np.ndarray:
        """Of f at each chunk, where g has the covariance RᵀR."""
        return (2 * (root.T @ root).take(self._flat) @ self.products).clip(1e-300)


class Rows:
    """Values `(n, columns)` at positions `(n, axes)`, in chunks.

    Attributes:
        count: n.
        weight: what each row counts for in a fit.
        exact: whether each row is a chunk of its own.
        outcomes: a tied pair's rectangles, whose numbers are then the values.
        stencil: from the grid to the rows.
        positions: each chunk's mean position.
        interpolation: W, `(chunks, nodes)`, from the grid to the chunks; `to_grid` is Wᵀ.
        pairs: for a sum of terms, the nodes that meet; else None.
    """

    def __init__(
        self,
        values: np.ndarray,
        positions: np.ndarray,
        basis: Basis,
        device: str = "cpu",
        weight: float = 1.0,
        exact: bool = False,
        outcomes: Outcomes | None = None,
    ) -> None:
        self.weight, self.exact, self.outcomes = weight, exact, outcomes
        self.count, self.basis, self.device = len(values), basis, device
        self.row_positions, self.stencil = positions, basis.stencil(positions)
        cell = _cells(self.stencil, basis)
        cells = max(basis.size, int(cell.max()) + 1, 128)
        width = 1 if exact else int(np.clip(len(values) // (_CHUNKS_A_CELL * cells), 1, _MAX_WIDTH))
        chunk, place = _chunks(cell, positions[:, 0], width)
        self.sizes = np.bincount(chunk)
        self.positions = np.column_stack([np.bincount(chunk, p) / self.sizes for p in positions.T])
        stencil = basis.stencil(self.positions)
        self.pairs = NodePairs(stencil) if len(basis.terms) > 1 else None
        self.interpolation = stencil.matrix()
        self.to_grid = self.interpolation.T
        rows = np.full((width, len(self.sizes)), -1)
        rows[place, chunk] = np.arange(len(values))
        self._rows = rows
        self.hold(values)

    def hold(self, values: np.ndarray) -> None:
        # Row −1 is the padding.
        self.values, self._padded = values, np.vstack([values, values[:1]])
        self.blocks = [
            Block(part, self._rows, self._padded, self.device, self.outcomes)
            for part in _runs(*self._rows.shape)
        ]

    @classmethod
    def of_pair(cls, data: Data, device: str = "cpu") -> "Rows":
        values, outcomes = pair_columns(data)
        return cls(values, data.positions, data.basis, device, outcomes=outcomes)

    def subset(self, kept: np.ndarray) -> "Rows":
        return Rows(self.values[kept], self.row_positions[kept], self.basis, *self._settings)

    def on(self, basis: Basis) -> "Rows":
        return Rows(self.values, self.row_positions, basis, *self._settings)

    def holding(self, values: np.ndarray) -> "Rows":
        new = copy.copy(self)
        new.hold(values)
        return new

    def weighted(self, weight: float) -> "Rows":
        new = copy.copy(self)
        new.weight = weight
        return new

    @property
    def _settings(self) -> tuple[str, float, bool, Outcomes | None]:
        return self.device, self.weight, self.exact, self.outcomes

    def sample(self) -> Block:
        """One block, of chunks spread evenly over x."""
        if len(self.blocks) == 1:
            return self.blocks[0]
        stride = len(self.blocks)
        return Block(
            slice(None, None, stride), self._rows, self._padded, self.device, self.outcomes
        )

    def at_chunks(self, grids: np.ndarray) -> np.ndarray:
        """Values on the grid, `(..., nodes)`, at the chunks: `(..., chunks)`."""
        flat = self.interpolation @ grids.reshape(-1, self.basis.size).T
        return flat.T.reshape(*grids.shape[:-1], len(flat))

    def on_grid(self, sums: np.ndarray) -> np.ndarray:
        """Sums over chunks, `(..., chunks)`, shared out among the nodes: `(..., nodes)`."""
        flat = self.to_grid @ sums.reshape(-1, sums.shape[-1]).T
        return flat.T.reshape(*sums.shape[:-1], len(flat))

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values, dtype=np.float32)).to(self.device)


def pair_columns(data: Data) -> tuple[np.ndarray, Outcomes | None]:
    """The uniforms; or with ties, each row's number among the outcomes."""
    if not data.has_ties:
        return data.upper.clip(EPSILON, 1 - EPSILON), None
    outcomes = Outcomes(data)
    return outcomes.numbers[:, None], outcomes


def _cells(stencil: Stencil, basis: Basis) -> np.ndarray:
    """A number for each row's cell of the grid; for a sum, for its cells of all the terms."""
    cell, *others = stencil.index.numpy()
    for node in others if len(basis.terms) > 1 else ():
        cell = pd.factorize(cell * basis.size + node, sort=True)[0]
    return cell


def _chunks(cell: np.ndarray, along: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's chunk, and its place in that chunk."""
    order = np.argsort(2.0 * cell + along)
    counts = np.bincount(cell)
    first_row, needed = np.cumsum(counts) - counts, -(-counts // width)
    within = np.empty(len(cell), dtype=np.int64)
    within[order] = np.arange(len(cell)) - first_row[cell[order]]
    chunk, place = np.divmod(within, width)
    return (np.cumsum(needed) - needed)[cell] + chunk, place


def _runs(width: int, chunks: int) -> Iterator[slice]:
    count = max(1, round(width * chunks / batch_size(FORMULA)))
    for k in range(count):
        yield slice(k * chunks // count, (k + 1) * chunks // count)
