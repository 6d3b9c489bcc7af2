"""The bookkeeping of building a vine tree by tree, and the choice of each tree's edges.

The edges of one tree are the *nodes* of the next. Two nodes may be joined only if they share a
parent, so the nodes around one parent form a *hub*, and a tree is a spanning tree of every hub.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyrocopula.distributions.structure import VineStructure
from pyrocopula.selection.screen import Screen


class Column:
    """Conditional uniforms, computed when first read. Independence edges pass theirs on as is."""

    def __init__(self, compute: Callable[[], np.ndarray], screen: Screen) -> None:
        self._compute, self._screen = compute, screen

    @cached_property
    def values(self) -> np.ndarray:
        values = self._compute()
        del self._compute  # it holds the columns of the tree below
        return values

    @cached_property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.values).any())

    @cached_property
    def features(self) -> np.ndarray:
        return self._screen.features(self.values)


@dataclass(frozen=True, eq=False)
class Node:
    """A variable, or an edge of the tree below.

    Attributes:
        number: its place among the nodes of its tree.
        sides: for each of its parents' numbers, the variable that the parent lacks and that
            variable's uniforms given the parent's variables.
    """

    number: int
    sides: dict[int, tuple[int, Column]]


class Spoke(NamedTuple):
    """A node as one hub sees it."""

    node: int
    variable: int
    column: Column


def hubs_of(nodes: list[Node]) -> list[list[Spoke]]:
    """The groups of two or more nodes that share a parent."""
    around = defaultdict(list)
    for node in nodes:
        for parent, (variable, column) in node.sides.items():
            around[parent].append(Spoke(node.number, variable, column))
    return [hub for hub in around.values() if len(hub) > 1]


def joined(number: int, first: Spoke, second: Spoke, columns: tuple[Column, Column]) -> Node:
    """The next tree's node for an edge. `columns` are F(first | second) and F(second | first)."""
    sides = {second.node: (first.variable, columns[0]), first.node: (second.variable, columns[1])}
    return Node(number, sides)


@dataclass(frozen=True)
class Shape:
    """The rule for a vine's structure.

    Attributes:
        kind: "cvine", "rvine", or a given structure.
        roots: for a C-vine, the first roots, where the user chose them.
    """

    kind: str | VineStructure
    roots: tuple[int, ...] = ()

    def is_given(self, tree: int) -> bool:
        """Whether this tree's edges are fixed before the data is seen."""
        return isinstance(self.kind, VineStructure) or tree <= len(self.roots)

    def edges(
        self, tree: int, hub: list[Spoke], weights: np.ndarray | None
    ) -> list[tuple[int, int]]:
        """The hub's edges, as positions in it. With no weights, any valid choice will do."""
        variables = [spoke.variable for spoke in hub]
        if isinstance(self.kind, VineStructure):
            place = {variable: k for k, variable in enumerate(variables)}
            rows = zip(self.kind.order[tree:], self.kind.partners[tree:], strict=True)
            pairs = ((row[tree - 1], variable) for variable, row in rows)
            return [(place[a], place[b]) for a, b in pairs if a in place and b in place]
        if weights is not None and self.kind == "rvine":
            return maximum_spanning_tree(weights)
        if tree <= len(self.roots):
            root = variables.index(self.roots[tree - 1])
        else:
            root = 0 if weights is None else int(weights.sum(1).argmax())
        return [(root, k) for k in range(len(hub)) if k != root]

    def structure(self, trees: list[list[tuple[int, int]]]) -> VineStructure:
        """The structure whose trees join these pairs of variables."""
        if isinstance(self.kind, VineStructure):
            return self.kind
        if self.kind == "rvine" or not trees:
            return VineStructure.from_trees(trees)
        return VineStructure.cvine([*(tree[0][0] for tree in trees), trees[-1][0][1]])


def maximum_spanning_tree(weights: np.ndarray) -> list[tuple[int, int]]:
    """The edges of greatest total weight that connect a full, symmetric matrix's rows."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    # SciPy reads a zero as no edge, so costs start at 1.
    tree = minimum_spanning_tree(np.triu(weights.max() + 1 - weights.astype(float), 1)).tocoo()
    return sorted(zip(tree.row.tolist(), tree.col.tolist(), strict=True))
