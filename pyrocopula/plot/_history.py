"""How a pair's mixture was chosen."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pyrocopula.models.pair import PairModel
from pyrocopula.plot._canvas import A_PAIR, BLUE, GREY, PALE_GREY, VERMILION, check_kind, panels
from pyrocopula.plot._text import PLAIN, label, legend, pair_name, shorten, size_in_inches


def history(pair: PairModel, *, ax: Any = None) -> Figure:
    """Every mixture that the search tried, in order, with its score, and why it stopped.

    The score is the gain over independence in nats a row: −WAIC over independent units. With
    groups, a square is the chosen mixture's `gain`, ± a standard error.
    """
    check_kind("history", pair, PairModel, A_PAIR)
    table = pair.history
    if table.empty:
        raise ValueError(
            "This pair has no history: it is unfitted, or an independent edge of a vine. "
            "vine.edges lists those that have one."
        )
    names = [
        shorten(f"{step.action} → {step.mixture}", 64) + ", constant" * ("constant" in step.note)
        for step in table.itertuples()
    ]
    size = (5.2 + 0.07 * max(map(len, names)), 1.5 + 0.21 * len(table))
    title = f"{pair_name(pair)}: {table['note'].iloc[-1]}"
    figure, (panel,) = panels(ax, 1, size, title=title, pair=pair)
    gain, rows, grouped = -table["score"].to_numpy(), np.arange(len(table)), "gain_se" in table
    if grouped:
        bars: dict[str, Any] = {"color": GREY, "markersize": 4, "linewidth": 1, "zorder": 1}
        panel.errorbar(
            table["gain"], rows, None, table["gain_se"], "s", label="gain ± s.e.", **bars
        )
    chosen = rows == rows[-1]
    unfinished = table["note"].str.startswith(("left unfinished", "not converged")).to_numpy()
    marks: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "tried": (~chosen & ~unfinished, {"color": BLUE, "marker": "o"}),
        "unfinished": (unfinished, {"color": BLUE, "marker": "o", "markerfacecolor": "white"}),
        "chosen": (chosen, {"color": VERMILION, "marker": "D"}),
    }
    for name, (shown, style) in marks.items():
        if shown.any():
            panel.plot(gain[shown], rows[shown], linestyle="none", label=name, **style)
    panel.axvline(gain[-1], color=VERMILION, linewidth=0.8, linestyle=":")
    points = min(8.5, 0.9 * 72 * size_in_inches(panel)[1] / len(table))
    panel.set_yticks(rows, names, fontsize=points, **PLAIN)
    panel.set(ylim=(len(table) - 0.5, -0.5), axisbelow=True)
    panel.grid(axis="y", color=PALE_GREY)
    panel.locator_params(axis="x", nbins=5)
    label(panel, x=f"{'gain on new groups' if grouped else '−WAIC'}, nats a row")
    legend(panel, columns=4)
    return figure
