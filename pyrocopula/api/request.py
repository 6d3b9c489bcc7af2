"""A call that fits a table, checked once: its usable columns, their choices, and the options."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pyrocopula import control
from pyrocopula.api.choices import Choices
from pyrocopula.checks import UserValues, listing
from pyrocopula.covariates import Basis
from pyrocopula.data import MIN_ROWS, Table
from pyrocopula.errors import warn
from pyrocopula.groups import group_codes
from pyrocopula.memory import check_room
from pyrocopula.selection.options import OF_X, FitOptions, option_text
from pyrocopula.tables.body import ReadOptions
from pyrocopula.tables.codes import gap_codes, without_codes
from pyrocopula.tables.names import find_column
from pyrocopula.tables.split import split_table
from pyrocopula.tables.terms import bases
from pyrocopula.tables.uniforms import copies

# In the order of the fields of `Choices`.
_BY_COLUMN = ("margins", "kinds", "bounds", "missing", "censored")


@dataclass(frozen=True, eq=False)
class Request:
    """What `fit`, `pairwise`, `cross_validate` and `mutual_information` start from.

    Attributes:
        table: with NaN for the values that mark gaps.
        groups_name: that of their column; "" if they came as values, and None if there are none.
        changed: the keywords that `options` does not hold, in words, unless at their defaults.
    """

    table: Table
    choices: Mapping[str, Choices]
    options: FitOptions
    groups_name: str | None
    changed: Mapping[str, str]

    @classmethod
    def of(
        cls,
        data: UserValues,
        x: UserValues,
        groups: UserValues,
        columns: UserValues,
        keywords: Mapping[str, Any],
    ) -> Self:
        """The `keywords` are any others of `fit`, but for `history`."""
        given = dict(keywords)
        bin_size = given.pop("bin_size", None)
        by_column = {k: given.pop(k, None) for k in _BY_COLUMN}
        if misplaced := given.keys() & {option.name for option in fields(ReadOptions)}:
            raise TypeError(
                f"{min(misplaced)}= is an option of read_table. Read the file with it, and "
                "pass that table."
            )
        passed = {"bin_size": bin_size, **by_column}
        changed = {key: option_text(own) for key, own in passed.items() if own is not None}
        if changed.get("margins") == "fastkde":
            del changed["margins"]
        options, missing = FitOptions.of("fit", given), by_column["missing"]
        table = split_table(
            data, x, groups, columns, None, bin_size, options.terms, options.adjust, missing
        )
        values = table.values
        check_room(len(values), values.shape[1], options.wants_factors(values.shape[1]))
        # An x or groups would have shown which way the rows run.
        if len(values) < values.shape[1] and table.x is None and table.groups is None:
            warn(
                f"The data is read as {len(values):,} observations of {values.shape[1]:,} "
                "variables. If its rows are the variables, as in cells × time, transpose it."
            )
        if isinstance(missing, Mapping) and table.x is not None:
            of_x = pd.DataFrame(table.x).columns
            by_column["missing"] = {k: codes for k, codes in missing.items() if k not in of_x}
        chosen = [_by_column(what, choice, values) for what, choice in by_column.items()]
        choices = {name: Choices(*(each.get(name) for each in chosen)) for name in values}
        if missing is not None:
            codes = {name: gap_codes(own.missing) for name, own in choices.items()}
            values = values.apply(lambda y: without_codes(y.to_numpy(), codes[y.name]))
        name = groups if isinstance(groups, str) else getattr(groups, "name", None)
        request = cls(
            table._replace(values=values),
            choices,
            replace(options, terms=table.terms or None, adjust=table.adjust),
            None if groups is None else name if isinstance(name, str) else "",
            changed,
        )
        return request.usable() if columns is None else request

    def cells(self) -> dict[str, np.ndarray]:
        """Each column's checked values; complex if any is censored."""
        return {k: self.choices[k].cells(self.table.cells(k), k) for k in self.table.values}

    def bases(self) -> tuple[Basis, Basis]:
        """That of the copula, and that of the margins."""
        return bases(self.table.x, self.table.terms, self.table.adjust, self.options)

    def usable(self) -> Self:
        """Leave out, and name, the columns that can have no margin, unless that is all of them.

        In a population a cell that was recorded twice is left out too; among a few columns it is
        refused.
        """
        exact = {k: np.where(y.imag == 0, y.real, np.nan) for k, y in self.cells().items()}
        seen = ((name, y[~np.isnan(y)]) for name, y in exact.items())
        unusable = [name for name, y in seen if len(y) < MIN_ROWS or y.min() == y.max()]
        if len(unusable) == len(exact):
            return self
        if unusable:
            warn(
                f"Left out {listing(unusable)} (constant, or with fewer than {MIN_ROWS} exact "
                "values)."
            )
        kept = {name: y for name, y in exact.items() if name not in unusable}
        twins = {b: a for a, b, _ in copies(kept)} if len(kept) >= control.FEW_COLUMNS else {}
        if twins:
            originals = listing(list(twins.values()))
            warn(f"Left out {listing(list(twins))}, with the same ranks as {originals}.")
        values = self.table.values.drop(columns=[*unusable, *twins])
        return replace(self, table=self.table._replace(values=values))

    def with_group_codes(self) -> Self:
        """With its groups, or its blocks, numbered from 0."""
        codes = group_codes(self.table.groups, self.options.blocks, len(self.table.values))
        table, options = self.table._replace(groups=codes), replace(self.options, blocks=None)
        return replace(self, table=table, options=options)

    def without_x(self, **changes: Any) -> Self:
        """With no x, and these other options."""
        changes |= {name: getattr(FitOptions, name) for name in (*OF_X, "terms")}
        table, options = self.table._replace(x=None, terms=None), replace(self.options, **changes)
        return replace(self, table=table, options=options)


def _by_column(what: str, choice: UserValues, table: pd.DataFrame) -> dict[str, Any]:
    if not isinstance(choice, Mapping):
        if what in ("margins", "kinds") and pd.api.types.is_list_like(choice):
            raise ValueError(f"{what} must be one name for all columns, or a dict by column.")
        return dict.fromkeys(table.columns, choice)
    try:
        return {find_column(name, table.columns): value for name, value in choice.items()}
    except ValueError as error:
        raise ValueError(f"{what} names a column that is not being fitted. {error}") from None
