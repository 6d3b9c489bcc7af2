import arviz as az
import numpy as np
import pyro
import pytest
import torch
from pyro import poutine

import pyrocopula as pc
from pyrocopula.distributions import GaussianCopula
from pyrocopula.inference.nuts import Potential
from pyrocopula.models.pair import fitted_pair
from pyrocopula.tables.uniforms import observed

SAMPLE = ("chain", "draw")


@pytest.fixture(scope="module")
def wave():
    u, x = pc.simulate.mixture("gaussian", 1000)
    return pc.fit_pair(u, x, mixture="gaussian"), u, x


def potential_of(mixture, free):
    u, x = pc.simulate.mixture("gaussian+clayton_90", 200)
    pair = pc.fit_pair(u, x, mixture=mixture, grid_size=12)
    data = observed(u, x, (0, 1), pair.basis)
    potential = Potential(pair.gp, data, free, np.random.default_rng(0))
    point = torch.tensor(np.random.default_rng(1).standard_normal(potential.size))
    return pair, u, x, potential, point.requires_grad_()


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("mixture", ["frank", "independence+gaussian+clayton_90", "student"])
def test_the_potential_and_its_gradient_are_those_of_the_pyro_model(mixture, free):
    pair, u, x, potential, point = potential_of(mixture, free)
    state, space = potential.at(point)[0, 1], potential.spaces[0, 1]
    held = {site for site in state.sites if not site.endswith(".z")} - set(space.sampled)
    model = fitted_pair(space.gp, (0, 1), pair.gp.report).model
    trace = poutine.trace(poutine.condition(model, state.sites)).get_trace(x, u)
    expected = -trace.log_prob_sum(lambda name, _: name not in held) - state.log_jacobian
    value = potential({"point": point})
    assert value.item() == pytest.approx(expected.item(), abs=1e-3)
    gradients = [torch.autograd.grad(total, point)[0] for total in (value, expected)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)


def test_the_jacobian_is_that_of_the_map_to_the_sites():
    *_, potential, point = potential_of("gaussian", True)

    def sites(point):
        return torch.cat([value.flatten() for value in potential.at(point)[0, 1].sites.values()])

    exact = torch.autograd.functional.jacobian(sites, point).slogdet().logabsdet
    assert potential.at(point)[0, 1].log_jacobian.item() == pytest.approx(exact.item())


def test_nuts_matches_quadrature_for_a_constant_parameter():
    u, _ = pc.simulate.mixture("gaussian", 15, vary="weights")
    pair = pc.fit_pair(u, mixture="gaussian")
    f = torch.linspace(-25, 25, 4001, dtype=torch.float64)
    rho = GaussianCopula.parameters[0].link(f)
    log_density = (
        GaussianCopula(rho[:, None]).log_prob(torch.tensor(u)).sum(1) - 0.5 * (f / 0.8) ** 2
    )
    mean = float(log_density.softmax(0) @ rho)
    variance = float(log_density.softmax(0) @ (rho - mean) ** 2)
    drawn = pair.nuts(u, draws=250)["posterior"]["gaussian.rho"].values
    for values, expected in ((drawn, mean), ((drawn - mean) ** 2, variance)):
        error = values.std() / np.sqrt(az.ess(values, method="mean"))
        assert abs(values.mean() - expected) < 4 * error


def test_the_guide_agrees_with_nuts_for_one_family(wave):
    pair, u, x = wave
    result = pair.nuts(u, x)
    exact = result["posterior"]["gaussian.rho"]
    # Both hold σ and the lengthscale fixed, whereas the export averages over them.
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        drawn = pyro.infer.Predictive(pair.model, guide=pair.guide, num_samples=500, parallel=True)
        guide = drawn(torch.tensor(exact.x.values))["gaussian.rho"].reshape(500, -1).numpy()
    assert (abs(guide.mean(0) - exact.mean(SAMPLE)) < 0.5 * exact.std(SAMPLE)).all()
    assert (abs(guide.std(0) / exact.std(SAMPLE) - 1) < 0.3).all()
    assert az.summary(result)["r_hat"].astype(float).max() < 1.05
    statistics = result["sample_stats"]
    assert statistics["diverging"].shape == (2, 250)
    assert not statistics["diverging"].any()
    assert 0.7 < statistics["acceptance_rate"].mean() < statistics["acceptance_rate"].max() < 1.001
    # The preconditioner leaves about a standard normal, which takes a few steps.
    assert statistics["n_steps"].mean() < 12
    assert result["log_likelihood"]["u"].shape == (2, 250, 1000)


@pytest.mark.filterwarnings("ignore::pyrocopula.CopulaWarning")
def test_hyperparameters_are_sampled_on_request(wave):
    _, u, x = wave
    pair = pc.fit_pair(u, x, mixture="gaussian", grid_size=16)
    posterior = pair.nuts(u, x, draws=10, warmup=5, chains=1, hyperparameters=True)["posterior"]
    lengthscale = posterior["gaussian.rho.lengthscale"].values
    assert 0.02 < lengthscale.min() < lengthscale.max() < 1.5
    assert posterior["gaussian.rho.log_scale"].std() > 0


@pytest.mark.filterwarnings("ignore::pyrocopula.CopulaWarning")
def test_nuts_repeats_and_leaves_everything_as_it_was(wave):
    pair, u, x = wave
    with pyro.get_param_store().scope():
        pyro.param("mine", torch.ones(1))
        generator, before = torch.get_rng_state(), pair.log_prob(u, x, draws=2)
        with torch.no_grad(), poutine.trace() as outer:
            runs = [pair.nuts(u, x, draws=4, warmup=2, seed=seed) for seed in (1, 1, 2)]
        assert list(pyro.get_param_store()) == ["mine"]
    first, again, other = (run["posterior"]["gaussian.rho"] for run in runs)
    assert first.equals(again)
    assert not first.equals(other)
    assert not outer.trace.nodes
    assert torch.equal(generator, torch.get_rng_state())
    assert (pair.log_prob(u, x, draws=2) == before).all()


def test_chains_that_fail_say_so(wave):
    pair, u, x = wave
    with pytest.warns(pc.CopulaWarning) as caught:
        # So low a target makes the step far too long.
        pair.nuts(u, x, draws=10, warmup=5, target_accept=0.01)
    assert "diverged" in str(caught[0].message)
    assert "not mixed" in str(caught[1].message)


@pytest.mark.parametrize(
    "option", [{"draws": 1}, {"warmup": -1}, {"chains": 0}, {"target_accept": 1.0}]
)
def test_bad_options_are_refused_by_name(wave, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        wave[0].nuts(*wave[1:], **option)


def test_independence_has_nothing_to_sample(wave):
    with pytest.raises(ValueError, match="no parameter"):
        pc.PairModel("independence").nuts(wave[1])
