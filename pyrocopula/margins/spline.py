"""Increasing maps through knots: straight between them, or rational quadratics with no kink."""

from typing import NamedTuple

import torch
from torch import Tensor

TAIL = 1.5
"""Beyond the end knots a map bends as TAIL·asinh(·/TAIL).

A normal's tail then becomes a log-normal's, so that one wild new value cannot outweigh all other
evidence about x.
"""
_HUGE = 1e150


class Segment(NamedTuple):
    """Pieces from (x0, y0) to (x1, y1). The tensors broadcast with the maps' arguments.

    `slopes` are the derivatives at the two ends (Gregory and Delbourgo 1982); None gives lines.
    """

    x0: Tensor
    x1: Tensor
    y0: Tensor
    y1: Tensor
    slopes: tuple[Tensor, Tensor] | None = None
    tail: float = TAIL

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """y and log dy/dx. An x outside its segment is in a tail."""
        run, rise = self.x1 - self.x0, self.y1 - self.y0
        inner = torch.clamp(x, self.x0, self.x1)
        share, log_slope = (inner - self.x0) / run, rise.log() - run.log()
        if self.slopes is not None:
            start, end = (slope * run / rise for slope in self.slopes)
            rest = 1 - share
            cross, square = share * rest, share * share
            below = 1 + (start + end - 2) * cross
            log_slope = (
                log_slope + ((end * square + 2 * cross + start * rest * rest) / below**2).log()
            )
            share = (square + start * cross) / below
        y, beyond = self.y0 + share * rise, x - inner
        if not (beyond.abs() > 0).any():
            return y, log_slope
        excess = torch.where(beyond == 0, 0.0, beyond / run * rise / self.tail).clamp(-_HUGE, _HUGE)
        return y + self.tail * excess.asinh(), log_slope - 0.5 * excess.square().log1p()

    def inverse(self, y: Tensor) -> Tensor:
        """The x at which `forward` gives y."""
        run, rise = self.x1 - self.x0, self.y1 - self.y0
        inner = torch.clamp(y, self.y0, self.y1)
        share = (inner - self.y0) / rise
        if self.slopes is not None:
            start, end = (slope * run / rise for slope in self.slopes)
            b = start - share * (start + end - 2)
            share = 2 * share / (b + (b * b + 4 * (1 - b) * share).clamp_min(0).sqrt())
        excess = self.tail * ((y - inner) / self.tail).clamp(-300, 300).sinh()
        return self.x0 + (share + excess / rise) * run


def locate(knots: Tensor, values: Tensor) -> Tensor:
    """The segment of each value. The first and the last reach to infinity."""
    return torch.searchsorted(knots[1:-1].contiguous(), values.detach().contiguous(), right=True)


def knot_slopes(x: Tensor, y: Tensor) -> Tensor:
    """At each knot, the geometric mean of its segments' slopes. y is `(..., knots)`."""
    slopes = y.diff() / x.diff()
    inner = slopes[..., 1:].sqrt() * slopes[..., :-1].sqrt()
    return torch.cat([slopes[..., :1], inner, slopes[..., -1:]], dim=-1)


def check_knots(knots: Tensor, strictly: bool) -> None:
    """Refuse saved knots that are not finite, or do not increase along their last axis."""
    steps = knots.diff()
    if not (
        steps.numel() and knots.isfinite().all() and (steps > 0 if strictly else steps >= 0).all()
    ):
        raise ValueError("a margin's knots do not increase")
