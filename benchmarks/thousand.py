"""Whole fits of raw tables: a thousand cells, and a dense table of calcium-like columns.

python -m benchmarks.thousand [cells] [calcium]

It uses only calls that every release has, so PYTHONPATH can point it at another for comparison.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pyrocopula as pc
from benchmarks.measure import Meter, isolated
from benchmarks.report import table


def population(pairs: int, rows: int, seed: int = 0) -> tuple[pd.DataFrame, float]:
    """A hub that drives every cell, and pairs of tuned cells that are linked near one x each.

    Returns the table, and the copula's entropy H(U | X) in bits.
    """
    rng = np.random.default_rng(seed)
    x, hub = rng.random(rows), rng.standard_normal(rows)

    def near(centres: np.ndarray, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((x[:, None] - centres) / width) ** 2)

    link = 0.7 * near(rng.uniform(0.1, 0.9, pairs), 0.08)
    first, other = rng.standard_normal((2, rows, pairs))
    own = np.stack([first, link * first + np.sqrt(1 - link**2) * other], -1).reshape(rows, -1)
    drive = rng.uniform(0.3, 0.6, 2 * pairs)
    z = drive * hub[:, None] + np.sqrt(1 - drive**2) * own
    cells = np.exp(0.5 * z + near(rng.random(2 * pairs), 0.1))
    bits = 0.5 * (np.log2(1 - drive**2).sum() + np.log2(1 - link**2).mean(0).sum())
    columns = {f"cell_{k}": values for k, values in enumerate(cells.T)}
    return pd.DataFrame({"x": x, "hub": hub, **columns}), float(bits)


def fit_population(pairs: int, rows: int) -> dict[str, float]:
    data, truth = population(pairs, rows)
    with Meter() as meter:
        model = pc.fit(data, "x")
    result = {"columns": 2 * pairs + 1, "seconds": meter.seconds, "GB": meter.gigabytes}
    error = float(model.vine.entropy().value) / truth - 1
    return result | {"edges": len(model.vine.edges), "entropy error": error}


def calcium_table(cells: int = 11, rows: int = 6700, seed: int = 0) -> pd.DataFrame:
    """A third of each column is exactly 0, and every pair is dependent."""
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    loading = rng.uniform(0.4, 0.7, cells) + 0.15 * np.sin(
        2 * np.pi * (x[:, None] + rng.random(cells))
    )
    z = loading * rng.standard_normal((rows, 1))
    z += np.sqrt(1 - loading**2) * rng.standard_normal((rows, cells))
    z += 0.8 * np.exp(-0.5 * ((x[:, None] - rng.random(cells)) / 0.1) ** 2)
    values = np.expm1((z - np.quantile(z, 1 / 3, axis=0)).clip(0))
    return pd.DataFrame(values, columns=[f"cell_{k}" for k in range(cells)]).assign(x=x)


def calcium() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "calcium.csv")
        calcium_table().to_csv(path, index=False)
        command = [sys.executable, "-m", "pyrocopula", "fit", path, "--x", "x", "--out", "results"]
        start = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        print(f"pyrocopula fit, 11 columns of 6,700 rows: {time.perf_counter() - start:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["cells", "calcium"])
    parser.add_argument("--pairs", type=int, default=500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.CopulaWarning)
    if "cells" in arguments.parts:
        table(
            "A hub and linked pairs, 5,000 rows", [isolated(fit_population, arguments.pairs, 5000)]
        )
    if "calcium" in arguments.parts:
        calcium()


if __name__ == "__main__":
    main()
