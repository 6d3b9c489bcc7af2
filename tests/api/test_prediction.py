"""Using a fitted model, against closed forms of the Gaussian copula and against pyvinecopulib."""

import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from scipy import stats

import pyrocopula as pc
from pyrocopula import distributions as d

# The partial correlations of a C-vine, and the correlation matrix that they imply.
PARTIAL = {(0, 1): 0.8, (0, 2): 0.6, (1, 2): -0.5}
R12 = 0.8 * 0.6 - 0.5 * 0.6 * 0.8
R = np.array([[1, 0.8, 0.6], [0.8, 1, R12], [0.6, R12, 1]])
PARAMETERS = {
    "gaussian": [-0.6],
    "student": [0.5, 2.0],
    "frank": [-4.0],
    "clayton": [1.0],
    "gumbel": [2.0],
    "joe": [2.5],
    "bb1": [0.7, 1.6],
    "tawn": [0.3, 1.0, 4.0],
}


def bicop(name, rotation=0):
    rotation *= name not in ("gaussian", "student", "frank")
    values = np.array(PARAMETERS[name])[:, None]
    return pv.Bicop(family=getattr(pv.BicopFamily, name), rotation=rotation, parameters=values)


@pytest.fixture(scope="module")
def vine():
    copula = d.VineCopula([0, 1, 2], {pair: d.GaussianCopula(r) for pair, r in PARTIAL.items()})
    return pc.from_pyvinecopulib(copula.to_pyvinecopulib())


@pytest.fixture(scope="module")
def model():
    z = np.random.default_rng(0).multivariate_normal(np.zeros(3), R, 600)
    counts = stats.poisson(2).ppf(stats.norm.cdf(z[:, 0]))
    data = pd.DataFrame({"count": counts, "a": 10 + 2 * z[:, 1], "b": z[:, 2]})
    return pc.fit(data, mixture="gaussian", order=["count", "a"], workers=1)


@pytest.mark.parametrize("trees", [5, 2])
def test_a_vine_comes_from_pyvinecopulib_and_goes_back(trees, tmp_path):
    edges = (bicop(name, r) for r in (90, 180) for name in list(PARAMETERS)[::-1])
    pairs = [[next(edges) for _ in range(5 - t)] for t in range(5)]
    theirs = pv.Vinecop.from_structure(pv.RVineStructure.sample(6, seeds=[3]), pair_copulas=pairs)
    theirs.truncate(trees)
    u = theirs.sample(200, seeds=[1])
    pc.from_pyvinecopulib(theirs, names=list("abcdef")).save(tmp_path / "vine.pcop")
    ours = pc.load(tmp_path / "vine.pcop")
    assert np.allclose(ours.log_prob(u), np.log(theirs.pdf(u)), rtol=0, atol=1e-6)
    assert np.allclose(ours.at().to_pyvinecopulib().pdf(u), theirs.pdf(u), rtol=1e-6)
    assert len(ours.summary()) == sum(range(6 - trees, 6))


@pytest.mark.parametrize("name", PARAMETERS)
@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
def test_tails_are_pyvinecopulibs(name, rotation):
    theirs = bicop(name, rotation)
    ours = pc.from_pyvinecopulib(theirs).at()
    expected = np.diag(theirs.taildep)
    assert np.allclose([ours.tail_lower, ours.tail_upper], expected, rtol=0, atol=1e-6)
    assert np.allclose(d.PairCopula.tails(ours)[:2], expected, atol=0.005)  # with no formula
    assert ours.tau.item() == pytest.approx(theirs.tau, abs=1e-6)


def test_what_the_other_package_lacks_is_refused_by_name():
    with pytest.raises(ValueError, match="'bb7', which pyrocopula lacks"):
        pc.from_pyvinecopulib(pv.Bicop(family=pv.BicopFamily.bb7))
    mixture = d.MixtureCopula([d.GaussianCopula(0.5), d.ClaytonCopula(2)], [0.5, 0.5])
    with pytest.raises(ValueError, match=r"edge \(1, 0\) is a mixture.*max_elements=1"):
        d.VineCopula([0, 1], {(0, 1): mixture}).to_pyvinecopulib()
    with pytest.warns(pc.CopulaWarning, match="beyond pyvinecopulib's bounds"):
        d.StudentCopula(0.5, 80).to_pyvinecopulib()


