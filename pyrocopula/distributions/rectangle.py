"""A pair copula on two intervals of uniforms: the exact likelihood of counts and other ties."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyrocopula.distributions.inversion import Residual, find_root
from pyrocopula.distributions.numerics import (
    EPSILON,
    broadcast_shapes,
    inside,
    log_normal_density,
    quadrature,
)
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.memory import FORMULA, batches

NARROW = 1e-8
"""A narrower interval is a point: a difference across it would be mostly rounding."""
# A smaller probability is integrated from the density, for the same reason.
_TINY = 1e-10
_FAR_SCORE = 8.2
_LOGIT_LIMIT = 23.0

Formula = Callable[[PairCopula, Tensor, Tensor], Tensor]


class Interval(NamedTuple):
    """F(y−) and F(y). They are equal for a continuous value, and NaN at a gap."""

    lower: Tensor
    upper: Tensor


class _Side(NamedTuple):
    """With no gaps, and ends that are 0, 1, or inside by `EPSILON`. A point's `width` is 1."""

    lower: Tensor
    upper: Tensor
    wide: Tensor
    width: Tensor

    @classmethod
    def of(cls, interval: Interval, shape: torch.Size) -> "_Side":
        lower, upper = (end.nan_to_num(0.5) for end in interval)
        wide, middle = upper - lower > NARROW, inside((lower + upper) / 2)
        lower = torch.where(wide, lower * (lower >= EPSILON), middle)
        upper = torch.where(wide, upper.masked_fill(upper > 1 - EPSILON, 1), middle)
        parts = lower, upper, wide, (upper - lower).masked_fill(~wide, 1)
        return cls(*(part.expand(shape) for part in parts))


