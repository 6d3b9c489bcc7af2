"""Guess before fitting: which elements might join a mixture, and where its fit should start.

In each of a few bins of x, a new element is tried at a few parameters and weights ε, and scores
Σ log(1 − ε + ε c_new / c_current). The trials, averaged by that score, also start its fit.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from pyrocopula.covariates import Basis
from pyrocopula.gp.elements import Element, Family, Mixture
from pyrocopula.gp.mixture import latent_names
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.sticks import stick_latents
from pyrocopula.inference.evidence import block_diagonal
from pyrocopula.inference.mixture import MixtureFit, element_log_density, log_density
from pyrocopula.inference.natural import Start
from pyrocopula.inference.rows import Block, Rows


class Guess(NamedTuple):
    """A first guess at a new element: its latents, `(parameters, nodes)`, and its weight.

    `promise` is what its best trials gain beyond chance, in nats over all rows.
    """

    latents: np.ndarray
    weight: np.ndarray
    promise: float


def warm_start(
    basis: Basis,
    prior: Prior,
    elements: Mixture,
    base: tuple[MixtureFit, np.ndarray] | None,
    guesses: Mapping[Element, Guess],
) -> tuple[Mixture, Start]:
    """The elements in the order in which to break their sticks, and a start for their latents.

    `base` is the related fit with its weights on the grid. New elements go first, which leaves
    the old sticks as they were. With no guess, they share the weight of those that were dropped.
    """
    old = () if base is None else base[0].likelihood.elements
    kept = tuple(element for element in old if element in elements)
    new = tuple(element for element in elements if element not in old)
    ordered = new + kept
    names = _latent_keys(ordered)
    start = Start.at(np.zeros((len(names), prior.size)), prior)
    weights = np.full((len(ordered), prior.size), 1 / len(ordered))
    if base is not None and kept:
        state = base[0].state
        for source, name in enumerate(_latent_keys(old)):
            if name in names:
                k = names.index(name)
                start.mean[k], start.variance[k] = state.mean[source], state.variance[source]
                start.hyperparameters[k] = state.hyperparameters[source]
        weights[len(new) :] = base[1][[old.index(element) for element in kept]]
        if len(kept) < len(old):
            weights[: len(new)] = (1 - weights[len(new) :].sum(0)).clip(0.02) / max(1, len(new))
    for m, element in enumerate(new):
        if element in guesses:
            own = [names.index(name) for name in latent_names((element,))]
            latents, share, _ = guesses[element]
            start.mean[own] = basis.from_profiles(latents)
            if kept and len(kept) == len(old):
                weights[m] = share / (1 - share)
    if len(ordered) > 1:
        start.mean[1 - len(ordered) :] = basis.from_profiles(stick_latents(weights))
    return ordered, start


def _latent_keys(elements: Mixture) -> list[str]:
    """Like `latent_names`, but a stick goes by its element, which lasts between mixtures."""
    names = latent_names(elements)
    return names[: len(names) + 1 - len(elements)] + [element.name for element in elements[:-1]]


_BINS = 8
_ROWS_A_BIN = 100
_CHANCE = 0.25  # nats that the best trial of a needless element gains in a bin
_WEIGHTS = np.array([0.05, 0.2, 0.5])
_TAUS = np.array([0.03, 0.1, 0.2, 0.35, 0.55, 0.8])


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
    """Holds every candidate's density at its trial parameters, on one block of the rows."""

    def __init__(self, rows: Rows, candidates: Sequence[Element]) -> None:
        self._rows = rows
        self._block = rows.sample()
        positions = rows.positions[self._block.chunks]
        count, members, spreads = int(np.clip(rows.count // _ROWS_A_BIN, 1, _BINS)), [], []
        for (term, own), part in zip(
            rows.basis.each_term(positions), rows.basis.slices, strict=True
        ):
            bins = term.bins(own, count)
            members.append(bins[:, None] == np.arange(bins.max() + 1))
            sizes = members[-1] * rows.sizes[self._block.chunks, None]
            # Each node of the grid takes its guess from the bins of the rows around it.
            nearby = (rows.to_grid[:, self._block.chunks] @ sizes)[part] + 1e-6 * sizes.mean(
                0
            ) / sizes.mean()
            spreads.append((nearby / nearby.sum(1, keepdims=True)).T)
        self._members, self._spread = rows.tensor(np.hstack(members)), block_diagonal(spreads)
        self._logs = {element: _trial_logs(element, self._block, rows) for element in candidates}

    @torch.no_grad()
    def rank(self, current: MixtureFit | None) -> dict[Element, Guess]:
        """The candidates outside the current mixture, best first, each with a guess."""
        baseline = None
        if current is not None:
            latents = self._rows.tensor(self._rows.at_chunks(current.state.mean))
            latents = latents[:, None, None, self._block.chunks]
            baseline = log_density(current.likelihood.elements, self._block, latents)
        ranked = []
        for element, logs in self._logs.items():
            if current is None or element not in current.likelihood.elements:
                ranked.append((*self._judge(element, self._gains(logs, baseline)), element))
        return {element: guess for _, guess, element in sorted(ranked, key=lambda r: -r[0])}

    def _gains(self, logs: Tensor, baseline: Tensor | None) -> np.ndarray:
        """The gain in log-likelihood, `(weights, trials, bins)`. With no baseline, ε is 1."""
        if baseline is None:
            by_chunk = (logs * self._block.mask).sum(1)[None]
        else:
            excess = (logs - baseline).clamp_(-30, 30).exp_().sub_(1).mul_(self._block.mask)
            by_chunk = torch.stack([(excess * w).add_(1).log_().sum(1) for w in _WEIGHTS.tolist()])
        return (by_chunk @ self._members).cpu().numpy().astype(float)

    def _judge(self, element: Element, gains: np.ndarray) -> tuple[float, Guess]:
        belief = softmax(gains, axis=(0, 1))
        latents = trial_latents(element.family) @ belief.sum(0)
        weight = _WEIGHTS[: len(gains)] @ belief.sum(1)
        best = gains.max((0, 1))
        share = float(self._block.mask.sum()) / self._rows.count * len(self._rows.basis.terms)
        promise = float(best.clip(0).sum() - _CHANCE * len(best)) / share
        return best.sum(), Guess(latents @ self._spread, weight @ self._spread, promise)


@torch.no_grad()
def _trial_logs(element: Element, block: Block, rows: Rows) -> Tensor:
    latents = rows.tensor(trial_latents(element.family))[:, :, None, None]
    # A trial at which a user's formula overflows is simply a bad trial.
    return element_log_density(element, block, latents.unbind()).nan_to_num_(-1e4, -1e4, -1e4)
