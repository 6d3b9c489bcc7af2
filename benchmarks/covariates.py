"""Several covariates: accuracy, bands, tests, pooling over subjects, forecasts and speed."""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed
from scipy.special import ndtr

import pyrocopula as pc
from pyrocopula.distributions.gaussian import CORRELATION_LINK

USEFUL = "s(angle, period=360) + speed + odor"
FIVE = USEFUL + " + pupil + time"
Result = dict[str, float]


def pairs(rho: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    first, other = rng.standard_normal((2, len(rho)))
    return ndtr(np.column_stack([first, rho * first + np.sqrt(1 - rho**2) * other]))


def covariates(rows: int, rng: np.random.Generator, correlation: float = 0.0) -> pd.DataFrame:
    """`pupil` has this correlation with `speed`."""
    speed, other = rng.standard_normal((2, rows))
    table = {"angle": rng.uniform(0, 360, rows), "odor": rng.choice(list("ABC"), rows)}
    pupil = correlation * speed + np.sqrt(1 - correlation**2) * other
    return pd.DataFrame(table | {"speed": speed, "pupil": pupil, "time": rng.random(rows)})


def effects(x: pd.DataFrame) -> pd.DataFrame:
    """Each term's part of atanh ρ."""
    odor = x["odor"].map({"A": 0.1, "B": 0.3, "C": 0.5}).astype(float)
    angle = 0.4 * np.sin(np.radians(x["angle"]))
    return pd.DataFrame({"angle": angle, "speed": 0.3 * np.tanh(x["speed"]), "odor": odor})


def additive(rng: np.random.Generator, correlation: float) -> Result:
    """The Gaussian's link is not tanh, so a term's band is judged by τ along it."""
    x, new = covariates(10_000, rng, correlation), covariates(10_000, rng, correlation)
    rho, new_rho = (np.tanh(effects(table).sum(axis=1).to_numpy()) for table in (x, new))
    u, new_u = pairs(rho, rng), pairs(new_rho, rng)
    three, five = (pc.fit_pair(u, x, terms=terms, mixture="gaussian") for terms in (USEFUL, FIVE))
    result = {"RMSE of ρ": np.sqrt(np.mean((three.at(new).rho.numpy() - new_rho) ** 2))}
    result["cost of two useless"] = np.mean(three.log_prob(new_u, new) - five.log_prob(new_u, new))
    p_values = five.terms().set_index("term")["p_value"]
    result |= {f"{name} significant": p_values[name] < 0.05 for name in ("pupil", "time")}
    typical = {"angle": 180.0, "speed": 0.0, "odor": "B", "pupil": 0.0, "time": 0.5}
    for name in ("angle", "speed", "odor", "pupil"):
        at = pd.DataFrame(typical | {name: x[name][:100]})
        tau, band = 2 / np.pi * np.arcsin(np.tanh(effects(at).sum(axis=1))), five.curves(at)
        inside = (band["tau_lower"] <= tau.to_numpy()) & (tau.to_numpy() <= band["tau_upper"])
        result[f"τ along {name} covered"] = inside.mean()
    return result


def latent_terms(rng: np.random.Generator, correlation: float) -> Result:
    """With the sum taken before the Gaussian's own link, each term has a true effect."""
    x = covariates(10_000, rng, correlation)
    truth = effects(x).assign(pupil=0.15 * x["pupil"] * (correlation > 0))
    rho = CORRELATION_LINK(torch.tensor(truth.sum(axis=1).to_numpy())).numpy()
    pair = pc.fit_pair(pairs(rho, rng), x, terms=USEFUL + " + pupil", mixture="gaussian")
    result = {}
    for name, values in (truth - truth.mean())[:200].items():
        band = pair.effect(name, x[:200]).filter(like="rho_").to_numpy().T
        result[f"{name} covered"] = np.mean((band[0] <= values) & (values <= band[1]))
    return result


def subjects(rng: np.random.Generator, spread: float) -> Result:
    """Eight subjects of 300 rows, whose offsets and phases differ by about `spread`."""
    offset, phase = spread * rng.standard_normal((2, 8))

    def draw(rows: int) -> tuple[np.ndarray, pd.DataFrame]:
        subject, x = np.arange(8).repeat(rows), rng.random(8 * rows)
        latent = 0.3 + offset[subject] + 0.5 * np.sin(2 * np.pi * x + 2 * phase[subject])
        return pairs(np.tanh(latent), rng), pd.DataFrame({"x": x, "subject": subject})

    (u, x), (new_u, new), fit = draw(300), draw(2000), partial(pc.fit_pair, mixture="gaussian")
    shared = fit(u, x, terms="s(x, by=subject)")
    score = shared.log_prob(new_u, new).mean()
    apart = [
        fit(u[x["subject"] == k], x["x"][x["subject"] == k])
        .log_prob(new_u[new["subject"] == k], new["x"][new["subject"] == k])
        .mean()
        for k in range(8)
    ]
    return {
        "gain over one fit": score - fit(u, x["x"]).log_prob(new_u, new["x"]).mean(),
        "gain over eight fits": score - np.mean(apart),
        "p_differs < 0.05": shared.summary()["p_differs"][0] < 0.05,
    }


def forecast() -> None:
    from skfolio.datasets import load_sp500_dataset

    prices = load_sp500_dataset()[["AAPL", "JPM", "KO", "PFE", "XOM"]]
    returns = (100 * np.log(prices).diff().dropna()).rename_axis("date").reset_index()
    past, future = returns[returns["date"] < "2018"], returns[returns["date"] >= "2018"]
    along = pc.fit(past, "date").log_prob(future)
    static = pc.fit(past.drop(columns="date")).log_prob(future)
    months = pd.Series(along - static).groupby(np.arange(len(future)) // 21).mean()
    print(f"2018–22, nats a day: {along.mean():.2f} along the date, {static.mean():.2f} with no x")
    print(f"  difference {np.mean(along - static):.3f} ± {months.sem():.3f} (by months)")


def speed() -> None:
    def seconds(call: Callable[[], object]) -> float:
        times = []
        for _ in range(3):
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
        return min(times)

    rng, found = np.random.default_rng(0), {}
    for rows in (10_000, 100_000):
        x = covariates(rows, rng)
        u = pairs(np.tanh(effects(x).sum(axis=1).to_numpy()), rng)
        for name, terms in (("one", "s(angle, period=360)"), ("five", FIVE)):
            found[name, rows] = seconds(partial(pc.fit_pair, u, x, terms=terms))
            print(f"{name} terms, {rows:,} rows: {found[name, rows]:.2f} s")
    if folder := os.environ.get("PYROCOPULA_DATA"):
        table = pd.read_csv(Path(folder, "v1_behaviour.csv"))
        table["neuron_60"] = pd.read_csv(Path(folder, "v1_pairs_uniform.csv"))["neuron_60"]
        fit = partial(pc.fit, table, "position + velocity", columns=["lick_rate", "neuron_60"])
        print(f"lick_rate with neuron_60 along position + velocity: {seconds(fit):.1f} s")


CASES: dict[str, Callable[[np.random.Generator], Result]] = {
    "additive": partial(additive, correlation=0.0),
    "additive, correlated": partial(additive, correlation=0.8),
    "terms": partial(latent_terms, correlation=0.0),
    "terms, correlated": partial(latent_terms, correlation=0.8),
    "subjects, similar": partial(subjects, spread=0.15),
    "subjects, identical": partial(subjects, spread=0.0),
}


def quietly(case: Callable[[np.random.Generator], Result], seed: int) -> Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.CopulaWarning)
        return case(np.random.default_rng([15, seed]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "forecast", "speed"])
    parser.add_argument("--fits", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=-1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.CopulaWarning)
    for name in arguments.cases:
        if name not in CASES:
            {"forecast": forecast, "speed": speed}[name]()
            continue
        seeds = arguments.first_seed + np.arange(arguments.fits)
        jobs = (delayed(quietly)(CASES[name], seed) for seed in seeds)
        table = pd.DataFrame(Parallel(arguments.workers)(jobs)).astype(float)
        print(
            f"{name}:",
            "; ".join(f"{c} {v.mean():.4f} ± {v.sem():.4f}" for c, v in table.items()),
            flush=True,
        )


if __name__ == "__main__":
    main()
