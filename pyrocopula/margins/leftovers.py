"""The last guard: structure along x that the margins missed, and that two columns share.

True dependence ties one column to the other in the same row. A shared trend ties it just as much to
the other's values in *neighbouring* rows, which is what this measures.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from pyrocopula.checks import listing
from pyrocopula.covariates.basis import scrambled
from pyrocopula.data import Data
from pyrocopula.effects import Effects
from pyrocopula.errors import Message, warn

_NEIGHBOURS = (2, 16)
_FALSE_ALARMS = 1e-3
_LEAST_CORRELATION = 0.03
_MAX_ROWS = 50_000


def warn_if_shared(data: Data) -> None:
    (rows, count), (basis, positions) = data.upper.shape, data.basis.each_term(data.positions)[0]
    if not basis.axes or count < 2 or rows < 4 * _NEIGHBOURS[-1]:
        return
    points = basis.coordinates(positions) + 1e-9 * scrambled(rows)[:, None]
    centres = np.arange(0, rows, -(-rows // _MAX_ROWS))
    neighbours = KDTree(points).query(points[centres], range(2, _NEIGHBOURS[-1] + 2))[1]
    apart = np.ones(neighbours.shape, dtype=np.float32)
    if (groups := data.timeline.groups if data.timeline else None) is not None:
        # Rows of one trial are alike anyway. In one long series, though, there are no others.
        others = groups[neighbours] != groups[centres, None]
        apart = others.astype(np.float32) if others.mean() > 0.25 else apart
    u = np.nan_to_num((data.lower + data.upper).astype(np.float32) / 2 - 0.5)
    u = (u - u.mean(0)) / u.std(0).clip(1e-9)
    # Neighbours in x may be neighbours in time, and slow columns then agree by chance.
    effect = (
        Effects(data.timeline, data.basis, data.positions).of_columns(u) if data.timeline else 1
    )
    worst, own = np.zeros((count, count)), u[centres]
    for width in _NEIGHBOURS:
        weights = apart[:, :width] / apart[:, :width].sum()
        around = np.zeros_like(own)
        for k in range(width):
            around += weights[:, [k]] * u[neighbours[:, k]]
        error = np.sqrt(2 * effect * np.square(weights).sum())
        # Only columns that resemble their own neighbours can share a trend.
        kept = np.flatnonzero((own * around).sum(0) > 3 * error)
        shared = own[:, kept].T @ around[:, kept]
        shared, same_row = (shared + shared.T) / 2, own[:, kept].T @ own[:, kept] / len(own)
        chance = -ndtri(_FALSE_ALARMS / count**2) * error * np.sqrt((1 + same_row**2) / 2)
        matters = np.abs(shared) > np.maximum(
            chance, np.maximum(_LEAST_CORRELATION, np.abs(same_row) / 3)
        )
        block = np.ix_(kept, kept)
        worst[block] = np.maximum(worst[block], np.triu(np.abs(shared) * matters, 1))
    if not worst.any():
        return
    first, second = np.unravel_index(worst.argmax(), worst.shape)
    named = [data.names[k] for k in np.unique(worst.nonzero())]
    template = (
        "Columns {} still share structure along {} after their margins: neighbouring rows of {!r} "
        "and {!r} correlate by {:.2f}. Their edges may describe that, and not dependence. If it "
        "is a cycle, pass its {period=}; if a fine trend, raise {grid_size}, or remove the trend "
        "first. Slow fluctuations that they truly share look the same, and need no remedy."
    )
    x = " and ".join(basis.names)
    warn(Message(template, listing(named), x, data.names[first], data.names[second], worst.max()))
