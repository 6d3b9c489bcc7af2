"""The bookkeeping of building a vine tree by tree, and the choice of each tree's edges.

The edges of one tree are the *nodes* of the next. Two nodes may be joined only if they share a
parent, so the nodes around one parent are *siblings*, and a tree spans each group of them.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pyrocopula.checks import Name, find_variable
from pyrocopula.data import Ends
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.errors import OptionError
from pyrocopula.selection.options import FitOptions
from pyrocopula.selection.screen import Features, Screen, Verdicts
from pyrocopula.selection.sharing import sharpness


class Column:
    """Conditional intervals, computed when first read. Independence edges pass theirs on as is."""

    def __init__(self, compute: Callable[[], Ends], screen: Screen, blur: float = 1.0) -> None:
        self._compute, self._screen, self.blur = compute, screen, blur

    @cached_property
    def ends(self) -> Ends:
        ends = self._compute()
        del self._compute  # it holds the columns of the tree below
        return ends

    @cached_property
    def features(self) -> Features:
        return self._screen.features(*self.ends, self.blur)

    @cached_property
    def sharpness(self) -> float:
        return sharpness(self.ends)


def verdicts_of(screen: Screen, pairs: Sequence[tuple[Column, Column]]) -> Verdicts:
    places = {column: k for k, column in enumerate(dict.fromkeys(c for p in pairs for c in p))}
    first, second = np.array([[places[a], places[b]] for a, b in pairs]).T
    return screen.test([column.features for column in places], first, second)


class Screenings:
    """The screen's verdicts on one set of columns after another.

    A sparse vine changes few columns from one tree to the next, and only their pairs are new.
    """

    def __init__(self, screen: Screen) -> None:
        self._screen, self._tables = screen, np.zeros((2, 1, 1))
        self._places: dict[Column, int] = {}

    def of(self, columns: Sequence[Column]) -> np.ndarray:
        """The p-values and the strengths, `(2, columns, columns)`, with 0 on the diagonal."""
        old = np.array([self._places.get(column, -1) for column in columns])
        tables = self._tables.take(old, 1).take(old, 2)
        order, new = old.argsort(), int((old < 0).sum())
        first, second = np.triu_indices(new, 1, len(columns))
        if len(first):
            found = self._screen.test([columns[k].features for k in order], first, second)[:2]
            tables[:, order[first], order[second]] = tables[:, order[second], order[first]] = found
        self._tables, self._places = tables, {column: k for k, column in enumerate(columns)}
        return tables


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


class Sibling(NamedTuple):
    """A node, seen from one of its parents."""

    node: int
    variable: int
    column: Column


def sibling_groups(nodes: list[Node]) -> list[list[Sibling]]:
    """The groups of two or more nodes that share a parent."""
    around = defaultdict(list)
    for node in nodes:
        for parent, (variable, column) in node.sides.items():
            around[parent].append(Sibling(node.number, variable, column))
    return [siblings for siblings in around.values() if len(siblings) > 1]


def some_pairs(groups: list[list[Sibling]], most: int) -> list[tuple[Column, Column]]:
    """The pairs of siblings among about `most` columns that are chosen blindly."""
    rng, pairs = np.random.default_rng(0), list[tuple[Column, Column]]()
    for number in rng.permutation(len(groups)):
        chosen = np.sort(rng.permutation(len(groups[number]))[: max(most, 0)])
        pairs += combinations([groups[number][k].column for k in chosen], 2)
        most -= len(chosen)
    return pairs


def joined(number: int, first: Sibling, second: Sibling, columns: tuple[Column, Column]) -> Node:
    """The next tree's node for an edge. `columns` are F(first | second) and F(second | first)."""
    sides = {second.node: (first.variable, columns[0]), first.node: (second.variable, columns[1])}
    return Node(number, sides)


@dataclass(frozen=True)
class StructureRule:
    """The rule for a vine's structure.

    Attributes:
        kind: "cvine", "rvine", or a given structure.
        roots: for a C-vine, the first roots, where the user chose them.
    """

    kind: str | VineStructure
    roots: tuple[int, ...] = ()

    @classmethod
    def of(cls, options: FitOptions, names: tuple[Name, ...]) -> "StructureRule":
        kind, order = options.structure, options.order
        if isinstance(kind, VineStructure) and len(kind) != len(names):
            raise ValueError(f"structure has {len(kind)} variables, but u has {len(names)}.")
        order = [] if order is None else [order] if isinstance(order, str) else list(order)
        roots = tuple(find_variable(name, names) for name in order)
        if len(set(roots)) < len(roots):
            raise OptionError("{order} names a variable twice: {}.", order)
        return cls(kind, roots)

    def is_given(self, tree: int) -> bool:
        """Whether this tree's edges are fixed before the data is seen."""
        return isinstance(self.kind, VineStructure) or tree <= len(self.roots)

    def edges(
        self, tree: int, siblings: list[Sibling], weights: np.ndarray | None = None, root: int = 0
    ) -> list[tuple[int, int]]:
        """The edges among siblings, as positions in the list.

        Where they are not given, they span an R-vine's `weights`, or else join `root` to the rest.
        """
        variables = [sibling.variable for sibling in siblings]
        if isinstance(self.kind, VineStructure):
            place = {variable: k for k, variable in enumerate(variables)}
            rows = zip(self.kind.order[tree:], self.kind.partners[tree:], strict=True)
            pairs = ((row[tree - 1], variable) for variable, row in rows)
            return [(place[a], place[b]) for a, b in pairs if a in place and b in place]
        if weights is not None and self.kind == "rvine":
            return maximum_spanning_tree(weights)
        if tree <= len(self.roots):
            root = variables.index(self.roots[tree - 1])
        return [(root, k) for k in range(len(siblings)) if k != root]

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


_MIN_LAGS = 8
_MIN_COMPARISONS = 250_000


def kendall_matrix(columns: Sequence[np.ndarray]) -> np.ndarray:
    """τ for every pair of columns, `(d, d)`. A comparison with a gap counts as a tie.

    τ is the mean product of the signs of two rows' differences, so it is one matrix product. Up to
    700 rows every two are compared. Beyond that each row meets at least 16 others, which adds at
    most 13% to τ's standard error and keeps the cost linear in rows.
    """
    rows = len(columns[0])
    shuffle = np.random.default_rng(0).permutation(rows)
    table = np.stack([column[shuffle].astype(np.float32) for column in columns])
    lags = min(rows // 2, max(_MIN_LAGS, _MIN_COMPARISONS // rows))
    total, comparisons = np.zeros((len(table), len(table))), 0.0
    for lag in range(1, lags + 1):
        other = np.roll(table, lag, axis=1)
        signs = (table > other).astype(np.float32) - (table < other)
        # Half-way round, each two rows meet twice.
        weight = 0.5 if 2 * lag == rows else 1.0
        total, comparisons = total + weight * (signs @ signs.T), comparisons + weight * rows
    return total / comparisons
