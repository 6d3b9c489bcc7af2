"""The whole model's posterior, from raw columns: its level, LOO, NUTS and calibration.

python -m benchmarks.whole [levels loo families nuts ranks sites] [--seed 0] [--repeats 20]
"""

import argparse
import itertools
import warnings
from collections.abc import Callable

import arviz as az
import numpy as np
import pandas as pd
import pyvinecopulib as pv
from joblib import Parallel, delayed
from scipy import stats

import pyrocopula as pc
from benchmarks.report import table

FAMILIES = ("gaussian", "frank", "clayton", "gumbel")
PLACES = np.linspace(0.05, 0.95, 10)


def copula(family: str, tau: float) -> pv.Bicop:
    kind = getattr(pv.BicopFamily, family)
    return pv.Bicop(kind, parameters=pv.Bicop(kind).tau_to_parameters(tau))


def uniforms(family: str, tau: float, rows: int, rng: np.random.Generator) -> np.ndarray:
    """By frailties or closed inverses, which reach further than pyvinecopulib's bounds."""
    p, noise = rng.random(rows), rng.exponential(size=(rows, 2))
    if family == "gaussian":
        rho, z = np.sin(np.pi / 2 * tau), rng.standard_normal((rows, 2))
        return stats.norm.cdf(z @ np.array([[1, rho], [0, np.sqrt(1 - rho**2)]]))
    if family == "clayton":
        theta = 2 * tau / (1 - tau)
        log_frailty = np.log(rng.gamma(1 + 1 / theta, size=rows)) + theta * np.log(p)
        return np.exp(-np.logaddexp(0, np.log(noise) - log_frailty[:, None]) / theta)
    if family == "gumbel":
        a, angle = 1 - tau, np.pi * p
        log_frailty = np.log(np.sin(a * angle)) - np.log(np.sin(angle)) / a
        log_frailty += (1 - a) / a * np.log(np.sin((1 - a) * angle) / rng.exponential(size=rows))
        return np.exp(-np.exp(a * (np.log(noise) - log_frailty[:, None])))
    theta = copula("frank", tau).parameters.item() if tau < 0.85 else 4 / (1 - tau) - 1.7
    q, base = rng.random(rows), np.exp(-theta * p)
    ratio = (q * np.exp(-theta) + (1 - q) * base) / (q + (1 - q) * base)
    return np.column_stack([p, -np.log(ratio) / theta])


class Case:
    """Two columns with tuned means and a constant copula."""

    def __init__(self, family: str, tau: float, rows: int, seed: list[int]) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.waves = rng.uniform([0.7, 3, 0], [1.5, 8, 7], (2, 3)).T
        self.u, x = uniforms(family, tau, rows, rng), rng.random(rows)
        y = stats.norm.ppf(self.u.clip(1e-15, 1 - 1e-15)) + self.mean(x)
        self.data = pd.DataFrame(y, columns=["a", "b"]).assign(x=x)

    def mean(self, x: np.ndarray) -> np.ndarray:
        size, speed, phase = self.waves
        return size * np.sin(speed * np.reshape(x, (-1, 1)) + phase)


def quietly(work: Callable, *arguments: object) -> object:
    warnings.simplefilter("ignore")
    return work(*arguments)


def each(work: Callable, cases: list[tuple]) -> pd.DataFrame:
    return pd.DataFrame(Parallel(-1)(delayed(quietly)(work, *case) for case in cases))


def level(family: str, tau: float, rows: int, seed: list[int]) -> dict:
    case = Case(family, tau, rows, seed)
    model = pc.fit(case.data, "x", workers=1)
    pair, x = model.vine.pair("a", "b"), case.rng.random()
    band, scores = pair.curves(PLACES), case.rng.uniform(0, 1.5, 2)
    above = dict(zip("ab", case.mean(x)[0] + scores, strict=True))
    chance = model.probability(x, above=above, draws=100)
    truth = (uniforms(family, tau, 200_000, case.rng) > stats.norm.cdf(scores)).all(1).mean()
    plain = pc.pairwise(case.data, "x", workers=1).summary().iloc[0]
    return {
        "family": family,
        "tau": tau,
        "rows": rows,
        "band covers": ((band["tau_lower"] <= tau) & (tau <= band["tau_upper"])).mean(),
        "false change": pair.summary()["p_varies"].item() < 0.05,
        "probability covers": chance.lower <= truth <= chance.upper,
        "pairwise covers": plain["tau_lower"] <= tau <= plain["tau_upper"],
        "pairwise false change": plain["p_varies"] < 0.05,
    }


