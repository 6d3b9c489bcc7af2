"""Columns that are computed from earlier ones: totals, means, products, ratios and lengths.

Such a column says nothing new about x. Yet its last edge is nearly a step, which turns the tiniest
error of the other curves into information. So it comes last in the vine, and information skips it.
"""

import numpy as np

# What a Gaussian copula at its bound, ρ = 0.9999, leaves unexplained.
_EXACT = 2e-4
_ROWS_A_COLUMN = 4


def derived_columns(values: np.ndarray) -> np.ndarray:
    """Which columns of `(n, d)` are linear in those before them: as they are, or in their squares
    or logarithms. Rows with a gap are passed over."""
    values, found = values[~np.isnan(values).any(1)], np.zeros(values.shape[1], dtype=bool)
    if len(values) < _ROWS_A_COLUMN * values.shape[1]:
        return found
    sizes = np.abs(values) / np.abs(values).max(0).clip(1e-300)
    for scaled in (np.copysign(sizes, values), sizes**2, np.log(np.where(sizes.all(0), sizes, 1))):
        # One wild row, which many columns share, would make them all look alike.
        lengths = np.linalg.norm((scaled - scaled.mean(0)) / scaled.std(0).clip(1e-150), axis=1)
        scaled = scaled[lengths <= np.quantile(lengths, 0.9)]
        spread = scaled.std(0)
        z = (scaled - scaled.mean(0)) / spread.clip(1e-150)
        gram = z.T @ z / len(z) + _EXACT / 1e4 * np.eye(len(spread))
        found |= (np.linalg.cholesky(gram).diagonal() ** 2 < _EXACT) & (spread > 1e-9)
    return found
