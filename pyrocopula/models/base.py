"""What pairs and vines share. A pair is evaluated as a vine with one edge."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict

import numpy as np
import pandas as pd
import torch

from pyrocopula.checks import (
    Name,
    State,
    UserValues,
    check_count,
    find_variable,
)
from pyrocopula.covariates.beyond import drawn_positions, mixed_log_prob
from pyrocopula.diagnostics.goodness import uniformity_by_bin
from pyrocopula.distributions.pair import Copula
from pyrocopula.errors import warn
from pyrocopula.gp.implied import checked_levels, uniform_quantiles
from pyrocopula.gp.latents import JointDraws
from pyrocopula.gp.posterior import SampledPosterior
from pyrocopula.gp.vine import mean_log_prob
from pyrocopula.groups import group_codes
from pyrocopula.information.entropy import copula_entropy, default_tolerance
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import Integration
from pyrocopula.information.mutual import copula_information
from pyrocopula.models.display import html_summary
from pyrocopula.models.posterior import CopulaPosterior
from pyrocopula.models.sampling import sample_rows, threshold_limits
from pyrocopula.storage.archive import write_archive
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.uniforms import given_uniforms, observed

_PRIOR_DRAWS = 200


class CopulaModel(CopulaPosterior):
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
        positions = self.basis.encode_for_sample(x, n)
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


def as_table(
    values: np.ndarray, names: tuple[Name, ...], like: UserValues
) -> np.ndarray | pd.DataFrame:
    """A DataFrame if the variables have names, with the index of `like` if it has one."""
    if names == tuple(range(len(names))):
        return values
    keeps_index = isinstance(like, pd.Series | pd.DataFrame) and len(like) == len(values)
    return pd.DataFrame(values, columns=names, index=like.index if keeps_index else None)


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
