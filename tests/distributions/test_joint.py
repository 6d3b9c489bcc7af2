import mpmath
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.special import ndtri

from pyrocopula import distributions as d
from pyrocopula.distributions.normal_scores import normal_score, quantile


def t(*values):
    return torch.tensor(values[0] if len(values) == 1 else values, dtype=torch.float64)


MARGINS = {
    "normal": (dist.Normal, (1.0, 2.0), stats.norm(1, 2)),
    "student": (dist.StudentT, (1.5, 1.0, 2.0), stats.t(1.5, 1, 2)),
    "gamma": (dist.Gamma, (0.7, 2.0), stats.gamma(0.7, scale=0.5)),
    "beta": (dist.Beta, (2.0, 3.0), stats.beta(2, 3)),
    "log-normal": (dist.LogNormal, (0.5, 0.8), stats.lognorm(0.8, scale=np.exp(0.5))),
    "inverse gamma": (dist.InverseGamma, (3.0, 2.0), stats.invgamma(3, scale=2)),
    "laplace": (dist.Laplace, (1.0, 2.0), stats.laplace(1, 2)),
    "no cdf": (dist.FisherSnedecor, (5.0, 9.0), stats.f(5, 9)),
}


@pytest.mark.parametrize("name", MARGINS)
def test_scores_and_quantiles_are_scipys(name):
    family, parameters, oracle = MARGINS[name]
    margin, z = family(*map(t, parameters)), t(-5, -2, -0.3, 0.8, 3.5, 5)
    y = torch.tensor(oracle.ppf(stats.norm.cdf(z)))
    np.testing.assert_allclose(normal_score(margin, y), z, atol=1e-6)
    np.testing.assert_allclose(quantile(margin, z), y, rtol=1e-5)


@pytest.mark.parametrize("name", MARGINS)
def test_the_density_has_the_gradient_of_its_values(name):
    family, parameters, oracle = MARGINS[name]

    def log_prob(y, theta, *own):
        margins = [family(*own), dist.Normal(t(0.0), t(1.0))]
        return d.JointDistribution(d.ClaytonCopula(theta), margins).log_prob(y)

    y = torch.tensor(np.column_stack([oracle.ppf([0.02, 0.45, 0.99]), [0.3, -1, 2]]))
    inputs = [value.requires_grad_() for value in (y, t(1.5), *map(t, parameters))]
    assert torch.autograd.gradcheck(log_prob, inputs, atol=1e-5, rtol=1e-4)


def test_far_tails_keep_their_scores():
    with mpmath.workdps(200):
        upper = mpmath.gammainc(2, 200, regularized=True)
        expected = float(mpmath.sqrt(2) * mpmath.erfinv(1 - 2 * upper))
    assert normal_score(dist.Gamma(t(2.0), t(1.0)), t(200.0)).item() == pytest.approx(expected)


def test_a_gaussian_copula_is_exact_in_the_tails():
    joint = d.JointDistribution(d.GaussianCopula(0.8), [dist.Normal(0.0, 1.0)] * 2)
    assert joint.log_prob(torch.tensor([8.0, 0.0])).item() == pytest.approx(-90.216, abs=1e-3)


def test_a_gaussian_vine_is_a_multivariate_normal_everywhere():
    edges = {(0, 1): 0.8, (0, 2): -0.5, (1, 2): 0.3}
    last = 0.8 * -0.5 + 0.3 * np.sqrt(0.36 * 0.75)
    oracle = stats.multivariate_normal(cov=[[1, 0.8, -0.5], [0.8, 1, last], [-0.5, last, 1]])
    vine = d.VineCopula([0, 1, 2], {pair: d.GaussianCopula(rho) for pair, rho in edges.items()})
    y = 10 * np.random.default_rng(0).normal(size=(50, 3))
    joint = d.JointDistribution(vine, [dist.Normal(t(0.0), t(1.0))] * 3)
    np.testing.assert_allclose(joint.log_prob(torch.tensor(y)), oracle.logpdf(y), rtol=1e-10)


def test_a_student_copula_with_its_own_margins_is_a_multivariate_t():
    joint = d.JointDistribution(d.StudentCopula(0.6, 4.0), [dist.StudentT(t(4.0))] * 2)
    oracle = stats.multivariate_t(shape=[[1, 0.6], [0.6, 1]], df=4, seed=0)
    y = oracle.rvs(200)
    np.testing.assert_allclose(joint.log_prob(torch.tensor(y)), oracle.logpdf(y), atol=1e-6)


def test_samples_have_the_margins_and_the_copula():
    margins = [dist.Gamma(t(2.0, 5.0), 1.0), dist.StudentT(3.0)]
    joint, n = d.JointDistribution(d.GaussianCopula(0.7), margins), 4000
    with torch.random.fork_rng():
        torch.manual_seed(0)
        y = joint.sample((n,))
    assert y.shape == (n, 2, 2) and y.dtype == torch.float64
    assert stats.kstest(y[:, 1, 0], stats.gamma(5).cdf).pvalue > 1e-4
    rho = np.corrcoef(ndtri(joint.uniforms(y))[:, 0].T)[0, 1]
    assert abs(rho - 0.7) < 4 * (1 - 0.7**2) / np.sqrt(n)


def test_a_gap_leaves_the_other_margin():
    gamma = dist.Gamma(t(2.0), t(1.0))
    joint = d.JointDistribution(d.ClaytonCopula(3.0), [gamma, gamma])
    assert joint.log_prob(t(np.nan, 1.5)).item() == pytest.approx(gamma.log_prob(t(1.5)).item())


@pytest.mark.parametrize("margins", [[dist.Normal(0.0, 1.0)], [1.0, 2.0], dist.Normal(0.0, 1.0)])
def test_wrong_margins_are_refused(margins):
    with pytest.raises(ValueError, match="list of 2 distributions"):
        d.JointDistribution(d.GaussianCopula(0.5), margins)
