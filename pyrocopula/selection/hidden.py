"""How many hidden factors a table has, and whether they share a scale.

Factors are added where the residuals still correlate, for as long as they predict held-out rows
better. They are kept if they also beat the trees that a plain vine would have in their place.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from scipy.special import ndtr

from pyrocopula import control
from pyrocopula.data import Data
from pyrocopula.distributions import GaussianCopula, VineStructure
from pyrocopula.effects import Effects
from pyrocopula.errors import Message, OptionError, warn
from pyrocopula.gp.alike import AlikeCurves
from pyrocopula.gp.conditional import PROPOSALS, ConditionalVine
from pyrocopula.gp.factors import FactorGP, degrees
from pyrocopula.gp.prior import Prior
from pyrocopula.groups import standard_error
from pyrocopula.inference.alike import Choices
from pyrocopula.inference.factor_fit import Factor, FactorFit, FactorState
from pyrocopula.inference.factor_guide import factor_guide
from pyrocopula.inference.factor_rows import FactorRows
from pyrocopula.selection.options import FitOptions
from pyrocopula.selection.shared_scale import df_curve, likeliest_df
from pyrocopula.selection.visible import (
    gaussian_trees,
    kept_apart,
    lone_pairs,
    mean_scores,
    uneven_tails,
)

_FOLDS = 5
# These only save time.
_GROWING_STEPS, _ROUGHER, _MOST_AT_ONCE = 30, 4, 8
_MEMORY_COLUMNS = 8


def most_factors(columns: int) -> int:
    """Ledermann's bound: any more would have more loadings than there are correlations."""
    return min(control.MOST_FACTORS, int((2 * columns + 1 - math.sqrt(8 * columns + 1)) / 2))


def check_factors(options: FitOptions, columns: int) -> None:
    if options.factors != "auto" and int(options.factors) > (most := most_factors(columns)):
        raise OptionError(
            "{} columns allow at most {} factors, not {}. Pass fewer, or {factors='auto'}.",
            columns,
            most,
            options.factors,
        )


def _lead(gains: np.ndarray) -> float:
    """By how many standard errors the mean gain of rows, in the order of time, is above 0."""
    runs = np.arange(len(gains)) * control.FEWEST_RUNS // len(gains)
    return float(gains.mean() / (standard_error(gains, runs) + 1e-300))


class _KnownEdges(ConditionalVine):
    """Its edges are copulas already, the same at every x."""

    def lookup(self, positions: Any, single: bool = False, rough: bool = False) -> Any:
        return self.edges.__getitem__


