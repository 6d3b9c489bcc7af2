"""Integrate a vine's gaps out, or draw them, by importance sampling.

Columns that depend on a missing one depend on each other through it, so its edges cannot just be
left out. The proposal is the gaps' distribution, given the row, under the Gaussian vine with the
same τ on every edge. Where the vine is that one, every weight is the exact answer.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from pyrocopula.distributions.edges import Edges
from pyrocopula.distributions.numerics import (
    inside,
    interval_mean,
    log_normal_density,
    normal_cdf,
    sobol_points,
)
from pyrocopula.distributions.rectangle import NARROW, Interval
from pyrocopula.memory import FORMULA, batches

TOLERANCE = 0.02
"""The standard error, in nats, to which one row's log-density is integrated."""
_FIRST_POINTS, _MOST_POINTS = 16, 512
# A logistic of this scale is nearest to a standard normal. Intervals say less than the proposal
# takes them to, so with those it is wider. With many gaps, its tails would cost too much.
_LOGISTIC, _WITH_TIES, _MANY_GAPS = 0.6, 0.8, 32
_FAR = 6.0

Steps = Mapping[int, Callable[[], Interval]]
"""For variables with ties: the intervals of their likeliest values, `(values, *shape)`."""


class Drawn(NamedTuple):
    """Points for each row's unknown cells: uniforms `(points, n, d)`, and their log weights."""

    uniforms: Tensor
    log_weights: Tensor


@dataclass(frozen=True, eq=False)
class Unknown:
    """Some rows of a vine, and which of their cells are to be drawn.

    Attributes:
        lower, upper: each cell's interval, `(n, d)`. One that is drawn lies within it, or anywhere
            if it is NaN. Any other NaN is a gap that no edge will see.
        steps: as `Steps`, each `(values, n)`.
    """

    edges: Edges
    lower: Tensor
    upper: Tensor
    is_drawn: Tensor
    steps: Mapping[int, Interval]

    @classmethod
    def each(
        cls, edges: Edges, lower: Tensor, upper: Tensor, is_drawn: Tensor, steps: Steps
    ) -> Iterator[tuple[Tensor, "Unknown"]]:
        """For cells `(*shape, d)`: a few of the rows with any to draw, and their flat numbers."""
        shape, width = is_drawn.shape[:-1], is_drawn.shape[-1]
        counts = is_drawn.sum(-1).flatten()
        # Rows with as many gaps go together, so that few pay for padding.
        ranked = counts.argsort(stable=True)[int((counts == 0).sum()) :]
        tables = {k: own() for k, own in steps.items() if is_drawn[..., k].any()}
        for part in batches(len(ranked), 2 * width * max(FORMULA, int(counts.max()))):
            at = torch.unravel_index(rows := ranked[part], shape)
            of_each: tuple[Any, ...] = (slice(None), *at)
            own = {
                k: Interval(*(end.expand(len(end), *shape)[of_each] for end in table))
                for k, table in tables.items()
            }
            yield rows, cls(edges.take(shape, rows), lower[at], upper[at], is_drawn[at], own)

    def take(self, rows: Tensor) -> "Unknown":
        steps = {k: Interval(*(end[:, rows] for end in own)) for k, own in self.steps.items()}
        edges = self.edges.take(self.is_drawn.shape[:1], rows)
        return Unknown(edges, self.lower[rows], self.upper[rows], self.is_drawn[rows], steps)

    @property
    def has_ties(self) -> bool:
        return bool(self.steps) or bool(((self.upper - self.lower > NARROW) & ~self.is_drawn).any())

    @property
    def is_exact(self) -> bool:
        """Whether the proposal is the truth."""
        is_bounded = (self.is_drawn & ~self.upper.isnan()).any()
        return self.edges.is_gaussian and not self.has_ties and not is_bounded

    @torch.no_grad()
    def proposal(self) -> "Proposal":
        is_free = self.is_drawn | self.upper.isnan()
        count, width = int(is_free.sum(1).max()), is_free.shape[1]
        # Cells that are drawn come first. The rest of the free ones are then integrated out.
        places = (2 - is_free.int() - self.is_drawn.int()).argsort(dim=1, stable=True)[:, :count]
        is_real = is_free.gather(1, places)
        ends = (ndtri(end).clamp(-_FAR, _FAR) for end in (self.lower, self.upper))
        known = interval_mean(*(end.nan_to_num() for end in ends)) * ~is_free
        units = (torch.arange(width).to(places)[:, None] == places[:, None]) * is_real[:, None]
        gram = self.edges.gram(torch.cat([units.to(known), known[..., None]], -1))
        precision = gram[:, :-1, :-1] + torch.diag_embed((~is_real).to(known))
        # Factorising in reverse order gives the covariance's lower factor.
        factor = torch.linalg.cholesky(precision.flip(1, 2)).flip(1, 2).mT
        root = torch.linalg.solve_triangular(factor, torch.eye(count).to(known), upper=False)
        mean = -(root @ (root.mT @ gram[:, :-1, -1:]))[..., 0]
        drawn = int(self.is_drawn.sum(1).max())
        return Proposal(places[:, :drawn], mean[:, :drawn], root[:, :drawn, :drawn])

    def drawn(self, proposal: "Proposal", p: Tensor) -> Drawn:
        """From uniforms `(points, n or 1, at least as many as any row has to draw)`."""
        places, mean, root = proposal
        is_real, count = self.is_drawn.gather(1, places), places.shape[1]
        low, high = (
            ndtri(end.detach().nan_to_num(side)).gather(1, places)
            for end, side in ((self.lower, 0), (self.upper, 1))
        )
        scale = (
            None
            if self.is_exact or count > _MANY_GAPS
            else _WITH_TIES
            if self.has_ties
            else _LOGISTIC
        )
        z, log_ratio = mean.expand(len(p), -1, -1).clone(), mean.new_zeros(())
        for j in range(count):
            start, stop = ((end[:, j] - z[..., j]) / root[:, j, j] for end in (low, high))
            noise, log_density = _between(start, stop, p[..., j], scale)
            z[..., j:] += (noise * is_real[:, j])[..., None] * root[:, j:, j]
            ratio = log_normal_density(z[..., j]) - log_density + root[:, j, j].log()
            log_ratio = log_ratio + ratio.where(is_real[:, j], 0)
        found = z.new_zeros(len(p), *self.upper.shape).scatter(2, places.expand(z.shape), z)
        u = inside(normal_cdf(found)).clamp(
            self.lower.detach().nan_to_num(0), self.upper.detach().nan_to_num(1)
        )
        return Drawn(u, log_ratio + self.edges.log_prob(self._columns(u)))

    def _columns(self, u: Tensor) -> list[Any]:
        lower, upper = (
            list(u.where(self.is_drawn, end).movedim(-1, 0).contiguous())
            for end in (self.lower, self.upper)
        )
        if not self.has_ties:
            return list(map(inside, upper))
        for k, (starts, stops) in self.steps.items():
            holds = (
                (starts[:, None] < upper[k]) & (upper[k] <= stops[:, None]) & self.is_drawn[:, k]
            )
            is_held, which = holds.max(0)
            lower[k], upper[k] = (
                e.gather(0, which).where(is_held, own[k])
                for e, own in ((starts, lower), (stops, upper))
            )
        return list(map(Interval, lower, upper))

    def log_mean(self) -> Tensor:
        """log of the density's integral over the cells, `(n,)`. The points are fixed, and double
        until a row's error is within the tolerance."""
        own, proposal = self, self.proposal()
        table = _points(proposal.places.shape[1]).to(self.upper)[:, None]
        rows, wanted = torch.arange(len(self.upper)), 1 if self.is_exact else _FIRST_POINTS
        total, logs = self.upper.new_zeros(len(rows)), self.upper.new_zeros(0, len(rows))
        while len(rows):
            some = batches(wanted - len(logs), 16 * own.upper.numel())
            logs = torch.cat(
                [logs, *(own.drawn(proposal, table[len(logs) :][k]).log_weights for k in some)]
            )
            mean = logs.logsumexp(0) - math.log(wanted)
            total = total.index_put((rows,), mean)
            if wanted in (1, _MOST_POINTS):
                break
            # Each quarter of the points is even by itself, so the four show the error.
            quarters = (logs - mean).detach().exp().unflatten(0, (4, -1)).mean(1)
            kept = (quarters.std(0) / 2 > TOLERANCE).nonzero()[:, 0]
            own, proposal = own.take(kept), Proposal(*(part[kept] for part in proposal))
            rows, logs, wanted = rows[kept], logs[:, kept], 2 * wanted
        return total


