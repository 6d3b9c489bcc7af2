"""Natural-gradient variational inference: the default engine.

Each step turns the rows into Gaussian pseudo-observations of the latents, with the mean score as
their gradient and the mean outer product of scores (Fisher) as their curvature. It blends them
with the last step's, chooses hyperparameters by their marginal likelihood, and solves for the
guide. A step that lowers the ELBO is taken again, at half the blend.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Generic, Protocol, TypeVar

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from pyrocopula.gp.latent import Latent
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.evidence import (
    Hyperparameters,
    Tuner,
    flat_hyperparameters,
    initial_hyperparameters,
)
from pyrocopula.inference.rows import Block, Rows
from pyrocopula.inference.solution import PseudoObservations, Solution

MAX_STEPS = 200
_TOLERANCE_A_ROW = 2e-5
_MIN_TOLERANCE = 0.02
_INITIAL_VARIANCE = 0.1
# The curvature is only local, so no latent may move further than this in one step.
_MAX_MOVE = 4.0
_MIN_BLEND = 0.1
# A fit is abandoned if this many more gains like its last would still leave it behind.
_LOOKAHEAD_STEPS = 5
_MIN_NOISE_VALUES = 1024
_ELBO_NOISE_VALUES = 20_000


class Likelihood(Protocol):
    """log p(row | f) for K latents f. They come as `(K, draws, 1, chunks)`, in float32."""

    @property
    def name(self) -> str: ...

    @property
    def names(self) -> list[str]:
        """Of the latents."""

    def priors(self, prior: Prior) -> list[Prior]:
        """Each latent's own."""

    @property
    def blend(self) -> float:
        """The largest share of a step to take."""

    @property
    def is_indefinite(self) -> bool:
        """Whether its curvature can be negative."""

    def log_density(self, block: Block, latents: Tensor) -> Tensor:
        """`(draws, width, chunks)`."""

    def scores(self, block: Block, latents: Tensor) -> tuple[Tensor, Tensor]:
        """The log-density, and its gradient, `(K, draws, width, chunks)`."""

    def moments(self, block: Block, latents: Tensor) -> tuple[Tensor, Tensor]:
        """The log-density; and each chunk's gradient and curvature, as from `score_moments`."""


L = TypeVar("L", bound=Likelihood)


@dataclass(frozen=True)
class Start:
    """Where a fit begins: each latent's mean and variance, `(K, nodes)`, and hyperparameters.

    `survey` is True if those are only a guess, and the first step should look at every
    lengthscale; and False if they are so near that no step need do so.
    """

    mean: np.ndarray
    variance: np.ndarray
    hyperparameters: list[Hyperparameters]
    survey: bool | None = None

    @classmethod
    def at(cls, mean: np.ndarray, prior: Prior, flat: bool | list[bool] = False) -> "Start":
        """A start at this mean. The fit keeps the `flat` latents constant along x."""
        kinds = initial_hyperparameters(prior), flat_hyperparameters(prior)
        values = [kinds[int(held)] for held in np.broadcast_to(flat, len(mean))]
        return cls(mean, np.full(mean.shape, _INITIAL_VARIANCE), values)


@dataclass(frozen=True)
class Fit(Generic[L]):
    """A likelihood's posterior, which is None if it has no latents. `elbo` is in nats, in all."""

    likelihood: L
    solution: Solution | None
    elbo: float
    steps: int
    converged: bool
    abandoned: bool = False

    @property
    def state(self) -> Start:
        """Its latents, as a start for a related fit."""
        if self.solution is None:
            return Start(np.zeros((0, 1)), np.zeros((0, 1)), [])
        return Start(self.solution.mean, self.solution.variance, self.solution.hyperparameters)

    @property
    def is_flat(self) -> bool:
        return {values.is_flat for values in self.state.hyperparameters} == {True}

    def fresh_start(self, prior: Prior) -> Start:
        """A start from 0, in which the latents that are constant here stay so."""
        held = [values.is_flat for values in self.state.hyperparameters]
        return Start.at(0 * self.state.mean, prior, held)

    @property
    def evidence(self) -> float:
        """The ELBO given the hyperparameters, which sets constants beside curves fairly."""
        priors = [] if self.solution is None else self.solution.priors
        return self.elbo - sum(map(Hyperparameters.log_prior, self.state.hyperparameters, priors))

    def latents(self) -> list[Latent]:
        return [] if self.solution is None else self.solution.latents()


