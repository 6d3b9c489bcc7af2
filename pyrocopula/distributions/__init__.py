"""Copulas as Pyro distributions."""

from pyrocopula.distributions.archimedean import ArchimedeanCopula
from pyrocopula.distributions.bb1 import BB1Copula
from pyrocopula.distributions.clayton import ClaytonCopula
from pyrocopula.distributions.factor_copula import FactorCopula
from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.frank import FrankCopula
from pyrocopula.distributions.gaussian import GaussianCopula
from pyrocopula.distributions.grid import GridCopula
from pyrocopula.distributions.gumbel import GumbelCopula
from pyrocopula.distributions.independence import IndependenceCopula
from pyrocopula.distributions.joe import JoeCopula
from pyrocopula.distributions.joint import JointDistribution
from pyrocopula.distributions.links import Parameter
from pyrocopula.distributions.mixture import MixtureCopula
from pyrocopula.distributions.numerics import EPSILON
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.distributions.student import StudentCopula
from pyrocopula.distributions.tawn import TawnCopula
from pyrocopula.distributions.vine import VineCopula

__all__ = [
    "EPSILON",
    "ArchimedeanCopula",
    "BB1Copula",
    "BivariateCopula",
    "ClaytonCopula",
    "FactorCopula",
    "FrankCopula",
    "GaussianCopula",
    "GridCopula",
    "GumbelCopula",
    "IndependenceCopula",
    "JoeCopula",
    "JointDistribution",
    "MixtureCopula",
    "PairCopula",
    "Parameter",
    "StudentCopula",
    "TawnCopula",
    "VineCopula",
    "VineStructure",
]
