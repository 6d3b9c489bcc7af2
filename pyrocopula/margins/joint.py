"""Margins and a vine at known values of their latents: a distribution of y for every x."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pyrocopula.distributions.mean_density import log_mean_density
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.memory import FORMULA, batches


@dataclass(frozen=True, eq=False)
class ConditionalJoint:
    """p(y | x) = c(F₁(y₁ | x), ..., F_d(y_d | x) | x) · Π p(yᵢ | x).

    Values are `(..., n, d)`, and broadcast with n positions. NaN is a gap.
    """

    margins: Sequence[FittedMargin]
    vine: ConditionalVine

    @property
    def dimensions(self) -> int:
        return len(self.margins)

    @property
    def has_ties(self) -> bool:
        """Whether a column with atoms takes part in a dependent edge."""
        return any(self.margins[k].has_atoms for pair in self.vine.edges for k in pair)

    def batches(self, y: np.ndarray, width: int) -> Iterator[np.ndarray]:
        """Row numbers, so few at a time that memory is bounded with `width` positions a row.

        Rows with counts or point masses come last, since one makes its whole batch slower.
        """
        tied = np.zeros(len(y), dtype=bool)
        for margin, column in zip(self.margins, y.T, strict=True):
            tied |= margin.is_atom(column)
        for rows in (np.flatnonzero(~tied), np.flatnonzero(tied)):
            parts = batches(len(rows), width * max(FORMULA, 2 * self.dimensions))
            yield from (rows[part] for part in parts)

    def log_prob(self, y: np.ndarray, positions: np.ndarray) -> np.ndarray:
        total, vine = np.zeros(np.broadcast_shapes(y.shape[:-1], (len(positions),))), self.vine
        linked = {variable for pair in vine.edges for variable in pair}
        lower, upper = np.full((2, self.dimensions, *total.shape), 0.5)
        for k, margin in enumerate(self.margins):
            column = y[..., k]
            below, above, log_prob = margin.evaluate(column, positions)
            total += np.where(np.isnan(column), 0, log_prob)
            if k in linked:
                # A value that the column cannot take tells the other columns nothing.
                upper[k] = np.where(margin.impossible(column), np.nan, ndtr(above))
                lower[k] = ndtr(below) if margin.has_atoms else upper[k]
        lower, upper = np.moveaxis(lower, 0, -1), np.moveaxis(upper, 0, -1)
        if not (upper > lower).any():
            return total + vine.log_prob(upper, positions)
        ends = vine.columns(lower, positions), vine.columns(upper, positions)
        return total + log_mean_density(vine.plan, vine.lookup(positions), *ends).numpy()

    def draw(self, p: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Independent uniforms as a draw of y."""
        u = self.vine.draw(p, positions)
        return np.stack([m.icdf(u[..., k], positions) for k, m in enumerate(self.margins)], -1)
