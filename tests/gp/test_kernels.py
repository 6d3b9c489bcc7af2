import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats
from sklearn.gaussian_process import kernels

import pyrocopula as pc

GRID = np.linspace(0, 1, 128)[:, None]
KERNELS = {
    "rbf": ("rbf", kernels.RBF),
    "matern32": ("matern32", lambda length: kernels.Matern(length, nu=1.5)),
    "matern52": ("matern52", lambda length: kernels.Matern(length, nu=2.5)),
    "own": (lambda r: 1 / (1 + r**2 / 2), kernels.RationalQuadratic),
}


@pytest.fixture(scope="module")
def data():
    return pc.simulate.mixture("gaussian", 2000)


def prior_covariance(latent, lengthscale, scale=2.0):
    """Of g, less the constant mean's 25 and over σ²: g is linear in z, so unit z's give it."""
    width = len(latent.loc)
    sites = {
        "g.z": torch.eye(width, dtype=torch.float64),
        "g.log_scale": torch.tensor(np.log(scale)),
        "g.lengthscale": torch.tensor(lengthscale, dtype=torch.float64),
    }
    root = poutine.condition(latent.model, sites)("g").numpy()
    return (root.T @ root - 25) / scale**2


def lengthscale_site(pair):
    return poutine.trace(pair.model).get_trace(0.5).nodes["gaussian.rho.lengthscale"]["fn"]


@pytest.mark.parametrize("name", KERNELS)
def test_the_prior_covariance_is_the_kernel(name):
    kernel, oracle = KERNELS[name]
    (latent,) = pc.PairModel("gaussian", (0, 1), kernel=kernel).gp.edge.latents
    ladder = latent.prior.lengthscales
    for rung in ladder[[0, 7, 19]]:
        assert prior_covariance(latent, rung) == pytest.approx(oracle(rung)(GRID), abs=2e-4)
    # Between rungs the basis is interpolated.
    for between in np.sqrt(ladder[1:] * ladder[:-1])[::6]:
        assert prior_covariance(latent, between) == pytest.approx(oracle(between)(GRID), abs=0.01)


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_fits_and_survives_save_and_load(name, data, tmp_path):
    kernel, oracle = KERNELS[name]
    pair = pc.fit_pair(*data, mixture="gaussian", kernel=kernel)
    curves = pair.curves()
    error = curves["gaussian.rho"] - 0.7 * np.sin(2 * np.pi * curves.index)
    spread = (curves["gaussian.rho_upper"] - curves["gaussian.rho_lower"]) / 4
    assert np.mean(error**2) < 4 * np.mean(spread**2) < 4 * 0.07**2
    pair.save(tmp_path / "pair.pcop")
    loaded = pc.load(tmp_path / "pair.pcop")
    assert (loaded.log_prob(*data, draws=2) == pair.log_prob(*data, draws=2)).all()
    (latent,) = loaded.gp.edge.latents
    for length in (float(latent.anchor), latent.prior.lengthscales[-1]):
        assert prior_covariance(latent, length) == pytest.approx(oracle(length)(GRID), abs=1e-3)


def test_many_lengthscales_at_once_equal_each_alone():
    (latent,) = pc.PairModel("gaussian", (0, 1)).gp.edge.latents
    z = torch.tensor(np.random.default_rng(0).standard_normal((3, len(latent.loc))))
    scales, lengths = torch.tensor([[0.0, 1.0, -1.0], [0.02, 0.11, 1.55]], dtype=torch.float64)
    alone = [latent.design(s, length) @ v for v, s, length in zip(z, scales, lengths, strict=True)]
    torch.testing.assert_close(latent.on_grid(z, scales, lengths), torch.stack(alone))


@pytest.mark.parametrize(
    ("prior", "oracle"),
    [
        (None, stats.norm(0.5, 0.2)),
        (dist.LogNormal(-1.5, 0.5), stats.lognorm(0.5, 0, np.exp(-1.5))),
    ],
)
def test_the_lengthscale_has_its_prior_after_save_and_load(prior, oracle, tmp_path):
    pc.PairModel("gaussian", (0, 1), lengthscale_prior=prior).save(tmp_path / "pair.pcop")
    site = lengthscale_site(pc.load(tmp_path / "pair.pcop"))
    low, high = oracle.cdf([site.support.lower_bound, site.support.upper_bound])
    points = np.linspace(0.05, 1.5, 30)
    expected = oracle.logpdf(points) - np.log(high - low)
    assert site.log_prob(torch.tensor(points)).numpy() == pytest.approx(expected, abs=0.01)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = site.sample((4000,)).numpy()
    assert stats.kstest((oracle.cdf(draws) - low) / (high - low), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("low", "high"), [(0.03, 0.06), (0.8, 1.2)])
def test_a_fit_obeys_its_lengthscale_prior(low, high, data):
    pair = pc.fit_pair(*data, mixture="gaussian", lengthscale_prior=dist.Uniform(low, high))
    assert low <= pair.gp.edge.latents[0].lengthscale <= high


@pytest.mark.parametrize("centre", [0.065, 0.9])
def test_a_prior_that_lies_between_two_rungs_gets_the_nearer(centre, data):
    prior = dist.Uniform(0.97 * centre, 1.03 * centre)
    (latent,) = pc.fit_pair(*data, mixture="gaussian", lengthscale_prior=prior).gp.edge.latents
    assert latent.anchor == min(latent.prior.lengthscales, key=lambda rung: abs(rung - centre))


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"kernel": "cubic"}, "must be one of"),
        ({"kernel": lambda r: 2 * np.exp(-r)}, "1 at distance 0"),
        ({"kernel": lambda r: 1.0}, "of that shape"),
        ({"kernel": lambda r: 1.0 * (r < 1)}, "not positive definite"),
        ({"lengthscale_prior": 0.3}, "must be a distribution"),
        ({"lengthscale_prior": dist.Normal(40.0, 1.0)}, "fractions of the range"),
        ({"lengthscale_prior": dist.Dirichlet(torch.ones(2))}, "distribution of one number"),
    ],
)
def test_a_bad_kernel_or_prior_is_refused(option, message):
    with pytest.raises(ValueError, match=message):
        pc.PairModel("gaussian", (0, 1), **option)
