"""A vine at known parameters: walk its edges for a density, or its chains for a draw."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from pyrocopula.distributions.gaussian import GaussianCopula
from pyrocopula.distributions.mixture import MixtureCopula
from pyrocopula.distributions.numerics import broadcast_shapes, inside
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.distributions.plan import Plan
from pyrocopula.distributions.rectangle import Interval, Rectangle, invert_given

Pair = tuple[int, int]
Limits = Mapping[int, Sequence[Tensor]]
"""For some variables, the uniforms between which they must lie."""
NO_LIMITS: Mapping[int, Any] = {}

# The functions below ask for each edge's copula when they reach it, and free each slot after its
# last use, so that memory grows with the variables and not with the edges.
Lookup = Callable[[Pair], PairCopula]
Method = Callable[[PairCopula, Tensor, Tensor], Tensor]
Column = TypeVar("Column", Tensor, Interval)
Observe = Callable[[int, Tensor], Interval]


class Points:
    """One edge at two columns of uniforms, or of their normal `scores`: `Rectangle` for points.

    They broadcast with the copula's batch. NaN is a gap, which no formula sees.
    """

    def __init__(self, copula: PairCopula, u: Tensor, v: Tensor, scores: bool = False) -> None:
        self._copula, self._scores = copula, scores
        self._gaps = (u + v).isnan() if (u.sum() + v.sum()).isnan() else None
        shape = broadcast_shapes(copula.batch_shape, u.shape, v.shape)
        self._columns = [self._at_gaps(column, 0.5).expand(shape) for column in (u, v)]

    def _at_gaps(self, values: Tensor, fill: float) -> Tensor:
        return values if self._gaps is None else torch.where(self._gaps, fill, values)

    def log_prob(self) -> Tensor:
        method = self._copula.log_prob_of_scores if self._scores else self._copula.log_prob_at
        return self._at_gaps(method(*self._columns), 0.0)

    def conditional(self, side: int) -> Tensor:
        turned = self._copula if side else self._copula.transpose()
        u, v = self._columns[1 - side], self._columns[side]
        found = turned.hfunc1_of_scores(u, v) if self._scores else inside(turned.hfunc1_at(u, v))
        return self._at_gaps(found, torch.nan)

    def inverse(self) -> Tensor:
        """The uniform whose CDF given the first column is the second."""
        return self._at_gaps(inside(self._copula.hinv1_at(*self._columns)), torch.nan)


def _edge(copula: PairCopula, first: Column, second: Column, scores: bool = False) -> Any:
    if isinstance(first, Interval):
        return Rectangle(copula, first, second)
    return Points(copula, first, second, scores)


def walk(
    plan: Plan,
    copula_of: Lookup,
    slots: dict[int, Column],
    keep: Collection[int] = (),
    scores: bool = False,
) -> Iterator[tuple[Pair, Points | Rectangle]]:
    """Each edge at its inputs. It fills the `slots`, and frees all but those to `keep`."""
    reads = plan.reads.copy()
    for step in plan.steps:
        edge = _edge(copula_of(step.pair), slots[step.inputs[0]], slots[step.inputs[1]], scores)
        for side, slot in enumerate(step.outputs):
            if slot in reads or slot in keep:
                slots[slot] = edge.conditional(side)
        yield step.pair, edge
        reads.subtract(step.inputs)
        for slot in step.inputs:
            if reads[slot] == 0 and slot not in keep:
                del slots[slot]


def read_slots(
    plan: Plan, copula_of: Lookup, columns: Sequence[Column], wanted: Sequence[int]
) -> list[Column]:
    """The conditional uniforms, or intervals, in the wanted slots."""
    slots = dict(enumerate(columns))
    for _ in walk(plan, copula_of, slots, set(wanted)):
        if max(wanted) in slots and all(slot in slots for slot in wanted):
            break
    return [slots[slot] for slot in wanted]


class Link(NamedTuple):
    """An edge as one of its variables sees it: the `partner`'s column is the copula's first.

    The variable's own column is in the slot `source`. `outputs` are the partner's and its own.
    """

    copula: PairCopula
    partner: Any
    source: int
    outputs: tuple[int, int]

    def edge(self, column: Column) -> Any:
        return _edge(self.copula, self.partner, column)

    def inverse(self, p: Tensor) -> Tensor:
        """The uniform whose CDF given the partner is p."""
        if isinstance(self.partner, Interval):
            return invert_given(self.copula, self.partner, p)
        return self.edge(p).inverse()

    def between(self, ends: Interval) -> Interval:
        """The CDF given the partner at both ends."""
        if isinstance(self.partner, Interval):
            return self.edge(ends).conditional(1)
        return Interval(*(self.edge(inside(end)).conditional(1) * (end > 0) for end in ends))


def chains(
    plan: Plan,
    copula_of: Lookup,
    slots: dict[int, Any],
    early: Collection[int] = (),
    stop: bool = False,
) -> Iterator[tuple[int, list[Link]]]:
    """`Plan.chains` as links. The caller fills each variable's slots, and this frees them."""
    reads = plan.reads.copy()
    for variable, steps in plan.chains(early, stop):
        links = []
        for step in steps:
            copula, (partner, own), outputs = copula_of(step.pair), step.inputs, step.outputs
            if step.pair[0] == variable:
                copula, partner, own, outputs = copula.transpose(), own, partner, outputs[::-1]
            links.append(Link(copula, slots[partner], own, outputs))
            reads.subtract(step.inputs)
        yield variable, links
        for slot in [slot for slot in slots if reads[slot] == 0]:
            del slots[slot]


