"""Vine copulas."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from pyrocopula.distributions.foreign import to_vinecop
from pyrocopula.distributions.independence import IndependenceCopula
from pyrocopula.distributions.numerics import broadcast_shapes, inside, sobol_points
from pyrocopula.distributions.pair import Copula, PairCopula
from pyrocopula.distributions.plan import Plan, Step, compile_plan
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

    def log_prob(self, value: Tensor) -> Tensor:
        """log c(u), in nats."""
        columns, dtype = self._columns(value)
        return log_prob(self.plan, self.pair_copulas.__getitem__, columns).to(dtype)

    def cdf(self, value: Tensor, points: int = 4096) -> Tensor:
        """P(U ≤ u) in every variable, by quasi-Monte Carlo. Give 1 for a variable to leave it out.

        Each variable is drawn below its limit in turn, and the chances of that are multiplied, so
        the error is relative, even far in the tails: about 0.1% on 4,096 `points`.
        """
        columns, dtype = self._columns(value)
        shape, zero = columns[0].shape, columns[0].new_zeros(())
        limits = {k: (zero, u) for k, u in enumerate(columns) if (u < inside(zero + 1)).any()}
        table = zero.new_tensor(sobol_points(points, len(columns))).T
        table, total = table.reshape(*table.shape, *[1] * len(shape)), 0 * columns[0]
        for part in batches(table.shape[1], FORMULA * shape.numel()):
            p = [own.expand(-1, *shape) for own in table[:, part]]
            found = inverse_rosenblatt(
                self.plan, self.pair_copulas.__getitem__, p, (), limits, True
            )
            total = total + found[1].exp().sum(0)
        return (total / table.shape[1]).to(dtype)

    def to_pyvinecopulib(self) -> Any:
        """The same vine as a `Vinecop`. Each edge must be one family, at a single x."""
        return to_vinecop(self)

    def rosenblatt(self, u: Tensor) -> Tensor:
        """Each variable's CDF given those before it in the order: independent uniforms."""
        columns, dtype = self._columns(u)
        result = read_slots(
            self.plan, self.pair_copulas.__getitem__, columns, self.plan.final_slots
        )
        return torch.stack(result, dim=-1).to(dtype)

    def inverse_rosenblatt(self, p: Tensor) -> Tensor:
        columns, dtype = self._columns(p)
        result, _ = inverse_rosenblatt(self.plan, self.pair_copulas.__getitem__, columns)
        return torch.stack(result, dim=-1).to(dtype)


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


class Scale(NamedTuple):
    """How an edge is evaluated on columns of one kind: its log-density, and its `hfunc1`."""

    log_prob: Method
    condition: Method


UNIFORMS = Scale(lambda c, u, v: c.log_prob_at(u, v), lambda c, u, v: inside(c.hfunc1_at(u, v)))
NORMAL_SCORES = Scale(
    lambda c, a, b: c.log_prob_of_scores(a, b), lambda c, a, b: c.hfunc1_of_scores(a, b)
)


def walk(
    plan: Plan,
    copula_of: Lookup,
    columns: Sequence[Tensor],
    scale: Scale,
    keep: Collection[int] = (),
) -> Iterator[tuple[Step, PairCopula, dict[int, Tensor]]]:
    """Visit each step, with its copula and the live slots. Slots in `keep` stay alive."""
    slots, reads = dict(enumerate(columns)), plan.reads.copy()
    for step in plan.steps:
        copula = copula_of(step.pair)
        u, v = (slots[slot] for slot in step.inputs)
        for slot, given, free in zip(step.outputs, (v, u), (u, v), strict=True):
            if slot in reads or slot in keep:
                turned = copula.transpose() if slot == step.outputs[0] else copula
                slots[slot] = over_gaps(partial(scale.condition, turned), given, free, torch.nan)
        yield step, copula, slots
        reads.subtract(step.inputs)
        for slot in step.inputs:
            if reads[slot] == 0 and slot not in keep:
                del slots[slot]


