"""Check the information estimators' bias, stated errors and speed, and run them on a recording.

python -m benchmarks.information_checks [null] [one_column] [errors] [speed] [odor]
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr

import pyrocopula as pc
from benchmarks.report import check, recording, table
from pyrocopula.api.information import METHODS
from pyrocopula.distributions import ClaytonCopula, GaussianCopula, GumbelCopula, MixtureCopula
from pyrocopula.information.edge_entropy import VineEntropy
from pyrocopula.information.integration import Integration

ROWS = 10_000
RUNS = 100


def null():
    """Ten columns that have nothing to do with x, and may have to do with each other."""
    for rho in (0.0, 0.5):
        rng = np.random.default_rng(0)
        x, shared, own = rng.random(ROWS), *np.split(rng.standard_normal((ROWS, 11)), [1], axis=1)
        y = np.exp(np.sqrt(rho) * shared + np.sqrt(1 - rho) * own)
        what = f"y independent of x, ρ = {rho}"
        value = pc.mutual_information(y, x=x, tolerance=0.001).value
        check(f"{what}, integrated", value, "under 0.02", value < 0.02)
        held = pc.mutual_information(y, x=x, method="held_out")
        limit = 2 * held.se
        check(f"{what}, held_out", held.value, f"at most 2 se, {limit:.2g}", held.value <= limit)


def _noisy_copy(rows, seed):
    x, noise = np.random.default_rng(seed).standard_normal((2, rows))
    return 0.75 * x + np.sqrt(1 - 0.75**2) * noise, x


def one_column():
    """y = x + noise, under increasing transforms."""
    (y, x), truth = _noisy_copy(ROWS, 0), -np.log2(1 - 0.75**2) / 2
    forms = {"y": y, "exp(3y)": np.exp(3 * y), "y³": y**3, "Φ(y)": ndtr(y), "y + ⌊y⌋": y + y // 1}
    for (name, values), method in itertools.product(forms.items(), ("integrated", "held_out")):
        value = pc.mutual_information(values, x=x, method=method, tolerance=0.002).value
        check(f"{name}, {method}", value, f"{truth:.3f} ± 0.04", abs(value - truth) <= 0.04)


def _compare_with_spread(what, estimates, error):
    spread = np.std([estimate.value for estimate in estimates], ddof=1)
    ratio = float(np.mean([getattr(estimate, error) for estimate in estimates]) / spread)
    check(f"{what}, .{error} over the spread", ratio, "within × 1.5", 1 / 1.5 <= ratio <= 1.5)


def _trials(seed):
    """30 trials of two columns whose noise is correlated in time, and between the columns."""
    noise = np.random.default_rng(seed).standard_normal((30, 20, 2))
    for step in range(1, 20):
        noise[:, step] = 0.8 * noise[:, step - 1] + 0.6 * noise[:, step]
    (a, b), x = noise.reshape(-1, 2).T, np.tile(np.linspace(0, 1, 20), 30)
    columns = {"a": a + 2 * x, "b": 0.6 * a + 0.8 * b + np.sin(6 * x)}
    return pd.DataFrame(columns | {"x": x, "trial": np.arange(600) // 20})


def errors():
    """Stated errors against the spread over 100 seeds, or over 100 data sets."""
    model = pc.fit(pc.simulate.recording(20), x="position", groups="trial")
    measures = {
        "vine.entropy(130)": lambda seed: model.vine.entropy(130, seed=seed),
        "vine.entropy()": lambda seed: model.vine.entropy(seed=seed),
        "model.entropy(130)": lambda seed: model.entropy(130, seed=seed),
        "vine.mutual_information()": lambda seed: model.vine.mutual_information(seed=seed),
        "model.mutual_information()": lambda seed: model.mutual_information(seed=seed),
    }
    for what, measure in measures.items():
        _compare_with_spread(what, [measure(seed) for seed in range(RUNS)], "mc_se")
    with warnings.catch_warnings(action="ignore", category=pc.CopulaWarning):
        options = {"method": "held_out", "grid_size": 32}
        rows = [pc.mutual_information(*_noisy_copy(500, seed), **options) for seed in range(RUNS)]
        _compare_with_spread("held_out, 500 independent rows", rows, "se")
        trials = [
            pc.mutual_information(_trials(seed), "x", groups="trial", **options)
            for seed in range(RUNS)
        ]
        _compare_with_spread("held_out, 30 trials of 20 rows", trials, "se")


def _seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def speed():
    """Information from fitted vines, and the entropy of a large known one."""
    for name in ("equicorrelated_gaussian", "morphed_gaussian"):
        vine = pc.fit_vine(*getattr(pc.simulate, name)(ROWS, 10))
        seconds = _seconds(vine.mutual_information)
        check(f"information of {name}, 10 dimensions, s", seconds, "under 5", seconds < 5)
    wave = torch.linspace(0.1, 1, 50, dtype=torch.float64)
    kinds = [GaussianCopula(0.8 * wave), GumbelCopula(1 + wave, rotation=180)]
    kinds.append(MixtureCopula([kinds[0], ClaytonCopula(3 * wave, rotation=90)], [0.6, 0.4]))
    edges = dict(zip(itertools.combinations(range(36), 2), itertools.cycle(kinds), strict=False))
    seconds = _seconds(
        lambda: VineEntropy(edges.__getitem__, list(edges), 50, None, Integration(0.036))
    )
    check("entropy of 630 edges at 50 values of x, s", seconds, "under 60", seconds < 60)


def odor():
    """Information about the frame in 10 cells, and the error of decoding it in unseen trials."""
    data = pd.read_csv(recording("odor_calcium.csv.gz"))
    cells = [name for name in data if name.startswith("cell")][:10]
    shared = {"x": "frame", "groups": "trial", "columns": cells}
    runs = [{"method": method} for method in METHODS] + [{"method": "mine", "hidden": 500}]
    frames = [pc.mutual_information(data, **shared, **run).to_frame() for run in runs]
    results = pd.concat(frames).rename_axis("estimate").reset_index()
    results.loc[len(runs) - 1, "estimate"] += " 500"
    table("Ten cells of odor_calcium.csv.gz: information about the frame, in bits", results)

    trial = pd.factorize(data.trial)[0]
    shifts = np.random.default_rng(0).integers(data.frame.nunique(), size=trial.max() + 1)
    shifted = (data.frame + shifts[trial]) % data.frame.nunique()
    control = pc.mutual_information(data[cells], x=shifted, method="ksg").value
    print(f"KSG with each trial's frames shifted at random, where the truth is 0: {control:.3f}")

    held = trial % 5 == 0
    posterior = pc.fit(data[~held], **shared).decode(data[held])
    frames, truth = posterior.columns.to_numpy(), data.frame[held].to_numpy()
    guesses = {
        "posterior median": frames[(posterior.cumsum(axis=1) >= 0.5).to_numpy().argmax(axis=1)],
        "posterior mode": frames[posterior.to_numpy().argmax(axis=1)],
        "chance: the middle frame": np.median(frames),
        "chance: a random frame": frames[:, None],
    }
    misses = {name: np.abs(guess - truth) for name, guess in guesses.items()}
    rows = [{"guess": k, "median": np.median(v), "mean": v.mean()} for k, v in misses.items()]
    table("Absolute error of the decoded frame in every fifth trial, held out", rows)


def main():
    parts = {part.__name__: part for part in (null, one_column, errors, speed, odor)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in names:
        parts[name]()


if __name__ == "__main__":
    main()