def within_limits(u: Tensor, limits: Sequence[Tensor] | None) -> Tensor:
    """Rounding must not take a draw to the next count."""
    if limits is None:
        return u
    low, high = limits
    return inside(u.clamp(low.lerp(high, 1e-7), high.lerp(low, 1e-7)))


@dataclass(frozen=True, eq=False)
class Edges:
    """A vine at known parameters, on a column for each variable."""

    plan: Plan
    copula_of: Lookup

    @property
    def hidden(self) -> int:
        """How many uniforms a draw takes beyond one for each variable."""
        return 0

    @property
    def linked(self) -> Collection[int]:
        """The variables that depend on others."""
        return {variable for step in self.plan.steps for variable in step.pair}

    def log_prob(self, columns: Sequence[Any], scores: bool = False) -> Tensor:
        """log c; for intervals, log [P(all) / Π widths]. An edge that needs a gap adds nothing,
        which is right unless the gap is `needed`."""
        edges = walk(self.plan, self.copula_of, dict(enumerate(columns)), scores=scores)
        like = columns[0].upper if isinstance(columns[0], Interval) else columns[0]
        return sum((edge.log_prob() for _, edge in edges), torch.zeros_like(like))

    def take(self, shape: torch.Size, rows: Tensor | slice) -> Self:
        """Some of the batch, once it is expanded to `shape` and flattened."""
        edges = {step.pair: self.copula_of(step.pair).take(shape, rows) for step in self.plan.steps}
        return replace(self, copula_of=edges.__getitem__)

    def needed(self, is_gap: Tensor) -> Tensor:
        """Which gaps, `(..., d)`, have a known value drawn from them, however indirectly."""
        is_needed = ~is_gap
        for variable, ancestors in self.plan.lineage:
            is_needed[..., ancestors] |= is_needed[..., [variable]]
        return is_needed & is_gap

    @property
    def is_gaussian(self) -> bool:
        return all(type(self.copula_of(step.pair)) is GaussianCopula for step in self.plan.steps)

    @cached_property
    def correlations(self) -> dict[Pair, Tensor]:
        """For each edge, that of the Gaussian copula with about its τ."""
        return {step.pair: _correlation(self.copula_of(step.pair)) for step in self.plan.steps}

    def whiten(self, values: Tensor, precision: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Normal scores `(..., d, m)` made independent under those Gaussians; and ½ log det of
        their correlations. With a `precision` for each variable, a wide interval hides part of its
        edges' correlation, and a gap all of it."""
        total = values.new_zeros(())
        if not self.plan.steps:
            return values, total
        precision = values.new_ones(values.shape[-2]) if precision is None else precision
        slots, shown = list(values.unbind(-2)), list(precision.sqrt().unbind(-1))
        for step in self.plan.steps:
            a, b = step.inputs
            rho = self.correlations[step.pair] * shown[a] * shown[b]
            rest = ((1 - rho) * (1 + rho)).sqrt()
            for own, other in ((a, b), (b, a)):
                slots.append((slots[own] - rho[..., None] * slots[other]) / rest[..., None])
                shown.append(shown[own] * (shown[other] > 0))
            total = total + rest.log()
        final = torch.broadcast_tensors(*(slots[slot] for slot in self.plan.final_slots))
        return torch.stack(final, -2), total

    def gram(self, values: Tensor) -> Tensor:
        """VᵀR⁻¹V for V of shape `(..., d, m)`, where R is the correlation of that Gaussian vine."""
        white = self.whiten(values)[0]
        return white.mT @ white

    def rosenblatt(self, columns: Sequence[Column]) -> list[Column]:
        """Each variable's CDF given those before it in the order."""
        return read_slots(self.plan, self.copula_of, columns, self.plan.final_slots)

    def inverse_rosenblatt(self, columns: Sequence[Tensor]) -> list[Tensor]:
        return self.draw(columns)[0]

    def draw(
        self,
        columns: Sequence[Tensor],
        given: Collection[int] = (),
        limits: Limits = NO_LIMITS,
        weight_only: bool = False,
        observe: Observe | None = None,
    ) -> tuple[list[Tensor], Tensor]:
        """Turn independent uniforms into a draw, except that `given` columns are values to keep.

        Returns the columns, and the log-density of each given value at what was drawn before it:
        the importance weight of the draw. It is constant if the given variables can come first.
        Variables with `limits` are drawn within them, and the chance of that joins the weight.
        With `observe(variable, column)`, later variables are drawn given the interval from it.
        """
        result, log_weight = list(columns), torch.zeros_like(columns[0])
        slots: dict[int, Any] = {}
        for variable, links in chains(
            self.plan, self.copula_of, slots, {*given, *limits}, weight_only
        ):
            u = columns[variable]
            if variable in limits:
                ends = Interval(*limits[variable])
                for link in links:
                    ends = link.between(ends)
                u = inside(ends.lower + u * (ends.upper - ends.lower))
                log_weight = log_weight + (ends.upper - ends.lower).clamp_min(1e-300).log()
            for link in [] if variable in given else links[::-1]:
                if observe is None:  # a point's h-functions would only retrace these steps
                    slots[link.outputs[1]] = u
                u = link.inverse(u)
            u = within_limits(u, limits.get(variable))
            result[variable], slots[variable] = u, u if observe is None else observe(variable, u)
            for link in links:
                edge = link.edge(slots[link.source])
                for side, slot in enumerate(link.outputs):
                    if slot in self.plan.reads and slot not in slots:
                        slots[slot] = edge.conditional(side)
                if variable in given:
                    log_weight = log_weight + edge.log_prob()
        return result, log_weight


def _correlation(copula: PairCopula) -> Tensor:
    """That of the Gaussian copula with its τ; for a mixture, the mean of its components'."""
    if isinstance(copula, MixtureCopula):
        return copula.average([_correlation(part) for part in copula.components])
    rho = (math.pi / 2 * copula.tau_with_order(6)).sin().clamp(-0.9999, 0.9999)
    return rho if type(copula) is GaussianCopula else rho.detach()
