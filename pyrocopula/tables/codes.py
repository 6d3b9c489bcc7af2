"""Values that stand for something else: codes for gaps, ordered labels, and repeated rows."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pyrocopula.checks import UserValues, as_array, listing
from pyrocopula.errors import Message, OptionError, warn

_APART = 4  # times the widest step between values
Levels = list[str | int | float]
_NINES = re.compile(r"-9+(\.9+)?|99+(\.9+)?")


def ordered_levels(column: UserValues) -> Levels:
    """The labels of an ordered Categorical, unless they are numbers; else none."""
    dtype = getattr(column, "dtype", None)
    if (
        not isinstance(dtype, pd.CategoricalDtype)
        or not dtype.ordered
        or dtype.categories.dtype.kind in "biuf"
    ):
        return []
    return [v if isinstance(v, str | int | float) else str(v) for v in dtype.categories.tolist()]


def level_numbers(values: UserValues, levels: Levels, name: object) -> np.ndarray:
    """Each label's place among the levels, with NaN at gaps."""
    labels = pd.Series(np.ravel(as_array(values)), dtype=object)
    numbers = labels.map(str).map({str(level): k for k, level in enumerate(levels)})
    if (unknown := numbers.isna() & labels.notna()).any():
        raise ValueError(
            f"Column {name!r} holds {labels[unknown].iloc[0]!r} in row {unknown.argmax()}, which "
            f"is none of its labels: {listing(levels)}."
        )
    return numbers.where(labels.notna()).to_numpy(float)


def gap_codes(missing: UserValues) -> list[float]:
    try:
        return [] if missing is None else np.ravel(np.asarray(missing, dtype=float)).tolist()
    except (TypeError, ValueError):
        raise OptionError(
            "{missing} must be numbers, such as [99, -999], not {!r}.", missing
        ) from None


def without_codes(y: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    # A code may have passed through float32.
    found = np.isclose(y[:, None], codes, rtol=1e-7, atol=0).any(1) if len(codes) else False
    return np.where(found, np.nan, y)


def x_without_codes(x: pd.Series, missing: UserValues) -> pd.Series:
    """A covariate with NaN at its gaps. A dict names its codes. A code for all columns, such as 0,
    may be a true value of x, so it counts only where it lies well outside x's other values."""
    is_named = isinstance(missing, Mapping)
    codes = gap_codes(missing.get(x.name) if is_named else missing)
    if not codes or x.dtype.kind not in "iuf":
        return x
    values = x.to_numpy(float, na_value=np.nan)
    is_code = np.isnan(without_codes(values, codes))
    if not is_named and len(rest := np.unique(values[~is_code])) > 1:
        is_code &= np.abs(values - values.clip(rest[0], rest[-1])) > _APART * np.diff(rest).max()
    return x.mask(is_code) if is_named or len(rest) > 1 else x


def warn_of_gap_codes(columns: Mapping[str, np.ndarray]) -> None:
    """A value that recurs far from all others, or is all nines and stands out, may be a code."""
    suspects = {name: codes for name, y in columns.items() if (codes := _suspects(y))}
    if suspects:
        codes = sorted({code for own in suspects.values() for code in own})
        template = (
            "Columns {} hold {} repeatedly, apart from their other values. That is fitted as data, "
            "and can invent dependence. If it marks gaps, pass it in {missing=}."
        )
        warn(
            Message(
                template, listing(list(suspects)), " and ".join(f"{code:g}" for code in codes[:5])
            )
        )


def _suspects(y: np.ndarray) -> list[float]:
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    repeated = np.flatnonzero((counts > 1) & (values != 0))
    neighbours = np.maximum(
        *np.lib.stride_tricks.sliding_window_view(np.pad(counts, 1), len(counts))[::2]
    )
    nines = [
        k for k in repeated[np.abs(values[repeated]) >= 9] if _NINES.fullmatch(f"{values[k]:.7g}")
    ]
    rest = np.delete(values, nines)
    if len(rest) < 2:
        return []
    span, low, high = np.ptp(rest), rest[0], rest[-1]
    found = [
        k
        for k in nines
        if counts[k] >= 5 * neighbours[k] + 3 or not low - span / 2 < values[k] < high + span / 2
    ]
    for end, others in ((0, values[1:]), (len(values) - 1, values[:-1])):
        is_far = np.abs(others - values[end]).min() > 2 * np.ptp(others)
        if len(others) >= 10 and is_far and counts[end] >= 3 and values[end] != 0:
            found.append(end)
    return sorted({float(values[k]) for k in found})


def warn_of_repeated_rows(values: np.ndarray, positions: np.ndarray) -> None:
    """Copies of rows count their evidence twice. Counts may repeat by chance.

    If N(k) different rows occur k times, chance gives N(k)² ≤ (1 + 1/k) N(k − 1) N(k + 1),
    however the columns depend on each other (Cauchy–Schwarz). Copying piles rows up at one k.
    """
    table = np.column_stack([positions, values])
    rows = _hashes(table)
    if (repeats := rows.duplicated().sum()) < 0.05 * len(table):
        return
    # A row of zeros counts once, at however many x it recurs.
    times = _hashes(values).groupby(rows.map(rows.value_counts())).nunique()
    n = np.bincount(times.index, times, minlength=times.index.max() + 2)[1:]
    if not (n[1:-1] > 10 + 2.5 * np.sqrt((n[:-2] + 1) * (n[2:] + 1))).any():
        return
    # Two trials over the same x make pairs, and no triples.
    by_chance = _hashes(np.random.default_rng(0).permuted(table, axis=0)).duplicated().sum()
    if repeats - 10 * by_chance >= 0.05 * len(table):
        warn(
            f"{repeats:,} of {len(table):,} rows are repeats of earlier rows, in x and in every "
            "column. Each counts as new evidence, which invents edges and curves. If a table was "
            "joined twice, remove them with drop_duplicates()."
        )


def _hashes(table: np.ndarray) -> pd.Series:
    return pd.util.hash_pandas_object(pd.DataFrame(table), index=False)


def warn_if_never_together(values: np.ndarray, names: Sequence[str]) -> None:
    """For a table `(n, d)` with NaN at its gaps."""
    seen = ~np.isnan(values)
    sparse = np.flatnonzero(~seen.all(0))
    counts = seen[:, sparse].T.astype(np.float32) @ seen[:, sparse]
    if len(pairs := sparse[np.argwhere(np.triu(counts == 0))]):
        others = f", nor are {len(pairs) - 1:,} more pairs" * (len(pairs) > 1)
        warn(
            f"Columns {names[pairs[0, 0]]!r} and {names[pairs[0, 1]]!r} are never seen together"
            f"{others}. The model ties them only through the other columns, which no row can check."
        )