def over_gaps(
    method: Callable[[Tensor, Tensor], Tensor], u: Tensor, v: Tensor, fill: float
) -> Tensor:
    """`method(u, v)`, with `fill` where either is missing. Formulas never see a NaN."""
    if not (u.sum() + v.sum()).isnan():
        return method(u, v)
    gaps = (u + v).isnan()
    return torch.where(gaps, fill, method(torch.where(gaps, 0.5, u), torch.where(gaps, 0.5, v)))


def edge_log_probs(
    plan: Plan, copula_of: Lookup, columns: Sequence[Tensor], scale: Scale = UNIFORMS
) -> Iterator[tuple[Pair, Tensor]]:
    """Each dependent edge's term of log c. An edge that needs a missing value adds nothing."""
    for step, copula, slots in walk(plan, copula_of, columns, scale):
        u, v = (slots[slot] for slot in step.inputs)
        yield step.pair, over_gaps(partial(scale.log_prob, copula), u, v, 0.0)


def log_prob(
    plan: Plan, copula_of: Lookup, columns: Sequence[Tensor], scale: Scale = UNIFORMS
) -> Tensor:
    """log c, the sum of the edges' terms."""
    terms = (term for _, term in edge_log_probs(plan, copula_of, columns, scale))
    return sum(terms, torch.zeros_like(columns[0]))


def read_slots(
    plan: Plan, copula_of: Lookup, columns: Sequence[Tensor], wanted: Sequence[int]
) -> list[Tensor]:
    """The conditional uniforms in the wanted slots."""
    slots = dict(enumerate(columns))
    for step, _, live in walk(plan, copula_of, columns, UNIFORMS, set(wanted)):
        slots = live
        if step.outputs[1] >= max(wanted):
            break
    return [slots[slot] for slot in wanted]


def inverse_rosenblatt(
    plan: Plan,
    copula_of: Lookup,
    columns: Sequence[Tensor],
    given: Collection[int] = (),
    limits: Limits = NO_LIMITS,
    weight_only: bool = False,
) -> tuple[list[Tensor], Tensor]:
    """Turn independent uniforms into a draw, except that `given` columns are values to keep.

    Returns the columns, and the log-density of each given value at what was drawn before it:
    the importance weight of the draw. It is constant if the given variables can come first.
    Variables with `limits` are drawn within them, and the chance of that joins the weight.
    """
    result, log_weight = list(columns), torch.zeros_like(columns[0])
    slots: dict[int, Tensor] = {}
    reads = plan.reads.copy()
    for variable, chain in plan.chains({*given, *limits}, weight_only):
        value = columns[variable]
        if variable in limits:
            ends = [inside(end).expand(value.shape) for end in limits[variable]]
            for step in chain:
                side = step.pair.index(variable)
                copula = copula_of(step.pair) if side else copula_of(step.pair).transpose()
                ends = [inside(copula.hfunc1_at(slots[step.inputs[1 - side]], end)) for end in ends]
            low, high = ends[0] * (limits[variable][0] > 0), ends[1]
            value = inside(low + value * (high - low))
            log_weight = log_weight + (high - low).clamp_min(1e-300).log()
        for step in chain if variable in given else chain[::-1]:
            side = step.pair.index(variable)
            # Oriented so that the partner is the first argument.
            copula = copula_of(step.pair) if side else copula_of(step.pair).transpose()
            partner = slots[step.inputs[1 - side]]
            if variable in given:
                before, value = value, inside(copula.hfunc1_at(partner, value))
                after, log_weight = value, log_weight + copula.log_prob_at(partner, before)
            else:
                after = value
                before = value = inside(copula.hinv1_at(partner, value))
            slots[step.inputs[side]], slots[step.outputs[side]] = before, after
            if step.outputs[1 - side] in reads:
                slots[step.outputs[1 - side]] = inside(copula.hfunc2_at(partner, before))
            reads.subtract(step.inputs)
        if variable not in given:
            result[variable] = (
                value.clamp(*map(inside, limits[variable])) if variable in limits else value
            )
        slots[variable] = result[variable]
        slots = {slot: column for slot, column in slots.items() if reads[slot] > 0}
    return result, log_weight
