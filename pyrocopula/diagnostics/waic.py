"""A batch of posterior draws on the data: log-likelihoods, predictive draws and WAIC."""

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from pyrocopula.data import Data
from pyrocopula.distributions.numerics import exp_
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.margins.joint import ConditionalJoint
from pyrocopula.memory import batches

Drawn = ConditionalVine | ConditionalJoint
"""A distribution for every x, at a batch of values of its latents."""


def row_bar(total: int, progress: bool) -> tqdm:
    return tqdm(total=total, desc="Posterior", unit=" rows", leave=False, disable=not progress)


def log_likelihood(draws: Drawn, data: Data, bar: tqdm) -> np.ndarray:
    """log c of each row under each draw, `(draws, n)`."""
    result = np.empty((*draws.batch, len(data)))
    for rows in draws.batches(len(data)):
        result[:, rows] = draws.log_likelihood(data.take(rows))
        bar.update(rows.stop - rows.start)
    return result


def predictive(draws: Drawn, positions: np.ndarray, seed: int | None, bar: tqdm) -> np.ndarray:
    """A new row at each position under each draw, `(draws, n, d)`, in float32."""
    result = np.empty((*draws.batch, len(positions), draws.dimensions), dtype=np.float32)
    rng = np.random.default_rng(seed)
    for rows in draws.batches(len(positions)):
        result[:, rows] = draws.draw(
            rng.random((*result[:, rows].shape[:2], draws.noise)), positions[rows]
        )
        bar.update(rows.stop - rows.start)
    return result


def pointwise_waic(log_likelihood: Tensor) -> Tensor:
    """var(log p) − log mean(p), in nats, over the posterior draws on the first axis.

    It is minus the pointwise elpd of `arviz.waic`, which ArviZ 1.x lacks. The searches use it too.
    """
    peak = log_likelihood.amax(0)
    below = log_likelihood - peak
    variance = (below - below.mean(0)).square_().mean(0)
    return variance - exp_(below).mean(0).log_() - peak


def waic(draws: Drawn, data: Data, progress: bool = False) -> float:
    """−elpd over the number of rows. It is a sum over rows, so they are taken a few at a time."""
    rows = data.informative_rows(draws.least_values)
    with row_bar(len(rows), progress) as bar:
        parts = (data.take(rows[part]) for part in batches(len(rows), 2 * draws.batch[0]))
        logs = (torch.from_numpy(log_likelihood(draws, part, bar)) for part in parts)
        return sum(float(pointwise_waic(own).sum()) for own in logs) / len(rows)
