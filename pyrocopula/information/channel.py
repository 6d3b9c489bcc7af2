"""I(X; Y) = E KL(p(x | y) ‖ p(x)), the paper's equation 4, with x summed over its m cells.

Averaging over p(x | y), and not taking the x that was drawn, makes the variance several times
smaller, but costs m densities a point. Most can be spared. Deal the cells into *subsets* that each
span x, and let S be the one that holds X. By the chain rule,

    I(X; Y) = I(X; Y | S) + I(S; Y).

The first term needs only the subset that was drawn. The second needs all m cells, but is small
unless the posterior is too narrow for a subset to resolve. So it is taken at random points, and
divided by its chance at that y. The mean is exact, and the standard error includes the noise.
"""

import numpy as np
from scipy.special import rel_entr, softmax

from pyrocopula.covariates import Basis
from pyrocopula.information.candidates import Candidates, LogProb, PriorOfX, in_chunks
from pyrocopula.information.integration import (
    BITS,
    FIRST_POINTS,
    Integral,
    Integration,
    integrate,
    pick,
)

# A subset's noise is about 1 / its size, so below this tolerance the size grows in proportion.
_SUBSET_SIZE, _AT_TOLERANCE = 20, 0.01
_LEAST_CHANCE = 1 / 32


def _deal(cells: int, how: Integration) -> np.ndarray:
    """The cells of each subset, `(subsets, size)`, filled up with numbers past the last.

    Neighbours are dealt in a random order, which no period of x can match.
    """
    count = max(1, int(cells / _SUBSET_SIZE * min(1, how.tolerance / _AT_TOLERANCE)))
    rounds = np.arange(-(-cells // count) * count).reshape(-1, count)
    return np.random.default_rng(how.seed).permuted(rounds, axis=1).T


def _chance(squares: np.ndarray) -> np.ndarray:
    """Of the whole sum, from a subset's Σ p(x | y)²: 1 over the cells that its posterior covers."""
    return np.maximum(squares**3, _LEAST_CHANCE)


class Channel:
    """What y says about x, given any further covariates z of `wider`.

    Args:
        rows: how many rows the support of `wider` stands for.

    Attributes:
        variance: of one row's log p(x | y) − log p(x), in bits², from the last `information`.
    """

    def __init__(self, basis: Basis, wider: Basis | None = None, rows: float = 0) -> None:
        if basis.is_constant:
            raise ValueError(
                "This model was fitted without x, so it has no information about x. Fit it with x, "
                "or use entropy() for the dependence among the variables."
            )
        self.basis, self.wider, self.variance = basis, wider or basis, 0.0
        self.candidates = Candidates(basis.decode(basis.support), self.wider)
        self.candidates.positions[:, : basis.width] = basis.support
        self._prior = PriorOfX(basis, basis.support, basis.mass, self.wider, rows)

    def beliefs(
        self, log_prob: LogProb, y: np.ndarray, at: np.ndarray, cells: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """p(x | y, z) and p(x | z), `(..., n, m)`; or among each row's own `cells`, `(n, k)`.

        `at` holds each row's z.
        """
        log_prior, count = self._prior(at), len(self.basis.mass)
        if cells is not None:
            own = np.broadcast_to(log_prior, (len(y), count))[np.c_[: len(y)], cells % count]
            log_prior, cells = np.where(cells < count, own, -np.inf), cells % count
        log_density = self.candidates.log_density(log_prob, y, at, cells)
        log_prior = log_prior + np.zeros_like(log_density)
        # With the peak taken out, no information comes out as exactly 0.
        evidence = log_density - log_density.max(-1, keepdims=True)
        return softmax(log_prior + evidence, axis=-1), softmax(log_prior, axis=-1)

    def information(
        self, draw: LogProb, log_prob: LogProb, dimensions: int, how: Integration
    ) -> Integral:
        """Bits, and their error. `draw` turns uniforms `(n, dimensions)` and positions into y.

        `log_prob` may stack the densities of several parts of y, with the whole last.
        """
        wider, candidates, count = self.wider, self.candidates, len(self.basis.mass)
        subsets = _deal(count, how)
        subset_of = subsets.ravel().argsort()[:count] // subsets.shape[1]
        members, moments = np.eye(len(subsets))[subset_of], np.zeros(3)

        def integrand(points: np.ndarray) -> np.ndarray:
            z = wider.support[pick(wider.mass, points[:, -2])]
            cells = pick(np.exp(self._prior(z)), points[:, 0])
            at = np.where(candidates.is_x, candidates.positions[cells], z)
            y, chance = draw(points[:, 1:-2], at), np.empty(len(points))

            def within(rows: np.ndarray) -> np.ndarray:
                own = subsets[subset_of[cells[rows]]] if len(subsets) > 1 else None
                posterior, prior = self.beliefs(log_prob, y[rows], at[rows], own)
                whole = posterior.reshape(-1, *posterior.shape[-2:])[-1]
                chance[rows] = _chance(np.square(whole).sum(-1))
                terms = rel_entr(posterior, prior)
                last = terms.reshape(-1, *whole.shape)[-1]
                moments[:] += len(whole), last.sum(), (last**2 / whole.clip(1e-300)).sum()
                return terms.sum(-1).T

            def between(rows: np.ndarray) -> np.ndarray:
                posterior, prior = self.beliefs(log_prob, y[rows], at[rows])
                whole = posterior.reshape(-1, len(rows), count)[-1]
                # The mean chance over p(s | y) is never small if any subset holds a sharp peak.
                mass, squares = whole @ members, np.square(whole) @ members
                overall = (mass * _chance(squares / np.square(mass).clip(1e-300))).sum(1)
                return (rel_entr(posterior @ members, prior @ members).sum(-1) / overall).T

            nats = in_chunks(within, np.arange(len(y)), subsets.shape[1])
            if len(subsets) > 1 and len(rows := np.flatnonzero(points[:, -1] < chance)):
                nats[rows] += in_chunks(between, rows, count)
            return BITS * nats

        # With enough points, the least chance still samples the second term.
        first = FIRST_POINTS if len(subsets) == 1 else 4 * FIRST_POINTS
        found = integrate(integrand, dimensions + 3, how, first=first)
        mean, square = moments[1:] / moments[0]
        self.variance = BITS**2 * max(0.0, square - mean**2)
        return found
