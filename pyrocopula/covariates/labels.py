"""The basis of an x made of labels, such as a stimulus's name."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from pyrocopula.checks import UserValues, as_array, listing
from pyrocopula.covariates.basis import Basis


@dataclass(eq=False, kw_only=True)
class Labels(Basis):
    """Unordered labels. Each is a node of the grid, and no label is nearer to one than another."""

    kind = "labels"
    labels: tuple[str | int | float, ...]

    @property
    def nodes(self) -> np.ndarray:
        return (np.arange(self.size)[:, None] + 0.5) / self.size

    def _codes(self, positions: np.ndarray) -> np.ndarray:
        return (positions[:, 0] * self.size).astype(np.int64)

    def _encode(self, x: UserValues) -> np.ndarray:
        values = np.ravel(as_array(x)).astype(object)
        codes = pd.Index(self.labels, dtype=object).get_indexer(values)
        for row in np.flatnonzero(codes < 0):
            # Labels that are numbers may arrive as text, as they do from a command line.
            texts = [str(label) for label in self.labels]
            if str(values[row]) not in texts:
                raise ValueError(
                    f"{self.names[0]} is {values[row]!r} in row {row}, a label that the model "
                    f"was not fitted on. Use one of: {', '.join(map(repr, self.labels))}."
                )
            codes[row] = texts.index(str(values[row]))
        return self.nodes[codes]

    def decode(self, positions: np.ndarray) -> pd.Index:
        return pd.Index(self.labels, name=self.names[0])[self._codes(positions)]

    def _corners(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return (positions.T * self.size).long(), positions.new_ones(1, len(positions))

    def describe(self) -> str:
        return f"{self.names[0]}, with the labels {listing(self.labels)}"

    def is_value(self, text: str) -> bool:
        return text in map(str, self.labels)

    def is_sound(self) -> bool:
        plain = all(isinstance(label, str | int | float) for label in self.labels)
        return plain and len(self.labels) == self.size > 1 and super().is_sound()

    def smooth_functions(self, positions: np.ndarray, count: int) -> np.ndarray:
        """The constant and an indicator of each later label, whatever the count."""
        functions = np.eye(self.size)[self._codes(positions)]
        functions[:, 0] = 1
        return functions

    def bins(self, positions: np.ndarray, count: int) -> np.ndarray:
        """A bin for each label present, whatever the count."""
        return np.unique(self._codes(positions), return_inverse=True)[1]