class Rectangle:
    """One edge at the intervals (a, b] and (c, d]. Its terms share the four corners' CDFs.

    Args:
        order: of the quadrature, along each side, for a rectangle far in the tails.
    """

    def __init__(
        self, copula: PairCopula, first: Interval, second: Interval, order: int = 24
    ) -> None:
        self._copula, self._order = copula, order
        self._shape = shape = broadcast_shapes(
            copula.batch_shape, first.upper.shape, second.upper.shape
        )
        # A column of copulas against one row of intervals shares all the work on those.
        self._is_table = (
            len(shape) == 2
            and first.upper.shape == second.upper.shape == shape[1:]
            and copula.batch_shape[1:] == (1,)
        )
        own = shape[1:] if self._is_table else shape
        self._sides = _Side.of(first, own), _Side.of(second, own)
        gaps = (first.upper + second.upper).isnan()
        self._gaps = gaps if gaps.any() else None

    def log_prob(self) -> Tensor:
        """log of the mean of c over the rectangle: its probability, over its area. A gap's is 0."""
        u, v = self._sides
        chance = torch.ones_like(u.upper)
        for side, chosen in ((1, v.wide), (0, u.wide & ~v.wide)):
            if chosen.any():
                lower, upper = self._second if side else self._first
                chance = torch.where(chosen, upper - lower, chance)
        tiny = chance * torch.where(v.wide, u.width, 1) < _TINY
        result = (chance.masked_fill(tiny, 1) / torch.where(v.wide, v.width, u.width)).log()
        points = ~(u.wide | v.wide)
        result = self._at(lambda c, s, t: c.log_prob_at(s, t), u.upper, v.upper, points, result)
        result = result.expand(self._shape)
        if tiny.any():
            rows = tiny.flatten().nonzero()[:, 0]
            parts = batches(len(rows), FORMULA * self._order**2 // 4)
            values = torch.cat([self._integrated(rows[part]) for part in parts])
            result = result.flatten().index_put((rows,), values).reshape(self._shape)
        return result if self._gaps is None else result.masked_fill(self._gaps, 0)

    def conditional(self, side: int) -> Interval:
        """The first (0) or second (1) interval, given the other: what the next tree reads."""
        ends = self._second if side else self._first
        if self._gaps is None:
            return ends
        return Interval(*(end.masked_fill(self._gaps, torch.nan) for end in ends))

    def _at(self, formula: Formula, u: Tensor, v: Tensor, chosen: Tensor, rest: Tensor) -> Tensor:
        """The formula where it is chosen, and `rest` elsewhere."""
        if not chosen.any():
            return rest
        if chosen.all():
            return formula(self._copula, u.expand(self._shape), v.expand(self._shape))
        rows = chosen.flatten().nonzero()[:, 0]
        if self._is_table:
            values = formula(self._copula, *(w[rows].expand(self._shape[0], -1) for w in (u, v)))
            return rest.expand(self._shape).index_copy(1, rows, values)
        values = formula(self._copula.take(self._shape, rows), u.take(rows), v.take(rows))
        return rest.flatten().index_put((rows,), values).reshape(self._shape)

    @cached_property
    def _corners(self) -> list[list[Tensor]]:
        """C at [first's end][second's end]. A point has one end, and on the border C is uv."""
        u, v = self._sides

        def cdf(s: Tensor, t: Tensor, needed: Tensor) -> Tensor:
            inner = needed & (s > 0) & (t > 0) & (s < 1) & (t < 1)
            return self._at(lambda c, s, t: c.cdf_at(s, t), s, t, inner, s * t)

        top = cdf(u.upper, v.upper, u.wide | v.wide)
        left = torch.where(u.wide, cdf(u.lower, v.upper, u.wide), top)
        below = torch.where(v.wide, cdf(u.upper, v.lower, v.wide), top)
        both = u.wide & v.wide
        far = torch.where(both, cdf(u.lower, v.lower, both), torch.where(u.wide, left, below))
        return [[far, left], [below, top]]

    @cached_property
    def _first(self) -> Interval:
        return self._given(1, lambda c, given, free: c.hfunc2_at(free, given))

    @cached_property
    def _second(self) -> Interval:
        return self._given(0, lambda c, given, free: c.hfunc1_at(given, free))

    def _given(self, side: int, hfunc: Formula) -> Interval:
        given, free = self._sides[side], self._sides[1 - side]
        ends = []
        for k, end in enumerate(free[:2]):
            result = end
            if given.wide.any():
                low, high = self._corners[k] if side else [row[k] for row in self._corners]
                result = torch.where(given.wide, (high - low) / given.width, end)
            if not given.wide.all():
                needed = ~given.wide & (end > 0) & (end < 1)
                needed = needed if k else needed & free.wide
                result = self._at(hfunc, given.upper, end, needed, result)
            ends.append(result.clamp(0, 1))
        return Interval(torch.where(free.wide, ends[0].minimum(ends[1]), ends[1]), ends[1])

    def _integrated(self, rows: Tensor) -> Tensor:
        """log of the mean of c at these flat entries, by quadrature on normal scores."""
        scores, log_weights = [], []
        for side in self._sides:
            low, high = (_score(end.expand(self._shape).take(rows)) for end in side[:2])
            nodes, weights = quadrature(self._order, low)
            scores.append(z := low + (high - low) * nodes)
            log_weights.append((weights.log() + log_normal_density(z)).log_softmax(0))
        a, b = torch.broadcast_tensors(scores[0][:, None], scores[1])
        logs = self._copula.take(self._shape, rows).log_prob_of_scores(a, b)
        return (logs + log_weights[0][:, None] + log_weights[1]).logsumexp((0, 1))


def _score(u: Tensor) -> Tensor:
    return torch.where(
        (u > 0) & (u < 1), torch.special.ndtri(inside(u)), _FAR_SCORE * (2 * u.detach() - 1)
    )


@torch.no_grad()
def invert_given(copula: PairCopula, first: Interval, p: Tensor) -> Tensor:
    """The v with P(V ≤ v | U in `first`) = p."""
    shape = broadcast_shapes(copula.batch_shape, first.upper.shape, p.shape)
    side, p = _Side.of(first, shape), inside(p).expand(shape)
    guess = inside(copula.hinv1_at((side.lower + side.upper) / 2, p))
    wide = side.wide.flatten().nonzero()[:, 0]

    def restrict(rows: Tensor | slice) -> Residual:
        chosen = wide[rows]
        own, target = copula.take(shape, chosen), p.take(chosen).logit()
        given = Interval(side.lower.take(chosen), side.upper.take(chosen))

        def residual(z: Tensor) -> tuple[Tensor, Tensor]:
            v = z.sigmoid()
            rectangle = Rectangle(own, given, Interval(v, v))
            chance, (low, high) = rectangle.conditional(1).upper, rectangle.conditional(0)
            chance = chance.clamp(1e-15, 1 - 1e-15)
            density = (high - low).clamp_min(1e-300) / (given.upper - given.lower)
            return chance.logit() - target, density * v * (1 - v) / (chance * (1 - chance))

        return residual

    if not len(wide):
        return guess
    found = find_root(restrict, guess.take(wide).logit(), -_LOGIT_LIMIT, _LOGIT_LIMIT)
    return guess.flatten().index_put((wide,), found.sigmoid()).reshape(shape)


def place_within(copula: PairCopula, first: Interval, second: Interval, p: Tensor) -> Tensor:
    """Draws from the copula within the rectangles, from independent uniforms p, `(..., 2)`."""
    placed = []
    for share, own, turned in zip(
        p.unbind(-1), (first, second), (copula.transpose(), copula), strict=True
    ):
        low, high = Rectangle(turned, second, own).conditional(1)
        placed.append(u := invert_given(turned, second, low + share * (high - low)).clamp(*own))
        second = Interval(u, u)
    return torch.stack(placed, dim=-1)
