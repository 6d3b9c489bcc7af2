"""How a family declares its parameters, and the links from a GP's value to them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from torch import Tensor
from torch.distributions.constraints import Constraint, interval


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family.

    Args:
        name: its name in the constructor, in Pyro's sites and in tables.
        constraint: the values that it may take.
        link: maps any real f, the GP's value, to a valid parameter. Bound the parameter here,
            never inside the density. Fitting starts near f = 0, and f varies by a few units.
        excluded: ends of the constraint at which the family has no density, such as ρ = ±1.
        spread: the prior standard deviation of f's mean. Two or three times it should reach the
            strongest dependence that is plausible.
    """

    name: str
    constraint: Constraint
    link: Callable[[Tensor], Tensor]
    excluded: tuple[float, ...] = ()
    spread: float = 3.0

    def __post_init__(self) -> None:
        if not isinstance(self.constraint, Constraint) or not callable(self.link):
            raise TypeError(
                f"Parameter {self.name!r} needs one of torch's constraints and a link function. "
                "Parameter.between(name, low, high) supplies both."
            )

    @classmethod
    def between(cls, name: str, low: float, high: float, start: float | None = None) -> Self:
        """A parameter from `low` to `high`, with a logistic link that stays just inside them.

        The link is low + (high − low) sigmoid(f / 2 + c), where c makes it `start` at f = 0.
        `start` is the middle by default.
        """
        width, start = high - low, (low + high) / 2 if start is None else start
        if not (low < start < high and math.isfinite(width)):
            raise ValueError(
                f"{name} needs finite bounds with low < start < high, not {low}, {start}, {high}."
            )
        shift = math.log((start - low) / (high - start))
        link = Link(
            function=lambda f: low + width * (0.5 * f + shift).sigmoid(),
            slope=lambda f, value: (value - low) * (high - value) * (0.5 / width),
            low=2 * (min(shift, 0) - 7 - shift),
            high=2 * (max(shift, 0) + 7 - shift),
        )
        return cls(name, interval(float(low), float(high)), link)

    def allows(self, value: Tensor) -> Tensor:
        """Whether each value is finite, within the constraint, and not excluded."""
        valid = self.constraint.check(value) & value.isfinite()
        for end in self.excluded:
            valid = valid & (value != end)
        return valid

    def check(self, value: Tensor, owner: str) -> None:
        """Raise a ValueError if any value is not allowed."""
        valid = self.allows(value)
        if not valid.all():
            ends = "".join(f", not {end:g}" for end in self.excluded)
            raise ValueError(
                f"{self.name} of {owner} must be finite and satisfy {self.constraint}{ends}, "
                f"but it is {value[~valid][0].item():g}."
            )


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
        bounded = f.clamp(self.low, self.high)
        value = self.function(bounded)
        return value, self.slope(bounded, value) * (bounded == f).to(f.dtype)
