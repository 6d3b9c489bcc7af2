"""A mixture's parameters, weights and τ along x, with posterior bands."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr
from torch import Tensor

from pyrocopula.domain import Domain
from pyrocopula.gp.elements import canonical
from pyrocopula.gp.mixture import MixtureGP, Stencil
from pyrocopula.gp.sticks import stick_weights
from pyrocopula.models.tau import MixtureTau

_VALUES_AT_ONCE = 2**18
_LONG_X = 512
# τ is tabulated this many posterior standard deviations to each side of a latent's mean.
_REACH = 4


def curve_table(
    gp: MixtureGP, domain: Domain, positions: np.ndarray, draws: int, seed: int | None
) -> pd.DataFrame:
    """A column for each curve at the latents' mean, and `_lower` and `_upper` for its ±2σ band.

    A parameter's band is its link at the latent's mean ± 2 s.d. Those of weights and τ are the
    same quantiles (2.3% and 97.7%) of posterior draws.
    """
    index = domain.decode(positions)
    if not gp.latents:
        return pd.DataFrame(0.0, index=index, columns=["tau", "tau_lower", "tau_upper"])
    posterior = _Posterior(gp, draws, seed)

    def evaluate(
        function: Callable[[Stencil], np.ndarray], at: np.ndarray, width: int
    ) -> np.ndarray:
        """A few positions at a time, since `function` holds `width` values for each."""
        step = max(1, _VALUES_AT_ONCE // width)
        chunks = (at[start : start + step] for start in range(0, max(len(at), 1), step))
        return np.concatenate([function(Stencil(domain, chunk)) for chunk in chunks])

    rank = max(len(root) for root in posterior.roots)
    parameters = evaluate(posterior.parameters, positions, rank)
    centre = evaluate(posterior.centre, positions, 16)
    # A band's width changes slowly, so for a long x it is interpolated from the nodes.
    if len(positions) > max(domain.size, _LONG_X):
        reach = domain.interpolate(evaluate(posterior.reach, domain.nodes, draws), positions)
    else:
        reach = evaluate(posterior.reach, positions, draws)
    weights = [f"{e.name}.weight" for e in canonical(gp.elements) if len(gp.elements) > 1]
    least = np.array([0] * len(weights) + [-1])[:, None]
    derived = np.concatenate([centre, (centre + reach).clip(least, 1)], axis=-1)
    names = [*gp.latent_names[: parameters.shape[1]], *weights, "tau"]
    columns = [name + end for name in names for end in ("", "_lower", "_upper")]
    table = np.concatenate([parameters, derived], axis=1).reshape(len(index), len(columns))
    return pd.DataFrame(table, index=index, columns=columns)[_canonical_columns(gp, columns)]


def _canonical_columns(gp: MixtureGP, columns: list[str]) -> list[str]:
    """The parameters' columns in the order of the mixture's name, and then the others."""
    order = [f"{e.name}.{p.name}" for e in canonical(gp.elements) for p in e.family.parameters]
    first = [name + end for name in order for end in ("", "_lower", "_upper")]
    return first + columns[len(first) :]


class _Posterior:
    """The curves at the positions of a stencil. Each method gives `(positions, curves, ...)`."""

    def __init__(self, gp: MixtureGP, draws: int, seed: int | None) -> None:
        self._elements, self._means = gp.elements, gp.means()
        self._links = [p.link for element in gp.elements for p in element.family.parameters]
        self.roots = [latent.covariance_root() for latent in gp.latents]
        rng = np.random.default_rng(seed)
        self._noise = [torch.from_numpy(rng.standard_normal((draws, len(r)))) for r in self.roots]
        spreads = [_REACH * root.norm(dim=0) for root in self.roots]
        ranges = [
            (float((mean - spread).min()), float((mean + spread).max()))
            for mean, spread in zip(self._means, spreads, strict=True)
        ]
        self._tau = MixtureTau(gp.elements, ranges)

    def parameters(self, stencil: Stencil) -> np.ndarray:
        """Each parameter, with its lower and upper bound."""
        curves = []
        for link, grid, root in zip(self._links, self._means, self.roots, strict=False):
            mean, spread = stencil(grid), 2 * stencil(root).square().sum(dim=0).sqrt()
            ends = link(mean - spread), link(mean + spread)
            curves.append(torch.stack([link(mean), torch.minimum(*ends), torch.maximum(*ends)], -1))
        return torch.stack(curves, dim=1).numpy()

    def centre(self, stencil: Stencil) -> np.ndarray:
        """Any weights, and τ, at the latents' mean."""
        return self._derived([stencil(mean) for mean in self._means])[..., None]

    def reach(self, stencil: Stencil) -> np.ndarray:
        """How far the lower and upper bounds lie from `centre`."""
        parts = zip(self._means, self._noise, self.roots, strict=True)
        latents = [stencil(mean)[:, None] + stencil(root).T @ z.T for mean, z, root in parts]
        bounds = np.quantile(self._derived(latents), ndtr([-2, 2]), axis=1)
        return np.moveaxis(bounds, 0, -1) - self.centre(stencil)

    def _derived(self, latents: Sequence[Tensor]) -> np.ndarray:
        tau, sticks = self._tau(latents)[..., None], list(latents[len(self._links) :])
        if not sticks:
            return tau
        order = [self._elements.index(element) for element in canonical(self._elements)]
        return np.concatenate([stick_weights(sticks).numpy()[..., order], tau], axis=-1)
