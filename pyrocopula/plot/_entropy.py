"""Entropy along x: the paper's Figure 3E."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pyrocopula.checks import UserValues
from pyrocopula.covariates import Basis
from pyrocopula.information.estimate import Estimate
from pyrocopula.models.base import CopulaModel
from pyrocopula.plot._along import XAxis, panel_size
from pyrocopula.plot._canvas import BLUE, check_kind, panels
from pyrocopula.plot._maps import MAP_SIZE, draw_map
from pyrocopula.plot._text import label, legend, pair_name

_DRAWS = 100
_MOST_EDGES = 50


def entropy(
    model: Any,
    x: UserValues = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = False,
    ax: Any = None,
) -> Figure:
    """Entropy along x, in bits, with its band.

    The band is the central 95% of the posterior. With no draws it is twice the integration error,
    and the legend says so.

    Args:
        model: a pair, a vine or a whole model; or an `Estimate` from its `entropy(x)`.
        x, draws, seed, progress: as in `model.entropy`. By default x covers the training range,
            and there are 100 draws; or none where they are slow, which is past 50 dependent edges,
            or if one joins a whole model's counts or point masses.
        ax: one panel, and a second for the copula's share of a whole model's entropy. On a plane,
            one more for the width of a posterior band.
    """
    basis: Basis | None = None
    if isinstance(model, Estimate):
        if x is not None:
            raise ValueError("An Estimate holds its own x. Leave x out, or pass the model.")
        estimate, title = model, None
    else:
        copula = getattr(model, "vine", model)
        check_kind("entropy", copula, CopulaModel, "a fitted pair, vine or model, or an Estimate")
        basis, names = copula.basis, copula.names
        x = basis.plotted(16 if basis.axes == 2 else 129) if x is None else x
        x = [x] if basis.is_single(x) else x
        if draws is None:
            slow = len(copula.gp.edges) > _MOST_EDGES or (
                model is not copula and model.at_mean().has_ties
            )
            draws = 0 if slow else _DRAWS
        estimate = model.entropy(x, draws=draws, seed=seed, progress=progress)
        title = pair_name(copula) if len(names) <= 2 else f"{len(names)} variables"

    value, posterior = np.atleast_1d(estimate.value), estimate.lower is not None
    if posterior:
        band = np.reshape([estimate.lower, estimate.upper], (2, -1))
    else:
        band = value + np.outer([-2, 2], estimate.mc_se)
    name = estimate.name
    shown = {"copula entropy" if name.startswith("H(U") else name: np.zeros(1)}
    if estimate.margins is not None:
        shown["the copula's share"] = np.atleast_1d(estimate.margins)

    if isinstance(estimate.x, pd.MultiIndex):
        maps = {name: value - offset for name, offset in shown.items()}
        maps |= {"width of the 95% band": band[1] - band[0]} if posterior else {}
        figure, axes = panels(ax, len(maps), MAP_SIZE, title=title, pair=model)
        for panel, (name, values) in zip(axes, maps.items(), strict=True):
            draw_map(panel, estimate.x, values, f"{name}, bits")
        return figure

    along = XAxis(estimate.x, basis)
    size = panel_size(basis, 6.0 if len(shown) == 1 else 4.6, 3.4)
    figure, axes = panels(ax, len(shown), size, title=title, pair=model)
    meaning = "95% posterior band" if posterior else "±2 × integration error"
    for panel, (name, offset) in zip(axes, shown.items(), strict=True):
        along.curve(panel, estimate.x, value - offset, band - offset, color=BLUE)
        along.finish(panel)
        label(panel, y=f"{name}, bits")
        if (band[1] > band[0]).any():
            legend(panel, handles=[Patch(color=BLUE, alpha=0.25, linewidth=0, label=meaning)])
    return figure
