"""How a family declares its parameters, and the links from a GP's value to them."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor
from torch.distributions.constraints import Constraint


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family.

    Args:
        name: its name in the constructor, in Pyro's sites and in tables.
        constraint: the values that it may take.
        link: maps any real f, the GP's value, to a valid parameter. Bound the parameter here,
            never inside the density. Fitting starts near f = 0, and f varies by a few units.
    """

    name: str
    constraint: Constraint
    link: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Link:
    """A link that knows its derivative, and is constant outside `low` ≤ f ≤ `high`.

    `function(f)` gives the parameter, and `slope(f, parameter)` its derivative.
    """

    function: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor, Tensor], Tensor]
    low: float
    high: float

    def __call__(self, f: Tensor) -> Tensor:
        return self.function(f.clamp(self.low, self.high))

    def with_slope(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """The parameter, and its derivative with respect to f."""
        smallest, largest = f.aminmax()
        within = self.low <= smallest.item() and largest.item() <= self.high
        bounded = f if within else f.clamp(self.low, self.high)
        value = self.function(bounded)
        slope = self.slope(bounded, value)
        return value, slope if within else slope * (bounded == f)
