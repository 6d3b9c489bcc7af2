"""The models and guides under Pyro's own algorithms."""

import copy
import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from pyro.optim import Adam, ClippedAdam

import pyrocopula as pc
from pyrocopula.distributions import GaussianCopula

ROWS = 1000
X = torch.linspace(0, 1, ROWS, dtype=torch.float64)


@pytest.fixture(autouse=True)
def own_store_and_generator():
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def fitted(mixture):
    if mixture == "nearly singular":
        u, mixture = GaussianCopula(torch.full_like(X, 0.999)).sample(), "gaussian"
    else:
        u = torch.tensor(pc.simulate.mixture(mixture, ROWS)[0])
    return pc.fit_pair(u, X, mixture=mixture), u


def elbo(model, x, u, batches=5):
    """Its estimate and standard error, with the same noise at every call."""
    objective = Trace_ELBO(20, vectorize_particles=True, max_plate_nesting=1)
    with torch.random.fork_rng():
        torch.manual_seed(1)
        values = [-objective.loss(model.model, model.guide, x, u) for _ in range(batches)]
    return np.mean(values), np.std(values, ddof=1) / np.sqrt(batches)


def train(model, x, u, steps, optimiser):
    svi = SVI(model.model, model.guide, optimiser, Trace_ELBO())
    for _ in range(steps):
        svi.step(x, u)


# The engine integrates over each row's latents with a few fixed draws, and has this error, in nats.
ENGINE_ERROR = 0.1


@pytest.mark.parametrize(
    "case", ["gaussian", "gumbel_90", "gaussian+clayton_90", "nearly singular"]
)
def test_the_engine_reports_pyros_elbo_and_svi_cannot_improve_it(case):
    pair, u = fitted(case)
    before, error = elbo(pair, X, u, batches=10)
    assert abs(pair.elbo - before) < 4 * error + ENGINE_ERROR
    train(pair, X, u, 100, ClippedAdam({"lr": 2e-3, "lrd": 0.96}))
    assert elbo(pair, X, u, batches=10)[0] - before < 0.001 * ROWS


def shift_in_place(store, name):
    with torch.no_grad():
        pyro.param(name)[0] += 0.2


def shift_by_assignment(store, name):
    shifted = store[name].detach().clone()
    shifted[0] += 0.2
    store[name] = shifted


def reloaded(pair, path):
    pair.save(path)
    return pc.load(path)


@pytest.mark.parametrize(
    ("obtain", "shift", "dtype"),
    [
        (lambda pair, _: pair, shift_in_place, torch.float64),
        (lambda pair, _: copy.deepcopy(pair), shift_by_assignment, torch.float32),
        (lambda pair, _: pickle.loads(pickle.dumps(pair)), shift_in_place, torch.float32),
        (reloaded, shift_by_assignment, torch.float64),
    ],
    ids=["itself", "copied", "pickled", "loaded"],
)
def test_a_users_svi_restores_a_perturbed_guide_and_no_other(obtain, shift, dtype, tmp_path):
    (original, u), (second, _) = fitted("gaussian"), fitted("gaussian")
    store, best = pyro.get_param_store(), original.log_prob(u, X)
    original.guide()
    pair = obtain(original, tmp_path / "pair.pcop")
    bystanders = [second] if pair is original else [second, original]
    for other in bystanders:
        other.guide()
    (name,) = (
        site for site in poutine.trace(pair.guide).get_trace().param_nodes if ".loc@" in site
    )
    shift(store, name)
    assert pair.log_prob(u, X).mean() < best.mean() - 0.02
    x, u32 = X.to(dtype), u.to(dtype)
    train(pair, x, u32, 10, Adam({"lr": 0.01}))
    halfway = pair.log_prob(u, X)
    if pair is original:
        pyro.clear_param_store()
        assert (pair.log_prob(u, X) == halfway).all()
    train(pair, x, u32, 70, ClippedAdam({"lr": 0.01, "lrd": 0.97}))
    assert pair.log_prob(u, X).mean() > best.mean() - 0.002
    for other in bystanders:
        assert (other.log_prob(u, X) == best).all()
    assert (reloaded(pair, tmp_path / "trained.pcop").log_prob(u, X) == pair.log_prob(u, X)).all()


def test_every_parameter_that_svi_trains_is_the_models_own():
    pair, u = fitted("gaussian+clayton_90")
    before = copy.deepcopy(pair)
    train(pair, X, u, 2, Adam({"lr": 0.01}))
    pyro.clear_param_store()
    for old, new in zip(before.gp.edge.latents, pair.gp.edge.latents, strict=True):
        # A constant has no scale or lengthscale to train.
        for name in new.raw if new.varies else ("loc", "tril"):
            assert not torch.equal(new.raw[name], old.raw[name])


def test_minibatches_estimate_the_full_elbo():
    pair, u = fitted("gaussian")
    values = [-Trace_ELBO().loss(pair.model, pair.guide, X, u, batch_size=250) for _ in range(60)]
    assert abs(np.mean(values) - pair.elbo) < 4 * np.std(values) / np.sqrt(60)


@pytest.fixture(scope="module")
def vine_and_data():
    u, x = pc.simulate.equicorrelated_gaussian(ROWS, 3)
    u = pd.DataFrame(np.column_stack([u, np.random.default_rng(1).random(ROWS)]), columns=[*"abcd"])
    return pc.fit_vine(u, x, families=["gaussian"], workers=1), u, x


