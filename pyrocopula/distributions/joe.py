"""The Joe copula, written as a user would: from its generator."""

import math

import torch
from torch import Tensor

from pyrocopula.distributions.archimedean import ArchimedeanCopula
from pyrocopula.distributions.links import Parameter


def _log_one_minus_exp(x: Tensor) -> Tensor:
    """log(1 − eˣ) for x < 0, accurate at both ends."""
    split = -math.log(2)
    near = x > split
    close, far = torch.where(near, x, split), torch.where(near, split, x)
    return torch.where(near, (-close.expm1()).log(), (-far.exp()).log1p())


class JoeCopula(ArchimedeanCopula):
    """φ(t) = −log(1 − (1 − t)^θ), with 1 ≤ `theta` ≤ 30. The upper tail is dependent."""

    parameters = (Parameter.between("theta", 1, 30, start=2),)

    @staticmethod
    def generator(t: Tensor, theta: Tensor) -> Tensor:
        return -_log_one_minus_exp(theta * (-t).log1p())

    @staticmethod
    def inverse_generator(s: Tensor, theta: Tensor) -> Tensor:
        return -(_log_one_minus_exp(-s) / theta).expm1()

    @staticmethod
    def tail_coefficients(theta: Tensor) -> tuple[Tensor | float, ...]:
        return 0, 2 - 2 ** (1 / theta), 0, 0
