"""Figures of fitted models. Each draws on `ax`, or on a new figure, and returns the figure."""

from pyrocopula.plot._density import density
from pyrocopula.plot._entropy import entropy
from pyrocopula.plot._families import families
from pyrocopula.plot._forecast import forecast
from pyrocopula.plot._history import history
from pyrocopula.plot._margins import margins
from pyrocopula.plot._matrix import pair_matrix, vine_matrix
from pyrocopula.plot._parameters import parameters, tau
from pyrocopula.plot._population import loadings, mean_tau
from pyrocopula.plot._tuning import tuning

__all__ = ["density", "entropy", "families", "forecast", "history", "loadings", "margins"]
__all__ += ["mean_tau", "pair_matrix", "parameters", "tau", "tuning", "vine_matrix"]
