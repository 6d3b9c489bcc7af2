"""The paper's R²: how well a copula's conditional CDF matches the empirical one."""

from collections.abc import Callable

import numpy as np
import torch

from pyrocopula.distributions.pair import PairCopula

_BINS = 20
_LEVELS = np.linspace(0, 1, 21)
_CHUNK_ROWS = 4096


def r_squared(u: np.ndarray, ccdf: Callable[[np.ndarray], np.ndarray]) -> float:
    """The mean, over 20 equal bins of u₁, of 1 − Σ (ecdf − ccdf)² / Σ (ecdf − ½)².

    These are the paper's equations S1 and S2, with S1 as a ratio of sums. The sums run over
    u₂ = 0, 0.05, ..., 1. ecdf is the CDF of u₂ among a bin's rows, and `ccdf(rows)` the model's.
    `u` is `(n, 2)`, with no gaps. Bins with no row are left out.
    """
    bins = np.minimum(u[:, 0] * _BINS, _BINS - 1).astype(int)
    scores = []
    for number in np.unique(bins):
        rows = np.flatnonzero(bins == number)
        ecdf = np.searchsorted(np.sort(u[rows, 1]), _LEVELS, side="right") / len(rows)
        scores.append(1 - np.square(ecdf - ccdf(rows)).sum() / np.square(ecdf - 0.5).sum())
    return float(np.mean(scores))


def r_squared_of_one(u: np.ndarray, copula: PairCopula) -> float:
    """The paper's: ccdf is one copula's `hfunc1`, at the bin's mean u₁."""
    return r_squared(u, lambda rows: _summed(copula, u[rows, 0].mean(keepdims=True)))


def r_squared_of_each(u: np.ndarray, copula_at: Callable[[np.ndarray], PairCopula]) -> float:
    """ccdf is the mean of each row's own `hfunc1`, which is what ecdf estimates."""

    def ccdf(rows: np.ndarray) -> np.ndarray:
        parts = np.array_split(rows, -(-len(rows) // _CHUNK_ROWS))
        return np.sum([_summed(copula_at(part), u[part, 0]) for part in parts], 0) / len(rows)

    return r_squared(u, ccdf)


def _summed(copula: PairCopula, first: np.ndarray) -> np.ndarray:
    """`hfunc1` at each level of u₂, summed over these values of u₁."""
    points = np.stack(np.broadcast_arrays(first, _LEVELS[:, None]), axis=-1)
    return copula.hfunc1(torch.from_numpy(points)).sum(1).numpy()
