"""The model of one pair of variables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.checks import Name, State, UserValues, check_choice, check_count, listing
from pyrocopula.covariates import Basis
from pyrocopula.covariates.build import basis_of_range
from pyrocopula.diagnostics.goodness import r_squared_by_interval
from pyrocopula.gp.contrasts import Contrast, tau_contrast, term_effect, term_sizes
from pyrocopula.gp.curves import curve_table
from pyrocopula.gp.elements import DEFAULT_FAMILIES, FamilySpec, parse_mixture
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.information.entropy import copula_entropy
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import Integration
from pyrocopula.models.base import CopulaModel
from pyrocopula.models.description import of_copulas, paragraph
from pyrocopula.models.display import along
from pyrocopula.models.fitted import FittedVine
from pyrocopula.selection.options import OF_X, FitOptions
from pyrocopula.selection.report import Report
from pyrocopula.selection.significance import tested_columns
from pyrocopula.tables.alignment import aligned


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

    Attributes:
        given: the variables that a vine's edge is conditioned on. A plain pair has none.
    """

    given: tuple[Name, ...] = ()

    def __init__(
        self,
        mixture: FamilySpec,
        x_range: UserValues = None,
        name: str | None = None,
        **options: Any,
    ) -> None:
        basis, (gp,) = unfitted_mixtures("PairModel", [mixture], x_range, options)
        super().__init__(_as_vine(gp, Report()), (0, 1), name)

    @property
    def _doubt(self) -> MixtureGP | None:
        state = self.gp.report.doubt
        return None if state is None else MixtureGP.from_state(state, self.basis, ())

    @property
    def mixture(self) -> str:
        """The elements in canonical order, such as "gaussian+clayton_270"."""
        return self.gp.edge.name

    @property
    def history(self) -> pd.DataFrame:
        """Every candidate tried. The last row says why the search stopped.

        `score` is WAIC over independent units, in nats a row, and `waic` the same over rows. A fit
        that was left unfinished has minus its ELBO as its score. The last row is as the summary.
        """
        columns = ["action", "mixture", "score", *self.gp.report.measures, "note"]
        return pd.DataFrame(self.gp.report.history, columns=columns)

    @property
    def elbo(self) -> float:
        """The fit's evidence lower bound over all its rows, in nats: minus Pyro's loss."""
        return self.gp.report.elbo

    @property
    def converged(self) -> bool:
        """Whether the engine met its stopping rule."""
        return self.gp.report.converged

    def summary(self) -> pd.DataFrame:
        """One row: the mixture; WAIC and, with groups, the gain on new ones, in nats a row; tests.

        `p_dependent` tests independence at every x, `p_varies` a constant copula, and `p_differs`
        the same copula for every label of `by=`. Each is NaN where it could not be tested.
        `effective_rows` is how many independent rows would say as much about the mean dependence.
        """
        first, second = self.names
        row: State = {"first": first, "second": second}
        row |= ({"given": self.given} if self.given else {}) | {"mixture": self.mixture}
        report = self.gp.report
        tests = {name: report.tests.get(name, np.nan) for name in tested_columns(self.basis, False)}
        return pd.DataFrame(
            [row | report.measures | tests | {"effective_rows": report.effective_rows}]
        )

    def describe(self) -> str:
        """What was fitted and tested, as a paragraph for a paper, with the method's citation."""
        sentences = of_copulas(self.gp, self.provenance.get("options", {}), self.summary())
        given = f"It is an edge of a vine, given {listing(self.given)}." * bool(self.given)
        return paragraph(self.provenance, self.names, self.basis, [given, *sentences])

    def contrast(
        self, x1: UserValues, x2: UserValues, *, draws: int = 2000, seed: int | None = 0
    ) -> Contrast:
        """τ(x2) − τ(x1), with its 95% interval. Either x may be one value or several."""
        positions = [self.basis.encode(x) for x in (x1, x2)]
        if len({len(p) for p in positions} - {1}) > 1 or not all(map(len, positions)):
            raise ValueError("x1 and x2 must each be one value, or have the same number of values.")
        self._warn_if_unfitted()
        first, second = np.broadcast_arrays(*positions)
        doubt, draws = self._doubt, check_count("draws", draws, 2)
        values = tau_contrast(
            doubt or self.gp.edge, first, second, self.gp.report.loose, draws, seed
        )
        if doubt is not None:
            values = np.stack([0 * values[0], values[1].clip(max=0), values[2].clip(min=0)])
        is_single = self.basis.is_single(x1) and self.basis.is_single(x2)
        return Contrast(*(values[:, 0].tolist() if is_single else values))

    def terms(self) -> pd.DataFrame:
        """A row for each term of x: its `size`, and the `p_value` of its being nothing.

        The size is the root mean square, over the rows, of what the term adds to τ. The test is
        given all the other terms.
        """
        labels = [] if self.basis.is_constant else [term.label for term in self.basis.terms]
        report, sizes = self.gp.report, term_sizes(self.gp.edge)
        p_values = report.terms or dict.fromkeys(labels, report.tests.get("p_varies"))
        rows = [(t, size, p_values[t]) for t, size in zip(labels, sizes, strict=False)]
        return pd.DataFrame(rows, columns=["term", "size", "p_value"]).astype({"p_value": float})

    def effect(self, term: str, x: UserValues = None, *, seed: int | None = 0) -> pd.DataFrame:
        """What one term adds to each latent, before the link, less its average over the rows.

        It is indexed by the term's own covariates (by default, its grid). Each column has "_lower"
        and "_upper", its ±2σ band. The columns of "tau" are τ itself, with any other covariates at
        typical values.
        """
        labels = [own.label for own in self.basis.terms]
        check_choice("term", term, labels)
        own = self.basis.terms[labels.index(term)]
        positions = own.nodes if x is None else own.encode(x)
        curves = curve_table(self.gp.edge, self.basis.along(own, positions), 1000, seed)
        table = term_effect(self.gp.edge, labels.index(term), positions, seed)
        return table.assign(
            **{name: curves[name].to_numpy() for name in curves.filter(regex="^tau")}
        )

    def curves(
        self, x: UserValues = None, *, draws: int = 1000, seed: int | None = 0
    ) -> pd.DataFrame:
        """Each parameter, weight and Kendall's τ, indexed by x (by default, the grid).

        Columns such as "gaussian.rho", "gaussian.weight" and "tau" each come with "_lower" and
        "_upper", their ±2σ band. The last two, "tail_lower" and "tail_upper", are no band: they
        are the tail dependence where both variables are low, and where both are high.
        """
        positions = self.basis.nodes if x is None else self.basis.encode(x)
        table = curve_table(self.gp.edge, positions, check_count("draws", draws), seed)
        below, above = self.gp.report.leeway
        table["tau_lower"] = (table["tau_lower"] - below).clip(lower=-1)
        table["tau_upper"] = (table["tau_upper"] + above).clip(upper=1)
        if (doubt := self._doubt) is not None:
            band = curve_table(doubt, positions, draws, seed)
            table["tau_lower"] = band["tau_lower"].to_numpy().clip(max=0)
            table["tau_upper"] = band["tau_upper"].to_numpy().clip(min=0)
        lower, upper, *_ = self.gp.edge.mean_copula(positions).expand([len(positions)]).tails()
        table = table.assign(tail_lower=lower.numpy(), tail_upper=upper.numpy())
        table.attrs["distribution"] = "prior" if self._warn_if_unfitted() else "posterior"
        return table

    def _entropy(self, x: UserValues, draws: int, how: Integration) -> Estimate:
        found = super()._entropy(x, draws, how)
        if not draws or (doubt := self._doubt) is None:
            return found
        band = copula_entropy(VineGP(self.basis, PAIR, {(0, 1): doubt}), x, draws, how)
        return replace(found, lower=band.lower, posterior_sd=band.posterior_sd)

    def r_squared(
        self,
        u: UserValues,
        x: UserValues = None,
        edges: UserValues = None,
        *,
        lower: UserValues = None,
        average: bool = False,
    ) -> np.ndarray:
        """The paper's R² in each interval of x, for the copula at the interval's mean x.

        Intervals run from one of `edges` up to the next; the last includes its end. With no
        `edges` there are four of equal count, or one for each label. Rows with a gap are not used.
        Several terms are cut along the first, and always averaged.
        With `average`, each row has the copula at its own x, so that change within an interval
        does not count against the model. Ties are placed within their intervals as the model
        would place them, so only what the counts show can lower R².
        """
        u, lower, x = aligned(u=u, lower=lower, x=x)
        return r_squared_by_interval(self.gp.edge, self._data(u, x, lower), x, edges, average)

    def __repr__(self) -> str:
        pair = " and ".join(map(repr, self.names))
        pair += f" given {listing(self.given)}" if self.given else ""
        report = self.gp.report
        state = f"WAIC {report.measures['waic']:.4f}" if report.rows else self._source()
        state += ", shrunk and not declared dependent" * report.is_shrunk
        return f"PairModel({self.mixture} for {pair}, {along(self.basis)}{state and ', '}{state})"


