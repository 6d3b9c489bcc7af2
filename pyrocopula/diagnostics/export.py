"""A model's posterior draws as ArviZ's groups, with named dimensions and a bounded size."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor
from torch.distributions import Normal

from pyrocopula.checks import check_count
from pyrocopula.covariates import Basis
from pyrocopula.covariates.terms import Deviations
from pyrocopula.data import Data
from pyrocopula.diagnostics.arviz import break_ties, container
from pyrocopula.diagnostics.waic import Drawn, log_likelihood, predictive, row_bar
from pyrocopula.errors import warn
from pyrocopula.gp.elements import canonical
from pyrocopula.gp.factors import FactorValues, factor_names
from pyrocopula.gp.latents import JointDraws, LatentSet
from pyrocopula.gp.vine import Scopes, VineGP
from pyrocopula.margins.joint import ConditionalJoint

MAX_ROWS = 25_000
MAX_VALUES = 25_000_000
_MOST_VIEWS = 8  # each is a copy in a file, and a panel in ArviZ's plots


class Extent(NamedTuple):
    """The most rows; the most values in a group of curves or predictive draws; and all draws."""

    rows: float
    values: float
    draws: int
    chains: int

    @classmethod
    def of(cls, draws: int, rows: int | None, values: int | None, chains: int = 0) -> "Extent":
        """With `chains`, `draws` are those of each. Otherwise an even number makes two chains."""
        most_rows = math.inf if rows is None else check_count("max_rows", rows)
        most_values = math.inf if values is None else check_count("max_values", values)
        total = draws * chains or check_count("draws", draws, 2)
        return cls(most_rows, most_values, total, chains or 2 - total % 2)


class _Layout:
    """Hands out names that xarray and netCDF accept, and collects coordinates."""

    def __init__(self, chains: int, draws: int) -> None:
        self.shape = (chains, draws)
        self.coords: dict[str, tuple[Any, ...]] = {}
        self.thinned: list[str] = []
        # ArviZ makes dimensions with these names as it works.
        self._taken = {"sample", "__sample__", "hdi", "ci_bound", "metric", "summary", "quantile"}
        self._variables: dict[str, str] = {}
        self.dimension("chain", range(chains))
        self.dimension("draw", range(draws))

    def name(self, wanted: str) -> str:
        name = wanted.replace("/", "_") or "_"
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def variable(self, wanted: str) -> str:
        """A name that stays the same in every group."""
        if wanted not in self._variables:
            self._variables[wanted] = self.name(wanted)
        return self._variables[wanted]

    def dimension(self, wanted: str, labels: Iterable[Any]) -> str:
        name = self.name(wanted)
        self.coords[name] = (name, *_storable(pd.Index(labels)))
        return name

    def by_chain(self, dimensions: Iterable[str], values: Any) -> tuple[Any, ...]:
        values = np.ascontiguousarray(values)
        return ("chain", "draw", *dimensions), values.reshape(self.shape[0], -1, *values.shape[1:])


class _View(NamedTuple):
    """Where curves are exported: along one term, with any other covariates at typical values."""

    label: str
    axes: list[str]
    shape: tuple[int, ...]
    positions: np.ndarray

    @classmethod
    def of(cls, basis: Basis, term: Basis, most: float, layout: _Layout) -> "_View":
        nodes = _kept_nodes(term, most, layout)
        own = term.nodes[nodes.ravel()]
        x = term.decode(own)
        levels = [x.get_level_values(k).unique() for k in range(nodes.ndim)]
        axes = list(map(layout.dimension, term.names, levels))
        return cls(term.label, axes, nodes.shape, basis.along(term, own))


class Part(NamedTuple):
    """Some of a model's latents, with their scope and their key among `JointDraws`."""

    scope: str
    key: tuple[int, ...]
    latents: LatentSet


def edge_parts(gp: VineGP, scopes: Scopes) -> list[Part]:
    return [Part(scopes[pair], pair, edge) for pair, edge in gp.edges.items()]


