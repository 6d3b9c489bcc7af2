"""What every kind of x provides, and the basis of a model with no x."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import accumulate
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyrocopula.checks import State, UserValues, as_array, check_count, listing
from pyrocopula.covariates.bins import equal_count_bins, intervals_of
from pyrocopula.covariates.stencil import Stencil

MAX_GRID_NODES = 4096
_LONG_RUN = 64
_CONTRASTS = (1, 2, 4, 8, 16)


@dataclass(eq=False, kw_only=True)
class Basis(ABC):
    """One kind of x: the map from its values to weights on a grid, and the grid's distances.

    Users give x in their own units. `encode` turns it into *positions*: a float array
    `(n, width)` in [0, 1] over the training range, which is all that the layers above work with.
    A basis reads its own leading columns of the positions, and ignores any others.

    Attributes:
        names: the name of each axis of x.
        shape: grid nodes along each axis.
        support, mass: p(x) as positions `(m, axes)` and their probabilities `(m,)`.
        knots: for each continuous axis, the positions of its cells' ends; none if all are even.
        reach: how far beyond the range of x, as a fraction of it, curves are remembered. With
            None they keep their value at the edge.
        axes: how many continuous axes x has.
    """

    kind: ClassVar[str]
    axes: ClassVar[int] = 0
    wraps: ClassVar[bool] = False
    names: tuple[str, ...]
    shape: tuple[int, ...]
    support: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)), repr=False)
    mass: np.ndarray = field(default_factory=lambda: np.ones(1), repr=False)

    knots: tuple[np.ndarray, ...] = field(default=(), repr=False)

    reach: float | None = field(default=None, repr=False)

    @property
    def terms(self) -> "tuple[Basis, ...]":
        """What a curve is the sum of."""
        return (self,)

    @property
    def slices(self) -> list[slice]:
        """Each term's nodes."""
        ends = list(accumulate((term.size for term in self.terms), initial=0))
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def width(self) -> int:
        """The number of columns of its positions."""
        return len(self.shape)

    @property
    def copies(self) -> int:
        """How many independent curves its grid holds."""
        return 1

    @property
    def label(self) -> str:
        """Its name as a term."""
        return self.names[0] if len(self.names) == 1 else f"s({', '.join(self.names)})"

    def with_term(self, number: int, term: "Basis") -> "Basis":
        """The same x, with one of its terms on another grid."""
        return term

    def each_term(self, positions: np.ndarray) -> "list[tuple[Basis, np.ndarray]]":
        """Each term, with its own positions."""
        return [(self, positions[:, : self.width])]

    def along(self, term: "Basis", positions: np.ndarray) -> np.ndarray:
        """Positions with these for one term's covariates, and typical values for any others."""
        return positions

    def profiles(self, grids: np.ndarray) -> np.ndarray:
        """At each node, the whole curve, with any other terms at their average: `(..., size)`."""
        return grids

    def from_profiles(self, profiles: np.ndarray) -> np.ndarray:
        """Values on the grid that have about these profiles."""
        return profiles

    def contrasts(self, positions: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """Functions on which to test for change, `(n, m)`; and how many to test at a time."""
        sizes = [size for size in _CONTRASTS if size >= self.axes + self.wraps]
        return self.smooth_functions(positions, sizes[-1] + 1)[:, 1:], sizes

    def memory(self, positions: np.ndarray) -> np.ndarray:
        """How much of its value at the nearest edge a curve keeps, `(n, width)`; 1 in the range."""
        return np.ones((len(positions), self.width))

    def remember(self, reach: float) -> None:
        self.reach = reach

    def long_run(self) -> np.ndarray:
        """Positions that stand for p(x), each with the same weight."""
        shares = (np.arange(_LONG_RUN) + scrambled(_LONG_RUN)) / _LONG_RUN
        return self.support[np.searchsorted(np.cumsum(self.mass)[:-1], shares)]

    def typical(self) -> np.ndarray:
        """One position: the median of p(x) or, for labels, its mode."""
        middle = np.searchsorted(np.cumsum(self.mass)[:-1], 0.5)
        return self.support[[self.mass.argmax() if self.is_labels else middle]]

    def own_columns(self, x: UserValues) -> UserValues:
        """Its own covariates, if x is a dict or a table that has them by name; else x."""
        if isinstance(x, Mapping):
            if absent := [name for name in self.names if name not in x]:
                raise ValueError(f"This model depends on {listing(absent)}, which x does not hold.")
            x = broadcast_table({name: x[name] for name in self.names})
        if len(self.names) == 1 and isinstance(x, pd.DataFrame) and self.names[0] in x.columns:
            return x[self.names[0]]
        return x

    def cell_ends(self, axis: int = 0) -> np.ndarray:
        """The positions between which curves are linear, from 0 to 1."""
        return self.knots[axis] if self.knots else np.linspace(0, 1, self.shape[axis] + self.wraps)

    def coordinates(self, positions: np.ndarray) -> np.ndarray:
        """The positions on a scale, from 0 to 1, on which the nodes are evenly spaced."""
        if not self.knots:
            return positions
        axes = zip(positions.T, self.knots, strict=True)
        return np.column_stack(
            [np.interp(p, ends, np.linspace(0, 1, len(ends))) for p, ends in axes]
        )

    def with_cell_ends(self, ends: np.ndarray) -> Self:
        """The same x, of one axis, on another grid."""
        # Ends that have run together are parted, since a cell needs a width.
        ends = (
            (ends - ends[0] + 1e-12 * np.arange(len(ends))) if (np.diff(ends) <= 0).any() else ends
        )
        return replace(self, shape=(len(ends) - self.wraps,), knots=(ends / ends[-1],))

    def _along(self, axis: int, most: int) -> np.ndarray:
        """The cells' ends, or `most` positions that are spread like them."""
        ends = self.cell_ends(axis)
        wanted = np.linspace(0, 1, min(most, len(ends)))
        return np.interp(wanted, np.linspace(0, 1, len(ends)), ends)

    def with_size(self, size: int) -> Self:
        ends = self.cell_ends()
        wanted = np.linspace(0, 1, size + self.wraps)
        return self.with_cell_ends(np.interp(wanted, np.linspace(0, 1, len(ends)), ends))

    def grid_state(self) -> State:
        return {"shape": list(self.shape), "knots": list(self.knots)}

    def with_grid(self, state: State | None) -> Self:
        """The same x on a saved grid; with None, on this one."""
        shape, knots = (
            (self.shape, self.knots)
            if state is None
            else map(tuple, (state["shape"], state["knots"]))
        )
        if (
            shape == self.shape
            and len(knots) == len(self.knots)
            and all(map(np.array_equal, knots, self.knots))
        ):
            return self
        basis = replace(self, shape=shape, knots=knots)
        if not basis.is_sound():
            raise ValueError("a grid of x is malformed")
        return basis

    def nearest_rows(self, positions: np.ndarray) -> np.ndarray:
        """For each node, the nearest of these rows."""
        from scipy.spatial import KDTree

        return KDTree(self.coordinates(positions)).query(self.coordinates(self.nodes))[1]

    @property
    def size(self) -> int:
        """The number of grid nodes."""
        return math.prod(self.shape)

    @property
    @abstractmethod
    def nodes(self) -> np.ndarray:
        """Positions of the grid's nodes, `(size, axes)`, the last axis varying fastest."""

    @abstractmethod
    def _encode(self, x: UserValues) -> np.ndarray: ...

    @abstractmethod
    def decode(self, positions: np.ndarray) -> pd.Index:
        """Positions in the user's units, as a named index (a MultiIndex on a plane)."""

    @abstractmethod
    def corners(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes and weights, each `(corners, n)`, that interpolate the grid linearly."""

    @abstractmethod
    def describe(self) -> str:
        """x's name and range, in words."""

    @abstractmethod
    def smooth_functions(self, positions: np.ndarray, count: int) -> np.ndarray:
        """About `count` functions of x, `(n, count)`: the constant first, then ever rougher."""

    def stencil(self, positions: np.ndarray | Tensor, single: bool = False) -> Stencil:
        """The interpolation to the positions. If `single`, its results have no axis for them."""
        if isinstance(positions, np.ndarray):
            positions = torch.from_numpy(np.array(positions, dtype=float))
        return Stencil(*self.corners(positions), self.size, single)

    def as_given(self, x: UserValues) -> pd.Index:
        """x as an index. Positions would forget what lies beyond the range, or beyond one turn."""
        return self.decode(self.encode(x))

    def is_value(self, text: str) -> bool:
        """Whether this text could be a value of x, and not the name of a column."""
        return False

    def cut(
        self, x: UserValues, edges: UserValues, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's interval among `edges`, and positions that are unbroken within each."""
        own = "quarter of the plane" if self.axes else "label"
        raise ValueError(f"edges needs an x on one axis. Leave it out, for a value for each {own}.")

    def plotted(self, most: int = 1025) -> pd.Index | None:
        """The x at which to draw curves: at most `most` values along a continuous axis."""
        return self.decode(self.nodes)

    def is_sound(self) -> bool:
        """Whether the fields, which may come from a file, agree with each other."""
        return bool(
            len(self.shape) == len(self.names) == max(1, self.axes)
            and all(isinstance(size, int) and size >= 1 + bool(self.axes) for size in self.shape)
            and all(isinstance(name, str) for name in self.names)
            and self.size <= MAX_GRID_NODES
            and (self.reach is None or 0 < self.reach < np.inf)
            and [len(k) - self.wraps for k in self.knots] in ([], list(self.shape[: self.axes]))
            and all(k[0] == 0 and k[-1] == 1 and (np.diff(k) > 0).all() for k in self.knots)
            and self.support.shape == (len(self.mass), len(self.shape))
            and (np.abs(self.support - 0.5) <= 0.5).all()
            and (self.mass >= 0).all()
            and np.isclose(self.mass.sum(), 1)
        )

    def distances(self) -> list[np.ndarray]:
        """For each continuous axis, the distances between its nodes."""
        return []

    def is_single(self, x: UserValues) -> bool:
        """Whether x is one value, as opposed to an array of values."""
        if isinstance(x, Mapping):
            return all(as_array(x[name]).ndim == 0 for name in self.names if name in x)
        return x is not None and as_array(x).ndim == len(self.shape) - 1

    @property
    def is_constant(self) -> bool:
        """Whether there is no x."""
        return self.size == 1

    @property
    def is_labels(self) -> bool:
        return not self.axes and not self.is_constant

    def encode(self, x: UserValues, rows: int | None = None) -> np.ndarray:
        """Check x and return its positions. With `rows`, a single value is repeated."""
        if x is None:
            raise ValueError(f"This model depends on {' and '.join(self.names)}: pass x.")
        positions = self._encode(self.own_columns(x))
        if rows is None or len(positions) == rows:
            return positions
        if self.is_single(x):
            return np.repeat(positions, rows, axis=0)
        raise ValueError(
            f"x has {len(positions)} values but the data has {rows} rows; give one x for each row."
        )

    def encode_for_sample(self, x: UserValues, n: int | None) -> np.ndarray:
        """The positions of new rows: one for each value of x, or `n` at a single one."""
        if n is None or self.is_constant or self.is_single(x):
            return self.encode(x, None if n is None else check_count("n", n))
        if len(positions := self.encode(x)) not in (1, check_count("n", n)):
            raise ValueError(
                f"n={n} is for a single x, but x has {len(positions)} values. Leave n out to get "
                f"one row for each, or repeat each value {n} times."
            )
        return np.broadcast_to(positions, (n, self.width)).copy()

    def locate(self, x: UserValues, rows: int | None = None) -> Tensor:
        """`encode` as a tensor, with a gradient if x is a tensor that requires one."""
        positions = torch.from_numpy(np.array(self.encode(x, rows)))
        if isinstance(x, Mapping) and self.axes == 1:
            x = x[self.names[0]]
        if not (isinstance(x, Tensor) and x.requires_grad and self.axes):
            return positions
        x = x.to(positions).reshape(-1, self.axes)
        return positions + self._slope(x.detach()) * (x - x.detach())

    def _slope(self, x: Tensor) -> Tensor:
        """Of the position, against x."""
        raise NotImplementedError

    def interpolate(self, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Values on the grid, `(size, ...)`, at the positions: `(n, ...)`."""
        index, weight = self.stencil(positions).arrays()
        return np.einsum("nc,nc...->n...", weight, values[index])

    def bins(self, positions: np.ndarray, count: int) -> np.ndarray:
        """Each row's bin, numbered from 0: at most `count` bins of about equal size."""
        return equal_count_bins(positions[:, 0], count)

    def strata(self, positions: np.ndarray, count: int) -> np.ndarray:
        """The bins over which folds are balanced."""
        return self.bins(positions, count)

    def draw(self, rows: int, rng: np.random.Generator) -> np.ndarray:
        """Positions drawn from p(x)."""
        return self.support[rng.choice(len(self.mass), size=rows, p=self.mass)]

    def observe(self, positions: np.ndarray, grid: "Basis | None" = None) -> None:
        """Set p(x): the distinct values if they are few, else each grid cell's centroid."""
        grid = grid or self
        cell = np.zeros(len(positions), dtype=np.int64)
        for column in positions.T:
            codes, distinct = pd.factorize(column, sort=True)
            cell = cell * len(distinct) + codes
        if len(pd.unique(cell)) > grid.size:
            steps = np.minimum(grid.coordinates(positions) * grid.shape, np.array(grid.shape) - 1)
            cell = np.ravel_multi_index(tuple(steps.astype(int).T), grid.shape)
        cell = pd.factorize(cell, sort=True)[0]
        counts = np.bincount(cell)
        self.support = np.column_stack([np.bincount(cell, c) / counts for c in positions.T])
        self.mass = counts / counts.sum()

    def to_state(self) -> State:
        """The basis as JSON values and arrays."""
        return {"kind": self.kind, **{f.name: getattr(self, f.name) for f in fields(self)}}


def scrambled(count: int) -> np.ndarray:
    """Fixed numbers in (0, 1), any run of which covers that interval evenly."""
    return (np.arange(1, count + 1) * (5**0.5 - 1) / 2) % 1


def broadcast_table(values: Mapping[str, UserValues]) -> pd.DataFrame:
    """A table of covariates, each given as one value or as one for each row."""
    kept = pd.Series | pd.Index | pd.Categorical
    columns = {
        name: pd.Series(v if isinstance(v, kept) else np.atleast_1d(as_array(v)).squeeze().ravel())
        for name, v in values.items()
    }
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values()) - {1}) > 1:
        raise ValueError(f"The covariates have different lengths: {lengths}. Give one or n each.")
    indexes = [v.index for v in values.values() if isinstance(v, pd.Series) and len(v) > 1]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise ValueError("The covariates' indexes differ. Pass them as one DataFrame.")
    rows = max(lengths.values(), key=lambda length: length != 1)
    same = {name: c.repeat(rows) if len(c) == 1 else c for name, c in columns.items()}
    table = pd.DataFrame({name: column.reset_index(drop=True) for name, column in same.items()})
    return table.set_axis(indexes[0]) if indexes else table


@dataclass(eq=False, kw_only=True)
class Constant(Basis):
    """No x: a grid of one node, so that every parameter is a constant."""

    kind = "point"
    names: tuple[str, ...] = ("x",)
    shape: tuple[int, ...] = (1,)

    @property
    def nodes(self) -> np.ndarray:
        return np.zeros((1, 1))

    def encode(self, x: UserValues, rows: int | None = None) -> np.ndarray:
        if isinstance(x, Mapping):
            x = next(iter(x.values()), None)
        if x is None:
            return np.zeros((1 if rows is None else rows, 1))
        return super().encode(x, rows)

    def _encode(self, x: UserValues) -> np.ndarray:
        return np.zeros((len(np.atleast_1d(as_array(x))), 1))

    def decode(self, positions: np.ndarray) -> pd.Index:
        return pd.Index(np.zeros(len(positions)), name=self.names[0])

    def corners(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        ones = positions.new_ones(1, len(positions))
        return 0 * ones.long(), ones

    def describe(self) -> str:
        return "none"

    def cut(
        self, x: UserValues, edges: UserValues, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return intervals_of(as_array(x).astype(float).ravel(), edges, len(positions)), positions

    def plotted(self, most: int = 1025) -> None:
        return None

    def smooth_functions(self, positions: np.ndarray, count: int) -> np.ndarray:
        return np.ones((len(positions), 1))
