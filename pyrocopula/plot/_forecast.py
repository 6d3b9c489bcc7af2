"""A forecast's paths, as a fan."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pyrocopula.checks import UserValues
from pyrocopula.plot._canvas import BLUE, panels
from pyrocopula.plot._text import label, legend, shorten_all
from pyrocopula.tables.names import find_column

_MOST_PANELS = 16
_SHARES = {0.98: 0.15, 0.9: 0.25, 0.5: 0.45}  # of the paths, with the opacity of their band


def forecast(
    paths: pd.DataFrame,
    past: pd.DataFrame | None = None,
    columns: UserValues = None,
    *,
    ax: Any = None,
) -> Figure:
    """Each column's median at each step ahead, within bands of 50%, 90% and 98% of the paths.

    Args:
        paths: the result of `SeriesModel.forecast`.
        past: the rows before it. The last three times as many as it has steps are drawn.
        columns: those to show; by default all, up to 16 panels.
    """
    if not isinstance(paths, pd.DataFrame) or list(paths.index.names) != ["draw", "step"]:
        raise ValueError("plot.forecast takes the result of model.forecast(past, steps).")
    columns = paths if columns is None else [columns] if np.isscalar(columns) else columns
    names = [find_column(name, paths.columns) for name in columns]
    if not 0 < len(names) <= _MOST_PANELS:
        raise ValueError(
            f"1 to {_MOST_PANELS} columns stay readable, not {len(names)}. Pass columns=."
        )
    figure, axes = panels(ax, len(names), (3.6, 2.6), 3 if len(names) < 10 else 4)
    for panel, name, text in zip(axes, names, shorten_all(names, 30), strict=True):
        by_step = _numbers(paths[name]).groupby("step")
        median = by_step.median()
        for share, opacity in _SHARES.items():
            ends = (by_step.quantile(0.5 + side * share / 2) for side in (-1, 1))
            style: dict[str, Any] = {
                "color": BLUE,
                "alpha": opacity,
                "linewidth": 6 * (len(median) == 1),
            }
            panel.fill_between(median.index, *ends, label=f"{share:.0%}", **style)
        panel.plot(median, color=BLUE, label="median", marker="o" * (len(median) == 1))
        if past is not None:
            before = _numbers(past[find_column(name, past.columns)])[-max(20, 3 * len(median)) :]
            panel.plot(np.arange(1 - len(before), 1), before, color="black", linewidth=1)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        label(panel, x="steps ahead", y=text)
    legend(axes[0], 4)
    return figure


def _numbers(column: pd.Series) -> pd.Series:
    is_labels = isinstance(column.dtype, pd.CategoricalDtype)
    return column.cat.codes.where(column.notna()) if is_labels else column.astype(float)
