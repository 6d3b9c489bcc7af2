"""What every kind of x provides, and the domain of a model with no x."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd


def as_array(values: Any) -> np.ndarray:
    """NumPy's view of a tensor, a pandas object, a list or a scalar."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, pd.MultiIndex):
        return values.to_frame(index=False, allow_duplicates=True).to_numpy()
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


@dataclass(eq=False, kw_only=True)
class Domain(ABC):
    """The space of x.

    Users give x in their own units. `encode` turns it into *positions*: a float array
    `(n, axes)` in [0, 1], which is all that the layers above work with.

    Attributes:
        names: the name of each axis of x.
        shape: grid nodes along each axis.
        support, mass: p(x) as positions `(m, axes)` and their probabilities `(m,)`.
    """

    kind: ClassVar[str]
    names: tuple[str, ...]
    shape: tuple[int, ...]
    support: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)), repr=False)
    mass: np.ndarray = field(default_factory=lambda: np.ones(1), repr=False)

    @property
    def size(self) -> int:
        """The number of grid nodes."""
        return int(np.prod(self.shape))

    @property
    @abstractmethod
    def nodes(self) -> np.ndarray:
        """Positions of the grid's nodes, `(size, axes)`, the last axis varying fastest."""

    @abstractmethod
    def _encode(self, x: Any) -> np.ndarray: ...

    @abstractmethod
    def decode(self, positions: np.ndarray) -> pd.Index:
        """Positions in the user's units, as a named index (a MultiIndex on a plane)."""

    @abstractmethod
    def stencil(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights, each `(n, corners)`, that interpolate the grid linearly."""

    @abstractmethod
    def smooth_basis(self, positions: np.ndarray, count: int) -> np.ndarray:
        """About `count` functions of x, `(n, count)`: the constant first, then ever rougher."""

    def distances(self) -> list[np.ndarray]:
        """For each continuous axis, the distances between its nodes."""
        return []

    def is_single(self, x: Any) -> bool:
        """Whether x is one value, as opposed to an array of values."""
        return x is not None and as_array(x).ndim == len(self.shape) - 1

    def encode(self, x: Any, rows: int | None = None) -> np.ndarray:
        """Check x and return its positions. With `rows`, a single value is repeated."""
        if x is None:
            raise ValueError(f"This model depends on {' and '.join(self.names)}: pass x.")
        positions = self._encode(x)
        if rows is None or len(positions) == rows:
            return positions
        if self.is_single(x):
            return np.repeat(positions, rows, axis=0)
        raise ValueError(
            f"x has {len(positions)} values but the data has {rows} rows; give one x for each row."
        )

    def interpolate(self, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Values on the grid, `(size, ...)`, at the positions: `(n, ...)`."""
        index, weight = self.stencil(positions)
        return np.einsum("nc,nc...->n...", weight, values[index])

    def bins(self, positions: np.ndarray, count: int) -> np.ndarray:
        """Each row's bin, numbered from 0: at most `count` bins of about equal size."""
        return equal_count_bins(positions[:, 0], count)

    def draw(self, rows: int, rng: np.random.Generator) -> np.ndarray:
        """Positions drawn from p(x)."""
        return self.support[rng.choice(len(self.mass), size=rows, p=self.mass)]

    def observe(self, positions: np.ndarray) -> None:
        """Set p(x): the distinct values if they are few, else the centroid of each cell."""
        cell = np.zeros(len(positions), dtype=np.int64)
        for column in positions.T:
            codes, distinct = pd.factorize(column, sort=True)
            cell = cell * len(distinct) + codes
        if len(pd.unique(cell)) > self.size:
            steps = np.minimum(positions * self.shape, np.array(self.shape) - 1).astype(int)
            cell = np.ravel_multi_index(tuple(steps.T), self.shape)
        cell = pd.factorize(cell, sort=True)[0]
        counts = np.bincount(cell)
        self.support = np.column_stack([np.bincount(cell, c) / counts for c in positions.T])
        self.mass = counts / counts.sum()

    def to_state(self) -> dict[str, Any]:
        """The domain as JSON values and arrays."""
        return {"kind": self.kind, **{f.name: getattr(self, f.name) for f in fields(self)}}


def equal_count_bins(values: np.ndarray, count: int) -> np.ndarray:
    """Bins of about equal size, numbered from 0 with none empty. Equal values share a bin."""
    _, codes, sizes = np.unique(values, return_inverse=True, return_counts=True)
    # By the middle of its ranks, a value that fills many rows gets a bin to itself.
    bins = (2 * np.cumsum(sizes) - sizes) * count // (2 * len(values))
    return np.unique(bins, return_inverse=True)[1][codes]


@dataclass(eq=False, kw_only=True)
class Point(Domain):
    """No x: a grid of one node, so that every parameter is a constant."""

    kind = "point"
    names: tuple[str, ...] = ("x",)
    shape: tuple[int, ...] = (1,)

    @property
    def nodes(self) -> np.ndarray:
        return np.zeros((1, 1))

    def encode(self, x: Any, rows: int | None = None) -> np.ndarray:
        if x is None:
            return np.zeros((1 if rows is None else rows, 1))
        return super().encode(x, rows)

    def _encode(self, x: Any) -> np.ndarray:
        return np.zeros((len(np.atleast_1d(as_array(x))), 1))

    def decode(self, positions: np.ndarray) -> pd.Index:
        return pd.Index(np.zeros(len(positions)), name=self.names[0])

    def stencil(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((len(positions), 1), dtype=np.int64), np.ones((len(positions), 1))

    def smooth_basis(self, positions: np.ndarray, count: int) -> np.ndarray:
        return np.ones((len(positions), 1))
