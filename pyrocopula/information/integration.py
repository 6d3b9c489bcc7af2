"""Randomised quasi-Monte Carlo integration to a tolerance.

A rule is randomised `REPLICATES` times. Each replicate is unbiased and independent of the others,
so their spread gives the standard error. A tolerance is a bound on that standard error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from tqdm import tqdm

from pyrocopula.checks import check_count
from pyrocopula.errors import OptionError, warn
from pyrocopula.memory import FORMULA, batch_size

BITS = 1 / math.log(2)
REPLICATES = 16
FIRST_POINTS = 32  # in each replicate
MAX_POINTS = 2**18
ROWS = batch_size(8 * FORMULA)  # points sampled at a time

Integral = tuple[np.ndarray, np.ndarray]  # values and their standard errors

_HALF_STEP = 2.0**-31  # Sobol' points are multiples of 2⁻³⁰, and may be 0


@dataclass(frozen=True)
class Integration:
    """How to integrate: `tolerance` bounds the standard error, in bits."""

    tolerance: float
    seed: int = 0
    progress: bool = False

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)
        if not isinstance(self.tolerance, Real) or not 0 < float(self.tolerance) < math.inf:
            template = "{tolerance} must be a positive number of bits, such as 0.01, not {!r}."
            raise OptionError(template, self.tolerance)

    def part(self, share: float, stream: int = 0) -> "Integration":
        """For one term of a sum. Terms with their own `stream` have independent errors."""
        seed = (
            np.random.SeedSequence([self.seed, stream]).generate_state(1)[0]
            if stream
            else self.seed
        )
        return Integration(share * self.tolerance, int(seed), self.progress and not stream)

    def warn_if_unmet(self, error: np.ndarray | float) -> None:
        if not (worst := float(np.max(error, initial=0.0))) <= self.tolerance:
            warn(
                f"The integration stopped at its limit on points with an error of {worst:.2g} "
                f"bits, above tolerance={self.tolerance:.2g}. .mc_se holds the error reached; pass "
                "a larger tolerance, or average over several seeds."
            )


def replicate_error(replicates: np.ndarray) -> np.ndarray:
    """The standard error of the mean along the first axis."""
    return replicates.std(axis=0, ddof=1) / math.sqrt(len(replicates))


def integrate(
    integrand: Callable[[np.ndarray], np.ndarray],
    dimensions: int,
    how: Integration,
    rows: int = ROWS,
    first: int = FIRST_POINTS,
) -> Integral:
    """The integral over the unit cube and its standard error, from scrambled Sobol' points.

    `integrand` maps points `(n, dimensions)` to values `(n, ...)`, and gets at most `rows` points
    at a time (but at least `REPLICATES`). The points double until every error is within
    the tolerance, or until there are `MAX_POINTS`: the caller compares, and warns.
    """
    from scipy.stats.qmc import Sobol

    engines = [
        Sobol(dimensions, rng=child) for child in np.random.default_rng(how.seed).spawn(REPLICATES)
    ]
    step = 2 ** max(0, int(math.log2(max(rows, 1) / REPLICATES)))
    sums: Any = 0.0
    done, wanted = 0, first
    with tqdm(desc="integrating", unit=" points", disable=not how.progress, leave=False) as bar:
        while True:
            bar.total = wanted * REPLICATES
            while done < wanted:
                count = min(step, wanted - done)
                points = np.concatenate([engine.random(count) for engine in engines])
                values = integrand(points + _HALF_STEP)
                sums = sums + values.reshape(REPLICATES, count, *values.shape[1:]).sum(axis=1)
                done += count
                bar.update(count * REPLICATES)
            error = replicate_error(sums / done)
            # A NaN ends the loop too: more points would not cure it.
            if not (error > how.tolerance).any() or done * REPLICATES >= MAX_POINTS:
                return sums.mean(axis=0) / done, error
            wanted *= 2


def pick(mass: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The indices that uniforms p select, each with probability `mass`: `(m,)` or `(n, m)`."""
    return (mass.cumsum(-1)[..., :-1] < p[:, None]).sum(1)
