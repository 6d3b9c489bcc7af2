"""Find the table in a grid of cells: its header, its body, and the notes around them.

Rows are numbered from 1, as a spreadsheet shows them.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.errors import warn
from pyrocopula.io.cells import as_numbers, as_text, is_gap, is_number, read_numbers, readings, tidy
from pyrocopula.io.dates import read_dates

SAMPLE_ROWS = 200
Rows = Sequence[Sequence[Any]]

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–%°]|.{1,4}/.{1,4}|[mµμunkc]?(?:s|m|v|a|g|l|hz)|a\.?u\.?|°[cf]|sec|min|deg|rad"
    r"|px|counts?|usd|eur",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(?:grand |sub)?(?:totals?|sum|mean|average|median|std|sd|sem):?", re.I)
_COMMENT = re.compile(r"#|```|sep=")


@dataclass(frozen=True)
class ReadOptions:
    """What `read_table` was told. None means that the file decides."""

    sheet: str | None = None
    header_row: int | None = None
    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        row = self.header_row
        if row is not None and (not isinstance(row, int) or not 0 <= row < SAMPLE_ROWS):
            raise ValueError(
                f"header_row must be a row from 1 to {SAMPLE_ROWS - 1}, or 0 for none; not {row!r}."
            )

    def lean(self, from_file: float) -> float:
        """The vote for a decimal point that every column starts with."""
        return {".": np.inf, ",": -np.inf, None: from_file}[self.decimal]


def _filled(row: Sequence[Any]) -> dict[int, Any]:
    return {i: cell for i, cell in enumerate(row) if cell is not None and str(cell).strip()}


def find_header(top: Rows, source: str, header_row: int | None) -> tuple[list[str] | None, int]:
    """The column names (None if there are none) and the number of rows above the data."""
    rows = {number: cells for number, row in enumerate(top, 1) if (cells := _filled(row))}
    if not rows:
        raise ValueError(f"{source} is empty, at least in its first {SAMPLE_ROWS} rows.")
    if header_row == 0:
        return None, 0
    if header_row is not None:
        if header_row not in rows:
            raise ValueError(f"Row {header_row} of {source} is empty, so it cannot be the header.")
        return _names(top[header_row - 1]), header_row
    header, start = _guess_header(rows)
    notes = [n for n in rows if n < start and n != header]
    _warn_skipped({n: rows[n] for n in notes}, source, "above the data")
    if header is None:
        warn(
            f"{source} seems to have no header, so its columns are named column_1, column_2 and so "
            f"on. If row {start} holds the names, pass header_row={start} to read_table "
            f"(--header-row {start})."
        )
    return None if header is None else _names(top[header - 1]), start - 1


def _names(row: Sequence[Any]) -> list[str]:
    names = ["" if cell is None else tidy(str(cell)) or str(cell).strip() for cell in row]
    names[0] = names[0].removeprefix("# ")  # As numpy.savetxt writes a header.
    return names


def _guess_header(rows: dict[int, dict[int, Any]]) -> tuple[int | None, int]:
    """The header's row, and the first row of data. The lower rows show what data looks like."""
    body = [row for row in rows.values() if any(map(is_number, row.values()))]
    body = body[len(body) // 2 :][-20:]
    if not body:
        header = max(rows, key=lambda n: len(rows[n]))
        return header, header + 1
    columns = {i: [r[i] for r in body if not is_gap(r.get(i))] for i in set().union(*body)}
    numeric = {i for i, cells in columns.items() if 2 * sum(map(is_number, cells)) > len(cells)}

    def words(n: int) -> int:
        return sum(not (is_gap(c) or is_number(c)) for i, c in rows[n].items() if i in numeric)

    def has_number(n: int) -> bool:
        return any(is_number(cell) for i, cell in rows[n].items() if i in numeric)

    def has_label(n: int) -> bool:
        cells = ((c, columns.get(i)) for i, c in rows[n].items() if i not in numeric)
        return any(
            below and (c in below or str(c)[0].isdigit() and str(below[0])[0].isdigit())
            for c, below in cells
        )

    def is_wide(n: int) -> bool:
        return 2 * len(rows[n]) > min(map(len, body))

    def fitness(n: int) -> tuple[Any, ...]:
        texts = [str(cell).strip() for cell in rows[n].values()]
        units = all(map(_UNIT.fullmatch, texts))
        return not has_label(n), words(n), not units, len(set(texts)), not has_number(n), n

    first = next((n for n in rows if has_number(n) and not words(n) and is_wide(n)), max(rows) + 1)
    above = [n for n in rows if n < first and is_wide(n) and words(n)]
    if not above:
        first = min(first, max(rows))
        counting = np.diff([readings(c)[0] for c in rows[first].values() if is_number(c)])
        is_header = len(counting) > 0 and (counting == 1).all()  # As in 0,1,2 from pandas.
        is_header &= any(str(c).strip("-").isdigit() is False for r in body for c in r.values())
        return (first, first + 1) if is_header else (None, first)
    header = max(above, key=fitness)
    data = (n for n in rows if n > header and (has_number(n) or has_label(n) or _is_na(rows[n])))
    return header, next(data, header + 1)


def _is_na(row: dict[int, Any]) -> bool:
    return all(tidy(cell) is None for cell in row.values())


def _warn_skipped(rows: dict[int, dict[int, Any]], source: str, where: str) -> None:
    texts = {n: ", ".join(map(str, cells.values())) for n, cells in sorted(rows.items())}
    shown = [f"row {n} ({text[:40]!r})" for n, text in texts.items() if not _COMMENT.match(text)]
    if shown:
        more = f" and {len(shown) - 3} more" if len(shown) > 3 else ""
        warn(f"Skipped {', '.join(shown[:3])}{more} of {source}, as notes {where}.")


def finish_table(
    body: pd.DataFrame, names: list[str] | None, source: str, lean: float, day_first: bool | None
) -> pd.DataFrame:
    """Name and convert the columns of `body`, without its empty rows, totals and footnotes."""
    empty = np.ones(len(body), dtype=bool)
    for _, column in body.items():
        cells = column[empty]
        empty[empty] = (cells if cells.dtype.kind in "biuf" else cells.map(tidy)).isna()
    body = _without_footer(body[~empty], source, lean)
    if body.empty:
        raise ValueError(f"{source} has no rows of data.")
    labels, columns = [], []
    for position, (_, column) in enumerate(body.items()):
        name = names[position] if names and position < len(names) else ""
        column = _convert(column, lean, day_first)
        if name or column.notna().any():
            labels.append(name or (f"Unnamed: {position}" if names else f"column_{position + 1}"))
            columns.append(column)
    return pd.concat(columns, axis=1).set_axis(labels, axis=1)


def _without_footer(body: pd.DataFrame, source: str, lean: float) -> pd.DataFrame:
    footer = {}
    while len(body) > 2:
        cells = {i: c for i, c in _filled(list(body.iloc[-1])).items() if not is_gap(c)}
        if not cells or not _is_footer(body, cells, lean):
            break
        footer[body.index[-1]] = cells
        body = body.iloc[:-1]
        if len(footer) == SAMPLE_ROWS:
            break
    _warn_skipped(footer, source, "or totals below the data")
    return body


def _is_footer(body: pd.DataFrame, cells: dict[int, Any], lean: float) -> bool:
    position, first = next(iter(cells.items()))
    if isinstance(first, str) and not is_number(first) and not first.strip()[0].isdigit():
        is_note = len(cells) == 1 and body.shape[1] > 1
        is_new = not (body.iloc[:-1, position] == first).any()
        if is_new and (is_note or _SUMMARY.fullmatch(first.strip())):
            return True
    # Totals under any label: each number is the sum of those above it.
    totals = 0
    for position in (i for i, cell in cells.items() if is_number(cell)):
        values = read_numbers(body.iloc[:, position], lean).values
        if not np.isfinite(values[-1]) or np.isinf(values).any():
            return False
        if not np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-4, atol=0):
            return False
        totals += np.count_nonzero(np.nan_to_num(values[:-1])) >= 5
    return totals >= 2


def _convert(column: pd.Series, lean: float, day_first: bool | None) -> pd.Series:
    """Numbers, dates or labels. A cell in doubt stays text, to be reported if it is used."""
    if column.dtype.kind in "biu":
        return column
    numbers = read_numbers(column, lean)
    doubtful = numbers.words | numbers.ambiguous
    if not doubtful.any():
        return as_numbers(column, numbers.values)
    if numbers.mostly:
        return column.astype(object).where(doubtful, numbers.values)
    with suppress(ValueError):
        if (dates := read_dates(column, day_first)) is not None:
            return dates
    return as_text(column)
