"""Find the header among the top rows of a file, which may hold titles, notes and units too.

Rows are numbered from 1, as a spreadsheet shows them.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import zip_longest
from typing import Any

from pyrocopula.errors import warn
from pyrocopula.tables.cells import is_gap, is_number, readings, tidy

SAMPLE_ROWS = 200
# The filled cells of a row, by the position of their column.
Row = dict[int, Any]

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–%°]|.{1,4}/.{1,4}|[mµμunkc]?(?:s|m|v|a|g|l|hz)|a\.?u\.?|°[cf]|sec|min|deg|rad"
    r"|px|counts?|usd|eur",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?])|```|sep=")


def filled_cells(cells: Sequence[Any]) -> Row:
    return {i: cell for i, cell in enumerate(cells) if cell is not None and str(cell).strip()}


def warn_skipped(rows: dict[int, Row], source: str, what: str) -> None:
    """Name the rows that were skipped, unless they are marked as comments."""
    texts = {n: ", ".join(map(str, row.values())) for n, row in sorted(rows.items())}
    shown = [f"row {n} ({text[:40]!r})" for n, text in texts.items() if not _COMMENT.match(text)]
    if shown:
        more = f" and {len(shown) - 3} more" if len(shown) > 3 else ""
        warn(f"Skipped {', '.join(shown[:3])}{more} of {source}, as {what}.")


def find_header(
    top: Sequence[Sequence[Any]], source: str, header_row: int | None
) -> tuple[list[str] | None, int]:
    """The column names (None if there are none) and the number of rows above the data."""
    rows = {number: row for number, cells in enumerate(top, 1) if (row := filled_cells(cells))}
    if not rows:
        part = (
            f"The first {SAMPLE_ROWS} rows of {source} are"
            if top[SAMPLE_ROWS - 1 :]
            else f"{source} is"
        )
        raise ValueError(f"{part} empty.")
    if header_row == 0:
        return None, 0
    if header_row is not None:
        if header_row not in rows:
            raise ValueError(f"Row {header_row} of {source} is empty, so it cannot be the header.")
        return _names(top[header_row - 1]), header_row
    headers, start = _guess_header(rows)
    names = _joined([top[n - 1] for n in headers])
    # pandas writes the name of the index on a row of its own, below a header of several rows.
    index = rows.get(start - 1, {})
    is_below = names and list(index) == [0] and start - 1 > headers[-1]
    if is_below and (not names[0] or start - headers[0] > 2):
        names[0], headers = _names([index[0]])[0], [*headers, start - 1]
    notes = {n: row for n, row in rows.items() if n < start and n not in headers}
    warn_skipped(notes, source, "notes above the data")
    if not headers:
        warn(
            f"{source} seems to have no header, so its columns are named column_1, column_2 and so "
            f"on. If row {start} holds the names, pass header_row={start} to read_table "
            f"(--header-row {start})."
        )
    return names or None, start - 1


def _joined(rows: Sequence[Sequence[Any]]) -> list[str]:
    """One name a column from all rows of the header, as for a DataFrame's MultiIndex."""
    levels = [_names(row) for row in rows]
    width = max(map(len, levels), default=0)
    for level in levels[:-1]:  # A merged cell names the columns to its right too.
        level += [""] * (width - len(level))
        for k in range(1, width):
            level[k] = level[k] or level[k - 1]
    return ["_".join(filter(None, parts)) for parts in zip_longest(*levels)]


def _names(cells: Sequence[Any]) -> list[str]:
    names = ["" if cell is None else tidy(str(cell)) or str(cell).strip() for cell in cells]
    names[0] = names[0].removeprefix("# ")  # As numpy.savetxt writes a header.
    return names


def _guess_header(rows: dict[int, Row]) -> tuple[list[int], int]:
    """The header's rows, and the first row of data."""
    with_numbers = [row for row in rows.values() if any(map(is_number, row.values()))]
    if not with_numbers:
        header = max(rows, key=lambda n: len(rows[n]))
        return [header], header + 1
    data = _Data(with_numbers)
    first = next((n for n, row in rows.items() if data.is_typical(row)), None)
    above = [n for n, row in rows.items() if (first is None or n < first) and data.may_name(row)]
    if not above:
        first = first or min(rows)
        return ([first], first + 1) if data.is_numbering(rows[first]) else ([], first)
    header = max(above, key=lambda n: (data.likeness_to_header(rows[n]), n))
    headers, columns = [header], data.numbers.keys() - {0}
    # Where names repeat, a row above or below them may tell the columns apart.
    for n in (header - 1, header + 1, header - 2, header + 2):
        is_next = n in rows and (n + 1 in headers or n - 1 in headers) and len(rows[n]) > 1
        if is_next and (n < header or data.is_second_header(rows[n])):
            more = sorted([*headers, n])
            headers = min(headers, more, key=lambda h: _repeats([rows[k] for k in h], columns))
    below = (n for n, row in rows.items() if n > headers[-1] and not data.is_note(row))
    return headers, next(below, headers[-1] + 1)


