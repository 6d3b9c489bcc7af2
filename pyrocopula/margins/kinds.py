"""The kinds of column, and how they are told from a column's distinct values and their counts."""

import numpy as np

KINDS = ("continuous", "counts", "binary", "discrete", "rounded", "mixed")
MAX_LEVELS = 256
LARGEST_COUNT = 1e15
# Larger whole numbers are measurements, such as times in nanoseconds, more often than counts.
_LIKELY_COUNT = 1e7


def is_whole(values: np.ndarray) -> np.ndarray:
    return values == np.round(values)


def lattice_step(values: np.ndarray) -> float:
    """The step of which all the sorted distinct values are multiples; or 0."""
    least = float(np.diff(values).min())
    for step in (float(f"{least:.3g}"), least):
        with np.errstate(all="ignore"):
            steps = values / step
        if (
            step > 1e-12
            and np.abs(steps).max() < _LIKELY_COUNT
            and np.abs(steps - steps.round()).max() < 1e-4
        ):
            return step
    return 0.0


def detect_kind(values: np.ndarray, counts: np.ndarray) -> str:
    """The kind of a column whose sorted distinct `values` occur `counts` times."""
    rows = counts.sum()
    if len(values) == 2:
        return "binary"
    if is_whole(values).all() and np.abs(values).max() <= _LIKELY_COUNT:
        return "counts"
    # The share of values seen once is the chance that the next one is new (Good-Turing).
    if len(values) <= min(MAX_LEVELS, rows / 5) and (counts == 1).sum() <= rows / 1000:
        return "discrete"
    if counts.max() >= 3 + rows / 20 and lattice_step(values) and not stand_out(counts).any():
        return "rounded"
    return "mixed" if stand_out(counts).any() else "continuous"


def check_kind(kind: str, values: np.ndarray, name: str) -> None:
    """Refuse a kind that the column's values contradict."""
    if kind == "binary" and len(values) != 2:
        problem = f"it has {len(values)} different values"
    elif kind == "counts" and not is_whole(values).all():
        problem = f"it holds {values[~is_whole(values)][0]}, which is not a whole number"
    elif kind == "counts" and np.abs(values).max() > LARGEST_COUNT:
        problem = f"its values exceed {LARGEST_COUNT:g}"
    elif kind == "rounded" and not lattice_step(values):
        problem = "its values are not multiples of one step"
    elif kind == "discrete" and len(values) > MAX_LEVELS:
        problem = f"it has {len(values)} different values, and the limit is {MAX_LEVELS}"
    else:
        return
    raise ValueError(
        f"Column {name!r} cannot be of kind {kind!r}: {problem}. Choose another kind, or let it "
        "be detected."
    )


def point_masses(kind: str, counts: np.ndarray) -> np.ndarray:
    """Which distinct values get a probability of their own, in a column that is not counts."""
    if kind == "mixed":
        atoms = stand_out(counts)
        return atoms if atoms.any() else (counts == counts.max()) & (counts > 1)
    return np.full(len(counts), kind != "continuous")


def stand_out(counts: np.ndarray) -> np.ndarray:
    """Values that tower over their neighbours, as rounding's ties do not."""
    padded = np.pad(counts, 1)
    neighbours = np.maximum(padded[:-2], padded[2:])
    spike = counts >= np.maximum(10 * neighbours, counts.sum() / 1000)
    common = (counts >= 3 + counts.sum() / 50) & (
        counts - neighbours > 4 * np.sqrt(counts + neighbours)
    )
    # Among rounded readings, the commonest are all common.
    is_rounded = (
        counts[counts > 1].sum() - counts[common].sum() > (counts.sum() - counts[common].sum()) / 2
    )
    return spike | (common if is_rounded else counts >= 3 + counts.sum() / 50)
