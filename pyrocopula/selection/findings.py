"""What is reported of a pair once its model is chosen: bands, tests and scores."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtr, stdtrit
from torch import Tensor

from pyrocopula.checks import State
from pyrocopula.data import Data
from pyrocopula.gp.elements import (
    Mixture,
)
from pyrocopula.gp.mixture import MixtureGP, mixture_copula
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.groups import assign_folds, standard_error
from pyrocopula.inference.batch import at_rows
from pyrocopula.inference.discount import discounted
from pyrocopula.inference.outcomes import expected_information
from pyrocopula.inference.problems import Fit, Search, Start, constant
from pyrocopula.inference.spread import spread
from pyrocopula.selection.report import Report
from pyrocopula.selection.scorer import Candidate, Rival, Scorer, signs
from pyrocopula.selection.significance import Scores
from pyrocopula.selection.weighed import WeighedPair

# For the WAIC that is reported: pairs of posterior draws, and about how many of those times rows.
_FINAL_PAIRS, _FINAL_VALUES = 16, 48_000
_THINNING, _TAU_ORDER = 4, 8


def finished(
    pair: WeighedPair, scorer: Scorer, best: Candidate, rivals: Sequence[Rival], reason: str
) -> Search[tuple[MixtureGP, Report]]:
    """The model with its bands and tests, and the WAIC of the posterior that the bands describe."""
    task, data = pair.task, pair.data
    if best.fit is not None and pair.is_correlated:
        best = replace(best, fit=discounted(best.fit, task.setting.effects))
    fit, gp, elbo, leeway, loose = best.fit, scorer.gp(best), 0.0, (0.0, 0.0), None
    is_shrunk = task.shared is not None and not task.has_passed
    tests: State = {"p_dependent": task.screened.p_value}
    if fit is not None:
        # The search scored a grid on held-out rows, but Pyro and ArviZ see the model itself.
        own = fit
        if any(element.table for element in best.elements):
            rows = pair.rows(scorer.rows.design).of(best.elements)
            own = replace(fit, problem=replace(fit.problem, rows=rows))
        elbo = own.elbo(gp.latents)
    if fit is not None and not is_shrunk:
        tau = _tau(best)
        inflation = pair.inflation(tau)
        nulls = [best, *(rival.candidate for rival in rivals if scorer.rows.has_wide_ties)]
        tests |= yield from _tests(pair, nulls, scorer.rows.has_wide_ties, inflation)
        # A variance that rests on few degrees of freedom needs Student's quantile.
        reach = stdtrit(max(pair.freedom, 2), ndtr(2)) / 2
        root, free = spread(fit, inflation, pair.effect * pair.weight * reach**2)
        leeway, loose = _leeway(tau, _tau(best, free[0]), rivals), free.float().cpu().numpy()
        gp = gp.with_latents(gp.latents, root.float().cpu().numpy())
        offsets = torch.tensordot(root.new_tensor(signs(_FINAL_PAIRS, len(root))), root, 1)
        logs = scorer.log_likelihood(own, offsets, _FINAL_VALUES)
        best = replace(best, waic=scorer.over_rows(logs))
        if not fit.state.values.varies.any() and not data.basis.is_constant:
            reason += "; the evidence prefers constant parameters"
    if fit is not None and data.has_ties:
        missed = _missed(data, own, gp)
        best, elbo = replace(best, waic=best.waic - missed), elbo + missed * scorer.count
    measures = {"waic": best.waic}
    if task.setting.timeline.groups is not None:
        gain = (yield from _held_out(pair, fit)) if fit and task.options.folds else None
        measures["gain"], measures["gain_se"] = gain or (0.0 - best.score, best.error)
    scorer.record("stop", best, reason)
    scorer.history[-1] |= measures
    outcome = elbo, scorer.count, fit is None or fit.converged, scorer.history, data.has_ties
    terms = tests.pop("terms", {})
    return gp, Report(measures, *outcome, tests, terms, is_shrunk, pair.effect, leeway, loose)


def _tau(candidate: Candidate, offset: Tensor | float = 0.0) -> np.ndarray:
    """Kendall's τ at some positions that stand for p(x), with an offset to the latents."""
    assert candidate.fit is not None
    basis = candidate.fit.problem.design.basis
    latents = basis.stencil(basis.long_run()[::_THINNING])(
        (candidate.fit.state.mean[0] + offset).cpu()
    )
    copula = mixture_copula(candidate.elements, list(latents))
    return copula.tau_with_order(_TAU_ORDER).numpy()


