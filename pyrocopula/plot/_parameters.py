"""A pair's parameters, weights and τ along x: the paper's Figure S2."""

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
from pyrocopula.plot._along import XAxis, panel_size
from pyrocopula.plot._canvas import A_PAIR, BLUE, GREY, VERMILION, check_kind, line_style, panels
from pyrocopula.plot._maps import MAP_SIZE, draw_map
from pyrocopula.plot._text import label, legend, pair_name
from pyrocopula.plot._views import View, share_y, views
from pyrocopula.tables import uniforms

_ROWS_A_BIN = 100
_LEAST_ROWS = 5
_TAUS = np.linspace(-0.9, 0.9, 73)
# A wider interval of τ says next to nothing.
_WIDEST = 0.9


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
    title = f"{pair_name(pair)}: {pair.mixture.replace('+', ' + ')}"
    if len(pair.basis.terms) > 1:
        return _terms(pair, data, ax, title)
    basis, index = pair.basis, pair.basis.plotted()
    counted = _binned_tau(data) if data is not None and data.has_ties else None
    observed = None if data is None or data.has_ties else _binned_correlation(data)
    curves = pair.curves(index)
    if basis.axes == 2:
        seen = {} if observed is None else {"Pearson r, data": observed}
        return _maps(
            curves,
            seen if counted is None else {"τ of the counts": counted["tau"]},
            ax,
            title,
            pair,
        )

    elements = canonical(pair.gp.edge.elements)
    latents = [(k, e, p) for k, e in enumerate(elements) for p in e.family.parameters]
    count = len(latents) + (len(elements) > 1) + 1
    size = panel_size(basis, 3.6 if count > 1 else 5.0, 2.9)
    figure, axes = panels(ax, count, size, title=title, pair=pair)
    along = XAxis(index, basis)

    def draw(panel: Axes, name: str, **style: Any) -> None:
        band = curves[f"{name}_lower"], curves[f"{name}_upper"]
        along.curve(panel, index, curves[name], band, **style)

    for panel, (k, element, parameter) in zip(axes, latents, strict=False):
        draw(panel, f"{element.name}.{parameter.name}", **line_style(k))
        label(panel, y=f"{element.name}.{parameter.name}")
    if len(elements) > 1:
        for k, element in enumerate(elements):
            shift = 0.6 * ((k + 0.5) / len(elements) - 0.5)
            draw(
                axes[-2], f"{element.name}.weight", shift=shift, label=element.name, **line_style(k)
            )
        axes[-2].set(ylim=(-0.02, 1.02), ylabel="weight")
        legend(axes[-2], columns=2)
    last = axes[-1]
    last.axhline(0, color=GREY, linewidth=0.6)
    draw(last, "tau", color=BLUE, label="Kendall's τ")
    last.set_ylabel("Kendall's τ" if observed is None else "correlation")
    if observed is not None:
        expected = _model_correlation(pair, basis.encode(index))
        style: dict[str, Any] = {
            "color": VERMILION,
            "linestyle": "--",
            "marker": "_" * along.discrete,
        }
        along.curve(last, index, expected, shift=0.2, label="Pearson r, model", ms=14, **style)
        places = along.places(observed.index)
        places = places + 0.2 if along.discrete else places
        last.plot(places, observed, "o", color=VERMILION, markersize=3.5, label="Pearson r, data")
        legend(last, columns=2)
    if counted is not None:
        _draw_counted(last, along.places(counted.index) + 0.2 * along.discrete, counted)
    for panel in axes:
        along.finish(panel)
    return figure


def _banded(curves: pd.DataFrame) -> list[str]:
    """The parameters and weights."""
    return [name for name in curves if f"{name}_lower" in curves and "." in name]


def _terms(pair: PairModel, data: Data | None, ax: Any, title: str) -> Figure:
    seen = views(pair.basis)
    tables = [{line: pair.curves(at) for line, at in view.lines.items()} for view in seen]
    names = [*_banded(next(iter(tables[0].values()))), "tau"]
    count = (len(names) + (data is not None)) * len(seen)
    figure, axes = panels(ax, count, MAP_SIZE, len(seen), title, pair)
    for row, name in enumerate(names):
        own = axes[row * len(seen) : (row + 1) * len(seen)]
        for panel, view, lines in zip(own, seen, tables, strict=True):
            curves = {
                line: (view.index, t[name], (t[f"{name}_lower"], t[f"{name}_upper"]))
                for line, t in lines.items()
            }
            view.draw(panel, curves, "Kendall's τ" if name == "tau" else name)
        share_y([panel for panel, view in zip(own, seen, strict=True) if view.basis.axes != 2])
    if data is not None:
        for panel, view in zip(axes[-len(seen) :], seen, strict=True):
            _draw_pooled(panel, pair, data, view)
    return figure


