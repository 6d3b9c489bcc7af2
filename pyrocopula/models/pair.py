"""The model of one pair of variables."""

from dataclasses import asdict
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from pyrocopula.checks import Name, State, UserValues, check_count
from pyrocopula.covariates import basis_from_state
from pyrocopula.covariates.build import basis_of_range
from pyrocopula.diagnostics.export import MAX_ROWS, MAX_VALUES, Export, checked_limits
from pyrocopula.diagnostics.goodness import r_squared_by_interval
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.gp.curves import curve_table
from pyrocopula.gp.elements import FamilySpec, parse_mixture
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.vine import PAIR, Scopes, VineGP
from pyrocopula.inference.nuts import NutsOptions, run_nuts
from pyrocopula.models.base import CopulaModel, along, restore_names
from pyrocopula.selection.edge import Report
from pyrocopula.selection.options import OF_X, FitOptions


class PairModel(CopulaModel):
    """A copula mixture for two variables, whose parameters and weights are GPs of x.

    `fit_pair` returns a fitted one. The constructor makes an unfitted one, to nest in a Pyro model.

    Args:
        mixture: such as "gaussian+clayton_270"; or a family's class, or a list of names, classes
            and (class, rotation) pairs.
        x_range: (low, high), or two of those for a plane. With neither it nor `period`, the
            parameters are constants.
        name: a scope for the Pyro sites: "ab" gives "ab.gaussian.rho" and "ab.u".
        options: `period`, `grid_size`, `kernel` and the priors, as in `FitOptions`.
    """

    edge: MixtureGP

    def __init__(
        self,
        mixture: FamilySpec,
        x_range: UserValues = None,
        name: str | None = None,
        **options: Any,
    ) -> None:
        checked = FitOptions.of("PairModel", options, OF_X)
        basis = basis_of_range(x_range, checked.period, checked.grid_size)
        prior = checked.prior(basis)
        self._fill(MixtureGP.unfitted(parse_mixture(mixture), basis, prior), (0, 1), Report(), name)

    def _fill(
        self, edge: MixtureGP, names: tuple[Name, ...], report: Report, name: str | None
    ) -> None:
        self._hold(VineGP(edge.basis, PAIR, {(0, 1): edge}, as_pair=True), names, name)
        # It is registered once, as the vine's edge.
        vars(self).update(edge=edge)
        self.report = report

    @classmethod
    def from_fit(
        cls, edge: MixtureGP, names: tuple[Name, ...], report: Report, name: str | None = None
    ) -> Self:
        """The model around a fit's result."""
        self = cls.__new__(cls)
        self._fill(edge, names, report, name)
        return self

    def _scopes(self) -> Scopes:
        return dict.fromkeys([None, (0, 1)], f"{self.name}." if self.name else "")

    @property
    def mixture(self) -> str:
        """The elements in canonical order, such as "gaussian+clayton_270"."""
        return self.edge.name

    @property
    def history(self) -> pd.DataFrame:
        """Every candidate tried. The last row says why the search stopped.

        `score` is what the search minimises, in nats a row: `waic` or, with groups, minus a quick
        estimate of the held-out gain. `gain` and `gain_se` come from refitting every fold, which
        is done only where a decision rests on it.
        """
        columns = ["action", "mixture", "score", *self.report.measures, "note"]
        return pd.DataFrame(self.report.history, columns=columns)

    @property
    def elbo(self) -> float:
        """The fit's evidence lower bound over all its rows, in nats: minus Pyro's loss."""
        return self.report.elbo

    @property
    def converged(self) -> bool:
        """Whether the engine met its stopping rule."""
        return self.report.converged

    def summary(self) -> pd.DataFrame:
        """One row: the mixture, its WAIC and, with groups, its held-out gain, in nats a row."""
        first, second = self.names
        row = {"first": first, "second": second, "mixture": self.mixture}
        return pd.DataFrame([row | self.report.measures])

    def at(self, x: UserValues = None, *, draws: int = 0, seed: int | None = 0) -> PairCopula:
        """The copula, with x's batch shape; with `draws`, a posterior draw on a leading axis."""
        return cast(PairCopula, self._at(x, draws, seed))

    def curves(
        self, x: UserValues = None, *, draws: int = 1000, seed: int | None = 0
    ) -> pd.DataFrame:
        """Each parameter, weight and Kendall's τ, indexed by x (by default, the grid).

        Columns such as "gaussian.rho", "gaussian.weight" and "tau" each come with "_lower" and
        "_upper", their ±2σ band.
        """
        positions = self.basis.nodes if x is None else self.basis.encode(x)
        return curve_table(self.edge, positions, check_count("draws", draws), seed)

    def r_squared(
        self,
        u: UserValues,
        x: UserValues = None,
        edges: UserValues = None,
        *,
        average: bool = False,
    ) -> np.ndarray:
        """The paper's R² in each interval of x, for the copula at the interval's mean x.

        Intervals run from one of `edges` up to the next; the last includes its end. With no
        `edges` there are four of equal count, or one for each label. Rows with a gap are not used.
        With `average`, each row has the copula at its own x, so that change within an interval
        does not count against the model.
        """
        return r_squared_by_interval(self.edge, self._data(u, x), x, edges, average)

    def nuts(
        self,
        u: UserValues,
        x: UserValues = None,
        *,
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
        """What `to_arviz` gives, from NUTS on `model`, with `sample_stats`. The pair is unchanged.

        Each chain starts near the guide, and keeps `draws` after `warmup`. Each latent's scale and
        lengthscale stay at the guide's values, unless `hyperparameters` is true. NUTS sees every
        complete row; the limits thin only what is exported.
        """
        options = NutsOptions(draws, warmup, chains, hyperparameters, target_accept)
        data, limits = self._data(u, x), checked_limits(max_rows=max_rows, max_values=max_values)
        result = run_nuts(self.gp, self._scopes(), data, options, seed, progress)
        export = Export(result.draws, chains, self._scopes(), data, limits)
        export.add("posterior", result.hyperparameters)
        export.add("sample_stats", result.statistics)
        return export.finish(seed, progress)

    def latent_copula(self, x: UserValues = None) -> PairCopula:
        """Inside a Pyro model: sample the latents as `model` does, and return the copula at x."""
        vine = self.gp.sample_latents(self._scopes())
        return cast(PairCopula, self.gp.copula(vine.copulas(self.basis.encode(x))))

    def __repr__(self) -> str:
        pair = " and ".join(map(repr, self.names))
        state = f"WAIC {self.report.measures['waic']:.4f}" if self.report.rows else "unfitted"
        return f"PairModel({self.mixture} for {pair}, {along(self.basis)}, {state})"

    def to_state(self) -> State:
        own = {"gp": self.edge.to_state(), "report": asdict(self.report)}
        return {"kind": "pair", **super().to_state(), **own}

    @classmethod
    def from_state(cls, state: State, families: FamilySpec) -> Self:
        edge = MixtureGP.from_state(state["gp"], basis_from_state(state["domain"]), families)
        first, second = restore_names(state["names"])
        return cls.from_fit(
            edge, (first, second), Report.from_state(state["report"]), state["name"]
        )
