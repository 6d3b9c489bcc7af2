"""What all the problems of a batch share: where the rows lie, and the prior's roots on the grid.

Rows that are neighbours in x, within one cell of the grid, form a *chunk*. A chunk shares one
value of each latent, taken at its mean x, so links run once a chunk and not once a row. A table of
rows is `(width, chunks)`, and its padding has no weight.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import log_softmax, ndtri
from torch import Tensor

from pyrocopula import control
from pyrocopula.covariates import Basis, Stencil
from pyrocopula.gp.prior import Prior

_CHUNKS_A_CELL, _LEAST_CELLS, _MAX_WIDTH = 6, 128, 64
LANES = 32
"""Chunks come in multiples of this. No row is then left to a processor's scalar code, whose
rounding differs, so a result does not depend on a problem's place in its batch."""
_LEAST_NOISE_VALUES = 256
_FAINT = 1e-5  # of the variance of a curve's largest direction
_IMPLAUSIBLE = 12.0  # nats under the likeliest lengthscale's prior


class Ladder(NamedTuple):
    """The lengthscales of one term over which the evidence is summed.

    Attributes:
        indices: their places in the prior's table.
        log_mass: their prior probabilities, `(rungs,)`.
        roots: Bᵀ at each, padded with zeros: `(rungs, rank, nodes of the term)`.
        ranks: how many of each one's rows are real, `(rungs,)`.
    """

    indices: list[int]
    log_mass: Tensor
    roots: Tensor
    ranks: Tensor

    @classmethod
    def of(cls, prior: Prior, device: str) -> "Ladder":
        # The table is even in log ℓ, so an entry's mass is its density times ℓ.
        logs = prior.lengthscale_log_prior + np.log(prior.lengthscales)
        plausible = np.flatnonzero(logs > logs.max() - _IMPLAUSIBLE)
        indices = plausible[:: -(-len(plausible) // control.LENGTHSCALES)].tolist()
        roots = [_leading(prior.root(index).T) for index in indices]
        ranks = [len(root) for root in roots]
        padded = np.zeros((len(roots), max(ranks), prior.size))
        for place, root in zip(padded, roots, strict=True):
            place[: len(root)] = root
        tables = log_softmax(logs[indices]), padded, np.array(ranks)
        return cls(indices, *(torch.from_numpy(table).to(device) for table in tables))


@dataclass(frozen=True, eq=False)
class Design:
    """The rows' x, as the engine sees it.

    The curvature of a log-likelihood on the grid is held at some *pairs* of nodes. With one term
    they are the diagonal, onto which it is lumped. With several, they are all that meet in a chunk.

    Attributes:
        positions: each row's, `(n, axes)`.
        rows: each entry's row, `(width, chunks)`, or −1 for padding.
        centres: each chunk's mean position, `(chunks, axes)`.
        nodes, pairs: the interpolation to the chunks, of a mean and of a covariance.
        places: with several terms, each pair's place in a flattened matrix.
    """

    basis: Basis
    prior: Prior
    positions: np.ndarray
    rows: np.ndarray
    centres: np.ndarray
    nodes: Stencil
    pairs: Stencil
    places: Tensor | None
    ladders: tuple[Ladder, ...]
    device: str

    @classmethod
    def of(
        cls,
        basis: Basis,
        prior: Prior,
        positions: np.ndarray,
        device: str = "cpu",
        exact: bool = False,
    ) -> "Design":
        """If `exact`, each row is a chunk of its own."""
        rows = _chunked(basis, positions, exact)
        sizes = (rows >= 0).sum(0)[:, None]
        centres = (positions[rows] * (rows >= 0)[..., None]).sum(0) / sizes.clip(1)
        centres = np.where(sizes > 0, centres, centres[0])
        nodes = basis.stencil(centres)
        pairs, places = (nodes, None) if len(basis.terms) == 1 else _meeting(nodes, device)
        nodes, pairs = (
            Stencil(s.index.to(device), s.weight.to(device), s.size) for s in (nodes, pairs)
        )
        ladders = tuple(Ladder.of(term, device) for term in prior.terms)
        return cls(basis, prior, positions, rows, centres, nodes, pairs, places, ladders, device)

    def on(self, basis: Basis, prior: Prior) -> "Design":
        """The same rows on another grid."""
        return Design.of(basis, prior, self.positions, self.device, exact=len(self.rows) == 1)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(values, order="C")).to(self.device)

    def table(self, values: np.ndarray) -> Tensor:
        """A value for each row, `(n,)`, as one problem's data: `(1, 1, width, chunks)`."""
        return self.tensor(values[self.rows])[None, None]

    def weights(self, weight: np.ndarray) -> Tensor:
        """The same for weights, in float32, with 0 for padding."""
        return self.table(np.append(weight, 0).astype(np.float32))

    def by_row(self, table: Tensor) -> np.ndarray:
        """The inverse of `table`: `(..., width, chunks)` to `(..., n)`."""
        result = np.empty((*table.shape[:-2], len(self.positions) + 1))
        result[..., self.rows] = table.cpu().numpy()
        return result[..., :-1]

    def noise(self, latents: int, least: int = _LEAST_NOISE_VALUES) -> Tensor:
        """Standard normal values, `(latents, draws, chunks)`, in antithetic pairs. The pairs times
        the rows are about `least`, or more."""
        pairs = max(1, round(least / self.rows.size))
        return torch.from_numpy(_lattice(latents, pairs, self.rows.shape[1])).to(self.device)

    def curvature(self, entries: Tensor) -> Tensor:
        """H from entries `(B, pairs)`: `(B, 1, nodes)` if diagonal, else `(B, nodes, nodes)`."""
        if self.places is None:
            return entries[:, None]
        size = self.basis.size
        half = entries.new_zeros(len(entries), size * size).index_copy_(1, self.places, entries / 2)
        return half.view(-1, size, size) + half.view(-1, size, size).mT

    def covariance(self, root: Tensor) -> Tensor:
        """RᵀR at the pairs, `(B, pairs)`, for R of shape `(B, r, nodes)`."""
        if self.places is None:
            return root.square().sum(1)
        return (root.mT @ root).flatten(1).index_select(1, self.places)


def times(vectors: Tensor, curvature: Tensor) -> Tensor:
    """Each of the vectors `(B, r, nodes)` times H, as `Design.curvature` gives it."""
    return vectors * curvature if curvature.shape[1] == 1 else vectors @ curvature


def _leading(root: np.ndarray) -> np.ndarray:
    """Its directions come largest first. A shorter lengthscale can stand in for the faintest."""
    variances = np.square(root).sum(1)
    return root[variances > _FAINT * variances.max(initial=0)]


def _chunked(basis: Basis, positions: np.ndarray, exact: bool) -> np.ndarray:
    """The table of rows. A sum's cells are those of all its terms, crossed."""
    cell, *others = basis.stencil(positions).index.numpy()
    for node in others if len(basis.terms) > 1 else ():
        cell = pd.factorize(cell * basis.size + node, sort=True)[0]
    counts = np.bincount(cell)
    most = len(cell) // (_CHUNKS_A_CELL * max(basis.size, len(counts), _LEAST_CELLS))
    width = 1 if exact else int(np.clip(most, 1, _MAX_WIDTH))
    order, needed = np.argsort(2.0 * cell + positions[:, 0], kind="stable"), -(-counts // width)
    chunk, place = np.divmod(
        np.arange(len(cell)) - (counts.cumsum() - counts).repeat(counts), width
    )
    rows = np.full((width, -(-needed.sum() // LANES) * LANES), -1)
    rows[place, chunk + (needed.cumsum() - needed).repeat(counts)] = order
    return rows


def _meeting(nodes: Stencil, device: str) -> tuple[Stencil, Tensor]:
    """The stencil of a variance, Σ wᵢ wⱼ Σᵢⱼ, over the pairs that occur; and their places."""
    a, b = torch.triu_indices(len(nodes.index), len(nodes.index))
    flat = nodes.index[a] * nodes.size + nodes.index[b]
    used = torch.zeros(nodes.size**2, dtype=torch.bool).index_fill_(0, flat.flatten(), True)
    weight = nodes.weight[a] * nodes.weight[b] * (1 + (a != b))[:, None]
    pairs = Stencil((used.cumsum(0) - 1)[flat], weight, int(used.sum()))
    return pairs, used.nonzero()[:, 0].to(device)


@lru_cache(maxsize=32)
def _lattice(latents: int, pairs: int, chunks: int) -> np.ndarray:
    """Every few neighbouring chunks cover the distribution evenly, and the ELBO is a smooth,
    repeatable function of the guide."""
    primes = [p for p in range(2, 20 * latents + 20) if all(p % q for q in range(2, p))]
    steps = np.sqrt(primes[:latents])[:, None, None]
    index = np.arange(1, pairs * chunks + 1).reshape(chunks, pairs).T
    noise = ndtri((steps * index % 1).clip(1e-3, 1 - 1e-3))
    noise /= np.sqrt(np.square(noise).mean((1, 2), keepdims=True))
    return np.concatenate([noise, -noise], axis=1)
