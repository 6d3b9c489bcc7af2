"""What a column holds in rows unlike those in which it was seen, by the copula that fits those.

Let u be a row's rank on a predictor, and v its unknown rank on the column, among all rows. Among
the rows that were seen, v has the CDF H(v) = mean of C(v | u). So a copula turns their ranks r
into v = H⁻¹(r), and gives those ranks the likelihood Π c(u, v) / H′(v), with no margin in it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from pyrocopula import control
from pyrocopula.distributions import ClaytonCopula, FrankCopula, GaussianCopula, GumbelCopula
from pyrocopula.distributions.pair import PairCopula

_TAUS = torch.linspace(0.02, 0.9, 45, dtype=torch.float64)[:, None]
_NODES = np.linspace(-4.5, 4.5, 61)
_MOST_ROWS, _QUANTILES = 2000, 96
# Each family with its parameters at about those τ. The Gaussian comes first.
_FAMILIES: list[tuple[Callable[..., PairCopula], torch.Tensor]] = [
    (GaussianCopula, (torch.pi / 2 * _TAUS).sin()),
    (FrankCopula, (9 - 5 * _TAUS) * _TAUS / (1 - _TAUS)),
    *((partial(ClaytonCopula, rotation=r), 2 * _TAUS / (1 - _TAUS)) for r in (0, 180)),
    *((partial(GumbelCopula, rotation=r), 1 / (1 - _TAUS)) for r in (0, 180)),
]


def drawn_by_copula(
    z: np.ndarray, predictor: np.ndarray, is_gap: np.ndarray, shares: np.ndarray, effect: float
) -> np.ndarray | None:
    """Each row's quantile `shares` of the normal scores z, given a predictor that rises with them.

    None unless a family beats the Gaussian, with each row weighing 1 / `effect`.
    """
    u = rankdata(predictor) / (len(z) + 1)
    seen = np.flatnonzero(~is_gap)[z[~is_gap].argsort(kind="stable")]
    picks = np.linspace(0, len(seen) - 1, min(len(seen), _MOST_ROWS)).round().astype(int)
    rows, ranks = seen[picks], ndtri((picks + 1) / (len(seen) + 1))
    typical = np.quantile(u[seen], (np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    fits = [_profile(make(values), u[rows], ranks, typical) for make, values in _FAMILIES]
    best = int(np.argmax(tops := [logs.max() for logs, _ in fits]))
    if tops[best] - tops[0] < control.BIASED_GAPS**2 / 2 * max(1, effect * len(rows) / len(seen)):
        return None
    (make, values), (logs, scores) = _FAMILIES[best], fits[best]
    copula, known = make(values[logs.argmax()]), scores[logs.argmax()]
    drawn = ndtri(copula.hinv1_at(*map(torch.from_numpy, (u, shares))).numpy()).clip(-5, 5)
    return np.interp(drawn, known, z[rows]) + drawn - drawn.clip(known[0], known[-1])


def _profile(
    copulas: PairCopula, u: np.ndarray, ranks: np.ndarray, typical: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each of a batch `(m, 1)`: the log-likelihood, and the normal scores of v, `(m, n)`."""
    pairs = torch.cartesian_prod(torch.from_numpy(ndtr(_NODES)), torch.from_numpy(typical))
    v, at = pairs.T[:, None].expand(2, len(_TAUS), -1)
    cdfs, densities = (
        own.unflatten(1, (len(_NODES), -1)).mean(2).numpy()
        for own in (copulas.hfunc1_at(at, v), copulas.log_prob_at(at, v).exp())
    )
    scores = np.stack([np.interp(ranks, ndtri(cdf.clip(1e-12, 1 - 1e-12)), _NODES) for cdf in cdfs])
    slopes = map(np.interp, scores, [_NODES] * len(scores), np.log(densities + 1e-300))
    logs = copulas.log_prob_at(
        torch.from_numpy(u).expand(scores.shape), torch.from_numpy(ndtr(scores))
    )
    return (logs.numpy() - np.stack(list(slopes))).sum(1), scores
