"""Natural-gradient variational inference, as pure functions over a leading axis of problems.

A step turns the rows into Gaussian observations of the latents, with the mean score as their
gradient. It blends them with the last step's, and solves for the guide. A step that lowers the
ELBO is taken again, at half the blend. No problem reads another's values.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrocopula import control
from pyrocopula.inference.batch import Batch, Observations, observe, pull
from pyrocopula.inference.design import Design
from pyrocopula.inference.evidence import choose
from pyrocopula.inference.guide import Guide, Hyperparameters, each, solve, take

_MIN_BLEND = 0.2
_DISASTER = 100.0  # nats: more than a guide's variance, or a change of its prior, can cost
_ROUGH = 12.0  # tolerances: a fit that gains less is near enough to judge its hyperparameters
_CHOICES, _WORTH_A_CHOICE = 5, 8.0


class State(NamedTuple):
    """B problems, part of the way through their fits.

    Attributes:
        centre: the latents' prior mean, `(B, K, nodes)`.
        values, seen, guide: the best guide so far, with what it was solved from.
        target: the observations that the rows give at that guide.
        elbo: its ELBO in nats, given the hyperparameters. It is −∞ before the first step.
        floor: the log-likelihood under which a first step is refused.
        surplus: what integrating over the hyperparameters adds to that.
        blend: the share of `target` in the next step.
        gain: the size of the last step's change in the ELBO.
    """

    centre: Tensor
    values: Hyperparameters
    seen: Observations
    guide: Guide
    target: Observations
    elbo: Tensor
    floor: Tensor
    surplus: Tensor
    blend: Tensor
    gain: Tensor
    steps: Tensor

    @property
    def mean(self) -> Tensor:
        """`(B, K, nodes)`."""
        return self.centre + self.guide.mean


def init(
    design: Design, batch: Batch, centre: Tensor, mean: Tensor, values: Hyperparameters
) -> State:
    """The state of latents that are known to be `mean`, `(B, K, nodes)`."""
    zero, offset = mean.new_zeros(len(mean)), mean - centre
    value, gradient, precision = observe(design, batch, design.nodes(mean)[:, :, None])
    seen = Observations(precision, pull(design, precision, offset))
    guide = Guide(offset, mean.new_zeros(*mean.shape[:2], design.pairs.size), zero)
    target = Observations(precision, seen.shift + gradient)
    progress = zero - torch.inf, value - _DISASTER, zero, zero + 1, zero + torch.inf, zero.long()
    return State(centre, values, seen, guide, target, *progress)


def expectation(
    design: Design, batch: Batch, centre: Tensor, guide: Guide, is_rough: bool
) -> tuple[Tensor, Observations]:
    """The log-likelihood under the guide, `(B,)`, and the observations that match it there.

    If `is_rough`, it is taken at the guide's mean alone, as in Laplace's approximation.
    """
    latents = design.nodes(centre + guide.mean)[:, :, None]
    if not is_rough:
        spread = design.pairs(guide.covariance).clamp_min_(0).sqrt_()[:, :, None]
        latents = latents.addcmul(spread, design.noise(centre.shape[1]))
    expected, gradient, precision = observe(design, batch, latents.nan_to_num_(0, 0, 0))
    shift = gradient + pull(design, precision, guide.mean)
    return expected + 0 * shift.sum((1, 2)), Observations(precision, shift)


def step(design: Design, batch: Batch, state: State, is_rough: bool = False) -> State:
    """One step of every problem."""

    def propose(blend: Tensor) -> tuple[Observations, Guide]:
        seen = each(lambda old, new: old.lerp(new, _beside(blend, old)), state.seen, state.target)
        return seen, solve(design, state.values, seen, is_rough)

    seen, guide = propose(state.blend)
    move = (guide.mean - state.guide.mean).square().mean(2).amax(1).sqrt()
    if (move > control.MAX_MOVE).any():
        seen, guide = propose(state.blend * (control.MAX_MOVE / move).clamp_max(1))
    expected, target = expectation(design, batch, state.centre, guide, is_rough)
    elbo = expected - guide.divergence
    gain = (elbo - state.elbo).nan_to_num(-torch.inf, torch.inf, -torch.inf)
    # A first step has no ELBO to beat. The shortest is taken whatever it gives.
    is_first = state.elbo.isneginf()
    is_better = (gain > 0) & ~(is_first & (expected < state.floor) & (state.blend > _MIN_BLEND))
    found, best = (seen, guide, target, elbo), (state.seen, state.guide, state.target, state.elbo)
    if not is_better.all():
        found = tuple(  # type: ignore[assignment]
            each(lambda new, old: torch.where(_beside(is_better, new), new, old), *both)
            for both in zip(found, best, strict=True)
        )
    blend = torch.where(is_better, (1.25 * state.blend).clamp(_MIN_BLEND, 1), state.blend / 2)
    blend = torch.where(is_first & elbo.isfinite(), blend.clamp_min(_MIN_BLEND), blend)
    progress = state.floor, state.surplus, blend, gain.abs(), state.steps + 1
    return State(state.centre, state.values, *found, *progress)


def restart(design: Design, state: State, values: Hyperparameters, surplus: Tensor) -> State:
    """The same latents under other hyperparameters, whose ELBO is not yet known."""
    precision, unknown = state.target.precision, torch.full_like(surplus, torch.inf)
    seen = Observations(precision, pull(design, precision, state.guide.mean))
    floor = state.elbo + state.guide.divergence - _DISASTER
    progress = -unknown, floor, surplus, torch.ones_like(surplus), unknown, state.steps
    return State(state.centre, values, seen, state.guide, state.target, *progress)


def log_evidence(state: State) -> Tensor:
    """The ELBO, integrated over the hyperparameters: `(B,)`, in nats."""
    return state.elbo + state.surplus


@torch.no_grad()
def fit(
    design: Design, batch: Batch, state: State, priors: Tensor | None, is_rough: bool, limit: int
) -> tuple[State, Tensor]:
    """Step until each ELBO settles, or has taken `limit` steps; and say which settled, `(B,)`.

    Rough steps come first, and a fit that `is_rough` ends with them. With the `priors` that
    `evidence.choose` takes, the hyperparameters are then chosen, and again while that gains much.
    """
    rows = torch.cat([own.weight.sum((1, 2, 3)) for own in batch]).double()
    tolerance = (control.TOLERANCE_A_ROW * rows).clamp_min(control.TOLERANCE)
    rough = _ROUGH * tolerance
    state = _settled(design, batch, state, rough, limit, is_rough=True)
    is_open = state.elbo.isfinite()
    for _ in range(0 if is_rough else 1 if priors is None else _CHOICES):
        if not len(chosen := is_open.nonzero()[:, 0]):
            break
        part, before = take(state, chosen), state.elbo
        values, surplus = part.values, part.surplus
        if priors is not None:
            values, surplus = choose(design, priors[chosen], values, part.target, part.guide.mean)
        state = _put(state, chosen, restart(design, part, values, surplus))
        state = _settled(design, batch, state, tolerance, limit)
        is_open = (state.elbo - before > _WORTH_A_CHOICE * rough) & (state.steps < limit)
    return state, ~_is_moving(state, tolerance) & state.elbo.isfinite()


def _settled(
    design: Design,
    batch: Batch,
    state: State,
    tolerance: Tensor,
    limit: int,
    is_rough: bool = False,
) -> State:
    """Problems leave the batch as they settle."""
    while True:
        # Even at its limit, a problem gets the first step that gives it a guide.
        may_step = (state.steps < limit) | state.elbo.isneginf()
        if not len(chosen := (_is_moving(state, tolerance) & may_step).nonzero()[:, 0]):
            return state
        if len(chosen) == len(batch):
            state = step(design, batch, state, is_rough)
        else:
            some = [batch[k] for k in chosen.tolist()]
            state = _put(state, chosen, step(design, some, take(state, chosen), is_rough))


def _is_moving(state: State, tolerance: Tensor) -> Tensor:
    return (state.gain >= tolerance) & (state.blend >= _MIN_BLEND)


def _put(state: State, chosen: Tensor, part: State) -> State:
    if len(chosen) == len(state.elbo):
        return part
    return each(lambda whole, own: whole.index_copy(0, chosen, own), state, part)


def _beside(values: Tensor, like: Tensor) -> Tensor:
    """A value for each problem, shaped to broadcast with `like`."""
    return values.view(-1, *[1] * (like.dim() - 1))
