"""The location and scale of a column's normal scores along x: z ~ N(location(x), scale(x)²).

A count or a point mass only says that z lies in an interval, so for those this is an ordered
probit. The curves maximise the likelihood, less a penalty on roughness, by Newton's method.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pyrocopula.covariates import Basis
from pyrocopula.gp.prior import kernel_root
from pyrocopula.groups import DEFAULT_FOLDS, standard_error
from pyrocopula.margins.scores import Scored
from pyrocopula.margins.segments import log_normal_density, log_normal_mass

# With no groups, short runs of rows stand in for them. That costs nothing when rows are
# independent, and keeps a series from being predicted by its own neighbouring rows.
_RUNS = 512


@dataclass(frozen=True, eq=False)
class Rows:
    """Each row's position `(n, axes)` in `basis`, its group `(n,)` and its group's fold `(n,)`."""

    basis: Basis
    positions: np.ndarray
    groups: np.ndarray
    folds: np.ndarray

    @classmethod
    def deal(
        cls,
        basis: Basis,
        positions: np.ndarray,
        groups: np.ndarray | None,
        rng: np.random.Generator,
    ) -> "Rows":
        """Deal groups to folds at random: in turn, they could keep step with a periodic x."""
        if groups is None or groups.min() == groups.max():
            groups = np.arange(len(positions)) * _RUNS // len(positions)
        distinct, codes = np.unique(groups, return_inverse=True)
        return cls(basis, positions, codes, rng.permutation(len(distinct))[codes] % DEFAULT_FOLDS)

    @property
    def halves(self) -> np.ndarray:
        """The folds merged into two, for estimates too slow to make five times."""
        return self.folds % 2

    def support(self, gains: np.ndarray, errors: float = 1.0) -> bool:
        """Whether the rows' held-out gains in log-likelihood exceed so many standard errors."""
        return bool(gains.mean() > errors * standard_error(gains, self.groups))


_MAX_STEPS = 20
_TUNING_STEPS = (0, 2, 5)
_TOLERANCE = 0.5  # nats in all
_LOW, _HIGH = np.array([[-12.0], [-6.0]]), np.array([[12.0], [2.0]])
# The margin's final tails are heavier than a normal's, so no held-out row can lose much more.
_WORST_LOSS = 10.0


def fit_trend(scored: Scored, rows: Rows, with_scale: bool) -> np.ndarray | None:
    """Location and log-scale on the grid; None unless held-out rows support them.

    Returns `(3, 2, size)`: the curves without each of `rows.halves`, and then from all rows.
    """
    fit = _TrendFit(scored, rows, 2 if with_scale else 1)
    if not fit.run():
        return None
    # The constants must be held out too: trials differ in level, and that alone costs more than
    # a weak trend gains.
    gains = (
        fit.held_out_log_likelihood() - _TrendFit(scored, rows, fit.free).held_out_log_likelihood()
    )
    if rows.support(np.maximum(gains, -_WORST_LOSS)):
        return np.array([fit.without(0, 2), fit.without(1, 2), fit.curves(fit.coefficients)])
    return fit_trend(scored, rows, with_scale=False) if with_scale else None


def _likelihood(scored: Scored, curves: np.ndarray) -> np.ndarray:
    """For each row `(6, n)`: the log-likelihood, its two derivatives, and its curvature in
    (location, location), (location, log-scale) and (log-scale, log-scale)."""
    location, log_scale = curves
    inverse = np.exp(-log_scale)
    r = (scored.lower - location) * inverse
    terms = np.empty((6, len(r)))
    terms[0], terms[1], terms[2] = log_normal_density(r) - log_scale, r, r * r - 1
    terms[3:] = [[1], [0], [2]]
    wide = np.flatnonzero(scored.upper > scored.lower)
    if len(wide):
        terms[:, wide] = _interval_terms(r[wide], ((scored.upper - location) * inverse)[wide])
    terms[[1, 4]] *= inverse
    terms[3] *= inverse**2
    return terms


