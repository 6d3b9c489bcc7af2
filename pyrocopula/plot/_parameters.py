"""A pair's parameters, weights and τ along x: the paper's Figure S2."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyrocopula.checks import UserValues
from pyrocopula.data import Data
from pyrocopula.distributions import GaussianCopula
from pyrocopula.gp.elements import canonical
from pyrocopula.inference.outcomes import Outcomes
from pyrocopula.models.pair import PairModel
from pyrocopula.plot._canvas import A_PAIR, BLUE, GREY, MOST_LINES, VERMILION, check_kind, panels
from pyrocopula.plot._maps import MAP_SIZE, draw_map
from pyrocopula.plot._text import given_text, joined, legend, pair_name, shorten_all, variable_name
from pyrocopula.plot._views import Curve, View, share_y, views
from pyrocopula.tables import uniforms

_TAU = "Kendall's τ"
_ROWS_A_BIN = 100
_LEAST_ROWS = 5
_TAUS = np.linspace(-0.9, 0.9, 73)
# A wider interval of τ says next to nothing.
_WIDEST = 0.9


def tau(
    pairs: PairModel | Sequence[PairModel] | Mapping[Any, PairModel],
    x: UserValues = None,
    *,
    ax: Any = None,
) -> Figure:
    """Kendall's τ along x in its 95% band, and nothing else. Several pairs share the panel.

    Args:
        pairs: a pair's model; a list of them; or a dict by the names for the legend, such as one
            fit for each condition. Up to 12.
        x: where to draw; by default, over the training range. With several covariates there is a
            panel for each term, and a line for each label of `by=`. x is then a dict:
            `{"position": None, "speed": 10}` draws along position only, at that speed.
        ax: a panel for each term, or on a plane for each pair. Lines that are on one already stay,
            and the new ones get other colours.
    """
    named = _named(pairs)
    seen = [views(pair.basis, x) for pair in named.values()]
    if len({tuple(view.basis.kind for view in own) for own in seen}) > 1:
        raise ValueError("These pairs have different kinds of x. Draw each on a panel of its own.")
    first = seen[0][0]
    title = next(iter(named)) if len(named) == 1 and len(first.lines) + len(seen[0]) > 2 else None
    shown: list[tuple[View, dict[str, Curve]]] = []
    for alike in zip(*seen, strict=True):
        for (name, pair), view in zip(named.items(), alike, strict=True):
            # A map holds one pair, and any other panel all of them.
            if view.is_map or view is alike[0]:
                shown.append((view, {}))
            for line, at in view.lines.items():
                curve = _curve(view, pair.curves(at), "tau")
                shown[-1][1][joined("" if title else name, line)] = curve
    size = first.panel_size(5.0 if len(shown) == 1 else 4.0, 3.2 + 0.15 * len(named))
    figure, axes = panels(ax, len(shown), size, title=title, pair=title and named[title])
    reach = max(values.abs().max() for _, curves in shown for _, values, _ in curves.values())
    for panel, (view, curves) in zip(axes, shown, strict=True):
        if not view.is_map:
            panel.axhline(0, color=GREY, linewidth=0.6)
        view.draw(panel, curves, _TAU, (-reach, reach))
    if ax is None:
        share_y(axes)
    return figure


def _named(pairs: Any) -> dict[str, PairModel]:
    is_dict = isinstance(pairs, Mapping)
    models = list(pairs.values()) if is_dict else pairs if isinstance(pairs, Sequence) else [pairs]
    if not 0 < len(models) <= MOST_LINES:
        raise ValueError(f"plot.tau draws 1 to {MOST_LINES} pairs, not {len(models)}.")
    for model in models:
        check_kind("tau", model, PairModel, f"{A_PAIR}, or a list or dict of those")
    plain = (" and ".join(shorten_all(map(variable_name, m.names), 28)) for m in models)
    names = shorten_all(pairs if is_dict else plain, 60)
    return {name + given_text(model): model for name, model in zip(names, models, strict=True)}


def _curve(view: View, table: pd.DataFrame, name: str) -> Curve:
    """One of a pair's `curves`, in any band that it has."""
    band = (table[f"{name}_lower"], table[f"{name}_upper"]) if f"{name}_lower" in table else None
    return view.index, table[name], band


