"""Turn a table of covariates, and the formulas that name them, into bases."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyrocopula.checks import UserValues
from pyrocopula.covariates import Basis, infer_basis
from pyrocopula.covariates.basis import MAX_GRID_NODES, Constant, broadcast_table
from pyrocopula.covariates.terms import Deviations, Sum
from pyrocopula.errors import Message, OptionError, warn
from pyrocopula.selection.options import FitOptions
from pyrocopula.tables.formula import TermSpec, parse_terms
from pyrocopula.tables.names import matching_columns

# Nodes along each axis of a sum's later terms, by their number of axes; and for all of `by=`.
_LATER_NODES = {1: 64, 2: 24}
_DEVIATION_NODES = 768
# How x goes with the adjusted covariates is learnt from so many rows, which the model keeps.
_ADJUSTED_ROWS = 10_000


def bases(
    x: UserValues, terms: UserValues, adjust: UserValues, options: FitOptions
) -> tuple[Basis, Basis]:
    """The basis of the copula, and that of the margins, which begins with the same terms.

    With a formula in `terms` or `adjust`, x is a table that holds their columns.
    """
    terms = implied_terms(x) if terms is None else terms
    if terms is None:
        return (basis := options.basis(x)), basis
    x = x.rename(columns=str)
    own, others = (checked_terms(text, list(x)) for text in (terms, adjust))
    if options.period is not None:
        if len(own) != 1 or own[0].period is not None or len(own[0].columns) > 1:
            raise OptionError(
                "{period=} does not say which term is cyclic. Write s(angle, period=360) instead."
            )
        own = [replace(own[0], period=options.period)]
    x = x.astype({spec.by: "category" for spec in (*own, *others) if spec.by})
    parts: dict[str, Basis] = {}
    _add_terms(parts, own, x, options.grid_size)
    inner = _summed(parts, x)
    known = set(parts)
    _add_terms(parts, others, x, options.grid_size)
    if known:
        _add_interactions(parts, [term for label, term in parts.items() if label not in known], x)
    wider = _summed(parts, x) if others else inner
    if isinstance(wider, Sum) and wider is not inner:
        wider.observe(wider.encode(x), most=_ADJUSTED_ROWS)
    return inner, wider


def named_columns(x: UserValues, terms: UserValues) -> UserValues:
    """x, with a dict as a table; and with `terms`, only the columns that they name."""
    x = broadcast_table(x) if isinstance(x, Mapping) else x
    if terms is None:
        return x
    if not isinstance(x, pd.DataFrame | pd.Series):
        raise OptionError("{terms=} names columns of x, so x must be a DataFrame or a dict.")
    x = pd.DataFrame(x).rename(columns=str)
    if not (names := columns_of(checked_terms(terms, list(x)))):
        raise OptionError("{terms=} is empty. Name a column of x, or leave both out.")
    return x[names]


def checked_terms(text: UserValues, columns: Sequence[str]) -> list[TermSpec]:
    if text is not None and not isinstance(text, str | list | tuple | pd.Index):
        raise OptionError(
            "{terms=} and {adjust=} take a formula or a list of columns' names, not values "
            "({}). Make those a column of the data, or pass x=dict(a=a, b=b), terms='a' and "
            "adjust='b'.",
            type(text).__name__,
        )
    return [] if text is None or not len(text) else parse_terms(text, columns)


def columns_of(specs: Sequence[TermSpec]) -> list[str]:
    names = (name for spec in specs for name in (*spec.columns, spec.by) if name is not None)
    return list(dict.fromkeys(names))


def is_formula(text: object, columns: Sequence[object]) -> bool:
    """A column with that very name wins."""
    is_text = isinstance(text, str) and bool(re.search(r"\+|^\s*s\s*\(", text))
    return is_text and not matching_columns(text, columns)


def implied_terms(x: UserValues) -> str | None:
    """For a table that is no surface: a curve for each label, or a sum of three columns or more."""
    if not isinstance(x, pd.DataFrame) or x.shape[1] < 2:
        return None
    names = list(map(str, x.columns))
    if len(names) > 2:
        return formula([TermSpec((name,)) for name in names])
    for (curve, by), dtype in zip((names, names[::-1]), x.dtypes.iloc[::-1], strict=True):
        is_text = pd.api.types.infer_dtype(x.iloc[:, names.index(by)]) == "string"
        if is_text or isinstance(dtype, pd.CategoricalDtype):
            return TermSpec((curve,), by).label
    return None


def formula(specs: list[TermSpec]) -> str:
    """Text that `parse_terms` reads back as these terms."""
    texts = []
    for spec in specs:
        needs_quotes = spec.label in spec.columns and not re.fullmatch(r"[\w.]+", spec.label)
        texts.append(
            's("{}")'.format(spec.label.replace('"', '""')) if needs_quotes else spec.label
        )
    return " + ".join(texts)


def _add_terms(
    parts: dict[str, Basis], specs: list[TermSpec], x: pd.DataFrame, grid_size: int | None
) -> None:
    """`by=` stands for three terms: the shared curve, each label's offset, and its deviation."""

    def term(columns: tuple[str, ...], period: float | None, size: int | None) -> Basis:
        basis = infer_basis(x[list(columns)], period=period, grid_size=size)
        # In a sum, a label that the fit has not seen has a node of its own.
        return replace(basis, shape=(basis.size + 1,)) if basis.is_labels and is_sum else basis

    is_sum = bool(parts) or len(specs) > 1 or any(spec.by for spec in specs)
    for spec in specs:
        axes = len(spec.columns)
        later = _LATER_NODES[axes] if parts or (is_sum and axes > 1) else None
        made = [term(spec.columns, spec.period, grid_size or later)]
        if spec.by is not None:
            labels = term((spec.by,), None, None)
            nodes = int(np.clip((_DEVIATION_NODES / labels.size) ** (1 / axes), 4, 48))
            curve = term(spec.columns, spec.period, min(nodes, grid_size or nodes))
            made += [labels, Deviations(parts=(curve, labels))]
        for basis in made:
            parts.setdefault(basis.label, basis)


