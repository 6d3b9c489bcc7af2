"""Lists of columns, and settings by column, as they are typed after a flag."""

import csv
from collections.abc import Sequence

from pyrocopula.tables.names import find_column, matching_columns

_RANGE = ("...", "…")


def _items(texts: Sequence[str], available: Sequence[str]) -> list[str]:
    """Split at commas, unless they are in quotes or the whole text is about one column."""
    items = []
    for text in texts:
        name, _, value = text.rpartition("=")
        if matching_columns(text, available) or (
            "," not in value and matching_columns(name, available)
        ):
            items.append(text)
        else:
            row = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
            items += [item.strip() for item in row if item.strip()]
    return items


def column_list(
    texts: Sequence[str], available: Sequence[str], skip: Sequence[str | None] = ()
) -> list[str]:
    """The columns that `a,b,...,f` means. A range follows the table, and passes over `skip`."""
    items = _items(texts, available)
    names: list[str] = []
    for position, item in enumerate(items):
        if item not in _RANGE:
            names.append(find_column(item, available))
            continue
        if not names or position == len(items) - 1 or items[position + 1] in _RANGE:
            raise ValueError("A range needs a column at each end, as in cell_01,...,cell_10.")
        ends = names[-1], find_column(items[position + 1], available)
        first, last = map(list(available).index, ends)
        step = 1 if first < last else -1
        names += [name for name in available[first:last:step][1:] if name not in skip]
    return names


def by_column(texts: Sequence[str], available: Sequence[str]) -> tuple[str | None, dict[str, str]]:
    """From `kernel,licks=ranks`, the setting for all columns and those for single ones."""
    common, settings = None, {}
    for item in _items(texts, available):
        name, equals, value = item.rpartition("=")
        if equals:
            settings[find_column(name, available)] = value.strip()
        elif common is None:
            common = value
        else:
            raise ValueError(
                f"Both {common!r} and {value!r} are set for every column. Write COLUMN=VALUE for "
                "each column that differs."
            )
    return common, settings
