"""Turn the rows under a header into a table of numbers, dates and labels."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyrocopula.checks import check_count
from pyrocopula.errors import OptionError
from pyrocopula.tables.cells import SOURCE, as_text, holds_booleans, is_number, read_numbers, tidy
from pyrocopula.tables.dates import read_dates
from pyrocopula.tables.header import COMMENT, SAMPLE_ROWS, Row, filled_cells, warn_skipped

_SUMMARY = re.compile(r"(?:grand |sub)?(totals?|sum|mean|average|median|std|sd|sem):?", re.I)
_STATISTICS = {None: "sum", "total": "sum", "totals": "sum", "average": "mean", "sd": "std"}
_FIX = "If that is wrong, pass the last row of data as last_row= (--last-row)"


@dataclass(frozen=True)
class ReadOptions:
    """What `read_table` was told. None means that the file decides."""

    sheet: str | None = None
    header_row: int | None = None
    last_row: int | None = None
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
        if self.last_row is not None:
            check_count("last_row", self.last_row, (row or 0) + 1)


def finish_table(
    body: pd.DataFrame, names: list[str] | None, source: str, mark: str | None, options: ReadOptions
) -> pd.DataFrame:
    """Name and convert the columns of `body`, without its empty rows, totals and footnotes."""
    empty = np.ones(len(body), dtype=bool)
    for _, column in body.items():
        cells = column[empty]
        empty[empty] = (cells if cells.dtype.kind in "biuf" else cells.map(tidy)).isna()
    if empty.all():
        raise ValueError(f"{source} has no rows of data.")
    body, columns = body[~empty], []
    for k, column in (body if options.last_row else _without_footer(body, source, mark)).items():
        name = names[k] if names and k < len(names) else ""
        column.name = name or (f"Unnamed: {k}" if names else f"column_{k + 1}")
        column.attrs[SOURCE] = source
        if name or column.dropna().map(tidy).notna().any():
            columns.append(_convert(column, mark, options).rename(column.name))
    table = pd.concat(columns, axis=1)
    if options.date_format and not any(dtype.kind == "M" for dtype in table.dtypes):
        template = "No column of {} has dates in the {date_format} {!r}. Write it as for strptime."
        raise OptionError(template, source, options.date_format)
    table.attrs[SOURCE] = source
    return table


def _without_footer(body: pd.DataFrame, source: str, mark: str | None) -> pd.DataFrame:
    """Drop last rows that hold no values, or whose numbers summarise those above them.

    A label alone proves nothing: SD is also South Dakota.
    """
    footer: dict[int, Row] = {}
    unproven: dict[int, Row] = {}
    for n in body.index[:1:-1][:SAMPLE_ROWS]:
        row = filled_cells([None if pd.isna(cell) else cell for cell in body.loc[n]])
        k, label = next(iter(row.items()))
        is_new = not label[0].isdigit() and (body[k] == body.at[n, k]).sum() == 1
        is_alone = len(row) == 1 < body.shape[1] or COMMENT.match(label)
        word = _SUMMARY.fullmatch(label) if is_new else None
        if is_new and is_alone and not any(map(is_number, row.values())):
            footer[n] = row
        elif _is_summary(body.loc[:n], word and word[1].lower(), mark):
            footer, unproven = footer | unproven | {n: row}, {}
        elif word:
            unproven[n] = row
        else:
            break
    for n, row in reversed(unproven.items()):
        if (label := row[min(row)]).lower() not in ("sd", "sem"):
            raise ValueError(
                f"Row {n} of {source} is labelled {label!r}, but its numbers do not summarise "
                f"those above it. To leave it out, use read_table(path, last_row={n - 1}) or "
                f"--last-row {n - 1}; to keep every row, give {body.index[-1]}."
            )
    warn_skipped(footer, source, f"notes or totals below the data. {_FIX}")
    return body.drop(list(footer)) if footer else body


def _is_summary(rows: pd.DataFrame, word: str | None, mark: str | None) -> bool:
    """Whether most numbers in the last row are that statistic of those above, or else their sum."""
    # Zeros prove nothing, and twenty columns are proof enough.
    last = rows.iloc[-1]
    columns = [k for k, cell in last.items() if cell not in (0, "0") and is_number(cell)][:20]
    hits = 0
    for k in columns:
        values = pd.Series(read_numbers(rows[k], mark).values)
        with np.errstate(all="ignore"):
            wanted = values.iloc[:-1].agg(_STATISTICS.get(word, word))
        # A sum of few values, with no label, could be chance.
        is_long = (values.iloc[:-1].abs() > 0).sum() >= (2 if word else 5)
        hits += is_long and np.isclose(values.iloc[-1], wanted, rtol=5e-3, atol=0)
    return hits >= max(len(columns) / 2, 1 if word else 2)


def _convert(column: pd.Series, mark: str | None, options: ReadOptions) -> pd.Series:
    """Numbers, dates or labels. A cell in doubt stays text, to be reported if it is used."""
    if column.dtype.kind in "biu":
        return column
    try:
        if column.dtype.kind == "O":
            dates = read_dates(column, options.day_first, options.date_format)
            if dates is not None:
                return dates
    except ValueError:
        if options.date_format:
            raise  # Later, the column would be read without it.
        return as_text(column)
    numbers = read_numbers(column, mark)
    values, doubtful = numbers.values, numbers.words | numbers.ambiguous
    if doubtful.any():
        return column.astype(object).where(doubtful, values) if numbers.mostly else as_text(column)
    if (np.abs(values) < 2**53).all() and (values == np.round(values)).all():
        values = values.astype(bool if holds_booleans(column) else np.int64)
    return pd.Series(values, column.index)
