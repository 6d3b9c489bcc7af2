"""The package's own warning and errors."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class CopulaWarning(UserWarning):
    """Doubtful input, or a result that should not be trusted as it stands."""


class ModelFileError(ValueError):
    """A model file is damaged, too large, or needs something that was not supplied."""


class EdgeFitError(RuntimeError):
    """An edge of a vine could not be fitted. The message names it."""


def warn(message: str) -> None:
    """Issue a `CopulaWarning` that points at the caller's line, outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CopulaWarning, stacklevel=level)
