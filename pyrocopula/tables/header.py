"""Find the header among the top rows of a file, which may hold titles, notes and units too.

Rows are numbered from 1, as a spreadsheet shows them.
"""

import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

from pyrocopula.errors import warn
from pyrocopula.tables.cells import is_gap, is_number, readings, tidy

SAMPLE_ROWS = 200
# A spreadsheet's error, such as #DIV/0!, is no comment.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?])|```|sep=")
# The text of a row's filled cells, by the position of their column.
Row = dict[int, str]

# Rows of a header, and rows of notes under it.
_MOST_ROWS = 3
_UNIT = re.compile(
    r"[(\[].*|[-%°].{0,4}|.{1,4}/.{1,4}|\d*[mµμunkc]?(?:[smvagldn]|hz)|sec|deg", re.I
)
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
) -> tuple[list[str] | None, int]:
    """The column names (None if there are none) and the number of rows above the data."""
    rows = {number: row for number, cells in enumerate(top, 1) if (row := filled_cells(cells))}
    if not rows:
        raise ValueError(f"{source} is empty, or its first {SAMPLE_ROWS} rows are.")
    if header_row == 0:
        return None, 0
    if header_row is not None:
        if header_row not in rows:
            raise ValueError(f"Row {header_row} of {source} is empty, so it cannot be the header.")
        return _names([top[header_row - 1]]), header_row
    layout = _Layout(rows)
    if not (header := layout.header()):
        header = [layout.first] * layout.is_numbering()
        if not header and layout.is_in_doubt():
            n = layout.first
            raise ValueError(
                f"Row {n} of {source} has whole numbers that could be names or data. Say which "
                f"with read_table(path, header_row={n} or 0), or --header-row."
            )
        taken = "the names" if header else "data, in column_1, column_2 and so on"
        warn(f"{source} has no header of words, so row {layout.first} was read as {taken}. {_FIX}.")
    end = max(header, default=layout.first - 1)
    below = [n for n in rows if n > end][: _MOST_ROWS + 1]
    start = next((n for n in below if not layout.is_note(rows[n], len(header))), end + 1)
    names = _names([top[n - 1] for n in header])
    # pandas writes the name of the index on a row of its own, below a header of several rows.
    is_index = start - 1 > end and list(rows.get(start - 1, ())) == [0]
    if header and is_index and (not names[0] or start - header[0] > 2):
        names[0], header = rows[start - 1][0], [*header, start - 1]
    notes = {n: row for n, row in rows.items() if n < start and n not in header}
    warn_skipped(notes, source, f"notes above the data. {_FIX}")
    return names or None, start - 1


def _names(levels: Sequence[Sequence[Any]]) -> list[str]:
    """One name a column from all rows of the header, as for a DataFrame's MultiIndex."""
    names, above = [], [""] * len(levels)
    for cells in zip_longest(*levels):
        own = filled_cells(cells)
        # A merged cell names the columns to its right too.
        above = [own.get(level, left) for level, left in enumerate(above)]
        name = "_".join(filter(None, [*above[:-1], own.get(len(levels) - 1)]))
        names.append(tidy(name) or name)
    # numpy.savetxt writes its header as a comment.
    return [re.sub(r"^#\s", "", name) for name in names[:1]] + names[1:]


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
        self.labels = {shape for n in data if n > self.first for shape in self._shapes(rows[n])}

    def header(self) -> list[int]:
        """The fewest adjacent rows above the data that give most columns a name of their own."""
        above = [n for n in self.rows if n < self.first] + [self.first] * self._may_be_names()
        runs = [above[k : k + more + 1] for k in range(len(above)) for more in range(_MOST_ROWS)]
        ranks = [(rank, run) for run in runs or [[self.first]] if (rank := self._rank(run))]
        return max(ranks)[1] if ranks else []

    def is_note(self, row: Row, levels: int) -> bool:
        """Whether a row under a header of so many rows holds units, formats or an index's name."""
        has_text = any(tidy(row[k]) for k in self.numeric & row.keys())
        names_index = list(row) == [0] and (levels > 1 or self.lower[-1].get(0, "a")[0].isdigit())
        return not self._is_data(row) and (has_text or names_index)

    def is_numbering(self) -> bool:
        """Whether the first row of numbers is 0, 1, 2, as pandas names columns, beyond chance."""
        texts = self._numbers(self.rows[self.first])
        counts = any(texts == [str(k) for k, _ in enumerate(texts, base)] for base in (0, 1))
        is_chance = len(texts) < 3 and "".join(self._numbers(self.lower[-1])).isdigit()
        return counts and len(texts) > 1 and not is_chance

    def is_in_doubt(self) -> bool:
        """Whether it has other whole numbers that could be names, such as wavelengths."""
        texts = self._numbers(self.rows[self.first])
        return len(set(texts)) == len(texts) > 1 and self._may_be_names()

    def _rank(self, run: list[int]) -> tuple[int, ...] | None:
        """How well these rows serve as the header; None if they cannot."""
        top, width = self.rows[run[0]], max(self.columns) + 1
        names = _names([[self.rows[n].get(k) for k in range(width)] for n in run])
        # The first column often has no name.
        own = len({names[k] for k in self.columns - {0} or {0}} - {""})
        is_comment = bool(COMMENT.match(top[min(top)]))
        if not own or 2 * sum(map(bool, names)) < len(self.columns) or run[-1] - run[0] >= len(run):
            return None
        if self.numeric and not self._words(top) or is_comment and max(top) >= width:
            return None
        # Of equals, the first has the names; but comments and "key, value" lines come before them.
        place = run[0] if is_comment or width == 2 and self.numeric else -run[0]
        is_units = bool(self.numeric) and all(map(_UNIT.fullmatch, top.values()))
        is_other = self._is_data(top) or is_units or len(set(top.values())) == 1 < len(top)
        return own, -len(run), not is_other, not is_comment, place

    def _may_be_names(self) -> bool:
        """Whether the first row of numbers has whole ones, above fractions or with no index."""
        row = self.rows[self.first]
        columns = self.numeric & row.keys()
        fractions = (any(readings(r.get(k))[0] % 1 > 0 for r in self.lower) for k in columns)
        is_whole = all(row[k].isdigit() for k in columns) and not self._shapes(row) & self.labels
        return is_whole and (0 in self.columns - row.keys() or all(fractions))

    def _is_data(self, row: Row) -> bool:
        """Whether a row has a number where data has one, or a label or a date as data has."""
        numbers = set(self._numbers(row))
        is_units = numbers == {"1"} and self._words(row) > 1  # The unit of a pure number is 1.
        return bool(numbers and not is_units or self._shapes(row) & self.labels)

    def _shapes(self, row: Row) -> set[tuple[int, str]]:
        """Its labels without their numbers, so that two dates match, or cell_3 and cell_12."""
        labels = (k for k in row.keys() - self.numeric if not is_gap(row[k]))
        return {(k, re.sub(r"\d+", "0", row[k])) for k in labels}

    def _numbers(self, row: Row) -> list[str]:
        return [text for k, text in row.items() if k in self.numeric and is_number(text)]

    def _words(self, row: Row) -> int:
        return sum(not (is_gap(row[k]) or is_number(row[k])) for k in self.numeric & row.keys())
