"""Fit the distribution of one column given x."""

from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.domain import infer_domain, missing_x
from pyrocopula.errors import warn
from pyrocopula.groups import group_codes
from pyrocopula.limits import check_size
from pyrocopula.margins.estimate import check_column, estimate_margin
from pyrocopula.margins.margin import Margin
from pyrocopula.margins.values import check_seed, column_values, select_rows


def fit_margin(
    y: Any,
    x: Any = None,
    *,
    method: str = "fastkde",
    kind: str | None = None,
    groups: Any = None,
    blocks: int | None = None,
    period: float | None = None,
    grid_size: int | None = None,
    seed: int = 0,
) -> Margin:
    """Fit F(y | x). It depends on x only as far as held-out rows support that.

    Args:
        y: one column, `(n,)`. NaN marks a gap. A pandas Series gives the margin its name.
        x: numbers, dates or labels `(n,)`, or points `(n, 2)`. Rows with no x are left out.
        method: "fastkde"; "kernel", which does not import fastkde; "ranks", which ignores x;
            or "uniform", for a column that is uniform already.
        kind: "continuous", "counts", "binary", "discrete" or "mixed". None detects it.
        groups: a label for each row, such as its trial. Groups are held out whole.
        blocks: the number of contiguous groups, for a series without trials.
        period: the length of one turn of a cyclic x.
        grid_size: nodes along each axis of x.
        seed: for the folds, and for spreading ties.
    """
    check_seed(seed)
    name = str(y.name) if isinstance(y, pd.Series) and y.name is not None else "y"
    values = column_values(y, name)
    check_size(len(values), 1)
    codes = group_codes(groups, blocks, len(values))
    if x is not None:
        kept = ~missing_x(x)
        if len(kept) != len(values):
            raise ValueError(
                f"x has {len(kept)} values but {name!r} has {len(values)}; give one x for each row."
            )
        if not kept.all():
            warn(f"{np.sum(~kept)} of {len(kept)} rows have no x, and are left out.")
            x = select_rows(x, kept)
            values, codes = values[kept], None if codes is None else codes[kept]
    check_column(values, name, method, kind)
    domain = infer_domain(x, period=period, grid_size=grid_size)
    positions = domain.encode(x, len(values))
    return estimate_margin(
        values, domain, positions, codes, name=name, method=method, kind=kind, seed=seed
    )
