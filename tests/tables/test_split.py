import datetime
import re
import sys

import numpy as np
import pandas as pd
import psutil
import pytest
import torch

from pyrocopula import CopulaWarning, fit, limits
from pyrocopula.tables.split import split_table

pytestmark = pytest.mark.filterwarnings("error")
N = 40
UNEVEN = np.cumsum(np.arange(N) % 3 + 1)


@pytest.fixture
def data():
    values = np.random.default_rng(0).normal(size=(N, 3))
    return pd.DataFrame(values, columns=["position", "a", "b"], index=np.arange(N) + 100)


def x_of(values, name="when"):
    return split_table({name: values, "a": np.ones(len(values))}, name, columns=["a"]).x


def test_names_pick_x_and_groups_whatever_their_case(data):
    before = data.assign(Trial=np.arange(N) // 4)
    given = before.copy()
    values, x, groups, *_ = split_table(given, "POSITION ", "trial")
    pd.testing.assert_frame_equal(values, data[["a", "b"]])
    pd.testing.assert_series_equal(x, data["position"])
    np.testing.assert_array_equal(groups, before["Trial"])
    values.iloc[0] = 9
    pd.testing.assert_frame_equal(given, before)


@pytest.mark.parametrize("convert", [np.array, torch.tensor, np.ndarray.tolist, np.ma.array])
def test_arrays_tensors_and_lists_give_the_same_table(data, convert):
    array = data.to_numpy()
    values, x, groups, *_ = split_table(convert(array[:, 1:]), convert(array[:, 0]), [0, 1] * 20)
    assert list(values) == ["y1", "y2"] and x.name == "x"
    np.testing.assert_array_equal(np.column_stack([x, values]), array)
    assert groups.tolist() == [0, 1] * 20


def test_a_dict_a_series_and_a_file_are_tables_too(data, tmp_path):
    data = data.reset_index(drop=True)
    data.to_csv(tmp_path / "t.csv", index=False)
    for source in (
        data.to_dict("list"),
        dict(data.items()),
        tmp_path / "t.csv",
        data.to_records(False),
    ):
        pd.testing.assert_frame_equal(split_table(source, "position").values, data[["a", "b"]])
    pd.testing.assert_frame_equal(split_table(data["a"]).values, data[["a"]])


def test_columns_name_or_pick_those_of_an_array():
    array = np.arange(6.0).reshape(2, 3)
    assert list(split_table(array, columns=["p", "q", "r"]).values) == ["p", "q", "r"]
    assert split_table(array, columns=[2, 0]).values.to_dict("list") == {"y3": [2, 5], "y1": [0, 3]}


def test_x_may_be_two_columns_the_index_or_one_value(data):
    pd.testing.assert_frame_equal(split_table(data, ["b", "a"]).x, data[["b", "a"]])
    assert list(split_table(data[["a"]], np.ones((N, 2))).x) == ["x1", "x2"]
    assert split_table(data.set_index("position"), "position").x.tolist() == list(data["position"])
    assert split_table(data, "index").x.tolist() == list(data.index)
    assert split_table(data, 2.5).x.tolist() == [2.5] * N
    assert split_table(data[:2], ["left", "right"]).x.tolist() == ["left", "right"]


def test_rows_with_no_x_go_with_a_count_and_other_gaps_stay(data):
    data.loc[[103, 107], "position"] = np.nan
    data.loc[105, "a"] = np.nan
    with pytest.warns(CopulaWarning, match="2 of 40 rows.*row 103"):
        values, x, groups, *_ = split_table(data, "position", data.index.to_numpy() * 2)
    pd.testing.assert_frame_equal(values, data.drop([103, 107])[["a", "b"]])
    assert x.index.equals(values.index) and list(groups) == list(values.index * 2)


@pytest.mark.parametrize(
    ("name", "column", "reason"),
    [
        ("odor", ["a", "b"] * 20, "text"),
        ("day", pd.date_range("2024", periods=N), "dates"),
        ("blank", np.nan, "empty"),
        ("n", np.arange(N), "index-like"),
        ("seconds", np.arange(N) / 30, "index-like"),
        ("lap", np.arange(N) // 4, "index-like"),
        ("step", np.arange(N) % 20, "index-like"),
        *(
            (name, UNEVEN / 7, "index-like")
            for name in ("Time(s)", "time.s", "t [ms]", "TimeStamp")
        ),
        *((name, UNEVEN, "index-like") for name in ("X", "...1", "Unnamed: 0.1")),
        ("mouse_id", [7, 3] * 20, "index-like"),
    ],
)
def test_what_is_not_a_measurement_is_left_out_and_named(data, name, column, reason):
    with pytest.warns(CopulaWarning, match=rf"'{re.escape(name)}' \({reason}\)"):
        assert list(split_table(data.assign(**{name: column}), "position").values) == ["a", "b"]


def test_counts_flags_and_sorted_measurements_are_not_index_like(data):
    counts = np.random.default_rng(1).poisson(1, N)
    data = data.assign(
        a=np.sort(data["a"]), counts=counts, rare=np.arange(N) > 37, flip=[0, 1] * 20
    )
    assert list(split_table(data).values) == list(data)


def test_a_column_passed_as_x_is_not_also_a_variable(data):
    with pytest.warns(CopulaWarning, match="'position' .the same as x"):
        assert list(split_table(data, data["position"].to_numpy()).values) == ["a", "b"]


def test_x_in_another_order_than_the_rows_is_matched_by_label(data):
    with pytest.warns(CopulaWarning, match="matched by label"):
        assert split_table(data[["a"]], data["position"][::-1]).x.equals(data["position"])


@pytest.mark.parametrize(
    "column",
    [
        pd.array([True, False, None]),
        [True, False, None],
        ["Yes", "no", ""],
        ["TRUE", "false", "NA"],
        pd.array([1, 0, None], dtype="Int64"),
        pd.Categorical([1, 0, None]),
        ["1", " 0.0", "-"],
    ],
)
def test_booleans_and_nullable_columns_become_floats_with_gaps(column):
    np.testing.assert_array_equal(split_table({"a": column}).values["a"], [1.0, 0.0, np.nan])


@pytest.mark.parametrize("columns", [None, ["a"]])
@pytest.mark.parametrize("name", ["a", "position"])
@pytest.mark.parametrize("cell", ["oops", np.inf])
def test_a_bad_cell_is_reported_with_its_column_and_row(data, columns, name, cell):
    data = data.astype(object)
    data.loc[117, name] = cell
    with pytest.raises(ValueError, match=f"'{name}'.*'{cell}' in row 117"):
        split_table(data, "position", columns=columns)


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (["2024-01-31", "2024-02-01 10:30"], ["2024-01-31 00:00", "2024-02-01 10:30"]),
        (["13/01/2024 9:05", "01/02/2024 10:00"], ["2024-01-13 09:05", "2024-02-01 10:00"]),
        (["1/13/24 9:05 PM", "1/2/99 9:05 AM"], ["2024-01-13 21:05", "1999-01-02 09:05"]),
        (["01.02.2024", "02.02.2024"], ["2024-02-01", "2024-02-02"]),
        (["Jan 5, 2024", "5-Feb-24"], ["2024-01-05", "2024-02-05"]),
        (["2024-01", "2024-02"], ["2024-01-01", "2024-02-01"]),
        ([20240131, 20240201], ["2024-01-31", "2024-02-01"]),
        ([datetime.date(2024, 1, d) for d in (1, 2)], ["2024-01-01", "2024-01-02"]),
        (pd.period_range("2024-01", periods=2, freq="M").array, ["2024-01-01", "2024-02-01"]),
        (
            ["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"],
            ["2024-03-31 00:00Z", "2024-03-31 01:00Z"],
        ),
    ],
)
def test_dates_in_x_are_parsed(cells, wanted):
    assert x_of(pd.Series(cells), "date").tolist() == [pd.Timestamp(text) for text in wanted]


