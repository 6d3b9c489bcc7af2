"""Fill the cells whose absence would bias a fit, and fit their margins again: stochastic EM.

A censored cell is drawn within its interval, for its margin alone. A gap is filled only in a column
whose gaps follow the other columns, since the rows that are left then show another distribution.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pyrocopula import control
from pyrocopula.checks import State
from pyrocopula.data import MIN_ROWS, mean_score
from pyrocopula.effects import Effects
from pyrocopula.inference.ridge import shrunk_slopes
from pyrocopula.margins.estimate import MarginJob
from pyrocopula.margins.given import Given
from pyrocopula.margins.unseen import drawn_by_copula

_ROUNDS, _PREDICTORS, _WAVES = 3, 16, 6

Refit = Callable[[dict[int, MarginJob]], list[State]]


def even_shares(count: int, stream: int) -> np.ndarray:
    """Numbers that cover (0, 1) evenly, in an order of the column's own."""
    return (np.random.default_rng(stream).permutation(count) + 0.5) / count


def completed(
    jobs: list[MarginJob], states: list[State], refit: Refit, fills_gaps: bool
) -> np.ndarray:
    """Changes the `jobs` and their `states`. Returns each column's *blur*: how many times larger
    the variance of its dependence is than its filled rows make it seem."""
    blurs, gaps = np.ones(len(jobs)), [np.isnan(job.y) for job in jobs]
    censored = [
        k
        for k, job in enumerate(jobs)
        if job.censored is not None and not isinstance(job.method, Given)
    ]
    biased = [
        k for k, own in enumerate(gaps) if own.sum() >= MIN_ROWS and fills_gaps and len(jobs) > 1
    ]
    for round in range(_ROUNDS if censored or biased else 0):
        z, filled = _scores(states) if biased else np.zeros(0), {}
        for k in biased:
            expected = _expected(z, k, gaps[k], jobs[k])
            if round or _follow_others(expected, gaps[k], jobs[k].trend.effects):
                p, blurs[k] = _drawn(z[:, k], expected, gaps[k], jobs[k])
                filled[k] = np.where(gaps[k], p, np.nan)
        biased, again = list(filled), {}
        for k in sorted({*biased, *censored}):
            job, p = jobs[k], filled.get(k, np.full(len(gaps[k]), np.nan))
            margin = job.margin(dict(states[k])).predictive()
            if job.censored is not None:
                lower, upper = margin.interval(job.censored, job.positions)
                within = lower + even_shares(len(p), job.column.stream) * (upper - lower)
                p = np.where(job.censored.imag == 0, p, within)
            y = np.where(np.isnan(p), job.y, margin.icdf(np.nan_to_num(p, nan=0.5), job.positions))
            jobs[k] = again[k] = replace(job, y=y, blur=float(blurs[k]))
        for k, state in zip(again, refit(again) if again else [], strict=True):
            states[k] = state
    return blurs


def _scores(states: Sequence[State]) -> np.ndarray:
    """Each cell's mean normal score, with 0 at gaps."""
    each = (mean_score(*state["ends"]).clip(-5, 5).astype(np.float32) for state in states)
    return np.nan_to_num(np.column_stack(list(each)))


def _expected(z: np.ndarray, k: int, is_gap: np.ndarray, job: MarginJob) -> np.ndarray:
    """Column k's score, from the columns that are most like it, and from x: `(2, n)`, the first
    from those columns alone."""
    likeness = np.abs((z[:, k] * ~is_gap) @ z)
    others = z[:, [j for j in np.argsort(-likeness, kind="stable") if j != k][:_PREDICTORS]].astype(
        float
    )
    waves = job.basis.smooth_functions(job.positions, _WAVES)[:, 1:]
    blocks = [others[:, :1], others[:, 1:], others[:, :1] * waves, waves]
    blocks, level = [own - own[~is_gap].mean(0) for own in blocks], z[~is_gap, k].mean()
    slopes = shrunk_slopes(blocks, np.where(is_gap, np.nan, z[:, k] - level))[0]
    return np.stack([others @ slopes[: others.shape[1]], level + np.hstack(blocks) @ slopes])


def _follow_others(expected: np.ndarray, is_gap: np.ndarray, effects: Effects) -> bool:
    """Whether the other columns expect other values in the gaps, or more extreme ones."""
    for feature in (expected[0], np.square(expected[0] - expected[0].mean())):
        a, b = (effects.residuals(own) for own in (is_gap * 1.0, feature))
        a, b = (own / (np.linalg.norm(own) + 1e-12) for own in (a, b))
        if len(a) * (a @ b) ** 2 > control.BIASED_GAPS**2 * effects.of_pair(a, b)[0]:
            return True
    return False


def _drawn(
    z: np.ndarray, expected: np.ndarray, is_gap: np.ndarray, job: MarginJob
) -> tuple[np.ndarray, float]:
    """Uniforms, and the blur. Each has the residual of a row with about the same mean, unless the
    rows that were seen show a copula that is not Gaussian."""
    mean, seen = expected[1], np.flatnonzero(~is_gap)
    seen = seen[mean[seen].argsort(kind="stable")]
    width = min(len(seen), round(len(seen) ** (2 / 3)))
    start = (mean[seen].searchsorted(mean) - width // 2).clip(0, len(seen) - width)
    shares, drawn = even_shares(len(z), job.column.stream), None
    if job.column.kind == "continuous":
        effect = job.trend.effects.of_pair(mean, np.where(is_gap, mean, z))[0]
        drawn = drawn_by_copula(z, mean, is_gap, shares, effect)
    if drawn is None:
        drawn = mean + (z - mean)[seen[start + (shares * width).astype(int)]]
    # The slope needs the rows that were seen to be spread, and the noise needs them to be many.
    share, known = len(seen) / len(z), mean.var() / (mean.var() + (z - mean)[seen].var())
    reach = mean.var() / (mean[seen].var() + 1e-12)
    return ndtr(drawn), float((known + (1 - known) * max(1, reach)) / share + 1 - share)
