"""Turn the rows under a header into a table of numbers, dates and labels."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyrocopula.errors import OptionError
from pyrocopula.tables.cells import SOURCE, as_numbers, as_text, is_number, read_numbers, tidy
from pyrocopula.tables.dates import formatted_dates, read_dates
from pyrocopula.tables.header import SAMPLE_ROWS, Row, filled_cells, warn_skipped

_SUMMARY = re.compile(r"(?:grand |sub)?(?:totals?|sum|mean|average|median|std|sd|sem):?", re.I)


@dataclass(frozen=True)
class ReadOptions:
    """What `read_table` was told. None means that the file decides."""

    sheet: str | None = None
    header_row: int | None = None
    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    date_format: str | None = None
    bin_size: float | None = None
    series: str | None = None
    intervals: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.date_format is not None and "%" not in str(self.date_format):
            raise OptionError("{date_format} must be like '%d.%m.%y', not {!r}.", self.date_format)
        row = self.header_row
        if row is not None and (not isinstance(row, int) or not 0 <= row < SAMPLE_ROWS):
            raise ValueError(
                f"header_row must be a row from 1 to {SAMPLE_ROWS - 1}, or 0 for none; not {row!r}."
            )

    def lean(self, from_file: float) -> float:
        """The vote for a decimal point that every column starts with."""
        return {".": np.inf, ",": -np.inf, None: from_file}[self.decimal]


def finish_table(
    body: pd.DataFrame, names: list[str] | None, source: str, lean: float, options: ReadOptions
) -> pd.DataFrame:
    """Name and convert the columns of `body`, without its empty rows, totals and footnotes."""
    empty = np.ones(len(body), dtype=bool)
    for _, column in body.items():
        cells = column[empty]
        empty[empty] = (cells if cells.dtype.kind in "biuf" else cells.map(tidy)).isna()
    body = _without_footer(body[~empty], source, lean)
    if body.empty:
        raise ValueError(f"{source} has no rows of data.")
    columns = []
    for position, (_, column) in enumerate(body.items()):
        name = names[position] if names and position < len(names) else ""
        label = name or (f"Unnamed: {position}" if names else f"column_{position + 1}")
        column.name, column.attrs[SOURCE] = label, source
        column = _convert(column, lean, options)
        if name or column.notna().any():
            columns.append(column.rename(label))
    if not columns:
        raise ValueError(f"{source} has no rows of data.")
    table = pd.concat(columns, axis=1)
    if options.date_format and not any(dtype.kind == "M" for dtype in table.dtypes):
        template = "No column of {} has dates in the {date_format} {!r}. Write it as for strptime."
        raise OptionError(template, source, options.date_format)
    return table


def _without_footer(body: pd.DataFrame, source: str, lean: float) -> pd.DataFrame:
    footer = {}
    while len(body) > 2:
        cells = filled_cells([None if pd.isna(cell) else cell for cell in body.iloc[-1]])
        if not cells or not _is_footer(body, cells, lean):
            break
        footer[body.index[-1]] = cells
        body = body.iloc[:-1]
        if len(footer) == SAMPLE_ROWS:
            break
    warn_skipped(footer, source, "notes or totals below the data")
    return body


def _is_footer(body: pd.DataFrame, cells: Row, lean: float) -> bool:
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
        totals += int(np.count_nonzero(np.nan_to_num(values[:-1])) >= 5)
    return totals >= 2


def _convert(column: pd.Series, lean: float, options: ReadOptions) -> pd.Series:
    """Numbers, dates or labels. A cell in doubt stays text, to be reported if it is used."""
    if column.dtype.kind in "biu":
        return column
    if (dates := formatted_dates(column, options.date_format)) is not None:
        return dates
    numbers = read_numbers(column, lean)
    doubtful = numbers.words | numbers.ambiguous
    if not doubtful.any():
        return as_numbers(column, numbers.values)
    if numbers.mostly:
        return column.astype(object).where(doubtful, numbers.values)
    with suppress(ValueError):
        if (dates := read_dates(column, options.day_first)) is not None:
            return dates
    return as_text(column)
