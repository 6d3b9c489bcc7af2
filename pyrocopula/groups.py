"""Groups of rows that are not independent of each other, such as trials."""

import re
from collections.abc import Callable
from numbers import Real

import numpy as np
import pandas as pd

from pyrocopula.checks import UserValues, as_array
from pyrocopula.errors import OptionError

MIN_GROUPS = 2
DEFAULT_FOLDS = 5
_MOST_BINS = 1024

Binning = Callable[[int], np.ndarray]
"""Each row's bin of x, among about so many: `partial(basis.strata, positions)`."""


def group_codes(
    groups: UserValues, blocks: int | None, rows: int, least: int = MIN_GROUPS
) -> np.ndarray | None:
    """Each row's group, numbered from 0 in the order of the labels; None if there are none.

    `groups` holds a label for each row. `blocks` instead cuts the rows into that many runs.
    """
    if blocks is not None:
        if groups is not None:
            raise OptionError("Pass {groups=} or {blocks=}, not both: blocks stand in for trials.")
        if not isinstance(blocks, int | np.integer) or not MIN_GROUPS <= blocks <= rows:
            raise OptionError(
                "{blocks} must be a whole number from 2 to the number of rows ({}), not {!r}. 20 "
                "suits most series.",
                rows,
                blocks,
            )
        return np.arange(rows) * blocks // rows
    if groups is None:
        return None
    labels = as_array(groups)
    if labels.shape != (rows,):
        raise OptionError(
            f"groups has shape {labels.shape} but the data has {rows} rows. Give one label for "
            "each row, such as its trial, or pass {blocks=20} for a series without trials."
        )
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        raise ValueError(
            f"groups is missing in {(codes < 0).sum()} rows, first in row {np.argmax(codes < 0)}. "
            "Give those rows a group, or remove them."
        )
    if len(distinct) < least:
        raise OptionError(
            "groups has one group only, so nothing can be held out. Label each row with its "
            "trial, or pass {blocks=20} for a series without trials."
        )
    return np.argsort(sorted(range(len(distinct)), key=lambda k: _natural(distinct[k])))[codes]


def group_labels(groups: UserValues, rows: int, least: int = MIN_GROUPS) -> np.ndarray | None:
    """The labels themselves, once they are checked as `group_codes` does."""
    return None if group_codes(groups, None, rows, least) is None else as_array(groups)


def _natural(label: object) -> list[float | str]:
    """A key by which numbers sort by their value, and "trial 9" comes before "trial 10"."""
    if isinstance(label, Real):
        return ["", float(label)]
    return [float(p) if k % 2 else p for k, p in enumerate(re.split(r"(\d+)", str(label)))]


def check_folds(folds: int, count: int) -> None:
    """Refuse a number of folds that so many groups cannot fill."""
    if not isinstance(folds, int | np.integer) or folds < 2:
        raise ValueError(f"folds must be a whole number, 2 or more, not {folds!r}.")
    if folds > count:
        raise OptionError(
            f"{{folds={folds}}} is more than the {count} groups. Pass {{folds={count}}} or fewer, "
            "or use smaller groups."
        )


def assign_folds(codes: np.ndarray, folds: int | None, binning: Binning) -> np.ndarray:
    """Each row's fold, such that every fold spans both the values of x and the recording.

    A group's home is the bin of x, among those that it visits, that the fewest groups visit. The
    groups of one home are dealt in turn, as they appear, and then those of the next.
    With `folds` None there are five, or one for each group if those are fewer.
    """
    codes = pd.factorize(codes)[0]
    count = int(codes.max()) + 1
    if folds is None:
        folds = min(DEFAULT_FOLDS, count)
    check_folds(folds, count)
    # Numbering the bins as they appear keeps the spelling of x's labels out of the result.
    bins, distinct = pd.factorize(binning(min(count // folds, _MOST_BINS)))
    group, visited = np.divmod(np.unique(codes * len(distinct) + bins), len(distinct))
    homes = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(homes, group, np.bincount(visited)[visited] * len(distinct) + visited)
    turns = np.empty(count, dtype=np.int64)
    turns[np.argsort(homes, kind="stable")] = np.arange(count)
    return turns[codes] % folds


def standard_error(values: np.ndarray, codes: np.ndarray | None) -> float:
    """The standard error of the mean over rows, with groups as the independent units."""
    residuals = values - values.mean()
    if codes is not None:
        residuals = np.bincount(codes, residuals)[np.bincount(codes) > 0]
    count = len(residuals)
    if count < 2:
        return float("nan")
    return float(np.sqrt(residuals @ residuals * count / (count - 1)) / len(values))


def independent_units(codes: np.ndarray) -> np.ndarray:
    """Consecutive groups merged about five at a time, into 24 to 48 units that count as
    independent: neighbouring trials are correlated too."""
    codes = pd.factorize(codes)[0]
    groups = int(codes.max()) + 1
    count = int(np.clip(groups // 5, 24, 48))
    return codes if groups <= count else codes * count // groups
