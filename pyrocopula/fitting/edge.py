"""Fit one pair of columns. This is all that a worker runs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyrocopula.domain import Domain
from pyrocopula.fitting.options import SEARCHES, PairOptions
from pyrocopula.gp.elements import INDEPENDENCE
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.rows import Rows
from pyrocopula.models.report import Report
from pyrocopula.selection.scorer import Candidate, Groups, Scorer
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


def fit_edge(job: EdgeJob, progress: bool = False) -> tuple[MixtureGP, Report]:
    options = job.options
    with single_threaded():
        rows = Rows(job.u, job.positions, job.domain, options.device)
        steps = options.max_steps if options.engine == "natural" else None
        with Scorer(rows, job.prior, job.groups, steps, progress) as scorer:
            best = _choose(scorer, job)
        fit = best.fit
        report = Report(scorer.measures(best), fit.elbo, len(job.u), fit.converged, scorer.history)
        if options.engine == "natural" or fit.posterior is None:
            return fit.to_gp(), report
        return _refit_by_svi(job, MixtureGP.unfitted(fit.elements, job.prior), report, progress)


def fit_edge_to_state(job: EdgeJob) -> dict[str, Any]:
    """`fit_edge`, with a result that holds no classes, to cross processes and reach the disk."""
    gp, report = fit_edge(job)
    return {"gp": gp.to_state(), "report": report.to_state()}


def _choose(scorer: Scorer, job: EdgeJob) -> Candidate:
    options = job.options
    if options.mixture is not None:
        best = scorer.score(options.mixture, "fit")
        scorer.record("stop", best, "the mixture was given")
        return best
    independence = scorer.score([INDEPENDENCE], "screen", note=f"p = {job.p_value:.2g}")
    best, reason = independence, f"the screen finds no dependence at the level {options.alpha:g}"
    if job.dependent:
        best, reason = SEARCHES[options.select](scorer, options.candidates)
        if best.score >= independence.score:
            best, reason = independence, "no mixture scores better than independence"
    best = scorer.score(best.elements, "finish")
    scorer.record("stop", best, reason)
    return best


def _refit_by_svi(
    job: EdgeJob, gp: MixtureGP, report: Report, progress: bool
) -> tuple[MixtureGP, Report]:
    raise NotImplementedError
