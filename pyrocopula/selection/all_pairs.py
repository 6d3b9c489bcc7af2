"""τ, its curve and its tests for every pair at once, a tile of columns at a time.

Each pair's ρ(x) solves the equations of `moments`, under a GP prior that its evidence chooses.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from pyrocopula import control
from pyrocopula.data import MIN_ROWS, Data
from pyrocopula.gp.prior import Prior
from pyrocopula.memory import batch_size
from pyrocopula.selection.flips import p_of_gram, p_of_sums, simes
from pyrocopula.selection.mean_tau import MeanCurve
from pyrocopula.selection.moments import Blocks, Cells, Tile, expectation, solved
from pyrocopula.selection.significance import ChangeTests, terms_by_label
from pyrocopula.selection.smoother import MEAN_SD, Priors, Smoother, posterior

_SCALES = (0.08, 0.3)  # of a curve of ρ: one that hardly shows, and one that does plainly
_NEWTON_STEPS, _LARGEST = 2, 0.9999
_BROAD_FUNCTIONS = 4


class AllPairs(NamedTuple):
    """The results of all pairs, in the order of `numpy.triu_indices`.

    Attributes:
        columns: `tau`, `tau_lower`, `tau_upper`, `rows`, `effective_rows`, and the tests of change.
        curves: the coefficients of each pair's ρ(x), `(pairs, m)`.
        mean: the mean τ along x.
        p_varies: for the null that no pair's dependence changes with x.
    """

    smoother: Smoother
    columns: dict[str, np.ndarray]
    curves: np.ndarray
    mean: MeanCurve
    p_varies: float

    def taus(self, position: np.ndarray) -> np.ndarray:
        """Every pair's τ at one position."""
        return 2 / math.pi * np.arcsin((self.curves @ self.smoother.at(position)[0]).clip(-1, 1))


def pair_place(first: Any, second: Any, width: int) -> Any:
    """Its place among `numpy.triu_indices(width, 1)`."""
    return first * (2 * width - first - 3) // 2 + second - 1


class _Test(NamedTuple):
    """The rows' units; functions in the cells, `(cells, m)`; and the subsets of those to test."""

    blocks: Blocks
    functions: Tensor
    subsets: list[np.ndarray]

    def sums(self, scores: Tensor) -> Tensor:
        """`(units, cells, pairs)` to `(pairs, units, m)`."""
        return (self.functions.T @ scores).permute(2, 0, 1).contiguous()

    def p_values(self, sums: Tensor, noise: Tensor) -> np.ndarray:
        return simes(p_of_sums(sums, noise.T @ self.functions.square(), self.subsets))


