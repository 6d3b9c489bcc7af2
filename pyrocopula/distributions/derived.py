"""What a family need not write: its h-functions from its CDF, and its tails from those."""

from collections.abc import Callable

import torch
from torch import Tensor

# The q at which a tail is looked at, and how many of their steps lie between the three that count.
_LEVELS, _STRIDE = [10 ** (-k / 2) for k in range(2, 19)], 4
_ROUNDING, _JUMP = 1e-6, 1e-3


def partial_derivative(cdf: Callable[..., Tensor], side: int) -> Callable[..., Tensor]:
    """∂C/∂u or ∂C/∂v as a formula, which is itself differentiable if its arguments are."""

    def formula(*arguments: Tensor) -> Tensor:
        tracked = torch.is_grad_enabled() and any(own.requires_grad for own in arguments)
        with torch.inference_mode(False), torch.enable_grad():
            # Each entry needs a value of its own, or autograd would add their derivatives up.
            copies = [own.clone() for own in torch.broadcast_tensors(*arguments)]
            total = cdf(*copies[:side], copies[side].requires_grad_(), *copies[side + 1 :]).sum()
            return torch.autograd.grad(total, copies[side], create_graph=tracked)[0]

    return formula


def limit_at_zero(slope: Callable[[float], Tensor]) -> Tensor:
    """Of a function with values in [0, 1], by Aitken's rule; NaN if its formula fails at once.

    A textbook formula often loses all its digits near a corner. So q falls only for as long as
    the values are smooth, and change no faster than before.
    """
    values, below, above = (
        torch.stack([slope(q * factor) for q in _LEVELS]) for factor in (1, 1 / 1.001, 1.001)
    )
    steps = values.diff(dim=0).abs()
    is_sound = (below + above - 2 * values).abs() < _ROUNDING
    is_sound[2:] &= steps[1:] < 2 * steps[:-1] + _JUMP
    last = (is_sound.long().cumprod(0).sum(0, keepdim=True) - 1).clamp_min(0)
    stride = (last // 2).clamp_max(_STRIDE)
    a, b, c = (values.gather(0, last - k * stride)[0] for k in (2, 1, 0))
    ratio = ((c - b) / (b - a)).nan_to_num(0).clamp(0, 0.99)
    return (c + (c - b) * ratio / (1 - ratio)).clamp(0, 1).where(last[0] > 0, torch.nan)
