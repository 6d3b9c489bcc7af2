"""One latent given Gaussian pseudo-observations on the grid: its hyperparameters and posterior.

The pseudo-observations have the log-likelihood bᵀg − ½ gᵀ diag(h) g, with `shift` b and
`precision` h. Nothing here depends on the number of rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pyrocopula.gp.latent import FLAT_LOG_SCALE
from pyrocopula.gp.prior import Prior

_LOG_SCALES = np.arange(-4.0, 4.01, 0.125)
_VARIANCES = np.exp(2 * _LOG_SCALES)
_COARSE_STRIDE = 3
_REST = 2
# On a plane, the leading directions are enough to judge a lengthscale by.
_PLANE_RANK = 200
LARGE_GRID = 256
"""Past this many nodes, a search for hyperparameters costs far more than a pass over the rows."""


@dataclass(frozen=True)
class Hyperparameters:
    """The index of a tabulated lengthscale, and log σ."""

    index: int
    log_scale: float

    @property
    def is_flat(self) -> bool:
        """Whether the latent is held constant along x. The engine then leaves these alone."""
        return self.log_scale == FLAT_LOG_SCALE

    def log_prior(self, prior: Prior) -> float:
        """Their log prior density, as the Pyro model counts it."""
        if prior.size == 1:
            return 0.0
        return float(
            prior.lengthscale_log_prior[self.index] + prior.scale_log_prior(self.log_scale)
        )

    def design(self, prior: Prior) -> np.ndarray:
        """The matrix [s, σB], `(nodes, 1 + rank)`, that turns z into g less its prior mean."""
        root = prior.root(self.index)
        design = np.empty((len(root), 1 + root.shape[1]))
        design[:, 0] = prior.mean_sd
        np.multiply(root, math.exp(self.log_scale), out=design[:, 1:])
        return design


def initial_hyperparameters(prior: Prior) -> Hyperparameters:
    """σ = 1, and the likely lengthscale nearest to 0.2: flexible enough to start most fits."""
    score = prior.lengthscale_log_prior - 8 * np.log(prior.lengthscales / 0.2) ** 2
    return Hyperparameters(int(score.argmax()), 0.0)


def flat_hyperparameters(prior: Prior) -> Hyperparameters:
    """The likeliest lengthscale and a σ so small that the latent is a constant."""
    return Hyperparameters(int(prior.lengthscale_log_prior.argmax()), FLAT_LOG_SCALE)


def _best_scale(
    prior: Prior, index: int, precision: np.ndarray, shift: np.ndarray
) -> tuple[float, float]:
    """The highest log marginal likelihood plus log priors at this lengthscale, and its log σ."""
    root, shift = prior.root(index), shift - precision * prior.mean
    root = root[:, :_PLANE_RANK] if len(prior.correlations) == 2 else root
    # Integrate μ out, then diagonalise, so that every σ costs only a sum.
    total = precision.sum() + prior.mean_sd**-2
    overlap = precision @ root
    gram = (root.T * precision) @ root - overlap[:, None] * (overlap / total)
    values, vectors, _ = lapack.dsyevd(gram)
    projected = (shift @ root - overlap * (shift.sum() / total)) @ vectors
    spread = 1 + _VARIANCES[:, None] * values.clip(0)
    score = _VARIANCES * (projected**2 / spread).sum(1) - np.log(spread).sum(1)
    score += 2 * prior.scale_log_prior(_LOG_SCALES)
    best = score.argmax()
    return 0.5 * score[best] + prior.lengthscale_log_prior[index], float(_LOG_SCALES[best])


def best_hyperparameters(
    prior: Prior, precision: np.ndarray, shift: np.ndarray, index: int, *, survey: bool
) -> Hyperparameters:
    """Climb from the lengthscale `index`. With `survey`, first look at all for a better peak."""
    if prior.size == 1:
        return Hyperparameters(0, 0.0)
    count = len(prior.lengthscales)
    scores: dict[int, tuple[float, float]] = {}
    wanted = {index, *range(1, count, _COARSE_STRIDE)} if survey else {index}
    while wanted:
        scores |= {k: _best_scale(prior, k, precision, shift) for k in sorted(wanted)}
        index = max(scores, key=scores.__getitem__)
        wanted = {k for k in (index - 1, index + 1) if 0 <= k < count and k not in scores}
    return Hyperparameters(index, scores[index][1])


def log_bayes_factor(
    prior: Prior, near: Hyperparameters, precision: np.ndarray, shift: np.ndarray
) -> float:
    """The evidence for a curve against a constant, in nats, at its best hyperparameters."""
    best = best_hyperparameters(prior, precision, shift, near.index, survey=near.is_flat)
    return _best_scale(prior, best.index, precision, shift)[0] - best.log_prior(prior)


class Tuner:
    """Decides whose hyperparameters are worth searching for at each step of a fit.

    A latent is searched while its hyperparameters keep moving, and every few steps after that.
    All lengthscales are surveyed once, when the fit has nearly settled.
    """

    def __init__(self, priors: list[Prior], survey: bool = False) -> None:
        self.priors, self._is_costly = priors, priors[0].size > LARGE_GRID
        self.has_surveyed = self._is_costly and (survey or len(priors[0].correlations) == 1)
        self._rest = [0] * len(priors)  # steps until each latent's next search
        self._survey = survey

    def hold(self) -> None:
        """Change nothing in the next step."""
        self._rest = [max(1, rest) for rest in self._rest]

    def survey_once(self) -> None:
        if not self.has_surveyed:
            self._rest, self._survey, self.has_surveyed = [0] * len(self._rest), True, True

    def tune(
        self,
        current: list[Hyperparameters],
        observations_of: Callable[[int], tuple[np.ndarray, np.ndarray]],
    ) -> list[Hyperparameters]:
        """This step's hyperparameters. `observations_of(k)` is latent k's precision and shift."""
        tuned = list(current)
        for k, old in enumerate(current):
            self._rest[k] -= 1
            if self._rest[k] < 0 and not old.is_flat:
                tuned[k] = new = best_hyperparameters(
                    self.priors[k], *observations_of(k), old.index, survey=self._survey
                )
                moved = new.index != old.index or abs(new.log_scale - old.log_scale) > 0.2
                self._rest[k] = 0 if moved else _REST * (1 + 2 * self._is_costly)
        self._survey = False
        return tuned
