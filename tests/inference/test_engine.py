"""The engine's functions, against closed forms and against Pyro."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.infer import Trace_ELBO
from scipy import stats
from scipy.special import logsumexp

import pyrocopula as pc
from pyrocopula import control
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.batch import Derivatives, Rows
from pyrocopula.inference.design import Design
from pyrocopula.inference.evidence import LOG_SCALES, log_factors, scale_log_prior
from pyrocopula.inference.problems import Problem, Start, fit_all, run
from pyrocopula.inference.spread import joint_spread, spread
from pyrocopula.selection.options import FitOptions
from pyrocopula.tables.terms import bases
from tests.selection.test_sharing import ring

N = 240
RNG = np.random.default_rng(0)
# On the nodes of its grid, lumping the curvature is exact.
X = pd.DataFrame({"x": np.arange(N) % 16, "z": RNG.permutation(N) % 16})
Y = np.sin(X["x"].to_numpy() / 3) + 0.1 * X["z"].to_numpy() + RNG.normal(size=N)


@dataclass(frozen=True)
class Regression:
    """y ~ N(Σₖ aₖ fₖ, 1), for which the posterior is Gaussian. The data are y and each aₖ."""

    is_indefinite = False

    def derivatives(self, data, latents):
        y, *slopes = data
        residual = y - sum(a * f for a, f in zip(slopes, latents, strict=True))
        curvature = [a * b + 0 * residual for k, a in enumerate(slopes) for b in slopes[: k + 1]]
        value = -0.5 * (residual**2 + np.log(2 * np.pi))
        return Derivatives(value, [a * residual for a in slopes], curvature)

    def log_density(self, data, latents):
        return self.derivatives(data, latents).value


def design_of(terms):
    basis = bases(X, terms, None, FitOptions(grid_size=16))[0]
    return Design.of(basis, Prior.on(basis), basis.encode(X), exact=True)


def regression(design, y=Y, weight=1.0, slopes=(1.0,), **start):
    data = [design.table(values + np.zeros(N)) for values in (y, *slopes)]
    rows = Rows(Regression(), tuple(data), design.weights(weight + np.zeros(N)))
    priors = [design.prior.for_latent(f"f{k}", 2.0) for k in range(len(slopes))]
    mean = np.zeros((len(slopes), design.basis.size))
    return Problem("a regression", design, rows, priors, Start(mean, **start))


def prior_covariance(design, prior, rungs, scales):
    """Of one latent on the grid. A rung of None is a constant."""
    covariance = np.zeros((design.basis.size,) * 2)
    each = zip(prior.terms, design.ladders, design.basis.slices, rungs, scales, strict=True)
    for term, ladder, part, rung, scale in each:
        root = np.zeros((term.size, 0)) if rung is None else term.root(ladder.indices[rung])
        covariance[part, part] = term.mean_sd**2 + scale**2 * root @ root.T
    return covariance


def marginal_likelihood(design, covariance):
    to_rows = design.basis.stencil(design.positions).matrix().toarray()
    return stats.multivariate_normal(cov=to_rows @ covariance @ to_rows.T + np.eye(N)).logpdf(Y)


@pytest.mark.parametrize("terms", ["x", "x + z"])
def test_a_gaussian_likelihood_gets_its_exact_posterior_and_evidence(terms):
    design = design_of(terms)
    (fit,) = fit_all([regression(design, is_held=True)])
    rungs = fit.state.values.rung[0, 0].tolist()
    prior = prior_covariance(design, fit.problem.priors[0], rungs, [1.0] * len(rungs))
    to_rows = design.basis.stencil(design.positions).matrix().toarray()
    gain = prior @ to_rows.T @ np.linalg.inv(to_rows @ prior @ to_rows.T + np.eye(N))
    np.testing.assert_allclose(to_rows @ fit.end.mean[0], to_rows @ gain @ Y, atol=1e-3)
    expected = np.diag(to_rows @ (prior - gain @ to_rows @ prior) @ to_rows.T)
    variance = design.by_row(design.pairs(fit.state.guide.covariance[0]))
    np.testing.assert_allclose(variance, expected, rtol=1e-3)
    root = joint_spread(fit)[:, 0].numpy() @ to_rows.T
    np.testing.assert_allclose(np.square(root).sum(0), expected, rtol=0.03)
    # The lattice of draws gives the expectation to a few tenths of a nat.
    assert fit.converged
    assert fit.log_evidence == pytest.approx(marginal_likelihood(design, prior), abs=0.3)


def test_the_means_of_latents_that_trade_off_are_solved_together():
    design, slope = design_of("x"), 1 + 0.3 * RNG.normal(size=N)
    (fit,) = fit_all([regression(design, slopes=(1.0, slope), varies=False, is_held=True)])
    columns = np.column_stack([np.ones(N), slope])
    expected = np.linalg.solve(columns.T @ columns + np.eye(2) / 4, columns.T @ Y)
    np.testing.assert_allclose(fit.end.mean[:, 0], expected, atol=0.01)


@pytest.mark.parametrize("terms", ["x", "x + z"])
def test_each_curves_factor_is_a_ratio_of_marginal_likelihoods(terms):
    design = design_of(terms)
    (fit,) = fit_all([regression(design, lengthscale=0.01, is_held=True)])
    state, prior, others = fit.state, fit.problem.priors[0], len(design.ladders) - 1
    table = log_factors(design, state.values, state.target, state.guide.mean, 0)[0, 0]

    def evidence(rung, scale):
        own = prior_covariance(design, prior, [rung, *[0] * others], [scale, *[1.0] * others])
        return marginal_likelihood(design, own)

    for rung, k in [(0, 10), (3, 16), (6, 24)]:
        expected = evidence(rung, np.exp(LOG_SCALES[k])) - evidence(None, 0)
        assert float(table[rung, k]) == pytest.approx(expected, abs=0.02)


def test_the_evidence_is_the_sum_over_scales_lengthscales_and_a_constant():
    design = design_of("x")
    (fit,) = fit_all([regression(design)])
    prior, ladder = fit.problem.priors[0], design.ladders[0]
    logs = [np.log(control.CONSTANT_SHARE)]
    logs[0] += marginal_likelihood(design, prior_covariance(design, prior, [None], [0]))
    for rung, mass in enumerate(ladder.log_mass.tolist()):
        for log_scale, own in zip(LOG_SCALES, scale_log_prior([prior])[0, 0], strict=True):
            curve = prior_covariance(design, prior, [rung], [np.exp(log_scale)])
            share = np.log(1 - control.CONSTANT_SHARE) + mass + own
            logs.append(share + marginal_likelihood(design, curve))
    assert fit.end.varies.all()
    assert fit.log_evidence == pytest.approx(logsumexp(logs), abs=0.3)


def test_noise_seldom_gets_a_curve():
    design, noise = design_of("x"), np.random.default_rng(1).normal(size=(300, N))
    fits = fit_all([regression(design, y) for y in noise])
    # Markov's inequality bounds this rate by a third, and it is far lower in practice.
    assert np.mean([fit.end.varies.any() for fit in fits]) < 0.05 + 3 * np.sqrt(0.05 / 300)


def test_a_weight_of_zero_leaves_a_row_out_and_a_half_halves_its_evidence():
    design, kept = design_of("x"), np.arange(N) % 3 > 0
    held = {"varies": False, "is_held": True}
    gaps, half = fit_all([regression(design, Y, w, **held) for w in (1.0 * kept, 0.5)])
    assert gaps.end.mean[0, 0] == pytest.approx(Y[kept].sum() / (kept.sum() + 0.25), abs=1e-3)
    assert float(half.state.guide.covariance.mean()) == pytest.approx(1 / (N / 2 + 0.25), rel=1e-3)


def test_widening_adds_to_the_variance_of_the_average_alone():
    (fit,) = fit_all([regression(design_of("x"))])
    plain, wide = (spread(fit, 1.0, widening).root[:, 0] for widening in (1.0, 4.0))
    averages = [float(root.mean(1).square().sum()) for root in (plain, wide)]
    # The residuals' variance is not 1, and the sandwich allows for that too.
    assert averages[1] / averages[0] == pytest.approx(4, rel=0.05)
    shapes = [float((root - root.mean(1, True)).square().sum()) for root in (plain, wide)]
    assert shapes[1] == pytest.approx(shapes[0], rel=0.05)


def test_a_result_is_the_same_alone_and_in_a_batch():
    design, noise = design_of("x"), np.random.default_rng(2).normal(size=(7, N))
    waves = [np.sin(X["x"].to_numpy() * k / 4) for k in range(7)]
    problems = [regression(design, y) for y in noise + waves]
    for problem, together in zip(problems, fit_all(problems), strict=True):
        (alone,) = fit_all([problem])
        assert int(alone.state.steps) == int(together.state.steps)
        np.testing.assert_allclose(alone.end.mean, together.end.mean, atol=1e-10)


class Broken(Regression):
    def derivatives(self, data, latents):
        raise ZeroDivisionError("in a user's formula")


def test_a_problem_that_fails_is_named_and_spoils_no_other():
    design = design_of("x")
    good, bad = regression(design), regression(design, np.append(Y[1:], np.nan))
    raising = replace(good, rows=good.rows._replace(likelihood=Broken()))

    def search(problem):
        return (yield [problem])[0]

    for other, error, text in (
        (bad, ValueError, "a regression"),
        (raising, ZeroDivisionError, "user"),
    ):
        failed, fit = run([search(other), search(good)])
        assert isinstance(failed, error) and text in str(failed)
        np.testing.assert_allclose(fit.end.mean, fit_all([good])[0].end.mean, atol=1e-10)


def test_a_fit_that_reaches_its_limit_has_not_converged():
    assert not fit_all([regression(design_of("x"))], max_steps=1)[0].converged


U, AT = pc.simulate.mixture("gaussian+clayton_90", 1500)
COUNTS = stats.poisson(2).ppf(U)
TIED = stats.poisson(2).cdf(COUNTS), AT, {"lower": stats.poisson(2).cdf(COUNTS - 1)}
CASES = {
    "mixture": (U, AT, {}, {"mixture": "gaussian+clayton_90"}),
    "groups": (U, AT, {}, {"mixture": "frank", "groups": np.arange(1500) // 50}),
    "constant": (U, np.random.default_rng(0).random(1500), {}, {"mixture": "student"}),
    "counts": (*TIED, {"mixture": "gumbel_270+independence"}),
    "grid": (ring(1500), AT, {}, {"mixture": "gaussian+grid"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_elbo_is_pyros_and_the_waic_is_that_of_the_posteriors_draws(case):
    u, x, ties, options = CASES[case]
    pair = pc.fit_pair(u, x, **ties, **options)
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        draws = [-Trace_ELBO().loss(pair.model, pair.guide, x, u, **ties) for _ in range(100)]
    # Half a nat is the engine's own error, from its lattice of draws.
    assert pair.elbo == pytest.approx(np.mean(draws), abs=4 * stats.sem(draws) + 0.5)
    found = [len(u) * pair.waic(u, x, **ties, draws=200, seed=seed) for seed in range(4)]
    own = len(u) * pair.summary()["waic"][0]
    assert own == pytest.approx(np.mean(found), abs=4 * stats.sem(found) + 1)
