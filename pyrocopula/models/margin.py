"""The distribution of one column given x."""

import numpy as np
import pandas as pd

from pyrocopula.checks import UserValues, as_array, check_count
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.observations import column_values, margin_cells, margin_values, user_values


class Margin:
    """F(y | x) for one column, as made by `fit_margin` or `fit`.

    Methods take y (or p) of shape `(n,)` and x in the user's units; either may be a single value.
    They return shape `(n,)`, with NaN where y is missing. They include the uncertainty of the
    fitted curves.

    Attributes:
        name: the column's name.
        kind: "continuous", "counts", "binary", "discrete", "rounded" or "mixed".
        method: "fastkde", "kernel", "ranks", or the name of its distribution.
        elbo: a parametric margin's evidence lower bound, in nats; NaN for the others.
        distance: the worst Kolmogorov distance from uniform of the transformed training rows,
            among eight bins of x.
    """

    def __init__(self, fitted: FittedMargin) -> None:
        self.fitted, self.basis, column = fitted, fitted.basis, fitted.column
        self.name, self.kind, self.method = column.name, column.kind, column.method
        self.distance, self.elbo = column.distance, column.elbo

    def __repr__(self) -> str:
        x = " and ".join(self.basis.names)
        along = f", {'varies with' if self.fitted.varies else 'the same at every'} {x}"
        return f"Margin({self.name!r}: {self.kind}, {self.method}{along * (self.basis.size > 1)})"

    def cdf(self, y: UserValues, x: UserValues = None) -> np.ndarray:
        """P(Y ≤ y | x)."""
        y, x = aligned(y=y, x=x)
        return self.fitted.predictive().interval(
            *self._located(margin_values(y, self.fitted), y, x)
        )[1]

    def icdf(self, p: UserValues, x: UserValues = None) -> np.ndarray | pd.Categorical:
        """The least y with F(y | x) ≥ p. p is first moved into [1e-10, 1 − 1e-10]."""
        p, x = aligned(p=p, x=x)
        p, positions = self._located(column_values(p, "p"), p, x)
        outside = np.flatnonzero(np.abs(p - 0.5) > 0.5)
        if len(outside):
            raise ValueError(f"p must lie in [0, 1], but row {outside[0]} is {p[outside[0]]}.")
        return user_values(self.fitted.predictive().icdf(p, positions), self.fitted)

    def log_prob(self, y: UserValues, x: UserValues = None) -> np.ndarray:
        """In nats: log P(Y = y | x) at a count or a point mass, and the log-density elsewhere.

        A value that the column cannot take, such as 2 in a binary one, gets log 1e-10 and a
        warning.
        """
        y, positions = self._arguments(y, x)
        self.fitted.warn_if_impossible(y)
        return self.fitted.predictive().log_prob(y, positions)

    def transform(self, y: UserValues, x: UserValues = None, *, seed: int = 0) -> np.ndarray:
        """Uniforms u = F(y− | x) + V·P(Y = y | x), with V uniform: the distributional transform.

        For a continuous value that is F(y | x). Two columns' margins draw different V from one
        seed. The result lies in [1e-10, 1 − 1e-10].
        """
        y, positions = self._arguments(y, x)
        self.fitted.warn_if_impossible(y)
        return self.fitted.predictive().transform(y, positions, check_count("seed", seed, 0))

    def _arguments(self, y: UserValues, x: UserValues) -> tuple[np.ndarray, np.ndarray]:
        y, x = aligned(y=y, x=x)
        return self._located(margin_cells(y, self.fitted), y, x)

    def _located(
        self, values: np.ndarray, y: UserValues, x: UserValues
    ) -> tuple[np.ndarray, np.ndarray]:
        if x is None and not self.fitted.varies:
            return values, self.basis.support[np.zeros(len(values), dtype=int)]
        positions = self.basis.encode(x, len(values) if as_array(y).ndim else None)
        return np.broadcast_to(values, len(positions)), positions
