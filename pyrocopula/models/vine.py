"""The model of many variables: a vine of pair models."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from pyrocopula.checks import Name, State, UserValues, find_variable
from pyrocopula.covariates import basis_from_state
from pyrocopula.distributions import IndependenceCopula
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.distributions.vine import Pair, VineCopula
from pyrocopula.gp.elements import INDEPENDENCE, FamilySpec
from pyrocopula.gp.implied import plain_tau
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.vine import Scopes, VineGP
from pyrocopula.information.integration import Integration
from pyrocopula.information.mutual import information_by_size
from pyrocopula.models.base import CopulaModel, as_table, quoted, restore_names
from pyrocopula.models.display import along
from pyrocopula.models.pair import PairModel, unfitted_mixtures
from pyrocopula.selection.report import Report
from pyrocopula.selection.significance import tested_columns


class VineModel(CopulaModel):
    """A regular vine whose dependent edges are pair models.

    `fit_vine` returns a fitted one. The constructor makes an unfitted one, to nest in a Pyro model.

    Args:
        structure: a `VineStructure`, or the order of a C-vine's roots.
        pairs: `{(a, b): mixture}`, on the variables' positions. A `PairModel` in place of a mixture
            shares its latents with the vine. Pairs left out are independent.
        x_range, name, options: as in `PairModel`. With no `x_range`, x is that of the pair models.
        names: the variables' names; by default, their positions.
    """

    def __init__(
        self,
        structure: VineStructure | Sequence[int],
        pairs: Mapping[Pair, FamilySpec | PairModel],
        x_range: UserValues = None,
        name: str | None = None,
        *,
        names: Sequence[Name] | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(pairs, Mapping):
            raise ValueError('pairs must be a dict, such as {(0, 1): "gaussian"}.')
        structure = VineCopula(structure, dict.fromkeys(pairs, IndependenceCopula())).structure
        names = tuple(range(len(structure)) if names is None else names)
        if not len(names) == len(set(names)) == len(structure):
            raise ValueError(f"names must be {len(structure)} different names, not {list(names)}.")
        models = {pair: model for pair, model in pairs.items() if isinstance(model, PairModel)}
        wanted = {pair: mixture for pair, mixture in pairs.items() if pair not in models}
        like = next(iter(models.values())).basis if models and x_range is None else x_range
        basis, made = unfitted_mixtures("VineModel", list(wanted.values()), like, options)
        edges = dict(zip(wanted, made, strict=True))
        for pair, model in models.items():
            if model.basis.describe() != basis.describe():
                raise ValueError(
                    f"The pair {pair} has another x ({model.basis.describe()}) than the vine "
                    f"({basis.describe()}). Give them all the same x_range."
                )
            edges[pair] = model.edge
        if len({id(f) for gp in edges.values() for f in gp.latents}) < sum(
            len(gp.latents) for gp in edges.values()
        ):
            raise ValueError("One PairModel is given for two edges. Make one for each.")
        self._hold(VineGP(basis, structure, edges), names, name)
        self.reports, self.grouped = dict.fromkeys(self.gp.edges, Report()), False

    @classmethod
    def from_fit(
        cls,
        gp: VineGP,
        names: tuple[Name, ...],
        reports: Mapping[Pair, Report],
        grouped: bool,
        name: str | None = None,
    ) -> Self:
        """The model around a fit's result."""
        self = cls.__new__(cls)
        self._hold(gp, names, name)
        self.reports, self.grouped = dict(reports), grouped
        return self

    @property
    def structure(self) -> VineStructure:
        """Which pairs are joined, and given what, with variables numbered by column."""
        return self.gp.structure

    @property
    def order(self) -> list[Name]:
        """The variables, root first."""
        return [self.names[variable] for variable in self.gp.structure.order]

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

    @property
    def declared(self) -> dict[Pair, MixtureGP]:
        """The latents of `edges`."""
        return {pair: gp for pair, gp in self.gp.edges.items() if not self.reports[pair].is_shrunk}

    def _edge_table(self, shrunk: bool) -> pd.DataFrame:
        rows = []
        for step in self.gp.at_mean().plan.steps:
            if self.reports[step.pair].is_shrunk != shrunk:
                continue
            edge = self.gp.structure.edge(*step.pair)
            first, second = (self.names[variable] for variable in step.pair)
            given = tuple(self.names[variable] for variable in edge.given)
            row = {"tree": edge.tree, "first": first, "second": second, "given": given}
            mixture = {"mixture": self.gp.edges[step.pair].name}
            rows.append(
                row | mixture | self.reports[step.pair].measures | self.reports[step.pair].tests
            )
        scores = ["waic", "gain", "gain_se"] if self.grouped else ["waic"]
        scores += tested_columns(self.basis, many=True)
        table = pd.DataFrame(rows, columns=["tree", "first", "second", "given", "mixture", *scores])
        return table.astype({"tree": int} | dict.fromkeys(scores, float))

    def summary(self) -> pd.DataFrame:
        """`edges`, strongest dependence first: by WAIC or, with groups, by held-out gain."""
        key = "gain" if self.grouped else "waic"
        return self.edges.sort_values(
            key, ascending=key == "waic", kind="stable", ignore_index=True
        )

    def pair(self, first: Name, second: Name) -> PairModel:
        """That edge's model, of the two variables given the edge's conditioning set.

        It shares its latents with the vine. Swapping the names transposes it.
        """
        a, b = self._variables(first, second)
        if (a, b) in self.gp.edges:
            gp, report = self.gp.edges[a, b], self.reports[a, b]
        elif (b, a) in self.gp.edges:
            gp = self.gp.edges[b, a].transpose()
            report = self.reports[b, a].transpose([element.family for element in gp.elements])
        else:
            gp, report = (
                MixtureGP((INDEPENDENCE,), self.basis, []),
                Report({"waic": 0.0}, 0.0, self.provenance.get("rows", 0), converged=True),
            )
        pair = PairModel.from_fit(gp, self._pair_names(a, b), report)
        pair.given = tuple(self.names[variable] for variable in self.structure.edge(a, b).given)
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

        With `lower`, it returns the two ends of their intervals: (lower, upper).
        """
        pair = self._variables(first, second)
        data = self.gp.at_mean().edge_data(self._data(u, x, lower), pair)
        ends = tuple(as_table(end, self._pair_names(*pair), u) for end in (data.lower, data.upper))
        return ends[1] if lower is None else ends

    def at(self, x: UserValues = None, *, draws: int = 0, seed: int | None = 0) -> VineCopula:
        """The copula, with x's batch shape; with `draws`, a posterior draw on a leading axis."""
        return cast(VineCopula, self._at(x, draws, seed))

    def information_by_size(
        self, *, tolerance: float = 0.01, seed: int = 0, progress: bool = False
    ) -> pd.DataFrame:
        """I(X; U) in the first k variables of `order`, for every k, in bits."""
        how = Integration(tolerance, seed, progress)
        value, error = information_by_size(self.gp.at_mean(), self.basis, how)
        index = pd.RangeIndex(1, len(value) + 1, name="size")
        return pd.DataFrame({"variable": self.order, "value": value, "mc_se": error}, index)

    def scopes(self) -> Scopes:
        own = f"{self.name}." if self.name else ""
        texts = list(map(quoted, self.names))
        return {None: own} | {(a, b): f"{own}{texts[a]},{texts[b]}." for a, b in self.gp.edges}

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
        shrunk = len(self.gp.edges) - len(self.declared)
        edges = f"{len(self.declared)} of {count * (count - 1) // 2} edges dependent"
        edges += f" and {shrunk} shrunk" if shrunk else ""
        state = ", ".join(filter(None, [along(self.basis), self._source()]))
        return f"VineModel({count} variable{'s' * (count != 1)}, {edges}, {state})"

    def to_state(self) -> State:
        edges = [
            {"pair": list(pair), "gp": gp.to_state(), "report": asdict(self.reports[pair])}
            for pair, gp in self.gp.edges.items()
        ]
        partners = np.array([v for row in self.gp.structure.partners for v in row], dtype=np.int32)
        structure = {"order": list(self.gp.structure.order), "partners": partners}
        own = {**structure, "grouped": self.grouped, "edges": edges}
        return {"kind": "vine", **super().to_state(), **own}

    @classmethod
    def from_state(cls, state: State, families: FamilySpec) -> Self:
        basis, names = basis_from_state(state["domain"]), restore_names(state["names"])
        partners = np.split(state["partners"], np.cumsum(np.arange(len(names) - 1)))
        structure = VineStructure(state["order"], partners)  # type: ignore[arg-type]
        saved = {structure.edge(*edge["pair"])[:2]: edge for edge in state["edges"]}
        edges = {p: MixtureGP.from_state(edge["gp"], basis, families) for p, edge in saved.items()}
        reports = {pair: Report.from_state(edge["report"]) for pair, edge in saved.items()}
        gp = VineGP(basis, structure, edges)
        self = cls.from_fit(gp, names, reports, bool(state["grouped"]), state["name"])
        self.provenance = dict(state.get("provenance", {}))
        return self
