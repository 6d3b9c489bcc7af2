"""A batch of posterior draws on the data: log-likelihoods, predictive draws and WAIC."""

import numpy as np
from scipy.special import logsumexp
from tqdm import tqdm

from pyrocopula.data import Data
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
        result[:, rows] = draws.draw(rng.random(result[:, rows].shape), positions[rows])
        bar.update(rows.stop - rows.start)
    return result


def elpd_waic(log_likelihood: np.ndarray) -> float:
    """Σ_rows log mean(p) − var(log p), in nats, for log p of shape `(draws, rows)`.

    The variance divides by the number of draws, as in `arviz.waic`, which ArviZ 1.x lacks.
    """
    fit = logsumexp(log_likelihood, axis=0) - np.log(len(log_likelihood))
    return float((fit - log_likelihood.var(axis=0)).sum())


def waic(draws: Drawn, data: Data, progress: bool = False) -> float:
    """−elpd over the number of rows. It is a sum over rows, so they are taken a few at a time."""
    rows = data.informative_rows(draws.least_values)
    with row_bar(len(rows), progress) as bar:
        parts = (data.take(rows[part]) for part in batches(len(rows), 2 * draws.batch[0]))
        return 0.0 - sum(elpd_waic(log_likelihood(draws, part, bar)) for part in parts) / len(rows)
