"""What the pairs of one tree have in common, as a prior for each of its edges.

A pair has three traits: the size of its mean correlation, the size of that correlation's change
along x, and the weight of its tails. Each trait takes one of a few levels, of which the first is
none at all. The levels' shares maximise the summed evidence of the tree's pairs: all that could
have been joined, because those that were chosen look dependent even in noise. An edge's own
evidence then gives it a level between them. So where most pairs have a trait, faint signs of it
count; and where few have it, they do not.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pyrocopula.data import Data, Ends
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.tabulated import normal_log_scale
from pyrocopula.memory import FORMULA, batches

_SIZES = np.array([0, *np.geomspace(0.02, 1.6, 12)])  # of the latent of ρ
_TAILS = np.array([0, 1 / 24, 1 / 14, 1 / 8, 1 / 5, 1 / 3])  # 1 / df
_RANK = 60
_WIDE = 0.05  # a mean width of intervals, beyond which they hide the tails
_EVIDENCE = 3.0  # nats that the tree must give a trait
_LEAST_GAIN, _LEAST_GAIN_A_ROW = 0.1, 2e-4  # nats that an edge must expect from it
_NONE_COUNT, _EARLIER_COUNT = 1.0, 2.0  # imagined pairs: with no trait, and like the last tree's


@dataclass(frozen=True)
class Shared:
    """One edge's prior.

    Attributes:
        mean_sd, scale: of the latent of ρ: its mean's standard deviation, and σ (0 for a constant).
        lengthscale: the index of the tree's.
        tail: 1 / df, or 0 for a Gaussian.
        is_worthwhile: whether the edge is expected to predict better than independence.
    """

    mean_sd: float
    scale: float
    lengthscale: int
    tail: float
    is_worthwhile: bool

    def prior(self, prior: Prior) -> Prior:
        df = 2 * np.log((1 / (self.tail or 1 / 8) - 2) / 6)
        means = {"": (0.0, self.mean_sd), "student.df": (df, 0.7)}
        if not self.scale:  # the bands then still allow for any curve
            return replace(
                prior, means=means, parts=tuple(replace(t, means=means) for t in prior.parts)
            )
        logs = np.log(np.linspace(*prior.bounds, len(prior.log_density)))
        table = -0.5 * ((logs - np.log(prior.lengthscales[self.lengthscale])) / 0.15) ** 2
        table -= np.log(np.exp(table).mean() * np.ptp(prior.bounds))
        scales = {"": normal_log_scale(np.log(self.scale), 0.15)}
        return replace(prior, log_density=table, means=means, scales=scales)


class _Evidence(NamedTuple):
    """Log Bayes factors against no trait, and the nats that an edge would gain, `(pairs, levels)`.

    Those of the change come for each lengthscale, on a leading axis.
    """

    mean: np.ndarray
    change: np.ndarray
    tail: np.ndarray
    mean_gain: np.ndarray
    change_gain: np.ndarray


class Sharing:
    """The priors for the trees of one vine, in turn.

    Attributes:
        sample: the most pairs to learn from. With more rows, each says more and costs more.
    """

    def __init__(self, data: Data, prior: Prior) -> None:
        self._rows, self._prior = len(data), prior
        self.sample = int(np.clip(300_000 // len(data), 40, 200))
        self._weights = data.basis.stencil(data.positions).matrix()
        self._lengthscales = list(range(len(prior.lengthscales)))[::-2]
        overlap, totals = self._weights.T @ self._weights, self._weights.sum(0)
        self._spectra = []
        for index in self._lengthscales:
            # The terms of a sum share no curves.
            root = np.zeros((prior.size, 0)) if prior.parts else prior.root(index)[:, :_RANK]
            gram = root.T @ (overlap @ root) - np.outer(totals @ root, totals @ root) / len(data)
            values, vectors = np.linalg.eigh(gram)
            self._spectra.append((values.clip(0), root @ vectors / np.sqrt(values.clip(1e-6))))
        self._unit_sums = None
        if data.groups is not None:
            waves = np.linalg.qr(data.basis.smooth_functions(data.positions, 6))[0].T
            places = np.unique(data.groups.units, return_inverse=True)[1], np.arange(len(data))
            self._unit_sums = [sparse.csr_array((wave, places)) for wave in waves]
        self._earlier = [np.zeros(len(levels)) for levels in (_SIZES, _SIZES, _TAILS)]

    def learn(self, pairs: Sequence[tuple[Ends, Ends]]) -> None:
        """Take the shares from a new tree's pairs."""
        found = self._evidence(pairs)
        changes = [_shares(logs, self._earlier[1]) for logs in found.change]
        likely = self._prior.lengthscale_log_prior[self._lengthscales]
        self._chosen = int(np.argmax([nats for _, nats in changes] + likely))
        fits = (
            _shares(found.mean, self._earlier[0]),
            changes[self._chosen],
            _shares(found.tail, self._earlier[2]),
        )
        # A trait that the last tree had needs less to be believed again.
        needed = (_EVIDENCE * (1 - earlier[1:].sum()) for earlier in self._earlier)
        self._earlier = [
            shares if nats > least else np.eye(len(shares))[0]
            for (shares, nats), least in zip(fits, needed, strict=True)
        ]

    @property
    def has_traits(self) -> bool:
        """Whether the pairs of the tree that was learnt last have any."""
        return any(shares[1:].any() for shares in self._earlier)

    def priors(self, edges: Sequence[tuple[Ends, Ends]]) -> list[Shared]:
        """For some pairs of the tree that was learnt last."""
        found, k = self._evidence(edges), self._chosen
        beliefs = [
            special.softmax(logs + np.log(shares + 1e-300), axis=1)
            for logs, shares in zip(
                (found.mean, found.change[k], found.tail), self._earlier, strict=True
            )
        ]
        gains = found.mean_gain, found.change_gain[k], found.tail
        least = max(_LEAST_GAIN, _LEAST_GAIN_A_ROW * self._rows)
        expected = [
            (belief * gain.clip(0)).sum(1) for belief, gain in zip(beliefs, gains, strict=True)
        ]
        has_mean, changes, has_tail = (
            (belief[:, 0] < 0.5) & (nats > least)
            for belief, nats in zip(beliefs, expected, strict=True)
        )
        mean_sd, scale, tail = beliefs[0] @ _SIZES, beliefs[1] @ _SIZES, beliefs[2] @ _TAILS
        # Two digits are enough, and more would vary with the machine.
        levels = np.column_stack([mean_sd.clip(_SIZES[1]), scale * changes, tail * has_tail])
        rounded = [[float(f"{level:.2g}") for level in row] for row in levels]
        return [
            Shared(a, b, self._lengthscales[k], c, bool(worth))
            for (a, b, c), worth in zip(rounded, has_mean | changes | has_tail, strict=True)
        ]

    def _evidence(self, pairs: Sequence[tuple[Ends, Ends]]) -> _Evidence:
        parts = [
            self._of_batch(pairs[part]) for part in batches(len(pairs), FORMULA * self._rows // 4)
        ]
        return _Evidence(*(np.concatenate(values, axis=-2) for values in zip(*parts, strict=True)))

    def _of_batch(self, pairs: Sequence[tuple[Ends, Ends]]) -> _Evidence:
        """From the Gaussian copula's scores at each pair's correlation, with their own variance."""
        a, b = (np.array([_normal_scores(*pair[side]) for pair in pairs]) for side in (0, 1))
        seen = ~np.isnan(a + b)
        a, b, count = np.where(seen, a, 0), np.where(seen, b, 0), seen.sum(1).clip(1)
        widths = [[np.nansum(high - low) for low, high in pair] for pair in pairs]
        is_wide = np.max(widths, axis=1) > _WIDE * self._rows
        # The scores of few ranks vary less than normals do, which would pass for evidence.
        a, b = (np.where(is_wide[:, None], z, _standardised(z, seen)) for z in (a, b))
        product, squares = a * b, a * a + b * b
        rho = (product.sum(1) / np.sqrt((a * a).sum(1) * (b * b).sum(1) + 1e-30)).clip(
            -0.999, 0.999
        )
        r = np.where(is_wide, 0, rho)[:, None]
        scores = (1 + r * r) * product - r * squares
        scores -= seen * (scores.sum(1) / count)[:, None]
        variance = np.square(scores).sum(1) / count + 1e-30
        # A variance that is low by chance would do the same, so the Gaussian's is the least.
        variance = np.maximum(variance, ~is_wide * (1 + rho * rho) * (1 - rho * rho) ** 2)
        scores /= np.sqrt(variance)[:, None]
        latent = 1.4 * special.erfinv(rho)
        slope = np.exp(-np.square(latent / 1.4)) * 2 / 1.4 / np.sqrt(np.pi)
        # What a row says of the latent: the sensitivity of its score, squared, over its variance.
        sensitivity = np.where(is_wide, variance, 1 + rho * rho)
        precision = np.square(sensitivity * slope) / variance * (count - 6).clip(1) / self._rows
        latent = np.where(is_wide, product.sum(1) / count / variance / slope, latent)
        of_mean, of_change = self._design_effects(scores, count)
        total = (precision * self._rows / of_mean)[:, None]
        mean, mean_gain = _normal_evidence(latent[:, None] ** 2 * total, total)
        # Across wide intervals a constant correlation seems to follow the rates, so they abstain.
        speaks = ~(is_wide & (latent**2 * total[:, 0] > 9))
        on_grid = (
            scores * np.sqrt(speaks * self._rows / count / of_change)[:, None]
        ) @ self._weights
        precision = (precision * speaks / of_change)[:, None]
        change, change_gain = np.stack(
            [
                _normal_evidence((on_grid @ to) ** 2, precision * values)
                for values, to in self._spectra
            ],
            1,
        )
        tail = _tail_evidence(a, b, rho[:, None], seen) / of_mean[:, None]
        tail[is_wide, 1:] = -np.inf
        return _Evidence(mean, change, tail, mean_gain, change_gain)

    def _design_effects(self, scores: np.ndarray, count: np.ndarray) -> np.ndarray:
        """How many rows carry one row's evidence about the mean, and about its change."""
        if self._unit_sums is None:
            return np.ones((2, len(scores)))
        sums = np.array([matrix @ scores.T for matrix in self._unit_sums])
        effects = sums.var(1, ddof=1) * sums.shape[1] * self._rows / count
        return np.stack([effects[0], effects[min(1, len(effects) - 1) :].mean(0)]).clip(1)


def _normal_scores(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The mean normal score within each interval."""
    middle = special.ndtri(((lower + upper) / 2).clip(1e-6, 1 - 1e-6))
    if lower is upper:
        return middle
    low, high = (np.exp(-0.5 * special.ndtri(end) ** 2) for end in (lower, upper))
    width = upper - lower
    return np.where(width > 1e-6, (low - high) / np.sqrt(2 * np.pi) / width.clip(1e-6), middle)


def _standardised(z: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return z / np.sqrt(np.square(z).sum(1) / seen.sum(1).clip(1) + 1e-30)[:, None]


def _normal_evidence(squares: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """For squared standard scores `(pairs, directions)`: each size's log Bayes factor, and gain."""
    signal = precision[:, None] * _SIZES[:, None] ** 2
    kept = signal / (1 + signal)
    logs = 0.5 * (kept * squares[:, None] - np.log1p(signal)).sum(2)
    # A size that the rows could not tell from none would take a share of the pairs that have none.
    logs[:, 1:][(kept**2).sum(2)[:, 1:] < 0.1] = -np.inf
    return np.stack([logs, 0.5 * (kept**2 * squares[:, None]).sum(2)])


@cache
def _student_quantiles() -> np.ndarray:
    """At normal scores from −5 to 5 in steps of 0.002, for each df."""
    return special.stdtrit(1 / _TAILS[1:, None], special.ndtr(np.linspace(-5, 5, 5001)))


def _tail_evidence(a: np.ndarray, b: np.ndarray, rho: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The log-likelihood of Student copulas less the Gaussian's, `(pairs, levels)`."""
    places = [(500 * (z.clip(-5, 5) + 5) + 0.5).astype(int) for z in (a, b)]
    determinant = 1 - rho * rho
    gaussian = 0.5 * (b * b - (b - rho * a) ** 2 / determinant)
    logs = [np.zeros(len(a))]
    for s, quantiles in zip(_TAILS[1:], _student_quantiles(), strict=True):
        (x, y), half = (quantiles[place] for place in places), 0.5 / s
        margins = np.log1p(s * quantiles**2)
        joint = np.log1p(s * (x * x + (y - rho * x) ** 2 / determinant))
        gammas = np.log(half) + 2 * (special.gammaln(half) - special.gammaln(half + 0.5))
        student = (
            gammas + (half + 0.5) * (margins[places[0]] + margins[places[1]]) - (half + 1) * joint
        )
        logs.append(((student - gaussian) * seen).sum(1))
    return np.column_stack(logs)


def _shares(logs: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, float]:
    """The levels' shares by EM, and their summed evidence against all pairs having none."""
    peak = logs.max(1, keepdims=True)
    odds, imagined = np.exp(logs - peak), _EARLIER_COUNT * earlier
    imagined[0] += _NONE_COUNT
    shares = np.full(logs.shape[1], 1 / logs.shape[1])
    for _ in range(60):
        counts = shares * ((1 / (odds @ shares)) @ odds) + imagined
        shares = counts / counts.sum()
    return shares, float(np.log(odds @ shares).sum() + peak.sum())