def levels(given: argparse.Namespace) -> None:
    grid = itertools.product(FAMILIES, (0.3, 0.6, 0.8, 0.94), (100, 400, 2000))
    cases = itertools.product(grid, range(given.repeats))
    found = each(level, [(*own, [given.seed, k]) for k, (own, _) in enumerate(cases)])
    keys = ["family", "tau", "rows"]
    table(f"{len(found)} cases", [found.drop(columns=keys).mean().to_dict()])
    for key in keys:
        means = found.drop(columns=set(keys) - {key}).groupby(key, as_index=False).mean()
        table(f"by {key}", means)


def loo_and_refits(rho: float, margins: str, seed: list[int]) -> dict:
    data = Case("gaussian", 2 / np.pi * np.arcsin(rho), 200, seed).data
    options = {"margins": margins, "mixture": "gaussian", "workers": 1}
    found = az.loo(pc.fit(data, "x", **options).to_arviz(data, draws=2000))
    total, folds = 0.0, np.arange(len(data)) % 40
    for fold in np.unique(folds):
        model = pc.fit(data[folds != fold], "x", **options)
        total += model.log_prob(data[folds == fold], draws=200).sum()
    elpd = found["elpd_loo"] if "elpd_loo" in dir(found) else found.elpd
    return {"rho": rho, "margins": margins, "loo": elpd, "se": found.se, "refits": total}


def loo(given: argparse.Namespace) -> None:
    grid = itertools.product((0.5, 0.9, 0.97, 0.99), ("normal", "fastkde"), range(2))
    cases = [(rho, kind, [given.seed, k]) for k, (rho, kind, _) in enumerate(grid)]
    found = each(loo_and_refits, cases)
    table("LOO beside 40 refits", found.assign(difference=found["loo"] - found["refits"]))


def picks(family: str, tau: float, seed: list[int]) -> dict:
    case = Case(family, tau, 200, seed)
    x, whole, known = case.data["x"], {}, {}
    for name in FAMILIES:
        whole[name] = pc.fit(case.data, "x", mixture=name, workers=1).to_arviz(case.data)
        known[name] = pc.fit_pair(case.u, x, mixture=name).to_arviz(case.u, x)
    right = (az.compare(own).index[0] == family for own in (whole, known))
    return {"tau": tau} | dict(zip(("raw columns", "known margins"), right, strict=True))


