"""Pyro's NUTS on the density of a mixture's Pyro model, in the coordinates of `standardise`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from pyro.infer import NUTS
from pyro.infer.mcmc import BlockMassMatrix
from pyro.ops.stats import split_gelman_rubin
from torch import Tensor
from torch.distributions import biject_to
from tqdm import tqdm

from pyrocopula.checks import check_count
from pyrocopula.data import Data
from pyrocopula.errors import warn
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.vine import Scopes, VineGP
from pyrocopula.inference.standardise import ExactLikelihood, Standardiser
from pyrocopula.isolation import isolated, single_threaded

# About the posterior s.d. of log σ, and of the lengthscale's logit.
_HYPERPARAMETER_SD = 0.7
Momentum = dict[Any, Tensor]
_MAX_TREE_DEPTH = 8
_MAX_R_HAT = 1.05


@dataclass(frozen=True)
class NutsOptions:
    """As in `PairModel.nuts`."""

    draws: int
    warmup: int
    chains: int
    hyperparameters: bool
    target_accept: float

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 4)
        check_count("warmup", self.warmup, 0)
        check_count("chains", self.chains)
        if not isinstance(self.target_accept, float) or not 0 < self.target_accept < 1:
            raise ValueError(
                f"target_accept must lie between 0 and 1, such as 0.9, not {self.target_accept!r}."
            )


class Point(NamedTuple):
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
        last: its latest value.
    """

    def __init__(
        self, gp: MixtureGP, likelihood: ExactLikelihood, free: bool, rng: np.random.Generator
    ) -> None:
        self._likelihood, self._standardiser = likelihood, Standardiser(gp, likelihood, rng)
        latents = [latent.widened() if free else latent for latent in gp.latents]
        self._latents = dict(zip(gp.names, latents, strict=True))
        self._held: dict[str, Tensor] = {}
        self._priors: dict[str, Any] = {}
        for name, latent in self._latents.items():
            self._held[f"{name}.log_scale"] = latent.log_scale
            self._held[f"{name}.lengthscale"] = latent.lengthscale
            if free:
                self._priors |= {f"{name}.{key}": p for key, p in latent.hyperpriors().items()}
        self._widths = [len(latent.loc) for latent in latents]
        self._frame = self._frame_at(self._held)
        self.size, self.last = len(self._priors) + sum(self._widths), math.nan

    def _frame_at(self, sites: dict[str, Tensor]) -> tuple[Tensor, Tensor, list[Tensor]]:
        designs = [
            latent.design(sites[f"{name}.log_scale"], sites[f"{name}.lengthscale"])
            for name, latent in self._latents.items()
        ]
        return *self._standardiser.given(designs), designs

    def state(self, point: Tensor) -> Point:
        sampled, log_prior, jacobian = {}, 0.0, len(self._priors) * math.log(_HYPERPARAMETER_SD)
        for k, (site, prior) in enumerate(self._priors.items()):
            transform = biject_to(prior.support)
            raw = transform.inv(self._held[site]) + _HYPERPARAMETER_SD * point[k]
            sampled[site] = value = transform(raw)
            log_prior = log_prior + prior.log_prob(value)
            jacobian = jacobian + transform.log_abs_det_jacobian(raw, value)
        mean, root, designs = self._frame_at(self._held | sampled) if sampled else self._frame
        z = (
            mean
            + torch.linalg.solve_triangular(root.T, point[len(sampled) :, None], upper=True)[:, 0]
        )
        grids = torch.stack(list(map(torch.mv, designs, z.split(self._widths))))
        whitened = -0.5 * (z @ z + len(z) * math.log(2 * math.pi))
        return Point(
            sampled, z, grids, whitened + log_prior, jacobian - root.diagonal().log().sum()
        )

    def __call__(self, parameters: dict[str, Tensor]) -> Tensor:
        state = self.state(parameters["point"])
        value = -(self._likelihood(state.grids) + state.log_prior + state.log_jacobian)
        self.last = float(value.detach())
        return value


