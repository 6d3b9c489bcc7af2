"""What a fit's row-by-row scores ∂ log p / ∂f say about its rows: how far they are independent."""

import numpy as np
import torch
from scipy import sparse

from pyrocopula.inference.natural import Fit
from pyrocopula.inference.rows import Rows

_WINDOWS = (2, 8, 32, 128)
_STRUCTURE = 4.5
_SPIKE = 5.5
_MAX_LEVERAGE = 0.9


@torch.no_grad()
def row_scores(rows: Rows, fit: Fit) -> np.ndarray:
    """At the latents' mean, `(K, n)`."""
    latents = rows.tensor(rows.at_chunks(fit.state.mean))[:, None, None]
    result = np.empty((len(latents), rows.count + 1))  # the last entry takes the padding
    for block in rows.blocks:
        scores = fit.likelihood.scores(block, latents[..., block.chunks])[1]
        result[:, block.rows] = scores[:, 0].cpu().numpy()
    return result[:, :-1]


def design_effects(
    rows: Rows, fit: Fit, scores: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each latent: κ, how many rows carry one independent row's evidence about its curve; and
    how many directions that rests on.

    κ = tr(S V) / tr(S H), where S is the posterior covariance of the curve less its mean, V the
    covariance of the groups' summed scores, and H the curvature.
    """
    assert fit.solution is not None
    matrix = rows.basis.stencil(rows.row_positions).matrix()
    effects, directions = np.ones((2, len(scores)))
    for k, own in enumerate(scores):
        curvature = fit.solution.observations.precision[k, k] / rows.weight
        root = fit.solution.covariance_root(k)
        root = root - (root @ curvature / max(curvature.sum(), 1e-300))[:, None]
        total = float(np.square(root).sum(0) @ curvature)

        def by_group(values: np.ndarray) -> np.ndarray:
            return (sparse.csr_array((values, (groups, np.arange(len(groups))))) @ matrix).toarray()

        pulls = by_group(own) @ root.T
        sizes = np.square(pulls).sum(1)
        # The fit has absorbed this share of each group's own pull.
        shares = by_group(np.ones(len(own)))
        shares *= rows.weight * curvature / shares.sum(0).clip(1e-12)
        leverage = (np.square(pulls @ root) * shares).sum(1) / sizes.clip(1e-300)
        if total > 0:
            effects[k] = (sizes / (1 - leverage.clip(max=_MAX_LEVERAGE))).sum() / total
        directions[k] = rows.weight * total
    return effects, directions


def lag_one(values: np.ndarray) -> float:
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred + 1e-300))


def local_excess(rows: Rows, scores: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """For each row, how far the scores of its neighbours in x agree beyond chance; mostly 0.

    It is what a finer curve could still explain. Rows of one group may agree, and do not count.
    """
    order = np.lexsort((scrambled(rows.count), rows.row_positions[:, 0]))
    excess = np.zeros(rows.count)
    for own in scores[:, order]:
        own = own - own.mean()
        own = (own / (own.std() or 1) * min(1, rows.weight if groups is None else 1) ** 0.5).clip(
            -3, 3
        )
        for window in (w for w in _WINDOWS if 8 * w <= rows.count):
            bins = np.arange(rows.count) // window
            parts, owner = own, bins
            if groups is not None:
                keys, cell = np.unique(
                    bins * (groups.max() + 1) + groups[order], return_inverse=True
                )
                parts, owner = np.bincount(cell, own), keys // (groups.max() + 1)
            sums, squares, fourths = (np.bincount(owner, parts**power) for power in (1, 2, 4))
            cross = sums**2 - squares
            spread = np.sqrt(2 * (squares**2 - fourths).clip(0).sum()) + 1e-300
            is_spread_out = cross.sum() > _STRUCTURE * spread
            local = sums**2 / np.maximum(squares.mean() + 1e-300, squares / 4)
            found = np.where(local > (1 if is_spread_out else _SPIKE**2), local, 0)
            excess[order] += (found / window)[bins] * (cross > 0)[bins]
    return excess


def scrambled(count: int) -> np.ndarray:
    """Fixed numbers in (0, 1), any run of which covers that interval evenly."""
    return (np.arange(1, count + 1) * (5**0.5 - 1) / 2) % 1
