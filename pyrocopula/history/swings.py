"""Swings along an x that the rows pass only once, such as the date, belong to the past.

A curve of such an x can follow them as well as a memory can, but predicts no row that it has not
seen. So a column that swings is read through a margin that lacks those terms, and they return
beside its past only as a slow trend.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyrocopula.checks import State
from pyrocopula.covariates import Basis
from pyrocopula.covariates.basis import Constant
from pyrocopula.covariates.terms import Sum
from pyrocopula.margins.estimate import MarginJob
from pyrocopula.margins.given import Given
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.margins.trend import Trend

_TREND_NODES = 8
SUPPORT_ROWS = 256


def summed(parts: Sequence[Basis], positions: np.ndarray) -> Basis:
    """The basis of these terms, for rows at these positions in them."""
    if len(parts) < 2:
        return replace(parts[0]) if parts else Constant()
    basis = Sum(parts=tuple(map(replace, parts)))
    basis.observe(positions, most=SUPPORT_ROWS)
    return basis


def _are_times(trend: Trend) -> list[bool]:
    each = zip(trend.basis.terms, trend.effects.passes_once, strict=True)
    return [bool(once and term.axes) and term.copies == 1 for term, once in each]


def slow_terms(trend: Trend) -> list[Basis]:
    """The terms of x, with few nodes along those that are passed once."""
    each = zip(trend.basis.terms, _are_times(trend), strict=True)
    return [t.with_size(_TREND_NODES) if once else t for t, once in each]


def _swings(job: MarginJob) -> bool:
    """Whether its ranks, or their sizes, have memory beside a rough curve."""
    effects = job.trend.effects
    left = effects.residuals(pd.Series(job.y).rank().to_numpy())
    sizes = effects.residuals(np.where(np.isnan(job.y), np.nan, np.abs(left)))
    return any(effects.timeline.cosines(own) is not None for own in (left, sizes))


def without_swings(
    jobs: Sequence[MarginJob], run: Callable[[Mapping[str, MarginJob]], list[State]]
) -> dict[int, FittedMargin]:
    """For each column that swings, its margin given only the other terms of x."""
    trend = jobs[0].trend
    # A user who sets the grid asks for a curve.
    if not (trend.may_grow and any(are_times := _are_times(trend))):
        return {}
    each = zip(trend.basis.each_term(np.arange(trend.basis.width)[None]), are_times, strict=True)
    kept = [term for term, once in each if not once]
    columns = [column for _, own in kept for column in own[0].tolist()] or [0]
    positions = trend.positions[:, columns] * bool(kept)
    other = replace(trend, basis=summed([term for term, _ in kept], positions), positions=positions)
    asked = {
        k: replace(job, trend=other, most_values=0)
        for k, job in enumerate(jobs)
        if not isinstance(job.method, Given) and _swings(job)
    }
    states = run({f"The margin of {job.column.name!r}": job for job in asked.values()})
    found = {k: job.margin(state) for (k, job), state in zip(asked.items(), states, strict=True)}
    for margin in found.values():
        margin.columns = columns
    return found
