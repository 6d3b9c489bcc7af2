"""One pair's rows, laid out for the natural-gradient engine.

Rows that are neighbours in x, within one cell of the grid, form a *chunk*. A chunk shares one
value of each latent, taken at its mean x, so links run once a chunk and not once a row. Tables of
rows are `(width, chunks)`, padded where a cell does not fill its last chunk.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from pyrocopula.distributions.family import unrotate
from pyrocopula.distributions.numerics import EPSILON
from pyrocopula.domain import Domain
from pyrocopula.gp.elements import Element

_CHUNKS_A_CELL = 6
_MAX_WIDTH = 64
# Chunks are processed in blocks of about this many rows, which stay in the CPU's cache.
_BLOCK_ROWS = 2**15


class Block:
    """A run of chunks.

    Attributes:
        chunks: which ones.
        rows: each entry's row in the data, `(width, chunks)`.
        mask: 1 for a row and 0 for padding, of the same shape.
    """

    def __init__(self, chunks: slice, rows: np.ndarray, u: np.ndarray, device: str) -> None:
        self.chunks, self.rows = chunks, np.ascontiguousarray(rows[:, chunks])
        self.mask = torch.from_numpy(self.rows >= 0).to(device, torch.float32)
        self._columns = [torch.from_numpy(column[self.rows]) for column in u.T]
        self._features: dict[Element, tuple[Tensor, ...]] = {}

    def features(self, element: Element) -> tuple[Tensor, ...]:
        """The element's transforms of the data, computed once."""
        if element not in self._features:
            first, second = self._columns
            data = element.family.prepare(
                *unrotate(first, second, element.rotation, element.transposed)
            )
            dtype = torch.float32 if element.family._score else None
            self._features[element] = tuple(x.to(self.mask.device, dtype) for x in data)
        return self._features[element]

    def total(self, values: Tensor) -> float:
        """The sum over rows, and mean over draws, of values `(draws, width, chunks)`."""
        by_chunk = (values * self.mask).sum((0, 1)).cpu()
        return float(by_chunk.sum(dtype=torch.float64)) / len(values)


class Rows:
    """Uniforms `(n, 2)` at positions `(n, axes)`, in chunks.

    Attributes:
        count: n.
        positions: each chunk's mean position.
        interpolation: W, `(chunks, nodes)`, from the grid to the chunks; `to_grid` is Wᵀ.
    """

    def __init__(
        self, u: np.ndarray, positions: np.ndarray, domain: Domain, device: str = "cpu"
    ) -> None:
        self.count, self.domain, self.device = len(u), domain, device
        self.u, self.row_positions = u, positions
        width = int(np.clip(len(u) // (_CHUNKS_A_CELL * max(domain.size, 128)), 1, _MAX_WIDTH))
        chunk, place = _chunks(domain.stencil(positions)[0][:, 0], positions[:, 0], width)
        self.sizes = np.bincount(chunk)
        self.positions = np.column_stack([np.bincount(chunk, p) / self.sizes for p in positions.T])
        index, weight = domain.stencil(self.positions)
        starts = np.arange(0, index.size + 1, index.shape[1])
        shape = (len(index), domain.size)
        self.interpolation = sparse.csr_array((weight.ravel(), index.ravel(), starts), shape=shape)
        self.to_grid = self.interpolation.T
        rows = np.full((width, len(self.sizes)), -1)
        rows[place, chunk] = np.arange(len(u))
        # Row −1 is the padding.
        self._rows, self._padded = rows, np.vstack([u.clip(EPSILON, 1 - EPSILON), [0.4, 0.55]])
        self.blocks = [Block(part, rows, self._padded, device) for part in _runs(*rows.shape)]

    def subset(self, kept: np.ndarray) -> "Rows":
        return Rows(self.u[kept], self.row_positions[kept], self.domain, self.device)

    def sample(self, most: int) -> Block:
        """One block of about `most` rows at most, from chunks spread evenly over x."""
        if len(self.blocks) == 1:
            return self.blocks[0]
        stride = max(1, round(self.count / most))
        return Block(slice(None, None, stride), self._rows, self._padded, self.device)

    def at_chunks(self, grids: np.ndarray) -> np.ndarray:
        """Values on the grid, `(..., nodes)`, at the chunks: `(..., chunks)`."""
        flat = self.interpolation @ grids.reshape(-1, self.domain.size).T
        return flat.T.reshape(*grids.shape[:-1], len(flat))

    def on_grid(self, sums: np.ndarray) -> np.ndarray:
        """Sums over chunks, `(..., chunks)`, shared out among the nodes: `(..., nodes)`."""
        flat = self.to_grid @ sums.reshape(-1, sums.shape[-1]).T
        return flat.T.reshape(*sums.shape[:-1], len(flat))

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values, dtype=np.float32)).to(self.device)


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
    count = max(1, round(width * chunks / _BLOCK_ROWS))
    for k in range(count):
        yield slice(k * chunks // count, (k + 1) * chunks // count)
