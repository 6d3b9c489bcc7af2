"""Dates and times written as text."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from pyrocopula.errors import Message, OptionError, warn
from pyrocopula.tables.cells import distinct_cells, is_gap, place

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
# A whole column in one of these forms has one reading.
_FORMATS = {
    r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?": "ISO8601",
    r"\d{4}-\d\d-\d\d-\d\d": "%Y-%m-%d-%H",
    r"(?:19|20)\d\d-\d\d": "%Y-%m",
    **{rf"\d\d?[{mark}](?:19|20)\d\d": f"%m{mark}%Y" for mark in "-/."},
}
_YEAR_FIRST = re.compile(r"\d{4}(?:-(?:0[1-9]|1[0-2])|([-/.])\d\d?\1\d\d?(?:[ T].*)?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d),?( .*)?")
_DAY_AND_NAME = re.compile(
    rf"(?:[a-z]+,? )?(?:(\d\d?)[-/. ]*{_MONTH}[-/, ]*|{_MONTH} (\d\d?),? )(\d{{4}}|\d\d),?( .*)?",
    re.IGNORECASE,
)
_NAME_AND_YEAR = re.compile(rf"{_MONTH}[- ]\d{{4}}", re.IGNORECASE)
_CLOCK = re.compile(r"(?:\d{1,5} days?,? )?\d{1,6}:\d\d(?::\d\d(?:\.\d+)?)?")
_OFFSET = re.compile(r".*:\d\d(?:\.\d+)? ?(?:[ap]m ?)?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)", re.I)
# pandas reads GMT+2 as POSIX does: two hours behind.
_NAMED_OFFSET = re.compile(r"(?:UTC|GMT) ?([+-])(\d\d?):?(\d\d)?(?: \(.*\))?$", re.IGNORECASE)
_FIRST_SHORT_YEAR = 1940


def format_of(cells: Sequence[object] | np.ndarray, date_format: str | None = None) -> str | None:
    """The one format of all these cells, if they are dates that need no guess."""
    if not len(cells) or not all(isinstance(cell, str) for cell in cells[:: len(cells) // 99 + 1]):
        return None
    if date_format is not None:
        parsed = pd.to_datetime(list(cells[:200]), format=date_format, errors="coerce", utc=True)
        if 2 * parsed.notna().sum() > len(parsed):
            return date_format
    for pattern, known in _FORMATS.items():
        if all(map(re.compile(pattern).fullmatch, map(str, cells))):
            # 01.2020 is no number, but 1.2020 needs the rest of the year beside it.
            months = {str(cell)[:-5] for cell in cells} if known == "%m.%Y" else {"0"}
            return known if len(months) > 5 or min(months)[0] == "0" else None
    return None


def formatted_dates(column: pd.Series, date_format: str | None = None) -> pd.Series | None:
    """The dates, if the column has one format. It is also the quick way for long recordings."""
    if column.dtype.kind != "O":
        return None
    known = format_of(column.dropna().to_numpy(), date_format)
    if known is None:
        return None
    if known != date_format:
        with suppress(ValueError):
            return pd.to_datetime(column, format=known)
        return None
    codes, cells = distinct_cells(column)
    texts = ["" if is_gap(cell) else str(cell) for cell in cells]
    times = pd.to_datetime(texts, format=known, errors="coerce", utc="%z" in known.lower())
    return _checked(column, codes, texts, times)


def read_dates(column: pd.Series, day_first: bool | None = None) -> pd.Series | None:
    """The column as dates or durations; None unless most of its cells look like them.

    Times with an offset become UTC. A stray word, or an order of day and month that nothing
    settles, raises a ValueError.
    """
    codes, cells = distinct_cells(column)
    texts = ["" if is_gap(cell) else _plain(str(cell)) for cell in cells]
    filled = np.array([bool(text) for text in texts])
    clocks = _match(texts, _CLOCK)
    dates = _match(texts, _YEAR_FIRST, _YEAR_LAST, _DAY_AND_NAME, _NAME_AND_YEAR)
    if 2 * clocks[codes].sum() > filled[codes].sum():
        full = [text + ":00" * (text.count(":") == 1) for text in texts]
        times = pd.to_timedelta(np.where(clocks, full, ""), errors="coerce")
        return _checked(column, codes, texts, times)
    if 2 * dates[codes].sum() <= filled[codes].sum():
        return None
    zoned = _match(texts, _OFFSET)
    if zoned.any() and (dates & ~zoned).any():
        raise ValueError(
            f"Column {column.name!r} has times with a time zone, but none for "
            f"{place(column, (dates & ~zoned)[codes])}. Give all of them one, or none."
        )
    known = np.where(dates, _year_first(column, codes, texts, day_first), "")
    with warnings.catch_warnings(action="ignore"):
        times = pd.to_datetime(known, format="mixed", errors="coerce", utc=bool(zoned.any()))
    return _checked(column, codes, texts, times)


def _checked(column: pd.Series, codes: np.ndarray, texts: list[str], times: pd.Index) -> pd.Series:
    stray = (times.isna() & np.array([bool(text) for text in texts]))[codes]
    if stray.any():
        raise OptionError(
            "Column {!r} holds dates or times, but has {}. Correct that cell or empty it, or read "
            "the table with a {date_format=}. Dates such as 2024-01-31 are always understood.",
            column.name,
            place(column, stray),
        )
    return pd.Series(times[codes], index=column.index, name=column.name)


def _match(texts: list[str], *patterns: re.Pattern[str]) -> np.ndarray:
    return np.array([any(pattern.fullmatch(text) for pattern in patterns) for text in texts])


def _plain(text: str) -> str:
    return _NAMED_OFFSET.sub(lambda m: f"{m[1]}{m[2]:0>2}:{m[3] or '00'}", text)


def _iso(year: str, month: object, day: str, time: str | None = None) -> str:
    if len(year) <= 2:
        year = str(_FIRST_SHORT_YEAR + (int(year) - _FIRST_SHORT_YEAR) % 100)
    return f"{year}-{month:0>2}-{day:0>2}{time or ''}" if int(str(month)) <= 12 else "invalid"


def _year_first(
    column: pd.Series, codes: np.ndarray, texts: list[str], day_first: bool | None
) -> list[str]:
    """Rewrite 31/01/2024, 1/31/24 and 31 Jan 24 as 2024-01-31, in one order for the column."""
    matches = [_YEAR_LAST.fullmatch(text) for text in texts]
    found = [match for match in matches if match]
    days_first = sum(int(match[1]) > 12 for match in found)
    months_first = sum(int(match[3]) > 12 for match in found)
    is_day_first = days_first >= months_first if day_first is None else day_first

    def rewrite(match: re.Match[str] | None, text: str) -> str:
        if match:
            day, month = (match[1], match[3]) if is_day_first else (match[3], match[1])
            return _iso(match[4], month, day, match[5])
        if named := _DAY_AND_NAME.fullmatch(text):
            number = _MONTHS.index((named[2] or named[3]).lower()) + 1
            return _iso(named[5], number, named[1] or named[4], named[6])
        return text

    result = list(map(rewrite, matches, texts))
    unsure = np.array([bool(match and int(match[1]) != int(match[3])) for match in matches])
    # Nobody writes the month first with dots.
    if (
        day_first is None
        and days_first == months_first == 0
        and unsure.any()
        and found[0][2] != "."
    ):
        raise OptionError(
            "Column {!r} has dates that could be day/month or month/day, such as {}. Say which "
            "with read_table(path, day_first=True or False), or --dates day-first or month-first; "
            "if the year comes first, read the table with a {date_format=}.",
            column.name,
            place(column, unsure[codes]),
        )
    if day_first is None and found and all(len(m[1]) == len(m[3]) == len(m[4]) == 2 for m in found):
        rival = [
            _iso(m[1], m[3], m[4], m[5]) if m else t for m, t in zip(matches, result, strict=True)
        ]
        # The wrong order makes a series leap by years from row to row.
        own, other = (_travel(option, codes) for option in (result, rival))
        if other < np.inf and other <= 2 * own and rival != result:
            result = rival if 2 * other < own else result
            template = (
                "Column {!r} has dates whose year could come first or last; {!r} was read as {}. "
                "To settle it, read the table with a {date_format=}, such as '%y-%m-%d'."
            )
            first = matches.index(found[0])
            warn(Message(template, column.name, texts[first], result[first]))
    old = [
        k for k, text in enumerate(result) if "194" <= text < "1969" and text[:4] not in texts[k]
    ]
    if old:
        warn(
            f"Column {column.name!r} has two-digit years, which could be in either century; "
            f"{texts[old[0]]!r} was read as {result[old[0]]}. If that is wrong, write four digits."
        )
    return result


def _travel(texts: list[str], codes: np.ndarray) -> float:
    """The days travelled from row to row; infinite unless every cell is a date."""
    days = pd.to_datetime([text[:10] for text in texts], format="%Y-%m-%d", errors="coerce")
    if days.notna().sum() < sum(map(bool, texts)):
        return np.inf
    return float(np.abs(np.diff(days[codes].dropna().to_numpy("M8[D]").astype(float))).sum())
