"""What x says about a column's normal score z: a map, for each x, from z to a standard normal."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyrocopula.covariates import Basis
from pyrocopula.margins.segments import Segment, check_knots, locate

Stencil = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Conditional:
    """v = S((z − location(x)) / scale(x) | x), where S is linear between `knots`.

    Attributes:
        location, log_scale: on the grid of x, `(size,)`.
        knots: values of the residual, `(k,)`.
        shape: v at each knot, `(size, k)`, or `(1, k)` if the same shape serves every x.

    Arguments z and v have shape `(..., n)` and broadcast with n positions.
    """

    location: np.ndarray
    log_scale: np.ndarray
    knots: np.ndarray
    shape: np.ndarray

    @classmethod
    def restore(cls, state: dict[str, Any], basis: Basis) -> "Conditional":
        """A checked map from its saved fields."""
        curves = np.array([state["location"], state["log_scale"]], dtype=float)
        knots, shape = (np.array(state[key], dtype=float) for key in ("knots", "shape"))
        if (
            curves.shape != (2, basis.size)
            or not np.all(np.abs(curves) < 100)
            or knots.ndim != 1
            or shape.shape not in ((1, knots.size), (basis.size, knots.size))
        ):
            raise ValueError("a margin's curves do not fit the grid of x")
        check_knots(knots, strictly=True)
        check_knots(shape, strictly=True)
        return cls(curves[0], curves[1], knots, shape)

    def compact(self) -> "Conditional":
        """With a changing shape, which is most of a saved margin, in single precision."""
        single = self.shape.astype(np.float32)
        fits = len(single) > 1 and np.all(np.diff(single) > 0)
        return replace(self, shape=single) if fits else self

    def forward(
        self, z: np.ndarray, basis: Basis, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """v and log dv/dz."""
        stencil = basis.stencil(positions).arrays()
        location, log_scale = self._trend(stencil)
        residual = (z - location) * np.exp(-log_scale)
        v, log_slope = self._segment(locate(self.knots, residual), stencil).forward(residual)
        return v, log_slope - log_scale

    def inverse(self, v: np.ndarray, basis: Basis, positions: np.ndarray) -> np.ndarray:
        """The z at which `forward` gives v."""
        stencil = basis.stencil(positions).arrays()
        location, log_scale = self._trend(stencil)
        # Each position has its own knots in v, so this is a binary search by hand.
        last = len(self.knots) - 2
        index = np.zeros(np.broadcast_shapes(v.shape, location.shape), dtype=np.int64)
        for power in reversed(range(last.bit_length())):
            further = np.minimum(index + 2**power, last)
            index = np.where(self._shape_at(further, stencil) <= v, further, index)
        return location + np.exp(log_scale) * self._segment(index, stencil).inverse(v)

    def _trend(self, stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = stencil
        location, log_scale = (
            np.einsum("nc,nc->n", weights, curve[nodes])
            for curve in (self.location, self.log_scale)
        )
        return location, log_scale

    def _shape_at(self, index: np.ndarray, stencil: Stencil) -> np.ndarray:
        if len(self.shape) == 1:
            return self.shape[0][index]
        starts, weights = stencil[0].T * len(self.knots), stencil[1].T
        total = weights[0] * self.shape.take(starts[0] + index)
        for start, weight in zip(starts[1:], weights[1:], strict=True):
            total += weight * self.shape.take(start + index)
        return total

    def _segment(self, index: np.ndarray, stencil: Stencil) -> Segment:
        low, high = self._shape_at(index, stencil), self._shape_at(index + 1, stencil)
        return Segment(self.knots[index], self.knots[index + 1], low, high)
