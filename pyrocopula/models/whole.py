"""The whole model as a Pyro model: its guide, its sampler and its export to ArviZ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor, nn

from pyrocopula.checks import UserValues, check_count
from pyrocopula.covariates import Basis
from pyrocopula.data import Data
from pyrocopula.diagnostics.export import (
    MAX_ROWS,
    MAX_VALUES,
    Export,
    Extent,
    Part,
    edge_parts,
)
from pyrocopula.diagnostics.waic import waic
from pyrocopula.distributions import JointDistribution
from pyrocopula.gp.latent import Sites
from pyrocopula.gp.latents import JointDraws
from pyrocopula.gp.nesting import outside_rows, record, row_batch
from pyrocopula.groups import group_labels
from pyrocopula.inference.nuts import NutsOptions, run_nuts
from pyrocopula.margins.coupling import Coupling
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.margins.plausible import PriorPicks, plausible_sites
from pyrocopula.margins.space import MarginSpace
from pyrocopula.models.fitted import FittedJoint, FittedVine
from pyrocopula.models.margin import Margin
from pyrocopula.models.posterior import checked_rows, quoted, scopes_of
from pyrocopula.models.vine import VineModel
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.observations import Observations


class WholePosterior(nn.Module):
    """The latents of margins and vine, with one posterior."""

    def __init__(
        self,
        margins: Mapping[str, Margin],
        vine: VineModel,
        basis: Basis,
        latent: bool = False,
        coupling: Coupling | None = None,
    ) -> None:
        super().__init__()
        self.margins, self.vine, self.basis = dict(margins), vine, basis
        self._fitted = {name: margin.fitted for name, margin in margins.items()}
        self.fitted = FittedJoint(self._fitted, vine.gp, basis, latent, coupling)
        self._priors: dict[str, list[Sites]] = {}
        self.margin_latents = nn.ModuleList(self._fitted.values())

    @property
    def names(self) -> tuple[str, ...]:
        """The columns, in the data's order."""
        return tuple(self.margins)

    def waic(
        self,
        data: UserValues,
        x: UserValues = None,
        *,
        draws: int = 500,
        seed: int | None = 0,
        progress: bool = False,
    ) -> float:
        """WAIC of margins and vine together, in nats a row. Lower is better."""
        drawn = JointDraws(check_count("draws", draws, 2), seed)
        return waic(self.fitted.at_draws(drawn), self._locate(data, x)[2], progress)

    def to_arviz(
        self,
        data: UserValues,
        x: UserValues = None,
        *,
        groups: UserValues = None,
        draws: int = 500,
        max_rows: int | None = MAX_ROWS,
        max_values: int | None = MAX_VALUES,
        seed: int | None = 0,
        progress: bool = False,
    ) -> Any:
        """As `VineModel.to_arviz`, with the margins' curves too, and `y` observed.

        `groups` is the name of a column of the data, or a label for each row.
        """
        rows, labels = self._rows(data, x, groups)
        extent = Extent.of(draws, max_rows, max_values)
        return self._export(self.fitted, rows, labels, extent, seed).finish(seed, progress)

    def nuts(
        self,
        data: UserValues,
        x: UserValues = None,
        *,
        groups: UserValues = None,
        draws: int = 250,
        warmup: int = 50,
        chains: int = 2,
        hyperparameters: bool = False,
        target_accept: float = 0.8,
        max_rows: int | None = MAX_ROWS,
        max_values: int | None = MAX_VALUES,
        seed: int | None = 0,
        progress: bool = False,
    ) -> Any:
        """What `to_arviz` gives, from NUTS on margins and vine together. See `VineModel.nuts`.

        `hyperparameters` frees those of the vine. The margins' stay, and so do their shapes.
        """
        self._check_gradient()
        options = NutsOptions(draws, warmup, chains, hyperparameters, target_accept)
        (rows, labels), scopes = self._rows(data, x, groups), scopes_of(self.vine)
        extent = Extent.of(draws, max_rows, max_values, chains)
        space = MarginSpace(self._scoped(), self.fitted.gp, self.fitted.coupling, rows)
        result = run_nuts(self.fitted.gp, scopes, space.uniforms, options, seed, progress, space)
        margins = {m.name: m.with_samples(result.samples, scope) for scope, m in self._scoped()}
        fitted = FittedJoint(
            margins, FittedVine(result.posterior, {}), rows.basis, self.fitted.latent
        )
        export = self._export(fitted, rows, labels, extent, seed)
        export.add("posterior", result.hyperparameters)
        export.add("sample_stats", result.statistics)
        return export.finish(seed, progress)

    def _rows(
        self, data: UserValues, x: UserValues, groups: UserValues
    ) -> tuple[Data, np.ndarray | None]:
        """Those that have an x, and their groups' labels."""
        data, x, groups = aligned(data=data, x=x, groups=groups)
        seen, kept, rows = self._locate(data, x, groups)
        given = seen.column(groups) if isinstance(groups, str) else groups
        labels = group_labels(given, len(seen.values))
        return rows, labels if labels is None else labels[kept]

    def _export(
        self,
        fitted: FittedJoint,
        rows: Data,
        labels: np.ndarray | None,
        extent: Extent,
        seed: int | None,
    ) -> Export:
        drawn, scopes, parts = JointDraws(extent.draws, seed), scopes_of(self.vine), []
        for k, ((scope, _), margin) in enumerate(
            zip(self._scoped(), fitted.margins.values(), strict=True)
        ):
            parts.append(Part(scope, (k,), margin))
            if margin.latents:
                pool = plausible_sites(margin)
                picks = torch.from_numpy(drawn.rng((k,)).integers(len(pool[0].z), size=drawn.count))
                sites = [Sites(*(values[picks] for values in own)) for own in pool]
                drawn.known_priors[k,] = margin.posterior.on_grid(sites)
        parts += edge_parts(fitted.gp, scopes)
        distributions = fitted.at_draws(drawn), fitted.at_prior(drawn)
        return Export(*distributions, drawn, parts, scopes[None] + "y", rows, extent, labels)

    def _check_gradient(self) -> None:
        if self.fitted.latent and self.fitted.at_mean().has_ties:
            raise ValueError(
                "This model has ties and comes from a file of format version 1, so its density has "
                "no gradient. Fit it again to use it in Pyro."
            )

    def model(
        self, x: UserValues = None, y: UserValues = None, *, batch_size: int | None = None
    ) -> Tensor:
        """The Pyro model. It samples the latents of margins and vine, and the site `y`, `(n, d)`.

        y may have gaps. With `batch_size` it sees that many rows, drawn at random and scaled up.
        With no y, the margins' prior draws are those that stay on the data's scale.
        """
        y, x = aligned(y=y, x=x)
        data = y
        if y is not None and not isinstance(y, Tensor):
            y = torch.from_numpy(Observations.checked(y, self._fitted).values)
        y = None if y is None else checked_rows(self, y, "y")
        self._check_gradient()
        gp, scopes = self.fitted.gp, scopes_of(self.vine)
        with outside_rows():
            latents = [
                margin.model(scope, PriorPicks(margin, self._priors))
                if y is None
                else margin.model(scope)
                for scope, margin in self._scoped()
            ]
        sampled = gp.sample_latents(scopes)
        positions = self._positions(x, y, y if isinstance(data, Tensor) else data)
        rows, positions, y = row_batch(scopes[None], positions, y, batch_size)
        margins = []
        for (scope, margin), own in zip(self._scoped(), latents, strict=True):
            margins.append(margin.exact(own).at(positions))
            if own:
                record(margin.reported(own, margin.own(positions)), scope, margins[-1].batch_shape)
        joint = JointDistribution(gp.recorded_copula(scopes, sampled, positions), margins)
        with rows:
            return pyro.sample(scopes[None] + "y", joint, obs=y)

    def guide(
        self, x: UserValues = None, y: UserValues = None, *, batch_size: int | None = None
    ) -> None:
        """The Pyro guide: one Gaussian over the latents of margins and vine."""
        coupling, gp, scoped = self.fitted.coupling, self.fitted.gp, self._scoped()
        for k, (scope, margin) in enumerate(scoped):
            if coupling is None or k not in coupling.columns:
                margin.guide(scope)
        if coupling is None:
            return gp.guide(scopes_of(self.vine))
        edges = [(scopes_of(self.vine)[pair], edge) for pair, edge in gp.edges.items()]
        return coupling.guide([*edges, *(scoped[k] for k in coupling.columns)])

    def _positions(self, x: UserValues, y: Tensor | None, data: UserValues) -> Tensor:
        """For the Pyro model. `data` is y as the user gave it."""
        return self.basis.locate(x, None if y is None else y.shape[-2])

    def _scoped(self) -> list[tuple[str, FittedMargin]]:
        own = scopes_of(self.vine)[None]
        return [(f"{own}{quoted(name)}.", margin) for name, margin in self._fitted.items()]

    def _locate(
        self, data: UserValues, x: UserValues, groups: UserValues = None
    ) -> tuple[Observations, np.ndarray, Data]:
        """The checked table; the numbers of its rows that have an x; and those, with y for u."""
        seen = Observations.checked(data, self._fitted)
        rows, positions = seen.locate(x, self.basis)
        y = seen.values[rows]
        return seen, rows, Data(y, y, self.names, self.basis, positions)
