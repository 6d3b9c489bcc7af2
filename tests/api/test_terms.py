import numpy as np
import pandas as pd
import pytest
import torch
from pyro.infer import Trace_ELBO
from scipy import stats

import pyrocopula as pc
from benchmarks.covariates import USEFUL, covariates, effects, pairs
from pyrocopula.isolation import isolated

RNG = np.random.default_rng(0)
X = covariates(4000, RNG, correlation=0.8)
RHO = np.tanh(effects(X).sum(axis=1).to_numpy())
U = pairs(RHO, RNG)
ONE = {"angle": 90.0, "speed": 1.0, "odor": "A", "pupil": 0.0}


@pytest.fixture(scope="module")
def pair():
    return pc.fit_pair(U, X, terms=USEFUL + " + pupil")


@pytest.fixture(scope="module")
def table():
    rng, x = np.random.default_rng(1), X[:1200]
    z = stats.norm.ppf(U[:1200]) + 3 * np.exp(-(x[["pupil"]].to_numpy() ** 2))
    return x.assign(a=z[:, 0], b=rng.poisson(np.exp(z[:, 1] / 2)))


@pytest.fixture(scope="module")
def model(table):
    x = "s(angle, period=360, by=odor)"
    return pc.fit(table, x, adjust="pupil", columns=["a", "b"], mixture="gaussian")


def test_a_sum_of_terms_is_recovered_and_a_useless_one_shrinks(pair):
    # About 15 parameters from 4,000 rows leave an error of 0.05.
    assert np.sqrt(np.mean((np.sin(np.pi / 2 * pair.at(X).tau.numpy()) - RHO) ** 2)) < 0.08
    terms = pair.terms().set_index("term")
    assert (terms["p_value"][["angle", "speed", "odor"]] < 1e-3).all()
    assert terms["p_value"]["pupil"] > 1e-3 and terms["size"]["pupil"] < terms["size"]["speed"] / 3


def test_a_terms_effect_averages_zero_and_its_tau_is_the_curve_along_it(pair):
    effect = pair.effect("odor", X)
    assert effect.iloc[:, 0].mean() == pytest.approx(0, abs=1e-9)
    tau = pair.effect("odor")["tau"]
    assert tau["A"] < tau["B"] < tau["C"]


def test_x_is_a_dict_or_a_table_and_a_missing_covariate_is_named(pair):
    assert pair.at(ONE).batch_shape == ()
    several = pair.curves(ONE | {"angle": [0.0, 90.0]})
    assert several["tau"].iloc[1] == pytest.approx(
        float(pair.at(pd.DataFrame([ONE])).tau), abs=1e-3
    )
    with pytest.raises(ValueError, match="'speed'"):
        pair.curves({"angle": 0.0, "odor": "A", "pupil": 0.0})
    with pytest.raises(ValueError, match="different lengths"):
        pair.curves(ONE | {"angle": [0, 1], "speed": [0, 1, 2]})


def test_pyros_elbo_of_a_sum_is_a_little_below_the_engines(pair):
    with isolated(0):
        elbo = -Trace_ELBO(10).loss(pair.model, pair.guide, X, torch.tensor(U))
    # The guide drops the correlations between terms, which costs a few nats.
    assert pair.elbo - 25 < elbo < pair.elbo + 5


@pytest.mark.filterwarnings("ignore:NUTS has not mixed")
def test_nuts_agrees_with_the_fit_of_a_sum():
    u, x = U[:500], X[:500]
    pair = pc.fit_pair(u, x, terms="speed + odor", mixture="gaussian")
    drawn = pair.nuts(u, x, draws=15, warmup=5, chains=1)["posterior"]["tau.odor"]
    band = pair.effect("odor")
    assert (drawn.mean(("chain", "draw")).to_numpy() > band["tau_lower"]).all()
    assert (drawn.mean(("chain", "draw")).to_numpy() < band["tau_upper"]).all()


def test_responses_to_the_same_odours_give_no_edge_once_each_has_its_curve():
    onset = X["odor"].map({"A": 0.2, "B": 0.5, "C": 0.8}).astype(float)
    response = 3 * np.exp(-0.5 * ((X["time"] - onset) / 0.1) ** 2).to_numpy()
    a, b = response + np.random.default_rng(0).standard_normal((2, len(X)))
    assert pc.fit(X.assign(a=a, b=b), "s(time, by=odor)", columns=["a", "b"]).vine.edges.empty


def test_an_unseen_label_gets_the_shared_curve_and_a_wider_band(model):
    pair = model.vine.pair("a", "b")
    with pytest.warns(pc.CopulaWarning, match="not fitted on odor 'Z'"):
        curves = pair.curves({"angle": 90.0, "odor": list("ABCZ")}).to_numpy()
    (*known, new), (*widths, wider) = curves[:, 0], curves[:, 2] - curves[:, 1]
    assert min(known) < new < max(known) and wider > max(widths)
    assert pair.summary()["p_differs"][0] < 0.05


def test_an_adjusted_model_is_saved_sampled_and_exported(model, table, tmp_path):
    assert model.adjusted == ("pupil",) and "adjusted for pupil" in repr(model)
    model.save(tmp_path / "model.pcop")
    np.testing.assert_array_equal(
        pc.load(tmp_path / "model.pcop").log_prob(table), model.log_prob(table)
    )
    drawn = model.sample(table, seed=0)
    for name in "ab":
        assert stats.ks_2samp(drawn[name], table[name]).pvalue > 0.001
    assert stats.spearmanr(drawn["a"], table["pupil"].abs()).statistic < -0.5
    posterior = model.to_arviz(table[:50], draws=4)["posterior"]
    assert posterior["a.location.pupil"].dims == ("chain", "draw", "pupil")


