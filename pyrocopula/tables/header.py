"""Find the header among the top rows of a file, which may hold titles, notes and units too.

Rows are numbered from 1, as a spreadsheet shows them.
"""

import re
from collections.abc import Sequence
from typing import Any

from pyrocopula.errors import warn
from pyrocopula.tables.cells import is_gap, is_number, readings, tidy

SAMPLE_ROWS = 200
# A spreadsheet's error, such as #DIV/0!, is no comment.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?])|```|sep=")
# The text of a row's filled cells, by the position of their column.
Row = dict[int, str]

_FIX = "If that is wrong, pass the row of the names, or 0 for none, as header_row= (--header-row)"


def filled_cells(cells: Sequence[Any]) -> Row:
    texts = ("" if cell is None else str(cell).strip() for cell in cells)
    return {k: text for k, text in enumerate(texts) if text}


def warn_skipped(rows: dict[int, Row], source: str, what: str) -> None:
    """Name the rows that were skipped, unless they are marked as comments."""
    texts = {n: ", ".join(row.values()) for n, row in sorted(rows.items())}
    shown = [f"row {n} ({text[:40]!r})" for n, text in texts.items() if not COMMENT.match(text)]
    if shown:
        more = f" and {len(shown) - 3} more" if len(shown) > 3 else ""
        warn(f"Skipped {', '.join(shown[:3])}{more} of {source}, as {what}.")


def find_header(
    top: Sequence[Sequence[Any]], source: str, header_row: int | None
) -> tuple[Row | None, int]:
    """The column names (None if there are none) and the number of rows above the data."""
    rows = {number: row for number, cells in enumerate(top, 1) if (row := filled_cells(cells))}
    if not rows:
        raise ValueError(f"{source} is empty, or its first {SAMPLE_ROWS} rows are.")
    if header_row == 0:
        return None, 0
    if header_row is not None:
        if header_row not in rows:
            raise ValueError(f"Row {header_row} of {source} is empty, so it cannot be the header.")
        return _names([rows[header_row]]), header_row
    layout = _Layout(rows)
    if not (header := layout.header()):
        header = [layout.first] * layout.is_numbering()
        taken = "the names" if header else "data, in column_1, column_2 and so on"
        warn(f"{source} has no header of words, so row {layout.first} was read as {taken}. {_FIX}.")
    end = max(header, default=layout.first - 1)
    start = next((n for n in rows if n > end and not layout.is_note(rows[n])), end + 1)
    names = _names([rows[n] for n in header]) if header else None
    # pandas writes the name of the index on a row of its own, below a header of several rows.
    if names and len(header) > 1 and start > end + 1 and list(rows.get(end + 1, ())) == [0]:
        names[0], header = rows[end + 1][0], [*header, end + 1]
    notes = {n: row for n, row in rows.items() if n < start and n not in header}
    warn_skipped(notes, source, f"notes above the data. {_FIX}")
    return names, start - 1


def _names(levels: list[Row]) -> Row:
    """One name a column from all rows of the header, as for a DataFrame's MultiIndex."""
    names, above = {}, [""] * len(levels)
    for k in sorted(set().union(*levels)):
        # A merged cell names the columns to its right too.
        above = [level.get(k, left) for level, left in zip(levels, above, strict=True)]
        name = "_".join(filter(None, [*above[:-1], levels[-1].get(k)]))
        name = name.removeprefix("# ") if k == 0 else name  # As numpy.savetxt writes a header.
        names[k] = tidy(name) or name
    return names


def _shapes(row: Row) -> set[tuple[int, str]]:
    """What two rows' dates have in common, or mouse_3 and mouse_12."""
    return {(k, re.sub(r"\d+", "0", text)) for k, text in row.items() if not is_gap(text)}


