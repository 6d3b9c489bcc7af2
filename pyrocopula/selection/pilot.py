"""Refit the margins of strongly dependent columns together, before their copula is chosen.

Where two columns share nearly all their noise, the margins' errors are most of what is left. Those
follow x, so the copula would seem to change, and to have heavier tails than it has.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from pyrocopula import control
from pyrocopula.checks import State
from pyrocopula.data import Data, Ends, side_by_side
from pyrocopula.errors import CopulaWarning
from pyrocopula.inference.problems import checked_results
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.margins.together import Alone, Together
from pyrocopula.selection.edge import EdgeJob
from pyrocopula.selection.growth import VineSearch
from pyrocopula.selection.options import FitOptions


def piloted(
    margins: Sequence[FittedMargin],
    alone: Sequence[Alone | None],
    rows: Data,
    uniforms: Data,
    options: FitOptions,
) -> tuple[dict[int, FittedMargin], Data]:
    """The margins that were refitted, and the uniforms with their new, left-out intervals.

    Each group of such columns gets one tree of elliptical copulas. `rows` holds y.
    """
    refitted, ends = dict[int, FittedMargin](), dict[int, Ends]()
    plain = FitOptions(
        families=("gaussian", "student"),
        max_elements=1,
        structure="rvine",
        max_trees=1,
        factors=0,
        shrink=False,
        device=options.device,
    )
    for group in _close_groups(uniforms, [m.column.is_derived for m in margins]):
        if not any(margins[k].latents for k in group):
            continue
        with warnings.catch_warnings(action="ignore", category=CopulaWarning):
            own = uniforms.of_columns(group)
            vine, reports = VineSearch(own.names, own.basis, plain).run(own, _run_here)
        effect = max((report.effect for report in reports.values()), default=1.0)
        parts = [margins[k] for k in group], [alone[k] for k in group]
        together = Together.of(*parts, vine, rows.of_columns(group), effect)
        if together is not None and together.fit({}):
            found = together.result()[0]
            refitted |= {group[k]: margin for k, margin in found.items()}
            ends |= {group[k]: both for k, both in together.left_out(found).items()}
    if not ends:
        return {}, uniforms
    lower, upper = side_by_side([ends.get(k) or uniforms.column(k) for k in range(len(margins))])
    return refitted, replace(uniforms, lower=lower, upper=upper)


def _close_groups(uniforms: Data, are_derived: Sequence[bool]) -> list[list[int]]:
    z = np.nan_to_num(
        ndtri(((uniforms.lower + uniforms.upper) / 2).clip(1e-6, 1 - 1e-6), dtype=np.float32)
    )
    z = z * ~np.array(are_derived)
    squares = (z * z).T @ (z != 0) if not uniforms.is_complete.all() else (z * z).sum(0)[:, None]
    is_close = np.square(z.T @ z) > control.CLOSE**2 * squares * squares.T
    labels = connected_components(is_close, directed=False)[1]
    return [np.flatnonzero(labels == k).tolist() for k in np.flatnonzero(np.bincount(labels) > 1)]


def _run_here(_: int, jobs: Mapping[str, EdgeJob]) -> list[State]:
    return checked_results(EdgeJob.run(list(jobs.values()))) if jobs else []