def _add_interactions(parts: dict[str, Basis], adjusted: list[Basis], x: pd.DataFrame) -> None:
    """The curve along x's first term may differ with each adjusted covariate, as with `by=`."""

    def on_nodes(term: Basis, nodes: float) -> Basis:
        size = int(np.clip(nodes ** (1 / max(1, term.axes)), 4, 48))
        period = getattr(term, "period", None)
        return infer_basis(x[list(term.names)], period=period, grid_size=size)

    first = next(iter(parts.values()))
    adjusted = [t for t in adjusted if t.copies == 1 and not set(t.names) & set(first.names)]
    for term in adjusted:
        curve, by = (term, first) if first.is_labels else (first, term)
        by = on_nodes(by, 0)
        basis = Deviations(parts=(on_nodes(curve, _DEVIATION_NODES / len(adjusted) / by.size), by))
        if sum(own.size for own in parts.values()) + basis.size <= MAX_GRID_NODES // 2:
            parts.setdefault(basis.label, basis)
        else:
            template = (
                "The margins have no room for {} to change the tuning along {}, so it only adds to "
                "it. If it does change it, columns can look dependent: use a smaller {grid_size}."
            )
            warn(Message(template, term.label, first.label))


def _summed(parts: dict[str, Basis], x: pd.DataFrame) -> Basis:
    if len(parts) < 2:
        return next(iter(parts.values()), Constant())
    basis = Sum(parts=tuple(parts.values()))
    if basis.size > MAX_GRID_NODES:
        raise OptionError(
            "These terms need {:,} grid nodes, and the limit is {:,}. Use fewer terms or labels, "
            "or a smaller {grid_size}.",
            basis.size,
            MAX_GRID_NODES,
        )
    basis.observe(basis.encode(x))
    return basis
