"""The one budget that bounds working memory. Large work is cut into batches that fit it."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

BUDGET = 2**22
"""Values held at once: 32 MB of float64."""
FORMULA = 128
"""What one argument of a formula counts for, with its temporaries. It keeps arrays in cache."""
# A fit's peak, measured on up to a million rows.
_BYTES_A_ROW, _BYTES_A_CELL = 1000, 45
# What factors add for each cell, and the screen with its table for each pair of columns.
_BYTES_OF_FACTORS, _BYTES_A_PAIR = 80, 500
_ROOT = Path("/")


def batch_size(width: int) -> int:
    """How many items fit the budget if each holds `width` values. At least one does."""
    return max(1, BUDGET // max(1, width))


def batches(count: int, width: int) -> Iterator[slice]:
    """Slices that cover `count` items of `width` values each."""
    step = batch_size(width)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def check_room(rows: int, columns: int, has_factors: bool = False) -> None:
    """Refuse a fit that the memory cannot hold. Compiled code would crash, or be killed."""
    needed = rows * (_BYTES_A_ROW + (_BYTES_A_CELL + _BYTES_OF_FACTORS * has_factors) * columns)
    needed, room = needed + _BYTES_A_PAIR * math.comb(columns, 2), _room()
    if needed > room:
        raise ValueError(
            f"A fit of {rows:,} rows and {columns:,} columns needs about {needed / 1e9:.2g} GB of "
            f"memory, and this process is limited to {max(room, 0) / 1e9:.2g} GB more. Fit fewer "
            "rows or columns, or raise the limit (ulimit -v, or that of the job or container)."
        )


def _room() -> float:
    """The bytes left under the tightest limit, where the system tells."""
    if sys.platform != "linux":
        return math.inf
    import resource

    page, limits = os.sysconf("SC_PAGE_SIZE"), [math.inf]
    with suppress(OSError, ValueError):
        pages = (_ROOT / "proc/self/statm").read_text().split()[:2]
        mapped, resident = (int(count) * page for count in pages)
        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap - mapped)
        limits.append(os.sysconf("SC_PHYS_PAGES") * page - resident)
        for file in _limit_files():
            with suppress(OSError, ValueError):  # it is absent, or says "max"
                limits.append(int(file.read_text()) - resident)
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Where cgroup v1 or v2 would limit the memory of this process's group, and of its parents.

    A container sees its own group as the root, whatever path it is told, so the root is read too.
    """
    for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            group = PurePosixPath(path.lstrip("/"))
            for each in (group, *group.parents):
                yield _ROOT / "sys/fs/cgroup" / controllers / each / name
