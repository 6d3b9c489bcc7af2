"""The base class of parametric families. Rotation is written here, once."""

import copy
import re
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from pyrocopula.distributions.links import Parameter
from pyrocopula.distributions.pair import PairCopula

ROTATIONS = (0, 90, 180, 270)

Formula = Callable[..., Tensor]

_FORMULA_FOR_METHOD = {
    "log_prob": "log_density",
    "hfunc1": "h1",
    "hfunc2": "h2",
    "hinv1": "h1_inverse",
    "hinv2": "h2_inverse",
    "cdf": "joint_cdf",
    "tau": "kendall_tau",
}


def symmetry(rotation: int, transposed: bool) -> tuple[bool, bool, bool]:
    """Whether to flip u₁, to flip u₂, and then to swap them, to reach the unrotated family.

    90° has density c(u₂, 1 − u₁), 180° c(1 − u₁, 1 − u₂) and 270° c(1 − u₂, u₁).
    """
    return rotation in (90, 180), rotation in (180, 270), (rotation in (90, 270)) != transposed


def unrotate(u: Tensor, v: Tensor, rotation: int, transposed: bool) -> tuple[Tensor, Tensor]:
    """The arguments at which to evaluate the unrotated family."""
    flip_u, flip_v, swap = symmetry(rotation, transposed)
    u, v = _flip(u, flip_u), _flip(v, flip_v)
    return (v, u) if swap else (u, v)


def _flip(u: Tensor, flip: bool) -> Tensor:
    return 1 - u if flip else u


