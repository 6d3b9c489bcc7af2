"""The margins' part of the space in which NUTS moves. The joint guide standardises it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Normal

from pyrocopula.data import Data, side_by_side
from pyrocopula.distributions.edges import Pair
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.latent import Sites
from pyrocopula.gp.vine import VineGP
from pyrocopula.margins.coupling import Coupling
from pyrocopula.margins.joint import ConditionalJoint
from pyrocopula.margins.margin import FittedMargin


class MarginSpace:
    """As `inference.nuts.Margins`, for margins with their scopes, and rows that hold y.

    Attributes:
        uniforms: the rows' intervals under the fitted margins.
    """

    def __init__(
        self,
        scoped: Sequence[tuple[str, FittedMargin]],
        vine: VineGP,
        coupling: Coupling | None,
        rows: Data,
    ) -> None:
        self._margins = [margin for _, margin in scoped]
        self._names = [[scope + name for name, _ in margin.items()] for scope, margin in scoped]
        self._vine, self._coupling, self._rows = vine, coupling, rows
        self.size = sum(len(f.loc) for margin in self._margins for f in margin.latents)
        each = zip(self._margins, rows.upper.T, strict=True)
        lower, upper = side_by_side([m.predictive().interval(y, rows.positions) for m, y in each])
        self.uniforms = replace(rows, lower=lower, upper=upper, basis=vine.basis)

    def sites(self, point: Tensor, grids: Mapping[Pair, list[Tensor]]) -> dict[str, Tensor]:
        joined, start, found = dict[int, list[Sites]](), 0, dict[str, Tensor]()
        if self._coupling is not None:
            start = self._coupling.size(self._margins)
            edges = {pair: [grid[None] for grid in own] for pair, own in grids.items()}
            joined = self._coupling.sites(
                self._margins, self._vine, edges.__getitem__, point[None, :start]
            )
        for k, margin in enumerate(self._margins):
            own = joined.get(k) or [
                f.sites_at(point[None, start : (start := start + len(f.loc))])
                for f in margin.latents
            ]
            for name, (z, log_scale, lengthscale) in zip(self._names[k], own, strict=True):
                found |= {
                    f"{name}.z": z[0],
                    f"{name}.log_scale": log_scale,
                    f"{name}.lengthscale": lengthscale,
                }
        return found

    def log_density(self, sites: Mapping[str, Tensor], vine: ConditionalVine) -> Tensor:
        margins, total = [], torch.zeros((), dtype=torch.float64)
        for margin, names in zip(self._margins, self._names, strict=True):
            own = [Sites(*(sites[f"{name}.{key}"] for key in Sites._fields)) for name in names]
            for latent, values in zip(margin.latents, own, strict=True):
                total = total + Normal(*latent.z_prior()).log_prob(values.z).sum()
            drawn = [values._replace(z=values.z[None]) for values in own]
            margins.append(margin.exact([grid[0] for grid in margin.posterior.on_grid(drawn)]))
        joint = ConditionalJoint(margins, vine)
        return total + joint.log_prob_tensor(self._rows.upper, self._rows.positions).sum()
