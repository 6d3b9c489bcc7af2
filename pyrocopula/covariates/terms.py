"""Several covariates: a sum of terms, each on a grid of its own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyrocopula.checks import State, UserValues, listing
from pyrocopula.covariates.basis import MAX_GRID_NODES, Basis, scrambled

_SUPPORT_ROWS = 1024

A = TypeVar("A", np.ndarray, Tensor)


@dataclass(eq=False, kw_only=True)
class Composite(Basis):
    """Bases side by side. Its positions are theirs, column after column."""

    parts: tuple[Basis, ...]
    names: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        self.names = tuple(dict.fromkeys(name for part in self.parts for name in part.names))
        self.shape = (self._count(),)

    def _count(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    @property
    def is_labels(self) -> bool:
        return False

    def split(self, positions: A) -> Iterator[tuple[Basis, A]]:
        """Each part, with its own columns of the positions."""
        start = 0
        for part in self.parts:
            yield part, positions[:, start : start + part.width]
            start += part.width

    def own_columns(self, x: UserValues) -> pd.DataFrame:
        x = x.to_frame(index=False) if isinstance(x, pd.MultiIndex) else super().own_columns(x)
        if not isinstance(x, pd.DataFrame) or not set(self.names) <= set(map(str, x.columns)):
            given = list(map(str, x.columns)) if isinstance(x, pd.DataFrame) else []
            absent = [name for name in self.names if name not in given]
            raise ValueError(
                f"This model depends on {listing(self.names)}, but x has no {listing(absent)}. "
                "Pass a DataFrame or a dict that holds them all."
            )
        return x.rename(columns=str)[list(self.names)]

    def _encode(self, x: UserValues) -> np.ndarray:
        return np.hstack([part.encode(x) for part in self.parts])

    def locate(self, x: UserValues, rows: int | None = None) -> Tensor:
        positions = torch.from_numpy(self.encode(x, rows))
        if not isinstance(x, Mapping) or not any(
            getattr(v, "requires_grad", 0) for v in x.values()
        ):
            return positions
        return torch.hstack([part.locate(x, len(positions)) for part in self.parts])

    def decode(self, positions: np.ndarray) -> pd.Index:
        indexes = [part.decode(own) for part, own in self.split(positions)]
        levels = {n: index.get_level_values(n) for index in indexes for n in index.names}
        return pd.MultiIndex.from_arrays([levels[name] for name in self.names], names=self.names)

    def as_given(self, x: UserValues) -> pd.Index:
        return pd.MultiIndex.from_frame(self.own_columns(x))

    def is_single(self, x: UserValues) -> bool:
        return isinstance(x, Mapping) and super().is_single(x)

    def memory(self, positions: np.ndarray) -> np.ndarray:
        return np.hstack([part.memory(own) for part, own in self.split(positions)])

    def remember(self, reach: float) -> None:
        self.parts[0].remember(reach)

    def observe(
        self, positions: np.ndarray, grid: Basis | None = None, most: int = _SUPPORT_ROWS
    ) -> None:
        """p(x) is the distinct rows if they are few, and else a fixed sample of the rows."""
        for part, own in self.split(positions):
            part.observe(own)
        self.support, counts = np.unique(positions, axis=0, return_counts=True)
        if len(counts) > most:
            self.support = positions[np.sort(scrambled(len(positions)).argsort()[:most])]
            counts = np.ones(most, dtype=np.intp)
        self.mass = counts / counts.sum()

    def is_sound(self) -> bool:
        return bool(
            self.size <= MAX_GRID_NODES
            and self.support.shape == (len(self.mass), self.width)
            and (np.abs(self.support - 0.5) <= 0.5).all()
            and (self.mass >= 0).all()
            and np.isclose(self.mass.sum(), 1)
        )

    def to_state(self) -> State:
        return super().to_state() | {"parts": [part.to_state() for part in self.parts]}


@dataclass(eq=False, kw_only=True)
class Deviations(Composite):
    """A curve for each label; or for each of a few nodes of a second covariate, between which it is
    interpolated. `parts` holds the curves' basis, and that of the labels or nodes."""

    kind = "deviations"

    def _count(self) -> int:
        return self.parts[0].size * self.parts[1].size

    @property
    def copies(self) -> int:
        return self.parts[1].size

    @property
    def label(self) -> str:
        return f"s({', '.join(self.parts[0].names)}, by={self.parts[1].label})"

    @property
    def nodes(self) -> np.ndarray:
        curve, labels = (part.nodes for part in self.parts)
        return np.hstack([np.tile(curve, (len(labels), 1)), labels.repeat(len(curve), axis=0)])

    def corners(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        (index, weight), (copy, share) = (part.corners(own) for part, own in self.split(positions))
        index, weight = index + self.parts[0].size * copy[:, None], weight * share[:, None]
        return index.flatten(0, 1), weight.flatten(0, 1)

    def distances(self) -> list[np.ndarray]:
        return self.parts[0].distances()

    def describe(self) -> str:
        return f"{self.parts[0].label} for each {self.parts[1].label}"

    def bins(self, positions: np.ndarray, count: int) -> np.ndarray:
        (curve, along), (labels, label) = self.split(positions)
        bins = curve.bins(along, max(2, count // labels.size))
        return np.unique(
            bins + (bins.max() + 1) * labels.bins(label, labels.size), return_inverse=True
        )[1]

    def smooth_functions(self, positions: np.ndarray, count: int) -> np.ndarray:
        (curve, along), (labels, label) = self.split(positions)
        each = labels.smooth_functions(label, labels.size)
        waves = curve.smooth_functions(along, max(2, count // each.shape[1]))
        return (waves[:, :, None] * each[:, None]).reshape(len(positions), -1)

    def contrasts(self, positions: np.ndarray) -> tuple[np.ndarray, list[int]]:
        (curve, along), (labels, label) = self.split(positions)
        (waves, sizes), (each, _) = curve.contrasts(along), labels.contrasts(label)
        sizes = [size for size in sizes if size <= max(4, sizes[0])]
        products = waves[:, : sizes[-1], None] * each[:, None]
        return products.reshape(len(positions), -1), [size * each.shape[1] for size in sizes]

    def is_sound(self) -> bool:
        return (
            len(self.parts) == 2
            and not any(isinstance(p, Composite) for p in self.parts)
            and super().is_sound()
        )


@dataclass(eq=False, kw_only=True)
class Sum(Composite):
    """f(x) = Σₜ fₜ(x). The grid is the terms' grids, end to end."""

    kind = "sum"

    @property
    def terms(self) -> tuple[Basis, ...]:
        return self.parts

    @property
    def nodes(self) -> np.ndarray:
        """Along each term in turn, with the other covariates at typical values."""
        return np.vstack([self.along(term, term.nodes) for term in self.terms])

    def along(self, term: Basis, positions: np.ndarray) -> np.ndarray:
        """Positions with these for one term's covariates, and typical values for the others."""
        values: dict[str, UserValues] = {}
        for part, own in (*((p, p.typical()) for p in self.terms[::-1]), (term, positions)):
            index = part.decode(own.repeat(len(positions) // len(own), axis=0))
            values |= {name: index.get_level_values(name) for name in index.names}
        return self.encode(values)

    def corners(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        indices, weights = zip(*(t.corners(own) for t, own in self.split(positions)), strict=True)
        moved = [index + part.start for index, part in zip(indices, self.slices, strict=True)]
        return torch.cat(moved), torch.cat(weights)

    def with_term(self, number: int, term: Basis) -> Self:
        parts = *self.parts[:number], term, *self.parts[number + 1 :]
        return self if term is self.parts[number] else replace(self, parts=parts)

    def grid_state(self) -> State:
        first, *later = (part.grid_state() for part in self.parts)
        return first | {"later": later}

    def with_grid(self, state: State | None) -> Self:
        grid = self
        for number, own in enumerate([] if state is None else [state, *state.get("later", ())]):
            grid = grid.with_term(number, self.parts[number].with_grid(own))
        return grid

    def each_term(self, positions: np.ndarray) -> list[tuple[Basis, np.ndarray]]:
        return list(self.split(positions))

    def profiles(self, grids: np.ndarray) -> np.ndarray:
        means = [grids[..., part].mean(-1, keepdims=True) for part in self.slices]
        parts = zip(self.slices, means, strict=True)
        return np.concatenate([grids[..., part] - mean for part, mean in parts], -1) + sum(means)

    def from_profiles(self, profiles: np.ndarray) -> np.ndarray:
        grids = profiles.copy()
        for term, part in zip(self.terms[1:], self.slices[1:], strict=True):
            grids[..., part] -= grids[..., part].mean(-1, keepdims=True)
            grids[..., part] *= term.copies == 1
        return grids

    @property
    def label(self) -> str:
        return " + ".join(term.label for term in self.terms)

    def describe(self) -> str:
        return "; ".join(term.describe() for term in self.terms)

    def bins(self, positions: np.ndarray, count: int) -> np.ndarray:
        term, own = next(self.split(positions))
        return term.bins(own, count)

    def cut(
        self, x: UserValues, edges: UserValues, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        term, own = next(self.split(positions))
        return term.cut(term.own_columns(self.own_columns(x)), edges, own)[0], positions

    def strata(self, positions: np.ndarray, count: int) -> np.ndarray:
        """The first term's bins, crossed with every label."""
        labels = [term.bins(own, count) for term, own in self.split(positions) if term.is_labels]
        crossed = np.column_stack([self.bins(positions, count), *labels])
        return np.unique(crossed, axis=0, return_inverse=True)[1].ravel()

    def smooth_functions(self, positions: np.ndarray, count: int) -> np.ndarray:
        each = [term.smooth_functions(own, count) for term, own in self.split(positions)]
        return np.hstack([each[0], *(functions[:, 1:] for functions in each[1:])])

    def is_sound(self) -> bool:
        is_flat = all(len(term.terms) == 1 and term.size > 1 for term in self.terms)
        return is_flat and len(self.terms) > 1 and super().is_sound()
