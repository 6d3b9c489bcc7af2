"""Mutual information between x and a fitted distribution: the paper's equations 4 and 5."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from pyrocopula.covariates import Basis
from pyrocopula.distributions.edges import walk
from pyrocopula.errors import Message, warn
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.vine import VineGP
from pyrocopula.information.candidates import LogProb, subject
from pyrocopula.information.channel import Channel
from pyrocopula.information.entropy import (
    QueryPoints,
    copula_entropy,
    copula_share,
    sum_over_margins,
)
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import BITS, Integral, Integration
from pyrocopula.margins.joint import ConditionalJoint
from pyrocopula.margins.margin import ConditionalMargin

_FEW = 4  # the degrees of freedom of a plain tuning curve


def _of_whole(
    channel: Channel, model: ConditionalVine | ConditionalJoint, log_prob: LogProb, how: Integration
) -> Integral:
    value, error = channel.information(model.draw, log_prob, model.noise, how)
    how.warn_if_unmet(error)
    _warn_near_ceiling(value.max(), channel.basis)
    return value, error


def _of_margins(
    channel: Channel, margins: Sequence[ConditionalMargin], how: Integration
) -> Integral:
    """Σᵢ I(X; Yᵢ)."""

    def information(margin: ConditionalMargin, own: Integration) -> Integral:
        return channel.information(lambda p, at: margin.icdf(p[:, 0], at), margin.log_prob, 1, own)

    return sum_over_margins([m for m in margins if m.fitted.varies], information, how)


def _sampling_error(
    bits: float, channel: Channel, rows: float, parts: int, spread_rows: float = math.inf
) -> float:
    """In bits, from three parts.

    One is √(variance / rows), as for any mean over independent rows. A few degrees of freedom in
    each part of the model hide 1 / 2 rows nats each, until x is well known. And where the noise's
    spread rests on fewer rows than that, its log has the variance 1 / 2 `spread_rows`, and moves a
    Gaussian channel's information by 1 − 4^−bits nats a unit.
    """
    if rows == math.inf:
        return math.nan
    unseen = BITS * _FEW * parts / (2 * rows) * 2.0**-bits
    spread = BITS * (1 - 4.0**-bits) * math.sqrt(max(0, 1 / spread_rows - 1 / rows) / 2)
    return math.hypot(math.sqrt(channel.variance / rows), unseen, spread)


def copula_information(
    vine: ConditionalVine, basis: Basis, how: Integration, rows: float
) -> Estimate:
    """I(X; U), in bits, of a vine that was fitted to as much as so many independent rows."""
    channel = Channel(basis)
    value, error = _of_whole(channel, vine, vine.log_prob, how) if vine.linked else (0, 0)
    se = _sampling_error(
        float(value), channel, rows, max(1, len(vine.edges) + vine.dimensions * bool(vine.factors))
    )
    return Estimate(name="I(X; U), integrated", value=value, mc_se=error, se=se)


def joint_information(
    joint: ConditionalJoint, basis: Basis, how: Integration, wider: Basis | None = None
) -> Estimate:
    """I(X; Y | Z) in bits: equation 4 on the full density. Z are the further covariates of the
    margins' basis, `wider`. The sum over single columns comes with it."""
    channel, derived = Channel(basis, wider, joint.independent_rows), joint.derived

    def log_prob(y: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return joint.log_prob(
            np.where(derived, np.nan, y) if derived.any() else y,
            positions,
            bool(joint.vine.factors),
        )

    value, error = margins, margins_error = _of_margins(channel, joint.margins, how.part(0.5))
    how.warn_if_unmet(margins_error)
    varying = [margin.fitted for margin in joint.margins if margin.fitted.varies]
    if joint.vine.linked or len(varying) > 1:
        value, error = _of_whole(channel, joint, log_prob, how)
    else:
        _warn_near_ceiling(value, basis)
    columns = [own.column for own in varying or (m.fitted for m in joint.margins)]
    rows, spread_rows = np.median([(own.rows, own.spread_rows) for own in columns], axis=0)
    se = _sampling_error(float(value), channel, rows, joint.dimensions, spread_rows)
    name = subject(basis, channel.wider)
    shares: dict[str, Any] = {"margins": margins, "copula": value - margins}
    return Estimate(name=f"{name}, integrated", value=value, mc_se=error, se=se, **shares)


def estimated_information(
    joint: ConditionalJoint, basis: Basis, static: ConditionalJoint, how: Integration
) -> Estimate:
    """I = Σᵢ I(X; Yᵢ) + H(U) − H(Uˣ | X): equation 5. Each term gets half of the tolerance.

    Uˣ comes from margins given x, and U from those of `static`, which was fitted without x.
    """
    margins, margins_error = _of_margins(Channel(basis), joint.margins, how.part(0.5))
    points = QueryPoints.of(basis, None)
    given_x, given_x_error, _ = copula_share(joint, [], points, how.part(0.5))
    overall, overall_error, _ = copula_share(static, [], points.first(), how.part(0.5, 1))
    error = math.hypot(margins_error.item(), given_x_error.item(), overall_error.item())
    how.warn_if_unmet(error)
    name, share = "I(X; Y), estimated", overall - given_x
    return Estimate(name=name, value=margins + share, mc_se=error, margins=margins, copula=share)


def entropy_drop(static: VineGP, vine: VineGP, how: Integration) -> Estimate:
    """H(U) − H(U | X): equation 5, for margins that do not depend on x."""
    overall = copula_entropy(static, None, 0, how.part(0.7, 1))
    given_x = copula_entropy(vine, None, 0, how.part(0.7))
    error = np.hypot(overall.mc_se, given_x.mc_se)
    return Estimate(name="", value=overall.value - given_x.value, mc_se=error)


def information_by_size(vine: ConditionalVine, basis: Basis, how: Integration) -> Integral:
    """I(X; U₁, ..., U_k) in bits, for every k, with the variables in the vine's order.

    The density of the first k variables is a partial sum over edges, so one pass gives every k.
    With hidden roots, the later variables are taken as gaps.
    """
    rank = {variable: k for k, variable in enumerate(vine.structure.order)}

    def log_densities(u: np.ndarray, positions: np.ndarray) -> np.ndarray:
        if vine.factors:
            places = np.array([rank[variable] for variable in range(len(rank))])
            each = (np.where(places <= k, u, np.nan) for k in range(len(rank)))
            return np.array([vine.log_prob(own, positions) for own in each])
        columns = vine.columns(u, positions)
        terms = columns[0].new_zeros((len(rank), *columns[0].shape))
        for pair, edge in walk(vine.plan, vine.lookup(positions), dict(enumerate(columns))):
            terms[max(rank[pair[0]], rank[pair[1]])] += edge.log_prob()
        return torch.cumsum(terms, dim=0).numpy()

    return _of_whole(Channel(basis), vine, log_densities, how)


def _warn_near_ceiling(value: np.ndarray, basis: Basis) -> None:
    """A continuous x is summed over the cells of its grid, whose entropy caps the result."""
    ceiling = -float(basis.mass @ np.log2(basis.mass))
    binned = basis.axes and len(basis.mass) > 0.75 * basis.size
    if len(basis.terms) > 1 and ceiling > 7 and value > ceiling - 2:
        warn(
            f"The information, {float(value):.2f} bits, is near the {ceiling:.2f} that the "
            f"{len(basis.mass)} rows that stand for x can hold, so it may be too low."
        )
    elif binned and value > max(ceiling - 1, ceiling / 2):
        template = (
            "The information, {:.2f} bits, is near the {:.2f} that a grid of {} values of x can "
            "hold, so it may be too low. Fit with a larger {grid_size}."
        )
        warn(Message(template, float(value), ceiling, len(basis.mass)))


def warn_if_determined(bits: float, edge: str) -> None:
    """Where columns determine each other, an edge sees only the errors of the curves before it."""
    if bits > 0.03:
        warn(
            f"The columns of the edge {edge} nearly determine each other, given those of earlier "
            f"trees. Tiny errors of the fit then count as information, and may explain the "
            f"{bits:.2f} bits. If a column is computed from the others, leave it out; or report "
            "mutual_information(..., method='held_out')."
        )