class _Recorder(BlockMassMatrix):
    """A unit mass matrix that notes the energy at each point of a trajectory.

    ArviZ plots the energy and the acceptance rate of each draw, which Pyro does not report.
    """

    def __init__(self, potential: Potential) -> None:
        super().__init__()
        self._potential, self.first_kinetic, self.energies = potential, 0.0, [0.0]

    def scale(self, r_unscaled: Momentum, r_prototype: Momentum) -> Momentum:
        self.first_kinetic, self.energies = 0.5 * float(r_unscaled["point",].square().sum()), []
        return super().scale(r_unscaled, r_prototype)

    def unscale(self, r: Momentum) -> Momentum:
        self.energies.append(self._potential.last + 0.5 * float(r["point"].detach().square().sum()))
        return super().unscale(r)


class Chains(NamedTuple):
    """Draws, chain after chain; the sampled hyperparameters, by site; and ArviZ's statistics."""

    draws: ConditionalVine
    hyperparameters: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]


def run_nuts(
    vine: VineGP, scopes: Scopes, data: Data, options: NutsOptions, seed: int | None, progress: bool
) -> Chains:
    """Run the chains in turn, each from its own draw of N(0, I). Warns if they are doubtful."""
    data, rng = data.take(data.informative_rows()), np.random.default_rng(seed)
    if not any(gp.latents for gp in vine.edges.values()):
        raise ValueError(
            "This model has no parameter for NUTS to sample. Use to_arviz, or fit a mixture."
        )
    steps = options.chains * (options.warmup + options.draws)
    with single_threaded():
        gp = vine.edges[0, 1]
        likelihood = ExactLikelihood(gp.elements, gp.basis, data.upper, data.positions)
        potential = Potential(gp, likelihood, options.hyperparameters, rng)
        bar = tqdm(total=steps, desc="NUTS", leave=False, disable=not progress)
        with bar, isolated(int(rng.integers(2**63))), pyro.validation_enabled(False):
            kept = [draw for _ in range(options.chains) for draw in _chain(potential, options, bar)]
    points, records = zip(*kept, strict=True)
    statistics = {name: np.array([record[name] for record in records]) for name in records[0]}
    grids = torch.stack([point.grids for point in points])
    r_hat = float(split_gelman_rubin(grids.reshape(options.chains, options.draws, -1)).max())
    if diverged := statistics["diverging"].sum():
        warn(f"{diverged} of NUTS's draws diverged, so it may be biased. Raise target_accept.")
    if not r_hat <= _MAX_R_HAT:
        warn(f"NUTS has not mixed: R-hat reaches {r_hat:.2f}. Raise draws and warmup.")
    sites = {
        scopes[0, 1] + site: np.array([float(point.hyperparameters[site]) for point in points])
        for site in points[0].hyperparameters
    }
    draws = ConditionalVine(
        vine.structure, vine.edges, lambda _: list(grids.unbind(1)), (len(kept),)
    )
    return Chains(draws, sites, statistics)


def _chain(
    potential: Potential, options: NutsOptions, bar: tqdm
) -> Iterator[tuple[Point, dict[str, float]]]:
    kernel = NUTS(
        potential_fn=potential,
        step_size=0.5,
        adapt_mass_matrix=False,
        target_accept_prob=options.target_accept,
        max_tree_depth=_MAX_TREE_DEPTH,
    )
    kernel.mass_matrix_adapter = recorder = _Recorder(potential)
    kernel.initial_params = current = {"point": torch.randn(potential.size, dtype=torch.float64)}
    kernel.setup(options.warmup)
    before = 0.0
    for step in range(-options.warmup, options.draws):
        if step == 0:
            before = float(potential(current).detach())
        current = kernel.sample(current)
        bar.update()
        if step < 0:
            continue
        energy, point = before + recorder.first_kinetic, potential.state(current["point"].detach())
        errors = np.nan_to_num(np.array(recorder.energies) - energy, nan=np.inf)
        before = float(potential({"point": current["point"].detach()}))
        yield (
            point,
            {
                "lp": -before - float(point.log_jacobian),
                "energy": energy,
                "acceptance_rate": float(np.exp(-errors.clip(0)).mean()),
                "step_size": float(kernel.step_size),
                "n_steps": len(errors),
                "diverging": kernel.diagnostics()["divergences"][-1:] == [step],
            },
        )
