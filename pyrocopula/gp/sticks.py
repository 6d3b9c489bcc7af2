"""Stick-breaking: M − 1 latents give M mixture weights, equal when the latents are 0.

Stick m, counted from 0, passes on the share t = Φ(0.5 f + Φ⁻¹((M − m − 1) / (M − m))) of what
reaches it, and element m keeps the rest. The last element gets what is left.
"""

import math
import operator
from functools import cache
from itertools import accumulate
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from pyrocopula.distributions.links import Link
from pyrocopula.distributions.numerics import normal_cdf

Share = TypeVar("Share", Tensor, np.ndarray)

STICK_SPREAD = 3.0
_LATENT_FACTOR = 0.5
# No share comes closer to 0 or 1 than Φ(−4.25), about 1e-5.
_LIMIT = 4.25


def _offset(later: int) -> float:
    return NormalDist().inv_cdf(later / (later + 1))


@cache
def stick_link(later: int) -> Link:
    """The link from f to t, for a stick with this many elements after its own."""
    offset = _offset(later)
    peak = _LATENT_FACTOR / math.sqrt(2 * math.pi)
    return Link(
        lambda f: normal_cdf(_LATENT_FACTOR * f + offset),
        lambda f, _: peak * (-0.5 * (_LATENT_FACTOR * f + offset).square()).exp(),
        low=(-_LIMIT - offset) / _LATENT_FACTOR,
        high=(_LIMIT - offset) / _LATENT_FACTOR,
    )


def _offsets(sticks: int) -> np.ndarray:
    return np.array([_offset(later) for later in range(sticks, 0, -1)])[:, None]


def weights_from_shares(shares: list[Share]) -> list[Share]:
    """The M weights, from each stick's t."""
    reaching: list[Any] = list(accumulate(shares, operator.mul))
    kept: list[Any] = [
        left * (1 - share) for left, share in zip(reaching, shares[1:], strict=False)
    ]
    return [1 - shares[0], *kept, reaching[-1]]


def stick_weights(latents: list[Tensor]) -> Tensor:
    """The weights, `(..., M)`, from each stick's f."""
    shares = [stick_link(len(latents) - m)(f) for m, f in enumerate(latents)]
    return torch.stack(torch.broadcast_tensors(*weights_from_shares(shares)), dim=-1)


def stick_latents(weights: np.ndarray) -> np.ndarray:
    """The f, `(M − 1, nodes)`, that give positive weights, `(M, nodes)`, up to their sum."""
    left = np.cumsum(weights[::-1], axis=0)[::-1]
    scores = ndtri(left[1:] / left[:-1]).clip(-_LIMIT, _LIMIT)
    return (scores - _offsets(len(scores))) / _LATENT_FACTOR
