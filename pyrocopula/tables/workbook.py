"""Read the table in an Excel workbook."""

import io
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import pandas as pd

from pyrocopula import limits
from pyrocopula.checks import listing
from pyrocopula.errors import warn
from pyrocopula.tables.body import ReadOptions, finish_table
from pyrocopula.tables.cells import decimal_mark, is_number
from pyrocopula.tables.header import SAMPLE_ROWS, find_header
from pyrocopula.tables.names import matching_columns


def read_workbook(content: bytes, source: str, options: ReadOptions) -> pd.DataFrame:
    """The table on the chosen sheet, or on the first that has one, indexed by row number."""
    import openpyxl

    with warnings.catch_warnings():
        # Its warnings are about styles and extensions, which do not touch the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        rows = list(
            islice(_rows(_choose_sheet(book.worksheets, source, options.sheet)), options.last_row)
        )
    names, skipped = find_header(rows[:SAMPLE_ROWS], source, options.header_row)
    rows = rows[skipped:]
    width = max(map(len, [*rows, names or ()]))
    rows = [row + [None] * (width - len(row)) for row in rows]
    body = pd.DataFrame(rows, index=range(skipped + 1, skipped + 1 + len(rows)), dtype=object)
    mark = options.decimal or decimal_mark(chain.from_iterable(rows[:SAMPLE_ROWS]))
    return finish_table(body, names, source, mark, options)


def _rows(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # Some writers record a wrong size.
    width = 0
    for count, cells in enumerate(sheet.iter_rows(values_only=True)):
        row = list(cells)
        while row and row[-1] is None:
            row.pop()
        width = max(width, len(row))
        limits.check_size(count, width)
        yield row


def _choose_sheet(sheets: list[Any], source: str, name: str | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if name is not None:
        found = matching_columns(name, titles)
        if not found:
            raise ValueError(f"{source} has no sheet {name!r}. Its sheets are {listing(titles)}.")
        return sheets[titles.index(found[0])]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    counts = [sum(any(map(is_number, r)) for r in islice(_rows(s), SAMPLE_ROWS)) for s in visible]
    # A sheet of notes has a few numbers too.
    tables = [s for s, count in zip(visible, counts, strict=True) if 4 * count >= max(counts)]
    if len(tables) > 1 and max(counts):
        warn(
            f"{source} has tables on the sheets {listing([sheet.title for sheet in tables])}. The "
            "first was read; choose another with read_table(path, sheet=...) or --sheet."
        )
    return tables[0]
