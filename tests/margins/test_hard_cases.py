"""Columns on which a careless margin invents dependence or information."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import pyrocopula as pc
from benchmarks.false_edges import false_gain
from pyrocopula.data import Data
from pyrocopula.margins.leftovers import warn_if_shared


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fit(data, x=None, **options):
    return pc.fit(data, x, workers=1, **options)


def bits(y, x):
    return fit(y[:, None], x).mutual_information().value


@pytest.mark.filterwarnings("ignore:.*beyond the training range")
def test_a_rough_field_is_predicted_at_new_sites(rng):
    gains, scores = [], []
    for _ in range(3):
        sites = rng.random((60, 2)).repeat(4, 0) + rng.uniform(-0.004, 0.004, (240, 2))
        x = np.vstack([sites, rng.random((400, 2))])
        kernel = np.exp(-np.linalg.norm(x[:, None] - x, axis=-1) / 0.1) + 0.1 * np.eye(640)
        y = np.linalg.cholesky(kernel) @ rng.normal(size=640)
        margin = pc.fit_margin(y[:240], sites)
        gains.append(margin.log_prob(y[240:], x[240:]) - pc.fit_margin(y[:240]).log_prob(y[240:]))
        scores.append(ndtri(margin.transform(y[240:], x[240:])))
    assert np.mean(gains) > 0
    assert 0.8 < np.std(scores) < 1.3


def test_a_steep_decay_gives_no_edge(rng):
    x = rng.random(3000)
    assert fit(100 * np.exp(-20 * x)[:, None] + rng.normal(size=(3000, 2)), x).vine.edges.empty


def test_an_onset_in_counts_gives_no_edge(rng):
    x = rng.random(10_000)
    rate = 2 + 40 * (x > 0.3) * np.exp(-(x - 0.3) / 0.02)
    assert fit(rng.poisson(rate[:, None], (10_000, 2)), x).vine.edges.empty


def test_fifty_cycles_are_followed(rng):
    x = rng.random(3000)
    assert bits(2 * np.sin(100 * np.pi * x) + rng.normal(size=3000), x) == pytest.approx(
        0.75, abs=0.05
    )


def test_seasons_give_no_edge(rng):
    days = pd.date_range("2000-01-01", periods=7305)
    y = 2 * np.sin(2 * np.pi * np.arange(7305) / 365.25)[:, None] + rng.normal(size=(7305, 2))
    assert fit(y, days, blocks=20).vine.edges.empty


def test_information_under_heavy_tails_and_hard_edges(rng):
    cauchy, x = rng.normal(size=(2, 10_000)) / np.abs(rng.normal(size=10_000)), rng.random(10_000)
    assert bits(*cauchy) == pytest.approx(0.32, abs=0.05)
    assert bits(x + rng.uniform(-0.1, 0.1, 10_000), x) == pytest.approx(2.47, abs=0.05)


def test_one_far_x_leaves_the_curve_as_it_was(rng):
    x, at = rng.random(2000), np.linspace(0.02, 0.98, 50)
    y = np.sin(6 * x) + 0.5 * rng.normal(size=2000)
    far = pc.fit_margin(np.append(y, 0), np.append(x, 999))
    np.testing.assert_allclose(far.icdf(0.5, at), pc.fit_margin(y, x).icdf(0.5, at), atol=0.03)


def test_labels_far_apart_do_not_mix(rng):
    on = np.arange(600) >= 300
    level = np.where(on, 1000, 10) * (1 + 0.1 * rng.normal(size=600))
    data = pd.DataFrame({"level": level, "count": rng.poisson(np.where(on, 100, 5))})
    model = fit(data, np.where(on, "on", "off"))
    draws = model.sample("off", n=20_000, seed=0)
    assert (draws.max() < [500, 50]).all()
    assert (np.abs(draws.mean() - [10, 5]) < 4 * np.sqrt(np.array([1, 5]) / 300)).all()
    assert model.mutual_information().value == pytest.approx(1, abs=0.05)


def test_rounded_readings_have_one_measure(rng):
    y = (10 + 1.5 * rng.normal(size=(1000, 1))).round(1)
    error = 4 / np.log(2) / np.sqrt(2000)
    assert fit(y).entropy().value == pytest.approx(2.63, abs=error)
    assert fit(y, kinds="rounded").entropy().value == pytest.approx(5.95, abs=error)


def test_draws_stay_within_plain_and_given_bounds(rng):
    x = np.linspace(0, 1, 60)
    data = pd.DataFrame({"amount": rng.gamma(1, 1 + x), "share": rng.beta(1, 1 + x)})
    model = fit(data.assign(own=rng.uniform(-3, 7, 60)), x, bounds={"own": (-3, 7)})
    draws = model.sample(rng.random(20_000), seed=0)
    assert (draws.min() >= [0, 0, -3]).all()
    assert (draws.max() <= [np.inf, 1, 7]).all()
    with pytest.raises(ValueError, match="'amount' runs from .* beyond its bounds"):
        fit(data, bounds={"amount": (0, 0.5)})


def test_a_column_is_no_evidence_where_it_was_never_seen(rng):
    label = np.tile(list("abc"), 300)
    data = pd.DataFrame({"p": rng.normal(3 * (label == "a")), "q": rng.normal(size=900)})
    data.loc[label == "c", "p"] = np.nan
    with pytest.warns(pc.CopulaWarning, match="'p' has no values at some x .'c'"):
        model = fit(data, label)
    chances = model.decode(pd.DataFrame({"p": [-1, 0, 1.5, 3, 4], "q": 0.0}))
    np.testing.assert_allclose(chances["c"], 1 / 3, atol=0.08)


def test_an_ordered_category_is_fitted_sampled_and_saved_as_its_labels(rng, tmp_path):
    z = rng.normal(size=500)
    grade = pd.cut(z, [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"])
    fit(pd.DataFrame({"grade": grade, "z": z + rng.normal(size=500)})).save(tmp_path / "m.pcop")
    draws = pc.load(tmp_path / "m.pcop").sample(n=2000, seed=0)
    assert draws["grade"].dtype == grade.dtype
    assert draws.groupby("grade", observed=True)["z"].mean().is_monotonic_increasing


@pytest.mark.parametrize("code", [99.0, -999])
def test_gap_codes_are_named_and_can_be_declared(rng, code):
    data = rng.normal(size=(1000, 2))
    data[rng.random(1000) < 0.1] = code
    with pytest.warns(pc.CopulaWarning, match=f"{code:g} repeatedly.*missing="):
        fit(data)
    model = fit(data, missing=code)
    assert model.vine.edges.empty
    assert (model.log_prob(data[data[:, 0] == code]) == 0).all()


def test_columns_that_determine_each_other_say_nothing_about_x(rng):
    c, x = rng.normal(size=(1000, 3)), rng.random(1000)
    for table in np.c_[c[:, 0], (1.8 * c[:, 0] + 32).round(2)], np.c_[c, c.sum(1)]:
        assert fit(table, x).mutual_information().value < 0.03


def test_information_through_a_nearly_determined_edge_warns(rng):
    x, c = rng.random(1000), rng.normal(size=(1000, 2))
    model = fit(np.c_[c[:, 0], c[:, 0] + 0.2 * x * c[:, 1]], x, mixture="gaussian")
    with pytest.warns(pc.CopulaWarning, match="y1 with y2 nearly determine each other"):
        model.mutual_information()


def test_few_rows_of_noise_hold_no_information_and_leave_much_open(rng):
    found = fit(rng.normal(size=(20, 60)), rng.random(20)).mutual_information()
    assert found.value < 0.05 < 1 < found.se


def test_repeated_rows_warn(rng):
    with pytest.warns(pc.CopulaWarning, match="300 of 600 rows are repeats"):
        fit(np.tile(rng.normal(size=(300, 2)), (2, 1)), np.tile(rng.random(300), 2), grid_size=8)


def test_the_last_guard_tells_a_shared_trend_from_dependence(rng):
    x, noise = rng.random(4000), rng.normal(size=(4000, 2))
    basis = pc.fit_margin(noise[:, 0], x).basis

    def guard(y):
        u = pd.DataFrame(y).rank().to_numpy() / 4001
        warn_if_shared(Data(u, u, ("a", "b"), basis, basis.encode(x)))

    guard(noise + noise[:, :1])
    with pytest.warns(pc.CopulaWarning, match="'a', 'b' still share structure"):
        guard(noise + np.sin(900 * x)[:, None])


@pytest.mark.parametrize("seed", range(4))
def test_random_trends_give_no_edge(seed):
    assert false_gain(seed, rows=2000)["gain"] <= 0.002
