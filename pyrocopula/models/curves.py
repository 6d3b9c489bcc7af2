"""A mixture's parameters, weights and τ along x, with posterior bands."""

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr
from torch import Tensor

from pyrocopula.distributions.pair import PairCopula
from pyrocopula.domain import Domain
from pyrocopula.gp.elements import canonical
from pyrocopula.gp.mixture import MixtureGP, Stencil

# Where τ needs quadrature: its order for the curve, and for the many draws behind its band.
_TAU_ORDER, _BAND_TAU_ORDER = 24, 6
_TAU_DRAWS = 200


def curve_table(
    gp: MixtureGP, domain: Domain, positions: np.ndarray, draws: int, seed: int | None
) -> pd.DataFrame:
    """A column for each curve at the latents' mean, and `_lower` and `_upper` for its ±2σ band.

    A parameter's band is its link at the latent's mean ± 2 s.d. Those of weights and τ are the
    same quantiles (2.3% and 97.7%) of posterior draws.
    """
    stencil = Stencil(domain, positions)
    centre = _curves(gp, gp.mean_copula(stencil))
    bands: dict[str, np.ndarray] = {}
    links = [p.link for element in gp.elements for p in element.family.parameters]
    for name, latent, link in zip(gp.latent_names, gp.latents, links, strict=False):
        mean, spread = stencil(latent.mean()), stencil(latent.covariance_root()).norm(dim=0)
        bands[name] = np.sort(torch.stack([link(mean - 2 * spread), link(mean + 2 * spread)]), 0)
    # τ and its band are computed at the grid's nodes, if those are fewer, and interpolated.
    at_nodes = len(positions) > domain.size and len(gp.elements) > 1
    sites = Stencil(domain, domain.nodes) if at_nodes else stencil
    count = domain.size if at_nodes else len(positions)
    grids = gp.draws(draws, np.random.default_rng(seed))
    tau = gp.mean_copula(sites)._tau(_TAU_ORDER).expand(count)
    coarse = gp.mean_copula(sites)._tau(_BAND_TAU_ORDER)
    few = grids if len(grids) == 1 else [grid[:_TAU_DRAWS] for grid in grids]
    taus = gp.copula(few, sites)._tau(_BAND_TAU_ORDER) - coarse + tau
    sampled = _curves(gp, gp.copula(grids, sites)) | {"tau": taus.reshape(-1, count)}
    centre["tau"] = stencil(tau) if at_nodes else tau
    for name in centre.keys() - bands.keys():
        band = torch.from_numpy(np.quantile(sampled[name], ndtr([-2, 2]), axis=0))
        bands[name] = (stencil(band) if at_nodes else band).numpy()
    columns = {}
    for name, values in centre.items():
        columns |= {
            name: values.numpy(),
            f"{name}_lower": bands[name][0],
            f"{name}_upper": bands[name][1],
        }
    return pd.DataFrame(columns, index=domain.decode(positions))


def _curves(gp: MixtureGP, copula: PairCopula) -> dict[str, Tensor]:
    curves = gp.curves(copula)
    if "weights" in curves:
        weights = zip(canonical(gp.elements), curves.pop("weights").unbind(-1), strict=True)
        curves |= {f"{element.name}.weight": weight for element, weight in weights}
    return curves
