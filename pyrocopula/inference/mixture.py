"""A mixture's log-density on a block of rows, and its scores ∂ log c / ∂f.

Latents are `(latents, draws, 1, chunks)`, and results `(draws, width, chunks)`, in float32. This
is `gp.mixture.mixture_copula(...).log_prob` with the chain rule written out; a test ties the two.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from pyrocopula.distributions.family import unrotate
from pyrocopula.distributions.links import Link
from pyrocopula.gp.elements import Element, Mixture, mixture_name
from pyrocopula.gp.mixture import latent_names, latent_priors
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.sticks import stick_link, weights_from_shares
from pyrocopula.inference.natural import Fit, score_moments
from pyrocopula.inference.rows import Block

# Terms this far below the largest add nothing, and subnormal floats are slow.
_NEGLIGIBLE = -40.0


@dataclass(frozen=True)
class MixtureLikelihood:
    """A copula mixture, as the engine sees it."""

    elements: Mixture
    is_indefinite = False

    @property
    def name(self) -> str:
        return mixture_name(self.elements)

    @property
    def names(self) -> list[str]:
        return latent_names(self.elements)

    def priors(self, prior: Prior) -> list[Prior]:
        return latent_priors(self.elements, prior)

    @property
    def blend(self) -> float:
        # A full step overshoots where a mixture's weight is near 0.
        return 0.8 if len(self.elements) > 1 else 1.0

    def log_density(self, block: Block, latents: Tensor) -> Tensor:
        return log_density(self.elements, block, latents)

    def scores(self, block: Block, latents: Tensor) -> tuple[Tensor, Tensor]:
        return log_density_and_scores(self.elements, block, latents)

    def moments(self, block: Block, latents: Tensor) -> tuple[Tensor, Tensor]:
        values, scores = log_density_and_scores(self.elements, block, latents)
        return values, score_moments(scores)


MixtureFit = Fit[MixtureLikelihood]


def _features(element: Element, block: Block) -> tuple[Tensor, ...]:
    family = element.family

    def prepare(*columns: Tensor) -> tuple[Tensor, ...]:
        u, v = columns if block.outcomes is None else block.outcomes.nodes(columns[0])
        turned = unrotate(u, v, element.rotation, element.transposed)
        data = (family.fast_prepare or family.prepare)(*turned)
        return tuple(x.float() for x in data) if family.fast_score else data

    return block.features(element, prepare)


def _is_fast(element: Element, block: Block) -> bool:
    """Whether the family's `fast_score` serves. With ties, one parameter has a table instead."""
    parameters, tied = element.family.parameters, block.outcomes
    has_slopes = all(isinstance(parameter.link, Link) for parameter in parameters)
    takes_rows = tied is None or (len(parameters) > 1 and tied.are_narrow)
    return element.family.fast_score is not None and has_slopes and takes_rows


def _fast(element: Element, block: Block, values: Sequence[Tensor]) -> Sequence[Tensor]:
    """log c and its derivatives; with ties, of c's mean over each rectangle's nodes."""
    assert element.family.fast_score is not None
    if block.outcomes is None:
        return element.family.fast_score(*_features(element, block), *values)
    # Where each row has a value of its own, its four nodes share it.
    values = [value.tile(1, 4, 1) if value.shape[1] > 1 else value for value in values]
    found = element.family.fast_score(*_features(element, block), *values)
    logs, *scores = (part.unflatten(1, (-1, len(block.mask))) for part in found)
    total = logs.logsumexp(1, keepdim=True)
    shares = (logs - total).clamp_min_(_NEGLIGIBLE).exp_()
    return total[:, 0] - math.log(logs.shape[1]), *((shares * score).sum(1) for score in scores)


def element_log_density(element: Element, block: Block, latents: Sequence[Tensor]) -> Tensor:
    """One element's log c."""
    parameters = element.family.parameters
    if _is_fast(element, block):
        return _fast(element, block, [p.link(f) for p, f in zip(parameters, latents, strict=True)])[
            0
        ]
    if block.outcomes is not None:
        return block.outcomes.log_density(element, block.columns[0], latents).to(block.mask)
    if not parameters:
        fixed = block.features(element, lambda u, v: (element.copula().log_prob_at(u, v).float(),))
        return fixed[0][None]
    return _general(element, block, [f.double() for f in latents]).float()


