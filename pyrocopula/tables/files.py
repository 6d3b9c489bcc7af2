"""Read a table from a file, whose format is told by its content."""

import bz2
import gzip
import io
import lzma
import os
import traceback
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from pyrocopula import limits
from pyrocopula.checks import listing
from pyrocopula.errors import OptionError
from pyrocopula.tables.arrays import read_numpy
from pyrocopula.tables.body import ReadOptions
from pyrocopula.tables.cells import SOURCE
from pyrocopula.tables.delimited import read_delimited
from pyrocopula.tables.workbook import read_workbook

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_MATLAB = b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"\x89HDF": "an HDF5 file",
    **dict.fromkeys(_MATLAB, "a MATLAB file, which is read only as a plain file, with no sheet"),
    b"%PDF-": "a PDF document",
    b"ARROW1": "a Feather file",
}
_CHUNK_BYTES = 2**24


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header_row: int | None = None,
    last_row: int | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    bin_size: float | None = None,
    series: str | None = None,
    intervals: str | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV (also compressed), Excel, Parquet, NPZ, NPY, MATLAB or NWB, as `fit` does.

    The encoding, separator, decimal mark and header are found from the file. A cell in doubt, such
    as a word among numbers, stays text, and `fit` reports it if its column is used.

    Args:
        sheet: a workbook's sheet. By default, the first that holds a table.
        header_row: the row with the column names, counted from 1; 0 if there is none.
        last_row: the last row of data. By default, footnotes and totals are found and skipped.
        decimal: "." or ",", for a file whose numbers do not tell, such as 1,234.
        day_first: whether 01/02/2024 is in February, for a file whose dates do not tell.
        encoding: a text file's encoding, such as "cp1250".
        date_format: such as "%y-%m-%d". Each column whose cells have that form holds dates.
        bin_size: for NWB, the seconds in which spikes are counted or a series is averaged.
        series: for NWB, the name of the series whose columns are wanted; by default, the units.
            Time, the trials' facts and each behaviour become levels of the index.
        intervals: for NWB, the table of intervals whose times are kept. By default it is "trials",
            if the file has them; "" keeps the whole session.
    """
    options = sheet, header_row, last_row, decimal, day_first, encoding, date_format
    table = read_numbered(path, ReadOptions(*options, bin_size, series, intervals))
    return table.reset_index(drop=True) if table.attrs.pop(SOURCE, None) else table


def read_numbered(path: str | os.PathLike[str], options: ReadOptions) -> pd.DataFrame:
    """As `read_table`, but ready for messages that point into the file.

    Text files and workbooks are indexed by the row numbers that a spreadsheet shows, and have the
    file's name in `attrs[SOURCE]`.
    """
    path, source = Path(path).expanduser(), Path(path).name
    of_nwb = options.bin_size, options.series, options.intervals
    start = _start(path)
    if start.startswith(b"\x89HDF") and path.suffix.lower() not in (".h5", ".hdf5", ".nc", ".mat"):
        with _reading(source, "an NWB file", extra="nwb"):
            from pyrocopula.tables.nwb import read_nwb

            return read_nwb(path, *of_nwb)
    if of_nwb != (None, None, None):
        raise OptionError(
            "{bin_size}, {series} and {intervals} are for NWB files, and {} is not one.", source
        )
    if start.startswith(_MATLAB) and options.sheet is None:
        _check_bytes(path.stat().st_size, source)
        with _reading(source, "a MATLAB file"):
            from pyrocopula.tables.matlab import read_matlab

            return read_matlab(path, start.startswith(_MATLAB[1]))
    content, members = _unpack(path)
    is_workbook = "[Content_Types].xml" in members
    if options.sheet is not None and not is_workbook:
        raise ValueError(f"A sheet was named, but {source} is not an Excel workbook.")
    if is_workbook:
        with _reading(source, "an Excel workbook", extra="excel"):
            return read_workbook(content, source, options)
    if members or content.startswith(b"\x93NUMPY"):
        with _reading(source, "a NumPy file"):
            return read_numpy(content, source)
    if content.startswith(b"PAR1") and b"\0" in content[:4096]:
        with _reading(source, "a Parquet file", extra="parquet"):
            return _read_parquet(content)
    return read_delimited(content, source, options)


@contextmanager
def _reading(source: str, kind: str, extra: str | None = None) -> Iterator[None]:
    """Name the file when its reader fails: on damaged input, readers raise errors of any class."""
    try:
        yield
    except ImportError as error:
        wanted = f"'pyrocopula[{extra}]'" if extra else error.name
        raise ValueError(
            f"{source} is {kind}, which needs the package {error.name}: pip install {wanted}."
        ) from None
    except Exception as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        is_ours = frame.f_globals.get("__name__", "").startswith("pyrocopula.")
        if isinstance(error, Warning) or is_ours and isinstance(error, ValueError | MemoryError):
            raise
        cause = "it needs more memory than is left" if isinstance(error, MemoryError) else error
        raise ValueError(
            f"{source} cannot be read as {kind} ({cause}). It may be damaged or cut short: copy "
            "or export it again."
        ) from None


def _start(path: Path) -> bytes:
    if not path.is_file():  # A pipe can be read only once.
        return b""
    with open(path, "rb") as stream:
        return stream.read(32)


def _unpack(path: Path) -> tuple[bytes, list[str]]:
    """The file's bytes, decompressed, and the members if it is a workbook or an NPZ file."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the file that holds the table.")
    _check_bytes(path.stat().st_size, path.name)
    with open(path, "rb") as stream:
        content = _read_bounded(stream, path.name)
    for start, unpacker in _UNPACKERS.items():
        if content.startswith(start):
            with _reading(path.name, "a compressed file"):
                content = _read_bounded(unpacker(io.BytesIO(content)), path.name)
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise ValueError(f"{path.name} is {kind}. Save it as CSV, .xlsx, Parquet or NPZ.")
    if not content.startswith(b"PK\x03\x04"):
        return content, []
    with _reading(path.name, "a workbook, an NPZ file or a zip"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_bytes(sum(member.file_size for member in archive.infolist()), path.name)
        members = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "[Content_Types].xml" in members or all(name.endswith(".npy") for name in members):
            return content, members
        if len(members) == 1:
            return _read_bounded(archive.open(members[0]), path.name), []
    raise ValueError(
        f"{path.name} is not a table, but a zip of {listing(members, 4)}. Use CSV, TSV, Parquet, "
        "Excel (.xlsx) or NPZ."
    )


def _read_bounded(stream: Any, source: str) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        _check_bytes(content.tell() + len(chunk), source)
        content.write(chunk)
    return content.getvalue()


def _check_bytes(size: int, source: str) -> None:
    if size > limits.MAX_TABLE_BYTES:
        raise ValueError(
            f"{source} holds more than the limit of {limits.MAX_TABLE_BYTES:,} bytes, unpacked. "
            "Export only the columns that you need."
        )


def _read_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    limits.check_size(file.metadata.num_rows, file.metadata.num_columns)
    return file.read().to_pandas()