class FactorSearch:
    """The factors of one table's columns.

    Attributes:
        doubted: their held-out nats a row, if a plain vine might well have more; else None.
        early_share: how much of that vine's gain its first `control.TRIAL_TREES` should hold.
    """

    def __init__(self, data: Data, prior: Prior, options: FitOptions, threads: int) -> None:
        assert data.timeline is not None
        self.doubted: float | None = None
        self.early_share = 1.0
        self._whole, self.options, self._timeline = data, options, data.timeline
        # A strong edge would draw a factor to itself, so the fit never sees its two ends together.
        self._lone = lone_pairs(data)
        self.data = data = kept_apart(data, list(self._lone))
        self._effects = Effects(self._timeline, data.basis, data.positions)
        self._rows = FactorRows(data, str(options.device), threads)
        self._fit = FactorFit(self._rows, Choices(data.basis, prior, data.positions))

    def run(self, may_be_led: bool) -> FactorGP | None:
        """None if a plain tree is better. If they `may_be_led`, factors can still follow that."""
        is_auto = self.options.factors == "auto"
        state = self._chosen(may_be_led) if is_auto else self._counted(int(self.options.factors))
        if state is None:
            return None
        self._rows.hold_out(None)
        if not is_auto:
            state = self._with_scale(state)
        self._choose_scale(state)
        state = self._settled(state.factors, is_final=True)
        state = self._pruned(state, 1, is_final=True) if is_auto else state
        if (scale := self._scale_curve(state)) is not None:
            # The gains have made up for tails that were held constant.
            at_rows = self.data.basis.stencil(self.data.positions)(scale.loc @ scale.root)[0]
            self._rows.set_df(self._rows.df, degrees(at_rows))
            state = self._settled(state.factors, is_final=True)
            scale = self._scale_curve(state) or scale
        if not state.converged:
            warn(Message("The factors have not converged. Raise {max_steps}."))
        return self._gp(state, scale)

    def residuals(self, factors: FactorGP) -> Data:
        """The columns given a draw of each row's factors. A Gaussian stands in for each edge that
        is known to come, since its two columns say less of the factors than they seem to."""
        values, edges = factors.mean(), {}
        roots = values.at(self.data.basis.long_run())
        for pair, whole in self._lone.items():
            own = roots.of(list(pair))
            left = whole * own.spread.prod(-1) - own.loadings.prod(-2).sum(-1)
            edges[pair] = GaussianCopula(left.mean().clamp(-0.999, 0.999))
        structure = VineStructure.cvine(range(len(self.data.names)))
        vine = _KnownEdges(structure, edges, lambda _: [], (), values)
        return vine.residual_data(self._whole, self._uniforms(vine.noise - vine.dimensions))

    def _uniforms(self, hidden: int) -> np.ndarray:
        """For those draws. They have the residuals' memory: white noise in a factor would be all
        that slow columns have at high frequencies, and the screen would find it in every pair."""
        rng, units = np.random.default_rng(self.options.seed), self._timeline.units
        noise = self._timeline.noise_like(self._some_residuals(), PROPOSALS * hidden, rng)
        choices = rng.random((PROPOSALS, 1, units.max() + 1))[..., units]
        return np.hstack([choices, ndtr(noise).reshape(PROPOSALS, hidden, -1)]).swapaxes(1, 2)

    def _some_residuals(self) -> np.ndarray:
        """Of a few columns, `(k, n)`, from the last pass."""
        left = self._rows.residuals
        return left[:, :: -(-left.shape[1] // _MEMORY_COLUMNS)].T.double().cpu().numpy()

    def _counted(self, count: int) -> FactorState:
        state = self._grown(None, self._starts(None, 1, is_forced=True))
        while (have := len(state.factors)) < count:
            state = self._grown(state, self._starts(state, min(count - have, have), True))
        return state

    def _chosen(self, may_be_led: bool) -> FactorState | None:
        data, most = self.data, most_factors(len(self.data.names))
        if not len(starts := self._starts(None, 1)):
            return None
        effect = self._effects.of_columns(data.upper)
        self._rows.hold_out(is_held := self._timeline.folds(_FOLDS, effect) == 0)
        held = self._timeline.order[is_held[self._timeline.order]]
        state = self._grown(None, starts)
        if not self._beats_a_column(state, is_held, may_be_led):
            return None
        while (count := len(state.factors)) < most:
            if not len(starts := self._starts(state, min(count, _MOST_AT_ONCE, most - count))):
                break
            wider = self._grown(state, starts)
            if _lead((wider.seen.logs - state.seen.logs)[held]) <= 1:
                break
            if not self._are_common(wider := self._pruned(wider, count + 1)).all():
                break
            if len((state := wider).factors) < count + len(starts):
                break
        state = self._pruned(self._with_scale(self._without_patch(state, held)), 1)
        effect = float(np.median([1 / factor.weight for factor in state.factors]))
        # The lone pairs get their edges either way.
        own, width = state.seen.logs[held].mean(), len(data.names)
        plain = gaussian_trees(data, is_held, effect, None, self.options.max_trees or width)
        is_crowded = len(state.factors) > control.FEW_FACTORS * width
        is_open = own <= plain * (control.BEYOND_GAUSSIAN if is_crowded else 1)
        if own <= plain:
            left = kept_apart(self.residuals(self._gp(state)), list(self._lone))
            own += gaussian_trees(left, is_held, effect)
        if is_open and width * control.FEW_FACTORS <= control.MOST_FACTORS:
            early = gaussian_trees(data, is_held, effect, None, control.TRIAL_TREES)
            self.doubted, self.early_share = float(own), min(1.0, early / max(plain, 1e-9))
        return state if own > plain and _lead(state.seen.logs[held]) > 2 else None

    def _without_patch(self, state: FactorState, held: np.ndarray) -> FactorState:
        """Factors that were added together can share out one factor's curves between them. The
        weakest is dropped if the others then take its part over."""
        if len(state.factors) < 3:
            return state
        weakest = state.factors[state.seen.variances.mean(1).argmax()]
        fewer = self._settled([factor for factor in state.factors if factor is not weakest])
        return state if _lead((state.seen.logs - fewer.seen.logs)[held]) > 0 else fewer

    def _pruned(self, state: FactorState, least: int, is_final: bool = False) -> FactorState:
        """With only the common factors, unless those are fewer than `least`."""
        kept = list(compress(state.factors, self._are_common(state)))
        return self._settled(kept, is_final) if least <= len(kept) < len(state.factors) else state

    def _beats_a_column(self, state: FactorState, is_held: np.ndarray, may_be_led: bool) -> bool:
        """Whether the first factor is a better root than the column that follows it most closely.
        It is not if much of their dependence lies in one tail, which no factor can show."""
        root = int(self._fit.powers(state.factors)[0].argmax())
        own = state.seen.logs[is_held].mean()
        tree = gaussian_trees(self.data, is_held, 1 / state.factors[0].weight, root)
        tails = uneven_tails(self.data, root) if may_be_led else 0.0
        is_ahead = own - tree > control.HIDDEN_MARGIN * own > tails
        return bool(is_ahead and self._are_common(state).all())

    def _settled(self, factors: list[Factor], is_final: bool = False) -> FactorState:
        tolerance = len(self.data.names) * control.TOLERANCE * (1 if is_final else _ROUGHER)
        steps = (self.options.max_steps or control.MAX_STEPS) if is_final else _GROWING_STEPS
        return self._fit.settled(factors, tolerance, steps)

    def _starts(self, state: FactorState | None, count: int, is_forced: bool = False) -> np.ndarray:
        """Loadings for up to so many new factors, `(count, d)`: the residuals' leading principal
        components, if they exceed the largest that independent columns would give."""
        left = mean_scores(self.data) if state is None else self._rows.residuals.cpu().numpy()
        left = left / np.linalg.norm(left, axis=0).clip(1e-9)
        values, vectors = np.linalg.eigh((left.T @ left).astype(float))
        values, vectors = values[::-1][:count], vectors.T[::-1][:count]
        # Marchenko and Pastur's edge.
        kept = (values > (1 + math.sqrt(left.shape[1] / len(left))) ** 2) | is_forced
        return (vectors * np.sqrt((values - 1).clip(0.1))[:, None])[kept]

    def _grown(self, state: FactorState | None, starts: np.ndarray) -> FactorState:
        """With these new factors. Their rows are weighed at the start, before they can overfit."""
        factors = [*(state.factors if state else ()), *map(self._fit.new_factor, starts)]
        seen, some = self._fit.observe(factors), self._some_residuals()
        for a, means in enumerate(seen.means):
            factors[a] = replace(factors[a], weight=1 / float(self._effect(some * means).mean()))
        return self._settled(factors)

    def _effect(self, scores: np.ndarray) -> np.ndarray:
        """κ along each smooth function of x, averaged over some columns' scores `(k, n)`."""
        each = [self._effects.of_curves(own).smooth for own in scores if own.any()]
        return np.mean(each, 0).clip(1) if each else np.ones(1)

    def _are_common(self, state: FactorState) -> np.ndarray:
        """Which factors have not vanished, and are more than one pair's edge."""
        powers = np.sort(self._fit.powers(state.factors), axis=1)
        is_spread = powers[:, :-2].sum(1) > control.LEAST_SPREAD * powers.sum(1)
        return is_spread & (1 - state.seen.variances.mean(1) > control.LEAST_KNOWN)

    def _with_scale(self, state: FactorState) -> FactorState:
        return self._settled(state.factors) if self._choose_scale(state) else state

    def _choose_scale(self, state: FactorState) -> bool:
        """Whether the degrees of freedom have changed."""
        if (wanted := self.options.shared_scale) is False:
            return False
        df = likeliest_df(self._rows, partial(self._fit.loadings, state.factors), bool(wanted))
        if has_moved := df != self._rows.df:
            self._rows.set_df(df)
        return has_moved

    def _scale_curve(self, state: FactorState) -> AlikeCurves | None:
        return df_curve(self._fit, partial(self._fit.loadings, state.factors), self._effects)

    def _gp(self, state: FactorState, scale: AlikeCurves | None = None) -> FactorGP:
        some = self._some_residuals()
        effects = [
            (self._effect(some * f)[0], self._effect(f[None] ** 2).mean()) for f in state.seen.means
        ]
        return factor_guide(self._fit, state, effects, scale)
