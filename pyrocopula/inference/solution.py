"""The guide that Gaussian pseudo-observations on the grid imply, in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pyrocopula.gp.latent import MEAN_UNIT, Latent
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.evidence import (
    ROUNDING,
    Hyperparameters,
    Precision,
    block_diagonal,
    times,
)
from pyrocopula.inference.rows import NodePairs


@dataclass(frozen=True)
class PseudoObservations:
    """The log-likelihood bᵀg − ½ gᵀHg, where g holds the K latents at every node.

    Attributes:
        precision: H, `(K, K, entries)`. With one term, the entries are its diagonal.
        shift: b, `(K, nodes)`.
        pairs: with several terms, the pairs of nodes that the entries belong to.
    """

    precision: np.ndarray
    shift: np.ndarray
    pairs: NodePairs | None = None
    _blocks: dict[tuple[int, int], Precision] = field(default_factory=dict, repr=False)

    def block(self, k: int, j: int) -> Precision:
        """H between two latents."""
        if self.pairs is None:
            return self.precision[k, j]
        key = min(k, j), max(k, j)
        if key not in self._blocks:
            self._blocks[key] = self.pairs.matrix(self.precision[key])
        return self._blocks[key]

    def times(self, mean: np.ndarray) -> np.ndarray:
        """Hg, `(K, nodes)`."""
        if self.pairs is None:
            return (self.precision * mean).sum(1)
        latents = range(len(mean))
        return np.array([sum(self.block(k, j) @ mean[j] for j in latents) for k in latents])

    def around(self, mean: np.ndarray, gradient: np.ndarray) -> "PseudoObservations":
        """Those with the same curvature, and this gradient at `mean`."""
        return replace(self, shift=gradient + self.times(mean))

    def plus(self, other: "PseudoObservations", own: float, theirs: float) -> "PseudoObservations":
        """A weighted sum of the two."""
        if own == 0 and theirs == 1:
            return other
        precision = own * self.precision + theirs * other.precision
        return PseudoObservations(precision, own * self.shift + theirs * other.shift, self.pairs)

    def of_latent(self, mean: np.ndarray, k: int) -> tuple[Precision, np.ndarray]:
        """Latent k's precision and shift, with the other latents held at `mean`."""
        others = (times(self.block(k, j), mean[j]) for j in range(len(mean)) if j != k)
        return self.block(k, k), self.shift[k] - sum(others)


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
            if observations.pairs is None:
                weighted = stacked[:, : part.stop] * observations.precision[k, owner[: part.stop]].T
            else:
                weighted = np.hstack(
                    [observations.block(k, j) @ self._designs[j] for j in range(k + 1)]
                )
            self._system[part, : part.stop] += design.T @ weighted
        if observations.pairs is not None:
            self._system[np.diag_indices(len(owner))] *= 1 + ROUNDING
        centre = np.array([prior.centre for prior in priors])
        shift = (
            observations.shift - observations.times(centre) if centre.any() else observations.shift
        )
        self._factor = _cholesky(self._system)
        self._loc = lapack.dpotrs(self._factor, (stacked * shift[owner].T).sum(0), lower=1)[0]
        starts = [part.start for part in self._parts]
        self.mean = centre + np.add.reduceat(stacked * self._loc, starts, axis=1).T

    def joint(self) -> tuple[np.ndarray, np.ndarray]:
        """D, `(K nodes, m)`, which turns all latents' z into g; and R, with z's covariance RᵀR."""
        return block_diagonal(self._designs), lapack.dtrtri(self._factor, lower=1)[0]

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        """For each latent, the lower-triangular R with S = RᵀR."""
        # The joint factor begins with the first latent's own.
        first, *later = self._parts
        factors = [self._factor[first, first], *(_cholesky(self._system[p, p]) for p in later)]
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
        """The same posterior, as the Pyro guide's parameters: one `Latent` for each term."""
        latents, start = [], 0
        priors = (term for prior in self.priors for term in prior.terms)
        terms = (term for values in self.hyperparameters for term in values.terms)
        for prior, values in zip(priors, terms, strict=True):
            root, anchor = prior.root(values.index), prior.lengthscales[values.index]
            part = slice(start, start := start + 1 + root.shape[1])
            # Factorising with the order reversed gives S's lower factor without inverting S.
            factor = _cholesky(self._system[part, part][::-1, ::-1])
            scale_tril = lapack.dtrtri(factor, lower=1)[0].T[::-1, ::-1]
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