class Proposal(NamedTuple):
    """The cells' columns, `(n, m)`; the mean of their normal scores; and its covariance's root."""

    places: Tensor
    mean: Tensor
    root: Tensor


def _between(low: Tensor, high: Tensor, p: Tensor, scale: float | None) -> tuple[Tensor, Tensor]:
    """Quantiles of a normal, or a logistic of this scale, in a range; and their log-density."""
    # The nearer tail keeps its digits.
    side = torch.where(low > 0, -1.0, 1.0)
    cdf = normal_cdf if scale is None else lambda t: (t / scale).sigmoid()
    start, stop = cdf(side * low), cdf(side * high)
    q = start.lerp(stop, p).clamp(1e-300, 1 - 1e-16)
    log_mass = (stop - start).abs().clamp_min(1e-300).log()
    if scale is None:
        return side * ndtri(q), log_normal_density(ndtri(q)) - log_mass
    return side * scale * q.logit(), (q * (1 - q) / scale).log() - log_mass


@cache
def _points(dimensions: int) -> Tensor:
    return torch.from_numpy(sobol_points(_MOST_POINTS, dimensions))


def marginal_log_prob(
    edges: Edges, columns: Sequence[Any], scores: bool = False, steps: Steps | None = None
) -> Tensor:
    """As `edges.log_prob`, with the gaps integrated out. Rows that have none cost no more."""
    total, is_interval = edges.log_prob(columns, scores), isinstance(columns[0], Interval)
    sides = list(zip(*columns, strict=True)) if is_interval else [columns]
    if not any(column.sum().isnan() for column in sides[-1]):
        return total
    shape = total.shape or torch.Size([1])
    ends = [torch.stack(torch.broadcast_tensors(*side), -1) for side in sides]
    is_needed = edges.needed(ends[-1].isnan())
    if not edges.hidden:
        is_needed[..., edges.plan.leaves] = False
    if not is_needed.any():
        return total
    if scores:
        ends = [normal_cdf(ends[0].nan_to_num()).where(~ends[0].isnan(), torch.nan)]
    lower, upper, is_needed = (own.expand(*shape, -1) for own in (ends[0], ends[-1], is_needed))
    rows, found = zip(
        *(
            (r, own.log_mean())
            for r, own in Unknown.each(edges, lower, upper, is_needed, steps or {})
        ),
        strict=True,
    )
    return total.flatten().index_put((torch.cat(rows),), torch.cat(found)).reshape(total.shape)
