"""Searches ask for fits, and the fits that many searches ask for run as batches.

A search is a generator. It yields a list of problems, is sent their fits, and returns its result.
So it reads as if it ran alone, and its result is the same beside any others.
"""

import math
from collections import defaultdict
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from pyrocopula import control
from pyrocopula.gp.latent import MEAN_UNIT, Latent
from pyrocopula.gp.prior import Prior
from pyrocopula.inference import engine
from pyrocopula.inference.batch import Rows, at_rows
from pyrocopula.inference.design import Design
from pyrocopula.inference.evidence import scale_log_prior, term_belief
from pyrocopula.inference.guide import Hyperparameters, System, cholesky, joined, take
from pyrocopula.memory import batches

# Flexible enough for the first steps of most fits.
_FIRST_LENGTHSCALE = 0.16
_REPORTED_DRAWS = 8000  # pairs of them, times the rows


@dataclass(frozen=True)
class Start:
    """Where the latents begin: their `mean`, `(K, nodes)`, and their hyperparameters.

    `varies`, `lengthscale` and `scale` broadcast to `(K, terms)`. If `is_held`, they stay.
    """

    mean: np.ndarray
    varies: np.ndarray | bool = True
    lengthscale: np.ndarray | float = _FIRST_LENGTHSCALE
    scale: np.ndarray | float = 1.0
    is_held: bool = False


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows to fit, with a prior for each latent. `name` stands for their likelihood in messages.

    Attributes:
        is_rough: whether to stop early, with the hyperparameters held: enough to see a rival lose.
        resumes: the state of such a fit, to go on from.
    """

    name: str
    design: Design
    rows: Rows
    priors: Sequence[Prior]
    start: Start
    is_rough: bool = False
    resumes: engine.State | None = None

    @property
    def kind(self) -> tuple[Design, int, bool, bool, bool, bool]:
        """What the problems of a batch have in common."""
        is_held = self.start.is_held or self.is_rough or self.design.basis.is_constant
        effort = is_held, self.is_rough, self.resumes is None
        return self.design, len(self.priors), self.rows.likelihood.is_indefinite, *effort

    def anew(self, start: Start, rows: Rows | None = None) -> "Problem":
        return Problem(self.name, self.design, rows or self.rows, self.priors, start)

    def hyperparameters(self) -> list[np.ndarray]:
        """The fields of `Hyperparameters` at the start, each `(K, terms)`."""
        start, terms = self.start, self.design.prior.terms
        mean_sd = np.array([[term.mean_sd for term in prior.terms] for prior in self.priors])
        lengthscale, rungs = np.broadcast_to(start.lengthscale, mean_sd.shape), []
        for t, (term, ladder) in enumerate(zip(terms, self.design.ladders, strict=True)):
            ratios = term.lengthscales[ladder.indices] / lengthscale[:, t, None]
            rungs.append(np.abs(np.log(ratios)).argmin(1))
        varies = np.broadcast_to(start.varies, mean_sd.shape) & (self.design.basis.size > 1)
        return [mean_sd, varies, np.column_stack(rungs), start.scale + 0 * mean_sd]


@dataclass(frozen=True, eq=False)
class Fit:
    """A problem's result. `state` is a batch of one; `log_evidence` is in weighted nats.

    With a `discount`, as in `batch.pull`, the rows say less than their weights claim.
    """

    problem: Problem
    state: engine.State
    log_evidence: float
    converged: bool
    discount: Tensor | None = None

    @cached_property
    def end(self) -> Start:
        """Its latents, as the start of a related fit."""
        design, (_, varies, rung, scale) = self.problem.design, self.state.values
        each_term = zip(design.prior.terms, design.ladders, rung[0].T.tolist(), strict=True)
        lengths = [term.lengthscales[ladder.indices][own] for term, ladder, own in each_term]
        mean, flags, sizes = (own[0].cpu().numpy() for own in (self.state.mean, varies, scale))
        return Start(mean, flags, np.column_stack(lengths), sizes)

    @cached_property
    def system(self) -> System:
        return System.of(self.problem.design, self.state.values, self.state.seen, self.discount)

    def log_bayes_factor(self, flat: "Fit | None" = None) -> float:
        """Of some latent having a curve, against all being constants.

        The Gaussian observations were taken at this fit's own curves, and flatter them where a link
        saturates or a scale collapses. So it is at most what this gains over a `flat` fit.
        """
        design, state = self.problem.design, self.state
        priors = design.tensor(scale_log_prior(self.problem.priors))[None]
        known = design, priors, state.values, state.target, state.guide.mean
        each = (term_belief(*known, t, self.discount) for t in range(len(design.ladders)))
        total = float(sum(found.log_evidence.sum() for found in each))
        total = total if flat is None else min(total, self.log_evidence - flat.log_evidence)
        none = control.CONSTANT_SHARE ** state.values.varies.numel()
        return total + math.log(max(1 - none * math.exp(min(-total, 50)), 1e-9) / (1 - none))

    def resumed(self) -> Problem:
        """The problem of finishing a rough fit."""
        return replace(self.problem, is_rough=False, resumes=self.state)

    def scores(self) -> np.ndarray:
        """Each row's ∂ log p / ∂f at the latents' mean, `(K, n)`; 0 for a row with no weight."""
        design, rows = self.problem.design, self.problem.rows
        table = at_rows(design, rows, design.nodes(self.state.mean), scores=True)[:, 0]
        return design.by_row(table * (rows.weight[0] > 0))

    def latents(self) -> list[Latent]:
        """The same posterior, as the Pyro guide's parameters: a `Latent` for each term of each."""
        end, latents, start = self.end, [], 0
        ranks = self.state.values.ranks(self.problem.design)[0].cpu().numpy()
        for (k, t), rank in np.ndenumerate(ranks):
            prior, length = self.problem.priors[k].terms[t], np.asarray(end.lengthscale)[k, t]
            root = prior.root(int(prior.lengthscales.searchsorted(length)))[:, :rank]
            part = slice(start, start := start + 1 + root.shape[1])
            # Factorising in reverse order gives the covariance's lower factor without forming it.
            block = self.system.matrix[0, part, part].cpu()
            scale_tril = np.linalg.inv(cholesky(block.flip(0, 1)).numpy()).T[::-1, ::-1].copy()
            # Here z₀ is whitened, but the Pyro site holds the mean in fixed units.
            loc = self.system.loc[0, part].cpu().numpy().copy()
            loc[0] = (prior.mean + prior.mean_sd * loc[0]) / MEAN_UNIT
            scale_tril[0] *= prior.mean_sd / MEAN_UNIT
            log_scale = float(np.log(np.asarray(end.scale)[k, t]))
            latents.append(Latent(prior, root, float(length), loc, scale_tril, log_scale))
        return latents

    def elbo(self, latents: Sequence[Latent]) -> float:
        """The ELBO as Pyro defines it: with rows counted whole, and with the log prior of the
        `latents`' hyperparameters. It takes more draws than a step does."""
        (design, rows), guide = (self.problem.design, self.problem.rows), self.state.guide
        noise = design.noise(len(self.problem.priors), _REPORTED_DRAWS).movedim(1, 0)
        spread = design.pairs(guide.covariance).clamp_min(0).sqrt()
        logs = at_rows(design, rows, design.nodes(self.state.mean) + spread * noise)
        expected = (logs.mean(0, dtype=torch.float64) * (rows.weight > 0)).sum()
        return float(expected - guide.divergence) + sum(own.log_hyperprior() for own in latents)


