"""How often the default findings are wrong, on random cases with known answers.

python -m benchmarks.findings [pairs] [conditions] [confounds] [independent] [information]
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import pyrocopula as pc
from benchmarks.ingredients import DEPENDENCE, FAMILY, LAYOUT, MARGIN, MEMORY, TUNING
from benchmarks.report import output

Found = dict[str, float]
QUIET = {"workers": 1, "progress": False}
PLACES = np.linspace(0, 0.75, 4)
LEVEL = 0.05


class Case:
    """One ingredient from each table. `chosen` names those that have been asked for."""

    def __init__(self, seed: int, layouts: tuple[str, ...] = tuple(LAYOUT)) -> None:
        self.rng, self.chosen = np.random.default_rng([23, seed]), dict[str, str]()
        self.rows = self.pick("rows", {str(rows): rows for rows in (600, 2000, 5000)})
        self.layout = self.pick("layout", {name: LAYOUT[name] for name in layouts})(
            self.rng, self.rows
        )
        self.x, self.trial = self.layout.x, self.layout.trial

    def pick(self, kind: str, table: dict):
        return table[self.chosen.setdefault(kind, str(self.rng.choice(list(table))))]

    def noise(self, columns: int) -> np.ndarray:
        return self.pick("memory", MEMORY)(self.rng, (self.rows, columns), self.trial)

    def drives(self, columns: int) -> np.ndarray:
        return np.column_stack(
            [self.pick("tuning", TUNING)(self.rng, self.x) for _ in range(columns)]
        )

    def uniforms(self, tau: np.ndarray) -> np.ndarray:
        u, p = special.ndtr(self.noise(2)).T
        return np.column_stack([u, self.pick("family", FAMILY)(u, p, tau) if tau.any() else p])

    def values(self, u: np.ndarray, drives: np.ndarray) -> np.ndarray:
        return self.pick("margin", MARGIN)(u.clip(1e-12, 1 - 1e-12), drives)

    def arguments(self, values: np.ndarray, **covariates: np.ndarray) -> dict:
        """For `fit` or `pairwise`, apart from x."""
        table = pd.DataFrame(values).add_prefix("y").assign(x=self.x, **covariates)
        groups = self.trial[self.layout.stored] if self.layout.is_named else None
        return {"data": table.iloc[self.layout.stored], "groups": groups, **QUIET}


def when(applies: bool, value: float) -> float:
    return float(value) if applies else np.nan


def pairs(case: Case) -> Found:
    """The tests, the interval of the mean τ, its band, and a contrast."""
    tau = case.pick("dependence", DEPENDENCE)(case.rng)
    truth = case.chosen["dependence"]
    arguments = case.arguments(case.values(case.uniforms(tau(case.x)), case.drives(2)))
    found = pc.pairwise(x="x", **arguments)
    row, pair, varies = found.summary().iloc[0], found.pair(0, 1), truth in ("rising", "bump")
    band, change = pair.curves(PLACES), pair.contrast(0.25, 0.75)
    result = {
        "false dependence": when(truth == "none", row.p_dependent < LEVEL),
        "false change": when(not varies, row.p_varies < LEVEL),
        "interval misses": float(not row.tau_lower <= tau(case.x).mean() <= row.tau_upper),
        "band misses": np.mean((band.tau_lower > tau(PLACES)) | (band.tau_upper < tau(PLACES))),
        "contrast misses": float(not change.lower <= tau(0.75) - tau(0.25) <= change.upper),
        "finds dependence": when(truth != "none", row.p_dependent < LEVEL),
        "finds change": when(varies, row.p_varies < LEVEL),
    }
    if case.chosen["memory"] == "none":
        plain = pc.pairwise(x="x", serial=False, **arguments).summary().iloc[0]
        result["wider"] = (row.tau_upper - row.tau_lower) / (plain.tau_upper - plain.tau_lower) - 1
    return result


def conditions(case: Case) -> Found:
    """`by=`: each trial has a label and a τ of its own, and the labels differ in tuning."""
    count, differs = case.trial.max() + 1, case.pick("labels", {"alike": False, "differ": True})
    label = (case.rng.permutation(count) % case.rng.integers(2, 4))[case.trial]
    tau = 0.25 + case.rng.uniform(-0.15, 0.15, count)[case.trial] + 0.25 * differs * (label == 0)
    values = case.values(case.uniforms(tau), case.drives(2) * (1 - 0.4 * label[:, None]))
    row = pc.pairwise(x="s(x, by=label)", **case.arguments(values, label=label)).summary().iloc[0]
    return {
        "false difference": when(not differs, row.p_differs < LEVEL),
        "finds difference": when(differs, row.p_differs < LEVEL),
        "untested": float(np.isnan(row.p_differs)),
    }


def confounds(case: Case) -> Found:
    """`adjust=`: independent columns follow a second covariate, which also scales their tuning."""
    speed = MEMORY["short"](case.rng, (case.rows, 1), case.trial)
    label = case.rng.permutation(case.rows)[case.trial, None] % 2
    other, size = case.pick(
        "confound", {"speed": (speed, np.tanh(speed)), "label": (label, 2 * label - 1)}
    )
    drives = case.drives(2) * (0.5 + 0.5 * size) + 0.4 * size
    values = case.values(special.ndtr(case.noise(2)), drives)
    other = other[:, 0] if case.chosen["confound"] == "speed" else other[:, 0].astype(str)
    row = pc.pairwise(x="x", adjust="z", **case.arguments(values, z=other)).summary().iloc[0]
    return {
        "false dependence": float(row.p_dependent < LEVEL),
        "interval misses": float(not row.tau_lower <= 0 <= row.tau_upper),
    }


def independent(case: Case) -> Found:
    """`fit` and `pairwise` on six independent columns."""
    arguments = case.arguments(case.values(special.ndtr(case.noise(6)), case.drives(6)))
    model, table = pc.fit(x="x", **arguments), pc.pairwise(x="x", **arguments).summary()
    return {
        "any pair": float((table.q_dependent <= LEVEL).any()),
        "any edge": float(len(model.vine.edges) > 0),
        "entropy under −0.03": float(model.vine.entropy().value < -0.03),
    }


def information(case: Case) -> Found:
    """`fit` on four transformed Gaussian columns, whose entropy and information are known."""
    rho, means = case.pick("rho", {"0": 0.0, "0.5": 0.5}), case.drives(4) / 2
    root = np.linalg.cholesky(rho + (1 - rho) * np.eye(4))
    model = pc.fit(x="x", **case.arguments(np.sinh(means + case.noise(4) @ root.T)))
    centres = np.linalg.solve(
        root, means[case.x.argsort()[case.rows // 400 :: case.rows // 200]].T
    ).T
    noise = case.rng.standard_normal((50, *centres.shape))
    noise = np.concatenate([noise, -noise])
    logs = -0.5 * np.square((centres + noise)[:, :, None] - centres).sum(-1)
    nats = -0.5 * np.square(noise).sum(-1) - special.logsumexp(logs, 2, 1 / len(centres))
    bits = nats.mean() / np.log(2)
    found, entropy = model.mutual_information(), model.vine.entropy(draws=40, tolerance=0.01)
    is_flat, error = case.chosen["tuning"] == "flat", np.hypot(found.se, found.mc_se)
    return {
        "bits in noise": when(is_flat, found.value),
        "over 0.05 bits in noise": when(is_flat, found.value > 0.05),
        "information too high": float(found.value > bits + 2 * error),
        "information too low": float(found.value < bits - 2 * error),
        "entropy misses": when(
            rho > 0, not entropy.lower <= np.log2(root.diagonal()).sum() <= entropy.upper
        ),
    }


# Each question, how many cases it gets, and the layouts that suit it.
QUESTIONS: dict[str, tuple[Callable[[Case], Found], int, tuple[str, ...]]] = {
    "pairs": (pairs, 1000, tuple(LAYOUT)),
    "conditions": (conditions, 300, ("skewed", "trials", "few trials", "shuffled trials")),
    "confounds": (confounds, 200, tuple(LAYOUT)),
    "independent": (independent, 200, tuple(LAYOUT)),
    "information": (information, 200, tuple(LAYOUT)),
}


def answer(question: str, seed: int) -> dict:
    """A case's ingredients, as text, and its findings, as numbers."""
    ask, _, layouts = QUESTIONS[question]
    with warnings.catch_warnings(action="ignore", category=pc.CopulaWarning):
        found = ask(case := Case(seed, layouts))
    return case.chosen | found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("questions", nargs="*", default=list(QUESTIONS))
    parser.add_argument("--first", type=int, default=100_000, help="the first seed")
    parser.add_argument("--cases", type=int, help="for each question")
    given = parser.parse_args()
    for question in given.questions:
        seeds = given.first + np.arange(given.cases or QUESTIONS[question][1])
        cases = pd.DataFrame(Parallel(-1)(delayed(answer)(question, s) for s in seeds), seeds)
        cases.to_csv(output(f"findings_{question}.csv"), index_label="seed")
        rates = cases.select_dtypes("number")
        each = {kind: rates.groupby(cases[kind]).mean() for kind in cases.drop(columns=list(rates))}
        overall = rates.agg(["mean", "sem"])
        print(
            f"\n{question}\n{pd.concat({'all': overall} | each).round(3).to_string()}", flush=True
        )


if __name__ == "__main__":
    main()
