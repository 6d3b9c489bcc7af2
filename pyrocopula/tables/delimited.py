"""Read CSV and its relatives, whatever their encoding, separator and decimal mark."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice, zip_longest

import numpy as np
import pandas as pd

from pyrocopula import limits
from pyrocopula.errors import warn
from pyrocopula.tables.body import ReadOptions, finish_table
from pyrocopula.tables.cells import MISSING, decimal_lean, is_number, readings, tidy
from pyrocopula.tables.dates import format_of
from pyrocopula.tables.header import SAMPLE_ROWS, find_header

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Before 3.1, pandas' default parser moves last digits.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EVERY_DIGIT = {"float_precision": "round_trip"} if _IS_OLD else {}
_CODE_PAGES = ["cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1255", "cp1256"]


def read_delimited(content: bytes, source: str, options: ReadOptions) -> pd.DataFrame:
    """The table in a text file, indexed by row number."""
    content = _to_utf8(content, source, options.encoding)
    limits.check_size(content.count(b"\n") - 1, 1)
    separator = _find_separator(content, source)
    if separator == " ":
        content = re.sub(rb"(?m)^# |^ +|(?<! ) +$", b"", content.replace(b"\t", b" "))
    top = list(islice(_rows(content, separator, source), SAMPLE_ROWS))
    limits.check_size(1, max(map(len, top), default=0))
    names, skipped = find_header(top, source, options.header_row)
    # pandas counts rows otherwise than the csv module does, where a name has a line break.
    lines = skipped + sum(cell.count("\n") for row in top[:skipped] for cell in row)
    content = content[sum(map(len, islice(io.BytesIO(content), lines))) :]
    widths = np.fromiter(map(len, _rows(content, separator, source, skipped)), dtype=np.int64)
    if not widths.any():
        raise ValueError(f"{source} has no rows of data.")
    limits.check_size(len(widths), int(widths.max()))
    dates = _date_columns(top[skipped:], options.date_format)
    cells = [cell for row in top[skipped:] for k, cell in enumerate(row) if k not in dates]
    lean = options.lean(_decimal_lean(cells[:5_000], separator, source, options.decimal))
    body = _parse(content, separator, skipped, int(widths.max()), lean, source, dates)
    if names is not None:
        names = _check_widths(body, names, widths, source)
    return finish_table(body, names, source, lean, options)


def _to_utf8(content: bytes, source: str, encoding: str | None) -> bytes:
    """The text as UTF-8, with plain line ends."""
    try:
        text = content.decode(encoding or _find_encoding(content, source))
    except (LookupError, UnicodeError) as error:
        raise ValueError(
            f"{source} cannot be read as text ({error}). Save it as UTF-8, or name its encoding "
            "with read_table(path, encoding=...) or --encoding."
        ) from None
    text = text.lstrip("\ufeff").removesuffix("\x1a").replace("\0", "")
    return re.sub(r"\r\r?\n?", "\n", text).encode()


def _find_encoding(content: bytes, source: str) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if 4 * max(even, odd) > len(head) and 10 * min(even, odd) < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if 100 * len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head):
        raise ValueError(f"{source} is not a table: use CSV, TSV, Parquet, Excel (.xlsx) or NPZ.")
    try:
        content.decode()
    except UnicodeDecodeError:
        encoding = _guess_code_page(content)
        warn(
            f"{source} is not UTF-8, and was read as {encoding}. If names or labels look wrong, "
            "pass encoding= to read_table (--encoding)."
        )
        return encoding
    return "utf-8"


def _guess_code_page(content: bytes) -> str:
    """Western text has an accent here and there; other scripts have runs of high bytes."""
    from charset_normalizer import from_bytes

    cells = re.split(rb"[,;\t\r\n]", content[:1_000_000])
    words = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    if re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f].){2}", words):
        best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
        if best is not None:
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"


def _rows(content: bytes, separator: str, source: str, done: int = 0) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            done += 1
            yield row
    except csv.Error:
        raise ValueError(
            f"Row {done + 1} of {source} has a cell that never ends. Look for an unclosed quote."
        ) from None


def _find_separator(content: bytes, source: str) -> str:
    """The first separator that splits most rows and lays numbers bare."""
    if declared := re.match(rb'"?sep=([\t -~])"?\n', content):
        return declared[1].decode()
    lines = [line for line in islice(io.BytesIO(content), SAMPLE_ROWS) if line.strip()]
    one_name = len(lines) > 1 and not re.search(rb"[,;\t|]|^[-+.\d]", lines[0])
    if one_name and all(re.fullmatch(rb"-?\d+(,\d+)?\s*", line) for line in lines[1:]):
        return ";"  # One column, with decimal commas.
    lower = [line[:10_000].decode(errors="ignore") for line in lines[len(lines) // 2 :][-20:]]
    shares = {}
    for separator in "\t;|, ":
        rows = [next(csv.reader([line.strip(" \n")], delimiter=separator)) for line in lower]
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            shares[separator] = np.mean([is_number(c) for row in rows for c in row if c] or 0)
    # A comma may be a decimal mark between spaces.
    is_spaced = " " in shares and not any(re.search(r"\D,|,\D", line) for line in lower)
    if is_spaced and (shares[" "], True) > (shares.get(",", 0), b"," in lines[0]):
        shares.pop(",", None)
    bare = [separator for separator, share in shares.items() if share > 0]
    return next(iter(bare or [separator for separator in shares if separator != " "]), ",")


def _date_columns(rows: list[list[str]], date_format: str | None) -> set[int]:
    """Columns to keep as text, since dates such as 01.2020 would pass for numbers."""
    columns = zip_longest(*rows[:-3] or rows, fillvalue="")
    return {k for k, c in enumerate(columns) if format_of([*filter(tidy, c)], date_format)}


def _decimal_lean(cells: list[str], separator: str, source: str, given: str | None) -> float:
    lean = decimal_lean(cells)
    if lean or given or separator == ",":
        return lean
    # Other separators go with decimal commas, and there 1.234 may well be a thousand and more.
    for cell in cells:
        point, comma = readings(cell)
        if abs(point) < abs(comma):
            warn(
                f"{source} has numbers such as {cell}, whose point was read as a decimal point. "
                "If it separates thousands, pass decimal=',' to read_table (--decimal ,)."
            )
            return 0.0
    return -0.5 if separator == ";" else 0.0


def _parse(
    content: bytes,
    separator: str,
    skipped: int,
    width: int,
    lean: float,
    source: str,
    dates: set[int],
) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            body = pd.read_csv(
                io.BytesIO(content),
                sep=separator,
                names=range(width),
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=MISSING,
                decimal="," if lean < 0 and separator != "," else ".",
                # pandas would read 1.234 with a point, against the rest of the file.
                dtype=object if lean < 0 and separator == "," else dict.fromkeys(dates, object),
                **_EVERY_DIGIT,
            )
    except pd.errors.ParserError as error:
        start = re.search(r"EOF inside string starting at row (\d+)", str(error))
        cause = f"a quote in row {int(start[1]) + skipped + 1} is never closed" if start else error
        raise ValueError(f"{source} cannot be read: {cause}.") from None
    return body.set_axis(pd.RangeIndex(skipped + 1, skipped + 1 + len(body)))


def _check_widths(
    body: pd.DataFrame, names: list[str], widths: np.ndarray, source: str
) -> list[str]:
    """Report rows whose cells may sit under the wrong names. Returns the names, aligned."""
    beyond = body.iloc[:, len(names) :].replace(r"^\s*$", np.nan, regex=True).notna().any(axis=1)
    if beyond.any():
        first = body.iloc[:, 0].dropna()
        if (widths[widths > 1] == len(names) + 1).all() and first.is_unique and len(names) > 1:
            return ["", *names]  # R writes no name above its row names.
        row = beyond.idxmax()
        raise ValueError(
            f"Row {row} of {source} has {widths[beyond.argmax()]} cells, but the header has "
            f"{len(names)}. Name every column, and quote any cell that contains the separator."
        )
    named = max(position for position, name in enumerate(names, 1) if name or position == 1)
    narrow = np.flatnonzero((widths < named) & (widths > 0))
    short = [
        i for i in narrow if widths[i] > 1 or is_number(body.iat[i, 0]) and body.iloc[i].count()
    ]
    if short:
        warn(
            f"{source} has fewer cells than its header in {len(short):,} of its rows, first in row "
            f"{body.index[short[0]]}. The last columns there are read as gaps: check that the file "
            "is not cut short."
        )
    return names
