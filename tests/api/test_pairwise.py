import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyrocopula as pc

ROWS = 1500
QUICK = {"margins": "normal", "workers": 1}


@pytest.fixture(scope="module")
def data():
    """b and c both follow a, and so each other. e's link with a changes sign. d is alone."""
    rng = np.random.default_rng(0)
    x, (a, b, c, d, e) = rng.random(ROWS), rng.standard_normal((5, ROWS))
    rho = 0.7 * np.cos(np.pi * x)
    columns = {"a": a + 3 * x, "b": a + b + 3 * x, "c": c - a, "=d": d + 3 * x}
    columns |= {"e": rho * a + np.sqrt(1 - rho**2) * e, "x": x, "trial": np.arange(ROWS) // 30}
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def pairs(data):
    return pc.pairwise(data, x="x", groups="trial", **QUICK)


def tau(rho):
    return 2 / np.pi * np.arcsin(rho)


def test_pairs_are_plain_and_each_has_an_interval(pairs):
    table = pairs.summary().set_index(["first", "second"])
    truth = pd.Series(0.0, table.index)
    truth[[("a", "b"), ("a", "c"), ("b", "c")]] = tau(np.array([0.5**0.5, -(0.5**0.5), -0.5]))
    # The interval is four standard errors wide.
    width = table["tau_upper"] - table["tau_lower"]
    assert (np.abs(table["tau"] - truth) < width).all() and width.between(0.02, 0.12).all()
    linked = {("a", "b"), ("a", "c"), ("b", "c")}
    varying = {("a", "e"), ("b", "e"), ("c", "e")}
    assert set(table.index[table["q_dependent"] < 0.002]) == linked | varying
    assert set(table.index[table["q_varies"] < 0.002]) == varying
    for test in ("dependent", "varies"):
        expected = stats.false_discovery_control(table[f"p_{test}"])
        np.testing.assert_allclose(table[f"q_{test}"], expected)


def test_the_matrix_and_a_pair_follow_x(pairs):
    for x in (0.1, 0.9):
        matrix = pairs.matrix(x)
        assert matrix.equals(matrix.T) and (np.diag(matrix) == 1).all()
        assert matrix.loc["a", "e"] == pytest.approx(tau(0.7 * np.cos(np.pi * x)), abs=0.12)
    pair = pickle.loads(pickle.dumps(pairs)).pair("e", "a")
    assert pair.names == ("e", "a") and pair.given == () and pair.provenance["groups"] == 50
    assert pair.contrast(0.1, 0.9).upper < -0.6


def test_the_table_is_saved_with_names_as_text(pairs, tmp_path):
    pairs.to_csv(tmp_path / "pairs.csv")
    assert "\na,'=d," in (tmp_path / "pairs.csv").read_text()


def test_a_pair_with_no_rows_in_common_is_named_and_left_blank(data):
    gappy = data.assign(
        b=data["b"].where(data.index % 2 == 0), c=data["c"].where(data.index % 2 == 1)
    )
    with pytest.warns(pc.CopulaWarning, match="'b' and 'c' .only 0 rows") as told:
        found = pc.pairwise(gappy, columns=["a", "b", "c"], mixture="gaussian", **QUICK)
    assert len(told) == 1
    assert found.summary()["rows"].fillna(0).tolist() == [750, 750, 0]
    assert np.isnan(found.matrix().loc["b", "c"])
    with pytest.raises(ValueError, match="too few rows"):
        found.pair("b", "c")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"max_trees": 1}, "plain pairs have none"), ({"columns": "a"}, "two columns or more")],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        pc.pairwise(data, "x", **options)


def test_tau_is_kendalls_where_no_one_family_fits():
    rng = np.random.default_rng(0)
    # Rare shared events on independent noise, as in calcium traces.
    events = rng.exponential(6, (4000, 1)) * (rng.random((4000, 1)) < 0.25)
    y = events + rng.standard_normal((4000, 2))
    (found,) = pc.pairwise(y, margins="ranks").summary().itertuples()
    assert found.tau_lower < stats.kendalltau(*y.T)[0] < found.tau_upper
