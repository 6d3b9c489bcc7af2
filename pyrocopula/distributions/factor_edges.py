"""Draws from a vine with hidden roots, and what a row implies of its factors."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtri

from pyrocopula.distributions.edges import (
    NO_LIMITS,
    Limits,
    Link,
    Observe,
    read_slots,
    within_limits,
)
from pyrocopula.distributions.factor_density import FactorDensity, antithetic_points, side_by_side
from pyrocopula.distributions.factors import Cells, Hidden, scores_of
from pyrocopula.distributions.numerics import inside, normal_cdf
from pyrocopula.distributions.rectangle import Interval

PARTICLES, _HALVINGS = 128, 32


class FactorEdges(FactorDensity):
    """A `FactorDensity` with all else that `Edges` can do."""

    def _particles(self, cells: Cells, noise: Tensor) -> tuple[Hidden, Tensor]:
        """f and r for each of the noise's leading entries, with their weights, which sum to 1."""
        hidden = self.belief(cells).draw(noise)
        return hidden, self.log_weights(cells, hidden).softmax(0)

    def _fixed_particles(self, cells: Cells) -> tuple[Hidden, Tensor]:
        noise = antithetic_points(self.hidden)[: PARTICLES // 2].to(cells.upper)
        axes = max(cells.upper.dim() - 1, self.roots.loadings.dim() - 2)
        return self._particles(cells, noise.view(-1, *[1] * axes, self.hidden))

    def factor_means(self, columns: Sequence[Any]) -> Tensor:
        """E[f | row], `(..., k)`."""
        hidden, weights = self._fixed_particles(self.cells(columns))
        return (weights[..., None] * hidden.factors).sum(0)

    def drawn_residuals(self, columns: Sequence[Any], p: Tensor) -> list[Any]:
        """The `residuals` of rows `(n,)` at a draw of f and r from their posterior. It is chosen
        by weight among proposals, from uniforms `(proposals, n, hidden + 1)`."""
        cells = self.cells(columns)
        hidden, weights = self._particles(cells, ndtri(inside(p[..., 1:])))
        chosen = (weights / -p[..., 0].log()).argmax(0), torch.arange(p.shape[1])
        scale = hidden.scale.expand(weights.shape)[chosen]
        return self.residuals(cells, Hidden(hidden.factors[chosen], scale, 0 * scale))

    def _next_cdf(self, columns: Sequence[Any], place: int) -> Callable[[Tensor], Tensor]:
        """The CDF of the variable at this place in the order, given the columns before it."""
        order, ends = self.plan.structure.order, self.cells(columns)
        is_early = torch.isin(torch.arange(len(order)), torch.tensor(order[:place]))
        cells = Cells(*(field * is_early for field in ends))
        (hidden, weights), variable = self._fixed_particles(cells), order[place]
        left, links = self.residuals(cells, hidden) if self.plan.steps else [], []
        for step in dict(self.plan.chains())[variable] if left else ():
            side, copula = int(step.pair[0] == variable), self._copulas[step.pair]
            (partner,) = read_slots(self.plan, self._copulas.__getitem__, left, [step.inputs[side]])
            links.append(Link(copula.transpose() if side else copula, partner, variable, (0, 0)))
        roots = self.roots.of([variable])

        def cdf(u: Tensor) -> Tensor:
            z = ndtri(inside(u))[..., None]
            left = inside(normal_cdf(roots.residuals(Cells.of(z, z, roots.df), hidden)[1][..., 0]))
            for link in links:
                left = link.between(Interval(left, left)).upper
            return torch.where(u.isnan(), u, (weights * left).sum(0)) if place else u

        return cdf

    def rosenblatt(self, columns: Sequence[Any]) -> list[Any]:
        """The factors are integrated on fixed points, to about 0.005."""
        result = list(columns)
        for place, variable in enumerate(self.plan.structure.order):
            cdf, own = self._next_cdf(columns, place), columns[variable]
            result[variable] = Interval(*map(cdf, own)) if isinstance(own, Interval) else cdf(own)
        return result

    def inverse_rosenblatt(self, columns: Sequence[Tensor]) -> list[Tensor]:
        result = list(columns)
        for place, variable in enumerate(self.plan.structure.order):
            cdf, z = self._next_cdf(result, place), torch.zeros_like(columns[variable])
            for halving in range(_HALVINGS):
                z = z + torch.where(cdf(normal_cdf(z)) < columns[variable], 3.2, -3.2) / 2**halving
            result[variable] = inside(normal_cdf(z))
        return result

    def draw(
        self,
        columns: Sequence[Tensor],
        given: Collection[int] = (),
        limits: Limits = NO_LIMITS,
        weight_only: bool = False,
        observe: Observe | None = None,
    ) -> tuple[list[Tensor], Tensor]:
        """The last columns draw f and r: from their prior, or near what is known of the row."""
        count, roots = len(self.plan.structure), self.roots
        columns, p = list(columns[:count]), side_by_side(columns[count:])
        seen = observe or (lambda _, u: Interval(u, u))
        known = {v: Interval(*ends) for v, ends in limits.items()}
        known |= {v: seen(v, columns[v]) for v in given}
        hidden, log_weight, ends = None if known else roots.draw(p), p.new_zeros(()), {}
        if hidden is None:
            gap = Interval(*[columns[0].new_full((), torch.nan)] * 2)
            cells = self.cells([known.get(v, gap) for v in range(count)])
            hidden, own = self.belief(cells).draw(ndtri(inside(p))), list(given)
            links = roots.of(own).log_links(Cells(*(c[..., own] for c in cells)), hidden)
            log_weight, left = hidden.log_ratio + links, self.residuals(cells, hidden)
            ends = {v: e if isinstance(e, Interval) else Interval(e, e) for v, e in enumerate(left)}
        result = list(columns)

        def place(variable: int, residual: Tensor) -> Tensor:
            u = roots.of([variable]).uniforms(ndtri(inside(residual))[..., None], hidden)[..., 0]
            return within_limits(u, limits.get(variable))

        def observed(variable: int, residual: Tensor) -> Interval:
            if variable in given:
                return ends[variable]
            own = seen(variable, place(variable, residual))
            cells = Cells.of(*scores_of(own.lower[..., None], own.upper[..., None]), roots.df)
            return Interval(
                *(normal_cdf(e[..., 0]) for e in roots.of([variable]).residuals(cells, hidden))
            )

        starts = [ends[v].upper if v in given else column for v, column in enumerate(columns)]
        within = {v: tuple(ends[v]) for v in limits}
        found, edges = self.given_roots.draw(
            starts, given, within, weight_only, observe and observed
        )
        if observe is None and not weight_only:
            result = list(roots.uniforms(ndtri(inside(side_by_side(found))), hidden).unbind(-1))
            result = [
                columns[v] if v in given else place(v, found[v]) if v in limits else u
                for v, u in enumerate(result)
            ]
        return result, log_weight + edges
