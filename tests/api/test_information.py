import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from sklearn.feature_selection import mutual_info_regression

import pyrocopula as pc
from pyrocopula.api import scores
from pyrocopula.api.table import TableFit

METHODS = ["integrated", "estimated", "held_out", "ksg", "bi-ksg", "mine"]
TRUTH = -np.log2(1 - 0.75**2) / 2
QUICK = {"margins": "kernel", "mixture": "gaussian", "workers": 1, "hidden": 16}


def noisy_copy(rows, seed=0):
    x, noise = np.random.default_rng(seed).standard_normal((2, rows))
    return 0.75 * x + np.sqrt(1 - 0.75**2) * noise, x


def sampling_error(rows):
    """Of the information in a normal pair with ρ = 0.75, in bits."""
    return 0.75 / np.log(2) / np.sqrt(rows)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_recovers_one_columns_information_whatever_its_scale(method):
    y, x = noisy_copy(5000)
    plain, bent = (
        pc.mutual_information(v, x=x, method=method, **QUICK) for v in (y, np.exp(3 * y))
    )
    error = plain.se if method == "mine" else sampling_error(5000)
    assert abs(plain.value - TRUTH) < 0.02 + 4 * error
    assert bent.value == pytest.approx(plain.value, abs=0.01)
    if method in METHODS[:3]:
        assert plain.copula == pytest.approx(0, abs=1e-12)
    assert np.isnan(plain.se) == (method not in ("integrated", "held_out", "mine"))
    if method == "integrated":
        assert plain.se == pytest.approx(sampling_error(5000), rel=0.1)


def test_ksg_agrees_with_scikit_learn_on_ranks():
    y, x = (pd.Series(v).rank().to_numpy() for v in noisy_copy(4000))
    theirs = mutual_info_regression(x[:, None], y, n_neighbors=5, random_state=0)[0] / np.log(2)
    assert pc.mutual_information(y, x=x, method="ksg").value == pytest.approx(theirs, abs=0.005)


@pytest.mark.parametrize("method", METHODS[:3])
def test_redundant_columns_leave_a_negative_remainder(method):
    # Two columns with the same mean and noise of correlation 0.8: all of it is jointly normal.
    rng = np.random.default_rng(0)
    x = rng.standard_normal(3000)
    y = x[:, None] + rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 3000)
    result = pc.mutual_information(y, x=x, method=method, tolerance=0.003, **QUICK)
    assert "synergy less redundancy" in repr(result) and "copula's share" not in repr(result)
    allowed = 0.02 + 4 * sampling_error(3000)
    assert abs(result.value - np.log2(1 + 2 / 1.8) / 2) < allowed
    assert abs(result.margins - 1) < 2 * allowed
    assert result.margins + result.copula == pytest.approx(result.value)


def test_uniform_margins_leave_only_the_information_in_the_dependence():
    rng = np.random.default_rng(0)
    x, z = rng.integers(2, size=2000), rng.standard_normal((2000, 2))
    z[:, 1] = np.where(x, 0.8, -0.8) * z[:, 0] + 0.6 * z[:, 1]
    whole = pc.mutual_information(ndtr(z), x=x, margins="uniform", mixture="gaussian", workers=1)
    # The true log odds of x are 2ρ z₁z₂ / (1 − ρ²), on the same rows.
    bits = 1 - np.logaddexp(0, np.where(x, -1, 1) * 1.6 / 0.36 * z.prod(1)) / np.log(2)
    assert whole.margins == 0 and abs(whole.value - bits.mean()) < 4 * bits.std() / np.sqrt(2000)


