"""Invert an h-function that has no closed-form inverse."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyrocopula.distributions.numerics import EPSILON, inside

Residual = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps z to the value and slope of increasing functions, one for each entry."""

_LIMIT = -math.log(EPSILON)
# Newton's error is about the square of its last step.
_LAST_STEP = 1e-5
_FREE_STEPS, _LONGEST_FREE_STEP = 3, 3.0
_MAX_STEPS = 100


def invert_hfunc1(copula: Any, u: Tensor, p: Tensor) -> Tensor:
    """The v with hfunc1(u, v) = p, for a `PairCopula`. Gradients are the implicit ones."""
    with torch.no_grad():
        v = inside(_solve(copula, u, p))
    if not torch.is_grad_enabled() or not (
        u.requires_grad or p.requires_grad or copula.needs_gradient()
    ):
        return v
    residual = copula.hfunc1_at(u, v) - p
    density = copula.log_prob_at(u, v).detach().exp().clamp_min(EPSILON)
    return v - (residual - residual.detach()) / density


def _solve(copula: Any, u: Tensor, p: Tensor) -> Tensor:
    """Newton's method on logit h against logit v, which is nearly a line."""
    shape = u.shape
    u, target = u.reshape(-1), p.logit().reshape(-1)
    flat = copula.take(shape, slice(None))

    def restrict(rows: Tensor | slice) -> Residual:
        conditional = flat.take(u.shape, rows).conditional_on(u[rows])
        return _on_logits(conditional, target[rows])

    # Most points need no safeguard, which costs as much as the step, and no precision until last.
    residual = _on_logits(flat.conditional_on(u, rough=True), target.float())
    z = target.float().clone()
    for _ in range(_FREE_STEPS):
        error, slope = residual(z)
        step = error.div_(slope).clamp_(-_LONGEST_FREE_STEP, _LONGEST_FREE_STEP).nan_to_num_()
        z = z.sub_(step)
    z = z.to(u).clamp_(-_LIMIT, _LIMIT)
    return find_root(restrict, z, -_LIMIT, _LIMIT).sigmoid().reshape(shape)


def _on_logits(conditional: Residual, target: Tensor) -> Residual:
    def residual(z: Tensor) -> tuple[Tensor, Tensor]:
        v = z.sigmoid()
        h, density = conditional(v)
        h = h.clamp_(0, 1)
        rest = 1 - h
        slope = density.mul_(v.addcmul(v, v, value=-1)).div_(h).div_(rest)
        return h.div_(rest).log_().sub_(target), slope

    return residual


def find_root(
    restrict: Callable[[Tensor | slice], Residual], start: Tensor, lowest: float, highest: float
) -> Tensor:
    """The roots of increasing functions, by Newton's method inside a bracket.

    `restrict(rows)` gives the functions of some entries, so that settled ones can drop out.
    """
    error, slope = restrict(slice(None))(start)
    step = error / slope
    result = start - step
    # A good start leaves few entries for the loop.
    active = (~(torch.maximum(step.abs_(), error.abs()) < _LAST_STEP)).nonzero()[:, 0]
    z, error, slope = start[active], error[active], slope[active]
    low, high = torch.full_like(z, lowest), torch.full_like(z, highest)
    previous, residual = high - low, None
    for _ in range(_MAX_STEPS):
        above = error > 0
        low, high = torch.where(above, low, z), torch.where(above, z, high)
        step, width = error / slope, high - low
        proposal, size = z - step, step.abs()
        # Bisect where Newton leaves the bracket, is NaN, or circles without closing in.
        trusted = (proposal >= low) & (proposal <= high) & (size < 0.7 * previous)
        z = torch.where(trusted, proposal, (low + high) / 2)
        result[active] = z
        settled = (trusted & (size.maximum(error.abs()) < _LAST_STEP)) | (width < 1e-11)
        previous = torch.where(trusted & ~settled, size, 2 * width)
        remaining = (~settled).nonzero()[:, 0]
        if len(remaining) == 0:
            break
        # Dropping a few settled entries would cost more than carrying them along.
        if residual is None or len(z) - len(remaining) > max(256, 0.3 * len(z)):
            state = (active, z, low, high, previous)
            active, z, low, high, previous = (value[remaining] for value in state)
            residual = restrict(active)
        error, slope = residual(z)
    return result
