"""Dependence that a mixture leaves over: a test for it, and a `GridCopula` to take it up.

The grid is a kernel estimate on normal scores. Every row is judged by an estimate that left out its
fold, so the bandwidth, the weight and the decision to keep it all rest on held-out rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import chdtrc, ndtri
from torch import Tensor

from pyrocopula.data import Data
from pyrocopula.distributions.grid import LARGEST_SCORE, GridCopula, with_uniform_margins
from pyrocopula.distributions.numerics import inside
from pyrocopula.distributions.rectangle import Interval, Rectangle
from pyrocopula.errors import Message, warn
from pyrocopula.gp.elements import INDEPENDENCE, MAX_ELEMENTS, Element
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.sticks import STICK_SPREAD, stick_link
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.groups import standard_error
from pyrocopula.inference.evidence import log_bayes_factor
from pyrocopula.inference.natural import Start, fit_natural, score_moments
from pyrocopula.inference.rows import Block, Rows
from pyrocopula.inference.spread import honest_spread
from pyrocopula.selection.options import FitOptions
from pyrocopula.selection.report import Report
from pyrocopula.selection.scorer import Scorer

_DEGREES = (3, 6)
_SIZE = 64
_FOLDS, _MANY_ROWS = 10, 5000
# In standard deviations of the normal scores, widest first.
_BANDWIDTHS = (0.6, 0.42, 0.3, 0.21, 0.15, 0.1, 0.07)
_FLOOR = 1e-5
_SEED = 0x5EED_C0DE  # no seed that simulated data is likely to share
_EVIDENCE = 3.0
_SURE, _MUCH = 1e-4, 0.1  # a p-value, and nats a row
_LEVEL = 0.05  # of the test for what is left over


def leftover(gp: MixtureGP | None, data: Data) -> tuple[float, float]:
    """A p-value for the pair's Rosenblatt transform being independent; and about how many nats a
    row it is from that. It uses products of Legendre polynomials, and takes rows as independent."""
    edges = {} if gp is None else {(0, 1): gp}
    u = VineGP(data.basis, PAIR, edges).at_mean().rosenblatt(data, _SEED)
    features = (np.polynomial.legendre.legvander(2 * c - 1, max(_DEGREES))[:, 1:] for c in u.T)
    first, second = ((f - f.mean(0)) / f.std(0).clip(1e-12) for f in features)
    squares = np.square(first.T @ second) / len(u)
    p_value = len(_DEGREES) * min(chdtrc(k * k, squares[:k, :k].sum()) for k in _DEGREES)
    return p_value, max(squares[:k, :k].sum() - k * k for k in _DEGREES) / 2 / len(u)


def is_unexplained(gp: MixtureGP | None, report: Report, data: Data, p_value: float) -> bool:
    """Whether a pair is plainly dependent, and its model misses most of that.

    `p_value` is the screen's, which alone allows for groups. With no model, `gp` is None.
    """
    gain = 0.0 if gp is None else report.gain
    if gain > _MUCH or data.shortage() or (data.groups is not None and p_value > _SURE):
        return False
    left, nats = leftover(gp, data)
    return left < _SURE**2 and nats > max(gain, _MUCH / 5)


def warn_of_unexplained(pairs: Sequence[str]) -> None:
    if pairs:
        others = f" So are {len(pairs) - 1} more pairs." if len(pairs) > 1 else ""
        template = (
            "{} are dependent in a way that the model misses.{} If the margins are right, pass "
            "{alpha=1} to skip the screen, and keep 'grid' among the {families}."
        )
        warn(Message(template, pairs[0], others))


def with_grid(
    base: MixtureGP, report: Report, data: Data, scorer: Scorer, options: FitOptions
) -> tuple[MixtureGP, Report]:
    """The mixture with a grid, if that was given; or if it is needed, and predicts better."""
    has_room = len(base.elements) < (options.max_elements or MAX_ELEMENTS)
    if not options.elements:
        p_value, nats = leftover(base, data) if has_room else (1, 0)
        if p_value >= _LEVEL or nats < scorer.tolerance:
            return base, report
    grid, logs = _estimate(data)
    own = VineGP(base.basis, PAIR, {(0, 1): base}).at_mean().log_likelihood(data)
    own = own + (report.gain - own.mean())  # what the base would score on new rows
    gp, held_out = _weighted(grid, logs, base, own, data, scorer)
    units = None if data.groups is None else data.groups.units
    # The base gives τ its curve and its band, so it goes only if the grid is plainly better.
    is_plain = np.mean(held_out - own) > 3 * standard_error(held_out - own, units)
    if base.latents and not options.elements and is_plain:
        nothing = MixtureGP((INDEPENDENCE,), base.basis, [])
        alone = _weighted(grid, logs, nothing, 0 * own, data, scorer)
        gp, held_out = (gp, held_out) if np.mean(held_out - alone[1]) > scorer.tolerance else alone
    gain, error = float(np.mean(held_out - own)), standard_error(held_out - own, units)
    measures = {"waic": report.measures["waic"] - gain}
    if "gain" in report.measures:
        measures |= {"gain": report.gain + gain, "gain_se": standard_error(held_out, units)}
    note = f"a grid gains {gain:.2g} ± {error:.1g} nats a row on held-out rows"
    step = {"mixture": gp.name, "score": -report.gain - gain, **measures, "note": note}
    *earlier, last = report.history
    # Groups are few, so their standard error is itself rough.
    if not options.elements and gain <= max(scorer.tolerance, error * (1 if units is None else 2)):
        return base, replace(report, history=[*earlier, {"action": "add"} | step, last])
    elbo, history = report.elbo + gain * len(data), [*earlier, {"action": "stop"} | step]
    return gp, replace(report, measures=measures, elbo=elbo, history=history)


def _estimate(data: Data) -> tuple[Element, np.ndarray]:
    """The grid at its best bandwidth, and each row's log-density under the other folds' grid."""
    rng = np.random.default_rng(_SEED)
    u = data.lower + rng.random(data.upper.shape) * (data.upper - data.lower)
    scores = ndtri(u.clip(1e-5, 1 - 1e-5))
    count = _FOLDS if len(u) < _MANY_ROWS else _FOLDS // 2
    folds = rng.permutation(len(u)) % count if data.groups is None else data.groups.folds
    rho = np.clip(np.corrcoef(scores.T)[0, 1], -0.95, 0.95)
    ends = torch.from_numpy(np.stack([data.lower.T, data.upper.T], axis=1))

    def held_out(bandwidth: float) -> np.ndarray:
        logs = np.empty(len(u))
        for fold in np.unique(folds):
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

    chosen, best = _BANDWIDTHS[0], held_out(_BANDWIDTHS[0])
    for bandwidth in _BANDWIDTHS[1:]:
        if merit(logs := held_out(bandwidth)) < merit(best):
            break
        chosen, best = bandwidth, logs
    return Element(GridCopula, table=_density(scores, rho, chosen).tobytes()), best


def _density(scores: np.ndarray, rho: float, bandwidth: float) -> np.ndarray:
    """c at the nodes, from a kernel that has the scores' correlation and keeps their variance."""
    count = _SIZE - 2
    axis, step = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, count, retstep=True)
    places = ((scores * np.sqrt(1 - bandwidth**2) - axis[0]) / step).round().clip(0, count - 1)
    counts = np.bincount(places.astype(int) @ [count, 1], minlength=count**2).reshape(count, -1)
    reach = int(min(4.5 * bandwidth / step + 1, count - 1))
    lag = np.arange(-reach, reach + 1) * step / bandwidth
    kernel = np.exp(-0.5 * (lag**2 + (lag[:, None] - rho * lag) ** 2 / (1 - rho**2)))
    shape, kept = (2 * _SIZE,) * 2, slice(reach, reach + count)
    spectrum = np.fft.rfft2(counts / len(scores), shape) * np.fft.rfft2(
        kernel / kernel.sum(), shape
    )
    joint = np.fft.irfft2(spectrum)[kept, kept].clip(0)
    # Where the rows are too few to say, the density is pulled to 1.
    margin, few = np.exp(-0.5 * axis**2) * step / np.sqrt(2 * np.pi), step**2 / len(scores) / 50
    density = (joint + few) / (np.outer(margin, margin) + few) + _FLOOR
    return with_uniform_margins(np.pad(density, 1, "edge"))