@pytest.mark.parametrize("cells", [["2024-01-31", None], ["31/01/2024", None], ["31 Jan 24", "-"]])
def test_a_gap_among_dates_stays_a_gap(cells):
    with pytest.warns(CopulaWarning, match="1 of 2 rows, which have no x"):
        assert x_of(cells).tolist() == [pd.Timestamp("2024-01-31")]


def test_clock_times_in_x_become_durations():
    x = x_of(["00:00:01.5", "1:30", datetime.time(2)])
    assert x.dt.total_seconds().tolist() == [1.5, 5400, 7200]


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-01-30", "soon", "2024-01-31"],
        ["2024/01/30", "9999/12/31 23:59:59.123456789", "2024/01/31"],
        ["2024-01-30", "now", "2024-01-31"],
        ["2024-01-30", "2024-02-30", "2024-01-31"],
        ["13/01/2024", "01/14/2024", "15/01/2024"],
        ["2024-01-30 10:00Z", "2024-01-30 11:00", "2024-01-30 12:00Z"],
    ],
)
def test_a_bad_date_is_reported_with_its_row(cells):
    with pytest.raises(ValueError, match=f"'{cells[1]}' in row 1"):
        x_of(cells)


def test_labels_in_x_stay_labels():
    assert x_of([" May", "None", "May"]).tolist() == ["May", "None", "May"]
    assert x_of(pd.Categorical([1, 2])).dtype == "category"
    assert x_of([True, False]).dtype == bool
    with pytest.warns(CopulaWarning, match="3 unordered labels.*'control'"):
        assert x_of([10.0, 20.0, "control"] * 5).tolist() == ["10", "20", "control"] * 5


