"""The protocol of every kind of margin."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from torch import Tensor

from pyrocopula.checks import State
from pyrocopula.covariates import Stencil
from pyrocopula.distributions.normal_scores import ScoredDistribution


class Form(Protocol):
    """How a margin's latents, which may be none, give a distribution at each x."""

    @property
    def names(self) -> list[str]:
        """Of the latents."""

    @property
    def has_atoms(self) -> bool:
        """Whether some values have a probability of their own."""

    def impossible(self, y: np.ndarray) -> np.ndarray:
        """Which values it cannot produce at any x. A gap is not one."""

    def predictive(self, means: Sequence[Tensor], variances: Sequence[Tensor]) -> list[Tensor]:
        """Curves on the grid for `at`, with the latents' uncertainty folded in."""

    def exact(self, latents: Sequence[Tensor]) -> list[Tensor]:
        """Curves on the grid for `at`, for known latents, each `(..., size)`."""

    def at(self, curves: Sequence[Tensor], stencil: Stencil) -> ScoredDistribution: ...

    def parameters(self, latents: Sequence[Tensor]) -> dict[str, Tensor]:
        """What users read, by name, for these values of the latents."""

    def to_state(self) -> State: ...
