"""Large vines: the paper's 109 variables, growth with size, and real populations.

python -m benchmarks.scale [large] [selected] [growth] [thirty] [calcium] [weights]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import pyrocopula as pc
from benchmarks.measure import Meter, isolated
from benchmarks.peers import static
from benchmarks.population import Population, simulate
from benchmarks.report import check, recording, table

CORES = 2


def fit_population(truth: Population, options: dict) -> dict:
    """Fit a simulated population, and compare the vine with the truth."""
    with Meter() as meter:
        vine = pc.fit_vine(truth.u, truth.x, workers=CORES, **options)
    start = time.perf_counter()
    vine.entropy(np.linspace(vine.basis.low[0], vine.basis.high[0], 50))
    entropy_seconds = time.perf_counter() - start
    edges, count = vine.edges, truth.u.shape[1]
    found = set(map(frozenset, zip(edges["first"], edges["second"], strict=True)))
    return {
        "seconds": meter.seconds,
        "GB": meter.gigabytes,
        "edges": len(found),
        "trees": edges.tree.nunique(),
        "found": len(found & truth.dependent) / len(truth.dependent),
        "false": len(found - truth.dependent) / (count * (count - 1) / 2 - len(truth.dependent)),
        "entropy": float(vine.entropy().value),
        "true entropy": truth.entropy,
        "entropy at 50 x, s": entropy_seconds,
    }


def large() -> None:
    truth = simulate(109, 21_471, 630)
    result = isolated(fit_population, truth, {"order": truth.order})
    table("109 variables, 21,471 rows, 630 dependent edges; the true order given", [result])
    check("seconds", result["seconds"], "≤ 300", result["seconds"] <= 300)
    check("peak memory, workers included, GB", result["GB"], "≤ 3", result["GB"] <= 3)
    error = abs(result["entropy"] / truth.entropy - 1)
    check("relative error of the entropy", error, "≤ 0.05", error <= 0.05)
    check("dependent edges found", result["found"], "≥ 0.85", result["found"] >= 0.85)
    check("other edges called dependent", result["false"], "< 0.01", result["false"] < 0.01)
    seconds = result["entropy at 50 x, s"]
    check("entropy at 50 values of x, seconds", seconds, "< 60", seconds < 60)


def selected() -> None:
    """Another order conditions each pair on other variables, so more edges are truly dependent."""
    result = isolated(fit_population, simulate(109, 21_471, 630), {})
    table("109 variables, 21,471 rows, 630 dependent edges; the order selected", [result])


def growth() -> None:
    sizes = {"rows": [(2000, 60), (20_000, 60)], "edges": [(2000, 60), (2000, 600)]}
    results = {}
    for rows, edges in dict.fromkeys(size for pair in sizes.values() for size in pair):
        truth = simulate(60, rows, edges)
        results[rows, edges] = isolated(fit_population, truth, {"order": truth.order})
    table("60 variables", [{"rows": r, "true edges": e} | v for (r, e), v in results.items()])
    for what, (small, big) in sizes.items():
        for measure in ("seconds", "GB"):
            ratio = results[big][measure] / results[small][measure]
            check(f"ten times the {what}: growth in {measure}", ratio, "≤ 12", ratio <= 12)


def thirty() -> None:
    truth = simulate(30, 5000, 100)
    with Meter() as ours:
        vine = pc.fit_vine(truth.u, truth.x, workers=CORES)
    rows = [{"fit": "pyrocopula", "seconds": ours.seconds, "ours / it": 1.0}]
    rows[0]["log-density"] = vine.log_prob(truth.u, truth.x).mean()
    for name, families in (("all", static.ALL_PARAMETRIC), ("the paper's", static.PAPER_FAMILIES)):
        with Meter() as theirs:
            peer = static.select_vine(truth.u, families, CORES)
        rows.append(
            {
                "fit": f"pyvinecopulib, {name} families",
                "seconds": theirs.seconds,
                "ours / it": ours.seconds / theirs.seconds,
                "log-density": static.mean_log_density(peer, truth.u),
            }
        )
    table(f"30 variables, 5,000 rows, 100 dependent edges, {CORES} threads", rows)
    ratio = rows[1]["ours / it"]
    check("time over pyvinecopulib's, all parametric families", ratio, "≤ 1", ratio <= 1)


def calcium() -> None:
    data = pd.read_csv(recording("odor_calcium.csv.gz"))
    options = {"x": "frame", "groups": "trial", "workers": CORES}
    options["columns"] = [name for name in data if name.startswith("cell")]
    with Meter() as meter:
        model = pc.fit(data, **options)
    print(model)
    check("all 49 cells with groups, seconds", meter.seconds, "≤ 600", meter.seconds <= 600)
    train, test = data[data.trial % 5 != 0], data[data.trial % 5 == 0]
    model = pc.fit(train, **options)
    seen, unseen = (model.transform(part).to_numpy() for part in (train, test))
    peer = static.select_vine(seen, static.PAPER_FAMILIES, CORES)
    ours = float(model.vine.log_prob(unseen, test.frame).mean())
    theirs = static.mean_log_density(peer, unseen)
    target = f"≥ pyvinecopulib's {theirs:.4g}"
    check("log-density on held-out trials, nats a row", ours, target, ours >= theirs)


def weights() -> None:
    """Which weight finds the better structure, by log-density on new rows."""
    rows = []
    for seed in range(3):
        truth = simulate(12, 10_000, 20, seed)
        for structure in ("cvine", "rvine"):
            for weight in ("local", "tau"):
                options = {"structure": structure, "weight": weight}
                vine = pc.fit_vine(truth.u[:5000], truth.x[:5000], workers=1, **options)
                score = vine.log_prob(truth.u[5000:], truth.x[5000:]).mean()
                rows.append(options | {"edges": len(vine.edges), "held-out log-density": score})
    means = pd.DataFrame(rows).groupby(["structure", "weight"]).mean().reset_index()
    table("12 variables, 20 dependent edges, 5,000 rows; means over three vines", means)


def main() -> None:
    parts = {part.__name__: part for part in (large, selected, growth, thirty, calcium, weights)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    warnings.filterwarnings("ignore", ".*beyond the training range", pc.CopulaWarning)
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
