"""A mixture's parameters, weights and τ along x, with posterior bands."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr
from torch import Tensor

from pyrocopula.covariates.beyond import Scenarios, draws_at
from pyrocopula.gp.elements import canonical
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.sticks import stick_weights
from pyrocopula.gp.tau import MixtureTau
from pyrocopula.memory import FORMULA, batches

_LONG_X = 512


def curve_table(gp: MixtureGP, positions: np.ndarray, draws: int, seed: int | None) -> pd.DataFrame:
    """A column for each curve at the latents' mean, and `_lower` and `_upper` for its ±2σ band.

    A parameter's band is its link at the latent's own. Those of weights and τ are the
    same quantiles (2.3% and 97.7%) of posterior draws.
    """
    basis = gp.basis
    index = basis.decode(positions)
    if not gp.latents:
        return pd.DataFrame(0.0, index=index, columns=["tau", "tau_lower", "tau_upper"])
    posterior = _Curves(gp, draws, seed)

    def evaluate(
        function: Callable[[np.ndarray], np.ndarray], at: np.ndarray, width: int
    ) -> np.ndarray:
        """A few positions at a time, since `function` holds `width` values for each."""
        return np.concatenate([function(at[part]) for part in batches(max(len(at), 1), 16 * width)])

    parameters = evaluate(posterior.parameters, positions, max(FORMULA, draws // 4))
    centre = evaluate(posterior.centre, positions, 16)
    # A band's width changes slowly, so for a long x it is interpolated from the nodes.
    is_plain = len(basis.terms) == 1 and Scenarios.of(basis, positions) is None
    if is_plain and len(positions) > max(basis.size, _LONG_X):
        reach = basis.interpolate(evaluate(posterior.reach, basis.nodes, draws), positions)
    else:
        reach = evaluate(posterior.reach, positions, draws)
    weights = [f"{e.name}.weight" for e in gp.elements if len(gp.elements) > 1]
    least = np.array([0] * len(weights) + [-1])[:, None]
    derived = np.concatenate([centre, (centre + reach).clip(least, 1)], axis=-1)
    names = [*gp.names[: parameters.shape[1]], *weights, "tau"]
    curves = dict(zip(names, np.hstack([parameters, derived]).transpose(1, 2, 0), strict=True))
    elements, ends = canonical(gp.elements), ("", "_lower", "_upper")
    shown = [f"{e.name}.{p.name}" for e in elements for p in e.family.parameters]
    shown += [f"{e.name}.weight" for e in elements if weights] + ["tau"]
    return pd.DataFrame({n + end: curves[n][k] for n in shown for k, end in enumerate(ends)}, index)


class _Curves:
    """The curves at some positions. Each method gives `(positions, curves, ...)`."""

    def __init__(self, gp: MixtureGP, draws: int, seed: int | None) -> None:
        self._posterior, self._basis = gp.posterior, gp.basis
        self._links = [p.link for element in gp.elements for p in element.family.parameters]
        self._means = self._posterior.mean()
        self._draws = self._posterior.draws(draws, np.random.default_rng(seed))
        spans = []
        for grids in map(torch.vstack, zip(self._means, self._draws, strict=True)):
            ends = [torch.stack(grids[:, part].aminmax(dim=1)) for part in gp.basis.slices]
            spans.append(torch.stack(ends).sum(0))
        self._tau = MixtureTau(gp.elements, spans)

    def parameters(self, positions: np.ndarray) -> np.ndarray:
        """Each parameter, with its lower and upper bound."""
        if not self._links:
            return np.empty((len(positions), 0, 3))
        stencil, curves = self._basis.stencil(positions), []
        bands, beyond = self._posterior.band(stencil), Scenarios.of(self._basis, positions)
        for link, grid, drawn, band in zip(
            self._links, self._means, self._draws, bands, strict=False
        ):
            if beyond is not None:
                values = draws_at(self._basis, drawn, positions[beyond.rows])
                band[:, beyond.rows] = values.quantile(values.new_tensor(ndtr([-2, 2])), dim=0)
            mean, ends = link(stencil(grid)), link(band)
            curves.append(
                torch.stack([mean, ends.amin(0).minimum(mean), ends.amax(0).maximum(mean)], -1)
            )
        return torch.stack(curves, dim=1).numpy()

    def centre(self, positions: np.ndarray) -> np.ndarray:
        """Any weights, and τ, at the latents' mean."""
        return self._derived(list(map(self._basis.stencil(positions), self._means)))[..., None]

    def reach(self, positions: np.ndarray) -> np.ndarray:
        """How far the lower and upper bounds lie from `centre`."""
        latents = [draws_at(self._basis, grids, positions).T for grids in self._draws]
        bounds = np.quantile(self._derived(latents), ndtr([-2, 2]), axis=1)
        return np.moveaxis(bounds, 0, -1) - self.centre(positions)

    def _derived(self, latents: Sequence[Tensor]) -> np.ndarray:
        tau, sticks = self._tau(latents)[..., None], list(latents[len(self._links) :])
        return np.concatenate([stick_weights(sticks).numpy(), tau], axis=-1) if sticks else tau
