"""Fit one pair of columns. This is all that a worker runs."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from pyrocopula.domain import Domain
from pyrocopula.fitting.dataset import MIN_ROWS
from pyrocopula.fitting.options import SEARCHES, PairOptions
from pyrocopula.gp.elements import INDEPENDENCE
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.natural import Fit, exact_elbo
from pyrocopula.inference.rows import Rows
from pyrocopula.inference.svi import fit_svi, starting_latent
from pyrocopula.models.pair import PairModel
from pyrocopula.models.report import Report
from pyrocopula.selection.scorer import Candidate, Scorer
from pyrocopula.selection.validation import Groups
from pyrocopula.threads import single_threaded


@dataclass(frozen=True)
class EdgeJob:
    """One pair's complete rows, and how to fit them.

    Attributes:
        u: `(n, 2)`, with no gaps.
        p_value: the screen's, or None if the mixture is fixed.
        dependent: the screen's verdict.
    """

    u: np.ndarray
    positions: np.ndarray
    groups: Groups | None
    domain: Domain
    prior: Prior
    options: PairOptions
    seed: int
    p_value: float | None = None
    dependent: bool = True

    def without_gaps(self) -> "EdgeJob":
        complete = ~np.isnan(self.u).any(axis=1)
        if complete.all():
            return self
        groups = self.groups and Groups(self.groups.folds[complete], self.groups.units[complete])
        return replace(self, u=self.u[complete], positions=self.positions[complete], groups=groups)

    def shortage(self) -> str | None:
        """Why the complete rows are too few to fit, if they are."""
        if len(self.u) < MIN_ROWS:
            return f"only {len(self.u)} rows have both values, and a fit needs {MIN_ROWS}"
        if self.groups is not None and np.ptp(self.groups.folds) == 0:
            return "all the rows with both values lie in one fold, so none can be held out"
        return None


def fit_edge(job: EdgeJob, progress: bool = False) -> tuple[MixtureGP, Report]:
    options = job.options
    with single_threaded():
        rows = Rows(job.u, job.positions, job.domain, options.device)
        steps = options.max_steps if options.engine == "natural" else None
        with Scorer(rows, job.prior, job.groups, steps, progress) as scorer:
            best = _choose(scorer, job)
        fit = best.fit
        elbo = exact_elbo(rows, fit)
        report = Report(scorer.measures(best), elbo, len(job.u), fit.converged, scorer.history)
        if options.engine == "natural" or fit.posterior is None:
            return fit.to_gp(), report
        return _refit_by_svi(job, fit, report, progress)


def fit_edge_to_state(job: EdgeJob) -> dict[str, Any]:
    """`fit_edge`, with a result that holds no classes, to cross processes and reach the disk."""
    gp, report = fit_edge(job)
    return {"gp": gp.to_state(), "report": report.to_state()}


def _choose(scorer: Scorer, job: EdgeJob) -> Candidate:
    options = job.options
    if options.mixture is not None:
        return scorer.stop(scorer.score(options.mixture, "fit"), "the mixture was given")
    independence = scorer.score([INDEPENDENCE], "screen", note=f"p = {job.p_value:.2g}")
    best, reason = independence, f"the screen finds no dependence at the level {options.alpha:g}"
    if job.dependent:
        best, reason = SEARCHES[options.select](scorer, options.candidates)
        best = scorer.flat_unless_supported(scorer.score(best.elements, "finish"))
        if best.fit.is_flat:
            reason += "; held-out groups prefer constant parameters"
        if scorer.measures(best).get("gain", -best.waic) <= 0:
            best, reason = independence, "no mixture scores better than independence"
    return scorer.stop(best, reason)


def _refit_by_svi(
    job: EdgeJob, fit: Fit, report: Report, progress: bool
) -> tuple[MixtureGP, Report]:
    """Fit the chosen mixture from a mean of 0. Only its hyperparameters start where they were."""
    rows, options = len(job.u), job.options
    latents = [starting_latent(job.prior, start, rows) for start in fit.state.hyperparameters]
    gp, x = MixtureGP(fit.elements, latents), job.domain.decode(job.positions)
    pair = PairModel._fitted(gp, job.domain, job.prior, (0, 1), report)
    model = partial(pair.model, x, torch.tensor(job.u))
    limits = (options.batch_size, options.max_steps)
    outcome = fit_svi(model, pair.guide, latents, rows, *limits, job.seed, progress)
    measures = report.measures | {"waic": pair.waic(job.u, x, draws=100, seed=job.seed)}
    *earlier, last = report.history
    ending = f"SVI {'converged' if outcome.converged else 'gave up'} after {outcome.steps} steps"
    score = last["score"] if job.groups else measures["waic"]
    history = [*earlier, last | measures | {"score": score, "note": f"{last['note']}; {ending}"}]
    return gp, Report(measures, outcome.elbo, rows, outcome.converged, history)
