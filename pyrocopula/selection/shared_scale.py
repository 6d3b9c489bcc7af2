"""The degrees of freedom of the scale that a table's columns share."""

from collections.abc import Callable

import numpy as np
import torch

from pyrocopula.distributions import IndependenceCopula, VineStructure
from pyrocopula.distributions.factor_edges import FactorEdges
from pyrocopula.distributions.factors import Roots
from pyrocopula.distributions.plan import compile_plan
from pyrocopula.groups import standard_error
from pyrocopula.inference.factor_rows import FactorRows

_DEGREES = (None, 70.0, 50.0, 35.0, 25.0, 18.0, 13.0, 9.0, 6.5, 5.0, 4.0, 3.0)
# So many cells, in no fewer rows, are enough to judge by.
_CELLS, _FEWEST_ROWS = 150_000, 300


def likeliest_df(
    rows: FactorRows, loadings_at: Callable[[np.ndarray], np.ndarray], is_required: bool
) -> float | None:
    """It moves from the rows' present value while that gains a standard error. Having a scale at
    all must gain two, unless one `is_required`."""
    data, width = rows.data, len(rows.data.names)
    some = np.sort(
        np.random.default_rng(0).permutation(len(data))[: max(_FEWEST_ROWS, _CELLS // width)]
    )
    loadings = torch.from_numpy(loadings_at(data.positions[some]))
    plan = compile_plan(VineStructure.cvine(range(width)), ())

    def logs(df: float | None) -> np.ndarray:
        roots = Roots(loadings, None if df is None else loadings.new_tensor(df))
        edges = FactorEdges(plan, lambda _: IndependenceCopula(), roots, is_rough=True)
        return edges.log_density(rows.cells(some, df)).numpy()

    first = int(is_required)
    place = max(first, _DEGREES.index(rows.df))
    best = logs(_DEGREES[place])
    for way in (1, -1):
        while first <= place + way < len(_DEGREES):
            gain, errors = logs(_DEGREES[place + way]) - best, 1 if place and place + way else 2
            # Heavier tails must show themselves to be taken up, and to be kept.
            if gain.mean() < way * errors * standard_error(gain, None):
                break
            place, best = place + way, best + gain
    return _DEGREES[place]
