"""Coordinates ε in which a mixture's posterior is nearly N(0, I), for NUTS to move in.

Around the guide's mean, the likelihood is close to Gaussian in the latents on the grid:
bᵀg − ½ gᵀHg, with the Fisher information as H. With g = D z, z then has the precision
P = I + DᵀHD = RRᵀ and the mean m = P⁻¹Dᵀb, and z = m + R⁻ᵀε. This is the guide's covariance, with
the correlations between latents that the guide leaves out. m and R follow σ and the lengthscale
through D, which straightens the funnel between them and z. Any H gives the same posterior.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.inference.exact import Likelihood

_DRAWS = 8


class Standardiser:
    """H, `(K, K, nodes)`, and b, `(K, nodes)`, averaged over a few draws of the guide."""

    def __init__(self, gp: MixtureGP, likelihood: Likelihood, rng: np.random.Generator) -> None:
        mean = torch.stack(gp.means())
        offsets = torch.stack(gp.draws(_DRAWS // 2, rng), dim=1) - mean
        gradient = torch.zeros_like(mean)
        self._precision = mean.new_zeros(len(mean), *mean.shape)
        for offset in (*offsets, *-offsets):
            _, scores = likelihood.with_scores(mean + offset)
            gradient += likelihood.on_grid(scores) / _DRAWS
            self._precision += likelihood.on_grid(scores[:, None] * scores) / _DRAWS
        self._shift = gradient + (self._precision * mean).sum(1)

    def given(self, designs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """m and R, for each latent's D, `(nodes, 1 + rank)`."""
        blocks = [
            torch.cat([(left.T * h) @ right for h, right in zip(row, designs, strict=True)], dim=1)
            for left, row in zip(designs, self._precision, strict=True)
        ]
        system = torch.cat(blocks)
        root = torch.linalg.cholesky(system + torch.eye(len(system), dtype=system.dtype))
        target = torch.cat([b @ design for b, design in zip(self._shift, designs, strict=True)])
        return torch.cholesky_solve(target[:, None], root)[:, 0], root


def unstandardise(noise: Tensor, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """z = m + R⁻ᵀε, and log |∂z/∂ε|."""
    offset = torch.linalg.solve_triangular(root.T, noise[:, None], upper=True)[:, 0]
    return mean + offset, -root.diagonal().log().sum()