def test_a_number_and_a_categorical_give_a_curve_for_each_label():
    ids = pd.Categorical(X["odor"].map({"A": 1, "B": 2, "C": 900}))
    pair = pc.fit_pair(U[:600], pd.DataFrame({"speed": X["speed"], "id": ids})[:600])
    assert list(pair.terms()["term"]) == ["speed", "id", "s(speed, by=id)"]


def test_mistakes_name_their_remedy(table):
    with pytest.raises(ValueError, match="'sped'.*'speed'"):
        pc.fit(table, "angle + sped")
    with pytest.raises(pc.OptionError, match="period=360"):
        pc.fit(table, "angle + speed", columns=["a"], period=360)
    with pytest.raises(pc.OptionError, match="pyrocopula.fit"):
        pc.fit_pair(U, X, adjust="speed")
    with pytest.warns(pc.CopulaWarning, match="'odor'.*adjust=.*by="):
        pc.fit(table[["odor", "a"]])


def test_beyond_the_range_curves_return_to_their_average_and_bands_widen():
    x = X["angle"].to_numpy() / 2
    pair = pc.fit_pair(pairs(x / 250, np.random.default_rng(0)), x, mixture="gaussian")
    with pytest.warns(pc.CopulaWarning, match="long-run"):
        curves = pair.curves([179.0, 181.0, 1e4])
    (edge, near, far), width = curves["tau"], (curves["tau_upper"] - curves["tau_lower"]).to_numpy()
    assert near == pytest.approx(edge, abs=0.01) and width[2] > 3 * width[0]
    assert far == pytest.approx(pair.curves(x)["tau"].mean(), abs=0.03)


@pytest.mark.parametrize("is_count", [False, True])
def test_far_beyond_the_range_a_margin_is_that_of_all_rows(is_count):
    x = X["time"].to_numpy()
    y = np.random.default_rng(0).poisson(1 + 20 * x) if is_count else 10 * x + X["speed"].to_numpy()
    margin, levels = pc.fit_margin(y, x), np.array([0.1, 0.5, 0.9])
    with pytest.warns(pc.CopulaWarning, match="long-run"):
        quantiles = margin.icdf(levels, 1e3)
        reached, before = (margin.cdf(q, [1e3] * 3) for q in (quantiles, quantiles - 1))
    assert (before < levels).all() and (reached > levels - 1e-9).all()
    np.testing.assert_allclose(reached, (y <= quantiles[:, None]).mean(1), atol=0.03)
    assert is_count == (quantiles == quantiles.round()).all()


def test_an_onset_is_followed_when_another_covariate_is_adjusted_for(tmp_path):
    x, noise = X[:2000], np.random.default_rng(1).standard_normal((2, 2000))
    mean = 30 * (x["time"] > 0.3) * np.exp(-(x["time"] - 0.3).clip(0) / 0.02) + x["speed"]
    table = x.assign(a=mean + noise[0])
    model = pc.fit(table, "time", adjust="speed", columns=["a"])
    model.save(tmp_path / "model.pcop")
    loss = stats.norm.logpdf(noise[1]) - pc.load(tmp_path / "model.pcop").log_prob(
        x.assign(a=mean + noise[1])
    )
    assert loss.mean() < 0.06


@pytest.mark.parametrize("seed", range(4))
def test_labels_that_lie_far_apart_are_fitted_by_a_parametric_margin(seed):
    trial, place = np.divmod(np.arange(400), 10)
    x = pd.DataFrame({"place": place, "odor": trial % 3})
    y = trial % 3 + np.random.default_rng(seed).normal(0, 0.1, 400)
    options = {"method": "normal", "groups": trial, "grid_size": 10}
    margin = pc.fit_margin(y, x, terms="s(place, by=odor)", **options)
    assert margin.icdf([0.5] * 400, x) == pytest.approx(trial % 3, abs=0.06)


def test_checks_of_a_sum_cut_along_its_first_term(pair):
    assert (pair.r_squared(U, X, [0, 180, 360]) > 0.95).all()
    assert pair.uniformity(U, X, bins=2).index.name == "angle"


@pytest.mark.parametrize("seed", range(3))
def test_opposite_curves_of_labels_leave_no_rough_shared_curve(seed):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"place": rng.random(600), "odor": rng.choice(["A", "B"], 600)})
    mean = np.sin(6 * x["place"]) * np.where(x["odor"] == "A", 1, -1)
    margin = pc.fit_margin(mean + 0.5 * rng.standard_normal(600), x, terms="s(place, by=odor)")
    # Two curves of about six parameters each have an error of 0.5·√(12/600) = 0.07, ± 0.014.
    assert np.sqrt(np.mean((margin.icdf(0.5, x) - mean) ** 2)) < 0.11


@pytest.mark.parametrize("kind", [np.array, pd.Series, pd.DataFrame])
def test_values_in_adjust_are_refused_with_a_way_that_works(kind):
    *y, a, b = np.random.default_rng(0).random((4, 100))
    with pytest.raises(ValueError, match="not values.*terms='a' and adjust='b'"):
        pc.fit(np.transpose(y), a, adjust=kind(b))
    model = pc.fit(np.transpose(y), {"a": a, "b": b}, terms="a", adjust="b", max_trees=0)
    assert model.adjusted == ("b",)
