"""The mean of a vine's density over intervals of uniforms, as models of format version 1 need.

They were fitted to ties spread at random, and describe a continuous vine whose values are rounded.

Variables are taken in sampling order. Each contributes the exact probability of its interval given
those before it, and is then placed within that interval by a fixed draw (the GHK simulator). The
weights are bounded, and the probabilities of all outcomes sum to 1 however few the draws.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pyrocopula.distributions.joint import margins_log_prob, uniform_interval
from pyrocopula.distributions.normal_scores import Scored
from pyrocopula.distributions.numerics import EPSILON, inside
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.distributions.plan import Plan, Step
from pyrocopula.distributions.vine import Lookup, over_gaps
from pyrocopula.memory import batches

_DRAWS = 16
# A narrower interval is a point: the difference of h-functions across it would be rounding.
_NARROW = 1e-8

# An edge's copula, turned so that its first argument is the partner, and the partner's uniforms.
Link = tuple[PairCopula, Tensor]


def latent_log_prob(
    plan: Plan, copula_of: Lookup, margins: Sequence[Scored], shape: Sequence[int]
) -> Tensor:
    """As `joint_log_prob`."""
    lower, upper = (
        [inside(end).expand(shape) for end in ends]
        for ends in zip(*map(uniform_interval, margins), strict=True)
    )
    return margins_log_prob(margins, shape) + log_mean_density(plan, copula_of, lower, upper)


@torch.no_grad()
def log_mean_density(
    plan: Plan, copula_of: Lookup, lower: Sequence[Tensor], upper: Sequence[Tensor]
) -> Tensor:
    """log of the mean of c(u) from `lower` to `upper`, a column of one shape for each variable.

    The two are equal for a continuous value, and NaN at a gap.
    """
    chains, shape = plan.chains(), upper[0].shape
    shares = _fixed_points(len(chains)).reshape(len(chains), _DRAWS, *[1] * len(shape))
    terms = []
    for part in batches(_DRAWS, 2 * len(chains) * shape.numel()):
        walk, total = _Walk(plan, copula_of), upper[0].new_zeros(shape)
        for (variable, chain), share in zip(chains, shares[:, part], strict=True):
            total = total + walk.visit(variable, chain, lower[variable], upper[variable], share)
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


class _Walk:
    """The plan's live slots, with a leading axis of draws once they depend on a drawn value."""

    def __init__(self, plan: Plan, copula_of: Lookup) -> None:
        self.copula_of = copula_of
        self.reads: Counter[int] = plan.reads.copy()
        self.slots: dict[int, Tensor] = {}

    def visit(
        self, variable: int, chain: list[Step], lower: Tensor, upper: Tensor, share: Tensor
    ) -> Tensor:
        """The variable's term of the log mean density. Fills the slots that later ones read."""
        links: list[Link] = []
        # The slots of the variable given 0, 1, ... partners, and of each partner given it.
        own, others = [variable], []
        for step in chain:
            side, copula = step.pair.index(variable), self.copula_of(step.pair)
            links.append(
                (copula if side else copula.transpose(), self.slots[step.inputs[1 - side]])
            )
            own.append(step.outputs[side])
            others.append(step.outputs[1 - side])
            self.reads.subtract(step.inputs)
        read = [k for slots in (own, others) for k, slot in enumerate(slots) if self.reads[slot]]

        wide, levels = upper - lower > _NARROW, _conditioned(links, upper)
        term = upper.new_zeros(())
        if (upper - lower <= _NARROW).any():
            for (copula, partner), level in zip(links, levels, strict=False):
                term = term + _apply(copula.log_prob_at, partner, level, 0.0)
        if wide.any():
            bottom, top = _last_known(_conditioned(links, lower)), _last_known(levels)
            ratio = ((top - bottom) / (upper - lower)).clamp(min=EPSILON)
            term = torch.where(wide, ratio.log(), term)
            if read:
                levels = _placed(links, levels, wide, bottom + share * (top - bottom), min(read))

        self.slots |= dict(zip(own, levels, strict=True))
        for (copula, partner), level, slot in zip(links, levels, others, strict=False):
            if self.reads[slot]:
                self.slots[slot] = inside(_apply(copula.hfunc2_at, partner, level, torch.nan))
        self.slots = {slot: value for slot, value in self.slots.items() if self.reads[slot]}
        return term


def _placed(
    links: list[Link], levels: list[Tensor], wide: Tensor, drawn: Tensor, lowest: int
) -> list[Tensor]:
    """The levels from `lowest` up, where `wide`, that end in the drawn value."""
    result = list(levels)
    for k in range(len(links), lowest - 1, -1):
        if k < len(links):
            copula, partner = links[k]
            before = inside(_apply(copula.hinv1_at, partner, drawn, torch.nan))
            drawn = torch.where(levels[k + 1].isnan(), drawn, before)
        result[k] = torch.where(wide & ~levels[k].isnan(), drawn, levels[k])
    return result


def _conditioned(links: list[Link], value: Tensor) -> list[Tensor]:
    """A uniform, and its CDF given each partner in turn; NaN from the first gap on."""
    levels = [value]
    for copula, partner in links:
        levels.append(inside(_apply(copula.hfunc1_at, partner, levels[-1], torch.nan)))
    return levels


def _last_known(levels: list[Tensor]) -> Tensor:
    result = levels[-1]
    for level in reversed(levels[:-1]):
        if not result.sum().isnan():
            break
        result = torch.where(result.isnan(), level, result)
    return result


def _apply(method: Callable[[Tensor, Tensor], Tensor], u: Tensor, v: Tensor, fill: float) -> Tensor:
    u, v = torch.broadcast_tensors(u, v)
    return over_gaps(method, u, v, fill)
