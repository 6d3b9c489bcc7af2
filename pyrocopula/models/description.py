"""The sentences of `describe()`: a methods paragraph, made only from what a fit recorded."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyrocopula import control
from pyrocopula.checks import Name, State
from pyrocopula.covariates import Basis
from pyrocopula.models.fitted import FittedVine
from pyrocopula.models.margin import Margin

_CITATION = (
    "Reference: Kudryashova N, Amvrosiadis T, Dupuy N, Rochefort N and Onken A (2022). Parametric "
    "Copula-GP model for analyzing multidimensional neuronal and behavioral relationships. PLoS "
    "Computational Biology 18(1): e1009799. doi:10.1371/journal.pcbi.1009799"
)
_METHODS = {
    "fastkde": "semiparametric with fastkde",
    "kernel": "semiparametric with a kernel density",
    "ranks": "empirical",
    "uniform": "taken as uniform",
}
_MOST_NAMED = 6


def paragraph(made: State, names: Sequence[Name], basis: Basis, sentences: Iterable[str]) -> str:
    """What was analysed, then the `sentences`, then the settings and the citation."""
    if made.get("version", "0.1.0") == "0.1.0":
        raise ValueError(
            "This model was built by hand, or fitted by pyrocopula 0.1.0, whose method was "
            "another. Fit it again to describe it."
        )
    what = _series(names) if len(names) <= _MOST_NAMED else f"{len(names):,} variables"
    given = "" if basis.is_constant else f", as a function of {_covariates(basis)},"
    groups = f" in {made['groups']:,} groups" if made["groups"] else ""
    options = ", ".join(
        f"{name}={value:{'g' * isinstance(value, float)}}"
        for name, value in made["options"].items()
    )
    parts = [
        f"The dependence among {what}{given} was modelled on {made['rows']:,} rows{groups} with "
        f"Copula-GP (Kudryashova et al., 2022), as implemented in pyrocopula {made['version']}.",
        *sentences,
        f"Options were the defaults{f', but for {options}' * bool(options)}; the seed was "
        f"{made['seed']}.",
    ]
    return f"{' '.join(filter(None, parts))}\n\n{_CITATION}"


def of_margins(margins: Mapping[str, Margin], basis: Basis, adjusted: Sequence[str]) -> str:
    methods = _counted(_METHODS.get(m.method, m.method) for m in margins.values())
    text = (
        f"The variables ({_counted(m.kind for m in margins.values())}) were each transformed by a "
        f"marginal distribution of their own ({methods})."
    )
    if not basis.is_constant:
        varying = sum(margin.fitted.varies for margin in margins.values())
        text += f" Of these margins, {varying or 'none'} depended on {_covariates(basis)}."
    if adjusted:
        text += f" The margins, and not the copula, were adjusted for {_series(adjusted)}."
    if limited := [
        name for name, m in margins.items() if np.isfinite(m.fitted.column.limits).any()
    ]:
        text += f" Values at or past the limits of {_series(limited)} were taken as censored."
    return text


def of_vine(vine: Any) -> list[str]:
    """For a `VineModel`."""
    gp, names, table, sentences = vine.gp, vine.names, vine.edges, []
    options = vine.provenance.get("options", {})
    if factors := gp.factors:
        how = "given" if "factors" in options else "chosen by prediction of held-out rows"
        scale = ", with a shared scale for heavy tails" * bool(np.isfinite(vine.df))
        lead = "" if factors.lead is None else f", after a tree rooted at {names[factors.lead]}"
        sentences.append(
            f"Shared causes were modelled by a factor copula{scale}{lead}. Its number of factors, "
            f"{factors.count}, was {how}."
        )
    if options.get("max_trees") == 0 or len(names) < 2:
        return [*sentences, "No pair was given a copula of its own."]
    count, shrunk = len(names) * (len(names) - 1) // 2, len(gp.edges) - len(table)
    rule = (
        "were given a copula with no screening"
        if "mixture" in options or options.get("alpha") == 1
        else f"were dependent at a false discovery rate of {_level(options)} within each tree"
    )
    sentences.append(
        f"{'What they left was' if factors else 'The copula was'} decomposed into a vine. Of its "
        f"{count:,} edges, {len(table):,} {rule}"
        + f"; {shrunk:,} weaker ones were kept for prediction, and shrunk" * bool(shrunk)
        + "."
    )
    return sentences + (of_copulas(gp, options, table) if len(table) else [])


def of_copulas(gp: FittedVine, options: State, table: pd.DataFrame) -> list[str]:
    """For the fitted pairs that are the rows of the `table`."""
    how = "was fixed in advance" if "mixture" in options else "was selected by WAIC"
    curves = sum(any(latent.varies for latent in edge.latents) for edge in gp.declared.values())
    is_fitted = table["mixture"].ne("independence").any()
    engine = "stochastic" if options.get("engine") == "svi" else "natural-gradient"
    names = table["mixture"].iloc[0] if len(table) == 1 else _counted(table["mixture"])
    text = "The copula was left as independence."
    if is_fitted:
        text = f"The mixture of copula families {how} ({names}), and fitted by {engine} "
        text += "variational inference."
    if is_fitted and not gp.basis.is_constant:
        text += (
            " Parameters had Gaussian-process priors, and their marginal likelihood favoured a "
            f"curve over a constant in {curves:,} of {_number(len(gp.declared), 'pair')}."
        )
    if any(report.has_ties for report in gp.reports.values()):
        text += " Ties entered by the exact probability of their intervals."
    if unfinished := sum(not gp.reports[pair].converged for pair in gp.declared):
        text += f" The fit of {_number(unfinished, 'pair')} did not converge."
    return [text, of_rows(options, table), of_tests(table, _level(options))]


def of_rows(options: State, table: pd.DataFrame) -> str:
    if not len(worth := table["effective_rows"].dropna()):
        return ""
    how = "Rows were weighted by their design effect, which was estimated from "
    how += (
        "their groups alone" if options.get("serial") == "False" else "their order and any groups"
    )
    median = " (the median over pairs)" * (len(worth) > 1)
    return f"{how}; they were worth {worth.median():,.0f} independent rows{median}."


def of_tests(table: pd.DataFrame, level: float) -> str:
    """With q-values, how many pairs each test found; else the one pair's p-values."""
    findings = {
        "dependent": "dependence",
        "varies": "change along x",
        "differs": "a difference between labels",
    }
    results = []
    for test, finding in findings.items():
        if f"p_{test}" not in table or table[f"p_{test}"].isna().all():
            continue
        if f"q_{test}" in table:
            results.append(f"{finding} in {_number((table[f'q_{test}'] <= level).sum(), 'pair')}")
        else:
            results.append(f"{p_value(table[f'p_{test}'].iloc[0])} for {finding}")
    if not results:
        return ""
    is_many = "q_dependent" in table
    found = (
        f"At a false discovery rate of {level}, the tests found" if is_many else "The tests gave"
    )
    flips = " Change was tested on the scores, by flipping the signs of independent blocks of rows."
    return f"{found} {_series(results)}.{flips * (len(results) > 1)}"


def p_value(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def _level(options: State) -> float:
    return options.get("alpha", control.ALPHA)


def _covariates(basis: Basis) -> str:
    return basis.label if len(basis.terms) > 1 else _series(basis.names)


def _number(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def _counted(labels: Iterable[str]) -> str:
    counts = Counter(labels).most_common()
    rest = sum(count for _, count in counts[_MOST_NAMED:])
    named = [f"{count:,} {label}" for label, count in counts[:_MOST_NAMED]]
    return ", ".join(named + [f"{rest:,} other"] * bool(rest))


def _series(items: Sequence[object]) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last
