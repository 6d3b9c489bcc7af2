"""Tuning curves: each column's mean along x."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr

from pyrocopula.checks import UserValues
from pyrocopula.margins.margin import ConditionalMargin, FittedMargin
from pyrocopula.models.margin import Margin
from pyrocopula.plot._canvas import MOST_LINES, panels
from pyrocopula.plot._maps import MAP_SIZE
from pyrocopula.plot._text import joined, shorten_all
from pyrocopula.plot._views import Curve, share_y, views
from pyrocopula.tables.names import find_column

MOST_PANELS = 64
# Normal scores at which to take quantiles. Fine steps keep a count's mean smooth.
_SCORES = np.linspace(-4.5, 4.5, 1801)
_DRAWS, _PLACES = 100, 43


def tuning(
    model: Any, columns: UserValues = None, x: UserValues = None, *, ax: Any = None
) -> Figure:
    """Each column's mean along x, in a band that holds the middle half of its values.

    For counts, whose quartiles are steps, it is the 95% band of the mean rate.

    Args:
        model: a whole model, the result of `pairwise`, or one `Margin`.
        columns: those to show; by default all, up to 64 panels.
        x: as in `tau`. With several covariates, each column has a panel for each term.
        ax: those panels. Or one for each term, on which up to 12 columns' means are overlaid.
    """
    margins = {model.name: model} if isinstance(model, Margin) else getattr(model, "margins", None)
    if not isinstance(margins, dict):
        kinds = "a JointModel, a Margin or the result of pairwise"
        raise ValueError(f"plot.tuning takes {kinds}, not {type(model).__name__}.")
    columns = margins if columns is None else [columns] if np.isscalar(columns) else columns
    chosen = [margins[find_column(name, margins)].fitted for name in columns]
    basis = getattr(model, "independent", model).basis
    seen = views(basis, x, 257)
    count = len(chosen) * len(seen)
    is_flat = not any(view.is_map for view in seen)
    is_overlaid = is_flat and ax is not None and np.size(ax) == len(seen) < count
    most = MOST_LINES if is_overlaid else MOST_PANELS // len(seen)
    if not 0 < len(chosen) <= most:
        raise ValueError(f"1 to {most} columns stay readable, not {len(chosen)}. Pass columns=.")
    is_small = count > 9 and is_flat
    size = seen[0].panel_size(*((2.4, 2.0) if is_small else MAP_SIZE))
    across = len(seen) * max(1, (int(np.ceil(np.sqrt(count))) if is_small else 3) // len(seen))
    figure, axes = panels(ax, len(seen) if is_overlaid else count, size, across)
    names = shorten_all([margin.name for margin in chosen], 20 if is_small else 36)
    for k, view in enumerate(seen):
        overlaid: dict[str, Curve] = {}
        has_bands = not (view.is_map or is_overlaid)
        for row, (name, margin) in enumerate(zip(names, chosen, strict=True)):
            curves = {
                line: (view.index, *_mean_and_band(margin, basis.encode(at), has_bands))
                for line, at in view.lines.items()
            }
            if is_overlaid:
                overlaid |= {joined(name, line): (*c[:2], None) for line, c in curves.items()}
                continue
            view.draw(panel := axes[row * len(seen) + k], curves, name)
            if is_small and row and (key := panel.get_legend()):
                key.remove()
        if is_overlaid:
            view.draw(axes[k], overlaid, "mean")
    if ax is None and is_flat:
        for start in range(0, count, len(seen)):
            share_y(axes[start : start + len(seen)])
    return figure


def _mean_and_band(
    margin: FittedMargin, positions: np.ndarray, has_band: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    predictive = margin.predictive()
    mean = _mean(predictive, positions, _SCORES)
    if not has_band:
        return mean, None
    if not margin.is_whole:
        return mean, predictive.icdf(np.array([[0.25], [0.75]]), positions)
    if not margin.latents:
        values = predictive.icdf(np.linspace(0, 1, 2001)[1::2, None], positions[:1])
        return mean, mean + np.array([[-1.96], [1.96]]) * values.std() / margin.column.rows**0.5
    # The mean is smooth, so a few places along a line tell its band.
    is_line = positions.shape[1] == 1 and len(positions) > _PLACES
    at = np.linspace(0, len(positions) - 1, _PLACES if is_line else len(positions)).round()
    draws = margin.posterior.draws(_DRAWS, np.random.default_rng(0))
    means = _mean(margin.exact(draws), positions[at.astype(int)], _SCORES[::10, None])
    spread = np.quantile(means, [0.025, 0.975], axis=0) - means.mean(0)
    band = mean + [np.interp(np.arange(len(mean)), at, side) for side in spread]
    return mean, band.clip(means.min(), None)


def _mean(margin: ConditionalMargin, positions: np.ndarray, scores: np.ndarray) -> np.ndarray:
    quantiles = margin.icdf(ndtr(scores)[..., None], positions)
    return np.average(quantiles, axis=0, weights=np.exp(-(scores.ravel() ** 2) / 2))