def parameters(
    pair: PairModel,
    u: UserValues = None,
    x: UserValues = None,
    *,
    lower: UserValues = None,
    ax: Any = None,
) -> Figure:
    """Each parameter, the weights and Kendall's τ along x, in their ±2σ bands.

    With the data, the last panel adds the Pearson correlation of u in bins of x, and the model's.
    For ties it adds τ as estimated from each bin's counts alone, with its 95% interval. Where a
    unit is silent the counts say nothing, and the bin is marked so.

    Args:
        u, x: the pair's uniforms `(n, 2)`, and their x.
        lower: for ties, F(y−).
        ax: axes for each parameter, one for the weights of a mixture, and one for τ. On a plane:
            for each parameter, each weight, τ, the width of τ's band, and any data's correlation.
            With several covariates: a row of panels for each parameter, each weight, τ and any
            data, with a panel for each term.
    """
    check_kind("parameters", pair, PairModel, A_PAIR)
    if u is None and x is not None:
        raise ValueError("x is the data's x, so it needs u too. Pass both, or neither.")
    data = None if u is None else _complete_rows(pair, u, x, lower)
    seen, is_sum = views(pair.basis), len(pair.basis.terms) > 1
    is_line = not is_sum and not seen[0].is_map
    # Each row of panels: its name, its columns of `curves` by legend, and its first line's style.
    elements, rows = canonical(pair.gp.edge.elements), []
    for k, element in enumerate(elements):
        names = [f"{element.name}.{parameter.name}" for parameter in element.family.parameters]
        rows += [(name, {"": name}, k * is_line) for name in names]
    weights = {e.name: f"{e.name}.weight" for e in elements if len(elements) > 1}
    if is_line and weights:
        rows.append(("weight", weights, 0))
    else:
        rows += [(name, {"": name}, 0) for name in weights.values()]
    rows.append((_TAU, {_TAU * (is_line and data is not None): "tau"}, 0))
    if not is_sum and not is_line:
        rows.append(("width of τ's ±2σ band", {"": "width"}, 0))

    count = (len(rows) + (data is not None and not is_line)) * len(seen)
    size = seen[0].panel_size(3.6 if count > 1 else 5.0, 2.9) if is_line else MAP_SIZE
    title = f"{pair_name(pair)}: {pair.mixture.replace('+', ' + ')}"
    figure, axes = panels(ax, count, size, len(seen) if is_sum else 3, title, pair)
    if is_line:
        axes[-1].axhline(0, color=GREY, linewidth=0.6)
    for k, view in enumerate(seen):
        own, lines = axes[k :: len(seen)], view.lines.items()
        tables = {line: pair.curves(at).eval("width = tau_upper - tau_lower") for line, at in lines}
        for panel, (name, columns, style) in zip(own, rows, strict=False):
            curves = {
                joined(key, line): _curve(view, table, column)
                for line, table in tables.items()
                for key, column in columns.items()
            }
            view.draw(panel, curves, name, (0, 1) if name.endswith(".weight") else None, style)
            if name == "weight":
                panel.set_ylim(-0.02, 1.02)
        if data is not None:
            _draw_data(own[-1], pair, data, replace(view, held=""))
        if view.is_map:
            own[-1].set(xlim=own[0].get_xlim(), ylim=own[0].get_ylim())
    for row in range(len(rows) * is_sum):
        share_y(axes[row * len(seen) : (row + 1) * len(seen)])
    return figure


