"""Checked rows: what every layer below the public calls works on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pyrocopula.checks import Name
from pyrocopula.covariates import Basis
from pyrocopula.timeline import Timeline

MIN_ROWS = 10
"""No margin or edge is fitted to fewer."""


Ends = tuple[np.ndarray, np.ndarray]
"""The lower and upper ends of intervals; the same array twice if all are points."""


def side_by_side(columns: Sequence[Ends]) -> Ends:
    upper = np.column_stack([ends[1] for ends in columns])
    has_ties = any(low is not high and (high > low).any() for low, high in columns)
    return np.column_stack([ends[0] for ends in columns]) if has_ties else upper, upper


def mean_score(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """E[Φ⁻¹(u)] within each interval; NaN at gaps."""
    score = ndtri(upper.clip(1e-10, 1 - 1e-10))
    if lower is upper:
        return score
    drop, width = np.exp(-(ndtri(lower) ** 2) / 2) - np.exp(-(ndtri(upper) ** 2) / 2), upper - lower
    return np.where(width > 1e-7, drop / width.clip(1e-7) / np.sqrt(2 * np.pi), score)


@dataclass(frozen=True, eq=False)
class Data:
    """Each value's interval of uniforms, with its row's x.

    Attributes:
        lower, upper: F(y−) and F(y), `(n, d)`: equal for a continuous value, and NaN at a gap.
        positions: x as `basis` encodes it, `(n, axes)`.
        timeline: the order and groups of a fit's rows. A subset of them has none.
        leverages: for each column whose margin was fitted to these rows, the share of a row's
            noise that went into it; NaN for one that is known. With None, all are.
        blurs: for each column, how many times its filled gaps understate a variance.
        weighing: a basis and positions whose design effects its edges take, in place of its own.
    """

    lower: np.ndarray
    upper: np.ndarray
    names: tuple[Name, ...]
    basis: Basis
    positions: np.ndarray
    timeline: Timeline | None = None
    leverages: np.ndarray | None = None
    blurs: np.ndarray | None = None
    weighing: tuple[Basis, np.ndarray] | None = None

    def __len__(self) -> int:
        return len(self.upper)

    @cached_property
    def has_ties(self) -> bool:
        return self.lower is not self.upper and bool((self.upper > self.lower).any())

    def column(self, k: int) -> Ends:
        lower, upper = (np.ascontiguousarray(ends[:, k]) for ends in (self.lower, self.upper))
        return lower if (upper > lower).any() else upper, upper

    def holding(self, ends: Ends) -> "Data":
        """The same rows, with a pair's intervals."""
        return replace(self, lower=ends[0], upper=ends[1], names=(0, 1))

    def of_columns(self, columns: Sequence[int]) -> "Data":
        own = list(columns)
        upper, names = self.upper[:, own], tuple(self.names[k] for k in own)
        lower = upper if self.lower is self.upper else self.lower[:, own]
        leverages, blurs = (v if v is None else v[own] for v in (self.leverages, self.blurs))
        return Data(
            lower, upper, names, self.basis, self.positions, self.timeline, leverages, blurs
        )

    def blur(self, *columns: int) -> float:
        """The largest of theirs. More digits would vary with the machine."""
        return 1.0 if self.blurs is None else float(f"{self.blurs[list(columns)].max():.3g}")

    def take(self, rows: np.ndarray | slice) -> "Data":
        """Some rows, by number or by mask."""
        upper = self.upper[rows]
        lower = upper if self.lower is self.upper else self.lower[rows]
        return replace(
            self, lower=lower, upper=upper, positions=self.positions[rows], timeline=None
        )

    @cached_property
    def is_complete(self) -> np.ndarray:
        """Which rows have no gap, `(n,)`."""
        return ~np.isnan(self.upper @ np.ones(self.upper.shape[1]))

    def complete(self) -> "Data":
        """The rows with no gap."""
        kept = self.is_complete
        return self if kept.all() else self.take(kept)

    def informative_rows(self, least: int = 2) -> np.ndarray:
        """The rows with enough values. A copula says nothing of those with fewer than two."""
        rows = np.flatnonzero((~np.isnan(self.upper)).sum(1) >= min(least, len(self.names)))
        if not len(rows):
            raise ValueError(
                "u has no row with two values or more." if least > 1 else "All is gaps."
            )
        return rows


class Table(NamedTuple):
    """Checked data. Every row has an x, if there is one.

    Attributes:
        values: float64 `(n, d)`, finite but for NaN gaps, with names as text. Its index is that
            of the user's rows; for a file or an array, their position.
        x: numbers, dates or labels on the same index, in two columns for a plane.
        groups: a label for each row, `(n,)`.
        levels: for each ordered category, the labels that its values 0, 1, ... stand for.
        terms, adjust: formulas for the options of those names, where x needs them. x then holds
            the columns of both, and `terms` is "" if only the margins have covariates.
        sides: for each column with cells typed `<0.7` or `>100`, −2 or 2 at those, −1 or 1 if
            they include the limit, and else 0.
        kept: on the index of all the user's rows, whether each has an x and so is here.
    """

    values: pd.DataFrame
    x: pd.Series | pd.DataFrame | None
    groups: np.ndarray | None
    levels: Mapping[str, list[str | int | float]] = {}
    terms: str | None = None
    adjust: str | None = None
    kept: pd.Series | None = None
    sides: pd.DataFrame | None = None

    def cells(self, name: str) -> np.ndarray:
        """A column's values, with its `sides` as their imaginary part if it has any."""
        values = self.values[name].to_numpy()
        has_sides = self.sides is not None and name in self.sides
        return values + 1j * self.sides[name].to_numpy() if has_sides else values  # type: ignore[index]

    def labelled(self) -> pd.DataFrame:
        """The values, with the labels of ordered categories, and censored cells as text."""
        codes = {
            name: self.values[name].fillna(-1).astype(int)
            for name in self.levels
            if name in self.values
        }
        labels: dict[str, Any] = {
            name: pd.Categorical.from_codes(c, self.levels[name], True) for name, c in codes.items()
        }
        for name in set(() if self.sides is None else self.sides) & set(self.values):
            typed = [
                f"{'<≤ ≥>'[int(y.imag) + 2]}{y.real!r}" if y.imag else y.real
                for y in self.cells(name).tolist()
            ]
            labels[name] = np.array(typed, object)
        return self.values.assign(**labels) if labels else self.values