def families(given: argparse.Namespace) -> None:
    grid = itertools.product(FAMILIES, (0.5, 0.84, 0.91), range(max(1, given.repeats // 3)))
    found = each(picks, [(f, tau, [given.seed, k]) for k, (f, tau, _) in enumerate(grid)])
    table("az.compare picks the true family", found.groupby("tau", as_index=False).mean())


def beside_nuts(name: str, seed: int) -> dict:
    family, tau, rows, margins = MODELS[name]
    case = Case(family, tau, rows, [seed, list(MODELS).index(name)])
    data = case.data
    if margins == "poisson":
        data[["a", "b"]] = stats.poisson.ppf(case.u, 3 * np.exp(case.mean(data["x"]) / 2))
    if margins == "gamma":
        data[["a", "b"]] = stats.gamma.ppf(case.u, 4) * np.exp(case.mean(data["x"]) / 2)
    model = pc.fit(data, "x", margins=margins, mixture=family, serial=False, workers=1)
    both = model.to_arviz(data, draws=2000), model.nuts(data, draws=400)
    found = {"model": name}
    for what, wanted in {"margins": lambda n: "," not in n, "tau": lambda n: "tau" in n}.items():
        names = list(filter(wanted, map(str, both[0]["posterior"].data_vars)))
        ours, exact = (
            np.concatenate([own["posterior"][n].values for n in names], -1) for own in both
        )
        if what == "tau":
            # The bands allow for a change that the model's constant rules out.
            ours, exact = (own.mean(-1, keepdims=True) for own in (ours, exact))
        spread = exact.std((0, 1))
        apart = np.abs(ours.mean((0, 1)) - exact.mean((0, 1))) / spread
        found[f"{what}: means apart"] = np.sqrt(np.mean(apart**2))
        found[f"{what}: s.d. ratio"] = np.mean(ours.std((0, 1)) / spread)
    return found


MODELS = {
    "normal, Gaussian 0.84": ("gaussian", 0.84, 200, "normal"),
    "normal, Clayton 0.6": ("clayton", 0.6, 300, "normal"),
    "default, Frank 0.7": ("frank", 0.7, 400, "fastkde"),
    "gamma, Gumbel 0.6": ("gumbel", 0.6, 300, "gamma"),
    "Poisson, Gaussian 0.5": ("gaussian", 0.5, 300, "poisson"),
}


def nuts(given: argparse.Namespace) -> None:
    table("the guide beside NUTS", each(beside_nuts, [(name, given.seed) for name in MODELS]))


def rank(seed: list[int], draws: int = 99) -> dict:
    """Normal margins and a Gaussian copula on 60 rows. The correlation comes from its prior; the
    margins' priors are flat beside the likelihood, and follow the data's units."""
    rng = np.random.default_rng(seed)
    prior = pc.PairModel("gaussian").at(draws=1, seed=int(rng.integers(2**31)))
    rho, loc, scale = prior.rho.item(), rng.normal(0, 3, 2), np.exp(rng.normal(0, 1, 2))
    y = loc + scale * rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 60)
    data = pd.DataFrame(y, columns=["a", "b"])
    model = pc.fit(data, margins="normal", mixture="gaussian", serial=False, workers=1)
    drawn = model.to_arviz(data, draws=draws, seed=int(rng.integers(2**31)))["posterior"]
    truth = {"a.loc": loc[0], "b.loc": loc[1], "a.scale": scale[0], "a,b.gaussian.rho": rho}
    found = {name: int((drawn[name] < value).sum()) for name, value in truth.items()}
    gap = (drawn["a.loc"] - loc[0]) / scale[0] - np.sign(rho) * (drawn["b.loc"] - loc[1]) / scale[1]
    return found | {"the locations' difference": int((gap < 0).sum())}


def ranks(given: argparse.Namespace) -> None:
    found = each(rank, [([given.seed, k],) for k in range(25 * given.repeats)])
    counts = found.apply(lambda own: np.bincount(own // 10, minlength=10))
    rows = [
        {"": n, "deciles": str(c.tolist()), "p": stats.chisquare(c).pvalue}
        for n, c in counts.items()
    ]
    table(f"ranks of the truth in {len(found)} fits", rows)


def site_scores(seed: list[int]) -> dict:
    """Three columns with rough fields and strongly dependent noise, at 25 clusters of 12 sites."""
    rng = np.random.default_rng(seed)
    sites = rng.random((25, 2)).repeat(12, 0) + 0.02 * rng.standard_normal((300, 2))
    kernel = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 0.15)
    mixing = np.linalg.cholesky(0.8 + 0.2 * np.eye(3)).T
    y = np.linalg.cholesky(kernel + 0.3 * np.eye(300)) @ rng.standard_normal((300, 3)) @ mixing
    data = pd.DataFrame(np.exp(y / 2), columns=list("abc")).assign(e=sites[:, 0], n=sites[:, 1])
    is_held = rng.random(300) < 0.25
    train, test = data[~is_held], data[is_held]
    model = pc.fit(train, ["e", "n"], workers=1)
    u, new = (model.transform(own).to_numpy() for own in (train, test))
    plain = [getattr(pv.BicopFamily, name) for name in (*FAMILIES, "student", "indep")]
    constant = pv.Vinecop.from_data(
        np.asfortranarray(u), controls=pv.FitControlsVinecop(family_set=plain)
    )
    ours = model.vine.log_prob(model.transform(test), test[["e", "n"]]).mean()
    return {"ours": ours, "constant": np.log(constant.pdf(np.asfortranarray(new))).mean()}


def sites(given: argparse.Namespace) -> None:
    found = each(site_scores, [([given.seed, k],) for k in range(given.repeats)])
    lead = found["ours"] - found["constant"]
    table("held-out nats a row", [found.mean().to_dict() | {"lead": lead.mean(), "se": lead.sem()}])


WORKS = {work.__name__: work for work in (levels, loo, families, nuts, ranks, sites)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", default=list(WORKS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=20)
    given = parser.parse_args()
    for name in given.works:
        WORKS[name](given)


if __name__ == "__main__":
    main()
