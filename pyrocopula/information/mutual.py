"""Mutual information between x and a fitted distribution: the paper's equations 4 and 5."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch

from pyrocopula.checks import listing
from pyrocopula.covariates import Basis
from pyrocopula.distributions.vine import walk
from pyrocopula.errors import Message, warn
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.latents import LatentSet
from pyrocopula.gp.vine import VineGP
from pyrocopula.information.candidates import Candidates, LogProb, PriorOfX, log_ratio, subject
from pyrocopula.information.decoding import independent_rows
from pyrocopula.information.entropy import (
    QueryPoints,
    copula_entropy,
    copula_share,
    sum_over_margins,
)
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import BITS, Integral, Integration, integrate, pick
from pyrocopula.margins.joint import ConditionalJoint
from pyrocopula.margins.margin import ConditionalMargin
from pyrocopula.memory import FORMULA, batches

# (uniforms (n, d), indices of x (n,)) -> y (n, d)
Sampler = Callable[[np.ndarray, np.ndarray], np.ndarray]
# y (n, d) -> log p(y | x) in nats at every x: (n, m), or (n, k, m) for k densities at once
GridDensity = Callable[[np.ndarray], np.ndarray]


def _divergence(log_density: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
    """KL(p(x | y) ‖ p(x)) in bits."""
    ratio = log_ratio(log_density, log_prior)
    return BITS * (np.exp(ratio + log_prior) * np.where(np.isneginf(ratio), 0.0, ratio)).sum(-1)


def in_chunks(function: GridDensity, y: np.ndarray, width: int) -> np.ndarray:
    """`function(y)`, a few rows at a time, if each row costs `width` densities."""
    return np.concatenate([function(y[rows]) for rows in batches(len(y), FORMULA * width)])


def integrated_information(
    sample: Sampler, log_density: GridDensity, mass: np.ndarray, dimensions: int, how: Integration
) -> Integral:
    """I(X; Y) = E log p(y | x) − E log Σₓ p(x) p(y | x), the paper's equation 4, and its error.

    The inner integral is a sum over the m values of x, with probabilities `mass`, so each point
    costs m densities. Having those, we average the integrand over p(x | y) rather than take it
    at the x that was drawn. The expectation is the same, and the variance several times smaller.
    """

    def integrand(points: np.ndarray) -> np.ndarray:
        y = sample(points[:, 1:], pick(mass, points[:, 0]))
        return in_chunks(lambda rows: _divergence(log_density(rows), np.log(mass)), y, len(mass))

    return integrate(integrand, dimensions + 1, how)


class _Channel:
    """Integrates the information about x, given any further covariates z of `wider`."""

    def __init__(self, basis: Basis, wider: Basis | None = None, rows: float = 0) -> None:
        if basis.is_constant:
            raise ValueError(
                "This model was fitted without x, so it has no information about x. Fit it with x, "
                "or use entropy() for the dependence among the variables."
            )
        self.basis, self.wider = basis, wider or basis
        self._candidates = Candidates.of(basis, self.wider)
        self._prior = PriorOfX(basis, basis.support, basis.mass, self.wider, rows)

    def __call__(
        self, draw: LogProb, log_prob: LogProb, dimensions: int, how: Integration
    ) -> Integral:
        """`draw` turns uniforms and positions into y."""
        support, mass, candidates = self.wider.support, self.wider.mass, self._candidates
        if not candidates.adjusted:
            return integrated_information(
                lambda p, cells: draw(p, support[cells]),
                lambda y: log_prob(y[:, None], support),
                mass,
                dimensions,
                how,
            )

        def divergence(points: np.ndarray) -> np.ndarray:
            at = support[pick(mass, points[:, 0])]
            y = draw(points[:, 1:], at)
            return _divergence(candidates.log_density(log_prob, y, at), self._prior(at))

        width = len(self.basis.mass)
        return integrate(lambda p: in_chunks(divergence, p, width), dimensions + 1, how)

    def whole(
        self,
        model: ConditionalVine | ConditionalJoint,
        how: Integration,
        log_prob: LogProb | None = None,
    ) -> Integral:
        value, error = self(model.draw, log_prob or model.log_prob, model.dimensions, how)
        how.warn_if_unmet(error)
        _warn_near_ceiling(value.max(), self.basis)
        return value, error

    def margins(self, margins: Sequence[ConditionalMargin], how: Integration) -> Integral:
        """Σᵢ I(X; Yᵢ)."""

        def information(margin: ConditionalMargin, own: Integration) -> Integral:
            return self(lambda p, at: margin.icdf(p[:, 0], at), margin.log_prob, 1, own)

        return sum_over_margins([m for m in margins if m.fitted.varies], information, how)


def copula_information(vine: ConditionalVine, basis: Basis, how: Integration) -> Estimate:
    """I(X; U), in bits."""
    channel = _Channel(basis)
    value, error = channel.whole(vine, how) if vine.edges else (0, 0)
    return Estimate(name="I(X; U), integrated", value=value, mc_se=error)


def joint_information(
    joint: ConditionalJoint, basis: Basis, how: Integration, wider: Basis | None = None
) -> Estimate:
    """I(X; Y | Z) in bits: equation 4 on the full density. Z are the further covariates of the
    margins' basis, `wider`. The sum over single columns comes with it."""
    channel = _Channel(basis, wider, independent_rows(joint))
    value, error = margins, margins_error = channel.margins(joint.margins, how.part(0.5))
    how.warn_if_unmet(margins_error)
    if joint.vine.edges or sum(margin.fitted.varies for margin in joint.margins) > 1:
        value, error = channel.whole(joint, how)
    else:
        _warn_near_ceiling(value, basis)
    name = f"{subject(basis, channel.wider)}, integrated"
    return Estimate(name=name, value=value, mc_se=error, margins=margins, copula=value - margins)


