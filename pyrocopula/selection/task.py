"""What is asked of one pair, and what all the pairs of a table share."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyrocopula.covariates import Basis
from pyrocopula.data import MIN_ROWS, Data, Ends
from pyrocopula.effects import Effects
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.design import Design
from pyrocopula.selection.options import FitOptions
from pyrocopula.selection.screen import Verdicts
from pyrocopula.selection.sharing import Shared
from pyrocopula.selection.significance import ChangeTests
from pyrocopula.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Setting:
    """What all the pairs of a table share.

    Attributes:
        moves: whether an edge's nodes may move.
        kernel: if they may also multiply, the name of its kernel.
        weighing: the basis and positions of its design effects.
    """

    basis: Basis
    positions: np.ndarray
    timeline: Timeline
    prior: Prior
    device: str
    moves: bool
    kernel: str | None
    weighing: tuple[Basis, np.ndarray]

    @classmethod
    def of(cls, data: Data, prior: Prior, options: FitOptions) -> "Setting":
        assert data.timeline is not None
        is_named = isinstance(options.kernel, str) and options.grid_size is None
        # A lengthscale prior speaks of the grid as it is.
        grids = options.lengthscale_prior is None, str(options.kernel) if is_named else None
        rows = data.basis, data.positions
        return cls(*rows, data.timeline, prior, str(options.device), *grids, data.weighing or rows)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker rebuilds the rest sooner than it could be sent.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def design(self) -> Design:
        return Design.of(self.basis, self.prior, self.positions, self.device)

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.timeline, *self.weighing)

    @cached_property
    def tests(self) -> ChangeTests:
        return ChangeTests(self.basis, self.positions, self.timeline)

    def finer_prior(self, basis: Basis) -> Prior:
        return Prior.on(basis, self.kernel or "", fine=True).with_choices_of(self.prior)


class Screened(NamedTuple):
    """What the screen found of a pair: its p-value, and the largest κ of its features."""

    p_value: float
    effect: float

    @classmethod
    def of(cls, verdicts: Verdicts, k: int) -> "Screened":
        return cls.rounded(verdicts.p_values[k], verdicts.effects[:, k])

    @classmethod
    def rounded(cls, p_value: float, effects: np.ndarray) -> "Screened":
        # More digits would vary with the machine, and spoil a checkpoint.
        return cls(*(float(f"{value:.3g}") for value in (p_value, effects.max())))


@dataclass(frozen=True, eq=False)
class EdgeTask:
    """One pair's columns, and how to fit them.

    Attributes:
        has_passed: whether it passed the screen, so that a mixture is searched for.
        shared: the prior that it has from the other pairs of its tree.
        describes: whether it is never left independent, for the sake of its τ and interval.
        leverages: of those of its two margins that were fitted to these rows.
        has_peers: whether other edges will help to judge a faint curve.
        blur: as in `Data`.
    """

    setting: Setting
    columns: tuple[Ends, Ends]
    options: FitOptions
    screened: Screened
    has_passed: bool
    shared: Shared | None = None
    describes: bool = False
    leverages: tuple[float, ...] = ()
    has_peers: bool = False
    blur: float = 1.0

    def shortage(self) -> str | None:
        """Why its complete rows are too few to fit, if they are."""
        count = np.count_nonzero(~np.isnan(self.columns[0][1] + self.columns[1][1]))
        text = f"only {count} rows have both values, and a fit needs {MIN_ROWS}"
        return text if count < MIN_ROWS else None


def leverages_of(data: Data, pair: tuple[int, int]) -> tuple[float, ...]:
    """For `EdgeTask`. More digits would vary with the machine, and spoil a checkpoint."""
    found = () if data.leverages is None else data.leverages[list(pair)]
    return tuple(float(f"{value:.2g}") for value in found if not np.isnan(value))
