"""A vine whose first tree comes before its hidden factors.

A factor's links are Gaussian. Where the strongest common cause acts in another way, a variable that
*leads* stands for it, with edges of any family. The factors then join the others, given the lead.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from pyrocopula.distributions.edges import (
    NO_LIMITS,
    Edges,
    Limits,
    Link,
    Lookup,
    Observe,
    Pair,
    within_limits,
)
from pyrocopula.distributions.factor_edges import FactorEdges
from pyrocopula.distributions.factors import Roots
from pyrocopula.distributions.numerics import inside
from pyrocopula.distributions.plan import Plan, compile_plan
from pyrocopula.distributions.rectangle import Interval
from pyrocopula.distributions.structure import VineStructure

T = TypeVar("T")


def with_factors(
    plan: Plan, copula_of: Lookup, roots: Roots, lead: int | None, is_rough: bool = False
) -> "FactorEdges | LedEdges":
    if lead is None:
        return FactorEdges(plan, copula_of, roots, is_rough)
    later, pairs = _without_root(plan)
    rest = FactorEdges(later, lambda pair: copula_of(pairs[pair]), roots, is_rough)
    return LedEdges(plan, copula_of, rest)


@lru_cache(maxsize=8)
def _without_root(plan: Plan) -> tuple[Plan, dict[Pair, Pair]]:
    """The C-vine of the other variables, numbered anew; and the old name of each of its edges."""
    lead, *others = plan.structure.order
    kept = (step.pair for step in plan.steps if lead not in step.pair)
    pairs = {(a - (a > lead), b - (b > lead)): (a, b) for a, b in kept}
    structure = VineStructure.cvine([variable - (variable > lead) for variable in others])
    return compile_plan(structure, tuple(pairs)), pairs


@dataclass(frozen=True, eq=False)
class LedEdges(Edges):
    """The edges of a C-vine's first root; and `factor_edges`, on the others given that."""

    factor_edges: FactorEdges

    @property
    def hidden(self) -> int:
        return self.factor_edges.hidden

    @property
    def linked(self) -> Collection[int]:
        return range(len(self.plan.structure))

    @property
    def lead(self) -> int:
        return self.plan.structure.order[0]

    @cached_property
    def _copulas(self) -> dict[int, Any]:
        """For each variable that has one, its edge, with the lead first."""
        star = [step.pair for step in self.plan.steps if self.lead in step.pair]
        turned = {a: self.copula_of((a, b)).transpose() for a, b in star if b == self.lead}
        return turned | {b: self.copula_of((a, b)) for a, b in star if a == self.lead}

    def _links(self, partner: Any) -> dict[int, Link]:
        return {v: Link(copula, partner, v, (0, 0)) for v, copula in self._copulas.items()}

    def _others(self, columns: Sequence[T]) -> list[T]:
        return [*columns[: self.lead], *columns[self.lead + 1 :]]

    def _with_lead(self, lead: T, others: Sequence[T]) -> list[T]:
        return [*others[: self.lead], lead, *others[self.lead :]]

    def given_lead(self, columns: Sequence[Any]) -> tuple[list[Any], Tensor | float]:
        """The other columns given the lead, and the first tree's log-density."""
        found, total = list(columns), 0.0
        for variable, link in self._links(columns[self.lead]).items():
            edge = link.edge(columns[variable])
            found[variable], total = edge.conditional(1), total + edge.log_prob()
        return self._others(found), total

    def log_prob(self, columns: Sequence[Any], scores: bool = False) -> Tensor:
        others, total = self.given_lead(
            [inside(torch.special.ndtr(z)) for z in columns] if scores else columns
        )
        return total + self.factor_edges.log_prob(others)

    def take(self, shape: torch.Size, rows: Tensor | slice) -> Self:
        star, later = self._star.take(shape, rows), self.factor_edges.take(shape, rows)
        return replace(self, copula_of=star.copula_of, factor_edges=later)

    def needed(self, is_gap: Tensor) -> Tensor:
        later = self.factor_edges.needed(is_gap[..., self._others(range(is_gap.shape[-1]))])
        lead = is_gap[..., self.lead] & ~is_gap.all(-1)
        return torch.stack(self._with_lead(lead, later.unbind(-1)), -1)

    @cached_property
    def _star(self) -> Edges:
        pairs = tuple(step.pair for step in self.plan.steps if self.lead in step.pair)
        return Edges(compile_plan(self.plan.structure, pairs), self.copula_of)

    @property
    def is_gaussian(self) -> bool:
        return self._star.is_gaussian and self.factor_edges.is_gaussian

    def gram(self, values: Tensor) -> Tensor:
        lead, others = values[..., [self.lead], :], self._others(range(values.shape[-2]))
        return lead.mT @ lead + self.factor_edges.gram(self._star.whiten(values)[0][..., others, :])

    def factor_means(self, columns: Sequence[Any]) -> Tensor:
        return self.factor_edges.factor_means(self.given_lead(columns)[0])

    def drawn_residuals(self, columns: Sequence[Any], p: Tensor) -> list[Any]:
        others = self.factor_edges.drawn_residuals(self.given_lead(columns)[0], p)
        return self._with_lead(columns[self.lead], others)

    def rosenblatt(self, columns: Sequence[Any]) -> list[Any]:
        return self._with_lead(
            columns[self.lead], self.factor_edges.rosenblatt(self.given_lead(columns)[0])
        )

    def inverse_rosenblatt(self, columns: Sequence[Tensor]) -> list[Tensor]:
        found = self._with_lead(
            columns[self.lead], self.factor_edges.inverse_rosenblatt(self._others(columns))
        )
        links = self._links(columns[self.lead])
        return [links[v].inverse(u) if v in links else u for v, u in enumerate(found)]

    def draw(
        self,
        columns: Sequence[Tensor],
        given: Collection[int] = (),
        limits: Limits = NO_LIMITS,
        weight_only: bool = False,
        observe: Observe | None = None,
    ) -> tuple[list[Tensor], Tensor]:
        lead, count = self.lead, len(self.plan.structure)
        alone = Edges(compile_plan(VineStructure.cvine([0]), ()), self.copula_of)
        own = [0] * (lead in given), {0: limits[lead]} if lead in limits else {}
        (first,), log_weight = alone.draw([columns[lead]], *own)
        links = self._links(first if observe is None else observe(lead, first))
        starts = list(columns)
        old = self._others(range(count))
        known: dict[int, Any] = {}
        for v in set(given) - {lead}:
            known[v] = columns[v] if observe is None else observe(v, columns[v])
            if v in links:
                edge = links[v].edge(known[v])
                known[v], log_weight = edge.conditional(1), log_weight + edge.log_prob()
            starts[v] = known[v] if observe is None else columns[v]
        ends = {v: Interval(*limits[v]) for v in set(limits) - {lead}}
        within = {old.index(v): links[v].between(e) if v in links else e for v, e in ends.items()}

        def placed(v: int, u: Tensor) -> Tensor:
            return within_limits(links[v].inverse(u) if v in links else u, limits.get(v))

        def observed(number: int, u: Tensor) -> Interval:
            assert observe is not None
            if (v := old[number]) in known:
                return known[v]
            seen = observe(v, placed(v, u))
            return links[v].edge(seen).conditional(1) if v in links else seen

        asked = list(map(old.index, known)), within, weight_only, observe and observed
        found, later = self.factor_edges.draw(self._others(starts), *asked)
        if observe is None and not weight_only:
            found = [
                columns[v] if v in known else placed(v, u) for v, u in zip(old, found, strict=True)
            ]
        return self._with_lead(first, found), log_weight + later
