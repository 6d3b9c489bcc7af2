"""Vines with hidden factors, on simulated populations and on two recordings.

python -m benchmarks.factors [forty thousand counts none entropy growth odour directions]

Scores are held-out nats a row of the copula. `--peers` adds pyvinecopulib and another commit, which
are given the same uniforms and take many minutes.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyvinecopulib as pv
import torch
from scipy import signal, stats

import pyrocopula as pc
from benchmarks.measure import Meter
from benchmarks.peers import static
from benchmarks.report import recording, table
from pyrocopula.distributions import FactorCopula
from pyrocopula.distributions.vine import OnIntervals

ROOT = Path(__file__).parent.parent
_OTHER_COMMIT = """
import sys, time, warnings, numpy as np, pyrocopula as pc
warnings.simplefilter("ignore")
a = np.load(sys.argv[1], allow_pickle=True)
start = time.perf_counter()
vine = pc.fit_vine(a["u"], a["x"], lower=a["lower"], **a["options"].item())
print(time.perf_counter() - start, vine.log_prob(a["v"], a["z"], lower=a["below"]).mean())
"""


def population(
    cells: int, rows: int, seed: int, counts: bool = False
) -> tuple[pd.DataFrame, np.ndarray]:
    """Tuned cells with three factors whose loadings are waves along x; and those loadings."""
    rng = np.random.default_rng(seed)
    x, shape = rng.random(rows), (cells, 3)
    waves = np.sin(
        2 * np.pi * (x[:, None, None] * rng.uniform(0.5, 1.2, shape) + rng.random(shape))
    )
    loadings = rng.normal(0, 0.35, shape) + rng.normal(0, 0.3, shape) * waves
    z = np.einsum("ndk,nk->nd", loadings, rng.standard_normal((rows, 3)))
    z = (z + rng.standard_normal(z.shape)) / np.sqrt(1 + np.square(loadings).sum(2))
    tuning = np.sin(6 * x[:, None] + rng.uniform(0, 7, cells))
    rates = np.geomspace(0.1, 5, cells) * np.exp(0.5 * tuning)
    y = stats.poisson.ppf(stats.norm.cdf(z), rates) if counts else np.exp(0.3 * (z + tuning))
    return pd.DataFrame(y).add_prefix("c").assign(x=x), loadings


def score(copula: FactorCopula, lower: pd.DataFrame, upper: pd.DataFrame) -> float:
    ends = (torch.tensor(own.to_numpy()) for own in (lower, upper))
    return float(OnIntervals(copula, next(ends)).log_prob(next(ends)).mean())


def of_other_commit(commit: str, options: dict, **arrays: object) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "pyrocopula"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        np.savez(path := Path(folder) / "rows.npz", options=options, **arrays)
        settings = os.environ | {"PYTHONPATH": folder}
        found = subprocess.check_output(
            [sys.executable, "-P", "-c", _OTHER_COMMIT, path], env=settings
        )
    return dict(zip(("seconds", "score"), map(float, found.split()), strict=True))


def of_pyvinecopulib(train: list[np.ndarray], test: list[np.ndarray]) -> dict:
    """Its families that need no optimiser, and its kernel estimate. Counts get ten trees."""
    has_ties, width = (train[1] > train[0]).any(), train[0].shape[1]
    layout = (lambda lower, upper: np.hstack([upper, lower])) if has_ties else (lambda _, u: u)
    settings = {"trunc_lvl": 10} if has_ties else {}
    families = [pv.BicopFamily.indep, pv.BicopFamily.gaussian, pv.BicopFamily.clayton]
    families += [
        pv.BicopFamily.gumbel,
        pv.BicopFamily.frank,
        *[pv.BicopFamily.tll] * (not has_ties),
    ]
    controls = pv.FitControlsVinecop(family_set=families, num_threads=2, **settings)
    start, kinds = time.perf_counter(), ["d" if has_ties else "c"] * width
    vine = pv.Vinecop.from_data(
        np.asfortranarray(layout(*train)), var_types=kinds, controls=controls
    )
    logs = np.log(vine.pdf(np.asfortranarray(np.nan_to_num(layout(*test), nan=0.5))).clip(1e-300))
    return {"seconds": time.perf_counter() - start, "score": logs.mean()}


def elliptical(matrix: np.ndarray, lower: pd.DataFrame, upper: pd.DataFrame) -> list[dict]:
    """A shrunk Gaussian and a full Student, each at the setting that scores best on these rows."""

    def at(shrinkage: float, df: float | None) -> float:
        values, vectors = np.linalg.eigh((1 - shrinkage) * matrix + shrinkage * np.eye(len(matrix)))
        values = values.clip(0.05)
        loadings = (vectors * np.sqrt(values / values[0] - 1))[:, 1:]
        return score(FactorCopula(torch.tensor(loadings), df), lower, upper)

    gaussian = {shrinkage: at(shrinkage, None) for shrinkage in (0.0, 0.05, 0.15)}
    best = max(gaussian, key=gaussian.__getitem__)
    student = max(at(best, df) for df in (12.0, 25.0, 70.0))
    return [
        {"model": "shrunk Gaussian", "score": gaussian[best]},
        {"model": "full Student", "score": student},
    ]


def compared(
    train: pd.DataFrame, test: pd.DataFrame, x: str, given: argparse.Namespace, **options: object
) -> tuple[list[dict], pc.JointModel]:
    with Meter() as meter:
        model = pc.fit(train, x, **options)
    (lower, upper), (below, above) = model.intervals(train), model.intervals(test)
    ours = model.vine.log_prob(above, test[x], lower=below).mean()
    rows = [{"model": repr(model), "score": ours, "seconds": meter.seconds, "GB": meter.gigabytes}]
    groups = {"groups": train[options["groups"]].to_numpy()} if "groups" in options else {}
    constant = pc.fit_vine(
        upper, lower=lower, factors=max(1, model.vine.factors), max_trees=0, **groups
    )
    rows.append(
        {"model": "constant factors", "score": constant.log_prob(above, lower=below).mean()}
    )
    if given.peers and len(model.names) < 100:
        arrays = [own.to_numpy() for own in (lower, upper, below, above)]
        matrix = np.corrcoef(stats.norm.ppf(arrays[1].clip(1e-10, 1 - 1e-10)).T)
        if (arrays[1] > arrays[0]).mean() > 0.5:
            matrix = np.sin(np.pi / 2 * pc.pairwise(train, x, **options).matrix().to_numpy())
        rows += elliptical(matrix, below, above)
        if (arrays[1] > arrays[0]).mean() <= 0.5:
            fitted = static.student(*(own.clip(1e-10, 1 - 1e-10) for own in arrays[1::2])).mean()
            rows[-1]["score"] = max(rows[-1]["score"], fitted)
        rows.append({"model": "pyvinecopulib"} | of_pyvinecopulib(arrays[:2], arrays[2:]))
        named = dict(zip(("lower", "u", "below", "v"), arrays, strict=True))
        own = groups | {key: options[key] for key in options.keys() & {"period"}}
        found = of_other_commit(given.commit, own, x=train[x], z=test[x], **named)
        rows.append({"model": f"the vine of {given.commit}"} | found)
    return rows, model


def simulated(cells: int, rows: int, given: argparse.Namespace, counts: bool = False) -> None:
    data, loadings = population(cells, rows + 1000, given.seed, counts)
    truth = FactorCopula(torch.tensor(loadings[rows:]))
    del loadings
    found, model = compared(data[:rows], data[rows:], "x", given)
    found.append({"model": "the truth", "score": score(truth, *model.intervals(data[rows:]))})
    shares = [row | {"share": row["score"] / found[-1]["score"]} for row in found]
    table(f"{cells:,} cells × {rows:,} rows" + ", counts" * counts, shares)


def odour(given: argparse.Namespace) -> None:
    data = pd.read_csv(recording("odor_calcium.csv.gz")).drop(columns="odor")
    is_held = data["trial"] % 4 == 1 + given.seed % 3
    table("odour cells", compared(data[~is_held], data[is_held], "frame", given, groups="trial")[0])


def directions(given: argparse.Namespace) -> None:
    data = pd.read_csv(recording("head_direction_spikes.csv.gz")).dropna()
    is_held = np.arange(len(data)) // 500 % 4 == 1 + given.seed % 3
    found = compared(data[~is_held], data[is_held], "angle", given, period=2 * np.pi)[0]
    table("head-direction units", found)


def none(given: argparse.Namespace) -> None:
    """Tables with no common cause: independent cells, and a few pairs of which half change sign."""
    rows = []
    for seed, (cells, pairs) in enumerate(
        [(12, 0), (40, 0), (100, 0), (12, 4), (40, 6), (30, 12)] * 2
    ):
        rng = np.random.default_rng([given.seed, seed])
        x, z = rng.random(3000), rng.standard_normal((3000, cells))
        for k in range(pairs):
            rho = rng.uniform(0.3, 0.85) * (np.cos(3 * x) if k % 2 else 1)
            z[:, 2 * k + 1] = rho * z[:, 2 * k] + np.sqrt(1 - rho**2) * z[:, 2 * k + 1]
        u = stats.norm.cdf(z)
        auto, plain = (pc.fit_vine(u[:1000], x[:1000], factors=own) for own in ("auto", 0))
        lead = (auto.log_prob(u[1000:], x[1000:]) - plain.log_prob(u[1000:], x[1000:])).mean()
        rows.append(
            {"cells": cells, "pairs": pairs, "factors": auto.factors, "lead over factors=0": lead}
        )
    table("no common cause", rows)


def slow_population(
    seed: list[int], rho: np.ndarray, cells: int = 20, trials: int = 120
) -> pd.DataFrame:
    """Trials of AR(0.93) noise, in which every pair has the correlation `rho` at each frame."""
    rows, rng = trials * len(rho), np.random.default_rng(seed)
    noise = rng.standard_normal((rows + 200, cells + 1))
    noise = signal.lfilter([np.sqrt(1 - 0.93**2)], [1, -0.93], noise, axis=0)[200:]
    share = np.tile(rho, trials)[:, None]
    z = np.sqrt(share) * noise[:, :1] + np.sqrt(1 - share) * noise[:, 1:]
    trial, frame = np.divmod(np.arange(rows), len(rho))
    return pd.DataFrame(z).add_prefix("c").assign(frame=frame, trial=trial)


def entropy(given: argparse.Namespace) -> None:
    rho, frames, rows = np.linspace(0.15, 0.27, 71), np.array([0, 18, 35, 52, 70]), []
    truth = (np.log2(1 + 19 * rho[frames]) + 19 * np.log2(1 - rho[frames])) / 2
    for seed in range(given.repeats):
        vine = pc.fit(slow_population([given.seed, seed], rho), "frame", groups="trial").vine
        found = vine.entropy(frames, draws=200)
        covers = (found.lower < truth) & (truth < found.upper)
        rows.append(
            pd.DataFrame({"frame": frames, "truth": truth, "bits": found.value, "covers": covers})
        )
        rows[-1] = rows[-1].assign(error=np.abs(found.value / truth - 1), factors=vine.factors)
    table("the entropy along a trial", pd.concat(rows).groupby("frame", as_index=False).mean())


def growth(given: argparse.Namespace) -> None:
    rows = []
    for cells in (30, 300):
        with Meter() as meter:
            pc.fit(population(cells, 5000, given.seed)[0], "x")
        rows.append({"cells": cells, "seconds": meter.seconds, "GB": meter.gigabytes})
    table("5,000 rows", rows)


WORKS = {
    "forty": lambda given: simulated(40, 1500, given),
    "thousand": lambda given: simulated(1000, 5000, given),
    "counts": lambda given: simulated(1000, 5000, given, counts=True),
    **{work.__name__: work for work in (none, entropy, growth, odour, directions)},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", default=list(WORKS))
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--commit", default="cb3f80c")
    given = parser.parse_args()
    warnings.simplefilter("ignore", pc.CopulaWarning)
    for name in given.works:
        WORKS[name](given)


if __name__ == "__main__":
    main()
