"""What is reported of a pair once its model is chosen: bands, tests and scores."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtr, stdtrit

from pyrocopula.checks import State
from pyrocopula.data import Data
from pyrocopula.gp.mixture import MixtureGP, mixture_copula
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.groups import assign_folds, standard_error
from pyrocopula.inference.batch import at_rows
from pyrocopula.inference.outcomes import expected_information
from pyrocopula.inference.problems import Fit, Search, Start, without_terms
from pyrocopula.inference.spread import spread
from pyrocopula.selection.report import Report
from pyrocopula.selection.scorer import Candidate, Rival, Scorer, signs, step
from pyrocopula.selection.significance import Scores, terms_by_label
from pyrocopula.selection.weighed import WeighedPair

# For the WAIC that is reported: pairs of posterior draws, and about how many of those times rows.
_FINAL_PAIRS, _FINAL_VALUES = 16, 48_000
_TAU_ORDER = 8
# Few bins, since each one loses the pairs of rows that it parts.
_BINS, _ROWS_A_BIN = 4, 500


def finished(
    pair: WeighedPair, scorer: Scorer, best: Candidate, rivals: Sequence[Rival], reason: str
) -> Search[tuple[MixtureGP, Report]]:
    """The model with its bands and tests, and the WAIC of the posterior that the bands describe."""
    task, data = pair.task, pair.data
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
        loose = free.float().cpu().numpy()
        if task.options.elements is None:
            leeway = _leeway(data, tau, rivals)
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
    history = [*scorer.history, step("stop", best, reason) | measures]
    outcome = elbo, scorer.count, fit is None or fit.converged, history, data.has_ties
    terms = tests.pop("terms", {})
    return gp, Report(measures, *outcome, tests, terms, is_shrunk, pair.effect, leeway, loose)


def _tau(candidate: Candidate) -> np.ndarray:
    """Kendall's τ at some positions that stand for p(x)."""
    assert candidate.fit is not None
    basis, state = candidate.fit.problem.design.basis, candidate.fit.state
    stencil = basis.stencil(basis.long_run() if state.values.varies.any() else basis.typical())
    copula = mixture_copula(candidate.elements, list(stencil(state.mean[0].cpu())))
    return copula.tau_with_order(_TAU_ORDER).numpy()


def _leeway(data: Data, tau: np.ndarray, rivals: Sequence[Rival]) -> tuple[float, float]:
    """How far τ may lie below and above its band: under a rival family or, where no ties hide it,
    with no family at all."""
    others = [(_tau(rival).mean(), share) for rival, share in rivals]
    if not data.has_ties:
        others.append((_sample_tau(data.complete()), 1.0))
    changes = [0.0, *(share * float(own - tau.mean()) for own, share in others)]
    return -min(changes), max(changes)


def _sample_tau(data: Data) -> float:
    """The rows' own Kendall's τ, averaged over a few bins of x."""
    from scipy.stats import kendalltau

    ranks = data.positions[:, 0].argsort(kind="stable")
    parts = np.array_split(data.upper[ranks], int(np.clip(len(data) // _ROWS_A_BIN, 1, _BINS)))
    return float(np.nanmean([kendalltau(*part.T).statistic for part in parts]))


def _tests(
    pair: WeighedPair, candidates: Sequence[Candidate], has_wide_ties: bool, inflation: float
) -> Search[State]:
    """A change is found only if every candidate is rejected without it. The first is the model."""
    data, tests = pair.data, pair.task.setting.tests
    if data.basis.is_constant:
        return {}
    terms = data.basis.terms
    every, by = tuple(range(len(terms))), terms_by_label(data.basis)
    singles = [(t,) for t in every if len(terms) > 1]
    asked = [(own, every) for own in candidates] + [(candidates[0], own) for own in singles]
    asked += [(own, by) for own in candidates if by]
    fits = {key: key[0].fit for key in asked if key[0].fit is not None}
    posed = {
        key: replace(without_terms(fit, key[1]), is_rough=True)
        for key, fit in fits.items()
        if fit.state.values.varies[..., key[1]].any()
    }
    fits |= dict(zip(posed, (yield list(posed.values())) if posed else [], strict=True))

    def scores(candidate: Candidate, dropped: tuple[int, ...]) -> Scores:
        fit, expected = fits[candidate, dropped], None
        if has_wide_ties and len(fit.problem.priors) == 1:
            grid = fit.problem.design.basis, fit.end.mean[0]
            expected = expected_information(candidate.elements, *grid, data) / pair.weight
        rows = data.is_complete, data.has_ties
        return Scores(fit.scores(), *rows, pair.largest_effect, inflation, expected)

    p_varies = np.max([tests.varies(scores(own, every)) for own in candidates])
    each = {
        terms[own[0]].label: tests.given_others(scores(candidates[0], own), own) for own in singles
    }
    found: State = {"p_varies": float(p_varies), "terms": each}
    if by:
        found["p_differs"] = float(
            np.max([tests.given_others(scores(own, by), by) for own in candidates])
        )
    return found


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
