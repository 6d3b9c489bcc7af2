"""Coverage of bands and contrasts, and the size and power of the tests, on simulated trials."""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed
from scipy import stats
from scipy.signal import lfilter
from scipy.special import ndtr

import pyrocopula as pc
from pyrocopula.distributions import ClaytonCopula

Curve = Callable[[np.ndarray], np.ndarray]
CURVES: dict[str, Curve] = {
    "zero": lambda x: 0 * x,
    "constant": lambda x: 0.5 + 0 * x,
    "sine": lambda x: 0.3 + 0.3 * np.sin(2 * np.pi * x),
    "bump": lambda x: 0.1 + 0.6 * np.exp(-0.5 * ((x - 0.5) / 0.05) ** 2),
}
GRID = np.linspace(0.02, 0.98, 49)
GAUSSIAN = {"families": ["gaussian"]}


@dataclass(frozen=True)
class Case:
    """Trials of 100 rows that each pass along x. With no `lag` or `jitter` they are not declared.

    Attributes:
        lag: the correlation of consecutive rows.
        jitter: ρ is moved in each trial by a uniform amount of up to this size.
        noise: "normal", "student" (df 4), "clayton", or "mixture" of a Gaussian and a Clayton.
        counts: whether the uniforms are seen through Poisson counts that are tuned to x.
    """

    curve: str
    trials: int = 60
    lag: float = 0.0
    jitter: float = 0.0
    noise: str = "normal"
    counts: bool = False
    options: dict[str, Any] = field(default_factory=lambda: GAUSSIAN)

    def fit(self, rng: np.random.Generator) -> pc.PairModel:
        shape = (self.trials, 100)
        x = (np.arange(100) + rng.random(shape)) / 100
        rho = CURVES[self.curve](x) + self.jitter * rng.uniform(-1, 1, (self.trials, 1))
        noise = rng.standard_normal((2, *shape))
        noise[..., 1:] *= np.sqrt(1 - self.lag**2)
        first, other = lfilter([1], [1, -self.lag], noise)
        z = np.stack([first, rho * first + np.sqrt(1 - rho**2) * other], -1).reshape(-1, 2)
        u, x, lower = ndtr(z), x.ravel(), None
        if self.noise == "student":
            u = stats.t(4).cdf(z / np.sqrt(rng.chisquare(4, (len(z), 1)) / 4))
        if self.noise in ("clayton", "mixture"):
            p = ndtr(other.ravel())
            clayton = CLAYTON.hinv1(torch.tensor(np.column_stack([u[:, 0], p]))).numpy()
            chosen = rng.random(len(u)) < (1 if self.noise == "clayton" else 0.5)
            u[:, 1] = np.where(chosen, clayton, u[:, 1])
        if self.counts:
            rates = stats.poisson(0.2 + 8 * np.exp(-0.5 * ((x[:, None] - [0.4, 0.5]) / 0.15) ** 2))
            y = rates.ppf(u)
            lower, u = rates.cdf(y - 1), rates.cdf(y)
        groups = np.arange(len(x)) // 100 if self.lag or self.jitter else None
        return pc.fit_pair(u, x, lower=lower, groups=groups, **self.options)

    def truth(self) -> pc.distributions.PairCopula:
        gaussian = pc.distributions.GaussianCopula(torch.tensor(CURVES[self.curve](GRID)))
        if self.noise != "mixture":
            return CLAYTON.expand(GRID.shape) if self.noise == "clayton" else gaussian
        weights = torch.full((len(GRID), 2), 0.5, dtype=torch.float64)
        return pc.distributions.MixtureCopula([gaussian, CLAYTON.expand(GRID.shape)], weights)


CLAYTON = ClaytonCopula(torch.tensor(1.5, dtype=torch.float64))
BANDS = {
    **{f"60 trials, {curve}": Case(curve, lag=0.9) for curve in ("constant", "sine", "bump")},
    **{f"random ρ, {curve}": Case(curve, lag=0.9, jitter=0.3) for curve in ("constant", "sine")},
    **{f"20 trials, {c}": Case(c, trials=20, lag=0.9) for c in ("constant", "sine", "bump")},
    **{f"independent rows, {c}": Case(c, trials=30) for c in ("constant", "sine", "bump")},
    **{
        f"20 trials, given mixture, {curve}": Case(
            curve, trials=20, lag=0.9, options={"mixture": "gaussian"}
        )
        for curve in ("constant", "sine", "bump")
    },
    "60 trials, mixture": Case(
        "sine", lag=0.9, noise="mixture", options={"mixture": "gaussian+clayton"}
    ),
}
NULLS = {
    "independent rows": Case("constant", trials=20),
    "AR(0.95)": Case("constant", lag=0.95),
    "random ρ by trial": Case("constant", lag=0.5, jitter=0.3),
    "Student as Gaussian": Case("constant", trials=20, noise="student"),
    "counts, Gaussian": Case("constant", trials=20, counts=True, options={}),
    "counts, Clayton": Case("constant", trials=20, noise="clayton", counts=True, options={}),
}
INDEPENDENT = {
    "independent rows": Case("zero", trials=20),
    "AR(0.95)": Case("zero", lag=0.95),
    "random ρ by trial": Case("zero", lag=0.5, jitter=0.3),
    "counts": Case("zero", trials=20, counts=True),
}


def measure(case: Case, seed: int, bands: bool = False) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.CopulaWarning)
        pair = case.fit(np.random.default_rng([14, seed]))
    tau, row = case.truth().tau.numpy(), pair.summary().iloc[0]
    change = pair.contrast(GRID[12], GRID[36], draws=500)
    result = {
        "p_dependent < 0.05": row["p_dependent"] < 0.05,
        "p_varies < 0.05": row["p_varies"] < 0.05,
        "contrast covers": change.lower <= tau[36] - tau[12] <= change.upper,
    }
    if bands:
        curves = pair.curves(GRID, draws=500)
        result["τ covered"] = np.mean((curves.tau_lower <= tau) & (tau <= curves.tau_upper))
        result["width"] = (curves.tau_upper - curves.tau_lower).mean()
        result["RMSE"] = np.sqrt(np.mean((curves.tau - tau) ** 2))
    if bands and case.noise == "normal":
        bits = 0.5 * np.log2(1 - CURVES[case.curve](GRID[::6]) ** 2)
        entropy = pair.entropy(GRID[::6], draws=80)
        result["entropy covered"] = np.mean((entropy.lower <= bits) & (bits <= entropy.upper))
    return result


def main() -> None:
    tables = {"bands": (BANDS, 100), "nulls": (NULLS, 400), "independent": (INDEPENDENT, 400)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    parser.add_argument("--fits", type=int, help="in each case; by default 100 or 400")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="text that a case's name must hold")
    parser.add_argument("--workers", type=int, default=-1)
    arguments = parser.parse_args()
    for table in arguments.tables:
        cases, count = tables[table]
        seeds = arguments.first_seed + np.arange(arguments.fits or count)
        for name, case in cases.items():
            if arguments.only in name:
                jobs = (delayed(measure)(case, seed, table == "bands") for seed in seeds)
                means = pd.DataFrame(Parallel(arguments.workers)(jobs)).mean()
                print(f"{name}:", "; ".join(f"{k} {v:.3f}" for k, v in means.items()), flush=True)


if __name__ == "__main__":
    main()
