"""Controls on real recordings, and the time of `pairwise`: `python -m benchmarks.pairs`."""

import argparse
import os
import warnings

import numpy as np
import pandas as pd
from scipy.stats import kendalltau

import pyrocopula as pc
from benchmarks.measure import Meter
from benchmarks.report import check, recording, table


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


def recordings() -> dict[str, tuple[pd.DataFrame, dict]]:
    """Each one's cells; and its x, its groups and any options."""
    odours = odour_cells()
    units = pd.read_csv(recording("head_direction_spikes.csv.gz")).dropna()
    blocks = np.arange(len(units)) // 300
    return {
        "odour": (odours.filter(like="cell"), {"x": odours["frame"], "groups": odours["trial"]}),
        "head direction": (
            units.filter(like="unit"),
            {"x": units["angle"], "groups": blocks, "period": 2 * np.pi},
        ),
    }


def shifted(args: argparse.Namespace) -> None:
    """Each column is moved in time by its own large offset, so no pair is dependent."""
    rows = []
    for name, (cells, options) in recordings().items():
        for groups in (options["groups"], None):
            rng, count = np.random.default_rng(args.first), cells.shape[1]
            offsets = (rng.permutation(count) + rng.uniform(0, 0.3, count)) * len(cells) / count
            moved = {c: np.roll(cells[c], int(k)) for c, k in zip(cells, offsets, strict=True)}
            some = pd.DataFrame(moved, cells.index).iloc[:, rng.permutation(count)[: args.columns]]
            found = pc.pairwise(
                some, **options | {"groups": groups}, workers=args.workers
            ).summary()
            rows.append({"data": name, "groups": groups is not None, "pairs": len(found)})
            rows[-1] |= {
                f"{p} < 0.05": (found[p] < 0.05).mean() for p in ("p_dependent", "p_varies")
            }
            rows[-1]["q ≤ 0.05"] = (found["q_dependent"] <= 0.05).sum()
            rows[-1]["interval misses 0"] = (found["tau_lower"] * found["tau_upper"] > 0).mean()
    table("Columns shifted in time", rows)


def shifted_x(args: argparse.Namespace) -> None:
    """x is moved instead. Frames recur in every trial, so each trial has its own move."""
    rows, rng = [], np.random.default_rng(args.first)
    for name, (cells, options) in recordings().items():
        x = np.roll(options["x"], rng.integers(len(cells) // 4, 3 * len(cells) // 4))
        if name == "odour":
            x = (options["x"].to_numpy() + rng.integers(71, size=len(x))[options["groups"]]) % 71
        some = cells.iloc[:, rng.permutation(cells.shape[1])[: args.columns]]
        for groups in (options["groups"], None):
            found = pc.mutual_information(some, **options | {"x": x, "groups": groups})
            rows.append({"data": name, "groups": groups is not None, "columns": some.shape[1]})
            rows[-1] |= {"bits": found.value, "se": found.se}
    table("x shifted in time", rows)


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
    parts = {part.__name__: part for part in (shifted, shifted_x, rolled, odour)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--columns", type=int, default=24, help="how many are drawn to be shifted")
    parser.add_argument("--rolls", type=int, default=3)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.CopulaWarning)
    for name in arguments.parts or parts:
        parts[name](arguments)
