"""Guess before fitting: which elements might join a mixture, and where its fit should start.

In each of a few bins of x, a new element is tried at a few parameters and weights ε, and scores
Σ log(1 − ε + ε c_new / c_current). The trials, averaged by that score, also start its fit.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from pyrocopula.covariates import Basis
from pyrocopula.distributions.numerics import exp_
from pyrocopula.gp.elements import GAUSSIAN, STUDENT, Element, Family, Mixture
from pyrocopula.gp.mixture import latent_names
from pyrocopula.gp.sticks import stick_latents, stick_weights
from pyrocopula.inference.batch import Rows
from pyrocopula.inference.design import Design
from pyrocopula.inference.mixture import PairRows
from pyrocopula.inference.problems import Fit, Start

_BINS, _ROWS_A_BIN = 8, 100
_ROWS = 6000  # enough to show any element that can pay its price
_RECTANGLES = 2500  # fewer, since each distinct one costs many densities
_CHANCE = 0.25  # nats that the best trial of a needless element gains in a bin
_TAIL_LATENTS = np.array([-1.4, 1.7])  # df 5 and 16
_WEIGHTS = (0.1, 0.4)
_TAUS = np.array([0.05, 0.15, 0.3, 0.5, 0.8, 0.93])


class Guess(NamedTuple):
    """A first guess at a new element: its latents, `(parameters, nodes)`, and its weight.

    `promise` is what its best trials gain beyond chance, in nats a row.
    """

    latents: np.ndarray
    weight: np.ndarray
    promise: float


def weights_on_grid(basis: Basis, elements: Mixture, mean: np.ndarray) -> np.ndarray:
    """Each element's weight at these latents, `(M, nodes)`, as `Basis.profiles` has it."""
    if len(elements) == 1:
        return np.ones((1, basis.size))
    return (
        stick_weights(list(torch.from_numpy(basis.profiles(mean[1 - len(elements) :])))).numpy().T
    )


def warm_start(
    basis: Basis,
    elements: Mixture,
    base: tuple[Mixture, Start] | None,
    guesses: Mapping[Element, Guess],
) -> tuple[Mixture, Start]:
    """The elements in the order in which to break their sticks, and a start for their latents.

    `base` is a related mixture, with its fitted latents. New elements go first, which leaves the
    old sticks as they were. With no guess, they share the weight of those that were dropped.
    """
    old = () if base is None else base[0]
    kept = tuple(element for element in old if element in elements)
    new = tuple(element for element in elements if element not in old)
    ordered = new + kept
    names, blank = _latent_keys(ordered), Start(np.zeros(0))
    mean, shape = np.zeros((len(names), basis.size)), (len(names), len(basis.terms))
    curves = [np.full(shape, own) for own in (blank.lengthscale, blank.scale)]
    weights = np.full((len(ordered), basis.size), 1 / len(ordered))
    if base is not None and kept:
        end = base[1]
        for source, name in enumerate(_latent_keys(old)):
            if name in names:
                mean[names.index(name)] = end.mean[source]
                # A constant gets a curve again, which the new mixture may need.
                for own, theirs in zip(curves, (end.lengthscale, end.scale), strict=True):
                    had = np.asarray(end.varies)[source]
                    np.copyto(own[names.index(name)], np.asarray(theirs)[source], where=had)
        weights[len(new) :] = weights_on_grid(basis, old, end.mean)[list(map(old.index, kept))]
        if len(kept) < len(old):
            weights[: len(new)] = (1 - weights[len(new) :].sum(0)).clip(0.02) / max(1, len(new))
    for m, element in enumerate(new):
        if element in guesses:
            latents, share, _ = guesses[element]
            mean[list(map(names.index, latent_names((element,))))] = basis.from_profiles(latents)
            if kept and len(kept) == len(old):
                weights[m] = share / (1 - share).clip(1e-3)
    if len(ordered) > 1:
        mean[1 - len(ordered) :] = basis.from_profiles(stick_latents(weights))
    return ordered, Start(mean, True, curves[0], curves[1])


def _latent_keys(elements: Mixture) -> list[str]:
    """Like `latent_names`, but a stick goes by its element, which lasts between mixtures."""
    names = latent_names(elements)
    return names[: len(names) + 1 - len(elements)] + [element.name for element in elements[:-1]]


@lru_cache(maxsize=64)
def trial_latents(family: Family) -> np.ndarray:
    """Values of the family's latents, `(parameters, trials)`, that span its range of τ."""
    count = len(family.parameters)
    if count == 0:
        return np.zeros((0, 1))
    line = np.linspace(-12, 12, 49)
    trials: list[np.ndarray] = []
    taus = np.zeros(len(line))
    # Along the first parameter alone, and along all of them together.
    for direction in np.unique([np.eye(count)[0], np.ones(count)], axis=0):
        latents = direction[:, None] * line
        values = [
            p.link(torch.from_numpy(f)) for p, f in zip(family.parameters, latents, strict=True)
        ]
        tau = family(*values, validate_args=False).tau_with_order(order=8).nan_to_num().numpy()
        if trials and np.array_equal(tau, taus):  # τ depends on the first alone
            break
        taus = tau
        targets = np.concatenate([-_TAUS, _TAUS])
        targets = targets[(targets * np.sign(tau)[:, None] > 0).any(0)]
        if np.ptp(tau) < 0.05:  # τ does not tell this family's members apart
            trials.append(direction[:, None] * np.array([-4.0, -1.5, 0.0, 1.5, 4.0]))
            continue
        order = np.argsort(tau, kind="stable")
        # Stay off the flat ends of the link, where a fit would have no gradient to follow.
        targets = np.unique(targets.clip(*(tau.mean() + 0.97 * (tau[order[[0, -1]]] - tau.mean()))))
        trials.append(direction[:, None] * np.interp(targets, tau[order], line[order]))
    return np.concatenate(trials, axis=1)


