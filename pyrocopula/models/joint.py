"""The model of a whole table: a margin for each column, joined by a vine."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.checks import State, UserValues, check_choice, check_count, listing
from pyrocopula.covariates.beyond import drawn_positions
from pyrocopula.errors import warn
from pyrocopula.gp.factors import factor_names
from pyrocopula.gp.implied import checked_levels
from pyrocopula.gp.vine import mean_log_prob
from pyrocopula.information.decoding import posterior_of_x
from pyrocopula.information.entropy import QueryPoints, default_tolerance, joint_entropy
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.events import event_probability
from pyrocopula.information.integration import Integration
from pyrocopula.information.mutual import joint_information
from pyrocopula.models.base import state_of
from pyrocopula.models.description import of_margins, of_vine, paragraph
from pyrocopula.models.display import along, html_summary
from pyrocopula.models.imputation import STATISTICS, imputed
from pyrocopula.models.margin import Margin
from pyrocopula.models.sampling import dealt, sample_values
from pyrocopula.models.vine import hidden_roots
from pyrocopula.models.whole import WholePosterior
from pyrocopula.storage.archive import write_archive
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.files import read_table
from pyrocopula.tables.names import find_column
from pyrocopula.tables.observations import Observations, given_values, user_values

_FEWEST_DRAWS = 39


class JointModel(WholePosterior):
    """p(y | x) = c(F₁(y₁ | x), ..., F_d(y_d | x) | x) · Π p(yᵢ | x). `fit` makes one.

    Methods take `data` as `fit` does, and find the columns and x in it by name; `x=` gives x's
    values instead. They return one result for each row, with NaN for a row that has no x.

    Attributes:
        margins: each column's `Margin`, by name.
        vine: the `VineModel` of the columns' uniforms.
        skips_gaps: true for a file of format 1 or 2, whose `log_prob` stays as it was saved.
    """

    skips_gaps = False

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

    def describe(self) -> str:
        """What was fitted and tested, as a paragraph for a paper, with the method's citation."""
        return paragraph(self.provenance, self.names, self.vine.basis, self._sentences())

    def _sentences(self) -> list[str]:
        sentences = [of_margins(self.margins, self.basis, self.adjusted), *of_vine(self.vine)]
        if self.fitted.coupling is not None:
            sentences.append("The margins' posterior was then updated given the copula.")
        return sentences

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
            y = np.where(margin.impossible(y), np.nan, y)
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
        A censored value enters by its probability too, and a gap is integrated out.
        """
        seen, rows, located = self._locate(data, x)
        result = np.full(len(seen.values), np.nan)
        if self.skips_gaps and not self.fitted.latent and np.isnan(located.upper).any():
            warn(
                "This model was saved by pyrocopula 0.1.0, and keeps its scores: an edge that "
                "needs a gap is left out. To integrate gaps out, set model.skips_gaps = False."
            )
        fitted = replace(self.fitted, skips_gaps=self.skips_gaps)
        result[rows] = mean_log_prob(fitted, located, draws, seed)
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
        each row comes from one of that many posterior draws of margins and vine: the rows are then
        the posterior predictive.
        """
        x, given, below, above = aligned(x=x, given=given, below=below, above=above)
        positions = self.basis.encode_for_sample(x, n)
        known = given_values(given, self._fitted, len(positions))
        rng = np.random.default_rng(None if seed is None else check_count("seed", seed, 0))
        positions = drawn_positions(self.basis, positions, rng)
        numbered = {self.names.index(k): y for k, y in known.items()}
        sides = [
            self._numbered(*side, len(positions)) for side in ((below, "below"), (above, "above"))
        ]
        drawn = np.empty((len(positions), len(self.names)))
        for rows, joint in dealt(self.fitted, len(positions), draws, rng):
            own, *ends = ({k: y[rows] for k, y in each.items()} for each in (numbered, *sides))
            drawn[rows] = sample_values(joint, self.names, positions[rows], own, ends, rng)
        for k, y in numbered.items():
            drawn[:, k] = y
        keeps_index = isinstance(x, pd.Series | pd.DataFrame) and len(x) == len(positions)
        return self._table(drawn, x.index if keeps_index else None)

    def _table(self, y: np.ndarray, index: pd.Index | None) -> pd.DataFrame:
        """In the user's types."""
        columns = {
            name: user_values(values.astype(np.int64 if margin.is_whole else float), margin)
            for (name, margin), values in zip(self._fitted.items(), y.T, strict=True)
        }
        return pd.DataFrame(columns, index=index)

    def _numbered(self, values: UserValues, what: str, rows: int) -> dict[int, np.ndarray]:
        found = given_values(values, self._fitted, rows, what)
        return {self.names.index(name): y for name, y in found.items()}

    def probability(
        self,
        x: UserValues = None,
        *,
        above: Mapping[str, UserValues] | None = None,
        below: Mapping[str, UserValues] | None = None,
        draws: int = 200,
        seed: int = 0,
    ) -> Estimate:
        """The probability that all of these hold at once, at each x; with no x, averaged over p(x).

        `above` maps columns to thresholds that they exceed, and `below` to those that they do not,
        in the data's units. The value is the mean over posterior `draws`, and `.lower` and `.upper`
        hold 95% of them. With `draws=0` it is the fitted model's, with no band.
        """
        if 0 < check_count("draws", draws, 0) < _FEWEST_DRAWS:
            raise ValueError(f"draws must be 0, or at least {_FEWEST_DRAWS} for a 95% band.")
        sides = self._numbered(above, "above", 1), self._numbered(below, "below", 1)
        if not any(sides):
            raise ValueError(
                f"Name an event, as in above={{{self.names[0]!r}: 2.5}} or with below=."
            )
        limits, words = {}, []
        for k in sorted({*sides[0], *sides[1]}):
            low, high = (
                float(own.get(k, [end])[0])
                for own, end in zip(sides, (-np.inf, np.inf), strict=True)
            )
            if not low < high:
                raise ValueError(
                    f"{self.names[k]!r} cannot be above {low:g} and also at or below {high:g}."
                )
            limits[k] = low, high
            words += [
                f"{self.names[k]} {sign} {end:g}"
                for sign, end in ((">", low), ("≤", high))
                if np.isfinite(end)
            ]
        drawn = self.fitted.each_draw(draws, check_count("seed", seed, 0), True)
        points = QueryPoints.of(self.basis, x)
        return event_probability(
            self.fitted.at_mean(), drawn, draws, points, limits, ", ".join(words), seed
        )

    def impute(
        self,
        data: UserValues,
        x: UserValues = None,
        *,
        statistic: str | None = None,
        seed: int | None = None,
    ) -> Any:
        """A copy with each gap and censored cell filled, given x and the rest of its row.

        By default they are drawn, under one posterior draw of the whole model: so copies with
        different seeds are proper multiple imputations. `statistic` may be "median" or "mean".
        A row with no x stays as it is. An array gives an array, and all else a DataFrame.
        """
        if statistic is not None:
            check_choice("statistic", statistic, STATISTICS)
        labelled = [name for name, margin in self._fitted.items() if margin.column.levels]
        data = read_table(data) if isinstance(data, str | os.PathLike) else data
        seen, rows, located = self._locate(data, x)
        if statistic == "mean" and np.isnan(seen.values[:, np.isin(self.names, labelled)]).any():
            raise ValueError(f"{listing(labelled)} hold labels, which have no mean. Use 'median'.")
        rng = np.random.default_rng(None if seed is None else check_count("seed", seed, 0))
        joint = next(self.fitted.each_draw(int(statistic is None), rng, True))
        positions = (
            located.positions.clip(0, 1)
            if statistic
            else drawn_positions(located.basis, located.positions, rng)
        )
        filled = seen.values.copy()
        filled[rows] = imputed(joint, located.upper, positions, statistic, rng)
        return seen.replaced(filled, self._fitted)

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
        found[rows] = joint.quantiles(located.basis, located.upper, located.positions, k, levels)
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

        `tolerance` bounds `.mc_se`. With `draws`, the result has posterior bands too.
        """
        joint = self.fitted.at_mean()
        default = default_tolerance(len(self.names), joint.has_ties)
        how = Integration(default if tolerance is None else tolerance, seed, progress)
        return joint_entropy(
            joint, self.vine.gp, self.fitted.margin_draws, self.basis, x, draws, how
        )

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

    def with_posterior(self, samples: Mapping[str, UserValues]) -> "JointModel":
        """As `VineModel.with_posterior`, for margins and vine."""
        margins = {m.name: Margin(m.with_samples(samples, scope)) for scope, m in self._scoped()}
        return JointModel(
            margins, self.vine.with_posterior(samples), self.basis, self.fitted.latent
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `pyrocopula.load` reads."""
        write_archive(path, self._state())

    def _state(self) -> State:
        return {
            "kind": "joint",
            "margins": [margin.fitted.to_state() for margin in self.margins.values()],
            "vine": state_of(self.vine),
            "latent": self.fitted.latent,
            "skips_gaps": self.skips_gaps,
            "coupling": self.fitted.coupling and self.fitted.coupling.to_state(),
            "domain": None if self.basis is self.vine.basis else self.basis.to_state(),
        }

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