def estimated_information(
    joint: ConditionalJoint, basis: Basis, static: ConditionalJoint, how: Integration
) -> Estimate:
    """I = Σᵢ I(X; Yᵢ) + H(U) − H(Uˣ | X): equation 5. Each term gets half of the tolerance.

    Uˣ comes from margins given x, and U from those of `static`, which was fitted without x.
    """
    margins, margins_error = _Channel(basis).margins(joint.margins, how.part(0.5))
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
    """
    rank = {variable: k for k, variable in enumerate(vine.structure.order)}

    def log_densities(u: np.ndarray, positions: np.ndarray) -> np.ndarray:
        columns = vine.columns(u, positions)
        terms = columns[0].new_zeros((len(rank), *columns[0].shape))
        for pair, edge in walk(vine.plan, vine.lookup(positions), dict(enumerate(columns))):
            terms[max(rank[pair[0]], rank[pair[1]])] += edge.log_prob()
        return torch.cumsum(terms, dim=0).movedim(0, 1).numpy()

    return _Channel(basis).whole(vine, how, log_densities)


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


def warn_if_few_rows(bits: float, parts: Mapping[str, tuple[LatentSet, float]]) -> None:
    """A fitted parameter finds about 1 / 2n nats in n rows of noise. `parts` hold their n."""
    chance = {
        name: BITS * sum(latent.freedom for latent in latents.latents) / (2 * rows)
        for name, (latents, rows) in parts.items()
    }
    if (total := sum(chance.values())) > max(0.05, bits / 5) and bits > 0.05:
        names = sorted(
            (name for name in chance if chance[name] > 1e-3), key=lambda name: -chance[name]
        )
        warn(
            f"The information, {bits:.2f} bits, rests on too few rows: noise alone would give the "
            f"curves of {listing(names or list(chance), 5)} about {total:.2f} bits. Report "
            "mutual_information(..., method='held_out'), or add rows."
        )


def warn_if_determined(bits: float, edge: str) -> None:
    """Where columns determine each other, an edge sees only the errors of the curves before it."""
    if bits > 0.03:
        warn(
            f"The columns of the edge {edge} nearly determine each other, given those of earlier "
            f"trees. Tiny errors of the fit then count as information, and may explain the "
            f"{bits:.2f} bits. If a column is computed from the others, leave it out; or report "
            "mutual_information(..., method='held_out')."
        )