class Ranker:
    """Holds every candidate's density at its trial parameters, on chunks spread evenly over x."""

    def __init__(self, rows: PairRows, candidates: Sequence[Element]) -> None:
        is_costly = rows.outcomes is not None and rows.outcomes.numbers.max() > _RECTANGLES
        wanted = _RECTANGLES if is_costly else _ROWS
        self._design, self._stride = rows.design, max(1, round(rows.design.rows.size / wanted))
        self._weight = rows.weight[0, 0, :, :: self._stride].contiguous()
        # Thinning drops mostly what the rows' correlation had already discounted.
        self._weight = (self._weight * self._stride).clamp_max(rows.weight.max().clamp_min(1))
        count = int(np.clip(float(self._weight.sum()) // _ROWS_A_BIN, 1, _BINS))
        members, spread = _bins(rows.design, self._stride, count)
        self._members, self._spread = rows.design.tensor(members), spread
        self._rows, self._has_tails = rows, {GAUSSIAN, STUDENT} <= set(candidates)
        self._elements, logs = [e for e in candidates if e != STUDENT or not self._has_tails], []
        for element in self._elements:
            trials = rows.design.tensor(trial_latents(element.family))[:, None, :, None, None]
            logs.append(self._log_density(rows.of((element,)), trials))
        # A trial at which a user's formula overflows is simply a bad trial.
        self._logs = torch.cat(logs).nan_to_num_(-1e4, -1e4, -1e4)
        self._starts = np.cumsum([len(own) for own in logs])[:-1]

    def _log_density(self, rows: Rows, latents: Tensor) -> Tensor:
        data = [values[..., :: self._stride].contiguous() for values in rows.data]
        return rows.likelihood.log_density(data, latents.unbind())[0]

    @torch.no_grad()
    def rank(self, current: Fit | None) -> dict[Element, Guess]:
        """The candidates, best first, each with a guess. With no current mixture, ε is 1."""
        if current is None:
            logs = [self._logs.clone()]
        else:
            latents = self._design.nodes(current.state.mean[0])[
                :, None, None, None, :: self._stride
            ]
            baseline = self._log_density(current.problem.rows, latents)
            excess = exp_((self._logs - baseline).clamp_(-30, 30)).sub_(1)
            logs = [(excess * share).log1p_() for share in _WEIGHTS]
        sums = torch.stack([own.mul_(self._weight).sum(1) for own in logs]) @ self._members
        worth = float(self._weight.sum()) * len(self._design.basis.terms)
        ranked = []
        for element, gains in zip(
            self._elements, np.split(sums.cpu().numpy().astype(float), self._starts, 1), strict=True
        ):
            best = gains.max((0, 1))
            belief = np.exp(gains - best)
            belief /= belief.sum((0, 1))
            latents = trial_latents(element.family) @ belief.sum(0) @ self._spread
            weight = _WEIGHTS[: len(gains)] @ belief.sum(1) @ self._spread
            promise = float(best.clip(0).sum() - _CHANCE * len(best)) / worth
            ranked.append((-best.sum(), element, Guess(latents, weight, promise)))
            if element == GAUSSIAN and current is None and self._has_tails:
                gain, guess = self._tails(ranked[-1][2])
                ranked += [(-best.sum() - gain, STUDENT, guess)] * (gain > 0)
        return {element: guess for _, element, guess in sorted(ranked, key=lambda own: own[0])}

    def _tails(self, gaussian: Guess) -> tuple[float, Guess]:
        """What a Student gains over that guess, in nats. Its trials would cost far more."""
        design, latents = self._design, self._design.basis.from_profiles(gaussian.latents)
        rho = design.nodes(design.tensor(latents))[None, :, None, :: self._stride]
        plain = self._log_density(self._rows.of((GAUSSIAN,)), rho[None])
        df = design.tensor(_TAIL_LATENTS)[None, :, None, None]
        tailed = self._log_density(
            self._rows.of((STUDENT,)), torch.stack(torch.broadcast_tensors(rho, df))
        )
        by_bin = (((tailed - plain) * self._weight).sum(1) @ self._members).cpu().numpy()
        # The tails may be heavy everywhere, or only at some x.
        local = by_bin.max(0).clip(0).sum() - 2 * _CHANCE * by_bin.shape[1]
        gain = max(by_bin.sum(1).max(), local) / len(design.basis.terms)
        latents = np.vstack([gaussian.latents, _TAIL_LATENTS[by_bin.argmax(0)] @ self._spread])
        return float(gain), gaussian._replace(latents=latents)


@lru_cache(maxsize=4)
def _bins(design: Design, stride: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each chunk's bin of each term, `(chunks, bins)`; and how the nodes, which take their guesses
    from the bins of the rows around them, weigh those: `(bins, nodes)`."""
    members, spreads = [], []
    for term, own in design.basis.each_term(design.centres[::stride]):
        bins = term.bins(own, count)
        members.append(np.eye(bins.max() + 1, dtype=np.float32)[bins])
        nearby = term.stencil(own).matrix().T @ members[-1] + 1e-6
        spreads.append((nearby / nearby.sum(1, keepdims=True)).T)
    return np.hstack(members), block_diag(*spreads)
