"""The `pyrocopula` command. Each subcommand is a module with `run(args)`, imported on use."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from pyrocopula.cli import console
from pyrocopula.cli.parser import parse
from pyrocopula.errors import CopulaWarning, EdgeFitError

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    console.prepare_streams()
    args = parse(argv)
    with warnings.catch_warnings():
        warnings.showwarning = console.show_warning
        try:
            import_module(f"{__name__}.{args.command}").run(args)
        except KeyboardInterrupt as interrupt:
            console.tell(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]))
            return _INTERRUPTED
        except (ValueError, OSError, MemoryError, EdgeFitError, CopulaWarning) as error:
            if sys.flags.dev_mode:
                raise
            console.show_error(error)
            return 1
    return 0
