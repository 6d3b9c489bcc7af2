"""A pair or a vine as a Pyro model: its guide, its sampler and its export to ArviZ."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from pyrocopula.checks import (
    Name,
    State,
    UserValues,
    as_array,
    check_count,
    listing,
    suggestion,
)
from pyrocopula.data import Data
from pyrocopula.diagnostics.export import (
    MAX_ROWS,
    MAX_VALUES,
    Export,
    Extent,
    edge_parts,
)
from pyrocopula.diagnostics.waic import waic
from pyrocopula.distributions.pair import Copula
from pyrocopula.gp.latents import JointDraws
from pyrocopula.gp.vine import Scopes, VineGP
from pyrocopula.groups import group_labels
from pyrocopula.inference.nuts import NutsOptions, run_nuts
from pyrocopula.models.fitted import FittedVine
from pyrocopula.selection.report import Report
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.uniforms import check_lower, check_uniforms, observed


class CopulaPosterior(nn.Module):
    """The latents of a copula, with their posterior."""

    def __init__(self, gp: FittedVine, names: tuple[Name, ...], name: str | None) -> None:
        super().__init__()
        self.gp, self.basis, self.names, self.name = gp, gp.basis, names, name
        self.provenance: State = {}

    def waic(
        self,
        u: UserValues,
        x: UserValues = None,
        *,
        lower: UserValues = None,
        draws: int = 500,
        seed: int | None = 0,
        progress: bool = False,
    ) -> float:
        """WAIC in nats a row, from posterior draws. Lower is better; independence scores 0.

        It is ArviZ's −elpd, over the number of rows that have two values or more.
        """
        data = self._data(u, x, lower)
        drawn = self.gp.at_draws(JointDraws(check_count("draws", draws, 2), seed))
        value = waic(drawn, data, progress)
        return value if drawn.linked else 0.0

    def to_arviz(
        self,
        u: UserValues,
        x: UserValues = None,
        *,
        lower: UserValues = None,
        groups: UserValues = None,
        draws: int = 500,
        max_rows: int | None = MAX_ROWS,
        max_values: int | None = MAX_VALUES,
        seed: int | None = 0,
        progress: bool = False,
    ) -> Any:
        """Posterior draws for ArviZ: an `InferenceData` on 0.23, and a `DataTree` on 1.x.

        It holds the curves and τ on the grid, their prior and log-prior, each row's log-likelihood
        and predictive draws, u and x. An unfitted model gives the prior's groups alone.
        With `groups`, a label for each row, the log-likelihood has an entry for each group, so
        that `az.loo` leaves whole trials out.
        An even number of `draws` is laid out as two chains, which ArviZ's summary expects.
        Past `max_rows` it keeps a subset of rows that depends on the data alone. Past
        `max_values` it keeps fewer predictive draws, and fewer nodes. A warning says so.
        """
        u, lower, x, groups = aligned(u=u, lower=lower, x=x, groups=groups)
        data, extent = self._data(u, x, lower), Extent.of(draws, max_rows, max_values)
        return self._export(self.gp, data, group_labels(groups, len(data)), extent, seed).finish(
            seed, progress
        )

    def nuts(
        self,
        u: UserValues,
        x: UserValues = None,
        *,
        lower: UserValues = None,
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
        """What `to_arviz` gives, from NUTS on `model`, with `sample_stats`. The model is unchanged.

        Each chain starts near the guide, and keeps `draws` after `warmup`. Each latent's scale and
        lengthscale stay at the guide's values, unless `hyperparameters` is true. NUTS sees every
        row; the limits thin only what is exported.
        """
        u, lower, x, groups = aligned(u=u, lower=lower, x=x, groups=groups)
        options = NutsOptions(draws, warmup, chains, hyperparameters, target_accept)
        data, extent = self._data(u, x, lower), Extent.of(draws, max_rows, max_values, chains)
        labels = group_labels(groups, len(data))
        result = run_nuts(self.gp, scopes_of(self), data, options, seed, progress)
        export = self._export(result.posterior, data, labels, extent, seed)
        export.add("posterior", result.hyperparameters)
        export.add("sample_stats", result.statistics)
        return export.finish(seed, progress)

    def _export(
        self, gp: VineGP, data: Data, groups: np.ndarray | None, extent: Extent, seed: int | None
    ) -> Export:
        scopes, draws = scopes_of(self), JointDraws(extent.draws, seed)
        return Export(
            gp.at_draws(draws),
            gp.at_prior(draws),
            draws,
            edge_parts(gp, scopes),
            scopes[None] + "u",
            data,
            extent,
            groups,
        )

    def model(
        self,
        x: UserValues = None,
        u: UserValues = None,
        *,
        lower: UserValues = None,
        batch_size: int | None = None,
    ) -> Tensor:
        """The Pyro model. It samples the latents, and observes or samples one site `u`, `(n, d)`.

        With `batch_size` it sees that many rows, drawn at random and scaled up.
        """
        u, lower, x = aligned(u=u, lower=lower, x=x)
        if u is None:
            return self.gp.model(scopes_of(self), self.basis.locate(x), None, None, batch_size)
        if not isinstance(u, Tensor):
            u = torch.from_numpy(np.array(check_uniforms(u, self.names)))
        u = checked_rows(self, u, "u")
        positions = self.basis.locate(x, u.shape[-2])
        if lower is None:
            self.gp.warn_if_tied()
        else:
            starts = check_lower(lower, as_array(u).astype(float), self.names)
            lower = (lower if isinstance(lower, Tensor) else torch.from_numpy(starts)).to(u.device)
        return self.gp.model(scopes_of(self), positions, u, lower, batch_size)

    def guide(
        self,
        x: UserValues = None,
        u: UserValues = None,
        *,
        lower: UserValues = None,
        batch_size: int | None = None,
    ) -> None:
        """The Pyro guide: a Gaussian over each latent's whitened values on the grid."""
        self.gp.guide(scopes_of(self))

    def latent_copula(
        self, x: UserValues = None, offset: Mapping[str, Tensor | float] | None = None
    ) -> Copula:
        """Inside a Pyro model: sample the latents as `model` does, and return the copula at x.

        `offset` maps names of latents, such as "gaussian.rho" (in a vine, "a,b.gaussian.rho"), to
        values that broadcast with the rows. Each is added to its latent, before the link.
        """
        scopes, offsets = scopes_of(self), {pair: dict[str, Tensor]() for pair in self.gp.edges}
        known = {
            scopes[pair].removeprefix(scopes[None]) + name: (pair, name)
            for pair, gp in self.gp.edges.items()
            for name in gp.names
        }
        for site, value in (offset or {}).items():
            own = site if site in known else str(site).removeprefix(scopes[None])
            if own not in known:
                hint = suggestion(own, known) or f"Its latents are {listing(list(known))}."
                raise ValueError(f"offset names {site!r}, which is no latent of this model. {hint}")
            pair, name = known[own]
            device = next(self.gp.edges[pair].parameters()).device
            offsets[pair][name] = torch.as_tensor(value, dtype=torch.float64, device=device)
        sampled = self.gp.sample_latents(scopes)
        return self.gp.recorded_copula(scopes, sampled, self.basis.locate(x), offsets)

    def with_posterior(self, samples: Mapping[str, UserValues]) -> Self:
        """A copy whose posterior is these samples of the Pyro sites. This model is unchanged.

        `samples` comes from `MCMC.get_samples()`, or from `Predictive` with a guide. Other sites
        in it are ignored, and so the copy's curves have no `offset`.
        """
        new = copy.copy(self)
        nn.Module.__init__(new)
        reports = {pair: Report(is_shrunk=old.is_shrunk) for pair, old in self.gp.reports.items()}
        gp = self.gp.with_samples(samples, scopes_of(self))
        new.gp = FittedVine(gp, reports, self.gp.grouped)
        return new

    def _data(self, u: UserValues, x: UserValues, lower: UserValues) -> Data:
        data = observed(u, x, self.names, self.basis, lower=lower)
        if lower is None:
            self.gp.warn_if_tied()
        return data


def checked_rows(model: Any, values: Tensor, what: str) -> Tensor:
    """Observed rows for a Pyro model, `(..., n, d)`, on the device of its latents."""
    if values.dim() < 2 or values.shape[-1] != len(model.names):
        shape = tuple(values.shape)
        raise ValueError(f"{what} must have shape (n, {len(model.names)}), not {shape}.")
    return values.to(next(model.parameters(), values).device)


def scopes_of(model: CopulaPosterior) -> Scopes:
    """Such as "name." for a pair's sites, and "name.a,b." for those of a vine's edge."""
    own, texts = f"{model.name}." if model.name else "", list(map(quoted, model.names))
    if model.gp.as_pair:
        return {None: own, (0, 1): own}
    return {None: own} | {(a, b): f"{own}{texts[a]},{texts[b]}." for a, b in model.gp.edges}


def quoted(name: Name) -> str:
    """For a site's name. Quoting keeps ("a,b", "c") apart from ("a", "b,c")."""
    return repr(name) if "," in str(name) else str(name)
