"""The entropy of a fitted model."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit
from tqdm import tqdm

from pyrocopula.information.entropy import VineEntropy
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import Integral, check_settings, warn_if_unmet
from pyrocopula.information.places import Places
from pyrocopula.inputs import check_count
from pyrocopula.models.measures.margins import margins_entropy

if TYPE_CHECKING:
    from pyrocopula.models.base import CopulaModel
    from pyrocopula.models.joint import JointModel
    from pyrocopula.models.vine import VineModel

# Default tolerances of an entropy, in bits a variable.
_TOLERANCE = 0.001
_TOLERANCE_WITH_ATOMS = 0.005
# Even the extremes of fewer draws enclose less than 95%.
_DRAWS_FOR_QUANTILES = 39


def copula_entropy(
    model: CopulaModel,
    x: Any = None,
    *,
    tolerance: float | None = None,
    draws: int = 0,
    seed: int = 0,
    progress: bool = False,
) -> Estimate:
    """H(U | X = x) = −E log c(u | x), in bits; with no x, its average over p(x)."""
    tolerance = _TOLERANCE * len(model.names) if tolerance is None else tolerance
    check_settings(tolerance, seed)
    places = Places.of(model._domain, x)
    value, error, drawn = _edge_entropy(
        model, places, tolerance, _check_draws(draws), seed, progress
    )
    warn_if_unmet(error, tolerance)
    return _entropy_estimate("U", places, value, error, drawn)


def joint_entropy(
    model: JointModel,
    x: Any = None,
    *,
    tolerance: float | None = None,
    draws: int = 0,
    seed: int = 0,
    progress: bool = False,
) -> Estimate:
    """H(Y | X = x) = Σᵢ H(Yᵢ | X = x) + the copula's share; with no x, its average over p(x)."""
    if tolerance is None:
        tolerance = len(model.margins) * (_TOLERANCE_WITH_ATOMS if has_ties(model) else _TOLERANCE)
    check_settings(tolerance, seed)
    draws, places = _check_draws(draws), Places.of(model._domain, x)
    margins, margins_error = margins_entropy(model, places, 0.7 * tolerance, seed)
    value, error, drawn = _copula_share(model, places, 0.7 * tolerance, draws, seed, progress)
    error = np.hypot(error, margins_error)
    warn_if_unmet(error, tolerance)
    share = _entropy_estimate("Y", places, value, error, drawn)
    margins = places.spread(np.broadcast_to(margins, value.shape))
    moved = ("value", "lower", "upper") if draws else ("value",)
    totals = {name: getattr(share, name) + margins for name in moved}
    return replace(share, **totals, margins=margins, copula=share.value)


def mean_copula_share(model: JointModel, tolerance: float, seed: int) -> Integral:
    """H(Y | X) − Σᵢ H(Yᵢ | X), averaged over p(x)."""
    return _copula_share(model, Places.of(model._domain, None), tolerance, 0, seed, False)[:2]


def _edge_entropy(
    model: CopulaModel, places: Places, tolerance: float, draws: int, seed: int, progress: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The copula's entropy, its error, and the entropy of each posterior draw."""
    entropy = VineEntropy(
        model._lookup(places.positions),
        list(model._edges),
        len(places.positions),
        places.mass,
        tolerance=tolerance,
        seed=seed,
        progress=progress,
    )
    drawn = np.empty((draws, len(entropy.value)))
    for index, other in enumerate(_posterior(model, draws, seed, progress)):
        drawn[index] = entropy.nearby(other._lookup(places.positions), index)
    return entropy.value, entropy.error, drawn


def _copula_share(
    model: JointModel, places: Places, tolerance: float, draws: int, seed: int, progress: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_edge_entropy`, for −E log [p(y | x) / Πᵢ p(yᵢ | x)].

    That is the copula's entropy unless an edge has a column with atoms. Rounding to an atom
    loses some of the dependence, so then the whole model is sampled.
    """
    if not has_ties(model):
        return _edge_entropy(model.vine, places, tolerance, draws, seed, progress)

    def share(vine: VineModel, show: bool) -> Integral:
        joint = type(model)(model.margins, vine)

        def surprise(p: np.ndarray, positions: np.ndarray) -> np.ndarray:
            y = joint._from_uniforms(p, positions)
            columns = zip(joint.margins.values(), y.T, strict=True)
            apart = sum(margin._log_prob(column, positions) for margin, column in columns)
            return apart - joint._log_prob(y, positions)

        rng = np.random.default_rng(seed)
        return places.expect(surprise, len(joint.margins), tolerance, rng, show)

    value, error = share(model.vine, progress)
    drawn = [share(vine, False)[0] for vine in _posterior(model.vine, draws, seed, progress)]
    return value, error, np.reshape(drawn, (draws, len(value)))


def has_ties(model: JointModel) -> bool:
    """Whether a column with atoms takes part in a dependent edge."""
    atoms = [margin._has_atoms for margin in model.margins.values()]
    return any(atoms[variable] for pair in model.vine._edges for variable in pair)


def _posterior(model: Any, draws: int, seed: int, progress: bool) -> Iterable[Any]:
    models = model._posterior_draws(draws, seed) if draws else ()
    return tqdm(models, "posterior", draws, leave=False, disable=not (progress and draws))


def _entropy_estimate(
    of: str, places: Places, value: np.ndarray, error: np.ndarray, drawn: np.ndarray
) -> Estimate:
    numbers = {"value": value, "mc_se": error}
    if len(drawn):
        spread = drawn.std(axis=0, ddof=1)
        lower, upper = _band(drawn)
        numbers = {
            "value": drawn.mean(axis=0),
            "mc_se": np.hypot(error, spread / math.sqrt(len(drawn))),
            "posterior_sd": spread,
            "lower": lower,
            "upper": upper,
        }
    columns = {name: places.spread(values) for name, values in numbers.items()}
    return Estimate(name=f"H({of}{places.condition})", x=places.index, **columns)


def _band(drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Limits that hold 95% of further draws of a copula's entropy, however few these are."""
    count = len(drawn)
    if count >= _DRAWS_FOR_QUANTILES:
        lower, upper = np.quantile(drawn, [0.025, 0.975], axis=0, method="weibull")
        return lower, upper
    reach = stdtrit(count - 1, 0.975) * math.sqrt(1 + 1 / count) * drawn.std(axis=0, ddof=1)
    return drawn.mean(axis=0) - reach, np.minimum(drawn.mean(axis=0) + reach, 0)


def _check_draws(draws: Any) -> int:
    if check_count("draws", draws, 0) == 1:
        raise ValueError("draws must be 0, or at least 2 to give a spread. 100 gives good bands.")
    return int(draws)