def test_an_x_that_was_probably_meant_otherwise_is_doubted():
    with pytest.warns(CopulaWarning, match="20 unordered labels.*'0 cm'"):
        x_of([f"{i} cm" for i in range(20)])
    with pytest.warns(CopulaWarning, match="day numbers"):
        x_of([45000, 45001], "Date")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": "postion"}, "Did you mean 'position'"),
        ({"x": ["a", "A"]}, "'a' twice"),
        ({"x": np.ones(3)}, "3 values but the data has 40 rows"),
        ({"x": np.full(N, np.nan)}, "missing in every row"),
        ({"groups": [1, 2, 3]}, "groups has 3 values"),
        ({"groups": 5}, "groups must be"),
        ({"groups": [None] + [1] * 39}, "gap.*row 100"),
        ({"x": "a", "columns": ["a"]}, "'a' is x"),
        ({"columns": ["a", "A"]}, "'a' twice"),
        ({"columns": []}, "columns is empty"),
        ({"x": ["a", "b"], "groups": "position"}, "no column of measurements"),
    ],
)
def test_bad_arguments_name_their_cause(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        split_table(data, **arguments)


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        (pd.DataFrame([[1.5, 2.5]], columns=["a", "a"]), None, "named 'a'"),
        (pd.DataFrame([[1.5, 2.5]], columns=[1, "1"]), None, "named '1'"),
        (pd.DataFrame({"a": []}), None, "empty"),
        ({}, None, "empty"),
        ({"a": ["x", "y"]}, ["a"], "does not hold numbers"),
        ({"a": pd.date_range("2024", periods=2)}, ["a"], "does not hold numbers"),
        ({"a": [1, 2], "b": [1]}, None, "'a' has 2, 'b' has 1"),
        (np.ones((2, 2)) * 1j, None, "does not hold numbers"),
        (np.ones((2, 2, 2)), None, r"shape \(2, 2, 2\)"),
        (np.ones((2, 3)), ["a", "b"], "3 columns"),
        (np.broadcast_to(0.0, (limits.MAX_ROWS + 1, 2)), None, "the limit"),
        ([[1, 2], [3]], None, "differ in length"),
        (None, None, "not NoneType"),
    ],
)
def test_bad_tables_name_their_cause(table, columns, message):
    with pytest.raises(ValueError, match=message):
        split_table(table, columns=columns)


def test_the_spelling_of_a_name_does_not_change_how_its_ties_are_spread():
    counts = np.random.default_rng(0).poisson(2, 200)
    tables = ({name: counts} for name in ("lick_count", "Lick Count"))
    first, second = (fit(table, margins="ranks").transform(table) for table in tables)
    np.testing.assert_array_equal(first, second)


@pytest.mark.skipif(sys.platform != "linux", reason="memory limits are read only on Linux")
def test_a_table_too_large_for_the_memory_limit_is_refused(monkeypatch):
    limit = psutil.Process().memory_info().vms + 10**8
    monkeypatch.setattr("resource.getrlimit", lambda _: (limit, limit))
    with pytest.raises(ValueError, match="needs about 0.57 GB"):
        fit(np.random.default_rng(0).random((500_000, 3)))


def test_the_real_recordings_split_as_their_notes_say(data_dir):
    with pytest.warns(CopulaWarning, match=r"'trial' \(index-like\); 'odor' \(text\)"):
        assert split_table(data_dir / "odor_calcium.csv.gz", "frame").values.shape == (8520, 49)
    with pytest.warns(CopulaWarning, match="17 of 20,000 rows"):
        spikes = split_table(data_dir / "head_direction_spikes.csv.gz", "angle")
    assert spikes.values.shape == (19983, 62)
