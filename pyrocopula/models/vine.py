"""The model of many variables: a vine of pair models."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.checks import Name, UserValues, find_variable
from pyrocopula.distributions import IndependenceCopula
from pyrocopula.distributions.edges import Pair
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.distributions.vine import VineCopula
from pyrocopula.gp.elements import INDEPENDENCE, FamilySpec
from pyrocopula.gp.factors import factor_names
from pyrocopula.gp.implied import plain_tau
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.vine import VineGP
from pyrocopula.information.integration import Integration
from pyrocopula.information.mutual import information_by_size
from pyrocopula.models.base import CopulaModel, as_table
from pyrocopula.models.description import of_vine, paragraph
from pyrocopula.models.display import along
from pyrocopula.models.fitted import FittedVine
from pyrocopula.models.pair import PairModel, fitted_pair, unfitted_mixtures
from pyrocopula.selection.report import Report
from pyrocopula.selection.significance import tested_columns


class VineModel(CopulaModel):
    """A regular vine whose dependent edges are pair models.

    `fit_vine` returns a fitted one. The constructor makes an unfitted one, to nest in a Pyro model.

    Args:
        structure: a `VineStructure`, or the order of a C-vine's roots.
        pairs: `{(a, b): mixture}`, with a and b as in `pair`: names or positions. A `PairModel` in
            place of a mixture shares its latents with the vine. Pairs left out are independent.
        x_range, name, options: as in `PairModel`. With no `x_range`, x is that of the pair models.
        names: the variables' names; by default, their positions.
    """

    def __init__(
        self,
        structure: VineStructure | Sequence[int],
        pairs: Mapping[Any, FamilySpec | PairModel],
        x_range: UserValues = None,
        name: str | None = None,
        *,
        names: Sequence[Name] | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(pairs, Mapping):
            raise ValueError('pairs must be a dict, such as {(0, 1): "gaussian"}.')
        names = tuple(range(len(structure)) if names is None else names)
        if not len(names) == len(set(names)) == len(structure):
            raise ValueError(f"names must be {len(structure)} different names, not {list(names)}.")
        numbered = {_numbered(key, names): value for key, value in pairs.items()}
        if len(numbered) < len(pairs):
            raise ValueError("An edge is given twice, by names and by positions. Keep one.")
        structure = VineCopula(structure, dict.fromkeys(numbered, IndependenceCopula())).structure
        models = {pair: model for pair, model in numbered.items() if isinstance(model, PairModel)}
        wanted = {pair: mixture for pair, mixture in numbered.items() if pair not in models}
        like = next(iter(models.values())).basis if models and x_range is None else x_range
        basis, made = unfitted_mixtures("VineModel", list(wanted.values()), like, options)
        edges = dict(zip(wanted, made, strict=True))
        for pair, model in models.items():
            if model.basis.describe() != basis.describe():
                raise ValueError(
                    f"The pair {pair} has another x ({model.basis.describe()}) than the vine "
                    f"({basis.describe()}). Give them all the same x_range."
                )
            edges[pair] = model.gp.edge
        latents = [id(latent) for gp in edges.values() for latent in gp.latents]
        if len(set(latents)) < len(latents):
            raise ValueError("One PairModel is given for two edges. Make one for each.")
        gp = VineGP(basis, structure, edges)
        super().__init__(FittedVine(gp, dict.fromkeys(gp.edges, Report())), names, name)

    @property
    def structure(self) -> VineStructure:
        """Which pairs are joined, and given what, with variables numbered by column."""
        return self.gp.structure

    @property
    def order(self) -> list[Name]:
        """The variables, root first."""
        return [self.names[variable] for variable in self.gp.structure.order]

    @property
    def factors(self) -> int:
        """How many hidden roots it has."""
        return self.gp.factors.count if self.gp.factors else 0

    @property
    def df(self) -> float:
        """Of the factors' shared scale, at a typical x; infinite if they have none."""
        factors = self.gp.factors
        df = factors.mean().at(self.basis.typical(), True).df if factors else None
        return np.inf if df is None else float(df)

    def loadings(self, x: UserValues = None) -> pd.DataFrame:
        """Each column's Kendall's τ with each factor, at one x; with none, averaged over p(x).

        For several values of x, the index has a level for them before that of the columns. The
        strongest factor comes first. Another fit may mix factors of like strength in another way.
        """
        basis, factors = self.basis, self.gp.factors
        positions = basis.support if x is None else basis.encode(x)
        tau = np.zeros((len(positions), len(self.names), 0))
        tau = tau if factors is None else factors.mean().taus(positions).numpy()
        index, columns = pd.Index(self.names, name="column"), factor_names(self.factors)
        if x is None or basis.is_single(x):
            return pd.DataFrame(
                np.average(tau, 0, basis.mass if x is None else None), index, columns
            )
        places = basis.as_given(basis.own_columns(x)).repeat(len(index))
        levels = [places.get_level_values(k) for k in range(places.nlevels)]
        both = pd.MultiIndex.from_arrays([*levels, index[np.tile(range(len(index)), len(tau))]])
        return pd.DataFrame(tau.reshape(len(both), self.factors), both, columns)

    def factor_scores(
        self, u: UserValues, x: UserValues = None, *, lower: UserValues = None
    ) -> pd.DataFrame:
        """Each factor's posterior mean in each row. Its prior is standard normal at every x."""
        data = self._data(u, x, lower)
        means = self.gp.at_mean().factor_means(data) if self.factors else np.zeros((len(data), 0))
        return pd.DataFrame(
            means, u.index if isinstance(u, pd.DataFrame) else None, factor_names(self.factors)
        )

    def _given(self, pair: Pair) -> tuple[Name, ...]:
        given = [self.names[variable] for variable in self.structure.edge(*pair).given]
        if self.gp.factors and (lead := self.gp.factors.lead) not in pair:
            given[(lead is not None) : (lead is not None)] = factor_names(self.factors)
        return tuple(given)

    @property
    def edges(self) -> pd.DataFrame:
        """The dependent edges, by tree. `waic`, `gain` and `gain_se` are in nats a row.

        The p-values are as in `PairModel.summary`. Their q-values, the false discovery rates,
        count every pair that was screened in the edge's tree.
        """
        return self._edge_table(shrunk=False)

    @property
    def shrunk_edges(self) -> pd.DataFrame:
        """As `edges`, for those with too little evidence to be declared dependent.

        They are shrunk towards independence, and kept because together they predict better.
        """
        table = self._edge_table(shrunk=True)
        return table[[*table.loc[:, :"waic"], "p_dependent", "q_dependent"]]

    def _edge_table(self, shrunk: bool) -> pd.DataFrame:
        rows = []
        for step in self.gp.at_mean().plan.steps:
            report = self.gp.reports[step.pair]
            if report.is_shrunk != shrunk:
                continue
            edge = self.gp.structure.edge(*step.pair)
            first, second = (self.names[variable] for variable in step.pair)
            given = self._given(step.pair)
            row = {"tree": edge.tree, "first": first, "second": second, "given": given}
            row["mixture"] = self.gp.edges[step.pair].name
            rows.append(
                row | report.measures | report.tests | {"effective_rows": report.effective_rows}
            )
        scores = ["waic", "gain", "gain_se"] if self.gp.grouped else ["waic"]
        scores += [*tested_columns(self.basis, many=True), "effective_rows"]
        table = pd.DataFrame(rows, columns=["tree", "first", "second", "given", "mixture", *scores])
        return table.astype({"tree": int} | dict.fromkeys(scores, float))

    def summary(self) -> pd.DataFrame:
        """`edges`, strongest dependence first: by WAIC or, with groups, by the gain on new ones."""
        key = "gain" if self.gp.grouped else "waic"
        return self.edges.sort_values(
            key, ascending=key == "waic", kind="stable", ignore_index=True
        )

    def describe(self) -> str:
        """What was fitted and tested, as a paragraph for a paper, with the method's citation."""
        return paragraph(self.provenance, self.names, self.basis, of_vine(self))

    def pair(self, first: Name, second: Name) -> PairModel:
        """That edge's model, of the two variables given the edge's conditioning set.

        It shares its latents with the vine. Swapping the names transposes it.
        """
        a, b = self._variables(first, second)
        if (a, b) in self.gp.edges:
            gp, report = self.gp.edges[a, b], self.gp.reports[a, b]
        elif (b, a) in self.gp.edges:
            gp = self.gp.edges[b, a].transpose()
            report = self.gp.reports[b, a].transpose([element.family for element in gp.elements])
        else:
            gp = MixtureGP((INDEPENDENCE,), self.basis, [])
            report = Report({"waic": 0.0}, 0.0, self.provenance.get("rows", 0), converged=True)
        pair = fitted_pair(gp, self._pair_names(a, b), report)
        pair.given = self._given((a, b))
        pair.provenance = self.provenance
        return pair

    def dependence(self, first: Name, second: Name, x: UserValues = None) -> float | np.ndarray:
        """The plain Kendall's τ of two variables at each x, given none of the others.

        For an edge of the first tree it is that edge's own. Otherwise it comes from fixed
        quasi-random draws of the vine, and is right to about 0.003.
        """
        self._warn_if_unfitted()
        tau = plain_tau(self.gp.at_mean(), self._variables(first, second), self.basis.encode(x))
        return float(tau[0]) if x is None or self.basis.is_single(x) else tau

    def pair_data(
        self,
        first: Name,
        second: Name,
        u: UserValues,
        x: UserValues = None,
        *,
        lower: UserValues = None,
    ) -> Any:
        """That edge's conditional uniforms, `(n, 2)`; NaN where they need a missing value.

        They are given a fixed draw of each row's factors, if the edge follows any.
        With `lower`, it returns the two ends of their intervals: (lower, upper).
        """
        pair = self._variables(first, second)
        data = self.gp.at_mean().edge_data(self._data(u, x, lower), pair)
        ends = tuple(as_table(end, self._pair_names(*pair), u) for end in (data.lower, data.upper))
        return ends[1] if lower is None else ends

    def information_by_size(
        self, *, tolerance: float = 0.01, seed: int = 0, progress: bool = False
    ) -> pd.DataFrame:
        """I(X; U) in the first k variables of `order`, for every k, in bits."""
        how = Integration(tolerance, seed, progress)
        value, error = information_by_size(self.gp.at_mean(), self.basis, how)
        index = pd.RangeIndex(1, len(value) + 1, name="size")
        return pd.DataFrame({"variable": self.order, "value": value, "mc_se": error}, index)

    def _pair_names(self, a: int, b: int) -> tuple[Name, Name]:
        # A pair's data has two columns, so positions in the vine's data would mislead.
        numbered = self.names == tuple(range(len(self.names)))
        return (0, 1) if numbered else (self.names[a], self.names[b])

    def _variables(self, first: Name, second: Name) -> Pair:
        pair = find_variable(first, self.names), find_variable(second, self.names)
        if pair[0] == pair[1]:
            raise ValueError(f"An edge joins two different variables, but both are {first!r}.")
        return pair

    def __repr__(self) -> str:
        count = len(self.names)
        shrunk = len(self.gp.edges) - len(self.gp.declared)
        edges = f"{len(self.gp.declared)} of {count * (count - 1) // 2} edges dependent"
        edges += f" and {shrunk} shrunk" if shrunk else ""
        edges = ", ".join([*hidden_roots(self), edges])
        state = ", ".join(filter(None, [along(self.basis), self._source()]))
        return f"VineModel({count} variable{'s' * (count != 1)}, {edges}, {state})"


def hidden_roots(vine: VineModel) -> list[str]:
    """For a repr: a phrase, if it has factors."""
    if not (factors := vine.gp.factors):
        return []
    scale = f" with a shared scale ({vine.df:.3g} df)" * bool(np.isfinite(vine.df))
    lead = "" if factors.lead is None else f" after the tree of {vine.names[factors.lead]!r}"
    return [f"{factors.count} factor{'s' * (factors.count != 1)}{scale}{lead}"]


def _numbered(key: Any, names: tuple[Name, ...]) -> Any:
    """An edge's key with positions in place of text. `VineCopula` checks all else."""
    if not isinstance(key, tuple):
        return key
    return tuple(find_variable(end, names) if isinstance(end, str) else end for end in key)


def fitted_vine(
    gp: VineGP,
    names: tuple[Name, ...],
    reports: Mapping[Pair, Report],
    grouped: bool,
    name: str | None = None,
) -> VineModel:
    """The model around a fit's result."""
    vine = VineModel.__new__(VineModel)
    CopulaModel.__init__(vine, FittedVine(gp, reports, grouped), names, name)
    return vine
