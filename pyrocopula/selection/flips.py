"""The sign-flip test of `significance` for many pairs at once, with no flips drawn.

Under random signs ε, the statistic εᵀAε has the mean tr A. With Ã for A less its diagonal, its
variance is 2 tr Ã² and its third cumulant 8 tr Ã³. A shifted χ² with those three gives its tail,
and errs on the safe side far out, since the signs are bounded.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc
from torch import Tensor

# A sum over thousands of pairs has so little spread that slight dependence between units would
# count as a finding. So it is given that of a χ² with these degrees of freedom, at least.
_MOST_FREEDOM = 100


def p_of_sums(sums: Tensor, expected: Tensor, subsets: Sequence[np.ndarray]) -> np.ndarray:
    """For the units' sums along some functions, `(pairs, units, m)`, and each subset of those
    functions: `(subsets, pairs)`. `expected`, `(pairs, m)`, is the least variance of a total."""
    found = sums.square().sum(1)
    sums = sums / found.mean(1).sqrt().clamp_min(1e-20)[:, None, None]
    # Counts that never coincide have tiny scores of one sign, which only look sure.
    totals = sums.sum(1).square() * found / found.maximum(expected).clamp_min(1e-30)
    p_values = []
    for subset in subsets:
        own = sums[..., subset]
        gram, diagonal = own.mT @ own, own.square().sum(2)
        through = ((own @ gram) * own).sum(2)
        second = gram.square().sum((1, 2)) - diagonal.square().sum(1)
        third = ((gram @ gram) * gram).sum((1, 2)) + (
            diagonal * (2 * diagonal**2 - 3 * through)
        ).sum(1)
        p_values.append(
            _tail(totals[:, subset].sum(1) - diagonal.sum(1), second, third, diagonal.sum(1))
        )
    return np.array(p_values)


def p_of_gram(gram: Tensor) -> np.ndarray:
    """For A itself, `(units, units)`."""
    off, mean = gram - gram.diagonal().diag(), gram.trace()
    second, third = off.square().sum().maximum(mean**2 / _MOST_FREEDOM), (off @ off @ off).trace()
    return _tail(off.sum(), second, third.maximum(second**2 / mean), mean)


def _tail(excess: Tensor, second: Tensor, third: Tensor, mean: Tensor) -> np.ndarray:
    """`second` and `third` are tr Ã² and tr Ã³."""
    is_informative = (second > 1e-6 * mean**2).numpy()
    second = second.double().clamp_min(1e-300)
    scale = (third / second).maximum(second.sqrt() / 30)
    freedom = second / scale**2
    tail = chdtrc(freedom.numpy(), (freedom + excess / scale).clamp_min(0).numpy())
    return np.where(is_informative, tail, 1.0)


def simes(p_values: np.ndarray) -> np.ndarray:
    """One p-value for the tests on the first axis, which may depend positively on each other."""
    ranks = np.arange(1, len(p_values) + 1).reshape(-1, *[1] * (p_values.ndim - 1))
    return (np.sort(p_values, 0) * len(p_values) / ranks).min(0)
