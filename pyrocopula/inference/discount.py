"""Take from a fit what slow noise may have put there.

A row's weight suits the fine part of one latent's curve, and another latent's may need less.
Along a smooth function g whose design effect is k times larger, the rows' precision gᵀHg and their
shift gᵀb are each divided by k. That is the same as fitting a second curve, of noise, and
integrating it out.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from pyrocopula.effects import NEGLIGIBLE, Effects
from pyrocopula.inference.batch import Observations, pull
from pyrocopula.inference.evidence import choose, scale_log_prior
from pyrocopula.inference.guide import cholesky, guide_of
from pyrocopula.inference.problems import Fit


def discounted(fit: Fit, effects: Effects, is_held: bool = False) -> Fit:
    """The fit that allows for each function's own κ. Its curves are chosen again, unless held."""
    problem, state, design = fit.problem, fit.state, fit.problem.design
    if design.basis.is_constant:
        return fit
    weight = design.by_row(problem.rows.weight[0, 0])
    scores = np.where(weight > 0, fit.scores(), np.nan)
    curves = design.basis.interpolate(fit.end.mean.T, design.positions).T
    found = list(map(effects.of_curves, scores, curves))
    rough = np.array([max(1, own.rough * weight.max()) for own in found])
    excess = np.column_stack([own.smooth for own in found]) * weight.max() / rough
    # The mean over x is no part of a curve.
    excess[0] = 1
    noisy = np.flatnonzero(excess.max(1) > NEGLIGIBLE)
    if not len(noisy) and rough.max() < NEGLIGIBLE:
        return fit
    precision, shift = _scaled(fit, design.tensor(1 / rough))
    functions = effects.on_grid(design.basis)[: noisy.max(initial=0) + 1]
    # Each function in each latent: (functions × K, K, nodes).
    alone = functions[:, None, None] * np.eye(len(scores))[..., None]
    directions = design.tensor(alone).flatten(0, 1)
    pulled = pull(design, precision, directions).flatten(1)
    gram = pulled @ directions.flatten(1).T
    gram.diagonal().add_(1e-8 * gram.diagonal().max() + 1e-12)
    both = torch.column_stack([pulled, directions.flatten(1) @ shift.flatten()])
    shares = design.tensor(1 - 1 / excess[: len(functions)].clip(1).reshape(-1, 1))
    both = shares.sqrt() * solve_triangular(cholesky(gram), both, upper=False)
    discount = both[:, :-1].view(1, *directions.shape).contiguous()
    seen = Observations(precision, shift - (both[:, -1] @ both[:, :-1]).view(shift.shape))
    values = state.values
    if not (is_held or problem.start.is_held):
        priors = design.tensor(scale_log_prior(problem.priors))[None]
        values = choose(design, priors, values, seen, state.guide.mean, discount)[0]
    guide = guide_of(design, values, seen, discount=discount)
    state = state._replace(values=values, seen=seen, guide=guide, target=seen)
    return replace(fit, state=state, discount=discount)


def _scaled(fit: Fit, shares: Tensor) -> Observations:
    """The observations, had each latent's rows only this share of their weight, `(K,)`."""
    design, (precision, shift), mean = fit.problem.design, fit.state.target, fit.state.guide.mean
    gradient = shares[:, None] * (shift - pull(design, precision, mean))
    precision = precision * torch.outer(shares, shares).sqrt()[..., None]
    return Observations(precision, gradient + pull(design, precision, mean))
