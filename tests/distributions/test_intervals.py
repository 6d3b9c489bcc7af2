"""The interval likelihood, against pyvinecopulib, mpmath and its own sampler."""

import itertools

import mpmath as mp
import numpy as np
import pyro.distributions as dist
import pytest
import pyvinecopulib as pv
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks.vine_evaluation import twin_vines
from pyrocopula.distributions import (
    BB1Copula,
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    JoeCopula,
    JointDistribution,
    MixtureCopula,
    StudentCopula,
    VineCopula,
    VineStructure,
)
from pyrocopula.distributions.bivariate_normal import normal_covariance
from pyrocopula.distributions.rectangle import Interval, Rectangle, place_within
from pyrocopula.distributions.vine import OnIntervals


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def rectangle(copula, a, b, c, d):
    return Rectangle(copula, Interval(tensor(a), tensor(b)), Interval(tensor(c), tensor(d)))


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-0.9999, 0.9999))
def test_the_bivariate_normal_cdf_agrees_with_quadrature(x, y, rho):
    scale = mp.sqrt(1 - mp.mpf(rho) ** 2)
    step = y / rho if abs(rho) > 0.1 else 0
    cuts = sorted({-12, x, *(t for t in (0, step - 0.1, step, step + 0.1) if -12 < t < x)})
    with mp.workdps(20):
        exact = mp.quad(lambda t: mp.npdf(t) * mp.ncdf((y - rho * t) / scale), cuts)
    found = float(normal_covariance(*tensor([x, y, rho]))) + mp.ncdf(x) * mp.ncdf(y)
    assert abs(found - exact) < 1e-13


def test_the_bivariate_normal_cdf_has_the_right_gradient():
    arguments = tensor([[-1.0], [0.4]]), tensor([0.0, 0.3, 2.0]), tensor([-0.97, 0.2, 0.8])
    assert torch.autograd.gradcheck(normal_covariance, [a.requires_grad_() for a in arguments])


@pytest.mark.parametrize("kinds", ["dddd", "dcdc", "cddc"])
@pytest.mark.parametrize("seed", range(3))
def test_densities_agree_with_pyvinecopulib(kinds, seed):
    ours, theirs = twin_vines(4, seed)
    u, theirs.var_types = theirs.sample(200, seeds=[seed]), list(kinds)
    tied = np.array(list(kinds)) == "d"
    counts = stats.poisson(1).ppf(u)
    lower, upper = (np.where(tied, stats.poisson(1).cdf(counts - k), u) for k in (1, 0))
    found = OnIntervals(ours, torch.from_numpy(lower)).log_prob(torch.from_numpy(upper))
    expected = np.log(theirs.pdf(np.asfortranarray(np.hstack([upper, lower]))))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.fixture(params=["cvine", "dvine"])
def joint(request):
    mixture = MixtureCopula([ClaytonCopula(3.0, rotation=90), GumbelCopula(2.5)], [0.3, 0.7])
    copulas = [GaussianCopula(0.8), mixture, JoeCopula(2.0), FrankCopula(7.0), BB1Copula(0.5, 1.6)]
    copulas.append(StudentCopula(-0.6, 4.0))
    trees = {
        "cvine": [[(0, 1), (0, 2), (0, 3)], [(1, 2), (1, 3)], [(2, 3)]],
        "dvine": [[(0, 1), (2, 1), (2, 3)], [(0, 2), (3, 1)], [(0, 3)]],
    }[request.param]
    vine = VineCopula(
        VineStructure.from_trees(trees), dict(zip(sum(trees, []), copulas, strict=True))
    )
    return JointDistribution(vine, [dist.Binomial(2, tensor(p)) for p in (0.2, 0.5, 0.4, 0.7)])


def test_all_outcomes_sum_to_one_and_samples_follow_them(joint):
    chances = joint.log_prob(tensor(list(itertools.product(range(3), repeat=4)))).exp().numpy()
    assert chances.sum() == pytest.approx(1, abs=1e-7)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        numbers = (joint.sample([6000]) @ tensor([27, 9, 3, 1])).long()
    seen, expected = np.bincount(numbers, minlength=81), 6000 * chances / chances.sum()
    pooled = np.where(expected < 5, 81, np.arange(81))
    seen, expected = (np.bincount(pooled, v)[np.unique(pooled)] for v in (seen, expected))
    assert stats.chisquare(seen, expected).pvalue > 1e-3


