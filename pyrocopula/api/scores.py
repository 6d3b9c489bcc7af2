"""`cross_validate`: the model beside independent columns, on rows that neither has seen."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pyrocopula.api.request import Request
from pyrocopula.api.table import TableFit
from pyrocopula.checks import UserValues
from pyrocopula.covariates import Basis
from pyrocopula.data import Table
from pyrocopula.errors import OptionError
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.held_out import HeldOut
from pyrocopula.margins.joint import ConditionalJoint
from pyrocopula.models.display import html_summary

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
    request = Request.of(data, x, groups, columns, options)
    return Scores(held_out(request), request.table)


def held_out(request: Request) -> HeldOut:
    """A model for each fold."""
    request = request.with_group_codes()
    options = request.options
    if options.checkpoint is not None:
        raise OptionError("Each fold has a model of its own; leave {checkpoint=} out.")
    inner = replace(request, options=replace(options, folds=None, progress=False))
    with tqdm(desc="folds", unit=" fits", disable=not options.progress, leave=False) as bar:

        def fit_fold(rows: Table) -> tuple[ConditionalJoint, Basis]:
            # A nearly silent column may be constant in a fold.
            model, _ = TableFit(replace(inner, table=rows).usable()).plain()
            bar.update()
            return model.fitted.at_mean(), model.basis

        table, (basis, wider) = request.table, request.bases()
        return HeldOut(table, basis, wider, options.folds, options.seed, options.serial, fit_fold)
