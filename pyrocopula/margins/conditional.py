"""What x says about a column's score z: a map, for each x, from z to a standard normal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyrocopula.checks import State
from pyrocopula.covariates import Stencil
from pyrocopula.margins.spline import Segment, check_knots, knot_slopes, locate


@dataclass(frozen=True, eq=False)
class Shape:
    """v = S(r | x), the normal score of a residual r. Arguments `(..., n)` go with n positions.

    Attributes:
        knots: values of r, `(k,)`.
        scores: v at each knot, `(size, k)` on the grid, or `(1, k)` if one shape serves every x.
        smooth: whether S has a continuous slope, or is linear between the knots.
    """

    knots: np.ndarray
    scores: np.ndarray
    smooth: bool = True

    @property
    def varies(self) -> bool:
        return len(self.scores) > 1

    def to_state(self) -> State:
        return {"knots": self.knots, "scores": self.scores, "smooth": self.smooth}

    @classmethod
    def from_state(cls, state: State, size: int) -> "Shape":
        shape = cls(np.asarray(state["knots"]), np.asarray(state["scores"]), bool(state["smooth"]))
        if shape.knots.ndim != 1 or shape.scores.shape not in (
            (1, shape.knots.size),
            (size, shape.knots.size),
        ):
            raise ValueError("a margin's shape does not fit the grid of x")
        for knots in shape._tables[:2]:
            check_knots(knots, strictly=True)
        return shape

    def compact(self) -> "Shape":
        """A changing shape, which is most of a saved margin, in single precision."""
        single = self.scores.astype(np.float32)
        fits = self.varies and np.all(np.diff(single) > 0)
        return Shape(self.knots, single, self.smooth) if fits else self

    @cached_property
    def _tables(self) -> tuple[Tensor, Tensor, Tensor]:
        with torch.inference_mode(False):
            knots, scores = (
                torch.from_numpy(np.array(v, float)) for v in (self.knots, self.scores)
            )
            return knots, scores, knot_slopes(knots, scores)

    def forward(self, r: Tensor, stencil: Stencil) -> tuple[Tensor, Tensor]:
        """v and log dv/dr."""
        return self._segment(locate(self._tables[0].to(r), r), stencil).forward(r)

    def inverse(self, v: Tensor, stencil: Stencil) -> Tensor:
        """The r at which `forward` gives v."""
        scores, last = self._tables[1].to(v), len(self.knots) - 2
        if not self.varies:
            return self._segment(locate(scores[0], v), stencil).inverse(v)
        # Each position has its own knots in v, so this is a binary search by hand.
        index = (0 * v.nan_to_num() * stencil.weight[0].to(v)).long()
        for power in reversed(range(last.bit_length())):
            further = (index + 2**power).clamp_max(last)
            index = torch.where(self._at(scores, further, stencil) <= v, further, index)
        return self._segment(index, stencil).inverse(v)

    def _at(self, table: Tensor, index: Tensor, stencil: Stencil) -> Tensor:
        if not self.varies:
            return table[0][index]
        corners = zip(
            stencil.index.to(index) * len(self.knots), stencil.weight.to(table), strict=True
        )
        first, *others = (weight * table.take(start + index) for start, weight in corners)
        return sum(others, first)

    def _segment(self, index: Tensor, stencil: Stencil) -> Segment:
        knots, scores, slopes = (table.to(index.device) for table in self._tables)

        def ends(table: Tensor) -> tuple[Tensor, Tensor]:
            return self._at(table, index, stencil), self._at(table, index + 1, stencil)

        low, high = ends(scores)
        if not self.smooth:
            return Segment(knots[index], knots[index + 1], low, high)
        return Segment(knots[index], knots[index + 1], low, high, ends(slopes))


@dataclass(frozen=True, eq=False)
class Conditional:
    """v = S((z − location) / scale | x), at the rows of a stencil. The curves are `(..., n)`."""

    location: Tensor
    log_scale: Tensor
    shape: Shape
    stencil: Stencil

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """v and log dv/dz."""
        residual = (z - self.location) * (-self.log_scale).exp()
        v, log_slope = self.shape.forward(residual, self.stencil)
        return v, log_slope - self.log_scale

    def inverse(self, v: Tensor) -> Tensor:
        return self.location + self.log_scale.exp() * self.shape.inverse(v, self.stencil)
