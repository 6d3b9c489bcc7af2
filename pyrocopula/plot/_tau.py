"""Kendall's τ along x, for one pair or several."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from pyrocopula.checks import UserValues
from pyrocopula.models.pair import PairModel
from pyrocopula.plot._along import panel_size
from pyrocopula.plot._canvas import A_PAIR, GREY, MOST_LINES, check_kind, panels
from pyrocopula.plot._text import given_text, shorten_all, variable_name
from pyrocopula.plot._views import View, share_y, views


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
    seen = {name: views(pair.basis, x) for name, pair in named.items()}
    if len({tuple(view.basis.kind for view in own) for own in seen.values()}) > 1:
        raise ValueError("These pairs have different kinds of x. Draw each on a panel of its own.")
    # A map holds one pair, and any other panel all of them.
    shown: list[list[tuple[str, View]]] = []
    for alike in zip(*seen.values(), strict=True):
        both = list(zip(named, alike, strict=True))
        shown += [[one] for one in both] if alike[0].basis.axes == 2 else [both]
    first = shown[0][0][1].basis
    size = panel_size(first, 5.0 if len(shown) == 1 else 4.0, 3.2 + 0.15 * len(named))
    title = (
        next(iter(named))
        if len(named) == 1 and len(shown[0][0][1].lines) + len(shown) > 2
        else None
    )
    figure, axes = panels(ax, len(shown), size, title=title, pair=title and named[title])
    tables = [
        [{line: named[name].curves(at) for line, at in view.lines.items()} for name, view in both]
        for both in shown
    ]
    reach = max(t["tau"].abs().max() for own in tables for each in own for t in each.values())
    for panel, both, own in zip(axes, shown, tables, strict=True):
        if both[0][1].basis.axes != 2:
            panel.axhline(0, color=GREY, linewidth=0.6)
        curves = {
            ", ".join(filter(None, ["" if title else name, line])): (
                view.index,
                table["tau"],
                (table["tau_lower"], table["tau_upper"]),
            )
            for (name, view), each in zip(both, own, strict=True)
            for line, table in each.items()
        }
        both[0][1].draw(panel, curves, "Kendall's τ", reach)
    if ax is None:
        share_y(
            [panel for panel, both in zip(axes, shown, strict=True) if both[0][1].basis.axes != 2]
        )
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
    return {name + given_text(m): m for name, m in zip(shorten_all(keys, 60), models, strict=True)}
