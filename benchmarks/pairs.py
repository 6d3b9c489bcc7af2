"""False discoveries and time of `pairwise`: `python -m benchmarks.pairs`."""

import argparse
import os
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter
from scipy.stats import kendalltau

import pyrocopula as pc
from benchmarks.measure import Meter
from benchmarks.report import check, recording, table

COLUMNS, TRIALS, FRAMES, LAG = 20, 60, 100, 0.9
# Of the 190 pairs: two cliques of five less one pair, so 19.
VARYING = np.zeros((COLUMNS, COLUMNS), dtype=bool)
VARYING[:5, :5] = VARYING[5:10, 5:10] = True
VARYING[0, 1] = VARYING[1, 0] = False
VARYING[np.diag_indices(COLUMNS)] = False


def simulated_table(seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Tuned, autocorrelated columns; and which pairs are dependent, some of them constantly."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, FRAMES)
    steady = np.zeros((COLUMNS, COLUMNS))
    steady[:5, :5] = steady[5:10, 5:10] = steady[10:15, 10:15] = 0.3
    np.fill_diagonal(steady, 1)
    correlation = steady + 0.3 * np.sin(2 * np.pi * x)[:, None, None] * VARYING
    noise = rng.standard_normal((TRIALS, 50 + FRAMES, COLUMNS))
    noise = lfilter([np.sqrt(1 - LAG**2)], [1, -LAG], noise, axis=1)[:, 50:]
    values = np.einsum("fij,tfj->tfi", np.linalg.cholesky(correlation), noise)
    values += 2 * np.exp(-(((x[:, None] - rng.random(COLUMNS)) / 0.15) ** 2))
    data = pd.DataFrame(values.reshape(-1, COLUMNS)).add_prefix("cell_")
    return data.assign(x=np.tile(x, TRIALS), trial=np.arange(TRIALS).repeat(FRAMES)), steady > 0


def discoveries(seed: int) -> dict[str, float]:
    data, dependent = simulated_table(seed)
    found, result = pc.pairwise(data, x="x", groups="trial", workers=1).summary(), {}
    for test, truth in (("varies", VARYING), ("dependent", dependent)):
        truth, declared = truth[np.triu_indices(COLUMNS, 1)], found[f"q_{test}"] <= 0.05
        result[f"{test}: false share"] = (declared & ~truth).sum() / max(1, declared.sum())
        result[f"{test}: power"] = declared[truth].mean()
    return result


def simulated(args: argparse.Namespace) -> None:
    seeds = range(args.first, args.first + args.tables)
    results = pd.DataFrame(Parallel(args.workers)(delayed(discoveries)(seed) for seed in seeds))
    table(
        f"190 pairs at q = 0.05, in {args.tables} tables",
        results.agg(["mean", "sem"]).reset_index(),
    )
    for test in ("varies", "dependent"):
        rate = results[f"{test}: false share"].mean()
        check(f"false discovery rate of q_{test}", rate, "at most 0.07", rate <= 0.07)


def odour_cells() -> pd.DataFrame:
    return pd.read_csv(recording("odor_calcium.csv.gz")).drop(columns="odor")


def rolled(args: argparse.Namespace) -> None:
    """Rolling each trial's frames keeps the dependence, and unties it from the frame."""
    data, shares = odour_cells(), []
    for seed in range(args.first, args.first + args.rolls):
        shifts = np.random.default_rng(seed).integers(71, size=data["trial"].max() + 1)
        moved = data.assign(frame=(data["frame"] + shifts[data["trial"]]) % 71)
        moved = moved.sort_values(["trial", "frame"])
        found = pc.pairwise(moved, x="frame", groups="trial", workers=args.workers).summary()
        shares.append((found["p_varies"] < 0.05).mean())
        print(
            f"roll {seed}: {shares[-1]:.3f}, and {(found['q_varies'] <= 0.05).sum()} declared",
            flush=True,
        )
    share = float(np.mean(shares))
    check("share of rolled pairs with p_varies under 0.05", share, "at most 0.07", share <= 0.07)


def odour(args: argparse.Namespace) -> None:
    data = odour_cells()
    with Meter() as meter:
        pairs = pc.pairwise(data, x="frame", groups="trial", workers=args.workers)
    found, u = pairs.summary(), pairs.independent.transform(data)
    plain = [kendalltau(u[a], u[b])[0] for a, b in found[["first", "second"]].to_numpy()]
    gap = found["tau"] - plain
    print(f"{pairs}\nτ less SciPy's on the uniforms: mean {gap.mean():.3f}, s.d. {gap.std():.3f}")
    print(f"peak memory: {meter.gigabytes:.2f} GB")
    check("seconds for all 1,176 pairs", meter.seconds, "under 300", meter.seconds < 300)


if __name__ == "__main__":
    parts = {"simulated": simulated, "rolled": rolled, "odour": odour}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--tables", type=int, default=30)
    parser.add_argument("--rolls", type=int, default=3)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.CopulaWarning)
    for name in arguments.parts or parts:
        parts[name](arguments)
