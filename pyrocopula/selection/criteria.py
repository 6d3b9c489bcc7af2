"""WAIC, computed as the rows stream past. It equals ArviZ's on the same draws."""

import torch
from torch import Tensor

from pyrocopula.inference.natural import Fit, draw_latents
from pyrocopula.inference.rows import Rows
from pyrocopula.inference.scores import log_density

_PAIRS = 3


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
    latents = draw_latents(rows, fit.posterior.mean, fit.posterior.variance, _PAIRS)
    total = 0.0
    for block in rows.blocks:
        values = log_density(fit.elements, block, latents[..., block.chunks])
        total += block.total(pointwise_waic(values)[None])
    return total / rows.count
