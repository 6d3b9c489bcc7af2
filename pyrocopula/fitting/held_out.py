"""Mutual information from rows that the model never saw.

For any model q, E[log q(x | y) − log p(x)] ≤ I(X; Y), with equality if q is right.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pyrocopula.domain import Domain, Labels, infer_domain
from pyrocopula.errors import CopulaWarning
from pyrocopula.fitting.table import fit, without_unusable
from pyrocopula.groups import MIN_GROUPS, assign_folds, independent_units, standard_error
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import BITS
from pyrocopula.information.mutual import in_chunks, log_ratio
from pyrocopula.io.split import Table
from pyrocopula.models.joint import JointModel


def held_out_information(table: Table, options: dict[str, Any]) -> Estimate:
    """Refit margins, structure and mixtures in each fold. `table.groups` holds group codes."""
    assert table.x is not None
    options, codes, values = dict(options), table.groups, table.values
    domain = infer_domain(table.x, period=options.get("period"), grid_size=options.get("grid_size"))
    # x is rounded to its nearest cell. Rounding can only lose information, so the bound holds.
    used, cells = np.unique(
        KDTree(domain.support).query(domain.encode(table.x))[1], return_inverse=True
    )
    centres, mass = domain.decode(domain.support[used]), np.bincount(cells) / len(cells)
    units = (
        np.random.default_rng(options["seed"]).permutation(len(cells)) if codes is None else codes
    )
    folds = assign_folds(units, options.pop("folds", None))
    _check_folds(folds, units, domain, cells)

    bits = np.empty((len(cells), 2))
    for fold in range(folds.max() + 1):
        train, held = folds != fold, folds == fold
        groups = None if codes is None else codes[train]
        # A nearly silent column may be constant in a fold.
        names = options["columns"] = usable_columns(values[train])
        model = fit(values[train], x=table.x[train], groups=groups, **options)
        with warnings.catch_warnings():
            # The ends of the range of x are bound to be missing from some fold.
            warnings.simplefilter("ignore", CopulaWarning)
            positions = model._domain.encode(centres)
        bits[held] = _decoded_bits(
            model, values[held][names].to_numpy(), cells[held], positions, mass
        )

    value, margins = bits.mean(axis=0)
    has_atoms = any(margin._has_atoms for margin in model.margins.values())
    return Estimate(
        name="I(X; Y), held out",
        value=value,
        mc_se=np.nan if has_atoms else 0.0,
        se=standard_error(bits[:, 0], None if codes is None else independent_units(codes)),
        margins=margins,
        copula=value - margins,
    )


def usable_columns(values: pd.DataFrame) -> list[str]:
    """The columns that `fit` would keep. It warns of the rest."""
    return list(without_unusable({str(name): column.to_numpy() for name, column in values.items()}))


def _decoded_bits(
    model: JointModel, y: np.ndarray, cells: np.ndarray, positions: np.ndarray, mass: np.ndarray
) -> np.ndarray:
    """log q(x | y) − log p(x) for each row: from all columns, and summed over single columns."""

    def score(rows: np.ndarray) -> np.ndarray:
        def at_true_x(log_density: np.ndarray) -> np.ndarray:
            return log_ratio(log_density, mass)[np.arange(len(rows)), cells[rows]]

        apart = np.zeros(len(rows))
        for margin, column in zip(model.margins.values(), y[rows].T, strict=True):
            if margin._varies:
                present = ~np.isnan(column)[:, None]
                log_density = margin._log_prob(column[:, None], positions)
                apart += at_true_x(np.where(present, log_density, 0.0))
        return np.column_stack([at_true_x(model._log_prob(y[rows, None, :], positions)), apart])

    return BITS * in_chunks(score, np.arange(len(y)), len(mass))


def _check_folds(folds: np.ndarray, units: np.ndarray, domain: Domain, cells: np.ndarray) -> None:
    for fold in range(folds.max() + 1):
        train = folds != fold
        if len(np.unique(units[train])) < MIN_GROUPS:
            raise ValueError(
                f"method='held_out' needs {MIN_GROUPS} groups to train on beside those held out, "
                f"but there are {units.max() + 1} in {folds.max() + 1} folds. Use smaller groups, "
                "or blocks=20."
            )
        if isinstance(domain, Labels) and len(unseen := np.setdiff1d(cells, cells[train])):
            raise ValueError(
                f"Every row with {domain.names[0]} = {domain.labels[unseen[0]]!r} falls in one "
                "fold, so that fold's model never sees it. Pass another number of folds=, or "
                "remove the label if it occurs in one group only."
            )
