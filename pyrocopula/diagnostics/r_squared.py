"""The paper's R²: how well a copula's conditional CDF matches the empirical one."""

import numpy as np
import torch

from pyrocopula.distributions.pair import PairCopula

_BINS = 20
_LEVELS = np.linspace(0, 1, 21)


def r_squared(copula: PairCopula, u: np.ndarray) -> float:
    """The mean, over 20 equal bins of u₁, of 1 − Σ (ecdf − ccdf)² / Σ (ecdf − ½)².

    These are the paper's equations S1 and S2, with S1 as a ratio of sums. The sums run over
    u₂ = 0, 0.05, ..., 1. ecdf is the CDF of u₂ among a bin's rows, and ccdf is `hfunc1` at their
    mean u₁. `u` is `(n, 2)`, with no gaps. Bins with no row are left out.
    """
    bins = np.minimum(u[:, 0] * _BINS, _BINS - 1).astype(int)
    scores = []
    for number in np.unique(bins):
        first, second = u[bins == number].T
        empirical = np.searchsorted(np.sort(second), _LEVELS, side="right") / len(second)
        points = np.column_stack([np.full(len(_LEVELS), first.mean()), _LEVELS])
        model = copula.hfunc1(torch.from_numpy(points)).numpy()
        scores.append(1 - np.square(empirical - model).sum() / np.square(empirical - 0.5).sum())
    return float(np.mean(scores))
