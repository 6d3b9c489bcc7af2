"""A batch of posterior draws on the data: log-likelihoods, predictive draws and WAIC."""

import numpy as np
from tqdm import tqdm

from pyrocopula.data import Data
from pyrocopula.diagnostics.arviz import elpd_waic
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.memory import batches


def row_bar(total: int, progress: bool) -> tqdm:
    return tqdm(total=total, desc="Posterior", unit=" rows", leave=False, disable=not progress)


def log_likelihood(draws: ConditionalVine, data: Data, bar: tqdm) -> np.ndarray:
    """log c of each row under each draw, `(draws, n)`."""
    result = np.empty((*draws.batch, len(data)))
    for rows in draws.batches(len(data)):
        result[:, rows] = draws.log_prob(data.upper[rows], data.positions[rows])
        bar.update(rows.stop - rows.start)
    return result


def predictive(
    draws: ConditionalVine, positions: np.ndarray, rng: np.random.Generator, bar: tqdm
) -> np.ndarray:
    """A new row at each position under each draw, `(draws, n, d)`, in float32."""
    result = np.empty((*draws.batch, len(positions), draws.dimensions), dtype=np.float32)
    margin = np.finfo(np.float32).eps
    for rows in draws.batches(len(positions)):
        drawn = draws.draw(rng.random(result[:, rows].shape), positions[rows])
        result[:, rows] = drawn.clip(margin, 1 - margin)
        bar.update(rows.stop - rows.start)
    return result


def waic(draws: ConditionalVine, data: Data, progress: bool = False) -> float:
    """−elpd over the number of rows. It is a sum over rows, so they are taken a few at a time."""
    rows = data.informative_rows()
    if not draws.edges:
        return 0.0
    with row_bar(len(rows), progress) as bar:
        parts = (data.take(rows[part]) for part in batches(len(rows), 2 * draws.batch[0]))
        return -sum(elpd_waic(log_likelihood(draws, part, bar)) for part in parts) / len(rows)
