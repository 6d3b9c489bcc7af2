"""A table saved in any ordinary way reads as the clean one, or the message names the cause."""

import bz2
import gzip
import io
import lzma
import re
import sys
import unicodedata
import warnings
import zipfile
from contextlib import nullcontext

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pyrocopula import CopulaWarning, fit, limits, read_table
from pyrocopula.tables.split import split_table

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "day,odor,rate,power,spikes,licked\n"
BODY = """\
2024-01-30,café,-0.25,1250.5,3,True
2024-01-31,lemon oil,1.5,980.25,1,False
2024-02-01,café,,2100.75,2,True
2024-02-02,None,2.125,3400.5,7,False
2024-02-03,café,-1.75,1000.5,4,False
2024-02-04,None,0.5,15.5,5,True
"""
CSV = HEADER + BODY
CLEAN = pd.DataFrame(
    {
        "day": pd.date_range("2024-01-30", periods=6),
        "odor": ["café", "lemon oil", "café", "None", "café", "None"],
        "rate": [-0.25, 1.5, np.nan, 2.125, -1.75, 0.5],
        "power": [1250.5, 980.25, 2100.75, 3400.5, 1000.5, 15.5],
        "spikes": [3, 1, 2, 7, 4, 5],
        "licked": [True, False, True, False, False, True],
    }
)
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
ROWS = [list(CLEAN), *CLEAN.astype(object).where(CLEAN.notna(), None).to_numpy().tolist()]


def dates(form):
    return re.sub(r"(\d{4})-(\d\d)-(\d\d)", form, CSV)


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def npz(**arrays):
    content = io.BytesIO()
    np.savez(content, **arrays)
    return content.getvalue()


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "t.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def assert_clean(table):
    assert [dtype.kind for dtype in table.dtypes] == list("MOffib")
    pd.testing.assert_frame_equal(table, CLEAN, check_dtype=False)


SAME = {
    "clean": CSV,
    "windows": CSV.replace("\n", "\r\n"),
    "old mac": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "empty rows": "\n" + HEADER + "\n" + BODY.replace("True\n", "True\n,,,,,\n   \n") + "\n\n",
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "semicolons": CSV.replace(",", ";"),
    "declared separator": "sep=:\n" + CSV.replace(",", ":"),
    "stray spaces": CSV.replace(",", " , "),
    "no-break spaces": CSV.replace(",", "\u00a0,"),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CSV),
    "trailing separator": CSV.replace("\n", ",\n"),
    "trailing separator below the header": HEADER + BODY.replace("\n", ",\n"),
    "comments": "# rig: 2, left\n# rate: 30\n" + CSV,
    "commented header": "# " + CSV,
    "code fence": f"```csv\n{CSV}```",
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CSV),
    "thousands commas": re.sub(r"(\d)(\d{3}\.\d+)", r'"\1,\2"', CSV),
    "thousands points": re.sub(r"(\d)(\d{3},)", r"\1.\2", EUROPEAN),
    "thousands spaces": re.sub(r"(\d)(\d{3},)", "\\1\u202f\\2", EUROPEAN),
    "typographic minus": CSV.replace(",-", ",−"),
    "brackets": re.sub(r",-([\d.]+)", r",(\1)", CSV),
    "trailing minus": re.sub(r",-([\d.]+)", r",\1-", CSV),
    "percent and currency": CSV.replace("-0.25", "-25%").replace("980.25", "$980.25"),
    "wide digits": CSV.replace("980", "９８０"),
    "whole numbers with a point": re.sub(r",(\d),", r",\1.0,", CSV),
    "capital booleans": CSV.replace("True", "TRUE").replace("False", "false"),
    **{f"gap {word}": CSV.replace(",,", f",{word},") for word in ("NA", "#N/A", "-", "null")},
    "separate accents": unicodedata.normalize("NFD", CSV),
    "padding": CSV.replace("oil", "oil\0\0"),
    "day first": dates(r"\3/\2/\1"),
    "month first": dates(r"\2/\3/24"),
    "dotted dates": dates(r"\3.\2.\1"),
    "slashed dates": dates(r"\1/\2/\3"),
    "month names": dates(r"\3 \2 \1").replace(" 01 ", " Jan ").replace(" 02 ", " February "),
    **{code: CSV.encode(code) for code in ("utf-8-sig", "utf-16", "utf-32")},
    "end-of-file mark": CSV + "\x1a",
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "bzip2": bz2.compress(CSV.encode(), 1),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped(table=CSV),
    "parquet": CLEAN.to_parquet(),
    "npz": npz(**{name: np.array(CLEAN[name], str if name == "odor" else None) for name in CLEAN}),
    "workbook": workbook(data=ROWS),
    "offset in a workbook": workbook(data=[[], *([None, *row] for row in ROWS), []]),
    "notes sheet first": workbook(notes=[["Rig", 2], ["Read me"]], data=ROWS),
    "workbook of text": workbook(data=[line.split(";") for line in EUROPEAN.splitlines()]),
}
NOTED = {
    "title": ("Session 4,,,,,\n\n" + CSV, r"row 1 \('Session 4'\)"),
    "export details": ("Rate,30\nMouse,m7\n" + CSV, "row 1 .* row 2"),
    "group names": ("When,What,Cell,Cell,Cell,Mouse\n" + CSV, "row 1"),
    "units": (HEADER + "(UTC),-,Hz,mV,counts,[bool]\n" + BODY, "row 2"),
    "units of 1": (HEADER + "-,-,Hz,mV,1,1\n" + BODY, "row 2"),
    "name of the index": (HEADER + "Date,,,,,\n" + BODY, "row 2"),
    "totals": (CSV + "Total,,2.125,8748,22,\n", "row 8"),
    "totals in another language": (CSV + "Gesamt,,2.125,8748,22,\n", "row 8"),
    "footnote": (CSV + "\nSource: rig 2\n", "row 9"),
    "windows code page": (CSV.encode("cp1252"), "cp1252"),
    "utf-16 with no mark": (CSV.encode("utf-16-be"), "cp1252.*encoding="),
    "title in a workbook": (workbook(data=[["Session 4"], [], *ROWS]), "row 1"),
    "two tables": (workbook(a=ROWS, b=ROWS[:5]), "sheets 'a', 'b'"),
}


