"""Every plain pair as a signed matrix, with its tests."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pyrocopula.api.pairs import Pairs
from pyrocopula.checks import UserValues, find_variable
from pyrocopula.plot._canvas import DIVERGING, GREY, check_kind, panels
from pyrocopula.plot._matrix import NAME_WIDTH, name_variables
from pyrocopula.plot._text import label, legend, shorten_all, size_in_inches

# For each test: whether it is marked above the diagonal, its mark, and what that means.
_MARKS = {
    "q_dependent": (False, "o", "below: dependent"),
    "q_varies": (True, "x", "above: varies"),
    "q_differs": (True, "s", "above: differs"),
}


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

    Args:
        pairs: the result of `pairwise`.
        x: one value, at which to show τ. By default it is averaged over the rows.
        q: the false discovery rate of the marks.
        columns: those to show, in the order wanted.
    """
    check_kind("pair_matrix", pairs, Pairs, "the result of pairwise")
    if not 0 < q <= 1:
        raise ValueError(f"q must be above 0 and at most 1, such as 0.05, not {q!r}.")
    chosen = [
        pairs.names[find_variable(name, pairs.names)]
        for name in (pairs.names if columns is None else columns)
    ]
    if len(set(chosen)) < max(2, len(chosen)):
        raise ValueError("columns must name two or more different columns.")
    count, names = len(chosen), shorten_all(chosen, NAME_WIDTH)
    values = np.ma.masked_invalid(pairs.matrix(x).loc[chosen, chosen].to_numpy())
    values[np.diag_indices(count)] = np.ma.masked
    inches, margin = min(16.0, 3.4 + 0.075 * count), 0.07 * max(map(len, names))
    figure, (panel,) = panels(ax, 1, (inches + margin + 1.3, inches + margin + 0.7))
    inches = inches if ax is None else min(size_in_inches(panel))
    # The darkest colours would hide the marks.
    reach = min(1.0, 1.3 * max(0.05, np.abs(values.filled(0)).max()))
    corners, colours = np.arange(count + 1) - 0.5, colormaps[DIVERGING].with_extremes(bad=GREY)
    cells = panel.pcolormesh(corners, corners, values, cmap=colours, vmin=-reach, vmax=reach)
    meaning = "Kendall's τ" + ", averaged over x" * (x is None and not pairs.basis.is_constant)
    panel.figure.colorbar(cells, ax=panel, label=meaning, shrink=min(1.0, 4 / inches), pad=0.03)

    table = pairs.summary()
    places = table[["first", "second"]].map({name: k for k, name in enumerate(chosen)}.get)
    shown = places.notna().all(axis=1)
    table, ends = table[shown], np.sort(places[shown].to_numpy(int), axis=1)
    size, handles = min(7.0, 0.42 * 72 * inches / count), []
    for test, (is_above, marker, text) in _MARKS.items():
        if test in table and table[test].notna().any():
            early, late = ends[table[test] <= q].T
            style: dict[str, Any] = {"marker": marker, "linestyle": "none", "color": "black"}
            style |= {"mew": min(1.0, size / 5), "mfc": "none" if is_above else "black"}
            own = size * {"o": 0.7, "x": 1, "s": 1.5}[marker]
            panel.plot(*((late, early) if is_above else (early, late)), ms=own, **style)
            handles.append(Line2D([], [], ms=4, label=f"{text} ({len(early):,})", **style))
    name_variables(panel, names, names, inches)
    if x is not None and not pairs.basis.is_constant:
        at = pairs.basis.as_given(pairs.basis.own_columns(x)).to_frame().iloc[0]
        label(panel, x="τ at " + ", ".join(f"{name} = {value}" for name, value in at.items()))
    title = f"q ≤ {q:g}, of {len(table):,} pairs"
    legend(panel, columns=2, handles=handles, title=title, alignment="left", title_fontsize="small")
    return figure
