"""The entropy of a fitted distribution, with posterior bands."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr, stdtrit
from torch import Tensor
from tqdm import tqdm

from pyrocopula.checks import UserValues, check_count
from pyrocopula.covariates import Basis
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.vine import VineGP
from pyrocopula.information.candidates import in_chunks
from pyrocopula.information.edge_entropy import VineEntropy
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import BITS, ROWS, Integral, Integration, integrate, pick
from pyrocopula.margins.coupling import drawn_scores
from pyrocopula.margins.flexible import Flexible
from pyrocopula.margins.joint import ConditionalJoint
from pyrocopula.margins.margin import ConditionalMargin

# (uniforms (n, d), positions (n, axes)) -> nats (n,)
Surprise = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class QueryPoints:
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
    def of(cls, basis: Basis, x: UserValues) -> Self:
        if x is None:
            condition = "" if basis.is_constant else " | X"
            return cls(basis.support, basis.mass, np.zeros(1, dtype=int), None, condition)
        positions = basis.encode(x)
        if len(positions) == 0:
            raise ValueError("x is empty. Give at least one value, or leave x out to average.")
        distinct, rows = np.unique(positions, axis=0, return_inverse=True)
        index = None if basis.is_single(x) else basis.as_given(x)
        return cls(distinct, None, rows.ravel(), index, " | X = x")

    def first(self) -> Self:
        """One of the positions, for a quantity that is the same at all."""
        return replace(self, positions=self.positions[:1], mass=None)

    def spread(self, results: np.ndarray) -> np.ndarray:
        """Results in the order of the user's x."""
        return results[self.rows]

    def expect(self, surprise: Surprise, dimensions: int, how: Integration) -> Integral:
        """The mean of `surprise` over uniforms, in bits, and its error: `(m,)`, or `(1,)`."""
        positions, mass, count = self.positions, self.mass, len(self.positions)
        if mass is not None:

            def at_drawn_x(p: np.ndarray) -> np.ndarray:
                return BITS * surprise(p[:, 1:], positions[pick(mass, p[:, 0])])[:, None]

            return integrate(at_drawn_x, dimensions + 1, how)

        def at_each_x(p: np.ndarray) -> np.ndarray:
            """The same points serve every x, so that curves are smooth."""
            pairs = np.arange(len(p) * count)
            nats = in_chunks(lambda k: surprise(p[k // count], positions[k % count]), pairs, 8)
            return BITS * nats.reshape(len(p), count)

        return integrate(at_each_x, dimensions, how, ROWS // count)


# Even the extremes of fewer draws enclose less than 95%.
_DRAWS_FOR_QUANTILES = 39
_SLOPE_POINTS, _SLOPE_STEP = 64, 0.25


def default_tolerance(variables: int, has_ties: bool = False) -> float:
    return variables * (0.005 if has_ties else 0.001)


def copula_entropy(gp: VineGP, x: UserValues, draws: int, how: Integration) -> Estimate:
    """H(U | X = x) = −E log c(u | x), in bits; with no x, its average over p(x)."""
    points, others = QueryPoints.of(gp.basis, x), _posterior(gp, draws, how)
    value, error, drawn = _of_edges(gp.at_mean(), others, points, how)
    how.warn_if_unmet(error)
    return _entropy_estimate("U", points, value, error, drawn)


def joint_entropy(
    joint: ConditionalJoint,
    gp: VineGP,
    margin_draws: Callable[[int, int], Iterable[list[Tensor]]],
    basis: Basis,
    x: UserValues,
    draws: int,
    how: Integration,
) -> Estimate:
    """H(Y | X = x) = Σᵢ H(Yᵢ | X = x) + the copula's share; with no x, its average over p(x).

    `margin_draws(count, seed)` gives each margin's latents, to go with the vine's draws.
    """
    points, others = QueryPoints.of(basis, x), _posterior(gp, draws, how)

    def of_margin(margin: ConditionalMargin, own: Integration) -> Integral:
        def surprise(p: np.ndarray, positions: np.ndarray) -> np.ndarray:
            return -margin.log_prob(margin.icdf(p[:, 0], positions), positions)

        return (points if margin.fitted.varies else points.first()).expect(surprise, 1, own)

    apart, apart_error = sum_over_margins(joint.margins, of_margin, how.part(0.7))
    value, error, drawn = copula_share(joint, others, points, how.part(0.7))
    error = np.hypot(error, apart_error)
    how.warn_if_unmet(error)
    changes = (
        _margins_changes(joint, margin_draws(draws, how.seed), basis, points, draws, how.seed)
        if draws
        else None
    )
    share = _entropy_estimate("Y", points, value, error, drawn, changes)
    apart = points.spread(np.broadcast_to(apart, value.shape))
    moved = ("value", "lower", "upper") if draws else ("value",)
    totals = {name: getattr(share, name) + apart for name in moved}
    return replace(share, **totals, margins=apart, copula=share.value)


def _margins_changes(
    joint: ConditionalJoint,
    drawn: Iterable[list[Tensor]],
    basis: Basis,
    points: QueryPoints,
    count: int,
    seed: int,
) -> np.ndarray:
    """How far each draw's Σᵢ H(Yᵢ) lies from their mean, in bits, to first order: `(count, m)`.

    A flexible margin with no latent has the error of a mean over its rows.
    """
    at, p = points.positions, ((np.arange(_SLOPE_POINTS) + 0.5) / _SLOPE_POINTS)[:, None]
    total, flat = np.zeros((count, len(at))), {}

    def entropy(margin: ConditionalMargin) -> np.ndarray:
        return -margin.log_prob(margin.icdf(p, at), at).mean(0)

    for k, grids in enumerate(drawn):
        margin = joint.margins[k].fitted
        means, stencil = margin.posterior.mean(), margin.basis.stencil(margin.own(at))
        for j, grid in enumerate(grids):
            step = torch.zeros_like(means[j])
            step[margin.basis.slices[0]] = _SLOPE_STEP
            up, down = (
                entropy(margin.exact([*means[:j], means[j] + s, *means[j + 1 :]]))
                for s in (step, -step)
            )
            total += (up - down) / (2 * _SLOPE_STEP) * stencil(grid - means[j]).numpy()
        if not grids and isinstance(margin.form, Flexible):
            flat[k] = joint.margins[k]
    if flat:
        u, typical = ndtr(drawn_scores(joint.vine, basis.long_run())), basis.typical()
        errors = sum(
            m.log_prob(m.icdf(u[:, k], typical), typical) / m.fitted.column.spread_rows**0.5
            for k, m in flat.items()
        )
        total += np.std(errors) * np.random.default_rng([seed, 2]).standard_normal((count, 1))
    total = BITS * (total - total.mean(0))
    return total if points.mass is None else total @ points.mass[:, None]


def sum_over_margins(
    margins: Sequence[ConditionalMargin],
    measure: Callable[[ConditionalMargin, Integration], Integral],
    how: Integration,
) -> Integral:
    """Σᵢ `measure(margin, its share of the tolerance)`, and the sum's error."""
    total, variance = np.zeros(()), np.zeros(())
    for index, margin in enumerate(margins):
        value, error = measure(margin, how.part(len(margins) ** -0.5, index + 1))
        total, variance = total + value, variance + error**2
    return total, np.sqrt(variance)


def _of_edges(
    vine: ConditionalVine, others: Iterable[ConditionalVine], points: QueryPoints, how: Integration
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The copula's entropy, its error, and the entropy of each posterior draw."""
    at, pairs = points.positions, [pair for pair in vine.edges if not vine.is_given_factors(pair)]
    how = how.part(0.7) if vine.factors else how
    entropy = VineEntropy(vine.lookup(at), pairs, len(at), points.mass, how)
    beyond, error = _beyond_elliptical(vine, points, how.part(1, 1))
    value = entropy.value + _elliptical(vine, points) + beyond
    drawn = [
        entropy.nearby(other.lookup(at), index) + _elliptical(other, points) + beyond
        for index, other in enumerate(others)
    ]
    return value, np.hypot(entropy.error, error), np.array(drawn)


def _elliptical(vine: ConditionalVine, points: QueryPoints) -> np.ndarray | float:
    """The entropy of the factors with the edges that follow them, were those Gaussian, in bits."""
    if not vine.factors:
        return 0.0
    parts = (
        vine.at(points.positions[rows]).factor_edges for rows in vine.batches(len(points.positions))
    )
    bits = BITS * np.concatenate([edges.elliptical_entropy().numpy() for edges in parts])
    return bits if points.mass is None else bits @ points.mass[:, None]


def _beyond_elliptical(vine: ConditionalVine, points: QueryPoints, how: Integration) -> Integral:
    """What the edges' own families add to that. The same points sample both, so little varies."""
    if not vine.factors or vine.at(points.positions[:1]).factor_edges.is_elliptical:
        return np.zeros(1), np.zeros(1)

    def surprise(p: np.ndarray, positions: np.ndarray) -> np.ndarray:
        edges = vine.at(positions).factor_edges
        columns = vine.columns(p[:, : len(edges.plan.structure) + edges.hidden], positions)
        own, plain = (e.log_prob(e.draw(columns)[0]).numpy() for e in (edges, edges.elliptical()))
        return plain - own

    return points.expect(surprise, vine.noise, how)


def copula_share(
    joint: ConditionalJoint,
    others: Iterable[ConditionalVine],
    points: QueryPoints,
    how: Integration,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """−E log [p(y | x) / Πᵢ p(yᵢ | x)], its error, and its value for each of the other vines.

    That is the copula's entropy unless an edge has a column with atoms. Rounding to an atom
    loses some of the dependence, so then the whole model is sampled.
    """
    if not joint.has_ties:
        return _of_edges(joint.vine, others, points, how)

    def share(model: ConditionalJoint) -> Integral:
        def surprise(p: np.ndarray, positions: np.ndarray) -> np.ndarray:
            y = model.draw(p, positions)
            apart = sum(m.log_prob(y[:, k], positions) for k, m in enumerate(model.margins))
            return apart - model.log_prob(y, positions)

        return points.expect(surprise, model.noise, how)

    drawn = [share(joint.around(vine))[0] for vine in others]
    return *share(joint), np.array(drawn)


def _posterior(gp: VineGP, draws: int, how: Integration) -> Iterable[ConditionalVine]:
    if check_count("draws", draws, 0) == 1:
        raise ValueError("draws must be 0, or at least 2 to give a spread. 100 gives good bands.")
    vines = gp.each_draw(draws, how.seed) if draws else ()
    return tqdm(vines, "posterior", draws, leave=False, disable=not (how.progress and draws))


def _entropy_estimate(
    of: str,
    points: QueryPoints,
    value: np.ndarray,
    error: np.ndarray,
    drawn: np.ndarray,
    changes: np.ndarray | None = None,
) -> Estimate:
    """From a copula's share, and any `changes` that the margins add to its draws."""
    numbers = {"value": value, "mc_se": error}
    if len(drawn):
        whole = drawn if changes is None else drawn + changes
        spread, (lower, upper) = whole.std(axis=0, ddof=1), _band(whole)
        # Any error looks like dependence: once in the fit's mean, and again in the draws around it.
        own = _band(drawn)[1]
        upper += np.minimum(2 * (value - drawn.mean(axis=0)), -own).clip(0)
        upper = upper.clip(max=0) if changes is None else upper
        numbers = {
            "value": drawn.mean(axis=0),
            "mc_se": np.hypot(error, spread / math.sqrt(len(drawn))),
            "posterior_sd": spread,
            "lower": lower,
            "upper": upper,
        }
    columns: dict[str, Any] = {name: points.spread(values) for name, values in numbers.items()}
    return Estimate(name=f"H({of}{points.condition})", x=points.index, **columns)


def _band(drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Limits that hold 95% of further draws, however few these are."""
    count = len(drawn)
    if count >= _DRAWS_FOR_QUANTILES:
        lower, upper = np.quantile(drawn, [0.025, 0.975], axis=0, method="weibull")
        return lower, upper
    reach = stdtrit(count - 1, 0.975) * math.sqrt(1 + 1 / count) * drawn.std(axis=0, ddof=1)
    return drawn.mean(axis=0) - reach, drawn.mean(axis=0) + reach
