"""The guide that Gaussian pseudo-observations on the grid imply, in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pyrocopula.gp.latent import MEAN_UNIT, Latent
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.evidence import Hyperparameters


@dataclass(frozen=True)
class PseudoObservations:
    """The log-likelihood Σ_nodes bᵀg − ½ gᵀHg, where g holds the K latents at a node.

    Attributes:
        precision: H, `(K, K, nodes)`.
        shift: b, `(K, nodes)`.
    """

    precision: np.ndarray
    shift: np.ndarray

    @classmethod
    def around(
        cls, mean: np.ndarray, gradient: np.ndarray, precision: np.ndarray
    ) -> "PseudoObservations":
        """Those with this gradient and curvature at `mean`."""
        return cls(precision, gradient + (precision * mean).sum(1))

    def plus(self, other: "PseudoObservations", own: float, theirs: float) -> "PseudoObservations":
        """A weighted sum of the two."""
        return PseudoObservations(
            own * self.precision + theirs * other.precision, own * self.shift + theirs * other.shift
        )

    def of_latent(self, mean: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Latent k's precision and shift, with the other latents held at `mean`."""
        own = self.precision[k, k]
        return own, self.shift[k] - (self.precision[k] * mean).sum(0) + own * mean[k]


class Solution:
    """q(z) = Π_k N(m_k, S_k), with S_k = (I + B_kᵀ H_kk B_k)⁻¹.

    The means solve one joint system, since a mixture's latents trade off against each other and
    updating them in turn would crawl.

    Attributes:
        mean: of each latent on the grid, `(K, nodes)`.
    """

    def __init__(
        self,
        priors: Sequence[Prior],
        hyperparameters: Sequence[Hyperparameters],
        observations: PseudoObservations,
    ) -> None:
        self.priors, self.hyperparameters = priors, list(hyperparameters)
        self.observations = observations
        self._designs = list(map(Hyperparameters.design, hyperparameters, priors))
        widths = [design.shape[1] for design in self._designs]
        ends = np.cumsum(widths).tolist()
        self._parts = [slice(end - width, end) for end, width in zip(ends, widths, strict=True)]
        stacked = np.hstack(self._designs)
        owner = np.repeat(np.arange(len(widths)), widths)
        self._system = np.eye(len(owner))
        for k, (design, part) in enumerate(zip(self._designs, self._parts, strict=True)):
            # The lower triangle is all that the factorisation reads.
            weighted = stacked[:, : part.stop] * observations.precision[k, owner[: part.stop]].T
            self._system[part, : part.stop] += design.T @ weighted
        centre = np.array([[prior.mean] for prior in priors])
        target = (
            stacked * (observations.shift - (observations.precision * centre).sum(1))[owner].T
        ).sum(0)
        self._loc = lapack.dpotrs(_cholesky(self._system), target, lower=1)[0]
        self.mean = (
            centre + np.add.reduceat(stacked * self._loc, [p.start for p in self._parts], axis=1).T
        )

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        """For each latent, the lower-triangular R with S = RᵀR."""
        factors = (_cholesky(self._system[part, part]) for part in self._parts)
        return [lapack.dtrtri(factor, lower=1)[0] for factor in factors]

    @cached_property
    def variance(self) -> np.ndarray:
        """Of each latent on the grid, `(K, nodes)`."""
        pairs = zip(self._designs, self._roots, strict=True)
        return np.stack([np.square(design @ root.T).sum(1) for design, root in pairs])

    def covariance_root(self, k: int) -> np.ndarray:
        """R, `(1 + rank, nodes)`, such that latent k has the covariance RᵀR on the grid."""
        return self._roots[k] @ self._designs[k].T

    def penalty(self) -> float:
        """KL(q ‖ p), less the hyperparameters' log prior: what the ELBO subtracts."""
        spread = sum(0.5 * np.square(r).sum() - np.log(r.diagonal()).sum() for r in self._roots)
        divergence = spread + 0.5 * (self._loc @ self._loc - len(self._loc))
        return divergence - sum(map(Hyperparameters.log_prior, self.hyperparameters, self.priors))

    def latents(self) -> list[Latent]:
        """The same posterior, as the Pyro guide's parameters."""
        latents = []
        for prior, values, part in zip(self.priors, self.hyperparameters, self._parts, strict=True):
            # Factorising with the order reversed gives S's lower factor without inverting S.
            factor = _cholesky(self._system[part, part][::-1, ::-1])
            scale_tril = lapack.dtrtri(factor, lower=1)[0].T[::-1, ::-1]
            root, anchor = prior.root(values.index), prior.lengthscales[values.index]
            # Here z₀ is whitened, but the Pyro site holds the mean in fixed units.
            loc, scale_tril = self._loc[part].copy(), scale_tril.copy()
            loc[0] = (prior.mean + prior.mean_sd * loc[0]) / MEAN_UNIT
            scale_tril[0] *= prior.mean_sd / MEAN_UNIT
            guide = (loc, scale_tril, values.log_scale)
            latents.append(Latent(prior, root, float(anchor), *guide))
        return latents


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    factor, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("the pseudo-observations' precision is not positive definite")
    return factor
