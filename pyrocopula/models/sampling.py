"""Sampling a model, with or without given values."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import softmax

from pyrocopula.checks import Name, check_count
from pyrocopula.errors import warn
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.vine import VineGP
from pyrocopula.margins.joint import ConditionalJoint
from pyrocopula.memory import batches
from pyrocopula.models.imputation import drawn_cells, imputed

_INTERVAL_PROPOSALS = 64
_PROPOSALS = 256
_MIN_EFFECTIVE = 20
_MOST_PROPOSALS = 4_000_000
_LEAST_CHANCE = 1e-8

Sampler = ConditionalVine | ConditionalJoint


def sample_rows(
    gp: VineGP,
    names: Sequence[Name],
    positions: np.ndarray,
    known: Mapping[int, np.ndarray],
    draws: int,
    rng: np.random.Generator,
    limits: Mapping[int, np.ndarray],
) -> np.ndarray:
    """Uniforms, `(n, d)`. Each row has one of any `draws`."""
    result = np.empty((len(positions), len(names)))
    for rows, vine in dealt(gp, len(positions), draws, rng):
        own = {variable: values[rows] for variable, values in known.items()}
        ends = {variable: both[:, rows] for variable, both in limits.items()}
        result[rows] = sample_at(vine, names, positions[rows], own, ends, rng)
    return result


def dealt(
    source: Any, rows: int, draws: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, Any]]:
    """Each of `source.each_draw`, with the rows that fall to it at random."""
    owner = rng.integers(max(check_count("draws", draws, 0), 1), size=rows)
    for number, model in enumerate(source.each_draw(draws, rng)):
        if len(own := np.flatnonzero(owner == number)):
            yield own, model


def sample_at(
    model: Sampler,
    names: Sequence[Name],
    positions: np.ndarray,
    known: Mapping[int, np.ndarray],
    limits: Mapping[int, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """`limits` holds, for some variables, the uniforms `(2, n)` between which they must lie."""
    if limits:
        return _sample_within(model, positions, known, limits, rng)
    return _sample_given(model, names, positions, known, rng)


def sample_values(
    joint: ConditionalJoint,
    names: Sequence[Name],
    positions: np.ndarray,
    known: Mapping[int, np.ndarray],
    sides: Sequence[Mapping[int, np.ndarray]],
    rng: np.random.Generator,
) -> np.ndarray:
    """y, `(n, d)`, given `known` values, and `sides`: thresholds to lie below, and above."""
    below, above = (
        {k: joint.margins[k].interval(y, positions)[1] for k, y in side.items()} for side in sides
    )
    limits = threshold_limits(names, known, below, above)
    if joint.draws_intervals:
        return sample_at(joint, names, positions, known, limits, rng)
    bounds = {k: joint.margins[k].interval(y, positions) for k, y in known.items()}
    chosen = _draw_within(joint.vine, bounds, positions, rng)
    rng = np.random.default_rng(int(rng.integers(2**63)))
    u = sample_at(joint.vine, names, positions, chosen, limits, rng)
    return np.column_stack([m.icdf(p, positions) for m, p in zip(joint.margins, u.T, strict=True)])


def threshold_limits(
    names: Sequence[Name],
    known: Collection[int],
    below: Mapping[int, np.ndarray],
    above: Mapping[int, np.ndarray],
) -> dict[int, np.ndarray]:
    """Thresholds on uniforms, `(n,)` each, as the `limits` of `sample_rows`."""
    limits = {}
    for k in sorted({*below, *above}):
        limits[k] = np.stack(np.broadcast_arrays(above.get(k, 0.0), below.get(k, 1.0)))
        if k in known:
            raise ValueError(f"{names[k]!r} is given, so it cannot have a threshold too.")
        if not (np.diff(limits[k], axis=0) > _LEAST_CHANCE).all():
            raise ValueError(
                f"The thresholds leave {names[k]!r} a chance under {_LEAST_CHANCE:g}. It must be "
                "able to lie over its value in above=, and at or under that in below=."
            )
    return limits


def _sample_within(
    vine: Sampler,
    positions: np.ndarray,
    known: Mapping[int, np.ndarray],
    limits: Mapping[int, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """A draw for each position, by rejection against the largest weight seen.

    Rows that ask the same share their proposals, and take those with the highest weight over a
    uniform. That is rejection sampling once the last of them exceeds every weight.
    """

    width = vine.noise

    def draw(p: np.ndarray, rows: np.ndarray, weight_only: bool) -> np.ndarray:
        parts = []
        for part in vine.batches(len(rows)):
            ends = {k: tuple(torch.from_numpy(e[:, rows[part]])) for k, e in limits.items()}
            found = vine.draw_given(p[part], positions[rows[part]], known, ends, weight_only)
            parts.append(found[weight_only])
        return np.concatenate(parts)

    def propose(rows: np.ndarray) -> np.ndarray:
        p = rng.random((len(rows), width))
        for variable, values in known.items():
            p[:, variable] = values[rows]
        return p

    every, chains = np.arange(len(positions)), vine.plan.chains({*known, *limits})
    if width == vine.dimensions and all(
        s.ancestors <= {*known, v} for v, c in chains if v in {*known, *limits} for s in c
    ):
        return draw(propose(every), every, False)
    asked = np.column_stack([positions, *known.values(), *(ends.T for ends in limits.values())])
    _, first, question, counts = np.unique(asked, True, True, True, axis=0)
    kept, keys, owner = np.empty((0, width)), np.empty(0), np.empty(0, dtype=int)
    largest, total = np.full((2, len(counts)), -np.inf)
    pending, spent = np.arange(len(counts)), 0
    while len(pending) and (not spent or spent < _MOST_PROPOSALS + _PROPOSALS * len(every)):
        new = pending.repeat(np.maximum(2 * counts[pending], max(32, 2**13 // len(pending))))
        logs, spent = draw(p := propose(first[new]), first[new], True), spent + len(new)
        np.maximum.at(largest, new, logs)
        np.logaddexp.at(total, new, logs)
        keys, owner = np.append(keys, logs + rng.exponential(size=len(new))), np.append(owner, new)
        order = np.lexsort((-keys, owner))
        rank = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
        order = order[rank < counts[owner[order]]]
        kept, keys, owner = np.vstack([kept, p])[order], keys[order], owner[order]
        is_scarce = total - largest < np.log(_MIN_EFFECTIVE)
        is_short = is_scarce | (keys[counts.cumsum() - 1] < largest)
        pending = np.flatnonzero(is_short)
    if len(pending):
        warn(
            f"The thresholds are so rarely met that {counts[pending].sum()} of {len(every)} rows "
            "are biased towards milder values of the other columns. Ask for fewer rows, or refit "
            "with order= naming the columns that have thresholds."
        )
    shuffled = rng.permutation(every)
    kept[shuffled[question.ravel()[shuffled].argsort(kind="stable")]] = kept.copy()
    return draw(kept, every, False)


def _sample_given(
    vine: Sampler,
    names: Sequence[Name],
    positions: np.ndarray,
    known: Mapping[int, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """A draw for each position, `(n, d)`, given the known columns.

    It is exact if the known variables can be drawn before those that they depend on. Otherwise
    those are first drawn as gaps are. Under factors, each row is chosen, by importance weight, from
    proposals of its own.
    """
    chains = vine.plan.chains(known) if known else []
    exact = all(s.ancestors <= set(known) for v, chain in chains if v in known for s in chain)
    if not exact and vine.noise == vine.dimensions:
        known, exact = _with_ancestors(vine, positions, known, rng), True
    exact &= not known or vine.noise == vine.dimensions
    tries = 1 if exact else _PROPOSALS
    result, effective = np.empty((len(positions), len(names))), np.empty(len(positions))
    for chunk in vine.batches(len(positions) * tries):
        rows = slice(chunk.start // tries, chunk.stop // tries)
        p = rng.random((tries, len(result[rows]), vine.noise))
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
            f"of the rows. The draws are biased. For exact ones, refit with factors=0 and "
            f"order={names}."
        )
    return result


def _with_ancestors(
    model: Sampler, positions: np.ndarray, known: Mapping[int, np.ndarray], rng: np.random.Generator
) -> dict[int, np.ndarray]:
    """The known columns, and a draw of those that they were drawn from."""
    table = np.full((len(positions), model.dimensions), np.nan)
    table[:, list(known)] = np.column_stack(list(known.values()))
    is_gap = torch.from_numpy(np.isnan(table[0]))
    vine = model.vine if isinstance(model, ConditionalJoint) else model
    is_needed = vine.at(positions[:1]).needed(is_gap)
    if isinstance(model, ConditionalJoint):
        table = imputed(model, table, positions, None, rng, is_needed.numpy())
    for rows in vine.batches(len(table)) if model is vine else ():
        u = torch.from_numpy(table[rows])
        table[rows] = drawn_cells(
            vine.at(positions[rows]), u, u, is_needed.expand(u.shape), {}, rng
        )
    return {k: table[:, k] for k in np.flatnonzero(is_needed | ~is_gap).tolist()}


def _draw_within(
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
        proposals = rng.random((_INTERVAL_PROPOSALS, len(positions[rows]), vine.noise))
        for k, (lower, upper) in bounds.items():
            proposals[..., k] = lower[rows] + proposals[..., k] * (upper[rows] - lower[rows])
        log_weight = vine.draw_given(proposals, positions[rows], bounds)[1]
        chosen = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(axis=0)
        for k in bounds:
            result[k][rows] = proposals[chosen, np.arange(len(chosen)), k]
    return result
