"""Copulas as Pyro distributions."""

from pyrocopula.distributions.clayton import ClaytonCopula
from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.frank import FrankCopula
from pyrocopula.distributions.gaussian import GaussianCopula
from pyrocopula.distributions.gumbel import GumbelCopula
from pyrocopula.distributions.independence import IndependenceCopula
from pyrocopula.distributions.links import Parameter
from pyrocopula.distributions.mixture import MixtureCopula
from pyrocopula.distributions.numerics import EPSILON
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.distributions.vine import VineCopula

__all__ = [
    "EPSILON",
    "BivariateCopula",
    "ClaytonCopula",
    "FrankCopula",
    "GaussianCopula",
    "GumbelCopula",
    "IndependenceCopula",
    "MixtureCopula",
    "Parameter",
    "VineCopula",
    "VineStructure",
]
