"""Default findings on inputs with known answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

import pyrocopula as pc
from benchmarks import findings
from benchmarks.ingredients import autoregression, clayton, volatile

QUIET = {"workers": 1, "progress": False}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def table(values, **covariates):
    return pd.DataFrame(values).add_prefix("y").assign(**covariates)


def correlated(z, rho):
    return np.column_stack([z[:, 0], rho * z[:, 0] + np.sqrt(1 - rho**2) * z[:, 1]])


def summary(data, x="x", **options):
    return pc.pairwise(data, x, **QUIET, **options).summary()


def tau_of(rho):
    return 2 / np.pi * np.arcsin(rho)


def assert_rare(events):
    """No more than a twentieth would give, but once in a thousand."""
    assert np.sum(events) <= stats.binom.ppf(0.999, len(events), 0.05)


def assert_near(row, truth):
    """Within the reach of two intervals, which is four standard errors."""
    assert 2 * row.tau_lower - row.tau < truth < 2 * row.tau_upper - row.tau


def assert_independent(found):
    assert_rare(found.p_dependent < 0.05)
    assert_rare(found.p_varies < 0.05)
    assert_rare(found.tau_lower * found.tau_upper > 0)


MEMORIES = {
    "autoregression": lambda rng, shape: autoregression(rng, shape, 0.9),
    "walk": lambda rng, shape: rng.standard_normal(shape).cumsum(0),
    "slow beside white": lambda rng, shape: (
        0.55 * autoregression(rng, shape, 0.99) + 0.84 * rng.standard_normal(shape)
    ),
    "baseline by trial": lambda rng, shape: (
        rng.standard_normal(shape) + rng.normal(0, 0.15, (60, shape[1])).cumsum(0).repeat(25, 0)
    ),
}


@pytest.mark.parametrize("memory", MEMORIES)
def test_independent_series_give_no_findings_with_no_option(rng, memory):
    found = summary(table(MEMORIES[memory](rng, (1500, 7)), x=rng.random(1500)))
    assert_independent(found)
    assert found.effective_rows.median() < 500


def test_effective_rows_are_bartletts_and_all_the_rows_where_those_are_independent(rng):
    z, x = correlated(autoregression(rng, (8000, 2), 0.8), 0.5), rng.random(8000)
    expected = 8000 * (1 - 0.64) / (1 + 0.64)
    assert summary(table(z, x=x)).effective_rows[0] == pytest.approx(expected, rel=0.3)
    assert pc.fit_pair(ndtr(z), x, serial=False).summary().effective_rows[0] == 8000
    assert pc.fit_pair(ndtr(rng.permutation(z)), x).summary().effective_rows[0] == 8000


@pytest.mark.parametrize("lag", [0.0, 0.99])
def test_the_order_in_which_trials_are_stored_changes_nothing(rng, lag):
    z, (trial, x) = autoregression(rng, (1500, 2), lag), np.divmod(np.arange(1500), 15)
    data = table(correlated(z, 0.4), x=x, trial=trial)
    stored = data.iloc[rng.permutation(100)[trial].argsort(kind="stable")]
    first, second = (summary(own, groups="trial") for own in (data, stored))
    pd.testing.assert_frame_equal(first, second, rtol=0.02)


def test_a_table_sorted_by_a_column_loses_nothing_and_a_running_total_hides_no_memory(rng):
    data = table(correlated(rng.standard_normal((2000, 2)), 0.8), x=rng.random(2000))
    assert summary(data.sort_values("y0")).effective_rows[0] == 2000
    slow = table(autoregression(rng, (2000, 2), 0.9), x=data.x, total=rng.random(2000).cumsum())
    assert summary(slow).effective_rows[0] < 400


def test_sizes_with_memory_widen_the_interval_of_a_strong_dependence(rng):
    size = stats.halfnorm.ppf(ndtr(autoregression(rng, (4000, 2), 0.95)))
    z = correlated(size * rng.choice([-1, 1], size.shape), 0.8)
    assert summary(table(z, x=rng.random(4000))).effective_rows[0] < 1000


def test_sizes_with_memory_widen_the_errors_of_information_and_entropy(rng):
    x, noise = rng.standard_normal((8000, 200)), volatile(rng, (8000, 200), None)
    # In each of 200 replicates, what the normal model's own estimates would be.
    bits = np.log2((x + noise).var(0) / noise.var(0)) / 2
    entropy = np.log2(noise[:, :100].var(0) * noise[:, 100:].var(0)) / 2
    found = pc.mutual_information(x[:, 0] + noise[:, 0], x=x[:, 0], **QUIET)
    # A κ from one series is itself off by about a third, and so its root by a sixth.
    assert found.se == pytest.approx(bits.std(), rel=0.4)
    band = pc.fit(noise[:, :2], **QUIET).entropy(draws=400)
    assert band.posterior_sd == pytest.approx(entropy.std(), rel=0.4)


def test_slow_columns_hold_nothing_about_a_path_that_they_do_not_follow(rng):
    path, found = np.abs(np.arange(7000) % 900 / 450 - 1), []
    for _ in range(3):
        model = pc.fit(
            np.maximum(autoregression(rng, (7000, 11), 0.99) + 0.5, 0) ** 2, path, **QUIET
        )
        bits = model.mutual_information()
        assert bits.value < 2 * bits.se
        found.append([bits.value, -model.vine.entropy().value])
    # One table in about twenty has a finding by chance.
    assert (np.median(found, axis=0) < 0.01).all()


def test_a_rhythm_that_is_not_locked_to_the_trials_is_no_fine_curve(rng):
    trial, x = np.divmod(np.arange(2400), 150)
    values = autoregression(rng, (2400, 8), 1.8 * np.cos(0.7), -0.81)
    margins = [pc.fit_margin(y, x, groups=trial) for y in values.T]
    assert_rare([margin.fitted.varies for margin in margins])


def test_labels_of_trials_that_each_have_an_offset_are_not_decoded(rng):
    trial = np.arange(1000) // 50
    values = rng.standard_normal((1000, 4)) + rng.standard_normal((20, 4))[trial]
    x = np.array(list("abcd"))[rng.permutation(20) % 4][trial]
    assert pc.mutual_information(values, x, groups=trial, workers=1).value < 0.05


def test_folds_hold_out_runs_of_rows_that_have_memory(rng):
    data, options = table(autoregression(rng, (1200, 2), 0.9)), {"max_trees": 0, **QUIET}
    found, plain = (pc.cross_validate(data, serial=s, **options) for s in (True, False))
    changes = [np.count_nonzero(np.diff(own.predictions.fold)) for own in (found, plain)]
    assert changes[0] < 24 < 800 < changes[1]
    assert found.summary().model_se.iloc[0] > 1.5 * plain.summary().model_se.iloc[0]


def test_a_right_model_passes_its_check_on_rows_that_have_memory(rng):
    u, x = ndtr(autoregression(rng, (8000, 2), 0.9)), np.arange(8000) % 200
    checks = pc.fit_pair(u, x, mixture="gaussian").uniformity(u, x)
    assert_rare(checks[["p_value", "joint_p_value"]].to_numpy().ravel() < 0.05)


def test_sparse_counts_leave_wide_intervals_and_no_findings(rng):
    trial, x = np.divmod(np.arange(3000), 100)
    data = table(rng.poisson(0.01, (3000, 6)), x=x)
    found = summary(data, groups=trial)
    assert_independent(found)
    assert (found.tau_upper - found.tau_lower).median() > 0.5
    assert pc.fit(data, "x", groups=trial, **QUIET).vine.entropy().value > -0.03


@pytest.mark.parametrize("family", ["gaussian", "clayton"])
def test_the_interval_allows_for_a_family_that_the_counts_leave_open(rng, family):
    missed = []
    for _ in range(12):
        z = rng.standard_normal((2000, 2))
        u = ndtr(correlated(z, 0.4))
        if family == "clayton":
            u[:, 1] = clayton(u[:, 0], ndtr(z[:, 1]), tau_of(0.4))
        row = summary(table(stats.poisson.ppf(u, 0.3)), None).iloc[0]
        missed.append(not row.tau_lower <= tau_of(0.4) <= row.tau_upper)
    assert_rare(missed)


def test_counts_less_their_mean_at_each_x_are_still_ties(rng, tmp_path):
    x, u = np.arange(4000) % 10, ndtr(correlated(rng.standard_normal((4000, 2)), 0.3))
    counts = pd.DataFrame(stats.poisson.ppf(u, 0.2 + 0.05 * x[:, None]))
    residuals = table((counts - counts.groupby(x).transform("mean")).to_numpy(), x=x)
    found, plain = (summary(own).iloc[0] for own in (residuals, table(counts.to_numpy(), x=x)))
    assert found.tau == pytest.approx(plain.tau, abs=0.01) and found.p_varies > 0.001
    pc.fit(residuals, "x", **QUIET).save(tmp_path / "model.pcop")
    drawn, seen = (
        pc.load(tmp_path / "model.pcop").sample(3, n=4000, seed=0).y0,
        residuals.y0[x == 3],
    )
    assert drawn.isin(seen).mean() > 0.999
    assert (drawn < 0).mean() == pytest.approx((seen < 0).mean(), abs=4 * 0.5 / np.sqrt(4000))


@pytest.mark.parametrize("compute", [np.add, np.multiply, np.divide, np.hypot])
def test_a_column_that_is_computed_from_others_adds_no_information(rng, compute):
    label = rng.integers(2, size=1000)
    values, x = rng.standard_normal((1000, 2)) + 2.2 * label[:, None], label.astype(str)
    more = np.column_stack([values, compute(*values.T)])
    bits = [pc.mutual_information(own, x, workers=1, max_elements=1) for own in (values, more)]
    assert bits[1].value == pytest.approx(bits[0].value, abs=4 * np.sqrt(2) * 0.01)


@pytest.mark.parametrize(("labels", "rows"), [(100, 10), (200, 5)])
def test_a_mean_for_each_of_many_labels_leaves_the_dependence_as_it_is(rng, labels, rows):
    label = np.arange(labels).repeat(rows)
    values = correlated(rng.standard_normal((1000, 2)), 0.5) + rng.normal(0, 2, (labels, 2))[label]
    data = table(values, x=[f"label {k}" for k in label])
    found = pc.pairwise(data, "x", **QUIET).summary().iloc[0]
    # Those rows' own correlation, within the labels, is all that can be known.
    own = data.drop(columns="x").groupby(label).transform(lambda y: y - y.mean()).corr().iloc[0, 1]
    assert found.tau == pytest.approx(tau_of(own), abs=0.02) and found.p_varies > 0.001


@pytest.mark.parametrize("named", [True, False])
def test_labels_are_tested_on_the_trials_to_which_they_were_given(rng, named):
    p_values, (trial, x) = [], np.divmod(np.arange(2000), 50)
    for _ in range(12):
        u = ndtr(correlated(rng.standard_normal((2000, 2)), rng.uniform(0, 0.9, 40)[trial]))
        covariates = pd.DataFrame({"x": x, "odor": (rng.permutation(40) % 2)[trial]})
        options = {"terms": "s(x, by=odor)", "groups": trial if named else None}
        p_values.append(
            pc.fit_pair(u, covariates, mixture="gaussian", **options).summary().p_differs
        )
    assert_rare(np.ravel(p_values) < 0.05)


def test_odour_cells_get_their_mean_response(data_dir):
    data = pd.read_csv(data_dir / "odor_calcium.csv.gz")
    shares = (np.arange(200) + 0.5) / 200
    for name in ("cell_37", "cell_40", "cell_47"):
        margin = pc.fit_margin(data[name], data.frame, groups=data.trial)
        seen = data.groupby("frame")[name].agg(["mean", "sem"])
        fitted = np.array([margin.icdf(shares, frame).mean() for frame in seen.index])
        assert np.mean(np.square((fitted - seen["mean"]) / seen["sem"])) < 1
        assert np.ptp(fitted) > 0.4 * np.ptp(seen["mean"])


@pytest.mark.parametrize("kind", ["sign", "gain", "fast"])
def test_an_adjusted_covariate_may_interact_with_x_and_may_change_fast(rng, kind, tmp_path):
    x, odor, speed = rng.random(2000), rng.choice(["A", "B"], 2000), rng.standard_normal(2000)
    tuning, time = 1.3 * np.sin(2 * np.pi * x), np.linspace(0, 1, 2000)
    z, drive = {
        "sign": (odor, tuning * np.where(odor == "A", 1, -1)),
        "gain": (speed, tuning * (1 + 0.8 * speed)),
        "fast": (time, 1.3 * np.sin(2 * np.pi * 30 * time)),
    }[kind]
    data = table(drive[:, None] + rng.standard_normal((2000, 2)), x=x, z=z)
    found = pc.pairwise(data, "x", adjust="z", **QUIET)
    assert_near(found.summary().iloc[0], 0)
    assert found.summary().tau_upper[0] < 0.1
    found.independent.save(tmp_path / "model.pcop")
    logs = (own.log_prob(data) for own in (found.independent, pc.load(tmp_path / "model.pcop")))
    np.testing.assert_allclose(*logs)


def test_a_shared_gain_is_constant_dependence_and_a_shared_drift_can_be_removed(rng):
    trial, x = np.divmod(np.arange(3000), 50)
    tuning = 1 + 4 * np.exp(-np.square((x[:, None] - [20, 25]) / 10))
    noise, gain = rng.standard_normal((3000, 2)), rng.standard_normal((60, 1))[trial]
    scaled = summary(table(tuning * np.exp(0.3 * gain + 0.4 * noise), x=x), groups=trial).iloc[0]
    assert scaled.p_dependent < 0.001 < scaled.p_varies
    drifting = table(tuning + noise + trial[:, None] / 20, x=x, time=trial)
    assert summary(drifting.drop(columns="time"), groups=trial).p_varies[0] > 0.001
    assert_near(summary(drifting, groups=trial, adjust="time").iloc[0], 0)


@pytest.mark.parametrize("angles", [np.linspace(0, 359, 100), np.arange(100) % 4 * 90 - 90.0])
def test_degrees_are_not_taken_for_radians(rng, angles):
    with pytest.raises(ValueError, match=r"like degrees.*make the period 360"):
        pc.fit(rng.random((100, 2)), angles, period=2 * np.pi)
    assert pc.fit_margin(rng.random(100), angles / 4, period=2 * np.pi).fitted.basis.wraps


@pytest.mark.parametrize("missing", [[0, -999], {"x": -999}])
def test_a_code_for_a_gap_marks_a_row_with_no_x_and_a_true_value_does_not(rng, missing):
    data = table(
        rng.standard_normal((300, 2)), x=np.where(np.arange(300) < 30, -999, np.arange(300) % 20)
    )
    for call in (pc.fit, pc.pairwise):
        with pytest.warns(pc.CopulaWarning, match="Left out 30 of 300 rows, which have no x"):
            assert call(data, "x", missing=missing, **QUIET).basis.low == (0,)


def test_the_random_cases_of_the_benchmark_are_seldom_wrong():
    found = pd.DataFrame(findings.answer("pairs", seed) for seed in range(12))
    for name in ("false change", "interval misses", "contrast misses"):
        assert_rare(found[name].dropna())
    assert found["finds dependence"].mean() > 0.7


def test_a_saturated_weight_keeps_a_posterior_that_predicts(data_dir):
    """A grid takes all the weight here, where its link gives the likelihood no curvature."""
    cells = {"columns": ["cell_03", "cell_11"], "groups": "trial", "workers": 1}
    (edge,) = pc.fit(data_dir / "odor_calcium.csv.gz", "frame", **cells).summary().itertuples()
    assert -edge.waic == pytest.approx(edge.gain, abs=edge.gain_se)
