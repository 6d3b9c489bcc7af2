"""Vine copulas, on uniforms or on intervals of them.

Intervals are passed up the trees (Panagiotelis et al. 2012). Beyond the first tree that is another
distribution than a continuous vine whose values are rounded.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar, cast

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from pyrocopula.distributions.foreign import to_vinecop
from pyrocopula.distributions.independence import IndependenceCopula
from pyrocopula.distributions.numerics import broadcast_shapes, inside, sobol_points
from pyrocopula.distributions.pair import Copula, PairCopula, working_dtype
from pyrocopula.distributions.plan import Plan, compile_plan
from pyrocopula.distributions.rectangle import Interval, Rectangle, invert_given
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.memory import FORMULA, batches

Pair = tuple[int, int]
Limits = Mapping[int, Sequence[Tensor]]
"""For some variables, the uniforms between which they must lie."""
NO_LIMITS: Mapping[int, Any] = {}


class VineCopula(Copula):
    """c(u) = Π c_ab|D(F(u_a | u_D), F(u_b | u_D)) over a vine's edges: the paper's equation 6.

    Args:
        structure: a `VineStructure`, or the order of a C-vine's roots.
        pair_copulas: `{(a, b): copula}`, where variable a is the copula's first argument. The
            structure says what each pair is conditioned on. Pairs left out are independent.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(
        self,
        structure: VineStructure | Sequence[int],
        pair_copulas: Mapping[Pair, PairCopula],
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(structure, VineStructure):
            structure = VineStructure.cvine(list(structure))
        if not isinstance(pair_copulas, Mapping):
            raise ValueError("pair_copulas must be a dict, such as {(0, 1): GaussianCopula(0.5)}.")
        for pair, copula in pair_copulas.items():
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise ValueError(f"Each key must be a pair of variables, as (0, 1), not {pair!r}.")
            if not isinstance(copula, PairCopula):
                raise ValueError(f"The edge {pair} needs a two-dimensional copula, not {copula!r}.")
            if structure.edge(*pair) and pair[::-1] in pair_copulas:
                raise ValueError(f"The edge {pair} is given twice; keep one of its two orders.")
        self.structure = structure
        self.pair_copulas = {
            pair: copula
            for pair, copula in pair_copulas.items()
            if not isinstance(copula, IndependenceCopula)
        }
        self.plan = compile_plan(structure, tuple(self.pair_copulas))
        self._follow(list(pair_copulas.values()))
        try:
            batch_shape = broadcast_shapes(*{c.batch_shape for c in pair_copulas.values()})
        except ValueError:
            raise ValueError("The pair copulas' batch shapes do not broadcast.") from None
        super().__init__(batch_shape, torch.Size([len(structure)]), validate_args=validate_args)

    def __repr__(self) -> str:
        return (
            f"VineCopula({len(self.structure)} variables, {len(self.pair_copulas)} dependent edges)"
        )

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        return self._with(_batch_shape=self._expanded_shape(batch_shape))

    @property
    def evaluator(self) -> "Edges":
        return Edges(self.plan, self.pair_copulas.__getitem__)

    def log_prob(self, value: Tensor) -> Tensor:
        """log c(u), in nats."""
        columns, dtype = self._columns(value)
        return self.evaluator.log_prob(columns).to(dtype)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        edges, (*shape, count) = self.evaluator, self._extended_shape(torch.Size(sample_shape))
        p = torch.rand(*shape, count + edges.hidden, dtype=self.dtype, device=self.device)
        columns = inside(p.to(working_dtype(p.device))).movedim(-1, 0).contiguous()
        return inside(torch.stack(edges.draw(columns.unbind())[0], -1).to(p.dtype))

    def cdf(self, value: Tensor, points: int = 4096) -> Tensor:
        """P(U ≤ u) in every variable, by quasi-Monte Carlo. Give 1 for a variable to leave it out.

        Each variable is drawn below its limit in turn, and the chances of that are multiplied, so
        the error is relative, even far in the tails: about 0.1% on 4,096 `points`.
        """
        columns, dtype = self._columns(value)
        shape, zero = columns[0].shape, columns[0].new_zeros(())
        limits = {k: (zero, u) for k, u in enumerate(columns) if (u < inside(zero + 1)).any()}
        edges = self.evaluator
        table = zero.new_tensor(sobol_points(points, len(columns) + edges.hidden)).T
        table, total = table.reshape(*table.shape, *[1] * len(shape)), 0 * columns[0]
        for part in batches(table.shape[1], FORMULA * shape.numel()):
            p = [own.expand(-1, *shape) for own in table[:, part]]
            total = total + edges.draw(p, (), limits, True)[1].exp().sum(0)
        return (total / table.shape[1]).to(dtype)

    def to_pyvinecopulib(self) -> Any:
        """The same vine as a `Vinecop`. Each edge must be one family, at a single x."""
        return to_vinecop(self)

    def rosenblatt(self, u: Tensor) -> Tensor:
        """Each variable's CDF given those before it in the order: independent uniforms."""
        columns, dtype = self._columns(u)
        return torch.stack(self.evaluator.rosenblatt(columns), dim=-1).to(dtype)

    def inverse_rosenblatt(self, p: Tensor) -> Tensor:
        columns, dtype = self._columns(p)
        return torch.stack(self.evaluator.inverse_rosenblatt(columns), dim=-1).to(dtype)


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
        columns = list(map(Interval, self.lower.double().unbind(-1), value.double().unbind(-1)))
        total = as_vine(self.copula).evaluator.log_prob(columns)
        return total.expand(broadcast_shapes(total.shape, self.batch_shape))


def as_vine(copula: Copula) -> VineCopula:
    """A pair copula as a vine of one edge."""
    return (
        VineCopula([0, 1], {(0, 1): copula})
        if isinstance(copula, PairCopula)
        else cast(VineCopula, copula)
    )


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
        """log c; for intervals, log [P(all) / Π widths]. An edge that needs a gap adds nothing."""
        edges = walk(self.plan, self.copula_of, dict(enumerate(columns)), scores=scores)
        like = columns[0].upper if isinstance(columns[0], Interval) else columns[0]
        return sum((edge.log_prob() for _, edge in edges), torch.zeros_like(like))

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
