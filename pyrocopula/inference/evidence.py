"""The evidence for a curve, integrated over its scale σ and its lengthscale ℓ.

Given Gaussian observations, a curve σBz multiplies the marginal likelihood of a constant by
exp(½ σ² bᵀ(I + σ²G)⁻¹b) / √det(I + σ²G), where G = BᵀHB and b is the shift along B. One
eigendecomposition for each ℓ gives that for every σ. The prior has mass at σ = 0.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import log_softmax
from torch import Tensor
from torch.linalg import solve_triangular

from pyrocopula import control
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.batch import Observations, pull
from pyrocopula.inference.design import Design, times
from pyrocopula.inference.guide import Hyperparameters, bases, cholesky, each

LOG_SCALES = np.arange(-4.0, 4.01, 0.25)
# The leading directions are enough to judge a lengthscale by.
_RANK = 200
_FALL = 2.0  # nats under the best lengthscale, past which shorter ones add little


class Belief(NamedTuple):
    """The posterior of one term's hyperparameters.

    Attributes:
        curves: the probability of each rung and each of `LOG_SCALES`, `(B, K, rungs, scales)`.
            What is left of 1 is a constant's.
        log_factors: each one's log marginal likelihood, less a constant's.
        log_evidence: the same for the whole prior, `(B, K)`.
    """

    curves: Tensor
    log_factors: Tensor
    log_evidence: Tensor


def scale_log_prior(priors: Sequence[Prior]) -> np.ndarray:
    """The log prior probability of each of `LOG_SCALES`, `(K, terms, scales)`."""
    return np.array([[_scale_log_prior(term) for term in prior.terms] for prior in priors])


@lru_cache(maxsize=256)
def _scale_log_prior(prior: Prior) -> np.ndarray:
    return log_softmax(prior.scale_log_prior(LOG_SCALES))


def log_factors(
    design: Design,
    values: Hyperparameters,
    seen: Observations,
    mean: Tensor,
    term: int,
    discount: Tensor | None = None,
) -> Tensor:
    """The log marginal likelihood of each curve in this term less a constant's, `(B, K, rungs,
    scales)`. A latent's mean and its other terms are integrated out; other latents stay at `mean`.
    """
    size, count = mean.shape[:2]
    own = design.curvature(seen.precision.diagonal(0, 1, 2).mT.flatten(0, 1))
    lost = None if discount is None else discount.transpose(1, 2).flatten(0, 1)

    def pulled_by(vectors: Tensor) -> Tensor:
        return (
            times(vectors, own) if lost is None else times(vectors, own) - vectors @ lost.mT @ lost
        )

    left = seen.shift - pull(design, seen.precision, mean, discount)
    shift = left.flatten(0, 1)[:, None] + pulled_by(mean.flatten(0, 1)[:, None])

    rest = each(lambda field: field.flatten(0, 1)[:, None].clone(), values)
    rest.varies[..., term] = False
    (known,), part = bases(design, rest), design.basis.slices[term]
    if design.prior.terms[term].copies == 1:
        _keep_differences(design, known)
    pulled = pulled_by(known)
    system = pulled @ known.mT
    system.diagonal(0, 1, 2).mul_(1 + 1e-12).add_(1)
    explained = torch.cat([pulled[..., part], known @ shift.mT], -1)
    explained = solve_triangular(cholesky(system), explained, upper=False)
    shift = shift[..., part] - explained[..., -1:].mT @ explained[..., :-1]
    block = own[..., part] if design.places is None else own[:, part, part]
    taken = (
        explained[..., :-1]
        if lost is None
        else torch.cat([explained[..., :-1], lost[..., part]], 1)
    )

    ladder, variances = design.ladders[term], design.tensor(np.exp(2 * LOG_SCALES))
    ranks = [min(rank, _RANK * design.prior.terms[term].copies) for rank in ladder.ranks.tolist()]
    shortest = _shortest_rung(design, values, left[..., part], block, term).flatten()
    tables = mean.new_full((size * count, len(ranks), len(LOG_SCALES)), -torch.inf)
    is_rising = torch.ones_like(shortest, dtype=torch.bool)
    # The short lengthscales cost the most, so they wait for a sign that they may matter.
    for rung in reversed(range(len(ranks))):
        if not len(some := (is_rising | (shortest <= rung)).nonzero()[:, 0]):
            break
        root = ladder.roots[rung, : ranks[rung]]
        overlap = taken[some] @ root.T
        gram = times(root, block[some]) @ root.T - overlap.mT @ overlap
        spectrum, vectors = torch.linalg.eigh(gram.nan_to_num(0, 0, 0))
        signal = variances[:, None] * spectrum.clamp_min(0)[:, None] + 1
        fit = variances * ((shift[some] @ root.T @ vectors).square() / signal).sum(-1)
        tables[some, rung] = (fit - signal.log_().sum(-1)) / 2
        peaks = tables.amax(2).clamp_min(0) + ladder.log_mass
        is_rising = (peaks[:, rung] > peaks[:, rung:].amax(1) - _FALL) & tables[
            :, rung, 0
        ].isfinite()
    return tables.unflatten(0, (size, count))


def _keep_differences(design: Design, directions: Tensor) -> None:
    """Take from the labels' own curves, in place, their mean over labels. They then explain how
    the labels differ, and cannot stand in for a curve that all share."""
    for term, part in zip(design.prior.terms, design.basis.slices, strict=True):
        if term.copies > 1:
            curves = directions[..., part].unflatten(-1, (term.copies, -1))
            curves -= curves.mean(-2, keepdim=True)


def _shortest_rung(
    design: Design, values: Hyperparameters, left: Tensor, curvature: Tensor, term: int
) -> Tensor:
    """Down to which rung each latent must be examined, `(B, K)`: its present one; or the last of
    all, if the gradient that is `left` has more than its share along the finest curves."""
    root = design.ladders[term].roots[0]
    if design.places is None:
        variance = curvature[:, 0] @ root.square().T
    else:
        variance = (root @ curvature * root).sum(-1)
    squares = (left @ root.T).square() / (variance.view(*left.shape[:2], -1) + 1e-300)
    is_rough = (squares.sum(2) > len(root) + 3 * math.sqrt(2 * len(root))) | (squares.amax(2) > 16)
    present = values.rung[..., term].masked_fill(
        ~values.varies[..., term], len(design.ladders[term].indices)
    )
    return present * ~is_rough


def belief(factors: Tensor, log_prior: Tensor) -> Belief:
    """From `log_factors`, and the log prior probability of each curve among curves."""
    logs = factors + log_prior + math.log(1 - control.CONSTANT_SHARE)
    total = logs.logsumexp((2, 3))
    total = torch.logaddexp(total, torch.full_like(total, math.log(control.CONSTANT_SHARE)))
    return Belief((logs - total[..., None, None]).exp(), factors, total)


def term_belief(
    design: Design,
    priors: Tensor,
    values: Hyperparameters,
    seen: Observations,
    mean: Tensor,
    t: int,
    discount: Tensor | None = None,
) -> Belief:
    """The belief in term t. `priors` are `scale_log_prior`'s, `(B, K, terms, scales)`."""
    log_prior = priors[:, :, t, None] + design.ladders[t].log_mass[:, None]
    return belief(log_factors(design, values, seen, mean, t, discount), log_prior)


def choose(
    design: Design,
    priors: Tensor,
    values: Hyperparameters,
    seen: Observations,
    mean: Tensor,
    discount: Tensor | None = None,
) -> tuple[Hyperparameters, Tensor]:
    """The hyperparameters that stand for their posterior, term by term; and what integrating over
    them adds to the log marginal likelihood at those, `(B,)`.

    A latent has a curve if that is more likely than not. It then has the likeliest lengthscale,
    and the median σ at that.
    """
    values, surplus = each(Tensor.clone, values), mean.new_zeros(len(mean))
    for t in range(len(design.ladders)):
        found = term_belief(design, priors, values, seen, mean, t, discount)
        rung = found.curves.sum(3).argmax(2)
        median = median_scale(found.curves, rung)
        values.varies[..., t] = varies = found.curves.sum((2, 3)) > 0.5
        values.rung[..., t], values.scale[..., t] = rung, design.tensor(np.exp(LOG_SCALES))[median]
        chosen = _at_rung(found.log_factors, rung).gather(2, median[..., None])[..., 0]
        surplus += (found.log_evidence - chosen * varies).sum(1)
    return values, surplus


def median_scale(curves: Tensor, rung: Tensor) -> Tensor:
    """The place among `LOG_SCALES` of σ's median at each latent's rung, `(B, K)`."""
    below = _at_rung(curves, rung).cumsum(2)
    return (below < below[..., -1:] / 2).sum(2)


def _at_rung(table: Tensor, rung: Tensor) -> Tensor:
    return table.gather(2, rung[..., None, None].expand(-1, -1, 1, len(LOG_SCALES)))[:, :, 0]
