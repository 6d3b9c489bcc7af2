"""Dates and times written as text. pandas parses them, in forms that are listed here."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyrocopula.errors import OptionError, warn
from pyrocopula.tables.cells import distinct_cells, is_gap, is_number, place

_NAMED = ["%d {m} %Y", "%d {m} %y", "{m} %d %Y", "{m} %d %y", "{m} %Y"]
_ONE_READING = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d-%H", "%Y-%m", "%m-%Y", "%m/%Y"]
_ONE_READING += [form.format(m=month) for form in _NAMED for month in ("%b", "%B")]
_DAY_FIRST = [f"%d{mark}%m{mark}{year}" for mark in "/.-" for year in ("%Y", "%y")]
_MONTH_FIRST = [f"%m{mark}%d{mark}{year}" for mark in "/.-" for year in ("%Y", "%y")]
_YEAR_FIRST = [f"%y{mark}%m{mark}%d" for mark in "/.-"]
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |(?<=sep)t\b", re.IGNORECASE)
_TIME = re.compile(r"(?:,? +|T)(\d\d?:[\d:.,]+(?: ?[ap]m)?) ?(Z|UTC|GMT|[+-][\d:]+)?$", re.I)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d(?::\d\d(?::\d\d(?:\.\d+)?)?)?)?")
# pandas reads GMT+2 as POSIX does: two hours behind.
_NAMED_OFFSET = re.compile(r"(?:UTC|GMT) ?([+-])(\d\d?):?(\d\d)?(?: \(.*\))?$", re.IGNORECASE)
_DURATION = re.compile(r"(?:\d{1,5} days?,? )?\d{1,6}:\d\d(?::\d\d(?:\.\d+)?)?")
_MONTH_POINT_YEAR = re.compile(r"(0?[1-9]|1[0-2])\.(?:19|20)\d\d")
_SAMPLE = 200


def whole_format(texts: Sequence[str], date_format: str | None) -> str | None:
    """The format of dates that may pass for numbers: the user's, or that of 01.2024."""
    if date_format is not None:
        times = pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)
        if 2 * times.notna().sum() > len(texts):
            return date_format
    months = {text.partition(".")[0] for text in texts}
    # 1.2010 and 1.2025 could be a rate of exchange.
    is_calendar = len(months) > 5 or any(month.startswith("0") for month in months)
    return "%m.%Y" if is_calendar and all(map(_MONTH_POINT_YEAR.fullmatch, texts)) else None


def read_dates(
    column: pd.Series, day_first: bool | None = None, date_format: str | None = None
) -> pd.Series | None:
    """The column as dates or durations; None unless most of its cells are such.

    Times with an offset become UTC. A stray word, or an order of day, month and year that nothing
    settles, raises a ValueError.
    """
    sample = [str(cell).strip() for cell in column.dropna()[:_SAMPLE] if not is_gap(cell)]
    known = whole_format(sample, date_format)
    if not known and not any(re.search(r"\d", text) and not is_number(text) for text in sample):
        return None
    if not known and all(_ISO.fullmatch(str(cell)) for cell in column.dropna().tolist()):
        known = "ISO8601"  # Quick on many rows.
        texts = column.astype(object).where(column.notna(), "")
    else:
        codes, cells = distinct_cells(column)
        plain = np.array(["" if is_gap(cell) else str(cell) for cell in cells], dtype=object)
        texts = pd.Series(plain[codes], column.index, dtype=object, name=column.name)
        texts.attrs = column.attrs
    if known:
        times = pd.to_datetime(texts, format=known, errors="coerce", utc="%z" in known.lower())
    elif 2 * sum(bool(_DURATION.fullmatch(text)) for text in sample) > len(sample):
        full = [t + ":00" * (t.count(":") == 1) if _DURATION.fullmatch(t) else "" for t in texts]
        times = pd.Series(pd.to_timedelta(full, errors="coerce"), column.index, name=column.name)
    elif 2 * _days(_parts(sample)[0], _DAY_FIRST + _MONTH_FIRST).notna().sum() > len(sample):
        times = _stamps(texts, day_first)
    else:
        return None
    if (stray := times.isna() & (texts != "")).any():
        raise OptionError(
            "Column {!r} holds dates or times, but has {}. Correct that cell or empty it, or read "
            "the table with a {date_format=}. Dates such as 2024-01-31 are always understood.",
            column.name,
            place(column, stray),
        )
    return times


