"""A whole population along x: its loadings on hidden factors, and its mean τ."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyrocopula.api.pairs import Pairs
from pyrocopula.checks import UserValues, check_count
from pyrocopula.models.vine import VineModel
from pyrocopula.plot._canvas import DIVERGING, check_kind, panels
from pyrocopula.plot._maps import MAP_SIZE
from pyrocopula.plot._text import PLAIN, joined, label, shorten_all, variable_name
from pyrocopula.plot._views import View, share_y, views

_MOST_NAMED = 40


def loadings(model: Any, x: UserValues = None, *, factors: int = 6, ax: Any = None) -> Figure:
    """Each column's Kendall's τ with each hidden factor, along x: red if positive, blue if not.

    A panel has a row for each column, sorted so that like curves are neighbours. On a plane it is
    a map of their root mean square.

    Args:
        model: a `VineModel`, or a whole model.
        x: as in `tau`.
        factors: how many of the strongest to show.
    """
    vine = getattr(model, "vine", model)
    check_kind("loadings", vine, VineModel, "a VineModel or a JointModel")
    if not vine.factors:
        raise ValueError("This model has no hidden factors. To have some, fit it with factors=1.")
    count, names = min(check_count("factors", factors), vine.factors), np.array(vine.names, object)
    shown = [
        (view, line, vine.loadings(at).to_numpy().reshape(-1, len(names), vine.factors))
        for view in views(vine.basis, x, 129)
        for line, at in view.lines.items()
    ]
    size = MAP_SIZE if shown[0][0].is_map else (4.2, float(np.clip(0.13 * len(names), 3, 5.5)))
    figure, axes = panels(ax, count * len(shown), size, len(shown) if len(shown) > 1 else 3)
    reach, images = max(np.abs(tau[..., :count]).max() for *_, tau in shown), []
    for k in range(count):
        order = _by_likeness(np.vstack([tau[..., k] for *_, tau in shown]).T)
        for panel, (view, line, tau) in zip(axes[k * len(shown) :], shown, strict=False):
            if view.is_map:
                size_there = np.sqrt(np.square(tau[..., k]).mean(1))
                view.draw(panel, {line: (view.index, size_there, None)}, "r.m.s. τ", (0, reach))
            else:
                images.append(_rows(panel, view, tau[:, order, k].T, names[order], reach))
            label(panel, title=joined(f"factor {k + 1}", line))
    if images:
        figure.colorbar(
            images[0], ax=axes, label="Kendall's τ with the factor", shrink=0.8, aspect=30
        )
    return figure


def _by_likeness(curves: np.ndarray) -> np.ndarray:
    """Rows `(d, m)` in the order of their first principal component, with the largest first."""
    direction = np.linalg.svd(curves, full_matrices=False)[2][0]
    return np.argsort(-curves @ direction * np.sign(direction.sum() or 1), kind="stable")


def _rows(ax: Axes, view: View, values: np.ndarray, names: np.ndarray, reach: float) -> Any:
    places = view.places(view.index)
    order, rows = np.argsort(places, kind="stable"), np.arange(len(values))
    style: dict[str, Any] = {"cmap": DIVERGING, "vmin": -reach, "vmax": reach, "rasterized": True}
    if len(places) == 1:
        image = ax.pcolormesh([-0.5, 0.5], np.arange(len(rows) + 1) - 0.5, values, **style)
    else:
        image = ax.pcolormesh(places[order], rows, values[:, order], shading="nearest", **style)
    view.finish(ax, "" if len(rows) <= _MOST_NAMED else f"{len(rows):,} columns, sorted")
    if len(rows) <= _MOST_NAMED:
        ax.set_yticks(rows, shorten_all(map(variable_name, names), 16), fontsize=7, **PLAIN)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    return image


def mean_tau(pairs: Pairs, x: UserValues = None, *, ax: Any = None) -> Figure:
    """The mean of Kendall's τ over all pairs, along x, with its 95% band.

    Args:
        pairs: the result of `pairwise`.
        x: as in `tau`.
    """
    check_kind("mean_tau", pairs, Pairs, "the result of pairwise")
    seen, count = views(pairs.basis, x, 257), len(pairs.names) * (len(pairs.names) - 1) // 2
    title = f"{count:,} pair{'s' * (count != 1)}"
    title += f"; p_varies = {pairs.p_varies:.2g}" * bool(np.isfinite(pairs.p_varies))
    size = MAP_SIZE if seen[0].is_map else seen[0].panel_size(6.0 if len(seen) == 1 else 4.6, 3.4)
    figure, axes = panels(ax, len(seen), size, title=title)
    for panel, view in zip(axes, seen, strict=True):
        tables = {line: pairs.mean_tau(at).to_numpy().T for line, at in view.lines.items()}
        curves = {line: (view.index, table[0], table[1:]) for line, table in tables.items()}
        view.draw(panel, curves, "mean τ" + ", with its 95% band" * (not view.is_map))
    share_y(axes)
    return figure
