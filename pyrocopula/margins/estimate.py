"""Fit one column's margin. This is all that a worker runs for a column."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr, ndtri

from pyrocopula.checks import State, listing, suggestion
from pyrocopula.covariates import Basis
from pyrocopula.covariates.basis import scrambled
from pyrocopula.data import MIN_ROWS, Ends
from pyrocopula.distributions.numerics import EPSILON
from pyrocopula.errors import Message, OptionError, warn
from pyrocopula.inference.problems import Fit, Search, run
from pyrocopula.inference.spread import joint_spread
from pyrocopula.isolation import single_threaded
from pyrocopula.margins.censoring import scored_at
from pyrocopula.margins.density import ESTIMATORS
from pyrocopula.margins.families import FAMILIES, MarginFamily, Parametric
from pyrocopula.margins.flexible import Flexible
from pyrocopula.margins.flexible_fit import fit_flexible
from pyrocopula.margins.form import Form
from pyrocopula.margins.given import Given, is_frozen
from pyrocopula.margins.kinds import KINDS, check_kind, detect_kind
from pyrocopula.margins.left_out import left_out
from pyrocopula.margins.margin import Column, FittedMargin
from pyrocopula.margins.parametric_fit import fit_parametric
from pyrocopula.margins.scales import Bounds, plain_bounds, rank_scores
from pyrocopula.margins.tabular import tabular_margin
from pyrocopula.margins.trend import Trend
from pyrocopula.margins.uniformity import check_uniformity

METHODS = (*ESTIMATORS, "ranks", "uniform", *FAMILIES)
_SLOW = 4  # cosines of x: two turns


@dataclass(frozen=True, eq=False)
class MarginJob:
    """One column, with NaN at its gaps, and how to fit it.

    Attributes:
        method: a flexible method's name, a family, or a given distribution.
        bounds: None finds them.
        may_tabulate: whether its kind may become "discrete", with a table for each x.
        is_flat: whether a flexible margin is to ignore x.
        most_values: up to so many in its latents, the result holds the fields of an `Alone`.
        censored: the column as it was given, if y holds draws for some censored cells.
        blur: as in `Data`, if y holds draws for its gaps.
    """

    y: np.ndarray
    column: Column
    method: str | MarginFamily | Given
    bounds: Bounds | None
    trend: Trend
    max_steps: int | None
    may_tabulate: bool
    is_flat: bool = False
    most_values: int = 0
    censored: np.ndarray | None = None
    blur: float = 1.0

    @property
    def cells(self) -> np.ndarray:
        """y, with its censored cells as such."""
        return (
            self.y
            if self.censored is None
            else np.where(self.censored.imag == 0, self.y, self.censored)
        )

    @property
    def basis(self) -> Basis:
        return self.trend.basis

    @property
    def positions(self) -> np.ndarray:
        return self.trend.positions

    @property
    def rows(self) -> int:
        return len(self.y)

    @property
    def seconds(self) -> float:
        """About how long it takes."""
        return 0.01 if self.basis.is_constant else 0.03 + 2e-5 * len(self.y)

    @classmethod
    def run(cls, jobs: Sequence["MarginJob"]) -> list[State | Exception]:
        with single_threaded(), torch.no_grad():
            return run([job.search() for job in jobs], jobs[0].max_steps)

    def search(self) -> Search[State]:
        """The margin, its rows' intervals, and whether they are too far from uniform."""
        seen = ~np.isnan(self.y)
        sizes = self.trend.effects.of_curves(pd.Series(self.y).rank().to_numpy()).smooth
        margin, fit, evidence = yield from self._fit(seen, sizes.max())
        (lower, upper), leverages = self._held_out(margin, fit)
        u = lower[seen] + scrambled(int(seen.sum())) * (upper - lower)[seen]
        runs = self.trend.timeline.blocks(sizes.max())[seen]
        terms = self.basis.each_term(self.positions[seen])
        checks = [check_uniformity(u, *term, runs) for term in terms]
        distance, doubtful = map(max, zip(*checks, strict=True))
        squares = np.full(len(seen), np.nan)
        squares[seen] = ndtri(u.clip(EPSILON, 1 - EPSILON)) ** 2
        # Most of a curve lies along its slowest functions, and a level along the constant.
        of_squares = self.trend.effects.of_curves(squares).smooth
        effects = sizes[len(sizes) > 1 :][:_SLOW].mean(), of_squares[0]
        rows, spread_rows = (float(seen.sum() / self.blur / max(1, own)) for own in effects)
        margin.column = replace(
            margin.column, distance=distance, rows=rows, spread_rows=spread_rows
        )
        ends = lower if (upper > lower).any() else upper, upper
        verdicts: State = {"doubtful": doubtful, "converged": fit is None or fit.converged}
        verdicts |= {"evidence": evidence, "varies": margin.varies, "alone": None}
        # A family with one parameter has no scale of its own, whose error would blur the copula.
        is_rigid = isinstance(margin.form, Parametric) and len(margin.names) == 1
        verdicts["leverage"] = math.nan if is_rigid else float(leverages[seen].mean())
        if fit is not None and len(matrix := fit.system.matrix[0].tril().cpu()) <= self.most_values:
            weight = float(fit.problem.rows.weight.max())
            verdicts["alone"] = (matrix + matrix.tril(-1).T).numpy(), leverages.astype("f"), weight
        return {"margin": margin.to_state(), "ends": ends, **verdicts}

    def _held_out(self, margin: FittedMargin, fit: Fit | None) -> tuple[Ends, np.ndarray]:
        """Each row's interval under a margin that lacks that row; and its leverage."""
        if fit is None:
            leverages = np.full(len(self.y), math.nan if isinstance(self.method, Given) else 0.0)
            return margin.predictive().interval(self.cells, self.positions), leverages
        mean, variance, shares = left_out(fit)
        rows = margin.at_rows(margin.form.predictive(list(mean), list(variance)), self.positions)
        scored = scored_at(rows, self.cells)
        ends = ndtr(scored.lower.numpy()), ndtr(scored.upper.numpy())
        return ends, shares.numpy()

    def _fit(
        self, seen: np.ndarray, effect: float
    ) -> Search[tuple[FittedMargin, Fit | None, float]]:
        """With the log Bayes factor for following x; NaN where the user's choice settles that."""
        method, column, groups = self.method, self.column, self.trend.timeline.groups
        repeats = 1.0 if groups is None else _repeats(self.y[seen], groups[seen])
        values, counts = np.unique(self.y[seen], return_counts=True)
        knots = int(2 * seen.sum() ** 0.5 if method == "ranks" else 1.2 * seen.sum() ** (1 / 3))
        bounds = self.bounds or plain_bounds(values)
        pooled = Flexible(rank_scores(values, counts, column.kind, knots, bounds, repeats))
        form: Form = method if isinstance(method, Given) else pooled
        fit: Fit | None = None
        evidence = math.nan
        if isinstance(method, MarginFamily):
            form, fit = yield from fit_parametric(self.y, method, self.trend)
        elif method in ESTIMATORS and not self.basis.is_constant and not self.is_flat:
            halves = self.trend.timeline.folds(2, effect)[seen]
            rows = self.y[seen], self.basis, self.positions[seen], halves
            if self.may_tabulate and (table := tabular_margin(*rows)):
                return FittedMargin(replace(column, kind="discrete"), *table), None, math.inf
            choices = column.kind, str(method), self.trend, repeats
            form, fit, evidence = yield from fit_flexible(self.y, pooled.scores, *choices)
        if fit is None:
            return FittedMargin(column, form, self.basis), None, evidence
        basis, latents = fit.problem.design.basis, fit.latents()
        column = replace(
            column, elbo=fit.elbo(latents) if isinstance(form, Parametric) else math.nan
        )
        unseen = self.unseen_rows()
        nodes = (unseen[basis.nearest_rows(self.positions)], pooled) if unseen.any() else None
        spread = joint_spread(fit).float().cpu().numpy() if len(basis.terms) > 1 else None
        return FittedMargin(column, form, basis, latents, spread, nodes), fit, evidence

    def unseen_rows(self) -> np.ndarray:
        """The rows in stretches of x where the column has no value, beyond chance."""
        seen = ~np.isnan(self.y)
        if seen.all() or self.basis.is_constant or len(self.basis.terms) > 1:
            return np.zeros(len(seen), dtype=bool)
        bins = self.basis.bins(self.positions, int(np.clip(seen.sum() // 12, 1, 32)))
        is_empty = np.bincount(bins, seen) == 0
        return (is_empty & (self.basis.is_labels | (np.bincount(bins) * seen.mean() > 9)))[bins]

    def margin(self, state: State) -> FittedMargin:
        """From the job's result."""
        families = [self.method] if isinstance(self.method, MarginFamily) else []
        margin = FittedMargin.from_state(state.pop("margin"), self.basis, families)
        if not state["converged"]:
            warn(Message("The margin of {!r} has not converged. Raise {max_steps}.", margin.name))
        return margin

    def finish(self, state: State) -> FittedMargin:
        """The same, with warnings of how it follows x."""
        margin = self.margin(state)
        if state["doubtful"]:
            warn(self._not_uniform(margin.column.distance))
        if (unseen := self.unseen_rows()).any():
            x = self.basis.decode(self.positions[unseen]).unique().tolist()
            where = (
                listing(x)
                if self.basis.is_labels
                else f"{len(x):,} values, from {min(x)} to {max(x)}"
            )
            template = (
                "Column {!r} has no values at some {} ({}). There it gets its distribution over "
                "all rows, which is no evidence about x and no prediction. If you need one, add "
                "rows there, or leave the column out with {columns=}."
            )
            warn(Message(template, margin.name, " and ".join(self.basis.names), where))
        return margin

    def _not_uniform(self, distance: float) -> Message:
        where = (
            "" if self.basis.is_constant else f" within bins of {' and '.join(self.basis.names)}"
        )
        remedy = (
            "If it has many ties, give it the kind 'mixed'. If it changes quickly with x, raise "
            "{grid_size}, or use smaller groups."
            if self.method in ESTIMATORS
            else "The margin {3!r} does not suit it, or takes no account of x; try 'fastkde'."
        )
        template = (
            "Column {0!r} is not uniform{1} after its margin (Kolmogorov distance {2:.2f}), and a "
            "copula may report what is left as dependence. "
        )
        return Message(template + remedy, self.column.name, where, distance, self.column.method)


def _repeats(y: np.ndarray, groups: np.ndarray) -> float:
    """The rows of a group, if they lie side by side in y and so repeat one value; else 1."""
    order = np.argsort(y, kind="stable")
    together = np.mean((np.diff(groups[order]) == 0) & (np.diff(y[order]) > 0))
    chance = np.square(np.bincount(groups) / len(y)).sum()
    return len(y) / len(np.unique(groups)) if together > 0.2 + 3 * chance else 1.0


def checked_method(method: object, name: str) -> str | MarginFamily | Given:
    """A user's choice of margin for one column."""
    if isinstance(method, MarginFamily):
        return method
    if is_frozen(method):
        return Given.of(method)
    if not isinstance(method, str) or method not in METHODS:
        raise OptionError(
            "Unknown margin method {!r} for {!r}. {} Use one of: {}; a frozen SciPy distribution; "
            "or a pyrocopula.MarginFamily.",
            method,
            name,
            suggestion(method, METHODS),
            ", ".join(METHODS),
        )
    return Given("uniform") if method == "uniform" else FAMILIES.get(method, method)


def checked_column(
    y: np.ndarray,
    name: str,
    method: str | MarginFamily | Given,
    kind: str | None,
    bounds: Bounds | None,
) -> Column:
    """Refuse a column that cannot be fitted as asked. y may have gaps."""
    if kind is not None and kind not in KINDS:
        raise ValueError(f"Unknown kind {kind!r} for {name!r}. Use one of: {', '.join(KINDS)}.")
    seen = y[~np.isnan(y)]
    if len(seen) < MIN_ROWS:
        raise ValueError(
            f"Column {name!r} has {len(seen)} values, and a margin needs {MIN_ROWS} or more. "
            "Leave it out, or add rows."
        )
    values, counts = np.unique(seen, return_counts=True)
    if len(values) == 1:
        raise ValueError(f"Column {name!r} is constant (always {seen[0]:g}). Leave it out.")
    runs = f"Column {name!r} runs from {values[0]:g} to {values[-1]:g}"
    if bounds is not None and not bounds[0] <= values[0] <= values[-1] <= bounds[1]:
        raise OptionError(
            "{}, beyond its {bounds=} of {}. Widen them, or mark gaps with {missing=}.",
            runs,
            bounds,
        )
    if isinstance(method, str):
        label, kind = method, kind or detect_kind(values, counts)
        check_kind(kind, values, name)
    else:
        label, kind = _check_form(method, values, runs, kind, bounds)
    # Columns must not share random numbers, or their ties would seem to depend on each other.
    spelling = "_".join(name.casefold().split())  # A header's case must not change the fit.
    fraction, exponent = np.frexp(seen)  # Nor must the last digits, which parsers move.
    rounded = np.ldexp(np.round(fraction * 2**24) / 2**24, exponent) + 0.0
    stream = zlib.crc32(rounded.tobytes(), zlib.crc32(spelling.encode(errors="replace")))
    return Column(name, kind, label, stream=stream)


def _check_form(
    method: MarginFamily | Given,
    values: np.ndarray,
    runs: str,
    kind: str | None,
    bounds: Bounds | None,
) -> tuple[str, str]:
    """The margin's name, and the column's kind."""
    form = method if isinstance(method, Given) else Parametric(method, np.zeros(0), np.zeros(0))
    label = method.family if isinstance(method, Given) else method.name
    own = "counts" if form.has_atoms else "continuous"
    if kind not in (None, own):
        raise ValueError(f"{runs}, and cannot be both {label} and {kind!r}. Drop one of them.")
    if (impossible := form.impossible(values)).any():
        raise ValueError(
            f"{runs}, and holds {values[impossible][0]:g}, which the margin {label!r} cannot "
            "produce. Use another margin for it, such as 'fastkde'."
        )
    beyond = np.array(
        [end + side for end, side in zip(bounds or (), (-1, 1), strict=False) if math.isfinite(end)]
    )
    if not form.impossible(beyond).all():
        raise OptionError(
            "{}. Its margin {!r} reaches past its {bounds=}: use 'fastkde', or drop them.",
            runs,
            label,
        )
    return label, own
