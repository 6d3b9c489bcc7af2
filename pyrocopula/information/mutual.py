"""Mutual information between a finite x and any y whose density p(y | x) can be evaluated."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from pyrocopula.information.integration import BITS, CHUNK, Integral, integrate, pick

# (uniforms (n, d), indices of x (n,)) -> y (n, d)
Sampler = Callable[[np.ndarray, np.ndarray], np.ndarray]
# y (n, d) -> log p(y | x) in nats at every x: (n, m), or (n, k, m) for k densities at once
GridDensity = Callable[[np.ndarray], np.ndarray]


def log_ratio(log_density: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """log p(x | y) − log p(x) in nats, from log p(y | x) with x along the last axis."""
    log_mass = np.log(mass)
    # The last term is 0 but for rounding. With it, no information comes out as exactly 0.
    evidence = logsumexp(log_density + log_mass, axis=-1, keepdims=True) - logsumexp(log_mass)
    return log_density - evidence


def _divergence(log_density: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """KL(p(x | y) ‖ p(x)) in bits."""
    ratio = log_ratio(log_density, mass)
    return BITS * (np.exp(ratio) * np.where(np.isneginf(ratio), 0.0, ratio)) @ mass


def in_chunks(function: GridDensity, y: np.ndarray, width: int) -> np.ndarray:
    """`function(y)`, a few rows at a time, if each row costs `width` densities."""
    step = max(1, CHUNK // width)
    return np.concatenate([function(y[start : start + step]) for start in range(0, len(y), step)])


def integrated_information(
    sample: Sampler,
    log_density: GridDensity,
    mass: np.ndarray,
    dimensions: int,
    *,
    tolerance: float,
    rng: np.random.Generator,
    progress: bool = False,
) -> Integral:
    """I(X; Y) = E log p(y | x) − E log Σₓ p(x) p(y | x), the paper's equation 4, and its error.

    The inner integral is a sum over the m values of x, with probabilities `mass`, so each point
    costs m densities. Having those, we average the integrand over p(x | y) rather than take it
    at the x that was drawn. The expectation is the same, and the variance several times smaller.
    """

    def integrand(points: np.ndarray) -> np.ndarray:
        y = sample(points[:, 1:], pick(mass, points[:, 0]))
        return in_chunks(lambda rows: _divergence(log_density(rows), mass), y, len(mass))

    return integrate(integrand, dimensions + 1, tolerance=tolerance, rng=rng, progress=progress)
