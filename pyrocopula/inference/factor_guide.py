"""The guide of fitted factors, with the uncertainty that the fit's own steps leave out."""

import math
from collections.abc import Sequence

import numpy as np

from pyrocopula.gp.alike import AlikeCurves
from pyrocopula.gp.factors import LOG_DF, SCALE, FactorGP, factor_names
from pyrocopula.inference.factor_fit import Curves, FactorFit, FactorState

_DF_STEP = 0.1  # the error in log df that its few choices leave


def factor_guide(
    fit: FactorFit,
    state: FactorState,
    effects: Sequence[tuple[float, float]],
    scale: AlikeCurves | None,
) -> FactorGP:
    """The strongest factor comes first, and each has the sign of most of its loadings.

    `effects` holds each factor's κ: of its loadings' means over x, and of its own variance.
    `scale` is the guide of the degrees of freedom, if they follow x.
    """
    data, seen, powers = fit.rows.data, state.seen, fit.powers(state.factors)
    shares, parts, rows = powers / (1 + powers.sum(0)), {}, []
    order = np.argsort(-shares.sum(1), kind="stable")
    for name, a in zip(factor_names(len(order)), order, strict=True):
        factor, known = state.factors[a], 1 - seen.variances[a].mean()
        of_loadings, of_gain = (1 / effect / factor.weight for effect in effects[a])
        # The fit's curvatures take the factors, and the margins, as known.
        weights = seen.precisions[0] * known * (1 - shares[a]) * min(1, of_loadings)
        sign = 1 if (factor.own.values @ fit.choices.mass).sum() >= 0 else -1
        parts[f"{name}.loadings"] = _guide(factor.own, weights, sign)
        weight = 2 * known**2 * of_gain / (seen.gain_bends[a].mean() + 1e-12)
        parts[f"{name}.gain"] = _guide(factor.gain, np.array([weight]))
        rows.append(len(data) / effects[a][0])
    if scale is not None:
        parts[SCALE] = scale
    elif df := fit.rows.df:
        # The variance of log r² is about 2/df, and a row sees it through noise of 2/d.
        error = math.hypot((1 + df / len(data.names)) * math.sqrt(2 / np.median(rows)), _DF_STEP)
        one = np.ones((1, 1))
        parts[SCALE] = AlikeCurves(one, one * (math.log(df - 2) - LOG_DF), one * min(error, 1))
    return FactorGP(data.basis, parts, None, rows, data.has_ties)


def _guide(curves: Curves, weights: np.ndarray, sign: int = 1) -> AlikeCurves:
    scale = np.sqrt(curves.frame.variances(weights))
    return AlikeCurves(curves.frame.root, sign * curves.loc, scale)
