"""Counts and other ties are fitted, evaluated and sampled by their exact probability."""

import itertools

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.infer import Trace_ELBO
from scipy import stats

import pyrocopula as pc
from benchmarks.counts import MARGINS, correlated_uniforms, tuned_counts
from pyrocopula.data import Data
from pyrocopula.distributions import ClaytonCopula, GumbelCopula
from pyrocopula.selection.screen import Screen
from pyrocopula.timeline import Timeline


def fit(data, x=None, **options):
    return pc.fit(data, x, workers=1, **options)


def intervals(margin, u):
    y = margin.ppf(u)
    return margin.cdf(y - 1), margin.cdf(y)


@pytest.mark.parametrize("name", MARGINS)
def test_rho_is_not_attenuated(name):
    u = correlated_uniforms(0.6, 5000, np.random.default_rng(0))
    y = np.column_stack(
        [margin.ppf(column) for margin, column in zip(MARGINS[name], u.T, strict=True)]
    )
    rho = fit(y, mixture="gaussian").vine.pair("y1", "y2").at(draws=200).rho
    assert abs(rho.mean() - 0.6) < 4 * rho.std() < 0.15


def test_a_constant_rho_is_not_drawn_as_tuned():
    y, angle = tuned_counts(np.random.default_rng(0))
    model = fit(y, angle, period=2 * np.pi, blocks=20)
    curves = model.vine.pair("y1", "y2").curves([1, 1 + np.pi])
    # The band is ±2σ.
    assert ((curves["tau"] - 1 / 3).abs() < curves["tau_upper"] - curves["tau_lower"]).all()
    assert model.vine.mutual_information().value < 0.005


def test_a_rho_that_varies_is_recovered():
    rng = np.random.default_rng(0)
    x, at = rng.random(8000), np.linspace(0.05, 0.95, 10)
    lower, upper = intervals(
        stats.poisson(0.5), correlated_uniforms(0.7 * np.sin(6 * x), 8000, rng)
    )
    rho = pc.fit_pair(upper, x, lower=lower, mixture="gaussian").at(at, draws=200).rho.numpy()
    assert (np.abs(rho.mean(0) - 0.7 * np.sin(6 * at)) < 4 * rho.std(0)).all()
    assert rho.std(0).max() < 0.08


@pytest.mark.parametrize("copula", [ClaytonCopula(2.0), GumbelCopula(2.0)], ids=str)
def test_clayton_is_told_from_gumbel(copula):
    p = torch.from_numpy(np.random.default_rng(0).random((5000, 2)))
    assert (
        fit(stats.poisson(1).ppf(copula.inverse_rosenblatt(p))).vine.edges["mixture"][0]
        == copula.name
    )


@pytest.mark.parametrize("mixture", ["joe", "bb1", "gaussian+clayton_90"])
def test_the_engine_and_pyro_agree_on_the_elbo(mixture):
    u, x = pc.simulate.mixture("gumbel", n=400)
    lower, upper = intervals(stats.poisson(1), u)
    pair = pc.fit_pair(upper, x, lower=lower, mixture=mixture)
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        elbos = [
            -Trace_ELBO().loss(pair.model, pair.guide, x, upper, lower=lower) for _ in range(100)
        ]
    assert pair.elbo == pytest.approx(np.mean(elbos), abs=4 * stats.sem(elbos) + 0.3)


@pytest.mark.parametrize("rate", [0.01, 0.1, 1])
def test_the_screen_keeps_its_level_on_sparse_tuned_counts(rate):
    rng = np.random.default_rng(0)
    x = rng.random(3000)
    margin = stats.poisson(rate * np.exp(2 * np.cos(6 * x[:, None] + 6 * rng.random(60))))
    basis = pc.FitOptions().basis(x)
    ends = intervals(margin, rng.random((3000, 60)))
    data = Data(*ends, tuple(range(60)), basis, basis.encode(x), Timeline(np.arange(3000)))
    screen = Screen(data)
    features = [screen.features(*data.column(k)) for k in range(60)]
    p = screen.test(features, *np.triu_indices(60, 1)).p_values
    assert stats.binomtest(int((p < 0.01).sum()), len(p), 0.01, alternative="greater").pvalue > 1e-3


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(3000, 4)) + 1.2 * rng.normal(size=(3000, 1))
    return pd.DataFrame((z > [0, 1, -0.5, 0.5]).astype(int), columns=list("abcd"))


@pytest.fixture(scope="module")
def model(table):
    return fit(table, mixture="gaussian")