@lru_cache(maxsize=16)
def fixed_noise(latents: int, pairs: int, chunks: int) -> np.ndarray:
    """Standard normal values, `(latents, 2 pairs, chunks)`, in antithetic pairs.

    They come from a lattice, not a random stream: every few neighbouring chunks cover the
    distribution evenly, and the ELBO is a smooth, repeatable function of the guide.
    """
    primes = [p for p in range(2, 20 * latents + 20) if all(p % q for q in range(2, p))]
    steps = np.sqrt(primes[:latents])[:, None, None]
    index = np.arange(1, pairs * chunks + 1).reshape(chunks, pairs).T
    noise = ndtri((steps * index % 1).clip(1e-3, 1 - 1e-3))
    noise /= np.sqrt(np.square(noise).mean((1, 2), keepdims=True))
    return np.concatenate([noise, -noise], axis=1).astype(np.float32)


def moments_at_chunks(rows: Rows, guide: Start | Solution) -> np.ndarray:
    """The mean and the variance of f, `(2, K, chunks)`."""
    if rows.pairs is None:
        return rows.at_chunks(np.stack([guide.mean, guide.variance]))
    mean = rows.at_chunks(guide.mean)
    if isinstance(guide, Start):
        return np.stack([mean, rows.at_chunks(guide.variance).clip(max=_INITIAL_VARIANCE)])
    roots = map(guide.covariance_root, range(len(mean)))
    return np.stack([mean, list(map(rows.pairs.variance, roots))])


def moments_at(rows: Rows, solution: Solution) -> np.ndarray:
    """The mean and the variance of f at each row's own x, `(2, K, n)`."""
    matrix = rows.stencil.matrix()
    if rows.pairs is None:
        return np.stack([(matrix @ grid.T).T for grid in (solution.mean, solution.variance)])
    roots = map(solution.covariance_root, range(len(solution.mean)))
    return np.stack([(matrix @ solution.mean.T).T, list(map(rows.stencil.variance, roots))])


def draw_latents(rows: Rows, guide: Start | Solution, pairs: int = 1) -> Tensor:
    """Draws of f at every chunk, `(K, draws, 1, chunks)`. Few chunks get more than `pairs`."""
    chunks = len(rows.sizes)
    noise = fixed_noise(len(guide.mean), pairs * max(1, round(_MIN_NOISE_VALUES / chunks)), chunks)
    centre, spread = moments_at_chunks(rows, guide).astype(np.float32, order="C")[:, :, None]
    return rows.tensor((centre + np.sqrt(spread) * noise)[:, :, None])


def score_moments(scores: Tensor) -> Tensor:
    """For each chunk, the sums of the scores and of their products, averaged over draws."""
    count, draws = scores.shape[:2]
    flat = scores.flatten(1, 2)
    sums = [flat.sum(1)] + [(flat[k] * flat[: k + 1]).sum(1) for k in range(count)]
    return torch.cat(sums).div_(draws)


def pseudo_observations(
    rows: Rows, mean: np.ndarray, moments: list[Tensor], indefinite: bool = False
) -> PseudoObservations:
    """Sum each block's `score_moments` onto the grid."""
    count, sums = len(mean), torch.cat(moments, dim=-1).cpu().numpy()
    # One term's curvature is summed first, which leaves far fewer matrices to mend.
    sums = rows.weight * (rows.on_grid(sums) if rows.pairs is None else sums.astype(float))
    gradient, precision = sums[:count], sums[count:][_triangle_index(count)]
    if indefinite and np.isfinite(precision).all():
        values, vectors = np.linalg.eigh(precision.T)
        precision = np.einsum("nik,nk,njk->ijn", vectors, np.abs(values), vectors)
    # Rounding in float32 must not make a nearly singular curvature indefinite.
    precision *= 1 + 1e-4 * np.eye(count)[:, :, None]
    if rows.pairs is not None:
        entries = (rows.pairs.products @ precision[np.tril_indices(count)].T).T
        gradient, precision = rows.on_grid(gradient), entries[_triangle_index(count)]
    return PseudoObservations(precision, gradient, rows.pairs).around(mean, gradient)


