"""What `fit` makes of a table and its options."""

import numpy as np
import pandas as pd
import pytest

import pyrocopula as pc
from pyrocopula.api import table as fitting

pytestmark = pytest.mark.filterwarnings("error::pyrocopula.CopulaWarning")
QUICK = {"families": ["gaussian"], "workers": 1}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x, (a, b, c, d) = rng.random(1500), rng.normal(size=(4, 1500))
    return pd.DataFrame(
        {"x": x, "a": a + x, "b": np.exp(a + b), "c": np.round(2 * (c - a)), "d": d}
    )


def test_a_frame_a_file_and_an_array_give_one_model(data, tmp_path):
    data.to_csv(tmp_path / "data.csv", index=False)
    model = pc.fit(data, x="x", columns=["b", "a"], **QUICK)
    assert model.names == ("b", "a")
    from_file = pc.fit(tmp_path / "data.csv", x="x", columns=["b", "a"], **QUICK)
    from_array = pc.fit(data[["b", "a"]].to_numpy(), x=data.x, columns=["b", "a"], **QUICK)
    np.testing.assert_array_equal(from_array.log_prob(data), model.log_prob(data))
    np.testing.assert_allclose(from_file.log_prob(tmp_path / "data.csv"), model.log_prob(data))


def test_one_column_is_its_margin(data):
    model = pc.fit(data[["x", "a"]], x="x")
    np.testing.assert_allclose(
        model.log_prob(data), pc.fit_margin(data.a, data.x).log_prob(data.a, data.x)
    )
    assert model.summary()["first"].tolist() == ["a"]
    assert model.sample(0.5, n=3).shape == (3, 1) and len(model.decode(data.a)) == len(data)


def test_true_edges_are_found_with_a_tenth_of_the_cells_blank(data):
    gaps = np.random.default_rng(1).random(data.shape) < [0, 0.1, 0.1, 0.1, 0.1]
    edges = pc.fit(data.mask(gaps), x="x", **QUICK).vine.edges
    assert {frozenset(pair) for pair in zip(edges["first"], edges["second"], strict=True)} == {
        frozenset("ab"),
        frozenset("ac"),
    }


def test_methods_and_kinds_are_chosen_by_column(data):
    model = pc.fit(data, x="x", margins={"D": "ranks"}, kinds={"c": "discrete"}, max_trees=0)
    table = model.margin_summary()
    assert table.method.tolist() == ["fastkde"] * 3 + ["ranks"]
    assert table.kind.tolist() == ["continuous", "continuous", "discrete", "continuous"]


def test_a_constant_column_is_left_out_unless_it_was_asked_for(data):
    data["flat"] = 2.5
    with pytest.warns(pc.CopulaWarning, match="Left out 'flat'"):
        assert "flat" not in pc.fit(data, x="x", max_trees=0).names
    with pytest.raises(ValueError, match="'flat' is constant"):
        pc.fit(data, x="x", columns=["a", "flat"])


@pytest.mark.parametrize("copy", [lambda t: t.c, lambda t: -np.exp(t.b)])
def test_copies_of_a_column_are_named(data, copy):
    with pytest.raises(ValueError, match="'[bc]' and 'copy' are identical"):
        pc.fit(data.assign(b=data.b.rank() / 1000).assign(copy=copy), x="x")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_tree": 1}, TypeError, "Did you mean 'max_trees'"),
        ({"max_trees": -1}, ValueError, "max_trees"),
        ({"families": ["gausian"]}, ValueError, "gausian"),
        ({"order": ["z"]}, ValueError, "no variable 'z'"),
        ({"kernel": "box"}, ValueError, "box"),
        ({"workers": 0}, ValueError, "workers"),
        ({"blocks": 3, "folds": 4}, ValueError, "folds=4"),
        ({"margins": "kde"}, ValueError, "'kde'"),
        ({"margins": {"z": "ranks"}}, ValueError, "margins names a column"),
        ({"kinds": {"d": "counts"}}, ValueError, "'d' cannot be of kind"),
        ({"kinds": ["counts"]}, ValueError, "dict by column"),
    ],
)
def test_bad_options_fail_before_any_margin_is_fitted(data, monkeypatch, options, error, message):
    monkeypatch.setattr(fitting.MarginJob, "__call__", None)
    with pytest.raises(error, match=message):
        pc.fit(data, x="x", **options)
