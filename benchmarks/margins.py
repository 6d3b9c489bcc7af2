"""Margins and whole models on simulated data: hard columns, an arena and gaps."""

import time
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pyrocopula as pc
from benchmarks.report import check, table


def worst_distance(u: Any, x: Any) -> float:
    """The worst Kolmogorov distance from uniform among eight equal-count bins of x."""
    by_bin = pd.Series(np.asarray(u)).groupby(pd.qcut(np.asarray(x), 8, labels=False))
    return float(max(stats.kstest(values, "uniform").statistic for _, values in by_bin))


def correlated(rng: np.random.Generator, rho: Any, first: np.ndarray) -> np.ndarray:
    return rho * first + np.sqrt(1 - np.square(rho)) * rng.normal(size=len(first))


def hard_columns(rng: np.random.Generator) -> None:
    x, z = rng.random(20_000), rng.normal(size=20_000)
    columns = {
        "log-normal": np.exp(z + 2 * x),
        "one outlier of 1e5": np.append(z[1:], 1e5),
        "80% exact zeros": np.where(z + x > 1.38, np.exp(z), 0),
    }
    for name, y in columns.items():
        distance = worst_distance(pc.fit_margin(y, x).transform(y, x), x)
        check(f"{name}, distance", distance, "under 0.05", distance < 0.05)


def methods(rng: np.random.Generator) -> None:
    """The nats a row that each method loses to the true density on new rows, and its CPU time."""
    truths = {
        "normal, no x": lambda x: stats.norm(0 * x),
        "log-normal": lambda x: stats.lognorm(0.5 + x, scale=np.exp(np.sin(6 * x))),
        "changing skew": lambda x: stats.skewnorm(12 * x - 6),
        "place field": lambda x: stats.poisson(0.05 + 8 * np.exp(-200 * (x - 0.5) ** 2)),
    }
    import fastkde  # noqa: F401  (so that its import is not timed)

    x, new_x, rows = rng.random(20_000), rng.uniform(0.001, 0.999, 100_000), []
    for name, truth in truths.items():
        y, new_y = truth(x).rvs(random_state=rng), truth(new_x).rvs(random_state=rng)
        true = truth(new_x).logpmf(new_y) if y.dtype.kind == "i" else truth(new_x).logpdf(new_y)
        row: dict[str, Any] = {"column": name}
        for method in ("fastkde", "kernel"):
            start = time.process_time()
            margin = pc.fit_margin(y, x, method=method)
            row[f"{method} CPU s"] = time.process_time() - start
            row[f"{method} loss"] = np.mean(true - margin.log_prob(new_y, new_x))
        rows.append(row)
    table("Margins of 20,000 rows", rows)


def information(rng: np.random.Generator) -> None:
    x = rng.normal(size=10_000)
    y = correlated(rng, 0.75, x)
    for name, column in {"y": y, "exp(3y)": np.exp(3 * y), "cube root of y": np.cbrt(y)}.items():
        bits = float(pc.fit(column[:, None], x).mutual_information(tolerance=0.002).value)
        check(f"bits about x in {name}", bits, "0.596 ± 0.04", abs(bits - 0.596) < 0.04)
    bits = float(pc.fit(rng.normal(size=(10_000, 10)), x).mutual_information().value)
    check("bits in ten columns independent of x", bits, "under 0.02", bits < 0.02)


def arena(rng: np.random.Generator) -> None:
    place, a = rng.random((20_000, 2)), rng.normal(size=20_000)

    def bump(centre: tuple[float, float]) -> np.ndarray:
        return np.exp(-np.square(place - centre).sum(axis=1) / (2 * 0.15**2))

    rho = 0.8 * bump((0.6, 0.4))
    cells = {"a": np.exp(a + 2 * bump((0.3, 0.7))), "b": correlated(rng, rho, a) + place[:, 0]}
    data = pd.DataFrame(100 * place, columns=["x", "y"]).assign(**cells)
    start = time.perf_counter()
    model = pc.fit(data, x=["x", "y"])
    seconds, pair = time.perf_counter() - start, model.vine.pair("a", "b")
    # Through Kendall's τ, so that the figure exists whichever mixture was selected.
    fitted = np.sin(np.pi / 2 * pair.at(data[["x", "y"]][:2000]).tau.numpy())
    error = float(np.sqrt(np.mean((fitted - rho[:2000]) ** 2)))
    check(f"arena, RMSE of rho under {pair.mixture}", error, "under 0.08", error < 0.08)
    check("arena, seconds for margins and selection", seconds, "under 10", seconds < 10)


def gaps(rng: np.random.Generator) -> None:
    x, root = rng.random(5000), rng.normal(size=5000)
    rhos = {"b": 0.6, "c": 0.6 * np.sin(2 * np.pi * x), "d": -0.3, "e": 0.5 * x, "f": 0.0}
    data = pd.DataFrame({"a": root} | {k: correlated(rng, rho, root) for k, rho in rhos.items()})
    edges = pc.fit(data.add(x, axis=0).mask(rng.random(data.shape) < 0.1), x).vine.edges
    found = sorted("".join(sorted(pair)) for pair in edges[["first", "second"]].to_numpy())
    true = ["ab", "ac", "ad", "ae"]
    check("edges found with 10% of cells blank", found, str(true), found == true)


if __name__ == "__main__":
    for benchmark in (hard_columns, information, arena, gaps, methods):
        benchmark(np.random.default_rng(0))
