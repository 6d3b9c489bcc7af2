"""Which of a table's margins, or of a vine's edges, follow x: judged together.

Among many that x does not move, a few show a curve by chance, and each would count as information.
So the share of them that follow x is unknown, may be zero, and is integrated out.
"""

import numpy as np
from scipy.special import logsumexp

# With these odds, one alone has about the prior of any curve.
_SHARES, _PRIOR = np.array([1e-300, 0.05, 0.2, 0.6, 1 - 1e-9]), np.array([4, 1, 1, 1, 1]) / 8
SURE = 15.0
"""A log Bayes factor that stands out among a hundred thousand."""


def follow_x(log_factors: np.ndarray) -> np.ndarray:
    """Whether each more likely does than not, from its log Bayes factor `(d,)`."""
    follows, flat = np.log(_SHARES) + log_factors[:, None].clip(max=600), np.log1p(-_SHARES)
    each = np.logaddexp(follows, flat)
    others = np.log(_PRIOR) + each.sum(0) - each
    return logsumexp(others + follows, axis=1) > logsumexp(others + flat, axis=1)
