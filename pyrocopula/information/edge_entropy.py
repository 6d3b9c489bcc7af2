"""The entropy of a vine copula, edge by edge.

An edge's two conditional uniforms follow that edge's own copula. So H = −E log c is the sum of
the edges' entropies: two-dimensional integrals, whatever the size of the vine.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from tqdm import tqdm

from pyrocopula.distributions.mixture import MixtureCopula
from pyrocopula.distributions.numerics import inside
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.distributions.vine import Lookup, Pair
from pyrocopula.information.integration import BITS, REPLICATES, Integration, replicate_error
from pyrocopula.memory import FORMULA, batches

# Fibonacci lattices: the points (i / size, i · stride / size) mod 1, as (size, stride).
_LATTICES = ((21, 13), (55, 34), (144, 89), (377, 233), (987, 610), (2584, 1597), (6765, 4181))


def _lattice(level: int, shifts: np.ndarray) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Two coordinates and a weight, each `(size, replicates, m)`, for shifts `(replicates, m, 2)`.

    The substitution p = t − sin(2πt) / 2π flattens the singularities of log c at the square's
    border. That makes the integrand periodic, which is when a lattice converges fastest.
    """
    size, stride = _LATTICES[level]
    grid = np.arange(size)[:, None, None, None] * np.array([1, stride]) / size
    angle = torch.from_numpy(grid + shifts).frac().movedim(-1, 0).contiguous() * (2 * math.pi)
    first, second = inside((angle - angle.sin()) / (2 * math.pi))
    return first, second, (1 - angle.cos()).prod(dim=0) / size


def _lattice_entropy(copula: PairCopula, level: int, shifts: np.ndarray) -> np.ndarray:
    """−E log c in bits, `(replicates, n)`, through the inverse Rosenblatt transform.

    A mixture's inverse is slow, so each component is sampled: E = Σⱼ wⱼ Eⱼ.
    """
    u, p, weight = _lattice(level, shifts)
    u, p = (values.expand(-1, -1, *copula.batch_shape) for values in (u, p))

    def expected(part: PairCopula) -> torch.Tensor:
        return (copula.log_prob_at(u, inside(part.hinv1_at(u, p))) * weight).sum(dim=0)

    if isinstance(copula, MixtureCopula):
        return -BITS * copula.average([expected(part) for part in copula.components]).numpy()
    return -BITS * expected(copula).numpy()


class VineEntropy:
    """H(U) of a batch of n vines, in bits, integrated until its error is within the tolerance.

    Args:
        copula_of: each edge's copula, in float64 and with batch shape `(n,)`.
        pairs: the dependent edges.
        count: n.
        mass: weights `(n,)` with which to average over the batch, or None to keep it.

    Attributes:
        value, error: the entropy and its standard error, `(n,)`, or `(1,)` with `mass`.
    """

    def __init__(
        self,
        copula_of: Lookup,
        pairs: Sequence[Pair],
        count: int,
        mass: np.ndarray | None,
        how: Integration,
    ) -> None:
        self._pairs, self._count, self._mass, self._seed = pairs, count, mass, how.seed
        for level in range(len(_LATTICES)):
            self._level = level
            self._replicates = np.zeros((REPLICATES, count if mass is None else 1))
            variance = np.zeros(self._replicates.shape[1])
            for pair in tqdm(
                pairs, "entropy", unit=" edges", disable=not how.progress, leave=False
            ):
                replicates = self._of_edge(copula_of, pair, slice(None))
                self._replicates += replicates
                variance += replicate_error(replicates) ** 2  # edges are randomised apart
            if not (variance > how.tolerance**2).any():
                break
        self.value, self.error = self._replicates.mean(axis=0), np.sqrt(variance)

    @torch.no_grad()
    def _of_edge(self, copula_of: Lookup, pair: Pair, replicates: slice) -> np.ndarray:
        """Its entropy by each replicate: `(replicates, n)`, or `(replicates, 1)` with `mass`."""
        # Shared shifts keep a curve smooth; separate ones let the errors of an average cancel.
        shape = (REPLICATES, 1 if self._mass is None else self._count, 2)
        shifts = np.random.default_rng([self._seed, *pair, self._level]).random(shape)[replicates]
        copula, values = copula_of(pair), np.empty((len(shifts), self._count))
        for rows in batches(self._count, FORMULA * len(shifts) * _LATTICES[self._level][0]):
            part = copula.take(copula.batch_shape, rows)
            own = shifts if self._mass is None else shifts[:, rows]
            values[:, rows] = _lattice_entropy(part, self._level, own)
        return values if self._mass is None else values @ self._mass[:, None]

    def nearby(self, copula_of: Lookup, index: int) -> np.ndarray:
        """The entropy of a similar vine, such as posterior draw `index`, at a sixteenth the cost.

        One replicate measures only the difference from this vine, in which most of its error
        cancels. Successive indices use different replicates.
        """
        which = index % REPLICATES
        edges = (self._of_edge(copula_of, pair, slice(which, which + 1))[0] for pair in self._pairs)
        return sum(edges, self.value - self._replicates[which])
