"""Which pairs a regular vine joins, and given what."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, Self


class VineEdge(NamedTuple):
    """The copula of variables `first` and `second`, given the variables `given`."""

    first: int
    second: int
    given: tuple[int, ...]

    @property
    def tree(self) -> int:
        """The edge's tree, counted from 1."""
        return len(self.given) + 1


class VineStructure:
    """A regular vine on the variables 0, ..., d − 1. Every pair of them is one edge.

    Args:
        order: the variables, in the order in which they are sampled.
        partners: for `order[k]`, the k earlier variables in the order in which it meets them.
            In tree t it is joined to `partners[k][t - 1]`, given `partners[k][:t - 1]`.
    """

    def __init__(self, order: Sequence[int], partners: Sequence[Sequence[int]]) -> None:
        self.order = tuple(int(variable) for variable in order)
        self.partners = tuple(tuple(map(int, row)) for row in partners)
        if sorted(self.order) != list(range(len(self.order))) or len(self.partners) != len(order):
            raise ValueError("order must hold each of 0, ..., d - 1 once, each with its partners.")
        self.is_cvine = all(row == self.order[:k] for k, row in enumerate(self.partners))
        if not self.is_cvine:
            self._check_regular()

    def _check_regular(self) -> None:
        # A node is a variable with the set, as a bit mask, that it is conditioned on.
        nodes = {(variable, 0) for variable in self.order}
        for k, (variable, row) in enumerate(zip(self.order, self.partners, strict=True)):
            if sorted(row) != sorted(self.order[:k]):
                raise ValueError(f"The partners of {variable} must be the variables before it.")
            given = 0
            for partner in row:
                if (partner, given) not in nodes:
                    raise ValueError(
                        f"This is not a regular vine: no earlier edge supplies variable {partner} "
                        f"for its edge with {variable}."
                    )
                nodes |= {(partner, given | 1 << variable), (variable, given | 1 << partner)}
                given |= 1 << partner

    @classmethod
    def cvine(cls, order: Sequence[int]) -> Self:
        """The canonical vine, in which `order[t - 1]` is the root of tree t."""
        return cls(order, [order[:k] for k in range(len(order))])

    @classmethod
    def dvine(cls, order: Sequence[int]) -> Self:
        """The drawable vine, whose first tree is the chain `order`."""
        return cls(order, [order[:k][::-1] for k in range(len(order))])

    @classmethod
    def from_trees(cls, trees: Sequence[Iterable[tuple[int, int]]]) -> Self:
        """The vine in which `trees[t - 1]` lists the pairs of tree t, for all d − 1 trees."""
        remaining = [set(tree) for tree in trees]
        order: list[int] = []
        partners: list[list[int]] = []
        while remaining:
            # A variable of the last tree's only edge has exactly one edge in every tree.
            variable, row = max(remaining[-1], default=(-1, -1))[1], []
            for tree in remaining:
                pairs = [pair for pair in tree if variable in pair]
                if len(pairs) != 1:
                    raise ValueError("These trees do not form a regular vine.")
                tree.remove(pairs[0])
                row.append(sum(pairs[0]) - variable)
            remaining.pop()
            order.insert(0, variable)
            partners.insert(0, row)
        return cls([partners[0][0] if partners else 0, *order], [[], *partners])

    def __len__(self) -> int:
        return len(self.order)

    def __eq__(self, other: object) -> bool:
        same_kind = isinstance(other, VineStructure)
        return same_kind and (self.order, self.partners) == (other.order, other.partners)  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self.order)

    def __repr__(self) -> str:
        return f"VineStructure(order={list(self.order)})"

    @cached_property
    def _rank(self) -> dict[int, int]:
        return {variable: k for k, variable in enumerate(self.order)}

    def edge(self, first: int, second: int) -> VineEdge:
        """The edge that joins two variables."""
        if first == second or first not in self._rank or second not in self._rank:
            raise ValueError(
                f"An edge joins two different variables below {len(self)}, not {first, second}."
            )
        earlier, later = sorted((first, second), key=self._rank.__getitem__)
        row = self.partners[self._rank[later]]
        return VineEdge(first, second, row[: row.index(earlier)])
