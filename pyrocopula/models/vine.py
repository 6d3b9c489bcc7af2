"""The model of many variables: a vine of pair models."""

from typing import Any, Self

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from pyrocopula.distributions import vine as vines
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.domain import Domain, domain_from_state
from pyrocopula.gp.elements import INDEPENDENCE
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.prior import Prior
from pyrocopula.inputs import Name, find_variable, restore_names
from pyrocopula.models import measures
from pyrocopula.models.base import CopulaModel, as_columns
from pyrocopula.models.display import html_summary
from pyrocopula.models.pair import PairModel
from pyrocopula.models.report import Report


class VineModel(CopulaModel):
    """A regular vine whose dependent edges are pair models. `fit_vine` makes one."""

    def __init__(
        self,
        names: tuple[Name, ...],
        domain: Domain,
        prior: Prior,
        structure: VineStructure,
        fits: dict[vines.Pair, tuple[MixtureGP, Report]],
        grouped: bool,
    ) -> None:
        self.names, self._domain, self._prior, self._structure = names, domain, prior, structure
        self._edges = {pair: gp for pair, (gp, _) in fits.items()}
        self._reports = {pair: report for pair, (_, report) in fits.items()}
        self._grouped = grouped

    @property
    def structure(self) -> VineStructure:
        """Which pairs are joined, and given what, with variables numbered by column."""
        return self._structure

    @property
    def order(self) -> list[Name]:
        """The variables, root first."""
        return [self.names[variable] for variable in self._structure.order]

    @property
    def edges(self) -> pd.DataFrame:
        """The dependent edges, by tree. `waic`, `gain` and `gain_se` are in nats a row."""
        rows = []
        for step in self._plan.steps:
            edge = self._structure.edge(*step.pair)
            first, second = (self.names[variable] for variable in step.pair)
            given = tuple(self.names[variable] for variable in edge.given)
            row = {"tree": edge.tree, "first": first, "second": second, "given": given}
            mixture = {"mixture": self._edges[step.pair].name}
            rows.append(row | mixture | self._reports[step.pair].measures)
        scores = ["waic", "gain", "gain_se"] if self._grouped else ["waic"]
        table = pd.DataFrame(rows, columns=["tree", "first", "second", "given", "mixture", *scores])
        return table.astype({"tree": int} | dict.fromkeys(scores, float))

    def summary(self) -> pd.DataFrame:
        """`edges`, strongest dependence first: by WAIC or, with groups, by held-out gain."""
        key = "gain" if self._grouped else "waic"
        return self.edges.sort_values(
            key, ascending=key == "waic", kind="stable", ignore_index=True
        )

    def pair(self, first: Name, second: Name) -> PairModel:
        """That edge's model, of the two variables given the edge's conditioning set.

        It shares its latents with the vine. Swapping the names transposes it.
        """
        a, b = self._variables(first, second)
        if (a, b) in self._edges:
            gp, report = self._edges[a, b], self._reports[a, b]
        elif (b, a) in self._edges:
            gp = self._edges[b, a].transpose()
            report = self._reports[b, a].transpose([element.family for element in gp.elements])
        else:
            gp, report = MixtureGP((INDEPENDENCE,), []), Report({"waic": 0.0}, 0.0, converged=True)
        names = (self.names[a], self.names[b])
        # Its data has two columns, so positions in the vine's data would mislead.
        names = (0, 1) if self.names == tuple(range(len(self.names))) else names
        return PairModel._fitted(gp, self._domain, self._prior, names, report)

    def pair_data(self, first: Name, second: Name, u: Any, x: Any = None) -> Any:
        """That edge's conditional uniforms, `(n, 2)`; NaN where they need a missing value."""
        pair = self._variables(first, second)
        values, positions = self._data(u, x)
        slots, result = self._plan.inputs(self._structure.edge(*pair)), np.empty((len(values), 2))
        for rows in self._chunks(len(values)):
            lookup, columns = (
                self._lookup(positions[rows]),
                as_columns(values[rows], positions[rows]),
            )
            result[rows] = torch.stack(vines.read_slots(self._plan, lookup, columns, slots), -1)
        return self.pair(first, second)._table(result, u)

    def at(self, x: Any = None, *, draws: int = 0, seed: int | None = 0) -> vines.VineCopula:
        """The copula, with x's batch shape; with `draws`, a posterior draw on a leading axis."""
        copulas, shape = self._copulas_at(x, draws, seed, self._edges)
        return vines.VineCopula(self._structure, copulas).expand(shape)

    def information_by_size(
        self, *, tolerance: float = 0.01, seed: int = 0, progress: bool = False
    ) -> pd.DataFrame:
        """I(X; U) in the first k variables of `order`, for every k, in bits."""
        return measures.information_by_size(self, tolerance=tolerance, seed=seed, progress=progress)

    def model(self, x: Any = None, u: Any = None) -> Tensor:
        """The Pyro model. Each edge samples its latents in a scope such as "a,b.".

        The observation is one site, `u`, of shape `(n, d)`.
        """
        stencil, u, rows = self._pyro_inputs(x, u)
        scopes = {pair: self._scope(pair) for pair in self._edges}
        copulas = {p: gp.copula(gp.model(scopes[p]), stencil) for p, gp in self._edges.items()}
        with pyro.plate("rows", rows, dim=-1):
            for pair, gp in self._edges.items():
                gp.record(copulas[pair], scopes[pair])
            return pyro.sample("u", vines.VineCopula(self._structure, copulas), obs=u)

    def guide(self, x: Any = None, u: Any = None) -> None:
        """The Pyro guide: every edge's, in that edge's scope."""
        for pair, gp in self._edges.items():
            gp.guide(self._scope(pair))

    def _scope(self, pair: vines.Pair) -> str:
        names = (str(self.names[variable]) for variable in pair)
        # Quoting keeps ("a,b", "c") apart from ("a", "b,c").
        return ",".join(repr(name) if "," in name else name for name in names) + "."

    def _site_scopes(self) -> dict[vines.Pair | None, str]:
        return {None: "", **{pair: self._scope(pair) for pair in self._edges}}

    def _variables(self, first: Name, second: Name) -> vines.Pair:
        pair = find_variable(first, self.names), find_variable(second, self.names)
        if pair[0] == pair[1]:
            raise ValueError(f"An edge joins two different variables, but both are {first!r}.")
        return pair

    def _first(self, count: int) -> "VineModel":
        """The vine of the first variables of the order, numbered in that order."""
        order = self._structure.order[:count]
        number = {variable: k for k, variable in enumerate(order)}
        partners = [[number[v] for v in row] for row in self._structure.partners[:count]]
        fits = {
            (number[a], number[b]): (gp, self._reports[a, b])
            for (a, b), gp in self._edges.items()
            if a in number and b in number
        }
        names, structure = (
            tuple(self.names[v] for v in order),
            VineStructure(range(count), partners),
        )
        return VineModel(names, self._domain, self._prior, structure, fits, self._grouped)

    def __repr__(self) -> str:
        count = len(self.names)
        edges = f"{len(self._edges)} of {count * (count - 1) // 2} edges dependent"
        return f"VineModel({count} variable{'s' * (count != 1)}, {edges}, {self._along()})"

    def _repr_html_(self) -> str:
        return html_summary(repr(self), self.summary())

    def _to_state(self) -> dict[str, Any]:
        edges = [
            {"pair": list(pair), "gp": gp.to_state(), "report": self._reports[pair].to_state()}
            for pair, gp in self._edges.items()
        ]
        partners = np.array([v for row in self._structure.partners for v in row], dtype=np.int32)
        structure = {"order": list(self._structure.order), "partners": partners}
        own = {**structure, "grouped": self._grouped, "edges": edges}
        return {"kind": "vine", **super()._to_state(), **own}

    @classmethod
    def _from_state(cls, state: dict[str, Any], families: Any) -> Self:
        domain = domain_from_state(state["domain"])
        prior, names = Prior.from_state(state["prior"], domain), restore_names(state["names"])
        partners = np.split(state["partners"], np.cumsum(np.arange(len(names) - 1)))
        structure = VineStructure(state["order"], partners)  # type: ignore[arg-type]
        fits = {
            structure.edge(*edge["pair"])[:2]: (
                MixtureGP.from_state(edge["gp"], prior, families),
                Report.from_state(edge["report"]),
            )
            for edge in state["edges"]
        }
        return cls(names, domain, prior, structure, fits, bool(state["grouped"]))
