"""Tuning curves: each column's mean along x."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from pyrocopula.checks import UserValues
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.models.margin import Margin
from pyrocopula.plot._along import XAxis, panel_size
from pyrocopula.plot._canvas import BLUE, MOST_LINES, line_style, panels
from pyrocopula.plot._maps import MAP_SIZE, draw_map
from pyrocopula.plot._text import label, legend, legend_names, shorten_all
from pyrocopula.tables.names import find_column

_MOST_PANELS = 64
# Normal scores at which to take quantiles. Fine steps keep a count's mean smooth.
_SCORES = np.linspace(-4.5, 4.5, 1801)


def tuning(model: Any, columns: UserValues = None, *, ax: Any = None) -> Figure:
    """Each column's mean along x, in a band that holds the middle half of its values.

    Args:
        model: a whole model, the result of `pairwise`, or one `Margin`.
        columns: those to show; by default all, up to 64.
        ax: a panel for each column. Or one panel, on which up to 12 means are overlaid.
    """
    margins = {model.name: model} if isinstance(model, Margin) else getattr(model, "margins", None)
    if not isinstance(margins, dict):
        kinds = "a JointModel, a Margin or the result of pairwise"
        raise ValueError(f"plot.tuning takes {kinds}, not {type(model).__name__}.")
    columns = margins if columns is None else [columns] if np.isscalar(columns) else columns
    chosen = [margins[find_column(name, margins)].fitted for name in columns]
    basis = model.basis
    is_overlaid = isinstance(ax, Axes) and len(chosen) > 1 and basis.axes != 2
    most = MOST_LINES if is_overlaid else _MOST_PANELS
    if not 0 < len(chosen) <= most:
        raise ValueError(
            f"From 1 to {most} columns stay readable, not {len(chosen)}. Pass columns=."
        )
    index, is_small = basis.plotted(257), len(chosen) > 9
    size = (
        MAP_SIZE
        if basis.axes == 2
        else panel_size(basis, *((2.0, 1.7) if is_small else (3.4, 2.6)))
    )
    across = int(np.ceil(np.sqrt(len(chosen)))) if is_small else 3
    figure, axes = panels(ax, 1 if is_overlaid else len(chosen), size, across)
    names = [margin.name for margin in chosen]
    names = legend_names(names) if is_overlaid else shorten_all(names, 20 if is_small else 36)
    for k, (name, margin) in enumerate(zip(names, chosen, strict=True)):
        mean, band = _mean_and_quartiles(margin, basis.encode(index))
        if basis.axes == 2:
            draw_map(axes[k], index, mean, f"mean of {name}")
        elif is_overlaid:
            XAxis(index, basis).curve(axes[0], index, mean, label=name, **line_style(k))
        else:
            XAxis(index, basis).curve(axes[k], index, mean, band, color=BLUE)
            label(axes[k], y=name)
    for panel in axes if basis.axes != 2 else ():
        XAxis(index, basis).finish(panel)
    if is_overlaid:
        label(axes[0], y="mean")
        legend(axes[0], columns=3)
    return figure


def _mean_and_quartiles(
    margin: FittedMargin, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    levels = np.concatenate([[0.25, 0.75], ndtr(_SCORES)])
    quantiles = margin.predictive().icdf(levels[:, None], positions)
    return np.average(quantiles[2:], axis=0, weights=np.exp(-(_SCORES**2) / 2)), quantiles[:2]
