import copy

import arviz as az
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_feasible
from pyro.optim import ClippedAdam
from scipy import stats

import pyrocopula as pc
from pyrocopula import distributions as d

U, X = map(torch.tensor, pc.simulate.equicorrelated_gaussian(400, 3))
EDGES = {(0, 1): "gaussian", (0, 2): "clayton", (1, 2): "frank+gumbel"}


@pytest.fixture(autouse=True)
def own_state():
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module")
def vine():
    return pc.fit_vine(U, X, mixture="gaussian", grid_size=12, name="v", order=[0, 1, 2])


def train(model, guide, steps, *arguments, rate=0.05):
    svi = SVI(model, guide, ClippedAdam({"lr": rate, "lrd": 0.1 ** (1 / steps)}), Trace_ELBO())
    for _ in range(steps):
        svi.step(*arguments)


def test_a_vine_over_learned_student_margins_recovers_the_truth():
    n, loc, scale = 1500, np.array([1.0, -2.0, 0.0]), np.array([2.0, 0.5, 1.0])
    x = torch.linspace(0, 1, n, dtype=torch.float64)
    rho = 0.2 + 0.6 * x
    edges = {(0, 1): d.GaussianCopula(rho), (0, 2): d.ClaytonCopula(2.0)}
    u = d.VineCopula([0, 1, 2], edges).sample()
    y = torch.tensor(stats.t(6, loc, scale).ppf(u))
    pairs = {(0, 1): "gaussian", (0, 2): "clayton"}
    link = pc.VineModel([0, 1, 2], pairs, x_range=(0, 1), name="v", grid_size=8)

    def model(x, y=None):
        loc = pyro.sample("loc", dist.Normal(0.0, 5.0).expand([3]).to_event(1))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0).expand([3]).to_event(1))
        df = pyro.sample("df", dist.LogNormal(2.0, 1.0))
        margins = [dist.StudentT(df, loc[..., k], scale[..., k]) for k in range(3)]
        with pyro.plate("rows", len(x)):
            return pyro.sample("y", d.JointDistribution(link.latent_copula(x), margins), obs=y)

    start = {"loc": y.mean(0).float(), "scale": y.std(0).float(), "df": torch.tensor(8.0)}
    init = pyro.infer.autoguide.init_to_value(values=start, fallback=init_to_feasible)
    guide = AutoNormal(model, init_loc_fn=init, init_scale=0.05)
    train(model, guide, 400, x, y)
    samples = Predictive(model, guide=guide, num_samples=100)(x)
    drawn = samples["y"].reshape(-1, 3)
    np.testing.assert_allclose(np.corrcoef(drawn.T), np.corrcoef(y.T), atol=0.05)
    assert samples["v.0,1.gaussian.rho"].shape == (100, 1, n)

    fitted = link.with_posterior(samples)
    for pair, name, truth in (((0, 1), "gaussian.rho", rho.numpy()), ((0, 2), "clayton.theta", 2)):
        curves = fitted.pair(*pair).curves(x)
        sd = (curves[f"{name}_upper"] - curves[f"{name}_lower"]) / 4
        assert (abs(curves[name] - truth) < 4 * sd).all() and sd.mean() < 0.15 * np.mean(truth)
    assert "unfitted" in repr(link) and "100 posterior samples" in repr(fitted)


def test_an_offset_is_added_to_the_latent_before_its_link():
    link = pc.PairModel("gaussian", (0, 1), "link", grid_size=8)
    plain = poutine.trace(link.latent_copula).get_trace(X)
    sites = {name: plain.nodes[name]["value"] for name in plain.stochastic_nodes}
    offset = {"gaussian.rho": 0.3 * X}
    moved = poutine.condition(link.latent_copula, sites)(X, offset=offset)
    before = 1.4 * plain.nodes["link.gaussian.rho"]["value"].erfinv()
    torch.testing.assert_close(1.4 * moved.rho.erfinv(), before + 0.3 * X)
    with pytest.raises(ValueError, match="Did you mean 'gaussian.rho'"):
        link.latent_copula(X, offset={"gaussian.rh": 0.1})


@pytest.mark.parametrize("particles", [1, 3])
def test_the_latents_are_the_same_inside_and_outside_a_plate_of_rows(vine, particles):
    def inside(x, u):
        with pyro.plate("data", len(x)):
            pyro.sample("obs", vine.latent_copula(x), obs=u)

    def outside(x, u):
        copula = vine.latent_copula(x)
        with pyro.plate("data", len(x)):
            pyro.sample("obs", copula, obs=u)

    def loss(model, elbo=Trace_ELBO):
        objective = elbo(particles, max_plate_nesting=1, vectorize_particles=particles > 1)
        return poutine.seed(objective.loss, 0)(model, vine.guide, X, U)

    assert loss(inside) == pytest.approx(loss(vine.model))
    assert loss(outside) == pytest.approx(loss(vine.model))
    with pytest.warns(UserWarning, match="no sample sites configured for enumeration"):
        for model in (vine.model, inside, outside):
            assert loss(model, TraceEnum_ELBO) == pytest.approx(loss(vine.model))


