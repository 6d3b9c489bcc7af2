"""A margin for values that are tied at each x, and differ from one x to the next.

Counts less their mean at each x are such. Pooled, they look like many narrow atoms; but given x
each holds as much probability as its count did, and only a table for each x shows that.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pyrocopula.covariates import Basis
from pyrocopula.margins.conditional import Shape
from pyrocopula.margins.flexible import Flexible
from pyrocopula.margins.scales import rank_scores
from pyrocopula.margins.scores import FAR

_MOST_CELLS = 2**20
_FEW_ROWS_A_VALUE = 5
# A value keeps so much probability at an x where it was not seen, as a share of one row's.
_UNSEEN = 0.01


def tabular_margin(
    y: np.ndarray, basis: Basis, positions: np.ndarray, halves: np.ndarray
) -> tuple[Flexible, Basis] | None:
    """The form, and a grid with a node at each x; or None if the values are not of that sort.

    They are if most recur in the other of two `halves` of the rows, yet belong to one x or two; and
    if those of different x interleave, so that no location and scale can part them.
    """
    if len(basis.terms) > 1 or basis.axes > 1 or basis.is_constant:
        return None
    (values, value), (places, place) = (
        np.unique(v, return_inverse=True) for v in (y, positions[:, 0])
    )
    if len(y) < _FEW_ROWS_A_VALUE * len(values) or len(values) * len(places) > _MOST_CELLS:
        return None
    cell = place * len(values) + value
    recurs = pd.Series(halves).groupby(cell).transform("nunique").to_numpy() > 1
    counts = np.bincount(cell, minlength=len(places) * len(values)).reshape(len(places), -1)
    is_own = np.count_nonzero(counts) < len(values) * min(2, 0.75 * len(places))
    if (
        recurs.mean() < 0.5
        or not is_own
        or np.count_nonzero(np.diff(counts.argmax(0))) < 1.5 * len(places)
    ):
        return None
    if basis.axes:
        basis = basis.with_cell_ends(np.union1d(places, [0, 1]))
    nearest = np.abs(basis.nodes - places).argmin(1)
    below = (counts[nearest] + _UNSEEN / len(values)).cumsum(1)
    # The scores are the edges between the pooled atoms, and a table maps each to its place at an x.
    scores = rank_scores(values, counts.sum(0), "discrete", 2)
    edges = np.pad(
        ndtri(below[:, :-1] / below[:, -1:]), ((0, 0), (1, 1)), constant_values=(-FAR, FAR)
    )
    shape = Shape(np.unique(scores.scores), edges, smooth=False)
    return Flexible(scores, shape, fixed=np.zeros((2, basis.size))), basis
