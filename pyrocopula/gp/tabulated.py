"""The priors of a lengthscale and of a scale, held as tables so that any prior can be saved."""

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


LOG_SCALE_BOUNDS = (-9.0, 6.0)
_LOG_SCALES = np.linspace(*LOG_SCALE_BOUNDS, 241)


def tabulate_lengthscale_prior(prior: Distribution | None, low: float, high: float) -> np.ndarray:
    """The log-density at even steps from `low` to `high`. None is the paper's N(0.5, 0.2²)."""
    points = np.linspace(low, high, _TABLE_SIZE)
    if prior is None:
        table = -0.5 * ((points - 0.5) / 0.2) ** 2
    else:
        table = _log_density("lengthscale_prior", prior, points)
    if not table.max() > LOG_ZERO / 10:
        raise ValueError(
            f"lengthscale_prior has no mass between {low:.2g} and {high:.2g}. Lengthscales are "
            "fractions of the range of x, not in its units: divide by that range."
        )
    return _normalised(table, high - low, np.log(points))


def tabulate_scale_prior(prior: Distribution) -> np.ndarray:
    """The log-density of log σ across `LOG_SCALE_BOUNDS`, from a distribution of σ."""
    table = _log_density("scale_prior", prior, np.exp(_LOG_SCALES)) + _LOG_SCALES
    if not table.max() > LOG_ZERO / 10:
        raise ValueError("scale_prior has no mass between 0.0001 and 400. Try HalfNormal(1.0).")
    return _normalised(table, np.ptp(LOG_SCALE_BOUNDS), _LOG_SCALES)


def normal_log_scale(mean: float, sd: float) -> np.ndarray:
    """The same table for a normal log σ."""
    return -0.5 * ((_LOG_SCALES - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def _log_density(option: str, prior: Distribution, points: np.ndarray) -> np.ndarray:
    if not isinstance(prior, Distribution) or prior.batch_shape or prior.event_shape:
        raise ValueError(
            f"{option} must be a distribution of one number, such as "
            f"pyro.distributions.LogNormal(-2.0, 0.5), not {prior!r}."
        )
    values, table = torch.from_numpy(points), np.full(len(points), -np.inf)
    valid = (prior.support or constraints.real).check(values)
    if valid.any():
        table[valid.numpy()] = prior.log_prob(values[valid]).detach().numpy()
    return table


def _normalised(table: np.ndarray, width: float, logs: np.ndarray) -> np.ndarray:
    # The floor slopes, so that a prior narrower than the table's steps picks its nearest entry.
    floor = LOG_ZERO * (1 + np.abs(logs - logs[table.argmax()]))
    return np.maximum(table - np.log(np.exp(table).mean() * width), floor)


class TabulatedPrior(TorchDistribution):
    """A log-density that is linear between a table's entries; unless `bounded`, beyond them too."""

    arg_constraints: dict[str, Any] = {}

    def __init__(
        self,
        table: Tensor,
        low: float,
        high: float,
        bounded: bool = True,
        batch_shape: Sequence[int] = (),
    ) -> None:
        self.table, self.low, self.high, self.bounded = table, low, high, bounded
        super().__init__(torch.Size(batch_shape), validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.low, self.high) if self.bounded else constraints.real

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "TabulatedPrior":
        return TabulatedPrior(self.table, self.low, self.high, self.bounded, batch_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        density = self.table.exp()
        cell = torch.multinomial(density[1:] + density[:-1], shape.numel(), replacement=True)
        steps = cell + torch.rand(cell.shape, dtype=density.dtype, device=cell.device)
        return (self.low + steps * (self.high - self.low) / (len(density) - 1)).reshape(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        steps = (value - self.low) / (self.high - self.low) * (len(self.table) - 1)
        cell = steps.detach().long().clamp(0, len(self.table) - 2)
        left, right = self.table[cell], self.table[cell + 1]
        return left + (steps - cell) * (right - left)
