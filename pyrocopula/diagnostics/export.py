"""A model's posterior draws as ArviZ's groups, with named dimensions and a bounded size."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.checks import check_count
from pyrocopula.covariates import Basis
from pyrocopula.data import Data
from pyrocopula.diagnostics.arviz import break_ties, container
from pyrocopula.diagnostics.waic import log_likelihood, predictive, row_bar
from pyrocopula.errors import warn
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.elements import canonical
from pyrocopula.gp.vine import Scopes

MAX_ROWS = 25_000
MAX_VALUES = 25_000_000


def checked_limits(**limits: int | None) -> list[float]:
    return [math.inf if v is None else check_count(name, v) for name, v in limits.items()]


class _Layout:
    """Hands out names that xarray and netCDF accept, and collects coordinates."""

    def __init__(self, chains: int, draws: int) -> None:
        self.shape = (chains, draws)
        self.coords: dict[str, tuple[Any, ...]] = {}
        self.thinned: list[str] = []
        self._taken: set[str] = set()
        self.dimension("chain", range(chains))
        self.dimension("draw", range(draws))

    def name(self, wanted: str) -> str:
        name = wanted.replace("/", "_") or "_"
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def dimension(self, wanted: str, labels: Iterable[Any]) -> str:
        name = self.name(wanted)
        self.coords[name] = (name, *_storable(pd.Index(labels)))
        return name

    def by_chain(self, dimensions: Iterable[str], values: Any) -> tuple[Any, ...]:
        values = np.ascontiguousarray(values)
        return ("chain", "draw", *dimensions), values.reshape(self.shape[0], -1, *values.shape[1:])


class Export:
    """ArviZ's groups for a batch of draws that lie chain after chain.

    `limits` are the most rows, and the most values in the curves and in the predictive draws.
    """

    def __init__(
        self,
        posterior: ConditionalVine,
        chains: int,
        scopes: Scopes,
        data: Data,
        limits: Sequence[float],
    ) -> None:
        self._posterior, self._limits, self._total = posterior, limits, len(data)
        self._layout = layout = _Layout(chains, posterior.batch[0] // chains)
        rows = _kept_rows(data, limits[0], layout)
        self._data = data.take(rows)
        self._dims = layout.dimension("row", rows), layout.dimension("variable", data.names)
        self._observed = layout.name(scopes[None] + "u")
        self._axes, curves = _curves(posterior, data.basis, scopes, limits[1], layout)
        self._groups = {"posterior": curves}

    def add(self, group: str, scalars: Mapping[str, np.ndarray]) -> None:
        """More variables, each with a value for every draw."""
        for name, values in scalars.items():
            variable = self._layout.by_chain((), values)
            self._groups.setdefault(group, {})[self._layout.name(name)] = variable

    def finish(self, seed: int | None, progress: bool) -> Any:
        layout, data, observed, dims = self._layout, self._data, self._observed, self._dims
        chains, length = layout.shape
        each = int(np.clip(self._limits[1] / (chains * data.upper.size), 1, length))
        if each < length:
            layout.thinned.append(
                f"posterior_predictive has the first {each} of {length} draws of each chain "
                "(max_values)"
            )
        first = self._posterior.take(
            np.arange(chains * length).reshape(layout.shape)[:, :each].ravel()
        )
        with row_bar(2 * len(data), progress) as bar:
            logs = log_likelihood(self._posterior, data, bar)
            drawn = predictive(first, data.positions, np.random.default_rng(seed), bar)
        break_ties(logs)
        groups = self._groups | {
            "log_likelihood": {observed: layout.by_chain(dims[:1], logs)},
            "posterior_predictive": {observed: layout.by_chain(dims, drawn)},
            "observed_data": {observed: (dims, data.upper)},
        }
        if self._axes:
            x = data.basis.decode(data.positions)
            groups["constant_data"] = {
                name: (dims[0], *_storable(x.get_level_values(k)))
                for k, name in enumerate(self._axes)
            }
        attrs = {"rows": self._total, "thinned": "; ".join(layout.thinned)}
        if layout.thinned:
            warn(f"The export is thinned: {attrs['thinned']}. Pass None for a limit to lift it.")
        return container(groups, layout.coords, attrs)


def _kept_rows(data: Data, most: float, layout: _Layout) -> np.ndarray:
    """They depend on the data alone, so that the exports of two models can be compared."""
    rows = data.informative_rows()
    if lost := len(data) - len(rows):
        warn(f"{lost} of {len(data)} rows have fewer than two values, and are left out.")
    if len(rows) <= most:
        return rows
    layout.thinned.append(
        f"{most:,} of {len(rows):,} rows are kept, and an elpd sums over those alone (max_rows)"
    )
    # Not every k-th row, which could fall at one phase of every trial.
    return np.sort(np.random.default_rng(0).choice(rows, int(most), replace=False))


def _curves(
    posterior: ConditionalVine, basis: Basis, scopes: Scopes, most: float, layout: _Layout
) -> tuple[list[str], dict[str, Any]]:
    """The dimensions of x; and each parameter and the weights, on the grid."""
    count = sum(len(gp.latents) + (len(gp.elements) > 1) for gp in posterior.edges.values())
    nodes = _kept_nodes(basis, most / (posterior.batch[0] * max(count, 1)), layout)
    positions = basis.nodes[nodes.ravel()]
    x = basis.decode(positions)
    axes = [
        layout.dimension(name, x.get_level_values(k).unique())
        for k, name in enumerate(basis.names[: nodes.ndim])
    ]
    curves = {}
    for pair, gp in posterior.edges.items():
        scope = scopes[pair]
        copula = gp.copula(posterior.grids(pair), gp.basis.stencil(positions))
        for site, values in gp.curves(copula).items():
            elements = [element.name for element in canonical(gp.elements)]
            last = [layout.dimension(scope + "element", elements)] if site == "weights" else []
            shaped = values.reshape(posterior.batch[0], *nodes.shape, *values.shape[2:])
            variable = layout.by_chain(axes + last, shaped)
            curves[layout.name(scope + site)] = (*variable, {"site": scope + site})
    if not curves:
        # ArviZ needs a posterior, and independence has no parameter.
        scope = scopes[None]
        element = layout.dimension(scope + "element", ["independence"])
        ones = np.ones((posterior.batch[0], 1))
        curves[layout.name(scope + "weights")] = layout.by_chain([element], ones)
    return axes, curves


def _kept_nodes(basis: Basis, most: float, layout: _Layout) -> np.ndarray:
    """Numbers of grid nodes, with an axis for each of x's. Every label is kept."""
    nodes = np.arange(basis.size).reshape(() if basis.is_constant else basis.shape)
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
