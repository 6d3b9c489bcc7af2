"""Goodness of fit along x: R² in intervals, and the Rosenblatt transform's uniformity in bins."""

import numpy as np
import pandas as pd
import torch

from pyrocopula.checks import UserValues
from pyrocopula.data import Data
from pyrocopula.diagnostics.uniformity import JOINT_TERMS, worst_column, worst_pair
from pyrocopula.distributions.rectangle import Interval, place_within
from pyrocopula.effects import independent_runs
from pyrocopula.errors import warn
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.groups import independent_units
from pyrocopula.memory import FORMULA, batches

DEFAULT_INTERVALS = 4
_BINS = 20
_LEVELS = np.linspace(0, 1, 21)
# Below this, the tests' χ² approximation fails.
_MIN_ROWS_A_BIN = 50


def intervals_of_x(
    data: Data, x: UserValues, edges: UserValues
) -> tuple[np.ndarray, int, np.ndarray]:
    """Each row's interval, how many there are, and positions that are unbroken within each."""
    if edges is None:
        bins = data.basis.bins(data.positions, DEFAULT_INTERVALS)
        return bins, int(bins.max()) + 1, data.positions
    if x is None:
        raise ValueError("edges cuts x into intervals: pass x too, or leave edges out.")
    bins, positions = data.basis.cut(x, edges, data.positions)
    return bins, len(edges) - 1, positions


def placed(gp: MixtureGP, data: Data) -> np.ndarray:
    """A pair's uniforms, with each tie at a fixed draw from the model within its rectangle."""
    if not data.has_ties:
        return data.upper
    result = np.random.default_rng(0).random(data.upper.shape)
    for rows in batches(len(data), FORMULA):
        ends = (torch.from_numpy(end[rows].T.copy()) for end in (data.lower, data.upper))
        first, second = map(Interval, *ends)
        copula = gp.mean_copula(data.positions[rows])
        result[rows] = place_within(copula, first, second, torch.from_numpy(result[rows])).numpy()
    return result + 0 * data.upper


def r_squared_by_interval(
    gp: MixtureGP, data: Data, x: UserValues, edges: UserValues, average: bool
) -> np.ndarray:
    """`PairModel.r_squared`."""
    values, complete = placed(gp, data), ~np.isnan(data.upper).any(axis=1)
    if not complete.any():
        raise ValueError("u has no row with both values.")
    bins, count, positions = intervals_of_x(data, x, edges)
    result = np.full(count, np.nan)
    for number in np.unique(bins[complete & (bins >= 0) & (bins < count)]):
        rows = complete & (bins == number)
        result[number] = _r_squared(gp, values[rows], positions[rows], average)
    if np.isnan(result).any():
        empty = np.flatnonzero(np.isnan(result)).tolist()
        warn(f"Intervals {empty} (counted from 0) hold no complete row, so their R² is NaN.")
    return result


def _r_squared(gp: MixtureGP, u: np.ndarray, positions: np.ndarray, average: bool) -> float:
    """The mean, over 20 equal bins of u₁, of 1 − Σ (ecdf − ccdf)² / Σ (ecdf − ½)².

    These are the paper's equations S1 and S2, with S1 as a ratio of sums. The sums run over
    u₂ = 0, 0.05, ..., 1. ecdf is the CDF of u₂ among a bin's rows. ccdf is the `hfunc1` of the
    copula at the mean x and the bin's mean u₁; or, with `average`, the mean of each row's own,
    which is what ecdf estimates. `u` is `(n, 2)`, with no gaps. Bins with no row are left out.
    """
    bins, scores = np.minimum(u[:, 0] * _BINS, _BINS - 1).astype(int), []
    for number in np.unique(bins):
        rows = np.flatnonzero(bins == number)
        ecdf = np.searchsorted(np.sort(u[rows, 1]), _LEVELS, side="right") / len(rows)
        if average or len(gp.basis.terms) > 1:
            parts = (rows[part] for part in batches(len(rows), FORMULA * len(_LEVELS)))
            ccdf = sum(_summed(gp, positions[part], u[part, 0]) for part in parts) / len(rows)
        else:
            ccdf = _summed(gp, positions.mean(0, keepdims=True), u[rows, 0].mean(keepdims=True))
        scores.append(1 - np.square(ecdf - ccdf).sum() / np.square(ecdf - 0.5).sum())
    return float(np.mean(scores))


def _summed(gp: MixtureGP, positions: np.ndarray, first: np.ndarray) -> np.ndarray:
    """`hfunc1` at each level of u₂, summed over these values of u₁."""
    points = np.stack(np.broadcast_arrays(first, _LEVELS[:, None]), axis=-1)
    return gp.mean_copula(positions).hfunc1(torch.from_numpy(points)).sum(1).numpy()


def uniformity_by_bin(
    vine: ConditionalVine, data: Data, bins: int, codes: np.ndarray | None
) -> pd.DataFrame:
    """`CopulaModel.uniformity`."""
    if not len(data):
        raise ValueError("u has no rows.")
    basis, names, positions = data.basis, data.names, data.positions
    transformed = vine.rosenblatt(data)
    members = basis.bins(positions, bins)
    codes = independent_runs(transformed, basis, positions) if codes is None else codes
    table, centres, scarce = [], [], False
    for number in range(members.max() + 1):
        rows = np.flatnonzero(members == number)
        units = None if codes is None else independent_units(pd.factorize(codes[rows])[0])
        scarce |= len(rows) < _MIN_ROWS_A_BIN or (units is not None and units.max() < JOINT_TERMS)
        column, pair = worst_column(transformed[rows], units), worst_pair(transformed[rows], units)
        centres.append(positions[rows].mean(0))
        table.append(
            {
                "rows": len(rows),
                "variable": names[column.columns[0]] if column.columns else None,
                "distance": column.distance,
                "p_value": column.p_value,
                "pair": tuple(names[k] for k in pair.columns) or None,
                "joint_distance": pair.distance,
                "joint_p_value": pair.p_value,
            }
        )
    if scarce:
        needs = "" if codes is None else f" from {JOINT_TERMS + 1} groups"
        warn(
            f"The p-values need {_MIN_ROWS_A_BIN} rows{needs} in each bin of x, and some bins "
            "have fewer: theirs are unreliable or NaN. Pass fewer bins=."
        )
    first = basis.terms[0]
    return pd.DataFrame(table, index=first.decode(np.array(centres)[:, : first.width]))
