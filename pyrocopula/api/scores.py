"""`cross_validate`: the model beside independent columns, on rows that neither has seen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pyrocopula.api.table import (
    TableFit,
    fit_options,
    usable_columns,
    with_gaps,
    without_codes_of_x,
)
from pyrocopula.checks import UserValues
from pyrocopula.covariates import Basis
from pyrocopula.data import Table
from pyrocopula.errors import OptionError
from pyrocopula.groups import group_codes
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.held_out import HeldOut
from pyrocopula.margins.joint import ConditionalJoint
from pyrocopula.models.display import html_summary
from pyrocopula.models.joint import JointModel
from pyrocopula.tables.names import find_column
from pyrocopula.tables.split import split_table
from pyrocopula.tables.terms import bases

_BY_COLUMN = {"margins", "kinds", "bounds", "missing", "censored"}
_COLUMNS = ["unit", "model", "model_se", "independent", "independent_se", "difference", "se"]


class Scores:
    """Held-out scores of a model, and of the same margins with no copula. See `cross_validate`.

    Attributes:
        predictions: a row for each row of the data, on its index; NaN where it has no x. It holds
            the row's `fold`; its `log_density` in nats; its `information`, log q(x | y) − log p(x)
            in bits; the `predicted` x, which is the posterior's median or the likeliest label;
            and that prediction's `error`. Each comes again with `_independent`. With several
            covariates, each has its own, such as `predicted_speed` and `error_speed`.
        information: I(X; Y), held out, as an `Estimate` in bits. It and the next two need an x.
            With `adjust=`, they and the predictions are given the adjusted covariates.
        delta_i_shuffled: ΔI_shuffled, the information less that of columns shuffled at each x.
            It is negative where correlations cost information. Its `mc_se` is what the shuffles
            leave: they are repeated, up to 32 times, until that is under half of `se`.
        delta_i_diag: ΔI_diag, the information lost by a decoder that ignores the correlations.
    """

    information: Estimate | None = None
    delta_i_shuffled: Estimate | None = None
    delta_i_diag: Estimate | None = None

    def __init__(self, held: HeldOut, table: Table) -> None:
        self._held, self._rows = held, dict[str, list[Any]]()
        self._names, self._columns = tuple(table.values), {"fold": held.folds}
        model, independent = held.log_densities().T
        self._compare("log_density", "nats a row", model, independent, "log_density")
        if held.targets:
            self._decode(held)
        assert table.kept is not None
        found = pd.DataFrame(self._columns, np.flatnonzero(table.kept))
        self.predictions = found.reindex(range(len(table.kept))).set_axis(table.kept.index)

    def _compare(
        self, name: str, unit: str, model: np.ndarray, other: np.ndarray, column: str = ""
    ) -> None:
        measures = ((v.mean(), self._held.standard_error(v)) for v in (model, other, model - other))
        self._rows[name] = [unit, *(number for measure in measures for number in measure)]
        if column:
            self._columns |= {column: model, f"{column}_independent": other}

    def _decode(self, held: HeldOut) -> None:
        scores, guesses = held.decoded()
        bits, diagonal, _ = scores.T
        shuffled, mc_se = held.shuffled_bits(bits)
        self._compare("information", "bits", bits, diagonal, "information")
        for target, both in zip(held.targets, np.moveaxis(guesses, 0, -1), strict=True):
            is_alone = len(held.targets) == 1
            for end, guess in zip(("", "_independent"), both, strict=True):
                for name in target.names:
                    own = "" if is_alone and len(target.names) == 1 else f"_{name}"
                    self._columns[f"predicted{own}{end}"] = target.values.get_level_values(name)[
                        guess
                    ]
            error = "error" if is_alone else "_".join(["error", *target.names])
            model, independent = map(target.errors, both)
            self._compare(f"decoding_{error}", target.unit, model, independent, error)
        self._compare("ΔI_shuffled", "bits", bits, shuffled)
        self._compare("ΔI_diag", "bits", bits, diagonal)
        self.information = held.estimate(f"{held.subject}, held out", bits)
        self.delta_i_shuffled = held.estimate("ΔI_shuffled, held out", bits - shuffled, mc_se)
        self.delta_i_diag = held.estimate("ΔI_diag, held out", bits - diagonal)

    def summary(self) -> pd.DataFrame:
        """A row for each measure: the `model`'s mean, that of `independent` columns, and their
        `difference`, whose paired standard error is `se`.

        In the row ΔI_shuffled, the independent columns are scored on shuffled rows. In all others
        they are scored on the real ones, so ΔI_diag is the difference in information.
        """
        return pd.DataFrame.from_dict(self._rows, "index", columns=_COLUMNS).rename_axis("measure")

    def _title(self) -> str:
        folds = self._held.folds
        about = f"; information is {self._held.subject}" if self._held.targets else ""
        size = f"{len(self._names)} columns, {len(folds):,} rows in {folds.max() + 1} folds"
        return f"Scores({size}{about})"

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.summary().to_string(float_format='{:.4f}'.format)}"

    def _repr_html_(self) -> str:
        return html_summary(self._title(), self.summary().reset_index())


def cross_validate(
    data: UserValues,
    x: UserValues = None,
    *,
    groups: UserValues = None,
    columns: UserValues = None,
    **options: Any,
) -> Scores:
    """Does modelling the dependence predict the columns, or decode x, better than ignoring it?

    The whole model is fitted afresh in each fold, and scores the rows that it left out. Its margins
    alone, as independent columns, score the same rows. Errors are taken across groups.

    Args:
        data, x, groups, columns: as in `fit`. With no x, only the log-density is scored. With no
            groups or `blocks`, rows that have memory are held out in long runs.
        options: those of `fit`. `folds` is the number of fits, 5 by default.
    """
    table, options = checked_table(data, x, groups, columns, options)
    return Scores(held_out(table, options), table)


def checked_table(
    data: UserValues,
    x: UserValues,
    groups: UserValues,
    columns: UserValues,
    options: dict[str, Any],
) -> tuple[Table, dict[str, Any]]:
    """The usable columns, with NaN at gaps and codes for groups; and `fit`'s other options."""
    options = dict(options)
    bin_size = options.pop("bin_size", None)
    fit_options(options)
    formulas = options.pop("terms", None), options.pop("adjust", None)
    table = split_table(data, x, groups, columns, None, bin_size, *formulas, options.get("missing"))
    options = without_codes_of_x(options, table.x)
    blocks = options.pop("blocks", None)
    for what in options.keys() & _BY_COLUMN:
        if isinstance(options[what], Mapping):
            options[what] = {find_column(k, table.values): v for k, v in options[what].items()}
    values = with_gaps(table.values, options.get("missing"))
    values = values[usable_columns(values)] if columns is None else values
    table = table._replace(values=values, groups=group_codes(table.groups, blocks, len(values)))
    return table, options


