"""What is known of some latents on their grid, whichever algorithm found it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from pyrocopula.covariates import Stencil
from pyrocopula.gp.latent import Latent, Sites

EVERY = slice(None)
_BAND_DRAWS = 2000

Join = Callable[[Any], Tensor]


class Posterior(ABC):
    """The distribution of some latents, each the sum of as many `Latent`s as x has `terms`.

    Each method gives a list with a tensor for each latent; `sites`, for each of their terms.
    """

    def __init__(self, latents: Sequence[Latent], terms: int = 1) -> None:
        self.latents, self._terms = latents, terms

    def _joined(self, grids: Sequence[Tensor], join: Join = torch.column_stack) -> list[Tensor]:
        """Each latent's terms, end to end."""
        parts = (grids[k : k + self._terms] for k in range(0, len(grids), self._terms))
        return list(grids) if self._terms == 1 else [join(part) for part in parts]

    @abstractmethod
    def mean(self) -> list[Tensor]:
        """`(size,)` each."""

    @abstractmethod
    def sites(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Sites]:
        """That part of `count` draws of the Pyro sites."""

    def draws(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Tensor]:
        """The same draws on the grid, `(draws, size)` each."""
        return self.on_grid(self.sites(count, rng, part))

    def on_grid(self, sites: Sequence[Sites]) -> list[Tensor]:
        drawn = zip(self.latents, sites, strict=True)
        return self._joined([latent.on_grid(*own) for latent, own in drawn])

    def roots(self) -> list[Tensor]:
        """R, `(r, size)`, such that g has the covariance RᵀR."""
        return [(grid - grid.mean(0)) / len(grid) ** 0.5 for grid in self._many_draws()]

    def variance(self) -> list[Tensor]:
        """`(size,)` each."""
        return [root.square().sum(0) for root in self.roots()]

    def band(self, stencil: Stencil) -> list[Tensor]:
        """The quantiles at ±2σ (2.3% and 97.7%) at the stencil's rows, `(2, n)` each."""
        values = (stencil(grid).numpy() for grid in self._many_draws())
        return [torch.from_numpy(np.quantile(f, ndtr([-2, 2]), axis=0)) for f in values]

    def _many_draws(self) -> list[Tensor]:
        return self.draws(_BAND_DRAWS, np.random.default_rng(0))


class GuidePosterior(Posterior):
    """The latents' own Gaussian guides, as an engine or SVI left them."""

    def mean(self) -> list[Tensor]:
        grids = [f.on_grid(f.loc, f.log_scale, f.lengthscale) for f in self.latents]
        return self._joined(grids, torch.cat)

    def sites(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Sites]:
        shapes = ((len(range(count)[part]), len(latent.loc)) for latent in self.latents)
        noise = (torch.from_numpy(rng.standard_normal(shape)) for shape in shapes)
        return list(map(Latent.sites_at, self.latents, noise))

    def nearest(self, grids: Sequence[Tensor]) -> list[Sites]:
        """The z that come nearest to these draws, in the directions that the prior allows."""
        offsets, sites = torch.hstack(list(grids)) - torch.cat(self.mean()), []
        parts = offsets.split([len(f.root) for f in self.latents], 1)
        for f, offset in zip(self.latents, parts, strict=True):
            inverse = torch.linalg.pinv(f.design(f.log_scale, f.lengthscale), rtol=1e-3)
            sites.append(Sites(f.loc + offset @ inverse.T, f.log_scale, f.lengthscale))
        return sites

    def roots(self) -> list[Tensor]:
        roots = [(f.design(f.log_scale, f.lengthscale) @ f.scale_tril).T for f in self.latents]
        return self._joined(roots, lambda terms: torch.block_diag(*terms))

    def band(self, stencil: Stencil) -> list[Tensor]:
        return [
            stencil(mean) + mean.new_tensor([[-2], [2]]) * stencil(root).norm(dim=0)
            for mean, root in zip(self.mean(), self.roots(), strict=True)
        ]


class SpreadPosterior(GuidePosterior):
    """The guides' mean, with one covariance RᵀR for all latents. `spread` is R, `(r, K, size)`."""

    def __init__(self, latents: Sequence[Latent], terms: int, spread: np.ndarray) -> None:
        super().__init__(latents, terms)
        self._spread = torch.from_numpy(np.array(spread, float, order="C"))

    @cached_property
    def _mean(self) -> Tensor:
        return torch.stack(self.mean())

    def roots(self) -> list[Tensor]:
        return list(self._spread.unbind(1))

    def draws(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Tensor]:
        noise = torch.from_numpy(rng.standard_normal((len(range(count)[part]), len(self._spread))))
        return list((self._mean + torch.tensordot(noise, self._spread, 1)).unbind(1))

    def sites(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Sites]:
        return self.nearest(self.draws(count, rng, part))


class SampledPosterior(Posterior):
    """Samples from MCMC or from any guide.

    Draws are evenly spaced among them, and not random, so that all of a model's latents take the
    same ones and keep their joint distribution.
    """

    def __init__(self, latents: Sequence[Latent], terms: int, samples: Sequence[Sites]) -> None:
        super().__init__(latents, terms)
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

    def __init__(self, latents: Sequence[Latent], terms: int, widened: bool = True) -> None:
        super().__init__([f.widened() for f in latents] if widened else latents, terms)

    def mean(self) -> list[Tensor]:
        return self._joined([torch.tensor(f.prior.centre) for f in self.latents], torch.cat)

    def sites(self, count: int, rng: np.random.Generator, part: slice = EVERY) -> list[Sites]:
        def draw(latent: Latent, wanted: int) -> Sites:
            loc, scale = latent.z_prior()
            z = loc + scale * torch.from_numpy(rng.standard_normal((wanted, len(loc))))
            return Sites(z, *map(torch.from_numpy, latent.prior.draw_hyperparameters(wanted, rng)))

        return [draw(latent, len(range(count)[part])) for latent in self.latents]