def _repeats(rows: list[Row], columns: Collection[int]) -> int:
    """How many of these columns such a header leaves with no name of their own."""
    width = max([*columns, 0]) + 1
    names = _joined([[row.get(i) for i in range(width)] for row in rows])
    return len(columns) - len({names[i] for i in columns} - {""})


class _Data:
    """What a row of data looks like, judged by the lower ones of the rows that hold a number."""

    def __init__(self, rows: list[Row]) -> None:
        lower = rows[len(rows) // 2 :][-20:]
        self.width = min(map(len, lower))
        self.numbers: dict[int, list[Any]] = {}
        self.labels: dict[int, list[Any]] = {}
        for i in set().union(*lower):
            cells = [row[i] for row in lower if not is_gap(row.get(i))]
            if 2 * sum(map(is_number, cells)) > len(cells):
                self.numbers[i] = cells
            else:
                self.labels[i] = [row[i] for row in rows if i in row]

    def _words(self, row: Row) -> int:
        """How many words stand where numbers belong."""
        return sum(not (is_gap(c) or is_number(c)) for i, c in row.items() if i in self.numbers)

    def _has_number(self, row: Row) -> bool:
        return any(is_number(cell) for i, cell in row.items() if i in self.numbers)

    def _has_label(self, row: Row) -> bool:
        """Whether it has a label that other rows have too, or a date as they do."""
        return any(
            labels.count(row[i]) > self._has_number(row)
            or all(str(cell)[0].isdigit() for cell in (row[i], labels[-1]))
            for i, labels in self.labels.items()
            if i in row
        )

    def is_typical(self, row: Row) -> bool:
        return self._has_number(row) and not self._words(row) and 2 * len(row) > self.width

    def may_name(self, row: Row) -> bool:
        # Merged cells leave a header sparse.
        return self._words(row) > 1 or self._words(row) > 0 and 2 * len(row) >= self.width

    def likeness_to_header(self, row: Row) -> tuple[int, ...]:
        names = len(set(map(str, row.values())))
        is_data = self._has_label(row)
        return not is_data, self._words(row), not _is_units(row), names, not self._has_number(row)

    def is_note(self, row: Row) -> bool:
        """Whether a row under the header holds units, descriptions or the name of an index."""
        # The unit of a pure number is 1.
        named = {i: cell for i, cell in row.items() if str(cell).strip() != "1"}
        is_units = _is_units(named) and (named == row or self._words(row) > 0)
        is_data = self._has_number(named if is_units else row) or self._has_label(row)
        names_dates = list(row) == [0] and str(self.labels.get(0, "a")[-1])[0].isdigit()
        return not is_data and (self._words(row) > 0 or is_units or names_dates)

    def is_second_header(self, row: Row) -> bool:
        """Whether a row under repeated names holds more names: words, or small whole numbers."""
        cells = {i: cell for i, cell in row.items() if i in self.numbers}
        is_whole = all(str(cell).strip().isdigit() for cell in cells.values())
        return self.is_note(row) or is_whole and (0 not in row or all(self._fractional(cells)))

    def _fractional(self, columns: Iterable[int]) -> list[bool]:
        return [any(readings(cell)[0] % 1 for cell in self.numbers.get(i, ())) for i in columns]

    def is_numbering(self, row: Row) -> bool:
        """Whether a row of numbers is a header: 0, 1, 2, or whole numbers above fractions."""
        values = {i: readings(cell)[0] for i, cell in row.items() if is_number(cell)}
        names = list(values.values())
        if (
            len(set(names)) < max(2, len(names))
            or any(n % 1 for n in names)
            or self._has_label(row)
        ):
            return False
        fractional = self._fractional(values)
        counts = names[0] in (0, 1) and names == [names[0] + k for k in range(len(names))]
        return all(fractional) or counts and (len(names) > 2 or any(fractional))


def _is_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(str(cell).strip()) for cell in row.values())
