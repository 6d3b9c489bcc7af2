"""A vine whose first roots are hidden factors (Krupskii and Joe 2013; Joe 2018).

Its edges join the residuals Φ(εⱼ) of `factors`, so c(u) = E[Πⱼ p(uⱼ | f, r) · c_edges] over f and
r. Were the edges Gaussian, c would be a Gaussian or Student copula: the *elliptical* one. That
gives closed forms where it is the truth, and the proposal for importance sampling elsewhere.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.special import ndtri

from pyrocopula.distributions.edges import Edges, Pair
from pyrocopula.distributions.factors import Belief, Cells, Hidden, Roots, log_radial, scores_of
from pyrocopula.distributions.gaussian import GaussianCopula
from pyrocopula.distributions.numerics import broadcast_shapes, inside, normal_cdf, sobol_points
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.distributions.rectangle import Interval
from pyrocopula.memory import batches

# A row's integral takes so many antithetic pairs of points at first, and then ever twice as many.
_FIRST_PAIRS, _ROUGH_PAIRS, _MOST_PAIRS = 8, 2, 512
_ROUGH_TOLERANCE = 0.3  # nats, where x is decoded: its likelihoods differ by far more


def tolerance(variables: int) -> float:
    """The standard error, in nats, to which one row's log-density is integrated."""
    return min(max(0.01, 0.001 * variables), 0.1)


