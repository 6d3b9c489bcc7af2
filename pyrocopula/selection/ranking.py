"""Rank the elements that might join a mixture, without fitting them.

In each of a few bins of x, a new element is tried at a few parameters and weights ε, and scores
Σ log(1 − ε + ε c_new / c_current). The trials, averaged by that score, also start its fit.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from pyrocopula.gp.elements import Element, Family
from pyrocopula.inference.natural import Fit
from pyrocopula.inference.rows import Block, Rows
from pyrocopula.inference.scores import element_log_density, log_density
from pyrocopula.selection.warm_start import Guess

_BINS = 8
_ROWS_A_BIN = 100
_WEIGHTS = np.array([0.05, 0.2, 0.5])
_TAUS = np.array([0.03, 0.1, 0.2, 0.35, 0.55, 0.8])
_MAX_ROWS = 2**15


@lru_cache(maxsize=64)
def trial_latents(family: Family) -> np.ndarray:
    """Values of the family's latents, `(parameters, trials)`, that span its range of τ."""
    count = len(family.parameters)
    if count == 0:
        return np.zeros((0, 1))
    line = np.linspace(-12, 12, 49)
    trials = []
    # Along the first parameter alone, and along all of them together.
    for direction in np.unique([np.eye(count)[0], np.ones(count)], axis=0):
        latents = direction[:, None] * line
        values = [p.link(torch.tensor(f)) for p, f in zip(family.parameters, latents, strict=True)]
        tau = family(*values, validate_args=False)._tau(order=8).nan_to_num().numpy()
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
    """Holds every candidate's density at its trial parameters, on up to 32,768 of the rows."""

    def __init__(self, rows: Rows, candidates: Sequence[Element]) -> None:
        self._rows = rows
        self._block = rows.sample(_MAX_ROWS)
        positions = rows.positions[self._block.chunks]
        bins = rows.domain.bins(positions, int(np.clip(rows.count // _ROWS_A_BIN, 1, _BINS)))
        self._members = rows.tensor(bins[:, None] == np.arange(bins.max() + 1))
        sizes = self._members.cpu().numpy() * rows.sizes[self._block.chunks, None]
        # Each node of the grid takes its guess from the bins of the rows around it.
        nearby = rows.to_grid[:, self._block.chunks] @ sizes + 1e-6 * sizes.sum(0) / sizes.sum()
        self._spread = (nearby / nearby.sum(1, keepdims=True)).T
        self._logs = {element: _trial_logs(element, self._block, rows) for element in candidates}

    @torch.no_grad()
    def rank(self, current: Fit | None) -> dict[Element, Guess]:
        """The candidates outside the current mixture, best first, each with a guess."""
        baseline = None
        if current is not None:
            latents = self._rows.tensor(self._rows.at_chunks(current.state.mean))
            latents = latents[:, None, None, self._block.chunks]
            baseline = log_density(current.elements, self._block, latents)
        ranked = []
        for element, logs in self._logs.items():
            if current is None or element not in current.elements:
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
        return gains.max((0, 1)).sum(), Guess(latents @ self._spread, weight @ self._spread)


@torch.no_grad()
def _trial_logs(element: Element, block: Block, rows: Rows) -> Tensor:
    latents = rows.tensor(trial_latents(element.family))[:, :, None, None]
    # A trial at which a user's formula overflows is simply a bad trial.
    return element_log_density(element, block, latents.unbind()).nan_to_num_(-1e4, -1e4, -1e4)
