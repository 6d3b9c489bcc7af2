"""The factor copula against SciPy's elliptical distributions, and against brute force."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

from pyrocopula.distributions import (
    ClaytonCopula,
    FactorCopula,
    GaussianCopula,
    GumbelCopula,
    JointDistribution,
    VineCopula,
)
from pyrocopula.distributions.vine import OnIntervals

LOADINGS = np.random.default_rng(0).normal(0.4, 0.5, (5, 2))
ORDER = [2, 0, 1, 3, 4]
U = np.random.default_rng(1).random((40, 5))
T = torch.tensor


def correlations(residual=None):
    covariance = LOADINGS @ LOADINGS.T + (np.eye(5) if residual is None else residual)
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


def elliptical(u, matrix, df):
    one = stats.norm() if df is None else stats.t(df)
    whole = stats.multivariate_t(shape=matrix, df=df or np.inf)
    return whole.logpdf(one.ppf(u)) - one.logpdf(one.ppf(u)).sum(-1)


def examples():
    edges = {(2, 0): ClaytonCopula(1.5), (3, 0): GumbelCopula(1.4, rotation=90)}
    yield FactorCopula(T(LOADINGS))
    yield FactorCopula(T(LOADINGS), 6.0, ORDER, edges)
    yield FactorCopula(T(LOADINGS[:4]), 8.0, ORDER, edges, is_led=True)


@pytest.mark.parametrize("df", [None, 3.0, 12.0])
def test_with_gaussian_edges_it_is_elliptical(df):
    residual = np.eye(5)
    residual[0, 2] = residual[2, 0] = 0.6
    residual[0, 3] = residual[3, 0] = -0.4 * 0.8
    edges = {(2, 0): GaussianCopula(0.6), (0, 3): GaussianCopula(-0.4)}
    copula, matrix = FactorCopula(T(LOADINGS), df, ORDER, edges), correlations(residual)
    expected = elliptical(U, matrix, df)
    assert copula.log_prob(T(U)).numpy() == pytest.approx(expected, abs=1e-6)
    integrated = copula.evaluator._integrated(copula.evaluator.cells(T(U).unbind(1)))
    assert integrated.numpy() == pytest.approx(expected, abs=0.03)
    one = stats.norm() if df is None else stats.t(df)
    entropy = stats.multivariate_t(shape=matrix, df=df or np.inf).entropy() - 5 * one.entropy()
    assert float(copula.evaluator.elliptical_entropy()) == pytest.approx(entropy, abs=1e-6)


@pytest.mark.parametrize("df", [None, 5.0])
def test_a_gap_is_integrated_out(df):
    columns = T(np.where(np.arange(5) == 1, np.nan, U)).unbind(1)
    kept = [0, 2, 3, 4]
    expected = elliptical(U[:, kept], correlations()[np.ix_(kept, kept)], df)
    found = FactorCopula(T(LOADINGS), df).evaluator.log_prob(columns)
    assert found.numpy() == pytest.approx(expected, abs=1e-6)


def test_other_edges_agree_with_quadrature():
    w, edges = LOADINGS[:, :1], VineCopula(ORDER, {(2, 0): ClaytonCopula(2.0)})
    f, s, z = np.linspace(-7, 7, 1401), np.sqrt(1 + w[:, 0] ** 2), stats.norm.ppf(U)
    left = z * s - f[:, None, None] * w[:, 0]
    logs = (stats.norm.logpdf(left) + np.log(s) - stats.norm.logpdf(z)).sum(-1)
    logs += edges.log_prob(T(stats.norm.cdf(left))).numpy() + stats.norm.logpdf(f)[:, None]
    found = FactorCopula(T(w), None, ORDER, edges.pair_copulas).log_prob(T(U))
    assert found.numpy() == pytest.approx(logsumexp(logs, 0) + np.log(0.01), abs=0.03)


@pytest.mark.parametrize("df", [None, 5.0])
def test_counts_have_their_rectangles_probability(df):
    rates = np.array([0.1, 0.5, 1, 3, 8])
    y = stats.poisson.ppf(U[:12], rates)
    lower, upper = stats.poisson.cdf(y - 1, rates), stats.poisson.cdf(y, rates)
    one, whole = stats.t(df or 1e6), stats.multivariate_t(shape=correlations(), df=df or 1e6)
    ends = zip(one.ppf(upper), one.ppf(lower), strict=True)
    chances = [whole.cdf(b, lower_limit=a, maxpts=40_000, random_state=0) for b, a in ends]
    found = OnIntervals(FactorCopula(T(LOADINGS), df), T(lower)).log_prob(T(upper)).numpy()
    assert found + np.log(upper - lower).sum(1) == pytest.approx(np.log(chances), abs=0.04)


@pytest.mark.parametrize("copula", list(examples()))
def test_binary_outcomes_sum_to_one_and_are_drawn_that_often(copula):
    margins = [torch.distributions.Bernoulli(T(p).double()) for p in (0.5, 0.3, 0.6, 0.4, 0.2)]
    joint, outcomes = JointDistribution(copula, margins), list(itertools.product((0, 1), repeat=5))
    chances = joint.log_prob(T(outcomes).double()).exp().numpy()
    assert chances.sum() == pytest.approx(1, abs=0.015)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        drawn = joint.sample((20_000,)).numpy() @ 2.0 ** np.arange(4, -1, -1)
    shares = np.bincount(drawn.astype(int), minlength=32) / 20_000
    assert (np.abs(shares - chances) < 4 * np.sqrt(chances / 20_000) + 0.02 * chances).all()


@pytest.mark.parametrize("copula", list(examples()))
def test_draws_follow_the_density_the_cdf_and_the_rosenblatt_transform(copula):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        u = copula.sample((20_000,))
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 1e-3
    corner = T([0.3, 0.6, 0.5, 1.0, 0.8]).double()
    share = float((u <= corner).all(1).double().mean())
    assert float(copula.cdf(corner)) == pytest.approx(share, abs=4 * (share / 20_000) ** 0.5)
    p = copula.rosenblatt(u[:1500])
    assert min(stats.kstest(column, "uniform").pvalue for column in p.T) > 1e-3
    assert np.abs(np.corrcoef(p.T) - np.eye(5)).max() < 4 / 1500**0.5
    assert copula.inverse_rosenblatt(p[:20]).numpy() == pytest.approx(u[:20].numpy(), abs=1e-5)


def test_a_row_is_integrated_alike_in_any_company():
    copula = list(examples())[1]
    assert copula.log_prob(T(U))[7].item() == pytest.approx(copula.log_prob(T(U[7])).item())


@pytest.mark.parametrize("ties", [0.0, 0.2])
def test_the_gradient_is_that_of_the_value(ties):
    def value(loadings, df):
        return OnIntervals(FactorCopula(loadings, df), T(U * (1 - ties))).log_prob(T(U)).sum()

    loadings, df = T(LOADINGS, requires_grad=True), T(7.0, dtype=torch.float64, requires_grad=True)
    along, by_df = torch.autograd.grad(value(loadings, df), (loadings, df))
    rise = value(loadings * 1.02, df) - value(loadings * 0.98, df)
    assert (along * loadings).sum().item() == pytest.approx(rise.item() / 0.04, rel=0.05)
    rise = value(loadings, df + 0.5) - value(loadings, df - 0.5)
    assert by_df.item() == pytest.approx(rise.item(), rel=0.1, abs=0.05)
