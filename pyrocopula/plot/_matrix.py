"""A vine's edges as a matrix."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.figure import Figure

from pyrocopula.models.vine import VineModel
from pyrocopula.plot._canvas import PALE_GREY, SEQUENTIAL, check_kind, panels
from pyrocopula.plot._text import (
    PLAIN,
    characters,
    label,
    shorten,
    shorten_all,
    size_in_inches,
    variable_name,
)

_MOST_ANNOTATED = 8
NAME_WIDTH = 24
_SMALLEST_FONT = 5.5


def vine_matrix(vine: Any, *, ax: Any = None) -> Figure:
    """A cell for each edge, with the variables in the vine's order. Grey edges are independent.

    The colour is the edge's strength in nats a row: −WAIC or, with groups, its held-out gain.
    Large cells name the mixture and its tree.

    Args:
        vine: a `VineModel`, or a whole model.
    """
    vine = getattr(vine, "vine", vine)
    check_kind("vine_matrix", vine, VineModel, "a VineModel or a JointModel")
    names = shorten_all(map(variable_name, vine.order), NAME_WIDTH)
    side, edges = len(names) - 1, vine.edges
    inches = max(2.4, 1.0 * side) if side <= _MOST_ANNOTATED else min(16.0, 4.5 + 0.07 * side)
    margin = 0.07 * max(map(len, names))
    figure, (panel,) = panels(ax, 1, (inches + margin + 1.5, inches + margin + 0.7))
    if side == 0:
        label(panel, title="A vine of one variable has no edges")
        panel.set_axis_off()
        return figure
    if ax is not None:
        inches = min(size_in_inches(panel))

    rank = {name: k for k, name in enumerate(vine.order)}
    ends = np.sort(edges[["first", "second"]].map(rank.get).to_numpy(int), axis=1)
    edges = edges.assign(
        column=ends[:, 0],
        row=ends[:, 1] - 1,
        strength=edges["gain"] if "gain" in edges else -edges["waic"],
    )
    strengths = np.full((side, side), np.nan)
    strengths[edges["row"], edges["column"]] = edges["strength"]
    corners = np.arange(side + 1) - 0.5
    lines: dict[str, Any] = {"edgecolors": "white", "linewidth": min(1.5, 12 / side)}
    triangle = np.ma.masked_equal(np.tri(side), 0)
    panel.pcolormesh(corners, corners, triangle, cmap=ListedColormap([PALE_GREY]), **lines)
    # A square-root scale keeps the many weak edges apart beside a few strong ones.
    scale = PowerNorm(0.5, 0, np.nanmax(strengths, initial=1e-3))
    cells = panel.pcolormesh(
        corners, corners, strengths, cmap=f"{SEQUENTIAL}_r", norm=scale, **lines
    )
    if len(edges):
        measure = "held-out gain" if "gain" in edges else "−WAIC"
        panel.figure.colorbar(
            cells,
            ax=panel,
            label=f"{measure}, nats a row",
            shrink=min(1.0, 4 / inches),
            pad=min(0.04, 0.15 / inches),
            extend="min" if (edges["strength"] < 0).any() else "neither",
        )
    if inches / side > 0.7:
        _annotate(panel, edges, cells, inches / side)
    name_variables(panel, names[:-1], names[1:], inches)
    label(panel, title=f"{len(edges)} of {side * (side + 1) // 2} edges dependent")
    return figure


def _annotate(ax: Axes, edges: pd.DataFrame, colours: ScalarMappable, inches: float) -> None:
    for edge in edges.itertuples():
        parts = edge.mixture.split("+")
        parts = parts if len(parts) <= 3 else [f"{len(parts)} elements"]
        lines = [shorten(part, characters(inches, 7.5)) for part in parts]
        dark = np.mean(colours.to_rgba(edge.strength)[:3]) < 0.42
        style = {"color": "white" if dark else "black", "fontsize": 7.5, **PLAIN}
        text = "\n".join([*lines, f"(tree {edge.tree})"])
        ax.text(edge.column, edge.row, text, ha="center", va="center", **style)


def name_variables(ax: Axes, across: list[str], down: list[str], inches: float) -> None:
    """Name every row and column, or every few once the font would be too small to read."""
    side = len(across)
    points = 0.75 * 72 * inches / side
    step = math.ceil(_SMALLEST_FONT / points)
    style = {"fontsize": min(9.0, points * step), **PLAIN}
    upright = max(map(len, across)) > characters(inches / side, 9) or side > _MOST_ANNOTATED
    ticks = range(0, side, step)
    ax.set_xticks(ticks, across[::step], rotation=90 * upright, **style)
    ax.set_yticks(ticks, down[::step], **style)
    ax.tick_params(length=0)
    ax.set(xlim=(-0.5, side - 0.5), ylim=(side - 0.5, -0.5))
    ax.spines[:].set_visible(False)
