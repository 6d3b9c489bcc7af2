"""Gaps and detection limits: closed forms, biased gaps, and imputation beside scikit-learn.

python -m benchmarks.gaps [exact biased league speed] [--seed 0]
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import pandas as pd
import torch
from scipy import stats
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import pyrocopula as pc
from benchmarks.league import TABLES
from benchmarks.report import table
from benchmarks.whole import each, uniforms


def random_correlations(width: int, rng: np.random.Generator) -> np.ndarray:
    loadings = rng.standard_normal((width, 2)) * rng.uniform(0.3, 2, (width, 1))
    covariance = loadings @ loadings.T + np.eye(width)
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


def closed_forms(z: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's log copula density, and its first column's mean and s.d. given the others."""
    logs, moments = [], []
    for row in z:
        seen = np.flatnonzero(~np.isnan(row))
        own = (
            stats.multivariate_normal.logpdf(row[seen], cov=matrix[np.ix_(seen, seen)])
            if len(seen)
            else 0
        )
        logs.append(own - stats.norm.logpdf(row[seen]).sum())
        seen = seen[seen > 0]
        slopes = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[seen, 0])
        moments.append([slopes @ row[seen], np.sqrt(1 - slopes @ matrix[seen, 0])])
    return np.array(logs), np.array(moments)


def exact_errors(width: int, mixture: str, seed: list[int]) -> dict:
    """The truth is the fitted vine's own correlations. A mixture of two equal Gaussians is the same
    copula, but is not known to be, and so is integrated as any other family is."""
    rng = np.random.default_rng(seed)
    z = rng.multivariate_normal(np.zeros(width), random_correlations(width, rng), 600)
    vine = pc.fit_vine(
        stats.norm.cdf(z), mixture="gaussian", structure=rng.choice(["cvine", "rvine"]), workers=1
    )
    root = stats.norm.ppf(vine.inverse_rosenblatt(stats.norm.cdf(np.eye(width))))
    z = np.where(rng.random(z.shape) < rng.uniform(0.1, 0.6), np.nan, z)[:200]
    (logs, moments), u = closed_forms(z, root.T @ root), stats.norm.cdf(z)
    if mixture == "mixture":
        copula, half = vine.at(), torch.tensor([0.5, 0.5]).double()
        edges = {
            p: pc.distributions.MixtureCopula([c, c], half) for p, c in copula.pair_copulas.items()
        }
        twin = pc.distributions.VineCopula(copula.structure, edges, validate_args=False)
        return {
            "edges": mixture,
            "nats": np.abs(twin.log_prob(torch.tensor(u)).numpy() - logs).mean(),
        }
    found = stats.norm.ppf(vine.predict(u, 0))
    apart = (found - moments[:, :1]) / moments[:, 1:] - stats.norm.ppf([0.05, 0.5, 0.95])
    return {
        "edges": mixture,
        "nats": np.abs(vine.log_prob(u) - logs).mean(),
        "quantiles, in s.d.": np.abs(apart).max(),
    }


def exact(given: argparse.Namespace) -> None:
    cases = itertools.product(range(3, 11), ("gaussian", "mixture"))
    found = each(exact_errors, [(d, kind, [given.seed, d]) for d, kind in cases])
    table("the largest error of 8 vines", found.groupby("edges", as_index=False).max())


def tau_under(kind: str, family: str, seed: list[int], rows: int = 2000) -> dict:
    rng = np.random.default_rng(seed)
    tau, x, options = rng.uniform(0.2, 0.6), rng.random(rows), {}
    z = stats.norm.ppf(uniforms(family, tau, rows, rng))
    data = pd.DataFrame(np.exp((z + 0.7 * np.sin(5 * x)[:, None]) / 2), columns=["a", "b"])
    if kind == "missing by a":
        data["b"] = data["b"].mask(data["a"] > data["a"].quantile(0.6))
    elif kind == "missing by a third":
        data["c"] = z.sum(1) + rng.standard_normal(rows)
        data["b"] = data["b"].mask(data["c"] > data["c"].quantile(0.6))
    else:
        options = {"censored": {"b": (data["b"].quantile(0.4), None)}}
    row = pc.pairwise(data.assign(x=x), "x", workers=1, **options).summary().iloc[0]
    model = pc.fit(data.assign(x=x), "x", workers=1, **options)
    whole = model.vine.dependence("a", "b", np.linspace(0.05, 0.95, 5)).mean()
    errors = {
        "bias": row["tau"] - tau,
        "error": abs(row["tau"] - tau),
        "error of fit": abs(whole - tau),
    }
    return {
        "kind": kind,
        "family": family,
        **errors,
        "covers": row["tau_lower"] <= tau <= row["tau_upper"],
    }


