"""A pair's density beside its data, over intervals of x: the paper's Figure 3C."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import ndtr

from pyrocopula.checks import UserValues, check_choice
from pyrocopula.covariates import Basis
from pyrocopula.diagnostics.goodness import intervals_of_x, placed
from pyrocopula.models.pair import PairModel
from pyrocopula.plot._canvas import A_PAIR, VERMILION, check_kind, panels
from pyrocopula.plot._maps import CELLS, cell_masses, draw_density
from pyrocopula.plot._text import (
    PLAIN,
    given_text,
    label,
    legend,
    shorten,
    shorten_all,
    variable_name,
)
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.uniforms import observed

# For each scale: the ends of the axes, the data's standard deviation, and the contours' levels.
_SCALES = {
    "uniform": (0.0, 1.0, 12**-0.5, (0.4, 0.75, 1.3, 2, 4)),
    "normal": (-3.2, 3.2, 1.0, (0.01, 0.04, 0.1, 0.2)),
}
_DATA: dict[str, Any] = {"color": VERMILION, "linewidth": 1.4, "linestyle": "solid"}
_MODEL: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": "dashed"}
_MOST_PANELS = 36
_POSITIONS_A_PANEL = 32


def density(
    pair: PairModel,
    u: UserValues,
    x: UserValues = None,
    edges: UserValues = None,
    *,
    lower: UserValues = None,
    scale: str = "uniform",
    ax: Any = None,
) -> Figure:
    """The model's density in each interval of x, under the data's contours, with R².

    The shading is the density averaged over the interval's rows. The contours of data and model
    are smoothed alike and drawn at the same levels, so a good fit makes them coincide.

    Args:
        u, x: the pair's uniforms `(n, 2)`, and their x.
        lower: for ties, F(y−). Each is placed within its rectangle as the model would place it.
        edges: the intervals, as in `pair.r_squared`: by default four, or one for each label.
            With several covariates they are of the first term, and R² takes each row's own copula.
        scale: "uniform" for the unit square, or "normal" for normal scores, which widen the tails.
        ax: a panel for each interval.
    """
    from scipy.ndimage import gaussian_filter

    check_kind("density", pair, PairModel, A_PAIR)
    check_choice("scale", scale, _SCALES)
    u, lower, x = aligned(u=u, lower=lower, x=x)
    r_squared = pair.r_squared(u, x, edges, lower=lower, average=len(pair.basis.terms) > 1)
    if len(r_squared) > _MOST_PANELS:
        raise ValueError(
            f"That is {len(r_squared)} panels, and at most {_MOST_PANELS} stay readable. Pass "
            "fewer edges, or the rows of fewer labels."
        )
    data = observed(u, x, pair.names, pair.basis, lower=lower)
    basis, positions, values = data.basis.terms[0], data.positions, placed(pair.gp.edge, data)
    bins = intervals_of_x(data, x, edges)[0]
    if edges is None:
        spans = [_span(basis, positions[bins == k, : basis.width]) for k in range(len(r_squared))]
    else:
        limits = basis.as_given(edges) if basis.axes else pd.Index(edges)
        spans = [_interval(basis.names[0], limits[k : k + 2]) for k in range(len(r_squared))]
    bins = np.where(np.isnan(values).any(axis=1), -1, bins)

    low, high, spread, levels = _SCALES[scale]
    ends = np.linspace(low, high, CELLS + 1)
    cuts, width = ends if scale == "uniform" else ndtr(ends), ends[1] - ends[0]
    members = {k: np.flatnonzero(bins == k) for k in range(len(spans)) if (bins == k).any()}
    models = {
        k: _mean_masses(pair, positions[rows], cuts) / width**2 for k, rows in members.items()
    }
    # The corners of most copulas are poles, which must not set the scale.
    peak = max((np.quantile(model, 0.997) for model in models.values()), default=1.0)
    peak = 1.15 * max(peak, levels[3])

    names = shorten_all(map(variable_name, pair.names), 40)
    size = (max(2.6, 4.6 / len(spans)), 3.5 if len(spans) > 1 else 4.2)
    columns = 4 if len(spans) <= 16 else 6
    title = pair.mixture.replace("+", " + ") + given_text(pair)
    figure, axes = panels(ax, len(spans), size, columns, title, pair)
    ticks, centres = [0, 0.5, 1] if scale == "uniform" else [-2, 0, 2], ends[1:] - width / 2
    for k, panel in enumerate(axes):
        panel.set(xlim=(low, high), ylim=(low, high), xticks=ticks, yticks=ticks)
        leftmost = ax is not None or panel.get_position().x0 == axes[0].get_position().x0
        label(panel, x=names[0], y=names[1] if leftmost else None)
        score = f"R² = {r_squared[k]:.3f}" if k in members else "no rows"
        panel.set_title("\n".join([*spans[k], score]), fontsize="small", **PLAIN)
        if k not in members:
            continue
        rows = members[k]
        image = draw_density(panel, models[k], low, high, peak)
        counted = np.histogramdd(values[rows], bins=[cuts, cuts])[0] / (len(rows) * width**2)
        for shown, style in ((models[k], _MODEL), (counted, _DATA)):
            # Scott's bandwidth.
            smooth = gaussian_filter(shown, spread * len(rows) ** (-1 / 6) / width)
            crossed = [level for level in levels if smooth.min() < level < smooth.max()]
            if crossed:
                options = {f"{key}s": value for key, value in style.items()}
                panel.contour(centres, centres, smooth.T, crossed, **options)
    if members:
        aspect = 20 * len(spans) ** 0.3
        figure.colorbar(
            image, ax=axes, label="model density", extend="max", aspect=aspect, pad=0.02
        )
    shown_as = "data (within ties, the model)" if data.has_ties else "data"
    handles = [Line2D([], [], label=shown_as, **_DATA), Line2D([], [], label="model", **_MODEL)]
    if ax is None:
        figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    else:
        legend(axes[0], handles=handles, loc="upper left", frameon=True, borderpad=0.3)
    return figure


def _mean_masses(pair: PairModel, positions: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The model's cell masses, averaged over evenly spaced ranks of the positions."""
    ranks = (np.arange(_POSITIONS_A_PANEL) + 0.5) * len(positions) / _POSITIONS_A_PANEL
    chosen = positions[np.lexsort(positions.T)[ranks.astype(int)]]
    return cell_masses(pair.gp.edge.mean_copula(chosen), cuts)