def test_tail_dependence_follows_x():
    u, x = pc.simulate.mixture("clayton+gumbel_90", n=500)
    curves = pc.fit_pair(u, x, mixture="clayton+gumbel_90").curves([0.1, 0.9], draws=10)
    expected = curves["clayton.weight"] * 2 ** (-1 / curves["clayton.theta"])
    assert np.allclose(curves["tail_lower"], expected) and not curves["tail_upper"].any()


def test_plain_tau_and_cdf_are_the_gaussians(vine):
    assert vine.dependence(1, 0) == pytest.approx(2 / np.pi * np.arcsin(0.8), abs=1e-9)
    assert vine.dependence(1, 2) == pytest.approx(2 / np.pi * np.arcsin(R12), abs=0.003)
    u = np.array([[0.3, 0.6, 0.8], [0.01, 0.01, 0.01], [1, 0.1, 0.2]])
    normal = stats.multivariate_normal(cov=R, seed=0)
    normal.abseps = 1e-6
    assert np.allclose(vine.cdf(u), normal.cdf(stats.norm.ppf(u).clip(max=8)), rtol=0.004)


@pytest.mark.parametrize("k", [0, 2])
def test_quantiles_given_the_others_are_the_gaussians(vine, k):
    z = np.random.default_rng(0).multivariate_normal(np.zeros(3), R, 20)
    precision, levels = np.linalg.inv(R), [0.01, 0.5, 0.9]
    mean, sd = z[:, k] - z @ precision[k] / precision[k, k], precision[k, k] ** -0.5
    found = stats.norm.ppf(vine.predict(stats.norm.cdf(z), k, quantiles=levels))
    assert np.allclose(found, mean[:, None] + sd * stats.norm.ppf(levels), atol=0.003)


@pytest.mark.parametrize("shared", [True, False])
def test_draws_beyond_thresholds_are_those_that_rejection_keeps(vine, shared):
    u = stats.norm.cdf(np.random.default_rng(0).multivariate_normal(np.zeros(3), R, 400_000))
    kept = u[(u[:, 2] < 0.05) & (u[:, 1] > 0.3)]
    limit = 0.05 + 1e-9 * np.arange(1000) * (not shared)
    drawn = vine.sample(n=1000, below={2: limit}, above={1: 0.3}, seed=0)
    assert len(np.unique(drawn[:, 0])) == 1000
    assert all(stats.ks_2samp(drawn[:, k], kept[:, k]).pvalue > 1e-3 for k in range(3))


def test_thresholds_and_quantiles_with_counts_agree_with_plain_draws(model):
    plain = model.sample(n=30_000, seed=0)
    drawn = model.sample(n=1000, below={"b": -0.5}, above={"count": 1.5}, seed=1)
    kept = plain[(plain["b"] <= -0.5) & (plain["count"] > 1.5)]
    assert drawn["b"].max() <= -0.5 and drawn["count"].min() == 2
    assert all(stats.ks_2samp(drawn[name], kept[name]).pvalue > 1e-3 for name in drawn)
    rows = plain[:400]
    bounds = model.predict(rows.drop(columns="a"), "a", quantiles=[0.1, 0.9])
    assert rows["a"].between(bounds[0.1], bounds[0.9]).mean() == pytest.approx(0.8, abs=0.06)
    median = model.predict(rows[:100], "count", quantiles=0.5)[0.5]
    assert (median % 1 == 0).all() and (median - rows["count"][:100]).abs().mean() < 0.6


def test_impossible_requests_are_named(model):
    with pytest.raises(ValueError, match="leave 'count' a chance under"):
        model.sample(n=3, below={"count": -1})
    with pytest.raises(ValueError, match="'a' is given"):
        model.sample(n=3, given={"a": 10}, above={"a": 9})
    with pytest.raises(ValueError, match="quantiles must lie between 0 and 1"):
        model.predict(model.sample(n=3), "a", quantiles=[5, 95])
