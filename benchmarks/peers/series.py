"""One-step-ahead peers: DCC-t (Engle 2002), and a vector autoregression with seasonal terms."""

import numpy as np
from scipy import optimize, signal, special, stats


def _filtered(inputs: np.ndarray, decay: float, start: np.ndarray) -> np.ndarray:
    """s[t] = inputs[t − 1] + decay·s[t − 1], from s[0] = start."""
    first = np.reshape(start, (1, *inputs.shape[1:]))
    return signal.lfilter([0, 1], [1, -decay], inputs, axis=0, zi=first)[0]


def _garch(y: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """GARCH(1, 1) with Student's noise, fitted to the first rows: log-densities and uniforms."""

    def model(raw: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        (total, share), df, errors = special.expit(raw[2:4]), 2 + np.exp(raw[4]), y - raw[0]
        inputs = np.exp(raw[1]) + total * share * errors**2
        variance = _filtered(inputs, total * (1 - share), y[:rows].var())
        return errors, np.sqrt(variance * (df - 2) / df), df

    def logs(raw: np.ndarray) -> np.ndarray:
        errors, scale, df = model(raw)
        return stats.t.logpdf(errors, df, scale=scale)

    best = optimize.minimize(lambda raw: -logs(raw)[:rows].mean(), [0, -4, 4, -2.5, 1.5]).x
    errors, scale, df = model(best)
    return logs(best), stats.t.cdf(errors, df, scale=scale)


def dcc_t(y: np.ndarray, rows: int) -> np.ndarray:
    """Each row's log-density, under GARCH-t margins and a Student copula with DCC's correlations,
    fitted to the first `rows`."""
    logs, u = (np.column_stack(own) for own in zip(*(_garch(c, rows) for c in y.T), strict=True))
    width = y.shape[1]

    def copula(raw: np.ndarray) -> np.ndarray:
        (total, share), df = special.expit(raw[:2]), 2 + np.exp(raw[2])
        t = stats.t.ppf(u.clip(1e-12, 1 - 1e-12), df)
        products = t[:, :, None] * t[:, None]
        usual = products[:rows].mean(0)
        q = _filtered((1 - total) * usual + total * share * products, total * (1 - share), usual)
        sizes = np.sqrt(np.einsum("nii->ni", q))
        r = q / sizes[:, :, None] / sizes[:, None]
        distance = np.einsum("ni,ni->n", t, np.linalg.solve(r, t[..., None])[..., 0])
        constant = special.gammaln((df + width) / 2) - special.gammaln(df / 2)
        joint = constant - width / 2 * np.log(df * np.pi) - np.linalg.slogdet(r)[1] / 2
        return joint - (df + width) / 2 * np.log1p(distance / df) - stats.t.logpdf(t, df).sum(1)

    best = optimize.minimize(lambda raw: -copula(raw)[:rows].mean(), [5, -4.5, 2], tol=1e-5).x
    return logs.sum(1) + copula(best)


def seasonal_var(y: np.ndarray, seasons: np.ndarray, is_train: np.ndarray, lags: int) -> np.ndarray:
    """Each row's log-density under a Gaussian VAR, with `seasons` as regressors; NaN at first."""
    before = [y[lags - k : -k] for k in range(1, lags + 1)]
    design, train = np.hstack([*before, seasons[lags:]]), is_train[lags:]
    errors = y[lags:] - design @ np.linalg.lstsq(design[train], y[lags:][train])[0]
    logs = stats.multivariate_normal(cov=np.cov(errors[train].T)).logpdf(errors)
    return np.append(np.full(lags, np.nan), logs)
