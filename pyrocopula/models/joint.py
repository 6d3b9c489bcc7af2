"""The model of a whole table: a margin for each column, joined by a vine."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor, nn

from pyrocopula.checks import State, UserValues, check_count, listing
from pyrocopula.covariates import Basis
from pyrocopula.covariates.beyond import drawn_positions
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
from pyrocopula.gp.factors import factor_names
from pyrocopula.gp.implied import checked_levels
from pyrocopula.gp.latents import JointDraws
from pyrocopula.gp.nesting import outside_rows, record, row_batch
from pyrocopula.groups import group_labels
from pyrocopula.information.decoding import posterior_of_x
from pyrocopula.information.entropy import default_tolerance, joint_entropy
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import Integration
from pyrocopula.information.mutual import joint_information
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.models.base import checked_rows, quoted, scopes_of, state_of
from pyrocopula.models.display import along, html_summary
from pyrocopula.models.fitted import FittedJoint
from pyrocopula.models.margin import Margin
from pyrocopula.models.sampling import draw_within, sample_rows, threshold_limits
from pyrocopula.models.vine import VineModel, hidden_roots
from pyrocopula.storage.archive import write_archive
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.names import find_column
from pyrocopula.tables.observations import Observations, given_values, user_values


class JointModel(nn.Module):
    """p(y | x) = c(F₁(y₁ | x), ..., F_d(y_d | x) | x) · Π p(yᵢ | x). `fit` makes one.

    Methods take `data` as `fit` does, and find the columns and x in it by name; `x=` gives x's
    values instead. They return one result for each row, with NaN for a row that has no x.

    Attributes:
        margins: each column's `Margin`, by name.
        vine: the `VineModel` of the columns' uniforms.
    """

    def __init__(
        self, margins: Mapping[str, Margin], vine: VineModel, basis: Basis, latent: bool = False
    ) -> None:
        super().__init__()
        self.margins, self.vine, self.basis = dict(margins), vine, basis
        self._fitted = {name: margin.fitted for name, margin in margins.items()}
        self.fitted = FittedJoint(self._fitted, vine.gp, latent)
        self.margin_latents = nn.ModuleList(self._fitted.values())

    @property
    def names(self) -> tuple[str, ...]:
        """The columns, in the data's order."""
        return tuple(self.margins)

    @property
    def adjusted(self) -> tuple[str, ...]:
        """The covariates that enter the margins and not the copula."""
        own = () if self.vine.basis.is_constant else self.vine.basis.names
        wider = () if self.basis is self.vine.basis else self.basis.names
        return tuple(name for name in wider if name not in own)

    @property
    def provenance(self) -> State:
        """How it was fitted: as `VineModel.provenance`."""
        return self.vine.provenance

    def summary(self) -> pd.DataFrame:
        """The dependent edges, strongest first, with the kinds of their two columns.

        Each column that has no dependent edge follows, in a row of its own. Its `mixture` is
        "independence", or "factors" if it depends on the others through those.
        """
        table = self.vine.summary()
        linked = {*table["first"], *table["second"]}
        blank = {"tree": pd.NA, "second": "", "given": (), "mixture": "independence"}
        if self.vine.factors:
            blank |= dict.fromkeys({"waic", "gain", "gain_se"} & set(table), np.nan) | {
                "mixture": "factors"
            }
        blank["effective_rows"] = np.nan
        alone = [
            {c: np.nan if c[:2] in ("p_", "q_") else 0.0 for c in table} | blank | {"first": name}
            for name in self.names
            if name not in linked
        ]
        table = pd.DataFrame(table.to_dict("records") + alone).astype({"tree": "Int64"})
        kinds = {name: margin.kind for name, margin in self.margins.items()}
        for side in ("first", "second"):
            table[f"{side}_kind"] = [kinds.get(name, "") for name in table[side]]
        return table

    def margin_summary(self) -> pd.DataFrame:
        """A row for each column: its kind, its method, whether it `varies` with x, and the worst
        Kolmogorov `distance` of its uniforms from uniform among eight bins of x."""
        rows = [
            (m.name, m.kind, m.method, m.fitted.varies, m.distance) for m in self.margins.values()
        ]
        return pd.DataFrame(rows, columns=["column", "kind", "method", "varies", "distance"])

    def transform(self, data: UserValues, x: UserValues = None, *, seed: int = 0) -> pd.DataFrame:
        """Each column's uniforms, with ties spread at random. For the vine, use `intervals`."""
        check_count("seed", seed, 0)
        seen, rows, located = self._locate(data, x)
        result = np.full(seen.values.shape, np.nan)
        for k, margin in enumerate(self._fitted.values()):
            y = located.upper[:, k]
            result[rows, k] = margin.predictive().transform(y, located.positions, seed)
        return pd.DataFrame(result, index=seen.index, columns=self.names)

    def intervals(
        self, data: UserValues, x: UserValues = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """F(y− | x) and F(y | x), which the vine's methods take as `lower` and u.

        They are equal for a continuous value. Both are NaN at a gap, and at a value that the
        column cannot take.
        """
        seen, rows, located = self._locate(data, x)
        ends = np.full((2, *seen.values.shape), np.nan)
        for k, margin in enumerate(self._fitted.values()):
            y = located.upper[:, k]
            y = np.where(margin.form.impossible(y), np.nan, y)
            ends[:, rows, k] = margin.predictive().interval(y, located.positions)
        lower, upper = (pd.DataFrame(end, index=seen.index, columns=self.names) for end in ends)
        return lower, upper

    def factor_scores(self, data: UserValues, x: UserValues = None) -> pd.DataFrame:
        """Each hidden factor's posterior mean in each row. Its prior is standard normal."""
        (lower, upper), (_, rows, located) = self.intervals(data, x), self._locate(data, x)
        found = np.full((len(upper), self.vine.factors), np.nan)
        if self.vine.factors:
            own = replace(located, lower=lower.to_numpy()[rows], upper=upper.to_numpy()[rows])
            found[rows] = self.vine.gp.at_mean().factor_means(own)
        return pd.DataFrame(found, upper.index, factor_names(self.vine.factors))

    def log_prob(
        self, data: UserValues, x: UserValues = None, *, draws: int = 0, seed: int = 0
    ) -> np.ndarray:
        """log p(y | x) for each row, in nats; with `draws`, of the mean over posterior draws.

        Counts and point masses enter by their probability, and other values by their density.
        A gap's margin adds nothing, nor does an edge that needs it.
        """
        seen, rows, located = self._locate(data, x)
        result = np.full(len(seen.values), np.nan)
        result[rows] = self.vine.gp.mean_log_prob(
            located, draws, seed, self.fitted.at_mean().around
        )
        return result

    def decode(self, data: UserValues, *, progress: bool = False) -> pd.DataFrame:
        """p(x | row) ∝ p(x)·p(row | x), with a column for each value of x. Rows sum to 1.

        Those values are the training rows' own if they are few, else one for each occupied cell
        of the grid; for several covariates, up to 1,024 training rows. p(x) is the share of
        training rows at each. The data's x is never read. Its `adjusted` covariates z are: the
        result is then p(x | row, z) ∝ p(x | z)·p(row | x, z), and NaN where z is missing.
        """
        basis = self.vine.basis
        if basis.is_constant:
            raise ValueError("This model was fitted without x, so there is nothing to decode.")
        seen = Observations.checked(data, self._fitted)
        rows, z = np.arange(len(seen.values)), None
        if self.adjusted:
            rows, z = seen.named(list(self.adjusted), f"{listing(self.adjusted)} in the data")
        result = np.full((len(seen.values), len(basis.mass)), np.nan)
        y = seen.values[rows]
        result[rows] = posterior_of_x(self.fitted.at_mean(), basis, self.basis, y, z, progress)
        return pd.DataFrame(result, index=seen.index, columns=basis.decode(basis.support))

    def sample(
        self,
        x: UserValues = None,
        n: int | None = None,
        *,
        given: Mapping[str, UserValues] | None = None,
        below: Mapping[str, UserValues] | None = None,
        above: Mapping[str, UserValues] | None = None,
        draws: int = 0,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Rows in the data's units: one for each value of x, or `n` at a single x.

        `given` maps columns to the values, one or one a row, to condition on. `below` maps them
        to thresholds that they may not exceed, and `above` to those that they must. With `draws`,
        each row comes from one of that many posterior draws of the vine.
        """
        x, given, below, above = aligned(x=x, given=given, below=below, above=above)
        positions = self.basis.encode(x, None if n is None else check_count("n", n))
        known = given_values(given, self._fitted, len(positions))
        rng = np.random.default_rng(None if seed is None else check_count("seed", seed, 0))
        positions = drawn_positions(self.basis, positions, rng)
        numbered = {self.names.index(k): y for k, y in known.items()}
        ends = (self._thresholds(*side, positions) for side in ((below, "below"), (above, "above")))
        limits = threshold_limits(self.names, numbered, *ends)
        drawn = self._draw(positions, numbered, limits, draws, rng)
        table = {}
        for (name, margin), column in zip(self._fitted.items(), drawn, strict=True):
            values = known.get(name, column)
            table[name] = user_values(values.astype(np.int64 if margin.is_whole else float), margin)
        keeps_index = isinstance(x, pd.Series | pd.DataFrame) and len(x) == len(positions)
        return pd.DataFrame(table, index=x.index if keeps_index else None)

    def _thresholds(
        self, values: UserValues, what: str, positions: np.ndarray
    ) -> dict[int, np.ndarray]:
        return {
            self.names.index(name): self._fitted[name].predictive().interval(y, positions)[1]
            for name, y in given_values(values, self._fitted, len(positions), what).items()
        }

    def _draw(
        self,
        positions: np.ndarray,
        known: Mapping[int, np.ndarray],
        limits: Mapping[int, np.ndarray],
        draws: int,
        rng: np.random.Generator,
    ) -> list[np.ndarray]:
        joint, gp = self.fitted.at_mean(), self.vine.gp
        if joint.draws_intervals:
            rows = sample_rows(gp, self.names, positions, known, draws, rng, joint.around, limits)
            return list(rows.T)
        bounds = {k: joint.margins[k].interval(y, positions) for k, y in known.items()}
        chosen = draw_within(joint.vine, bounds, positions, rng)
        rng = np.random.default_rng(int(rng.integers(2**63)))
        u = sample_rows(gp, self.names, positions, chosen, draws, rng, limits=limits)
        return [m.icdf(column, positions) for m, column in zip(joint.margins, u.T, strict=True)]

    def predict(
        self,
        data: UserValues,
        column: str,
        x: UserValues = None,
        *,
        quantiles: UserValues = (0.05, 0.5, 0.95),
    ) -> pd.DataFrame:
        """Quantiles of one column given x and the other columns, with a column for each quantile.

        The column's own values are not read, and a DataFrame or dict need not have it.
        """
        name, levels = find_column(column, self._fitted), checked_levels(quantiles)
        if isinstance(data, Mapping | pd.DataFrame) and name not in map(str, data):
            data = pd.DataFrame(data).assign(**{name: np.nan})
        seen, rows, located = self._locate(data, x)
        found, k = np.full((len(seen.values), len(levels)), np.nan), self.names.index(name)
        joint = self.fitted.at_mean()
        found[rows] = joint.quantiles(self.basis, located.upper, located.positions, k, levels)
        columns = (user_values(values, self._fitted[name]) for values in found.T)
        return pd.DataFrame(dict(zip(levels, columns, strict=True)), index=seen.index)

    def entropy(
        self,
        x: UserValues = None,
        *,
        tolerance: float | None = None,
        draws: int = 0,
        seed: int = 0,
        progress: bool = False,
    ) -> Estimate:
        """H(Y | X = x) in bits, of margins and copula; with no x, averaged over p(x).

        `tolerance` bounds `.mc_se`. With `draws`, the result has the vine's posterior bands too.
        """
        joint = self.fitted.at_mean()
        default = default_tolerance(len(self.names), joint.has_ties)
        how = Integration(default if tolerance is None else tolerance, seed, progress)
        return joint_entropy(joint, self.vine.gp, self.basis, x, draws, how)

    def mutual_information(
        self, *, tolerance: float = 0.01, seed: int = 0, progress: bool = False
    ) -> Estimate:
        """I(X; Y) in bits; with `adjusted` covariates Z, I(X; Y | Z), what y adds to them."""
        how = Integration(tolerance, seed, progress)
        estimate = joint_information(
            joint := self.fitted.at_mean(), self.vine.basis, how, self.basis
        )
        self.vine.gp.warn_if_fragile(estimate.value, self.names, np.flatnonzero(joint.derived))
        return estimate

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
        data, x, groups = aligned(data=data, x=x, groups=groups)
        seen, kept, rows = self._locate(data, x)
        labels = group_labels(
            seen.column(groups) if isinstance(groups, str) else groups, len(seen.values)
        )
        extent, scopes = Extent.of(draws, max_rows, max_values), scopes_of(self.vine)
        parts = [Part(scope, (k,), margin) for k, (scope, margin) in enumerate(self._scoped())]
        parts += edge_parts(self.vine.gp, scopes)
        drawn, labels = JointDraws(extent.draws, seed), labels if labels is None else labels[kept]
        export = Export(
            self.fitted.at_draws(drawn), drawn, parts, scopes[None] + "y", rows, extent, labels
        )
        return export.finish(seed, progress)

    def model(
        self, x: UserValues = None, y: UserValues = None, *, batch_size: int | None = None
    ) -> Tensor:
        """The Pyro model. It samples the latents of margins and vine, and the site `y`, `(n, d)`.

        y may have gaps. With `batch_size` it sees that many rows, drawn at random and scaled up.
        """
        y, x = aligned(y=y, x=x)
        if y is not None and not isinstance(y, Tensor):
            y = torch.from_numpy(Observations.checked(y, self._fitted).values)
        y = None if y is None else checked_rows(self, y, "y")
        if self.fitted.latent and self.fitted.at_mean().has_ties:
            raise ValueError(
                "This model has ties and comes from a file of format version 1, so its density has "
                "no gradient. Fit it again to use it in Pyro."
            )
        gp, scopes = self.vine.gp, scopes_of(self.vine)
        with outside_rows():
            latents = [margin.model(scope) for scope, margin in self._scoped()]
        sampled = gp.sample_latents(scopes)
        positions = self.basis.locate(x, None if y is None else y.shape[-2])
        rows, positions, y = row_batch(scopes[None], positions, y, batch_size)
        margins = []
        for (scope, margin), own in zip(self._scoped(), latents, strict=True):
            margins.append(margin.exact(own).at(positions))
            if own:
                record(margin.reported(own, positions), scope, margins[-1].batch_shape)
        joint = JointDistribution(gp.recorded_copula(scopes, sampled, positions), margins)
        with rows:
            return pyro.sample(scopes[None] + "y", joint, obs=y)

    def guide(
        self, x: UserValues = None, y: UserValues = None, *, batch_size: int | None = None
    ) -> None:
        """The Pyro guide: a Gaussian over each latent's whitened values on its grid."""
        for scope, margin in self._scoped():
            margin.guide(scope)
        self.vine.guide()

    def with_posterior(self, samples: Mapping[str, UserValues]) -> "JointModel":
        """As `VineModel.with_posterior`, for margins and vine."""
        margins = {m.name: Margin(m.with_samples(samples, scope)) for scope, m in self._scoped()}
        return JointModel(
            margins, self.vine.with_posterior(samples), self.basis, self.fitted.latent
        )

    def _scoped(self) -> list[tuple[str, FittedMargin]]:
        own = scopes_of(self.vine)[None]
        return [(f"{own}{quoted(name)}.", margin) for name, margin in self._fitted.items()]

    def _locate(self, data: UserValues, x: UserValues) -> tuple[Observations, np.ndarray, Data]:
        """The checked table; the numbers of its rows that have an x; and those, with y for u."""
        seen = Observations.checked(data, self._fitted)
        rows, positions = seen.locate(x, self.basis)
        y = seen.values[rows]
        return seen, rows, Data(y, y, self.names, self.basis, positions)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `pyrocopula.load` reads."""
        state = {
            "kind": "joint",
            "margins": [margin.to_state() for margin in self._fitted.values()],
            "vine": state_of(self.vine),
            "latent": self.fitted.latent,
            "domain": None if self.basis is self.vine.basis else self.basis.to_state(),
        }
        write_archive(path, state)

    def __repr__(self) -> str:
        counts = {"column": len(self.margins), "dependent edge": len(self.vine.gp.declared)}
        parts = [f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items()]
        parts[1:1] = hidden_roots(self.vine)
        parts += [along(self.vine.basis)]
        parts += [f"margins adjusted for {' and '.join(self.adjusted)}"] * bool(self.adjusted)
        return f"JointModel({', '.join(parts)})"

    def _repr_html_(self) -> str:
        margins = html_summary("margins", self.margin_summary())
        return html_summary(repr(self), self.summary()) + margins
