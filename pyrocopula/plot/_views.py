"""Curves along any x, as panels: one for each term, with the other covariates held."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pyrocopula.checks import UserValues, listing
from pyrocopula.covariates import Basis
from pyrocopula.covariates.terms import Deviations
from pyrocopula.plot._canvas import MOST_LINES, line_style
from pyrocopula.plot._maps import draw_map
from pyrocopula.plot._text import (
    PLAIN,
    characters,
    joined,
    label,
    legend,
    shorten,
    shorten_all,
    size_in_inches,
    wrap,
)

Curve = tuple[Any, Any, Any]
"""An index of x, the values there, and their (lower, upper) band or None."""

_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


@dataclass(frozen=True)
class View:
    """What one panel shows: numbers, dates, a circle, labels, a plane, or no x at all.

    Attributes:
        basis, index: the term along the panel, and the values that its axis must hold.
        lines: the whole model's x along each line, by its name: "" or such as "odor = A".
        held: the other covariates' values, in words.
    """

    basis: Basis
    index: Any
    lines: dict[str, UserValues] = field(default_factory=dict)
    held: str = ""

    @property
    def is_map(self) -> bool:
        return self.basis.axes == 2

    @property
    def is_discrete(self) -> bool:
        return not self.basis.axes

    @property
    def _unit(self) -> str:
        """Of durations."""
        span = np.abs(self.index.total_seconds()).max()
        return next((unit for unit, size in _SECONDS.items() if span >= 3 * size), "seconds")

    def own(self, whole: Basis, positions: np.ndarray) -> np.ndarray:
        """Its term's part of the whole model's positions."""
        return next(own for term, own in whole.each_term(positions) if term is self.basis)

    def panel_size(self, width: float, height: float) -> tuple[float, float]:
        """The size of a panel, with more room if x has many or long labels."""
        if not (basis := self.basis).is_labels:
            return width, height
        longest = max(map(len, shorten_all(basis.decode(basis.nodes), 16)))
        upright = (longest + 1) * basis.size > characters(0.7 * width, 9)
        return max(width, min(6.0, 1 + 0.22 * basis.size)), height + 0.08 * longest * upright

    def places(self, index: Any, shift: Any = 0) -> np.ndarray:
        """Where these values of x lie on the axis. Only those of a discrete x move by `shift`."""
        if self.basis.is_constant:
            return np.zeros(1 if index is None else len(index)) + shift
        if self.basis.is_labels:
            return self.index.unique().get_indexer(index).astype(float) + shift
        if isinstance(index, pd.TimedeltaIndex):
            return index.total_seconds().to_numpy() / _SECONDS[self._unit]
        # Dates stay dates, so that users can add their own to the axes.
        if isinstance(index, pd.DatetimeIndex):
            return (index if index.tz is None else index.tz_convert(None)).to_numpy()
        return index.to_numpy(float)

    def curve(self, ax: Axes, curve: Curve, shift: float = 0, **style: Any) -> None:
        """A line in its band; for a discrete x, dots with bars."""
        index, value, band = curve
        places = self.places(index, shift)
        order = np.argsort(places, kind="stable")
        places, value = places[order], np.atleast_1d(value)[order]
        band = None if band is None else np.reshape(band, (2, -1))[:, order]
        if self.is_discrete or len(places) == 1:
            ax.plot(places, value, **{"marker": "o", **style, "linestyle": "none"})
            if band is not None:
                ax.vlines(places, *band, color=style["color"], alpha=0.45, linewidth=3)
            return
        ax.plot(places, value, **style)
        if band is not None:
            ax.fill_between(places, *band, color=style["color"], alpha=0.2, linewidth=0)

    def draw(
        self, ax: Axes, curves: Mapping[str, Curve], name: str, limits: Any = None, style: int = 0
    ) -> None:
        """Lines named for the legend, from that `style` on; or one map, coloured within limits."""
        if self.is_map:
            ((line, (index, values, _)),) = curves.items()
            draw_map(ax, index, values, joined(name, line, self.held), limits)
            return
        first, *others = (curve[0] for curve in curves.values())
        whole = replace(self, index=first if first is None else first.append(others))
        style += len(ax.get_legend_handles_labels()[0])
        width, is_few = characters(size_in_inches(ax)[0] - 0.5, 8.5), len(curves) <= MOST_LINES
        for k, (line, (index, values, band)) in enumerate(curves.items()):
            # A leading space keeps a name that starts with an underscore in the legend.
            text = " " * line.startswith("_") + wrap(line, width, 3) if line and is_few else None
            shift, shown = 0.6 * ((k + 0.5) / len(curves) - 0.5), band if is_few else None
            whole.curve(ax, (index, values, shown), shift, label=text, **line_style(style + k))
        whole.finish(ax, name)
        if any(curves) and is_few:
            legend(ax, columns=int(np.clip(width // (max(map(len, curves)) + 7), 1, 3)))

    def finish(self, ax: Axes, y: object) -> None:
        """Name both axes, and set the ticks and limits of x."""
        label(ax, y=y)
        if self.basis.is_constant:
            ax.set(xticks=[], xlim=(-0.5, 0.5), xlabel="constant: there is no x")
            return
        index, width = self.index, size_in_inches(ax)[0]
        name, period = "x" if index.name is None else index.name, getattr(self.basis, "period", 0)
        label(ax, x=f"{name} ({self._unit})" if isinstance(index, pd.TimedeltaIndex) else name)
        if self.held:
            held = wrap(f"({self.held})", characters(width, 10))
            held = "(others held)" if "…" in held and "…" not in self.held else held
            ax.xaxis.label.set_text(f"{ax.get_xlabel()}\n{held}")
        ax.margins(x=0.01)
        if self.basis.is_labels:
            _label_ticks(ax, index.unique(), width)
        elif isinstance(index, pd.DatetimeIndex):
            locator = dates.AutoDateLocator(index.tz, minticks=2, maxticks=max(6, int(1.5 * width)))
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, index.tz))
        elif period and np.abs(index / period - 0.5).max() < 0.501:
            ticks = np.linspace(0, period, 5)
            radians = math.isclose(period, 2 * math.pi, rel_tol=1e-3)
            ax.set_xticks(ticks, ["0", "π/2", "π", "3π/2", "2π"] if radians else None)
        else:
            ax.xaxis.set_major_locator(MaxNLocator(max(4, int(1.4 * width)), steps=[1, 2, 5, 10]))


def _label_ticks(ax: Axes, labels: pd.Index, width: float) -> None:
    texts = shorten_all(labels, 16)
    step = math.ceil(len(texts) / max(1, 6 * width))
    crowded = (max(map(len, texts)) + 1) * len(texts) > characters(width, 9)
    options = {"rotation": 90 if crowded else 0, "fontsize": "small", **PLAIN}
    ax.set_xticks(range(0, len(texts), step), texts[::step], **options)
    ax.set_xlim(-0.5, len(texts) - 0.5)


def share_y(axes: Sequence[Axes]) -> None:
    """One scale for all but the maps, on which a term that does nothing looks flat."""
    limits = {ax: ax.get_ylim() for ax in axes if not ax.images}
    for ax in limits:
        ax.set_ylim(np.min([*limits.values()]), np.max([*limits.values()]))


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
    crossed = (term.parts for term in basis.terms if isinstance(term, Deviations) and split)
    splits = {t.names: by for t, by in crossed if by.is_labels and by.names != basis.terms[0].names}
    free = given.keys() - fixed.keys()
    plain = [term for term in basis.terms if term.copies == 1]
    chosen = [term for term in plain if free & set(term.names)]
    chosen = chosen or [t for t in plain if t.label not in {by.label for by in splits.values()}]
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
        words = joined(*(f"{shorten(n, 16)} = {_short(held[n])}" for n in held if n not in shown))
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
