"""Cutting values of x into bins: at given edges, or into equal counts."""

import numpy as np

from pyrocopula.checks import UserValues


def intervals_of(values: np.ndarray, edges: UserValues, rows: int) -> np.ndarray:
    """Each value's interval, counted from 0. The last includes its end."""
    cuts, values = checked_edges(edges), np.broadcast_to(values, rows)
    return np.searchsorted(cuts, values, side="right") - 1 - (values == cuts[-1])


def checked_edges(edges: UserValues) -> np.ndarray:
    try:
        cuts = np.array(edges, dtype=float)
    except (TypeError, ValueError):
        cuts = np.zeros(0)
    if cuts.ndim != 1 or len(cuts) < 2 or not (np.diff(cuts) > 0).all():
        raise ValueError(
            f"edges must be two or more increasing values of x, such as [0, 60, 120], not {edges}."
        )
    return cuts


def equal_count_bins(values: np.ndarray, count: int) -> np.ndarray:
    """Bins of about equal size, numbered from 0 with none empty. Equal values share a bin."""
    _, codes, sizes = np.unique(values, return_inverse=True, return_counts=True)
    # By the middle of its ranks, a value that fills many rows gets a bin to itself.
    bins = (2 * np.cumsum(sizes) - sizes) * count // (2 * len(values))
    return np.unique(bins, return_inverse=True)[1][codes]
