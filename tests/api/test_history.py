"""Models with a history, against autoregressions whose answers are known."""

import pickle
from contextlib import nullcontext

import arviz as az
import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.infer import Trace_ELBO
from scipy import linalg, signal, stats

import pyrocopula as pc
from benchmarks.series import coupled, exact_transfer
from pyrocopula.cli import main
from pyrocopula.history import series
from pyrocopula.history.tape import Recorded, Running

PHI, RHO, ROWS = 0.8, 0.5, 1500
NOISE = stats.multivariate_normal(cov=[[1, RHO], [RHO, 1]])
QUICK = {"max_elements": 1, "workers": 1}


def autoregression(rows, seed, phi=PHI):
    noise = NOISE.rvs(rows + 100, random_state=seed)
    return pd.DataFrame(signal.lfilter([1], [1, -phi], noise, axis=0)[100:], columns=["a", "b"])


@pytest.fixture(scope="module")
def model():
    return pc.fit(autoregression(ROWS, 0), history=True, **QUICK)


@pytest.fixture(scope="module")
def trials():
    """Counts and a continuous column, tuned to the time in a trial, with gaps."""
    rng = np.random.default_rng(1)
    data = coupled(rng, np.full(30, 0.4), 40, 0.4)
    tuning = np.sin(data["time"] / 5)
    data["a"], data["b"] = data["a"] + tuning, rng.poisson(np.exp(data["b"] / 2 + tuning / 2))
    data = data.assign(a=data["a"].mask(rng.random(len(data)) < 0.05))
    return data, pc.fit(data, "time", groups="trial", history=True, **QUICK)


def test_a_recorded_tape_is_the_running_one_with_breaks_and_groups():
    rng = np.random.default_rng(0)
    groups, steps, values = rng.integers(3, size=60), rng.integers(1, 4, 60), rng.random((60, 2))
    found = Recorded(groups, steps).decayed(values, 0.7)
    for group in range(3):
        sums = None
        for row in np.flatnonzero(groups == group):
            for own in [*[np.zeros((1, 2))] * (steps[row] - 1), values[[row]]]:
                tape = Running(sums)
                before, sums = tape.decayed(own, 0.7), tape.after
            np.testing.assert_allclose(found[row], before[0])


def test_one_step_scores_are_the_autoregression_s(model):
    new = autoregression(2000, 1)
    exact = NOISE.logpdf(new[1:].to_numpy() - PHI * new[:-1].to_numpy())
    # About twenty parameters are estimated, and each costs half a nat over the training rows.
    assert model.log_prob(new)[1:].mean() == pytest.approx(exact.mean(), abs=30 / ROWS)
    assert model.margin_summary()["past"].tolist() == ["level", "level"]
    assert model.entropy().value == pytest.approx(
        NOISE.entropy() / np.log(2), abs=4 * 1.44 / ROWS**0.5
    )


def test_a_first_row_has_the_plain_spread(model):
    row = pd.DataFrame({"a": [3.0], "b": [np.nan]})
    assert model.log_prob(row)[0] == pytest.approx(
        stats.norm.logpdf(3, 0, (1 - PHI**2) ** -0.5), abs=0.6
    )


def test_changing_the_future_leaves_every_earlier_score(trials):
    data, model = trials
    changed = data.copy()
    changed.loc[500:, "a"], changed.loc[500:, "b"] = -data["a"], data["b"] + 1
    before, after = model.log_prob(data), model.log_prob(changed)
    np.testing.assert_array_equal(before[:500], after[:500])
    np.testing.assert_allclose(before[:500], model.log_prob(data[:500]), rtol=1e-12)
    assert (before[500:] != after[500:]).all()


def test_no_row_sees_its_own_value(trials):
    data, model = trials
    last = data[:20].assign(b=lambda own: own["b"].where(own.index < 19, 50))
    assert model.predict(last, "b").equals(model.predict(data[:20], "b"))


def test_the_past_does_not_cross_groups_however_they_are_stored(trials):
    data, model = trials
    scores = pd.Series(model.log_prob(data))
    np.testing.assert_allclose(model.log_prob(data[90:120]), scores[90:120], rtol=1e-12)
    mixed = data.sort_values(["time", "trial"])
    np.testing.assert_allclose(model.log_prob(mixed), scores[mixed.index], rtol=1e-12)
    np.testing.assert_allclose(model.log_prob(data.drop(columns="trial")), scores, rtol=1e-12)


def test_a_skipped_step_is_a_row_of_gaps(trials):
    data, model = trials
    blank = data[:30].copy()
    blank.loc[10:11, ["a", "b"]] = np.nan
    skipped = model.log_prob(blank.drop(index=[10, 11]))
    np.testing.assert_allclose(skipped, np.delete(model.log_prob(blank), [10, 11]), rtol=1e-9)


def test_surrogates_have_the_memory_and_the_dependence(model):
    rows = model.sample(n=4000, seed=0)
    error = 4 * np.sqrt((1 - PHI**2) * (1 / 4000 + 1 / ROWS))
    assert rows["a"].autocorr() == pytest.approx(PHI, abs=error)
    assert rows["a"].corr(rows["b"]) == pytest.approx(RHO, abs=3 * error)


