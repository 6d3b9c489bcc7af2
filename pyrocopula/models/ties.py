"""Condition a whole model on counts and point masses, each of which is an interval of uniforms."""

from collections.abc import Mapping

import numpy as np

from pyrocopula.models.vine import VineModel

_PROPOSALS = 64
_VALUES_AT_ONCE = 2**21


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
