"""Pyro's NUTS on the density of a mixture's Pyro model, in the coordinates of `standardise`."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer import NUTS
from pyro.ops.stats import split_gelman_rubin
from torch import Tensor
from torch.distributions import biject_to
from tqdm import tqdm

from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.inference.exact import Likelihood
from pyrocopula.inference.standardise import Standardiser, unstandardise

# About the posterior s.d. of log σ, and of the lengthscale's logit.
_HYPERPARAMETER_SD = 0.7
_MAX_TREE_DEPTH = 8


class State(NamedTuple):
    """What one point of the sampler's space stands for.

    Attributes:
        hyperparameters: the sampled ones, by site.
        z: every latent's, end to end.
        grids: the latents on the grid, `(K, nodes)`.
        log_prior: of the sampled sites.
        log_jacobian: of the map from the point to those sites.
    """

    hyperparameters: dict[str, Tensor]
    z: Tensor
    grids: Tensor
    log_prior: Tensor
    log_jacobian: Tensor


class Potential:
    """Minus the log joint density of the mixture's Pyro model, at a standardised point.

    With `free`, σ and the lengthscale are sampled. Otherwise they keep the guide's values.

    Attributes:
        size: the point's.
        calls: how often it has been evaluated.
    """

    def __init__(
        self, gp: MixtureGP, likelihood: Likelihood, free: bool, rng: np.random.Generator
    ) -> None:
        self._likelihood, self._standardiser = likelihood, Standardiser(gp, likelihood, rng)
        latents = [latent.widened() if free else latent for latent in gp.latents]
        self._latents = dict(zip(gp.latent_names, latents, strict=True))
        self._held: dict[str, Tensor] = {}
        self._priors: dict[str, Any] = {}
        for name, latent in self._latents.items():
            self._held[f"{name}.log_scale"] = latent.log_scale
            self._held[f"{name}.lengthscale"] = latent.lengthscale
            if free:
                self._priors |= {f"{name}.{key}": p for key, p in latent.hyperpriors().items()}
        self._widths = [len(latent.loc) for latent in latents]
        self._frame = self._frame_at(self._held)
        self.size, self.calls = len(self._priors) + sum(self._widths), 0

    def _frame_at(self, sites: dict[str, Tensor]) -> tuple[Tensor, Tensor, list[Tensor]]:
        designs = [
            latent.design(sites[f"{name}.log_scale"], sites[f"{name}.lengthscale"])
            for name, latent in self._latents.items()
        ]
        return *self._standardiser.given(designs), designs

    def state(self, point: Tensor) -> State:
        sampled, log_prior, jacobian = {}, 0.0, len(self._priors) * math.log(_HYPERPARAMETER_SD)
        for k, (site, prior) in enumerate(self._priors.items()):
            transform = biject_to(prior.support)
            raw = transform.inv(self._held[site]) + _HYPERPARAMETER_SD * point[k]
            sampled[site] = value = transform(raw)
            log_prior = log_prior + prior.log_prob(value)
            jacobian = jacobian + transform.log_abs_det_jacobian(raw, value)
        mean, root, designs = self._frame_at(self._held | sampled) if sampled else self._frame
        z, volume = unstandardise(point[len(sampled) :], mean, root)
        grids = torch.stack(list(map(torch.mv, designs, z.split(self._widths))))
        whitened = -0.5 * (z @ z + len(z) * math.log(2 * math.pi))
        return State(sampled, z, grids, whitened + log_prior, volume + jacobian)

    def __call__(self, parameters: dict[str, Tensor]) -> Tensor:
        self.calls += 1
        state = self.state(parameters["point"])
        return -(self._likelihood(state.grids) + state.log_prior + state.log_jacobian)


class _Kernel(NUTS):
    """NUTS that keeps each trajectory's energy, which ArviZ plots and Pyro does not report."""

    energy = float("nan")

    def _sample_r(self, name: str) -> Any:
        momentum, unscaled = super()._sample_r(name)
        self.energy = float(self._kinetic_energy(unscaled) + self._potential_energy_last)
        return momentum, unscaled


@dataclass(frozen=True)
class Chains:
    """Draws, chain after chain, on each array's first axis.

    Attributes:
        grids: each latent on the grid.
        hyperparameters: the sampled ones, by site.
        statistics: the sampler's, by ArviZ's names.
        r_hat: the largest split R-hat among the latents' values on the grid.
    """

    grids: list[Tensor]
    hyperparameters: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    r_hat: float


def run_chains(
    potential: Potential, chains: int, draws: int, warmup: int, target_accept: float, bar: tqdm
) -> Chains:
    """Run the chains in turn, each from its own draw of N(0, I). They use torch's generator."""
    records, states = [], []
    for _ in range(chains):
        kernel = _Kernel(
            potential_fn=potential,
            step_size=0.5,
            adapt_mass_matrix=False,
            target_accept_prob=target_accept,
            max_tree_depth=_MAX_TREE_DEPTH,
        )
        kernel.initial_params = current = {
            "point": torch.randn(potential.size, dtype=torch.float64)
        }
        kernel.setup(warmup)
        for step in range(-warmup, draws):
            calls, accepted = potential.calls, kernel._mean_accept_prob
            current = kernel.sample(current)
            bar.update()
            if step < 0:
                continue
            states.append(potential.state(current["point"].detach()))
            records.append(
                {
                    "lp": -float(kernel._potential_energy_last + states[-1].log_jacobian),
                    "energy": kernel.energy,
                    # Pyro keeps only the running mean.
                    "acceptance_rate": (step + 1) * kernel._mean_accept_prob - step * accepted,
                    "step_size": float(kernel.step_size),
                    "n_steps": potential.calls - calls,
                    "diverging": kernel._divergences[-1:] == [step],
                }
            )
    grids = torch.stack([state.grids for state in states])
    sampled = states[0].hyperparameters
    return Chains(
        list(grids.unbind(1)),
        {site: np.array([float(s.hyperparameters[site]) for s in states]) for site in sampled},
        {name: np.array([record[name] for record in records]) for name in records[0]},
        float(split_gelman_rubin(grids.reshape(chains, draws, -1)).max()),
    )
