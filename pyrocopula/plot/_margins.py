"""Margins along x, and how uniform they make the data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyrocopula.checks import UserValues
from pyrocopula.covariates import Basis
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.margins.uniformity import BINS
from pyrocopula.models.joint import JointModel
from pyrocopula.models.margin import Margin
from pyrocopula.plot._canvas import BLUE, GREY, PALE_GREY, SEQUENTIAL, check_kind, panels
from pyrocopula.plot._maps import draw_map
from pyrocopula.plot._text import label, legend
from pyrocopula.plot._views import View, views
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.names import find_column
from pyrocopula.tables.observations import Observations, margin_values

_MOST_COLUMNS = 6
_MOST_DOTS = 2000
_FALSE_ALARMS = 0.05


def margins(
    model: JointModel | Margin,
    data: UserValues,
    x: UserValues = None,
    *,
    columns: UserValues = None,
    ax: Any = None,
) -> Figure:
    """For each column: its quantiles along x over the data, and its calibration.

    The second panel has a line for each bin of x, from dark to light: the empirical CDF of the
    transformed rows, less the uniform one. If the margin is right and rows are independent, all
    lines stay in the grey band at least 95% of the time.

    Args:
        model, data, x: a whole model and a table, as in `model.transform`; or one `Margin`, with
            its column's values and their x.
        columns: the columns to show. By default all, or of more than six the least calibrated.
        ax: two panels for each column. With several covariates, one for each term and then the
            calibration; the data are then moved to where the other covariates are held.
    """
    check_kind("margins", model, (JointModel, Margin), "a JointModel or a Margin")
    title = None
    if isinstance(model, Margin):
        if columns is not None:
            raise ValueError("A Margin has one column. Leave columns out.")
        data, x = aligned(data=data, x=x)
        y = margin_values(data, model.fitted)
        positions = model.basis.encode(x, len(y))
        chosen, values = {model.name: model.fitted}, y[:, None]
    else:
        chosen = _chosen(model, columns)
        if columns is None and len(chosen) < len(model.margins):
            title = f"The {len(chosen)} least calibrated of {len(model.margins)} columns"
        seen = Observations.checked(data, chosen)
        rows, positions = seen.locate(x, model.basis)
        values = np.where(seen.values.imag == 0, seen.values.real, np.nan)[rows]
    for name, y in zip(chosen, values.T, strict=True):
        if np.isnan(y).all():
            raise ValueError(f"Column {name!r} has no values to plot. Pass rows that have some.")
    along = views(model.basis, split=False)
    across = len(along) + 1
    size = along[0].panel_size(4.5, 3.7 if any(view.is_map for view in along) else 2.9)
    figure, axes = panels(ax, across * len(chosen), size, columns=across, title=title)
    for k, (margin, y) in enumerate(zip(chosen.values(), values.T, strict=True)):
        present = ~np.isnan(y)
        for panel, view in zip(axes[across * k :], along, strict=False):
            _quantiles(panel, margin, y[present], positions[present], model.basis, view)
        _calibration(axes[across * (k + 1) - 1], margin, y[present], positions[present])
    return figure


def _chosen(model: JointModel, columns: UserValues) -> dict[str, FittedMargin]:
    if columns is None:
        worst = sorted(model.margins, key=lambda name: -model.margins[name].distance)
        columns = [name for name in model.margins if name in worst[:_MOST_COLUMNS]]
    columns = [columns] if np.isscalar(columns) else columns
    names = [find_column(name, model.margins) for name in columns]
    if not names:
        raise ValueError("columns is empty. Name at least one, or leave it out.")
    return {name: model.margins[name].fitted for name in names}


def _quantiles(
    ax: Axes, margin: FittedMargin, y: np.ndarray, positions: np.ndarray, whole: Basis, view: View
) -> None:
    basis, predictive = view.basis, margin.predictive()
    if basis is whole:
        view = replace(view, index=margin.basis.plotted())
        at = whole.encode(view.index)
    else:
        # Each value is moved, at its own quantile, to where the other covariates are held.
        u, at = predictive.transform(y, positions, 0), whole.encode(view.lines[""])
        positions = view.own(whole, positions)
        y = predictive.icdf(u, whole.along(basis, positions))
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])[:, None]
    quantiles = predictive.icdf(levels, at)
    if view.is_map:
        draw_map(ax, view.index, quantiles[2], f"median of {margin.name}")
        return
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(y))[:_MOST_DOTS]
    places = view.places(basis.decode(positions[rows]), rng.uniform(-0.3, 0.3, len(rows)))
    ax.plot(places, y[rows], ".", color=GREY, markersize=2, alpha=0.4, mew=0, zorder=0)
    for band, name in (([0, 4], None), ([1, 3], "median, 50% and 90%")):
        view.curve(ax, (view.index, quantiles[2], quantiles[band]), color=BLUE, label=name)
    # A far outlier would flatten all the rest.
    low, high = np.quantile(y, [0.005, 0.995])
    low, high = min(low, quantiles.min()), max(high, quantiles.max())
    room = 0.5 * (high - low)
    beyond = np.sum((y < low - room) | (y > high + room))
    if beyond and room:
        ax.set_ylim(max(low - room, y.min() - 0.1 * room), min(high + room, y.max() + 0.1 * room))
        ax.plot([], [], " ", label=f"{beyond} off the scale")
    view.finish(ax, margin.name)
    legend(ax, columns=2)


def _calibration(ax: Axes, margin: FittedMargin, y: np.ndarray, positions: np.ndarray) -> None:
    bins = margin.basis.bins(positions, BINS)
    levels, count = np.linspace(0, 1, 201), bins.max() + 1
    # The Dvoretzky-Kiefer-Wolfowitz bound, for the smallest bin.
    chance = np.sqrt(np.log(2 * count / _FALSE_ALARMS) / (2 * np.bincount(bins).min()))
    ax.axhspan(-chance, chance, color=PALE_GREY, linewidth=0, label="95% by chance")
    for number, u in pd.Series(margin.predictive().transform(y, positions, seed=0)).groupby(bins):
        excess = np.searchsorted(np.sort(u), levels, side="right") / len(u) - levels
        ax.plot(levels, excess, color=colormaps[SEQUENTIAL](0.9 * number / max(count - 1, 1)), lw=1)
    if count > 1:
        ax.lines[0].set_label("first bin of x")
        ax.lines[-1].set_label("last")
    reach = 1.1 * max(np.abs(ax.get_ylim()))
    ax.set(xlim=(0, 1), ylim=(-reach, reach))
    label(ax, x=f"u of {margin.name}", y="empirical CDF − u")
    legend(ax, columns=3)
