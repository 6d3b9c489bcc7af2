"""Users' names on a figure: as plain text, and short enough to fit."""

import os
import textwrap
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text options under which a name such as "$a_1$" is shown as it is written."""

# A generous mean width of a character, as a share of the font's size.
_CHARACTER_WIDTH = 0.62


def shorten(name: object, width: int) -> str:
    """One printable line of at most `width` characters. The end stays: it often holds the unit."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(name)).split())
    if len(text) <= width:
        return text
    tail = (width - 1) // 2
    return f"{text[: width - 1 - tail]}…{text[len(text) - tail :]}"


def shorten_all(names: Iterable[object], width: int) -> list[str]:
    """Short names that differ from each other: in their own words, or else by their position."""
    texts = list(map(str, names))
    result = [shorten(text, width) for text in texts]
    for alike in _repeats(result):
        shared = os.path.commonprefix([texts[k] for k in alike])
        head, start = shorten(shared[: width // 3], width), max(0, len(shared) - width // 4)
        for k in alike:
            rest = shorten(texts[k][start:], len(texts[k]))
            result[k] = f"{head}…{rest}" if start > len(head) else shorten(texts[k], len(texts[k]))
            result[k] = result[k] if len(result[k]) <= width else result[k][: width - 1] + "…"
    for alike in _repeats(result):
        for k in alike:
            result[k] = f"{shorten(texts[k], width - len(str(k)) - 3)} [{k}]"
    return result


def _repeats(texts: list[str]) -> list[list[int]]:
    """The positions of each text that occurs more than once."""
    positions = defaultdict(list)
    for k, text in enumerate(texts):
        positions[text].append(k)
    return [alike for alike in positions.values() if len(alike) > 1]


def wrap(name: object, width: int, lines: int = 2) -> str:
    """At most `lines` lines of `width` characters."""
    attempts = (textwrap.wrap(shorten(name, kept), width) for kept in range(width * lines, 0, -1))
    return "\n".join(next(parts for parts in attempts if len(parts) <= lines))


def joined(*parts: str) -> str:
    """Those that are not empty, with commas between."""
    return ", ".join(filter(None, parts))


def characters(inches: float, points: float) -> int:
    """How many characters of a font fit in a length."""
    return max(8, int(72 * inches / (_CHARACTER_WIDTH * points)))


def size_in_inches(ax: Axes) -> tuple[float, float]:
    """A panel's width and height."""
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def label(ax: Axes, x: object = None, y: object = None, title: object = None) -> None:
    """Set the labels that are given, wrapped to the panel's size."""
    width, height = size_in_inches(ax)
    points = ax.xaxis.label.get_fontproperties().get_size_in_points()
    if x is not None:
        ax.set_xlabel(wrap(x, characters(width, points)), **PLAIN)
    if y is not None:
        ax.set_ylabel(wrap(y, characters(height, points)), **PLAIN)
    if title is not None:
        ax.set_title(wrap(title, characters(width, points), 3), fontsize=points, **PLAIN)


def legend(ax: Axes, columns: int = 1, **options: Any) -> None:
    """A legend above the panel, where it hides no data."""
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2, "borderpad": 0}
    style = {"frameon": False, "fontsize": "small", "columnspacing": 1.2, "labelspacing": 0.2}
    chosen: dict[str, Any] = place | style | options
    for text in ax.legend(ncols=columns, **chosen).get_texts():
        text.update(PLAIN)


def variable_name(name: object) -> str:
    """The columns of an array have numbers for names."""
    return name if isinstance(name, str) else f"column {name}"


def given_text(pair: Any) -> str:
    """For an edge of a later tree, such as ", given cell_2 and speed"."""
    names = shorten_all(map(variable_name, getattr(pair, "given", ())), 24)
    names = names if len(names) <= 3 else [*names[:2], f"{len(names) - 2} more"]
    listed = " and ".join(filter(None, [joined(*names[:-1]), *names[-1:]]))
    return listed and f", given {listed}"


def pair_name(pair: Any) -> str:
    """Such as "cell_1 and speed, given cell_2"."""
    return " and ".join(shorten_all(map(variable_name, pair.names), 40)) + given_text(pair)


def say_given(ax: Axes, pair: Any) -> None:
    """Write it in a corner of the panel."""
    if text := given_text(pair)[2:]:
        style: dict[str, Any] = {"ha": "right", "va": "bottom", "fontsize": "small", **PLAIN}
        box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        text = wrap(text, characters(size_in_inches(ax)[0], 8.5))
        ax.text(0.98, 0.02, text, transform=ax.transAxes, bbox=box, **style)
