"""Bases of a continuous x: a line (of numbers or dates), a circle and a plane."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyrocopula.checks import UserValues, as_array
from pyrocopula.covariates.basis import Basis
from pyrocopula.covariates.bins import checked_edges, equal_count_bins, intervals_of
from pyrocopula.errors import warn

# Rounding, as in float32 copies of x, is not worth a warning.
_RANGE_SLACK = 1e-5
# In microseconds: nanoseconds would not reach dates before 1677.
_EPOCH = pd.Timestamp(0, tz="UTC").as_unit("us")


def finite_numbers(x: UserValues, names: tuple[str, ...]) -> np.ndarray:
    """x as finite floats, `(n, len(names))`."""
    label = " and ".join(map(repr, names))
    if isinstance(x, pd.DataFrame) and set(names) <= set(map(str, x.columns)):
        x = x.rename(columns=str)[list(names)]
    values = as_array(x)
    try:
        if values.dtype.kind in "Mmc":
            raise TypeError(f"got {values.dtype}")
        values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"x ({label}) must hold numbers: {error}.") from None
    if values.ndim < 2 and (len(names) == 1 or values.size == len(names)):
        values = values.reshape(-1, len(names))
    if values.ndim != 2 or values.shape[1] != len(names):
        wanted = "(n,)" if len(names) == 1 else "(n, 2)"
        raise ValueError(f"x ({label}) must have shape {wanted}, not {values.shape}.")
    bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if len(bad):
        raise ValueError(
            f"x ({label}) is missing or infinite in {len(bad)} rows, first in row {bad[0]}. "
            "Remove those rows or give them a finite x."
        )
    return values


def as_dates(values: UserValues) -> pd.DatetimeIndex:
    """Dates in any container. A period, such as a month, stands for its start."""
    index = pd.Index(values)
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)


def seconds(x: UserValues, clock: str) -> np.ndarray:
    """Dates as seconds since 1970, or durations as seconds. `clock` is as in `Line`."""
    values = x if isinstance(x, pd.Series | pd.Index) else np.ravel(as_array(x))
    if getattr(values.dtype, "kind", "") in "fiub":
        raise ValueError("This model's x is a date or time: pass dates or times, not numbers.")
    try:
        if clock == "duration":
            return pd.to_timedelta(pd.Index(values)).total_seconds().to_numpy()
        dates = as_dates(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"x must hold dates or times, such as '2020-03-31': {error}") from None
    if dates.tz is None:
        zone = "UTC" if clock == "naive" else clock
        local = dates.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        if len(unclear := dates[local.isna() & dates.notna()]):
            raise ValueError(
                f"The clocks in {zone} skip or repeat the time {unclear[0]}. Give it an offset "
                "from UTC, such as +01:00."
            )
        dates = local
    return (dates.tz_convert("UTC") - _EPOCH).total_seconds().to_numpy()


def _axis_corners(position: Tensor, ends: np.ndarray) -> tuple[Tensor, Tensor]:
    edges = torch.from_numpy(np.array(ends))
    left = torch.searchsorted(edges[1:-1], position.detach().contiguous(), right=True)
    share = (position - edges[left]) / edges.diff()[left]
    return torch.stack([left, left + 1]), torch.stack([1 - share, share])


@dataclass(eq=False, kw_only=True)
class _Bounded(Basis):
    """Axes that run from `low` to `high`. Beyond them, curves return to their average."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    @property
    def nodes(self) -> np.ndarray:
        axes = np.meshgrid(*map(self.cell_ends, range(self.axes)), indexing="ij")
        return np.column_stack([axis.ravel() for axis in axes])

    def _encode(self, x: UserValues) -> np.ndarray:
        positions = (finite_numbers(x, self.names) - self.low) / np.subtract(self.high, self.low)
        outside = np.abs(positions - 0.5) > 0.5 + _RANGE_SLACK
        if outside.any():
            first, last = self.decode(self.nodes[[0, -1]])
            rule = (
                "They get the model at the nearest edge of that range."
                if self.reach is None
                else "With distance from it, they get the long-run model and its wider spread."
            )
            warn(
                f"{outside.any(axis=1).sum()} values of {' and '.join(self.names)} lie beyond the "
                f"training range ({first} to {last}). {rule}"
            )
        return np.where(outside & (self.reach is not None), positions, positions.clip(0, 1))

    @abstractmethod
    def _cell(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """`corners`, within the range."""

    def corners(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        positions = positions[:, : self.axes]
        index, weight = self._cell(inside := positions.clamp(0, 1))
        if self.reach is None or torch.equal(inside, positions):
            return index, weight
        kept = (-0.5 * ((positions - inside) / self.reach).square().sum(1)).exp()
        others = self._cell(torch.from_numpy(self.long_run()))[0][0, :, None].expand(-1, len(kept))
        shares = ((1 - kept) / len(others)).expand(others.shape)
        return torch.cat([index, others]), torch.cat([kept * weight, shares])

    def memory(self, positions: np.ndarray) -> np.ndarray:
        own = positions[:, : self.axes]
        distance = np.linalg.norm(own - own.clip(0, 1), axis=1, keepdims=True)
        return np.exp(-0.5 * (distance / (self.reach or np.inf)) ** 2).repeat(self.axes, axis=1)

    def describe(self) -> str:
        ends = self.decode(self.nodes[[0, -1]]).to_frame().to_numpy(object).T
        # Enough digits to tell the two ends apart, however far from 0 they lie.
        digits = 4 + int(
            np.log10(
                np.abs([*self.low, *self.high]).max() / np.subtract(self.high, self.low).min()
            ).clip(2)
        )
        texts = [[f"{v:.{digits}g}" if isinstance(v, float) else v for v in axis] for axis in ends]
        return "; ".join(
            f"{n}, from {a} to {b}" for n, (a, b) in zip(self.names, texts, strict=True)
        )

    def is_sound(self) -> bool:
        spans = [high - low for low, high in zip(self.low, self.high, strict=True)]
        return len(spans) == self.axes and all(0 < s < np.inf for s in spans) and super().is_sound()

    def _slope(self, x: Tensor) -> Tensor:
        low, high = x.new_tensor(self.low), x.new_tensor(self.high)
        return ((low <= x) & (x <= high)) / (high - low)

    def _user_units(self, positions: np.ndarray) -> np.ndarray:
        return self.low + positions * np.subtract(self.high, self.low)

    def distances(self) -> list[np.ndarray]:
        axes = (np.linspace(0, 1, size) for size in self.shape)
        return [np.abs(axis[:, None] - axis) for axis in axes]


@dataclass(eq=False, kw_only=True)
class Line(_Bounded):
    """An interval.

    `clock` is None for numbers. For times it is "duration", "naive" or a time zone's name,
    and `low` and `high` are in seconds.
    """

    kind, axes = "line", 1
    clock: str | None = None

    def _encode(self, x: UserValues) -> np.ndarray:
        return super()._encode(x if self.clock is None else seconds(x, self.clock))

    def decode(self, positions: np.ndarray) -> pd.Index:
        values, name = self._user_units(positions)[:, 0], self.names[0]
        span = self.high[0] - self.low[0]
        if self.clock is None:
            return pd.Index(_tidy(values, span), name=name)
        unit, ticks = ("ns", 1e9) if np.abs(values).max(initial=span) < 1e3 else ("us", 1e6)
        elapsed = pd.TimedeltaIndex(np.round(values * ticks).astype(np.int64).view(f"m8[{unit}]"))
        elapsed = elapsed.round("s") if span > 1e5 else elapsed
        if self.clock == "duration":
            return elapsed.rename(name)
        return (
            (_EPOCH + elapsed)
            .tz_convert(None if self.clock == "naive" else self.clock)
            .rename(name)
        )

    def _cell(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return _axis_corners(positions[:, 0], self.cell_ends())

    def as_given(self, x: UserValues) -> pd.Index:
        x = self.own_columns(x)
        parse = {None: pd.Index, "duration": pd.to_timedelta}.get(self.clock, pd.to_datetime)
        values = x if isinstance(x, pd.Series | pd.Index) else np.ravel(as_array(x))
        return pd.Index(parse(values)).rename(self.names[0])

    def is_value(self, text: str) -> bool:
        return self.clock is not None and text[:1].isdigit()

    def cut(
        self, x: UserValues, edges: UserValues, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.clock is not None:
            x, edges = seconds(x, self.clock), seconds(edges, self.clock)
        return intervals_of(finite_numbers(x, self.names)[:, 0], edges, len(positions)), positions

    def plotted(self, most: int = 1025) -> pd.Index:
        return self.decode(self._along(0, most)[:, None])

    def smooth_functions(self, positions: np.ndarray, count: int) -> np.ndarray:
        return np.cos(np.pi * self.coordinates(positions) * np.arange(count))


@dataclass(eq=False, kw_only=True)
class Plane(_Bounded):
    """A rectangle, on a product grid. Each axis is scaled to [0, 1] by its own range."""

    kind, axes = "plane", 2

    def decode(self, positions: np.ndarray) -> pd.Index:
        spans = np.subtract(self.high, self.low)
        axes = map(_tidy, self._user_units(positions).T, spans)
        return pd.MultiIndex.from_arrays(list(axes), names=self.names)

    def _cell(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        (row, down), (column, across) = map(_axis_corners, positions.T, map(self.cell_ends, (0, 1)))
        index = row[:, None] * self.shape[1] + column
        return index.flatten(0, 1), (down[:, None] * across).flatten(0, 1)

    def as_given(self, x: UserValues) -> pd.Index:
        return pd.MultiIndex.from_arrays(
            finite_numbers(self.own_columns(x), self.names).T, names=self.names
        )

    def plotted(self, most: int = 1025) -> pd.Index:
        from scipy.spatial import KDTree

        axes = [self._along(axis, most) for axis in (0, 1)]
        positions = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        # Far from all data a map would show only the prior.
        distance = KDTree(self.coordinates(self.support)).query(self.coordinates(positions))[0]
        near = distance < max(0.07, 1 / (len(axes[0]) - 1))
        return self.decode(positions[near])

    def smooth_functions(self, positions: np.ndarray, count: int) -> np.ndarray:
        side = int(np.sqrt(2 * count)) + 1
        waves = sorted(np.ndindex(side, side), key=lambda k: k[0] ** 2 + k[1] ** 2)[:count]
        return np.cos(np.pi * self.coordinates(positions)[:, None, :] * np.array(waves)).prod(
            axis=-1
        )

    def bins(self, positions: np.ndarray, count: int) -> np.ndarray:
        strips = equal_count_bins(positions[:, 0], max(1, int(np.sqrt(count))))
        cuts = count // (strips.max() + 1)
        bins = strips * cuts
        for strip in range(strips.max() + 1):
            bins[strips == strip] += equal_count_bins(positions[strips == strip, 1], cuts)
        return np.unique(bins, return_inverse=True)[1]


@dataclass(eq=False, kw_only=True)
class Circle(Basis):
    """A cyclic x: x and x + `period` are the same point."""

    kind, axes, wraps = "circle", 1, True
    period: float

    @property
    def nodes(self) -> np.ndarray:
        return self.cell_ends()[:-1, None]

    def _encode(self, x: UserValues) -> np.ndarray:
        return np.mod(finite_numbers(x, self.names) / self.period, 1.0)

    def decode(self, positions: np.ndarray) -> pd.Index:
        return pd.Index(_tidy(positions[:, 0] * self.period, self.period), name=self.names[0])

    def corners(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        index, weight = _axis_corners(positions[:, 0] % 1, self.cell_ends())
        return index % self.size, weight

    def _slope(self, x: Tensor) -> Tensor:
        return x.new_tensor(1 / self.period)

    def describe(self) -> str:
        return f"{self.names[0]}, cyclic with period {self.period:.10g}"

    def as_given(self, x: UserValues) -> pd.Index:
        return pd.Index(np.ravel(as_array(self.own_columns(x))), name=self.names[0])

    def cut(
        self, x: UserValues, edges: UserValues, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        first, *_, last = checked_edges(edges)
        if not last - first <= self.period * (1 + 1e-9):
            raise ValueError(f"edges must span one period ({self.period:g}) at most.")
        along = first + (finite_numbers(x, self.names) - first) % self.period
        unbroken = np.broadcast_to(along / self.period, positions.shape)
        return intervals_of(along[:, 0], edges, len(positions)), unbroken

    def plotted(self, most: int = 1025) -> pd.Index:
        return self.decode(self._along(0, most)[:, None])

    def is_sound(self) -> bool:
        return 0 < self.period < np.inf and super().is_sound()

    def smooth_functions(self, positions: np.ndarray, count: int) -> np.ndarray:
        # Cosines and sines come in pairs, so that no phase is favoured.
        order = np.arange(count + 1 - count % 2)
        phase = np.where((order > 0) & (order % 2 == 0), np.pi / 2, 0.0)
        return np.cos(2 * np.pi * positions * ((order + 1) // 2) - phase)

    def distances(self) -> list[np.ndarray]:
        # A kernel of the chord, unlike one of the arc, is positive definite.
        turns = np.arange(self.size) / self.size
        return [np.abs(np.sin(np.pi * (turns[:, None] - turns))) / np.pi]


def _tidy(values: np.ndarray, span: float) -> np.ndarray:
    """Undo the rounding of the trip through [0, 1], so that frame 7 comes back as 7.0."""
    return np.round(values, 12 - int(np.ceil(np.log10(span))))
