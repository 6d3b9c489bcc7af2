"""The screen's error rates, and selection on real recordings judged on held-out trials."""

import numpy as np
import pandas as pd
import torch

import pyrocopula as pc
from benchmarks.peers import static
from benchmarks.report import check, recording, table
from pyrocopula.distributions import GaussianCopula

PAIRS = {"neurons": ["neuron_3", "neuron_63"], "licks": ["licks", "neuron_60"]}


def is_dependent(u, x, **options) -> bool:
    return pc.fit_pair(u, x, **options).mixture != "independence"


def screen() -> None:
    rng = np.random.default_rng(0)
    for n in (200, 5000):
        rate = np.mean([is_dependent(rng.random((n, 2)), rng.random(n)) for _ in range(500)])
        check(f"independent data called dependent, n = {n}", rate, "≤ 0.02", rate <= 0.02)
    x = np.linspace(0, 1, 5000)
    changing = GaussianCopula(torch.tensor(0.3 * np.sin(2 * np.pi * x)))
    crossed = pc.simulate.mixture_copula("clayton+clayton_90", x)
    for name, copula in {"clayton+clayton_90": crossed, "ρ = 0.3 sin 2πx": changing}.items():
        draws = (copula.inverse_rosenblatt(torch.tensor(rng.random((5000, 2)))) for _ in range(30))
        found = sum(is_dependent(u, x) for u in draws)
        check(f"{name} found, n = 5000", f"{found} of 30", "every time", found == 30)


def shifted_cells(draws: int = 400) -> None:
    data = pd.read_csv(recording("odor_calcium.csv.gz"))
    cells = [name for name in data if name.startswith("cell")]
    u = pc.fit(data, x="frame", groups="trial", columns=cells, max_trees=0).transform(data).values
    frames, trials = data.frame.nunique(), data.trial.nunique()
    rng = np.random.default_rng(0)
    grouped, plain = [], []
    for draw in range(draws):
        first, second = rng.choice(len(cells), 2, replace=False)
        shifted = np.roll(u[:, second], frames * rng.integers(1, trials))
        pair = np.column_stack([u[:, first], shifted])
        grouped.append(is_dependent(pair, data.frame, groups=data.trial))
        if draw < 40:
            plain.append(is_dependent(pair, data.frame))
    rate = np.mean(grouped)
    check(f"shifted cells called dependent, with groups ({draws})", rate, "≤ 0.05", rate <= 0.05)
    print(f"       the same without groups ({len(plain)}): {np.mean(plain):.2f}")


def real_pairs() -> None:
    data = pd.read_csv(recording("v1_pairs_uniform.csv"))
    authors = pd.read_csv(recording("v1_pairs_entropy.csv"))
    for (name, columns), target in zip(PAIRS.items(), (-0.031, -0.041), strict=True):
        pair = pc.fit_pair(data[columns], data.position, serial=False)
        waic = pair.waic(data[columns], data.position)
        check(f"{name}: WAIC of {pair.mixture}", waic, f"≤ {target}", waic <= target)
        entropy = pair.entropy(authors.position).value
        agreement = np.corrcoef(entropy, authors[f"{name}_mean"])[0, 1]
        check(
            f"{name}: entropy's correlation with the authors'",
            agreement,
            "≥ 0.85",
            agreement >= 0.85,
        )
        if name == "licks":
            peak = authors.position[np.argmin(entropy)]
            check("licks: strongest dependence at, cm", peak, "120–140", 120 <= peak <= 140)


def held_out_trials() -> None:
    data = pd.read_csv(recording("v1_pairs_uniform.csv"))
    rows = []
    for name, columns in PAIRS.items():
        for grouped in (True, False):

            def fit(part: pd.DataFrame, columns=columns, grouped=grouped) -> pc.PairModel:
                return pc.fit_pair(
                    part[columns],
                    part.position,
                    groups=part.trial if grouped else None,
                    serial=grouped,
                )

            ours, theirs = [], []
            for fold in range(5):
                test, train = data[data.trial % 5 == fold], data[data.trial % 5 != fold]
                ours.append(fit(train).log_prob(test[columns], test.position).mean())
                peer = static.select_pair(train[columns].values, static.PAPER_FAMILIES)
                theirs.append(static.mean_log_density(peer, test[columns].values))
            whole = fit(data).summary().iloc[0]
            row = {
                "pair": name,
                "groups": grouped,
                "mixture": whole.mixture,
                "held out": np.mean(ours),
            }
            row |= {"reported": whole.get("gain", -whole.waic), "se": whole.get("gain_se", np.nan)}
            rows.append(row | {"pyvinecopulib": np.mean(theirs)})
    table("Log-density on held-out trials (folds trial % 5), nats a row", rows)
    for row in (row for row in rows if row["groups"]):
        gap, limit = abs(row["reported"] - row["held out"]), 2 * row["se"]
        check(f"{row['pair']}: reported gain less held-out", gap, f"≤ {limit:.3g}", gap <= limit)
        if row["pair"] == "licks":
            check(
                "licks: held-out log-density", row["held out"], "≥ 0.035", row["held out"] >= 0.035
            )


def main() -> None:
    screen()
    real_pairs()
    held_out_trials()
    shifted_cells()


if __name__ == "__main__":
    main()
