"""What pairs and vines share. A pair is evaluated as a vine with one edge."""

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from pyrocopula.checks import (
    Name,
    State,
    UserValues,
    as_array,
    check_count,
    find_variable,
    listing,
    suggestion,
)
from pyrocopula.covariates.beyond import drawn_positions, mixed_log_prob
from pyrocopula.data import Data
from pyrocopula.diagnostics.export import (
    MAX_ROWS,
    MAX_VALUES,
    Export,
    Extent,
    edge_parts,
)
from pyrocopula.diagnostics.goodness import uniformity_by_bin
from pyrocopula.diagnostics.waic import waic
from pyrocopula.distributions.pair import Copula
from pyrocopula.errors import warn
from pyrocopula.gp.implied import checked_levels, uniform_quantiles
from pyrocopula.gp.latents import JointDraws
from pyrocopula.gp.posterior import SampledPosterior
from pyrocopula.gp.vine import Scopes, VineGP, mean_log_prob
from pyrocopula.groups import group_codes, group_labels
from pyrocopula.inference.nuts import NutsOptions, run_nuts
from pyrocopula.information.entropy import copula_entropy, default_tolerance
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import Integration
from pyrocopula.information.mutual import copula_information
from pyrocopula.models.display import html_summary
from pyrocopula.models.fitted import FittedVine
from pyrocopula.models.sampling import sample_rows, threshold_limits
from pyrocopula.selection.report import Report
from pyrocopula.storage.archive import write_archive
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.uniforms import check_lower, check_uniforms, given_uniforms, observed

_PRIOR_DRAWS = 200