class Sweep:
    """One pass over the tiles. `effects` holds each pair's κ, from the screen."""

    def __init__(self, data: Data, prior: Prior, effects: np.ndarray) -> None:
        assert data.timeline is not None
        self._data, self._effects, self._cells = data, effects, Cells(data)
        self._smoother = Smoother(data, prior, self._cells)
        self._priors = self._smoother.priors(_SCALES)
        tests = ChangeTests(data.basis, data.positions, data.timeline)
        self._varies = self._test(tests, tuple(range(len(data.basis.terms))))
        self._differs = self._test(tests, terms_by_label(data.basis))
        units = data.timeline.units
        self._blocks = self._varies.blocks if self._varies else Blocks(self._cells, units)
        self._totals = defaultdict[str, Tensor](partial(torch.zeros, (), dtype=torch.float64))

    def _test(self, tests: ChangeTests, terms: tuple[int, ...]) -> _Test | None:
        basis, seen = self._data.basis, np.ones(len(self._data), bool)
        if basis.is_constant or not terms:
            return None
        is_whole = len(terms) == len(basis.terms)
        nuisance, labels = (seen[:, None] * 1.0, None) if is_whole else tests.beside(terms)
        # All pairs share the units, so those are as long as nearly every pair needs.
        units = tests.units(seen, float(np.quantile(self._effects, 0.9)), labels, control.UNITS)
        if units is None:
            return None
        functions, subsets = tests.contrasts(terms, nuisance)
        in_cells = torch.tensor(self._cells.average @ functions).float()
        return _Test(Blocks(self._cells, units), in_cells, subsets)

    def run(self, on_done: Callable[[int], object]) -> AllPairs:
        width, count = len(self._data.names), len(self._effects)
        columns = defaultdict[str, np.ndarray](partial(np.full, count, np.nan))
        curves = np.full((count, len(self._smoother.on_grid)), np.nan, np.float32)
        held = max(math.prod(self._blocks.shape), len(self._priors.roots.flatten()))
        side = max(2, math.isqrt(batch_size(2 * held)))
        runs = [slice(start, min(start + side, width)) for start in range(0, width, side)]
        for sides in combinations_with_replacement(runs, 2):
            (a, b), tile = np.mgrid[sides].reshape(2, -1), self._blocks.tile(*sides)
            kept = (a < b) & (tile.counts.sum(0) >= MIN_ROWS).numpy()
            if len(places := pair_place(a, b, width)[kept]):
                effect = torch.tensor(self._effects[places]).float()
                found, curves[places] = self._estimates(tile.take(kept), effect)
                if self._differs:
                    found["p_differs"] = self._p_differs(self._differs, sides, kept)
                for name, values in found.items():
                    columns[name][places] = values
            on_done(int((a < b).sum()))
        return AllPairs(self._smoother, dict(columns), curves, self._mean(), self._p_varies())

    def _estimates(self, tile: Tile, effect: Tensor) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The tile's columns of the table, and its coefficients."""
        flat, found, totals = _constants(tile), {}, self._totals
        noise, dispersion = tile.noise(flat), effect
        if test := self._varies:
            sums = test.sums(scores := tile.scores(flat))
            found["p_varies"] = test.p_values(sums, noise)
            expected = (noise.T @ test.functions.square()).sum(1) + 1e-30
            dispersion = (sums.square().sum((1, 2)) / expected).clamp_min(1)
            most = max(_BROAD_FUNCTIONS, len(test.subsets[0]))
            broad = np.unique(np.concatenate([own for own in test.subsets if len(own) <= most]))
            standard = sums[..., broad] / (expected * dispersion).sqrt()[:, None, None]
            by_unit = standard.transpose(0, 1).flatten(1)
            totals["gram"] = totals["gram"] + (by_unit @ by_unit.T).double()
            totals["flat"] = totals["flat"] + scores.sum(2).double()
        coefficients = self._curves(tile, flat, noise * dispersion, self._priors)
        rho = self._in_cells(coefficients)
        scores, taus = tile.scores(rho), _tau(rho)
        slopes = tile.halves.sum(0) * expectation(tile.series, rho)[1] * (1 - rho**2).sqrt()
        own = {"scores": scores, "slopes": slopes * (math.pi / 2), "taus": taus, "pairs": flat**0}
        for name, values in own.items():
            totals[name] = totals[name] + values.sum(-1).double()
        tau = torch.tensor(self._cells.sizes / len(self._data)).float() @ taus
        return found | _interval(tile, scores.sum(1), tau, rho, flat, effect), coefficients.numpy()

    def _p_differs(self, test: _Test, sides: tuple[slice, ...], kept: np.ndarray) -> np.ndarray:
        """The scores are those of a curve that the labels share, which is hardly smoothed."""
        tile, (roots, log_mass) = test.blocks.tile(*sides).take(kept), self._priors
        flat, by_label = _constants(tile), self._smoother.of_terms(terms_by_label(self._data.basis))
        rough = slice(len(_SCALES), len(_SCALES) + 1)
        shared = Priors(roots[rough] * ~by_label[:, None], log_mass[rough])
        rho = self._in_cells(self._curves(tile, flat, tile.noise(flat), shared))
        return test.p_values(test.sums(tile.scores(rho)), tile.noise(rho))

    def _in_cells(self, coefficients: Tensor) -> Tensor:
        return (self._smoother.in_cells @ coefficients.T).float().clamp(-_LARGEST, _LARGEST)

    def _curves(self, tile: Tile, flat: Tensor, noise: Tensor, priors: Priors) -> Tensor:
        """Each pair's coefficients, `(pairs, m)`. Newton's steps start from the constant `flat`,
        where a pair stays if the evidence is against a curve."""
        (roots, log_mass), counts, products = priors, tile.halves.sum(0), tile.products.sum(0)
        coefficients = roots.new_zeros(len(flat), roots.shape[-1])
        coefficients[:, 0] = flat

        def observed(some: Tensor | slice) -> tuple[Tensor, Tensor]:
            rho, series = self._in_cells(coefficients[some]), tile.series[..., some]
            mean, slope = (counts[:, some] * own for own in expectation(series, rho))
            # Far into negative ρ sparse counts have no slope left, and a step would have no end.
            slope = slope.maximum(counts[:, some] * series[0] / 2).clamp_min(1e-12)
            weights = slope**2 / (noise[:, some] + 1e-12)
            return self._smoother.observed(weights, rho + (products[:, some] - mean) / slope)

        best = torch.zeros(len(flat), dtype=torch.long)
        curved = torch.full(best.shape, roots.shape[-1] > 1)
        if len(roots) > 1:
            logs = posterior(roots[:, None], *observed(slice(None)))[2] + log_mass[:, None]
            best, curved = logs[1:].argmax(0) + 1, logs[1:].logsumexp(0) > logs[0]
        for _ in range(_NEWTON_STEPS if curved.any() else 0):
            coefficients[curved] = posterior(roots[best[curved]], *observed(curved))[0]
        return coefficients

    def _mean(self) -> MeanCurve:
        if not (totals := self._totals):
            unknown = np.full((len(self._smoother.on_grid),) * 2, np.nan)
            return MeanCurve(unknown[0], unknown, np.nan)
        sums = totals["taus"] / totals["pairs"], totals["scores"], totals["slopes"]
        return MeanCurve.of(self._smoother, *sums, self._blocks.shares)

    def _p_varies(self) -> float:
        """Half of the level is for a change in the mean, and half for changes of either sign."""
        if not self._varies or not self._totals:
            return math.nan
        total = self._totals["flat"].float()[..., None]
        (of_mean,) = self._varies.p_values(self._varies.sums(total), 0 * total[0])
        return float(simes(np.array([of_mean, p_of_gram(self._totals["gram"])])))


