"""Images: maps over an x of two axes, and densities on the unit square."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from pyrocopula.distributions.pair import PairCopula
from pyrocopula.plot._canvas import DIVERGING, PALE_GREY, SEQUENTIAL
from pyrocopula.plot._text import label

MAP_SIZE = (3.7, 3.1)
_PIXELS = 256


def draw_map(
    ax: Axes, index: pd.Index, values: Any, title: str, limits: tuple[float, float] | None = None
) -> None:
    """Colour each place by the nearest of the points, and leave grey what is far from them all.

    Limits that straddle zero get colours that diverge from it.
    """
    from scipy.spatial import KDTree

    points = np.column_stack([index.get_level_values(k).to_numpy(float) for k in range(2)])
    low, span = points.min(axis=0), np.ptp(points, axis=0)
    low, span = np.where(span > 0, low, low - 0.5), np.where(span > 0, span, 1)
    tree = KDTree((points - low) / span)
    # A point reaches about as far as its third neighbour, which leaves no holes in a lattice.
    reach = np.median(tree.query(tree.data, k=[min(4, len(points))])[0]) or 1.0
    centres = (np.arange(_PIXELS) + 0.5) / _PIXELS
    distance, nearest = tree.query(np.stack(np.meshgrid(centres, centres), axis=-1))
    values = np.asarray(values, dtype=float)
    first, last = limits or (np.nanmin(values), np.nanmax(values))
    diverges = first < 0 < last
    if diverges:
        first, last = min(first, -last), max(last, -first)
    elif last - first < 1e-3 * abs(last) + 1e-6:  # or rounding would be painted as structure
        first, last = first - 0.01 * abs(first) - 1e-3, last + 0.01 * abs(last) + 1e-3
    image = ax.imshow(
        np.ma.masked_where(distance > reach, values[nearest]),
        cmap=DIVERGING if diverges else SEQUENTIAL,
        norm=Normalize(first, last),
        extent=(low[0], low[0] + span[0], low[1], low[1] + span[1]),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    ax.set_facecolor(PALE_GREY)
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.figure.colorbar(image, ax=ax)
    label(ax, x=index.names[0], y=index.names[1], title=title)


CELLS = 64


def cell_masses(copula: PairCopula, cuts: np.ndarray) -> np.ndarray:
    """P(U₁ in cell i, U₂ in cell j), averaged over a batch of one axis. `cuts` bound the cells.

    Differences of `hfunc1`, unlike the density at the cells' centres, miss no narrow ridge.
    """
    ends = torch.from_numpy(cuts)
    points = torch.cartesian_prod((ends[1:] + ends[:-1]) / 2, ends)[:, None]
    below = copula.hfunc1(points).mean(dim=1).reshape(len(cuts) - 1, len(cuts)).numpy()
    return np.diff(cuts)[:, None] * np.diff(below).clip(0)


def draw_density(ax: Axes, values: np.ndarray, low: float, high: float, peak: float) -> AxesImage:
    """Shade a density, with the first variable across. The darkest shade is `peak`."""
    return ax.imshow(
        values.T,
        origin="lower",
        extent=(low, high, low, high),
        cmap="Blues",
        norm=PowerNorm(0.8, 0, peak),
        interpolation="nearest",
        aspect="auto",
    )
