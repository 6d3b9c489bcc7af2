"""Pyro's NUTS on the density of a vine's Pyro model, in the coordinates of `standardise`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyro
import torch
from pyro.infer import NUTS
from pyro.infer.mcmc import BlockMassMatrix
from pyro.ops.stats import split_gelman_rubin
from torch import Tensor
from torch.distributions import Distribution, Normal, biject_to
from tqdm import tqdm

from pyrocopula.checks import check_count
from pyrocopula.data import Data
from pyrocopula.distributions.edges import Pair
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
    """What one point of the sampler's space stands for, on one edge.

    Attributes:
        sites: the values of the Pyro sites, by name.
        grids: the latents on the grid, `(K, nodes)`.
        log_prior: of the sampled sites.
        log_jacobian: of the map from the point to those sites.
    """

    sites: dict[str, Tensor]
    grids: Tensor
    log_prior: Tensor
    log_jacobian: Tensor


class _EdgeSpace:
    """One edge's part of the sampler's space. With `free`, σ and the lengthscale are in it."""

    def __init__(self, gp: MixtureGP, data: Data, free: bool, rng: np.random.Generator) -> None:
        self.likelihood = ExactLikelihood(gp, replace(data, positions=gp.own(data.positions)))
        self._standardiser = Standardiser(gp, self.likelihood, rng)
        self.gp = gp.with_latents([latent.widened() for latent in gp.latents]) if free else gp
        self._held: dict[str, Tensor] = {}
        self._priors: dict[str, Distribution] = {}
        for name, latent in self.gp.items():
            self._held[f"{name}.log_scale"] = latent.log_scale
            self._held[f"{name}.lengthscale"] = latent.lengthscale
            if free:
                self._priors |= {f"{name}.{key}": p for key, p in latent.hyperpriors().items()}
        locs, scales = zip(*(latent.z_prior() for latent in self.gp.latents), strict=True)
        self._z_prior = Normal(torch.cat(locs), torch.cat(scales))
        self._widths = [len(latent.loc) for latent in self.gp.latents]
        self._frame, self.sampled = self._frame_at(self._held), list(self._priors)
        self.size = len(self._priors) + sum(self._widths)

    def _frame_at(self, sites: dict[str, Tensor]) -> tuple[Tensor, Tensor, list[Tensor]]:
        designs = [
            latent.design(sites[f"{name}.log_scale"], sites[f"{name}.lengthscale"])
            for name, latent in self.gp.items()
        ]
        terms = len(self.gp.basis.terms)
        designs = [torch.block_diag(*designs[k : k + terms]) for k in range(0, len(designs), terms)]
        return *self._standardiser.given(designs, self._z_prior), designs

    def at(self, point: Tensor) -> Point:
        sites, log_prior = dict(self._held), point.new_zeros(())
        jacobian = log_prior + len(self._priors) * math.log(_HYPERPARAMETER_SD)
        for k, (site, prior) in enumerate(self._priors.items()):
            transform = biject_to(prior.support)
            raw = transform.inv(self._held[site]) + _HYPERPARAMETER_SD * point[k]
            sites[site] = value = transform(raw)
            log_prior = log_prior + prior.log_prob(value)
            jacobian = jacobian + transform.log_abs_det_jacobian(raw, value)
        mean, root, designs = self._frame_at(sites) if self._priors else self._frame
        noise = point[len(self._priors) :, None]
        z = mean + torch.linalg.solve_triangular(root.T, noise, upper=True)[:, 0]
        parts = z.split(self._widths)
        sites |= {f"{name}.z": part for (name, _), part in zip(self.gp.items(), parts, strict=True)}
        grids = torch.stack(list(map(torch.mv, designs, z.split([d.shape[1] for d in designs]))))
        log_prior = log_prior + self._z_prior.log_prob(z).sum()
        return Point(sites, grids, log_prior, jacobian - root.diagonal().log().sum())


class Margins(Protocol):
    """A whole model's further sites, which take the last `size` entries of a point."""

    size: int

    def sites(self, point: Tensor, grids: Mapping[Pair, list[Tensor]]) -> dict[str, Tensor]:
        """By name, given the edges' latents. Their map from the point is linear."""

    def log_density(self, sites: Mapping[str, Tensor], vine: ConditionalVine) -> Tensor:
        """Of the rows, and the prior of these sites."""


