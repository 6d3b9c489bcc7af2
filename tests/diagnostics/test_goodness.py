import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyrocopula as pc
from pyrocopula.diagnostics.uniformity import worst_column, worst_pair

X_SHAPE = "clayton+clayton_90"


@pytest.fixture(scope="module")
def wave():
    u, x = pc.simulate.mixture("gaussian", 4000)
    return pc.fit_pair(u, 160 * x, mixture="gaussian"), u, 160 * x


def gaussian_r_squared(u, rho, average):
    levels, scores = np.arange(21)[:, None] / 20, []
    for low in np.arange(20) / 20:
        rows = (u[:, 0] >= low) & (u[:, 0] < low + 0.05)
        first, r = (u[rows, 0], rho[rows]) if average else (u[rows, 0].mean(), rho)
        z = (stats.norm.ppf(levels) - r * stats.norm.ppf(first)) / np.sqrt(1 - r**2)
        model, data = stats.norm.cdf(z).mean(1), (u[rows, 1] <= levels).mean(1)
        scores.append(1 - np.sum((data - model) ** 2) / np.sum((data - 0.5) ** 2))
    return np.mean(scores)


@pytest.mark.parametrize("average", [False, True])
def test_r_squared_is_the_papers_formula(wave, average):
    pair, u, x = wave
    expected = []
    for rows in ((x >= 20) & (x < 60), x >= 60):
        rho = pair.at(x[rows] if average else x[rows].mean()).rho.numpy()
        expected.append(gaussian_r_squared(u[rows], rho, average))
    assert pair.r_squared(u, x, edges=[20, 60, 160], average=average) == pytest.approx(expected)


def test_r_squared_is_lower_for_a_wrong_model(wave):
    pair, u, x = wave
    wrong = pc.fit_pair(u, x, mixture="independence")
    assert wrong.r_squared(u, x, [20, 60])[0] < 0.8 < 0.95 < pair.r_squared(u, x, [20, 60])[0]


def test_an_interval_may_cross_the_ends_of_a_cycle(wave):
    _, u, x = wave
    angle = (x * 2.25 - 90) % 360
    pair = pc.fit_pair(u, angle, mixture="gaussian", period=360)
    signed = (angle + 180) % 360 - 180
    rows = (signed >= -40) & (signed <= 40)
    expected = gaussian_r_squared(u[rows], float(pair.at(signed[rows].mean()).rho), False)
    assert pair.r_squared(u, angle, [-40, 40]) == pytest.approx([expected])
    with pytest.raises(ValueError, match="one period"):
        pair.r_squared(u, angle, [0, 400])


def test_r_squared_takes_dates_labels_and_no_x(wave):
    pair, u, x = wave
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(x, "D")
    dated = pc.fit_pair(u, dates, mixture="gaussian")
    by_date = dated.r_squared(u, dates, ["2020-01-21", "2020-03-01"])
    assert by_date == pytest.approx(pair.r_squared(u, x, [20, 60]), abs=1e-4)
    labels = np.where(x < 80, "early", "late")
    labelled = pc.fit_pair(u, labels, mixture="gaussian")
    expected = gaussian_r_squared(u[x >= 80], float(labelled.at("late").rho), False)
    assert labelled.r_squared(u, labels)[1] == pytest.approx(expected)
    with pytest.raises(ValueError, match="each label"):
        labelled.r_squared(u, labels, [0, 1])
    assert pc.fit_pair(u, mixture="gaussian").r_squared(u).shape == (1,)


def test_r_squared_skips_gaps_and_warns_of_an_empty_interval(wave):
    pair, u, x = wave
    holed = np.where((x < 30)[:, None] & [True, False], np.nan, u)
    with pytest.warns(pc.CopulaWarning, match=r"Intervals \[0\]"):
        values = pair.r_squared(holed, x, [0, 20, 60])
    assert np.isnan(values[0])
    assert values[1] == pair.r_squared(u, x, [30, 60])[0]


@pytest.mark.parametrize("edges", [4, [10], [60, 20], [0, np.nan], ["a", "b"], [[0, 1], [2, 3]]])
def test_bad_edges_are_refused(wave, edges):
    with pytest.raises(ValueError, match="increasing"):
        wave[0].r_squared(*wave[1:], edges=edges)


@pytest.mark.parametrize("test", [worst_column, worst_pair])
@pytest.mark.parametrize("grouped", [False, True])
def test_the_uniformity_tests_hold_their_level(test, grouped):
    rng, trials, level = np.random.default_rng(0), 300, 0.1
    units = np.arange(600) // 20 if grouped else None
    alarms = 0
    for _ in range(trials):
        # With groups, every row comes five times, as in a slow signal.
        p = rng.random((120, 3)).repeat(5, axis=0) if grouped else rng.random((600, 3))
        p[rng.random(p.shape) < 0.1] = np.nan
        alarms += test(p, units).p_value < level
    assert abs(alarms / trials - level) < 3.5 * np.sqrt(level * (1 - level) / trials)


def test_the_distance_is_kolmogorovs():
    p = np.random.default_rng(0).random((500, 3)) ** [1, 1.5, 1]
    p[:50, 1] = np.nan
    found = worst_column(p, None)
    assert found.columns == (1,)
    assert found.distance == pytest.approx(stats.kstest(p[50:, 1], "uniform").statistic)


def test_the_joint_test_finds_a_wrong_copula_whose_columns_stay_uniform():
    u, x = pc.simulate.mixture(X_SHAPE, 3000)
    right = pc.fit_pair(u, x, mixture=X_SHAPE).uniformity(u, x, bins=3)
    wrong = pc.fit_pair(u, x, mixture="independence").uniformity(u, x, bins=3)
    assert right[["p_value", "joint_p_value"]].min().min() > 1e-3
    assert wrong["p_value"].min() > 1e-3
    assert wrong["joint_p_value"].max() < 1e-8
    assert wrong.index.to_numpy() == pytest.approx([1 / 6, 1 / 2, 5 / 6], abs=1e-3)
    assert wrong["rows"].tolist() == [1000] * 3


def test_a_vines_table_names_the_pair_and_the_place_that_it_misses():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 2000)
    z = rng.standard_normal((2000, 4))
    z[:, 3] = np.where(x > 0.5, 0.6 * z[:, 1] + 0.8 * z[:, 3], z[:, 3])
    u = pd.DataFrame(stats.norm.cdf(z), columns=list("abcd"))
    vine = pc.fit_vine(u, x, order=["a"], max_trees=1, workers=1)
    early, late = vine.uniformity(u, x, bins=2, blocks=40).to_dict("records")
    assert late["pair"] == ("b", "d")
    assert late["joint_p_value"] < 1e-3 < early["joint_p_value"]


def test_too_few_groups_give_no_p_value_and_a_warning(wave):
    pair, u, x = wave
    with pytest.warns(pc.CopulaWarning, match="10 groups"):
        table = pair.uniformity(u, x, blocks=16)
    assert table["joint_p_value"].isna().all()
    assert table["joint_distance"].notna().all()
