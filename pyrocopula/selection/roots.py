"""The choice of a C-vine's root.

The variable with the most dependence may be a common effect of others. Given it, they become
dependent, in ways that take more edges and that no family may fit. A common cause removes
dependence instead, so the strongest few are compared on what they would leave.
"""

from collections.abc import Sequence

import numpy as np

from pyrocopula.selection.screen import Features, Screen

_CANDIDATES = 8
_NEIGHBOURS = 40
_LEVEL = 1e-3  # the screen's p-value that makes two variables neighbours


def best_root(
    screen: Screen,
    features: Sequence[Features],
    p_values: np.ndarray,
    weights: np.ndarray,
    allowed: list[int],
) -> int:
    """The position of the candidate that removes the most dependence; if they tie, the strongest.

    `p_values` and `weights` are the screen's, `(columns, columns)`. The root is one of `allowed`.
    """

    def removed(root: int) -> float:
        near = np.flatnonzero(p_values[root] < _LEVEL)
        near = near[near != root]
        near = near[np.argsort(-weights[root, near], kind="stable")[:_NEIGHBOURS]]
        if len(near) < 2:
            return 0.0 if len(near) else -np.inf
        each_term = screen.correlations([features[k] for k in (root, *near)])
        return sum(explained(correlations) for correlations in each_term)

    strongest = np.argsort(-weights.sum(1)[allowed], kind="stable")[:_CANDIDATES]
    return max((allowed[k] for k in strongest), key=removed)


def explained(correlations: np.ndarray) -> float:
    """Σ (‖ρ_jk‖ − ‖ρ_jk given 0‖) over the pairs 0 < j < k, from matrices `(bins, d, d)`.

    ‖·‖ is the root mean square over the bins. A sum of sizes favours few strong edges over many
    weak ones, whereas a sum of information would be the same for every order.
    """
    root, before = correlations[:, 1:, :1], correlations[:, 1:, 1:]
    spread = np.sqrt((1 - root**2).clip(1e-4))
    after = (before - root * root.swapaxes(1, 2)) / (spread * spread.swapaxes(1, 2))
    sizes = np.sqrt(np.square([before, after]).mean(1))
    return float(np.triu(sizes[0] - sizes[1], 1).sum())