class BivariateCopula(PairCopula):
    """A parametric family: `Family(*parameters, rotation=0)`.

    A subclass declares `parameters` and writes two static methods for the unrotated copula. They
    get float64 tensors that broadcast, with u and v strictly inside (0, 1):

    - `log_density(u, v, *parameters)`: log c(u, v);
    - `h1(u, v, *parameters)`: `hfunc1`, that is P(V ≤ v | U = u).

    If c(u, v) ≠ c(v, u), it also writes `h2(u, v, *parameters)`: `hfunc2`, P(U ≤ u | V = v).

    These are computed numerically unless it writes them: `h1_inverse(u, p, *parameters)`,
    `h2_inverse(p, v, *parameters)`, `joint_cdf(u, v, *parameters)` and
    `kendall_tau(*parameters)`.

    For speed it may write `prepare(u, v)`, which returns transforms of the data that a fit
    computes only once. `log_density` then takes those in place of u and v.

    Attributes:
        name: the family's name in mixtures and files; "amh" for a class `AMHCopula`.
        rotations: the rotations that selection tries.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    rotations: ClassVar[tuple[int, ...]] = ROTATIONS

    log_density: ClassVar[Formula]
    h1: ClassVar[Formula]
    h2: ClassVar[Formula | None] = None
    h1_inverse: ClassVar[Formula | None] = None
    h2_inverse: ClassVar[Formula | None] = None
    joint_cdf: ClassVar[Formula | None] = None
    kendall_tau: ClassVar[Formula | None] = None
    # A one-parameter family's (log c, ∂ log c / ∂θ), safe in float32 wherever its `Link` reaches.
    _score: ClassVar[Callable[..., tuple[Tensor, Tensor]] | None] = None

    @staticmethod
    def prepare(u: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        """Transforms of the data for `log_density`, each with u's shape in its leading axes."""
        return u, v

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        own = vars(cls)
        for method, formula in _FORMULA_FOR_METHOD.items():
            if method in own:
                raise TypeError(
                    f"{cls.__name__} overrides {method}, which applies rotations and checks. "
                    f"Write the formula as the static method `{formula}` instead."
                )
        if "name" not in own:
            cls.name = re.sub(r"[^a-z0-9]", "", cls.__name__.removesuffix("Copula").lower())
        if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z][a-z0-9]+)*", cls.name):
            raise TypeError(f"Give {cls.__name__} a lower-case `name`, such as 'amh' or 'my_t2'.")
        if "log_density" in own and "_score" not in own:
            cls._score = None
        if isinstance(cls.parameters, Parameter):
            cls.parameters = (cls.parameters,)
        cls.arg_constraints = {p.name: p.constraint for p in cls.parameters}

    def __init__(
        self, *values: Any, rotation: int = 0, validate_args: bool | None = None, **named: Any
    ) -> None:
        names = [parameter.name for parameter in self.parameters]
        given = dict(zip(names, values, strict=False)) | named
        if len(values) + len(named) != len(names) or set(given) != set(names):
            raise TypeError(
                f"Call it as {type(self).__name__}({', '.join([*names, 'rotation=0'])})."
            )
        if rotation not in ROTATIONS:
            raise ValueError(f"rotation must be 0, 90, 180 or 270, not {rotation!r}.")
        self.rotation, self._transposed = int(rotation), False
        self._follow(list(given.values()))
        tensors = [self._tensor(given[name]) for name in names]
        try:
            batch_shape = torch.broadcast_shapes(*(value.shape for value in tensors))
        except RuntimeError:
            raise ValueError(f"The shapes of {' and '.join(names)} do not broadcast.") from None
        for name, value in zip(names, tensors, strict=True):
            setattr(self, name, value.expand(batch_shape))
        super().__init__(batch_shape, torch.Size([2]), validate_args=validate_args)
        for name, value in zip(names, tensors, strict=True):
            if self._validate_args and not value.isfinite().all():
                raise ValueError(f"{name} of {type(self).__name__} must be finite.")

    def __repr__(self) -> str:
        text = super().__repr__()
        return f"{text[:-1]}, rotation: {self.rotation})" if self.rotation else text

    def transpose(self) -> Self:
        new = copy.copy(self)
        new.rotation = -self.rotation % 360
        new._transposed = type(self).h2 is not None and not self._transposed
        return new

    def _map(self, change: Callable[[Tensor], Tensor], batch_shape: torch.Size) -> Self:
        new = copy.copy(self)
        new._batch_shape = batch_shape
        for parameter in self.parameters:
            setattr(new, parameter.name, change(getattr(self, parameter.name)))
        return new

    def _values(self, like: Tensor) -> list[Tensor]:
        return [getattr(self, parameter.name).to(like) for parameter in self.parameters]

    def _log_prob(self, u: Tensor, v: Tensor) -> Tensor:
        family = type(self)
        data = family.prepare(*unrotate(u, v, self.rotation, self._transposed))
        return family.log_density(*data, *self._values(u))

    def _hfunc1(self, u: Tensor, v: Tensor) -> Tensor:
        return self._given_first(type(self).h1, type(self).h2, u, v)

    def _hinv1(self, u: Tensor, p: Tensor) -> Tensor:
        family = type(self)
        needed = family.h2_inverse if self._conditions_on_second() else family.h1_inverse
        if needed is None:
            return super()._hinv1(u, p)
        return self._given_first(needed, needed, u, p)

    def _conditions_on_second(self) -> bool:
        """Whether u₁ is the second argument of a family for which that matters."""
        return type(self).h2 is not None and symmetry(self.rotation, self._transposed)[2]

    def _given_first(self, first: Formula, second: Formula | None, u: Tensor, v: Tensor) -> Tensor:
        """Rotate an h-function or its inverse, written given the `first` or `second` argument."""
        flip_u, flip_v, _ = symmetry(self.rotation, self._transposed)
        u, v = _flip(u, flip_u), _flip(v, flip_v)
        if second is not None and self._conditions_on_second():
            return _flip(second(v, u, *self._values(u)), flip_v)
        return _flip(first(u, v, *self._values(u)), flip_v)

    def _cdf(self, u: Tensor, v: Tensor) -> Tensor:
        formula = type(self).joint_cdf
        if formula is None:
            return super()._cdf(u, v)
        mass = formula(*unrotate(u, v, self.rotation, self._transposed), *self._values(u))
        flip_u, flip_v, _ = symmetry(self.rotation, self._transposed)
        if flip_u:
            mass = _flip(v, flip_v) - mass
        return u - mass if flip_v else mass

    def _tau(self, order: int) -> Tensor:
        formula = type(self).kendall_tau
        if formula is None:
            return super()._tau(order)
        tau = formula(*self._values(self._tensor(0.0)))
        return -tau if self.rotation in (90, 270) else tau
