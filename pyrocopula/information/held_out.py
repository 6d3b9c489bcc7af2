"""Mutual information from rows that the model never saw.

For any model q, E[log q(x | y) − log p(x)] ≤ I(X; Y), with equality if q is right.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from pyrocopula.covariates import Basis
from pyrocopula.data import Table
from pyrocopula.errors import CopulaWarning
from pyrocopula.groups import MIN_GROUPS, assign_folds, independent_units, standard_error
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import BITS
from pyrocopula.information.mutual import in_chunks, log_ratio
from pyrocopula.margins.joint import ConditionalJoint


def held_out_information(
    table: Table,
    basis: Basis,
    fold_count: int | None,
    seed: int,
    fit: Callable[[Table], tuple[ConditionalJoint, Basis]],
) -> Estimate:
    """`fit` is called on the training rows of each fold. `table.groups` holds group codes."""
    assert table.x is not None
    codes, values = table.groups, table.values
    # x is rounded to its nearest cell. Rounding can only lose information, so the bound holds.
    used, cells = np.unique(
        KDTree(basis.support).query(basis.encode(table.x))[1], return_inverse=True
    )
    centres, mass = basis.decode(basis.support[used]), np.bincount(cells) / len(cells)
    units = np.random.default_rng(seed).permutation(len(cells)) if codes is None else codes
    folds = assign_folds(units, fold_count, partial(basis.bins, basis.encode(table.x)))
    _check_folds(folds, units, basis, cells)

    bits = np.empty((len(cells), 2))
    for fold in range(folds.max() + 1):
        train, held = folds != fold, folds == fold
        groups = None if codes is None else codes[train]
        model, own_basis = fit(Table(values[train], table.x[train], groups))
        with warnings.catch_warnings():
            # The ends of the range of x are bound to be missing from some fold.
            warnings.simplefilter("ignore", CopulaWarning)
            positions = own_basis.encode(centres)
        bits[held] = _decoded_bits(
            model,
            values[held][[m.fitted.name for m in model.margins]].to_numpy(),
            cells[held],
            positions,
            mass,
        )

    value, margins = bits.mean(axis=0)
    has_atoms = any(margin.fitted.form.has_atoms for margin in model.margins)
    return Estimate(
        name="I(X; Y), held out",
        value=value,
        mc_se=np.nan if has_atoms else 0.0,
        se=standard_error(bits[:, 0], None if codes is None else independent_units(codes)),
        margins=margins,
        copula=value - margins,
    )


def _decoded_bits(
    model: ConditionalJoint,
    y: np.ndarray,
    cells: np.ndarray,
    positions: np.ndarray,
    mass: np.ndarray,
) -> np.ndarray:
    """log q(x | y) − log p(x) for each row: from all columns, and summed over single columns."""

    def score(rows: np.ndarray) -> np.ndarray:
        def at_true_x(log_density: np.ndarray) -> np.ndarray:
            return log_ratio(log_density, mass)[np.arange(len(rows)), cells[rows]]

        apart = np.zeros(len(rows))
        for margin, column in zip(model.margins, y[rows].T, strict=True):
            if margin.fitted.varies:
                present = ~np.isnan(column)[:, None]
                log_density = margin.log_prob(column[:, None], positions)
                apart += at_true_x(np.where(present, log_density, 0.0))
        return np.column_stack([at_true_x(model.log_prob(y[rows, None, :], positions)), apart])

    return BITS * in_chunks(score, np.arange(len(y)), len(mass))


def _check_folds(folds: np.ndarray, units: np.ndarray, basis: Basis, cells: np.ndarray) -> None:
    for fold in range(folds.max() + 1):
        train = folds != fold
        if len(np.unique(units[train])) < MIN_GROUPS:
            raise ValueError(
                f"method='held_out' needs {MIN_GROUPS} groups to train on beside those held out, "
                f"but there are {units.max() + 1} in {folds.max() + 1} folds. Use smaller groups."
            )
        if basis.is_labels and len(unseen := np.setdiff1d(cells, cells[train])):
            label = basis.decode(basis.support).tolist()[unseen[0]]
            raise ValueError(
                f"Every row with {basis.names[0]} = {label!r} falls in one "
                "fold, so that fold's model never sees it. Pass another number of folds=, or "
                "remove the label if it occurs in one group only."
            )
