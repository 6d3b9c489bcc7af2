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
from torch.distributions import Normal

from pyrocopula.data import Data
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.posterior import GuidePosterior
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.design import Design
from pyrocopula.inference.mixture import PairRows

_DRAWS = 8


class ExactLikelihood:
    """The site `u` of the Pyro model, several times faster than a trace; a test ties the two."""

    def __init__(self, gp: MixtureGP, data: Data) -> None:
        prior, self.stencil = Prior.on(gp.basis), gp.basis.stencil(data.positions)
        self._design = Design.of(gp.basis, prior, data.positions, exact=True)
        self._rows = PairRows(self._design, data, np.ones(len(data))).of(gp.elements)
        self._places = torch.from_numpy(np.argsort(self._design.rows[0, : len(data)]))

    @torch.no_grad()
    def with_scores(self, grids: Tensor) -> tuple[Tensor, Tensor]:
        """Σ log c for latents on the grid, `(K, nodes)`; and ∂ log c / ∂f, `(K, n)`."""
        likelihood, data, weight = self._rows
        latents = self._design.nodes(grids)[:, None, None, None].unbind()
        value, scores, _ = likelihood.derivatives(data, latents)
        by_row = torch.cat(list(scores)).flatten(1).index_select(1, self._places)
        return (value * weight).sum(dtype=torch.float64), by_row.double()

    def __call__(self, grids: Tensor) -> Tensor:
        """Σ log c, with a gradient."""
        total, scores = self.with_scores(grids)
        return total + (self.stencil.onto_grid(scores) * (grids - grids.detach())).sum()


class Standardiser:
    """H, `(K, K, nodes)`, and b, `(K, nodes)`, averaged over a few draws of the guide.

    For a sum of terms, H has two axes of nodes.
    """

    def __init__(
        self, gp: MixtureGP, likelihood: ExactLikelihood, rng: np.random.Generator
    ) -> None:
        guide = GuidePosterior(gp.latents, len(gp.basis.terms))
        mean = torch.stack(guide.mean())
        offsets = torch.stack(guide.draws(_DRAWS // 2, rng), dim=1) - mean
        gradient = torch.zeros_like(mean)
        products = mean.new_zeros(())
        for offset in (*offsets, *-offsets):
            _, scores = likelihood.with_scores(mean + offset)
            gradient += likelihood.stencil.onto_grid(scores) / _DRAWS
            products = products + scores[:, None] * scores / _DRAWS
        if len(gp.basis.terms) == 1:
            self._precision = likelihood.stencil.onto_grid(products)
            self._shift = gradient + (self._precision * mean).sum(1)
        else:
            matrix = likelihood.stencil.matrix()
            blocks = [[(matrix.T * h.numpy() @ matrix).toarray() for h in row] for row in products]
            self._precision = torch.from_numpy(np.array(blocks))
            self._shift = gradient + torch.einsum("kjmn,jn->km", self._precision, mean)

    def given(self, designs: Sequence[Tensor], prior: Normal) -> tuple[Tensor, Tensor]:
        """m and R, for each latent's D, `(nodes, 1 + rank)`, and the prior of z."""
        blocks = [
            torch.cat(
                [
                    (left.T * h if h.dim() == 1 else left.T @ h) @ right
                    for h, right in zip(row, designs, strict=True)
                ],
                dim=1,
            )
            for left, row in zip(designs, self._precision, strict=True)
        ]
        system = torch.cat(blocks)
        root = torch.linalg.cholesky(system + prior.variance.reciprocal().diag())
        target = torch.cat([b @ design for b, design in zip(self._shift, designs, strict=True)])
        target = target + prior.loc / prior.variance
        return torch.cholesky_solve(target[:, None], root)[:, 0], root
