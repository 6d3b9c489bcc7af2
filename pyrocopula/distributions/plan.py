"""Compile a vine's dependent edges into steps, so that independence edges cost nothing.

A *slot* holds one column of conditional uniforms. Slots 0, ..., d − 1 are the variables. Step i
reads two slots, and its h-functions can fill slots d + 2i and d + 2i + 1.
"""

from collections import Counter
from collections.abc import Collection
from functools import cached_property, lru_cache
from typing import NamedTuple

from pyrocopula.distributions.structure import VineEdge, VineStructure


class Step(NamedTuple):
    """One dependent edge. `inputs` and `outputs` are slots, in the order of `pair`."""

    pair: tuple[int, int]
    inputs: tuple[int, int]
    outputs: tuple[int, int]
    ancestors: frozenset[int]  # the variables that its inputs are computed from


class Plan:
    """The steps of a vine whose dependent edges are `pairs`, lower trees first."""

    def __init__(self, structure: VineStructure, pairs: Collection[tuple[int, int]]) -> None:
        self.structure = structure
        self.steps: list[Step] = []
        # For each variable, the slots that condition it, with the sets that they condition on.
        self._conditioned: list[list[tuple[frozenset[int], int]]] = [[] for _ in structure.order]
        sources = [frozenset([variable]) for variable in range(len(structure))]
        for edge in sorted((structure.edge(*pair) for pair in pairs), key=lambda e: e.tree):
            inputs, outputs = self.inputs(edge), (len(sources), len(sources) + 1)
            ancestors = sources[inputs[0]] | sources[inputs[1]]
            sources += [ancestors, ancestors]
            self._conditioned[edge.first].append(
                (frozenset([*edge.given, edge.second]), outputs[0])
            )
            self._conditioned[edge.second].append(
                (frozenset([*edge.given, edge.first]), outputs[1])
            )
            self.steps.append(Step((edge.first, edge.second), inputs, outputs, ancestors))
        self.reads = Counter(slot for step in self.steps for slot in step.inputs)

    def inputs(self, edge: VineEdge) -> tuple[int, int]:
        """The slots of F(first | given) and F(second | given)."""
        given = frozenset(edge.given)
        first, second = (
            next((slot for on, slot in self._conditioned[v][::-1] if on <= given), v)
            for v in (edge.first, edge.second)
        )
        return first, second

    @cached_property
    def leaves(self) -> list[int]:
        """The variables with one edge, on which no other builds. Integrating one out removes it."""
        degrees = Counter(variable for step in self.steps for variable in step.pair)
        last = (step for step in self.steps if not any(map(self.reads.get, step.outputs)))
        return [variable for step in last for variable in step.pair if degrees[variable] == 1]

    @cached_property
    def final_slots(self) -> list[int]:
        """For each variable, the slot of its CDF given all before it: the Rosenblatt transform."""
        return [
            chain[-1].outputs[chain[-1].pair.index(variable)] if chain else variable
            for variable, chain in sorted(self.chains())
        ]

    @cached_property
    def lineage(self) -> list[tuple[int, list[int]]]:
        """Each variable that is drawn from others, with those: the last drawn comes first."""
        found = [(v, sorted(chain[-1].ancestors - {v})) for v, chain in self.chains() if chain]
        return found[::-1]

    def chains(
        self, early: Collection[int] = (), stop: bool = False
    ) -> list[tuple[int, list[Step]]]:
        """The variables in a sampling order, each with the steps that tie it to earlier ones.

        The order is the structure's, except that `early` variables come as soon as they can. With
        `stop`, it ends at the last of them.
        """
        steps, left = self.steps, list(self.structure.order)
        chains: list[tuple[int, list[Step]]] = []
        while left:
            for variable in sorted(left, key=lambda v: v not in early)[::-1]:
                chain = [step for step in steps if variable in step.ancestors]
                if _is_chain(variable, chain):
                    break
            left.remove(variable)
            steps = [step for step in steps if variable not in step.ancestors]
            if chains or not stop or variable in early:
                chains.append((variable, chain))
        return chains[::-1]


def _is_chain(variable: int, steps: list[Step]) -> bool:
    """Whether each step conditions the variable further, so that it can be sampled last."""
    slot = variable
    for step in steps:
        if slot not in step.inputs or variable not in step.pair:
            return False
        slot = step.outputs[step.pair.index(variable)]
    return True


@lru_cache(maxsize=32)
def compile_plan(structure: VineStructure, pairs: tuple[tuple[int, int], ...]) -> Plan:
    """A cached `Plan`: a fitted vine is rebuilt at every batch of x."""
    return Plan(structure, pairs)
