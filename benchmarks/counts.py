"""Counts and other ties: `python -m benchmarks.counts [recovery] [spikes] [all_units] [speed]`."""

import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pyrocopula as pc
from benchmarks.report import check, recording

MARGINS = {
    "binary, 10% ones": [stats.bernoulli(0.1)] * 2,
    "binary, 50% ones": [stats.bernoulli(0.5)] * 2,
    **{f"Poisson, mean {mean}": [stats.poisson(mean)] * 2 for mean in (0.3, 1, 5)},
    "binary with continuous": [stats.bernoulli(0.3), stats.norm()],
}


def correlated_uniforms(rho: Any, rows: int, rng: np.random.Generator) -> np.ndarray:
    first, noise = rng.normal(size=(2, rows))
    return stats.norm.cdf(np.column_stack([first, rho * first + np.sqrt(1 - rho**2) * noise]))


def tuned_counts(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Two units that fire near the angle 1, with ρ = 0.5 everywhere; and the angles."""
    angle = rng.uniform(0, 2 * np.pi, 4000)
    rate = 0.02 + 10 * np.exp(5 * (np.cos(angle - 1) - 1))
    return stats.poisson(rate[:, None]).ppf(correlated_uniforms(0.5, 4000, rng)), angle


def recovery() -> None:
    for name, margins in MARGINS.items():
        found = []
        for seed in range(1, 21):
            u = correlated_uniforms(0.6, 5000, np.random.default_rng(seed))
            y = np.column_stack([m.ppf(column) for m, column in zip(margins, u.T, strict=True)])
            found.append(pc.fit(y, mixture="gaussian").vine.pair("y1", "y2").at().rho.item())
        check(f"{name}, mean rho", np.mean(found), "0.6 ± 0.03", abs(np.mean(found) - 0.6) < 0.03)
    covered, bits = [], []
    for seed in range(1, 21):
        vine = pc.fit(*tuned_counts(np.random.default_rng(seed)), period=2 * np.pi, blocks=20).vine
        band = vine.pair("y1", "y2").curves([1, 1 + np.pi])
        covered.append(((band["tau_lower"] < 1 / 3) & (band["tau_upper"] > 1 / 3)).all())
        bits.append(vine.mutual_information().value)
    print(f"tuned counts: both bands hold τ in {sum(covered)} of 20; {np.mean(bits):.4f} bits")


def head_direction(units: int) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    """Training rows, held-out rows, and the options of the fit."""
    data = pd.read_csv(recording("head_direction_spikes.csv.gz")).dropna()
    cells = data.select_dtypes("integer").sum().nlargest(units).index
    data, block = data[:8000], np.arange(8000) // 150
    held = block % 4 == 0
    options = {"x": "angle", "columns": list(cells), "period": 2 * np.pi, "groups": block[~held]}
    return data[~held], data[held], options


def spikes(units: int = 8) -> None:
    import pyvinecopulib as pv

    train, test, options = head_direction(units)
    start = time.perf_counter()
    model = pc.fit(train, **options)
    print(f"{units} units: {len(model.vine.edges)} edges in {time.perf_counter() - start:.0f} s")
    apart = sum(m.log_prob(test[name], test["angle"]) for name, m in model.margins.items())
    gain = np.mean(model.log_prob(test) - apart)
    print(f"the copula's held-out gain: {gain:.4f} nats a row")
    if hasattr(model, "intervals"):  # so that an older release can run this too
        seen, new = (np.asfortranarray(np.hstack(model.intervals(d)[::-1])) for d in (train, test))
        families = [
            getattr(pv.BicopFamily, name)
            for name in ("indep", "gaussian", "frank", "clayton", "gumbel")
        ]
        controls = pv.FitControlsVinecop(
            family_set=families,
            num_threads=2,
            select_trunc_lvl=units > 8,
            selection_criterion="mbic" if units > 8 else "aic",
        )
        peer = pv.Vinecop.from_data(seen, var_types=["d"] * len(model.names), controls=controls)
        theirs = np.log(peer.pdf(new)).mean()
        check("pyvinecopulib's", float(theirs), "less than ours", gain > theirs)


def all_units() -> None:
    spikes(62)


def speed() -> None:
    """Run it under two releases to compare them."""
    train, test, options = head_direction(20)
    start = time.perf_counter()
    model = pc.fit(train, **options, mixture="gaussian", max_trees=3)
    print(f"fit of {len(model.vine.edges)} edges: {time.perf_counter() - start:.1f} s")
    for name, call in {
        "decode": lambda: model.decode(test),
        "information": model.mutual_information,
    }.items():
        start = time.perf_counter()
        call()
        print(f"{name}: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.CopulaWarning)
    for benchmark in (recovery, spikes, all_units, speed):
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            benchmark()
