"""Prediction on simulated data with known answers: `python -m benchmarks.prediction`."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import pyrocopula as pc
from benchmarks.report import recording, table


def constant_student(seed: int) -> dict[str, float]:
    """12 columns with correlation 0.4 and df 6, 800 rows, and an unrelated x."""
    rng = np.random.default_rng(seed)
    truth = stats.multivariate_t(shape=0.4 + 0.6 * np.eye(12), df=6)
    t, x = truth.rvs(20_800, rng), rng.random(20_800)
    u = stats.t.cdf(t, 6)
    return {
        "with x": pc.fit_vine(u[:800], x[:800], workers=1).log_prob(u[800:], x[800:]).mean(),
        "no x": pc.fit_vine(u[:800], workers=1).log_prob(u[800:]).mean(),
        "truth": np.mean(truth.logpdf(t[800:]) - stats.t.logpdf(t[800:], 6).sum(1)),
    }


def gaussian_score(z: np.ndarray, covariances: np.ndarray, angle: np.ndarray) -> float:
    """The mean log-density of rows at the numbered angles, over that of independent normals."""
    inverse, logs = np.linalg.inv(covariances)[angle], np.linalg.slogdet(covariances)[1][angle]
    return -0.5 * np.mean(logs + np.einsum("ni,nij,nj->n", z, inverse, z) - np.square(z).sum(1))


def smoothed(z: np.ndarray, angle: np.ndarray, width: float, shrinkage: float) -> np.ndarray:
    """At each of 40 angles, a kernel-weighted correlation matrix, shrunk towards the identity."""
    weights = np.exp(np.cos(2 * np.pi * (np.arange(40)[:, None] - angle) / 40) / width**2)
    scatter = np.einsum("an,ni,nj->aij", weights, z, z, optimize=True)
    scale = np.sqrt(np.einsum("aii->ai", scatter))
    return (1 - shrinkage) * scatter / scale[:, None] / scale[..., None] + shrinkage * np.eye(20)


def turning_covariance(seed: int) -> dict[str, float]:
    """20 cells whose two shared factors turn with a stimulus angle; 8 trials at each of 40."""
    rng = np.random.default_rng(seed)
    radians, phase = 2 * np.pi * np.arange(40) / 40, rng.uniform(0, 2 * np.pi, (20, 2))
    loadings = rng.normal(size=(20, 2)) * np.cos(radians[:, None, None] + phase)
    truth = loadings @ loadings.swapaxes(1, 2) + np.eye(20)
    scale = np.sqrt(np.einsum("aii->ai", truth))
    truth = truth / scale[:, None] / scale[..., None]
    angles = np.arange(40 * 108) % 40
    z = np.einsum(
        "nij,nj->ni", np.linalg.cholesky(truth)[angles], rng.normal(size=(len(angles), 20))
    )
    train, test, angle, test_angle = z[:320], z[320:], angles[:320], angles[320:]

    def validated(setting: tuple[float, float]) -> float:
        held = (np.arange(320) // 40 == trial for trial in range(8))
        return sum(
            gaussian_score(train[h], smoothed(train[~h], angle[~h], *setting), angle[h])
            for h in held
        )

    settings = [(w, s) for w in np.geomspace(0.2, 2, 9) for s in np.linspace(0, 0.7, 8)]
    peer = smoothed(train, angle, *max(settings, key=validated))
    vine = pc.fit_vine(stats.norm.cdf(train), radians[angle], period=2 * np.pi, workers=1)
    return {
        "ours": vine.log_prob(stats.norm.cdf(test), radians[test_angle]).mean(),
        "smoothed covariance": gaussian_score(test, peer, test_angle),
        "truth": gaussian_score(test, truth, test_angle),
    }


def ring(seed: int) -> dict[str, float]:
    """2,000 points on a circle of radius 1 ± 0.1."""
    rng = np.random.default_rng(seed)
    points = rng.normal(1, 0.1, 22_000) * np.exp(2j * np.pi * rng.random(22_000))
    u = stats.rankdata([points.real, points.imag], axis=1).T / 22_001
    pair = pc.fit_pair(u[:2000])
    return {
        "bits": -pair.entropy().value,
        "held-out bits": pair.log_prob(u[2000:]).mean() / np.log(2),
    }


def licks(seed: int) -> dict[str, float]:
    """The paper's lick pair, with whole trials dealt at random into five folds."""
    data = pd.read_csv(recording("v1_pairs_uniform.csv"))
    u, x, trial = data[["licks", "neuron_60"]], data["position"], pd.factorize(data["trial"])[0]
    fold, gains = np.random.default_rng(seed).permutation(trial.max() + 1)[trial] % 5, []
    for held in fold == np.arange(5)[:, None]:
        pair = pc.fit_pair(u[~held], x[~held], groups=trial[~held])
        gains.append(pair.log_prob(u[held], x[held]))
    return {"held-out": np.concatenate(gains).mean()}


CASES = {case.__name__: case for case in (constant_student, turning_covariance, ring, licks)}
SEEDS = {"constant_student": 5, "turning_covariance": 10, "ring": 3, "licks": 5}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, help="how many")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    warnings.simplefilter("ignore", pc.CopulaWarning)
    for name in given.cases or CASES:
        seeds = range(given.first, given.first + (given.seeds or SEEDS[name]))
        found = pd.DataFrame(Parallel(given.jobs)(map(delayed(CASES[name]), seeds)), index=seeds)
        found.loc["mean"] = found.mean()
        table(
            f"{CASES[name].__doc__} In nats a row, unless stated.", found.reset_index(names="seed")
        )


if __name__ == "__main__":
    main()
