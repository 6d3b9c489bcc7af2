"""The scores that a column might be fitted on: its ranks, its own units, a logarithm and so on."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pyrocopula.margins.kinds import lattice_step, point_masses
from pyrocopula.margins.knots import choose_knots
from pyrocopula.margins.scores import FAR, STRAIGHT, Scores, in_steps
from pyrocopula.margins.transforms import Transform

Bounds = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)


def plain_bounds(values: np.ndarray) -> Bounds:
    """0 below a column with no negative value, and 1 above one that has none past 1 either."""
    low = 0.0 if values[0] >= 0 else -math.inf
    return low, 1.0 if low == 0 and values[-1] <= 1 else math.inf


def rank_scores(
    values: np.ndarray,
    counts: np.ndarray,
    kind: str,
    knots: int,
    bounds: Bounds = UNBOUNDED,
    repeats: float = 1.0,
) -> Scores:
    """The normal scores of the ranks of a column whose sorted distinct `values` occur so often.

    `knots` is how many to spread evenly; more are added where the data call for them, with every
    `repeats` rows counting as one.
    """
    step = {"counts": 1.0, "rounded": lattice_step(values) if kind == "rounded" else 0}.get(
        kind, 0.0
    )
    if step:
        low, high = bounds = tuple(
            step * rule(in_steps(np.array(b), step))
            for rule, b in zip((np.ceil, np.floor), bounds, strict=True)
        )
        points, levels, needed = _count_levels(in_steps(values, step), counts, values[0] <= low)
    else:
        points, levels, needed = _value_levels(values, counts, kind)
    chosen = choose_knots(points, levels, needed, max(2, int(counts.sum() / repeats)), knots)
    scores = ndtri(levels[chosen]).clip(-FAR, FAR)
    transform = Transform() if step else _linear(values, scores, bounds)
    return Scores(points[chosen], scores, step, float(bounds[0]), float(bounds[1]), transform)


def _linear(values: np.ndarray, scores: np.ndarray, bounds: Bounds) -> Transform:
    ends = []
    for bound, end, inner, score, none in zip(
        bounds, values[[0, -1]], values[[1, -2]], scores[[0, -1]], UNBOUNDED, strict=True
    ):
        # A value on the bound needs a finite score, so the bound gives way by half a gap.
        moved = bound if bound != end else end + (end - inner) / 2
        ends.append(none if abs(score) == FAR or moved == end else float(moved))
    return Transform("linear", ends[0], ends[1], float(values[0]), float(values[-1]))


def other_scales(ranks: Scores, kind: str, y: np.ndarray) -> Iterator[Scores]:
    """Scores that are linear in y, or in its logarithm, logit or root, with about unit spread.

    Point masses at the ends are censored values on such a scale. One within the range gets a jump
    as wide as its rows would take up among their neighbours.
    """
    values, linear = np.unique(y), ranks.transform
    if kind in ("binary", "discrete"):
        return
    inner = ranks.atoms[np.isin(ranks.atoms, values[1:-1])]
    transforms, starts_at_zero = [linear], ranks.low == 0
    if ranks.step:
        y = in_steps(y, ranks.step)
        transforms = [Transform("sqrt", -0.5)] * starts_at_zero + transforms * bool(
            y.mean() > 10 or not starts_at_zero
        )
    elif values[0] in ranks.atoms and not math.isfinite(linear.high):
        transforms.append(Transform("sqrt", float(values[0])))
    elif math.isfinite(linear.low):
        transforms.append(replace(linear, scale="logit" if math.isfinite(linear.high) else "log"))
    ends = np.array([y.min(), y.max()])
    censored = [not ranks.step and end in ranks.atoms for end in ends]
    for transform in transforms:
        t = transform.forward(y)[0]
        low, centre, high = np.quantile(t, [0.01, 0.5, 0.99])
        scores = (transform.forward(ends)[0] - centre) / ((high - low) / 4.65 or np.ptp(t) or 1.0)
        if np.abs(scores).max() < 1e4 and scores[0] < scores[1]:
            kept = [censored[0], True, *[True] * 2 * len(inner), True, censored[1]]
            points = np.concatenate([ends[:1], inner, ends[1:]])
            warped = transform.forward(points)[0]
            jumps = [_jump(t, own) for own in warped[1:-1]]
            steps = np.column_stack([np.diff(warped), [*jumps, 0]]).ravel()[:-1]
            inside = scores[0] + np.cumsum([0, *steps]) * np.ptp(scores) / np.ptp(warped)
            knots = points.repeat(2)[kept], np.array([-FAR, *inside, FAR])[kept]
            yield Scores(*knots, ranks.step, ranks.low, ranks.high, transform, STRAIGHT)


def _jump(t: np.ndarray, atom: float) -> float:
    others = np.sort(t[t != atom])
    place, half = int(others.searchsorted(atom)), (len(t) - len(others)) // 2 + 1
    return float(others[min(place + half, len(others)) - 1] - others[max(place - half, 0)])


Levels = tuple[np.ndarray, np.ndarray, np.ndarray]


def _value_levels(values: np.ndarray, counts: np.ndarray, kind: str) -> Levels:
    """The empirical CDF: rank / (n + 1) at a continuous value, and both sides of a jump."""
    atom = point_masses(kind, counts)
    after = np.cumsum(counts) + (0.0 if atom[0] else 0.5)
    total = after[-1] + (0.0 if atom[-1] else 0.5)
    sides = np.column_stack([after - counts, np.where(atom, after, after - counts / 2)]) / total
    used = np.column_stack([atom, np.ones_like(atom)]).ravel()
    return values.repeat(2)[used], sides.ravel()[used], atom.repeat(2)[used]


def _count_levels(values: np.ndarray, counts: np.ndarray, on_bound: bool) -> Levels:
    """The empirical CDF at k ± ½. Unseen counts share half a row within the range, and each end."""
    skips = np.diff(values, prepend=values[0] - 1 if on_bound else -np.inf) > 1
    unseen = np.where(skips, 0.5 / max(1, skips[1:].sum()), 0.0)
    unseen[0] = 0.5 * skips[0]
    after = np.cumsum(counts + unseen)
    sides = np.column_stack([after - counts, after]).ravel() / (after[-1] + 0.5)
    points = (values[:, None] + [-0.5, 0.5]).ravel()
    used = np.column_stack([skips, np.ones_like(skips)]).ravel()
    common = (counts >= 5 + counts.sum() / 100).repeat(2)
    return points[used], sides[used], np.isin(points[used], points[common])
