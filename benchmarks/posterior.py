"""Accuracy of the curves and their bands, the guide against NUTS, the two engines, and R².

Run `python -m benchmarks.posterior`, or name some parts: curves, nuts, engines, r_squared.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam

import pyrocopula as pc
from benchmarks.report import check, recording, table

ROWS = 5000
MIXTURE = "gaussian+clayton_90"
SAMPLE = ("chain", "draw")
EDGES = [0, 60, 120, 140, 160]
AUTHORS = {
    ("neuron_3", "neuron_63"): [0.988, 0.972, 0.942, 0.983],
    ("licks", "neuron_60"): [0.991, 0.985, 0.991, 0.976],
}


def fitted(mixture: str, seed: int = 0) -> tuple[pc.PairModel, np.ndarray, np.ndarray]:
    u, x = pc.simulate.mixture(mixture, ROWS, seed=seed)
    return pc.fit_pair(u, x, mixture=mixture), u, x


def true_curves(mixture: str, x: np.ndarray) -> dict[str, torch.Tensor]:
    copula = pc.simulate.mixture_copula(mixture, x)
    if mixture == "gaussian":
        return {"gaussian.rho": copula.rho}
    gaussian, clayton = copula.components
    parameters = {"gaussian.rho": gaussian.rho, "clayton_90.theta": clayton.theta}
    return parameters | {"gaussian.weight": copula.weights[:, 0]}


def curves() -> None:
    grid, records = np.linspace(0, 1, 128), []
    for mixture in ("gaussian", MIXTURE):
        for seed in range(50):
            estimate = fitted(mixture, seed)[0].curves(grid)
            for name, values in true_curves(mixture, grid).items():
                truth = values.numpy()
                inside = (estimate[f"{name}_lower"] <= truth) & (truth <= estimate[f"{name}_upper"])
                rmse = np.sqrt(np.mean((estimate[name] - truth) ** 2))
                records.append((mixture, name, seed, rmse, inside.mean()))
    fits = pd.DataFrame(records, columns=["mixture", "curve", "seed", "rmse", "coverage"])
    by_curve = fits.groupby(["mixture", "curve"], sort=False)
    rows = pd.DataFrame(
        {
            "RMSE, 5 fits": by_curve["rmse"].apply(lambda rmse: rmse.iloc[:5].mean()),
            "RMSE, 50 fits": by_curve["rmse"].mean(),
            "coverage": by_curve["coverage"].mean(),
            "its s.e.": by_curve["coverage"].sem(),
        }
    )
    table("Curves against the truth", rows.reset_index())
    rmse, _, coverage, _ = rows.iloc[0]
    check("RMSE of rho over five seeds", rmse, "at most 0.035", rmse <= 0.035)
    check("coverage of rho's bands over 50 fits", coverage, "0.88 or more", coverage >= 0.88)


def nuts() -> None:
    rows = []
    for mixture, free, draws in (
        ("gaussian", False, 500),
        ("gaussian", True, 250),
        (MIXTURE, False, 400),
    ):
        pair, u, x = fitted(mixture)
        guide = pair.to_arviz(u, x, draws=2000)["posterior"]
        start = time.process_time()
        result = pair.nuts(u, x, draws=draws, hyperparameters=free)
        seconds = time.process_time() - start
        for name in guide.data_vars:
            exact = result["posterior"][name]
            shift = abs(guide[name].mean(SAMPLE) - exact.mean(SAMPLE)) / exact.std(SAMPLE)
            ratio = guide[name].std(SAMPLE) / exact.std(SAMPLE)
            rows.append(
                {
                    "mixture": mixture,
                    "hyperparameters": "sampled" if free else "held",
                    "curve": name,
                    "largest shift": float(shift.max()),
                    "width ratio": float(ratio.mean()),
                    "least": float(ratio.min()),
                    "most": float(ratio.max()),
                    "draws": 2 * draws,
                    "diverged": int(result["sample_stats"]["diverging"].sum()),
                    "CPU s": seconds,
                }
            )
    table("The guide against NUTS, in units of NUTS's s.d.", rows)
    shift, least, most = (rows[0][key] for key in ("largest shift", "least", "most"))
    check("the guide's mean from NUTS's", shift, "under 0.5 s.d.", shift < 0.5)
    check("its width", f"{least:.2f} to {most:.2f}", "0.7 to 1.3", 0.7 <= least <= most <= 1.3)


def pyro_elbo(pair: pc.PairModel, u: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """`Trace_ELBO` and its standard error, with the same noise at every call."""
    torch.manual_seed(0)
    objective = Trace_ELBO(25, vectorize_particles=True, max_plate_nesting=1)
    values = [-objective.loss(pair.model, pair.guide, x, u) for _ in range(12)]
    return np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))


def engines() -> None:
    continued, afresh = [], []
    for mixture in ("gaussian", MIXTURE):
        pair, u, x = fitted(mixture)
        for options in ({}, {"engine": "svi"}, {"engine": "svi", "batch_size": 500}):
            start = time.process_time()
            fit = pc.fit_pair(u, x, mixture=mixture, **options)
            cost = {"CPU s": time.process_time() - start, "converged": fit.converged}
            scores = {"ELBO": f"{fit.elbo:.1f}", "WAIC": fit.waic(u, x)}
            afresh.append({"mixture": mixture, "options": options, **scores, **cost})
        before, error = pyro_elbo(pair, u, x)
        svi = SVI(pair.model, pair.guide, ClippedAdam({"lr": 2e-3, "lrd": 0.99}), Trace_ELBO())
        for _ in range(500):
            svi.step(x, u)
        gain = (pyro_elbo(pair, u, x)[0] - before) / ROWS
        pyro.clear_param_store()
        elbos = {"pair.elbo": f"{pair.elbo:.2f}", "Trace_ELBO": f"{before:.2f} ± {error:.2f}"}
        continued.append({"mixture": mixture, **elbos, "gain a row": gain})
    table("The two engines", afresh)
    table("The default engine's fit in Pyro, and 500 more steps of SVI", continued)
    gain = max(row["gain a row"] for row in continued)
    check("gain from continuing with SVI", gain, "under 0.001 nats a row", gain < 0.001)


def r_squared() -> None:
    data, rows = pd.read_csv(recording("v1_pairs_uniform.csv")), []
    intervals = [f"{low}-{high}" for low, high in zip(EDGES, EDGES[1:], strict=False)]
    for names, published in AUTHORS.items():
        values = {("", "the authors'"): np.array(published)}
        for order in (names, names[::-1]):
            u = data[list(order)]
            with warnings.catch_warnings():
                # The authors also treat these rows as independent.
                warnings.filterwarnings("ignore", "Consecutive rows", pc.CopulaWarning)
                pair = pc.fit_pair(u, data["position"], serial=False)
            for average, method in ((False, "the paper's"), (True, "average=True")):
                values[order[0], method] = pair.r_squared(
                    u, data["position"], EDGES, average=average
                )
        for (given, method), scores in values.items():
            label = {"pair": " and ".join(names), "given": given, "R²": method}
            rows.append(label | dict(zip(intervals, scores, strict=True)))
            if given:
                shortfall = float(np.max(published - scores))
                what = f"R² given {given}, {method}: most below the authors'"
                check(what, shortfall, "at most 0.02", shortfall <= 0.02)
    table("R² by position, in cm", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (curves, nuts, engines, r_squared)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    chosen = parser.parse_args().parts
    if not set(chosen) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    for name in chosen:
        parts[name]()
