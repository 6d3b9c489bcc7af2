"""Kendall's τ between all columns at once."""

from collections.abc import Sequence

import numpy as np

_MIN_LAGS = 8
_MIN_COMPARISONS = 250_000


def kendall_matrix(columns: Sequence[np.ndarray]) -> np.ndarray:
    """τ for every pair of columns, `(d, d)`. A comparison with a gap counts as a tie.

    τ is the mean product of the signs of two rows' differences, so it is one matrix product. Up to
    700 rows every two are compared. Beyond that each row meets at least 16 others, which adds at
    most 13% to τ's standard error and keeps the cost linear in rows.
    """
    rows = len(columns[0])
    shuffle = np.random.default_rng(0).permutation(rows)
    table = np.stack([column[shuffle].astype(np.float32) for column in columns])
    lags = min(rows // 2, max(_MIN_LAGS, _MIN_COMPARISONS // rows))
    total, comparisons = np.zeros((len(table), len(table))), 0.0
    for lag in range(1, lags + 1):
        other = np.roll(table, lag, axis=1)
        signs = (table > other).astype(np.float32) - (table < other)
        # Half-way round, each two rows meet twice.
        weight = 0.5 if 2 * lag == rows else 1.0
        total, comparisons = total + weight * (signs @ signs.T), comparisons + weight * rows
    return total / comparisons