def _general(element: Element, block: Block, latents: Sequence[Tensor]) -> Tensor:
    family = element.family
    shape = (len(latents[0]), *block.mask.shape)
    values = [p.link(f).expand(shape) for p, f in zip(family.parameters, latents, strict=True)]
    return family.log_density(*_features(element, block), *values)


def _element_scores(
    element: Element, block: Block, latents: Sequence[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """One element's log c, and its derivative with respect to each of its latents."""
    family = element.family
    if not family.parameters:
        return element_log_density(element, block, latents), []
    if _is_fast(element, block):
        links = (cast(Link, parameter.link) for parameter in family.parameters)
        values, slopes = zip(*map(Link.with_slope, links, latents), strict=True)
        log_density, *fast = _fast(element, block, values)
        return log_density, list(map(Tensor.mul_, fast, slopes))
    if block.outcomes is not None:
        return block.outcomes.scores(element, block.columns[0], latents)
    with torch.enable_grad():
        # A latent for each row makes one backward pass give every row's own score.
        leaves = [f.double().expand(-1, *block.mask.shape).requires_grad_() for f in latents]
        log_density = _general(element, block, leaves)
        scores = torch.autograd.grad(log_density.sum(), leaves, materialize_grads=True)
    return log_density.detach().float(), [score.float() for score in scores]


def _split(elements: Mixture, latents: Tensor) -> tuple[list[list[Tensor]], list[Tensor]]:
    """Each element's latents, and the sticks'."""
    values = iter(latents.unbind())
    return [[next(values) for _ in e.family.parameters] for e in elements], list(values)


def _mix(logs: list[Tensor], shares: list[Tensor]) -> tuple[Tensor, list[Tensor], Tensor]:
    """log Σ w c; then terms proportional to each w c, and their sum."""
    # The weights are at least 1e-5 a stick, so the largest log c is a safe shift.
    shift = logs[0]
    for log in logs[1:]:
        shift = torch.maximum(shift, log)
    terms = [
        (log - shift).clamp_min_(_NEGLIGIBLE).exp_().mul_(weight)
        for log, weight in zip(logs, weights_from_shares(shares), strict=True)
    ]
    total = terms[0] + terms[1]
    for term in terms[2:]:
        total.add_(term)
    return total.log().add_(shift), terms, total


def log_density(elements: Mixture, block: Block, latents: Tensor) -> Tensor:
    """log c."""
    own, sticks = _split(elements, latents)
    logs = [element_log_density(e, block, f) for e, f in zip(elements, own, strict=True)]
    if not sticks:
        return logs[0]
    return _mix(logs, [stick_link(len(sticks) - m)(f) for m, f in enumerate(sticks)])[0]


def log_density_and_scores(
    elements: Mixture, block: Block, latents: Tensor
) -> tuple[Tensor, Tensor]:
    """log c, and its scores `(latents, draws, width, chunks)`. Padding's scores are 0."""
    own, sticks = _split(elements, latents)
    parts = [_element_scores(e, block, f) for e, f in zip(elements, own, strict=True)]
    result = latents.new_empty((*latents.shape[:2], *block.mask.shape))
    slots = iter(result.unbind())
    if not sticks:
        for score in parts[0][1]:
            torch.mul(score, block.mask, out=next(slots))
        return parts[0][0], result
    shares = [stick_link(len(sticks) - m).with_slope(f) for m, f in enumerate(sticks)]
    value, terms, total = _mix([log for log, _ in parts], [share for share, _ in shares])
    scale = block.mask / total
    responsibilities = [term.mul_(scale) for term in terms]
    for (_, scores), responsibility in zip(parts, responsibilities, strict=True):
        for score in scores:
            torch.mul(score, responsibility, out=next(slots))
    later = responsibilities[-1]
    for (share, slope), kept, slot in zip(
        shares[::-1], responsibilities[-2::-1], list(slots)[::-1], strict=True
    ):
        torch.mul(later, slope / share, out=slot).addcmul_(kept, slope / (share - 1))
        later = later.add_(kept)
    return value, result
