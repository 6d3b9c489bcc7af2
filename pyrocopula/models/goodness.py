"""Goodness of fit along x: R² in intervals, and the Rosenblatt transform's uniformity in bins."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyrocopula.diagnostics.r_squared import r_squared_of_each, r_squared_of_one
from pyrocopula.diagnostics.uniformity import JOINT_TERMS, worst_column, worst_pair
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.domain import Domain, Point
from pyrocopula.domain.continuous import Circle, Line, finite_numbers, seconds
from pyrocopula.domain.labels import Labels
from pyrocopula.errors import warn
from pyrocopula.gp.mixture import Stencil
from pyrocopula.groups import group_codes, independent_units
from pyrocopula.inputs import check_count

if TYPE_CHECKING:
    from pyrocopula.models.base import CopulaModel
    from pyrocopula.models.pair import PairModel

DEFAULT_INTERVALS = 4
# Below this, the tests' χ² approximation fails.
_MIN_ROWS_A_BIN = 50


def r_squared_by_interval(
    pair: "PairModel", u: Any, x: Any, edges: Any, average: bool
) -> np.ndarray:
    """`PairModel.r_squared`."""
    values, positions = pair._data(u, x)
    domain, complete = pair._domain, ~np.isnan(values).any(axis=1)
    if not complete.any():
        raise ValueError("u has no row with both values.")
    if edges is None:
        bins = domain.bins(positions, DEFAULT_INTERVALS)
        count = int(bins.max()) + 1
    else:
        bins, count, positions = interval_bins(domain, x, edges, positions)
    result = np.full(count, np.nan)
    for number in np.unique(bins[complete & (bins >= 0) & (bins < count)]):
        rows = complete & (bins == number)
        result[number] = _r_squared(pair, values[rows], positions[rows], average)
    if np.isnan(result).any():
        empty = np.flatnonzero(np.isnan(result)).tolist()
        warn(f"Intervals {empty} (counted from 0) hold no complete row, so their R² is NaN.")
    return result


def _r_squared(pair: "PairModel", u: np.ndarray, positions: np.ndarray, average: bool) -> float:
    def copula_at(places: np.ndarray) -> PairCopula:
        wrapped = places % 1 if isinstance(pair._domain, Circle) else places
        return pair._gp.mean_copula(Stencil(pair._domain, wrapped))

    if average:
        return r_squared_of_each(u, lambda rows: copula_at(positions[rows]))
    return r_squared_of_one(u, copula_at(positions.mean(0, keepdims=True)))


def interval_bins(
    domain: Domain, x: Any, edges: Any, positions: np.ndarray
) -> tuple[np.ndarray, int, np.ndarray]:
    """Each row's interval, how many there are, and positions that are unbroken within each."""
    if not isinstance(domain, Line | Circle | Point):
        own = "label" if isinstance(domain, Labels) else "quarter of the plane"
        raise ValueError(f"edges needs an x on one axis. Leave it out, for a value for each {own}.")
    if x is None:
        raise ValueError("edges cuts x into intervals: pass x too, or leave edges out.")
    if isinstance(domain, Line) and domain.clock is not None:
        along, cuts = seconds(x, domain.clock), seconds(edges, domain.clock)
    else:
        along = finite_numbers(x, domain.names)[:, 0]
        try:
            cuts = np.array(edges, dtype=float)
        except (TypeError, ValueError):
            cuts = np.zeros(0)
    if cuts.ndim != 1 or len(cuts) < 2 or not (np.diff(cuts) > 0).all():
        raise ValueError(
            f"edges must be two or more increasing values of x, such as [0, 60, 120], not {edges}."
        )
    along = np.broadcast_to(along, len(positions))
    if isinstance(domain, Circle):
        if not cuts[-1] - cuts[0] <= domain.period * (1 + 1e-9):
            raise ValueError(f"edges must span one period ({domain.period:g}) at most.")
        along = cuts[0] + (along - cuts[0]) % domain.period
        positions = along[:, None] / domain.period
    bins = np.searchsorted(cuts, along, side="right") - 1 - (along == cuts[-1])
    return bins, len(cuts) - 1, positions


def uniformity_by_bin(
    model: "CopulaModel", u: Any, x: Any, bins: int, groups: Any, blocks: int | None
) -> pd.DataFrame:
    """`CopulaModel.uniformity`."""
    transformed = np.asarray(model.rosenblatt(u, x))
    if not len(transformed):
        raise ValueError("u has no rows.")
    domain, names = model._domain, model.names
    positions, codes = (
        domain.encode(x, len(transformed)),
        group_codes(groups, blocks, len(transformed)),
    )
    members = domain.bins(positions, check_count("bins", bins))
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
    return pd.DataFrame(table, index=domain.decode(np.array(centres)))