@pytest.mark.parametrize("name", SAME)
def test_other_spellings_give_the_clean_table(save, name):
    assert_clean(read_table(save(SAME[name])))


@pytest.mark.parametrize("name", NOTED)
def test_what_is_skipped_or_guessed_is_said(save, name):
    content, message = NOTED[name]
    with pytest.warns(CopulaWarning, match=message):
        assert_clean(read_table(save(content)))


REFUSED = {
    "empty": ("", "t.csv is empty"),
    "header only": (HEADER, "no rows of data"),
    "long row": (CSV.replace("980.25", "980,25"), "Row 3 of t.csv has 7 cells"),
    "unquoted decimal commas": ("a,b\n1,5,2,5\n3,5,4,5\n", "Row 2 of t.csv has 4 cells"),
    "open quote": (CSV.replace("2024-02-03", '"2024-02-03'), "quote in row 6"),
    "binary": (bytes(range(256)), "not a table"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(99), r"\.xls"),
    "several files": (zipped(a=CSV, b=CSV), "zip of 'a', 'b'"),
    "pickle": (npz(a=np.array([None, 1])), "'a'.*Python objects"),
    **{f"cut {k}": (SAME[k][:-20], "damaged") for k in ("gzip", "parquet", "workbook", "npz")},
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_cause(save, name):
    content, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        read_table(save(content))


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("a\n1,5\n2\n", {"a": [1.5, 2]}),
        ("my rate\n1.5\n2\n", {"my rate": [1.5, 2]}),
        ("who\nAnn Lee\nBo Li\n", {"who": ["Ann Lee", "Bo Li"]}),
        ("a b\n  1.5   2\n-3.5  4 \n", {"a": [1.5, -3.5], "b": [2, 4]}),
        ("# a b\n1.5 2\n3.5 4\n", {"a": [1.5, 3.5], "b": [2, 4]}),
        ("t,405,470\n0,1.5,2\n1,2.5,4\n", {"t": [0, 1], "405": [1.5, 2.5], "470": [2, 4]}),
        ("a\tb\n0.5\t1.5\n2,5\t2\n1.234\t3\n", {"a": [0.5, 2.5, 1.234], "b": [1.5, 2, 3]}),
        ('"a" "b"\n"1" 5.5 2\n"2" 6.5 4\n', {"Unnamed: 0": [1, 2], "a": [5.5, 6.5], "b": [2, 4]}),
        ("a,b\nx;y,1\nz;w,2\n", {"a": ["x;y", "z;w"], "b": [1, 2]}),
        ("a;b\n0,5;1.234\n1,5;987\n", {"a": [0.5, 1.5], "b": [1234, 987]}),
        ('a,b\n0.5,"1,234"\n1.5,987\n', {"a": [0.5, 1.5], "b": [1234, 987]}),
        ("a,b\nx,1\nmean,2\ny,3\nmean,4\n", {"a": ["x", "mean", "y", "mean"], "b": [1, 2, 3, 4]}),
        ('"a\nb",c\n1,2\n3,4\n', {"a\nb": [1, 3], "c": [2, 4]}),
        ("a b\n1,5 2,5\n3,5 4\n", {"a": [1.5, 3.5], "b": [2.5, 4]}),
        ("o b\nx 2,5\ny 4,5\n", {"o": ["x", "y"], "b": [2.5, 4.5]}),
        (',"a\nb",c\nx,1,2\ny,3,4\n', {"Unnamed: 0": ["x", "y"], "a\nb": [1, 3], "c": [2, 4]}),
        ("a,b,\n1,2,3\n4,5,6\n", {"a": [1, 4], "b": [2, 5], "Unnamed: 2": [3, 6]}),
        ("s,a\nAL,\nAK,1\nAZ,2\n", {"s": ["AL", "AK", "AZ"], "a": [np.nan, 1, 2]}),
        ("# by rig 2\nrate\n1,5\n2,5\n", {"rate": [1.5, 2.5]}),
        ("a,b\nyes,no\nno,no\n", {"a": ["yes", "no"], "b": ["no", "no"]}),
        ("a,b\nx,NA\ny,1\ny,2\n", {"a": ["x", "y", "y"], "b": [np.nan, 1, 2]}),
    ],
)
def test_small_layouts_keep_every_row_under_its_name(save, text, wanted):
    pd.testing.assert_frame_equal(read_table(save(text)), pd.DataFrame(wanted))


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_come_back_under_any_separator_and_decimal_mark(save, seed):
    rng = np.random.default_rng(seed)
    rows, width = rng.choice([12, 150]), rng.choice([2, 3, 6, 60])
    names = [f"{rng.choice(['c', 'cell ', 'ΔF (a.u.) ', 'rate, Hz '])}{k}" for k in range(width)]
    values = rng.normal(size=(rows, width)) * 10.0 ** rng.integers(4, size=width)
    frame = pd.DataFrame(values.round(rng.choice([1, 2, 5])), columns=names)
    if rng.random() < 0.5:
        frame.insert(0, "when", pd.date_range("2024", periods=rows, freq=rng.choice(["h", "D"])))
    if rng.random() < 0.5:
        frame["odor"] = rng.choice(["lemon oil", "mint", "air, dry"], rows)
    separator = rng.choice(list(",;\t| "))
    mark = "." if separator == "," else rng.choice([".", ","])
    title = rng.choice(["", "# Session 4, left rig\n\n"])
    table = read_table(save(title + frame.to_csv(sep=separator, decimal=mark, index=False)))
    pd.testing.assert_frame_equal(table, frame, check_dtype=False)


