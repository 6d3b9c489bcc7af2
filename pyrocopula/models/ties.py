"""The copula's part in a whole model where a value is an interval of uniforms, not a point.

A count or a point mass y stands for all u from `lower` = F(y−) to `upper` = F(y). The two are
equal for a continuous value, and NaN at a gap.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
import torch
from scipy.special import logsumexp

from pyrocopula.models.vine import VineModel

_DRAWS = 32
_PROPOSALS = 64
_VALUES_AT_ONCE = 2**21


def log_mean_density(
    vine: VineModel, lower: np.ndarray, upper: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """log of the mean of c(u | x) over each row's box, from fixed points. Bounds: (..., n, d)."""
    if not (upper > lower).any():
        return vine._log_prob(upper, positions)
    shares = _fixed_points(len(vine.names)).reshape(_DRAWS, *[1] * (lower.ndim - 1), -1)
    step, width = max(1, _VALUES_AT_ONCE // lower.size), upper - lower
    terms = [
        vine._log_prob(lower + shares[start : start + step] * width, positions)
        for start in range(0, _DRAWS, step)
    ]
    return logsumexp(np.concatenate(terms), axis=0) - np.log(_DRAWS)


@cache
def _fixed_points(dimensions: int) -> np.ndarray:
    """Sobol points moved to the centres of their cells, so that each axis has a midpoint rule."""
    points = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0).draw(
        _DRAWS, dtype=torch.float64
    )
    return (np.floor(points.numpy() * _DRAWS) + 0.5) / _DRAWS


def draw_given(
    vine: VineModel,
    bounds: Mapping[int, tuple[np.ndarray, np.ndarray]],
    positions: np.ndarray,
    rng: np.random.Generator,
) -> dict[int, np.ndarray]:
    """For each given variable, uniforms `(n,)` drawn from the copula within its bounds.

    One alone is uniform there. Several are chosen from proposals, by their joint density.
    """
    if len(bounds) < 2 or not any((upper > lower).any() for lower, upper in bounds.values()):
        return {
            k: rng.uniform(lower, np.maximum(lower, upper)) for k, (lower, upper) in bounds.items()
        }
    result = {k: np.empty(len(positions)) for k in bounds}
    step = max(1, _VALUES_AT_ONCE // (_PROPOSALS * max(16, len(vine.names))))
    for start in range(0, len(positions), step):
        rows = slice(start, start + step)
        proposals = rng.random((_PROPOSALS, len(positions[rows]), len(vine.names)))
        for k, (lower, upper) in bounds.items():
            proposals[..., k] = lower[rows] + proposals[..., k] * (upper[rows] - lower[rows])
        log_weight = vine._from_uniforms(proposals, positions[rows], bounds)[1]
        chosen = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(axis=0)
        for k in bounds:
            result[k][rows] = proposals[chosen, np.arange(len(chosen)), k]
    return result
