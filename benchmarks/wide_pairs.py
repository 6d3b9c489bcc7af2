"""`pairwise` on tables that are too wide for a fit of each pair.

python -m benchmarks.wide_pairs [thousand counts levels population] [--seed 100]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pyrocopula as pc
from benchmarks.factors import population as simulated
from benchmarks.factors import slow_population
from benchmarks.measure import Meter
from benchmarks.report import table

_COMPARED = 60


def timed(given: argparse.Namespace, counts: bool = False) -> None:
    """The time; and the distance of some pairs' τ from their own fits', and from the truth."""
    data, loadings = simulated(1000, 5000, given.seed, counts)
    links = loadings[:5000:5] / np.sqrt(1 + np.square(loadings[:5000:5]).sum(2, keepdims=True))
    del loadings
    with Meter() as meter:
        pairs = pc.pairwise(data, "x")
        found = pairs.summary()
    rows = []
    for row in found.sample(_COMPARED, random_state=given.seed).itertuples():
        a, b = (links[:, int(name[1:])] for name in (row.first, row.second))
        truth = 2 / np.pi * np.arcsin((a * b).sum(1)).mean()
        single = pairs.pair(row.first, row.second).at(data["x"][::5]).tau.mean().item()
        rows.append({"from its fit": abs(row.tau - single), "from the truth": abs(row.tau - truth)})
    cost = {"seconds": meter.seconds, "GB": meter.gigabytes}
    table(repr(pairs), [cost | pd.DataFrame(rows).mean().to_dict()])


def levels(given: argparse.Namespace) -> None:
    """Error rates on 30 columns of trials with memory, whose dependence is constant."""
    rows = []
    for seed in range(given.repeats // 10):
        for rho, kind in (
            (0.0, "continuous"),
            (0.3, "continuous"),
            (0.0, "counts"),
            (0.3, "counts"),
        ):
            data = slow_population([given.seed, seed], np.full(40, rho), 30, 60)
            if kind == "counts":
                tuning = np.sin(data[["frame"]].to_numpy() / 7 + np.arange(30))
                data.iloc[:, :30] = np.floor(np.exp(data.iloc[:, :30] + tuning - 1))
            found = pc.pairwise(data, "frame", groups="trial").summary()
            tau = 2 / np.pi * np.arcsin(rho)
            misses = ((found["tau_lower"] > tau) | (found["tau_upper"] < tau)).mean()
            rates = (found[["p_dependent", "p_varies"]] < 0.05).mean().to_dict()
            rows.append({"rho": rho, "kind": kind, "interval misses": misses} | rates)
    table("shares of pairs", pd.DataFrame(rows).groupby(["rho", "kind"], as_index=False).mean())


def population(given: argparse.Namespace) -> None:
    """The one test, and the band of the mean τ, on trials with memory."""
    rows, frames = [], np.array([0, 10, 20, 29, 39])
    for name, (low, high), repeats in (("constant", (0.2, 0.2), 1), ("rising", (0.1, 0.35), 5)):
        rho = np.linspace(low, high, 40)
        for seed in range(given.repeats // repeats):
            data = slow_population([given.seed, seed, repeats], rho, 20, 80)
            pairs = pc.pairwise(data, "frame", groups="trial", margins="ranks")
            tau = 2 / np.pi * np.arcsin(rho[frames])
            band = pairs.mean_tau(frames)
            covers = ((band["tau_lower"] < tau) & (tau < band["tau_upper"])).mean()
            rows.append(
                {"truth": name, "p_varies < 0.05": pairs.p_varies < 0.05, "band covers": covers}
            )
    table("the population", pd.DataFrame(rows).groupby("truth", as_index=False).mean())


WORKS = {
    "thousand": timed,
    "counts": lambda given: timed(given, True),
    "levels": levels,
    "population": population,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", default=list(WORKS))
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=150)
    given = parser.parse_args()
    warnings.simplefilter("ignore", pc.CopulaWarning)
    for name in given.works:
        WORKS[name](given)


if __name__ == "__main__":
    main()
