"""The prior of a lengthscale, held as a table so that any prior can be saved."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints

_TABLE_SIZE = 400
# Stands in for the log of zero, so that the table can be interpolated.
LOG_ZERO = -700.0


def tabulate_prior(prior: Distribution | None, low: float, high: float) -> np.ndarray:
    """The log-density at even steps from `low` to `high`, normalised on that interval.

    `prior` is a torch or Pyro distribution; None is the paper's N(0.5, 0.2²).
    """
    points = np.linspace(low, high, _TABLE_SIZE)
    if prior is None:
        table = -0.5 * ((points - 0.5) / 0.2) ** 2
    else:
        is_distribution = isinstance(prior, Distribution)
        if not is_distribution or prior.batch_shape or prior.event_shape:
            raise ValueError(
                "lengthscale_prior must be a distribution of one number, such as "
                f"pyro.distributions.LogNormal(-2.0, 0.5), not {prior!r}."
            )
        values = torch.from_numpy(points)
        valid = (prior.support or constraints.real).check(values)
        table = np.full(len(points), -np.inf)
        if valid.any():
            table[valid.numpy()] = prior.log_prob(values[valid]).detach().numpy()
    if not table.max() > LOG_ZERO / 10:
        raise ValueError(
            f"lengthscale_prior has no mass between {low:.2g} and {high:.2g}. Lengthscales are "
            "fractions of the range of x, not in its units: divide by that range."
        )
    total = np.exp(table).mean() * (high - low)
    # The floor slopes, so that a prior narrower than the table's steps picks its nearest entry.
    floor = LOG_ZERO * (1 + np.abs(np.log(points / points[table.argmax()])))
    return np.maximum(table - np.log(total), floor)


class TabulatedPrior(TorchDistribution):
    """A distribution on [low, high] whose log-density is linear between a table's entries."""

    arg_constraints: dict[str, Any] = {}

    def __init__(
        self, table: Tensor, low: float, high: float, batch_shape: Sequence[int] = ()
    ) -> None:
        self.table, self.low, self.high = table, low, high
        super().__init__(torch.Size(batch_shape), validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.low, self.high)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "TabulatedPrior":
        return TabulatedPrior(self.table, self.low, self.high, batch_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        density = self.table.exp()
        cell = torch.multinomial(density[1:] + density[:-1], shape.numel(), replacement=True)
        steps = cell + torch.rand(cell.shape, dtype=density.dtype)
        return (self.low + steps * (self.high - self.low) / (len(density) - 1)).reshape(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        steps = (value - self.low) / (self.high - self.low) * (len(self.table) - 1)
        cell = steps.detach().long().clamp(0, len(self.table) - 2)
        left, right = self.table[cell], self.table[cell + 1]
        return left + (steps - cell) * (right - left)
