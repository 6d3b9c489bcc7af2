"""Curves along any x of one axis: numbers, dates, a circle, labels, or no x at all."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pyrocopula.covariates import Basis
from pyrocopula.plot._text import PLAIN, characters, label, shorten_all, size_in_inches

_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


class XAxis:
    """Places values of x on a panel's horizontal axis.

    Args:
        index: the values that the axis must hold; None if there is no x.
        basis: the model's, if known. It tells labels that are numbers from a line.
    """

    def __init__(self, index: pd.Index | None, basis: Basis | None = None) -> None:
        is_constant, is_labels = (
            (False, False) if basis is None else (basis.is_constant, basis.is_labels)
        )
        self._index = index = None if is_constant else index
        self._period = getattr(basis, "period", None)
        self._labels = self._unit = None
        if isinstance(index, pd.TimedeltaIndex):
            span = np.abs(index.total_seconds()).max()
            self._unit = next((u for u, size in _SECONDS.items() if span >= 3 * size), "seconds")
        if index is not None and (is_labels or index.dtype.kind not in "fiumM"):
            self._labels = index.unique()
        self.discrete = index is None or self._labels is not None

    def places(self, index: Any) -> np.ndarray:
        """Where these values of x lie on the axis."""
        if self._index is None:
            return np.zeros(1 if index is None else len(index))
        if self._labels is not None:
            return self._labels.get_indexer(index).astype(float)
        if self._unit is not None:
            return index.total_seconds().to_numpy() / _SECONDS[self._unit]
        # Dates stay dates, so that users can add their own to the axes.
        if isinstance(index, pd.DatetimeIndex):
            return (index if index.tz is None else index.tz_convert(None)).to_numpy()
        return index.to_numpy(float)

    def curve(
        self, ax: Axes, index: Any, value: Any, band: Any = None, shift: float = 0, **style: Any
    ) -> None:
        """A line in its (lower, upper) band; for a discrete x, dots with bars, moved by `shift`."""
        places = self.places(index)
        order = np.argsort(places, kind="stable")
        places, value = places[order], np.atleast_1d(value)[order]
        band = None if band is None else np.reshape(band, (2, -1))[:, order]
        if self.discrete or len(places) == 1:
            places = places + shift if self.discrete else places
            ax.plot(places, value, **{"marker": "o", **style, "linestyle": "none"})
            if band is not None:
                ax.vlines(places, *band, color=style["color"], alpha=0.45, linewidth=3)
            return
        ax.plot(places, value, **style)
        if band is not None:
            ax.fill_between(places, *band, color=style["color"], alpha=0.2, linewidth=0)

    def finish(self, ax: Axes) -> None:
        """Set the axis's ticks, limits and name."""
        index, width = self._index, size_in_inches(ax)[0]
        if index is None:
            ax.set(xticks=[], xlim=(-0.5, 0.5), xlabel="constant: there is no x")
            return
        name = "x" if index.name is None else index.name
        label(ax, x=name if self._unit is None else f"{name} ({self._unit})")
        ax.margins(x=0.01)
        if self._labels is not None:
            _label_ticks(ax, self._labels, width)
        elif isinstance(index, pd.DatetimeIndex):
            locator = dates.AutoDateLocator(index.tz, minticks=2, maxticks=max(6, int(1.5 * width)))
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, index.tz))
        elif self._period is not None and np.abs(index / self._period - 0.5).max() < 0.501:
            ticks = np.linspace(0, self._period, 5)
            radians = math.isclose(self._period, 2 * math.pi, rel_tol=1e-3)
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


def panel_size(basis: Basis | None, width: float, height: float) -> tuple[float, float]:
    """The size of a panel, with more room if x has many or long labels."""
    if basis is None or not basis.is_labels:
        return width, height
    longest = max(map(len, shorten_all(basis.decode(basis.nodes), 16)))
    upright = (longest + 1) * basis.size > characters(0.7 * width, 9)
    return max(width, min(6.0, 1 + 0.22 * basis.size)), height + 0.08 * longest * upright