@pytest.mark.parametrize("inner", [["AAPL", "KO"], [0, 1], [405, 470]])
@pytest.mark.parametrize("names", [(None, None), ("Price", "Ticker")])
@pytest.mark.parametrize("index", [None, "Date"])
@pytest.mark.parametrize("form", ["to_csv", "to_excel"])
def test_a_header_of_several_rows_is_joined_as_a_multiindex_is(save, inner, names, index, form):
    columns = pd.MultiIndex.from_product([["Close", "High"], inner], names=names)
    days = pd.date_range("2024-01-30", periods=6, name=index)
    frame, content = (
        pd.DataFrame(np.arange(24).reshape(6, 4) / 8 + 0.1, days, columns),
        io.BytesIO(),
    )
    getattr(frame, form)(content)
    table = read_table(save(content.getvalue()))
    assert list(table)[1:] == list(split_table(frame, columns=list(table)[1:]).values)
    assert index in (None, table.columns[0]) and table.iloc[:, 0].tolist() == list(days)
    np.testing.assert_allclose(table.iloc[:, 1:], frame)


DAYS = pd.date_range("2023-12-01", periods=40)
MONTHS = pd.date_range("2020-01-01", periods=14, freq="MS")


@pytest.mark.parametrize(
    ("days", "form", "warning"),
    [
        (pd.date_range("1969-01-31", periods=40), "%d %b %y", None),
        (pd.date_range("1968-12-01", periods=40), "%d %b %y", "either century"),
        (DAYS, "%d/%m/%y", None),
        (MONTHS, "%m.%Y", None),
        (MONTHS, "%m/%Y", None),
        (MONTHS, "%b-%Y", None),
        (DAYS, "%d%b%Y", None),
        (DAYS, "%A, %B %d, %Y", None),
        (pd.date_range("2014", periods=30, freq="h"), "%Y-%m-%d-%H", None),
        (DAYS.tz_localize("Etc/GMT-2"), "%Y-%m-%d %H:%M GMT+2", None),
        (DAYS.tz_localize("Etc/GMT+5"), "%a %b %d %Y %H:%M:%S GMT-0500 (EST)", None),
    ],
)
def test_dates_are_read_rightly_and_a_guess_is_named(save, days, form, warning):
    text = "when;rate\n" + "".join(f"{day:{form}};{k},5\n" for k, day in enumerate(days))
    with pytest.warns(CopulaWarning, match=warning) if warning else nullcontext():
        assert split_table(save(text), "when", columns="rate").x.tolist() == list(days)


