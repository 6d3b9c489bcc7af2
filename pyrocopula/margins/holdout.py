"""The rows on which a margin's dependence on x is fitted, and how they are held out."""

from dataclasses import dataclass

import numpy as np

from pyrocopula.domain import Domain
from pyrocopula.groups import DEFAULT_FOLDS, standard_error

# With no groups, short runs of rows stand in for them. That costs nothing when rows are
# independent, and keeps a series from being predicted by its own neighbouring rows.
_RUNS = 512


@dataclass(frozen=True, eq=False)
class Rows:
    """Each row's position `(n, axes)` in `domain`, its group `(n,)` and its group's fold `(n,)`."""

    domain: Domain
    positions: np.ndarray
    groups: np.ndarray
    folds: np.ndarray

    @classmethod
    def deal(
        cls,
        domain: Domain,
        positions: np.ndarray,
        groups: np.ndarray | None,
        rng: np.random.Generator,
    ) -> "Rows":
        """Deal groups to folds at random: in turn, they could keep step with a periodic x."""
        if groups is None or groups.min() == groups.max():
            groups = np.arange(len(positions)) * _RUNS // len(positions)
        distinct, codes = np.unique(groups, return_inverse=True)
        return cls(domain, positions, codes, rng.permutation(len(distinct))[codes] % DEFAULT_FOLDS)

    @property
    def halves(self) -> np.ndarray:
        """The folds merged into two, for estimates too slow to make five times."""
        return self.folds % 2

    def support(self, gains: np.ndarray, errors: float = 1.0) -> bool:
        """Whether the rows' held-out gains in log-likelihood exceed so many standard errors."""
        return bool(gains.mean() > errors * standard_error(gains, self.groups))
