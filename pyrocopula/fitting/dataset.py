"""Uniforms, x and groups, checked once for `fit_pair` and `fit_vine`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula.domain import Domain, infer_domain, missing_x
from pyrocopula.domain.base import as_array
from pyrocopula.errors import warn
from pyrocopula.groups import assign_folds, group_codes, independent_units
from pyrocopula.inputs import Name, check_uniforms, column_names
from pyrocopula.limits import MAX_VINE_VARIABLES
from pyrocopula.selection.screen import Screen
from pyrocopula.selection.validation import Groups

MIN_ROWS = 10
_FEW_GROUPS = 5
_STRONG_AUTOCORRELATION = 0.4


@dataclass(frozen=True)
class Dataset:
    """`u` is `(n, d)`, with NaN for gaps; `positions` is `(n, axes)`."""

    u: np.ndarray
    names: tuple[Name, ...]
    domain: Domain
    positions: np.ndarray
    groups: Groups | None

    @classmethod
    def checked(
        cls,
        u: Any,
        x: Any,
        groups: Any,
        blocks: int | None,
        folds: int | None,
        period: float | None,
        grid_size: int | None,
    ) -> "Dataset":
        values = check_uniforms(u)
        if values.shape[1] > MAX_VINE_VARIABLES:
            raise ValueError(
                f"A vine takes at most {MAX_VINE_VARIABLES:,} variables, not {values.shape[1]:,}. "
                "Choose fewer columns, or transpose the data if its rows are the variables."
            )
        names = column_names(u, values.shape[1])
        codes = group_codes(groups, blocks, len(values))
        if x is not None:
            x, present = _rows_with_x(x, len(values))
            if not present.all():
                values = values[present]
                codes = None if codes is None else group_codes(codes[present], None, len(values))
        if len(values) < MIN_ROWS:
            raise ValueError(f"There are {len(values)} rows; a fit needs at least {MIN_ROWS}.")
        if codes is None and folds is not None:
            raise ValueError("folds= splits groups of rows, so it needs groups= or blocks=.")
        held = (
            None if codes is None else Groups(assign_folds(codes, folds), independent_units(codes))
        )
        _check_columns(values, names)
        domain = infer_domain(x, period=period, grid_size=grid_size)
        return cls(values, names, domain, domain.encode(x, len(values)), held)

    @cached_property
    def screen(self) -> Screen:
        units = None if self.groups is None else self.groups.units
        return Screen(self.domain, self.positions, units)

    def warn_if_screen_misleads(self, features: list[np.ndarray]) -> None:
        """It overcounts evidence on autocorrelated rows, and sees little with very few groups."""
        if len(features) < 2:
            return
        if self.groups is not None:
            if (count := self.groups.units.max() + 1) < _FEW_GROUPS:
                warn(
                    f"With only {count} groups, the screen can miss even strong dependence. Use "
                    "smaller groups, such as trials, or blocks=20."
                )
            return
        values = np.array([self.screen.autocorrelation(column) for column in features])
        second, first = np.argsort(values)[-2:]
        if values[second] > max(_STRONG_AUTOCORRELATION, 4 / np.sqrt(len(self.u))):
            warn(
                f"Consecutive rows are strongly correlated (lag-1 autocorrelation "
                f"{values[first]:.2f} in column {self.names[first]!r} and {values[second]:.2f} in "
                f"{self.names[second]!r}), so the screen and WAIC will overstate the dependence. "
                "Pass groups= with each row's trial, or blocks=20 for a series without trials "
                "(--groups or --blocks on the command line)."
            )


def _rows_with_x(x: Any, rows: int) -> tuple[Any, np.ndarray]:
    """x without its missing values, and which rows are left."""
    if isinstance(x, str) or as_array(x).ndim == 0:
        raise ValueError(
            f"x must hold a value for each row, not {x!r}. To name a column, use pyrocopula.fit."
        )
    x = x if isinstance(x, pd.Series | pd.DataFrame | pd.Index | pd.Categorical) else as_array(x)
    if len(x) != rows:
        raise ValueError(f"u has {rows} rows but x has {len(x)} values; give one x for each row.")
    present = ~missing_x(x)
    if not present.all():
        warn(f"{(~present).sum()} of {rows} rows have no x, and are left out.")
        x = x[present]
    return pd.Series(x, name="x") if isinstance(x, pd.Categorical) else x, present


def _check_columns(u: np.ndarray, names: tuple[Name, ...]) -> None:
    seen: dict[int, Name] = {}
    for name, column in zip(names, u.T, strict=True):
        values = column[~np.isnan(column)]
        if len(values) == 0 or values.min() == values.max():
            raise ValueError(
                f"Column {name!r} is {'constant' if len(values) else 'empty'}, so it cannot depend "
                "on anything. Remove it."
            )
        # Folding about ½ makes a column and its mirror image, 1 − u, look alike.
        folded = np.round((column - 0.5) * np.sign(values[np.abs(values - 0.5).argmax()] - 0.5), 9)
        key = hash((np.nan_to_num(folded, nan=2) + 0.0).tobytes())
        if key in seen:
            raise ValueError(
                f"Columns {seen[key]!r} and {name!r} are identical, or mirror images, so their "
                "copula has no density. Remove one of them."
            )
        seen[key] = name
        shares = np.bincount((values * 20).astype(int).clip(max=19), minlength=20) / len(values)
        distance = np.abs(np.cumsum(shares - 0.05)).max()
        if distance > 0.1 + 2 / np.sqrt(len(values)):
            warn(
                f"Column {name!r} is far from uniform (Kolmogorov distance {distance:.2f}), which "
                "a copula will mistake for dependence. Transform it with pyrocopula.fit_margin, "
                "or use pyrocopula.fit on the raw values."
            )
