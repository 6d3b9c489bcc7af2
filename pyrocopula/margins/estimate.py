"""Fit one column's margin, stage by stage."""

import copy
import zlib
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from pyrocopula.covariates import Basis
from pyrocopula.data import MIN_ROWS
from pyrocopula.errors import warn
from pyrocopula.margins.conditional import Conditional
from pyrocopula.margins.margin import METHODS, FittedMargin
from pyrocopula.margins.scores import (
    FAR,
    KINDS,
    RankScores,
    Scored,
    UniformScores,
    check_kind,
    detect_kind,
    fit_scores,
)
from pyrocopula.margins.shape import ESTIMATORS, draw_within, fit_shape, normal_shape
from pyrocopula.margins.trend import Rows, fit_trend
from pyrocopula.margins.uniformity import HARMLESS, check_uniformity

_MIN_ROWS_FOR_SHAPE = 100


def check_column(y: np.ndarray, name: str, method: str, kind: str | None) -> None:
    """Refuse a column, a method or a kind that cannot be fitted. y may have gaps."""
    if method not in METHODS:
        raise ValueError(
            f"Unknown margin method {method!r} for {name!r}. Use one of: {', '.join(METHODS)}."
        )
    if kind is not None and kind not in KINDS:
        raise ValueError(f"Unknown kind {kind!r} for {name!r}. Use one of: {', '.join(KINDS)}.")
    seen = y[~np.isnan(y)]
    if len(seen) < MIN_ROWS:
        raise ValueError(
            f"Column {name!r} has {len(seen)} values, and a margin needs {MIN_ROWS} or more. "
            "Leave it out, or add rows."
        )
    if seen.min() == seen.max():
        raise ValueError(f"Column {name!r} is constant (always {seen[0]:g}). Leave it out.")
    if method == "uniform" and kind not in (None, "continuous"):
        raise ValueError(f"Column {name!r} cannot be both uniform and {kind!r}. Drop one of them.")
    if method == "uniform" and (seen.min() < 0 or seen.max() > 1):
        raise ValueError(
            f"Column {name!r} runs from {seen.min():g} to {seen.max():g}, so it is not uniform "
            "on [0, 1]. Use another margin method for it, such as 'fastkde'."
        )
    if kind is not None:
        check_kind(kind, np.unique(seen), name)


def estimate_margin(
    y: np.ndarray,
    basis: Basis,
    positions: np.ndarray,
    groups: np.ndarray | None,
    *,
    name: str,
    method: str,
    kind: str | None,
    seed: int,
) -> FittedMargin:
    """The margin of a column that passed `check_column`. Warns if its uniforms are not uniform."""
    seen = ~np.isnan(y)
    y, positions, groups = y[seen], positions[seen], None if groups is None else groups[seen]
    values, counts = np.unique(y, return_counts=True)
    kind = kind or ("continuous" if method == "uniform" else detect_kind(values, counts))
    # Columns must not share random numbers, or their ties would seem to depend on each other.
    spelling = "_".join(name.casefold().split())  # A header's case must not change the fit.
    stream = zlib.crc32(y.tobytes(), zlib.crc32(spelling.encode(errors="replace")))
    rng = np.random.default_rng([seed, stream, 1])
    rows = Rows.deal(basis, positions, groups, rng)

    knots = int(2 * len(y) ** 0.5 if method == "ranks" else 1.2 * len(y) ** (1 / 3))
    scores: RankScores | UniformScores = (
        UniformScores() if method == "uniform" else fit_scores(values, counts, kind, knots)
    )
    conditional = None
    if isinstance(scores, RankScores) and method in ESTIMATORS and basis.size > 1:
        scores, conditional = _fit_along_x(y, scores, rows, method, knots, rng)
    margin = FittedMargin(name, kind, method, basis, scores, conditional, stream)
    if kind == "continuous" and conditional is not None and len(conditional.shape) > 1:
        margin = _shifted_if_better(margin, y, rows, knots)

    u = margin.transform(y, positions, seed)
    margin.distance, doubtful = check_uniformity(u, basis, positions, rows.groups)
    if doubtful:
        warn(_not_uniform_message(margin))
    return margin


def _fit_along_x(
    y: np.ndarray, scores: RankScores, rows: Rows, method: str, knots: int, rng: np.random.Generator
) -> tuple[RankScores, Conditional | None]:
    """Fit the trend, then the shape, and calibrate. None if held-out rows support neither."""
    scored = scores.encode(y)
    # One number describes two values fully, so they have a location and nothing else.
    is_rich = bool(np.any((y > y.min()) & (y < y.max())))
    trend = fit_trend(scored, rows, with_scale=is_rich)
    curves = np.zeros((3, 2, rows.basis.size)) if trend is None else trend
    points, shape = normal_shape(len(y))
    if is_rich and len(y) >= _MIN_ROWS_FOR_SHAPE:
        location, log_scale = rows.basis.interpolate(curves.T, rows.positions).transpose(1, 2, 0)
        scale = np.exp(log_scale)
        lower, upper = ((end - location[-1]) / scale[-1] for end in scored[:2])
        z = location[-1] + scale[-1] * draw_within(lower, upper, rng)
        points, shape = fit_shape((z - location) / scale, rows, method, knots, trend is not None)
    if trend is None and len(shape) == 1:
        return scores, None
    conditional = Conditional(curves[-1, 0], curves[-1, 1], points, shape)
    scores, conditional = calibrate(scored.upper, scores, conditional, rows)
    return scores, conditional.compact()


