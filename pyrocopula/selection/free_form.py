"""Dependence that a mixture leaves over: a test for it, and a `GridCopula` to take it up.

The grid is a kernel estimate on normal scores. Every row is judged by an estimate that left out its
fold, so the bandwidth, the weight and the decision to keep it all rest on held-out rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.special import chdtrc, ndtri

from pyrocopula import control
from pyrocopula.data import Data
from pyrocopula.distributions.grid import LARGEST_SCORE, GridCopula, with_uniform_margins
from pyrocopula.distributions.numerics import inside
from pyrocopula.distributions.rectangle import Interval, Rectangle
from pyrocopula.errors import Message, warn
from pyrocopula.gp.elements import INDEPENDENCE, Element
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.inference.problems import Search
from pyrocopula.selection.ranking import weights_on_grid
from pyrocopula.selection.scorer import Candidate, Scorer

_DEGREES = np.array([3, 6])
_TESTED_ROWS = 10_000
_SIZE, _FOLDS = 64, 5
# In standard deviations of the normal scores, widest first.
_BANDWIDTHS = (0.6, 0.42, 0.3, 0.21, 0.15, 0.1, 0.07)
_FLOOR = 1e-5
_SEED = 0x5EED_C0DE  # no seed that simulated data is likely to share
_SURE, _MUCH = 1e-8, 0.02  # a p-value, and nats a row, for the warning


class Leftover(NamedTuple):
    """How far a pair's Rosenblatt transform is from independent, by products of Legendre
    polynomials: a χ² for each of `_DEGREES`, and about how many nats a row that is."""

    squares: np.ndarray
    nats: float

    @classmethod
    def of(cls, gp: MixtureGP | None, data: Data) -> "Leftover":
        """With no model, `gp` is None."""
        rows = np.flatnonzero(data.is_complete)
        rows = rows[:: -(-len(rows) // _TESTED_ROWS)]
        vine = VineGP(data.basis, PAIR, {} if gp is None else {(0, 1): gp}).at_mean()
        u = vine.rosenblatt(data.take(rows), _SEED)
        features = (np.polynomial.legendre.legvander(2 * c - 1, _DEGREES[-1])[:, 1:] for c in u.T)
        first, second = ((f - f.mean(0)) / f.std(0).clip(1e-12) for f in features)
        squares = np.square(first.T @ second) / len(u)
        totals = np.array([squares[:k, :k].sum() for k in _DEGREES])
        return cls(totals, (totals - _DEGREES**2).max() / 2 / len(u))

    def _p_value(self, effect: float) -> float:
        return len(_DEGREES) * chdtrc(_DEGREES**2, self.squares / effect).min()

    def is_worth(self, price: float) -> bool:
        """Whether a grid may pay for an element, whose two latents each have this price. The rows
        count whole here, since held-out groups will judge it."""
        return self._p_value(1) < control.LEFTOVER_LEVEL and self.nats > 2 * price

    def outweighs(self, gain: float, effect: float) -> bool:
        """Whether plainly more is left than a model that gains so many nats a row has taken, in
        rows whose κ is `effect`."""
        return self._p_value(effect) < _SURE and self.nats > max(gain, _MUCH)


def warn_of_unexplained(pairs: Sequence[str]) -> None:
    if pairs:
        others = f" So are {len(pairs) - 1} more pairs." if len(pairs) > 1 else ""
        template = (
            "{} are dependent in a way that the model misses.{} If the margins are right, pass "
            "{alpha=1} to skip the screen, and keep 'grid' among the {families}."
        )
        warn(Message(template, pairs[0], others))


def with_grid(
    scorer: Scorer, base: Candidate, data: Data, effect: float, action: str
) -> Search[Candidate]:
    """The mixture with a grid as one more element. The engine sees its held-out log-density."""
    seen, logs = data.is_complete, np.zeros(len(data))
    assert data.timeline is not None
    # A grid is no finding, so its folds need only part the rows that are near copies.
    grid, logs[seen] = _estimate(data.complete(), data.timeline.folds(_FOLDS, effect, 1)[seen])
    scorer.rows.fixed[grid] = logs
    (found,) = yield from scorer.score([(grid, *base.elements)], action, base)
    if found.fit is None:
        return found
    weights = weights_on_grid(scorer.rows.design.basis, found.elements, found.fit.end.mean)
    if weights[0].min() > 1 - control.LEAST_WEIGHT:
        (found,) = yield from scorer.score([(grid, INDEPENDENCE)], "reduce")
    # Its bandwidth was chosen as well as its weight.
    return replace(found, cost=found.cost + scorer.price)


def _estimate(data: Data, folds: np.ndarray) -> tuple[Element, np.ndarray]:
    """The grid at its best bandwidth, and each row's log-density under the other folds' grid."""
    rng = np.random.default_rng(_SEED)
    u = data.lower + rng.random(data.upper.shape) * (data.upper - data.lower)
    scores = ndtri(u.clip(1e-5, 1 - 1e-5))
    rho = np.clip(np.corrcoef(scores.T)[0, 1], -0.95, 0.95)
    ends = torch.from_numpy(np.stack([data.lower.T, data.upper.T], axis=1))

    def held_out(bandwidth: float, some: np.ndarray) -> np.ndarray:
        logs = np.zeros(len(u))
        for fold in some:
            copula = GridCopula(_density(scores[folds != fold], rho, bandwidth))
            part = ends[..., folds == fold]
            logs[folds == fold] = (
                Rectangle(copula, Interval(*part[0]), Interval(*part[1]), 4).log_prob()
                if data.has_ties
                else copula.log_prob_at(*inside(part[:, 1]))
            ).numpy()
        return logs

    def merit(logs: np.ndarray) -> float:
        # In the mixture, the other elements catch the rows that the grid misses.
        return float(np.logaddexp(logs, np.log(0.01)).sum())

    # Two folds are enough to choose the bandwidth.
    first, others = np.split(np.unique(folds) if np.ptp(folds) else folds[:0], [2])
    chosen, best = _BANDWIDTHS[0], held_out(_BANDWIDTHS[0], first)
    for bandwidth in _BANDWIDTHS[1:]:
        if merit(logs := held_out(bandwidth, first)) < merit(best):
            break
        chosen, best = bandwidth, logs
    grid = Element(GridCopula, table=_density(scores, rho, chosen).tobytes())
    return grid, best + held_out(chosen, others)


def _density(scores: np.ndarray, rho: float, bandwidth: float) -> np.ndarray:
    """c at the nodes, from a kernel that has the scores' correlation and keeps their variance."""
    count = _SIZE - 2
    axis, step = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, count, retstep=True)
    places = ((scores * np.sqrt(1 - bandwidth**2) - axis[0]) / step).round().clip(0, count - 1)
    counts = np.bincount(places.astype(int) @ [count, 1], minlength=count**2).reshape(count, -1)
    reach = int(min(4.5 * bandwidth / step + 1, count - 1))
    lag = np.arange(-reach, reach + 1) * step / bandwidth
    kernel = np.exp(-0.5 * (lag**2 + (lag[:, None] - rho * lag) ** 2 / (1 - rho**2)))
    shape, kept = (next_fast_len(count + 2 * reach, True),) * 2, slice(reach, reach + count)
    spectrum = np.fft.rfft2(counts / len(scores), shape) * np.fft.rfft2(
        kernel / kernel.sum(), shape
    )
    joint = np.fft.irfft2(spectrum, shape)[kept, kept].clip(0)
    # Where the rows are too few to say, the density is pulled to 1.
    margin, few = np.exp(-0.5 * axis**2) * step / np.sqrt(2 * np.pi), step**2 / len(scores) / 50
    density = (joint + few) / (np.outer(margin, margin) + few) + _FLOOR
    return with_uniform_margins(np.pad(density, 1, "edge"))
