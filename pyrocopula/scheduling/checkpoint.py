"""Keep each finished edge on disk, under a digest of everything that its fit depends on."""

import hashlib
import os
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np

from pyrocopula._version import __version__
from pyrocopula.checks import State
from pyrocopula.distributions import BivariateCopula
from pyrocopula.distributions.guard import fingerprint
from pyrocopula.errors import ModelFileError, OptionError, warn
from pyrocopula.storage.archive import read_archive, write_archive


class Checkpoint:
    """A folder of finished edges. With no folder, it keeps nothing."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        self._warned = False
        try:
            if self._folder is not None:
                self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OptionError(
                "{checkpoint} {!r} cannot be used as a folder ({}). Choose another.",
                str(folder),
                error.strerror,
            ) from None

    def path(self, job: object) -> Path | None:
        """Where this job's result is kept. Other data or options give another path."""
        if self._folder is None:
            return None
        digest = hashlib.sha256(__version__.encode())
        _feed(digest, job)
        return self._folder / f"{digest.hexdigest()[:32]}.edge"

    def read(self, path: Path | None) -> State | None:
        """The result kept there, if any."""
        if path is None or not path.exists():
            return None
        try:
            return read_archive(path)
        except ModelFileError:
            warn(f"The checkpoint {path} is damaged, so its edge is fitted again.")
            return None

    def write(self, path: Path | None, result: State) -> None:
        """Keep a result. If the disk refuses it, the fit goes on with the result in memory."""
        try:
            if path is not None:
                write_archive(path, result)
        except OSError as error:
            if not self._warned:
                warn(
                    f"A finished edge cannot be written to {self._folder} "
                    f"({error.strerror or error}). The fit goes on, but a rerun would have to fit "
                    "such edges again. Free some space there."
                )
            self._warned = True


def _feed(digest: "hashlib._Hash", value: object) -> None:
    digest.update(type(value).__name__.encode())
    if isinstance(value, np.ndarray):
        digest.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
    elif isinstance(value, type) and issubclass(value, BivariateCopula):
        # A family's values change if its user edits a formula.
        digest.update(" ".join([value.name, *(f"{v:.6g}" for v in fingerprint(value))]).encode())
    elif is_dataclass(value):
        for field in fields(value):
            _feed(digest, getattr(value, field.name))
    elif isinstance(value, dict):
        _feed(digest, list(value.items()))
    elif isinstance(value, tuple | list):
        digest.update(f"{len(value)}".encode())
        for item in value:
            _feed(digest, item)
    else:
        digest.update(repr(value).encode())
