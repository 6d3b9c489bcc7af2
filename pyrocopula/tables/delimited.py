"""Read CSV and its relatives, whatever their separator and decimal mark."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd

from pyrocopula import limits
from pyrocopula.errors import warn
from pyrocopula.tables.body import ReadOptions, finish_table
from pyrocopula.tables.cells import MISSING, decimal_mark, is_number, readings, tidy
from pyrocopula.tables.dates import whole_format
from pyrocopula.tables.header import COMMENT, SAMPLE_ROWS, find_header

# A table has too few letters for statistics, which take ΔF in UTF-8 for Î”F in Windows-1252. With
# one byte to weigh, the library goes by byte-order marks, and then by which encoding is valid.
_BY_VALIDITY: dict[str, Any] = {
    "cp_isolation": ["utf_8", "utf_16", "utf_32", "cp1252"],
    "steps": 1,
    "chunk_size": 1,
    "threshold": np.inf,
    "preemptive_behaviour": False,
}
_NAME_ENCODING = "name its encoding with read_table(path, encoding=...) or --encoding"
# Before 3.1, pandas' default parser moves last digits.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EVERY_DIGIT = {"float_precision": "round_trip"} if _IS_OLD else {}


def read_delimited(content: bytes, source: str, options: ReadOptions) -> pd.DataFrame:
    """The table in a text file, indexed by row number."""
    text = _text(content, source, options.encoding).lstrip("\ufeff")
    # pandas would end a cell at its first NUL.
    content = re.sub(r"\r\r?\n?", "\n", text.replace("\0", "")).encode()
    del text
    limits.check_size(content.count(b"\n") - 1, 1)
    separator = _find_separator(content)
    if separator == " ":
        content = re.sub(rb"(?m)^ +|(?<! ) +$", b"", content.replace(b"\t", b" "))
        content = re.sub(rb"(?m)^# +", "#\u00a0".encode(), content)  # The sign is no cell.
    top = list(islice(_rows(content, separator, source), SAMPLE_ROWS))[: options.last_row]
    limits.check_size(1, max(map(len, top), default=0))
    names, skipped = find_header(top, source, options.header_row)
    # pandas counts rows otherwise than the csv module does, where a name has a line break.
    lines = skipped + sum(cell.count("\n") for row in top[:skipped] for cell in row)
    content = content[sum(map(len, islice(io.BytesIO(content), lines))) :]
    rows = islice(
        _rows(content, separator, source, skipped), options.last_row and options.last_row - skipped
    )
    widths = np.fromiter(map(len, rows), dtype=np.int64)
    if not widths.any():
        raise ValueError(f"{source} has no rows of data.")
    limits.check_size(len(widths), int(widths.max()))
    # The last rows may be totals.
    sample = [
        [*filter(tidy, cells)] for cells in zip_longest(*top[skipped:-3][:24] or top[skipped:])
    ]
    dates = [k for k, cells in enumerate(sample) if whole_format(cells, options.date_format)]
    cells = [cell for row in top[skipped:] for k, cell in enumerate(row) if k not in dates][:5_000]
    mark = options.decimal or decimal_mark(cells) or _usual_mark(cells, separator, source)
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            body = pd.read_csv(
                io.BytesIO(content),
                sep=separator,
                names=range(widths.max()),
                nrows=len(widths),
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=MISSING,
                decimal=mark or ".",
                dtype=dict.fromkeys(dates, object),
                **_EVERY_DIGIT,
            )
    except pd.errors.ParserError as error:
        start = re.search(r"EOF inside string starting at row (\d+)", str(error))
        cause = f"a quote in row {int(start[1]) + skipped + 1} is never closed" if start else error
        raise ValueError(f"{source} cannot be read: {cause}.") from None
    body.index = pd.RangeIndex(skipped + 1, skipped + 1 + len(body))
    if names is not None:
        names = _check_widths(body, names, widths, source)
    return finish_table(body, names, source, mark, options)


def _text(content: bytes, source: str, encoding: str | None) -> str:
    if encoding is not None:
        try:
            return content.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"{source} cannot be read as {encoding} ({error}).") from None
    found = charset_normalizer.from_bytes(content, **_BY_VALIDITY).best()
    if found is None:
        raise ValueError(
            f"{source} is not a table in UTF-8. Use CSV, TSV, Parquet, Excel (.xlsx) or NPZ; if it "
            f"is text, {_NAME_ENCODING}."
        )
    if found.encoding == "cp1252":
        warn(f"{source} was read as cp1252. If names or labels look wrong, {_NAME_ENCODING}.")
    return str(found)


def _rows(content: bytes, separator: str, source: str, done: int = 0) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    try:
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            done += 1
            yield row
    except csv.Error:
        raise ValueError(
            f"Row {done + 1} of {source} has a cell that never ends. Look for an unclosed quote."
        ) from None


def _find_separator(content: bytes) -> str:
    """The first separator that splits most rows and lays a number bare.

    `csv.Sniffer` is misled by titles and decimal commas, and CleverCSV by dates that hold commas.
    """
    if declared := re.match(rb'"?sep=([\t -~])"?\n', content):
        return declared[1].decode()
    top = (
        line[:10_000].decode(errors="ignore") for line in islice(io.BytesIO(content), SAMPLE_ROWS)
    )
    lines = [line.strip(" \n") for line in top if line.strip()]
    lower = lines[len(lines) // 2 :][-20:]
    # Commas are decimal marks if the header has none, and each lies inside a number.
    bare = re.sub(r'"[^"]*"', "", "\n".join(line for line in lines if not COMMENT.match(line)))
    words = (word for word in bare.split() if "," in word)
    is_mark = "," not in bare.partition("\n")[0] and all(map(is_number, words))
    splitting = []
    for separator in "\t;| " if is_mark else "\t;|, ":
        rows = [next(csv.reader([line], delimiter=separator)) for line in lower]
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            if any(is_number(cell) for row in rows for cell in row):
                return separator
            splitting += [separator] * (separator != " ")
    return splitting[0] if splitting else ";" if is_mark else ","


def _usual_mark(cells: list[str], separator: str, source: str) -> str | None:
    """The decimal mark of a file whose numbers do not tell, if its separator settles it."""
    for cell in cells if separator != "," else ():
        point, comma = map(abs, readings(cell))
        if point < comma and separator == ";":
            raise ValueError(
                f"{source} has numbers such as {cell}, whose point could mark decimals or "
                "thousands. Name the decimal mark with read_table(path, decimal='.' or ','), or "
                "--decimal."
            )
        if point < comma or point > comma and separator == ";":
            mark, other = ".," if point < comma else ",."
            warn(
                f"{source} has numbers such as {cell}, whose {mark!r} was read as a decimal mark. "
                f"If it separates thousands, pass decimal={other!r} (--decimal {other})."
            )
            return mark
    return None


def _check_widths(
    body: pd.DataFrame, names: list[str], widths: np.ndarray, source: str
) -> list[str]:
    """Report rows whose cells may sit under the wrong names. Returns the names, aligned."""
    beyond = body.iloc[:, len(names) :].map(tidy).notna().any(axis=1)
    if beyond.any():
        if (
            (widths[widths > 1] == len(names) + 1).all()
            and body[0].dropna().is_unique
            and names[1:]
        ):
            return ["", *names]  # R writes no name above its row names.
        raise ValueError(
            f"Row {beyond.idxmax()} of {source} has {widths[beyond.argmax()]} cells, but the "
            f"header has {len(names)}. Name every column, and quote cells that hold the separator."
        )
    named = max(k for k, name in enumerate(names, 1) if name or k == 1)
    narrow = np.flatnonzero((widths < named) & (widths > 0))
    if short := [i for i in narrow if widths[i] > 1 or is_number(body.iat[i, 0])]:
        warn(
            f"{source} has fewer cells than its header in {len(short):,} of its rows, first in row "
            f"{body.index[short[0]]}. The last columns there are read as gaps: check that the file "
            "is not cut short."
        )
    return names
