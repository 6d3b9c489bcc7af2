"""Columns that are computed from earlier ones: totals, means, products, ratios and lengths.

Such a column says nothing new about x. Yet its last edge is nearly a step, which turns the tiniest
error of the other curves into information. So it comes last in the vine, and information skips it.
"""

import numpy as np

# What a Gaussian copula at its bound, ρ = 0.9999, leaves unexplained.
_EXACT = 2e-4
_ROWS_A_COLUMN = 4


def derived_columns(values: np.ndarray) -> np.ndarray:
    """Which columns of `(n, d)` are linear in those before them: as they are; or in their squares
    or logarithms, if that settles their sign too. Rows with a gap are passed over."""
    values = values[~np.isnan(values).any(1)]
    if len(values) < _ROWS_A_COLUMN * values.shape[1]:
        return np.zeros(values.shape[1], dtype=bool)
    sizes, signs = np.abs(values) / np.abs(values).max(0).clip(1e-300), values < 0
    found = _linear(np.copysign(sizes, values))[0] | _linear(sizes**2)[0] & (signs == signs[0]).all(
        0
    )
    are_products, powers = _linear(np.log(np.where(sizes.all(0), sizes, 1)))
    for k in np.flatnonzero(are_products):
        negatives = signs[:, powers[k].round() % 2 == 1].sum(1) % 2
        found[k] |= (negatives == negatives[0]).all()
    return found


def _linear(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which columns are linear in the earlier ones; and the weights `(d, d)` that leave each one's
    residual, with 1 for itself."""

    def factor(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spread = rows.std(0).clip(1e-9)
        z = (rows - rows.mean(0)) / spread
        return z, spread, np.linalg.cholesky(z.T @ z / len(z) + _EXACT / 1e4 * np.eye(len(spread)))

    z, spread, lower = factor(values)
    found = (lower.diagonal() ** 2 < _EXACT) & (spread > 1e-9)
    if not found.any():
        return found, np.eye(len(spread))
    # A wild row that many columns share makes them all look alike.
    lengths = np.linalg.norm(z, axis=1)
    found &= factor(values[lengths <= np.quantile(lengths, 0.9)])[2].diagonal() ** 2 < _EXACT
    weights = np.linalg.inv(lower) / spread
    return found, weights / weights.diagonal()[:, None]