def _parts(texts: Sequence[str]) -> tuple[Sequence[str], ...]:
    """Each text's day, its time of day and its offset."""
    parts = []
    for text in texts:
        text = _NAMED_OFFSET.sub(lambda m: f"{m[1]}{m[2]:0>2}:{m[3] or '00'}", text)
        time = _TIME.search(text)
        parts.append((text[: time.start()], *time.groups("")) if time else (text, "0:00", ""))
    return tuple(zip(*parts, strict=True))


def _days(texts: Sequence[str], forms: list[str]) -> pd.DatetimeIndex:
    """Each day in the first form that fits it; NaT if none does."""
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    # Around a month's name, all marks are alike.
    words = (re.findall(r"\d+|[^-/., \d]+", _WEEKDAY.sub("", text)) for text in distinct)
    spaced = [
        " ".join(w) if any(map(str.isalpha, w)) else t for t, w in zip(distinct, words, strict=True)
    ]
    plain = np.array(spaced, dtype=object)
    days = np.full(len(plain), "NaT", dtype="M8[us]")
    for form in _ONE_READING + forms:
        # pandas takes "now" and "today" for dates in any format.
        if (left := np.isnat(days) & ~np.isin(plain, ("", "now", "today"))).any():
            days[left] = pd.to_datetime(plain[left], format=form, errors="coerce")
    return pd.DatetimeIndex(days[codes])


def _stamps(texts: pd.Series, day_first: bool | None) -> pd.Series:
    written, clocks, offsets = _parts(texts.tolist())
    if day_first is None:
        days = _settled_days(texts, written)
    else:
        days = _days(written, _DAY_FIRST if day_first else _MONTH_FIRST)
    # strptime puts the years 40 to 68 in this century.
    late = np.flatnonzero(days.year >= 2040).tolist()
    if short := [k for k in late if str(days[k].year) not in written[k]]:
        days = days.where(~np.isin(range(len(days)), short), days - pd.DateOffset(years=100))
        warn(
            f"Column {texts.name!r} has two-digit years, which could be in either century; "
            f"{written[short[0]]!r} was read as {days[short[0]]:%Y-%m-%d}. If that is wrong, write "
            "four digits."
        )
    zoned = np.array(offsets, dtype=object) != ""
    if zoned.any() and (plain := days.notna() & ~zoned).any():
        raise ValueError(
            f"Column {texts.name!r} has times with a time zone, but none for "
            f"{place(texts, plain)}. Give all of them one, or none."
        )
    on_one_day = [f"2000-01-01 {c} {o}".strip() for c, o in zip(clocks, offsets, strict=True)]
    times = pd.to_datetime(on_one_day, format="mixed", errors="coerce", utc=True)
    if times.unit == "ns":  # These reach only so far. Other days are reported as strays.
        days = days.where((days.year > 1677) & (days.year < 2262))
    stamps = days + (times - pd.Timestamp("2000-01-01", tz="UTC"))
    return pd.Series(
        stamps.tz_localize("UTC" if zoned.any() else None), texts.index, name=texts.name
    )


def _settled_days(texts: pd.Series, written: Sequence[str]) -> pd.DatetimeIndex:
    """The days in the one order that the column allows."""
    orders = _days(written, _DAY_FIRST), _days(written, _MONTH_FIRST)
    days, other = sorted(orders, key=lambda order: order.isna().sum())
    unsure = days.notna() & (days != other)
    # Nobody writes the month first with dots.
    if unsure.any() and other[unsure].notna().all() and "." not in written[unsure.argmax()]:
        raise OptionError(
            "Column {!r} has dates that could be day/month or month/day, such as {}. Say which "
            "with read_table(path, day_first=True or False), or --dates day-first or month-first; "
            "if the year comes first, read the table with a {date_format=}.",
            texts.name,
            place(texts, unsure),
        )
    rival = _days(written, _YEAR_FIRST)
    unsure = rival.notna() & (rival != days)
    # In the wrong order, a series leaps by years from row to row.
    if unsure.any() and rival.isna().sum() <= days.isna().sum() and _leap(rival) < 2 * _leap(days):
        raise OptionError(
            "Column {!r} has dates whose year could come first or last, such as {}. Read the table "
            "with a {date_format=}, such as '%y-%m-%d' or '%d/%m/%y'.",
            texts.name,
            place(texts, unsure),
        )
    return days


def _leap(days: pd.DatetimeIndex) -> float:
    """The days that are passed, forward or back, in going from row to row."""
    return np.abs(np.diff(days.dropna().to_numpy("M8[D]").astype(float))).sum()
