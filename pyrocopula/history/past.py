"""A model's whole knowledge of the past, and the covariates that it makes of some rows."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from pyrocopula.checks import State
from pyrocopula.covariates import Basis, basis_from_state
from pyrocopula.covariates.continuous import Line
from pyrocopula.covariates.terms import Sum
from pyrocopula.distributions.numerics import interval_mean
from pyrocopula.history.clock import Clock
from pyrocopula.history.memory import WAVES, Memory, Outlook
from pyrocopula.history.tape import Recorded, Tape
from pyrocopula.margins.conditional import Conditional
from pyrocopula.margins.flexible import Flexible
from pyrocopula.margins.margin import ConditionalMargin, FittedMargin

KINDS = ("level", "spread", "blind", "strength")
_LARGEST_SCORE = 6.0

Feature = tuple[str, int]
"""One of `KINDS`, and the number of its column or edge."""


def score_ends(
    margins: Sequence[ConditionalMargin], y: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """The ends of each value's normal scores given x, `(2, n, d)`, with NaN at gaps."""
    each = zip(margins, y.T, strict=True)
    ends = np.array([m.score_interval(own, positions.clip(0, 1)) for m, own in each])
    return ends.clip(-_LARGEST_SCORE, _LARGEST_SCORE).transpose(1, 2, 0)


def waves_of(basis: Basis, positions: np.ndarray) -> np.ndarray:
    """The smooth functions of x along which a memory may change, `(n, WAVES)`."""
    term, own = basis.each_term(positions.clip(0, 1))[0]
    found = term.smooth_functions(own, WAVES + 1)[:, 1 : WAVES + 1]
    return np.pad(found, ((0, 0), (0, WAVES - found.shape[1])))


def feature_values(
    feature: Feature, outlook: Outlook, margins: Sequence[ConditionalMargin], positions: np.ndarray
) -> np.ndarray:
    """`(n,)`. A level is put back on the column's own scale, tuning and all: where the past leaves
    little noise, a curve of x plus a curve of the score would not add up closely enough."""
    kind, k = feature
    if kind != "level":
        return {"spread": outlook.spread, "blind": outlook.is_blind, "strength": outlook.strength}[
            kind
        ][:, k]
    margin = margins[k]
    z = torch.from_numpy(outlook.level[:, k].clip(-_LARGEST_SCORE, _LARGEST_SCORE))
    form, distribution = margin.fitted.form, margin.at(positions.clip(0, 1))
    conditional: Conditional | None = getattr(distribution, "conditional", None)
    if isinstance(form, Flexible):
        return (z if conditional is None else conditional.inverse(z)).numpy()
    return (z if form.has_atoms else distribution.from_normal_score(z)).numpy()


@dataclass(frozen=True, eq=False)
class Past:
    """All that turns the rows before a row into its covariates.

    Attributes:
        basis: of x.
        margins: each column's, given x alone.
        features, lines: the covariates that the past gives, and the range of each.
        groups: the name of the column that told the training rows' series apart; "" if it had
            none; or None if they were one series.
        support: some training rows' positions, of x and then of the features.
        steady: for some columns, the margin through which their past is read in place of their
            own. See `history.swings`.
    """

    basis: Basis
    margins: Sequence[FittedMargin]
    memory: Memory
    features: Sequence[Feature]
    lines: Sequence[Line]
    clock: Clock | None
    groups: str | None
    support: np.ndarray
    steady: Mapping[int, FittedMargin]

    @cached_property
    def wide(self) -> Basis:
        """The basis of x and the features together."""
        mass = np.full(len(self.support), 1 / len(self.support))
        return Sum(parts=(*self.basis.terms, *self.lines), support=self.support, mass=mass)

    @cached_property
    def _plain(self) -> list[ConditionalMargin]:
        return [self.steady.get(k, own).predictive() for k, own in enumerate(self.margins)]

    def scores(self, y: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return interval_mean(*torch.from_numpy(score_ends(self._plain, y, positions))).numpy()

    def outlook(self, z: np.ndarray, positions: np.ndarray, tape: Tape) -> Outlook:
        return self.memory.read(z, waves_of(self.basis, positions), tape)

    def positions(self, outlook: Outlook, positions: np.ndarray) -> np.ndarray:
        """Those of x, and then of each feature. One beyond its range stays at the edge."""
        values = (feature_values(own, outlook, self._plain, positions) for own in self.features)
        return np.column_stack([positions, *map(placed, self.lines, values)])

    def series(
        self, positions: np.ndarray, index: pd.Index, rows: np.ndarray, groups: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The series and steps of these `rows` of a table, whose other rows have no x."""
        restarts = groups is None and self.groups is not None
        return series_of(self.clock, self.basis, positions, index, rows, groups, restarts)

    def to_state(self) -> State:
        return {
            "memory": self.memory.to_state(),
            "features": [list(feature) for feature in self.features],
            "lines": [line.to_state() for line in self.lines],
            "clock": self.clock and asdict(self.clock),
            "groups": self.groups,
            "support": self.support,
        }

    @classmethod
    def from_state(
        cls,
        state: State,
        basis: Basis,
        margins: Sequence[FittedMargin],
        steady: Mapping[int, FittedMargin],
    ) -> "Past":
        features = [(KINDS[KINDS.index(kind)], int(k)) for kind, k in state["features"]]
        lines: list = list(map(basis_from_state, state["lines"]))
        clock = Clock.from_state(state["clock"], basis) if state["clock"] else None
        memory, support = Memory.from_state(state["memory"]), np.array(state["support"], float)
        past = cls(basis, margins, memory, features, lines, clock, state["groups"], support, steady)
        # Arrays that do not fit each other fail here, and not on first use.
        at, tape = support[:1, : basis.width], Recorded(np.zeros(1, int), np.ones(1, int))
        found = past.positions(past.outlook(np.zeros((1, len(margins))), at, tape), at)
        if found.shape[1:] != support.shape[1:] or not (np.abs(support - 0.5) <= 0.5).all():
            raise ValueError("its history is malformed")
        return past


def placed(line: Line, values: np.ndarray) -> np.ndarray:
    return ((values - line.low[0]) / (line.high[0] - line.low[0])).clip(0, 1)


def series_of(
    clock: Clock | None,
    basis: Basis,
    positions: np.ndarray,
    index: pd.Index,
    rows: np.ndarray,
    groups: np.ndarray | None,
    restarts: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """With no clock, the rows that were left out for having no x are the only skipped steps."""
    codes = np.zeros(len(rows), int) if groups is None else pd.factorize(groups)[0]
    told = clock and clock.steps(basis, positions, index, codes, restarts)
    return told or (codes, np.diff(rows, prepend=-1))
