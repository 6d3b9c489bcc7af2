"""What a fit's row-by-row scores ∂ log p / ∂f say about its rows: how far they are independent."""

import numpy as np
import torch

from pyrocopula.covariates import Stencil
from pyrocopula.covariates.basis import scrambled
from pyrocopula.inference.evidence import times
from pyrocopula.inference.natural import Fit
from pyrocopula.inference.rows import Rows

_WINDOWS = (2, 8, 32, 128)
_STRUCTURE = 4.5
_SPIKE = 5.5
_MAX_LEVERAGE = 0.9


@torch.no_grad()
def row_scores(rows: Rows, fit: Fit, moved: np.ndarray | float = 0.0) -> np.ndarray:
    """At the latents' mean, or `moved` from it, `(K, 1)`: `(K, n)`."""
    latents = rows.tensor(rows.at_chunks(fit.state.mean) + moved)[:, None, None]
    result = np.empty((len(latents), rows.count + 1))  # the last entry takes the padding
    for block in rows.blocks:
        scores = fit.likelihood.scores(block, latents[..., block.chunks])[1]
        result[:, block.rows] = scores[:, 0].cpu().numpy()
    return result[:, :-1]


def group_sums(values: np.ndarray, groups: np.ndarray, stencil: Stencil) -> np.ndarray:
    """Each group's sum of the rows' values, on the grid: `(groups, nodes)`."""
    places, weights = groups * stencil.size + stencil.index.numpy(), values * stencil.weight.numpy()
    sums = np.bincount(places.ravel(), weights.ravel(), (groups.max() + 1) * stencil.size)
    return sums.reshape(-1, stencil.size)


def design_effects(
    rows: Rows, fit: Fit, scores: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each latent: κ, how many rows carry one independent row's evidence about its curve; and
    how many directions that rests on.

    κ = tr(S V) / tr(S H), where S is the posterior covariance of the curve less its mean, V the
    covariance of the groups' summed scores, and H the curvature.
    """
    assert fit.solution is not None
    stencil, first = rows.stencil, rows.basis.slices[0]
    index, weight = stencil.index.numpy(), stencil.weight.numpy()
    visits = np.bincount(index.ravel(), weight.ravel(), stencil.size).clip(1e-12)
    effects, directions = np.ones((2, len(scores)))
    constant = np.zeros(rows.basis.size)
    constant[first] = 1
    for k, own in enumerate(scores):
        precision = fit.solution.observations.block(k, k)
        curvature, root = times(precision, constant), fit.solution.covariance_root(k)
        root = root - np.outer(root @ curvature / max(curvature @ constant, 1e-300), constant)
        directions[k] = (root.T * times(precision, root.T)).sum()
        pulls = group_sums(own, groups, stencil) @ root.T
        sizes = np.square(pulls).sum(1)
        # The fit has absorbed this share of each group's own pull.
        a_row = ((constant * curvature / visits)[index] * weight).sum(0)
        moves = ((pulls @ root).take(groups * stencil.size + index) * weight).sum(0)
        leverage = np.bincount(groups, a_row * moves**2) / sizes.clip(1e-300)
        if directions[k] > 0:
            total = (sizes / (1 - leverage.clip(max=_MAX_LEVERAGE))).sum()
            effects[k] = rows.weight * total / directions[k]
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
            powers = parts, parts**2, np.square(parts**2)
            sums, squares, fourths = (np.bincount(owner, power) for power in powers)
            cross = sums**2 - squares
            spread = np.sqrt(2 * (squares**2 - fourths).clip(0).sum()) + 1e-300
            is_spread_out = cross.sum() > _STRUCTURE * spread
            local = sums**2 / np.maximum(squares.mean() + 1e-300, squares / 4)
            found = np.where(local > (1 if is_spread_out else _SPIKE**2), local, 0)
            excess += (found / window * (cross > 0))[bins]
    result = np.empty(rows.count)
    result[order] = excess
    return result
