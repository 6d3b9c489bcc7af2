"""Models from pyvinecopulib."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch

from pyrocopula.checks import Name
from pyrocopula.covariates.basis import Constant
from pyrocopula.distributions import Parameter, VineStructure
from pyrocopula.distributions.foreign import FAMILIES, peer
from pyrocopula.errors import warn
from pyrocopula.gp.elements import parse_mixture
from pyrocopula.gp.latent import MEAN_UNIT, Latent
from pyrocopula.gp.mixture import MixtureGP, latent_priors
from pyrocopula.gp.prior import Prior
from pyrocopula.models.pair import PairModel, fitted_pair
from pyrocopula.models.vine import VineModel
from pyrocopula.selection.report import Report
from pyrocopula.selection.trees import Column, Node, joined, sibling_groups

_OURS = {theirs: ours for ours, theirs in FAMILIES.items()}
_CERTAIN = 1e-9


def from_pyvinecopulib(vinecop: Any, names: Sequence[Name] | None = None) -> VineModel | PairModel:
    """A `VineModel` with the structure and constant parameters of a pyvinecopulib `Vinecop`.

    A `Bicop` gives a `PairModel`. The parameters come with no uncertainty, so bands have no width.
    The families bb6, bb7, bb8 and tll are refused.

    Args:
        vinecop: the `Vinecop` or `Bicop`.
        names: the variables' names; by default, their positions from 0.
    """
    pv, basis = peer(), Constant()
    if isinstance(vinecop, pv.Bicop):
        if names is not None and not len(names) == len(set(names)) == 2:
            raise ValueError(f"names must be 2 different names, not {list(names)}.")
        return _pair(vinecop, basis, (0, 1) if names is None else tuple(names))
    if not isinstance(vinecop, pv.Vinecop):
        raise TypeError(f"Pass a pyvinecopulib Vinecop or Bicop, not {type(vinecop).__name__}.")
    matrix, size = vinecop.matrix.astype(int) - 1, vinecop.dim
    trees = [
        {(int(matrix[-1 - e, e]), int(matrix[t, e])): bicop for e, bicop in enumerate(tree)}
        for t, tree in enumerate(vinecop.pair_copulas)
    ]
    if len(trees) == size - 1:
        order = [matrix[k, -1 - k] for k in range(size)]
        structure = VineStructure(order, [matrix[:k, -1 - k].tolist() for k in range(size)])
    else:
        structure = _completed([list(tree) for tree in trees], size)
    pairs = {
        pair: _pair(bicop, basis, pair)
        for tree in trees
        for pair, bicop in tree.items()
        if bicop.family != pv.BicopFamily.indep
    }
    return VineModel(structure, pairs, basis, names=names)


def _completed(trees: list[list[tuple[int, int]]], size: int) -> VineStructure:
    """A truncated vine's structure, with any later trees that fit."""
    blank = cast(Column, None)
    nodes = [Node(k, {0: (k, blank)}) for k in range(size)]
    for t in range(size - 1):
        groups = [{s.variable: s for s in group} for group in sibling_groups(nodes)]
        if t == len(trees):
            trees.append([(min(group), b) for group in groups for b in sorted(group)[1:]])
        edges = [(g[a], g[b]) for a, b in trees[t] for g in groups if a in g and b in g]
        nodes = [joined(k, *edge, (blank, blank)) for k, edge in enumerate(edges)]
    return VineStructure.from_trees(trees)


def _pair(bicop: Any, basis: Constant, names: tuple[Name, ...]) -> PairModel:
    if bicop.family.name not in _OURS:
        raise ValueError(
            f"The pair {names} has the family {bicop.family.name!r}, which pyrocopula lacks. "
            f"Select it again with a family_set among {', '.join(_OURS)}."
        )
    elements = parse_mixture(f"{_OURS[bicop.family.name]}_{bicop.rotation}")
    latents = []
    for parameter, prior, value in zip(
        elements[0].family.parameters,
        latent_priors(elements, Prior.on(basis)),
        bicop.parameters.ravel(),
        strict=True,
    ):
        f = _latent_of(parameter, value, f"{elements[0].name} of the pair {names}")
        guide = np.array([f / MEAN_UNIT]), np.array([[_CERTAIN]])
        latents.append(Latent(prior, prior.root(0), 1.0, *guide, 0.0))
    return fitted_pair(MixtureGP(elements, basis, latents), names, Report(converged=True))


def _latent_of(parameter: Parameter, value: float, what: str) -> float:
    """The inverse of a rising link, by bisection. It is never 0, which marks an unfitted latent."""
    low, high = -60.0, 61.0
    for _ in range(55):
        f = (low + high) / 2
        reached = float(parameter.link(torch.tensor(f, dtype=torch.float64)))
        low, high = (f, high) if reached < value else (low, f)
    if abs(reached - value) > 1e-7 * max(1, abs(value)):
        warn(f"{what} has {parameter.name} = {value:.8g}, beyond its link. It gets {reached:.8g}.")
    return f or 1e-300
