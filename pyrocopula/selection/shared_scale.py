"""The degrees of freedom of the scale that a table's columns share."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pyrocopula.distributions import IndependenceCopula, VineStructure
from pyrocopula.distributions.factor_edges import FactorEdges
from pyrocopula.distributions.factors import Roots
from pyrocopula.distributions.plan import compile_plan
from pyrocopula.effects import Effects
from pyrocopula.gp.alike import AlikeCurves
from pyrocopula.gp.factors import LOG_DF, degrees
from pyrocopula.groups import standard_error
from pyrocopula.inference.alike import Frame
from pyrocopula.inference.factor_fit import FactorFit
from pyrocopula.inference.factor_rows import FactorRows

_DEGREES = (None, 70.0, 50.0, 35.0, 25.0, 18.0, 13.0, 9.0, 6.5, 5.0, 4.0, 3.0)
# So many cells, in no fewer rows, are enough to judge by.
_CELLS, _FEWEST_ROWS = 150_000, 300


_CURVE_STEPS, _NUDGE, _MAX_MOVE, _SETTLED = 12, 0.1, 1.5, 0.05

LoadingsAt = Callable[[np.ndarray], np.ndarray]


def _judged(
    rows: FactorRows, loadings_at: LoadingsAt, times: int = 1
) -> tuple[np.ndarray, Callable[[Tensor | None], np.ndarray]]:
    """Some rows, so many `times` the least; and their log-densities at any degrees of freedom."""
    data, width = rows.data, len(rows.data.names)
    count = times * max(_FEWEST_ROWS, _CELLS // width)
    some = np.sort(np.random.default_rng(0).permutation(len(data))[:count])
    loadings = torch.from_numpy(loadings_at(data.positions[some]))
    plan = compile_plan(VineStructure.cvine(range(width)), ())

    def logs(df: Tensor | None) -> np.ndarray:
        edges = FactorEdges(
            plan, lambda _: IndependenceCopula(), Roots(loadings, df), is_rough=True
        )
        return edges.log_density(rows.cells(some, df)).numpy()

    return some, logs


def likeliest_df(rows: FactorRows, loadings_at: LoadingsAt, is_required: bool) -> float | None:
    """It moves from the rows' present value while that gains a standard error. Having a scale at
    all must gain two, unless one `is_required`."""
    at = _judged(rows, loadings_at)[1]

    def logs(df: float | None) -> np.ndarray:
        return at(None if df is None else torch.tensor(df, dtype=torch.float64))

    first = int(is_required)
    place = max(first, _DEGREES.index(rows.df))
    best = logs(_DEGREES[place])
    for way in (1, -1):
        while first <= place + way < len(_DEGREES):
            gain, errors = logs(_DEGREES[place + way]) - best, 1 if place and place + way else 2
            # Heavier tails must show themselves to be taken up, and to be kept.
            if gain.mean() < way * errors * standard_error(gain, None):
                break
            place, best = place + way, best + gain
    return _DEGREES[place]


def df_curve(fit: FactorFit, loadings_at: LoadingsAt, effects: Effects) -> AlikeCurves | None:
    """The guide of h(x), at fixed loadings, by Fisher scoring; None if it stays constant."""
    (df, count), choices, one = (fit.rows.df, len(fit.rows.data)), fit.choices, np.ones(1)
    if df is None or not choices.ladders:
        return None
    some, logs = _judged(fit.rows, loadings_at, 2)
    h, scores = choices.constant * (math.log(df - 2) - LOG_DF), np.full(count, np.nan)
    for step in range(_CURVE_STEPS):
        at = torch.from_numpy(choices.matrix[some] @ h[0])
        scores[some] = (logs(degrees(at + _NUDGE)) - logs(degrees(at - _NUDGE))) / (2 * _NUDGE)
        if not step:
            weight = 1 / max(1, effects.of_curves(scores).smooth[1:].mean())
        curvature = choices.curvature(weight * np.nan_to_num(scores) ** 2)
        gradient = (weight * np.nan_to_num(scores) @ choices.matrix)[None]
        if not (roots := choices.curve_roots(h, gradient, one, curvature)):
            return None
        frame = Frame.of(np.vstack([choices.constant, *roots]), curvature)
        loc = frame.means(gradient + h @ curvature, one)
        if (move := np.abs(choices.matrix @ (loc @ frame.root - h)[0]).max()) < _SETTLED:
            break
        h = h + (loc @ frame.root - h) * min(1, _MAX_MOVE / move)
    return AlikeCurves(frame.root, loc, np.sqrt(frame.variances(one)))
