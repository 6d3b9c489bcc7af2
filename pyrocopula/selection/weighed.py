"""A pair's rows, and what they are worth."""

import numpy as np
from scipy.special import ndtri

from pyrocopula.data import Data, side_by_side
from pyrocopula.inference.design import Design
from pyrocopula.inference.mixture import PairRows
from pyrocopula.selection.task import EdgeTask


class WeighedPair:
    """A task's data with their design effects, which are those of a Gaussian copula's scores.

    Attributes:
        effect, freedom: κ of the mean dependence, and the degrees of freedom on which it rests.
        weight: a row's, which is 1/κ of a fine curve.
        largest_effect: of these, and of the screen's.
    """

    def __init__(self, task: EdgeTask) -> None:
        setting, timeline, self.task = task.setting, task.setting.timeline, task
        self.data = Data(
            *side_by_side(task.columns), (0, 1), setting.basis, setting.positions, timeline
        )
        self.effect, self.freedom, self.weight = self._weighed()
        self.largest_effect = max(self.effect, task.screened.effect, 1 / self.weight)
        self.is_correlated = timeline.groups is not None or self.largest_effect > 1

    def _weighed(self) -> tuple[float, float, float]:
        effects, data, seen = self.task.setting.effects, self.data, self.data.is_complete
        z = ndtri((data.lower + data.upper).T.clip(1e-9, 2 - 1e-9) / 2)
        z = np.where(seen, z - z.mean(1, where=seen, keepdims=True), 0)
        a, b = z / np.linalg.norm(z, axis=1, keepdims=True).clip(1e-150)
        size, freedom = effects.of_pair(a, b)
        # Bartlett's formula misses a memory that lies in the values' sizes alone, as in volatility.
        found = effects.of_curves(np.where(seen, a * b - (a @ b) * (a * a + b * b) / 2, np.nan))
        has_curves = not self.task.setting.weighing[0].is_constant
        rough = size if not has_curves or effects.is_series else max(1.0, found.rough)
        return max(size, found.smooth[0]), freedom, 1 / rough

    def rows(self, design: Design) -> PairRows:
        return PairRows(design, self.data, self.weight * self.data.is_complete)

    def inflation(self, tau: np.ndarray) -> float:
        """How much estimating the margins, and any gaps, raises the variance of the dependence.

        A correlation has the variance (1 − ρ²)² / n, which is 1 + ρ² times what known margins would
        leave. They have also used up their leverage's share of the rows. `tau` is at some rows.
        """
        leverages, square = self.task.leverages, np.mean(np.sin(np.pi / 2 * tau) ** 2)
        shared = min(leverages) if len(leverages) == 2 else 0.0
        return float(self.task.blur * (1 + square * len(leverages) / 2) / (1 - shared))
