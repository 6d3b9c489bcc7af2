"""Users' names: finding them in a table, and keeping them plain text in files."""

import difflib
import hashlib
import os
import re
import sys
import unicodedata
from collections.abc import Iterable
from typing import Any, TextIO

import pandas as pd

from pyrocopula.atomic import atomic_write
from pyrocopula.checks import listing

_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@＝＋－＠])")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
_FILE_NAME_BYTES = 60


def _loose(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().replace("_", " ").split())


def matching_columns(name: Any, available: Iterable[Any]) -> list[Any]:
    """The labels equal to `name`; failing that, those equal but for case, spaces and `_`."""
    labels = list(available)
    exact = [label for label in labels if str(label) == str(name)]
    return exact or [label for label in labels if _loose(label) == _loose(name)]


def find_column(name: Any, available: Iterable[Any]) -> Any:
    """The one label in `available` that `name` means, or a ValueError with a suggestion."""
    labels = list(available)
    found = matching_columns(name, labels)
    if len(found) == 1:
        return found[0]
    if len(set(map(str, found))) == 1:
        raise ValueError(f"{len(found)} columns are named {name!r}. Give each its own name.")
    if found:
        raise ValueError(f"{name!r} could mean any of {listing(found)}. Spell it exactly.")
    by_loose = {_loose(label): label for label in labels}
    close = difflib.get_close_matches(_loose(name), by_loose, n=1)
    hint = f" Did you mean {str(by_loose[close[0]])!r}?" if close else ""
    raise ValueError(f"There is no column {name!r}.{hint} The columns are {listing(labels)}.")


def safe_file_name(text: Any) -> str:
    """Text as part of a file's name on any system: letters, digits, `_` and `-`.

    Text that has to change gets a short hash, so that different texts keep different names.
    """
    text = str(text)
    encoding = sys.getfilesystemencoding()
    plain = re.sub(r"[^\w-]+", "_", text.encode(encoding, "replace").decode(encoding)).lstrip("-")
    plain = plain.encode()[:_FILE_NAME_BYTES].decode(errors="ignore")
    if plain and plain == text and not _WINDOWS_DEVICE.fullmatch(plain):
        return plain
    digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:8]
    return f"{plain}_{digest}"


def _is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not _NUMBER.fullmatch(text)


def _protect(value: Any) -> Any:
    if isinstance(value, list | tuple):
        value = ", ".join(map(str, value))
    if not isinstance(value, str):
        return value
    # The csv module leaves a lone carriage return unquoted, where it would start a new row.
    return "'" * _is_formula(value) + re.sub(r"\r\n?", "\n", value)


def unprotect(text: str) -> str:
    """Remove the apostrophe that `write_csv` puts before a would-be formula."""
    return text[1:] if text.startswith("'") and _is_formula(text[1:]) else text


def write_csv(table: pd.DataFrame, target: str | os.PathLike[str] | TextIO) -> None:
    """Write UTF-8 CSV to a path (atomically) or a text stream. A named index is written too.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    if any(name is not None for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    safe = table.copy(deep=False)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufMm":
            cells = [_protect(cell) for cell in table.iloc[:, position]]
            safe.isetitem(position, pd.Series(cells, index=table.index, dtype=object))
    safe.columns = pd.Index([_protect(name) for name in table.columns], dtype=object)
    if isinstance(target, str | os.PathLike):
        with atomic_write(target) as stream:
            safe.to_csv(stream, index=False, lineterminator="\n", errors="backslashreplace")
    else:
        safe.to_csv(target, index=False, lineterminator="\n")
