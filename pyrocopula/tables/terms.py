"""Turn a table of covariates, and the formulas that name them, into bases."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyrocopula.checks import UserValues
from pyrocopula.covariates import Basis, infer_basis
from pyrocopula.covariates.basis import MAX_GRID_NODES, Constant
from pyrocopula.covariates.terms import Deviations, Sum
from pyrocopula.errors import OptionError
from pyrocopula.selection.options import FitOptions
from pyrocopula.tables.formula import TermSpec, parse_terms

# Nodes along each axis of a sum's later terms, by their number of axes; and for all of `by=`.
_LATER_NODES = {1: 64, 2: 24}
_DEVIATION_NODES = 768


def bases(
    x: UserValues, terms: UserValues, adjust: UserValues, options: FitOptions
) -> tuple[Basis, Basis]:
    """The basis of the copula, and that of the margins, which begins with the same terms.

    With a formula in `terms` or `adjust`, x is a table that holds their columns.
    """
    terms = implied_terms(x) if terms is None else terms
    if terms is None:
        return (basis := options.basis(x)), basis
    if not isinstance(x, pd.DataFrame):
        raise OptionError("{terms=} names columns of x, so x must be a DataFrame or a dict.")
    x = x.rename(columns=str)
    own, others = (parse_terms(text, list(x)) if text else [] for text in (terms, adjust))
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
    _add_terms(parts, others, x, options.grid_size)
    return inner, _summed(parts, x) if others else inner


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
    quoted = [spec.label.replace('"', '""') for spec in specs]
    return " + ".join(
        f's("{name}")' if spec.label in spec.columns else spec.label
        for spec, name in zip(specs, quoted, strict=True)
    )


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
