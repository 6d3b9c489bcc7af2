"""Variational inference for the loadings of hidden factors.

Column j's loading on a factor is exp(g(x))·vⱼ(x). The log gain g is one GP that all columns share,
so a change that each shows only faintly is still found. The vⱼ are GPs with one prior. Each step
is a natural-gradient step with momentum, and every few steps the evidence chooses the priors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyrocopula.inference.alike import Choices, Frame
from pyrocopula.inference.factor_rows import FactorRows, Pass

_STEPS_A_CHOICE = 5
_LEAST_SHARE = 5e-4  # of the ELBO: a round that gains less only turns the factors among themselves
# A gain and the columns' own curves can make the same change, and a tuned count is more precise at
# some x than on average. So both take their curvature as so many times larger.
_CAUTION = 1.5
_MAX_MOVE = 0.5  # in one step, since the curvature is local and a gain is an exponent


class Curves(NamedTuple):
    """Some curves on the grid, `(m, nodes)`; their last step; and their z in their frame."""

    values: np.ndarray
    step: np.ndarray
    frame: Frame
    loc: np.ndarray

    @classmethod
    def constant(cls, levels: np.ndarray, root: np.ndarray, scale: float) -> "Curves":
        values = levels[:, None] * root
        return cls(values, 0 * values, Frame(scale * root, np.zeros(1)), levels[:, None] / scale)

    def ahead(self, momentum: float) -> np.ndarray:
        return self.values + momentum * self.step

    def stepped(
        self, root: np.ndarray, shifts: np.ndarray, curvature: sparse.sparray, weights: np.ndarray
    ) -> "Curves":
        frame = Frame.of(root, curvature)
        step = (loc := frame.means(shifts, weights)) @ frame.root - self.values
        step /= (np.abs(step).max(1, keepdims=True) / _MAX_MOVE).clip(1)
        return Curves(self.values + step, step, frame, loc)


@dataclass(frozen=True)
class Factor:
    """The columns' own curves, and the log gain.

    Attributes:
        doubt: Σⱼ precisionⱼ·Var vⱼ at each row.
        weight: a row's, which is 1/κ of this factor's scores.
        divergence: KL(q ‖ p), in nats.
    """

    own: Curves
    gain: Curves
    doubt: np.ndarray
    weight: float = 1.0
    divergence: float = 0.0


class FactorState(NamedTuple):
    """Some factors, and their last pass over the rows."""

    factors: list[Factor]
    seen: Pass
    converged: bool


class FactorFit:
    """The steps of a fit to one table."""

    def __init__(self, rows: FactorRows, choices: Choices) -> None:
        self.rows, self.choices = rows, choices

    def new_factor(self, loadings: np.ndarray) -> Factor:
        """One that starts from these constant loadings, `(d,)`."""
        root = self.choices.constant
        own = Curves.constant(loadings, root, float(np.sqrt(np.mean(loadings**2))))
        return Factor(own, Curves.constant(np.zeros(1), root, 1.0), np.zeros(len(self.rows.data)))

    def loadings(self, factors: list[Factor], positions: np.ndarray) -> np.ndarray:
        """`(n, d, k)`."""
        at = self.choices.basis.stencil(positions).matrix()
        return np.stack([at @ f.own.values.T * np.exp(at @ f.gain.values.T) for f in factors], -1)

    def powers(self, factors: list[Factor]) -> np.ndarray:
        """The mean square of each loading over p(x), `(k, d)`."""
        return np.square(self.loadings(factors, self.choices.basis.long_run())).mean(0).T

    def observe(self, factors: list[Factor], momentum: float = 0.0) -> Pass:
        own = [f.own.ahead(momentum) for f in factors]
        gains = [self._gain(f, momentum) for f in factors]
        doubts = [gain**2 * f.doubt for gain, f in zip(gains, factors, strict=True)]
        return self.rows.observe(np.array(own), np.array(gains), np.array(doubts))

    def _gain(self, factor: Factor, momentum: float) -> np.ndarray:
        return np.exp(self.choices.matrix @ factor.gain.ahead(momentum)[0])

    def settled(self, factors: list[Factor], tolerance: float, most_steps: int) -> FactorState:
        """Step until a round, with its choice of priors, moves the ELBO by under `tolerance`."""
        run, last, before, caution = 0, -np.inf, -np.inf, 1.0
        weight = float(np.mean([factor.weight for factor in factors]))
        for step in range(most_steps + 1):
            seen = self.observe(factors, momentum := run / (run + 3))
            elbo = weight * (seen.value - sum(f.divergence / f.weight for f in factors))
            allowed = max(tolerance, _LEAST_SHARE * elbo)
            if step and not step % _STEPS_A_CHOICE:
                if abs(elbo - before) < allowed:
                    return FactorState(factors, seen, True)
                before = elbo
            # A fall is put down to momentum if that had built up, and else to too long a step.
            has_fallen, is_choice = elbo <= last and step > 2, step % _STEPS_A_CHOICE == 1
            caution *= _CAUTION if has_fallen and run < 2 and elbo < last - allowed else 1
            if step < most_steps:
                steps = enumerate(factors)
                factors = [
                    self._stepped(f, momentum, caution, seen, a, is_choice) for a, f in steps
                ]
                run, last = 0 if has_fallen else run + 1, elbo
        return FactorState(factors, seen, False)

    def _stepped(
        self, factor: Factor, momentum: float, caution: float, seen: Pass, a: int, is_choice: bool
    ) -> Factor:
        choices, (precision, square) = self.choices, seen.precisions
        weights, at = factor.weight * self.rows.is_used, factor.own.ahead(momentum)
        moments = self._gain(factor, momentum) ** 2 * (seen.means[a] ** 2 + seen.variances[a])
        curvature, gradient = choices.curvature(weights * moments), factor.weight * seen.gradient[a]
        root, pulled = factor.own.frame.root, at @ curvature
        if is_choice:
            mean = choices.mean_root(gradient + precision[:, None] * pulled, precision, curvature)
            root = np.vstack([mean, *choices.curve_roots(at, gradient, precision, curvature)])
        most = caution * (_CAUTION * square / precision.clip(1e-9)).clip(1e-3, 1)
        own = factor.own.stepped(root, gradient + most[:, None] * pulled, curvature, most)
        variances = own.frame.variances(precision)
        doubt = np.square(choices.matrix @ own.frame.root.T) @ (precision @ variances)
        twice = (np.square(own.loc) + variances - 1 - np.log(variances)).sum()

        curvature, at = choices.curvature(weights * seen.gain_bends[a]), factor.gain.ahead(momentum)
        gradient, one = ((weights * seen.gain_scores[a]) @ choices.matrix)[None], np.ones(1)
        root = factor.gain.frame.root
        if is_choice:
            # It always has a curve, so that bands show what change the rows leave open.
            curves = choices.curve_roots(at, gradient, one, curvature, is_forced=True)
            root = np.vstack([choices.constant, *curves])
        most = caution * _CAUTION * one
        gain = factor.gain.stepped(root, gradient + most * at @ curvature, curvature, most)
        twice += (np.square(gain.loc) - np.log(gain.frame.variances(one))).sum()
        return Factor(own, gain, doubt, factor.weight, float(twice / 2))
