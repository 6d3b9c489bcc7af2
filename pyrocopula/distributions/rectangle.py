"""A pair copula on two intervals of uniforms: the exact likelihood of counts and other ties."""

from collections.abc import Callable
from functools import cached_property
from itertools import product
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


class Interval(NamedTuple):
    """F(y−) and F(y). They are equal for a continuous value, and NaN at a gap."""

    lower: Tensor
    upper: Tensor


class _End(NamedTuple):
    """An end of n intervals. Where it is not `inner` by `EPSILON`, it is 0 or 1."""

    value: Tensor
    inner: Tensor


def _ends(lower: Tensor, upper: Tensor, is_wide: bool) -> list[_End]:
    """Both ends of wide intervals, or the one of points."""
    if not is_wide:
        return [_End(inside((lower + upper) / 2), torch.ones_like(lower, dtype=torch.bool))]
    low, high = lower >= EPSILON, upper <= 1 - EPSILON
    return [_End(lower * low, low), _End(upper.masked_fill(~high, 1), high)]


def _some(copula: PairCopula, rows: Tensor) -> PairCopula:
    """The copulas of these rectangles. A column of copulas serves them all."""
    return copula.take(copula.batch_shape, rows) if len(copula.batch_shape) == 1 else copula


class Rectangle:
    """One edge at the intervals (a, b] and (c, d]. They broadcast with the copula's batch.

    Args:
        order: of the quadrature, along each side, for a rectangle far in the tails.
    """

    def __init__(
        self, copula: PairCopula, first: Interval, second: Interval, order: int = 24
    ) -> None:
        own = broadcast_shapes(*(end.shape for end in (*first, *second)))
        self._shape, self._order = broadcast_shapes(copula.batch_shape, own), order
        # A column of copulas against one row of intervals shares all the work on those.
        # Anything else is laid out as one row.
        if len(own) != 1 or (copula.batch_shape[1:] != (1,) and copula.batch_shape != own):
            own, copula = self._shape, copula.take(self._shape, slice(None))
        a, b, c, d = ends = [end.expand(own).reshape(-1) for end in (*first, *second)]
        self._blank = a.detach().expand(broadcast_shapes(copula.batch_shape, a.shape))
        # NaN is neither wide nor narrow, so a gap is of no kind.
        sides = [(width <= NARROW, width > NARROW) for width in (b - a, d - c)]
        self._kinds: list[tuple[Tensor, _Alike]] = []
        for wide in product((False, True), repeat=2):
            rows = (sides[0][wide[0]] & sides[1][wide[1]]).nonzero()[:, 0]
            if len(rows):
                a, b, c, d = (end.index_select(0, rows) for end in ends)
                alike = _Alike(_some(copula, rows), _ends(a, b, wide[0]), _ends(c, d, wide[1]))
                self._kinds.append((rows, alike))

    def log_prob(self) -> Tensor:
        """log of the mean of c over the rectangle: its probability, over its area. A gap's is 0."""
        return self._joined(lambda alike: alike.log_prob(self._order), 0)

    def conditional(self, side: int) -> Interval:
        """The first (0) or second (1) interval, given the other: what the next tree reads."""
        return Interval(
            self._joined(lambda alike: alike.conditional(side).lower, torch.nan),
            self._joined(lambda alike: alike.conditional(side).upper, torch.nan),
        )

    def _joined(self, result: Callable[["_Alike"], Tensor], at_gaps: float) -> Tensor:
        if self._kinds and len(self._kinds[0][0]) == self._blank.shape[-1]:
            return result(self._kinds[0][1]).reshape(self._shape)
        joined = self._blank.new_full(self._blank.shape, at_gaps)
        for rows, alike in self._kinds:
            joined[..., rows] = result(alike)
        return joined.reshape(self._shape)