def test_a_vines_elbo_is_about_the_sum_of_its_edges(vine_and_data):
    vine, u, x = vine_and_data
    first_tree = pc.fit_vine(u, x, families=["gaussian"], max_trees=1, workers=1)
    edges = [*first_tree.edges.itertuples(), *first_tree.shrunk_edges.itertuples()]
    total = sum(first_tree.pair(e.first, e.second).elbo for e in edges)
    value, error = elbo(first_tree, x, u, batches=10)
    assert abs(value - total) < 4 * error + 2 * ENGINE_ERROR
    assert -Trace_ELBO(5).loss(vine.model, vine.guide, x, u) > value


@pytest.mark.parametrize("parallel", [False, True])
def test_a_vines_predictive_draws_have_the_correlations_of_its_samples(vine_and_data, parallel):
    vine, x = vine_and_data[0], torch.tensor([0.2, 0.8]).repeat(100)
    predictive = Predictive(vine.model, guide=vine.guide, num_samples=40, parallel=parallel)
    drawn = predictive(x)["u"].reshape(-1, 2, 4).numpy()
    assert len(drawn) == 4000
    for k, place in enumerate([0.2, 0.8]):
        expected = vine.sample(place, 20_000, seed=0).corr().to_numpy()
        error = np.sqrt(1 / 4000 + 1 / 20_000 + 0.06**2 / 40)
        assert np.corrcoef(drawn[:, k].T) == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("mixture", ["independence", "gaussian+clayton_90"])
def test_a_pairs_predictive_gives_every_site_for_every_row(mixture, parallel):
    pair = pc.PairModel(mixture, (0, 1))
    sites = Predictive(pair.model, guide=pair.guide, num_samples=3, parallel=parallel)(X[:7])
    assert sites["u"].squeeze().shape == (3, 7, 2)
    if mixture != "independence":
        assert sites["gaussian.rho"].squeeze().shape == (3, 7)
        assert sites["weights"].squeeze().shape == (3, 7, 2)


def test_training_a_vines_pair_trains_the_vine(vine_and_data):
    vine, u, x = copy.deepcopy(vine_and_data[0]), *vine_and_data[1:]
    first, second = vine.edges.loc[0, ["first", "second"]]
    vine.guide()
    before = vine.log_prob(u, x)
    train(vine.pair(second, first), x, u[[second, first]], 1, Adam({"lr": 0.01}))
    assert (vine.log_prob(u, x) != before).any()


def test_two_unfitted_pairs_nest_in_one_model_and_learn_apart():
    x = torch.linspace(0, 160, 400)
    pairs = {name: pc.PairModel("gaussian", (0, 160), name, grid_size=8) for name in ("ab", "cd")}
    truth = {"ab": 0.6 - x / 400, "cd": torch.full_like(x, -0.5)}
    data = {name: GaussianCopula(rho).sample() for name, rho in truth.items()}

    def model():
        for name, pair in pairs.items():
            pair.model(x, data[name])

    def guide():
        for pair in pairs.values():
            pair.guide()

    assert {"ab.gaussian.rho", "cd.gaussian.rho", "ab.u", "cd.u"} < {
        *poutine.trace(model).get_trace().nodes
    }
    svi = SVI(model, guide, ClippedAdam({"lr": 0.1, "lrd": 0.985}), Trace_ELBO())
    for _ in range(200):
        svi.step()
    for name, pair in pairs.items():
        # A line through 400 rows has an error of about 0.05.
        assert (pair.at(x).rho - truth[name]).square().mean().sqrt() < 3 * 0.05


TRUTH = {"loc": 2.0, "rate": 0.5, "rho": 0.6}


def users_model():
    """Normal and exponential margins of unknown location and rate, joined by our copula."""
    u = GaussianCopula(torch.tensor(TRUTH["rho"], dtype=torch.float64)).sample((400,))
    y = TRUTH["loc"] + torch.special.ndtri(u[:, 0]), -(-u[:, 1]).log1p() / TRUTH["rate"]
    pair = pc.PairModel("gaussian", name="copula")

    def model():
        loc = pyro.sample("loc", dist.Normal(0.0, 10.0))
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        margins, copula = (dist.Normal(loc, 1.0), dist.Exponential(rate)), pair.latent_copula()
        with pyro.plate("rows", 400):
            for k, margin in enumerate(margins):
                pyro.sample(f"y{k}", margin, obs=y[k])
            uniforms = torch.stack([m.cdf(v) for m, v in zip(margins, y, strict=True)], dim=-1)
            pyro.sample("u", copula, obs=uniforms)

    return model


def assert_recovers_the_truth(draws):
    rho = GaussianCopula.parameters[0].link(5 * draws["copula.gaussian.rho.z"])
    # The standard errors of the three from 400 rows.
    errors = {"loc": 1 / 20, "rate": TRUTH["rate"] / 20, "rho": (1 - TRUTH["rho"] ** 2) / 20}
    for name, error in errors.items():
        values = (draws | {"rho": rho})[name]
        assert abs(values.mean() - TRUTH[name]) < 4 * error
        assert error / 3 < values.std() < 2 * error


def test_a_model_with_its_own_margins_runs_under_autonormal():
    model = users_model()
    guide = AutoNormal(model, init_scale=0.02)
    svi = SVI(model, guide, ClippedAdam({"lr": 0.1, "lrd": 0.985}), Trace_ELBO())
    for _ in range(300):
        svi.step()
    assert_recovers_the_truth(Predictive(guide, num_samples=50)())


def test_a_model_with_its_own_margins_runs_under_nuts():
    start = {"loc": 1.0, "rate": 1.0, "copula.gaussian.rho.z": [0.0]}
    strategy = init_to_value(values={name: torch.tensor(v) for name, v in start.items()})
    kernel = NUTS(users_model(), init_strategy=strategy, max_tree_depth=4, adapt_mass_matrix=False)
    mcmc = MCMC(kernel, num_samples=50, warmup_steps=40, disable_progbar=True)
    mcmc.run()
    assert_recovers_the_truth(mcmc.get_samples())
