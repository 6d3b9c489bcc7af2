"""The estimators that fit no copula, on a table: KSG, BI-KSG and MINE."""

import math

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import digamma, ndtri

from pyrocopula.checks import check_count
from pyrocopula.covariates import Basis, infer_basis
from pyrocopula.data import Table
from pyrocopula.effects import Effects
from pyrocopula.errors import OptionError
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import BITS, Integration
from pyrocopula.information.mine import PARTS, mine
from pyrocopula.timeline import Timeline

BASELINES = ("ksg", "bi-ksg", "mine")
MAX_HIDDEN = 4096
_MINE_ROWS = 100


def baseline_information(
    table: Table,
    basis: Basis,
    method: str,
    neighbours: int,
    hidden: int,
    how: Integration,
    serial: bool,
) -> Estimate:
    """I(X; Y) from the ranks of each column. `table.groups` holds group codes.

    Rows that resemble each other would vouch for each other. So MINE holds them out together, and
    the neighbours of a row are sought only among every κ-th row.
    """
    rng, name = np.random.default_rng(how.seed), f"I(X; Y), {method.upper()}"
    y = spread_ranks(_complete(table.values, method), rng)
    positions = basis.encode(table.x)
    timeline = Timeline.of(y, table.groups, serial)
    effect = Effects(timeline, basis, positions).of_columns(y)
    if method == "mine":
        _check_mine(len(y), table.groups, hidden)
        x = _features(basis, positions, rng)
        runs = timeline.long_runs(effect) if table.groups is None else table.groups
        value, error = mine(x, ndtri(y), runs, hidden=hidden, rng=rng, progress=how.progress)
        return Estimate(name=name, value=value, se=error)
    _check_neighbours(neighbours, len(y))
    x = _coordinates(basis, positions, rng, reach=math.sqrt(y.shape[1]))
    step = max(1, min(round(effect), len(y) // (4 * neighbours)))
    parts = (timeline.order[first::step] for first in range(step))
    bits = [(ksg if method == "ksg" else bi_ksg)(x[rows], y[rows], neighbours) for rows in parts]
    return Estimate(name=name, value=np.mean(bits))


def baseline_entropy(table: Table, neighbours: int, seed: int) -> Estimate:
    """H(Y), or with x H(Y | X), from nearest neighbours."""
    rng = np.random.default_rng(seed)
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
        basis, reach = infer_basis(table.x), float(np.linalg.norm(np.ptp(points, axis=0)))
        # The ranks of x have no entropy, so H(Y | X) is the joint entropy.
        points = np.hstack([points, _coordinates(basis, basis.encode(table.x), rng, reach)])
    value = neighbour_entropy(points, neighbours) + np.log2(scale).sum()
    return Estimate(name=f"H(Y{'' if table.x is None else ' | X'}), BI-KSG", value=value)


def _coordinates(
    basis: Basis, positions: np.ndarray, rng: np.random.Generator, reach: float
) -> np.ndarray:
    """The ranks of x. Labels are moved further apart than `reach`, the diameter of y."""
    ranks = spread_ranks(positions, rng)
    if basis.is_labels:
        return ranks + (reach + 1) * basis.stencil(positions).arrays()[0]
    return ranks


def _features(basis: Basis, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """x as a network's input."""
    if basis.is_labels:
        return np.eye(basis.size)[basis.stencil(positions).arrays()[0][:, 0]]
    if basis.kind == "circle":
        return basis.smooth_functions(positions, 3)[:, 1:] * math.sqrt(2)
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
        raise OptionError(
            "MINE holds out whole groups, and needs at least {}; there are {}. Use smaller "
            "groups, or {blocks=20}.",
            PARTS,
            codes.max() + 1,
        )


_LEAF_SIZE = 48


def _radius(points: np.ndarray, neighbours: int, norm: float) -> np.ndarray:
    """Each point's distance to its k-th nearest neighbour."""
    return KDTree(points, _LEAF_SIZE).query(points, [neighbours + 1], p=norm)[0][:, 0]


def _within(points: np.ndarray, radius: np.ndarray, norm: float) -> np.ndarray:
    """How many other points lie within each point's radius."""
    return KDTree(points, _LEAF_SIZE).query_ball_point(points, radius, norm, return_length=True) - 1


def _log_ball(dimensions: int) -> float:
    """The log-volume of the Euclidean unit ball."""
    return dimensions / 2 * math.log(math.pi) - math.lgamma(dimensions / 2 + 1)


def ksg(x: np.ndarray, y: np.ndarray, neighbours: int) -> float:
    """I = ψ(k) + ψ(n) − ⟨ψ(nₓ + 1) + ψ(n_y + 1)⟩, in bits; x and y are `(n, columns)`.

    This is the first estimator of Kraskov, Stögbauer and Grassberger (2004). nₓ and n_y count the
    points strictly nearer, in x and in y, than the k-th joint neighbour, in the maximum norm.
    """
    radius = np.nextafter(_radius(np.hstack([x, y]), neighbours, np.inf), 0)
    counts = sum(digamma(_within(part, radius, np.inf) + 1).mean() for part in (x, y))
    return BITS * float(digamma(neighbours) + digamma(len(x)) - counts)


def bi_ksg(x: np.ndarray, y: np.ndarray, neighbours: int) -> float:
    """I = ψ(k) + log n + log(cₓ c_y / cₓᵧ) − ⟨log nₓ + log n_y⟩, in bits.

    This is the bias-improved KSG of Gao, Oh and Viswanath (2016). Distances are Euclidean, the
    counts include the boundary, and c is the volume of a unit ball.
    """
    radius = _radius(np.hstack([x, y]), neighbours, 2) * (1 + 1e-12)
    counts = sum(np.log(_within(part, radius, 2)).mean() for part in (x, y))
    balls = _log_ball(x.shape[1]) + _log_ball(y.shape[1]) - _log_ball(x.shape[1] + y.shape[1])
    return BITS * float(digamma(neighbours) + math.log(len(x)) + balls - counts)


def neighbour_entropy(y: np.ndarray, neighbours: int) -> float:
    """H = log n − ψ(k) + log c + d ⟨log ρ⟩, in bits: the entropy on which BI-KSG is built.

    It is Kozachenko and Leonenko's, with ρ the Euclidean distance to the k-th neighbour.
    """
    rows, dimensions = y.shape
    volume = _log_ball(dimensions) + dimensions * np.log(_radius(y, neighbours, 2)).mean()
    return BITS * float(math.log(rows) - digamma(neighbours) + volume)


def spread_ranks(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each column's ranks, scaled into (0, 1), with ties in random order.

    Mutual information is unchanged. Each rank is also moved at random within its own step, so
    that no two distances are equal.
    """
    ranks = np.empty(values.shape)
    for column, source in zip(ranks.T, values.T, strict=True):
        column[np.lexsort((rng.random(len(source)), source))] = np.arange(len(source))
    return (ranks + rng.uniform(0.01, 0.99, values.shape)) / len(values)
