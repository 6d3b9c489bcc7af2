"""Sampling a pair or a vine, with or without given values."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np
from scipy.special import softmax

from pyrocopula.checks import Name
from pyrocopula.distributions.plan import Plan
from pyrocopula.errors import warn
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.vine import VineGP
from pyrocopula.memory import batches

_INTERVAL_PROPOSALS = 64
_PROPOSALS = 256
_MIN_EFFECTIVE = 20


class Sampler(Protocol):
    """A vine, or margins joined by one."""

    @property
    def plan(self) -> Plan: ...

    def batches(self, rows: int) -> Iterator[slice]: ...

    def draw_given(
        self, p: np.ndarray, positions: np.ndarray, given: Collection[int]
    ) -> tuple[np.ndarray, np.ndarray]: ...


def sample_rows(
    gp: VineGP,
    names: Sequence[Name],
    positions: np.ndarray,
    known: Mapping[int, np.ndarray],
    draws: int,
    rng: np.random.Generator,
    around: Callable[[ConditionalVine], Sampler] = lambda vine: vine,
) -> np.ndarray:
    """`(n, d)`, from what `around` makes of the vine. Each row has one of any `draws`."""
    result = np.empty((len(positions), len(names)))
    owner = rng.integers(max(draws, 1), size=len(positions))
    for number, vine in enumerate(gp.each_draw(draws, rng)):
        rows = np.flatnonzero(owner == number)
        own = {variable: values[rows] for variable, values in known.items()}
        result[rows] = _sample_given(around(vine), names, positions[rows], own, rng)
    return result


def _sample_given(
    vine: Sampler,
    names: Sequence[Name],
    positions: np.ndarray,
    known: Mapping[int, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """A draw for each position, `(n, d)`, given the known columns.

    It is exact if the known variables can be drawn before those that they depend on. Otherwise
    each row is chosen, by importance weight, from proposals of its own.
    """
    chains = vine.plan.chains(known) if known else []
    exact = all(s.ancestors <= set(known) for v, chain in chains if v in known for s in chain)
    tries = 1 if exact else _PROPOSALS
    result, effective = np.empty((len(positions), len(names))), np.empty(len(positions))
    for chunk in vine.batches(len(positions) * tries):
        rows = slice(chunk.start // tries, chunk.stop // tries)
        p = rng.random((tries, *result[rows].shape))
        for variable, values in known.items():
            p[..., variable] = values[rows]
        proposals, log_weight = vine.draw_given(p, positions[rows], known)
        chosen = np.zeros(p.shape[1], dtype=int)
        if not exact:
            chosen = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(0)
            effective[rows] = 1 / np.square(softmax(log_weight, axis=0)).sum(0)
        result[rows] = proposals[chosen, np.arange(len(chosen))]
    if not exact and len(effective) and np.quantile(effective, 0.25) < _MIN_EFFECTIVE:
        names = [names[variable] for variable in known]
        warn(
            f"Sampling given {names} needs weighted resampling, and its effective sample is small: "
            f"{np.quantile(effective, 0.25):.1f} of {_PROPOSALS} proposals, or fewer, in a quarter "
            f"of the rows. The draws are biased. For exact ones, refit with order={names}."
        )
    return result


def draw_within(
    vine: ConditionalVine,
    bounds: Mapping[int, tuple[np.ndarray, np.ndarray]],
    positions: np.ndarray,
    rng: np.random.Generator,
) -> dict[int, np.ndarray]:
    """For each given variable, uniforms `(n,)` drawn from the copula within its bounds.

    One alone is uniform there. Several are chosen from proposals, by their joint density.
    """
    if len(bounds) < 2 or not any((upper > lower).any() for lower, upper in bounds.values()):
        return {
            k: rng.uniform(lower, np.maximum(lower, upper)) for k, (lower, upper) in bounds.items()
        }
    result = {k: np.empty(len(positions)) for k in bounds}
    for rows in batches(len(positions), 2 * _INTERVAL_PROPOSALS * max(16, vine.dimensions)):
        proposals = rng.random((_INTERVAL_PROPOSALS, len(positions[rows]), vine.dimensions))
        for k, (lower, upper) in bounds.items():
            proposals[..., k] = lower[rows] + proposals[..., k] * (upper[rows] - lower[rows])
        log_weight = vine.draw_given(proposals, positions[rows], bounds)[1]
        chosen = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(axis=0)
        for k in bounds:
            result[k][rows] = proposals[chosen, np.arange(len(chosen)), k]
    return result
