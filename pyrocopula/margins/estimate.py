"""Fit one column's margin. This is all that a worker runs for a column."""

import math
import zlib
from dataclasses import dataclass, replace

import numpy as np

from pyrocopula.checks import State, listing, suggestion
from pyrocopula.covariates import Basis
from pyrocopula.covariates.basis import scrambled
from pyrocopula.data import MIN_ROWS
from pyrocopula.errors import Message, OptionError, warn
from pyrocopula.inference.natural import exact_elbo
from pyrocopula.inference.resolution import Attempt
from pyrocopula.inference.spread import joint_spread
from pyrocopula.isolation import single_threaded
from pyrocopula.margins.density import ESTIMATORS
from pyrocopula.margins.families import FAMILIES, MarginFamily, Parametric
from pyrocopula.margins.flexible import Flexible
from pyrocopula.margins.flexible_fit import fit_flexible
from pyrocopula.margins.form import Form
from pyrocopula.margins.given import Given, is_frozen
from pyrocopula.margins.kinds import KINDS, check_kind, detect_kind
from pyrocopula.margins.margin import Column, FittedMargin
from pyrocopula.margins.parametric_fit import fit_parametric
from pyrocopula.margins.scales import Bounds, plain_bounds, rank_scores
from pyrocopula.margins.trend import Trend
from pyrocopula.margins.uniformity import check_uniformity

METHODS = (*ESTIMATORS, "ranks", "uniform", *FAMILIES)
_RUNS = 512


@dataclass(frozen=True, eq=False)
class MarginJob:
    """One column, with NaN at its gaps, and how to fit it.

    Attributes:
        method: a flexible method's name, a family, or a given distribution.
        bounds: None finds them.
        may_grow: whether the grid may get more nodes.
    """

    y: np.ndarray
    column: Column
    method: str | MarginFamily | Given
    bounds: Bounds | None
    basis: Basis
    positions: np.ndarray
    groups: np.ndarray | None
    may_grow: bool

    @property
    def seconds(self) -> float:
        """About how long it takes."""
        return 0.01 if self.basis.is_constant else 0.05 + 2e-5 * len(self.y)

    def __call__(self) -> State:
        """The margin, its rows' intervals, and whether they are too far from uniform."""
        with single_threaded():
            margin, seen = self._fit(), ~np.isnan(self.y)
            lower, upper = margin.predictive().interval(self.y, self.positions)
            count = int(seen.sum())
            u = lower[seen] + scrambled(count) * (upper - lower)[seen]
            # With no groups, short runs of rows stand in for them.
            groups = np.arange(count) * _RUNS // count if self.groups is None else self.groups[seen]
            terms = self.basis.each_term(self.positions[seen])
            checks = [check_uniformity(u, *term, groups) for term in terms]
        distance, doubtful = map(max, zip(*checks, strict=True))
        margin.column = replace(margin.column, distance=distance)
        ends = lower if (upper > lower).any() else upper, upper
        return {"margin": margin.to_state(), "ends": ends, "doubtful": doubtful}

    def _fit(self) -> FittedMargin:
        seen, method, column = ~np.isnan(self.y), self.method, self.column
        y, positions = self.y[seen], self.positions[seen]
        groups = (
            None if self.groups is None else np.unique(self.groups[seen], return_inverse=True)[1]
        )
        trend = Trend(
            self.basis,
            positions,
            groups if groups is not None and groups.any() else None,
            self.may_grow,
            _repeats(y, groups),
        )
        values, counts = np.unique(y, return_counts=True)
        knots = int(2 * len(y) ** 0.5 if method == "ranks" else 1.2 * len(y) ** (1 / 3))
        pooled = Flexible(
            rank_scores(
                values,
                counts,
                column.kind,
                knots,
                self.bounds or plain_bounds(values),
                trend.repeats,
            )
        )
        form: Form = method if isinstance(method, Given) else pooled
        attempt: Attempt | None = None
        if isinstance(method, MarginFamily):
            form, attempt = fit_parametric(y, method, trend)
        elif method in ESTIMATORS and not self.basis.is_constant:
            form, attempt = fit_flexible(y, pooled.scores, column.kind, str(method), trend)
        if attempt is None:
            return FittedMargin(column, form, self.basis)
        rows = attempt.rows
        elbo = exact_elbo(rows, attempt.fit) if isinstance(form, Parametric) else math.nan
        column = replace(column, elbo=elbo, rows=len(y) * min(1.0, rows.weight))
        unseen = self.unseen_rows()
        nodes = (unseen[rows.basis.nearest_rows(self.positions)], pooled) if unseen.any() else None
        spread = None if rows.pairs is None else joint_spread(rows, attempt.fit)
        return FittedMargin(column, form, rows.basis, attempt.fit.latents(), spread, nodes)

    def unseen_rows(self) -> np.ndarray:
        """The rows in stretches of x where the column has no value, beyond chance."""
        seen = ~np.isnan(self.y)
        if seen.all() or self.basis.is_constant or len(self.basis.terms) > 1:
            return np.zeros(len(seen), dtype=bool)
        bins = self.basis.bins(self.positions, int(np.clip(seen.sum() // 12, 1, 32)))
        is_empty = np.bincount(bins, seen) == 0
        return (is_empty & (self.basis.is_labels | (np.bincount(bins) * seen.mean() > 9)))[bins]

    def finish(self, state: State) -> FittedMargin:
        """The margin from the job's result, with any warnings."""
        families = [self.method] if isinstance(self.method, MarginFamily) else []
        margin = FittedMargin.from_state(state.pop("margin"), self.basis, families)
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


def _repeats(y: np.ndarray, groups: np.ndarray | None) -> float:
    """The rows of a group, if they lie side by side in y and so repeat one value; else 1."""
    if groups is None or not groups.any():
        return 1.0
    order = np.argsort(y, kind="stable")
    together = np.mean((np.diff(groups[order]) == 0) & (np.diff(y[order]) > 0))
    chance = np.square(np.bincount(groups) / len(y)).sum()
    return len(y) / float(groups.max() + 1) if together > 0.2 + 3 * chance else 1.0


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