def test_a_series_drawn_in_pieces_is_the_one_drawn_in_a_row(model, monkeypatch):
    in_pieces = model.sample(n=300, seed=1)
    monkeypatch.setattr(series, "_PIECE", 300)
    np.testing.assert_allclose(in_pieces, model.sample(n=300, seed=1), atol=0.03)


def test_surrogate_trials_keep_their_tuning_and_counts(trials):
    data, model = trials
    rows = model.sample(data[["time", "trial"]], seed=0)
    assert rows["b"].dtype.kind == "i" and rows.index.equals(data.index)
    assert rows["a"].groupby(data["time"]).mean().corr(np.sin(pd.Series(range(30)) / 5)) > 0.8


def test_a_forecast_has_the_autoregression_s_mean_and_variance(model):
    past = pd.DataFrame({"a": [1.0, 2.0, 2.5], "b": [0.0, 0.5, 1.0]})
    paths = model.forecast(past, steps=6, n=4000)
    by_step, steps = paths["a"].groupby("step"), np.arange(1, 7)
    assert paths.index.names == ["draw", "step"] and len(paths) == 24_000
    np.testing.assert_allclose(by_step.mean(), 2.5 * PHI**steps, atol=0.35)
    np.testing.assert_allclose(by_step.var(), (1 - PHI ** (2 * steps)) / (1 - PHI**2), rtol=0.2)
    fan = pc.plot.forecast(paths, past).axes[0]
    np.testing.assert_allclose(fan.lines[0].get_ydata(), by_step.median())


def test_volatility_and_correlation_follow_their_past():
    rng = np.random.default_rng(2)
    slow = signal.lfilter([0.1], [1, -0.995], rng.standard_normal((4000, 2)), axis=0)
    rho, z = np.tanh(0.4 + 0.7 * slow[:, 1]), rng.standard_normal((4000, 2))
    z[:, 1] = rho * z[:, 0] + np.sqrt(1 - rho**2) * z[:, 1]
    data = pd.DataFrame(z * np.exp(slow[:, :1] / 2), columns=["a", "b"])
    model = pc.fit(data, history=True, **QUICK)
    assert model.margin_summary()["past"].str.contains("spread").all()
    assert model.summary()["past"].item()
    assert abs((model.transform(data) < 0.05).to_numpy().mean() - 0.05) < 4 * (0.05 / 4000) ** 0.5


def test_independent_rows_get_no_past():
    data = pd.DataFrame(NOISE.rvs(1500, random_state=3))
    model = pc.fit(data, history=True, **QUICK)
    assert not any(model.margin_summary()["past"]) and not model.summary()["past"].any()
    np.testing.assert_allclose(model.log_prob(data), pc.fit(data, **QUICK).log_prob(data))


def test_a_population_has_factors_and_a_past():
    rng = np.random.default_rng(4)
    noise = rng.standard_normal((1000, 12)) + rng.standard_normal((1000, 1))
    model = pc.fit(signal.lfilter([1], [1, -0.7], noise, axis=0), history=True, **QUICK)
    assert model.vine.factors == 1
    rows = model.sample(n=1000, seed=0)
    assert rows.apply(pd.Series.autocorr).mean() == pytest.approx(0.7, abs=0.06)


