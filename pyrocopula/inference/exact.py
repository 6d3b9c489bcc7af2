"""A mixture's log-likelihood with each row at its own x, from the engine's fast scores."""

import numpy as np
import torch
from torch import Tensor

from pyrocopula.distributions.numerics import EPSILON
from pyrocopula.domain import Domain
from pyrocopula.gp.elements import Mixture
from pyrocopula.gp.mixture import Stencil
from pyrocopula.inference.rows import Block
from pyrocopula.inference.scores import log_density_and_scores


class Likelihood:
    """The site `u` of the Pyro model, several times faster than a trace; a test ties the two."""

    def __init__(
        self, elements: Mixture, domain: Domain, u: np.ndarray, positions: np.ndarray
    ) -> None:
        self._elements, self._size, self._stencil = (
            elements,
            domain.size,
            Stencil(domain, positions),
        )
        self._nodes, self._weights = (torch.tensor(part.T) for part in domain.stencil(positions))
        every_row = np.arange(len(u))[None]
        self._block = Block(slice(None), every_row, u.clip(EPSILON, 1 - EPSILON), "cpu")

    @torch.no_grad()
    def with_scores(self, grids: Tensor) -> tuple[Tensor, Tensor]:
        """Σ log c for latents on the grid, `(K, nodes)`; and ∂ log c / ∂f, `(K, n)`."""
        latents = self._stencil(grids).float()[:, None, None]
        values, scores = log_density_and_scores(self._elements, self._block, latents)
        return values.sum(dtype=torch.float64), scores[:, 0, 0].double()

    def on_grid(self, values: Tensor) -> Tensor:
        """Values at the rows, `(..., n)`, shared out among the nodes: `(..., nodes)`."""
        total = values.new_zeros(*values.shape[:-1], self._size)
        for nodes, weights in zip(self._nodes, self._weights, strict=True):
            total.index_add_(-1, nodes, values * weights)
        return total

    def __call__(self, grids: Tensor) -> Tensor:
        """Σ log c, with a gradient."""
        total, scores = self.with_scores(grids)
        return total + (self.on_grid(scores) * (grids - grids.detach())).sum()
