"""Entropy along x: the paper's Figure 3E."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pyrocopula.checks import UserValues
from pyrocopula.covariates import infer_basis
from pyrocopula.covariates.basis import Constant
from pyrocopula.information.estimate import Estimate
from pyrocopula.models.base import CopulaModel
from pyrocopula.plot._canvas import BLUE, check_kind, panels
from pyrocopula.plot._maps import MAP_SIZE
from pyrocopula.plot._text import legend, pair_name
from pyrocopula.plot._views import View, views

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
            or if one joins a whole model's counts or point masses. With several covariates, x is as
            in `tau`, and each term has its own panels.
        ax: one panel, and a second for the copula's share of a whole model's entropy. On a plane,
            one more for the width of a posterior band.
    """
    if isinstance(model, Estimate):
        if x is not None:
            raise ValueError("An Estimate holds its own x. Leave x out, or pass the model.")
        seen, estimates, title = [_view_of(model)], [{"": model}], None
    else:
        copula = getattr(model, "vine", model)
        check_kind("entropy", copula, CopulaModel, "a fitted pair, vine or model, or an Estimate")
        if draws is None:
            has_ties = model is not copula and model.fitted.at_mean().has_ties
            draws = 0 if has_ties or len(copula.gp.edges) > _MOST_EDGES else _DRAWS
        seen, how = views(model.basis, x, 129), {"draws": draws, "seed": seed, "progress": progress}
        estimates = [{k: model.entropy(at, **how) for k, at in v.lines.items()} for v in seen]
        title = pair_name(copula) if len(copula.names) <= 2 else f"{len(copula.names)} variables"

    shown = [
        (view, name, {line: (view.index, *_parts(each, view)[name]) for line, each in own.items()})
        for view, own in zip(seen, estimates, strict=True)
        for name in _parts(next(iter(own.values())), view)
    ]
    size = MAP_SIZE if seen[0].is_map else seen[0].panel_size(6.0 if len(shown) == 1 else 4.6, 3.4)
    across = len(shown) // len(seen) if len(seen) < len(shown) else 3
    figure, axes = panels(ax, len(shown), size, across, title, model)
    is_drawn = next(iter(estimates[0].values())).lower is not None
    meaning = "95% posterior band" if is_drawn else "±2 × integration error"
    for panel, (view, name, curves) in zip(axes, shown, strict=True):
        view.draw(panel, curves, f"{name}, bits")
        if not view.is_map and any(np.ptp(c[2], axis=0).any() for c in curves.values()):
            patch = Patch(color=BLUE, alpha=0.25, linewidth=0, label=meaning)
            legend(panel, 2, handles=[*panel.get_legend_handles_labels()[0], patch])
    return figure


def _parts(estimate: Estimate, view: View) -> dict[str, tuple[np.ndarray, Any]]:
    """For each panel, by its name: the values and their band."""
    value, name = np.atleast_1d(estimate.value), estimate.name
    band = value + np.outer([-2, 2], estimate.mc_se)
    if estimate.lower is not None:
        band = np.reshape([estimate.lower, estimate.upper], (2, -1))
    parts = {"copula entropy" if name.startswith("H(U") else name: (value, band)}
    if estimate.margins is not None:
        parts["the copula's share"] = value - estimate.margins, band - estimate.margins
    if view.is_map and estimate.lower is not None:
        parts["width of the 95% band"] = band[1] - band[0], None
    return parts


def _view_of(estimate: Estimate) -> View:
    """Along those of its covariates that vary."""
    index = estimate.x
    if index is None:
        return View(Constant(), None)
    if isinstance(index, pd.MultiIndex):
        held = [name for name in index.names if index.get_level_values(name).nunique() == 1]
        index = index.droplevel(held[: index.nlevels - 1])
    if index.nlevels > 2 or (index.nlevels == 2 and any(t.kind not in "fiu" for t in index.dtypes)):
        raise ValueError("This Estimate varies along too many covariates. Pass the model instead.")
    # A basis needs two values, and these stand in for one of the same kind.
    two = [0, 1] if index.dtype.kind in "fiumM" else ["a", "b"]
    return View(infer_basis(index if index.nunique() > 1 else two), index)