def biased(given: argparse.Namespace) -> None:
    kinds = ("missing by a", "missing by a third", "under a limit")
    cases = itertools.product(
        kinds, ("gaussian", "gaussian", "frank", "clayton", "gumbel"), range(given.repeats)
    )
    found = each(
        tau_under, [(kind, family, [given.seed, k]) for k, (kind, family, _) in enumerate(cases)]
    )
    table("τ with 40% of b unknown", found.groupby(["kind", "family"], as_index=False).mean())


def imputation_errors(name: str, seed: int) -> dict:
    """Errors are the RMSE in each column's standard deviations. The peers see x too."""
    values, x, block = TABLES[name]()
    is_hidden = np.random.default_rng(seed).random(values.shape) < 0.2
    data, size = values.mask(is_hidden), values.std().to_numpy()
    groups = block if block.max() + 1 < len(block) else None
    model = pc.fit(data, x, groups=groups, workers=1)
    numbers = pd.get_dummies(
        pd.DataFrame(x).apply(lambda own: own.astype("int64") if own.dtype.kind == "M" else own)
    )
    both = np.column_stack([data, numbers]).astype(float)
    centre, spread = np.nanmean(both, 0), np.nanstd(both, 0)
    filled = {"ours": model.impute(data, x, statistic="mean").to_numpy(float)}
    for label, peer in {
        "iterative": IterativeImputer(max_iter=30, random_state=0),
        "KNN": KNNImputer(),
    }.items():
        filled[label] = (peer.fit_transform((both - centre) / spread) * spread + centre)[
            :, : len(size)
        ]
    truth = values.to_numpy(float)
    found = {
        label: np.sqrt(np.mean(((own - truth) / size)[is_hidden] ** 2))
        for label, own in filled.items()
    }
    # A value's rank among 19 draws is in the middle 18 of 20 places nine times in ten.
    draws = np.array([model.impute(data, x, seed=k).to_numpy(float)[is_hidden] for k in range(19)])
    ties = np.random.default_rng(seed).integers((draws == truth[is_hidden]).sum(0) + 1)
    ranks = (draws < truth[is_hidden]).sum(0) + ties
    return {"table": name, **found, "90% covers": np.mean((ranks > 0) & (ranks < 19))}


def league(given: argparse.Namespace) -> None:
    found = each(imputation_errors, [(name, given.seed) for name in given.tables or TABLES])
    found["best peer"] = found[["iterative", "KNN"]].min(axis=1)
    table("20% of the cells hidden", found)
    print(found.drop(columns="table").mean().to_string())
    print(f"no worse than either on {(found['ours'] <= found['best peer']).sum()} of {len(found)}")


def speed(given: argparse.Namespace) -> None:
    rng, rows = np.random.default_rng(given.seed), []
    z = rng.multivariate_normal(np.zeros(20), random_correlations(20, rng), 10_000)
    whole = pd.DataFrame(np.exp(z / np.sqrt(rng.chisquare(8, (len(z), 1)) / 8) / 4))
    data = whole.mask(rng.random(z.shape) < 0.2)
    for factors in ("auto", 0):
        model = pc.fit(data, factors=factors)
        works = {
            "draw": lambda own: own.impute(data, seed=0),
            "mean": lambda own: own.impute(data, statistic="mean"),
            "log_prob": lambda own: own.log_prob(data),
            "with no gaps": lambda own: own.log_prob(whole),
        }
        rows.append({"model": repr(model)})
        for name, work in works.items():
            start = time.perf_counter()
            work(model)
            rows[-1][name] = time.perf_counter() - start
    table("seconds for 10,000 rows × 20 columns with 20% gaps", rows)


WORKS = {work.__name__: work for work in (exact, biased, league, speed)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", default=list(WORKS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=12)
    parser.add_argument("--tables", nargs="*")
    given = parser.parse_args()
    warnings.simplefilter("ignore", pc.CopulaWarning)
    for name in given.works:
        WORKS[name](given)


if __name__ == "__main__":
    main()