class Potential:
    """Minus the log joint density of a vine's Pyro model, at a standardised point.

    Attributes:
        size: the point's.
        last: its latest value.
    """

    def __init__(
        self,
        vine: VineGP,
        data: Data,
        free: bool,
        rng: np.random.Generator,
        margins: Margins | None = None,
    ) -> None:
        self._mean, self._data, self.last = vine.at_mean(), data, math.nan
        self._margins = margins
        self.spaces = {
            pair: _EdgeSpace(gp, self._mean.edge_data(data, pair).complete(), free, rng)
            for pair, gp in vine.edges.items()
            if gp.latents
        }
        self._factors = vine.factors.parts if vine.factors else {}
        self._sizes = [space.size for space in self.spaces.values()]
        self._sizes += [curves.loc.numel() for curves in self._factors.values()]
        self._sizes += [margins.size if margins else 0]
        self.size = sum(self._sizes)

    def at(self, point: Tensor) -> dict[Pair, Point]:
        parts = iter(point.split(self._sizes))
        return {pair: space.at(next(parts)) for pair, space in self.spaces.items()}

    def factors_at(self, point: Tensor) -> dict[str, Tensor]:
        """The factors' sites, which their guide standardises."""
        parts = zip(
            self._factors.items(), point.split(self._sizes)[len(self.spaces) : -1], strict=True
        )
        return {name: own.loc + own.scale * part.view(own.loc.shape) for (name, own), part in parts}

    def margins_at(self, point: Tensor, points: Mapping[Pair, Point]) -> dict[str, Tensor]:
        grids = {pair: list(own.grids) for pair, own in points.items()}
        return self._margins.sites(point.split(self._sizes)[-1], grids) if self._margins else {}

    def __call__(self, parameters: dict[str, Tensor]) -> Tensor:
        points, plan = self.at(parameters["point"]), self._mean.plan
        z, reach = self.factors_at(parameters["point"]), max(plan.reads, default=0)
        is_one_tree = len(points) == len(plan.steps) and reach < self._mean.dimensions
        if is_one_tree and not z and not self._margins and not self._data.has_ties:
            # No edge reads another's output, so each has its fast scores.
            total = torch.stack(
                [self.spaces[p].likelihood(at.grids) for p, at in points.items()]
            ).sum()
        else:
            grids = {pair: list(point.grids) for pair, point in points.items()}
            vine = replace(self._mean, grids=lambda pair: grids.get(pair, []))
            vine = replace(vine, factors=vine.factors and replace(vine.factors, z=z))
            if self._margins:
                total = self._margins.log_density(
                    self.margins_at(parameters["point"], points), vine
                )
            else:
                total = vine.log_likelihood_tensor(self._data).sum()
            total = total + sum(Normal(0.0, 1.0).log_prob(own).sum() for own in z.values())
        value = -sum((point.log_prior + point.log_jacobian for point in points.values()), total)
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
    """A vine that holds the draws, chain after chain; the draws of every site, and of the
    hyperparameters among them; and ArviZ's statistics."""

    posterior: VineGP
    samples: dict[str, np.ndarray]
    hyperparameters: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]


def run_nuts(
    vine: VineGP,
    scopes: Scopes,
    data: Data,
    options: NutsOptions,
    seed: int | None,
    progress: bool,
    margins: Margins | None = None,
) -> Chains:
    """Run the chains in turn, each from its own draw of N(0, I). Warns if they are doubtful."""
    data, rng = data.take(data.informative_rows()), np.random.default_rng(seed)
    if not (
        vine.factors or any(gp.latents for gp in vine.edges.values()) or margins and margins.size
    ):
        raise ValueError(
            "This model has no parameter for NUTS to sample. Use to_arviz, or fit a mixture."
        )
    steps = options.chains * (options.warmup + options.draws)
    with single_threaded():
        potential = Potential(vine, data, options.hyperparameters, rng, margins)
        bar = tqdm(total=steps, desc="NUTS", leave=False, disable=not progress)
        with bar, isolated(int(rng.integers(2**63))), pyro.validation_enabled(False):
            kept = [draw for _ in range(options.chains) for draw in _chain(potential, options, bar)]
    positions, points, records = zip(*kept, strict=True)
    statistics = {name: np.array([record[name] for record in records]) for name in records[0]}
    others = [
        {f"{scopes[None]}{name}.z": z for name, z in potential.factors_at(position).items()}
        | potential.margins_at(position, point)
        for position, point in zip(positions, points, strict=True)
    ]
    curves = (
        [*(p.grids for p in own.values()), *(z for name, z in sites.items() if name.endswith(".z"))]
        for own, sites in zip(points, others, strict=True)
    )
    grids = torch.stack([torch.cat([part.flatten() for part in own]) for own in curves])
    r_hat = float(split_gelman_rubin(grids.reshape(options.chains, options.draws, -1)).max())
    if diverged := statistics["diverging"].sum():
        warn(f"{diverged} of NUTS's draws diverged, so it may be biased. Raise target_accept.")
    if not r_hat <= _MAX_R_HAT:
        warn(f"NUTS has not mixed: R-hat reaches {r_hat:.2f}. Raise draws and warmup.")
    samples = {
        scopes[pair] + site: torch.stack([point[pair].sites[site] for point in points]).numpy()
        for pair, first in points[0].items()
        for site in first.sites
    }
    samples |= {name: torch.stack([sites[name] for sites in others]).numpy() for name in others[0]}
    spaces = potential.spaces
    posterior = vine.with_edges({p: s.gp for p, s in spaces.items()}).with_samples(samples, scopes)
    sampled = [scopes[pair] + site for pair, space in spaces.items() for site in space.sampled]
    return Chains(posterior, samples, {site: samples[site] for site in sampled}, statistics)


def _chain(
    potential: Potential, options: NutsOptions, bar: tqdm
) -> Iterator[tuple[Tensor, dict[Pair, Point], dict[str, float]]]:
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
        energy, point = before + recorder.first_kinetic, potential.at(current["point"].detach())
        errors = np.nan_to_num(np.array(recorder.energies) - energy, nan=np.inf)
        before = float(potential({"point": current["point"].detach()}))
        yield (
            current["point"].detach(),
            point,
            {
                "lp": -before - sum(float(part.log_jacobian) for part in point.values()),
                "energy": energy,
                "acceptance_rate": float(np.exp(-errors.clip(0)).mean()),
                "step_size": float(kernel.step_size),
                "n_steps": len(errors),
                "diverging": kernel.diagnostics()["divergences"][-1:] == [step],
            },
        )
