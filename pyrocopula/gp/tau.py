"""Kendall's τ of a mixture at very many values of its latents.

τ = Σⱼₖ wⱼ wₖ Qⱼₖ, where the concordance Qⱼₖ = 1 − 4 ∫∫ hfunc1ⱼ · hfunc2ₖ is symmetric and Qⱼⱼ is
element j's own τ. Qⱼₖ depends on two elements' latents only, and on a lattice of those it is one
matrix product. So it is tabulated once, and read from a cubic spline.
"""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.links import Link, Parameter
from pyrocopula.distributions.numerics import inside, quadrature
from pyrocopula.gp.elements import Element, Mixture
from pyrocopula.gp.sticks import stick_weights

_ORDER = 20
# Knots along each latent of an element with one parameter, with two, and with more.
_KNOTS = (64, 14, 5)


class MixtureTau:
    """τ as a function of a mixture's latents.

    Args:
        values: for each latent, in the order of `latent_names`, values that span its range.
    """

    def __init__(self, elements: Mixture, values: Sequence[Tensor]) -> None:
        remaining = ((float(f.min()), float(f.max())) for f in values)
        self._knots = [
            [_knots(element, p, *next(remaining)) for p in element.family.parameters]
            for element in elements
        ]
        copulas = list(map(_on_lattice, elements, self._knots))
        tables = {(j, j): copula.tau for j, copula in enumerate(copulas)}
        if len(elements) > 1:
            u, v, weight = _rule()
            first = [copula.hfunc1_at(*_beside(copula, u, v)) * weight for copula in copulas[:-1]]
            second = [copula.hfunc2_at(*_beside(copula, u, v)) for copula in copulas[1:]]
            for j, k in combinations(range(len(elements)), 2):
                tables[j, k] = 1 - 4 * first[j].T @ second[k - 1]
        self._splines = {
            (j, k): _spline(self._knots[j] + self._knots[k] * (j != k), table.numpy())
            for (j, k), table in tables.items()
        }

    def __call__(self, latents: Sequence[Tensor]) -> np.ndarray:
        """τ, with the shape that the latents share."""
        remaining = iter(latents)
        own = [
            [f.numpy().clip(*axis[[0, -1]]) for axis, f in zip(axes, remaining, strict=False)]
            for axes in self._knots
        ]
        sticks = list(remaining)
        weights = np.moveaxis(stick_weights(sticks).numpy(), -1, 0) if sticks else np.ones(1)
        total = np.zeros(())
        for (j, k), spline in self._splines.items():
            concordance = spline(own[j]) if j == k else 2 * spline(own[j] + own[k])
            total = total + weights[j] * weights[k] * concordance
        return total


def _knots(element: Element, parameter: Parameter, low: float, high: float) -> np.ndarray:
    """Even steps over a latent's range, up to where its link turns constant with a kink."""
    low, high = low - 0.01, high + 0.01
    if isinstance(link := parameter.link, Link):
        low, high = min(max(low, link.low), link.high - 1), max(min(high, link.high), link.low + 1)
    return np.linspace(low, high, _KNOTS[min(len(element.family.parameters), len(_KNOTS)) - 1])


def _on_lattice(element: Element, knots: list[np.ndarray]) -> BivariateCopula:
    """The element at every combination of its knots, along one batch axis."""
    lattice = (torch.from_numpy(f.ravel()) for f in np.meshgrid(*knots, indexing="ij"))
    values = (p.link(f) for p, f in zip(element.family.parameters, lattice, strict=True))
    return element.copula(*values) if knots else element.copula().expand((1,))


def _rule() -> list[Tensor]:
    """u, v and weights, each `(nodes, 1)`, for the unit square cut along both its diagonals."""
    nodes, weights = quadrature(_ORDER, torch.from_numpy(np.zeros(())))
    near = torch.minimum(nodes, 1 - nodes)
    starts = torch.stack([0 * near, near, 1 - near])[..., None]
    widths = torch.stack([near, 1 - 2 * near, near])[..., None]
    parts = (
        inside(nodes[:, None]),
        inside(starts + widths * nodes),
        weights[:, None] * widths * weights,
    )
    return [part.reshape(-1, 1) for part in torch.broadcast_tensors(*parts)]


def _beside(copula: BivariateCopula, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    return u.expand(-1, *copula.batch_shape), v.expand(-1, *copula.batch_shape)


def _spline(knots: list[np.ndarray], table: np.ndarray) -> Callable[[list[np.ndarray]], np.ndarray]:
    """The cubic spline through a table, as a function of one array for each of its axes."""
    from scipy.interpolate import NdBSpline, make_interp_spline

    coefficients, sequences = table.reshape([len(axis) for axis in knots]), []
    if not knots:
        return lambda _: coefficients
    for number, axis in enumerate(knots):
        along = make_interp_spline(axis, coefficients, axis=number)
        coefficients = np.moveaxis(along.c, 0, number)
        sequences.append(along.t)
    spline = NdBSpline(tuple(sequences), np.ascontiguousarray(coefficients), 3)
    return lambda values: spline(np.stack(values, axis=-1))
