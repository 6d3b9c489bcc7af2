"""Student's t distribution, which torch lacks, as polynomials fitted to SciPy's on first use.

Everything is written in s = 1 / df, from 0 to ½. Wallace's w = sign(t) √(log(1 + s t²) / s) is
nearly the normal score z of the same probability, so w / z and z / w are smooth in both arguments.
Polynomials give them to about 1e-9, and are quick and differentiable.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pyrocopula.distributions.numerics import broadcast_shapes, expm1_ratio, log1p_ratio, normal_cdf

_SCORE_TERMS, _DF_TERMS, _SHORT_TERMS = 20, 18, 7
_AT_ONCE = 4096
# Logarithmic axes, log(1 + z² / 8) and log(1 + 8 s), halve the number of terms.
_STRETCH = 8.0
_DF_SPAN = math.log1p(_STRETCH / 2)
LARGEST_Z, _LARGEST_W = 6.5, 8.5  # past EPSILON, and past float64's resolution of 1 − p


def wallace(z: Tensor, s: Tensor) -> Tensor:
    """The w that has the same probability as the normal score z."""
    return _converted(z, s, _tables()[0], LARGEST_Z)


def from_wallace(w: Tensor, s: Tensor) -> Tensor:
    """The t with that w."""
    return w * expm1_ratio(s * w * w).sqrt()


def quantile(p: Tensor, s: Tensor) -> Tensor:
    """The t below which lies probability p."""
    return from_wallace(wallace(torch.special.ndtri(p), s), s)


def cdf(t: Tensor, s: Tensor) -> Tensor:
    """P(T ≤ t)."""
    w = t * log1p_ratio(s * t * t).sqrt()
    return normal_cdf(_converted(w, s, _tables()[1], _LARGEST_W))


def log_gamma_ratio(s: Tensor) -> Tensor:
    """log [Γ(df/2 + 1) Γ(df/2) / Γ(df/2 + ½)²]."""
    return _horner(s.new_tensor(_tables()[2]).unbind(), _df_axis(s))


def short_series(p: Tensor) -> Tensor:
    """p's w as a polynomial in df, with the few terms that float32 can use on a new first axis."""
    table, parts = _shortening() @ _tables()[0], torch.special.ndtri(p).flatten().split(_AT_ONCE)
    return torch.cat([_series(z, table, LARGEST_Z) for z in parts], 1).view(len(table), *p.shape)


def short_terms(series: Tensor, s: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The w of a `short_series`, and `log_gamma_ratio`; each with its derivative in s."""
    axis, stretch = _df_axis(s), (2 / _DF_SPAN) / (s + 1 / _STRETCH)
    results = []
    for terms in (series.unbind(), s.new_tensor(_shortening() @ _tables()[2]).unbind()):
        slope = value = terms[-1]
        for k, term in enumerate(terms[-2::-1]):
            slope = torch.addcmul(value, slope, axis) if k else value
            value = torch.addcmul(term, value, axis)
        results.append((value, slope.mul_(stretch)))
    return results


@cache
def _shortening() -> np.ndarray:
    """The map from a polynomial in the df axis to a shorter one, exact at Chebyshev's extrema."""
    nodes = np.polynomial.chebyshev.chebpts2(_SHORT_TERMS)
    return np.linalg.solve(*(np.vander(nodes, n, True) for n in (_SHORT_TERMS, _DF_TERMS)))


def _df_axis(s: Tensor) -> Tensor:
    return (_STRETCH * s).log1p() * (2 / _DF_SPAN) - 1


def _converted(score: Tensor, s: Tensor, table: np.ndarray, largest: float) -> Tensor:
    """The table's polynomial in both. Many values go a few at a time, which stay in the cache."""
    axis = _df_axis(s)
    if score.numel() <= _AT_ONCE or broadcast_shapes(score.shape, s.shape) != score.shape:
        return _horner(_series(score, table, largest).unbind(), axis)
    parts = (values.expand(score.shape).flatten().split(_AT_ONCE) for values in (score, axis))
    found = [_horner(_series(z, table, largest).unbind(), a) for z, a in zip(*parts, strict=True)]
    return torch.cat(found).view(score.shape)


def _series(score: Tensor, table: np.ndarray, largest: float) -> Tensor:
    """The score times the table's polynomials in it, one for each power of the df axis."""
    flat = score.reshape(-1)
    span = math.log1p(largest**2 / _STRETCH)
    axis = ((flat * flat / _STRETCH).log1p() * (2 / span) - 1).clamp_max(1)
    powers = [flat]
    for _ in range(_SCORE_TERMS - 1):
        powers.append(powers[-1] * axis)
    series = flat.new_tensor(table) @ torch.stack(powers)
    return series.reshape(len(table), *score.shape)


def _horner(coefficients: Sequence[Tensor], x: Tensor) -> Tensor:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = torch.addcmul(coefficient, total, x)
    return total


@cache
def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Polynomials through w / z, z / w and `log_gamma_ratio` at Chebyshev nodes."""
    from scipy import special

    score_nodes, df_nodes = map(np.polynomial.chebyshev.chebpts1, (_SCORE_TERMS, _DF_TERMS))
    s = np.expm1((df_nodes[:, None] + 1) / 2 * _DF_SPAN) / _STRETCH
    half = 0.5 / s

    def fit(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.linalg.solve(np.vander(nodes, increasing=True), values)

    def ratio(convert: Callable[[np.ndarray], np.ndarray], largest: float) -> np.ndarray:
        score = np.sqrt(_STRETCH * ((1 + largest**2 / _STRETCH) ** ((score_nodes + 1) / 2) - 1))
        return fit(score_nodes, fit(df_nodes, convert(score) / score).T).T

    def to_w(z: np.ndarray) -> np.ndarray:
        return np.sqrt(-np.log(special.betaincinv(half, 0.5, 2 * special.ndtr(-z))) / s)

    def to_z(w: np.ndarray) -> np.ndarray:
        return -special.ndtri(0.5 * special.betainc(half, 0.5, np.exp(-s * w * w)))

    gammas = np.log(half) + 2 * (special.gammaln(half) - special.gammaln(half + 0.5))
    return ratio(to_w, LARGEST_Z), ratio(to_z, _LARGEST_W), fit(df_nodes, gammas[:, 0])
