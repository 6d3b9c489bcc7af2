"""A copula's density on a square of cells."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.image import AxesImage

from pyrocopula.distributions.pair import PairCopula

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
