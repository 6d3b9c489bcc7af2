"""`pairwise`: every plain pair of a table's columns, with its τ and its tests."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pyrocopula import control
from pyrocopula.api.copulas import provenance
from pyrocopula.api.directed import directed_fits
from pyrocopula.api.request import Request
from pyrocopula.api.single_pairs import SinglePairs
from pyrocopula.api.table import TableFit
from pyrocopula.checks import Name, State, UserValues, check_count, find_variable
from pyrocopula.errors import OptionError, warn
from pyrocopula.isolation import single_threaded
from pyrocopula.models.description import of_margins, of_rows, of_tests, p_value, paragraph
from pyrocopula.models.display import along, html_summary
from pyrocopula.models.joint import JointModel
from pyrocopula.models.pair import PairModel, fitted_pair
from pyrocopula.selection.all_pairs import AllPairs, Sweep, pair_place
from pyrocopula.selection.significance import q_values, tested_columns
from pyrocopula.tables.names import write_csv

_OF_TREES = ("factors", "shared_scale", "structure", "order", "weight", "max_trees", "shrink")
_OF_A_SEARCH = {"select", "mixture", "max_elements"}
# With any of these, a user asks for something that only a pair's own fit has.
_OF_SINGLE_FITS = _OF_A_SEARCH | {"families", "engine", "folds", "mean_prior", "scale_prior"}


class Pairs:
    """Every plain pair of a table's columns. `pairwise` makes one.

    Attributes:
        names: the columns.
        independent: the `JointModel` of the margins alone. Its `intervals` are the pairs' data.
        margins: each column's `Margin`, by name.
        p_varies: the p-value of one test, for the null that no pair's dependence changes with x.
        provenance: as a model's.
        lag: 0; or, for directed pairs, how many rows earlier the first column is taken. Each
            order of two columns is then a pair, and there is no `p_varies` or `mean_tau` over all.
    """

    def __init__(
        self,
        independent: JointModel,
        singles: SinglePairs,
        every: AllPairs | None,
        made: State,
        lag: int = 0,
    ) -> None:
        self.independent, self.margins = independent, independent.margins
        self.names, self.basis = independent.names, independent.vine.basis
        self.p_varies, self.provenance = every.p_varies if every else math.nan, made
        self._singles, self._bulk, self.lag = singles, every, lag
        cells = ~np.eye(len(self.names), dtype=bool)
        self._sides = first, second = np.nonzero(cells if lag else np.triu(cells))
        names, taus = np.array(self.names, object), ["tau", "tau_lower", "tau_upper"]
        found: Any = (
            singles.summaries()
            if singles.is_complete
            else self._every.columns | {"mixture": "gaussian", "p_dependent": singles.p_values}
        )
        table = pd.DataFrame(found, range(len(first)))
        columns = [*taus, *["bits"] * bool(lag), *tested_columns(self.basis, True)]
        columns += ["mixture", "rows", "effective_rows"]
        table = table.reindex(columns=columns)
        table = table.where(table["rows"].notna(), axis=0)
        for name in tested_columns(self.basis, False):
            table[f"q{name[1:]}"] = q_values(table[name].to_numpy(float))
        table["rows"] = table["rows"].astype(int) if table["rows"].notna().all() else table["rows"]
        self._table = pd.DataFrame({"first": names[first], "second": names[second]}).join(table)
        if len(short := np.flatnonzero(table["rows"].isna())):
            a, b = self._table.iloc[short[0], :2]
            others = f", nor are {len(short) - 1} more" * (len(short) > 1)
            warn(
                f"The pair {a!r} and {b!r} ({singles.shortage(short[0])}) is not fitted{others}. "
                "Remove the columns with the most gaps."
            )

    @property
    def _every(self) -> AllPairs:
        if self._bulk is None:
            raise ValueError(
                "Directed pairs have no mean over all pairs. Use pair(a, b).curves(x)."
            )
        return self._bulk

    def summary(self) -> pd.DataFrame:
        """A row for each pair, in the order of the columns.

        `tau` is Kendall's τ at a given x, averaged over the rows' x, between the ends of its 95%
        interval. `p_dependent`, `p_varies` and `p_differs` are as in `PairModel.summary`. Each has
        a q-value: the least false discovery rate, among all the pairs, at which it is declared.
        Directed pairs have `bits` too: the transfer entropy from `first` to `second`.
        """
        return self._table.copy()

    def describe(self) -> str:
        """What was fitted and tested, as a paragraph for a paper, with the method's citation."""
        table, model = self._table[self._table["rows"].notna()], self.independent
        how = (
            "Each of the {:,} pairs was fitted by itself, by variational inference"
            if self._singles.is_complete
            else "All {:,} pairs were estimated together, as Gaussian copulas, from their ranks"
        )
        prior = ", with Gaussian-process priors along x" * (not self.basis.is_constant)
        sentences = [
            of_margins(self.margins, model.basis, model.adjusted),
            f"Pairs were directed: one column at lag {self.lag} with another, both given the "
            "second's own past." * bool(self.lag),
            f"{how.format(len(table))}{prior}, and summarised by Kendall's τ with a 95% interval.",
            of_rows(self.provenance["options"], table),
            of_tests(table, self.provenance["options"].get("alpha", 0.05)),
            f"One test for a change in any pair gave {p_value(self.p_varies)}."
            * (not math.isnan(self.p_varies)),
        ]
        return paragraph(self.provenance, self.names, self.basis, sentences)

    def pair(self, first: Name, second: Name) -> PairModel:
        """That pair's model, with the table's tests. Swapping the names transposes it; for
        directed pairs it gives the other direction, and minus `entropy(x)` is the transfer entropy.

        In a wide table it is fitted when it is first asked for.
        """
        a, b = find_variable(first, self.names), find_variable(second, self.names)
        if a == b:
            raise ValueError(f"A pair has two different columns, but both are {first!r}.")
        count = len(self.names)
        place = (
            a * (count - 1) + b - (b > a) if self.lag else pair_place(min(a, b), max(a, b), count)
        )
        row = self._table.iloc[place]
        if np.isnan(row["rows"]):
            raise ValueError(f"{first!r} and {second!r} share too few rows, and were not fitted.")
        gp, report = self._singles.fitted(place)
        report = replace(report, tests=row[tested_columns(self.basis, True)].to_dict())
        if a > b and not self.lag:
            gp, report = gp.transpose(), report.transpose(self._singles.options.classes)
        pair = fitted_pair(gp, (self.names[a], self.names[b]), report)
        pair.provenance = self.provenance | {"rows": report.rows}
        return pair

    def matrix(self, x: UserValues = None) -> pd.DataFrame:
        """The signed τ of every two columns at one x; with none, averaged over the rows.

        For directed pairs the row leads the column, and the diagonal is NaN.
        """
        taus = self._table["tau"].to_numpy(float, copy=True)
        if x is not None and len(positions := self.basis.encode(x)) != 1:
            raise ValueError(f"A matrix is for one value of x, not {len(positions)}.")
        if x is not None and self._singles.is_complete:
            for place in np.flatnonzero(~np.isnan(taus)).tolist():
                taus[place] = self._singles.fitted(place)[0].mean_copula(positions).tau.item()
        elif x is not None:
            taus = self._every.taus(positions)
        values = np.diag(np.full(len(self.names), np.nan if self.lag else 1.0))
        values[self._sides[::-1]] = np.nan if self.lag else taus
        values[self._sides] = taus
        return pd.DataFrame(values, self.names, self.names)

    def mean_tau(self, x: UserValues = None) -> pd.DataFrame:
        """The mean of τ over all pairs at each x, with its 95% band; with no x, averaged over the
        rows. It keeps a change that is too faint for any one pair to show."""
        basis, curve = self.basis, self._every.mean
        functions = self._every.smoother.at(basis.support if x is None else basis.encode(x))
        functions = (basis.mass @ functions)[None] if x is None else functions
        index = pd.Index(["mean"]) if x is None else basis.as_given(basis.own_columns(x))
        return pd.DataFrame(curve.band(functions), index, ["tau", "tau_lower", "tau_upper"])

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `summary()`. No name in it will run as a formula in a spreadsheet."""
        write_csv(self._table, path)

    def __repr__(self) -> str:
        table = self._table
        verbs = {"dependent": "dependent", "varies": "vary", "differs": "differ"}
        found = [
            f"{(table[f'q_{test}'] <= 0.05).sum():,} {verb}"
            for test, verb in verbs.items()
            if f"q_{test}" in table and table[f"q_{test}"].notna().any()
        ]
        verdict = f"; at q ≤ 0.05, {', '.join(found)}" if found else ""
        adjusted = " and ".join(self.independent.adjusted)
        about = along(self.basis) + f", adjusted for {adjusted}" * bool(adjusted)
        about += f", directed at lag {self.lag}" * bool(self.lag)
        return f"Pairs({len(table):,} of {len(self.names)} columns, {about}{verdict})"

    def _repr_html_(self) -> str:
        return html_summary(repr(self), self._table.sort_values("p_dependent"))


def pairwise(
    data: UserValues,
    x: UserValues = None,
    *,
    groups: UserValues = None,
    columns: UserValues = None,
    lag: int = 0,
    **options: Any,
) -> Pairs:
    """Which pairs of columns are dependent given x, and does that change with x?

    Each margin is fitted once. A pair is given no other column, unlike the edges of a vine's later
    trees. Up to 16 columns, each pair is fitted by itself. Beyond that all are estimated at once,
    from their rank correlations, unless an option asks for their families or priors.

    Args:
        data, x, groups, columns: as in `fit`.
        lag: with 1 or more, each order of two columns is a pair: the first, so many rows earlier in
            the same group, with the second, both given x and the second's own past.
        options: those of `fit`, but for the structure of a vine. A single fit whose `q_dependent`
            is at most `alpha` gets the better of Gaussian and Frank or, with ties, the best single
            family; any other gets a Gaussian. For the full search among mixtures, which is several
            times slower, pass `select="auto"`.
    """
    for name in options.keys() & _OF_TREES:
        raise OptionError(f"{{{name}=}} shapes a vine, and plain pairs have none. Leave it out.")
    is_quick, lag = not options.keys() & _OF_A_SEARCH, check_count("lag", lag, 0)
    request = Request.of(data, x, groups, columns, options | {"max_trees": 0})
    if request.table.values.shape[1] < 2:
        raise ValueError("Pairs need two columns or more, but the data has only one to fit.")
    asked, table = replace(request.options, max_trees=None), TableFit(request)
    if lag:
        series, singles, uniforms = directed_fits(table, lag, is_quick)
        made = provenance(uniforms, asked, lag=lag, **request.changed)
        return Pairs(series, singles, None, made, lag)
    model, uniforms = table.plain()
    count = math.comb(len(uniforms.names), 2)
    with single_threaded():
        singles = SinglePairs(uniforms, asked, is_quick)
        if count <= control.FEW_PAIRS or options.keys() & _OF_SINGLE_FITS:
            singles.fit_all(asked)
        with tqdm(desc="pairs", total=count, disable=not asked.progress, leave=False) as bar:
            every = Sweep(uniforms, singles.setting.prior, singles.effects[0]).run(bar.update)
    return Pairs(model, singles, every, provenance(uniforms, asked, **request.changed))
