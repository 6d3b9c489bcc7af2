"""What fitted margins recover, and what they say about bad or doubtful input."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pyrocopula as pc

pytestmark = pytest.mark.filterwarnings("error::pyrocopula.CopulaWarning", "error::RuntimeWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def worst_distance(u, x):
    bins = pd.qcut(x, 8, labels=False)
    return max(stats.kstest(u[bins == k], "uniform").statistic for k in range(8))


def information(margin, y, x):
    """The mean of log p(y | x) − log p(y), in bits."""
    basis = margin.basis
    pooled = logsumexp(
        margin.fitted.predictive().log_prob(y[:, None], basis.support), b=basis.mass, axis=1
    )
    return np.mean(margin.log_prob(y, x) - pooled) / np.log(2)


@pytest.mark.parametrize("method", ["fastkde", "kernel"])
@pytest.mark.parametrize("warp", [lambda y: y, lambda y: np.exp(3 * y), np.cbrt])
def test_information_is_right_under_any_increasing_transform(rng, method, warp):
    x = rng.normal(size=10_000)
    y = warp(0.75 * x + np.sqrt(1 - 0.75**2) * rng.normal(size=10_000))
    assert information(pc.fit_margin(y, x, method=method), y, x) == pytest.approx(0.596, abs=0.04)


def test_columns_independent_of_x_carry_no_information(rng):
    x, columns = rng.random(10_000), rng.normal(size=(10, 10_000))
    assert sum(information(pc.fit_margin(y, x), y, x) for y in columns) < 0.005


def test_whole_groups_do_not_support_a_trend_that_each_trial_has_to_itself(rng):
    trial, x = np.divmod(np.arange(3000), 300)
    wander = rng.normal(size=(8, 10, 300)).cumsum(axis=2).reshape(8, -1)
    wander -= wander.reshape(8, 10, 300).mean(axis=2).repeat(300, axis=1)
    grouped, found, rowwise = (
        sum(information(pc.fit_margin(y, x, method="kernel", **options), y, x) for y in wander)
        for options in ({"groups": trial}, {}, {"serial": False})
    )
    assert max(grouped, found) < rowwise / 2


def test_a_weak_trend_is_kept_though_trials_differ_far_more_in_level(rng):
    trial, x = np.divmod(np.arange(2000), 50)
    y = rng.normal(size=40)[trial] + 0.1 * np.sin(x / 8) + 0.1 * rng.normal(size=2000)
    medians = pc.fit_margin(y, x, groups=trial).icdf(0.5, [12, 38])
    assert medians[0] - medians[1] == pytest.approx(0.2, abs=0.08)


@pytest.mark.parametrize(
    "truth",
    [
        lambda x: stats.lognorm(0.5 + x, scale=np.exp(np.sin(6 * x))),
        lambda x: stats.t(3, loc=3 * x),
        lambda x: stats.skewnorm(12 * x - 6),
        lambda x: stats.poisson(np.exp(2 * np.sin(6 * x))),
        lambda x: stats.nbinom(3, 0.003 + 0.01 * x),
        lambda x: stats.bernoulli(0.05 + 0.9 * x**2),
    ],
)
@pytest.mark.parametrize("method", ["fastkde", "kernel"])
def test_held_out_log_prob_is_near_the_truth_and_not_above_it(rng, truth, method):
    x, new_x = rng.random(8000), rng.uniform(0.01, 0.99, 8000)
    margin = pc.fit_margin(truth(x).rvs(random_state=rng), x, method=method)
    true = truth(new_x)
    y = true.rvs(random_state=rng)
    loss = (true.logpdf if margin.kind == "continuous" else true.logpmf)(y) - margin.log_prob(
        y, new_x
    )
    assert -4 * stats.sem(loss) < loss.mean() < 0.03


@pytest.mark.parametrize(
    "column",
    [
        lambda z, x: np.exp(z + 2 * x),
        lambda z, x: np.append(z[1:], 1e5),
        lambda z, x: np.where(z + x > 1.38, np.exp(z), 0),
    ],
    ids=["log-normal", "outlier", "80% zeros"],
)
def test_hard_columns_become_uniform_in_every_bin(rng, column):
    x = rng.random(20_000)
    y = column(rng.normal(size=20_000), x)
    assert worst_distance(pc.fit_margin(y, x).transform(y, x), x) < 0.05


@pytest.mark.parametrize(
    ("file", "x", "groups"),
    [("glm_pair.csv", "x", None), ("v1_behaviour.csv", "position", "trial")],
)
def test_recordings_become_uniform_in_every_bin(data_dir, file, x, groups):
    data = pd.read_csv(data_dir / file)
    x, groups = data.pop(x), data.pop(groups) if groups else None
    for _, y in data.items():
        margin = pc.fit_margin(y, x, groups=groups)
        assert worst_distance(margin.transform(y, x), x) < 0.05


def test_density_integrates_to_one_and_masses_sum_to_one(rng):
    x = rng.random(2000)
    grid = np.sinh(np.linspace(0, 9, 200_001))[1:]
    continuous = pc.fit_margin(rng.gamma(2, 1 + 3 * x), x)
    density = np.exp(continuous.log_prob(grid, 0.3))
    assert np.sum(density[1:] * np.diff(grid)) == pytest.approx(1, abs=1e-3)
    counts = pc.fit_margin(rng.poisson(1 + 5 * x), x)
    assert np.exp(counts.log_prob(np.arange(2000), 0.3)).sum() == pytest.approx(1, abs=1e-9)


def test_draws_avoid_the_gap_between_two_modes(rng):
    y = rng.normal(size=2000) + 100 * (rng.random(2000) < 0.3)
    draws = pc.fit_margin(y).icdf(rng.random(20_000))
    assert np.mean((draws > 10) & (draws < 90)) < 0.002


def test_kinds_are_detected(rng):
    z = rng.normal(size=5000)
    columns = [
        ("continuous", z),
        ("continuous", z.round(3)),
        ("binary", z > 1),
        ("binary", np.where(z > 0, 0.5, -7)),
        ("counts", rng.poisson(2, 5000)),
        ("discrete", rng.poisson(2, 5000) / 0.3),
        ("mixed", z.clip(0)),
        ("mixed", np.where(rng.random(5000) < 0.01, 0, z)),
    ]
    assert [pc.fit_margin(y).kind for _, y in columns] == [kind for kind, _ in columns]


def test_kind_can_be_overridden(rng):
    ratings = rng.integers(1, 6, 500)
    extremes = pc.fit_margin(ratings, kind="discrete").icdf([0, 1])
    assert extremes.tolist() == [1, 5]
    assert pc.fit_margin(ratings).icdf(1) > 5
    with pytest.warns(pc.CopulaWarning, match="not uniform.*'mixed'"):
        assert pc.fit_margin(ratings, kind="continuous").icdf(0.4) % 1 > 0


def test_two_margins_spread_their_ties_independently_and_repeatably(rng):
    a, b = rng.random((2, 4000)) < 0.05
    first, second = pc.fit_margin(a), pc.fit_margin(b)
    assert abs(np.corrcoef(first.transform(a), second.transform(b))[0, 1]) < 4 / np.sqrt(4000)
    np.testing.assert_array_equal(first.transform(a, seed=3), first.transform(a, seed=3))
    assert np.all(first.transform(a, seed=3) != first.transform(a, seed=4))


def test_ranks_are_ranks_and_uniform_is_the_identity(rng):
    y = rng.random(3000)
    ranks = pc.fit_margin(np.log(y), method="ranks").transform(np.log(y))
    np.testing.assert_allclose(ranks, stats.rankdata(y) / 3001, atol=0.006)
    uniform = pc.fit_margin(y, rng.random(3000), method="uniform")
    np.testing.assert_allclose(uniform.transform(y), y)
    np.testing.assert_allclose(uniform.log_prob([0, 0.3, 1]), 0, atol=1e-12)


@pytest.mark.parametrize("method", ["ranks", "uniform"])
def test_a_trend_left_in_the_uniforms_is_reported_by_name(rng, method):
    x = rng.random(2000)
    y = pd.Series(stats.norm.cdf(2 * x - 1 + rng.normal(size=2000)), name="speed")
    with pytest.warns(pc.CopulaWarning, match="'speed' is not uniform within bins of x"):
        pc.fit_margin(y, x, method=method)


def test_sampling_noise_is_not_reported(rng):
    for _ in range(30):
        assert pc.fit_margin(rng.random(80), rng.random(80), method="uniform").distance > 0.1


def test_kernel_method_does_not_import_fastkde():
    script = (
        "import sys, numpy as np, pyrocopula as pc; rng = np.random.default_rng(0);"
        "x = rng.random(4000); y = rng.gamma(0.5 + 9 * x**4) * np.sign(x - 0.5);"
        "assert pc.fit_margin(y, x, method='kernel').fitted.form.shape.varies;"
        "assert 'fastkde' not in sys.modules;"
        "pc.fit_margin(y, x); assert 'fastkde' in sys.modules"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)


def test_gaps_stay_gaps_and_rows_without_x_are_counted(rng):
    x, y = rng.random(500), rng.poisson(3, 500).astype(float)
    y[:20], x[-7:] = np.nan, np.nan
    with pytest.warns(pc.CopulaWarning, match="7 of 500 rows have no x"):
        margin = pc.fit_margin(y, x)
    for method in (margin.cdf, margin.log_prob, margin.transform):
        np.testing.assert_array_equal(np.isnan(method(y, 0.5)), np.isnan(y))
    assert np.isnan(margin.icdf(np.nan, 0.5))


@pytest.mark.parametrize(
    ("column", "value"),
    [(lambda z: z > 0, 2), (lambda z: z.clip(0), -1), (lambda z: np.floor(np.exp(z)), 0.5)],
)
def test_an_impossible_value_is_named_and_says_nothing_about_x(rng, column, value):
    x = rng.random(500)
    margin = pc.fit_margin(column(rng.normal(size=500) + 2 * x - 1), x)
    with pytest.warns(pc.CopulaWarning, match=f"cannot produce, first {value}"):
        np.testing.assert_allclose(margin.log_prob(value, [0.1, 0.9]), np.log(1e-10))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.ones(20), {}, "constant"),
        (np.arange(5), {}, "has 5 values"),
        (np.full(20, np.nan), {}, "has 0 values"),
        (np.zeros((20, 2)), {}, "one column"),
        ([*range(19), np.inf], {}, "inf in row 19"),
        ([*range(19), "n/a"], {}, "'n/a' in row 19"),
        (np.arange(20), {"x": np.arange(19)}, "x has 19 values"),
        (np.arange(20), {"method": "kde"}, "fastkde, kernel"),
        (np.arange(20), {"kind": "count"}, "counts"),
        (np.arange(20), {"kind": "binary"}, "20 different values"),
        (np.arange(20) / 2, {"kind": "counts"}, "0.5, which is not a whole"),
        (np.arange(20), {"method": "uniform"}, "from 0 to 19"),
        (np.arange(20), {"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_refused_with_its_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        pc.fit_margin(y, **options)
