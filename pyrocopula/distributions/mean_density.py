"""The mean of a vine's density over intervals of uniforms, as models of format version 1 need.

They were fitted to ties spread at random, and describe a continuous vine whose values are rounded.

Variables are taken in sampling order. Each contributes the exact probability of its interval given
those before it, and is then placed within that interval by a fixed draw (the GHK simulator). The
weights are bounded, and the probabilities of all outcomes sum to 1 however few the draws.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pyrocopula.distributions.edges import Edges, Link, Lookup, chains
from pyrocopula.distributions.joint import margins_log_prob, uniform_interval
from pyrocopula.distributions.normal_scores import Scored
from pyrocopula.distributions.numerics import EPSILON, inside
from pyrocopula.distributions.plan import Plan
from pyrocopula.distributions.rectangle import NARROW
from pyrocopula.memory import batches

_DRAWS = 16


def latent_log_prob(edges: Edges, margins: Sequence[Scored], shape: Sequence[int]) -> Tensor:
    """As `joint_log_prob`. With ties, an edge that needs a gap is left out."""
    lower, upper = (
        [inside(end).expand(shape) for end in ends]
        for ends in zip(*map(uniform_interval, margins), strict=True)
    )
    return margins_log_prob(margins, shape) + log_mean_density(
        edges.plan, edges.copula_of, lower, upper
    )


@torch.no_grad()
def log_mean_density(
    plan: Plan, copula_of: Lookup, lower: Sequence[Tensor], upper: Sequence[Tensor]
) -> Tensor:
    """log of the mean of c(u) from `lower` to `upper`, a column of one shape for each variable.

    The two are equal for a continuous value, and NaN at a gap.
    """
    count, shape = len(upper), upper[0].shape
    shares = _fixed_points(count).reshape(count, _DRAWS, *[1] * len(shape))
    terms = []
    for part in batches(_DRAWS, 2 * count * shape.numel()):
        slots: dict[int, Tensor] = {}  # with a leading axis once they depend on a drawn value
        total = upper[0].new_zeros(shape)
        for k, (variable, links) in enumerate(chains(plan, copula_of, slots)):
            is_read = sum(variable in step.ancestors for step in plan.steps) > len(links)
            share = shares[k, part] if is_read else None
            term, levels = _visit(links, lower[variable], upper[variable], share)
            total, slots[variable] = total + term, levels[0]
            for link, before, after in zip(links, levels, levels[1:], strict=False):
                slots[link.outputs[1]] = after
                if link.outputs[0] in plan.reads:
                    slots[link.outputs[0]] = link.edge(before).conditional(0)
        if total.shape == shape:  # nothing had to be drawn
            return total
        terms.append(total)
    return torch.cat(terms).logsumexp(0) - np.log(_DRAWS)


@cache
def _fixed_points(dimensions: int) -> Tensor:
    """Sobol points `(dimensions, draws)`, centred in their cells: a midpoint rule on each axis."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0)
        return ((engine.draw(_DRAWS, dtype=torch.float64) * _DRAWS).floor().T + 0.5) / _DRAWS


def _visit(
    links: list[Link], lower: Tensor, upper: Tensor, share: Tensor | None
) -> tuple[Tensor, list[Tensor]]:
    """A variable's term of the log mean density, and its CDF given 0, 1, ... of its partners.

    That is NaN from the first gap on. A `share` places it that far into its conditional interval.
    """
    levels, term, wide = [upper], torch.zeros_like(upper), upper - lower > NARROW
    for link in links:
        edge = link.edge(levels[-1])
        levels.append(edge.conditional(1))
        term = term + edge.log_prob()
    if not wide.any():
        return term, levels
    bottom, top = lower, upper
    for link, level in zip(links, levels[1:], strict=True):
        bottom = bottom.where(level.isnan(), link.edge(bottom).conditional(1))
        top = top.where(level.isnan(), level)
    term = torch.where(wide, ((top - bottom) / (upper - lower)).clamp_min(EPSILON).log(), term)
    if share is not None:
        drawn = bottom + share * (top - bottom)
        for k in reversed(range(len(levels))):
            is_gap = levels[k].isnan()
            levels[k] = drawn.where(wide & ~is_gap, levels[k])
            drawn = drawn.where(is_gap, links[k - 1].inverse(drawn)) if k else drawn
    return term, levels
