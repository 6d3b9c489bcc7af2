"""Bayesian linear regression, in which the evidence sets each block of slopes' prior variance."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pyrocopula import control

# Of a slope, in units of the noise's. A smooth series has tiny noise, and so large ones.
_VARIANCES = np.geomspace(1e-4, 1e4, 9)


def shrunk_slopes(blocks: Sequence[np.ndarray], target: np.ndarray) -> tuple[np.ndarray, float]:
    """The slopes of `target`, `(n,)`, on the blocks' columns; and their log Bayes factor against
    none. A block that does not earn its price has slopes of 0. Rows with a NaN target are unused.
    """
    seen = ~np.isnan(target)
    features, target = np.hstack(blocks)[seen], target[seen]
    gram, shift, total = features.T @ features, features.T @ target, target @ target + 1e-300
    widths = [block.shape[1] for block in blocks]

    def fitted(variances: np.ndarray) -> tuple[float, np.ndarray]:
        scales = np.sqrt(variances).repeat(widths)
        slopes, used = np.zeros(len(scales)), np.flatnonzero(scales)
        if not len(used):
            return 0.0, slopes
        own = scales[used]
        factor = cho_factor(gram[np.ix_(used, used)] * own * own[:, None] + np.eye(len(own)))
        slopes[used] = own * cho_solve(factor, own * shift[used])
        left = max(1 - slopes @ shift / total, 1e-12)
        evidence = -len(target) / 2 * np.log(left) - np.log(factor[0].diagonal()).sum()
        return float(evidence - control.BLOCK_PRICE * np.count_nonzero(variances)), slopes

    variances = np.zeros(len(blocks))
    best = fitted(variances)
    for block in [*np.flatnonzero(widths)] * 2:
        for variance in (0, *_VARIANCES):
            tried = np.where(np.arange(len(blocks)) == block, variance, variances)
            if (found := fitted(tried))[0] > best[0]:
                best, variances = found, tried
    return best[1], best[0]
