"""Whether columns are independent uniforms, as a right model's Rosenblatt transform is.

Both tests are Neyman's smooth tests. Under the hypothesis, the functions √2 cos(kπp) of a column,
and the products of those of two columns, have mean 0 and identity covariance. (Legendre
polynomials are skewed, and gave three times too many false alarms on small groups.)
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

_COLUMN_DEGREE = 4
_JOINT_DEGREE = 3
JOINT_TERMS = _JOINT_DEGREE**2


class Departure(NamedTuple):
    """The column, or pair of columns, that departs most.

    Attributes:
        columns: which; empty if there was nothing to test.
        distance: the Kolmogorov distance for a column. For a pair, the norm of the mean products,
            which is about |ρ| for a small Gaussian dependence.
        p_value: corrected, by Bonferroni's rule, for the number of columns or pairs.
    """

    columns: tuple[int, ...] = ()
    distance: float = float("nan")
    p_value: float = float("nan")


def worst_column(p: np.ndarray, units: np.ndarray | None) -> Departure:
    """The least uniform column of p, `(n, d)`, in which NaN is a gap.

    `units` numbers each row's independent group from 0, or is None if rows are independent.
    """
    counts = (~np.isnan(p)).sum(0)
    features = _cosines(p, _COLUMN_DEGREE)
    sums = np.stack([features[rows].sum(0) for rows in _members(units)], axis=1)
    if not counts.any():
        return Departure()
    k, p_value = _worst(*_test(sums, counts, units is not None), int(np.count_nonzero(counts)))
    gaps = np.arange(1, counts[k] + 1) / counts[k] - np.sort(p[:, k])[: counts[k]]
    return Departure((k,), float(max(gaps.max(), 1 / counts[k] - gaps.min())), p_value)


def worst_pair(p: np.ndarray, units: np.ndarray | None) -> Departure:
    """The least independent two columns. The arguments are those of `worst_column`."""
    present, features = (~np.isnan(p)).astype(float), _cosines(p, _JOINT_DEGREE)
    counts = present.T @ present
    tests = int(np.count_nonzero(np.triu(counts, 1)))
    parts = [features[rows] for rows in _members(units)]
    found = []
    for first in range(p.shape[1] - 1):
        later = counts[first, first + 1 :]
        if later.any():
            products = [np.tensordot(f[:, first + 1 :], f[:, first], (0, 0)) for f in parts]
            sums = np.stack(products, axis=1).reshape(len(later), len(parts), JOINT_TERMS)
            statistics, p_values = _test(sums, later, units is not None)
            k, p_value = _worst(statistics, p_values, tests)
            distance = float(np.linalg.norm(sums[k].sum(0)) / later[k])
            departure = Departure((first, first + 1 + k), distance, p_value)
            found.append((np.nan_to_num(p_values[k], nan=2), -statistics[k], departure))
    return min(found)[-1] if found else Departure()


def _cosines(p: np.ndarray, degree: int) -> np.ndarray:
    """For k = 1 and up, `(n, d, degree)`. A gap gets zeros, and so adds nothing to any sum."""
    values = np.sqrt(2) * np.cos(np.pi * p[..., None] * np.arange(1, degree + 1))
    return np.where(np.isnan(p)[..., None], 0.0, values)


def _members(units: np.ndarray | None) -> list[slice] | list[np.ndarray]:
    return [slice(None)] if units is None else [units == unit for unit in np.unique(units)]


def _test(sums: np.ndarray, counts: np.ndarray, grouped: bool) -> tuple[np.ndarray, np.ndarray]:
    """The χ² statistics and the p-values, from sums `(tests, units, terms)` over `counts` rows.

    With groups, the p-value is that of Hotelling's F: NaN unless the units outnumber the terms.
    """
    terms, total = sums.shape[2], sums.sum(1)
    statistics = np.where(counts > 0, np.square(total).sum(1) / np.maximum(counts, 1), -1.0)
    if not grouped:
        return statistics, np.where(counts > 0, chdtrc(terms, statistics.clip(0)), np.nan)
    units = sums.any(axis=2).sum(1)
    # With the uncentred scatter, this share is T² / (T² + units − 1).
    inverse = np.linalg.pinv(sums.transpose(0, 2, 1) @ sums, hermitian=True)
    share = np.einsum("ti,tij,tj->t", total, inverse, total) / np.maximum(units, 1)
    spare = np.maximum(units - terms, 1)
    ratio = share / np.maximum(1 - share, np.finfo(float).eps) * spare / terms
    return statistics, np.where(units > terms, fdtrc(terms, spare, ratio), np.nan)


def _worst(statistics: np.ndarray, p_values: np.ndarray, tests: int) -> tuple[int, float]:
    # The statistic breaks ties among p-values that have underflowed, or are NaN.
    k = int(np.lexsort((-statistics, np.nan_to_num(p_values, nan=2)))[0])
    return k, float(np.minimum(p_values[k] * tests, 1))
