"""A sum of terms as panels: each along one term, with the other covariates held."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pyrocopula.checks import UserValues, listing
from pyrocopula.covariates import Basis
from pyrocopula.plot._along import XAxis
from pyrocopula.plot._canvas import MOST_LINES, line_style
from pyrocopula.plot._maps import draw_map
from pyrocopula.plot._text import (
    characters,
    label,
    legend,
    shorten,
    shorten_all,
    size_in_inches,
    wrap,
)

Curve = tuple[Any, Any, Any]
"""An index of x, the values there, and their (lower, upper) band or None."""


@dataclass(frozen=True)
class View:
    """What one panel shows.

    Attributes:
        basis, index: the term along the panel, and its values there.
        lines: the whole model's x along each line, by its name: "" or such as "odor = A".
        held: the other covariates' values, in words.
    """

    basis: Basis
    index: pd.Index | None
    lines: dict[str, UserValues]
    held: str = ""

    def draw(self, ax: Axes, curves: Mapping[str, Curve], name: str, reach: Any = None) -> None:
        """Lines named for the legend; on a plane, the map of the one curve, within ±`reach`."""
        if self.basis.axes == 2:
            ((line, (index, values, _)),) = curves.items()
            title = ", ".join(filter(None, [name, line, self.held]))
            draw_map(ax, index, values, title, reach and (-reach, reach))
            return
        first, *others = (curve[0] for curve in curves.values())
        whole = replace(self, index=first if first is None else first.append(others))
        along, drawn = XAxis(whole.index, self.basis), len(ax.get_legend_handles_labels()[0])
        width, is_few = characters(size_in_inches(ax)[0] - 0.5, 8.5), len(curves) <= MOST_LINES
        for k, (line, (index, values, band)) in enumerate(curves.items()):
            # A leading space keeps a name that starts with an underscore in the legend.
            text = " " * line.startswith("_") + wrap(line, width, 3) if line and is_few else None
            shift, style = 0.6 * ((k + 0.5) / len(curves) - 0.5), line_style(drawn + k)
            along.curve(ax, index, values, band if is_few else None, shift, label=text, **style)
        whole.finish(ax)
        label(ax, y=name)
        if any(curves) and is_few:
            legend(ax, columns=int(np.clip(width // (max(map(len, curves)) + 7), 1, 3)))

    def finish(self, ax: Axes) -> None:
        XAxis(self.index, self.basis).finish(ax)
        if self.held:
            width = characters(size_in_inches(ax)[0], 10)
            held = wrap(f"({self.held})", width)
            held = "(others held)" if "…" in held and "…" not in self.held else held
            ax.xaxis.label.set_text(f"{ax.get_xlabel()}\n{held}")


def share_y(axes: list[Axes]) -> None:
    """One scale, on which a term that does nothing looks flat."""
    limits = [ax.get_ylim() for ax in axes]
    for ax in axes:
        ax.set_ylim(np.min(limits), np.max(limits))


def views(basis: Basis, x: UserValues = None, most: int = 1025, split: bool = True) -> list[View]:
    """A view for each term. With `split`, the labels of `by=` are lines of their curve's view.

    For a sum, x is a dict. One value holds a covariate there, in place of its median or its
    commonest label. Several values, or None, leave only the panels along such covariates.
    """
    if isinstance(x, Mapping | pd.DataFrame) and (unknown := set(x) - set(basis.names)):
        if isinstance(x, Mapping):
            raise ValueError(
                f"x names {listing(list(unknown))}, but the model has {listing(basis.names)}."
            )
        x = x.filter(basis.names)
    if len(basis.terms) == 1:
        is_free = x is None or (isinstance(x, Mapping) and all(v is None for v in x.values()))
        index = _plotted(basis, most) if is_free else basis.as_given(basis.own_columns(x))
        return [View(basis, index, {"": index})]
    if not isinstance(x, Mapping | pd.DataFrame | None):
        raise ValueError(f"This model depends on {listing(basis.names)}, so x must be a dict.")
    given = {} if x is None else dict(x.items())
    fixed = {name: v for name, v in given.items() if v is not None and np.ndim(v) == 0}
    typical: dict[str, Any] = {}
    for term in reversed(basis.terms):
        typical |= _by_name(term.decode(term.typical()))
    held = {name: fixed.get(name, typical[name][0]) for name in basis.names}
    splits = {t.names[:-1]: t.parts[1] for t in basis.terms if t.copies > 1 and split}  # type: ignore[attr-defined]
    free = given.keys() - fixed.keys()
    chosen = [t for t in basis.terms if t.copies == 1 and free & set(t.names)] or [
        t
        for t in basis.terms
        if t.copies == 1 and t.label not in {s.label for s in splits.values()}
    ]
    result = []
    for term in chosen:
        is_given = all(name in free and given[name] is not None for name in term.names)
        index = term.as_given(term.own_columns(given)) if is_given else _plotted(term, most)
        assert index is not None
        along, by = held | _by_name(index), splits.get(term.names)
        lines = {"": along}
        if by is not None and by.label not in fixed:
            labels = by.decode(by.nodes)
            texts = (f"{shorten(by.label, 16)} = {text}" for text in shorten_all(labels, 20))
            lines = {text: along | {by.label: v} for text, v in zip(texts, labels, strict=True)}
        shown = {*term.names, *(by.names if by and "" not in lines else ())}
        words = ", ".join(
            f"{shorten(n, 16)} = {_short(v)}" for n, v in held.items() if n not in shown
        )
        panels = [{name: line} for name, line in lines.items()] if term.axes == 2 else [lines]
        result += [View(term, index, own, words) for own in panels]
    return result


def _plotted(basis: Basis, most: int) -> pd.Index | None:
    return basis.plotted(most // 8 if basis.axes == 2 else most)


def _by_name(index: pd.Index) -> dict[str, Any]:
    return {name: index.get_level_values(name) for name in index.names}


def _short(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"
    return f"{value:%Y-%m-%d %H:%M}" if isinstance(value, pd.Timestamp) else shorten(value, 20)
