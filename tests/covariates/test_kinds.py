"""What is particular to each kind of x, and bad input."""

import datetime

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import torch

from pyrocopula import CopulaWarning
from pyrocopula.covariates import basis_from_state, infer_basis, missing_x

pytestmark = pytest.mark.filterwarnings("error")
X = np.linspace(0, 10, 50)


def test_no_x_is_one_node_for_every_row():
    basis = basis_from_state(infer_basis(None).to_state())
    assert basis.interpolate(np.array([7.0]), basis.encode(None, rows=3)).tolist() == [7] * 3
    assert basis.encode(X).shape == (50, 1)
    assert basis.bins(basis.encode(X), 8).tolist() == [0] * 50


@pytest.mark.parametrize("convert", [list, torch.tensor, pd.Series, pd.DataFrame, pd.Index])
def test_every_container_gives_the_same_positions(convert):
    np.testing.assert_allclose(infer_basis(convert(X)).encode(convert(X))[:, 0], X / 10)


def test_few_distinct_values_are_the_support_with_their_shares():
    basis = infer_basis([70, 7, 7, 0])
    assert basis.decode(basis.support).tolist() == [0, 7, 70]
    assert basis.mass.tolist() == [0.25, 0.5, 0.25]


@pytest.mark.parametrize("sizes", [(90, 10), (10, 90), (90, 5, 5), (5, 90, 5)])
def test_a_value_that_fills_most_rows_has_a_bin_of_its_own(sizes):
    x = np.repeat(np.arange(len(sizes)), sizes)
    basis = infer_basis(x)
    bins = basis.bins(basis.encode(x), 8)
    assert set(x[bins == bins[x == np.argmax(sizes)][0]]) == {np.argmax(sizes)}


def test_bins_of_distinct_values_have_equal_counts():
    x = np.random.default_rng(0).lognormal(size=(800, 2))
    for values in (x[:, 0], x):
        basis = infer_basis(values)
        assert np.bincount(basis.bins(basis.encode(values), 8)).tolist() == [100] * 8


def test_beyond_the_range_is_the_edge_with_a_warning():
    basis = infer_basis(pd.Series(X, name="position"))
    with pytest.warns(CopulaWarning, match=r"2 values of position.*0\.0 to 10\.0"):
        assert basis.encode([-1, 5, 99])[:, 0].tolist() == [0, 0.5, 1]


def test_a_plane_interpolates_a_bilinear_function_exactly():
    x = pd.DataFrame(np.random.default_rng(0).random((50, 2)), columns=["east", "north"])
    basis = infer_basis(x)
    positions = basis.encode(x)
    got = basis.interpolate(basis.nodes.prod(axis=1) + basis.nodes[:, 0], positions)
    np.testing.assert_allclose(got, positions.prod(axis=1) + positions[:, 0])
    np.testing.assert_array_equal(basis.encode(x[["north", "east"]]), positions)


def test_a_circle_joins_its_ends():
    basis = infer_basis(X, period=10)
    values = np.random.default_rng(0).normal(size=basis.size)
    got = basis.interpolate(values, basis.encode([0, 10, -10, 10 - 1e-9, -1e-20]))
    np.testing.assert_allclose(got, values[0], atol=1e-6)
    assert basis.distances()[0][0, -1] == pytest.approx(basis.distances()[0][0, 1])


@pytest.mark.parametrize(
    "zone", ["Asia/Tokyo", dateutil.tz.gettz("Asia/Tokyo"), dateutil.tz.tzoffset(None, 9 * 3600)]
)
def test_times_without_a_zone_are_taken_in_the_models_zone(zone):
    if pd.__version__ < "3" and isinstance(zone, dateutil.tz.tzfile):
        pytest.skip("pandas 2 cannot build dates in a zone from a slim tz file")
    basis = infer_basis(pd.date_range("2024-01-01", periods=3, tz=zone))
    for noon in ("2024-01-01 12:00", "2024-01-01 03:00Z", datetime.datetime(2024, 1, 1, 12)):
        assert basis.encode(noon).item() == 0.25
    assert basis.decode(basis.nodes)[0] == pd.Timestamp("2023-12-31 15:00Z")


