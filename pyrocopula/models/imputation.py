"""Values for a row's unknown cells, given x and the rest of the row."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from pyrocopula.distributions.edges import Edges
from pyrocopula.distributions.gaps import Drawn, Proposal, Steps, Unknown
from pyrocopula.distributions.joint import likeliest_steps, uniform_interval
from pyrocopula.distributions.numerics import sobol_points
from pyrocopula.margins.censoring import scored_at
from pyrocopula.margins.joint import ConditionalJoint
from pyrocopula.memory import FORMULA, batches

STATISTICS = ("mean", "median")
# A draw is chosen among ever more proposals, until they are worth so many.
_FIRST_PROPOSALS, _MOST_PROPOSALS, _ENOUGH = 16, 1024, 12
_SUMMARY_POINTS = 64


def _points(own: Unknown, proposal: Proposal, p: Tensor) -> Drawn:
    parts = [own.drawn(proposal, p[some]) for some in batches(len(p), 16 * own.upper.numel())]
    return Drawn(*map(torch.cat, zip(*parts, strict=True)))


def drawn_cells(
    edges: Edges,
    lower: Tensor,
    upper: Tensor,
    is_drawn: Tensor,
    steps: Steps,
    rng: np.random.Generator,
) -> np.ndarray:
    """`upper`, `(n, d)`, with a draw in each cell that `is_drawn`. See `Unknown`."""
    result = upper.clone()
    for rows, own in Unknown.each(edges, lower, upper, is_drawn, steps):
        count = 1 if own.is_exact else _FIRST_PROPOSALS
        while len(rows):
            proposal = own.proposal()
            u, logs = _points(
                own, proposal, torch.from_numpy(rng.random((count, *proposal.mean.shape)))
            )
            chosen = (logs + torch.from_numpy(rng.gumbel(size=logs.shape))).argmax(0)
            result[rows] = u[chosen, torch.arange(len(rows))].where(own.is_drawn, own.upper)
            is_short = 1 / logs.softmax(0).square().sum(0) < _ENOUGH
            kept = (is_short & (1 < count < _MOST_PROPOSALS)).nonzero()[:, 0]
            rows, own, count = rows[kept], own.take(kept), 4 * count
    return result.numpy()


def imputed(
    joint: ConditionalJoint,
    y: np.ndarray,
    positions: np.ndarray,
    statistic: str | None,
    rng: np.random.Generator,
    columns: np.ndarray | bool = True,
) -> np.ndarray:
    """y, `(n, d)`, with a value for each gap and censored cell of the `columns`: a draw, or that
    statistic."""
    result, is_unknown = y.real.copy(), (np.isnan(y) | (y.imag != 0)) & columns
    todo = np.flatnonzero(is_unknown.any(1))
    for part in batches(len(todo), 8 * max(FORMULA, joint.vine.width)):
        at, own = positions[rows := todo[part]], is_unknown[todo[part]]
        margins = [margin.at(at) for margin in joint.margins]
        ends = zip(
            *(uniform_interval(scored_at(m, y[rows, k])) for k, m in enumerate(margins)),
            strict=True,
        )
        lower, upper = (torch.stack([end.expand(len(rows)) for end in side], 1) for side in ends)
        steps = likeliest_steps(
            margins, [m.fitted.form.has_atoms for m in joint.margins], (len(rows),)
        )
        asked = joint.vine.at(at), lower, upper, torch.from_numpy(own), steps

        def values(u: np.ndarray, some: np.ndarray, at: np.ndarray = at) -> np.ndarray:
            each = zip(joint.margins, np.moveaxis(np.nan_to_num(u, nan=0.5), -1, 0), strict=True)
            return np.stack([margin.icdf(p, at[some]) for margin, p in each], -1)

        found = (
            _summarised(asked, values, statistic)
            if statistic
            else values(drawn_cells(*asked, rng), np.arange(len(rows)))
        )
        result[rows] = np.where(own, found, result[rows])
    # Rounding must not take a value across its limit.
    return np.where(y.imag * (result - y.real) < 0, y.real, result)


def _summarised(
    asked: tuple, values: Callable[[np.ndarray, np.ndarray], np.ndarray], statistic: str
) -> np.ndarray:
    result = np.empty(asked[1].shape)
    for rows, own in Unknown.each(*asked):
        proposal = own.proposal()
        half = torch.from_numpy(sobol_points(_SUMMARY_POINTS // 2, proposal.mean.shape[1]))
        u, logs = (
            part.numpy() for part in _points(own, proposal, torch.cat([half, 1 - half])[:, None])
        )
        # No one point may outweigh the rest (Ionides 2008), or the result would be a mere draw.
        weights = softmax(logs, 0)
        weights = np.minimum(weights, np.sort(weights, 0)[-round(len(u) ** 0.5 / 2)])[..., None]
        weights = weights / weights.sum(0)
        if statistic == "mean":
            result[rows] = (weights * values(u, rows.numpy())).sum(0)
            continue
        order = u.argsort(0)
        u, weights = np.take_along_axis(u, order, 0), np.take_along_axis(weights, order, 0)
        shares = weights.cumsum(0) - weights / 2
        after = (shares < 0.5).sum(0, keepdims=True).clip(1, len(u) - 1)
        (a, s), (b, t) = (
            [np.take_along_axis(v, k, 0)[0] for v in (u, shares)] for k in (after - 1, after)
        )
        result[rows] = values(a + (b - a) * ((0.5 - s) / (t - s + 1e-300)).clip(0, 1), rows.numpy())
    return result
