"""How often columns that are independent given x get an edge: `python -m benchmarks.false_edges`.

Each table has two columns whose means and spreads follow the same random curves of x.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pyrocopula as pc
from benchmarks.report import check, table

CURVES = ("smooth", "stepped", "spiked", "periodic")


def curve(kind: str, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Values from 0 to 1, at places t from 0 to 1."""
    if kind == "smooth":
        f = sum(rng.normal() / k * np.sin(np.pi * k * t + 7 * rng.random()) for k in range(1, 6))
    elif kind == "stepped":
        f = rng.normal(size=5)[np.searchsorted(np.sort(rng.uniform(0.1, 0.9, 4)), t)]
    elif kind == "spiked":
        after = (t - rng.uniform(0.1, 0.9)) / rng.uniform(0.005, 0.04)
        f = np.exp(-np.abs(after)) * ((after > 0) | (rng.random() < 0.5))
    else:
        f = np.sin(2 * np.pi * (rng.uniform(2, 40) * t + rng.random()))
    return (f - np.min(f)) / np.ptp(f)


def draw(seed: int, rows: int | None = None) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """A table, its x, and its description."""
    rng = np.random.default_rng(seed)
    n, kind = rows or int(rng.choice([1000, 3000, 6000])), CURVES[seed % 4]
    layout, is_counts = rng.choice(["even", "skewed", "clustered"]), rng.random() < 0.5
    x = {
        "even": rng.random(n),
        "skewed": rng.lognormal(0, 1, n),
        "clustered": rng.choice(rng.random(8), n) + 0.03 * rng.normal(size=n),
    }[layout]
    t = np.interp(x, np.quantile(x, [0, 0.95]), [0, 1])
    mean = curve(kind, t, rng)[:, None]
    spread = curve(rng.choice([kind, "smooth"]), t, rng)[:, None]
    heights, widths = rng.uniform(1, 10, 2), rng.uniform(0, 1.2, 2)
    if is_counts:
        y = rng.poisson(rng.uniform(0.2, 3, 2) + 3 * heights * mean)
    else:
        y = heights * mean + np.exp(widths * spread) * rng.normal(size=(n, 2))
    blocks = 20 if rng.random() < 0.5 else None
    order = np.argsort(x) if rng.random() < 0.5 else np.arange(n)
    about = {"curve": kind, "x": layout, "counts": is_counts, "blocks": blocks, "rows": n}
    return y[order], x[order], about


def false_gain(seed: int, rows: int | None = None) -> dict[str, Any]:
    """What the table's edge gains in nats a row, or 0; and whether the fit warned."""
    y, x, about = draw(seed, rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pc.CopulaWarning)
        edges = pc.fit(y, x, blocks=about["blocks"], workers=1, progress=False).vine.edges
    gains = edges["gain"] if about["blocks"] else -edges["waic"]
    return {"seed": seed, **about, "gain": float(gains.sum()), "warned": bool(caught)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    parser.add_argument("--tables", type=int, default=200)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.tables)
    results = pd.DataFrame(Parallel(-1)(delayed(false_gain)(seed) for seed in seeds))
    wrong = results[results["gain"] > 0.002]
    if len(wrong):
        table("Tables with a false edge", wrong.to_dict("records"))
    print(f"{results['warned'].mean():.1%} of the fits warned")
    share = len(wrong) / len(results)
    check("share of tables with a false edge", share, "at most 0.03", share <= 0.03)