def _span(basis: Basis, positions: np.ndarray) -> list[str]:
    """The lines of a title for the x that these rows cover."""
    if basis.is_constant:
        return []
    ends = basis.decode(np.stack([positions.min(axis=0), positions.max(axis=0)]))
    if basis.is_labels:
        labels = basis.decode(basis.nodes)
        return [shorten(basis.names[0], 26), shorten_all(labels, 26)[labels.get_loc(ends[0])]]
    return [
        line
        for axis, name in enumerate(basis.names)
        for line in _interval(name, ends.get_level_values(axis))
    ]


def _interval(name: str, ends: pd.Index) -> list[str]:
    """Such as "position 0 to 60", over two lines if it is long."""
    if isinstance(ends, pd.DatetimeIndex):
        whole_days = (ends[1] - ends[0]).days > 2
        texts = list(ends.strftime("%Y-%m-%d" if whole_days else "%b %d %X"))
    elif isinstance(ends, pd.TimedeltaIndex):
        texts = [f"{seconds:.4g} s" for seconds in ends.total_seconds()]
    else:
        # Three digits of the interval's width, whatever its offset.
        step = 10 ** (np.floor(np.log10(float(ends[1] - ends[0]) or abs(ends[0]) or 1)) - 1)
        texts = [f"{round(end / step) * step if len(f'{end:g}') > 5 else end:.12g}" for end in ends]
    span = " to ".join(dict.fromkeys(texts))
    return [f"{name} {span}"] if len(name) + len(span) < 26 else [shorten(name, 26), span]
