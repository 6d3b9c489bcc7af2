"""What random cases with known answers are made of. Nothing here uses the package."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, signal, special, stats

Rng = np.random.Generator


def autoregression(rng: Rng, shape: tuple[int, int], *lags: float) -> np.ndarray:
    """Stationary, with variance 1."""
    poles, warm_up = np.append(1, np.negative(lags)), 8 * shape[0]
    impulse = signal.lfilter([1], poles, np.eye(1, warm_up)[0])
    noise = rng.standard_normal((warm_up + shape[0], shape[1]))
    return signal.lfilter([1 / np.linalg.norm(impulse)], poles, noise, axis=0)[warm_up:]


def blend(rng: Rng, slow: np.ndarray, share: float) -> np.ndarray:
    return np.sqrt(share) * slow + np.sqrt(1 - share) * rng.standard_normal(slow.shape)


def every_scale(rng: Rng, shape: tuple[int, int], trial: np.ndarray) -> np.ndarray:
    """About 1/f: equal shares of memories from one row to a tenth of all."""
    lengths = np.geomspace(1, shape[0] / 10, 5)
    return sum(autoregression(rng, shape, np.exp(-1 / length)) for length in lengths) / np.sqrt(5)


def volatile(rng: Rng, shape: tuple[int, int], trial: np.ndarray) -> np.ndarray:
    """The sizes have memory, and the signs have none."""
    size = stats.halfnorm.ppf(special.ndtr(autoregression(rng, shape, 0.95)))
    return size * rng.choice([-1, 1], shape)


def held(rng: Rng, shape: tuple[int, int], trial: np.ndarray) -> np.ndarray:
    """Each column has a level of its own, which jumps at random times."""
    states = (rng.random(shape) < 60 / shape[0]).cumsum(0)
    return blend(rng, np.take_along_axis(rng.standard_normal(shape), states, 0), 0.6)


MEMORY: dict[str, Callable[[Rng, tuple[int, int], np.ndarray], np.ndarray]] = {
    "none": lambda rng, shape, trial: rng.standard_normal(shape),
    "short": lambda rng, shape, trial: autoregression(rng, shape, rng.uniform(0.5, 0.9)),
    "rhythm": lambda rng, shape, trial: autoregression(
        rng, shape, 1.8 * np.cos(rng.uniform(0.2, 1.5)), -0.81
    ),
    "every scale": every_scale,
    "by trial": lambda rng, shape, trial: blend(rng, rng.standard_normal(shape)[trial], 0.4),
    "volatile": volatile,
    "held": held,
}
"""Independent standard normal series, `(rows, columns)`, for rows that lie in these trials."""


class Layout(NamedTuple):
    """x from 0 to 1, each row's trial, whether the user names the trials, and the stored order."""

    x: np.ndarray
    trial: np.ndarray
    is_named: bool = False
    stored: np.ndarray | slice = slice(None)


