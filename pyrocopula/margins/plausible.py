"""A margin's prior, cut to the curves that keep its values on the data's scale.

The prior is wide, so that it suits any column, and its tails reach values such as 1e100. No
posterior goes there, so the cut changes only the prior's own draws.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from pyrocopula.gp.latent import Sites
from pyrocopula.gp.posterior import PriorPosterior
from pyrocopula.margins.margin import FittedMargin

_TRIES, _FEWEST = 4000, 200
_TAILS = np.array([[1e-3], [1 - 1e-3]])
_SPANS = 5.0  # how far beyond the fitted range a draw may reach, in widths of that range


def plausible_sites(margin: FittedMargin) -> list[Sites]:
    """A fixed sample of the cut prior. If too few of its draws are in range, the nearest count."""
    prior = PriorPosterior(margin.latents, len(margin.basis.terms), widened=False)
    sites = prior.sites(_TRIES, np.random.default_rng(margin.column.stream))
    at = margin.basis.long_run()
    margin = margin.with_latents(margin.latents, margin.spread)
    margin.columns = margin.without_past = None
    fitted = margin.predictive().icdf(_TAILS, at)
    low, high = fitted.min(), fitted.max()
    bounds = np.array([low, high]) + _SPANS * (high - low) * np.array([-1, 1])
    grids = [grid.clamp(-25, 25) for grid in prior.on_grid(sites)]
    with np.errstate(all="ignore"):
        below, above = margin.exact(grids).interval(bounds[:, None, None], at)
    outside = np.nan_to_num(np.maximum(below[0], 1 - above[1]).max(-1), nan=np.inf)
    most = max(_TAILS[0, 0], np.sort(outside)[_FEWEST])
    kept = torch.from_numpy(np.flatnonzero(outside <= most))
    return [Sites(*(values[kept] for values in own)) for own in sites]


class PriorPicks:
    """Within one run of a Pyro model, makes a margin's sites draw together from its cut prior."""

    def __init__(self, margin: FittedMargin, pools: dict[str, list[Sites]]) -> None:
        self._margin, self._pools, self._picks = margin, pools, dict[torch.Size, Tensor]()

    def values(self, number: int, key: str, shape: torch.Size) -> Tensor:
        if self._margin.name not in self._pools:
            self._pools[self._margin.name] = plausible_sites(self._margin)
        pool = getattr(self._pools[self._margin.name][number], key)
        if shape not in self._picks:
            self._picks[shape] = torch.randint(len(pool), shape, device="cpu")
        return pool[self._picks[shape]]

    def __call__(self, number: int, key: str, prior: TorchDistribution) -> TorchDistribution:
        return _Picked(prior, self, number, key)


class _Picked(TorchDistribution):
    """A site with its prior's density, and the draws of the `picks`."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, prior: TorchDistribution, picks: PriorPicks, number: int, key: str) -> None:
        self._prior, self._source = prior, (picks, number, key)
        super().__init__(prior.batch_shape, prior.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self._prior.support

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "_Picked":
        return _Picked(self._prior.expand(batch_shape), *self._source)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._prior.log_prob(value)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        picks, number, key = self._source
        like = self._prior.sample()
        return picks.values(number, key, torch.Size([*sample_shape, *self.batch_shape])).to(like)