class Export:
    """ArviZ's groups for draws that lie chain after chain. An unfitted model's are the prior's.

    Args:
        distribution, prior: the model at the draws, and at as many of the prior.
        site: the name of the observed site.
        groups: each row's label. The log-likelihood is then summed within them.
    """

    def __init__(
        self,
        distribution: Drawn,
        prior: Drawn,
        draws: JointDraws,
        parts: Sequence[Part],
        site: str,
        data: Data,
        extent: Extent,
        groups: np.ndarray | None = None,
    ) -> None:
        self._distribution, self._most, self._total = distribution, extent.values, len(data)
        self._prior = prior
        self._layout = layout = _Layout(extent.chains, extent.draws // extent.chains)
        rows = _kept_rows(data, distribution.least_values, extent.rows, layout, groups)
        self._labels = None if groups is None else groups[rows]
        self._data = data.take(rows)
        self._dims = layout.dimension("row", rows), layout.dimension("variable", data.names)
        self._observed = layout.name(site)
        self._is_prior = any(part.latents.is_unfitted for part in parts)
        self._groups: dict[str, dict[str, tuple[Any, ...]]] = defaultdict(dict)
        self._axes = self._add_curves(draws, [part for part in parts if part.latents.latents], site)

    def add(self, group: str, scalars: Mapping[str, np.ndarray | Tensor]) -> None:
        """More variables, each with a value for every draw."""
        for name, values in scalars.items():
            self._groups[group][self._layout.variable(name)] = self._layout.by_chain((), values)

    def _add_curves(self, draws: JointDraws, parts: Sequence[Part], site: str) -> list[str]:
        """Each part's curves on the grid, under the posterior and the prior. Returns x's axes."""
        layout, groups = self._layout, self._groups
        bases = (part.latents.basis for part in parts if not part.latents.columns)
        basis = max(
            bases,
            key=lambda b: b.size,
            default=self._data.basis.terms[0]
            if any(p.latents.columns for p in parts)
            else self._data.basis,
        )
        model = self._distribution
        factors = (model.vine if isinstance(model, ConditionalJoint) else model).factors
        curves = sum(len(part.latents.latents) + 2 for part in parts)
        curves += factors.gp.count * len(self._data.names) if factors else 0
        most = self._most / (draws.count * curves or 1)
        views = [_View.of(basis, term, most, layout) for term in basis.terms]
        sources: dict[str, Callable[..., list[Tensor]]] = {"prior": draws.grids}
        if not self._is_prior:
            sources = {"posterior": draws.grids, "prior": draws.prior_grids}
        for scope, key, latents in parts:
            elements = [element.name for element in canonical(getattr(latents, "elements", ()))]
            last = [layout.dimension(scope + "element", elements)] if len(elements) > 1 else []
            own = {term.label for term in latents.basis.terms}
            shown = [view for view in views if view.label in own or len(views) == 1] or views[:1]
            if latents.columns:
                shown = [_View.of(latents.basis, t, most, layout) for t in latents.basis.terms]
            for (group, grids), view in product(sources.items(), shown):
                for name, values in latents.reported(grids(key, latents), view.positions).items():
                    shaped = values.reshape(draws.count, *view.shape, *values.shape[2:])
                    variable = layout.by_chain(view.axes + last * (name == "weights"), shaped)
                    ending = f".{view.label}" if len(own) > 1 else ""
                    attributes = {"site": scope + name}
                    groups[group][layout.variable(scope + name + ending)] = *variable, attributes
            if not self._is_prior:
                logs = draws.log_prior(key, latents)
                self.add("log_prior", {scope + name: values for name, values in logs.items()})
        if factors:
            self._add_factors(factors, views, site[:-1])
        elif not parts:
            # ArviZ needs a posterior, and independence has no parameter.
            element = layout.dimension(site[:-1] + "element", ["independence"])
            ones = layout.by_chain([element], np.ones((draws.count, 1)))
            groups["posterior"][layout.variable(site[:-1] + "weights")] = ones
        if len(self._data.basis.terms) == 1:
            return views[0].axes
        return [layout.name(f"observed_{name}") for name in self._data.basis.names]

    def _add_factors(self, drawn: FactorValues, views: list[_View], scope: str) -> None:
        """Each variable's τ with each factor, and the degrees of freedom of any shared scale."""
        layout, gp = self._layout, drawn.gp
        last = [self._dims[1], layout.dimension("factor", factor_names(gp.count))]
        prior = (
            self._prior.vine if isinstance(self._prior, ConditionalJoint) else self._prior
        ).factors
        assert prior is not None
        for (group, values), view in product({"posterior": drawn, "prior": prior}.items(), views):
            taus = values.taus(view.positions).float()
            name = layout.variable(f"{scope}loadings" + f".{view.label}" * (len(views) > 1))
            shaped = taus.reshape(len(taus), *view.shape, *taus.shape[2:])
            self._groups[group][name] = layout.by_chain(view.axes + last, shaped)
            if (df := values.at(view.positions).df) is not None:
                name = layout.variable(f"{scope}factors.df" + f".{view.label}" * (len(views) > 1))
                shaped = df.float().expand(taus.shape[:2]).reshape(len(df), *view.shape)
                self._groups[group][name] = layout.by_chain(view.axes, shaped)
        standard = Normal(0.0, 1.0)
        self.add(
            "log_prior", {scope + n: standard.log_prob(z).sum((1, 2)) for n, z in drawn.z.items()}
        )

    def _add_log_likelihood(self, logs: np.ndarray) -> None:
        layout, axis = self._layout, self._dims[0]
        if self._labels is not None:
            sums = pd.DataFrame(logs.T).groupby(self._labels, sort=False).sum()
            logs, axis = sums.to_numpy().T.copy(), layout.dimension("group", sums.index)
            own = self._dims[0], *_storable(pd.Index(self._labels))
            self._groups["constant_data"][layout.name("group_of_row")] = own
        break_ties(logs)
        self._groups["log_likelihood"][self._observed] = layout.by_chain([axis], logs)

    def _add_rows(self, group: str, dims: tuple[str, ...], values: np.ndarray) -> None:
        """The observed site, and views of its first columns: ArviZ's checks take one each."""
        self._groups[group][self._observed] = dims, values
        for k, name in enumerate(self._data.names[:_MOST_VIEWS]):
            own = self._layout.variable(f"{self._observed}_{name}")
            self._groups[group][own] = dims[:-1], values[..., k]

    def finish(self, seed: int | None, progress: bool) -> Any:
        layout, data, groups, dims = self._layout, self._data, self._groups, self._dims
        chains, length = layout.shape
        sources = {"prior_predictive": self._prior}
        if not self._is_prior:
            sources["posterior_predictive"] = self._distribution
        each = int(np.clip(self._most / (chains * data.upper.size), 1, length))
        if each < length:
            layout.thinned.append(
                f"predictive draws are the first {each} of {length} of each chain (max_values)"
            )
        first = np.arange(chains * length).reshape(layout.shape)[:, :each].ravel()
        with row_bar((2 * len(sources) - 1) * len(data), progress) as bar:
            if not self._is_prior:
                self._add_log_likelihood(log_likelihood(self._distribution, data, bar))
            for group, source in sources.items():
                drawn = predictive(source.take(first), data.positions, seed, bar)
                self._add_rows(group, *layout.by_chain(dims, drawn))
        self._add_rows("observed_data", dims, data.upper.real)
        x = data.basis.decode(data.positions)
        for k, name in enumerate(self._axes):
            groups["constant_data"][name] = dims[0], *_storable(x.get_level_values(k))
        attrs = {"rows": self._total, "thinned": "; ".join(layout.thinned)}
        if layout.thinned:
            warn(f"The export is thinned: {attrs['thinned']}. Pass None for a limit to lift it.")
        return container(groups, layout.coords, attrs)


def _kept_rows(
    data: Data, least: int, most: float, layout: _Layout, groups: np.ndarray | None
) -> np.ndarray:
    """They depend on the data alone, so that the exports of two models can be compared. Groups are
    kept whole."""
    rows = data.informative_rows(least)
    if lost := len(data) - len(rows):
        lack = "fewer than two values" if least > 1 else "no value"
        warn(f"{lost} of {len(data)} rows have {lack}, and are left out.")
    if len(rows) <= most:
        return rows
    # Not every k-th row, which could fall at one phase of every trial.
    rng, total = np.random.default_rng(0), len(rows)
    if groups is None:
        rows = np.sort(rng.choice(rows, int(most), replace=False))
    else:
        codes = pd.factorize(groups[rows])[0]
        turns = rng.permutation(codes.max() + 1)[codes]
        rows = rows[turns < max(1, np.searchsorted(np.bincount(turns).cumsum(), most, "right"))]
    layout.thinned.append(
        f"{len(rows):,} of {total:,} rows are kept, and an elpd sums over those alone (max_rows)"
    )
    return rows


def _kept_nodes(basis: Basis, most: float, layout: _Layout) -> np.ndarray:
    """Numbers of grid nodes, with an axis for each of x's. Every label is kept."""
    nodes = np.arange(len(basis.nodes))
    if isinstance(basis, Deviations):
        curve, labels = basis.parts
        shape = (-1,) if curve.width == 1 else curve.shape
        return np.moveaxis(nodes.reshape(len(labels.nodes), *shape), 0, -1)
    nodes = nodes.reshape(basis.shape if basis.axes else () if basis.is_constant else -1)
    if basis.size <= most or not basis.axes:
        return nodes
    side = max(2, int(most ** (1 / nodes.ndim)))
    kept = [np.unique(np.linspace(0, size - 1, side).round().astype(int)) for size in basis.shape]
    nodes = nodes[np.ix_(*kept)]
    if nodes.size < basis.size:
        layout.thinned.append(f"curves are at {nodes.size} of {basis.size} nodes (max_values)")
    return nodes


def _storable(index: pd.Index) -> tuple[np.ndarray, dict[str, str]]:
    """Labels as an array that netCDF can hold, and their attributes."""
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return index.tz_convert(None).to_numpy(), {"time_zone": "UTC"}
    values = index.to_numpy()
    return values.astype(str) if values.dtype == object else values, {}