def _draw_pooled(panel: Axes, pair: PairModel, data: Data, view: View) -> None:
    """The data in bins of one term, whatever the others are; and the model on the same rows."""
    positions = next(at for term, at in data.basis.each_term(data.positions) if term is view.basis)
    own = replace(data, basis=view.basis, positions=positions)
    counted = _binned_tau(own) if data.has_ties else None
    seen = _binned_correlation(own) if counted is None else counted["tau"]
    if view.basis.axes == 2:
        draw_map(panel, seen.index, seen, "τ of the counts" if data.has_ties else "Pearson r, data")
        return
    bins, along, rng = _bins(own)[0], XAxis(seen.index, view.basis), np.random.default_rng(0)
    some = (
        data.positions[rng.permutation(np.flatnonzero(bins == k))[:256]] for k in range(len(seen))
    )
    expected = [
        float(
            (
                pair.gp.edge.mean_copula(at).tau if data.has_ties else _model_correlation(pair, at)
            ).mean()
        )
        for at in some
    ]
    along.curve(panel, seen.index, expected, color=BLUE, label="model, on the same rows")
    if counted is None:
        panel.plot(along.places(seen.index), seen, "o", color=VERMILION, ms=3.5, label="data")
        legend(panel, columns=2)
    else:
        _draw_counted(panel, along.places(seen.index), counted)
    along.finish(panel)
    label(panel, y="Kendall's τ" if data.has_ties else "Pearson r")


def _maps(
    curves: pd.DataFrame, seen: dict[str, pd.Series], ax: Any, title: str, pair: PairModel
) -> Figure:
    maps = {name: curves[name] for name in _banded(curves)} | {
        "Kendall's τ": curves["tau"],
        "width of τ's ±2σ band": curves["tau_upper"] - curves["tau_lower"],
    }
    maps |= seen
    figure, axes = panels(ax, len(maps), MAP_SIZE, title=title, pair=pair)
    for panel, (name, values) in zip(axes, maps.items(), strict=True):
        draw_map(panel, values.index, values, name, (0, 1) if name.endswith(".weight") else None)
        panel.set(xlim=axes[0].get_xlim(), ylim=axes[0].get_ylim())
    return figure


def _complete_rows(pair: PairModel, u: UserValues, x: UserValues, lower: UserValues) -> Data:
    data = uniforms.observed(u, x, pair.names, pair.basis, lower=lower).complete()
    if len(data) < _LEAST_ROWS:
        raise ValueError(f"u has {len(data)} complete rows; a correlation needs {_LEAST_ROWS}.")
    if lower is None:
        pair.gp.warn_if_tied()
    return data


def _bins(data: Data) -> tuple[np.ndarray, pd.Index]:
    """Each row's bin of x, and each bin's mean x."""
    most = 64 if data.basis.axes == 2 else 20
    bins = data.basis.bins(data.positions, min(most, max(1, len(data) // _ROWS_A_BIN)))
    return bins, data.basis.decode(pd.DataFrame(data.positions).groupby(bins).mean().to_numpy())


def _binned_correlation(data: Data) -> pd.Series:
    """Pearson's r in each bin of x."""
    bins, index = _bins(data)
    matrices = pd.DataFrame(data.upper).groupby(bins).corr(min_periods=_LEAST_ROWS).to_numpy()
    return pd.Series(matrices[::2, 1], index=index)


def _binned_tau(data: Data) -> pd.DataFrame:
    """The likeliest Gaussian copula's τ in each bin, and all within 2 nats; NaN if too many are."""
    (bins, index), outcomes = _bins(data), Outcomes(data)
    copulas = (GaussianCopula(np.sin(np.pi / 2 * tau)) for tau in _TAUS)
    logs = (
        outcomes.log_prob(copula, slice(None), 4).numpy()[outcomes.numbers] for copula in copulas
    )
    totals = np.stack([np.bincount(bins, log) for log in logs])
    likely = np.where(totals > totals.max(0) - 2, _TAUS[:, None], np.nan)
    found = {
        "tau": _TAUS[totals.argmax(0)],
        "low": np.nanmin(likely, 0),
        "high": np.nanmax(likely, 0),
    }
    table = pd.DataFrame(found, index)
    return table.where(table["high"] - table["low"] < _WIDEST)


def _draw_counted(panel: Axes, places: np.ndarray, counted: pd.DataFrame) -> None:
    tau, silent = counted["tau"], counted["tau"].isna().to_numpy()
    reach = [tau - counted["low"], counted["high"] - tau]
    panel.errorbar(
        places, tau, reach, fmt="o", color=VERMILION, ms=3.5, lw=0.8, label="τ of the counts"
    )
    if silent.any():
        panel.plot(
            places[silent], 0 * places[silent], "x", color=GREY, label="too few counts to tell"
        )
    legend(panel, columns=2)


def _model_correlation(pair: PairModel, positions: np.ndarray) -> np.ndarray:
    """Pearson's r of the uniforms, which is Spearman's ρ = 12 ∫∫ (½ − u) · hfunc1(u, v)."""
    side = (torch.arange(40, dtype=torch.float64) + 0.5) / 40
    points = torch.cartesian_prod(side, side)[:, None]
    h = pair.gp.edge.mean_copula(positions).hfunc1(points)
    return (12 * ((0.5 - points[..., 0]) * h).mean(dim=0)).expand(len(positions)).numpy()
