"""A user's choices for one column, checked and turned into its margin's job."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from pyrocopula.checks import UserValues
from pyrocopula.data import MIN_ROWS
from pyrocopula.errors import OptionError
from pyrocopula.margins.censoring import NO_LIMITS, checked_cells, first_guesses
from pyrocopula.margins.completion import even_shares
from pyrocopula.margins.estimate import MarginJob, checked_column, checked_method
from pyrocopula.margins.families import MarginFamily
from pyrocopula.margins.given import Given
from pyrocopula.margins.kinds import is_whole
from pyrocopula.margins.scales import Bounds
from pyrocopula.margins.trend import Trend
from pyrocopula.selection.options import FitOptions
from pyrocopula.tables.codes import (
    Levels,
    gap_codes,
    without_codes,
)
from pyrocopula.tables.observations import column_values

_WAVES = 6


class Choices(NamedTuple):
    """A user's unchecked choices for one column."""

    method: UserValues
    kind: str | None
    bounds: UserValues
    missing: UserValues
    censored: UserValues

    def cells(self, y: UserValues, name: str) -> np.ndarray:
        """Checked values with NaN at gaps; complex if any is censored."""
        sides = (
            y.imag
            if isinstance(y, np.ndarray)
            and np.iscomplexobj(y)
            and np.isin(y.imag, range(-2, 3)).all()
            else None
        )
        values = without_codes(
            column_values(y if sides is None else y.real, name), gap_codes(self.missing)
        )
        limits = _range(self.censored, "censored", name) or NO_LIMITS
        cells = values if sides is None else values + 1j * sides
        return checked_cells(cells, limits, self._are_counts(checked_cells(cells, limits, False)))

    def _are_counts(self, y: np.ndarray) -> bool:
        if not np.iscomplexobj(y) or self.kind not in (None, "counts"):
            return False
        return bool(is_whole(y.real[(y.imag == 0) & ~np.isnan(y)]).all())

    def job(
        self, y: np.ndarray, name: str, levels: Levels, trend: Trend, options: FitOptions
    ) -> MarginJob:
        method = checked_method("fastkde" if self.method is None else self.method, name)
        bounds, censored = _range(self.bounds, "bounds", name), y if y.imag.any() else None
        if levels and not isinstance(method, str):
            raise OptionError(
                "Column {!r} holds labels, so {margins=} cannot give it a distribution of numbers.",
                name,
            )
        y = y.real if censored is None else self._guessed(censored, name, trend, bounds, method)
        column = checked_column(y, name, method, "discrete" if levels else self.kind, bounds)
        limits = _range(self.censored, "censored", name) or NO_LIMITS
        column = replace(column, levels=levels, missing=gap_codes(self.missing), limits=limits)
        may_tabulate = self.kind in (None, "discrete") and censored is None
        return MarginJob(
            y, column, method, bounds, trend, options.max_steps, may_tabulate, censored=censored
        )

    def _guessed(
        self, y: np.ndarray, name: str, trend: Trend, bounds: Bounds | None, method: Any
    ) -> np.ndarray:
        """With a first value, which its margin can take, for each censored cell."""
        exact = y.real[(y.imag == 0) & ~np.isnan(y)]
        if len(exact) < MIN_ROWS or exact.min() == exact.max():
            raise OptionError(
                "Column {!r} is censored in all but {} rows, with {} different values, and a "
                "margin needs {} rows and two values. Leave it out, or make it a yes-or-no column.",
                name,
                len(exact),
                len(np.unique(exact)),
                MIN_ROWS,
            )
        if isinstance(method, Given):
            return y.real
        functions = trend.basis.smooth_functions(trend.positions, min(_WAVES, 1 + len(exact) // 50))
        are_counts, shares = self._are_counts(y), even_shares(len(y), len(exact))
        found = first_guesses(y, functions, shares, are_counts)
        is_outside = np.zeros(len(y), bool)
        if isinstance(method, MarginFamily):
            is_outside = ~method.allows(torch.from_numpy(found)).numpy()
        low, high = bounds or (0 if are_counts and exact.min() >= 0 else -np.inf, np.inf)
        return np.where(y.imag == 0, y.real, np.where(is_outside, y.real, found.clip(low, high)))


def _range(given: UserValues, option: str, name: str) -> Bounds | None:
    if given is None:
        return None
    try:
        ends = zip(given, (-np.inf, np.inf), strict=True)
        low, high = (side if end is None else float(end) for end, side in ends)
    except (TypeError, ValueError):
        low = high = 0.0
    if not low < high:
        template = " of {!r} must be (low, high), such as (0, 1) or (0, None), not {!r}."
        raise OptionError(f"{{{option}}}{template}", name, given)
    return low, high
