"""How far a margin's uniforms are from uniform within bins of x, and how far chance takes them."""

import numpy as np

from pyrocopula.domain import Domain
from pyrocopula.groups import standard_error

BINS = 8
_FALSE_ALARMS = 0.001
# With many rows every flaw is significant; smaller ones than this do not mislead a copula.
HARMLESS = 0.05


def kolmogorov_distance(u: np.ndarray) -> float:
    """The largest gap between the empirical CDF of u and the uniform one."""
    gaps = np.arange(1, len(u) + 1) / len(u) - np.sort(u)
    return float(max(gaps.max(), 1 / len(u) - gaps.min()))


def check_uniformity(
    u: np.ndarray,
    domain: Domain,
    positions: np.ndarray,
    groups: np.ndarray | None,
    harmless: float = HARMLESS,
) -> tuple[float, bool]:
    """The worst distance among the bins, and whether any is both harmful and beyond chance.

    Chance is the Dvoretzky-Kiefer-Wolfowitz bound, at the effective number of rows: those of one
    group count for less when they resemble each other.
    """
    bins = domain.bins(positions, BINS)
    count = int(bins.max()) + 1
    worst, doubtful = 0.0, False
    for number in range(count):
        values, codes = u[bins == number], None if groups is None else groups[bins == number]
        distance = kolmogorov_distance(values)
        # The mean of m independent uniforms has variance 1 / (12 m).
        per_row = np.fmax(1 / len(values), 12 * standard_error(values, codes) ** 2)
        chance = np.sqrt(np.log(2 * count / _FALSE_ALARMS) * per_row / 2)
        worst, doubtful = max(worst, distance), doubtful or distance > max(chance, harmless)
    return worst, bool(doubtful)