def test_a_minibatch_inside_a_users_plate_does_not_scale_the_prior(vine):
    def model():
        with pyro.plate("data", len(X), 40) as batch:
            pyro.sample("obs", vine.latent_copula(X[batch]), obs=U[batch])

    nodes = poutine.trace(model).get_trace().nodes
    assert (nodes["obs"]["scale"], nodes["v.0,1.gaussian.rho.z"]["scale"]) == (10, 1)


def test_a_vines_minibatches_estimate_its_elbo_and_may_exceed_its_rows(vine):
    def losses(size):
        return [Trace_ELBO().loss(vine.model, vine.guide, X, U, batch_size=size) for _ in range(40)]

    whole, parts = losses(10_000), losses(100)
    assert abs(np.mean(whole) - np.mean(parts)) < 4 * np.sqrt((np.var(whole) + np.var(parts)) / 40)


@pytest.mark.parametrize("options", [{"x_range": (-1, 3)}, {"period": 2.0}])
def test_x_has_a_gradient(options):
    link = pc.PairModel("gaussian", grid_size=8, **options)
    x = torch.tensor([0.1, 0.7, 1.9], dtype=torch.float64, requires_grad=True)
    seeded = poutine.seed(lambda x: link.latent_copula(x).rho, 0)
    assert torch.autograd.gradcheck(seeded, x)
    assert torch.autograd.grad(seeded(x).sum(), x)[0].all()


def test_an_unfitted_model_gives_its_prior_and_says_so():
    link = pc.PairModel("gaussian", (0, 1))
    rho = Predictive(link.model, num_samples=2000, parallel=True)(X[::40])["gaussian.rho"]
    assert (rho.abs() > 0.99).double().mean() < 0.05
    with pytest.warns(pc.CopulaWarning, match="describes its prior"):
        curves = link.curves(0.5, draws=2000)
    assert curves.attrs["distribution"] == "prior"
    share = float((rho[:, 5] > curves["gaussian.rho_upper"].item()).double().mean())
    assert share == pytest.approx(0.023, abs=4 * np.sqrt(2 * 0.023 / 2000))
    with pytest.warns(pc.CopulaWarning, match="describes its prior"):
        z = stats.norm.ppf(link.sample(0.5, 20_000, seed=0))
    # Prior draws of ρ, of either sign, leave the scores' squares correlated by E ρ².
    assert np.corrcoef(z.T**2)[0, 1] == pytest.approx(float(rho.square().mean()), abs=0.12)
    result = link.to_arviz(U[:, :2], X, draws=20)
    assert "prior" in result and "prior_predictive" in result and "posterior" not in result


def test_priors_on_the_mean_and_scale_reach_the_model_and_the_engine():
    priors = {"mean_prior": dist.Normal(1.0, 0.01), "scale_prior": dist.HalfNormal(0.002)}
    link = pc.PairModel("gaussian", (0, 1), **priors)
    rho = Predictive(link.model, num_samples=50)(X[:3])["gaussian.rho"]
    np.testing.assert_allclose(1.4 * rho.erfinv(), 1, atol=0.05)
    named = {"mean_prior": {"gaussian.rho": dist.Normal(-1.0, 0.2)}}
    pair = pc.fit_pair(U[:, :2], X, mixture="gaussian", scale_prior=dist.HalfNormal(0.3), **named)
    values = [-Trace_ELBO().loss(pair.model, pair.guide, X, U[:, :2]) for _ in range(100)]
    assert abs(np.mean(values) - pair.elbo) < 0.1 + 4 * np.std(values) / 10
    with pytest.raises(pc.OptionError, match="Did you mean 'gaussian.rho'"):
        pc.fit_pair(U[:, :2], mean_prior={"gausian.rho": dist.Normal(0.0, 1.0)})


def test_samples_from_mcmc_become_the_posterior_and_are_saved(tmp_path):
    link, (u, x) = pc.PairModel("gaussian", (0, 1), grid_size=4), (U[::4, :2], X[::4])
    mcmc = MCMC(NUTS(link.model, max_tree_depth=3), 20, 10, disable_progbar=True)
    mcmc.run(x, u)
    fitted = link.with_posterior(mcmc.get_samples(group_by_chain=True))
    expected = Predictive(link.model, mcmc.get_samples())(x)["gaussian.rho"]
    np.testing.assert_allclose(fitted.at(x, draws=20).rho, expected, atol=1e-9)
    fitted.save(tmp_path / "pair.pcop")
    loaded = pc.load(tmp_path / "pair.pcop")
    pd.testing.assert_frame_equal(loaded.curves(), fitted.curves())
    assert loaded.entropy(0.5, draws=10).value < 0
    assert "log_prior" in loaded.to_arviz(u, x, draws=20)
    with pytest.raises(ValueError, match="no site 'gaussian.rho.z'"):
        link.with_posterior({})


