"""The table of examples behind the generic tests, and families written as a user would."""

from collections.abc import Callable
from dataclasses import dataclass

import mpmath as mp
import torch

from pyrocopula import distributions as d


class AMHCopula(d.BivariateCopula):
    parameters = (d.Parameter.between("theta", -1, 1),)

    @staticmethod
    def log_density(u, v, theta):
        top = 1 + theta * ((1 + u) * (1 + v) - 3) + theta**2 * (1 - u) * (1 - v)
        return top.log() - 3 * (1 - theta * (1 - u) * (1 - v)).log()

    @staticmethod
    def h1(u, v, theta):
        return v * (1 - theta * (1 - v)) / (1 - theta * (1 - u) * (1 - v)) ** 2


class GeneratedAMHCopula(d.ArchimedeanCopula):
    parameters = (d.Parameter.between("theta", -1, 1),)

    @staticmethod
    def generator(t, theta):
        return ((1 - theta * (1 - t)) / t).log()


class SkewCopula(d.BivariateCopula):
    """C = uv + θ u (1 − u)² v (1 − v), which is not exchangeable."""

    parameters = (d.Parameter.between("theta", -1, 1),)

    @staticmethod
    def log_density(u, v, theta):
        return (theta * (1 - u) * (1 - 3 * u) * (1 - 2 * v)).log1p()

    @staticmethod
    def h1(u, v, theta):
        return v + theta * (1 - u) * (1 - 3 * u) * v * (1 - v)

    @staticmethod
    def h2(u, v, theta):
        return u + theta * u * (1 - u) ** 2 * (1 - 2 * v)


@dataclass(frozen=True)
class Example:
    """Parameters with |τ| ≤ 0.8 (`mild`) and beyond, and the textbook CDF for mpmath."""

    mild: list[tuple]
    strong: list[tuple]
    cdf: Callable | None = None


def _frank(u, v, t):
    return -mp.log1p(mp.expm1(-t * u) * mp.expm1(-t * v) / mp.expm1(-t)) / t


def _gumbel(u, v, t):
    return mp.exp(-(((-mp.log(u)) ** t + (-mp.log(v)) ** t) ** (1 / t)))


def _joe(u, v, t):
    a, b = (1 - u) ** t, (1 - v) ** t
    return 1 - (a + b - a * b) ** (1 / t)


def _bb1(u, v, t, delta):
    return (1 + ((u**-t - 1) ** delta + (v**-t - 1) ** delta) ** (1 / delta)) ** (-1 / t)


def _tawn(u, v, a, b, t):
    return u ** (1 - a) * v ** (1 - b) * _gumbel(u**a, v**b, t)


def _amh(u, v, t):
    return u * v / (1 - t * (1 - u) * (1 - v))


BUILT_IN = {
    d.IndependenceCopula: Example([()], []),
    d.GaussianCopula: Example([(0.4,), (-0.95,)], [(0.999,), (-0.9999,)]),
    d.FrankCopula: Example([(3.0,), (-0.3,), (-18.0,)], [(35.0,), (-75.0,)], _frank),
    d.ClaytonCopula: Example(
        [(1.5,), (0.01,), (8.0,)],
        [(20.0,), (100.0,)],
        lambda u, v, t: (u**-t + v**-t - 1) ** (-1 / t),
    ),
    d.GumbelCopula: Example([(1.8,), (1.01,), (5.0,)], [(17.0,), (101.0,)], _gumbel),
    d.StudentCopula: Example(
        [(0.4, 5.0), (-0.95, 2.0), (0.7, 50.0)], [(0.999, 2.4), (-0.99, 151.3)]
    ),
    d.JoeCopula: Example([(2.0,), (1.01,), (8.5,)], [(30.0,)], _joe),
    d.BB1Copula: Example([(0.6, 1.4), (0.01, 1.01), (3.0, 2.0)], [(7.0, 8.0)], _bb1),
    d.TawnCopula: Example([(0.4, 0.9, 3.0), (0.99, 0.1, 1.2)], [(0.99, 0.95, 30.0)], _tawn),
}
USERS = {
    AMHCopula: Example([(0.7,), (-0.99,)], [], _amh),
    GeneratedAMHCopula: Example([(0.7,), (-0.99,)], [], _amh),
    SkewCopula: Example(
        [(0.9,), (-0.6,)], [], lambda u, v, t: u * v + t * u * (1 - u) ** 2 * v * (1 - v)
    ),
}
EXAMPLES = BUILT_IN | USERS


def exported_families():
    values = (getattr(d, name) for name in d.__all__)
    classes = {c for c in values if isinstance(c, type) and issubclass(c, d.BivariateCopula)}
    return classes - {d.BivariateCopula, d.ArchimedeanCopula, d.GridCopula}


def _mixture(rho, theta, weight):
    parts = [d.GaussianCopula(rho), d.ClaytonCopula(theta, rotation=90), d.IndependenceCopula()]
    weights = [0.9 * weight, 0.9 - 0.9 * weight, 0.1 + 0 * weight]
    return d.MixtureCopula(parts, torch.stack(weights, dim=-1))


def _grid(weight):
    parts = [d.GridCopula(0.2 + uniforms(6, 6)), d.IndependenceCopula()]
    return d.MixtureCopula(parts, torch.stack([1 - weight, weight], dim=-1))


def _rotated(family):
    return lambda *values: family(*values, rotation=family.rotations[-1])


# Every kind of pair copula: name -> (a function that builds one from tensors, typical values).
BUILDERS = {family.name: (_rotated(family), e.mild[0]) for family, e in EXAMPLES.items()} | {
    "mixture": (_mixture, (0.6, 2.0, 0.3)),
    "grid": (_grid, (0.3,)),
}


def build(name, shape=(), dtype=torch.float64):
    builder, values = BUILDERS[name]
    return builder(*(torch.full(shape, value, dtype=dtype) for value in values)).expand(shape)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def uniforms(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def grid(*axis):
    return torch.cartesian_prod(tensor(axis), tensor(axis))


METHODS = ("log_prob", "cdf", "hfunc1", "hfunc2", "hinv1", "hinv2")