@pytest.mark.parametrize("form", ["%y-%m-%d", "%y%m%d", "%d%m%Y", "day %j of %Y"])
def test_a_date_format_settles_any_form(save, form):
    path = save("when,rate\n" + "".join(f"{day:{form}},0.5\n" for day in DAYS))
    assert read_table(path, date_format=form)["when"].tolist() == list(DAYS)
    with pytest.raises(ValueError, match="No column"), warnings.catch_warnings(action="ignore"):
        read_table(save("a,b\n1,2\n3,4\n"), date_format=form)


def test_a_file_and_its_frames_give_one_model(save):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.random(200), "a": rng.normal(size=200).clip(0) / 3})
    path = save(frame.to_csv(index=False))
    pd.testing.assert_frame_equal(read_table(path), frame, check_exact=True)
    nudged = frame.assign(a=frame["a"] * (1 + 2e-16))
    first, second = (fit(data, "x").transform(data) for data in (path, nudged))
    np.testing.assert_allclose(first, second, atol=1e-8)


def test_a_file_with_no_header_loses_no_row(save):
    path = save("1,7\n2.5,3\n4,1\n")
    with pytest.warns(CopulaWarning, match="no header.*row 1 was read as data.*header_row="):
        assert read_table(path)["column_1"].tolist() == [1, 2.5, 4]
    assert len(read_table(path, header_row=0)) == 3
    assert list(read_table(path, header_row=1)) == ["1", "7"]


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("0,1\n0.5,2\n1.5,4\n", {"0": [0.5, 1.5], "1": [2, 4]}),
        ("0,1,2\n5,2,0\n1,4,0\n", {"0": [5, 1], "1": [2, 4], "2": [0, 0]}),
        (",0,1\n0,0.5,2\n1,1.5,4\n", {"Unnamed: 0": [0, 1], "0": [0.5, 1.5], "1": [2, 4]}),
    ],
)
def test_numbers_never_become_names_in_silence(save, text, wanted):
    with pytest.warns(CopulaWarning, match="row 1 was read as the names.*header_row="):
        pd.testing.assert_frame_equal(read_table(save(text)), pd.DataFrame(wanted))
    assert len(read_table(save(text), header_row=0)) == 3


def test_whole_numbers_that_could_be_names_are_asked_about(save):
    path = save("o,45,70\na,1.5,2\nb,2.5,4.5\n")
    with pytest.raises(ValueError, match="Row 1 .* names or data.*header_row=1 or 0"):
        read_table(path)
    assert read_table(path, header_row=1)["45"].tolist() == [1.5, 2.5]
    assert read_table(path, header_row=0)["column_2"].tolist() == [45, 1.5, 2.5]


@pytest.mark.parametrize("formats", ["5s\t15s\t20d\t14n", "%s\t%d\t%F\t%.1f", "chr\tint\t3rd\t1/s"])
def test_a_row_of_formats_is_not_data(save, formats):
    rows = "".join(f"USGS\t1646500\t2024-01-0{k}\t{k}.5\n" for k in range(1, 6))
    path = save(f"# Daily flow\n#\nagency\tsite\tday\tflow\n{formats}\n{rows}")
    with pytest.warns(CopulaWarning, match="Skipped row 4.*header_row="):
        table = read_table(path)
    assert list(table) == ["agency", "site", "day", "flow"]
    assert table["flow"].tolist() == [1.5, 2.5, 3.5, 4.5, 5.5] and table["day"].dtype.kind == "M"