def _interval_terms(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    """The same for log(Φ(b) − Φ(a)). It is concave in (a, b), so the curvature is positive."""
    log_mass = log_normal_mass(a, b)
    at_a, at_b = (np.exp(log_normal_density(end) - log_mass) for end in (a, b))
    aa, bb, ab = at_a * (at_a - a), at_b * (at_b + b), -at_a * at_b
    return [
        log_mass,
        at_a - at_b,
        a * at_a - b * at_b,
        aa + 2 * ab + bb,
        a * aa + (a + b) * ab + b * bb,
        a * a * aa + 2 * a * b * ab + b * b * bb,
    ]


class _TrendFit:
    """Newton's method on the first `free` of the two curves, which start as constants."""

    def __init__(self, scored: Scored, rows: Rows, free: int) -> None:
        self.scored, self.free = scored, free
        self.smoother = Smoother(rows.basis)
        self.folds, size = int(rows.folds.max()) + 1, rows.basis.size
        stencil = rows.basis.stencil(rows.positions)
        # Interpolates to the rows from a separate copy of the grid for each fold.
        shifted = stencil.index + stencil.index.new_tensor(size * rows.folds)
        self.spread = replace(stencil, index=shifted, size=self.folds * size).matrix()
        self.coefficients = np.zeros(free * self.smoother.design.shape[1])
        self.precision = block_diag(*[self.smoother.precision(1e-12)] * free)
        self.sums = self._sums(self.coefficients)

    def curves(self, coefficients: np.ndarray) -> np.ndarray:
        curves = np.zeros((2, len(self.smoother.design)))
        curves[: self.free] = coefficients.reshape(self.free, -1) @ self.smoother.design.T
        return curves.clip(_LOW, _HIGH)

    def run(self) -> bool:
        """Fit the curves. False if a first look finds nothing along x."""
        tuned_at = -1
        for step in range(_MAX_STEPS):
            if step in _TUNING_STEPS:
                tuned_at = step
                if self._tune() < 1 and step == 0:
                    return False
            if self._improve() < _TOLERANCE and tuned_at > 0:
                break
        return True

    def without(self, fold: int, folds: int) -> np.ndarray:
        """The curves one Newton step towards the fit that lacks one of `folds` parts."""
        kept = np.arange(self.folds) % folds != fold
        return self.curves(self.coefficients + self._step(self.sums[:, kept].sum(axis=1)))

    def held_out_log_likelihood(self) -> np.ndarray:
        return self._terms(np.hstack([self.without(k, self.folds) for k in range(self.folds)]))[0]

    def _terms(self, curves: np.ndarray) -> np.ndarray:
        return _likelihood(self.scored, np.array([self.spread @ curve for curve in curves]))

    def _sums(self, coefficients: np.ndarray) -> np.ndarray:
        """The terms of `_likelihood` summed onto the grid, `(6, folds, size)`."""
        terms = self._terms(np.tile(self.curves(coefficients), self.folds))
        return (terms @ self.spread).reshape(6, self.folds, -1)

    def _tune(self) -> float:
        """Choose each curve's roughness; return the larger held-out gain."""
        curves = self.curves(self.coefficients)
        choices = [
            self.smoother.choose(curvature, slope + curvature * curve)
            for slope, curvature, curve in zip(
                self.sums[1 : 1 + self.free], self.sums[[3, 5]], curves, strict=False
            )
        ]
        self.precision = block_diag(*(self.smoother.precision(v) for v, _ in choices))
        return max(gain for _, gain in choices)

    def _step(self, sums: np.ndarray) -> np.ndarray:
        design, free = self.smoother.design, range(self.free)
        blocks = [design.T * curvature @ design for curvature in sums[3 : 2 + 2 * self.free]]
        hessian = np.block([[blocks[i + j] for j in free] for i in free]) + self.precision
        gradient = (sums[1 : 1 + self.free] @ design).ravel() - self.precision @ self.coefficients
        return np.linalg.solve(hessian, gradient)

    def _objective(self, coefficients: np.ndarray, sums: np.ndarray) -> float:
        return sums[0].sum() - coefficients @ self.precision @ coefficients / 2

    def _improve(self) -> float:
        """Take a Newton step, halved until it helps; return what it gained."""
        before = self._objective(self.coefficients, self.sums)
        step = self._step(self.sums.sum(axis=1))
        for halvings in range(8):
            trial = self.coefficients + step / 2**halvings
            with np.errstate(all="ignore"):  # a step so long that it overflows is just refused
                sums = self._sums(trial)
            gain = self._objective(trial, sums) - before
            if gain > 0 and np.isfinite(sums).all():
                self.coefficients, self.sums = trial, sums
                return gain
        return 0.0


_LENGTHSCALE = 0.3
_MAX_RANK = 200
_VARIANCES = np.logspace(-5, 4, 19)
# Each curve is pulled to its constant with the weight of this many rows, spread over the grid,
# so that it does not swing where there are no data.
_ANCHOR_ROWS = 1.0
_CONSTANT_VARIANCE = 4.0


class Smoother:
    """Curves f = c + Bβ with β ~ N(0, variance·I), where BBᵀ is a Matérn 3/2 kernel.

    The variance then acts as a smoothing spline's penalty does. Labels are shrunk to their mean.
    """

    def __init__(self, basis: Basis) -> None:
        self._basis = _kernel_basis(basis)
        self._anchor = self._basis.T @ self._basis * (_ANCHOR_ROWS / basis.size)
        self.design = np.column_stack([np.ones(basis.size), self._basis])

    def precision(self, variance: float) -> np.ndarray:
        """The prior precision of (c, β)."""
        matrix = np.pad(self._anchor + np.eye(len(self._anchor)) / variance, (1, 0))
        matrix[0, 0] = 1 / _CONSTANT_VARIANCE
        return matrix

    def choose(self, curvature: np.ndarray, shift: np.ndarray) -> tuple[float, float]:
        """The variance that predicts held-out folds best, and the nats it gains on a constant.

        Each fold's log-likelihood is Σ shift·f − ½ curvature·f²; both are `(folds, size)`.
        """
        scores = np.zeros(len(_VARIANCES))
        for held_curvature, held_shift in zip(curvature, shift, strict=True):
            weight = np.maximum(curvature.sum(axis=0) - held_curvature, 0)
            pull = shift.sum(axis=0) - held_shift
            total = weight.sum() + 1 / _CONSTANT_VARIANCE
            centred = self._basis - weight @ self._basis / total
            # One eigendecomposition solves for every variance.
            values, vectors = np.linalg.eigh(centred.T * weight @ centred + self._anchor)
            terms = (pull @ centred @ vectors)[:, None] / (values.clip(0)[:, None] + 1 / _VARIANCES)
            curves = pull.sum() / total + centred @ (vectors @ terms)
            scores += held_shift @ curves - held_curvature @ curves**2 / 2
        smoothest = np.argmax(scores >= scores.max() - 0.25)
        return float(_VARIANCES[smoothest]), float(scores.max() - scores[0])


def _kernel_basis(basis: Basis) -> np.ndarray:
    """The kernel's leading eigenvectors times the roots of their eigenvalues, `(size, rank)`."""
    scaled = [np.sqrt(3) * distance / _LENGTHSCALE for distance in basis.distances()]
    if not scaled:
        return np.eye(basis.size)
    rank = min(_MAX_RANK, max(16, basis.size * 5 // 8))
    return kernel_root([(1 + d[0]) * np.exp(-d[0]) for d in scaled], rank, 0.0)
