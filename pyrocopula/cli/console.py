"""What the user sees: results on standard output, and everything else on standard error."""

import io
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from tqdm import tqdm

from pyrocopula.errors import Message

# The library's options that have a flag of the same name.
_FLAGS = {"groups", "blocks", "folds", "period", "grid_size", "columns", "margins", "kinds", "seed"}
_FLAGS |= {"families", "mixture", "select", "structure", "order", "weight", "max_trees"}
_FLAGS |= {"workers", "checkpoint", "bounds", "missing", "alpha", "adjust", "max_elements"}
_FLAGS |= {"date_format", "bin_size", "series", "intervals", "factors"}
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def prepare_streams() -> None:
    """Let a name in any script be printed under any locale."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def plain(text: Any) -> str:
    """One line, without the control characters that a terminal would obey."""
    return _CONTROL.sub(" ", str(text))


@contextmanager
def open_pipe(stream: TextIO) -> Iterator[TextIO]:
    """Write to a stream whose reader may have gone, as `head` does. Later output is discarded."""
    try:
        yield stream
        stream.flush()
    except OSError as error:
        # Python flushes again on exit, and would report the same failure there.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(error, BrokenPipeError):
            raise


def show(*lines: Any) -> None:
    """Print a result. Each argument stays one line."""
    with open_pipe(sys.stdout) as stream:
        print("\n".join(map(plain, lines)), file=stream)


def tell(line: str) -> None:
    """Print one line on standard error, clear of any progress bar."""
    with open_pipe(sys.stderr) as stream:
        tqdm.write(plain(line), file=stream)


def _with_flags(problem: BaseException | str) -> str:
    def flag(option: str) -> str:
        name, _, value = option.partition("=")
        typed = f"--{name.replace('_', '-')} " + value.strip("'")
        return typed.rstrip() if name in _FLAGS else option

    message = next(iter(getattr(problem, "args", ())), None)
    return message.spelled(flag) if isinstance(message, Message) else str(problem)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Stands in for `warnings.showwarning`, without the file and line."""
    tell(f"warning: {_with_flags(message)}")


def show_error(error: BaseException) -> None:
    """Print an error and its notes as one line."""
    if isinstance(error, MemoryError):
        message = "Out of memory. Use fewer rows, columns or --workers."
    elif isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    else:
        message = _with_flags(error)
    message += "." * (not message.endswith((".", "?")))
    tell(" ".join(["error:", message, *getattr(error, "__notes__", ())]))