class _Layout:
    """The top rows of a file. The lower of those that hold a number show what data looks like."""

    def __init__(self, rows: dict[int, Row]) -> None:
        data = [n for n, row in rows.items() if any(map(is_number, row.values()))] or list(rows)
        self.rows, self.lower = rows, [rows[n] for n in data[len(data) // 2 :][-20:]]
        self.columns: set[int] = set().union(*self.lower)
        cells = {k: [r[k] for r in self.lower if not is_gap(r.get(k))] for k in self.columns}
        self.numeric = {k for k, own in cells.items() if 2 * sum(map(is_number, own)) > len(own)}
        width = min(map(len, self.lower))
        plain = (n for n in data if self._numbers(rows[n]) and not self._words(rows[n]))
        # The first row that is surely data.
        self.first = next((n for n in plain if 2 * len(rows[n]) > width), max(rows))
        below = (cell for n in data if n > self.first for cell in _shapes(rows[n]))
        self.labels = {(k, shape) for k, shape in below if k not in self.numeric}

    def header(self) -> list[int]:
        """The fewest adjacent rows above the data that give most columns a name of their own."""
        above = [n for n in self.rows if n < self.first] + [self.first] * self._may_be_names()
        runs = [above[k : k + size] for k in range(len(above)) for size in (1, 2, 3)]
        ranks = [(rank, run) for run in runs or [[self.first]] if (rank := self._rank(run))]
        return max(ranks)[1] if ranks else []

    def is_note(self, row: Row) -> bool:
        """Whether a row under the header holds units, formats or the name of an index."""
        has_text = any(tidy(row[k]) for k in self.numeric & row.keys())
        return not self._is_data(row) and (has_text or list(row) == [0] and len(self.columns) > 1)

    def is_numbering(self) -> bool:
        """Whether the first row of numbers is 0, 1, 2, or whole ones that could be names."""
        texts = self._numbers(self.rows[self.first])
        counts = any(texts == [str(k) for k, _ in enumerate(texts, base)] for base in (0, 1))
        is_distinct = len(set(texts)) == len(texts) > 1
        is_chance = len(texts) < 3 and "".join(self._numbers(self.lower[-1])).isdigit()
        return is_distinct and (counts and not is_chance or self._may_be_names())

    def _rank(self, run: list[int]) -> tuple[int, ...] | None:
        """How well these rows serve as the header; None if they cannot."""
        names, top = _names([self.rows[n] for n in run]), self.rows[run[0]]
        # The first column often has no name.
        own = len({names[k] for k in self.columns - {0} or {0} if k in names})
        is_comment = bool(COMMENT.match(top[min(top)]))
        fits = 2 * len(names) >= len(self.columns) and not (
            is_comment and max(top) > max(self.columns)
        )
        if not (
            own and fits and run[-1] - run[0] < len(run) and (self._words(top) or not self.numeric)
        ):
            return None
        # Of equals, units come after the names, and other comments before them.
        return own, -len(run), not is_comment, not self._is_data(top), run[0] * (is_comment or -1)

    def _may_be_names(self) -> bool:
        """Whether the first row of numbers has whole ones, above fractions or with no index."""
        row = self.rows[self.first]
        columns = self.numeric & row.keys()
        fractions = (any(readings(r.get(k))[0] % 1 > 0 for r in self.lower) for k in columns)
        is_whole = all(row[k].isdigit() for k in columns) and not _shapes(row) & self.labels
        return is_whole and (0 in self.columns - row.keys() or all(fractions))

    def _is_data(self, row: Row) -> bool:
        """Whether a row has a number where data has one, or a label or a date as data has."""
        numbers = set(self._numbers(row))
        is_units = numbers == {"1"} and self._words(row) > 1  # The unit of a pure number is 1.
        return bool(numbers and not is_units or _shapes(row) & self.labels)

    def _numbers(self, row: Row) -> list[str]:
        return [text for k, text in row.items() if k in self.numeric and is_number(text)]

    def _words(self, row: Row) -> int:
        return sum(not (is_gap(row[k]) or is_number(row[k])) for k in self.numeric & row.keys())
