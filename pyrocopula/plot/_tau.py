"""Kendall's τ along x, for one pair or several."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from pyrocopula.checks import UserValues
from pyrocopula.models.pair import PairModel
from pyrocopula.plot._along import XAxis, panel_size
from pyrocopula.plot._canvas import A_PAIR, GREY, MOST_LINES, check_kind, line_style, panels
from pyrocopula.plot._maps import MAP_SIZE, draw_map
from pyrocopula.plot._text import (
    characters,
    given_text,
    label,
    legend,
    legend_names,
    shorten_all,
    size_in_inches,
    variable_name,
    wrap,
)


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
        x: where to draw. By default, over each pair's training range.
        ax: one panel. Lines that are on it already stay, and the new ones get other colours. On a
            plane, a panel for each pair.
    """
    named = _named(pairs)
    basis = next(iter(named.values())).basis
    if any((p.basis.kind, p.basis.width) != (basis.kind, basis.width) for p in named.values()):
        raise ValueError("These pairs have different kinds of x. Draw each on a panel of its own.")
    x = [x] if basis.is_single(x) else x
    curves = {
        name: pair.curves(pair.basis.plotted() if x is None else x) for name, pair in named.items()
    }
    if basis.axes == 2:
        figure, axes = panels(ax, len(named), MAP_SIZE)
        reach = max(table["tau"].abs().max() for table in curves.values())
        for panel, (name, table) in zip(axes, curves.items(), strict=True):
            draw_map(panel, table.index, table["tau"], f"τ of {name}", (-reach, reach))
        return figure
    figure, (panel,) = panels(ax, 1, panel_size(basis, 5.0, 3.0 + 0.15 * len(named)))
    first, *others = (table.index for table in curves.values())
    along = XAxis(first.append(others), basis)
    drawn = len(panel.get_legend_handles_labels()[0])
    panel.axhline(0, color=GREY, linewidth=0.6)
    width = characters(size_in_inches(panel)[0] - 0.5, 8.5)
    for k, (name, table) in enumerate(curves.items()):
        band = table["tau_lower"], table["tau_upper"]
        shift = 0.6 * ((k + 0.5) / len(curves) - 0.5)
        along.curve(
            panel,
            table.index,
            table["tau"],
            band,
            shift,
            label=" " * name.startswith(" ") + wrap(name, width, 3),
            **line_style(drawn + k),
        )
    along.finish(panel)
    label(panel, y="Kendall's τ")
    legend(panel, columns=1 + (2 * max(map(len, curves)) + 8 < width))
    return figure


def _named(pairs: Any) -> dict[str, PairModel]:
    is_dict = isinstance(pairs, Mapping)
    models = list(pairs.values()) if is_dict else pairs if isinstance(pairs, Sequence) else [pairs]
    if not 0 < len(models) <= MOST_LINES:
        raise ValueError(f"plot.tau draws 1 to {MOST_LINES} pairs, not {len(models)}.")
    for model in models:
        check_kind("tau", model, PairModel, f"{A_PAIR}, or a list or dict of those")
    keys = (
        list(pairs)
        if is_dict
        else [" and ".join(shorten_all(map(variable_name, m.names), 28)) for m in models]
    )
    return {name + given_text(m): m for name, m in zip(legend_names(keys), models, strict=True)}
