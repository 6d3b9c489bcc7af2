"""Turn one column into a variable or into x, and say which columns are neither."""

import re

import numpy as np
import pandas as pd

from pyrocopula.errors import warn
from pyrocopula.tables.cells import (
    Numbers,
    as_text,
    distinct_cells,
    holds_booleans,
    is_number,
    place,
    read_numbers,
)
from pyrocopula.tables.dates import read_dates

_ANSWERS = {"yes": 1.0, "no": 0.0}
_COUNTER_NAME = re.compile(
    r"unnamed: 0(?:[._].*)?|\.\.\.[12]|level_\d|index|row|trial|frame|(?:.*[_ ])?id", re.IGNORECASE
)
_CLOCK_NAME = re.compile(
    r"(?:t|times?(?:[_ ]?stamps?)?|sec(?:ond)?s?|clock|elapsed)(?:[\W_].*)?", re.I
)
# What R calls a column of row names. It could also be a coordinate.
_R_NAME = re.compile(r"X(?:\.\d+)?|V1")
_DATE_NAME = re.compile(r"(?<![a-z])(?:(date)|time|day)", re.IGNORECASE)
_FEW_LABELS = 12
_SIDES = {"<": -2, "<=": -1, "≤": -1, "≥": 1, ">=": 1, ">": 2}
_LIMIT = re.compile(r"(<=?|>=?|[≤≥])\s*(.+)")


def variable_numbers(column: pd.Series) -> Numbers:
    """The column read as a variable: as `read_numbers`, with yes and no as 1 and 0, and with the
    limits of censored cells."""
    numbers = read_numbers(column)
    if numbers.words.any() and (sides := typed_sides(column)) is not None:
        return read_numbers(
            column.astype(object).mask(sides != 0, as_text(column).str.lstrip("<>≤≥= "))
        )
    if not numbers.mostly and column.dtype.kind == "O":
        answers = as_text(column).str.lower().map(_ANSWERS).to_numpy(dtype=float)
        if 2 * np.isfinite(answers).sum() > numbers.words.sum():
            return Numbers(answers, numbers.words & np.isnan(answers), numbers.ambiguous)
    return numbers


def typed_sides(column: pd.Series) -> np.ndarray | None:
    """As `Table.sides`; None if no cell is censored."""
    if column.dtype.kind != "O":
        return None
    codes, cells = distinct_cells(column)
    found = [_LIMIT.fullmatch(cell) if isinstance(cell, str) else None for cell in cells]
    sides = np.array([_SIDES[own[1]] if own and is_number(own[2]) else 0 for own in found], np.int8)
    return sides[codes] if sides.any() else None


def checked_values(column: pd.Series, numbers: Numbers) -> np.ndarray:
    """Finite floats with NaN for gaps, or a ValueError that points at the cell."""
    name = f"Column {column.name!r}"
    if numbers.words.any() and not numbers.mostly:
        raise ValueError(
            f"{name} does not hold numbers: it has {place(column, numbers.words)}. Leave it out; "
            "labels and dates can serve as x or as groups."
        )
    if numbers.words.any():
        raise ValueError(
            f"{name} holds numbers, but has {place(column, numbers.words)}. Correct that cell, or "
            "empty it to make a gap."
        )
    if numbers.ambiguous.any():
        raise ValueError(
            f"{name} has {place(column, numbers.ambiguous)}, whose comma could mark decimals or "
            "thousands. Name the decimal mark with read_table(path, decimal=',' or '.'), or "
            "--decimal."
        )
    if np.isinf(numbers.values).any():
        raise ValueError(
            f"{name} has the infinite value {place(column, np.isinf(numbers.values))}. Correct "
            "that cell, or empty it to make a gap."
        )
    return numbers.values


def why_not_variable(column: pd.Series, numbers: Numbers) -> str | None:
    """Why a column is left out when no columns are named: "text", "empty" and so on."""
    if column.dtype.kind in "Mm":
        return "dates"
    if not numbers.mostly:
        return "text"
    values = numbers.values[np.isfinite(numbers.values)]
    if column.isna().all():
        return "empty"
    return "index-like" if _is_index_like(str(column.name).strip(), values) else None


def _is_index_like(name: str, values: np.ndarray) -> bool:
    """Row numbers, clocks and trial counters, known by their name or by their even steps."""
    if len(values) < 2:
        return False
    steps, whole = np.diff(values), bool((values == np.round(values)).all())
    # A clock may start again in each trial.
    rises = (steps >= 0).all() or np.mean(steps > 0) >= 0.9
    if whole and _COUNTER_NAME.fullmatch(name) or rises and _CLOCK_NAME.fullmatch(name):
        return True
    if len(values) < 10:
        return False
    if whole and _R_NAME.fullmatch(name) and (rises or len(np.unique(values)) == len(values) > 50):
        return True
    step = np.median(steps)
    if step != 0 and np.isclose(steps, step, rtol=1e-6, atol=0).mean() >= 0.9:
        return True
    return whole and bool(np.isin(steps, (0, 1)).all()) and steps.sum() >= 4


def x_column(column: pd.Series) -> pd.Series:
    """The column as numbers, dates or labels."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if (calendar := getattr(next(iter(column), None), "calendar", "")) in ("360_day", "all_leap"):
        raise ValueError(
            f"x ({column.name!r}) has the calendar {calendar}, whose days are not real dates. Pass "
            "numbers, such as cftime.date2num(times, 'days since 2000-01-01')."
        )
    if column.dtype.kind == "O" and (dates := read_dates(column)) is not None:
        return dates
    numbers = read_numbers(column)
    if numbers.mostly and not _is_few_labels(column, numbers):
        return _numeric_x(column, checked_values(column, numbers))
    labels = as_text(column)
    if numbers.mostly or labels.nunique() > max(_FEW_LABELS, len(labels) / 2):
        warn(
            f"x ({column.name!r}) is taken as {labels.nunique():,} unordered labels, since it has "
            f"text such as {place(column, numbers.words)}. If it is a quantity, write it as plain "
            "numbers, or as dates like 2024-01-31."
        )
    return labels


def _numeric_x(column: pd.Series, values: np.ndarray) -> pd.Series:
    """Floats, unless the numbers stand for true and false, or for dates such as 20240131."""
    x = pd.Series(values, index=column.index, name=column.name)
    if holds_booleans(column):
        return x.map({0.0: False, 1.0: True})
    known = x.dropna()
    name = _DATE_NAME.search(str(column.name)) if len(known) else None
    if name and name[1] and known.between(18000101, 22001231).all():
        dates = pd.to_datetime(x.map("{:.0f}".format), format="%Y%m%d", errors="coerce")
        return dates if dates.count() == len(known) else x
    # A "time" may be seconds, so it must also lie within the years 2000 to 2050.
    if name and known.between(*((15_000, 70_000) if name[1] else (36_526, 54_789))).all():
        warn(
            f"x ({column.name!r}) has numbers such as {known.iloc[0]:g}, which look like a "
            "spreadsheet's day numbers. They are used as numbers; for dates in the results, "
            "format that column as dates."
        )
    return x


def _is_few_labels(column: pd.Series, numbers: Numbers) -> bool:
    """Conditions such as 10, 20 and "control": few values, and each word as common as a number."""
    if not numbers.words.any():
        return False
    counts = as_text(column).value_counts()
    rarest_word = as_text(column[numbers.words]).value_counts().min()
    return len(counts) <= _FEW_LABELS and rarest_word >= max(2, counts.median() / 4)
