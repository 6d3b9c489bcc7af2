"""A model under many posterior draws at once: log-likelihoods, predictive draws and WAIC."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from pyrocopula.diagnostics.export import elpd_waic
from pyrocopula.distributions import vine as vines
from pyrocopula.distributions.numerics import inside
from pyrocopula.gp.mixture import Stencil
from pyrocopula.inputs import check_count

if TYPE_CHECKING:
    from pyrocopula.models.base import CopulaModel

# Draws × rows × variables that are evaluated at once; and the most of those in one column.
_CHUNK_VALUES = 2**23
_COLUMN_VALUES = 2**17
_CACHED_EDGES = 64
# Draws × rows that go to ArviZ at once.
_WAIC_VALUES = 2**21


@dataclass(frozen=True)
class Draws:
    """Joint draws of all of a model's latents.

    Attributes:
        grids: an edge's latents on the grid, each `(count, nodes)`; the same at every call.
    """

    model: "CopulaModel"
    count: int
    grids: Callable[[vines.Pair], list[Tensor]]

    @classmethod
    def from_guide(cls, model: "CopulaModel", count: int, seed: int | None) -> "Draws":
        """A large vine's draws are made again when they are needed, and not all held."""
        count = check_count("draws", count, 2)
        entropy = int(np.random.default_rng(seed).integers(2**63))

        @lru_cache(maxsize=_CACHED_EDGES)
        def grids(pair: vines.Pair) -> list[Tensor]:
            return model._edges[pair].draws(count, np.random.default_rng([entropy, *pair]))

        return cls(model, count, grids)

    def take(self, kept: np.ndarray) -> "Draws":
        return Draws(self.model, len(kept), lambda pair: [g[kept] for g in self.grids(pair)])

    def log_likelihood(self, u: np.ndarray, positions: np.ndarray, bar: tqdm) -> np.ndarray:
        """log c of each row under each draw, `(count, n)`."""
        total = torch.zeros((self.count, len(u)), dtype=torch.float64)
        for rows, lookup in self._chunks(positions, bar):
            columns = [c.expand(self.count, -1) for c in inside(torch.tensor(u[rows].T))]
            for _, term in vines.edge_log_probs(self.model._plan, lookup, columns):
                total[:, rows] += term
        return total.numpy()

    def predictive(self, positions: np.ndarray, rng: np.random.Generator, bar: tqdm) -> np.ndarray:
        """A new row at each position under each draw, `(count, n, d)`, in float32."""
        result = np.empty((self.count, len(positions), len(self.model.names)), dtype=np.float32)
        for rows, lookup in self._chunks(positions, bar):
            count, size, width = result[:, rows].shape
            p = inside(torch.from_numpy(rng.random((width, count, size))))
            columns, _ = vines.inverse_rosenblatt(self.model._plan, lookup, list(p))
            result[:, rows] = inside(torch.stack(columns, dim=-1).float()).numpy()
        return result

    def _chunks(self, positions: np.ndarray, bar: tqdm) -> Iterator[tuple[slice, vines.Lookup]]:
        values = min(_COLUMN_VALUES, _CHUNK_VALUES // len(self.model.names))
        step = max(1, values // self.count)
        for start in range(0, len(positions), step):
            rows = slice(start, start + step)
            yield rows, self._lookup(Stencil(self.model._domain, positions[rows]))
            bar.update(len(positions[rows]))

    def _lookup(self, stencil: Stencil) -> vines.Lookup:
        return lambda pair: self.model._edges[pair].copula(self.grids(pair), stencil)


def informative_rows(u: np.ndarray) -> np.ndarray:
    """The rows with two values or more, which are all that a copula says anything about."""
    rows = np.flatnonzero((~np.isnan(u)).sum(1) >= min(2, u.shape[1]))
    if not len(rows):
        raise ValueError("u has no row with two values or more.")
    return rows


def row_bar(total: int, progress: bool) -> tqdm:
    return tqdm(total=total, desc="Posterior", unit=" rows", leave=False, disable=not progress)


def waic(
    model: "CopulaModel", u: Any, x: Any, draws: int, seed: int | None, progress: bool
) -> float:
    """`CopulaModel.waic`. It is a sum over rows, so they are taken a few at a time."""
    values, positions = model._data(u, x)
    rows, posterior = informative_rows(values), Draws.from_guide(model, draws, seed)
    if not model._edges:
        return 0.0
    parts = np.array_split(rows, min(len(rows), -(-len(rows) * draws // _WAIC_VALUES)))
    with row_bar(len(rows), progress) as bar:
        logs = (posterior.log_likelihood(values[part], positions[part], bar) for part in parts)
        return -sum(map(elpd_waic, logs)) / len(rows)
