"""Matrices with a cell for each pair: a vine's edges, and every plain pair with its tests."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pyrocopula.api.pairs import Pairs
from pyrocopula.checks import UserValues, find_variable
from pyrocopula.models.vine import VineModel, hidden_roots
from pyrocopula.plot._canvas import DIVERGING, GREY, PALE_GREY, SEQUENTIAL, check_kind, panels
from pyrocopula.plot._text import (
    PLAIN,
    characters,
    label,
    legend,
    shorten,
    shorten_all,
    size_in_inches,
    variable_name,
)

_MOST_ANNOTATED, _MOST_MARKED = 8, 120
_NAME_WIDTH = 24
_SMALLEST_FONT = 5.5
# For each test: whether it is marked above the diagonal, its mark, and what that means.
_MARKS = {
    "q_dependent": (False, "o", "below: dependent"),
    "q_varies": (True, "x", "above: varies"),
    "q_differs": (True, "s", "above: differs"),
}


def vine_matrix(vine: Any, *, ax: Any = None) -> Figure:
    """A cell for each edge, with the variables in the vine's order. Grey edges are independent.

    The colour is the edge's strength in nats a row: −WAIC or, with groups, its gain on new ones.
    Large cells name the mixture and its tree.

    Args:
        vine: a `VineModel`, or a whole model.
    """
    vine = getattr(vine, "vine", vine)
    check_kind("vine_matrix", vine, VineModel, "a VineModel or a JointModel")
    names = shorten_all(map(variable_name, vine.order), _NAME_WIDTH)
    side, edges = len(names) - 1, vine.edges
    inches = max(2.4, 1.0 * side) if side <= _MOST_ANNOTATED else min(16.0, 4.5 + 0.07 * side)
    figure, panel, inches = _square(ax, names, inches)
    if side == 0:
        label(panel, title="A vine of one variable has no edges")
        panel.set_axis_off()
        return figure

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
    lines = lines if side <= _MOST_MARKED else {"rasterized": True}
    triangle = np.ma.masked_equal(np.tri(side), 0)
    panel.pcolormesh(corners, corners, triangle, cmap=ListedColormap([PALE_GREY]), **lines)
    # A square-root scale keeps the many weak edges apart beside a few strong ones.
    scale = PowerNorm(0.5, 0, np.nanmax(strengths, initial=1e-3))
    cells = panel.pcolormesh(
        corners, corners, strengths, cmap=f"{SEQUENTIAL}_r", norm=scale, **lines
    )
    if len(edges):
        measure = "gain on new groups" if "gain" in edges else "−WAIC"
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
    _name_variables(panel, names[:-1], names[1:], inches)
    label(
        panel,
        title=f"{len(edges)} of {side * (side + 1) // 2} edges dependent"
        + "".join(f", given {text}" for text in hidden_roots(vine)),
    )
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


def pair_matrix(
    pairs: Pairs,
    x: UserValues = None,
    *,
    q: float = 0.05,
    columns: UserValues = None,
    ax: Any = None,
) -> Figure:
    """Each pair's τ, red if positive and blue if negative, marked where its tests find something.

    Below the diagonal, dots mark the dependent pairs. Above it, crosses mark those that vary with
    x, and squares those that differ between the labels of `by=`. The tests are over all x.
    Past 120 columns marks would hide the colours. Pairs that a test does not declare are then
    blank, and by default columns that have like pairs are put side by side. For directed pairs
    the row leads the column, and all marks lie in the pair's own cell.

    Args:
        pairs: the result of `pairwise`.
        x: one value, at which to show τ. By default it is averaged over the rows.
        q: the false discovery rate of the marks.
        columns: those to show, in the order wanted.
    """
    check_kind("pair_matrix", pairs, Pairs, "the result of pairwise")
    if not 0 < q <= 1:
        raise ValueError(f"q must be above 0 and at most 1, such as 0.05, not {q!r}.")
    wanted = pairs.names if columns is None else columns
    chosen = [pairs.names[find_variable(name, pairs.names)] for name in wanted]
    if len(set(chosen)) < max(2, len(chosen)):
        raise ValueError("columns must name two or more different columns.")
    if columns is None and len(chosen) > _MOST_MARKED:
        chosen = [chosen[k] for k in _clustered(pairs.matrix().fillna(0).to_numpy())]
    count, names = len(chosen), shorten_all(chosen, _NAME_WIDTH)
    values = np.ma.masked_invalid(pairs.matrix(x).loc[chosen, chosen].to_numpy())
    values[np.diag_indices(count)] = np.ma.masked
    figure, panel, inches = _square(
        ax, names, min(10.0 if count > _MOST_MARKED else 16.0, 3.4 + 0.075 * count)
    )
    table = pairs.summary()
    numbers = {name: k for k, name in enumerate(chosen)}
    places = pd.concat([table[side].map(numbers) for side in ("first", "second")], axis=1)
    shown = places.notna().all(axis=1)
    table, ends = table[shown], places[shown].to_numpy(int)
    ends = ends[:, ::-1] if pairs.lag else np.sort(ends, axis=1)
    tests = [test for test in _MARKS if test in table and table[test].notna().any()]
    # The darkest colours would hide the marks. Among very many pairs, a few would set the scale.
    sizes = np.abs(values.filled(0))
    reach = min(1.0, 1.3 * sizes.max() if count <= _MOST_MARKED else np.quantile(sizes, 0.99))
    if count > _MOST_MARKED:
        values[tuple(ends[table["q_dependent"] > q].T[::-1])] = 0
        changes = table[[test for test in tests if _MARKS[test][0]]]
        changes = changes.iloc[:, :0] if pairs.lag else changes
        values[tuple(ends[(changes > q).all(axis=1) & bool(len(changes.columns))].T)] = 0
    corners, colours = np.arange(count + 1) - 0.5, colormaps[DIVERGING].with_extremes(bad=GREY)
    cells: ScalarMappable
    scale: dict[str, Any] = {"vmin": -max(reach, 0.065), "vmax": max(reach, 0.065), "cmap": colours}
    if count > _MOST_MARKED:
        cells = panel.imshow(values, aspect="auto", **scale)
    else:
        cells = panel.pcolormesh(corners, corners, values, **scale)
    meaning = "Kendall's τ" + ", averaged over x" * (x is None and not pairs.basis.is_constant)
    panel.figure.colorbar(cells, ax=panel, label=meaning, shrink=min(1.0, 4 / inches), pad=0.03)

    size, handles = min(7.0, 0.42 * 72 * inches / count), []
    for test in tests:
        (is_above, marker, text), (early, late) = _MARKS[test], ends[table[test] <= q].T
        text = text.partition(": ")[2] if pairs.lag else text
        style: dict[str, Any] = {"marker": marker, "linestyle": "none", "color": "black"}
        style |= {"mew": min(1.0, size / 5), "mfc": "none" if is_above else "black"}
        if count <= _MOST_MARKED:
            own = size * {"o": 0.7, "x": 1, "s": 1.5}[marker]
            panel.plot(
                *((late, early) if is_above and not pairs.lag else (early, late)), ms=own, **style
            )
        handles.append(
            Line2D(
                [], [], ms=4 * (count <= _MOST_MARKED), label=f"{text} ({len(early):,})", **style
            )
        )
    _name_variables(panel, names, names, inches)
    if x is not None and not pairs.basis.is_constant:
        at = pairs.basis.as_given(pairs.basis.own_columns(x)).to_frame().iloc[0]
        label(panel, x="τ at " + ", ".join(f"{name} = {value}" for name, value in at.items()))
    if pairs.lag:
        label(panel, y=f"leads, by {pairs.lag} row{'s' * (pairs.lag > 1)}")
    title = f"q ≤ {q:g}, of {len(table):,} pairs"
    legend(panel, columns=2, handles=handles, title=title, alignment="left", title_fontsize="small")
    return figure


def _clustered(taus: np.ndarray) -> np.ndarray:
    """An order in which columns with like rows of τ are neighbours."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    return leaves_list(linkage(taus - np.eye(len(taus)), "ward"))


def _square(ax: Any, names: list[str], inches: float) -> tuple[Figure, Axes, float]:
    """A panel with room for the names and a colour bar, and the length of its side."""
    side = inches + 0.07 * max(map(len, names))
    figure, (panel,) = panels(ax, 1, (side + 1.5, side + 0.7))
    return figure, panel, inches if ax is None else min(size_in_inches(panel))


def _name_variables(ax: Axes, across: list[str], down: list[str], inches: float) -> None:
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
