"""The independence copula."""

import torch
from torch import Tensor

from pyrocopula.distributions.family import BivariateCopula, no_tails


class IndependenceCopula(BivariateCopula):
    """C(u, v) = uv."""

    rotations = (0,)

    @staticmethod
    def log_density(u: Tensor, v: Tensor) -> Tensor:
        return 0 * (u + v)

    @staticmethod
    def h1(u: Tensor, v: Tensor) -> Tensor:
        return v + 0 * u

    h1_inverse = h1

    @staticmethod
    def joint_cdf(u: Tensor, v: Tensor) -> Tensor:
        return u * v

    @staticmethod
    def kendall_tau() -> Tensor:
        return torch.zeros((), dtype=torch.float64, device="cpu")

    tail_coefficients = staticmethod(no_tails)
