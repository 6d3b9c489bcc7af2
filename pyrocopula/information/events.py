"""The probability of a joint event, with its posterior band."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from scipy.stats import norm

from pyrocopula.information.entropy import QueryPoints
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import REPLICATES, replicate_error
from pyrocopula.margins.coupling import drawn_scores
from pyrocopula.margins.flexible import Flexible
from pyrocopula.margins.joint import ConditionalJoint
from pyrocopula.margins.margin import FittedMargin

_POINTS = 64  # in each replicate


def event_probability(
    mean: ConditionalJoint,
    drawn: Iterable[ConditionalJoint],
    count: int,
    points: QueryPoints,
    limits: Mapping[int, Sequence[float]],
    name: str,
    seed: int,
) -> Estimate:
    """P(above < y ≤ below) in each column of `limits`, over `count` posterior draws, or else under
    the `mean` model.

    Each column is drawn within its limits in turn, and the chances of that are multiplied, so the
    error is relative. Every draw has the same points, of which it takes one replicate.
    """
    from scipy.stats.qmc import Sobol

    rng, at = np.random.default_rng(seed), points.positions
    tables = [
        Sobol(mean.noise, rng=own).random(_POINTS) + 2.0**-31 for own in rng.spawn(REPLICATES)
    ]

    def scores(model: ConditionalJoint) -> dict[int, np.ndarray]:
        found = {}
        for k, ends in limits.items():
            y = np.array(ends)[:, None]
            z = model.margins[k].score_interval(np.where(np.isinf(y), np.nan, y), at)[1]
            found[k] = np.where(np.isinf(y), y, z)
        return found

    def chance(model: ConditionalJoint, z: Mapping[int, np.ndarray], p: np.ndarray) -> np.ndarray:
        parts = []
        for rows in model.batches(len(at), len(p)):
            ends = {
                k: torch.from_numpy(ndtr(np.sort(own[:, rows], 0))).unbind() for k, own in z.items()
            }
            logs = model.draw_given(p[:, None], at[rows], (), ends, True)[1]
            parts.append(np.exp(logs).mean(0))
        found = np.concatenate(parts)
        # An impossible event gets the floor of a log-weight, which is no chance at all.
        found = found * (found > 1e-290)
        return found if points.mass is None else found @ points.mass[:, None]

    centre = scores(mean)
    replicates = np.array([chance(mean, centre, table) for table in tables])
    numbers = {"value": replicates.mean(0), "mc_se": replicate_error(replicates)}
    if count:
        errors = _shape_errors(mean, centre, at, count, rng)
        values = []
        for number, model in enumerate(drawn):
            z = {k: own + errors[k][number] for k, own in scores(model).items()}
            values.append(chance(model, z, tables[number % REPLICATES]))
        # The mean model's own error on a replicate's points is taken out.
        ratios = np.divide(
            numbers["value"], replicates, np.ones_like(replicates), where=replicates > 0
        )
        each = (np.array(values) * ratios[np.arange(count) % REPLICATES]).clip(max=1)
        lower, upper = np.quantile(each, [0.025, 0.975], axis=0, method="weibull")
        spread = each.std(0, ddof=1)
        numbers = {"value": each.mean(0), "mc_se": np.hypot(numbers["mc_se"], spread / count**0.5)}
        numbers |= {"posterior_sd": spread, "lower": lower, "upper": upper}
    columns = {key: points.spread(values) for key, values in numbers.items()}
    return Estimate(name=f"P({name}{points.condition})", x=points.index, unit="", **columns)


def _shape_errors(
    mean: ConditionalJoint,
    thresholds: Mapping[int, np.ndarray],
    positions: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> dict[int, np.ndarray]:
    """Draws of the error in each threshold's normal score, `(count, 2, m)`, that comes from a
    flexible margin's shape. That has no latent, so this is the Bayesian bootstrap's limit: a
    normal weight on each of the model's own rows."""
    z = drawn_scores(mean.vine, positions)
    weights, errors = rng.standard_normal((count, len(z))) / len(z) ** 0.5, {}
    for k, own in thresholds.items():
        influence = _influence(mean.margins[k].fitted, z[:, k], own.ravel())
        errors[k] = (weights @ influence).reshape(count, *own.shape)
    return errors


def _influence(margin: FittedMargin, z: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Of each row on the scores of an empirical CDF, less what the latents hold: `(rows, m)`."""
    rows = margin.column.rows
    if not isinstance(margin.form, Flexible) or np.isinf(rows):
        return np.zeros((len(z), len(thresholds)))
    # Past the last row the tail is extrapolated, and is no surer than there.
    last = -ndtri(1 / min(rows + 1, len(z) / 4))
    t, z = thresholds.clip(-last, last), z[:, None]
    found = ((z <= t) - ndtr(t)) / norm.pdf(t)
    found += z * (margin.form.free > 0) + t * (z * z - 1) / 2 * (margin.form.free > 1)
    return found / rows**0.5 * (np.abs(thresholds) < 30)
