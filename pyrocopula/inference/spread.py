"""The uncertainty of a fit's latents, where rows are not independent or the family is not right.

The guide takes σ and the lengthscale as known, the latents as independent of each other, and the
scores' products as the curvature. This drops all three. It averages the joint covariance

    S (K⁻¹ + V) S,  with S = (K⁻¹ + H)⁻¹

over the hyperparameters' posterior, in which a constant has its place, and adds how far each
setting's mean lies from the fit's. K is the prior covariance, H the curvature, and V the
covariance of the groups' summed scores. With no groups V is H, which leaves S.
"""

from collections import Counter

import numpy as np
from scipy.special import ndtr, stdtrit

from pyrocopula.inference.evidence import Evidence, Hyperparameters, block_diagonal
from pyrocopula.inference.natural import Fit
from pyrocopula.inference.rows import Rows
from pyrocopula.inference.scores import group_sums, row_scores
from pyrocopula.inference.solution import PseudoObservations, Solution

_CELLS = 12
_CELL_BUDGET = 2000  # cells times directions
_STEP = 0.05
# V counts for as much as the tempered curvature once this many groups, and one, share each x.
_PRIOR_GROUPS = 3.0
_NEGLIGIBLE = 0.05


def honest_spread(rows: Rows, fit: Fit, units: np.ndarray | None) -> np.ndarray:
    """R, `(r, K, nodes)`, such that the latents' error on the grid has the covariance RᵀR."""
    solution = fit.solution
    assert solution is not None
    scores, mean = row_scores(rows, fit), solution.mean
    share, seen = _curvature_share(rows, fit, scores), solution.observations
    shift = share * seen.shift + (share**2 - share) * seen.times(mean)
    seen = PseudoObservations(share**2 * seen.precision, shift, seen.pairs)
    pulls, trust = None, 0.0
    if units is not None:
        pulls, trust = _group_pulls(rows, share * rows.weight * scores, units)

    cells, roots = _cells(solution, seen), []
    for values, weight in cells.items():
        other = Solution(solution.priors, values, seen)
        design, root = other.joint()
        if pulls is not None:
            root = _sandwich(root, pulls @ design, trust)
        roots.append(np.sqrt(weight) * np.vstack([root @ design.T, (other.mean - mean).ravel()]))
    return _compressed(np.vstack(roots), _frame(solution, list(cells)), rows)


def joint_spread(rows: Rows, fit: Fit) -> np.ndarray:
    """The same for the engine's own posterior, with its correlations between terms."""
    assert fit.solution is not None
    design, root = fit.solution.joint()
    return _compressed(root @ design.T, _frame(fit.solution, []), rows)


def _curvature_share(rows: Rows, fit: Fit, scores: np.ndarray) -> float:
    """The Hessian over the scores' products. It is under 1 where tails outweigh the family's."""
    values, vectors = np.linalg.eigh(scores @ scores.T)
    direction = vectors[:, -1:]
    change = row_scores(rows, fit, -_STEP * direction) - row_scores(rows, fit, _STEP * direction)
    return float(np.clip((direction * change).sum() / (2 * _STEP * values[-1] + 1e-300), 0.3, 1))


def _group_pulls(rows: Rows, scores: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, float]:
    """U, with V = UᵀU; and how far to trust it, by how many groups visit each value of x."""
    units = np.unique(units, return_inverse=True)[1]
    count = int(units.max()) + 1
    pulls = np.hstack([group_sums(own, units, rows.stencil) for own in scores])
    sharing = float(count)
    for term, positions in rows.basis.each_term(rows.row_positions):
        bins = term.bins(positions, 16)
        visits = np.bincount(bins * count + units, minlength=(bins.max() + 1) * count)
        visits = visits.reshape(-1, count)
        sharing = min(sharing, float(np.mean(visits.sum(1) ** 2 / np.square(visits).sum(1))))
    # The fit has absorbed part of each pull, and V itself rests on few groups.
    inflation = stdtrit(max(count - 1, 2), ndtr(2)) / 2 / np.sqrt(1 - 1 / max(sharing, 2))
    return inflation * (pulls - pulls.mean(0)), (sharing - 1) / (sharing - 1 + _PRIOR_GROUPS)


def _sandwich(root: np.ndarray, pulls: np.ndarray, trust: float) -> np.ndarray:
    """A root of S (I + V) S for whitened z, with V between UᵀU and H scaled to match it."""
    covariance = root.T @ root
    moved = pulls @ covariance
    effect = max(1.0, (moved * pulls).sum() / max(len(root) - covariance.trace(), 1e-9))
    modelled = (1 - trust) * effect
    values, vectors = np.linalg.eigh(covariance)
    own = (modelled * values * (1 - values) + values**2).clip(0)
    return np.vstack([(vectors * np.sqrt(own)).T, np.sqrt(trust) * moved])


def _cells(
    solution: Solution, seen: PseudoObservations
) -> dict[tuple[Hyperparameters, ...], float]:
    """Settings of all the hyperparameters, and their posterior weights."""
    priors, current = solution.priors, solution.hyperparameters
    width = sum(
        values.design(prior).shape[1] for values, prior in zip(current, priors, strict=True)
    )
    count = int(np.clip(_CELL_BUDGET // width, 4, _CELLS))
    shares, rng, latents = (np.arange(count) + 0.5) / count, np.random.default_rng(0), []
    for k, (prior, values) in enumerate(zip(priors, current, strict=True)):
        own = seen.of_latent(solution.mean, k)
        terms = [
            Evidence(prior, values, *own, t).cells(rng.permutation(shares))
            for t in range(len(prior.terms))
        ]
        latents.append(list(map(Hyperparameters.of, zip(*terms, strict=True))))
    return {cell: times / count for cell, times in Counter(zip(*latents, strict=True)).items()}


def _frame(solution: Solution, cells: list[tuple[Hyperparameters, ...]]) -> np.ndarray:
    """Orthonormal directions that span the roughest curves of any cell."""
    blocks = []
    for k, prior in enumerate(solution.priors):
        for t, term in enumerate(prior.terms):
            index = min(cell[k].terms[t].index for cell in (*cells, solution.hyperparameters))
            blocks.append(np.linalg.qr(Hyperparameters(index, 0.0).design(term))[0])
    return block_diagonal(blocks)


def _compressed(root: np.ndarray, frame: np.ndarray, rows: Rows) -> np.ndarray:
    """A root with few rows, `(r, K, nodes)`, for one whose rows lie in the span of `frame`."""
    shape = (-1, root.shape[1] // rows.basis.size, rows.basis.size)
    # Nothing is known better than a latent's average, so its error says what is negligible.
    averages = root.reshape(shape) @ (rows.to_grid @ rows.sizes / rows.count)
    unit = np.linalg.norm(averages, axis=0).clip(1e-12).repeat(rows.basis.size)
    inner = (root / unit) @ frame
    values, vectors = np.linalg.eigh(inner.T @ inner)
    kept = np.flatnonzero(values > _NEGLIGIBLE)[::-1]
    result = (frame @ (vectors[:, kept] * np.sqrt(values[kept]))).T * unit
    return result.reshape(shape).astype(np.float32)
