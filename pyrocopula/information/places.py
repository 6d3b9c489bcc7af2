"""The values of x at which an entropy is wanted: those that a user gave, or all of p(x)."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from tqdm import tqdm

from pyrocopula.domain import Domain, Labels, Plane, Point
from pyrocopula.domain.base import as_array
from pyrocopula.domain.continuous import finite_numbers
from pyrocopula.information.integration import BITS, ROWS, Integral, integrate, pick

# (uniforms (n, d), positions (n, axes)) -> nats (n,)
Surprise = Callable[[np.ndarray, np.ndarray], np.ndarray]

_PLACES_AT_ONCE = 8


@dataclass(frozen=True)
class Places:
    """Distinct positions, and how results at them go back to the user.

    Attributes:
        positions: `(m, axes)`.
        mass: p(x) at the positions, if the result is an average; else None.
        rows: for each of the user's x, its row of the results.
        index: the user's x, or None if the result is one number.
        condition: the end of the quantity's name, such as " | X = x".
    """

    positions: np.ndarray
    mass: np.ndarray | None
    rows: np.ndarray
    index: pd.Index | None
    condition: str

    @classmethod
    def of(cls, domain: Domain, x: Any) -> Self:
        if x is None:
            condition = "" if isinstance(domain, Point) else " | X"
            return cls(domain.support, domain.mass, np.zeros(1, dtype=int), None, condition)
        positions = domain.encode(x)
        if len(positions) == 0:
            raise ValueError("x is empty. Give at least one value, or leave x out to average.")
        distinct, rows = np.unique(positions, axis=0, return_inverse=True)
        index = None if domain.is_single(x) else _index(domain, x, positions)
        return cls(distinct, None, rows.ravel(), index, " | X = x")

    def first(self) -> Self:
        """One of the positions, for a quantity that is the same at all."""
        return replace(self, positions=self.positions[:1], mass=None)

    def spread(self, results: np.ndarray) -> np.ndarray:
        """Results in the order of the user's x."""
        return results[self.rows]

    def expect(
        self,
        surprise: Surprise,
        dimensions: int,
        tolerance: float,
        rng: np.random.Generator,
        progress: bool = False,
    ) -> Integral:
        """The mean of `surprise` over uniforms, in bits, and its error: `(m,)`, or `(1,)`."""
        if self.mass is not None:
            averaged = partial(_at_drawn_x, surprise, self.positions, self.mass)
            return integrate(
                averaged, dimensions + 1, tolerance=tolerance, rng=rng, progress=progress
            )
        results = []
        starts = range(0, len(self.positions), _PLACES_AT_ONCE)
        for start in tqdm(starts, desc="entropy", disable=not progress, leave=False):
            block = self.positions[start : start + _PLACES_AT_ONCE]
            # The same points serve every x, so that curves are smooth.
            integrand, same = partial(_at_each_x, surprise, block), deepcopy(rng)
            rows = ROWS // len(block)
            results.append(
                integrate(integrand, dimensions, tolerance=tolerance, rng=same, rows=rows)
            )
        values, errors = zip(*results, strict=True)
        return np.concatenate(values), np.concatenate(errors)


def _at_drawn_x(
    surprise: Surprise, positions: np.ndarray, mass: np.ndarray, points: np.ndarray
) -> np.ndarray:
    return BITS * surprise(points[:, 1:], positions[pick(mass, points[:, 0])])[:, None]


def _at_each_x(surprise: Surprise, positions: np.ndarray, points: np.ndarray) -> np.ndarray:
    nats = surprise(points.repeat(len(positions), axis=0), np.tile(positions, (len(points), 1)))
    return BITS * nats.reshape(len(points), len(positions))


def _index(domain: Domain, x: Any, positions: np.ndarray) -> pd.Index:
    """x as the user gave it: positions forget what lies beyond the range, or beyond one turn."""
    if isinstance(domain, Plane):
        return pd.MultiIndex.from_arrays(finite_numbers(x, domain.names).T, names=domain.names)
    if isinstance(domain, Labels):
        return domain.decode(positions)
    values = x if isinstance(x, pd.Series | pd.Index) else np.ravel(as_array(x))
    clock = getattr(domain, "clock", None)
    kind = pd.Index if clock is None else pd.to_timedelta if clock == "duration" else pd.to_datetime
    return pd.Index(kind(values)).rename(domain.names[0])