def clayton_cdf(u, v, theta):
    return (u**-theta + v**-theta - 1) ** (-1 / theta) if u * v else 0


def gumbel_cdf(u, v, theta):
    return mp.exp(-(((-mp.log(u)) ** theta + (-mp.log(v)) ** theta) ** (1 / theta))) if u * v else 0


def gaussian_mass(a, b, c, d, rho):
    a, b, c, d = ((mp.sqrt(2) * mp.erfinv(2 * p - 1)) for p in (a, b, c, d))
    a, b, scale = max(a, -12), min(b, 12), mp.sqrt(1 - rho**2)

    def inner(t):
        return mp.npdf(t) * (mp.ncdf((d - rho * t) / scale) - mp.ncdf((c - rho * t) / scale))

    return mp.quad(inner, mp.linspace(a, b, 30))


@pytest.mark.parametrize(
    "ends",
    [
        (1 - 3e-7, 1 - 1e-7, 1 - 4e-7, 1 - 2e-7),
        (0, 0.05, 1 - 1e-6, 1 - 1e-7),
        (1 - 1e-5, 1 - 1e-6, 1e-6, 1e-5),
        (0, 1e-7, 0, 1e-7),
        (0, 0.9, 0.9999, 1),
    ],
)
@pytest.mark.parametrize(
    ("family", "value", "cdf"),
    [(GaussianCopula, 0.8, None), (ClaytonCopula, 3, clayton_cdf), (GumbelCopula, 3, gumbel_cdf)],
)
def test_rectangles_far_in_the_tails_agree_with_mpmath(family, value, cdf, ends):
    with mp.workdps(60):
        (a, b, c, d), theta = map(mp.mpf, ends), mp.mpf(value)
        if cdf is None:
            mass = gaussian_mass(a, b, c, d, theta)
        else:
            mass = cdf(b, d, theta) - cdf(a, d, theta) - cdf(b, c, theta) + cdf(a, c, theta)
        exact = float(mp.log(mass / (b - a) / (d - c)))
    parameter = tensor(value).requires_grad_()
    found = rectangle(family(parameter), *ends).log_prob()
    assert found.item() == pytest.approx(exact, abs=1e-4)
    assert torch.autograd.grad(found, parameter)[0].isfinite()


def test_a_gap_adds_nothing_and_a_narrow_interval_is_a_density():
    copula = ClaytonCopula(2.0)
    edge = rectangle(copula, [np.nan, 0.3], [np.nan, 0.3 + 1e-12], [0.1, 0.6], [0.5, 0.6])
    np.testing.assert_allclose(edge.log_prob(), [0, copula.log_prob(tensor([0.3, 0.6]))])
    assert edge.conditional(1).upper.isnan().tolist() == [True, False]


def test_ties_placed_by_the_model_follow_the_latent_copula():
    copula, rng = ClaytonCopula(4.0, rotation=90), np.random.default_rng(0)
    u = copula.inverse_rosenblatt(torch.from_numpy(rng.random((4000, 2))))
    lower = (2 * u).floor().T / 2
    shares = torch.from_numpy(rng.random((4000, 2)))
    placed = place_within(copula, *map(Interval, lower, lower + 0.5), shares)
    assert torch.equal((2 * placed).floor().T / 2, lower)
    assert stats.kstest(copula.hfunc1(placed), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("rho", [-0.99, -0.3, 0.0, 0.6, 0.999])
def test_the_student_cdf_agrees_with_pyvinecopulib(rho):
    rng = np.random.default_rng(0)
    u = rng.uniform(0.01, 0.9, (600, 2))
    u[:300, 1] = u[:300, 0] + 10 ** rng.uniform(-8, -1, 300)
    theirs = pv.Bicop(pv.BicopFamily.student, parameters=np.array([[rho], [4.0]]))
    np.testing.assert_allclose(StudentCopula(rho, 4.0).cdf(u), theirs.cdf(u), rtol=0, atol=2e-8)