@pytest.mark.parametrize("top", ["Mouse,m7\nt,dff\n", "t,dff\ns,mV\n", "t,dff\n5s,10d\n"])
def test_two_columns_keep_their_names_between_details_and_units(save, top):
    with pytest.warns(CopulaWarning, match="Skipped row"):
        table = read_table(save(top + "1,2.5\n2,3.5\n"))
    assert table.to_dict("list") == {"t": [1, 2], "dff": [2.5, 3.5]}


STATES = "state,a,b\nAL,1,10\nAK,2,30\nAZ,3,20\nCA,4,50\nSC,10,40\n"


@pytest.mark.parametrize("label", ["SD", "sem", "Total", "Sum", "mean", "Median"])
def test_a_label_alone_never_makes_a_row_a_summary(save, label):
    path, is_word = save(f"{STATES}{label},7,25\n"), label not in ("SD", "sem")
    if is_word:
        with pytest.raises(ValueError, match=f"Row 7 .*'{label}'.*last_row=6.*give 7"):
            read_table(path)
    table = read_table(path, last_row=7 if is_word else None)
    assert table.iloc[-1].tolist() == [label, 7, 25] and len(table) == 6


@pytest.mark.parametrize("excel", [False, True])
def test_the_first_and_last_rows_pick_one_table_of_two(save, excel):
    text = f"{STATES}Total,20,150\n\nt,u,v,w\n1,2,3,4\n5,6,7,8\n"
    path = save(workbook(data=[line.split(",") for line in text.splitlines()]) if excel else text)
    assert read_table(path, last_row=6)["a"].tolist() == [1, 2, 3, 4, 10]
    assert read_table(path, last_row=7)["a"].tolist() == [1, 2, 3, 4, 10, 20]
    assert read_table(path, header_row=9, last_row=99)["w"].tolist() == [4, 8]
    with pytest.raises(ValueError, match="last_row must be a whole number, 10 or more"):
        read_table(path, header_row=9, last_row=6)


@pytest.mark.parametrize(
    ("footer", "kept"),
    [
        ("SD,3.54,15.8\n", 5),
        ("Mean,4,30\nSD,3.2,14\nSource: a census\n", 5),
        ("Total,20,30\n", 5),
        (",20,150\n", 5),
        ("SD,7,25\nTotal,27,175\n", 6),
    ],
)
def test_rows_that_summarise_those_above_are_skipped(save, footer, kept):
    with pytest.warns(CopulaWarning, match=f"Skipped row {kept + 2} .*last_row="):
        assert read_table(save(STATES + footer))["a"].tolist() == [1, 2, 3, 4, 10, 7][:kept]


@pytest.mark.parametrize("form", ["%y-%m-%d", "%y/%m/%d", "%y.%m.%d"])
def test_a_year_that_could_come_first_is_asked_for(save, form):
    path = save("when,rate\n" + "".join(f"{day:{form}},0.5\n" for day in DAYS))
    with pytest.raises(ValueError, match="first or last.*in row 2.*date_format="):
        split_table(path, "when")


def test_a_row_that_is_cut_short_is_reported(save):
    with pytest.warns(CopulaWarning, match="fewer cells.*row 7"):
        assert np.isnan(read_table(save(CSV[:-10]))["spikes"].iloc[-1])


def test_a_lone_thousands_mark_is_never_guessed_in_silence(save):
    path = save('a,b\n"1,234",1\n987,2\n')
    with pytest.raises(ValueError, match="'1,234' in row 2 of t.csv.*decimal="):
        split_table(path)
    assert read_table(path, decimal=".")["a"].tolist() == [1234, 987]
    assert read_table(path, decimal=",")["a"].tolist() == [1.234, 987]
    with pytest.raises(ValueError, match=r"1\.234.*decimals or thousands.*decimal="):
        read_table(save("a;b\n1.234;1\n987;2\n"))
    with pytest.warns(CopulaWarning, match=r"1,234.*decimal='\.'"):
        assert read_table(save("a;b\n1,234;1\n987;2\n"))["a"].tolist() == [1.234, 987]
    with pytest.warns(CopulaWarning, match=r"2\.529"):
        read_table(save("a\tb\n2.529\t1\n987\t2\n"))