def _draw_data(panel: Axes, pair: PairModel, data: Data, view: View) -> None:
    """The data in bins of one term, whatever any others are; and the same measure of the model."""
    positions, has_ties = view.own(data.basis, data.positions), data.has_ties
    count = min(64 if view.is_map else 20, max(1, len(data) // _ROWS_A_BIN))
    bins = view.basis.bins(positions, count)
    index = view.basis.decode(pd.DataFrame(positions).groupby(bins).mean().to_numpy())
    if has_ties:
        name, (found, low, high) = "τ of the counts", _binned_tau(data, bins)
    else:
        matrices = pd.DataFrame(data.upper).groupby(bins).corr(min_periods=_LEAST_ROWS)
        name, found = "Pearson r, data", matrices.to_numpy()[::2, 1]
    if view.is_map:
        draw_map(panel, index, found, name)
        return
    if view.basis is not data.basis:
        rng = np.random.default_rng(0)
        some = (rng.permutation(np.flatnonzero(bins == k))[:256] for k in range(len(index)))
        means = [_model_measure(pair, data.positions[rows], has_ties).mean() for rows in some]
        view.curve(panel, (index, means, None), color=BLUE, label="model, on the same rows")
        view.finish(panel, _TAU if has_ties else "Pearson r")
    elif not has_ties:
        curve = view.index, _model_measure(pair, view.basis.encode(view.index), False), None
        dashes: dict[str, Any] = {"linestyle": "--", "marker": "_" * view.is_discrete, "ms": 14}
        view.curve(panel, curve, 0.2, label="Pearson r, model", color=VERMILION, **dashes)
        panel.set_ylabel("correlation")
    places = view.places(index, 0.2)
    panel.plot(places, found, "o", color=VERMILION, markersize=3.5, label=name)
    if has_ties:
        panel.vlines(places, low, high, color=VERMILION, linewidth=0.8)
        if len(silent := places[np.isnan(found)]):
            panel.plot(silent, [0] * len(silent), "x", color=GREY, label="too few counts to tell")
    legend(panel, columns=2 if view.basis is data.basis else 1)


def _complete_rows(pair: PairModel, u: UserValues, x: UserValues, lower: UserValues) -> Data:
    data = uniforms.observed(u, x, pair.names, pair.basis, lower=lower).complete()
    if len(data) < _LEAST_ROWS:
        raise ValueError(f"u has {len(data)} complete rows; a correlation needs {_LEAST_ROWS}.")
    if lower is None:
        pair.gp.warn_if_tied()
    return data


def _binned_tau(data: Data, bins: np.ndarray) -> np.ndarray:
    """The likeliest Gaussian copula's τ in each bin, and the ends of those within 2 nats of it.

    It is `(3, bins)`, with NaN where the ends are too far apart.
    """
    outcomes, totals = Outcomes(data), np.empty((len(_TAUS), bins.max() + 1))
    for k, rho in enumerate(np.sin(np.pi / 2 * _TAUS)):
        logs = outcomes.log_prob(GaussianCopula(rho), slice(None), 4).numpy()
        totals[k] = np.bincount(bins, logs[outcomes.numbers])
    likely = np.where(totals > totals.max(0) - 2, _TAUS[:, None], np.nan)
    low, high = np.nanmin(likely, 0), np.nanmax(likely, 0)
    return np.where(high - low < _WIDEST, [_TAUS[totals.argmax(0)], low, high], np.nan)


def _model_measure(pair: PairModel, positions: np.ndarray, has_ties: bool) -> np.ndarray:
    """For ties τ; else Pearson's r of u, which is Spearman's ρ = 12 ∫∫ (½ − u) · hfunc1(u, v)."""
    copula = pair.gp.edge.mean_copula(positions).expand([len(positions)])
    if has_ties:
        return copula.tau.numpy()
    side = (torch.arange(40, dtype=torch.float64) + 0.5) / 40
    points = torch.cartesian_prod(side, side)[:, None]
    return 12 * ((0.5 - points[..., 0]) * copula.hfunc1(points)).mean(dim=0).numpy()