def test_names_and_seeds_do_not_change_the_model(model, table):
    other = fit(table.add_prefix("unit "), mixture="gaussian", seed=5)
    assert other.vine.edges["waic"].tolist() == model.vine.edges["waic"].tolist()


def test_density_samples_and_entropy_are_one_model(model, tmp_path):
    model.save(tmp_path / "model.pcop")
    model = pc.load(tmp_path / "model.pcop")
    outcomes = pd.DataFrame(itertools.product([0, 1], repeat=4), columns=list("abcd"))
    chances = np.exp(model.log_prob(outcomes))
    assert chances.sum() == pytest.approx(1, abs=1e-9)
    entropy = model.entropy(tolerance=0.003)
    assert entropy.value == pytest.approx(stats.entropy(chances, base=2), abs=4 * entropy.mc_se)
    for given in {}, {model.vine.order[0]: 1}, {model.vine.order[3]: 0, model.vine.order[2]: 1}:
        allowed = (outcomes[list(given)] == list(given.values())).all(axis=1).to_numpy()
        draws = model.sample(n=2000, given=given, seed=0).to_numpy() @ [8, 4, 2, 1]
        expected = 2000 * chances[allowed] / chances[allowed].sum()
        assert stats.chisquare(np.bincount(draws, minlength=16)[allowed], expected).pvalue > 1e-3


def test_the_vine_scores_intervals_as_the_whole_model_does(model, table):
    lower, upper = model.intervals(table)
    share = model.log_prob(table) - sum(m.log_prob(table[k]) for k, m in model.margins.items())
    np.testing.assert_allclose(model.vine.log_prob(upper, lower=lower), share, atol=1e-9)
    assert model.vine.waic(upper, lower=lower, draws=50) == pytest.approx(-share.mean(), abs=0.01)
    assert (
        model.vine.uniformity(upper, lower=lower)[["p_value", "joint_p_value"]].min(axis=None)
        > 1e-3
    )
    total = 0
    for first, second in model.vine.edges[["first", "second"]].to_numpy():
        starts, ends = model.vine.pair_data(first, second, upper, lower=lower)
        total += model.vine.pair(first, second).log_prob(ends, lower=starts)
    np.testing.assert_allclose(total, share, atol=1e-9)


def test_spread_ties_are_never_scored_silently(model, table):
    u, vine = model.transform(table), model.vine
    pair, names = vine.pair(*vine.order[:2]), vine.order[:2]
    calls = [vine.log_prob, vine.uniformity, vine.rosenblatt, lambda u: vine.waic(u, draws=4)]
    for call in [*calls, lambda u: vine.pair_data(*names, u), pair.r_squared]:
        with pytest.warns(pc.CopulaWarning, match="lower="):
            call(u)


def test_nuts_and_svi_find_the_engine_s_posterior():
    lower, upper = intervals(
        stats.poisson(0.5), correlated_uniforms(0.6, 800, np.random.default_rng(0))
    )
    pair = pc.fit_pair(upper, lower=lower, mixture="gaussian")
    rho = pair.at(draws=500).rho
    sampled = pair.nuts(upper, lower=lower, draws=200).posterior["gaussian.rho"]
    assert abs(float(sampled.mean()) - rho.mean()) < 0.4 * rho.std()
    by_svi = pc.fit_pair(upper, lower=lower, mixture="gaussian", engine="svi")
    assert abs(by_svi.at().rho - rho.mean()) < rho.std()


def test_a_plot_marks_where_the_counts_say_nothing():
    y, angle = tuned_counts(np.random.default_rng(0))
    model = fit(y, angle, period=2 * np.pi, mixture="gaussian")
    lower, upper = model.intervals(y, angle)
    pair = model.vine.pair("y1", "y2")
    panel = pc.plot.parameters(pair, upper, angle, lower=lower).axes[-1]
    (marks,) = (line for line in panel.lines if line.get_label() == "too few counts to tell")
    assert len(marks.get_xdata()) > 0
    assert (np.cos(marks.get_xdata() - 1) < 0.6).all()
    assert pair.r_squared(upper, angle, lower=lower).min() > 0.8


def test_intervals_that_are_not_intervals_are_refused():
    u = np.random.default_rng(0).random((50, 2))
    with pytest.raises(ValueError, match="row 0 of column 0, lower is"):
        pc.fit_pair(u / 2, lower=u)
    with pytest.raises(ValueError, match="lower must have the shape of u"):
        pc.fit_pair(u, lower=u[:9])
