"""What a vine without hidden roots would gain on held-out rows, estimated in a moment.

Each estimate is in nats a row. They are the rivals that hidden factors must beat.
"""

import numpy as np
from scipy.special import ndtri

from pyrocopula.data import Data

_BINS, _ROWS_A_BIN = 8, 150
_CELLS, _ROWS_A_CELL = 16, 25
_WORK = 8_000_000  # trees times pairs; it only bounds the time


def mean_scores(data: Data) -> np.ndarray:
    """Each interval's mean normal score, `(n, d)` in float32, with 0 at gaps."""
    found = np.empty(data.upper.shape, np.float32)
    for k in range(found.shape[1]):
        lower, upper = data.column(k)
        found[:, k] = high = ndtri(upper.clip(1e-10, 1 - 1e-10))
        if lower is not upper:
            drop = np.exp(-(ndtri(lower) ** 2) / 2) - np.exp(-(ndtri(upper) ** 2) / 2)
            width = upper - lower
            found[:, k] = np.where(width > 1e-7, drop / width.clip(1e-7) / np.sqrt(2 * np.pi), high)
    return np.nan_to_num(found, copy=False)


def gaussian_trees(
    data: Data, is_held: np.ndarray, effect: float, root: int | None = None
) -> float:
    """Of a Gaussian C-vine, or of the one tree of a given `root`. Schwarz's criterion makes each
    edge independent, constant, or a step function of x."""
    scores, width = mean_scores(data), len(data.names)
    bins = data.basis.bins(data.positions, int(np.clip(len(data) // _ROWS_A_BIN, 1, _BINS)))
    parts = [[scores[(bins == b) & side] for b in np.unique(bins)] for side in (~is_held, is_held)]
    counts = np.array([list(map(len, side)) for side in parts])
    moments = np.array([[own.T @ own / max(1, len(own)) for own in side] for side in parts])
    # A unit that is silent in one bin would otherwise make a single spike count without bound.
    variances = np.einsum("bii->bi", moments[0])
    unit = np.sqrt(np.maximum(variances, variances.mean(0) / 2).clip(1e-6))
    moments /= unit[:, :, None] * unit[:, None]
    rows, shares = counts[0] / effect, counts / counts.sum(1, keepdims=True)
    price, left, total = np.log(rows.sum() + 1) / 2, np.ones(width, bool), 0.0
    for _ in range(1 if root is not None else min(width - 1, _WORK // width**2)):
        strength = np.einsum(
            "b,bij->i",
            shares[0],
            np.square(moments[0] * left) * (1 - np.eye(width, dtype=np.float32)),
        )
        k = int(np.where(left, strength, -1).argmax()) if root is None else root
        left[k] = False
        sizes = np.sqrt(np.einsum("bii->bi", moments[0]).clip(1e-6))
        local = (moments[0, :, k] / sizes.clip(1) / sizes[:, [k]].clip(1) * left).clip(
            -0.9999, 0.9999
        )
        choices = np.stack(np.broadcast_arrays(0 * local, shares[0] @ local, local))
        costs = np.array([0, np.log(width) + price, np.log(width) + price * len(rows) / 2])[:, None]
        best = (rows @ -np.log1p(-(choices**2)) / 2 - costs).argmax(0)
        rho = np.take_along_axis(choices, best[None, None], 0)[0].astype(np.float32)
        rest, before = np.sqrt(1 - rho**2), np.einsum("bii->b", moments[1])
        for _ in range(2):
            moments = ((moments - rho[..., None] * moments[:, :, [k]]) / rest[..., None]).swapaxes(
                2, 3
            )
        total += shares[1] @ ((before - np.einsum("bii->b", moments[1])) / 2 - np.log(rest).sum(1))
    return float(total)


def free_form_tree(data: Data, is_held: np.ndarray, root: int) -> float:
    """Of that root's tree, with a histogram for each edge. It sees any shape, but not x."""
    side = int(np.clip(np.sqrt(np.count_nonzero(~is_held) / _ROWS_A_CELL), 2, _CELLS))
    rng, total = np.random.default_rng(0), 0.0
    # Ties are spread at random, since where their intervals lie tells of x.
    spread = (
        low + rng.random(len(low)) * (high - low)
        for low, high in map(data.column, range(len(data.names)))
    )
    cells = np.column_stack(
        [np.nan_to_num((u * side).clip(0, side - 1), nan=side).astype(np.int16) for u in spread]
    )
    for k in np.flatnonzero(np.arange(len(data.names)) != root):
        joint = cells[:, root] * (side + 1) + cells[:, k]
        fitted, held = (
            np.bincount(joint[rows], minlength=(side + 1) ** 2).reshape(side + 1, -1)[:-1, :-1]
            for rows in (~is_held, is_held)
        )
        expected = np.outer(fitted.sum(1), fitted.sum(0)) / max(1, fitted.sum())
        total += max(0.0, (held * np.log((fitted + 1) / (expected + 1))).sum())
    return total / np.count_nonzero(is_held)