def test_a_time_that_the_clocks_skip_is_explained():
    basis = infer_basis(pd.date_range("2024-03-30", periods=3, tz="Europe/Paris"))
    with pytest.raises(ValueError, match="offset"):
        basis.encode("2024-03-31 02:30")


def test_python_dates_and_periods_are_dates():
    for x in (
        [datetime.date(2024, 1, day) for day in (1, 2, 3)],
        pd.period_range("2024-01-01", periods=3, freq="D"),
    ):
        assert infer_basis(x).encode(x)[:, 0].tolist() == [0, 0.5, 1]
        assert infer_basis(x).encode("2024-01-02").item() == 0.5


def test_labels_keep_a_categoricals_order_and_accept_their_text():
    basis = infer_basis(pd.Series(pd.Categorical([1, 3], categories=[3, 2, 1])))
    assert basis.labels == (3, 1)
    np.testing.assert_array_equal(basis.encode(["1", "3"]), basis.encode([1, 3]))


def test_missing_x_marks_a_row_with_any_gap():
    assert missing_x([[1, np.nan], [1, 2]]).tolist() == [True, False]
    assert missing_x(pd.Series(["a", None])).tolist() == [False, True]
    assert missing_x(pd.to_datetime([None, "2024-01-01"])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.ones(5), {}, "one value only"),
        (["a", "a"], {}, "one value only"),
        ([0, 360], {"period": 360}, "one value only"),
        (np.column_stack([X, X * 0]), {}, "'x2'.*one value only"),
        ([], {}, "empty"),
        ([0, 1, np.inf], {}, "row 2"),
        ([-1e308, 1e308], {}, "range"),
        (np.ones((5, 3)), {}, "one or two columns"),
        (np.ones((5, 2, 2)), {}, "shape"),
        (X * 1j, {}, "must hold numbers"),
        (pd.DataFrame({"a": [1, 2], "b": ["p", "q"]}), {}, "must hold numbers"),
        ([f"s{i}" for i in range(300)], {}, "300 different labels"),
        (None, {"period": 1}, "no x"),
        (X, {"period": -1}, "positive"),
        (X, {"period": "day"}, "positive"),
        (["a", "b"], {"period": 1}, "must hold numbers"),
        (X, {"grid_size": 2}, "from 4 to 1024"),
        (np.column_stack([X, X]), {"grid_size": 128}, "from 4 to 64"),
    ],
)
def test_a_bad_x_names_its_cause(x, options, message):
    with pytest.raises(ValueError, match=message):
        infer_basis(x, **options)


@pytest.mark.parametrize(
    ("trained", "x", "message"),
    [
        (X, "far", "must hold numbers"),
        (X, np.ones((3, 2)), "shape"),
        (X, pd.date_range("2024", periods=2, tz="UTC"), "must hold numbers"),
        (np.column_stack([X, X]), X, "shape"),
        (pd.date_range("2024", periods=3), 5.0, "not numbers"),
        (pd.date_range("2024", periods=3), "soon", "dates or times"),
        (pd.date_range("2024", periods=3), [pd.NaT], "missing"),
        (["a", "b"], ["a", "c"], "'c' in row 1.*'a', 'b'"),
    ],
)
def test_an_x_of_another_kind_is_refused(trained, x, message):
    with pytest.raises(ValueError, match=message):
        infer_basis(trained).encode(x)


@pytest.mark.parametrize(
    "change",
    [
        {"shape": [10**9]},
        {"shape": [1]},
        {"shape": [8.5]},
        {"mass": np.ones(3)},
        {"names": []},
        {"high": [0.0]},
        {"support": np.full((50, 1), np.nan)},
        {"clock": "Nowhere/Land"},
    ],
)
def test_a_malformed_state_is_refused(change):
    with pytest.raises((ValueError, LookupError, TypeError)):
        basis_from_state(infer_basis(X).to_state() | change)
