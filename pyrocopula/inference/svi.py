"""Pyro's SVI with Adam, and the paper's stopping rule.

The paper stops when the loss a row, averaged over 50 steps, falls by less than 1e-4 from the 50
before. Adam's own jitter meets that rule short of the optimum, so each time it is met the learning
rate drops, and the fit has converged when it is met at the lowest rate.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from torch import Tensor
from tqdm import tqdm

from pyrocopula.gp.latent import Latent
from pyrocopula.isolation import isolated

MAX_STEPS = 5000
_WINDOW = 50
_LOSS_TOLERANCE = 1e-4
_RATES = (0.05, 0.015, 0.005, 0.0015)
# Relative to the rate of the guide's mean.
_SPREAD_RATE, _CORRELATION_RATE, _HYPERPARAMETER_RATE = 0.3, 0.1, 0.1
# About what one row tells of a latent: its Fisher information.
_INFORMATION_A_ROW = 0.1
_MONITOR_DRAWS, _ELBO_DRAWS = 4, 100


class Outcome(NamedTuple):
    """`elbo` is in nats, over all rows."""

    elbo: float
    steps: int
    converged: bool


def starting_latent(like: Latent, rows: int) -> Latent:
    """A guide with z = 0, and about the spread that this many rows will leave."""
    strength = like.design(like.log_scale, like.lengthscale).square().mean(0).numpy()
    spread = (1 + _INFORMATION_A_ROW * rows * strength) ** -0.5
    frame = like.prior, like.root.numpy(), float(like.anchor)
    return Latent(*frame, 0 * spread, np.diag(spread), float(like.log_scale))


class _ScaledAdam(torch.optim.Adam):
    """Adam, with a factor on each entry's step.

    Adam moves every entry about equally far, but the entries of z have effects on the latent,
    and posterior spreads, that differ a thousandfold.
    """

    def __init__(self, params: Any, factors: dict[Tensor, Tensor]) -> None:
        super().__init__(params, lr=1.0, betas=(0.9, 0.99))
        self._factors = factors

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        before = {p: p.clone() for p in self.param_groups[0]["params"]}
        super().step()
        for parameter, old in before.items():
            parameter.copy_(old.lerp_(parameter, self._factors[parameter]))


def _step_factors(latents: Sequence[Latent], rate: float) -> dict[Tensor, Tensor]:
    factors = {}
    for latent in latents:
        effect = latent.design(latent.log_scale, latent.lengthscale).square().mean(0).sqrt()
        spread = latent.scale_tril.norm(dim=1)
        tril = (_CORRELATION_RATE * spread[:, None]).repeat(1, len(spread))
        scalar = torch.tensor(_HYPERPARAMETER_RATE, dtype=torch.float64)
        own = {"loc": 1 / effect.clamp_min(1), "tril": tril.fill_diagonal_(_SPREAD_RATE)}
        for key, parameter in latent.raw.items():
            factors[parameter] = rate * own.get(key, scalar)
    return factors


def fit_svi(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    latents: Sequence[Latent],
    rows: int,
    batch_size: int | None,
    max_steps: int | None,
    seed: int,
    progress: bool,
) -> Outcome:
    """Train the guide's `latents` in place. `model` and `guide` take only `batch_size=`."""
    batch_size = batch_size if batch_size is not None and batch_size < rows else None
    max_steps, rates = max_steps or MAX_STEPS, list(_RATES)
    bar = tqdm(desc="SVI", unit=" steps", leave=False, disable=not progress)

    def full_loss(draws: int) -> float:
        # The same noise each time, so that a change in the loss is a change in the guide.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return Trace_ELBO(draws).loss(model, guide)

    with bar, isolated(seed), pyro.validation_enabled(False):
        factors: dict[Tensor, Tensor] = {}
        svi = SVI(
            model, guide, pyro.optim.PyroOptim(_ScaledAdam, {"factors": factors}), Trace_ELBO()
        )
        steps, last = 0, math.inf
        while rates and steps < max_steps:
            factors.update(_step_factors(latents, rates[0]))
            count = min(_WINDOW, max_steps - steps)
            losses = [svi.step(batch_size=batch_size) for _ in range(count)]
            # A minibatch's noise is far above the tolerance, so its loss cannot be the judge.
            loss = float(np.mean(losses)) if batch_size is None else full_loss(_MONITOR_DRAWS)
            if not math.isfinite(loss):
                raise ValueError(
                    f"SVI's loss is not finite after {steps + count} steps. Use engine='natural'; "
                    "if the family is your own, run pyrocopula.testing.check_family on it."
                )
            if count == _WINDOW and last - loss < _LOSS_TOLERANCE * rows:
                rates.pop(0)
            steps, last = steps + count, loss
            bar.update(count)
        return Outcome(-full_loss(_ELBO_DRAWS), steps, not rates)