def _leeway(tau: np.ndarray, loosened: np.ndarray, rivals: Sequence[Rival]) -> tuple[float, float]:
    """How far τ may lie below and above its band, under a looser prior or another family."""
    others = [(loosened, 1.0), *((_tau(rival), share) for rival, share in rivals)]
    changes = [0.0, *(share * float(own.mean() - tau.mean()) for own, share in others)]
    return -min(changes), max(changes)


def _tests(
    pair: WeighedPair, candidates: Sequence[Candidate], has_wide_ties: bool, inflation: float
) -> Search[State]:
    """A change is found only if every candidate, with constant parameters, is rejected."""
    data, tests = pair.data, pair.task.setting.tests
    if data.basis.is_constant:
        return {}

    def scores(elements: Mixture, fit: Fit) -> Scores:
        expected = None
        if has_wide_ties and len(fit.problem.priors) == 1:
            grid = fit.problem.design.basis, fit.end.mean[0]
            expected = expected_information(elements, *grid, data) / pair.weight
        return Scores(fit.scores(), data.is_complete, pair.largest_effect, inflation, expected)

    fits = [(own.elements, own.fit) for own in candidates if own.fit is not None]
    varying = [fit for _, fit in fits if fit.state.values.varies.any()]
    posed = [replace(constant(fit.problem, fit.end.mean), is_rough=True) for fit in varying]
    nulls = dict(zip(varying, (yield posed) if posed else [], strict=True))
    each = (scores(elements, nulls.get(fit, fit)) for elements, fit in fits)
    found = {"p_varies": float(np.max([tests.varies(own, data.has_ties) for own in each]))}
    if len(data.basis.terms) == 1:
        return found
    elements, fit = fits[0]
    return found | tests.terms(scores(elements, fit), fit.problem.design.basis, fit.end.mean)


def _missed(data: Data, fit: Fit, gp: MixtureGP) -> float:
    """The model's own log-density less the engine's, in nats a row, at the latents' mean. The
    engine approximates rectangles."""
    exact = VineGP(gp.basis, PAIR, {(0, 1): gp}).at_mean().log_likelihood(data.complete())
    design = fit.problem.design
    own = design.by_row(at_rows(design, fit.problem.rows, design.nodes(fit.state.mean))[0])
    return float(exact.mean() - own[data.is_complete].mean())


def _held_out(pair: WeighedPair, fit: Fit) -> Search[tuple[float, float]]:
    """The mean log-density of rows whose fold had no weight, and its standard error."""
    problem, timeline, seen = fit.problem, pair.task.setting.timeline, pair.data.is_complete
    design, rows = problem.design, problem.rows
    assert timeline.groups is not None
    folds = assign_folds(
        timeline.groups,
        pair.task.options.folds,
        lambda count: design.basis.strata(design.positions, count),
    )
    members = folds == np.unique(folds)[:, None]
    # They start from the prior, so that nothing leaks into them.
    start = problem.start if problem.start.is_held else Start(0 * fit.end.mean)
    kept = (rows._replace(weight=rows.weight * design.weights(~own)) for own in members)
    refits = yield [problem.anew(start, own) for own in kept]
    latents = design.nodes(torch.cat([own.state.mean for own in refits]))
    logs = design.by_row(at_rows(design, rows, latents))
    held_out = (logs * members).sum(0)[seen]
    return float(held_out.mean()), standard_error(held_out, timeline.units[seen])
