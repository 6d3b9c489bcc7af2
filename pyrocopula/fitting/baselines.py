"""The estimators that fit no copula, on a table: KSG, BI-KSG and MINE."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pyrocopula.domain import Circle, Domain, Labels, infer_domain
from pyrocopula.errors import warn
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.mine import PARTS, mine
from pyrocopula.information.neighbours import bi_ksg, ksg, neighbour_entropy, spread_ranks
from pyrocopula.inputs import check_count
from pyrocopula.io.split import Table, split_table

BASELINES = ("ksg", "bi-ksg", "mine")
MAX_HIDDEN = 4096
_MINE_ROWS = 100


def baseline_information(
    table: Table,
    method: str,
    period: float | None,
    neighbours: int,
    hidden: int,
    seed: int,
    progress: bool,
) -> Estimate:
    """I(X; Y) from the ranks of each column. `table.groups` holds group codes."""
    rng, name = np.random.default_rng(seed), f"I(X; Y), {method.upper()}"
    y = spread_ranks(_complete(table.values, method), rng)
    domain = infer_domain(table.x, period=period)
    positions = domain.encode(table.x)
    if method == "mine":
        _check_mine(len(y), table.groups, hidden)
        x = _features(domain, positions, rng)
        value, error = mine(x, ndtri(y), table.groups, hidden=hidden, rng=rng, progress=progress)
        return Estimate(name=name, value=value, se=error)
    _check_neighbours(neighbours, len(y))
    if table.groups is not None:
        warn(
            f"method={method!r} treats rows as independent, whatever their groups, and is too high "
            "if rows of one group are alike. method='held_out' respects groups."
        )
    x = _coordinates(domain, positions, rng, reach=math.sqrt(y.shape[1]))
    return Estimate(name=name, value=(ksg if method == "ksg" else bi_ksg)(x, y, neighbours))


def bi_ksg_entropy(
    data: Any, x: Any = None, *, columns: Any = None, neighbours: int = 5, seed: int = 0
) -> Estimate:
    """H(Y) of continuous columns, or with x H(Y | X), in bits, from nearest neighbours.

    It is the entropy on which BI-KSG is built, and the baseline of the paper's Figure S1. It is
    too high where many variables depend strongly on each other.

    Args:
        data, x, columns: as in `fit`.
        neighbours: k.
        seed: for breaking ties in x.
    """
    rng = np.random.default_rng(check_count("seed", seed, 0))
    table = split_table(data, x, None, columns)
    y = _complete(table.values, "bi-ksg")
    _check_neighbours(neighbours, len(y))
    for name, column in table.values.items():
        repeats = column.value_counts()
        if repeats.iloc[0] > max(neighbours, 0.01 * len(y)):
            raise ValueError(
                f"Column {name!r} is {repeats.index[0]:g} in {repeats.iloc[0]} rows, so it has no "
                "density. For counts and point masses, use pyrocopula.fit(...).entropy()."
            )
    # Each column gets the spread of a uniform, which x has too.
    scale = y.std(axis=0) * math.sqrt(12)
    points = y / scale
    if table.x is not None:
        domain, reach = infer_domain(table.x), float(np.linalg.norm(np.ptp(points, axis=0)))
        # The ranks of x have no entropy, so H(Y | X) is the joint entropy.
        points = np.hstack([points, _coordinates(domain, domain.encode(table.x), rng, reach)])
    value = neighbour_entropy(points, neighbours) + np.log2(scale).sum()
    return Estimate(name=f"H(Y{'' if table.x is None else ' | X'}), BI-KSG", value=value)


def _coordinates(
    domain: Domain, positions: np.ndarray, rng: np.random.Generator, reach: float
) -> np.ndarray:
    """The ranks of x. Labels are moved further apart than `reach`, the diameter of y."""
    ranks = spread_ranks(positions, rng)
    if isinstance(domain, Labels):
        return ranks + (reach + 1) * domain.stencil(positions)[0]
    return ranks


def _features(domain: Domain, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """x as a network's input."""
    if isinstance(domain, Labels):
        return np.eye(domain.size)[domain.stencil(positions)[0][:, 0]]
    if isinstance(domain, Circle):
        return domain.smooth_basis(positions, 3)[:, 1:] * math.sqrt(2)
    return (spread_ranks(positions, rng) - 0.5) * math.sqrt(12)


def _complete(values: pd.DataFrame, method: str) -> np.ndarray:
    for name, column in values.items():
        if column.isna().any():
            raise ValueError(
                f"{method.upper()} needs complete rows, but column {name!r} has "
                f"{column.isna().sum()} gaps, first in row {column.isna().idxmax()}. Remove those "
                "rows, or use a method that fits a model."
            )
        if column.min() == column.max():
            raise ValueError(f"Column {name!r} is constant, so it says nothing. Remove it.")
    return values.to_numpy()


def _check_neighbours(neighbours: int, rows: int) -> None:
    if check_count("neighbours", neighbours) >= rows:
        raise ValueError(f"neighbours must be fewer than the {rows} rows, not {neighbours}.")


def _check_mine(rows: int, codes: np.ndarray | None, hidden: int) -> None:
    if check_count("hidden", hidden) > MAX_HIDDEN:
        raise ValueError(f"hidden must be at most {MAX_HIDDEN}, not {hidden}.")
    if rows < _MINE_ROWS:
        raise ValueError(f"MINE needs at least {_MINE_ROWS} rows, but there are {rows}.")
    if codes is not None and codes.max() + 1 < PARTS:
        raise ValueError(
            f"MINE holds out whole groups, and needs at least {PARTS}; there are "
            f"{codes.max() + 1}. Use smaller groups, or blocks=20."
        )
