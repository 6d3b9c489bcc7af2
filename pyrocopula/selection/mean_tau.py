"""The mean τ over all pairs, along x.

Each pair's prior flattens what it shows only faintly. What their scores still have in common puts
that back, and the spread of that between units gives the error.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from pyrocopula import control
from pyrocopula.selection.smoother import Smoother, posterior

_SCALES = np.geomspace(0.02, 0.5, 8).tolist()


class MeanCurve(NamedTuple):
    """The mean and covariance of a `Smoother`'s coefficients; and Student's quantile for 95%."""

    mean: np.ndarray
    covariance: np.ndarray
    reach: float

    @classmethod
    def of(
        cls, smoother: Smoother, taus: Tensor, scores: Tensor, slopes: Tensor, shares: Tensor
    ) -> "MeanCurve":
        """`taus`, `(cells,)`, is the mean of the pairs' own curves. Their `scores` add up to
        `(units, cells)`, and move by `slopes` as every τ does. `shares` are the units' of rows."""
        weights = slopes.clamp_min(1e-12)
        values, left = taus + scores.sum(0) / weights, scores - scores.sum(0) * shares
        # Functions that are orthonormal under the weights have nearly independent errors.
        frame = torch.linalg.qr(smoother.in_cells * weights.sqrt()[:, None])[0].T / weights.sqrt()
        kept = (1 - shares.square().sum(0).mean()).clamp_min(0.1)
        errors = ((frame @ left.T).square().sum(1) / kept).sqrt().clamp_min(1e-10)
        whitener = frame * weights / errors[:, None]
        seen, (roots, log_mass) = whitener @ smoother.in_cells, smoother.priors(_SCALES)
        means, factors, evidence = posterior(roots, seen.T @ seen, seen.T @ (whitener @ values))
        chances = (evidence + log_mass).softmax(0)
        mean, offsets = chances @ means, means - chances @ means
        each = roots @ torch.cholesky_inverse(factors) @ roots.mT
        # However sure the evidence is of a constant, the band shows what change it leaves open.
        chances[0] = chances[0].minimum(chances[1:].sum() + 1e-300) if len(chances) > 1 else 1
        spread = each + offsets[:, :, None] * offsets[:, None]
        covariance = torch.tensordot(chances / chances.sum(), spread, 1)
        return cls(mean.numpy(), covariance.numpy(), float(stdtrit(max(len(left) - 1, 1), 0.975)))

    def band(self, functions: np.ndarray) -> np.ndarray:
        """The value and the band's ends, `(n, 3)`, at the functions' values `(n, m)`."""
        tau = functions @ self.mean
        error = np.sqrt(((functions @ self.covariance) * functions).sum(1))
        width = self.reach * error + control.SPEARMAN_LEEWAY * np.abs(tau)
        return np.column_stack([tau, tau - width, tau + width]).clip(-1, 1)
