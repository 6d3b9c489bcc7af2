"""What is known of some latents on their grid, whichever algorithm found it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyrocopula.covariates import Stencil
from pyrocopula.gp.latent import Latent

EVERY = slice(None)


class Posterior(ABC):
    """The distribution of K latents. Each method gives a list with a tensor for each of them."""

    @abstractmethod
    def mean(self) -> list[Tensor]:
        """`(size,)` each."""

    @abstractmethod
    def draws(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Tensor]:
        """That part of `count` draws, `(draws, size)` each."""

    @abstractmethod
    def band(self, stencil: Stencil) -> list[Tensor]:
        """The quantiles at ±2σ (2.3% and 97.7%) at the stencil's rows, `(2, n)` each."""


class GuidePosterior(Posterior):
    """The latents' own Gaussian guides, as an engine or SVI left them."""

    def __init__(self, latents: Sequence[Latent]) -> None:
        self._latents = latents
        self._designs = [latent.design(latent.log_scale, latent.lengthscale) for latent in latents]

    def mean(self) -> list[Tensor]:
        return [d @ latent.loc for d, latent in zip(self._designs, self._latents, strict=True)]

    def _roots(self) -> list[Tensor]:
        """R, `(1 + rank, size)`, such that g has the covariance RᵀR."""
        pairs = zip(self._designs, self._latents, strict=True)
        return [(design @ latent.scale_tril).T for design, latent in pairs]

    def draws(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Tensor]:
        wanted = len(range(count)[part])
        return [
            mean + torch.from_numpy(rng.standard_normal((wanted, len(root)))) @ root
            for mean, root in zip(self.mean(), self._roots(), strict=True)
        ]

    def band(self, stencil: Stencil) -> list[Tensor]:
        return [
            stencil(mean) + mean.new_tensor([[-2], [2]]) * stencil(root).norm(dim=0)
            for mean, root in zip(self.mean(), self._roots(), strict=True)
        ]