@dataclass(frozen=True, eq=False)
class FactorDensity(Edges):
    """The edges, with the `roots` that they are all conditioned on.

    Attributes:
        is_rough: whether densities are integrated to a wider tolerance.
    """

    roots: Roots
    is_rough: bool = False

    @property
    def hidden(self) -> int:
        return self.roots.hidden

    @property
    def linked(self) -> Collection[int]:
        return range(len(self.plan.structure))

    @property
    def factor_edges(self) -> Self:
        return self

    @cached_property
    def _copulas(self) -> dict[Pair, PairCopula]:
        return {step.pair: self.copula_of(step.pair) for step in self.plan.steps}

    @property
    def given_roots(self) -> Edges:
        return Edges(self.plan, self._copulas.__getitem__)

    @property
    def is_elliptical(self) -> bool:
        return all(type(copula) is GaussianCopula for copula in self._copulas.values())

    def elliptical(self) -> Self:
        """With each edge replaced by the Gaussian of about its τ."""
        edges = {p: GaussianCopula(r, validate_args=False) for p, r in self.correlations.items()}
        return replace(self, copula_of=edges.__getitem__)

    def cells(self, columns: Sequence[Any], scores: bool = False) -> Cells:
        """From a column of uniforms, of normal `scores` or of intervals for each variable."""
        if isinstance(columns[0], Interval):
            lower, upper = scores_of(*(side_by_side(ends) for ends in zip(*columns, strict=True)))
        else:
            lower = upper = (
                side_by_side(columns) if scores else ndtri(inside(side_by_side(columns)))
            )
        return Cells.of(lower, upper, self.roots.df)

    def belief(self, cells: Cells) -> Belief:
        """The proposal carries no gradient, but the prior of r does."""
        return Belief.of(self.roots, cells, self.whiten)._replace(df=self.roots.df)

    @property
    def is_gaussian(self) -> bool:
        return self.is_elliptical and self.roots.df is None

    def gram(self, values: Tensor) -> Tensor:
        design, root, _ = self._elliptical_terms(values.new_ones(values.shape[-2]))
        white = self.whiten(values * self.roots.spread[..., None])[0]
        explained = torch.linalg.solve_triangular(root, design.mT @ white, upper=False)
        return white.mT @ white - explained.mT @ explained

    def _elliptical_terms(self, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The whitened loadings; the factor of f's precision; and ½ log det of t's correlations."""
        loadings, spread = self.roots.loadings, self.roots.spread
        design, edges = self.whiten(loadings * precision[..., None], precision)
        root = torch.linalg.cholesky(design.mT @ design + torch.eye(design.shape[-1]).to(design))
        volume = root.diagonal(0, -2, -1).log().sum(-1) - (spread.log() * precision).sum(-1)
        return design, root, volume + edges

    def elliptical_entropy(self) -> Tensor:
        """−E log c of the elliptical copula, in nats."""
        count, df = len(self.plan.structure), self.roots.df
        volume = self._elliptical_terms(self.roots.loadings.new_ones(count))[2]
        if df is None:
            return volume

        def of_student(size: int) -> Tensor:
            total = (df + size) / 2
            return total * (total.digamma() - (df / 2).digamma()) - log_radial(0 * df, size, df)

        return volume + of_student(count) - count * of_student(1)

    def log_prob(self, columns: Sequence[Any], scores: bool = False) -> Tensor:
        return self.log_density(self.cells(columns, scores))

    def log_density(self, cells: Cells) -> Tensor:
        """A gap is integrated out of the factors' links."""
        if cells.is_wide.any() or not self.is_elliptical:
            return self._integrated(cells)
        # With no gaps, all the rows that meet one x share its matrices.
        seen = cells.is_point.to(cells.upper)
        seen = seen.new_ones(seen.shape[-1]) if cells.is_point.all() else seen
        design, root, volume = self._elliptical_terms(seen)
        y = self.whiten((cells.upper * self.roots.spread)[..., None], seen)[0][..., 0]
        projector = torch.linalg.solve_triangular(root, design.mT, upper=False)
        explained = torch.einsum("...kd,...d->...k", projector, y)
        squares = y.square().sum(-1) - explained.square().sum(-1)
        return log_radial(squares, seen.sum(-1), self.roots.df) - volume - cells.log_margin.sum(-1)

    def _integrated(self, cells: Cells) -> Tensor:
        """Importance sampling on fixed points, so a row's value depends on nothing but the row."""
        count, factors = self.roots.loadings.shape[-2:]
        shape = broadcast_shapes(cells.upper.shape[:-1], self.roots.loadings.shape[:-2])
        allowed = _ROUGH_TOLERANCE if self.is_rough else tolerance(count)
        noise, totals = antithetic_points(self.hidden).to(cells.upper), []
        for part in batches(shape.numel(), 8 * count * max(factors, _FIRST_PAIRS)):
            edges, own = self.take(shape, part), Cells(*(_taken(c, shape, part) for c in cells))
            belief, rows = edges.belief(own), torch.arange(len(own.upper))
            total, logs = own.upper.new_zeros(len(rows)), own.upper.new_zeros(0, len(rows))
            wanted = _ROUGH_PAIRS if self.is_rough else _first_pairs(self.hidden)
            while len(rows):
                some = batches(wanted - len(logs), 16 * count * len(rows))
                drawn = (belief.draw(noise[len(logs) :][pairs]) for pairs in some)
                logs = torch.cat([logs, *(edges.log_weights(own, h).logsumexp(1) for h in drawn)])
                mean = logs.logsumexp(0) - math.log(wanted)
                total = total.index_put((rows,), mean - math.log(2))
                error = (logs - mean).detach().exp().std(0) / wanted**0.5
                kept = ((error > allowed) & (wanted < _MOST_PAIRS)).nonzero()[:, 0]
                edges, own = edges.take(rows.shape, kept), Cells(*(c[kept] for c in own))
                belief = belief.take(kept)
                rows, logs, wanted = rows[kept], logs[:, kept], 2 * wanted
            totals.append(total)
        return torch.cat(totals).reshape(shape) if totals else cells.upper.new_zeros(shape)

    def take(self, shape: torch.Size, rows: Tensor | slice) -> Self:
        """Some of the batch, once it is expanded to `shape` and flattened."""
        loadings, df = self.roots
        df = df if df is None else _taken(df[..., None], shape, rows)[:, 0]
        own = _taken(loadings.flatten(-2), shape, rows).unflatten(1, loadings.shape[-2:])
        edges = {pair: copula.take(shape, rows) for pair, copula in self._copulas.items()}
        return replace(self, copula_of=edges.__getitem__, roots=Roots(own, df))

    def log_weights(self, cells: Cells, hidden: Hidden) -> Tensor:
        """log c(u | f, r) p(f, r) over the proposal's density."""
        total = hidden.log_ratio + self.roots.log_links(cells, hidden)
        if not self.plan.steps:
            return total
        return total + self.given_roots.log_prob(self.residuals(cells, hidden))

    def residuals(self, cells: Cells, hidden: Hidden) -> list[Any]:
        """The columns that the edges see: uniforms, or intervals if any is wide."""
        lower, upper = self.roots.residuals(cells, hidden)
        is_seen = cells.is_point | cells.is_wide

        def columns(ends: Tensor) -> Sequence[Tensor]:
            return torch.where(is_seen, normal_cdf(ends), torch.nan).movedim(-1, 0).unbind()

        if lower is upper:
            return list(map(inside, columns(upper)))
        return list(map(Interval, columns(lower), columns(upper)))


def side_by_side(columns: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*columns), -1)


def _taken(values: Tensor, shape: torch.Size, rows: Tensor | slice) -> Tensor:
    """Rows of `(*shape, m)`, flattened. What is only broadcast is not copied first."""
    rows = torch.arange(shape.numel())[rows] if isinstance(rows, slice) else rows
    index = torch.unravel_index(rows, shape or (1,))
    return values.expand(*(shape or (1,)), values.shape[-1])[index]


def _first_pairs(dimensions: int) -> int:
    return max(_FIRST_PAIRS, 1 << (dimensions - 1).bit_length())


@cache
def antithetic_points(dimensions: int) -> Tensor:
    """Standard normal points, `(pairs, 2, 1, dimensions)`. Each round of an integral ends with
    exact second moments, on which the gradient rests."""
    half = ndtri(torch.from_numpy(sobol_points(_MOST_PAIRS, dimensions)))
    first = _first_pairs(dimensions)
    for end in (first << k for k in range((_MOST_PAIRS // first).bit_length())):
        own = half[end // 2 * (end > first) : end]
        left, _, right = torch.linalg.svd(own, full_matrices=False)
        own.copy_(left @ right * len(own) ** 0.5)
    return torch.stack([half, -half], 1)[:, :, None]
