"""A copula as the distribution that Pyro observes where there are ties."""

from collections.abc import Sequence
from typing import Any

from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from pyrocopula.distributions.numerics import broadcast_shapes
from pyrocopula.distributions.pair import Copula
from pyrocopula.distributions.rectangle import Interval
from pyrocopula.distributions.vine import as_vine, log_prob


class OnIntervals(TorchDistribution):
    """A copula whose `log_prob(upper)` is that of the intervals from `lower`, `(..., d)`."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.independent(constraints.unit_interval, 1)

    def __init__(self, copula: Copula, lower: Tensor) -> None:
        self.copula, self.lower = copula, lower
        shape = broadcast_shapes(copula.batch_shape, lower.shape[:-1])
        super().__init__(shape, copula.event_shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "OnIntervals":
        return OnIntervals(self.copula.expand(batch_shape), self.lower)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.copula.expand(self.batch_shape).sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        vine = as_vine(self.copula)
        columns = list(map(Interval, self.lower.double().unbind(-1), value.double().unbind(-1)))
        total = log_prob(vine.plan, vine.pair_copulas.__getitem__, columns)
        return total.expand(broadcast_shapes(total.shape, self.batch_shape))