def test_it_is_saved_whole(trials, tmp_path):
    data, model = trials
    model.save(tmp_path / "series.pcop")
    for copy in (pc.load(tmp_path / "series.pcop"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.log_prob(data), model.log_prob(data))
        assert copy.forecast(data[:9], 2, 5, x=[9, 10]).equals(
            model.forecast(data[:9], 2, 5, x=[9, 10])
        )


def test_pyro_and_arviz_see_the_same_scores(trials):
    data, model = trials
    result, own = model.to_arviz(data, groups="trial", draws=100), model.log_prob(data).sum()
    assert az.loo(result)["elpd_loo"] == pytest.approx(own, rel=0.02)
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        assert -Trace_ELBO(4).loss(model.model, model.guide, None, data) == pytest.approx(
            own, rel=0.04
        )


DAYS = pd.date_range("2020-01-01", periods=400)


@pytest.mark.parametrize(
    ("changed", "x", "message"),
    [
        (lambda data: data.set_axis(DAYS)[::-1], None, "out of time order: the index"),
        (lambda data: data.assign(t=DAYS).sample(frac=1, random_state=0), "t", "out of time order"),
        (lambda data: data.assign(t=np.roll(range(400), 9)), "t", "out of time order"),
        (lambda data: data.assign(t=range(400))[::-1], "t", "out of time order: 't'"),
        (
            lambda data: data.assign(t=np.random.default_rng(0).exponential(size=400).cumsum()),
            "t",
            "unevenly",
        ),
    ],
)
def test_rows_that_are_no_series_are_refused(changed, x, message):
    with pytest.raises(ValueError, match=message):
        pc.fit(changed(autoregression(400, 5, 0.5)), x, history=True, **QUICK)


def test_shuffled_rows_whose_x_may_be_time_are_pointed_out():
    data = autoregression(400, 5, 0.5).assign(t=range(400)).sample(frac=1, random_state=0)
    with pytest.warns(pc.CopulaWarning, match="If it is time"):
        pc.fit(data, "t", history=True, **QUICK)


def test_what_a_history_cannot_do_is_refused(model):
    data = autoregression(200, 6)
    with pytest.raises(ValueError, match="longest series has 2 rows"):
        pc.pairwise(data, groups=np.arange(200) // 2, lag=2)
    with pytest.raises(ValueError, match="serial=False"):
        pc.fit(data, history=True, serial=False)
    for call in (
        model.mutual_information,
        model.probability,
        lambda: model.sample(n=2, given={"a": 1}),
    ):
        with pytest.raises(ValueError, match="has a history"):
            call()


def test_transfer_entropy_follows_its_closed_form():
    coupling = np.linspace(0, 0.7, 40)
    data = coupled(np.random.default_rng(7), coupling, 100, 0.0)
    pairs = pc.pairwise(data, "time", groups="trial", lag=1, workers=1)
    table, truth = pairs.summary().set_index(["first", "second"]), exact_transfer(coupling)
    assert table.loc[("a", "b"), "bits"] == pytest.approx(truth[1:].mean(), abs=0.03)
    np.testing.assert_allclose(
        -pairs.pair("a", "b").entropy([5, 20, 35]).value, truth[[5, 20, 35]], atol=0.05
    )
    assert table.loc[("a", "b"), "p_varies"] < 0.01 and table.loc[("b", "a"), "bits"] < 0.005
    assert pairs.matrix().loc["a", "b"] == table.loc[("a", "b"), "tau"]


def test_a_delay_is_found_at_its_lag_alone():
    a, noise = np.random.default_rng(8).standard_normal((2, 1500))
    data = pd.DataFrame({"a": a, "b": np.roll(a, 3) + noise})
    bits = [pc.pairwise(data, lag=lag, workers=1).summary()["bits"][0] for lag in (2, 3)]
    assert bits[0] < 0.005 and bits[1] == pytest.approx(0.5, abs=4 / 1500**0.5)


def test_same_row_correlation_with_memory_is_no_transfer():
    found = [pc.pairwise(autoregression(600, s, 0.9), lag=1, workers=1).summary() for s in range(8)]
    assert (pd.concat(found)["p_dependent"] < 0.05).sum() <= stats.binom.ppf(0.999, 16, 0.05)


def test_the_command_line_takes_history_and_lag(trials, tmp_path):
    trials[0].to_csv(file := tmp_path / "trials.csv", index=False)
    flags = [
        str(file),
        "--x",
        "time",
        "--groups",
        "trial",
        "--max-elements",
        "1",
        "-q",
        "--out",
        str(tmp_path),
    ]
    assert not main(["fit", *flags, "--history"]) and not main(["pairwise", *flags, "--lag", "1"])
    assert pc.load(tmp_path / "model.pcop").groups == "trial"
    assert pd.read_csv(tmp_path / "pairs.csv")["bits"][0] > 0.02
    assert not main(["sample", str(tmp_path), "-n", "5"])


@pytest.mark.parametrize("held", ["blocks", "future"])
def test_a_curve_along_time_leaves_its_swings_to_the_past(held, tmp_path):
    rng, time = np.random.default_rng(0), np.arange(6000)
    slow = signal.lfilter([np.sqrt(1 - 0.96**2)], [1, -0.96], rng.normal(size=6000))
    data = pd.DataFrame({"y": slow + 0.7 * rng.normal(size=6000), "time": time})
    is_held = time // 150 % 4 == 2 if held == "blocks" else time >= 4500
    model = pc.fit(data[~is_held], "time", history=True, workers=1)
    # Kalman's filter, once settled, has the least variance that any prediction can have.
    variance = 0.49 + linalg.solve_discrete_are([[0.96]], [[1]], [[1 - 0.96**2]], [[0.49]]).item()
    model.save(tmp_path / "series.pcop")
    with pytest.warns(match="beyond the training range") if held == "future" else nullcontext():
        logs, again = (
            own.log_prob(data)[is_held] for own in (model, pc.load(tmp_path / "series.pcop"))
        )
    assert (logs == again).all()
    best = -0.5 * np.log(2 * np.pi * np.e * variance)
    assert logs.mean() > best - 3 * logs.std() / np.sqrt(len(logs))


def test_a_surrogate_repeats_a_course_along_time_or_says_that_it_does_not():
    time = np.linspace(0, 1, 2000)
    course = 1.5 * np.sin(2 * np.pi * 12 * time)
    data = autoregression(2000, 3, 0.3)[["a"]].add(course, axis=0).assign(time=time)
    with pytest.warns(pc.CopulaWarning, match="swings of 'a' were taken as memory.*grid_size"):
        pc.fit(data, "time", history=True, **QUICK).sample(time[:5])
    drawn = pc.fit(data, "time", history=True, grid_size=128, **QUICK).sample(time, seed=0)
    assert np.polyfit(course, drawn["a"], 1)[0] == pytest.approx(1, abs=0.2)