def test_a_vine_shares_the_latents_of_the_pair_models_that_it_is_built_from():
    pair = pc.PairModel("gaussian", (0, 1), grid_size=8)
    vine = pc.VineModel([0, 1, 2], {(0, 1): pair, (0, 2): "frank"}, names=[*"abc"])
    train(vine.model, vine.guide, 30, X, U)
    assert pair.at(0.9).rho > 0.3 and "unfitted" not in repr(pair)
    with pytest.raises(ValueError, match="another x"):
        pc.VineModel([0, 1], {(0, 1): pair}, x_range=(0, 2))


def test_a_model_is_a_torch_module():
    first, second = (pc.VineModel([0, 1, 2], EDGES, (0, 1), grid_size=8) for _ in range(2))
    assert len(list(first.parameters())) == 4 * 5
    optimiser = torch.optim.Adam(first.parameters(), 0.05)
    for _ in range(5):
        optimiser.zero_grad()
        Trace_ELBO().differentiable_loss(first.model, first.guide, X, U).backward()
        optimiser.step()
    second.load_state_dict(first.state_dict())
    assert first.log_prob(U, X).any()
    np.testing.assert_array_equal(second.log_prob(U, X), first.log_prob(U, X))
    single = copy.deepcopy(first).to(torch.float32)
    assert {p.dtype for p in single.parameters()} == {torch.float32}
    np.testing.assert_allclose(single.log_prob(U, X), first.log_prob(U, X), atol=1e-4)
    assert np.isfinite(Trace_ELBO().loss(single.model, single.guide, X, U))
    assert {p.device.type for p in second.to("meta").state_dict().values()} == {"meta"}


def test_nuts_on_a_vine_agrees_with_its_guide(vine):
    exact = vine.nuts(U, X, draws=60, warmup=20, chains=2)["posterior"]
    guide = vine.to_arviz(U, X, draws=200)["posterior"]
    assert len(vine.edges) == 3
    for name in (name for name in guide if name.endswith("rho")):
        shift = exact[name].mean(("chain", "draw")) - guide[name].mean(("chain", "draw"))
        assert float(abs(shift / exact[name].std(("chain", "draw"))).mean()) < 1


def test_the_export_has_tau_the_prior_and_the_log_prior():
    x = pd.Series(X, name="sample")
    pair = pc.fit_pair(U[:, :2], x, mixture="gaussian", grid_size=8)
    result = pair.to_arviz(U[:, :2], x, draws=40)
    for group in ("posterior", "prior"):
        rho, tau = result[group]["gaussian.rho"], result[group]["tau"]
        np.testing.assert_allclose(tau, 2 / np.pi * np.arcsin(rho), atol=1e-4)
    assert (
        result["prior"]["tau"].std("draw").mean()
        > 3 * result["posterior"]["tau"].std("draw").mean()
    )
    assert len(az.summary(result, kind="stats")) == 16 and "sample" in az.extract(result).dims

    samples = Predictive(pair.model, guide=pair.guide, num_samples=2)(X)
    found = pair.with_posterior(samples).to_arviz(U[:, :2], x, draws=2)["log_prior"]["gaussian.rho"]
    first = {name: values[0] for name, values in samples.items() if name.count(".") == 2}
    trace = poutine.trace(poutine.condition(pair.model, first)).get_trace(X)
    expected = trace.log_prob_sum(lambda name, _: name in first)
    assert float(found[0, 0]) == pytest.approx(expected.item())


@pytest.mark.parametrize("context", [torch.inference_mode, lambda: torch.device("meta")])
def test_torchs_global_modes_change_nothing(context):
    def results():
        table = pd.DataFrame(U.numpy(), columns=[*"abc"]).assign(c=(U[:, 2] > 0.5).numpy())
        model = pc.fit(table, X.numpy(), mixture="student+joe", grid_size=8, max_trees=1)
        pair, u = model.vine.pair(*model.vine.order[:2]), U[:, :2].numpy()
        return [
            model.log_prob(table, X.numpy()),
            model.sample(0.5, 3, seed=0).to_numpy(float),
            pair.curves(0.5, draws=20).to_numpy(),
            pair.entropy(0.5).value,
            pair.waic(u, X.numpy(), draws=10),
            pair.r_squared(u, X.numpy()),
        ]

    with context():
        found = results()
    for value, expected in zip(found, results(), strict=True):
        np.testing.assert_allclose(value, expected)


def test_a_vine_takes_an_edge_by_its_variables_names_or_positions():
    vine = pc.VineModel([0, 1, 2], {("b", "a"): "clayton_90", (0, "c"): "frank"}, names=[*"abc"])
    assert [vine.pair(*pair).mixture for pair in ("ba", "ac")] == ["clayton_90", "frank"]
    with pytest.raises(ValueError, match="no variable 'd'"):
        pc.VineModel([0, 1], {("a", "d"): "frank"}, names=[*"ab"])
    with pytest.raises(ValueError, match="given twice"):
        pc.VineModel([0, 1], {("a", "b"): "frank", (0, 1): "gaussian"}, names=[*"ab"])
