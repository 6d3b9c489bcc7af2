"""Draw series from a model with a past: a step at a time, and many series side by side."""

import numpy as np
from scipy.special import ndtr

from pyrocopula.history.past import Past
from pyrocopula.history.tape import Running
from pyrocopula.margins.joint import ConditionalJoint

_PIECE = 96
# Two runs have met when no covariate differs by more than this share of its range.
_MET = 1e-3

Sums = list[np.ndarray] | None


def step(
    past: Past,
    joint: ConditionalJoint,
    sums: Sums,
    positions: np.ndarray,
    p: np.ndarray,
    fixed: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The next row of each series, from uniforms p; its covariates; and the sums that follow it.

    Values in `fixed` that are not NaN take the place of those drawn.
    """
    unknown = np.full((len(p), joint.dimensions), np.nan)
    wide = past.positions(past.outlook(unknown, positions, Running(sums)), positions)
    y, tape = joint.draw(p, wide), Running(sums)
    y = y if fixed is None else np.where(np.isnan(fixed), y, fixed)
    past.outlook(past.scores(y, positions), positions, tape)
    return y, wide, tape.after


def _first_rows(past: Past, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The vine joins only what is new in a row. A first row holds all that went before it, which
    may be far more dependent, so it gets the columns' plain correlations."""
    start = past.memory.start
    z = rng.standard_normal((len(positions), start.shape[1])) @ start.T
    z += rng.standard_normal(z.shape) * np.sqrt((1 - np.square(start).sum(1)).clip(0))
    each = zip(past.margins, ndtr(z).T, strict=True)
    return np.column_stack([margin.predictive().icdf(u, positions) for margin, u in each])


def drawn_series(
    past: Past,
    joint: ConditionalJoint,
    positions: np.ndarray,
    groups: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """y, `(n, d)`, for rows that follow each other within their `groups`.

    A step costs about as much for many series as for one. So long ones are cut into pieces that
    all start with no past, and are then drawn again from the end of the piece before, with the same
    uniforms, until they meet their earlier selves.
    """
    order = np.argsort(groups, kind="stable")
    is_first = np.diff(groups[order], prepend=-1) != 0
    places = np.arange(len(order)) - np.flatnonzero(is_first)[is_first.cumsum() - 1]
    piece = (places % _PIECE == 0).cumsum() - 1
    table = np.full((min(_PIECE, places.max() + 1), piece[-1] + 1), -1)
    table[places % _PIECE, piece] = order
    follows = places[places % _PIECE == 0] > 0
    p = rng.random((len(order), joint.noise))
    fixed = np.full((len(order), joint.dimensions), np.nan)
    if past.memory.level.any():
        fixed[order[is_first]] = _first_rows(past, positions[order[is_first]], rng)
    y, seen = np.empty((len(p), joint.dimensions)), np.full((len(p), past.wide.width), np.inf)
    pieces, ends, sums = np.arange(table.shape[1]), list[np.ndarray](), None
    while len(pieces):
        for rows in table:
            is_live = rows[pieces] >= 0
            pieces, sums = pieces[is_live], sums and [own[is_live] for own in sums]
            if not len(pieces):
                break
            own = rows[pieces]
            y[own], wide, sums = step(past, joint, sums, positions[own], p[own], fixed[own])
            is_apart, seen[own] = np.abs(wide - seen[own]).max(1) > _MET, wide
            pieces, sums = pieces[is_apart], [each[is_apart] for each in sums]
        ends = ends or [np.zeros((table.shape[1], *own.shape[1:])) for own in sums or ()]
        for end, own in zip(ends, sums or (), strict=False):
            end[pieces] = own
        pieces = pieces[np.append(follows, False)[pieces + 1]] + 1
        sums = [end[pieces - 1] for end in ends]
    return y