@cache
def _triangle_index(count: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies in its lower triangle, read row by row."""
    index = np.zeros((count, count), dtype=int)
    index[np.tril_indices(count)] = np.arange(count * (count + 1) // 2)
    return np.maximum(index, index.T)


def _observe(
    rows: Rows, likelihood: Likelihood, guide: Start | Solution
) -> tuple[float, PseudoObservations]:
    """One pass over the rows: the expected log-likelihood, and the pseudo-observations."""
    latents = draw_latents(rows, guide)
    expected, moments = 0.0, []
    for block in rows.blocks:
        values, sums = likelihood.moments(block, latents[..., block.chunks])
        expected += rows.weight * block.total(values)
        moments.append(sums)
    observations = pseudo_observations(rows, guide.mean, moments, likelihood.is_indefinite)
    return expected if np.isfinite(observations.shift).all() else math.nan, observations


def _update(
    current: Start | Solution,
    old: PseudoObservations,
    new: PseudoObservations,
    blend: float,
    tuner: Tuner,
) -> Solution:
    """The next guide."""
    blended = old.plus(new, 1 - blend, blend)
    hyperparameters = tuner.tune(current.hyperparameters, partial(blended.of_latent, current.mean))
    solution = Solution(tuner.priors, hyperparameters, blended)
    move = np.sqrt(np.square(solution.mean - current.mean).mean(1)).max()
    if move > _MAX_MOVE:
        blend *= _MAX_MOVE / move
        solution = Solution(tuner.priors, hyperparameters, old.plus(new, 1 - blend, blend))
    return solution


@torch.no_grad()
def fit_natural(
    rows: Rows,
    prior: Prior,
    likelihood: L,
    start: Start | None = None,
    to_beat: float = -math.inf,
    max_steps: int = MAX_STEPS,
) -> Fit[L]:
    """Maximise the ELBO. The fit is abandoned once it clearly cannot reach the ELBO `to_beat`."""
    count = len(likelihood.names)
    if count == 0:
        none = rows.tensor(np.zeros((0, 1, 1, 1)))
        logs = (block.total(likelihood.log_density(block, none)) for block in rows.blocks)
        return Fit(likelihood, None, sum(logs), 0, True)
    start = start or Start.at(np.zeros((count, prior.size)), prior)
    expected, new = _observe(rows, likelihood, start)
    if not math.isfinite(expected):
        raise ValueError(
            f"The log-density of {likelihood.name}, or its gradient, is not finite on this "
            "data. If the family is your own, run pyrocopula.testing.check_family on it."
        )
    tolerance = max(_TOLERANCE_A_ROW * rows.count * rows.weight, _MIN_TOLERANCE)
    old = new.around(start.mean, 0 * start.mean)
    best: Solution | None = None
    elbo, blend, small_changes, tuner = (
        -math.inf,
        1.0,
        0,
        Tuner(likelihood.priors(prior), start.survey),
    )
    steps, settled, is_behind = 0, False, False
    while steps < max_steps:
        steps += 1
        proposal = _update(best or start, old, new, blend, tuner)
        expected, observed = _observe(rows, likelihood, proposal)
        reached = expected - proposal.penalty()
        gain = reached - elbo
        if gain > 0:
            elbo, best, old, new = reached, proposal, proposal.observations, observed
            blend = min(likelihood.blend, 1.25 * blend)
        else:
            blend /= 2
            tuner.hold()
        small_changes = small_changes + 1 if abs(gain) < tolerance else 0
        settled = small_changes >= 2 or blend < _MIN_BLEND
        is_behind = gain > 0 and elbo + _LOOKAHEAD_STEPS * gain < to_beat
        if (settled and tuner.has_surveyed) or is_behind:
            break
        if settled or 0 < gain < 30 * tolerance:
            tuner.survey_once()
    if best is None:
        raise ValueError(f"{likelihood.name} has no finite ELBO on this data.")
    return Fit(likelihood, best, elbo, steps, settled, is_behind and not settled)


@torch.no_grad()
def exact_elbo(rows: Rows, fit: Fit) -> float:
    """The ELBO as Pyro defines it: at each row's own x, and with draws of each row's own."""
    if fit.solution is None:
        return fit.elbo
    pairs, expected = max(1, _ELBO_NOISE_VALUES // rows.count), 0.0
    moments = moments_at(rows, fit.solution)
    for block in rows.blocks:
        centre, spread = moments[..., block.rows.ravel()]
        noise = fixed_noise(len(centre), pairs, block.rows.size)
        latents = rows.tensor(centre[:, None] + np.sqrt(spread)[:, None] * noise)
        values = fit.likelihood.log_density(block, latents.unflatten(-1, block.rows.shape))
        expected += block.total(values)
    return float(expected - fit.solution.penalty())
