"""Figures of fitted models. Each draws on `ax`, or on a new figure, and returns the figure."""

from pyrocopula.plot._entropy import entropy
from pyrocopula.plot._matrix import vine_matrix
from pyrocopula.plot._parameters import parameters

__all__ = ["entropy", "parameters", "vine_matrix"]
