"""WAIC's formula, for the searches and for users alike. A test ties it to ArviZ's."""

from torch import Tensor

from pyrocopula.distributions.numerics import exp_


def pointwise_waic(log_likelihood: Tensor) -> Tensor:
    """var(log p) − log mean(p), in nats, over the posterior draws on the first axis.

    It is minus ArviZ's pointwise elpd: the variance divides by the number of draws.
    """
    peak = log_likelihood.amax(0)
    below = log_likelihood - peak
    variance = below.square().mean(0) - below.mean(0).square()
    return variance - exp_(below).mean(0).log_() - peak
