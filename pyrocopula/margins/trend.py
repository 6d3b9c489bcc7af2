"""Fit a column's latents along x, with as much detail as independent evidence supports."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import torch
from torch.distributions import Exponential, LogNormal

from pyrocopula import control
from pyrocopula.covariates import Basis
from pyrocopula.effects import CurveEffects, Effects
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.batch import Likelihood, Rows
from pyrocopula.inference.design import Design
from pyrocopula.inference.problems import Fit, Problem, Search, Start
from pyrocopula.inference.resolution import refined
from pyrocopula.timeline import Timeline

# A fit is repeated if its own residuals lower κ by more than this factor.
_CHANGE = 1.5


def margin_prior(basis: Basis, fine: bool = False) -> Prior:
    """Matérn 5/2, with a lengthscale that is nearly uniform over its range."""
    lengthscale = Exponential(torch.tensor(2.0).double())
    scale = LogNormal(
        *torch.tensor([math.log(control.TUNING_SIZE), control.TUNING_SCATTER]).double()
    )
    return Prior.on(basis, "matern52", lengthscale, None, scale, fine)


class MarginLikelihood(Likelihood, Protocol):
    @property
    def name(self) -> str: ...

    def priors(self, prior: Prior) -> list[Prior]:
        """Each latent's own."""


L = TypeVar("L", bound=MarginLikelihood)


@dataclass(frozen=True, eq=False)
class Trend:
    """The rows that a table's margins share. If `may_grow`, a grid may get more nodes."""

    basis: Basis
    positions: np.ndarray
    timeline: Timeline
    may_grow: bool
    device: str

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker rebuilds the rest sooner than it could be sent.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def design(self) -> Design:
        # Noise can be small beside a margin's slope, so no rows share a value of x.
        return Design.of(self.basis, margin_prior(self.basis), self.positions, self.device, True)

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.timeline, self.basis, self.positions)


@dataclass(frozen=True, eq=False)
class Curves(Generic[L]):
    """A column's likelihood and data, each `(n,)`; the rows that are `seen`, and their weight."""

    trend: Trend
    likelihood: L
    columns: Sequence[np.ndarray]
    seen: np.ndarray
    weight: float = 1.0

    def pose(self, design: Design, start: Start) -> Problem:
        # A gap gets some row's value, since a NaN would spoil the sums that it has no weight in.
        data = (np.where(self.seen, column, column[self.seen.argmax()]) for column in self.columns)
        weight = design.weights(self.weight * self.seen)
        rows = Rows(self.likelihood, tuple(map(design.table, data)), weight)
        return Problem(
            self.likelihood.name, design, rows, self.likelihood.priors(design.prior), start
        )

    def effects(self, scores: np.ndarray) -> CurveEffects:
        return self.trend.effects.of_curves(np.where(self.seen, scores, np.nan))

    def first(self, scores: np.ndarray) -> "Search[tuple[Curves[L], Fit]]":
        """The fit from latents of 0, at which the rows have these scores for their location.

        A curve that a rough one misses passes for memory, so κ is found again from the fit.
        """
        design = self.trend.design
        mean = np.zeros((len(self.likelihood.priors(design.prior)), design.basis.size))
        curves = replace(self, weight=1 / self.effects(scores).rough)
        (fit,) = yield [curves.pose(design, Start(mean))]
        return (yield from curves.reweighed(fit))

    def reweighed(self, fit: Fit) -> "Search[tuple[Curves[L], Fit]]":
        if self.weight * _CHANGE > 1:
            return self, fit
        effect = self.effects(fit.scores()[0]).rough
        if effect * self.weight * _CHANGE > 1:
            return self, fit
        curves = replace(self, weight=1 / effect)
        return curves, (yield [curves.pose(fit.problem.design, fit.end)])[0]

    def refined(self, fit: Fit) -> Search[Fit]:
        finer = (lambda basis: margin_prior(basis, fine=True)) if self.trend.may_grow else None
        return (yield from refined(fit, self.pose, finer))
