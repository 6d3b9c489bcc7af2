"""A grid that follows the curve: nodes move to where it changes, and multiply if it has many turns.

The GP is stationary in the nodes' numbers. Crowding nodes into a place thus shortens the
lengthscale there, as an onset or a spike needs, and leaves the rest of the curve smooth.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from pyrocopula.covariates import Basis
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.evidence import Hyperparameters, times
from pyrocopula.inference.natural import Fit, L, Start, fit_natural
from pyrocopula.inference.rows import Rows
from pyrocopula.inference.scores import local_excess, row_scores

_FINER_SIZES = (512, 1024)
_MAX_ROUNDS = 6
# A new grid was chosen by looking at the data, so it must gain this many nats.
_GAIN = 6.0
_BLUR_NODES = 2.0


@dataclass(frozen=True)
class Attempt(Generic[L]):
    """A fit, with the rows on its grid and its prior."""

    rows: Rows
    prior: Prior
    fit: Fit[L]

    def start_on(self, basis: Basis, prior: Prior) -> Start:
        """Its curves, as a start on another grid."""
        state, old, first = self.fit.state, self.rows.basis.terms[0], prior.terms[0]
        mean, variance = (
            np.hstack([old.interpolate(v.T, basis.terms[0].nodes).T, v[:, old.size :]])
            for v in (state.mean, state.variance)
        )
        values = []
        for own in state.hyperparameters:
            index = int(np.abs(np.log(first.lengthscales / self.lengthscale(own))).argmin())
            values.append(Hyperparameters.of([replace(own.terms[0], index=index), *own.terms[1:]]))
        return Start(mean, variance, values, survey=True)

    def lengthscale(self, values: Hyperparameters) -> float:
        return float(self.prior.terms[0].lengthscales[values.terms[0].index])


@dataclass(frozen=True)
class Refiner:
    """The search for a better grid on one axis; in a sum, for its first term.

    Attributes:
        finer_prior: the prior on a grid with more nodes; None if their number is fixed.
        short: a curve with a lengthscale below this may gain from moving its nodes.
        groups: of rows that may be alike although the curve is right.
    """

    finer_prior: Callable[[Basis], Prior] | None
    short: float
    groups: np.ndarray | None

    def __call__(self, attempt: Attempt[L]) -> Attempt[L]:
        base = attempt.rows.basis.terms[0]
        if base.axes != 1 or attempt.fit.solution is None or _has_copies(attempt.rows):
            return attempt
        for _ in range(_MAX_ROUNDS):
            better = None
            for basis, prior in self._proposals(attempt, base):
                rows, start = attempt.rows.on(basis), attempt.start_on(basis, prior)
                wanted = (better or attempt).fit.elbo + _GAIN
                fit = fit_natural(rows, prior, attempt.fit.likelihood, start, wanted)
                better = Attempt(rows, prior, fit) if fit.elbo > wanted else better
            if better is None:
                break
            gain, attempt = better.fit.elbo - attempt.fit.elbo, better
            if gain < 3 * _GAIN:
                break
        return attempt

    def _proposals(self, attempt: Attempt[L], base: Basis) -> Iterator[tuple[Basis, Prior]]:
        rows, fit, whole = attempt.rows, attempt.fit, attempt.rows.basis
        basis, first = whole.terms[0], whole.slices[0]
        assert fit.solution is not None
        excess = local_excess(rows, row_scores(rows, fit), self.groups)
        mean, constant = fit.state.mean[:, first], np.arange(whole.size) < basis.size
        blocks = (fit.solution.observations.block(k, k) for k in range(len(mean)))
        curvature = np.array([times(block, 1.0 * constant)[first] for block in blocks])
        centred = mean - np.median(mean, axis=1, keepdims=True)
        is_real = (centred**2 * curvature).sum(1) > 8 * _GAIN
        lengths = np.array(list(map(attempt.lengthscale, fit.state.hyperparameters)))
        is_short = is_real & (lengths < self.short * base.size / basis.size)
        # Cycles that the grid misses leave their trace all along x.
        is_everywhere = np.mean(excess > 0) > 0.1
        if is_short.any() or excess.any():
            change = np.abs(np.gradient(centred, axis=1)) * np.sqrt(
                curvature.mean(1, keepdims=True)
            )
            needs = [(change * is_real[:, None]).sum(0), (excess @ rows.stencil.matrix())[first]]
            yield whole.with_first(_moved(basis, base, needs)), attempt.prior
        sizes = [size for size in _FINER_SIZES if size > basis.size]
        is_at_limit = (is_real & (lengths < 1.6 * attempt.prior.lengthscales[0])).any()
        if (
            self.finer_prior
            and sizes
            and (is_everywhere or is_at_limit)
            and len(np.unique(rows.row_positions[:, 0])) > basis.size
        ):
            finer = whole.with_first((base if is_everywhere else basis).with_size(sizes[0]))
            yield finer, self.finer_prior(finer)


def _has_copies(rows: Rows) -> bool:
    """Whether measurements recur with their x. A copy would vouch for any wiggle through it."""
    if rows.outcomes is not None:
        return False
    key = rows.values[:, 0] + np.pi * rows.row_positions[:, 0]
    return (
        rows.count / 10
        < len(np.unique(rows.values[:, 0]))
        == len(np.unique(key))
        < 0.8 * rows.count
    )


def _moved(basis: Basis, base: Basis, needs: list[np.ndarray]) -> Basis:
    """Half of the nodes as in `base`, and half where they are needed. `needs` are by node."""
    from scipy.ndimage import gaussian_filter1d

    ends = basis.cell_ends()
    need = sum(values / values.sum() for values in needs if values.sum() > 0) + np.full(
        basis.size, 1e-9
    )
    need = gaussian_filter1d(
        need, _BLUR_NODES, mode="wrap" if len(ends) > basis.size else "nearest"
    )
    cells = (need + np.roll(need, -1))[: len(ends) - 1]
    even = np.interp(ends, base.cell_ends(), np.linspace(0, 1, len(base.cell_ends())))
    levels = (even + np.concatenate([[0], np.cumsum(cells) / cells.sum()])) / 2
    return basis.with_cell_ends(np.interp(np.linspace(0, levels[-1], len(ends)), levels, ends))
