"""Parametric margins, users' own, and the whole model in Pyro and ArviZ."""

import arviz as az
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from scipy import stats

import pyrocopula as pc

LAPLACE = pc.MarginFamily(dist.Laplace, {"loc": None, "scale": torch.exp})
TRUTHS = {
    "normal": lambda m: stats.norm(1000 * m, 300 * m),
    "student": lambda m: stats.t(4, m),
    "gamma": lambda m: stats.gamma(3, scale=m / 3),
    "beta": lambda m: stats.beta(m, 3),
    "poisson": stats.poisson,
    "negative_binomial": lambda m: stats.nbinom(3, 3 / (3 + m)),
    LAPLACE: stats.laplace,
}


def column(method, rows, seed=0):
    rng = np.random.default_rng(seed)
    x = np.append(rng.random(rows - 2), [0, 1])
    truth = TRUTHS[method](np.exp(1 + np.sin(6 * x)))
    y = truth.rvs(random_state=rng)
    return y, x, truth.logpmf(y) if y.dtype.kind == "i" else truth.logpdf(y)


@pytest.mark.parametrize("method", TRUTHS, ids=str)
def test_a_family_recovers_its_own_density(method):
    margin = pc.fit_margin(*column(method, 3000)[:2], method=method)
    y, x, truth = column(method, 5000, seed=1)
    # k fitted numbers cost k / 2n nats a row: this allows for 90.
    assert np.mean(truth - margin.log_prob(y, x)) < 0.015
    assert stats.kstest(margin.transform(y, x), "uniform").statistic < 0.04


@pytest.mark.parametrize("method", ["gamma", "poisson"])
def test_the_engine_and_pyro_agree_on_the_elbo(method):
    y, x, _ = column(method, 500)
    model = pc.fit(y[:, None], x, margins=method)
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        elbos = [-Trace_ELBO().loss(model.model, model.guide, x, y[:, None]) for _ in range(150)]
    assert model.margins["y1"].elbo == pytest.approx(np.mean(elbos), abs=4 * stats.sem(elbos) + 0.2)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, z = rng.random(400), rng.normal(size=(400, 4)) + rng.normal(size=(400, 1))
    u = stats.norm.cdf(z / 2**0.5)
    columns = {"a": stats.gamma.ppf(u[:, 0], 3, scale=1 + 3 * x), "b": z[:, 1] + 3 * x}
    columns |= {"c": stats.laplace.ppf(u[:, 2], x), "d": stats.t.ppf(u[:, 3], 4)}
    return pd.DataFrame(columns).assign(x=x)


@pytest.fixture(scope="module")
def model(table):
    margins = {"a": "gamma", "c": LAPLACE, "d": stats.t(4)}
    return pc.fit(table, "x", margins=margins, mixture="gaussian", workers=1)


def test_a_frozen_distribution_is_taken_as_given(model, table):
    np.testing.assert_allclose(
        model.margins["d"].log_prob(table["d"]), stats.t(4).logpdf(table["d"])
    )


def test_with_the_latents_fixed_the_site_has_the_model_s_density(model, table):
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        guide = poutine.trace(model.guide).get_trace()
        trace = poutine.trace(poutine.replay(model.model, guide)).get_trace(table["x"], table)
    samples = {name: guide.nodes[name]["value"].detach()[None] for name in guide.stochastic_nodes}
    site = trace.nodes["y"]
    expected = model.with_posterior(samples).log_prob(table)
    np.testing.assert_allclose(site["fn"].log_prob(site["value"]).detach(), expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*(Pareto|WAIC)")
def test_loo_runs_on_a_whole_model_and_agrees_with_waic(model, table):
    loo = az.loo(model.to_arviz(table, draws=400))
    elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
    assert -elpd / len(table) == pytest.approx(model.waic(table), abs=0.02)
    assert -model.log_prob(table).mean() < model.waic(table)


def test_a_file_holds_no_code_and_asks_for_the_family(model, table, tmp_path):
    model.save(path := tmp_path / "model.pcop")
    with pytest.raises(pc.ModelFileError, match="margin family 'laplace'"):
        pc.load(path)
    changed = pc.MarginFamily(dist.Laplace, {"loc": None, "scale": torch.nn.functional.softplus})
    with pytest.raises(pc.ModelFileError, match="another version"):
        pc.load(path, families=[changed])
    np.testing.assert_array_equal(
        pc.load(path, families=[LAPLACE]).log_prob(table), model.log_prob(table)
    )


def test_values_that_a_family_cannot_produce_are_refused():
    with pytest.raises(ValueError, match="holds -1, which the margin 'gamma' cannot"):
        pc.fit_margin(np.arange(-1.0, 50), method="gamma")
