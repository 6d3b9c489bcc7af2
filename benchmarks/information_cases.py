"""The paper's three synthetic cases: their true values, and each estimator's cached results."""

import json
import sys
import time
import warnings
from functools import partial

import numpy as np
from scipy import special, stats

import pyrocopula as pc
from benchmarks.report import output
from pyrocopula.information.integration import BITS, Integration, integrate

ROWS = 10_000
TOLERANCE = 0.002
CASES = {
    "A": pc.simulate.equicorrelated_gaussian,
    "B": pc.simulate.equicorrelated_student,
    "C": pc.simulate.morphed_gaussian,
}


def equicorrelation(rho, dimensions):
    return rho + (1 - rho) * np.eye(dimensions)


def gaussian_entropy(rho, dimensions):
    """Half the log-determinant of an equicorrelation matrix, in bits."""
    return ((dimensions - 1) * np.log2(1 - rho) + np.log2(1 + (dimensions - 1) * rho)) / 2


def truth(case, dimensions):
    """I(X; U) and H(U | X) of case A or B, from SciPy's densities. No vine is involved."""
    cells = 64 if case == "B" else 1024
    x = (np.arange(cells) + 0.5) / cells
    if case == "B":
        df, matrix = np.exp(5 * x) + 1, equicorrelation(0.7, dimensions)
        laws = [(stats.multivariate_t(shape=matrix, df=value), stats.t(value)) for value in df]
        roots = np.repeat(np.linalg.cholesky(matrix)[None], cells, axis=0)
    else:
        matrices = [equicorrelation(rho, dimensions) for rho in -0.1 + 1.099 * x]
        laws = [(stats.multivariate_normal(cov=matrix), stats.norm) for matrix in matrices]
        roots = np.linalg.cholesky(matrices)

    def sample(p, at):
        z = np.einsum("nij,nj->ni", roots[at], special.ndtri(p[:, 1:]))
        if case != "B":
            return z  # Its margins are the same at every x, so it has the information of u.
        own = df[at, None]
        return special.stdtr(own, z / np.sqrt(special.chdtri(own, p[:, :1]) / own))

    def log_density(y):
        if case != "B":
            return np.column_stack([joint.logpdf(y) for joint, _ in laws])
        scores = [(joint, one, one.ppf(y)) for joint, one in laws]
        return np.column_stack([j.logpdf(z) - one.logpdf(z).sum(axis=1) for j, one, z in scores])

    def divergence(p):
        y = sample(p[:, 1:], (p[:, 0] * cells).astype(int))
        return BITS * special.rel_entr(special.softmax(log_density(y), axis=1), 1 / cells).sum(1)

    seed = int(np.random.default_rng(0).integers(2**31))
    value, _ = integrate(divergence, dimensions + 2, Integration(TOLERANCE / 4, seed))
    nats = np.mean([joint.entropy() - dimensions * one.entropy() for joint, one in laws])
    return {"I": float(value), "H": nats / np.log(2)}


def _copula_gp(u, x, seed):
    """Equations 4 and 5 share one fit, as in `pc.information_by_size`."""
    vine = pc.fit_vine(u, x)
    given_x = vine.entropy(tolerance=TOLERANCE, seed=seed).value
    overall = pc.fit_vine(u).entropy(tolerance=TOLERANCE, seed=seed).value
    integrated = vine.mutual_information(tolerance=TOLERANCE, seed=seed).value
    return {"integrated": {"I": integrated, "H": given_x}, "estimated": {"I": overall - given_x}}


def _from_table(u, x, seed, label, **options):
    result = {"I": pc.mutual_information(u, x=x, seed=seed, **options).value}
    if options["method"] == "bi-ksg":
        result["H"] = pc.bi_ksg_entropy(u, x=x, seed=seed).value
    return {label: result}


ESTIMATORS = {
    "copula-gp": _copula_gp,
    "held_out": partial(
        _from_table, label="held_out", method="held_out", margins="uniform", folds=2
    ),
    "ksg": partial(_from_table, label="KSG", method="ksg"),
    "bi-ksg": partial(_from_table, label="BI-KSG", method="bi-ksg"),
    "mine-100": partial(_from_table, label="MINE 100", method="mine", hidden=100),
    "mine-500": partial(_from_table, label="MINE 500", method="mine", hidden=500),
}


def cell(estimator, case, dimensions, repeat):
    """{label: {"I": bits, "H": bits}} on one simulated data set."""
    with warnings.catch_warnings():
        if case == "C":  # Its margins do vary with x, and the paper ignores that.
            warnings.filterwarnings("ignore", "Column .* is not uniform within bins")
        return ESTIMATORS[estimator](*CASES[case](ROWS, dimensions, seed=repeat), repeat)


def cached(name, key, compute, *, reuse, run=True):
    """`compute()`, kept in a file for each name. With `run` false, None if it was never kept."""
    path = output(f"information_{name}.json")
    kept = json.loads(path.read_text()) if path.exists() else {}
    if run and not (reuse and key in kept):
        start = time.process_time()
        kept[key] = compute()
        path.write_text(json.dumps(kept, indent=1))
        seconds = time.process_time() - start
        print(f"{name} {key}: {seconds:.1f} s of CPU", file=sys.stderr, flush=True)
    return kept.get(key)
