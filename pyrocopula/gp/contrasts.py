"""Differences that a posterior implies: of τ between values of x, and those that a term makes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr

from pyrocopula.covariates import Basis
from pyrocopula.covariates.beyond import draws_at
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.posterior import SpreadPosterior
from pyrocopula.gp.tau import MixtureTau
from pyrocopula.memory import batches


class Contrast(NamedTuple):
    """τ(x₂) − τ(x₁), and its 95% interval. Each is a number, or an array if an x was one."""

    value: float | np.ndarray
    lower: float | np.ndarray
    upper: float | np.ndarray


def tau_contrast(
    gp: MixtureGP,
    first: np.ndarray,
    second: np.ndarray,
    loose: np.ndarray | None,
    draws: int,
    seed: int | None,
) -> np.ndarray:
    """The value, lower and upper bound, `(3, n)`, for two sets of n positions.

    Smoothing pulls a curve's extremes together, so the interval is that of the fit's `loose`
    posterior, if it has one: an offset to the latents' mean, and then a root of their covariance.
    """
    if not gp.latents:
        return np.zeros((3, len(first)))
    posterior, rng = gp.posterior, np.random.default_rng(seed)
    means, drawn = posterior.mean(), posterior.draws(draws, rng)
    if loose is not None and isinstance(posterior, SpreadPosterior):
        offsets = loose[0] + np.tensordot(
            rng.standard_normal((draws, len(loose) - 1)), loose[1:], 1
        )
        drawn = list((torch.stack(means) + torch.from_numpy(offsets)).unbind(1))

    def part(rows: slice) -> np.ndarray:
        at = np.vstack([first[rows], second[rows]])
        latents = [
            torch.vstack([gp.basis.stencil(at)(mean), draws_at(gp.basis, grids, at)])
            for mean, grids in zip(means, drawn, strict=True)
        ]
        before, after = np.hsplit(MixtureTau(gp.elements, latents)(latents), 2)
        change = after - before
        lower, upper = np.quantile(change[1:], ndtr([-2, 2]), axis=0)
        return np.vstack([change[0], np.minimum(lower, change[0]), np.maximum(upper, change[0])])

    return np.hstack([part(rows) for rows in batches(len(first), 32 * draws)])


def term_effect(gp: MixtureGP, t: int, positions: np.ndarray, seed: int | None) -> pd.DataFrame:
    """A term's part of each latent at its own positions, less its average over the rows."""
    term, part = gp.basis.terms[t], gp.basis.slices[t]
    columns: dict[str, torch.Tensor] = {}
    drawn = gp.posterior.draws(1000, np.random.default_rng(seed))
    for name, mean, grids in zip(gp.names, gp.posterior.mean(), drawn, strict=True):
        value = term.stencil(positions)(mean[part]) - _average(term, mean[part])
        spread = draws_at(term, grids[:, part], positions) - _average(term, grids[:, part])[:, None]
        reach = 2 * (spread - value).square().mean(0).sqrt()
        columns |= {name: value, f"{name}_lower": value - reach, f"{name}_upper": value + reach}
    return pd.DataFrame(columns, index=term.decode(positions))


def term_sizes(gp: MixtureGP) -> list[float]:
    """For each term, the root mean square over the rows of the change that it makes to τ."""
    basis, means = gp.basis, gp.posterior.mean()
    if not means:
        return [0.0] * len(basis.terms)
    whole, sizes = [basis.stencil(basis.support)(mean) for mean in means], []
    for (term, at), part in zip(basis.each_term(basis.support), basis.slices, strict=True):
        latents = [
            torch.stack([f, f - term.stencil(at)(mean[part]) + _average(term, mean[part])])
            for f, mean in zip(whole, means, strict=True)
        ]
        change = np.diff(MixtureTau(gp.elements, latents)(latents), axis=0)[0]
        sizes.append(float(np.sqrt(change**2 @ basis.mass)))
    return sizes


def _average(term: Basis, grids: torch.Tensor) -> torch.Tensor:
    return term.stencil(term.support)(grids) @ torch.tensor(term.mass)