def _constants(tile: Tile) -> Tensor:
    """Each pair's ρ if that is constant. Its prior holds one that the rows hardly show."""
    total, pooled = tile.products.sum((0, 1)), tile.pooled_series()
    ridge = tile.noise(0 * total).sum(0) / (pooled[0].abs() + 1e-20) / MEAN_SD**2
    return solved(pooled, total, ridge)


def _interval(
    tile: Tile, units: Tensor, tau: Tensor, rho: Tensor, flat: Tensor, effect: Tensor
) -> dict[str, np.ndarray]:
    """The variance is the larger of what the units' scores show, and what κ implies."""
    variance = (len(units) * units.var(0)).maximum(tile.noise(rho).sum(0) * effect)
    reach = float(stdtrit(max(len(units) - 1, 1), 0.975)) * variance.sqrt()
    total, rows = tile.products.sum((0, 1)), tile.counts.sum(0)
    ends = solved(tile.pooled_series(), torch.stack([total - reach, total + reach]))
    (below, above), leeway = _tau(ends) - _tau(flat), control.SPEARMAN_LEEWAY * tau.abs()
    lower, upper = tau + below.clamp_max(0) - leeway, tau + above.clamp_min(0) + leeway
    found = {"tau": tau, "tau_lower": lower.clamp_min(-1), "tau_upper": upper.clamp_max(1)}
    found |= {"rows": rows, "effective_rows": rows / effect}
    return {name: values.numpy() for name, values in found.items()}


def _tau(rho: Tensor) -> Tensor:
    return 2 / math.pi * rho.asin()
