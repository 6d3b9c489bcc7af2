"""The margins' share of a whole model's entropy and information, in bits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from pyrocopula.information.integration import Integral
from pyrocopula.information.mutual import integrated_information
from pyrocopula.information.places import Places

if TYPE_CHECKING:
    from pyrocopula.margins.margin import Margin
    from pyrocopula.models.joint import JointModel


def margins_entropy(model: JointModel, places: Places, tolerance: float, seed: int) -> Integral:
    """Σᵢ H(Yᵢ | X = x). An atom counts by its mass, and any other value by its density."""

    def entropy(margin: Margin, allowed: float, rng: np.random.Generator) -> Integral:
        def surprise(p: np.ndarray, positions: np.ndarray) -> np.ndarray:
            return -margin._log_prob(margin._icdf(p[:, 0], positions), positions)

        return (places if margin._varies else places.first()).expect(surprise, 1, allowed, rng)

    return _sum_over_margins(model.margins.values(), entropy, tolerance, seed)


def margins_information(model: JointModel, tolerance: float, seed: int) -> Integral:
    """Σᵢ I(X; Yᵢ)."""
    support, mass = model._domain.support, model._domain.mass

    def information(margin: Margin, allowed: float, rng: np.random.Generator) -> Integral:
        return integrated_information(
            lambda p, cells: margin._icdf(p[:, 0], support[cells]),
            lambda y: margin._log_prob(y[:, None], support),
            mass,
            1,
            tolerance=allowed,
            rng=rng,
        )

    varying = [margin for margin in model.margins.values() if margin._varies]
    return _sum_over_margins(varying, information, tolerance, seed)


def _sum_over_margins(
    margins: Iterable[Margin],
    measure: Callable[[Margin, float, np.random.Generator], Integral],
    tolerance: float,
    seed: int,
) -> Integral:
    margins = list(margins)
    total, variance = np.zeros(()), np.zeros(())
    for index, margin in enumerate(margins):
        rng = np.random.default_rng([seed, index + 1])
        value, error = measure(margin, tolerance / math.sqrt(len(margins)), rng)
        total, variance = total + value, variance + error**2
    return total, np.sqrt(variance)
