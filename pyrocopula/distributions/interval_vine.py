"""A vine on intervals of uniforms, which it passes up its trees (Panagiotelis et al. 2012).

Beyond the first tree this is another distribution than a continuous vine whose values are rounded,
so it has a sampler of its own.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from pyrocopula.distributions.numerics import broadcast_shapes
from pyrocopula.distributions.pair import Copula
from pyrocopula.distributions.plan import Plan
from pyrocopula.distributions.rectangle import Interval, Rectangle, invert_given
from pyrocopula.distributions.vine import NO_LIMITS, Limits, Lookup, as_vine


def walk(
    plan: Plan, copula_of: Lookup, slots: dict[int, Interval], keep: Collection[int] = ()
) -> Iterator[Rectangle]:
    """Each edge at its inputs. It fills the `slots`, and frees all but those to `keep`."""
    reads = plan.reads.copy()
    for step in plan.steps:
        edge = Rectangle(copula_of(step.pair), slots[step.inputs[0]], slots[step.inputs[1]])
        for side, slot in enumerate(step.outputs):
            if slot in reads or slot in keep:
                slots[slot] = edge.conditional(side)
        yield edge
        reads.subtract(step.inputs)
        for slot in step.inputs:
            if reads[slot] == 0 and slot not in keep:
                del slots[slot]


def log_prob(plan: Plan, copula_of: Lookup, columns: Sequence[Interval]) -> Tensor:
    """log [P(all intervals) / Π widths]. A point enters by its density, and a gap adds nothing."""
    edges = walk(plan, copula_of, dict(enumerate(columns)))
    return sum((edge.log_prob() for edge in edges), torch.zeros_like(columns[0].upper))


def read_slots(
    plan: Plan, copula_of: Lookup, columns: Sequence[Interval], wanted: Sequence[int]
) -> list[Interval]:
    """The conditional intervals in the wanted slots."""
    slots = dict(enumerate(columns))
    for _ in walk(plan, copula_of, slots, set(wanted)):
        if max(wanted) in slots and all(slot in slots for slot in wanted):
            break
    return [slots[slot] for slot in wanted]


def draw(
    plan: Plan,
    copula_of: Lookup,
    columns: Sequence[Tensor],
    observe: Callable[[int, Tensor], Interval],
    given: Mapping[int, Interval],
    limits: Limits = NO_LIMITS,
    weight_only: bool = False,
) -> Tensor:
    """Draw each variable in turn from independent uniforms, given the intervals before it.

    `observe(variable, u)` turns a drawn uniform into a value, which it keeps, and returns that
    value's interval. The result is the log of the importance weight for the `given` variables,
    and for the `limits` that others are drawn within.
    """
    slots, reads, log_weight = dict(given), plan.reads.copy(), torch.zeros_like(columns[0])
    for variable, chain in plan.chains({*given, *limits}, weight_only):
        if variable not in given:
            u = columns[variable]
            if variable in limits:
                ends = Interval(*limits[variable])
                for step in chain:
                    side, copula = step.pair.index(variable), copula_of(step.pair)
                    turned = copula if side else copula.transpose()
                    ends = Rectangle(turned, slots[step.inputs[1 - side]], ends).conditional(1)
                u, chance = ends.lower + u * (ends.upper - ends.lower), ends.upper - ends.lower
                log_weight = log_weight + chance.clamp_min(1e-300).log()
            for step in chain[::-1]:
                side, copula = step.pair.index(variable), copula_of(step.pair)
                u = invert_given(
                    copula if side else copula.transpose(), slots[step.inputs[1 - side]], u
                )
            if variable in limits:  # rounding must not take it to the next count
                low, high = limits[variable]
                u = u.clamp(low.lerp(high, 1e-7), high.lerp(low, 1e-7))
            slots[variable] = observe(variable, u)
        for step in chain:
            edge = Rectangle(copula_of(step.pair), slots[step.inputs[0]], slots[step.inputs[1]])
            slots |= {s: edge.conditional(k) for k, s in enumerate(step.outputs) if s in reads}
            if variable in given:
                log_weight = log_weight + edge.log_prob()
            reads.subtract(step.inputs)
        slots = {slot: interval for slot, interval in slots.items() if reads[slot] > 0}
    return log_weight


class OnIntervals(TorchDistribution):
    """A copula whose `log_prob(upper)` is that of the intervals from `lower`, `(..., d)`."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.independent(constraints.unit_interval, 1)

    def __init__(self, copula: Copula, lower: Tensor) -> None:
        self.copula, self.lower = copula, lower
        shape = broadcast_shapes(copula.batch_shape, lower.shape[:-1])
        super().__init__(shape, copula.event_shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "OnIntervals":
        return OnIntervals(self.copula.expand(batch_shape), self.lower)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.copula.expand(self.batch_shape).sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        vine = as_vine(self.copula)
        columns = list(map(Interval, self.lower.double().unbind(-1), value.double().unbind(-1)))
        total = log_prob(vine.plan, vine.pair_copulas.__getitem__, columns)
        return total.expand(broadcast_shapes(total.shape, self.batch_shape))
