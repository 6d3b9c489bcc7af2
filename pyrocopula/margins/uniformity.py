"""How far a margin's uniforms are from uniform within bins of x, and how far chance takes them."""

import numpy as np

from pyrocopula import control
from pyrocopula.covariates import Basis
from pyrocopula.groups import standard_error

BINS = 8
_FALSE_ALARMS = 0.001


def check_uniformity(
    u: np.ndarray,
    basis: Basis,
    positions: np.ndarray,
    groups: np.ndarray | None,
    harmless: float = control.HARMLESS,
) -> tuple[float, bool]:
    """The worst distance among the bins, and whether any is both harmful and beyond chance.

    Chance is the Dvoretzky-Kiefer-Wolfowitz bound, at the effective number of rows: those of one
    group count for less when they resemble each other.
    """
    bins = basis.bins(positions, BINS)
    count = int(bins.max()) + 1
    worst, doubtful = 0.0, False
    for number in range(count):
        values, codes = u[bins == number], None if groups is None else groups[bins == number]
        gaps = np.arange(1, len(values) + 1) / len(values) - np.sort(values)
        distance = float(max(gaps.max(), 1 / len(values) - gaps.min()))
        # The mean of m independent uniforms has variance 1 / (12 m).
        per_row = np.fmax(1 / len(values), 12 * standard_error(values, codes) ** 2)
        chance = np.sqrt(np.log(2 * count / _FALSE_ALARMS) * per_row / 2)
        worst, doubtful = max(worst, distance), doubtful or distance > max(chance, harmless)
    return worst, bool(doubtful)
