"""The package's own warning and errors."""

import inspect
import string
import warnings
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any, Self

_PACKAGE = str(Path(__file__).parent)


class Message(str):
    """Text that knows which options it names, so that the command line can spell them as flags.

    In the template, `{}` takes the next value, and `{groups}`, `{groups=}` or `{blocks=20}` names
    an option. Users' text goes in the values, never in the template.
    """

    def __new__(cls, template: str, *values: object) -> Self:
        return super().__new__(cls, _Speller().format(template, *values, spell=str))

    def __init__(self, template: str, *values: object) -> None:
        self.template, self.values = template, values
        self.options = tuple(field.partition("=")[0] for field in _fields(template))

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.template, *self.values

    def spelled(self, spell: Callable[[str], str]) -> str:
        """The text, with `spell("blocks=20")` in place of each option."""
        return _Speller().format(self.template, *self.values, spell=spell)


class _Speller(string.Formatter):
    def get_field(self, field_name: str, args: Any, kwargs: Any) -> tuple[Any, str]:
        is_value = field_name.isdigit()
        return args[int(field_name)] if is_value else kwargs["spell"](field_name), field_name


def _fields(template: str) -> list[str]:
    return [
        field
        for _, field, _, _ in string.Formatter().parse(template)
        if field and not field.isdigit()
    ]


class OptionError(ValueError):
    """An option cannot be used as given. `options` names those that the message is about."""

    def __init__(self, template: str, *values: object) -> None:
        message = template if isinstance(template, Message) else Message(template, *values)
        super().__init__(message)
        self.options = message.options


class CopulaWarning(UserWarning):
    """Doubtful input, or a result that should not be trusted as it stands."""


class ModelFileError(ValueError):
    """A model file is damaged, too large, or needs something that was not supplied."""


class EdgeFitError(RuntimeError):
    """An edge of a vine could not be fitted. The message names it."""


def warn(message: str) -> None:
    """Issue a `CopulaWarning` that points at the caller's line, outside this package."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(CopulaWarning(message), stacklevel=level)
