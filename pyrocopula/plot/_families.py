"""The families, and how often a vine selected each: the paper's Figure 1."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.gp.elements import PAPER_FAMILIES, Element, canonical, parse_families
from pyrocopula.models.vine import VineModel
from pyrocopula.plot._canvas import check_kind, panels
from pyrocopula.plot._maps import CELLS, cell_masses, draw_density
from pyrocopula.plot._text import label, shorten

_TAU = 0.5
_PEAK = 4.0


def families(vine: Any = None, *, families: Any = None, ax: Any = None) -> Figure:
    """Each element's density at |τ| = 0.5, or as near to that as the family reaches.

    Args:
        vine: a `VineModel` or a whole model. Each panel then says how many of the dependent edges
            have that element in their mixture.
        families: the candidates to show, as in `fit_pair`; by default the paper's. Any others in
            the vine are added. A grid has no one shape, and is drawn flat.
        ax: a panel for each element.
    """
    counts: Counter[Element] = Counter()
    title, edges = "Copula densities, with u₁ across and u₂ up", 0
    if vine is not None:
        vine = getattr(vine, "vine", vine)
        check_kind("families", vine, VineModel, "a VineModel or a JointModel (or families=)")
        # Each fitted grid is an element of its own, and they count as one.
        counts.update(
            replace(e, table=b"") for gp in vine.gp.declared.values() for e in gp.elements
        )
        edges = len(vine.gp.declared)
        title = f"Share of the dependent edges ({edges}) that have each element"
    elements = canonical(
        {*parse_families(PAPER_FAMILIES if families is None else families), *counts}
    )
    size = (max(1.6, 4.8 / len(elements)), 1.8 if vine is None else 2.0)
    figure, axes = panels(ax, len(elements), size, columns=6, title=title)
    cuts = np.linspace(0, 1, CELLS + 1)
    for panel, element in zip(axes, elements, strict=True):
        draw_density(panel, CELLS**2 * cell_masses(_example(element), cuts), 0, 1, _PEAK)
        panel.set(xticks=[], yticks=[], aspect="equal")
        panel.spines[:].set_visible(True)
        panel.set_title(shorten(element.name, 19), fontsize="small")
        if edges:
            label(panel, x=f"{counts[element] / edges:.0%} ({counts[element]})")
    return figure


def _example(element: Element) -> BivariateCopula:
    """The element at the common value of its latents that brings τ nearest to ±0.5."""

    def at(f: torch.Tensor) -> BivariateCopula:
        return element.copula(*(parameter.link(f) for parameter in element.family.parameters))

    candidates = torch.linspace(-10, 10, 201, dtype=torch.float64)
    wanted = -_TAU if element.rotation in (90, 270) else _TAU
    miss = (at(candidates).tau_with_order(8).expand(len(candidates)) - wanted).abs()
    return at(candidates[miss.argmin()])