@dataclass(frozen=True)
class _Weight:
    """The likelihood of the grid's stick. A row holds the grid's log-density and the base's."""

    later: int
    name, blend, is_indefinite = "grid", 0.8, False

    @property
    def names(self) -> list[str]:
        return ["stick_0"]

    def priors(self, prior: Prior) -> list[Prior]:
        return [prior.for_latent("stick_0", STICK_SPREAD)]

    def log_density(self, block: Block, latents: Tensor) -> Tensor:
        return self.scores(block, latents)[0]

    def scores(self, block: Block, latents: Tensor) -> tuple[Tensor, Tensor]:
        grid, base = block.features(
            "c", lambda *logs: tuple(c.clamp(-40, 40).exp().float() for c in logs)
        )
        share, slope = stick_link(self.later).with_slope(latents[0])
        density = grid * (1 - share) + base * share
        return density.log(), ((base - grid) * slope / density * block.mask)[None]

    def moments(self, block: Block, latents: Tensor) -> tuple[Tensor, Tensor]:
        values, scores = self.scores(block, latents)
        return values, score_moments(scores)


def _weighted(
    grid: Element, logs: np.ndarray, base: MixtureGP, own: np.ndarray, data: Data, scorer: Scorer
) -> tuple[MixtureGP, np.ndarray]:
    """The grid takes the first stick, which leaves the base's latents as they are."""
    basis, prior, later = base.basis, scorer.prior, len(base.elements)
    rows = Rows(np.column_stack([logs, own]), data.positions, basis, weight=scorer.rows.weight)
    start = Start.at(np.zeros((1, prior.size)), prior, flat=prior.size > 1)
    fit = fit_natural(rows, prior, _Weight(later), start)
    flat = fit.solution
    assert flat is not None
    observed = flat.observations.of_latent(flat.mean, 0)
    if (
        prior.size > 1
        and log_bayes_factor(flat.priors[0], flat.hyperparameters[0], *observed) > _EVIDENCE
    ):
        fit = fit_natural(rows, prior, _Weight(later), Start.at(flat.mean, prior))
    share = stick_link(later)(basis.stencil(data.positions)(torch.from_numpy(fit.state.mean[0])))
    stick, place = fit.latents(), len(base.names) - later + 1
    # The weight was fitted to these rows, which flatters it by about a nat for each parameter.
    flattery = (1 + sum(term.freedom for term in stick)) / len(own) / rows.weight
    held_out = np.logaddexp(logs + (-share).log1p().numpy(), own + share.log().numpy()) - flattery
    new = honest_spread(rows, fit, None if data.groups is None else data.groups.units)
    old = np.zeros((0, 0, basis.size)) if base.spread is None else base.spread
    spread = np.vstack(
        [np.insert(old, place, 0, 1), np.pad(new, ((0, 0), (place, later - 1), (0, 0)))]
    )
    latents = [*base.latents[: place * len(stick)], *stick, *base.latents[place * len(stick) :]]
    return MixtureGP((grid, *base.elements), basis, latents, spread.astype(np.float32)), held_out
