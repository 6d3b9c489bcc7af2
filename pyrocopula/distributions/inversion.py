"""Invert an h-function that has no closed-form inverse."""

from typing import Any

import torch
from torch import Tensor

from pyrocopula.distributions.numerics import EPSILON, inside

_MAX_STEPS = 100
# Newton's error is about the square of its last step.
_LAST_STEP = 1e-6


def invert_hfunc1(copula: Any, u: Tensor, p: Tensor) -> Tensor:
    """The v with hfunc1(u, v) = p, for a `PairCopula`. Gradients are the implicit ones."""
    with torch.no_grad():
        flat = copula._map(lambda value: value.expand(u.shape).reshape(-1), torch.Size([u.numel()]))
        v = inside(_solve(flat, u.reshape(-1), p.reshape(-1)).reshape(u.shape))
    if not torch.is_grad_enabled():
        return v
    residual = copula._hfunc1(u, v) - p
    if not residual.requires_grad:
        return v
    density = copula._log_prob(u, v).detach().exp().clamp_min(EPSILON)
    return v - (residual - residual.detach()) / density


def _solve(copula: Any, u: Tensor, p: Tensor) -> Tensor:
    """Newton's method on logit h against logit v, which is nearly a line, inside a bracket."""
    target = p.logit()
    z = target.clone()
    limit = -float(inside(u.new_zeros(())).log())
    low, high = torch.full_like(z, -limit), torch.full_like(z, limit)
    previous = high - low
    result, active = torch.empty_like(z), torch.arange(len(z), device=z.device)
    for _ in range(_MAX_STEPS):
        v = z.sigmoid()
        h = copula._hfunc1(u, v).clamp(0, 1)
        error = h.logit() - target
        above = error > 0
        low, high = torch.where(above, low, z), torch.where(above, z, high)
        step = error * h * (1 - h) / (copula._log_prob(u, v).exp() * v * (1 - v))
        proposal, size = z - step, step.abs()
        # Bisect where Newton leaves the bracket, is NaN, or circles without closing in.
        trusted = (proposal >= low) & (proposal <= high) & (size < 0.7 * previous)
        z = torch.where(trusted, proposal, (low + high) / 2)
        previous = torch.where(trusted, size, high - low)
        unsettled = (previous > _LAST_STEP) | (~trusted & (previous > 1e-11))
        result[active] = z
        remaining = unsettled.nonzero()[:, 0]
        if len(remaining) == 0:
            break
        if len(remaining) < 0.7 * len(z):
            state = (active, u, target, z, low, high, previous)
            active, u, target, z, low, high, previous = (value[remaining] for value in state)
            copula = copula._map(lambda value, keep=remaining: value[keep], remaining.shape)
        else:
            # Settled points ride along; this lets their next, tiny step be trusted.
            previous = previous.clamp_min(_LAST_STEP)
    return result.sigmoid()
