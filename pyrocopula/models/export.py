"""A model's posterior draws as ArviZ's groups, with named dimensions and a bounded size."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.diagnostics.export import break_ties, container
from pyrocopula.domain import Domain, Point
from pyrocopula.domain.labels import Labels
from pyrocopula.errors import warn
from pyrocopula.gp.elements import canonical
from pyrocopula.gp.mixture import Stencil
from pyrocopula.inputs import check_count
from pyrocopula.models.draws import Draws, informative_rows, row_bar

MAX_ROWS = 25_000
MAX_VALUES = 25_000_000


@dataclass(frozen=True)
class Limits:
    """The most rows, and the most values in the curves and in the predictive draws."""

    rows: float
    values: float

    @classmethod
    def checked(cls, max_rows: int | None, max_values: int | None) -> "Limits":
        named = {"max_rows": max_rows, "max_values": max_values}
        return cls(*(math.inf if v is None else check_count(k, v) for k, v in named.items()))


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


def export(
    posterior: Draws,
    chains: int,
    data: tuple[np.ndarray, np.ndarray],
    limits: Limits,
    seed: int | None,
    progress: bool,
    scalars: Mapping[str, np.ndarray] | None = None,
    sample_stats: Mapping[str, np.ndarray] | None = None,
) -> Any:
    """ArviZ's object, from draws that lie chain after chain. `data` is u and its positions.

    `scalars` are more sites of the posterior. They and `sample_stats` hold a value for each draw.
    """
    model, layout = posterior.model, _Layout(chains, posterior.count // chains)
    rows = _kept_rows(data[0], limits.rows, layout)
    u, positions = data[0][rows], data[1][rows]
    row, variable = layout.dimension("row", rows), layout.dimension("variable", model.names)
    observed = layout.name(model._site_scopes()[None] + "u")
    axes, curves = _curves(posterior, limits.values, layout)
    for site, values in (scalars or {}).items():
        curves[layout.name(site)] = layout.by_chain((), values)
    each = int(np.clip(limits.values / (chains * u.size), 1, layout.shape[1]))
    if each < layout.shape[1]:
        layout.thinned.append(
            f"posterior_predictive has the first {each} of {layout.shape[1]} draws of each chain "
            "(max_values)"
        )
    first = posterior.take(np.arange(posterior.count).reshape(layout.shape)[:, :each].ravel())
    with row_bar(2 * len(u), progress) as bar:
        log_likelihood = posterior.log_likelihood(u, positions, bar)
        predictive = first.predictive(positions, np.random.default_rng(seed), bar)
    break_ties(log_likelihood)
    groups = {
        "posterior": curves,
        "log_likelihood": {observed: layout.by_chain([row], log_likelihood)},
        "posterior_predictive": {observed: layout.by_chain([row, variable], predictive)},
        "observed_data": {observed: ((row, variable), u)},
    }
    if axes:
        x = model._domain.decode(positions)
        groups["constant_data"] = {
            name: (row, *_storable(x.get_level_values(k))) for k, name in enumerate(axes)
        }
    if sample_stats is not None:
        groups["sample_stats"] = {k: layout.by_chain((), v) for k, v in sample_stats.items()}
    attrs = {"rows": len(data[0]), "thinned": "; ".join(layout.thinned)}
    if layout.thinned:
        warn(f"The export is thinned: {attrs['thinned']}. Pass None for a limit to lift it.")
    return container(groups, layout.coords, attrs)


def _kept_rows(u: np.ndarray, most: float, layout: _Layout) -> np.ndarray:
    """They depend on the data alone, so that the exports of two models can be compared."""
    rows = informative_rows(u)
    if len(rows) < len(u):
        warn(f"{len(u) - len(rows)} of {len(u)} rows have fewer than two values, and are left out.")
    if len(rows) <= most:
        return rows
    layout.thinned.append(
        f"{most:,} of {len(rows):,} rows are kept, and an elpd sums over those alone (max_rows)"
    )
    # Not every k-th row, which could fall at one phase of every trial.
    return np.sort(np.random.default_rng(0).choice(rows, int(most), replace=False))


def _curves(posterior: Draws, most: float, layout: _Layout) -> tuple[list[str], dict[str, Any]]:
    """The dimensions of x; and each parameter and the weights, on the grid."""
    model, domain = posterior.model, posterior.model._domain
    count = sum(len(gp.latents) + (len(gp.elements) > 1) for gp in model._edges.values())
    nodes = _kept_nodes(domain, most / (posterior.count * max(count, 1)), layout)
    positions = domain.nodes[nodes.ravel()]
    x = domain.decode(positions)
    axes = [
        layout.dimension(name, x.get_level_values(k).unique())
        for k, name in enumerate(domain.names[: nodes.ndim])
    ]
    curves, scopes = {}, model._site_scopes()
    for pair, gp in model._edges.items():
        scope = scopes[pair]
        copula = gp.copula(posterior.grids(pair), Stencil(domain, positions))
        for site, values in gp.curves(copula).items():
            elements = [element.name for element in canonical(gp.elements)]
            last = [layout.dimension(scope + "element", elements)] if site == "weights" else []
            shaped = values.reshape(posterior.count, *nodes.shape, *values.shape[2:])
            variable = layout.by_chain(axes + last, shaped)
            curves[layout.name(scope + site)] = (*variable, {"site": scope + site})
    if not curves:
        # ArviZ needs a posterior, and independence has no parameter.
        scope = scopes[None]
        element = layout.dimension(scope + "element", ["independence"])
        ones = np.ones((posterior.count, 1))
        curves[layout.name(scope + "weights")] = layout.by_chain([element], ones)
    return axes, curves


def _kept_nodes(domain: Domain, most: float, layout: _Layout) -> np.ndarray:
    """Numbers of grid nodes, with an axis for each of x's. Every label is kept."""
    nodes = np.arange(domain.size).reshape(() if isinstance(domain, Point) else domain.shape)
    if domain.size <= most or isinstance(domain, Point | Labels):
        return nodes
    side = max(2, int(most ** (1 / nodes.ndim)))
    kept = [np.unique(np.linspace(0, size - 1, side).round().astype(int)) for size in domain.shape]
    nodes = nodes[np.ix_(*kept)]
    if nodes.size < domain.size:
        layout.thinned.append(f"curves are at {nodes.size} of {domain.size} nodes (max_values)")
    return nodes


def _storable(index: pd.Index) -> tuple[np.ndarray, dict[str, str]]:
    """Labels as an array that netCDF can hold, and their attributes."""
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return index.tz_convert(None).to_numpy(), {"time_zone": "UTC"}
    values = index.to_numpy()
    return values.astype(str) if values.dtype == object else values, {}
