"""Predictions beyond the range of x.

At a distance d past the edge, a row has the model at that edge with probability exp(−d²/2ℓ²), and
otherwise the model at an x drawn from the training rows: the long-run model. ℓ is `Basis.reach`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from pyrocopula.covariates.basis import Basis, scrambled
from pyrocopula.memory import FORMULA, batches


class Scenarios(NamedTuple):
    """For the r `rows` beyond the range: `positions` `(m, r, width)`, and their `weights`."""

    rows: np.ndarray
    positions: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, basis: Basis, positions: np.ndarray) -> "Scenarios | None":
        if not ((positions < 0) | (positions > 1)).any():
            return None
        memory = basis.memory(positions)
        rows = np.flatnonzero(((positions < 0) | (positions > 1)).any(axis=1))
        edge, kept, others = positions[rows].clip(0, 1), memory[rows].min(1), basis.long_run()
        moved = np.where(memory[rows] < 1, others[:, None], edge)
        weights = np.vstack([kept, np.tile((1 - kept) / len(others), (len(others), 1))])
        return cls(rows, np.concatenate([edge[None], moved]), weights)

    def chosen(self, uniforms: np.ndarray) -> np.ndarray:
        """A scenario for each row, `(..., r)`, from uniforms that broadcast to that shape."""
        return (uniforms[..., None] > self.weights.cumsum(0).T[:, :-1]).sum(-1)


def drawn_positions(basis: Basis, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The positions, with one of its scenarios for each that lies beyond the range."""
    if (beyond := Scenarios.of(basis, positions)) is None:
        return positions
    positions, count = positions.copy(), len(beyond.rows)
    positions[beyond.rows] = beyond.positions[beyond.chosen(rng.random(count)), np.arange(count)]
    return positions


def mixed_log_prob(
    basis: Basis, positions: np.ndarray, log_prob: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """`log_prob(rows, their positions)` for every row, averaged over any scenarios."""
    result = log_prob(np.arange(len(positions)), positions.clip(0, 1))
    if (beyond := Scenarios.of(basis, positions)) is not None:
        rows, others, logs = beyond.rows, beyond.positions[1:], [result[beyond.rows]]
        for part in batches(len(others), FORMULA * len(rows)):
            logs.append(log_prob(np.tile(rows, len(others[part])), np.concatenate(others[part])))
        result[rows] = logsumexp(np.concatenate(logs).reshape(-1, len(rows)), 0, beyond.weights)
    return result


def draws_at(basis: Basis, grids: Tensor, positions: np.ndarray) -> Tensor:
    """A latent's draws, `(draws, size)`, at the positions. Each draw has one scenario."""
    values = basis.stencil(positions.clip(0, 1))(grids)
    if (beyond := Scenarios.of(basis, positions)) is not None:
        chosen = torch.from_numpy(beyond.chosen(scrambled(len(grids))[:, None]))
        own = values[:, beyond.rows]
        for number, at in enumerate(beyond.positions[1:], 1):
            own = torch.where(chosen == number, basis.stencil(at)(grids), own)
        values[:, beyond.rows] = own
    return values
