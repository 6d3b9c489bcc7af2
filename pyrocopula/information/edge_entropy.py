"""The entropy of a vine copula, edge by edge.

An edge's two conditional uniforms follow that edge's own copula. So H = −E log c is the sum of
the edges' entropies: two-dimensional integrals, whatever the size of the vine.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from tqdm import tqdm

from pyrocopula.distributions.edges import Lookup, Pair
from pyrocopula.distributions.mixture import MixtureCopula
from pyrocopula.distributions.numerics import inside
from pyrocopula.distributions.pair import PairCopula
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


@dataclass(frozen=True)
class _EdgeRule:
    """One randomised lattice. With `mass`, its results are averaged over the batch."""

    level: int
    seed: tuple[int, ...]
    mass: np.ndarray | None

    @torch.no_grad()
    def apply(self, copula: PairCopula, replicates: slice = slice(None)) -> np.ndarray:
        """The entropy by each replicate: `(replicates, n)`, or `(replicates, 1)` with `mass`."""
        (count,) = copula.batch_shape
        # Shared shifts keep a curve smooth; separate ones let the errors of an average cancel.
        shape = (REPLICATES, 1 if self.mass is None else count, 2)
        shifts = np.random.default_rng([*self.seed, self.level]).random(shape)[replicates]
        values = np.empty((len(shifts), count))
        for rows in batches(count, FORMULA * len(shifts) * _LATTICES[self.level][0]):
            part = copula.take(copula.batch_shape, rows)
            own = shifts if self.mass is None else shifts[:, rows]
            values[:, rows] = _lattice_entropy(part, self.level, own)
        return values if self.mass is None else values @ self.mass[:, None]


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
        self._rules: dict[Pair, _EdgeRule] = {}
        self._replicates = np.zeros((REPLICATES, count if mass is None else 1))
        variance = np.zeros(self._replicates.shape[1])
        bar = tqdm(pairs, desc="entropy", unit=" edges", disable=not how.progress, leave=False)
        for done, pair in enumerate(bar):
            # Edges are randomised apart, so variances add. Easy edges leave room for later ones.
            spare = np.maximum(how.tolerance**2 - variance, 0) / (len(pairs) - done)
            allowed = np.maximum(spare, how.tolerance**2 / len(pairs))
            copula = copula_of(pair)
            for level in range(len(_LATTICES)):
                rule = self._rules[pair] = _EdgeRule(level, (how.seed, *pair), mass)
                replicates = rule.apply(copula)
                own = replicate_error(replicates) ** 2
                if not (own > allowed).any():
                    break
            self._replicates += replicates
            variance += own
        self.value, self.error = self._replicates.mean(axis=0), np.sqrt(variance)

    def nearby(self, copula_of: Lookup, index: int) -> np.ndarray:
        """The entropy of a similar vine, such as posterior draw `index`, at a sixteenth the cost.

        One replicate measures only the difference from this vine, in which most of its error
        cancels. Successive indices use different replicates.
        """
        which = index % REPLICATES
        total = self.value - self._replicates[which]
        for pair, rule in self._rules.items():
            total = total + rule.apply(copula_of(pair), slice(which, which + 1))[0]
        return total
