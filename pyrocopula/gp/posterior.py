"""What is known of some latents on their grid, whichever algorithm found it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from pyrocopula.covariates import Stencil
from pyrocopula.gp.latent import Latent, Sites

EVERY = slice(None)
_BAND_DRAWS = 2000


class Posterior(ABC):
    """The distribution of some latents. Each method gives a list with a tensor for each of them."""

    def __init__(self, latents: Sequence[Latent]) -> None:
        self.latents = latents

    @abstractmethod
    def mean(self) -> list[Tensor]:
        """`(size,)` each."""

    @abstractmethod
    def sites(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Sites]:
        """That part of `count` draws of the Pyro sites."""

    def draws(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Tensor]:
        """The same draws on the grid, `(draws, size)` each."""
        drawn = zip(self.latents, self.sites(count, rng, part), strict=True)
        return [latent.on_grid(*sites) for latent, sites in drawn]

    def variance(self) -> list[Tensor]:
        """`(size,)` each."""
        return [grid.var(0, correction=0) for grid in self._many_draws()]

    def band(self, stencil: Stencil) -> list[Tensor]:
        """The quantiles at ±2σ (2.3% and 97.7%) at the stencil's rows, `(2, n)` each."""
        values = (stencil(grid).numpy() for grid in self._many_draws())
        return [torch.from_numpy(np.quantile(f, ndtr([-2, 2]), axis=0)) for f in values]

    def _many_draws(self) -> list[Tensor]:
        return self.draws(_BAND_DRAWS, np.random.default_rng(0))


class GuidePosterior(Posterior):
    """The latents' own Gaussian guides, as an engine or SVI left them."""

    def mean(self) -> list[Tensor]:
        return [f.on_grid(f.loc, f.log_scale, f.lengthscale) for f in self.latents]

    def sites(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Sites]:
        def z(latent: Latent) -> Tensor:
            noise = rng.standard_normal((len(range(count)[part]), len(latent.loc)))
            return latent.loc + torch.from_numpy(noise) @ latent.scale_tril.T

        return [Sites(z(latent), latent.log_scale, latent.lengthscale) for latent in self.latents]

    def _roots(self) -> list[Tensor]:
        """R, `(1 + rank, size)`, such that g has the covariance RᵀR."""
        return [(f.design(f.log_scale, f.lengthscale) @ f.scale_tril).T for f in self.latents]

    def variance(self) -> list[Tensor]:
        return [root.square().sum(0) for root in self._roots()]

    def band(self, stencil: Stencil) -> list[Tensor]:
        return [
            stencil(mean) + mean.new_tensor([[-2], [2]]) * stencil(root).norm(dim=0)
            for mean, root in zip(self.mean(), self._roots(), strict=True)
        ]


class SampledPosterior(Posterior):
    """Samples from MCMC or from any guide.

    Draws are evenly spaced among them, and not random, so that all of a model's latents take the
    same ones and keep their joint distribution.
    """

    def __init__(self, latents: Sequence[Latent], samples: Sequence[Sites]) -> None:
        super().__init__(latents)
        self._samples, self.count = samples, len(samples[0].z)

    def mean(self) -> list[Tensor]:
        return [grid.mean(0) for grid in self._many_draws()]

    def sites(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Sites]:
        chosen = torch.from_numpy((np.arange(count) * self.count // count)[part])
        return [Sites(*(values[chosen] for values in sites)) for sites in self._samples]

    def _many_draws(self) -> list[Tensor]:
        return self.draws(self.count, np.random.default_rng(0))


class PriorPosterior(Posterior):
    """Before any data: the prior, with its scales and lengthscales drawn too."""

    def __init__(self, latents: Sequence[Latent]) -> None:
        super().__init__([latent.widened() for latent in latents])

    def mean(self) -> list[Tensor]:
        return [torch.from_numpy(np.full(f.prior.size, f.prior.mean)) for f in self.latents]

    def sites(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Sites]:
        def draw(latent: Latent, wanted: int) -> Sites:
            loc, scale = latent.z_prior()
            z = loc + scale * torch.from_numpy(rng.standard_normal((wanted, len(loc))))
            return Sites(z, *map(torch.from_numpy, latent.prior.draw_hyperparameters(wanted, rng)))

        return [draw(latent, len(range(count)[part])) for latent in self.latents]
