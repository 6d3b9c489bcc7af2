"""The panels to draw on: the user's axes, or a new figure's."""

import math
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyrocopula.plot._text import PLAIN, characters, say_given, wrap

# Okabe and Ito's palette, without its yellow, which is faint on white.
BLUE, VERMILION, *_ = PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9")
GREY, PALE_GREY = "#777777", "#ECECEC"
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"

_DASHES = ("-", "--", "-.", ":")
MOST_LINES = 12


def line_style(number: int) -> dict[str, Any]:
    """A colour and a dash, so that lines differ in grey print too."""
    return {"color": PALETTE[number % len(PALETTE)], "linestyle": _DASHES[number % len(_DASHES)]}


def panels(
    ax: Any,
    count: int,
    size: tuple[float, float],
    columns: int = 3,
    title: str | None = None,
    pair: object = None,
) -> tuple[Figure, list[Axes]]:
    """A figure and `count` axes. A new figure has panels of `size` inches, and gets the title.

    A user's axes get none, so the first of them says what the `pair` is given, if anything.
    """
    if ax is None:
        figure, axes = _new_figure(count, size, columns, title)
    else:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if not all(isinstance(item, Axes) for item in axes):
            raise ValueError("ax must be matplotlib axes, or an array of them, as from subplots().")
        if len(axes) != count:
            raise ValueError(
                f"This plot has {count} panel{'s' * (count != 1)}, but ax holds {len(axes)}. Pass "
                f"{count}, or leave ax out to get a new figure."
            )
        figure = axes[0].figure.figure  # that of a subfigure is the whole one
        say_given(axes[0], pair)
    figure._ipython_display_ = partial(_display_once, figure)  # type: ignore[attr-defined]
    return figure, axes


def _new_figure(
    count: int, size: tuple[float, float], columns: int, title: str | None
) -> tuple[Figure, list[Axes]]:
    # Importing pyplot is left until it is needed: a user's own axes may have no use for it.
    from matplotlib import pyplot

    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    width = size[0] * columns
    title = title and wrap(title, characters(width, 1.2 * matplotlib.rcParams["font.size"]), 4)
    headroom = 0.1 + 0.2 * len(title.splitlines()) if title else 0
    figure = pyplot.figure(figsize=(width, size[1] * rows + headroom), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.08, h_pad=0.06)  # type: ignore[union-attr, call-arg]
    if title:
        figure.suptitle(title, fontsize="large", **PLAIN)
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[k]) for k in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _display_once(figure: Figure) -> None:
    """A notebook shows a cell's value and then every open figure, so close one once it is shown."""
    from IPython.display import display
    from matplotlib import pyplot

    del figure._ipython_display_  # type: ignore[attr-defined]
    display(figure)
    if "inline" in matplotlib.get_backend():
        pyplot.close(figure)


def check_kind(plot: str, value: Any, kind: type | tuple[type, ...], wanted: str) -> None:
    """Refuse an argument of the wrong class, and say what the plot takes."""
    if not isinstance(value, kind):
        raise ValueError(f"plot.{plot} takes {wanted}, not {type(value).__name__}.")


A_PAIR = "a PairModel, from fit_pair or vine.pair(first, second)"
