"""Where to put a grid's nodes, so that a skewed x or a stray value does not leave most empty."""

from collections.abc import Sequence

import numpy as np

from pyrocopula.covariates.basis import Basis

_MAX_SUPPORT = 512
# A stretch of x may be this many times wider or narrower than the typical one before it is resized.
_TOLERATED = 4.0


def cell_ends_for(positions: np.ndarray, size: int) -> np.ndarray:
    """`size` positions from 0 to 1: even, but for stretches in which rows are far rarer or denser.

    The distinct values are cut into stretches of equal count. The outermost are cut further, at
    ranks 1, 2, 4 and so on, and a long gap is a stretch of its own.
    """
    values = np.unique(positions)
    last, even = len(values) - 1, np.linspace(0, 1, size)
    if last < 3:
        return even
    ranks = np.unique(np.linspace(0, last, int(np.clip(last // 16, 8, 32)) + 1).round().astype(int))
    typical = np.median(np.diff(values[ranks]))
    if np.all(np.abs(np.log(np.diff(values[ranks]) / typical)) < np.log(2 * _TOLERATED)):
        return even
    outer = 2 ** np.arange(int(np.log2(ranks[1])) + 1)
    gaps = np.flatnonzero(np.diff(values) > typical)
    cuts = np.unique(np.concatenate([ranks, outer, last - outer, gaps, gaps + 1]))
    share = np.diff(cuts) * (len(ranks) - 1) / last
    widths = np.diff(values[cuts]).clip(
        typical * share / _TOLERATED, typical * (1 + (_TOLERATED - 1) * share.clip(max=1))
    )
    ends = np.interp(even * widths.sum(), np.concatenate([[0], np.cumsum(widths)]), values[cuts])
    ends[[0, -1]] = 0, 1
    return ends if (np.diff(ends) > 0).all() else even


def follow_grids(basis: Basis, grids: Sequence[Basis], positions: np.ndarray) -> None:
    """Make p(x) as fine as the grids of a model's curves, for decoding and information."""
    moved = [
        grid
        for grid in grids
        if grid.axes == 1 and not np.array_equal(grid.cell_ends(), basis.cell_ends())
    ]
    if moved:
        ends = np.sort(np.concatenate([grid.cell_ends() for grid in (basis, *moved)]))
        count = min(max(grid.size for grid in moved), _MAX_SUPPORT) + basis.wraps
        basis.observe(positions, basis.with_cell_ends(np.quantile(ends, np.linspace(0, 1, count))))
