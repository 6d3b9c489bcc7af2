"""How a fitted mixture is judged: by WAIC, or on held-out groups."""

import numpy as np
import torch
from torch import Tensor

from pyrocopula.inference.natural import Fit, draw_latents, pseudo_observations, score_moments
from pyrocopula.inference.posterior import Posterior
from pyrocopula.inference.rows import Rows
from pyrocopula.inference.scores import log_density, log_density_and_scores

_WAIC_PAIRS = 3


def pointwise_waic(log_likelihood: Tensor) -> Tensor:
    """Each row's var(log p) − log mean(p), over the draws on the first axis, in nats."""
    centre = log_likelihood.mean(0)
    deviation = log_likelihood - centre
    peak = deviation.amax(0)
    variance = deviation.square().mean(0)
    return variance - deviation.sub_(peak).clamp_min_(-60).exp_().mean(0).log_() - peak - centre


@torch.no_grad()
def waic(rows: Rows, fit: Fit) -> float:
    """WAIC in nats a row, a block at a time. Independence scores 0, and lower is better."""
    if fit.posterior is None:
        return 0.0 - fit.elbo / rows.count
    latents = draw_latents(rows, fit.posterior.mean, fit.posterior.variance, _WAIC_PAIRS)
    total = 0.0
    for block in rows.blocks:
        values = log_density(fit.elements, block, latents[..., block.chunks])
        total += block.total(pointwise_waic(values)[None])
    return total / rows.count


@torch.no_grad()
def held_out_log_density(rows: Rows, fit: Fit, folds: np.ndarray) -> np.ndarray:
    """Each row's log c, `(n,)`, under the posterior mean that leaves its fold out.

    Pseudo-observations add up over rows, so a fold is removed by subtracting its share. The
    hyperparameters stay those of the whole fit.
    """
    count = int(folds.max()) + 1
    members = [rows.tensor(folds[b.rows] == np.arange(count)[:, None, None]) for b in rows.blocks]
    means = np.zeros((0, count, rows.domain.size))
    if fit.posterior is not None:
        means = _means_without_each_fold(rows, fit, fit.posterior, members)
    latents = rows.tensor(rows.at_chunks(means))[:, :, None]
    result = np.empty(rows.count + 1)
    for block, member in zip(rows.blocks, members, strict=True):
        values = log_density(fit.elements, block, latents[..., block.chunks])
        result[block.rows] = (values * member).sum(0).cpu().numpy()
    return result[:-1]


def _means_without_each_fold(
    rows: Rows, fit: Fit, posterior: Posterior, members: list[Tensor]
) -> np.ndarray:
    """The latents on the grid, `(K, folds, nodes)`."""
    latents = draw_latents(rows, posterior.mean, posterior.variance)
    moments = []
    for block, member in zip(rows.blocks, members, strict=True):
        _, scores = log_density_and_scores(fit.elements, block, latents[..., block.chunks])
        moments.append([score_moments(scores * (1 - fold)) for fold in member])
    kept = (pseudo_observations(rows, posterior.mean, list(m)) for m in zip(*moments, strict=True))
    means = [Posterior(posterior.prior, posterior.hyperparameters, rest).mean for rest in kept]
    return np.stack(means, axis=1)
