"""The model file: a zip of one JSON document and one block of arrays, with no pickle.

A *state* is a nested dict or list of JSON values and numeric NumPy arrays.
docs/model-file.md gives the layout.
"""

import hashlib
import json
import math
import os
import zipfile
import zlib
from typing import Any, BinaryIO

import numpy as np

from pyrocopula import limits
from pyrocopula.atomic import atomic_write
from pyrocopula.errors import Message, ModelFileError
from pyrocopula.storage.migration import migrate

FORMAT = "pyrocopula"
CONTAINER_VERSION = 1
"""Of the zip's layout. Programs that look inside a file read it as `version`."""
VERSION = 3
"""Of the state: the format version."""

_DOCUMENT, _ARRAYS = "model.json", "arrays.bin"
_DTYPES = {np.dtype(code).newbyteorder("<").str for code in "?bBhHiIqQefd"}
_ALIGNMENT = 8
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def write_archive(path: str | os.PathLike[str], state: Any) -> None:
    """Write a state atomically. Equal states give equal bytes."""
    packer = _Packer()
    body = packer.pack(state)
    content = {"format": FORMAT, "version": CONTAINER_VERSION, "state_version": VERSION}
    content |= {"arrays": packer.entries, "state": body}
    document = json.dumps(content, allow_nan=False, separators=(",", ":")).encode()
    _check_unpacked_size(path, len(document), packer.size)
    with atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_member(_DOCUMENT), document, zipfile.ZIP_DEFLATED)
        # Fitted floats barely compress, so they are stored as they are.
        with archive.open(_member(_ARRAYS, packer.size), "w") as block:
            for array in packer.arrays:
                block.write(array.tobytes() + bytes(-array.nbytes % _ALIGNMENT))


def read_archive(path: str | os.PathLike[str]) -> Any:
    """The state in a file.

    Tuples come back as lists, and NumPy scalars as Python numbers of the same value. Equal arrays
    come back as one object, so all are read-only: copy one before changing it.
    """
    with open(os.path.expanduser(path), "rb") as stream:
        try:
            return _read(stream, path)
        except ModelFileError:
            raise
        except _DAMAGE as error:
            raise ModelFileError(
                f"{path} is damaged, or is not a pyrocopula model file ({error}). "
                "Copy the file again, or fit and save the model again."
            ) from None


def _member(name: str, size: int = 0) -> zipfile.ZipInfo:
    """A zip entry that depends on neither the clock nor the operating system."""
    member = zipfile.ZipInfo(name)
    member.create_system, member.external_attr, member.file_size = 3, 0o644 << 16, size
    return member


def _check_unpacked_size(path: Any, document: int, arrays: int) -> None:
    for what, size, limit in (
        ("JSON", document, limits.MAX_MODEL_JSON_BYTES),
        ("JSON and arrays", document + arrays, limits.MAX_MODEL_BYTES),
    ):
        if size > limit:
            cause = f"{path} unpacks to {size:,} bytes of {what}; the limit is {limit:,}."
            advice = "{} Fit fewer columns, or fewer trees ({max_trees=})."
            raise ModelFileError(Message(advice, cause))


class _Packer:
    """Turns a state into strict JSON, and collects its distinct arrays."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.entries: list[dict[str, Any]] = []
        self.size = 0
        self._numbers: dict[tuple[Any, ...], int] = {}

    def pack(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"$float": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.ndarray):
            return {"$array": self._number(value)}
        if isinstance(value, list | tuple):
            return [self.pack(item) for item in value]
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            # A column may be called "$array": doubling the sign keeps it apart from our tags.
            return {"$" * k.startswith("$") + k: self.pack(item) for k, item in value.items()}
        raise TypeError(
            f"A state holds JSON values, arrays and dicts with text keys, not {value!r:.80}."
        )

    def _number(self, array: np.ndarray) -> int:
        dtype = array.dtype.newbyteorder("<")
        if dtype.str not in _DTYPES:
            raise TypeError(f"A state's arrays hold real numbers or booleans, not {array.dtype}.")
        array = array.astype(dtype, copy=False)
        key = (dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest())
        if key not in self._numbers:
            self._numbers[key] = len(self.arrays)
            self.arrays.append(array)
            self.entries.append({"dtype": dtype.str, "shape": array.shape, "offset": self.size})
            self.size += array.nbytes + -array.nbytes % _ALIGNMENT
        return self._numbers[key]


def _read(stream: BinaryIO, path: Any) -> Any:
    with zipfile.ZipFile(stream) as archive:
        _check_unpacked_size(path, archive.getinfo(_DOCUMENT).file_size, 0)
        document = _content(archive, _DOCUMENT)
        content = json.loads(document)
        container, version = content["version"], content.get("state_version", 1)
        if content["format"] != FORMAT or {type(container), type(version)} != {int}:
            raise ValueError("its format or version is unknown")
        for found, known in ((container, CONTAINER_VERSION), (version, VERSION)):
            if found > known:
                raise ModelFileError(
                    f"{path} was written by a newer pyrocopula: its format is version {found}, "
                    f"and this one reads up to {known}. Upgrade pyrocopula."
                )
            if found < 1:
                raise ValueError("its version is unknown")
        _check_unpacked_size(path, len(document), archive.getinfo(_ARRAYS).file_size)
        block = _content(archive, _ARRAYS)
    state = _unpack(content["state"], [_view(block, **entry) for entry in content["arrays"]])
    return migrate(state, version)


def _content(archive: zipfile.ZipFile, name: str) -> bytes:
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has an unknown compression")
    with archive.open(member) as stream:
        # A bounded read never unpacks more than the size that was checked. The extra byte makes
        # it reach the end, where the checksum is tested.
        return stream.read(member.file_size + 1)


def _view(block: bytes, dtype: str, shape: list[int], offset: int) -> np.ndarray:
    if dtype not in _DTYPES or not all(type(n) is int and n >= 0 for n in (*shape, offset)):
        raise ValueError("an array's description is malformed")
    return np.frombuffer(block, dtype, math.prod(shape), offset).reshape(shape)


def _unpack(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_unpack(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        if value["$array"] < 0:
            raise ValueError("an array's number is negative")
        return arrays[value["$array"]]
    if "$float" in value:
        return float(value["$float"])
    return {key.removeprefix("$"): _unpack(item, arrays) for key, item in value.items()}