def test_an_unclear_order_of_day_and_month_is_asked_for(save):
    path = save("day,a\n01/02/2024,5\n02/02/2024,3\n")
    with pytest.raises(ValueError, match="day/month or month/day.*'01/02/2024' in row 2"):
        split_table(path, "day")
    assert read_table(path, day_first=True)["day"][0] == pd.Timestamp("2024-02-01")
    assert read_table(path, day_first=False)["day"][0] == pd.Timestamp("2024-01-02")


@pytest.mark.parametrize("cell", ["oops", "#DIV/0!", "about 3", "1.2.3", "10²"])
@pytest.mark.parametrize("row", [2, 3, 7])
@pytest.mark.parametrize("excel", [False, True])
def test_a_stray_word_is_reported_with_the_row_that_a_spreadsheet_shows(save, cell, row, excel):
    rows = [line.split(",")[1:4:2] for line in CSV.splitlines()]
    rows[row - 1][1] = cell
    rows.insert(1, [])
    path = save(workbook(data=rows) if excel else "\n".join("\t".join(r) for r in rows))
    with pytest.raises(ValueError, match=f"'power'.*{re.escape(repr(cell))} in row {row + 1} of"):
        split_table(path, "odor")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["положение", "скорость"]),
        ("cp932", ["位置", "そくど"]),
        ("cp1252", ["größe", "µV"]),
    ],
)
def test_a_code_page_is_windows_1252_unless_it_is_named(save, encoding, names):
    path = save((",".join(names) + "\n1,5\n2,3\n").encode(encoding))
    assert list(read_table(path, encoding=encoding)) == names
    with pytest.warns(CopulaWarning, match="read as cp1252.*encoding="):
        table = read_table(path)
    assert table.to_numpy().tolist() == [[1, 5], [2, 3]]
    assert (list(table) == names) == (encoding == "cp1252")


def test_text_in_no_expected_encoding_names_the_option(save):
    path = save("時間、秒,b\n1,5\n2,3\n".encode("cp932"))
    with pytest.raises(ValueError, match="not a table in UTF-8.*encoding="):
        read_table(path)
    with pytest.raises(ValueError, match="cannot be read as ascii"):
        read_table(path, encoding="ascii")


@pytest.mark.parametrize("name", ["ΔF, raw", "θ€", "µ", "位置", "coding: cp1252 é"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_unicode_is_never_taken_for_a_code_page(save, name, encoding):
    assert list(read_table(save(f'"{name}",b\n1,5\n2,3\n'.encode(encoding)))) == [name, "b"]


def test_a_sheet_can_be_chosen_by_name(save):
    path = save(workbook(first=ROWS[:4], Second=ROWS))
    assert_clean(read_table(path, sheet="second"))
    with pytest.raises(ValueError, match="no sheet 'third'.*'first', 'Second'"):
        read_table(path, sheet="third")


def test_matrices_in_an_npz_become_numbered_columns(save):
    path = save(npz(x=np.arange(3), y=np.eye(3)[:, :2], rate=30.0, names=np.array(["a", "b"])))
    with pytest.warns(CopulaWarning, match="'rate', 'names'"):
        table = read_table(path)
    assert table.to_dict("list") == {"x": [0, 1, 2], "y_1": [1, 0, 0], "y_2": [0, 1, 0]}


@pytest.mark.parametrize(
    ("kind", "package", "extra"),
    [("workbook", "openpyxl", "excel"), ("parquet", "pyarrow.parquet", "parquet")],
)
def test_a_missing_reader_names_the_extra_to_install(save, monkeypatch, kind, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ValueError, match=rf"pyrocopula\[{extra}\]"):
        read_table(save(SAME[kind]))


@pytest.mark.parametrize("kind", ["clean", "gzip", "workbook", "parquet", "npz"])
@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS", "MAX_TABLE_BYTES"])
def test_every_format_is_held_to_the_limits(save, monkeypatch, kind, limit):
    monkeypatch.setattr(limits, limit, 4)
    with pytest.raises(ValueError, match="the limit of 4"):
        read_table(save(SAME[kind]))


@pytest.mark.parametrize("pack", [lambda t: gzip.compress(t.encode()), lambda t: zipped(a=t)])
def test_the_size_limit_counts_unpacked_bytes(save, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 1000)
    with pytest.raises(ValueError, match="the limit of 1,000"):
        read_table(save(pack(HEADER + BODY * 20)))
