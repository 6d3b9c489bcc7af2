"""What a vine implies but does not hold: plain τ, and one variable's quantiles given the others."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import exprel, ndtr

from pyrocopula.checks import UserValues, as_array
from pyrocopula.data import Data
from pyrocopula.distributions.numerics import sobol_points
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.vine import VineGP, mean_log_prob
from pyrocopula.memory import batches

_TAU_POINTS = 8192
_NODES, _ROUNDS = 32, 3
_LARGEST_SCORE = 6.0


def plain_tau(vine: ConditionalVine, pair: tuple[int, int], positions: np.ndarray) -> np.ndarray:
    """Kendall's τ of two variables at each position, given no other variable."""
    from scipy.stats import kendalltau

    distinct, places = np.unique(positions, axis=0, return_inverse=True)
    if (
        vine.factors
        and vine.factors.gp.lead is None
        and not any(set(pair) & set(e) for e in vine.edges)
    ):
        roots = vine.factors.at(distinct).of(list(pair))
        rho = (roots.loadings.prod(-2).sum(-1) / roots.spread.prod(-1)).numpy()
        return 2 / np.pi * np.arcsin(rho)[places.ravel()]
    linked = set(pair if vine.factors else pair[:1])
    for _ in range(min(vine.dimensions, len(vine.edges))):
        linked |= {k for edge in vine.edges if linked & set(edge) for k in edge}
    if pair[1] not in linked:
        return np.zeros(len(positions))
    for step in vine.plan.steps:
        if step.ancestors == set(pair) and not vine.is_given_factors(pair):
            return vine.lookup(distinct)(step.pair).tau.numpy()[places.ravel()]
    # The same points serve every x, so that curves are smooth.
    points, taus = sobol_points(_TAU_POINTS, vine.noise)[:, None], []
    for part in batches(len(distinct), _TAU_POINTS * max(8, vine.dimensions)):
        u = vine.draw(points, distinct[part])[..., pair]
        taus += [kendalltau(*own.T).statistic for own in u.swapaxes(0, 1)]
    return np.array(taus)[places.ravel()]


def checked_levels(quantiles: UserValues) -> list[float]:
    levels = np.atleast_1d(as_array(quantiles))
    if levels.ndim > 1 or levels.dtype.kind != "f" or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"quantiles must lie between 0 and 1, such as [0.05, 0.5, 0.95], not {quantiles!r}."
        )
    return levels.tolist()


def uniform_quantiles(gp: VineGP, data: Data, k: int, levels: Sequence[float]) -> np.ndarray:
    """`conditional_quantiles` under the vine at its mean."""

    def log_density(rows: np.ndarray, u: np.ndarray) -> np.ndarray:
        tried = data.take(rows)
        tried.lower[:, k] = tried.upper[:, k] = u
        return mean_log_prob(gp, tried, 0, 0)

    return conditional_quantiles(log_density, data.upper, levels)


def conditional_quantiles(
    log_density: Callable[[np.ndarray, np.ndarray], np.ndarray],
    values: np.ndarray,
    levels: Sequence[float],
) -> np.ndarray:
    """Quantiles of one variable's uniform given the other `values` of each row: `(n, levels)`.

    `log_density(rows, u)` is its density in those rows, up to a constant for each. That is taken
    as log-linear between normal scores, which are added in rounds where it is high.
    """
    result = np.empty((len(values), len(levels)))
    for part in batches(len(values), 8 * _NODES * values.shape[1]):
        rows = np.arange(len(values))[part]

        def at(z: np.ndarray, rows: np.ndarray = rows) -> np.ndarray:
            logs = log_density(rows.repeat(z.shape[1]), ndtr(z).ravel()).reshape(z.shape)
            return np.nan_to_num(logs, nan=-1e6, neginf=-1e6) - z * z / 2

        z = np.tile(np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, _NODES + 1), (len(rows), 1))
        logs = at(z)
        for _ in range(_ROUNDS):
            height = np.maximum(logs[:, 1:], logs[:, :-1]) - logs.max(1, keepdims=True)
            cell, share = _locate(
                np.diff(z) * np.exp(height / 3), (np.arange(_NODES) + 0.4) / _NODES
            )
            new = _pick(z, cell) + share * _pick(np.diff(z), cell)
            order = np.hstack([z, new]).argsort(1)
            z, logs = (_pick(np.hstack(both), order) for both in ((z, new), (logs, at(new))))
        logs = (logs - logs.max(1, keepdims=True)).clip(-200)
        rise = np.diff(logs) + 1e-12
        cell, share = _locate(np.diff(z) * np.exp(logs[:, :-1]) * exprel(rise), np.array(levels))
        share = np.log1p(share * np.expm1(_pick(rise, cell))) / _pick(rise, cell)
        result[part] = ndtr(_pick(z, cell) + share * _pick(np.diff(z), cell))
    return result


def _pick(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.take_along_axis(table, places, 1)


def _locate(masses: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell in which each row's running share reaches each level, and how far into its mass."""
    masses = masses / masses.sum(1, keepdims=True)
    below = masses.cumsum(1) - masses
    cell = (below[:, None, 1:] < levels[:, None]).sum(2)
    return cell, ((levels - _pick(below, cell)) / _pick(masses, cell)).clip(0, 1)