def test_held_out_fits_never_see_the_groups_that_score_them(monkeypatch):
    y, x = noisy_copy(600)
    data = pd.DataFrame({"y": y, "x": x, "trial": np.arange(600) // 50})
    trained = []

    def spy(request):
        values = request.table.values
        trained.append(set(data.trial[values.index]))
        assert len(values) == 50 * len(trained[-1])
        return TableFit(request)

    monkeypatch.setattr(scores, "TableFit", spy)
    pc.mutual_information(data, x="x", groups="trial", method="held_out", folds=3, **QUICK)
    assert sorted(t for seen in trained for t in set(range(12)) - seen) == list(range(12))


def test_held_out_error_is_across_groups():
    y, x = (np.repeat(v, 9) for v in noisy_copy(240))
    y = y + np.random.default_rng(1).normal(0, 0.01, len(y))
    result = pc.mutual_information(
        y, x=x, groups=np.arange(len(y)) // 9, method="held_out", **QUICK
    )
    assert 0.5 < result.se / sampling_error(240) < 2


def test_held_out_takes_gaps_counts_and_a_nearly_silent_column():
    data = pc.simulate.recording(6, counts=True)[["position", "speed", "licks"]]
    data.loc[::7, "speed"] = np.nan
    data["silent"] = (data.index == 5).astype(int)
    with pytest.warns(pc.CopulaWarning, match="silent"):
        result = pc.mutual_information(
            data, x="position", blocks=6, method="held_out", folds=2, grid_size=16, **QUICK
        )
    assert result.value > 4 * result.se > 0


@pytest.mark.parametrize("kind", ["labels", "circle", "plane", "dates", "few values"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_one_bit_in_every_kind_of_x(method, kind):
    rng = np.random.default_rng(0)
    side, jitter = rng.integers(2, size=1000), 0.1 * rng.random((1000, 2))
    x, options = {
        "labels": (np.array(["left", "right"])[side], {}),
        "circle": (180 * (side + jitter[:, 0]) - 5, {"period": 360}),
        "plane": (side[:, None] + jitter, {"grid_size": 8}),
        "dates": (pd.Timestamp("2020") + pd.to_timedelta(side + jitter[:, 0], unit="D"), {}),
        "few values": (side, {}),
    }[kind]
    y = 6 * side + rng.standard_normal(1000)
    result = pc.mutual_information(y, x=x, method=method, folds=None, **QUICK, **options)
    assert result.value == pytest.approx(0.995, abs=0.1 + 4 * np.nan_to_num(result.se))


Y, X = noisy_copy(200)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "KSG"}, "method must be one of"),
        ({"x": None}, "Pass x"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"method": "ksg", "neighbours": 200}, "fewer than the 200 rows"),
        ({"method": "ksg", "data": np.r_[np.nan, Y[1:]]}, "'y1' has 1 gaps, first in row 0"),
        ({"method": "mine", "blocks": 4}, "at least 10"),
        ({"method": "mine", "hidden": 10**6}, "hidden must be at most"),
        ({"method": "held_out", "blocks": 2}, "needs 2 groups to train on"),
        ({"method": "held_out", "checkpoint": "folder"}, "leave checkpoint= out"),
        ({"method": "held_out", "x": ["rare"] + ["usual"] * 199}, "'rare' falls in one fold"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        pc.mutual_information(**{"data": Y, "x": X} | options)


def test_a_misspelt_option_is_refused_even_where_no_model_is_fitted():
    with pytest.raises(TypeError, match="'neighbors'"):
        pc.mutual_information(Y, x=X, method="ksg", neighbors=3)


@pytest.mark.parametrize("named", [True, False])
def test_ksg_is_not_fooled_by_rows_that_resemble_each_other(named):
    rng, trial = np.random.default_rng(0), np.arange(4000) // 20
    y, x = (rng.normal(size=200)[trial] + 0.05 * rng.normal(size=4000) for _ in "yx")
    # KSG's standard error on 200 independent rows is about 0.06 bits.
    assert (
        abs(pc.mutual_information(y, x, groups=trial if named else None, method="ksg").value) < 0.2
    )
    assert pc.mutual_information(y, x, method="ksg", serial=False).value > 1


def test_bi_ksg_entropy_of_a_normal_in_any_units():
    y, x = noisy_copy(5000)
    normal = np.log2(2 * np.pi * np.e * 1e6) / 2
    assert pc.bi_ksg_entropy(1000 * y).value == pytest.approx(normal, abs=0.08)
    assert pc.bi_ksg_entropy(1000 * y, x=x).value == pytest.approx(normal - TRUTH, abs=0.08)
    with pytest.raises(ValueError, match="has no density"):
        pc.bi_ksg_entropy(np.round(y))


def test_methods_agree_on_which_variable_brings_the_information():
    rng = np.random.default_rng(0)
    x, z = rng.integers(2, size=2000), rng.standard_normal((2000, 3))
    z[:, 2] = np.where(x, 0.95, -0.95) * z[:, 0] + np.sqrt(1 - 0.95**2) * z[:, 2]
    u = pd.DataFrame(ndtr(z), columns=["a", "b", "c"])
    vine = pc.fit_vine(u, x, order=["b", "a", "c"], workers=1)
    table = pc.information_by_size(vine, u, x, hidden=32, workers=1)
    wide = table.pivot(columns="method", values="value")
    assert list(table) == ["variable", "method", "value", "mc_se", "se"]
    assert table.variable.unique().tolist() == ["b", "a", "c"]
    assert (wide.loc[[1, 2]].abs() < 0.1).all(axis=None)
    np.testing.assert_allclose(wide.loc[3], wide.integrated[3], atol=0.2)
    with pytest.raises(ValueError, match="from 1 to the vine's 3"):
        pc.information_by_size(vine, u, x, sizes=[4])


@pytest.mark.parametrize("seed", range(3))
def test_equation_5_takes_no_detail_of_the_copula_for_information(seed):
    # The strength differs between trials, so the mean dependence rests on few rows.
    rng, trial = np.random.default_rng(seed), np.arange(4000) // 40
    z, noise = rng.normal(size=(2, 4000))
    slope = rng.choice([-0.9, 0.95, 0.6], 100)[trial]
    data = pd.DataFrame({"a": z, "b": slope * z + np.sqrt(1 - slope**2) * noise, "trial": trial})
    found = pc.mutual_information(data, np.arange(4000) % 40, groups="trial", method="estimated")
    assert abs(found.value) < 4 * found.mc_se + 0.005
