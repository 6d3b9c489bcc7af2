"""One latent given Gaussian pseudo-observations on the grid: its hyperparameters and posterior.

The pseudo-observations have the log-likelihood bᵀg − ½ gᵀ diag(h) g, with `shift` b and
`precision` h. Nothing here depends on the number of rows.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pyrocopula.gp.prior import LOG_SCALE_SD, MEAN_SD, Prior

_LOG_SCALES = np.arange(-4.0, 4.01, 0.125)
_VARIANCES = np.exp(2 * _LOG_SCALES)
_COARSE_STRIDE = 3


@dataclass(frozen=True)
class Hyperparameters:
    """A rung of the lengthscale ladder, and log σ."""

    rung: int
    log_scale: float

    def log_prior(self, prior: Prior) -> float:
        """Their log prior density, as the Pyro model counts it."""
        if prior.size == 1:
            return 0.0
        normaliser = math.log(LOG_SCALE_SD * math.sqrt(2 * math.pi))
        penalty = 0.5 * (self.log_scale / LOG_SCALE_SD) ** 2
        return float(prior.rung_log_prior[self.rung]) - penalty - normaliser

    def design(self, prior: Prior) -> np.ndarray:
        """The matrix [5, σB], `(nodes, 1 + rank)`, that turns z into g."""
        basis = prior.basis(self.rung)
        design = np.empty((len(basis), 1 + basis.shape[1]))
        design[:, 0] = MEAN_SD
        np.multiply(basis, math.exp(self.log_scale), out=design[:, 1:])
        return design


def initial_hyperparameters(prior: Prior) -> Hyperparameters:
    """σ = 1, and the likely lengthscale nearest to 0.2: flexible enough to start most fits."""
    score = prior.rung_log_prior - 8 * np.log(prior.lengthscales / 0.2) ** 2
    return Hyperparameters(int(score.argmax()), 0.0)


def _best_scale(
    prior: Prior, rung: int, precision: np.ndarray, shift: np.ndarray
) -> tuple[float, float]:
    """The highest log marginal likelihood plus log priors at this rung, and its log σ."""
    basis = prior.basis(rung)
    # Integrate μ out, then diagonalise, so that every σ costs only a sum.
    total = precision.sum() + MEAN_SD**-2
    overlap = precision @ basis
    gram = (basis.T * precision) @ basis - overlap[:, None] * (overlap / total)
    values, vectors, _ = lapack.dsyevd(gram)
    projected = (shift @ basis - overlap * (shift.sum() / total)) @ vectors
    spread = 1 + _VARIANCES[:, None] * values.clip(0)
    score = _VARIANCES * (projected**2 / spread).sum(1) - np.log(spread).sum(1)
    score -= (_LOG_SCALES / LOG_SCALE_SD) ** 2
    best = score.argmax()
    return 0.5 * score[best] + prior.rung_log_prior[rung], float(_LOG_SCALES[best])


def best_hyperparameters(
    prior: Prior, precision: np.ndarray, shift: np.ndarray, rung: int, *, survey: bool
) -> Hyperparameters:
    """Climb the ladder from `rung`. With `survey`, first look along all of it for a better peak."""
    if prior.size == 1:
        return Hyperparameters(0, 0.0)
    rungs = len(prior.lengthscales)
    scores: dict[int, tuple[float, float]] = {}
    wanted = {rung, *range(1, rungs, _COARSE_STRIDE)} if survey else {rung}
    while wanted:
        scores |= {k: _best_scale(prior, k, precision, shift) for k in sorted(wanted)}
        rung = max(scores, key=scores.__getitem__)
        wanted = {k for k in (rung - 1, rung + 1) if 0 <= k < rungs and k not in scores}
    return Hyperparameters(rung, scores[rung][1])