def _shifted_if_better(margin: FittedMargin, y: np.ndarray, rows: Rows, knots: int) -> FittedMargin:
    """Try one shape, shifted and scaled along x in y's own units, in place of a varying shape.

    Ranks close the gap between well-separated values of x, and smoothing then leaks across it.
    The simpler model must win even on the training rows, which favour the varying shape.
    """
    ends = np.array([y.min(), y.max()])
    scores = RankScores(ends, (ends - y.mean()) / y.std())
    scored = scores.encode(y)
    trend = fit_trend(scored, rows, with_scale=True)
    if trend is None:
        return margin
    location, log_scale = rows.basis.interpolate(trend.T, rows.positions).transpose(1, 2, 0)
    residuals = (scored.upper - location) / np.exp(log_scale)
    points, shape = fit_shape(residuals, rows, "kernel", knots, True)
    if len(shape) > 1:
        return margin
    conditional = Conditional(trend[-1, 0], trend[-1, 1], points, shape).compact()
    shifted = copy.copy(margin)
    shifted.scores, shifted.conditional = scores, conditional
    gains = shifted.log_prob(y, rows.positions) - margin.log_prob(y, rows.positions)
    u = shifted.interval(y, rows.positions)[1]
    doubtful = check_uniformity(u, rows.basis, rows.positions, None, 0.9 * HARMLESS)[1]
    return shifted if gains.mean() > 0 and not doubtful else margin


def _not_uniform_message(margin: FittedMargin) -> str:
    where = "" if margin.basis.size == 1 else f" within bins of {' and '.join(margin.basis.names)}"
    if margin.method not in ESTIMATORS:
        remedy = f"The method {margin.method!r} takes no account of x or of ties; try 'fastkde'."
    else:
        remedy = (
            "If it has many ties, give it the kind 'mixed'. If it changes quickly with x, raise "
            "grid_size, use smaller groups, or transform x to spread its values evenly."
        )
    return (
        f"Column {margin.name!r} is not uniform{where} after its margin (Kolmogorov distance "
        f"{margin.distance:.2f}), and a copula may report what is left as dependence. {remedy}"
    )


_LARGE_LEAK = 0.003
_MAX_PINS = 3
_BLUR = 0.4  # about how far, in normal scores, smoothing carries probability


def calibrate(
    z: np.ndarray, scores: RankScores, conditional: Conditional, rows: Rows
) -> tuple[RankScores, Conditional]:
    """Stop a leak at a point mass along x, or else move the scores. z is each row's top score."""
    pinned = conditional
    for _ in range(_MAX_PINS if scores.has_atoms and len(conditional.shape) > 1 else 0):
        leaks = np.abs(_pooled_cdf(scores.scores, pinned, rows) - ndtr(scores.scores))
        # No share of the rows has a larger standard error than ½ / √n.
        if leaks.max() < _LARGE_LEAK + 0.5 / np.sqrt(len(z)):
            break
        pinned = _pinned(z, scores.scores[leaks.argmax()], pinned, rows)
    if pinned is not conditional:
        return scores, pinned
    grid = np.sinh(np.linspace(-5, 5, 301))
    pooled = ndtri(_pooled_cdf(grid, conditional, rows).clip(1e-15, 1 - 1e-15))
    moved = np.where(
        np.abs(scores.scores) == FAR, scores.scores, np.interp(scores.scores, pooled, grid)
    )

    def distance(z: np.ndarray) -> float:
        u = ndtr(conditional.forward(z, rows.basis, rows.positions)[0])
        return check_uniformity(u, rows.basis, rows.positions, None)[0]

    # One move serves every x, so it can harm those at which the scale is small.
    if not scores.has_atoms and distance(np.interp(z, scores.scores, moved)) > distance(z) + 0.005:
        return scores, conditional
    return replace(scores, scores=moved), conditional


def _pooled_cdf(z: np.ndarray, conditional: Conditional, rows: Rows) -> np.ndarray:
    basis = rows.basis
    nodes, weights = basis.stencil(rows.positions).arrays()
    mass = np.bincount(nodes.ravel(), weights.ravel(), basis.size) / len(nodes)
    return ndtr(conditional.forward(z[:, None], basis, basis.nodes)[0]) @ mass


def _pinned(z: np.ndarray, edge: float, conditional: Conditional, rows: Rows) -> Conditional:
    """Fit the chance of lying below the edge as a curve of its own, and bend the shape to it."""
    below, basis = z <= edge, rows.basis
    sides = Scored(np.where(below, -FAR, edge), np.where(below, edge, FAR), np.zeros(len(z)))
    trend = fit_trend(sides, rows, with_scale=False)
    wanted = np.full((basis.size, 1), edge) if trend is None else edge - trend[-1, 0, :, None]
    found = conditional.forward(np.array([[edge]]), basis, basis.nodes)[0].T
    # The bump is wider than it is tall, so that the map still increases.
    miss = wanted.clip(-3, 3) - found.clip(-3, 3)
    width = np.maximum(_BLUR, 1.5 * np.abs(miss))
    bump = miss * np.exp(-np.abs(conditional.shape - found) / width)
    return replace(conditional, shape=conditional.shape + bump)
