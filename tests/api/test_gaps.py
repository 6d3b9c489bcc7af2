"""Gaps and detection limits, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import pyrocopula as pc
from benchmarks.gaps import closed_forms, exact_errors
from pyrocopula.cli import main
from pyrocopula.distributions import (
    ClaytonCopula,
    FactorCopula,
    GaussianCopula,
    GumbelCopula,
    VineCopula,
)
from pyrocopula.distributions.gaps import TOLERANCE
from pyrocopula.distributions.vine import OnIntervals

ROWS = 2000
QUICK = {"max_elements": 1, "workers": 1}


def tau(rho):
    return 2 / np.pi * np.arcsin(rho)


def normals(rho, seed, rows=ROWS):
    z = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], rows)
    return pd.DataFrame(z, columns=["a", "b"])


@pytest.fixture(scope="module")
def star():
    """Three columns have ρ = 0.95 with a fourth."""
    z = np.random.default_rng(0).standard_normal((ROWS, 4))
    z[:, 1:] = 0.95 * z[:, :1] + np.sqrt(1 - 0.95**2) * z[:, 1:]
    data = pd.DataFrame(z, columns=["root", "a", "b", "c"])
    return data, pc.fit(data, order=["root"], **QUICK)


def star_matrix():
    loadings = np.array([1, 0.95, 0.95, 0.95])
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


@pytest.mark.parametrize("width", [3, 6])
def test_a_gaussian_vine_with_any_gaps_has_its_closed_forms(width):
    found = exact_errors(width, "gaussian", [width])
    assert found["nats"] < 1e-9 and found["quantiles, in s.d."] < 0.01
    assert exact_errors(width, "mixture", [width])["nats"] < TOLERANCE


def test_a_missing_root_of_other_families_is_integrated_as_by_quadrature():
    edges = {(0, 1): ClaytonCopula(3.0), (0, 2): GumbelCopula(2.5), (1, 2): GaussianCopula(-0.3)}
    vine = VineCopula([0, 1, 2], edges, validate_args=False)
    u, z = torch.tensor([[0.2, 0.3], [0.9, 0.8], [0.05, 0.4]]).double(), np.linspace(-6, 6, 4001)
    found = vine.log_prob(torch.column_stack([u[:, 0] * np.nan, u]))
    for row, own in zip(u, found, strict=True):
        whole = torch.column_stack([torch.tensor(stats.norm.cdf(z)), row.expand(len(z), 2)])
        exact = integrate.trapezoid(vine.log_prob(whole).exp().numpy() * stats.norm.pdf(z), z)
        assert float(own) == pytest.approx(np.log(exact), abs=3 * TOLERANCE)


@pytest.mark.parametrize("is_led", [False, True])
def test_gaps_are_integrated_beside_factors(is_led):
    rng, edges = np.random.default_rng(1), {(0, 1): 0.6, (0, 2): 0.7, (1, 2): 0.4, (1, 3): -0.5}
    loadings = torch.tensor(rng.normal(0, 1, (5 - is_led, 2)))
    edges = {pair: GaussianCopula(torch.tensor(rho).double()) for pair, rho in edges.items()}
    copula = FactorCopula(loadings, None, list(range(5)), edges, is_led, validate_args=False)
    # The copula is Gaussian, so its density on the axes and their sums gives its precision.
    units = torch.eye(5).double()
    logs = copula.log_prob(torch.special.ndtr(units[:, None] + units)) - copula.log_prob(
        0.5 + 0 * units[0]
    )
    matrix = torch.linalg.inv(units + (logs.diag()[:, None] + logs.diag()) / 4 - logs).numpy()
    z = np.where(rng.random((50, 5)) < 0.4, np.nan, rng.standard_normal((50, 5)))
    found = copula.log_prob(torch.tensor(stats.norm.cdf(z)))
    np.testing.assert_allclose(found, closed_forms(z, matrix)[0], atol=1e-6)


def test_a_missing_count_is_summed_over_its_values():
    rng = np.random.default_rng(2)
    z = rng.standard_normal((ROWS, 1)) + 0.5 * rng.standard_normal((ROWS, 3))
    data = pd.DataFrame(z, columns=["flag", "a", "b"]).assign(flag=lambda own: 1 * (own.flag > 0.5))
    model, rows = pc.fit(data, order=["flag"], **QUICK), data[:40]
    exact = np.logaddexp(*(model.log_prob(rows.assign(flag=value)) for value in (0, 1)))
    assert np.abs(model.log_prob(rows.assign(flag=np.nan)) - exact).mean() < 1.5 * TOLERANCE


def test_a_missing_root_keeps_the_other_predictors(star):
    data, model = star
    rows = data[:300].assign(root=np.nan)
    moments = closed_forms(
        rows[["a", "root", "b", "c"]].to_numpy(), star_matrix()[[1, 0, 2, 3]][:, [1, 0, 2, 3]]
    )[1]
    assert np.abs(model.predict(rows, "a")[0.5] - moments[:, 0]).mean() < 0.1 * moments[0, 1]
    exact = stats.multivariate_normal(cov=star_matrix()[1:, 1:]).logpdf(rows.iloc[:, 1:])
    assert model.log_prob(rows).mean() == pytest.approx(exact.mean(), abs=0.03)
    exported = model.to_arviz(rows, draws=20)["log_likelihood"]["y"].mean()
    assert float(exported) == pytest.approx(exact.mean(), abs=0.03)


def test_samples_given_leaves_draw_the_root_from_them(star):
    given, slopes = (
        np.array([2.0, 2.2, 1.8]),
        np.linalg.solve(star_matrix()[1:, 1:], star_matrix()[0, 1:]),
    )
    rows = star[1].sample(n=2000, given=dict(zip("abc", given, strict=True)), seed=0)
    assert rows["root"].mean() == pytest.approx(slopes @ given, abs=0.1)
    assert rows["root"].std() == pytest.approx(np.sqrt(1 - slopes.sum() * 0.95), rel=0.2)


def test_a_gap_changes_what_is_decoded_only_by_its_own_evidence():
    rng = np.random.default_rng(3)
    label, z = rng.integers(2, size=ROWS), rng.standard_normal((ROWS, 3))
    z[:, 1:] = 0.9 * z[:, :1] + 0.436 * z[:, 1:]
    data = pd.DataFrame(z + np.outer(label, [0, 1, 0]), columns=["root", "a", "b"])
    model = pc.fit(data, pd.Categorical(label), order=["root"], **QUICK)
    row = pd.DataFrame({"root": [np.nan], "a": [1.0], "b": [0.0]})
    odds = np.log(model.decode(row).iloc[0].to_numpy()) @ [-1, 1]
    assert odds == pytest.approx(0.5 / (1 - 0.81**2), abs=0.35)


def test_gaps_that_follow_another_column_bias_neither_tau_nor_the_margin():
    data = normals(0.7, 4, 4000)
    data["b"] = data["b"].mask(data["a"] > 0)
    row, model = pc.pairwise(data, **QUICK).summary().iloc[0], pc.fit(data, **QUICK)
    assert row["tau_lower"] < tau(0.7) < row["tau_upper"] < row["tau_lower"] + 0.12
    assert model.vine.dependence("a", "b") == pytest.approx(tau(0.7), abs=0.05)
    assert model.margins["b"].icdf(0.5)[0] == pytest.approx(0, abs=0.12)


def test_gaps_that_follow_a_common_effect_invent_no_dependence():
    p_values = []
    for seed in range(8):
        data = normals(0, seed, 1000)
        data["c"] = data.sum(axis=1) + normals(0, 100 + seed, 1000)["a"]
        data["b"] = data["b"].mask(data["c"] > 0)
        p_values.append(pc.pairwise(data, **QUICK).summary()["p_dependent"][0])
    assert np.sum(np.less(p_values, 0.05)) <= 2


def test_imputed_draws_are_calibrated_and_keep_all_else(star):
    data, model = star
    is_hidden = np.random.default_rng(5).random(data.shape) < 0.3
    table = data.mask(is_hidden).assign(note="kept").set_axis(data.index[::-1])
    filled, mean = model.impute(table, seed=0), model.impute(table, statistic="mean")
    assert (
        filled.equals(model.impute(table, seed=0))
        and table.isna().to_numpy().sum() == is_hidden.sum()
    )
    assert filled.where(table.notna()).equals(table) and filled.notna().all(axis=None)
    errors = [(own.iloc[:, :4].to_numpy() - data.to_numpy())[is_hidden] for own in (filled, mean)]
    assert np.var(errors[0]) / np.var(errors[1]) == pytest.approx(2, rel=0.2)
    moments = closed_forms(table.iloc[:, :4].to_numpy(), star_matrix())[1][is_hidden[:, 0]]
    median = model.impute(table, statistic="median")["root"].to_numpy()[is_hidden[:, 0]]
    assert np.abs((median - moments[:, 0]) / moments[:, 1]).mean() < 0.15


def test_imputations_carry_the_posterior_s_uncertainty():
    data = normals(0.5, 6, 20)
    model, blank = pc.fit(data, margins="normal", mixture="gaussian"), data.iloc[[0] * 400] * np.nan
    means = [model.impute(blank, seed=seed)["a"].mean() for seed in range(40)]
    assert np.std(means) == pytest.approx(data["a"].std() * np.sqrt(1 / 20 + 1 / 400), rel=0.35)


def test_every_kind_of_column_is_imputed_as_itself():
    rng = np.random.default_rng(7)
    z = rng.standard_normal((800, 1)) + 0.5 * rng.standard_normal((800, 4))
    grades = pd.cut(z[:, 1], [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"])
    data = pd.DataFrame(
        {
            "n": np.floor(np.exp(z[:, 0])),
            "grade": grades,
            "flag": 1.0 * (z[:, 2] > 0),
            "rain": z[:, 3].clip(0),
        }
    )
    table = data.mask(rng.random(data.shape) < 0.2)
    model = pc.fit(table, **QUICK)
    for filled in (model.impute(table, seed=0), model.impute(table, statistic="median")):
        assert (
            (filled["n"] % 1 == 0).all()
            and set(filled["flag"]) == {0, 1}
            and filled["rain"].min() == 0
        )
        assert filled["grade"].dtype == data["grade"].dtype
        assert (filled["grade"] == data["grade"])[table["grade"].isna()].mean() > 0.45
    with pytest.raises(ValueError, match="no mean"):
        model.impute(table, statistic="mean")
    assert isinstance(pc.fit(z, max_trees=0).impute(z * np.nan), np.ndarray)


def test_a_population_is_imputed_from_its_factors():
    rng = np.random.default_rng(8)
    z = (rng.standard_normal((1000, 1)) + rng.standard_normal((1000, 12))) / 2**0.5
    table = np.where(rng.random(z.shape) < 0.2, np.nan, z)
    model = pc.fit(table, **QUICK)
    errors = (model.impute(table, statistic="mean") - z)[np.isnan(table)]
    assert model.vine.factors and errors.var() == pytest.approx(0.5 + 0.5 / 9.8, rel=0.12)


@pytest.fixture(scope="module")
def assay():
    """Lead is log-normal, and each row has one of two limits."""
    truth, x = np.exp(normals(0.6, 9)), np.random.default_rng(9).random(ROWS)
    truth["b"] *= np.exp(x - 0.5)
    limit = np.where(np.arange(ROWS) % 2, 0.7, 1.2)
    typed = truth["b"].astype(object).mask(truth["b"] < limit, [f"<{own}" for own in limit])
    return truth, truth.assign(b=typed, depth=x)


def test_typed_limits_are_intervals_in_margin_and_copula(assay, tmp_path):
    assay[1].to_csv(tmp_path / "assay.csv", index=False)
    model = pc.fit(tmp_path / "assay.csv", x="depth", **QUICK)
    assert model.vine.dependence("a", "b", 0.5) == pytest.approx(tau(0.6), abs=0.04)
    exact = stats.norm.cdf(np.log([0.7, 1.2, 2]) - 0.3)
    np.testing.assert_allclose(model.margins["b"].cdf([0.7, 1.2, 2], 0.8), exact, atol=0.05)
    row = pd.DataFrame({"a": [1.0], "b": ["<0.7"], "depth": [0.5]})
    chance = np.exp(model.log_prob(row) - model.log_prob(row.assign(b=np.nan)))[0]
    assert chance == pytest.approx(stats.norm.cdf(np.log(0.7) / 0.8), abs=0.05)
    assert model.intervals(row)[0]["b"][0] == pytest.approx(0)
    filled, is_typed = model.impute(assay[1], seed=0), assay[1]["b"].str.len() > 0
    assert (filled["b"][is_typed] <= assay[1]["b"][is_typed].str[1:].astype(float)).all()
    assert filled["b"][is_typed].median() == pytest.approx(
        assay[0]["b"][is_typed].median(), abs=0.07
    )


def test_a_limit_as_an_option_is_that_typed_and_is_saved(tmp_path):
    data = normals(0.6, 10, 600)
    typed = data.assign(b=data["b"].astype(object).mask(data["b"] >= 0.5, ">= 0.5"))
    model, twin = pc.fit(data, censored={"b": (None, 0.5)}, **QUICK), pc.fit(typed, **QUICK)
    model.save(tmp_path / "model.pcop")
    np.testing.assert_allclose(
        pc.load(tmp_path / "model.pcop").log_prob(data), twin.log_prob(typed)
    )
    alone = pc.fit_margin(data["b"], censored=(None, 0.5))
    assert np.exp(alone.log_prob(3.0))[0] == pytest.approx((data["b"] >= 0.5).mean(), abs=0.02)


def test_a_count_under_three_is_at_most_two():
    counts = pd.Series(np.random.default_rng(11).poisson(4, ROWS), name="n")
    margin = pc.fit_margin(counts.astype(object).mask(counts < 3, "<3"), method="poisson")
    assert margin.log_prob("<3")[0] == pytest.approx(stats.poisson.logcdf(2, 4), abs=0.12)


def test_censored_tables_are_cross_validated_and_exported(assay):
    rows = assay[1][:300]
    table = pc.cross_validate(rows, "depth", folds=2, **QUICK).summary()
    assert table.loc["log_density", "difference"] > 0.05
    model = pc.fit(rows, "depth", **QUICK)
    assert model.waic(rows, draws=100) == pytest.approx(-model.log_prob(rows).mean(), abs=0.08)
    assert model.to_arviz(rows, draws=10)["observed_data"]["y"].dtype == float


def test_columns_that_say_nothing_are_named():
    data = normals(0.5, 12, 200).assign(c=np.nan, d="<1")
    with pytest.warns(pc.CopulaWarning) as caught:
        pc.fit(data, **QUICK)
    assert all(any(name in str(w.message) for w in caught) for name in ("'c'", "'d'"))
    with pytest.raises(ValueError, match="'d' is censored in all but 0 rows"):
        pc.fit(data, columns=["a", "d"])
    apart = data[["a", "b"]].mask(np.arange(200)[:, None] % 2 == [0, 1])
    with pytest.warns(pc.CopulaWarning, match="'a' and 'b' are never seen together"):
        pc.fit(apart, **QUICK)


def test_intervals_of_a_vine_are_integrated_over_too():
    vine = VineCopula([0, 1, 2], {(0, 1): GaussianCopula(0.8), (0, 2): GaussianCopula(0.8)})
    lower, upper = torch.tensor([[[np.nan, 0, 0]], [[np.nan, 0.5, 0.5]]]).double()
    exact = np.log(1 + tau(0.64))
    assert float(OnIntervals(vine, lower).log_prob(upper)) == pytest.approx(
        exact, abs=3 * TOLERANCE
    )


def test_the_command_line_imputes_a_copy(assay, tmp_path, capsys):
    table, file = (
        assay[1][:300].assign(a=lambda own: own["a"].mask(own.index < 9), site="x"),
        tmp_path / "in.csv",
    )
    table.to_csv(file, index=False)
    before = file.read_bytes()
    assert not main(
        ["fit", str(file), "--x", "depth", "--columns", "a,b", "-q", "--out", str(tmp_path)]
    )
    assert main(["impute", str(tmp_path), str(file), "--out", str(file)]) == 1
    assert "would replace" in capsys.readouterr().err and file.read_bytes() == before
    assert not main(["impute", str(tmp_path), str(file), "--out", str(tmp_path / "out.csv")])
    filled = pd.read_csv(tmp_path / "out.csv")
    assert (
        list(filled) == list(table) and filled.notna().all(axis=None) and filled["b"].dtype == float
    )
    np.testing.assert_allclose(filled["a"][9:], table["a"][9:])


def test_gaps_that_hide_a_tail_are_filled_by_the_family_that_the_rest_shows():
    rng = np.random.default_rng(0)
    p = torch.from_numpy(rng.random((2, 6000)))
    u = np.column_stack([p[0], pc.distributions.ClaytonCopula(2.0).hinv1_at(*p)])
    data = pd.DataFrame(-np.log1p(-u), columns=["a", "b"])
    data["b"] = data["b"].mask(u[:, 0] > 0.6)
    row = pc.pairwise(data, workers=1).summary().iloc[0]
    # A Gaussian fill gives 0.63.
    assert abs(row["tau"] - 0.5) < min(0.05, row["tau_upper"] - row["tau_lower"])
