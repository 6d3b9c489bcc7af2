"""`pairwise`: every plain pair of a table's columns, with its τ and its tests."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from pyrocopula.api.copulas import provenance
from pyrocopula.api.scores import checked_table, fit_with_uniforms
from pyrocopula.api.table import fit_options
from pyrocopula.checks import Name, State, UserValues, find_variable
from pyrocopula.data import Data
from pyrocopula.errors import Message, OptionError, warn
from pyrocopula.gp.latents import follow_fits
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.tau import MixtureTau
from pyrocopula.isolation import single_threaded
from pyrocopula.models.display import along, html_summary
from pyrocopula.models.joint import JointModel
from pyrocopula.models.pair import PairModel, fitted_pair
from pyrocopula.scheduling.schedule import Scheduler
from pyrocopula.selection.edge import EdgeJob
from pyrocopula.selection.options import FitOptions
from pyrocopula.selection.report import Report
from pyrocopula.selection.screen import Screen
from pyrocopula.selection.significance import q_values, tested_columns, warn_of_few_groups
from pyrocopula.selection.task import Screened, Setting, leverages_of
from pyrocopula.tables.names import write_csv

_OF_TREES = ("factors", "shared_scale", "structure", "order", "weight", "max_trees", "shrink")
# Their scores are nearly rank correlations, so they get τ about right even where they fit badly.
_FOR_TAU = ("gaussian", "frank")
_DRAWS = 1000
_MOST_POSITIONS = 128


class Pairs:
    """Every plain pair of a table's columns. `pairwise` makes one.

    Attributes:
        names: the columns.
        independent: the `JointModel` of the margins alone. Its `intervals` are the pairs' data.
        margins: each column's `Margin`, by name.
        provenance: as a model's.
    """

    def __init__(
        self,
        independent: JointModel,
        fits: Mapping[tuple[int, int], State],
        options: FitOptions,
        made: State,
    ) -> None:
        self.independent, self.margins, self.names = (
            independent,
            independent.margins,
            independent.names,
        )
        self.basis, self.provenance = independent.vine.basis, made
        self._fits, self._classes = dict(fits), options.classes

    def summary(self) -> pd.DataFrame:
        """A row for each pair, in the order of the columns.

        `tau` is Kendall's τ at a given x, averaged over the rows' x, between the ends of its 95%
        interval. `p_dependent`, `p_varies` and `p_differs` are as in `PairModel.summary`. Each has
        a q-value: the least false discovery rate, among all the pairs, at which it is declared.
        """
        rows = []
        for a, b in combinations(range(len(self.names)), 2):
            rows.append({"first": self.names[a], "second": self.names[b]})
            if fit := self._fits.get((a, b)):
                rows[-1] |= fit["summary"] | fit["report"]["tests"]
        taus = ["tau", "tau_lower", "tau_upper"]
        columns = ["first", "second", *taus, *tested_columns(self.basis, True), "mixture"]
        return pd.DataFrame(rows, columns=[*columns, "rows", "effective_rows"])

    def pair(self, first: Name, second: Name) -> PairModel:
        """That pair's model. Swapping the names transposes it."""
        a, b = find_variable(first, self.names), find_variable(second, self.names)
        if a == b:
            raise ValueError(f"A pair has two different columns, but both are {first!r}.")
        if (fit := self._fits.get((min(a, b), max(a, b)))) is None:
            raise ValueError(f"{first!r} and {second!r} share too few rows, and were not fitted.")
        gp, report = self._mixture(fit), Report.from_state(fit["report"])
        if a > b:
            gp, report = gp.transpose(), report.transpose(self._classes)
        pair = fitted_pair(gp, (self.names[a], self.names[b]), report)
        pair.provenance = self.provenance | {"rows": report.rows}
        return pair

    def matrix(self, x: UserValues = None) -> pd.DataFrame:
        """The signed τ of every two columns at one x; with none, averaged over the rows."""
        positions = None if x is None else self.basis.encode(x)
        if positions is not None and len(positions) != 1:
            raise ValueError(f"A matrix is for one value of x, not {len(positions)}.")
        values = np.where(np.eye(len(self.names)), 1.0, np.nan)
        for (a, b), fit in self._fits.items():
            values[a, b] = values[b, a] = (
                fit["summary"]["tau"]
                if positions is None
                else self._mixture(fit).mean_copula(positions).tau.item()
            )
        return pd.DataFrame(values, self.names, self.names)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `summary()`. No name in it will run as a formula in a spreadsheet."""
        write_csv(self.summary(), path)

    def _mixture(self, fit: State) -> MixtureGP:
        # Each pair has a basis of its own, which learns from it how curves fade beyond the range.
        gp = MixtureGP.from_state(fit["gp"], copy.deepcopy(self.basis), self._classes)
        follow_fits(gp.basis, [gp])
        return gp

    def __repr__(self) -> str:
        table = self.summary()
        found = [
            f"{(table[f'q_{test}'] <= 0.05).sum():,} {verb}"
            for test, verb in (
                ("dependent", "dependent"),
                ("varies", "vary"),
                ("differs", "differ"),
            )
            if f"q_{test}" in table and table[f"q_{test}"].notna().any()
        ]
        verdict = f"; at q ≤ 0.05, {', '.join(found)}" if found else ""
        adjusted = " and ".join(self.independent.adjusted)
        about = along(self.basis) + f", adjusted for {adjusted}" * bool(adjusted)
        return f"Pairs({len(table):,} of {len(self.names)} columns, {about}{verdict})"

    def _repr_html_(self) -> str:
        return html_summary(repr(self), self.summary().sort_values("p_dependent"))


def pairwise(
    data: UserValues,
    x: UserValues = None,
    *,
    groups: UserValues = None,
    columns: UserValues = None,
    **options: Any,
) -> Pairs:
    """Which pairs of columns are dependent given x, and does that change with x?

    Each margin is fitted once. Then every pair is tested and fitted by itself, in parallel, and is
    given no other column, unlike the edges of a vine's later trees.

    Args:
        data, x, groups, columns: as in `fit`.
        options: those of `fit`, but for the structure of a vine. A pair whose `q_dependent` is at
            most `alpha` gets the better of Gaussian and Frank or, with ties, the best single
            family; any other gets a Gaussian. For the full search among mixtures, which is several
            times slower, pass `select="auto"`.
    """
    for name in options.keys() & _OF_TREES:
        raise OptionError(f"{{{name}=}} shapes a vine, and plain pairs have none. Leave it out.")
    asked = fit_options({k: v for k, v in options.items() if k != "bin_size"})
    table, options = checked_table(data, x, groups, columns, options)
    if table.values.shape[1] < 2:
        raise ValueError("Pairs need two columns or more, but the data has only one to fit.")
    model, uniforms = fit_with_uniforms(table, options | {"max_trees": 0})
    is_quick = not options.keys() & {"select", "mixture", "max_elements"}
    with single_threaded():
        fits = _fit_all(uniforms, asked, is_quick)
    made = provenance(uniforms, replace(asked, terms=table.terms or None, adjust=table.adjust))
    return Pairs(model, fits, asked, made)


class _PairJob(EdgeJob):
    def result(self, gp: MixtureGP, report: Report) -> State:
        summary = _mean_tau(gp, report, self) | {"mixture": gp.name, "rows": report.rows}
        summary["effective_rows"] = report.effective_rows
        return super().result(gp, report) | {"summary": summary}


def _mean_tau(gp: MixtureGP, report: Report, job: EdgeJob) -> dict[str, float]:
    """The average of τ over p(x), and its 95% interval."""
    basis, numbers = job.setting.basis, np.zeros(3)
    is_few = len(basis.mass) <= _MOST_POSITIONS
    positions, mass = (basis.support, basis.mass) if is_few else (basis.long_run(), None)
    if gp.latents:
        drawn = gp.posterior.draws(_DRAWS, np.random.default_rng(job.options.seed))
        grids = map(torch.vstack, zip(gp.posterior.mean(), drawn, strict=True))
        latents = list(map(gp.basis.stencil(positions), grids))
        tau = np.average(MixtureTau(gp.elements, latents)(latents), axis=1, weights=mass)
        numbers = np.array([tau[0], *np.quantile(tau[1:], [0.025, 0.975])])
        numbers = (numbers + np.array([0, -report.leeway[0], report.leeway[1]])).clip(-1, 1)
    return dict(zip(("tau", "tau_lower", "tau_upper"), numbers.tolist(), strict=True))


def _fit_all(data: Data, options: FitOptions, is_quick: bool) -> dict[tuple[int, int], State]:
    """The result of each pair's job, with q-values among its tests."""
    names, screen = data.names, Screen(data)
    columns = [data.column(k) for k in range(len(names))]
    first, second = np.triu_indices(len(names), 1)
    verdicts = screen.test([screen.features(*ends) for ends in columns], first, second)
    setting = Setting.of(data, options.prior(data.basis), options)
    tied = plain = replace(options, max_elements=1) if is_quick else options
    if is_quick and options.families is None:
        plain = replace(tied, families=_FOR_TAU)
    have_passed = (q_values(verdicts.p_values) <= options.level) | (options.elements is not None)
    jobs, short = {}, []
    warn_of_few_groups(data.timeline)
    for k, (a, b) in enumerate(combinations(range(len(names)), 2)):
        verdict = Screened.of(verdicts, k), bool(have_passed[k])
        own = plain if all(lower is upper for lower, upper in (columns[a], columns[b])) else tied
        job = _PairJob(
            setting,
            (columns[a], columns[b]),
            own.for_edge((0, 1)),
            *verdict,
            None,
            True,
            leverages_of(data, (a, b)),
        )
        if shortage := job.shortage():
            short.append(f"{names[a]!r} and {names[b]!r} ({shortage})")
        else:
            jobs[a, b] = job
    if short:
        others = f", nor are {len(short) - 1} more" * (len(short) > 1)
        warn(f"The pair {short[0]} is not fitted{others}. Remove the columns with the most gaps.")
    labelled = {f"The pair {names[a]!r} and {names[b]!r}": job for (a, b), job in jobs.items()}
    hidden = not options.progress
    bar = tqdm(desc="pairs", total=len(jobs), disable=hidden, leave=False, smoothing=0)
    with bar, Scheduler(options) as scheduler:
        results = scheduler.run(labelled, bar.update)
    reports = dict(zip(labelled, (result["report"] for result in results), strict=True))
    tests = [report["tests"] for report in reports.values()]
    for name in tested_columns(data.basis, False):
        found = q_values(np.array([each.get(name, np.nan) for each in tests]))
        for each, q in zip(tests, found.tolist(), strict=True):
            each[f"q{name[1:]}"] = q
    if unfinished := [label for label, report in reports.items() if not report["converged"]]:
        others = f", nor have {len(unfinished) - 1} more" * (len(unfinished) > 1)
        warn(Message("{} has not converged{}. Raise {max_steps}.", unfinished[0], others))
    return dict(zip(jobs, results, strict=True))
