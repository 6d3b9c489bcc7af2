"""One latent given Gaussian pseudo-observations on the grid: its hyperparameters and posterior.

The pseudo-observations have the log-likelihood bᵀg − ½ gᵀHg, with `shift` b and `precision` H,
which is held as its diagonal where it has no more. Nothing here depends on the number of rows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.special import log_softmax, softmax

from pyrocopula.gp.latent import FLAT_LOG_SCALE
from pyrocopula.gp.prior import Prior

_LOG_SCALES = np.arange(-4.0, 4.01, 0.125)
_VARIANCES = np.exp(2 * _LOG_SCALES)
_COARSE_STRIDE = 3
_REST = 2
# On a plane, the leading directions are enough to judge a lengthscale by.
_PLANE_RANK = 200
ROUNDING = 1e-12
"""Terms can cancel, so this share is added to their curvature's diagonal to keep it positive."""
LARGE_GRID = 256
"""Past this many nodes, a search for hyperparameters costs far more than a pass over the rows."""


Precision: TypeAlias = np.ndarray | sparse.csr_array


def times(precision: Precision, values: np.ndarray) -> np.ndarray:
    """H times `(nodes,)` or `(nodes, m)`."""
    return (values.T * precision).T if precision.ndim == 1 else precision @ values


@dataclass(frozen=True)
class Hyperparameters:
    """The index of a tabulated lengthscale, and log σ. For a sum, `parts` has each term's."""

    index: int
    log_scale: float
    parts: "tuple[Hyperparameters, ...]" = ()

    @classmethod
    def of(cls, terms: "Sequence[Hyperparameters]") -> "Hyperparameters":
        if len(terms) == 1:
            return terms[0]
        return cls(0, max(term.log_scale for term in terms), tuple(terms))

    @property
    def terms(self) -> "tuple[Hyperparameters, ...]":
        return self.parts or (self,)

    @property
    def is_flat(self) -> bool:
        """Whether the latent is held constant along x. The engine then leaves these alone."""
        return self.log_scale == FLAT_LOG_SCALE

    def is_near(self, other: "Hyperparameters") -> bool:
        pairs = zip(self.terms, other.terms, strict=True)
        return all(a.index == b.index and abs(a.log_scale - b.log_scale) <= 0.2 for a, b in pairs)

    def log_prior(self, prior: Prior) -> float:
        """Their log prior density, as the Pyro model counts it."""
        if self.parts:
            return sum(map(Hyperparameters.log_prior, self.parts, prior.parts))
        if prior.size == 1:
            return 0.0
        return float(
            prior.lengthscale_log_prior[self.index] + prior.scale_log_prior(self.log_scale)
        )

    def design(self, prior: Prior) -> np.ndarray:
        """The matrix [s, σB], `(nodes, 1 + rank)`, that turns z into g less its prior mean."""
        if self.parts:
            return block_diagonal(list(map(Hyperparameters.design, self.parts, prior.parts)))
        root = prior.root(self.index)
        design = np.empty((len(root), 1 + root.shape[1]))
        design[:, 0] = prior.mean_sd
        np.multiply(root, math.exp(self.log_scale), out=design[:, 1:])
        return design


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    result, row, column = np.zeros(np.sum([block.shape for block in blocks], axis=0)), 0, 0
    for block in blocks:
        result[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return result


def initial_hyperparameters(prior: Prior) -> Hyperparameters:
    """σ = 1, and the likely lengthscale nearest to 0.2: flexible enough to start most fits."""
    scores = (t.lengthscale_log_prior - 8 * np.log(t.lengthscales / 0.2) ** 2 for t in prior.terms)
    return Hyperparameters.of([Hyperparameters(int(score.argmax()), 0.0) for score in scores])


def flat_hyperparameters(prior: Prior) -> Hyperparameters:
    """The likeliest lengthscale and a σ so small that the latent is a constant."""
    indices = (int(term.lengthscale_log_prior.argmax()) for term in prior.terms)
    return Hyperparameters.of([Hyperparameters(index, FLAT_LOG_SCALE) for index in indices])


def _log_evidence(gram: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """½ σ² bᵀ(I + σ²G)⁻¹b − ½ log det(I + σ²G), for every σ.

    A rotation that takes b to the first axis makes G tridiagonal, at half the cost of its
    eigenvectors. Eliminating from the last row up then leaves both terms in the pivots.
    """
    size = len(shift)
    bordered = np.zeros((size + 1, size + 1), order="F")
    bordered[1:, 0], bordered[1:, 1:] = shift, gram
    _, diagonal, beside, _, _ = lapack.dsytrd(bordered, lower=1, overwrite_a=1, lwork=32 * size)
    norm, beside[0] = beside[0], 0.0
    # The small addition keeps rounding from making G indefinite.
    diagonal = 1 + _VARIANCES[:, None] * (diagonal[:0:-1] + 1e-12 * np.abs(diagonal).max())
    beside = (_VARIANCES[:, None] * beside[::-1]).ravel()[:-1]
    pivots = lapack.dpttrf(diagonal.ravel(), beside, 1, 1)[0].reshape(-1, size).clip(1)
    return 0.5 * (_VARIANCES * norm**2 / pivots[:, -1] - np.log(pivots).sum(1))


class Evidence:
    """What one latent's pseudo-observations say of a term, with its other terms integrated out."""

    def __init__(
        self, prior: Prior, values: Hyperparameters, precision: Precision, shift: np.ndarray, t: int
    ) -> None:
        self.prior, self._near = prior.terms[t], values.terms[t]
        self._precision = precision
        self._shift = shift - times(precision, prior.centre) if prior.terms[0].mean else shift
        self._tables: dict[int, np.ndarray] = {}
        if prior.parts:
            blocks = list(map(Hyperparameters.design, values.parts, prior.parts))
            blocks[t] = blocks[t][:, :0]
            start, others = sum(map(len, blocks[:t])), block_diagonal(blocks)
            own, pulled = slice(start, start + self.prior.size), precision @ others
            system = others.T @ pulled
            factor = lapack.dpotrf(system + np.diag(1 + ROUNDING * system.diagonal()), lower=1)[0]
            known = np.column_stack([pulled[own].T, self._shift @ others])
            known = lapack.dtrtrs(factor, known, lower=1)[0]
            block, explained = precision[own, own], known[:, :-1].T @ known
            block = block if isinstance(block, np.ndarray) else block.toarray()
            self._precision = block - explained[:, :-1]
            self._shift = self._shift[own] - explained[:, -1]

    def over_constant(self, index: int) -> np.ndarray:
        """The log marginal likelihood at this lengthscale and each σ, less that of a constant."""
        if index in self._tables:
            return self._tables[index]
        prior, precision, shift = self.prior, self._precision, self._shift
        root = prior.root(index)
        root = root[:, :_PLANE_RANK] if len(prior.correlations) == 2 else root
        # Integrate μ out.
        pulled = times(precision, root)
        total, overlap = precision.sum() + prior.mean_sd**-2, pulled.sum(0)
        gram = root.T @ pulled - overlap[:, None] * (overlap / total)
        table = _log_evidence(gram, shift @ root - overlap * (shift.sum() / total))
        return self._tables.setdefault(index, table)

    def best(self, survey: bool) -> Hyperparameters:
        """Climb from the present lengthscale. With `survey`, first look at all for a peak."""
        prior, index = self.prior, self._near.index
        if prior.size == 1:
            return Hyperparameters(0, 0.0)
        count, scale_prior = len(prior.lengthscales), prior.scale_log_prior(_LOG_SCALES)
        scores: dict[int, np.ndarray] = {}
        wanted = {index, *range(1, count, _COARSE_STRIDE)} if survey else {index}
        while wanted:
            for k in sorted(wanted):
                scores[k] = self.over_constant(k) + scale_prior + prior.lengthscale_log_prior[k]
            index = max(scores, key=lambda k: scores[k].max())
            wanted = {k for k in (index - 1, index + 1) if 0 <= k < count and k not in scores}
        return Hyperparameters(index, float(_LOG_SCALES[scores[index].argmax()]))

    def log_bayes_factor(self) -> float:
        """For a curve against a constant, in nats, at its best hyperparameters."""
        best = self.best(survey=self._near.is_flat)
        return float(np.interp(best.log_scale, _LOG_SCALES, self.over_constant(best.index)))

    def cells(self, shares: np.ndarray) -> list[Hyperparameters]:
        """These quantiles of the hyperparameters' posterior. A constant has half of the prior."""
        prior, flat = self.prior, flat_hyperparameters(self.prior)
        if prior.size == 1:
            return [Hyperparameters(0, 0.0)] * len(shares)
        indices = list(range(self._near.index % 2, len(prior.lengthscales), 2))
        # The cells are even in log ℓ. That favours short ones more than the prior does, so that a
        # band allows for detail that the rows cannot rule out.
        lengths = prior.lengthscale_log_prior[indices]
        logs = log_softmax(lengths)[:, None] + log_softmax(prior.scale_log_prior(_LOG_SCALES))
        logs += [self.over_constant(index) for index in indices]
        chosen = np.searchsorted(np.cumsum(softmax(np.append(logs, 0.0)))[:-1], shares)
        return [
            Hyperparameters(indices[k], float(_LOG_SCALES[s])) if k < len(indices) else flat
            for k, s in zip(*np.divmod(chosen, len(_LOG_SCALES)), strict=True)
        ]


def best_hyperparameters(
    prior: Prior, values: Hyperparameters, precision: Precision, shift: np.ndarray, survey: bool
) -> Hyperparameters:
    """Each term's in turn, given the others."""
    terms = list(values.terms)
    for t in range(len(terms)):
        terms[t] = Evidence(prior, Hyperparameters.of(terms), precision, shift, t).best(survey)
    return Hyperparameters.of(terms)


def log_bayes_factor(
    prior: Prior, near: Hyperparameters, precision: Precision, shift: np.ndarray
) -> float:
    """The evidence that a latent varies: the most for any term, beside the others or alone."""
    settings = {near, flat_hyperparameters(prior)} if prior.parts else {near}
    return max(
        Evidence(prior, values, precision, shift, t).log_bayes_factor()
        for values in settings
        for t in range(len(prior.terms))
    )


class Tuner:
    """Decides whose hyperparameters are worth searching for at each step of a fit.

    A latent is searched while its hyperparameters keep moving, and every few steps after that.
    All lengthscales are surveyed once: when the fit has nearly settled, or as `Start` says.
    """

    def __init__(self, priors: list[Prior], survey: bool | None = None) -> None:
        self.priors, self._is_costly = priors, priors[0].size > LARGE_GRID
        is_refined = len(priors[0].correlations) == 1 and not priors[0].parts
        self.has_surveyed = self._is_costly and is_refined if survey is None else True
        self._rest = [0] * len(priors)  # steps until each latent's next search
        self._survey = bool(survey)

    def hold(self) -> None:
        """Change nothing in the next step."""
        self._rest = [max(1, rest) for rest in self._rest]

    def survey_once(self) -> None:
        if not self.has_surveyed:
            self._rest, self._survey, self.has_surveyed = [0] * len(self._rest), True, True

    def tune(
        self,
        current: list[Hyperparameters],
        observations_of: Callable[[int], tuple[Precision, np.ndarray]],
    ) -> list[Hyperparameters]:
        """This step's hyperparameters. `observations_of(k)` is latent k's precision and shift."""
        tuned = list(current)
        for k, old in enumerate(current):
            self._rest[k] -= 1
            if self._rest[k] < 0 and not old.is_flat:
                tuned[k] = new = best_hyperparameters(
                    self.priors[k], old, *observations_of(k), self._survey
                )
                self._rest[k] = _REST * (1 + 2 * self._is_costly) if new.is_near(old) else 0
        self._survey = False
        return tuned
