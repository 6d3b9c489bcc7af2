"""`pairwise(lag=)`: which column leads which, and by how many bits."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd

from pyrocopula.api.single_pairs import SinglePairs
from pyrocopula.api.table import TableFit
from pyrocopula.data import Data, side_by_side
from pyrocopula.history.directed import earlier_given_past
from pyrocopula.isolation import single_threaded
from pyrocopula.memory import check_room
from pyrocopula.models.series import SeriesModel


def directed_fits(
    table: TableFit, lag: int, is_quick: bool
) -> tuple[SeriesModel, SinglePairs, Data]:
    """The margins, each given its own past; every ordered pair's fit; and the uniforms."""
    rows, width = table.shape
    check_room(rows * width, width)
    model, uniforms, search = table.with_history(shares=False)
    search.check_lag(lag)
    pairs = list(permutations(range(width), 2))
    with single_threaded():
        columns = [*map(uniforms.column, range(width)), *earlier_given_past(search, pairs, lag)]
        lower, upper = side_by_side(columns)
        names = (*uniforms.names, *(uniforms.names[a] for a, _ in pairs))
        leverages = pd.Series(uniforms.leverages).reindex(range(len(names))).to_numpy()
        data = replace(
            uniforms, lower=lower, upper=upper, names=names, leverages=leverages, blurs=None
        )
        sides = width + np.arange(len(pairs)), np.array([b for _, b in pairs])
        singles = SinglePairs(data, table.options, is_quick, sides)
        singles.fit_all(table.options)
    return model, singles, uniforms
