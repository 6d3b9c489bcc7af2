"""What the pairs of one tree have in common, as a prior for each of its edges.

A pair has four traits: its mean correlation, the weight of its tails, and the change of each along
x. A share π of the tree's pairs have a trait, with sizes that scatter about a typical one, and the
others have none. The screen's scores give every pair's evidence for every size, and π and the
typical size are integrated out. So where most pairs have a trait, faint signs of it count; and
where few have it, they do not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfinv, logsumexp, softmax

from pyrocopula import control
from pyrocopula.data import Data, Ends, mean_score
from pyrocopula.gp.elements import GAUSSIAN, STUDENT, Element
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.problems import Start
from pyrocopula.selection.screen import Screen, Verdicts

_SHARES = np.array([0.01, 0.05, 0.2, 0.6, 1.0])
_SIZES = np.geomspace(0.02, 1.6, 10)  # of the latent of ρ, or of 1/df
_TAILS = np.array([1 / 40, 1 / 24, 1 / 14, 1 / 8, 1 / 5, 1 / 3])  # 1/df
_LENGTHSCALES = np.array([0.08, 0.16, 0.32, 0.64])
_SCATTER = 0.6  # of the logarithm of a size about its tree's
# The correlation of the screen's second feature with the square of a normal score, squared.
_SECOND = 0.757


@dataclass(frozen=True)
class Shared:
    """One edge's prior: a Gaussian copula or, if its `tail` (1/df) is not 0, a Student.

    Attributes:
        mean_sd: of the mean of ρ's latent.
        curves: σ and the lengthscale of ρ, and of 1/df; None for a constant.
    """

    mean_sd: float
    tail: float
    curves: tuple[tuple[float, float] | None, ...]

    def posed(self, prior: Prior, has_student: bool) -> tuple[Element, Prior, Start]:
        """Its element, the prior of that element's latents, and their held hyperparameters."""
        tail = self.tail * has_student
        # df = 2 + 6 exp(f / 2), so 1/df changes by (1 − 2/df) / 2df for each unit of f.
        centre, slope = (2 * np.log((1 / tail - 2) / 6), tail * (0.5 - tail)) if tail else (0, 1)
        means = {"": (0.0, self.mean_sd), "student.df": (centre, _SCATTER)}
        count, terms = 1 + bool(tail), len(prior.terms)
        mean, varies = np.zeros((count, prior.size)), np.zeros((count, terms), dtype=bool)
        mean[1:, : prior.terms[0].size] = centre
        varies[:, 0] = [curve is not None for curve in self.curves[:count]]
        scale, lengthscale = np.array([curve or (1, 1) for curve in self.curves[:count]]).T
        scale = (scale / [1, slope][:count]).clip(max=2 * _SIZES[-1])
        start = Start(mean, varies, lengthscale[:, None], scale[:, None], is_held=True)
        return STUDENT if tail else GAUSSIAN, prior.with_means(means), start


class _Evidence(NamedTuple):
    """For each size of a trait: the log Bayes factor, and the nats that it would gain on new rows,
    `(pairs, sizes)`."""

    logs: np.ndarray
    gains: np.ndarray


