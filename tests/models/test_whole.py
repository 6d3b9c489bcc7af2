"""The joint posterior of margins and copula, against closed forms, NUTS and refits."""

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.infer import Predictive
from scipy import stats

import pyrocopula as pc
from benchmarks.whole import Case
from pyrocopula import control

ROWS, RHO = 400, 0.97
NORMAL = {"margins": "normal", "mixture": "gaussian", "serial": False}


@pytest.fixture(scope="module")
def table():
    y = np.random.default_rng(0).multivariate_normal([1, 5], [[1, 2 * RHO], [2 * RHO, 4]], ROWS)
    return pd.DataFrame(y, columns=["a", "b"])


@pytest.fixture(scope="module")
def model(table):
    return pc.fit(table, **NORMAL)


@pytest.fixture(scope="module")
def tuned():
    case = Case("clayton", 0.6, 300, [1])
    return case, pc.fit(case.data, "x", mixture="clayton", serial=False)


def correlation(drawn, first, second):
    return np.corrcoef(*(np.ravel(drawn[name]) for name in (first, second)))[0, 1]


def assert_normal_theory(drawn, table):
    """A bivariate normal's means are correlated as the data, and its scales as their squares."""
    r = table.corr().iloc[0, 1]
    # The curvature comes from 2,048 drawn rows, so a variance is right to about 10%.
    assert 1 - correlation(drawn, "a.loc", "b.loc") == pytest.approx(1 - r, rel=0.25)
    assert 1 - correlation(drawn, "a.scale", "b.scale") == pytest.approx(1 - r * r, rel=0.3)
    assert correlation(drawn, "a.scale", "a,b.gaussian.rho") > 0.4
    assert np.std(np.ravel(drawn["a.loc"])) == pytest.approx(table.a.std() / ROWS**0.5, rel=0.15)


def test_the_export_has_the_posterior_of_a_bivariate_normal(model, table):
    assert_normal_theory(model.to_arviz(table, draws=2000)["posterior"], table)


@pytest.mark.parametrize("parallel", [False, True])
def test_the_pyro_guide_has_it_too(model, table, parallel):
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        drawn = Predictive(model.model, guide=model.guide, num_samples=600, parallel=parallel)()
    assert_normal_theory(drawn, table)


def test_waic_counts_five_parameters_however_strong_the_copula(model, table):
    best = stats.multivariate_normal(table.mean(), table.cov(ddof=0)).logpdf(table).sum()
    assert ROWS * model.waic(table, draws=2000) + best == pytest.approx(5, abs=1.5)


def test_the_joint_posterior_is_saved(model, table, tmp_path):
    model.save(tmp_path / "model.pcop")
    assert pc.load(tmp_path / "model.pcop").waic(table) == model.waic(table)


def test_a_model_too_large_for_one_covariance_still_correlates_its_margins(table, monkeypatch):
    monkeypatch.setattr(control, "JOINT_VALUES", 0)
    large = pc.fit(table, **NORMAL)
    drawn = large.to_arviz(table, draws=2000)["posterior"]
    assert large.fitted.coupling is None
    assert correlation(drawn, "a.loc", "b.loc") == pytest.approx(RHO, abs=0.015)
    assert float(drawn["a.loc"].std()) == pytest.approx(table.a.std() / ROWS**0.5, rel=0.1)


def test_nuts_agrees_on_margins_that_follow_x(tuned):
    case, model = tuned
    exact = model.nuts(case.data, draws=150, warmup=30, chains=1)
    ours, theirs = (e["posterior"]["a.location"] for e in (model.to_arviz(case.data), exact))
    spread = theirs.std(("chain", "draw"))
    apart = (ours.mean(("chain", "draw")) - theirs.mean(("chain", "draw"))) / spread
    assert float(np.sqrt((apart**2).mean())) < 0.3 + 3 / 150**0.5
    assert float((ours.std(("chain", "draw")) / spread).mean()) == pytest.approx(1, abs=0.25)
    assert {"sample_stats", "log_likelihood"} <= set(exact)


