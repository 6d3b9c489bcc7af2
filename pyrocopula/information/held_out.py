"""Scores of rows that the model never saw, beside those of its margins alone.

For any model q, E[log q(x | y) − log p(x)] ≤ I(X; Y), with equality if q is right.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_softmax, softmax

from pyrocopula.covariates import Basis
from pyrocopula.data import Table
from pyrocopula.effects import independent_runs
from pyrocopula.errors import CopulaWarning, OptionError
from pyrocopula.groups import MIN_GROUPS, assign_folds, independent_units, standard_error
from pyrocopula.information.candidates import Candidates, PriorOfX, in_chunks, nearest, subject
from pyrocopula.information.decoding import Target
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import BITS, replicate_error
from pyrocopula.margins.censoring import checked_cells
from pyrocopula.margins.joint import ConditionalJoint

_ROWS_A_SHUFFLE, _ROWS_A_HAND = 32, 128
_FEWEST_SHUFFLES, _MOST_SHUFFLES = 4, 32


class _Fold(NamedTuple):
    """A fold's model; and, as it takes them, every row's y and covariates and the cells of x."""

    model: ConditionalJoint
    y: np.ndarray
    positions: np.ndarray
    cells: Candidates


class HeldOut:
    """A model for each fold, fitted by `fit` to the other rows. `table.groups` holds group codes.

    x is rounded to its nearest cell. Rounding can only lose information, so the bound holds.

    Args:
        basis, wider: those of x, and of x with the adjusted covariates.
        serial: whether rows that have no groups may have memory. Runs of them are then held out.

    Attributes:
        folds: each row's fold, `(n,)`.
        subject: such as "I(X; Y | speed)".
        targets: the covariates that are decoded.
    """

    def __init__(
        self,
        table: Table,
        basis: Basis,
        wider: Basis,
        fold_count: int | None,
        seed: int,
        serial: bool,
        fit: Callable[[Table], tuple[ConditionalJoint, Basis]],
    ) -> None:
        codes, rows = table.groups, len(table.values)
        self._values, self._rng = table.values, np.random.default_rng(seed)
        self._positions = positions = wider.encode(table.x, rows)
        if codes is None and serial:
            codes = independent_runs(table.values.to_numpy(), wider, positions)
        self._codes = self._rng.permutation(rows) if codes is None else codes
        self._units = None if codes is None else independent_units(codes)
        self._binning, self.subject = partial(wider.bins, positions), subject(basis, wider)
        self.folds = assign_folds(self._codes, fold_count, partial(wider.strata, positions))
        used, self._true = np.unique(nearest(basis, basis.support, positions), return_inverse=True)
        cells, self._count = basis.decode(basis.support[used]), len(used)
        self._check_folds(cells if wider.is_labels and wider is basis else None)
        self.targets = []
        if not basis.is_constant:
            mass = np.bincount(self._true) / rows
            self._prior = PriorOfX(basis, basis.support[used], mass, wider, rows)
            self.targets = Target.each(basis, cells, wider.decode(positions))
        self._fitted = []
        for fold in range(self.folds.max() + 1):
            train = self.folds != fold
            x, groups = (part if part is None else part[train] for part in (table.x, table.groups))
            sides = None if table.sides is None else table.sides[train]
            model, own = fit(
                table._replace(values=table.values[train], x=x, groups=groups, sides=sides)
            )
            margins = [margin.fitted for margin in model.margins]
            y = np.column_stack(
                [checked_cells(table.cells(m.name), m.column.limits, m.is_whole) for m in margins]
            )
            with warnings.catch_warnings():
                # The ends of the range of x are bound to be missing from some fold.
                warnings.simplefilter("ignore", CopulaWarning)
                located = own.encode(table.x, rows)
                own_cells = cells if self.targets else own.decode(own.support[:1])
                self._fitted.append(_Fold(model, y, located, Candidates(own_cells, own)))

    def _check_folds(self, labels: pd.Index | None) -> None:
        codes, folds = self._codes, self.folds
        for fold in range(folds.max() + 1):
            train = folds != fold
            if len(np.unique(codes[train])) < MIN_GROUPS:
                raise ValueError(
                    f"Each fold's model needs {MIN_GROUPS} groups to train on beside those held "
                    f"out, but there are {codes.max() + 1} in {folds.max() + 1} folds. Use smaller "
                    "groups."
                )
            if labels is not None and len(unseen := np.setdiff1d(self._true, self._true[train])):
                raise OptionError(
                    "Every row with {} = {!r} falls in one fold, so that fold's model never sees "
                    "it. Pass another number of {folds=}, or remove the label if it occurs in one "
                    "group only.",
                    labels.name,
                    labels.tolist()[unseen[0]],
                )

    def standard_error(self, values: np.ndarray) -> float:
        """Of the mean of a score for each row."""
        return standard_error(values, self._units)

    def estimate(self, name: str, bits: np.ndarray, mc_se: float = 0.0) -> Estimate:
        return Estimate(name=name, value=bits.mean(), mc_se=mc_se, se=self.standard_error(bits))

    def information(self) -> Estimate:
        """I(X; Y), with the sum of the single columns' as `margins`."""
        bits = self.decoded()[0]
        whole, margins = self.estimate(f"{self.subject}, held out", bits[:, 0]), bits[:, 2].mean()
        return replace(whole, margins=margins, copula=whole.value - margins)

    def _bits(self, log_density: np.ndarray, prior: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """log q(x | y) − log p(x) at these rows' own x, from log q(y | x), `(rows, m)`."""
        own = np.arange(len(rows)), self._true[rows]
        # With the peak taken out, no information comes out as exactly 0.
        evidence, prior = log_density - log_density.max(1, keepdims=True), prior + 0 * rows[:, None]
        return BITS * (log_softmax(prior + evidence, axis=1) - log_softmax(prior, axis=1))[own]

    def _each_row(self, score: Callable[[_Fold, np.ndarray], np.ndarray], width: int) -> np.ndarray:
        """`score(fold, rows)` for every row, under the model that left it out."""
        parts = [
            in_chunks(partial(score, fold), np.flatnonzero(self.folds == number), width)
            for number, fold in enumerate(self._fitted)
        ]
        return np.concatenate(parts)[np.argsort(np.argsort(self.folds, kind="stable"))]

    def log_densities(self) -> np.ndarray:
        """log q(y | x) in nats, `(n, 2)`: of the model, and of its margins alone."""

        def score(fold: _Fold, rows: np.ndarray) -> np.ndarray:
            model, y, positions, _ = fold
            both = model, model.around(model.vine.independent())
            return np.column_stack([each.log_prob(y[rows], positions[rows]) for each in both])

        return self._each_row(score, 1)

    def decoded(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log q(x | y) − log p(x) in bits, and its guesses at x.

        The bits, `(n, 3)`, are the model's, its margins', and the sum of each column's own. The
        guesses, `(n, targets, 2)`, are the cells that the model and its margins choose.
        """

        def score(fold: _Fold, rows: np.ndarray) -> np.ndarray:
            model, y, positions, cells = fold
            at, prior = positions[rows], self._prior(self._positions[rows])
            whole = cells.log_density(partial(model.log_prob, rough=True), y[rows], at)
            apart, single = np.zeros_like(whole), np.zeros(len(rows))
            for margin, column in zip(model.margins, y[rows].T, strict=True):
                if margin.fitted.varies:
                    term = cells.log_density(margin.log_prob, column, at)
                    term[np.isnan(column)] = 0
                    apart += term
                    single += self._bits(term, prior, rows)
            posteriors = [softmax(each + prior, axis=1) for each in (whole, apart)]
            guesses = [target.guess(each) for target in self.targets for each in posteriors]
            bits = [self._bits(each, prior, rows) for each in (whole, apart)]
            return np.column_stack([*bits, single, *guesses])

        scores = self._each_row(score, self._count)
        return scores[:, :3], scores[:, 3:].astype(int).reshape(len(scores), -1, 2)

    def shuffled_bits(self, real: np.ndarray) -> tuple[np.ndarray, float]:
        """The mean of `_shuffled_once`, and the error that the shuffles leave in its mean over
        rows. They go on until that is under half the sampling error of the lead of `real` bits."""
        found = [self._shuffled_once() for _ in range(_FEWEST_SHUFFLES)]
        while True:
            bits, error = np.mean(found, 0), float(replicate_error(np.mean(found, 1)))
            if error <= self.standard_error(real - bits) / 2 or len(found) == _MOST_SHUFFLES:
                return bits, error
            found.append(self._shuffled_once())

    def _shuffled_once(self) -> np.ndarray:
        """The margins' `bits` for each row, once each column is shuffled among rows of like x.

        A row takes a donor's quantile, and is scored by the model that left out the donor. So a
        margin's errors count against it here just as they do on the real rows.
        """
        donors = self._donors()

        def score(rows: np.ndarray) -> np.ndarray:
            total = np.zeros((len(rows), self._count))
            for number, fold in enumerate(self._fitted):
                for margin, y in zip(fold.model.margins, fold.y.T, strict=True):
                    donor = donors[rows, self._values.columns.get_loc(margin.fitted.name)]
                    own = (self.folds[donor] == number) & ~np.isnan(y[donor])
                    if margin.fitted.varies and own.any():
                        seed, at = int(self._rng.integers(2**63)), fold.positions[rows[own]]
                        u = margin.transform(y[donor[own]], fold.positions[donor[own]], seed)
                        total[own] += fold.cells.log_density(
                            margin.log_prob, margin.icdf(u, at), at
                        )
            return self._bits(total, self._prior(self._positions[rows]), rows)

        return in_chunks(score, np.arange(len(donors)), self._count // len(self._fitted))

    def _donors(self) -> np.ndarray:
        """A row for each value, `(n, d)`, from its bin of x, spread over different groups.

        A large bin is dealt into hands that each span its groups. They are shuffled apart, so
        that no one pairing of columns with groups decides the result.
        """
        rows, columns = self._values.shape
        bins = self._binning(int(np.clip(rows // _ROWS_A_SHUFFLE, 1, self._count)))
        order, donors = np.lexsort((self._codes, bins)), np.empty((rows, columns), dtype=int)
        for own in np.split(order, np.bincount(bins).cumsum()[:-1]):
            count = max(1, len(own) // _ROWS_A_HAND)
            for hand in (own[k::count] for k in range(count)):
                turns = self._rng.permutation(columns) * len(hand) // columns
                donors[hand] = hand[(np.arange(len(hand))[:, None] + turns) % len(hand)]
        return donors
