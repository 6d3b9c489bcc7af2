"""What edges between the columns themselves would explain, estimated in a moment.

They are the rivals that hidden factors must beat. Gains are in nats a row.
"""

from dataclasses import replace

import numpy as np

from pyrocopula import control
from pyrocopula.data import Data, mean_score

_BINS, _ROWS_A_BIN = 8, 150
_NARROW = 0.05  # ties that are no wider hide nothing of a tail
_RIDGE = 0.05  # it keeps a table with more columns than rows invertible
_WORK = 8_000_000  # trees times pairs; it only bounds the time


def mean_scores(data: Data) -> np.ndarray:
    """Each interval's mean normal score, `(n, d)` in float32, with 0 at gaps."""
    found = np.empty(data.upper.shape, np.float32)
    for k in range(len(data.names)):
        found[:, k] = mean_score(*data.column(k))
    return np.nan_to_num(found, copy=False)


def gaussian_trees(
    data: Data, is_held: np.ndarray, effect: float, root: int | None = None, trees: int = 10**6
) -> float:
    """The held-out gain of a Gaussian C-vine's first `trees`, or of a given `root`'s. Schwarz's
    criterion makes each edge independent, constant, or a step function of x."""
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
    for _ in range(1 if root is not None else min(trees, width - 1, _WORK // width**2)):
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


def uneven_tails(data: Data, root: int) -> float:
    """What that root's edges gain by being tighter in one tail than in the other: their variance
    across the diagonal may differ between its two halves. Wide ties look so anyway, and count 0."""
    scores, total = mean_scores(data), 0.0
    is_sharp = np.nanmax(data.upper - data.lower, 0, initial=0) < _NARROW
    for k in np.flatnonzero(is_sharp & is_sharp[root] & (np.arange(len(is_sharp)) != root)):
        a, b = (both := scores[:, np.array([root, k])])[both.all(1)].T
        b = b * np.sign(a @ b)
        if (is_high := a + b > 0).any() and not is_high.all():
            low, high = (np.var((a - b)[half]) + 1e-12 for half in (~is_high, is_high))
            total += np.log((low + high) / 2 / np.sqrt(low * high)) / 2
    return float(total)


def lone_pairs(data: Data) -> dict[tuple[int, int], float]:
    """Those whose partial correlation is far above any other that either has, which makes them
    an edge; and their plain correlation."""
    scores = mean_scores(data)
    scores /= np.linalg.norm(scores, axis=0).clip(1e-9)
    plain = scores.T @ scores
    inverse = np.linalg.inv(plain + _RIDGE * np.eye(len(plain)))
    sizes = np.abs(inverse) / np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal()))
    np.fill_diagonal(sizes, 0)
    (second, first), partner = np.sort(sizes, axis=1)[:, -2:].T, sizes.argmax(1)
    is_lone = first > control.LONE_PAIR * np.maximum(second, 2 / np.sqrt(len(data)))
    mutual = [(a, b) for a, b in enumerate(partner.tolist()) if a < b and partner[b] == a]
    return {pair: float(plain[pair]) for pair in mutual if is_lone[list(pair)].all()}


def kept_apart(data: Data, pairs: list[tuple[int, int]]) -> Data:
    """With each pair's columns hidden in turn, so that no row has both."""
    if not pairs:
        return data
    is_hidden = np.zeros(data.upper.shape, bool)
    for a, b in pairs:
        is_hidden[:, a] = (np.arange(len(data)) % 2 == 0) & ~np.isnan(data.upper[:, b])
        is_hidden[:, b] = ~is_hidden[:, a] & ~np.isnan(data.upper[:, a])
    upper = np.where(is_hidden, np.nan, data.upper)
    lower = np.where(is_hidden, np.nan, data.lower) if data.has_ties else upper
    return replace(data, lower=lower, upper=upper)
