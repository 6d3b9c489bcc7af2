"""Fit latents along x, with as much detail as independent evidence supports."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch.distributions import Gamma

from pyrocopula.covariates import Basis
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.evidence import (
    LARGE_GRID,
    Hyperparameters,
    flat_hyperparameters,
    initial_hyperparameters,
    log_bayes_factor,
)
from pyrocopula.inference.natural import L, Start, fit_natural
from pyrocopula.inference.resolution import Attempt, Refiner
from pyrocopula.inference.rows import Rows
from pyrocopula.inference.scores import design_effects, lag_one, row_scores

# A latent varies with x only if its evidence, in nats, is this far above a constant's.
_EVIDENCE = 3.0
_SHORT = 0.15
_RUNS = 64
_ROUNDS = 3
_MOST_CYCLES = 250


def margin_prior(basis: Basis, fine: bool = False) -> Prior:
    """Matérn 5/2, with a nearly flat prior that leans to long lengthscales."""
    return Prior.on(
        basis, "matern52", Gamma(torch.tensor(1.5, dtype=torch.float64), 0.1), fine=fine
    )


@dataclass(frozen=True, eq=False)
class Trend:
    """The rows of one column or pair: their `positions`, and any `groups`, numbered from 0.

    Every `repeats` rows are copies of one measurement, or nearly so.
    """

    basis: Basis
    positions: np.ndarray
    groups: np.ndarray | None
    may_grow: bool
    repeats: float = 1.0

    @cached_property
    def is_series(self) -> bool:
        """Whether the rows pass along x once, so that slow noise looks just like a curve."""
        return any(
            term.axes == 1 and np.abs(np.diff(term.coordinates(own), axis=0)).sum() < 2
            for term, own in self.basis.each_term(self.positions)
        )

    @property
    def alike(self) -> np.ndarray | None:
        """Groups whose rows may agree although the curve is right. A series has its weight."""
        return None if self.is_series else self.groups

    def first_weight(self, residuals: np.ndarray) -> float:
        """1/κ, what a row counts for, from the residuals of a constant."""
        return 1 / (self._serial_effect if self.is_series else self._group_effect)(residuals)

    @cached_property
    def _units(self) -> np.ndarray:
        """With no groups, runs of rows stand in for them."""
        rows = len(self.positions)
        return np.arange(rows) * min(_RUNS, rows) // rows if self.groups is None else self.groups

    def first(self, likelihood: L, values: np.ndarray, residuals: np.ndarray) -> Attempt[L]:
        """From latents of 0, at which the rows have these residuals."""
        prior, count = margin_prior(self.basis), len(likelihood.names)
        weight = self.first_weight(residuals)
        rows = Rows(values, self.positions, self.basis, weight=weight, exact=True)
        return self.fit(rows, prior, likelihood, np.zeros((count, self.basis.size)))

    def fit(
        self,
        rows: Rows,
        prior: Prior,
        likelihood: L,
        mean: np.ndarray,
        near: list[Hyperparameters] | None = None,
    ) -> Attempt[L]:
        """From this mean. Hyperparameters `near` the right ones spare a survey of all."""
        values = near or [initial_hyperparameters(prior)] * len(mean)
        survey = False if near else prior.size > LARGE_GRID or None
        start = Start(mean, np.full(mean.shape, 1e-12), values, survey)
        return Attempt(rows, prior, fit_natural(rows, prior, likelihood, start))

    def _again(self, attempt: Attempt[L], rows: Rows, start: Start) -> Attempt[L]:
        fit = fit_natural(rows, attempt.prior, attempt.fit.likelihood, start)
        return Attempt(rows, attempt.prior, fit)

    def _group_effect(self, scores: np.ndarray) -> float:
        """A first κ, from how far a group's rows agree within bins of x.

        A fit that began by trusting every row could pass through each group, and hide that.
        """
        bins = self.basis.bins(self.positions, int(np.clip(len(scores) // 100, 1, 16)))
        scores = scores - (np.bincount(bins, scores) / np.bincount(bins).clip(1))[bins]
        sums = np.bincount(self._units * (bins.max() + 1) + bins, scores)
        effect = float(sums @ sums / (scores @ scores + 1e-300))
        return effect if effect > 2 and self.basis.size > 1 else 1.0

    def _serial_effect(self, scores: np.ndarray) -> float:
        """κ of an AR(1) series. A cycle that a fine grid could follow is not counted as noise."""
        rows, correlation = len(scores), lag_one(scores)
        if correlation < 0.1 + 2 / np.sqrt(rows):
            return 1.0
        power = np.abs(np.fft.rfft((scores - scores.mean()) * np.hanning(rows))) ** 2
        # SciPy 1.15's median_filter corrupts memory here.
        floor = np.median(sliding_window_view(np.pad(power, 10, "reflect"), 21), 1) / np.log(2)
        peaks = (power > 40 * floor) & (np.arange(len(power)) <= _MOST_CYCLES)
        peaks[:6] = False
        power = np.where(np.convolve(peaks, np.ones(5), "same") > 0, floor, power)
        correlation = power @ np.cos(2 * np.pi * np.arange(len(power)) / rows) / power.sum()
        return float(np.clip((1 + correlation) / (1 - correlation + 1e-12), 1, max(1, rows / 20)))

    def _effects(self, attempt: Attempt[L]) -> tuple[float, np.ndarray]:
        """κ for the whole fit, and for each latent."""
        scores = row_scores(attempt.rows, attempt.fit)
        if self.is_series:
            effect = self._serial_effect(scores[0])
            return effect, np.full(len(scores), effect)
        effects, directions = design_effects(attempt.rows, attempt.fit, scores, self._units)
        # Many trials that each span x can show a curve better than as many independent rows.
        is_paired = self.groups is not None and self._units.max() >= 10 * max(
            1, directions.max() / 5
        )
        effects = np.where(is_paired & (effects < 0.5), effects.clip(0.01), effects.clip(1))
        effects = effects.clip(self.repeats) if self.repeats > 1 else effects
        return float(np.average(effects, weights=directions + 1e-9)), effects

    def tempered(self, attempt: Attempt[L]) -> Attempt[L]:
        """Refitted with each row counting for 1/κ, where κ comes from the fit's own residuals."""
        for _ in range(_ROUNDS if self.basis.size > 1 else 0):
            effect = self._effects(attempt)[0]
            if abs(np.log(effect * attempt.rows.weight)) < 0.35:
                break
            start = replace(attempt.fit.state, survey=attempt.prior.size <= LARGE_GRID or None)
            attempt = self._again(attempt, attempt.rows.weighted(1 / effect), start)
        return attempt

    def refined(self, attempt: Attempt[L]) -> Attempt[L]:
        finer = (lambda basis: margin_prior(basis, fine=True)) if self.may_grow else None
        better = Refiner(finer, _SHORT, self.alike)(attempt)
        return attempt if better is attempt else self.tempered(better)

    def supported(self, attempt: Attempt[L]) -> list[bool]:
        """Which latents the evidence says vary with x."""
        solution = attempt.fit.solution
        if solution is None or self.basis.size == 1:
            return [False] * len(attempt.fit.state.mean)
        shares = 1 / self._effects(attempt)[1] / attempt.rows.weight
        return [
            log_bayes_factor(
                prior,
                values,
                *(share * v for v in solution.observations.of_latent(solution.mean, k)),
            )
            > _EVIDENCE
            for k, (prior, values, share) in enumerate(
                zip(solution.priors, solution.hyperparameters, shares, strict=True)
            )
        ]

    def flattened(self, attempt: Attempt[L], varies: Sequence[bool]) -> Attempt[L]:
        """With the other latents held constant along x."""
        state, flat = attempt.fit.state, flat_hyperparameters(attempt.prior)
        if all(varies) or self.basis.size == 1:
            return attempt
        values = [
            own if kept else flat for own, kept in zip(state.hyperparameters, varies, strict=True)
        ]
        return self._again(
            attempt, attempt.rows, replace(state, hyperparameters=values, survey=False)
        )
