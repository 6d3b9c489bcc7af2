"""A copula of free form: a density interpolated between the nodes of a grid."""

from collections.abc import Callable
from functools import cache
from typing import Any, Self

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from pyrocopula.distributions.family import BivariateCopula, expanded, no_tails, unexpanded

LARGEST_SCORE = 3.3
_ROUNDS, _TOLERANCE = 500, 1e-11

Terms = list[tuple[Tensor, Tensor | float]]
"""Rows (or columns) of the table of densities and cumulative sums, each with a weight."""


@cache
def grid_nodes(size: int) -> np.ndarray:
    """0, the uniforms of evenly spaced normal scores, and 1."""
    inner = ndtr(np.linspace(-LARGEST_SCORE, LARGEST_SCORE, size - 2)) if size > 3 else [0.5]
    return np.array([0, *inner[: size - 2], 1.0])


@cache
def _integrals(size: int) -> np.ndarray:
    """The map from a piecewise linear function's values to its integrals up to each node."""
    halves = np.diff(grid_nodes(size))[:, None] / 2
    cells = halves * (np.eye(size - 1, size) + np.eye(size - 1, size, 1))
    return np.vstack([np.zeros(size), cells.cumsum(0)])


def with_uniform_margins(density: np.ndarray) -> np.ndarray:
    """Rescale rows and columns until each integrates to 1. A scaled table comes back unchanged.

    Sinkhorn's turns alone crawl where dependence is strong, so Newton's steps come between them.
    """
    weights = _integrals(len(density))[-1]
    for _ in range(_ROUNDS):
        errors = np.concatenate([density @ weights, weights @ density]) - 1
        if np.abs(errors).max() < _TOLERANCE:
            return density
        if np.abs(errors).max() < 0.5:
            slopes = np.block(
                [[0 * density, density * weights], [density.T * weights, 0 * density]]
            )
            steps = np.linalg.solve(slopes + np.diag(errors + 1 + 1e-9), -errors).clip(-1, 1)
            density = density * np.outer(*np.exp(steps).reshape(2, -1))
        for _ in range(3):
            density = density / (density @ weights)[:, None]
            density = density / (weights @ density)
    raise ValueError("density cannot be scaled to uniform margins. Add a small constant to it.")


class GridCopula(BivariateCopula):
    """A copula of free form, whose density is bilinear in u and v between the nodes of a grid.

    Its CDF and h-functions are exact sums. The density is bounded, so no tail is dependent. In a
    mixture, where its name is "grid", only its weight varies with x.

    Args:
        density: `(m, m)`, positive: c at each pair of `GridCopula.nodes(m)`, up to a factor for
            each row and column, which is set so that the margins are uniform.
        rotation: as for the other families.
    """

    rotations = (0,)
    nodes = staticmethod(grid_nodes)
    tail_coefficients = staticmethod(no_tails)
    _required = {}

    def __init__(
        self, density: Any = ((1, 1), (1, 1)), rotation: int = 0, validate_args: bool | None = None
    ) -> None:
        super().__init__(rotation=rotation, validate_args=validate_args)
        values = np.array(density.tolist() if isinstance(density, Tensor) else density, float)
        is_square = values.ndim == 2 and len(values) == values.shape[1] > 1
        if not (is_square and (values > 0).all() and np.isfinite(values).all()):
            raise ValueError("density must be a square table of positive numbers, 2 × 2 or more.")
        values = np.ascontiguousarray(np.rot90(values, rotation // 90))
        self.density, self.rotation = with_uniform_margins(values), 0
        both = np.vstack([np.eye(len(values)), _integrals(len(values))])
        self._table = torch.from_numpy(both @ self.density @ both.T)

    def __repr__(self) -> str:
        return f"GridCopula({len(self.density)} × {len(self.density)} nodes)"

    def transpose(self) -> Self:
        return self._with(density=self.density.T, _table=self._table.T)

    def _cell(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The node below u, the cell's width, and u's place in it from 0 to 1."""
        nodes = u.new_tensor(grid_nodes(len(self.density)))
        below = torch.bucketize(u.detach().contiguous(), nodes[1:-1])
        width = nodes.diff()[below]
        return below, width, (u - nodes[below]) / width

    def _at(self, u: Tensor) -> Terms:
        below, _, t = self._cell(u)
        return [(below, 1 - t), (below + 1, t)]

    def _up_to(self, u: Tensor) -> Terms:
        below, width, t = self._cell(u)
        rise = width * t * t / 2
        return [(below + len(self.density), 1.0), (below, width * t - rise), (below + 1, rise)]

    def _sum(
        self,
        first: Callable[[Tensor], Terms],
        second: Callable[[Tensor], Terms],
        u: Tensor,
        v: Tensor,
    ) -> Tensor:
        shape, (u, v), table = u.shape, unexpanded(u, v), self._table.to(u)
        rows, columns = first(u), second(v)
        terms = (table[i, j] * a * b for i, a in rows for j, b in columns)
        return expanded(sum(terms, u.new_zeros(())), shape)

    def log_prob_at(self, u: Tensor, v: Tensor) -> Tensor:
        return self._sum(self._at, self._at, u, v).log()

    def hfunc1_at(self, u: Tensor, v: Tensor) -> Tensor:
        return self._sum(self._at, self._up_to, u, v)

    def hinv1_at(self, u: Tensor, p: Tensor) -> Tensor:
        """Bisect the nodes for p's cell, within which the h-function is a quadratic."""
        shape, (u, p), table = u.shape, unexpanded(u, p), self._table.to(u)
        size, ((row, near), (_, far)) = len(self.density), self._at(u)

        def at(column: Tensor) -> Tensor:
            return table[row, column] * near + table[row + 1, column] * far

        cell = torch.zeros_like(row)
        for power in reversed(range((size - 2).bit_length())):
            further = (cell + 2**power).clamp_max(size - 2)
            cell = torch.where(at(size + further) <= p, further, cell)
        nodes, start = u.new_tensor(grid_nodes(size)), at(cell)
        left, slope = p - at(size + cell), (at(cell + 1) - start) / nodes.diff()[cell]
        step = 2 * left / (start + (start * start + 2 * slope * left).clamp_min(1e-300).sqrt())
        return expanded((nodes[cell] + step).clamp(0, 1), shape)

    def cdf_at(self, u: Tensor, v: Tensor) -> Tensor:
        return self._sum(self._up_to, self._up_to, u, v)

    def tau_with_order(self, order: int) -> Tensor:
        """4 ∫∫ C c − 1. Within a cell that is a cubic, for which two nodes a side are exact."""
        nodes = self._tensor(grid_nodes(len(self.density)))
        points = torch.cat([nodes[:-1].lerp(nodes[1:], 0.5 + side * 12**-0.5) for side in (-1, 1)])
        weights, (u, v) = nodes.diff().repeat(2) / 2, torch.meshgrid(points, points, indexing="ij")
        tau = 4 * weights @ (self.cdf_at(u, v) * self.log_prob_at(u, v).exp()) @ weights - 1
        return tau.expand(self.batch_shape)
