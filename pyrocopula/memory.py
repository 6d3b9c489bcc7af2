"""The one budget that bounds working memory. Large work is cut into batches that fit it."""

from collections.abc import Iterator

BUDGET = 2**22
"""Values held at once: 32 MB of float64."""
FORMULA = 128
"""What one argument of a formula counts for, with its temporaries. It keeps arrays in cache."""


def batch_size(width: int) -> int:
    """How many items fit the budget if each holds `width` values. At least one does."""
    return max(1, BUDGET // max(1, width))


def batches(count: int, width: int) -> Iterator[slice]:
    """Slices that cover `count` items of `width` values each."""
    step = batch_size(width)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