class _Alike:
    """n rectangles of one kind: each side is wide in all of them, or in all a point.

    The copula's batch is `()`, `(n,)` or `(k, 1)`. Results are `(n,)` or `(k, n)`.
    """

    def __init__(self, copula: PairCopula, first: list[_End], second: list[_End]) -> None:
        self._copula, self._sides = copula, (first, second)
        self._shape = broadcast_shapes(copula.batch_shape, first[0].value.shape)
        self._widths = {
            side: ends[1].value - ends[0].value
            for side, ends in enumerate(self._sides)
            if len(ends) == 2
        }
        self._conditionals: dict[int, Interval] = {}

    def log_prob(self, order: int) -> Tensor:
        if not self._widths:
            u, v = (ends[0].value.expand(self._shape) for ends in self._sides)
            return self._copula.log_prob_at(u, v)
        side = max(self._widths)
        lower, upper = self.conditional(side)
        chance = upper - lower
        tiny = chance * self._widths.get(1 - side, 1) < _TINY
        if not tiny.any():
            return (chance / self._widths[side]).log()
        result, rows = (chance.masked_fill(tiny, 1) / self._widths[side]).log(), tiny.flatten()
        rows = rows.nonzero()[:, 0]
        parts = batches(len(rows), FORMULA * order ** len(self._widths) // 4)
        values = torch.cat([self._integrated(rows[part], order) for part in parts])
        return result.flatten().index_put((rows,), values).reshape(self._shape)

    def conditional(self, side: int) -> Interval:
        """An h-function given a point, and the slope of C across a wide interval."""
        if side not in self._conditionals:
            if 1 - side in self._widths:
                starts, stops = self._corners if side else zip(*self._corners, strict=True)
                ends = [
                    (b - a) / self._widths[1 - side] for a, b in zip(starts, stops, strict=True)
                ]
            else:
                turned = self._copula if side else self._copula.transpose()
                (given,), free = self._sides[1 - side], self._sides[side]
                ends = [self._at(turned, "hfunc1_at", given, end, end.value) for end in free]
            *lower, upper = (end.clamp(0, 1) for end in ends)
            self._conditionals[side] = Interval(lower[0].minimum(upper) if lower else upper, upper)
        return self._conditionals[side]

    @cached_property
    def _corners(self) -> list[list[Tensor]]:
        """C at [first's end][second's end]. On the border it is uv."""
        first, second = self._sides
        return [
            [self._at(self._copula, "cdf_at", s, t, s.value * t.value) for t in second]
            for s in first
        ]

    def _at(self, copula: PairCopula, method: str, s: _End, t: _End, border: Tensor) -> Tensor:
        """The copula's method where both ends are inner, and `border` elsewhere."""
        inner = s.inner & t.inner
        if (count := int(inner.count_nonzero())) == len(inner):
            return getattr(copula, method)(*(end.value.expand(self._shape) for end in (s, t)))
        if not count:
            return border.expand(self._shape)
        rows = inner.nonzero()[:, 0]
        u, v = (end.value.index_select(0, rows).expand(*self._shape[:-1], -1) for end in (s, t))
        values = getattr(_some(copula, rows), method)(u, v)
        return border.expand(self._shape).index_copy(-1, rows, values)

    def _integrated(self, rows: Tensor, order: int) -> Tensor:
        """log of the mean of c at these flat entries, by quadrature on normal scores."""
        scores, log_weights = [], []
        for ends in self._sides:
            low, high = (_score(ends[k].value.expand(self._shape).take(rows)) for k in (0, -1))
            nodes, weights = quadrature(order if len(ends) == 2 else 1, low)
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
    lower, upper, p = (values.nan_to_num(0.5).expand(shape) for values in (*first, inside(p)))
    guess = inside(copula.hinv1_at(inside((lower + upper) / 2), p))
    wide = (upper - lower > NARROW).flatten().nonzero()[:, 0]

    def restrict(rows: Tensor | slice) -> Residual:
        chosen = wide[rows]
        own, target = copula.take(shape, chosen), p.take(chosen).logit()
        given = _ends(lower.take(chosen), upper.take(chosen), True)

        def residual(z: Tensor) -> tuple[Tensor, Tensor]:
            v = z.sigmoid()
            edge = _Alike(own, given, _ends(v, v, False))
            chance, (low, high) = edge.conditional(1).upper, edge.conditional(0)
            chance = chance.clamp(1e-15, 1 - 1e-15)
            density = (high - low).clamp_min(1e-300) / (given[1].value - given[0].value)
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
