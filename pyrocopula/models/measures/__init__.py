"""Entropy and information of fitted models: what their methods of those names call."""

from pyrocopula.models.measures.entropy import copula_entropy, joint_entropy
from pyrocopula.models.measures.information import (
    copula_information,
    information_by_size,
    joint_information,
)

__all__ = [
    "copula_entropy",
    "copula_information",
    "information_by_size",
    "joint_entropy",
    "joint_information",
]
