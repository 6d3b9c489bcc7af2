"""The paper's five identifiability tables (28 cases, n = 5,000), for each search, with times."""

import argparse
import time

import pandas as pd

import pyrocopula as pc
from benchmarks.report import check, table

# In our rotations, whose 90° is the paper's 270°.
SINGLES = ["gaussian", "frank"] + [
    family + rotation
    for family in ("clayton", "gumbel")
    for rotation in ("", "_90", "_180", "_270")
]
DOUBLES = [
    "gumbel_270+gaussian",
    "gaussian+clayton_90",
    "gumbel_180+frank",
    "clayton+clayton_270",
    "clayton_180+gumbel_90",
]
TRIPLES = [
    "gaussian+clayton_270+gumbel",
    "frank+clayton_270+gumbel",
    "frank+clayton_180+gumbel_90",
    "gumbel+gumbel_180+clayton_270",
]
TABLES = {
    "one element": (SINGLES, "parameters"),
    "two elements, varying weights": (DOUBLES, "weights"),
    "two elements, varying parameters": (DOUBLES, "parameters"),
    "three elements, varying weights": (TRIPLES, "weights"),
    "three elements, varying parameters": (TRIPLES, "parameters"),
}


def run(select: str, seed: int) -> pd.DataFrame:
    rows = []
    for title, (mixtures, vary) in TABLES.items():
        for mixture in mixtures:
            u, x = pc.simulate.mixture(mixture, vary=vary, seed=seed)
            truth = pc.fit_pair(u, x, mixture=mixture)
            start = time.process_time()
            found = pc.fit_pair(u, x, select=select)
            seconds = time.process_time() - start
            true_waic, waic = (pair.summary().waic[0] for pair in (truth, found))
            rows.append(
                {
                    "table": title,
                    "elements": mixture.count("+") + 1,
                    "true": truth.mixture,
                    "found": found.mixture,
                    "exact": found.mixture == truth.mixture,
                    "true WAIC": true_waic,
                    "WAIC": waic,
                    "gap": abs(waic - true_waic),
                    "seconds": seconds,
                }
            )
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--select", nargs="+", default=["greedy", "heuristic", "auto"])
    parser.add_argument("--seeds", type=int, default=5, help="data seeds for auto")
    arguments = parser.parse_args()
    for select in arguments.select:
        runs = [run(select, seed) for seed in range(arguments.seeds if select == "auto" else 1)]
        for title, rows in runs[0].groupby("table", sort=False):
            table(f"{select}: {title}", rows.drop(columns=["table", "elements"]))
        results = pd.concat(runs)
        by_size = results.groupby("elements")
        exact = by_size.exact.sum() / len(runs)
        totals = {
            "exact": exact,
            "of": by_size.size() // len(runs),
            "seconds": by_size.seconds.mean(),
        }
        table(f"{select}: means over {len(runs)} data seeds", pd.DataFrame(totals).reset_index())
        singles, gap = (9.5, 0.01) if select == "auto" else (9, 0.05)
        check(
            f"{select}: single families found", exact[1], f"≥ {singles} of 10", exact[1] >= singles
        )
        if select == "auto":
            check("auto: two-element mixtures found", exact[2], "≥ 8.5 of 10", exact[2] >= 8.5)
        worst = results.gap.max()
        check(f"{select}: largest gap to the true WAIC", worst, f"≤ {gap}", worst <= gap)


if __name__ == "__main__":
    main()