R = TypeVar("R")
Search: TypeAlias = Generator[list[Problem], list[Fit], R]


def run(searches: Sequence[Search[R]], max_steps: int | None = None) -> list[R | Exception]:
    """Each search's result, or the error that ended it."""
    results: dict[int, R | Exception] = {}
    replies: dict[int, list[Fit | Exception] | None] = dict.fromkeys(range(len(searches)))
    while replies:
        asked = {}
        for number, fits in replies.items():
            try:
                if errors := [fit for fit in fits or () if isinstance(fit, Exception)]:
                    raise errors[0]
                asked[number] = searches[number].send(fits)  # type: ignore[arg-type]
            except StopIteration as stop:
                results[number] = stop.value
            except Exception as error:
                results[number] = error
        found = iter(fit_all([p for problems in asked.values() for p in problems], max_steps))
        replies = {number: [next(found) for _ in problems] for number, problems in asked.items()}
    return [results[number] for number in range(len(searches))]


def fit_all(problems: Sequence[Problem], max_steps: int | None = None) -> list[Fit | Exception]:
    """Problems of one kind form batches, within the budget."""
    buckets, fits = defaultdict(list), dict[Problem, Fit | Exception]()
    for problem in problems:
        buckets[problem.kind].append(problem)
    for (design, count, *_), bucket in buckets.items():
        held = count**2 * (design.rows.shape[1] + design.pairs.size)
        held += count * sum(ladder.roots[0].numel() for ladder in design.ladders)
        for part in batches(len(bucket), 4 * held):
            found = _fit_or_fail(bucket[part], max_steps or control.MAX_STEPS)
            fits |= dict(zip(bucket[part], found, strict=True))
    return [fits[problem] for problem in problems]