class CopulaModel(nn.Module):
    """A copula whose parameters are Gaussian processes of x.

    Methods take uniforms `u`, `(n, d)`, and `x` in the user's units: a value for each row, or one
    for all. They use the latents' posterior mean; with `draws`, that many posterior draws.
    For counts and other ties, u is F(y) and `lower` is F(y−), as `JointModel.intervals` gives them.

    Attributes:
        names: the variables, in the order of u's columns.
        name: the scope of its Pyro sites, if any.
        provenance: of its fit: `rows`, `groups`, the `options` that were not at their defaults,
            `seed` and the package's `version`. It is empty if that is not known.
    """

    summary: Callable[[], pd.DataFrame]

    def __init__(self, gp: FittedVine, names: tuple[Name, ...], name: str | None) -> None:
        super().__init__()
        self.gp, self.basis, self.names, self.name = gp, gp.basis, names, name
        self.provenance: State = {}

    def at(self, x: UserValues = None, *, draws: int = 0, seed: int | None = 0) -> Copula:
        """The copula, with x's batch shape; with `draws`, a posterior draw on a leading axis.

        A pair gives a `PairCopula`, and a vine a `VineCopula`; with hidden roots, a `FactorCopula`.
        """
        positions, single = self.basis.locate(x), x is None or self.basis.is_single(x)
        drawn = check_count("draws", draws, 0)
        vine = self.gp.at_draws(JointDraws(draws, seed)) if drawn else self.gp.at_mean()
        shape = vine.batch if single else (*vine.batch, len(positions))
        return self.gp.copula_at(vine, positions, single).expand(shape)

    def log_prob(
        self,
        u: UserValues,
        x: UserValues = None,
        *,
        lower: UserValues = None,
        draws: int = 0,
        seed: int | None = 0,
    ) -> np.ndarray:
        """log c(u | x) for each row, in nats; with `draws`, of the mean density over draws.

        A gap is integrated out.
        """
        return mean_log_prob(self.gp, self._data(u, x, lower), draws, seed)

    def sample(
        self,
        x: UserValues = None,
        n: int | None = None,
        *,
        given: Mapping[Name, UserValues] | None = None,
        below: Mapping[Name, UserValues] | None = None,
        above: Mapping[Name, UserValues] | None = None,
        draws: int = 0,
        seed: int | None = None,
    ) -> np.ndarray | pd.DataFrame:
        """Uniforms: a row for each value of x, or `n` rows at a single x.

        `given` maps variables to the uniform values, one or one a row, to condition on; `below`
        and `above`, to thresholds that they must lie under or over. With `draws`, each row comes
        from one of that many posterior draws.

        Where columns have ties, these are draws of the latent, continuous copula. The whole
        model's `sample` draws the counts themselves.
        """
        x, given, below, above = aligned(x=x, given=given, below=below, above=above)
        positions = self.basis.encode(x, None if n is None else check_count("n", n))
        known = given_uniforms(given, self.names, len(positions))
        sides = {"below": below, "above": above}.items()
        ends = (given_uniforms(side, self.names, len(positions), what) for what, side in sides)
        limits, rng = threshold_limits(self.names, known, *ends), np.random.default_rng(seed)
        positions = drawn_positions(self.basis, positions, rng)
        if self._warn_if_unfitted():
            draws = draws or min(len(positions), _PRIOR_DRAWS)
        u = sample_rows(self.gp, self.names, positions, known, draws, rng, limits)
        return as_table(u, self.names, x)

    def cdf(self, u: UserValues, x: UserValues = None) -> np.ndarray:
        """P(U ≤ u | x) for each row. NaN or 1 leaves a variable out. See `VineCopula.cdf`."""
        data, vine = observed(u, x, self.names, self.basis), self.gp.at_mean()
        limits = torch.from_numpy(np.nan_to_num(data.upper, nan=1))

        def at(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
            return self.gp.copula_at(vine, positions).cdf(limits[rows]).log().numpy()

        return np.exp(mixed_log_prob(self.basis, data.positions, at))

    def predict(
        self,
        u: UserValues,
        variable: Name,
        x: UserValues = None,
        *,
        quantiles: UserValues = (0.05, 0.5, 0.95),
        lower: UserValues = None,
    ) -> pd.DataFrame:
        """Quantiles of one variable's uniform given x and the others, with a column for each.

        The variable's own values in u are not read.
        """
        data, levels = self._data(u, x, lower), checked_levels(quantiles)
        found = uniform_quantiles(self.gp, data, find_variable(variable, self.names), levels)
        return pd.DataFrame(found, u.index if isinstance(u, pd.DataFrame) else None, levels)

    def rosenblatt(
        self, u: UserValues, x: UserValues = None, *, lower: UserValues = None, seed: int | None = 0
    ) -> np.ndarray | pd.DataFrame:
        """Each variable's CDF given those before it: independent uniforms, if the model is right.

        A value that needs a missing one is NaN. A tie gets a random place in its interval.
        """
        values = self.gp.at_mean().rosenblatt(self._data(u, x, lower), seed)
        return as_table(values, self.names, u)

    def inverse_rosenblatt(self, p: UserValues, x: UserValues = None) -> np.ndarray | pd.DataFrame:
        """The u whose Rosenblatt transform is p."""
        data, vine = observed(p, x, self.names, self.basis, "p"), self.gp.at_mean()
        if np.isnan(data.upper).any():
            raise ValueError(f"p is missing in row {np.argwhere(np.isnan(data.upper))[0, 0]}.")
        return as_table(vine.inverse_rosenblatt(data), self.names, p)

    def entropy(
        self,
        x: UserValues = None,
        *,
        tolerance: float | None = None,
        draws: int = 0,
        seed: int = 0,
        progress: bool = False,
    ) -> Estimate:
        """The copula entropy H(U | X = x) in bits, at most 0; with no x, averaged over p(x).

        `tolerance` bounds `.mc_se`. With `draws`, the result has posterior bands too. With ties,
        it is the latent, continuous copula's; the whole model's `entropy` is the counts'.
        """
        self._warn_if_unfitted()
        tolerance = default_tolerance(len(self.names)) if tolerance is None else tolerance
        return self._entropy(x, draws, Integration(tolerance, seed, progress))

    def _entropy(self, x: UserValues, draws: int, how: Integration) -> Estimate:
        return copula_entropy(self.gp, x, draws, how)

    def mutual_information(
        self, *, tolerance: float = 0.01, seed: int = 0, progress: bool = False
    ) -> Estimate:
        """I(X; U) in bits: the paper's equation 4. `tolerance` bounds `.mc_se`."""
        self._warn_if_unfitted()
        how = Integration(tolerance, seed, progress)
        estimate = copula_information(self.gp.at_mean(), self.basis, how, self.gp.independent_rows)
        self.gp.warn_if_fragile(estimate.value, self.names)
        return estimate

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

    def uniformity(
        self,
        u: UserValues,
        x: UserValues = None,
        *,
        lower: UserValues = None,
        bins: int = 8,
        groups: UserValues = None,
        blocks: int | None = None,
    ) -> pd.DataFrame:
        """Test that `rosenblatt(u, x)` is independent uniforms, in equal-count bins of x.

        Each bin, indexed by its mean x, gives its least uniform `variable`, with its Kolmogorov
        `distance` and `p_value`; and its least independent `pair`, with `joint_distance` (on the
        scale of a correlation) and `joint_p_value`. The p-values allow for the number of
        variables or pairs, but not of bins. Memory in the rows' order is allowed for. With hidden
        roots, the variables are also given a draw of each row's factors.
        """
        u, lower, x, groups = aligned(u=u, lower=lower, x=x, groups=groups)
        data = self._data(u, x, lower)
        codes = group_codes(groups, blocks, len(data))
        vine = self.gp.at_mean()
        if vine.factors:
            vine, data = vine.after_factors(), vine.residual_data(data)
        return uniformity_by_bin(vine, data, check_count("bins", bins), codes)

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

    def _warn_if_unfitted(self) -> bool:
        if self.gp.is_unfitted:
            warn(
                "This model is unfitted, so the result describes its prior. After inference with "
                "an automatic guide or MCMC, call with_posterior(samples) and use what it returns."
            )
        return self.gp.is_unfitted

    def _source(self) -> str:
        """For a repr: where the posterior came from, if not from a fit."""
        if self.gp.is_unfitted:
            return "unfitted: the prior"
        posteriors = (gp.posterior for gp in self.gp.edges.values())
        counts = [p.count for p in posteriors if isinstance(p, SampledPosterior)]
        return f"{counts[0]} posterior samples" if counts else ""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `pyrocopula.load` reads."""
        write_archive(path, state_of(self))

    def _repr_html_(self) -> str:
        return html_summary(repr(self), self.summary())

    def _data(self, u: UserValues, x: UserValues, lower: UserValues) -> Data:
        data = observed(u, x, self.names, self.basis, lower=lower)
        if lower is None:
            self.gp.warn_if_tied()
        return data


def as_table(
    values: np.ndarray, names: tuple[Name, ...], like: UserValues
) -> np.ndarray | pd.DataFrame:
    """A DataFrame if the variables have names, with the index of `like` if it has one."""
    if names == tuple(range(len(names))):
        return values
    keeps_index = isinstance(like, pd.Series | pd.DataFrame) and len(like) == len(values)
    return pd.DataFrame(values, columns=names, index=like.index if keeps_index else None)


def checked_rows(model: Any, values: Tensor, what: str) -> Tensor:
    """Observed rows for a Pyro model, `(..., n, d)`, on the device of its latents."""
    if values.dim() < 2 or values.shape[-1] != len(model.names):
        shape = tuple(values.shape)
        raise ValueError(f"{what} must have shape (n, {len(model.names)}), not {shape}.")
    return values.to(next(model.parameters(), values).device)


def scopes_of(model: CopulaModel) -> Scopes:
    """Such as "name." for a pair's sites, and "name.a,b." for those of a vine's edge."""
    own, texts = f"{model.name}." if model.name else "", list(map(quoted, model.names))
    if model.gp.as_pair:
        return {None: own, (0, 1): own}
    return {None: own} | {(a, b): f"{own}{texts[a]},{texts[b]}." for a, b in model.gp.edges}


def state_of(model: CopulaModel) -> State:
    """What `save` writes, and `pyrocopula.load` reads."""
    gp = model.gp
    state: State = {"kind": "pair" if gp.as_pair else "vine", "names": list(model.names)}
    state |= {"domain": gp.basis.to_state(), "name": model.name, "provenance": model.provenance}
    if gp.as_pair:
        edge = {"gp": gp.edge.to_state(), "report": asdict(gp.report)}
        return {**state, **edge, "given": list(getattr(model, "given", ()))}
    edges = [
        {"pair": list(pair), "gp": edge.to_state(), "report": asdict(gp.reports[pair])}
        for pair, edge in gp.edges.items()
    ]
    partners = np.array([v for row in gp.structure.partners for v in row], dtype=np.int32)
    structure = {"order": list(gp.structure.order), "partners": partners}
    state["factors"] = gp.factors and gp.factors.to_state()
    return {**state, **structure, "grouped": gp.grouped, "edges": edges}


def quoted(name: Name) -> str:
    """For a site's name. Quoting keeps ("a,b", "c") apart from ("a", "b,c")."""
    return repr(name) if "," in str(name) else str(name)