def fitted_pair(
    edge: MixtureGP, names: tuple[Name, ...], report: Report, name: str | None = None
) -> PairModel:
    """The model around a fit's result."""
    pair = PairModel.__new__(PairModel)
    CopulaModel.__init__(pair, _as_vine(edge, report), names, name)
    return pair


def _as_vine(edge: MixtureGP, report: Report) -> FittedVine:
    return FittedVine(VineGP(edge.basis, PAIR, {(0, 1): edge}, as_pair=True), {(0, 1): report})


def unfitted_mixtures(
    call: str, mixtures: Sequence[FamilySpec], x_range: UserValues, options: Mapping[str, Any]
) -> tuple[Basis, list[MixtureGP]]:
    """The basis of x, and the latents of each mixture on it."""
    elements = [parse_mixture(mixture) for mixture in mixtures]
    # Naming the families has them guarded, and the priors' names checked against them.
    families = [*DEFAULT_FAMILIES, *(element for mixture in elements for element in mixture)]
    checked = FitOptions.of(call, {**options, "families": families}, (*OF_X, "families"))
    is_made = isinstance(x_range, Basis)
    basis = x_range if is_made else basis_of_range(x_range, checked.period, checked.grid_size)
    prior = checked.prior(basis)
    return basis, [MixtureGP.unfitted(mixture, basis, prior) for mixture in elements]