def fit_table(table: Table, options: dict[str, Any]) -> JointModel:
    """`fit`, on a table from `checked_table`. Choices for columns that it lacks are passed over."""
    return posed(table, options).plain()[0]


def posed(table: Table, options: dict[str, Any]) -> TableFit:
    """The same, before it runs."""
    names, options = list(table.values), options | {"terms": table.terms, "adjust": table.adjust}
    for what in options.keys() & _BY_COLUMN:
        if isinstance(options[what], Mapping):
            options[what] = {k: v for k, v in options[what].items() if k in names}
    return TableFit(table.labelled(), table.x, table.groups, names, None, options)


def held_out(table: Table, options: dict[str, Any]) -> HeldOut:
    """A model for each fold."""
    checked = fit_options(options)
    if checked.checkpoint is not None:
        raise OptionError("Each fold has a model of its own; leave {checkpoint=} out.")
    inner = options | {"folds": None, "progress": False}
    with tqdm(desc="folds", unit=" fits", disable=not checked.progress, leave=False) as bar:

        def fit_fold(rows: Table) -> tuple[ConditionalJoint, Basis]:
            # A nearly silent column may be constant in a fold.
            model = fit_table(rows._replace(values=rows.values[usable_columns(rows.values)]), inner)
            bar.update()
            return model.fitted.at_mean(), model.basis

        basis, wider = bases(table.x, table.terms, table.adjust, checked)
        return HeldOut(table, basis, wider, checked.folds, checked.seed, checked.serial, fit_fold)
