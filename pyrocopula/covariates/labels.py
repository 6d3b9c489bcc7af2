"""The basis of an x made of labels, such as a stimulus's name."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from pyrocopula.checks import UserValues, as_array, listing
from pyrocopula.covariates.basis import Basis
from pyrocopula.errors import warn


@dataclass(eq=False, kw_only=True)
class Labels(Basis):
    """Unordered labels. Each is a node of the grid, and no label is nearer to one than another.

    A node beyond the labels, if the grid has one, stands for any label that the fit did not see.
    No row informs it, so it keeps the prior.
    """

    kind = "labels"
    labels: tuple[str | int | float, ...]

    @property
    def nodes(self) -> np.ndarray:
        return (np.arange(len(self.labels))[:, None] + 0.5) / len(self.labels)

    def _codes(self, positions: np.ndarray) -> np.ndarray:
        return (positions[:, 0] * len(self.labels)).astype(np.int64)

    def _encode(self, x: UserValues) -> np.ndarray:
        values = np.ravel(as_array(x)).astype(object)
        codes = pd.Index(self.labels, dtype=object).get_indexer(values)
        if len(rows := np.flatnonzero(codes < 0)):
            # Labels that are numbers may arrive as text, as they do from a command line.
            texts = {str(label): code for code, label in enumerate(self.labels)}
            codes[rows] = [texts.get(str(value), -1) for value in values[rows]]
        if len(rows := np.flatnonzero(codes < 0)):
            if self.size == len(self.labels) or pd.isna(values[rows]).any():
                raise ValueError(
                    f"{self.names[0]} is {values[rows[0]]!r} in row {rows[0]}, a label that the "
                    f"model was not fitted on. Use one of: {', '.join(map(repr, self.labels))}."
                )
            warn(
                f"The model was not fitted on {self.names[0]} {listing(pd.unique(values[rows]))}. "
                "Those rows get what the known labels share, with a wider band."
            )
        return np.vstack([self.nodes, [1.0]])[codes]

    def decode(self, positions: np.ndarray) -> pd.Index:
        codes = self._codes(positions)
        unseen = ["(unseen)"] * int((codes == len(self.labels)).any())
        return pd.Index([*self.labels, *unseen], name=self.names[0])[codes]

    def corners(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return (positions.T[:1] * len(self.labels)).long(), positions.new_ones(1, len(positions))

    def contrasts(self, positions: np.ndarray) -> tuple[np.ndarray, list[int]]:
        return np.eye(len(self.labels))[self._codes(positions)], [len(self.labels)]

    def describe(self) -> str:
        return f"{self.names[0]}, with the labels {listing(self.labels)}"

    def is_value(self, text: str) -> bool:
        return text in map(str, self.labels)

    def is_sound(self) -> bool:
        plain = all(isinstance(label, str | int | float) for label in self.labels)
        return plain and 1 < len(self.labels) in (self.size, self.size - 1) and super().is_sound()

    def smooth_functions(self, positions: np.ndarray, count: int) -> np.ndarray:
        """The constant and an indicator of each later label, whatever the count."""
        functions = np.eye(self.size, len(self.labels))[self._codes(positions)]
        functions[:, 0] = 1
        return functions

    def bins(self, positions: np.ndarray, count: int) -> np.ndarray:
        """A bin for each label present, whatever the count."""
        return np.unique(self._codes(positions), return_inverse=True)[1]
