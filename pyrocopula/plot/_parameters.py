"""A pair's parameters, weights and τ along x: the paper's Figure S2."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyrocopula.checks import UserValues
from pyrocopula.gp.elements import canonical
from pyrocopula.models.pair import PairModel
from pyrocopula.plot._along import XAxis, panel_size
from pyrocopula.plot._canvas import A_PAIR, BLUE, GREY, VERMILION, check_kind, line_style, panels
from pyrocopula.plot._maps import MAP_SIZE, draw_map
from pyrocopula.plot._text import label, legend, pair_name
from pyrocopula.tables import uniforms

_ROWS_A_BIN = 100
_LEAST_ROWS = 5


def parameters(
    pair: PairModel, u: UserValues = None, x: UserValues = None, *, ax: Any = None
) -> Figure:
    """Each parameter, the weights and Kendall's τ along x, in their ±2σ bands.

    With the data, the last panel adds the Pearson correlation of u in bins of x, and the model's.

    Args:
        u, x: the pair's uniforms `(n, 2)`, and their x.
        ax: axes for each parameter, one for the weights of a mixture, and one for τ. On a plane:
            for each parameter, each weight, τ, the width of τ's band, and any data's correlation.
    """
    check_kind("parameters", pair, PairModel, A_PAIR)
    if u is None and x is not None:
        raise ValueError("x is the data's x, so it needs u too. Pass both, or neither.")
    basis, index = pair.basis, pair.basis.plotted()
    observed = None if u is None else _binned_correlation(pair, u, x)
    curves = pair.curves(index)
    title = f"{pair_name(pair.names)}: {pair.mixture.replace('+', ' + ')}"
    if basis.axes == 2:
        return _maps(curves, observed, ax, title)

    elements = canonical(pair.edge.elements)
    latents = [(k, e, p) for k, e in enumerate(elements) for p in e.family.parameters]
    count = len(latents) + (len(elements) > 1) + 1
    size = panel_size(basis, 3.6 if count > 1 else 5.0, 2.9)
    figure, axes = panels(ax, count, size, title=title)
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
    for panel in axes:
        along.finish(panel)
    return figure


def _maps(curves: pd.DataFrame, observed: pd.Series | None, ax: Any, title: str) -> Figure:
    names = [name for name in curves if f"{name}_lower" in curves and name != "tau"]
    maps = {name: curves[name] for name in names} | {
        "Kendall's τ": curves["tau"],
        "width of τ's ±2σ band": curves["tau_upper"] - curves["tau_lower"],
    }
    if observed is not None:
        maps["Pearson r, data"] = observed
    figure, axes = panels(ax, len(maps), MAP_SIZE, title=title)
    for panel, (name, values) in zip(axes, maps.items(), strict=True):
        draw_map(panel, values.index, values, name, (0, 1) if name.endswith(".weight") else None)
        panel.set(xlim=axes[0].get_xlim(), ylim=axes[0].get_ylim())
    return figure


def _binned_correlation(pair: PairModel, u: UserValues, x: UserValues) -> pd.Series:
    """Pearson's r of the complete rows in each bin of x, indexed by the bin's mean x."""
    data = uniforms.observed(u, x, pair.names, pair.basis).complete()
    values, positions, basis = data.upper, data.positions, pair.basis
    if len(values) < _LEAST_ROWS:
        raise ValueError(f"u has {len(values)} complete rows; a correlation needs {_LEAST_ROWS}.")
    most = 64 if basis.axes == 2 else 20
    bins = basis.bins(positions, min(most, max(1, len(values) // _ROWS_A_BIN)))
    centres = pd.DataFrame(positions).groupby(bins).mean().to_numpy()
    matrices = pd.DataFrame(values).groupby(bins).corr(min_periods=_LEAST_ROWS).to_numpy()
    return pd.Series(matrices[::2, 1], index=basis.decode(centres))


def _model_correlation(pair: PairModel, positions: np.ndarray) -> np.ndarray:
    """Pearson's r of the uniforms, which is Spearman's ρ = 12 ∫∫ (½ − u) · hfunc1(u, v)."""
    side = (torch.arange(40, dtype=torch.float64) + 0.5) / 40
    points = torch.cartesian_prod(side, side)[:, None]
    h = pair.edge.mean_copula(positions).hfunc1(points)
    return (12 * ((0.5 - points[..., 0]) * h).mean(dim=0)).expand(len(positions)).numpy()