def test_a_copula_near_one_is_constant_and_has_its_strength():
    tau, false, errors = 2 / np.pi * np.arcsin(0.995), 0, []
    for seed in range(6):
        data = Case("gaussian", tau, 500, [seed]).data
        row = pc.pairwise(data, "x", margins="normal").summary().iloc[0]
        false, errors = false + (row.p_varies < 0.05), [*errors, row.tau - tau]
    assert false <= 2
    # τ has the standard error 0.003, and rows that are left out add a twentieth to 1 − τ.
    assert abs(np.mean(errors)) < 0.004 + 3 * 0.003 / 6**0.5


def test_a_wrong_copula_does_not_drag_the_margins_from_their_data():
    case = Case("clayton", 0.8, 2000, [2])
    model = pc.fit(case.data, "x", margins="normal", mixture="gumbel")
    x = np.linspace(0.1, 0.9, 9)
    assert np.abs(model.margins["a"].icdf(0.5, x) - case.mean(x)[:, 0]).max() < 0.3


def test_a_probability_is_the_bivariate_normal_s(model, table):
    fitted = stats.multivariate_normal(table.mean(), table.cov())
    for above, below, ends in [
        ({"a": 2}, {"b": 7.5}, ([2, -np.inf], [np.inf, 7.5])),
        ({"a": 0, "b": 4}, {"a": 1}, ([0, 4], [1, np.inf])),
    ]:
        found, exact = (
            model.probability(above=above, below=below),
            fitted.cdf(ends[1], lower_limit=ends[0]),
        )
        assert found.value == pytest.approx(exact, abs=found.posterior_sd / 2)
        assert found.lower < exact < found.upper
    assert repr(found).startswith("P(a > 0, a ≤ 1, b > 4): 0.")


def test_a_probability_of_a_flexible_margin_has_the_binomial_s_error(table):
    found = pc.fit(table, margins="ranks").probability(above={"a": 2}, draws=400)
    share = (table.a > 2).mean()
    assert found.posterior_sd == pytest.approx(np.sqrt(share * (1 - share) / ROWS), rel=0.2)


def test_a_probability_of_counts_is_that_of_their_samples():
    data = pc.simulate.recording(trials=6, counts=True)[["cell_1", "cell_2", "position"]]
    model = pc.fit(data, "position", max_elements=1)
    rows = model.sample(130, 20_000, seed=0)
    found = model.probability([130, 20], above={"cell_1": 1}, below={"cell_2": 2}, draws=0)
    share = ((rows.cell_1 > 1) & (rows.cell_2 <= 2)).mean()
    assert found.value[0] == pytest.approx(share, abs=4 * (share / 20_000) ** 0.5)
    assert found.lower is None and model.probability(130, below={"cell_1": -1}).upper == 0


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({}, "Name an event"),
        ({"above": {"a": 2}, "below": {"a": 1}}, "cannot be above 2"),
        ({"above": {"c": 2}}, "'c'"),
        ({"above": {"a": 2}, "draws": 5}, "at least 39"),
    ],
)
def test_a_probability_refuses_what_is_no_event(model, asked, message):
    with pytest.raises(ValueError, match=message):
        model.probability(**asked)


def test_predictive_rows_have_the_spread_of_student_s_t(table):
    few = pc.fit(table[:12], **NORMAL)
    rows = few.sample(n=20_000, draws=400, seed=0)
    assert 1.02 < rows.a.std() / table.a[:12].std() < 1.35
    assert stats.kurtosis(rows.a) > 0.2


def test_the_entropy_s_band_holds_the_margins_error(model):
    # H = ½ log det Σ + constant, whose error is √(d / 2n) nats.
    found = model.entropy(draws=400)
    assert found.posterior_sd * np.log(2) == pytest.approx(ROWS**-0.5, rel=0.25)


def test_the_prior_predictive_is_on_the_data_s_scale(tuned):
    data = tuned[0].data.assign(a=lambda own: np.exp(own.a))
    model = pc.fit(data, "x")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        drawn = Predictive(model.model, num_samples=300, parallel=True)(data.x)["y"].numpy()
    for y in (drawn, model.to_arviz(data)["prior_predictive"]["y"].values):
        assert data.a.max() / 2 < np.quantile(y[..., 0], 0.999) < 100 * data.a.max()
        assert np.abs(y[..., 1]).max() < 100 * data.b.abs().max()
