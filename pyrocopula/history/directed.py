"""The first column of a directed pair: a's earlier value, given x and the past of b."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pyrocopula.data import Ends
from pyrocopula.history.fit import PastSearch
from pyrocopula.history.memory import lags_of, spread_slopes
from pyrocopula.history.tape import Tape
from pyrocopula.inference.ridge import shrunk_slopes


def _earlier(values: np.ndarray, lag: int, tape: Tape) -> np.ndarray:
    """Each row's values so many steps before; NaN where there are none."""
    both = np.stack([np.nan_to_num(values), ~np.isnan(values)], -1)
    for _ in range(lag):
        both = tape.decayed(both, 0)
    return np.where(both[..., 1] > 0, both[..., 0], np.nan)


def earlier_given_past(
    search: PastSearch, pairs: Sequence[tuple[int, int]], lag: int
) -> list[Ends]:
    """For each pair (a, b), the uniforms of a, `lag` rows earlier, given the past of b.

    b's own margin takes out its past too. So a test of the two is wrong only by the product of
    their errors, and a regression on normal scores is enough here.
    """
    z, tape, waves, memory = search.scores, search.tape(), search.waves, search.memory
    lags = lags_of(z, memory.persistence, memory.mixing, tape)
    earlier = _earlier(z, lag, tape)
    lower, upper = (_earlier(e, lag, tape) for e in search.score_ends())
    beside = np.nan_to_num([earlier, _earlier(earlier, 1, tape)])
    found = []
    for a, b in pairs:
        same_time = beside[..., b].T
        blocks = [*lags.blocks(b, waves), same_time, same_time[:, :1] * waves]
        expected = np.hstack(blocks) @ shrunk_slopes(blocks, earlier[:, a])[0]
        if (upper[:, a] > lower[:, a]).any():
            spread = np.sqrt(max(0.05, 1 - np.var(expected)))
            found.append(
                (ndtr((lower[:, a] - expected) / spread), ndtr((upper[:, a] - expected) / spread))
            )
            continue
        left = earlier[:, a] - expected
        left *= np.exp(-waves @ spread_slopes([waves], np.abs(left)))
        u = pd.Series(left).rank().to_numpy() / (1 + np.count_nonzero(~np.isnan(left)))
        found.append((u, u))
    return found
