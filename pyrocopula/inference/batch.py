"""The rows of B problems, and one pass over them.

A gap, a held-out fold and a design effect are all weights of rows.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from pyrocopula.inference.design import LANES, Design, times
from pyrocopula.memory import FORMULA, batch_size


class Derivatives(NamedTuple):
    """log p, and its K scores ∂ log p / ∂f, each `(B, draws, width, chunks)`.

    `curvature` is the lower triangle of minus the Hessian, row by row. With None, the products of
    the scores (Fisher's information) stand for it.
    """

    value: Tensor
    scores: Sequence[Tensor]
    curvature: Sequence[Tensor] | None = None


class Likelihood(Protocol):
    """log p(row | f). Problems whose likelihoods are equal are evaluated together.

    Each of the data is `(..., B, 1, width, chunks)`, and each of K latents `(B, draws, 1, chunks)`.
    """

    @property
    def is_indefinite(self) -> bool:
        """Whether its curvature can be negative."""

    def derivatives(self, data: Sequence[Tensor], latents: Sequence[Tensor]) -> Derivatives: ...

    def log_density(self, data: Sequence[Tensor], latents: Sequence[Tensor]) -> Tensor: ...


class Rows(NamedTuple):
    """One problem's likelihood, with its data and its weights, `(1, 1, width, chunks)`."""

    likelihood: Likelihood
    data: tuple[Tensor, ...]
    weight: Tensor


Batch = Sequence[Rows]


class Observations(NamedTuple):
    """The Gaussian log-likelihood bᵀg − ½ gᵀHg, where g is K latents less their prior mean.

    Attributes:
        precision: H at the design's pairs of nodes, `(B, K, K, pairs)`.
        shift: b, `(B, K, nodes)`.
    """

    precision: Tensor
    shift: Tensor


def pull(
    design: Design, precision: Tensor, values: Tensor, discount: Tensor | None = None
) -> Tensor:
    """Hg, for g of shape `(B, K, nodes)`. A *discount* Q, `(B, r, K, nodes)`, takes QᵀQ from H."""
    if discount is not None:
        lost = (discount * values[:, None]).sum((2, 3), keepdim=True)
        return pull(design, precision, values) - (lost * discount).sum(1)
    if design.places is None:
        return (precision * values[:, None]).sum(2)
    count = values.shape[1]
    blocks = [
        [times(values[:, j, None], design.curvature(precision[:, k, j])) for j in range(count)]
        for k in range(count)
    ]
    return torch.cat([torch.stack(row).sum(0) for row in blocks], 1)


def blocks(batch: Batch, draws: int, device: str) -> Iterator[tuple[list[int], slice, Rows]]:
    """Some problems that share a likelihood, a run of chunks, and those rows side by side."""
    width, chunks = batch[0].weight.shape[-2:]
    # A processor is fastest on what its cache holds, and a GPU on all that the budget allows.
    room = batch_size(FORMULA // 4 if device == "cpu" else 1) // (draws * width)
    together, runs = max(1, room // chunks), -(-chunks // max(room, LANES))
    step = -(-chunks // (runs * LANES)) * LANES
    alike = defaultdict(list)
    for number, rows in enumerate(batch):
        alike[rows.likelihood].append(number)
    for likelihood, numbers in alike.items():
        for first in range(0, len(numbers), together):
            some = numbers[first : first + together]
            columns = zip(*((*batch[k].data, batch[k].weight) for k in some), strict=True)
            whole = [torch.cat(column, -4) if len(some) > 1 else column[0] for column in columns]
            for run in (slice(start, start + step) for start in range(0, chunks, step)):
                *data, weight = whole if runs == 1 else (values[..., run] for values in whole)
                yield some, run, Rows(likelihood, tuple(data), weight)


def observe(design: Design, batch: Batch, latents: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The weighted log-likelihood `(B,)`, its gradient on the grid `(B, K, nodes)` and its
    curvature `(B, K, K, pairs)`, each averaged over draws of latents `(B, K, draws, chunks)`."""
    size, count, draws, chunks = latents.shape
    sums = latents.new_empty(size, 1 + count + count * (count + 1) // 2, chunks)
    for some, run, rows in blocks(batch, draws, design.device):
        own = latents[some, :, :, None, run].unbind(1)
        value, scores, curvature = rows.likelihood.derivatives(rows.data, own)
        weighted = [score * rows.weight for score in scores]
        if curvature is None:
            parts = (own * other for k, own in enumerate(weighted) for other in scores[: k + 1])
        else:
            parts = (entry * rows.weight for entry in curvature)
        totals = [part.sum((1, 2)) for part in (value * rows.weight, *weighted, *parts)]
        sums[some, :, run] = torch.stack(totals, 1).to(sums.dtype)
    sums /= draws
    square, entries = _square_index(count), sums[:, 1 + count :]
    if batch[0].likelihood.is_indefinite and design.places is not None:
        precision = design.pairs.onto_grid(_positive(entries[:, square]))
    else:
        precision = design.pairs.onto_grid(entries)[:, square]
    if batch[0].likelihood.is_indefinite and design.places is None:
        precision = _positive(precision)
    # Rounding in float32 must not make a nearly singular curvature indefinite.
    precision.diagonal(0, 1, 2).mul_(1 + 1e-4)
    return sums[:, 0].sum(1), design.nodes.onto_grid(sums[:, 1 : 1 + count]), precision


def at_rows(design: Design, rows: Rows, latents: Tensor, scores: bool = False) -> Tensor:
    """One problem's log-density at latents `(draws, K, chunks)`, as a table `(draws, width,
    chunks)`; or its `scores`, `(K, draws, width, chunks)`."""
    values, parts = latents.transpose(0, 1)[:, None, :, None], []
    for _, run, (likelihood, data, _) in blocks([rows], len(latents), design.device):
        own = values[..., run].unbind()
        if scores:
            parts.append(torch.cat(list(likelihood.derivatives(data, own).scores)))
        else:
            parts.append(likelihood.log_density(data, own)[0].expand(len(latents), -1, -1))
    return torch.cat(parts, -1) if len(parts) > 1 else parts[0]


def _positive(matrices: Tensor) -> Tensor:
    """Matrices `(B, K, K, m)`, with each eigenvalue replaced by its size."""
    values, vectors = torch.linalg.eigh(matrices.nan_to_num(0, 0, 0).movedim(-1, 1))
    return ((vectors * values.abs()[..., None, :]) @ vectors.mT).movedim(1, -1).contiguous()


@cache
def _square_index(count: int) -> Tensor:
    """Where each entry of a symmetric matrix lies in its lower triangle, read row by row."""
    index = np.zeros((count, count), dtype=int)
    index[np.tril_indices(count)] = np.arange(count * (count + 1) // 2)
    return torch.from_numpy(np.maximum(index, index.T))
