"""Copulas with constant parameters, as peers: pyvinecopulib's selection, Gaussian and Student-t."""

import numpy as np
import pyvinecopulib as pv
from scipy import stats

PAPER_FAMILIES = [
    getattr(pv.BicopFamily, name) for name in ("indep", "gaussian", "frank", "clayton", "gumbel")
]
ALL_PARAMETRIC = pv.families.parametric


def select_pair(u: np.ndarray, families: list, threads: int = 1) -> pv.Bicop:
    controls = pv.FitControlsBicop(family_set=families, num_threads=threads)
    return pv.Bicop.from_data(np.asfortranarray(u), controls=controls)


def select_vine(u: np.ndarray, families: list, threads: int = 1) -> pv.Vinecop:
    controls = pv.FitControlsVinecop(family_set=families, num_threads=threads)
    return pv.Vinecop.from_data(np.asfortranarray(u), controls=controls)


def mean_log_density(model: pv.Bicop | pv.Vinecop, u: np.ndarray) -> float:
    return model.loglik(np.asfortranarray(u)) / len(u)


def vine(train: np.ndarray, test: np.ndarray, families: list) -> np.ndarray:
    """Each test row's log-density under the vine that pyvinecopulib selects."""
    return np.log(select_vine(train, families).pdf(np.asfortranarray(test)).clip(1e-300))


def gaussian(train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Likewise, under the Gaussian copula with the correlation of the normal scores."""
    z, correlation = stats.norm.ppf(test), np.corrcoef(stats.norm.ppf(train).T)
    return stats.multivariate_normal(cov=correlation).logpdf(z) - stats.norm.logpdf(z).sum(1)


def student(train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Likewise, under a Student-t copula: its correlation by EM, its df by profile likelihood."""

    def log_density(u: np.ndarray, shape: np.ndarray, df: float) -> np.ndarray:
        t = stats.t.ppf(u, df)
        return stats.multivariate_t(shape=shape, df=df).logpdf(t) - stats.t.logpdf(t, df).sum(1)

    def correlation(df: float) -> np.ndarray:
        t = stats.t.ppf(train, df)
        shape = np.corrcoef(t.T)
        for _ in range(30):
            weights = (df + t.shape[1]) / (df + (t * np.linalg.solve(shape, t.T).T).sum(1))
            scatter = (t.T * weights) @ t
            shape = scatter / np.sqrt(np.outer(scatter.diagonal(), scatter.diagonal()))
        return shape

    fits = [(correlation(df), df) for df in np.geomspace(2.2, 100, 24)]
    return log_density(test, *max(fits, key=lambda fit: log_density(train, *fit).sum()))