def trials(rng: Rng, rows: int, fewest: int = 30, most: int = 100) -> Layout:
    length = rows // rng.integers(fewest, most)
    return Layout(np.arange(rows) % length / (length - 1), np.arange(rows) // length, True)


def shuffled_trials(rng: Rng, rows: int) -> Layout:
    layout = trials(rng, rows)
    return layout._replace(stored=rng.permutation(rows)[layout.trial].argsort(kind="stable"))


def laps(rng: Rng, rows: int) -> Layout:
    """Back and forth, at an uneven pace."""
    pace = np.exp(autoregression(rng, (rows, 1), 0.9)[:, 0] / 2).cumsum()
    turns = pace / pace[-1] * rng.uniform(10, 40)
    return Layout(np.abs(turns % 2 - 1), trials(rng, rows).trial)


def stimuli(rng: Rng, rows: int) -> Layout:
    trial = trials(rng, rows).trial
    return Layout((rng.permutation(trial.max() + 1) % 5 / 4)[trial], trial, rng.random() < 0.5)


LAYOUT: dict[str, Callable[[Rng, int], Layout]] = {
    "skewed": lambda rng, rows: Layout(rng.beta(1, 2.5, rows), trials(rng, rows).trial),
    "trials": trials,
    "few trials": lambda rng, rows: trials(rng, rows, 12, 20),
    "shuffled trials": shuffled_trials,
    "laps": laps,
    "stimuli": stimuli,
}

TUNING: dict[str, Callable[[Rng, np.ndarray], np.ndarray]] = {
    "flat": lambda rng, x: 0 * x,
    "ramp": lambda rng, x: rng.uniform(-2, 2) * (x - 0.5),
    "step": lambda rng, x: 1.5 * (x > rng.uniform(0.3, 0.4)),
    "onset": lambda rng, x: 2 * (x > 0.2) * np.exp((0.2 - x).clip(max=0) / rng.uniform(0.05, 0.3)),
    "cycles": lambda rng, x: np.sin(2 * np.pi * (3 * x + rng.random() / 4)),
}
"""A column's drive along x. Drives are alike, so one that is missed looks like dependence."""

MARGIN: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "spreading": lambda u, drive: drive + np.exp(drive / 3) * special.ndtri(u),
    "log-normal": lambda u, drive: np.exp(drive + special.ndtri(u)),
    "rounded": lambda u, drive: np.round(10 + 2 * drive + 2 * special.logit(u), 0) / 2,
    "overdispersed": lambda u, drive: stats.nbinom.ppf(u, 2, 1 / (1 + np.exp(drive))),
    "rare counts": lambda u, drive: stats.poisson.ppf(u, 0.1 * np.exp(drive)),
    "ordinal": lambda u, drive: np.digitize(special.logit(u) + drive, [-1, 0.5, 2]).astype(float),
    "events": lambda u, drive: np.maximum(special.ndtri(u) + drive / 2, 0) ** 2,
}
"""Values, from uniforms and a drive."""


def gaussian(u: np.ndarray, p: np.ndarray, tau: np.ndarray) -> np.ndarray:
    angle = np.pi / 2 * tau
    return special.ndtr(np.sin(angle) * special.ndtri(u) + np.cos(angle) * special.ndtri(p))


def student(u: np.ndarray, p: np.ndarray, tau: np.ndarray, df: float = 4) -> np.ndarray:
    first, angle = special.stdtrit(df, u), np.pi / 2 * tau
    rest = np.sqrt((df + first**2) / (df + 1)) * special.stdtrit(df + 1, p)
    return special.stdtr(df, np.sin(angle) * first + np.cos(angle) * rest)


def clayton(u: np.ndarray, p: np.ndarray, tau: np.ndarray) -> np.ndarray:
    theta = 2 * tau / (1 - tau)
    return (1 + u**-theta * (p ** (-theta / (1 + theta)) - 1)) ** (-1 / theta)


def frank(u: np.ndarray, p: np.ndarray, tau: np.ndarray) -> np.ndarray:
    grid = np.linspace(1e-3, 40, 8000)
    debye = (
        grid[0] + integrate.cumulative_trapezoid(grid / np.expm1(grid), grid, initial=0)
    ) / grid
    theta = np.interp(tau, (1 + 4 * (debye - 1) / grid)[20:], grid[20:])
    kept = np.exp(-theta * u) * (1 - p)
    return np.log((p + kept) / (p * np.exp(-theta) + kept)) / theta


FAMILY = {
    "gaussian": gaussian,
    "student": student,
    "clayton": clayton,
    "upper clayton": lambda u, p, tau: 1 - clayton(1 - u, 1 - p, tau),
    "frank": frank,
}
"""The second uniform, from the first and an independent p, for a positive τ."""

DEPENDENCE: dict[str, Callable[[Rng], Callable[[np.ndarray], np.ndarray]]] = {
    "none": lambda rng: lambda x: 0 * x,
    "constant": lambda rng: np.polynomial.Polynomial([rng.uniform(0.15, 0.65)]),
    "rising": lambda rng: np.polynomial.Polynomial([0.05, rng.uniform(0.3, 0.5)]),
    "bump": lambda rng: lambda x: 0.1 + 0.4 * np.exp(-0.5 * ((x - 0.25) / 0.12) ** 2),
}
"""Kendall's τ as a function of x."""
