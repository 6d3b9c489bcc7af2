"""Stationary kernels. Each maps r, the distance in lengthscales, to a correlation."""

from collections.abc import Callable
from typing import Any

import numpy as np

Kernel = Callable[[np.ndarray], Any]


def rbf(r: np.ndarray) -> np.ndarray:
    """exp(−r² / 2)."""
    return np.exp(-0.5 * r**2)


def matern32(r: np.ndarray) -> np.ndarray:
    """(1 + √3 r) exp(−√3 r)."""
    return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)


def matern52(r: np.ndarray) -> np.ndarray:
    """(1 + √5 r + 5 r² / 3) exp(−√5 r)."""
    return (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r)


def tabulate(kernel: str | Kernel, r: np.ndarray) -> np.ndarray:
    """The kernel, given by name or as a function, at r of shape `(lengthscales, nodes)`."""
    named = {function.__name__: function for function in (rbf, matern32, matern52)}
    function = named.get(kernel.lower()) if isinstance(kernel, str) else kernel
    if not callable(function):
        raise ValueError(
            f"kernel must be one of {', '.join(map(repr, named))}, or a function from distance "
            f"(in lengthscales) to correlation, not {kernel!r}."
        )
    values = np.asarray(function(r), dtype=float)
    if values.shape != r.shape or not np.isfinite(values).all():
        raise ValueError("kernel must map an array of distances to finite values of that shape.")
    if not np.allclose(values[:, 0], 1):
        raise ValueError(
            f"kernel must be 1 at distance 0, not {values[0, 0]:.4g}: the GP's scale is fitted "
            "separately. Divide it by that value."
        )
    return values
