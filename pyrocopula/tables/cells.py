"""What the text in a cell means: a number, however it is written, a gap or a word."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyrocopula.tables.names import unprotect

# The key in `DataFrame.attrs` for the file whose row numbers are the frame's index.
SOURCE = "pyrocopula.source"
# Missing in any column. "None" and "-" can be labels, so they are gaps only among numbers.
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL")
_GAPS = {word.lower() for word in MISSING} | {"none", "missing", "-nan", "-", "--", "—", ".", "?"}
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\x1a\u200b\ufeff]")
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "$": "", "€": "", "£": "", "¥": ""})
_LONGEST_NUMBER = 400


def _pattern(mark: str, separators: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+)"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"
    )


_PATTERNS = {".": _pattern(".", ", '"), ",": _pattern(",", ". '")}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class Numbers(NamedTuple):
    """A column read as numbers. `values` is NaN at gaps and wherever a mask is set."""

    values: np.ndarray
    words: np.ndarray
    ambiguous: np.ndarray

    @property
    def mostly(self) -> bool:
        """Whether at least half of the filled cells are numbers."""
        return (~np.isnan(self.values) | self.ambiguous).sum() >= self.words.sum()


def tidy(cell: Any) -> Any:
    """Text without stray spaces or invisible characters, and None where it means missing."""
    if not isinstance(cell, str):
        return cell
    text = unprotect(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).strip())
    return None if text in MISSING else text


def is_gap(cell: Any) -> bool:
    """Whether a cell would be a gap in a column of numbers."""
    if isinstance(cell, str):
        return cell.strip().lower().translate(_SIGNS) in _GAPS
    return pd.isna(cell) is True


def readings(cell: Any) -> tuple[float, float]:
    """A cell's value with a decimal point, and with a decimal comma; NaN where it has none."""
    if isinstance(cell, numbers.Real | Decimal | np.bool_):
        value = float(Decimal(cell) if isinstance(cell, int) else cell)  # A huge int is infinite.
        return value, value
    if not isinstance(cell, str) or len(cell) > _LONGEST_NUMBER:
        return math.nan, math.nan
    # Other compatibility forms are left alone: NFKC would turn 10² into 102.
    text = re.sub(r"[！-～\u00a0\u2009\u202f]", lambda m: unicodedata.normalize("NFKC", m[0]), cell)
    text = text.translate(_SIGNS).strip().lower()
    if text in ("true", "false"):
        return float(text == "true"), float(text == "true")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    divisor = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").rstrip()
    point, comma = (
        float(text.translate(_TO_PLAIN[mark])) / divisor if pattern.fullmatch(text) else math.nan
        for mark, pattern in _PATTERNS.items()
    )
    return point, comma


def is_number(cell: Any) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return not all(map(math.isnan, readings(cell)))


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark of most cells that have only one reading, as 0.5 has; None if they do not tell."""
    votes = sum(math.isnan(comma) - math.isnan(point) for point, comma in map(readings, cells))
    return None if votes == 0 else "." if votes > 0 else ","


def read_numbers(column: pd.Series, mark: str | None = None) -> Numbers:
    """Read a column. A cell with two readings takes the table's decimal `mark`, or the column's.

    With neither, 1.234 has a decimal point, and 1,234 is ambiguous.
    """
    if column.dtype.kind in "biuf":
        nowhere = np.zeros(len(column), dtype=bool)
        return Numbers(column.to_numpy(dtype=float, na_value=np.nan), nowhere, nowhere)
    codes, cells = distinct_cells(column)
    point, comma = np.array([readings(cell) for cell in cells]).T
    own = decimal_mark(cells) if ((point < comma) | (point > comma)).any() else None
    mark = None if mark and own and mark != own else mark or own
    chosen, other = (comma, point) if mark == "," else (point, comma)
    values = np.where(np.isnan(chosen), other, chosen)
    words = np.isnan(values) & ~np.array([is_gap(cell) for cell in cells])
    ambiguous = (mark is None) & (np.abs(point) > np.abs(comma))
    return Numbers(np.where(ambiguous, np.nan, values)[codes], words[codes], ambiguous[codes])


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes and tidy cells, so that each is read once: row i holds `cells[codes[i]]`."""
    try:
        codes, cells = pd.factorize(column)
    except TypeError:  # Cells that hold lists or arrays.
        codes, cells = pd.factorize(column.map(str))
    return codes, [*map(tidy, cells), None]


def as_text(column: pd.Series) -> pd.Series:
    """The column as tidy labels."""
    codes, cells = distinct_cells(column)
    plain = [int(c) if isinstance(c, float) and c.is_integer() else c for c in cells]
    labels = np.array([None if cell is None else str(cell) for cell in plain], dtype=object)
    return pd.Series(labels[codes], index=column.index, name=column.name)


def holds_booleans(column: pd.Series) -> bool:
    """Whether every filled cell is true or false."""
    if column.dtype.kind in "iuf":
        return False
    cells = [cell for cell in distinct_cells(column)[1] if not is_gap(cell)]
    return bool(cells) and all(str(cell).lower() in ("true", "false") for cell in cells)


def place(column: pd.Series, mask: np.ndarray) -> str:
    """The first marked cell and its row, for a message: "'oops' in row 7 (and 2 more)"."""
    first, others = int(np.argmax(mask)), int(np.sum(mask)) - 1
    source = f" of {column.attrs[SOURCE]}" if SOURCE in column.attrs else ""
    more = f" (and {others:,} more)" if others else ""
    row = row_label(column.index, first)
    return f"{str(column.iloc[first])[:60]!r} in row {row}{source}{more}"


def row_label(index: pd.Index, position: int) -> str:
    """For a message. A recording's index has a level for each behaviour, and two are enough."""
    if not isinstance(index, pd.MultiIndex):
        return str(index[position])
    return f"({', '.join(map(str, index[position][:2]))}{', ...' * (index.nlevels > 2)})"
