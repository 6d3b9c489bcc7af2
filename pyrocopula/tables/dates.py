"""Dates and times written as text."""

import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

from pyrocopula.tables.cells import distinct_cells, is_gap, place

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_YEAR_FIRST = re.compile(r"\d{4}(?:-(?:0[1-9]|1[0-2])|([-/.])\d\d?\1\d\d?(?:[ T].*)?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d),?( .*)?")
_MONTH_NAME = re.compile(
    rf"(?:[a-z]+,? )?(?:\d\d?[-/. ]*{_MONTH}[-/, ]*\d\d(?:\d\d)?|{_MONTH} (?:\d\d?,? )?\d{{4}})"
    r"(?:[, ].*)?",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(?:\d+ days?,? )?\d+:\d\d(?::\d\d(?:\.\d+)?)?")
_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")


def iso_dates(column: pd.Series) -> pd.Series | None:
    """A shortcut for long recordings: the dates, if every cell is like 2024-01-31 09:30:15."""
    filled = column.dropna()
    if len(filled) and all(isinstance(cell, str) and _ISO.fullmatch(cell) for cell in filled):
        with suppress(ValueError):
            return pd.to_datetime(column, format="ISO8601")
    return None


def read_dates(column: pd.Series, day_first: bool | None = None) -> pd.Series | None:
    """The column as dates or durations; None unless most of its cells look like them.

    Times with an offset become UTC. A stray word, or an order of day and month that nothing
    settles, raises a ValueError.
    """
    codes, cells = distinct_cells(column)
    texts = ["" if is_gap(cell) else str(cell) for cell in cells]
    filled = np.array([bool(text) for text in texts])
    clocks, dates = _match(texts, _CLOCK), _match(texts, _YEAR_FIRST, _YEAR_LAST, _MONTH_NAME)
    if 2 * clocks[codes].sum() > filled[codes].sum():
        full = [text + ":00" * (text.count(":") == 1) for text in texts]
        times = pd.to_timedelta(np.where(clocks, full, ""), errors="coerce")
    elif 2 * dates[codes].sum() > filled[codes].sum():
        texts = _year_first(column, codes, texts, day_first)
        zoned = _match(texts, _OFFSET, anywhere=True)
        if zoned.any() and (dates & ~zoned).any():
            raise ValueError(
                f"Column {column.name!r} has times with a time zone, but none for "
                f"{place(column, (dates & ~zoned)[codes])}. Give all of them one, or none."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            known = np.where(dates, texts, "")
            times = pd.to_datetime(known, format="mixed", errors="coerce", utc=bool(zoned.any()))
    else:
        return None
    stray = (times.isna() & filled)[codes]
    if stray.any():
        raise ValueError(
            f"Column {column.name!r} holds dates or times, but has {place(column, stray)}. "
            "Correct that cell or empty it. Dates such as 2024-01-31 are always understood."
        )
    return pd.Series(times[codes], index=column.index, name=column.name)


def _match(texts: list[str], *patterns: re.Pattern[str], anywhere: bool = False) -> np.ndarray:
    tests = [pattern.search if anywhere else pattern.fullmatch for pattern in patterns]
    return np.array([any(test(text) for test in tests) for text in texts])


def _year_first(
    column: pd.Series, codes: np.ndarray, texts: list[str], day_first: bool | None
) -> list[str]:
    """Rewrite 31/01/2024 and 1/31/24 as 2024-01-31, with one order for the whole column."""
    matches = [_YEAR_LAST.fullmatch(text) for text in texts]
    found = [match for match in matches if match]
    if day_first is None and found:
        days_first = sum(int(match[1]) > 12 for match in found)
        months_first = sum(int(match[3]) > 12 for match in found)
        unsure = np.array([bool(match and int(match[1]) != int(match[3])) for match in matches])
        # Nobody writes the month first with dots.
        if not days_first and not months_first and found[0][2] != "." and unsure.any():
            raise ValueError(
                f"Column {column.name!r} has dates that could be day/month or month/day, such as "
                f"{place(column, unsure[codes])}. Say which with read_table(path, day_first=True "
                "or False), or --dates day-first or month-first; or write them as 2024-01-31."
            )
        day_first = days_first >= months_first

    def rewrite(match: re.Match[str]) -> str:
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = int(match[4])
        if len(match[4]) == 2:
            year += 1900 if year >= 69 else 2000
        return f"{year}-{month:0>2}-{day:0>2}{match[5] or ''}" if int(month) <= 12 else "invalid"

    return [rewrite(match) if match else text for match, text in zip(matches, texts, strict=True)]
