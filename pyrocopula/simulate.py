"""Data whose truth is known: the paper's synthetic cases, and a small recording."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from pyrocopula.checks import UserValues, as_array, check_count
from pyrocopula.distributions import (
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    IndependenceCopula,
    MixtureCopula,
    VineCopula,
)
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.gp.elements import parse_mixture

__all__ = [
    "equicorrelated_gaussian",
    "equicorrelated_student",
    "mixture",
    "mixture_copula",
    "morphed_gaussian",
    "recording",
    "recording_copula",
    "recording_entropy",
]

_Vary = Literal["parameters", "weights"]
_Data = tuple[np.ndarray, np.ndarray]

# Each family's parameter as a function of a sine wave s, and its constant value.
_PARAMETERS: dict[type, tuple[Callable[[Tensor], Tensor], float]] = {
    GaussianCopula: (lambda s: 0.7 * s, 0.7),
    FrankCopula: (lambda s: 5.2 * s, -2.0),
    ClaytonCopula: (lambda s: 3.133 * (s.abs() + 0.2), 2.35),
    GumbelCopula: (lambda s: 1 + 1.81 * (s.abs() + 0.2), 2.357),
}
_TRACK_CM = 160.0
_ROWS_PER_TRIAL = 100


def mixture_copula(mixture: str, x: UserValues, vary: _Vary = "parameters") -> PairCopula:
    """The true copula of the paper's identifiability tests, with x's shape as its batch shape.

    Args:
        mixture: such as "gaussian+clayton_270". Its M elements count from i = 0, as written.
        x: any real values; the copula has period 1.
        vary: with "parameters", the weights are equal and, for s = sin(2πx + iπ/M), Gaussian
            has 0.7 s, Frank 5.2 s, Clayton 3.133 (|s| + 0.2) and Gumbel 1 + 1.81 (|s| + 0.2).
            With "weights" they have 0.7, −2, 2.35 and 2.357, and the weights are
            (1 + sin(2πx + 2πi/M)) / M; a single element is then constant.
    """
    if vary not in ("parameters", "weights"):
        raise ValueError(f"vary must be 'parameters' or 'weights', not {vary!r}.")
    angle = 2 * math.pi * _finite("x", x)
    elements = parse_mixture(mixture)
    count = len(elements)
    components: list[PairCopula] = []
    for i, element in enumerate(elements):
        values = []
        if element.family in _PARAMETERS:
            curve, constant = _PARAMETERS[element.family]
            wave = (angle + i * math.pi / count).sin()
            values = [curve(wave) if vary == "parameters" else torch.full_like(wave, constant)]
        elif element.family is not IndependenceCopula:
            raise ValueError(
                f"The paper simulates no {element.family.name} copula. Use independence, "
                "gaussian, frank, clayton or gumbel, or build a MixtureCopula and sample it."
            )
        components.append(element.family(*values, rotation=element.rotation).expand(angle.shape))
    if count == 1:
        return components[0]
    waves = (angle[..., None] + 2 * math.pi / count * torch.arange(count).to(angle)).sin()
    return MixtureCopula(components, (1 + waves * (vary == "weights")) / count)


def mixture(mixture: str, n: int = 5000, vary: _Vary = "parameters", seed: int = 0) -> _Data:
    """`(u, x)`: one draw from `mixture_copula` at each of n evenly spaced x from 0 to 1."""
    x = np.linspace(0, 1, check_count("n", n))
    uniforms = torch.from_numpy(np.random.default_rng(seed).random((n, 2)))
    return mixture_copula(mixture, x, vary).inverse_rosenblatt(uniforms).numpy(), x


def equicorrelated_gaussian(n: int = 10_000, dimensions: int = 2, seed: int = 0) -> _Data:
    """`(u, x)` of the paper's Figure 2A: a Gaussian copula with every ρ = −0.1 + 1.099 x.

    x is evenly spaced from 0 to 1, and u has shape `(n, dimensions)`.
    """
    if check_count("dimensions", dimensions, least=2) > 10:
        raise ValueError("dimensions must be at most 10: beyond, ρ = −0.1 is not a correlation.")
    x = np.linspace(0, 1, check_count("n", n))
    return special.ndtr(_normals(-0.1 + 1.099 * x, dimensions, np.random.default_rng(seed))), x


def equicorrelated_student(n: int = 10_000, dimensions: int = 2, seed: int = 0) -> _Data:
    """`(u, x)` of Figure 2B: a Student copula with every ρ = 0.7, and df = exp(5x) + 1."""
    x, rng = np.linspace(0, 1, check_count("n", n)), np.random.default_rng(seed)
    df = np.exp(5 * x)[:, None] + 1
    normals = _normals(np.full(n, 0.7), check_count("dimensions", dimensions, least=2), rng)
    return special.stdtr(df, normals / np.sqrt(rng.chisquare(df) / df)), x


def morphed_gaussian(n: int = 10_000, dimensions: int = 2, seed: int = 0) -> _Data:
    """`(u, x)` of Figure 2C: the ranks of yᵢ + (Πⱼ yⱼ)^(1/d), where y is Figure 2A's u.

    The map is invertible and the same at every x, so the information about x is Figure 2A's.
    """
    y, x = equicorrelated_gaussian(n, dimensions, seed)
    morphed = y + np.exp(np.log(y).mean(axis=1, keepdims=True))
    return (morphed.argsort(axis=0).argsort(axis=0) + 1) / (n + 1), x


def recording(trials: int = 40, seed: int = 0, counts: bool = False) -> pd.DataFrame:
    """A mouse's runs along a 160 cm track with a reward at 130 cm, in 100 rows a trial.

    The columns are `position` (cm), `trial`, and the raw signals `cell_1`, `cell_2`, `cell_3`,
    `speed` (cm/s) and `licks`. Their margins change along the track, and so does their copula,
    `recording_copula`. Given the position, rows are independent.

    Args:
        counts: whether `licks` is a Poisson count, in place of a continuous rate.
    """
    rng = np.random.default_rng(seed)
    shape = (check_count("trials", trials), _ROWS_PER_TRIAL)
    position = np.sort(rng.uniform(0, _TRACK_CM, shape)).ravel()
    uniforms = torch.from_numpy(rng.random((len(position), 5)))
    u = recording_copula(position).inverse_rosenblatt(uniforms).numpy().T
    reward = _bump(position, 130, 16)
    lick_rate = 1 + 4 * reward
    if counts:
        licks = (special.pdtr(np.arange(40)[:, None], lick_rate) < u[4]).sum(axis=0)
    else:
        licks = lick_rate * special.gammaincinv(3, u[4]) / 3
    return pd.DataFrame(
        {
            "position": position,
            "trial": np.repeat(np.arange(1, trials + 1), _ROWS_PER_TRIAL),
            "cell_1": np.exp(_bump(position, 50, 25) + 0.5 * special.ndtri(u[0])),
            "cell_2": (0.5 + position / _TRACK_CM) * special.gammaincinv(2, u[1]),
            "cell_3": 1 + reward + (0.4 + 0.2 * reward) * special.ndtri(u[2]),
            "speed": (30 - 18 * reward) * np.exp(0.25 * special.ndtri(u[3])),
            "licks": licks,
        }
    )


def recording_copula(position: UserValues) -> VineCopula:
    """The true copula of `recording`'s five signals, in their order, at positions in cm.

    It is a C-vine on `cell_1`. That cell's correlation with `cell_2` changes sign along the
    track; with `cell_3` it has a Clayton copula that peaks at the reward; with `speed`, a
    constant correlation. Given `cell_1`, `speed` and `licks` oppose each other near the reward.
    """
    cm = _finite("position", position)
    if ((cm < 0) | (cm > _TRACK_CM)).any():
        raise ValueError(f"position must lie on the track, from 0 to {_TRACK_CM:g} cm.")
    reward = torch.as_tensor(_bump(cm.numpy(), 130, 16))
    edges = {
        (0, 1): GaussianCopula(0.25 + 0.55 * (2 * math.pi * cm / _TRACK_CM).sin()),
        (0, 2): ClaytonCopula(0.6 + 2.4 * reward),
        (0, 3): GaussianCopula(0.45),
        (3, 4): GaussianCopula(-0.1 - 0.5 * reward),
    }
    return VineCopula([0, 3, 1, 2, 4], edges)


def recording_entropy(position: UserValues) -> np.ndarray:
    """The entropy of `recording_copula`, in bits, at positions in cm.

    It is the sum over edges of ½ log(1 − ρ²) if Gaussian, and θ/(1 + θ) − log(1 + θ) if Clayton.
    """
    nats = 0.0
    edge: Any
    for edge in recording_copula(position).pair_copulas.values():
        if isinstance(edge, GaussianCopula):
            nats = nats + 0.5 * (1 - edge.rho**2).log()
        else:
            nats = nats + edge.theta / (1 + edge.theta) - edge.theta.log1p()
    return torch.as_tensor(nats / math.log(2)).numpy()


def _bump(position: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((position - centre) / width) ** 2)


def _normals(rho: np.ndarray, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """A row of standard normals for each ρ, with that correlation between every two."""
    noise = rng.standard_normal((len(rho), dimensions))
    mean, rho = noise.mean(axis=1, keepdims=True), rho[:, None]
    return np.sqrt(1 - rho) * (noise - mean) + np.sqrt(1 + (dimensions - 1) * rho) * mean


def _finite(name: str, values: UserValues) -> Tensor:
    tensor = torch.from_numpy(np.array(as_array(values), dtype=float, order="C"))
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite.")
    return tensor
