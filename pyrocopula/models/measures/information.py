"""The information about x in a fitted model: the paper's equation 4."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from pyrocopula.distributions.numerics import inside
from pyrocopula.distributions.vine import edge_log_probs
from pyrocopula.domain import Domain, Labels, Point
from pyrocopula.errors import warn
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import check_settings, warn_if_unmet
from pyrocopula.information.mutual import integrated_information
from pyrocopula.models.measures.margins import margins_information

if TYPE_CHECKING:
    from pyrocopula.models.base import CopulaModel
    from pyrocopula.models.joint import JointModel
    from pyrocopula.models.vine import VineModel


def copula_information(
    model: CopulaModel, *, tolerance: float = 0.01, seed: int = 0, progress: bool = False
) -> Estimate:
    """I(X; U), in bits: the paper's equation 4."""
    check_settings(tolerance, seed)
    domain, name = _with_x(model._domain), "I(X; U), integrated"
    if not model._edges:
        return Estimate(name=name, value=0.0, mc_se=0.0)
    value, error = integrated_information(
        lambda p, cells: model._from_uniforms(p, domain.support[cells])[0],
        lambda u: model._log_prob(u[:, None, :], domain.support),
        domain.mass,
        len(model.names),
        tolerance=tolerance,
        rng=np.random.default_rng(seed),
        progress=progress,
    )
    warn_if_unmet(error, tolerance)
    _warn_near_ceiling(value, domain)
    return Estimate(name=name, value=value, mc_se=error)


def joint_information(
    model: JointModel, *, tolerance: float = 0.01, seed: int = 0, progress: bool = False
) -> Estimate:
    """I(X; Y), in bits: equation 4 on the full density, with Σᵢ I(X; Yᵢ) as the margins' share."""
    check_settings(tolerance, seed)
    domain = _with_x(model._domain)
    margins, margins_error = margins_information(model, tolerance / 2, seed)
    varying = sum(margin._varies for margin in model.margins.values())
    if not model.vine._edges and varying <= 1:
        value, error = margins, margins_error
    else:
        value, error = integrated_information(
            lambda p, cells: model._from_uniforms(p, domain.support[cells]),
            lambda y: model._log_prob(y[:, None, :], domain.support),
            domain.mass,
            len(model.margins),
            tolerance=tolerance,
            rng=np.random.default_rng(seed),
            progress=progress,
        )
    warn_if_unmet(np.maximum(error, margins_error), tolerance)
    _warn_near_ceiling(value, domain)
    name = "I(X; Y), integrated"
    return Estimate(name=name, value=value, mc_se=error, margins=margins, copula=value - margins)


def information_by_size(
    model: VineModel, *, tolerance: float = 0.01, seed: int = 0, progress: bool = False
) -> pd.DataFrame:
    """I(X; U₁, ..., U_k) in bits, for every k, with the variables in the vine's order.

    The index is `size`, and the columns are `variable` (the k-th), `value` and `mc_se`. The
    density of the first k variables is a partial sum over edges, so one pass gives every k.
    """
    check_settings(tolerance, seed)
    domain, order = _with_x(model._domain), model._plan.structure.order
    rank = {variable: k for k, variable in enumerate(order)}

    @torch.no_grad()
    def log_densities(u: np.ndarray) -> np.ndarray:
        shape = (len(u), len(domain.mass))
        columns = [column[:, None].expand(shape) for column in inside(torch.from_numpy(u)).T]
        terms = torch.zeros((len(order), *shape), dtype=torch.float64)
        for pair, term in edge_log_probs(model._plan, model._lookup(domain.support), columns):
            terms[max(rank[pair[0]], rank[pair[1]])] += term
        return terms.cumsum(dim=0).movedim(0, 1).numpy()

    value, error = integrated_information(
        lambda p, cells: model._from_uniforms(p, domain.support[cells])[0],
        log_densities,
        domain.mass,
        len(order),
        tolerance=tolerance,
        rng=np.random.default_rng(seed),
        progress=progress,
    )
    warn_if_unmet(error, tolerance)
    _warn_near_ceiling(value[-1], domain)
    return pd.DataFrame(
        {"variable": [model.names[variable] for variable in order], "value": value, "mc_se": error},
        index=pd.RangeIndex(1, len(order) + 1, name="size"),
    )


def _with_x(domain: Domain) -> Domain:
    if isinstance(domain, Point):
        raise ValueError(
            "This model was fitted without x, so it has no information about x. Fit it with x, "
            "or use entropy() for the dependence among the variables."
        )
    return domain


def _warn_near_ceiling(value: np.ndarray, domain: Domain) -> None:
    """A continuous x is summed over the cells of its grid, whose entropy caps the result."""
    ceiling = -float(domain.mass @ np.log2(domain.mass))
    binned = not isinstance(domain, Labels) and len(domain.mass) > 0.75 * domain.size
    if binned and value > max(ceiling - 1, ceiling / 2):
        warn(
            f"The information, {value:.2f} bits, is near the {ceiling:.2f} that a grid of "
            f"{len(domain.mass)} values of x can hold, so it may be too low. Fit with a larger "
            "grid_size."
        )