def _fit_or_fail(problems: list[Problem], max_steps: int) -> Sequence[Fit | Exception]:
    """A user's formula may raise an error. Each problem is then fitted alone, to find whose."""
    try:
        return _fit_batch(problems, max_steps)
    except Exception as error:
        if len(problems) == 1:
            return [error]
    return [_fit_or_fail([problem], max_steps)[0] for problem in problems]


@torch.no_grad()
def _fit_batch(problems: list[Problem], max_steps: int) -> list[Fit | Exception]:
    (design, _, _, is_held, is_rough, _), batch = problems[0].kind, [p.rows for p in problems]

    def stacked(values: Sequence[object]) -> Tensor:
        return design.tensor(np.array(values))

    if earlier := [p.resumes for p in problems if p.resumes is not None]:
        state = joined(earlier)
    else:
        values = map(stacked, zip(*(p.hyperparameters() for p in problems), strict=True))
        centre = stacked([[prior.centre for prior in p.priors] for p in problems])
        mean = stacked([p.start.mean for p in problems])
        state = engine.init(design, batch, centre, mean, Hyperparameters(*values))
    priors = None if is_held else stacked([scale_log_prior(p.priors) for p in problems])
    state, converged = engine.fit(design, batch, state, priors, is_rough, max_steps)
    outcomes = zip(problems, engine.log_evidence(state).tolist(), converged.tolist(), strict=True)
    return [
        Fit(problem, take(state, slice(k, k + 1)), evidence, is_done)
        if np.isfinite(evidence)
        else ValueError(
            f"The log-density of {problem.name}, or its gradient, is not finite on this data. If "
            "the family is your own, run pyrocopula.testing.check_family on it."
        )
        for k, (problem, evidence, is_done) in enumerate(outcomes)
    ]


def without_terms(fit: Fit, dropped: Sequence[int]) -> Problem:
    """The same problem with no curve along these terms. The others' hyperparameters are held."""
    (design, end), slices = (fit.problem.design, fit.end), fit.problem.design.basis.slices
    mean, varies = end.mean.copy(), np.array(end.varies)
    for t in dropped:
        mean[:, slices[t]], varies[:, t] = 0, False
    # The first term takes over their average.
    lost = design.basis.interpolate((end.mean - mean).T, design.centres).mean(0)
    mean[:, slices[0]] += lost[:, None]
    return fit.problem.anew(replace(end, mean=mean, varies=varies, is_held=True))


def checked_results(results: Sequence[R | Exception]) -> list[R]:
    """The results of `run`, unless one is an error."""
    for error in (own for own in results if isinstance(own, Exception)):
        raise error
    return [own for own in results if not isinstance(own, Exception)]