class _Trait:
    """One trait's prior, for the trees of a vine in turn. `sizes` is `(sizes, coordinates)`."""

    def __init__(self, sizes: np.ndarray) -> None:
        self._sizes = np.log(sizes)
        distances = np.square(self._sizes[:, None] - self._sizes).sum(-1)
        near = softmax(-distances / (2 * _SCATTER**2), axis=1)
        # Rows: each share and typical size, then none. Columns: each size, then none.
        some = np.vstack([*(share * near for share in _SHARES), 0 * near[:1]])
        self._priors = np.column_stack([some, (1 - some.sum(1)).clip(0)])
        each = (1 - control.CONSTANT_SHARE) / (len(some) - 1)
        self._base = np.append(np.full(len(some) - 1, each), control.CONSTANT_SHARE)
        self._belief = self._base

    def _marginal(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's odds of the sizes and of none; and its log evidence under each prior."""
        odds = softmax(np.column_stack([logs, np.zeros(len(logs))]), axis=1)
        return odds, np.log(odds @ self._priors.T + 1e-300)

    def learn(self, logs: np.ndarray) -> None:
        """From a new tree's pairs. It is as likely as not to be like the last tree."""
        self._logs = np.log((self._base + self._belief) / 2) + self._marginal(logs)[1].sum(0)
        self._belief = softmax(self._logs)

    @property
    def is_present(self) -> bool:
        return bool(self._belief[-1] < 0.5)

    def of(self, found: _Evidence, is_counted: np.ndarray) -> tuple[np.ndarray, ...]:
        """Whether each edge has it, more likely than not; its size if so; and its expected gain.

        An edge that `is_counted` among the pairs that were learnt from is first taken out of them.
        """
        odds, marginal = self._marginal(found.logs)
        others = self._logs - marginal * is_counted[:, None]
        logs = np.log(softmax(others, axis=1) @ self._priors * odds + 1e-300)
        chance = np.exp(logsumexp(logs[:, :-1], axis=1) - logsumexp(logs, axis=1))
        given = softmax(logs[:, :-1], axis=1)
        return chance > 0.5, np.exp(given @ self._sizes), chance * (given * found.gains).sum(1)


class Sharing:
    """The priors for the trees of one vine, in turn."""

    def __init__(self, data: Data, prior: Prior, screen: Screen) -> None:
        bins, term, self._rows = screen.terms[0], prior.terms[0], len(data)
        lengths = _LENGTHSCALES if term.has_lengthscale else _LENGTHSCALES[:1]
        self._curves = np.array([(size, length) for length in lengths for size in _SIZES])
        # The variance that a curve with σ = 1 gives each of the screen's cosines.
        weights = bins.waves[:, 1:].T * np.sqrt(bins.sizes / self._rows)
        spectra = []
        for length in lengths:
            root = term.root(int(np.abs(np.log(term.lengthscales / length)).argmin()))
            spectra.append(np.square(weights @ data.basis.terms[0].interpolate(root, bins.centres)))
        self._spectra = np.array([s.sum(1) * size**2 for s in spectra for size in _SIZES])
        self._traits = [_Trait(s) for s in (_SIZES[:, None], _TAILS[:, None], *[self._curves] * 2)]

    def learn(self, verdicts: Verdicts, sharpness: np.ndarray) -> None:
        """From pairs of a new tree. They must be drawn blindly, since those that were chosen as
        edges look dependent even in noise. `sharpness` is the product of their columns'."""
        for trait, found in zip(self._traits, self._evidence(verdicts, sharpness), strict=True):
            trait.learn(found.logs)

    @property
    def has_traits(self) -> bool:
        return any(trait.is_present for trait in self._traits)

    def priors(
        self, verdicts: Verdicts, sharpness: np.ndarray, is_counted: np.ndarray
    ) -> list[Shared | None]:
        """For some edges of that tree; None for one that is not expected to gain from it."""
        evidence = zip(self._traits, self._evidence(verdicts, sharpness), strict=True)
        has, sizes, gains = zip(*(t.of(found, is_counted) for t, found in evidence), strict=True)
        is_worthwhile = np.sum(np.multiply(has, gains)[:3], 0) > control.LEAST_GAIN
        # Two digits are enough, and more would vary with the machine.
        mean, tail, *curves = ([_rounded(own) for own in size] for size in sizes)
        return [
            Shared(
                mean[k][0] if has[0][k] else _SIZES[0],
                tail[k][0] * bool(has[1][k]),
                tuple(own[k] if h[k] else None for h, own in zip(has[2:], curves, strict=True)),  # type: ignore[misc]
            )
            if worth
            else None
            for k, worth in enumerate(is_worthwhile)
        ]

    def _evidence(self, verdicts: Verdicts, sharpness: np.ndarray) -> Sequence[_Evidence]:
        """The scores are those at independence, so they are first moved to the pair's own ρ."""
        (along, tails), rows = verdicts.scores, self._rows / np.maximum.accumulate(verdicts.effects)
        rows = rows * sharpness**2 * [[1], [_SECOND**2]]
        along = np.where(along == 0, 1e-9, along)
        rho = (along[0] / np.sqrt(rows[0])).clip(-0.999, 0.999)
        latent, left = 1.4 * erfinv(rho), 1 - rho * rho
        slope = 2 / 1.4 / np.sqrt(np.pi) * np.exp(-np.square(latent / 1.4))
        # A Gaussian copula alone makes the second features correlate, by about this much.
        expected = rho**2 * (_SECOND + (1 - _SECOND) * rho**2) / _SECOND * np.sqrt(rows[1])
        signal = np.sqrt(rows[1])[:, None] * _TAILS
        tail = signal * (tails[0] - expected)[:, None] - signal**2 / 2
        return (
            _normal(along[:1] ** 2, (along[0] / latent) ** 2, _SIZES[:, None] ** 2),
            _Evidence(tail, signal**2 / 2),
            _normal(np.square(along[1:] / left), rows[0] * (slope / left) ** 2, self._spectra),
            _normal(np.square(tails[1:]), rows[1], self._spectra),
        )


def sharpness(ends: Ends) -> float:
    """The correlation of a column's first feature with its hidden normal score, times the root of
    the share of rows that it has. Ties and gaps lower it."""
    lower, upper = (end[~np.isnan(end)] for end in ends)
    centred, scores = (lower + upper) / 2 - 0.5, mean_score(lower, upper)
    return float(
        np.clip(centred @ scores / np.sqrt(centred @ centred * len(ends[1]) + 1e-30), 1e-6, 1)
    )


def _normal(squares: np.ndarray, precision: np.ndarray, variances: np.ndarray) -> _Evidence:
    """For squared standard scores `(directions, pairs)` of effects that are known to this
    precision, `(pairs,)`, under normal priors `(sizes, directions)`."""
    signal = precision[:, None, None] * variances
    kept, squares = signal / (1 + signal), squares.T[:, None]
    return _Evidence((kept * squares - np.log1p(signal)).sum(2) / 2, (kept**2 * squares).sum(2) / 2)


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    return tuple(float(f"{value:.2g}") for value in values)
