"""What a margin would be at each of its rows, had that row been left out.

A fit leans towards its own rows, so their uniforms are tamer than new rows' and a copula would find
them too dependent. One Newton step takes each row out: with the latent's variance v and the row's
curvature c, the variance becomes v′ = v / (1 − vc), and the mean moves back by v′ times the score.
The row counts whole, since it stands for the correlated neighbours that leave with it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrocopula.inference.problems import Fit

MAX_LEVERAGE = 0.9
# A scale's score is far from linear, so one step can overshoot.
_MAX_STEP_OF_LATER_LATENTS = 0.7


class LeftOut(NamedTuple):
    """Each latent's mean and variance, `(K, n)`; and the first one's leverage vc, `(n,)`."""

    mean: Tensor
    variance: Tensor
    leverage: Tensor


def left_out(fit: Fit) -> LeftOut:
    design, (likelihood, data, _) = fit.problem.design, fit.problem.rows
    mean = design.nodes(fit.state.mean[0])[:, None, None, None]
    variance = design.pairs(fit.state.guide.covariance[0])[:, None, None, None]
    _, scores, triangle = likelihood.derivatives(data, mean.unbind())
    curvature = [
        score.square() if triangle is None else triangle[k * (k + 3) // 2]
        for k, score in enumerate(scores)
    ]
    leverage = (variance * torch.stack(curvature)).clamp(0, MAX_LEVERAGE)
    variance = variance / (1 - leverage)
    step = variance * torch.stack(list(scores))
    step[1:].clamp_(-_MAX_STEP_OF_LATER_LATENTS, _MAX_STEP_OF_LATER_LATENTS)
    tables = (mean - step)[:, 0, 0], variance[:, 0, 0], leverage[0, 0, 0]
    return LeftOut(*(torch.from_numpy(design.by_row(table)) for table in tables))
