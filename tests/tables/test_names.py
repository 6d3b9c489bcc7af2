import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyrocopula import limits, read_table
from pyrocopula.tables.names import find_column, safe_file_name, write_csv


def written(table):
    stream = io.StringIO(newline="")
    write_csv(table, stream)
    return list(csv.reader(io.StringIO(stream.getvalue(), newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "＝1", "'=1"])
def test_text_never_becomes_a_formula(text):
    table = pd.DataFrame({text: [text], "b": pd.Categorical([text]), "c": [(text,)]})
    table.index = pd.Index([text], name="i")
    assert written(table) == [["i", f"'{text}", "b", "c"], [f"'{text}"] * 4]


def test_a_carriage_return_starts_no_new_row():
    assert written(pd.DataFrame({"a": ["b\r=1"]})) == [["a"], ["b\n=1"]]


def test_numbers_gaps_and_the_callers_table_are_left_alone():
    table = pd.DataFrame({"a": [-1.5, np.nan], "b": ["-3", "=x"]})
    assert written(table) == [["a", "b"], ["-1.5", "-3"], ["", "'=x"]]
    assert table["b"].tolist() == ["-3", "=x"]


def test_a_written_table_reads_back_with_its_own_names(tmp_path):
    table = pd.DataFrame({"=a": [0.1, -2.5], "ΔF, raw": ["+odor", "-odor"]})
    write_csv(table, tmp_path / "t.csv")
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.csv"), table)


@settings(derandomize=True, deadline=None, database=None)
@given(st.text(max_size=300) | st.sampled_from(["..", "../a", "NUL", "-rf", "", "é" * 200]))
def test_any_text_gives_one_short_plain_file_name(text):
    name = safe_file_name(text)
    assert re.fullmatch(r"\w[\w-]*", name) and name != "NUL"
    assert len(name.encode()) < 100


def test_different_names_keep_different_file_names():
    names = ["a/b", "a b", "a_b", "a.b", "x" * 100, "x" * 101]
    assert len(set(map(safe_file_name, names))) == len(names)
    assert safe_file_name("cell_01") == "cell_01"


def test_an_exact_name_wins_over_a_loose_one():
    assert find_column("x", ["X", "x", "x "]) == "x"
    assert find_column(" cell_a", ["Cell A", "b"]) == "Cell A"
    assert find_column("0", [0, 1]) == 0


@pytest.mark.parametrize(
    ("name", "available", "message"),
    [
        ("postion", ["trial", "Position"], "Did you mean 'Position'"),
        ("zzz", ["trial"], r"no column 'zzz'\. The columns are 'trial'"),
        ("ab", ["Ab", "AB"], "any of 'Ab', 'AB'"),
        ("a", ["a", "a"], "2 columns are named 'a'"),
    ],
)
def test_an_unclear_name_is_explained(name, available, message):
    with pytest.raises(ValueError, match=message):
        find_column(name, available)


def test_limits_lie_above_real_use_and_name_what_is_too_large():
    limits.check_size(1_000_000, 500)
    for rows, columns, what in [(10**8, 2, "rows"), (9, 10**4, "columns"), (10**7, 100, "cells")]:
        with pytest.raises(ValueError, match=f"{what}.*Use fewer"):
            limits.check_size(rows, columns)
