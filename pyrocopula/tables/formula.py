"""Formulas such as `s(position, by=odor) + speed`, read as text and never evaluated."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from pyrocopula.limits import MAX_FORMULA_CHARACTERS, MAX_TERMS
from pyrocopula.tables.names import find_column

_QUOTED = r""""(?:[^"]|"")*"|'(?:[^']|'')*'|`[^`]*`"""
# A quote opens a name only where a name can start, so that `driver's age` needs none.
_TOKEN = re.compile(rf"\s+|{_QUOTED}|[(),+=]|[^(),+=]+")
_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
_PERIOD = re.compile(r"((?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)?(?:(?(1)\s*\*?)\s*(pi|π))?", re.I)
_FORMS = "A term is a name, s(a, b), s(a, by=label) or s(a, period=360), and + joins terms."


@dataclass(frozen=True)
class TermSpec:
    """One term: a column or a surface of two, cyclic with `period`, and varying `by` a label."""

    columns: tuple[str, ...]
    by: str | None = None
    period: float | None = None

    @property
    def label(self) -> str:
        """The term as it would be typed: `speed`, `s(east, north)` or `s(position, by=odor)`."""
        parts = [_quote(name) for name in self.columns]
        if self.by is not None:
            parts.append(f"by={_quote(self.by)}")
        if self.period is not None:
            parts.append("period=2*pi" if self.period == math.tau else f"period={self.period:.15g}")
        return str(self.columns[0]) if len(parts) == 1 else f"s({', '.join(parts)})"


def parse_terms(text_or_names: str | Sequence[str], columns: Sequence[str]) -> list[TermSpec]:
    """The terms of a formula, or of several names or formulas, spelled as `columns` spells them.

    Text that is exactly a column's name means that column, whatever it looks like.
    """
    items = [text_or_names] if isinstance(text_or_names, str) else [*map(str, text_or_names)]
    if sum(map(len, items)) > MAX_FORMULA_CHARACTERS:
        raise ValueError(
            f"The formula is longer than the limit of {MAX_FORMULA_CHARACTERS:,} characters. "
            "Use fewer terms or shorter names."
        )
    known = set(map(str, columns))
    texts = [text for item in items for text in ([item] if item in known else _split(item, "+"))]
    if len(texts) > MAX_TERMS:
        raise ValueError(f"{len(texts)} terms are more than the limit of {MAX_TERMS}. Use fewer.")
    terms: dict[tuple[frozenset[str], str | None], TermSpec] = {}
    for text in texts:
        if not text and text not in known:
            raise ValueError(f"The formula {' + '.join(items)!r} has an empty term. {_FORMS}")
        try:
            term = _term(text, columns)
        except ValueError as error:
            raise ValueError(f"In the term {text!r}: {error}") from None
        if terms.setdefault((frozenset(term.columns), term.by), term) is not term:
            raise ValueError(f"The term {term.label!r} appears twice. Give it once.")
    return list(terms.values())


def _split(text: str, separator: str) -> list[str]:
    """The stripped pieces between separators that lie outside quotes and brackets."""
    pieces, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token == "(") - (token == ")")
        if depth < 0:
            break
        if token == separator and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += token
    if depth:
        raise ValueError(
            f"The brackets of {text!r} do not pair up. If one belongs to a name, quote the name."
        )
    return [piece.strip() for piece in pieces]


def _term(text: str, columns: Sequence[str]) -> TermSpec:
    if text in map(str, columns):
        return TermSpec((find_column(text, columns),))
    call = _CALL.fullmatch(text)
    if call is None or call[1] != "s":
        return TermSpec((_column(text, columns),))
    names, options = [], {}
    for argument in _split(call[2], ","):
        key, *values = _split(argument, "=")
        if not values:
            names.append(_column(argument, columns))
        elif key not in ("by", "period") or len(values) > 1:
            raise ValueError(f"s() takes by= and period=, but not {argument!r}.")
        elif key in options:
            raise ValueError(f"{key}= is given twice. Give it once.")
        else:
            options[key] = values[0]
    by = _column(options["by"], columns) if "by" in options else None
    if not 1 <= len(names) <= 2:
        raise ValueError(f"s() takes one column, or two for a surface, not {len(names)}. {_FORMS}")
    if len({*names, by}) <= len(names):
        raise ValueError("It names one column twice. Name each once.")
    if "period" in options and len(names) > 1:
        raise ValueError("A surface has no period. Give the cyclic column a term of its own.")
    return TermSpec(tuple(names), by, _period(options["period"]) if "period" in options else None)


def _column(text: str, columns: Sequence[str]) -> str:
    if re.fullmatch(_QUOTED, text):
        return find_column(text[1:-1].replace(text[0] * 2, text[0]), columns)
    try:
        return find_column(text, columns)
    except ValueError as error:
        if re.search(r"[(),*:~^/|=]|\s-", text):
            raise ValueError(f"{error} {_FORMS}") from None
        raise


def _period(text: str) -> float:
    match = _PERIOD.fullmatch(text) if text else None
    period = float(match[1] or 1) * (math.pi if match[2] else 1) if match else math.nan
    if not 0 < period < math.inf:
        raise ValueError(f"The period must be a positive number such as 360 or 2*pi, not {text!r}.")
    return period


def _quote(name: str) -> str:
    text = str(name)
    return text if re.fullmatch(r"[\w.]+", text) else '"' + text.replace('"', '""') + '"'
