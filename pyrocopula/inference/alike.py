"""Many curves of x that share one prior and, up to a number each, one curvature.

Curve j is zⱼD, with zⱼ ~ N(0, I), and its rows give it the precision ωⱼH on the grid. In the
eigenvectors of DHDᵀ every posterior is diagonal, so one decomposition serves thousands of curves.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import log_softmax, logsumexp

from pyrocopula import control
from pyrocopula.covariates import Basis
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.design import Ladder
from pyrocopula.inference.evidence import LOG_SCALES

# More curves or directions than these change no choice of a prior, and only take time.
_JUDGES, _RANK = 256, 200
_SCALE_LOG_PRIOR = log_softmax(-((LOG_SCALES - math.log(control.LOADING_CHANGE)) ** 2) / 2)


class Frame(NamedTuple):
    """D, `(r, nodes)`, turned so that DHDᵀ is diagonal; and that diagonal."""

    root: np.ndarray
    spectrum: np.ndarray

    @classmethod
    def of(cls, root: np.ndarray, curvature: sparse.sparray) -> "Frame":
        spectrum, vectors = np.linalg.eigh(root @ (curvature @ root.T))
        return cls(vectors.T @ root, spectrum.clip(0))

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """Of each z, `(curves, r)`, for these ω."""
        return 1 / (1 + weights[:, None] * self.spectrum)

    def means(self, shifts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of each z, for the log-likelihoods bᵀg − ½ ω gᵀHg. `shifts` are b, `(curves, nodes)`."""
        return shifts @ self.root.T * self.variances(weights)

    def log_factors(self, shifts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The log marginal likelihood of all curves, with D times each of `LOG_SCALES`."""
        some = slice(None, None, -(-len(shifts) // _JUDGES))
        scales = np.exp(2 * LOG_SCALES[LOG_SCALES <= 2])[:, None, None]
        signal = 1 + scales * (weights[some, None] * self.spectrum)
        logs = scales * np.square(shifts[some] @ self.root.T) / signal - np.log(signal)
        return logs.mean(1).sum(1) * len(shifts) / 2


class Choices:
    """The choices of D on one grid: a row for the mean over x, and a GP's root for each term."""

    def __init__(self, basis: Basis, prior: Prior, positions: np.ndarray) -> None:
        self.basis = basis
        self.matrix = basis.stencil(positions).matrix()
        self._slices = basis.slices
        self._across = self.matrix.T.tocsr()
        self.constant = np.zeros((1, basis.size))
        self.constant[:, self._slices[0]] = 1
        self.mass, self.ladders = self.matrix.sum(0) / len(positions), []
        for term, part in zip(prior.terms * (not basis.is_constant), self._slices, strict=False):
            ladder, roots = Ladder.of(term, "cpu"), []
            for root, rank in zip(ladder.roots.numpy(), ladder.ranks.tolist(), strict=True):
                own = root[: min(rank, _RANK * term.copies)]
                roots.append(np.zeros((len(own), basis.size)))
                roots[-1][:, part] = own - (own @ self.mass[part])[:, None]
            self.ladders.append((roots, ladder.log_mass.numpy()))

    def curvature(self, rows: np.ndarray) -> sparse.sparray:
        """H, from each row's."""
        weighted = self._across.copy()
        weighted.data *= rows[weighted.indices]
        return weighted @ self.matrix

    def mean_root(
        self, shifts: np.ndarray, weights: np.ndarray, curvature: sparse.sparray
    ) -> np.ndarray:
        """The likeliest row for the curves' means."""
        logs = Frame.of(self.constant, curvature).log_factors(shifts, weights)
        return self.constant * math.exp(LOG_SCALES[logs.argmax()])

    def curve_roots(
        self,
        curves: np.ndarray,
        gradient: np.ndarray,
        weights: np.ndarray,
        curvature: sparse.sparray,
        is_forced: bool = False,
    ) -> list[np.ndarray]:
        """For each term that the evidence wants, or for all if that `is_forced`: σBᵀ at the
        likeliest lengthscale and the median σ. The other terms stay as they are in `curves`."""
        found, level = [], curvature @ self.constant[0]
        for (roots, log_mass), part in zip(self.ladders, self._slices, strict=False):
            own = np.zeros_like(curves)
            own[:, part] = curves[:, part]
            shifts = gradient + weights[:, None] * (own @ curvature)
            # The mean over x is free to follow, so only what differs from it counts.
            free = (
                r - (r @ level / (level @ self.constant[0]))[:, None] * self.constant for r in roots
            )
            logs = np.array([Frame.of(r, curvature).log_factors(shifts, weights) for r in free])
            logs += log_mass[:, None] + _SCALE_LOG_PRIOR[: logs.shape[1]]
            odds = logsumexp(logs) + math.log(1 / control.CONSTANT_SHARE - 1)
            if odds > 0 or is_forced:
                rung = logsumexp(logs, 1).argmax()
                median = np.searchsorted(np.exp(log_softmax(logs[rung])).cumsum(), 0.5)
                found.append(roots[rung] * math.exp(LOG_SCALES[median]))
        return found
