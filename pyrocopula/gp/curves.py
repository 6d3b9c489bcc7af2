"""A mixture's parameters, weights and τ along x, with posterior bands."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr
from torch import Tensor

from pyrocopula.covariates import Stencil
from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.links import Link, Parameter
from pyrocopula.distributions.numerics import inside, quadrature
from pyrocopula.gp.elements import Element, Mixture, canonical
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.sticks import stick_weights
from pyrocopula.memory import FORMULA, batches

_LONG_X = 512


def curve_table(gp: MixtureGP, positions: np.ndarray, draws: int, seed: int | None) -> pd.DataFrame:
    """A column for each curve at the latents' mean, and `_lower` and `_upper` for its ±2σ band.

    A parameter's band is its link at the latent's own. Those of weights and τ are the
    same quantiles (2.3% and 97.7%) of posterior draws.
    """
    basis = gp.basis
    index = basis.decode(positions)
    if not gp.latents:
        return pd.DataFrame(0.0, index=index, columns=["tau", "tau_lower", "tau_upper"])
    posterior = _Curves(gp, draws, seed)

    def evaluate(
        function: Callable[[Stencil], np.ndarray], at: np.ndarray, width: int
    ) -> np.ndarray:
        """A few positions at a time, since `function` holds `width` values for each."""
        parts = batches(max(len(at), 1), 16 * width)
        return np.concatenate([function(basis.stencil(at[part])) for part in parts])

    parameters = evaluate(posterior.parameters, positions, FORMULA)
    centre = evaluate(posterior.centre, positions, 16)
    # A band's width changes slowly, so for a long x it is interpolated from the nodes.
    if len(positions) > max(basis.size, _LONG_X):
        reach = basis.interpolate(evaluate(posterior.reach, basis.nodes, draws), positions)
    else:
        reach = evaluate(posterior.reach, positions, draws)
    weights = [f"{e.name}.weight" for e in canonical(gp.elements) if len(gp.elements) > 1]
    least = np.array([0] * len(weights) + [-1])[:, None]
    derived = np.concatenate([centre, (centre + reach).clip(least, 1)], axis=-1)
    names = [*gp.names[: parameters.shape[1]], *weights, "tau"]
    columns = [name + end for name in names for end in ("", "_lower", "_upper")]
    table = np.concatenate([parameters, derived], axis=1).reshape(len(index), len(columns))
    return pd.DataFrame(table, index=index, columns=columns)[_canonical_columns(gp, columns)]


def _canonical_columns(gp: MixtureGP, columns: list[str]) -> list[str]:
    """The parameters' columns in the order of the mixture's name, and then the others."""
    order = [f"{e.name}.{p.name}" for e in canonical(gp.elements) for p in e.family.parameters]
    first = [name + end for name in order for end in ("", "_lower", "_upper")]
    return first + columns[len(first) :]


class _Curves:
    """The curves at the positions of a stencil. Each method gives `(positions, curves, ...)`."""

    def __init__(self, gp: MixtureGP, draws: int, seed: int | None) -> None:
        self._elements, self._posterior = gp.elements, gp.posterior
        self._links = [p.link for element in gp.elements for p in element.family.parameters]
        self._means = self._posterior.mean()
        self._draws = self._posterior.draws(draws, np.random.default_rng(seed))
        values = map(torch.vstack, zip(self._means, self._draws, strict=True))
        ranges = [(float(grid.min()), float(grid.max())) for grid in values]
        self._tau = MixtureTau(gp.elements, ranges)

    def parameters(self, stencil: Stencil) -> np.ndarray:
        """Each parameter, with its lower and upper bound."""
        curves = []
        bands = self._posterior.band(stencil)
        for link, grid, band in zip(self._links, self._means, bands, strict=False):
            mean, ends = stencil(grid), link(band)
            curves.append(torch.stack([link(mean), torch.minimum(*ends), torch.maximum(*ends)], -1))
        return torch.stack(curves, dim=1).numpy()

    def centre(self, stencil: Stencil) -> np.ndarray:
        """Any weights, and τ, at the latents' mean."""
        return self._derived([stencil(mean) for mean in self._means])[..., None]

    def reach(self, stencil: Stencil) -> np.ndarray:
        """How far the lower and upper bounds lie from `centre`."""
        latents = [stencil(grid).T for grid in self._draws]
        bounds = np.quantile(self._derived(latents), ndtr([-2, 2]), axis=1)
        return np.moveaxis(bounds, 0, -1) - self.centre(stencil)

    def _derived(self, latents: Sequence[Tensor]) -> np.ndarray:
        tau, sticks = self._tau(latents)[..., None], list(latents[len(self._links) :])
        if not sticks:
            return tau
        order = [self._elements.index(element) for element in canonical(self._elements)]
        return np.concatenate([stick_weights(sticks).numpy()[..., order], tau], axis=-1)


_ORDER = 20
# Knots along each latent of an element with one parameter, with two, and with more.
_KNOTS = (64, 14, 5)


class MixtureTau:
    """τ as a function of a mixture's latents.

    Args:
        ranges: for each latent, in the order of `latent_names`, its least and greatest value.
    """

    def __init__(self, elements: Mixture, ranges: Sequence[tuple[float, float]]) -> None:
        remaining = iter(ranges)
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
