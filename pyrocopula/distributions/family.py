"""The base class of parametric families. Rotation is written here, once."""

import re
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from pyrocopula.distributions.definition import ROTATIONS as ROTATIONS
from pyrocopula.distributions.definition import check_class_body, check_complete, checked_parameters
from pyrocopula.distributions.derived import partial_derivative
from pyrocopula.distributions.inversion import Residual
from pyrocopula.distributions.links import Parameter
from pyrocopula.distributions.numerics import broadcast_shapes
from pyrocopula.distributions.pair import CORNERS, PairCopula

Formula = Callable[..., Tensor]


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


def unexpanded(u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """Shrink the axes along which both only repeat, so that each value is transformed once."""
    if 0 not in u.stride() or u.shape != v.shape or u.requires_grad or v.requires_grad:
        return u, v
    index = tuple(slice(None if a or b else 1) for a, b in zip(u.stride(), v.stride(), strict=True))
    return u[index], v[index]


def expanded(result: Tensor, shape: torch.Size) -> Tensor:
    if result.shape == shape:
        return result
    return result.expand(broadcast_shapes(result.shape, shape)).contiguous()


def no_tails(*parameters: Tensor) -> tuple[float, ...]:
    return 0, 0, 0, 0


class BivariateCopula(PairCopula):
    """A parametric family: `Family(*parameters, rotation=0)`.

    A subclass declares `parameters` and writes two static methods for the unrotated copula. They
    get float64 tensors that broadcast, with u and v strictly inside (0, 1):

    - `log_density(u, v, *parameters)`: log c(u, v);
    - `h1(u, v, *parameters)`: `hfunc1`, that is P(V ≤ v | U = u).

    If c(u, v) ≠ c(v, u), it also writes `h2(u, v, *parameters)`: `hfunc2`, P(U ≤ u | V = v).
    Or it writes `joint_cdf(u, v, *parameters)`, from which both are derived.

    These are computed numerically unless it writes them: `h1_inverse(u, p, *parameters)`,
    `h2_inverse(p, v, *parameters)`, `joint_cdf(u, v, *parameters)` and
    `kendall_tau(*parameters)`. So is `tail_coefficients(*parameters)`: the tail dependence in the
    corners (0, 0), (1, 1), (0, 1) and (1, 0).

    For speed it may write `prepare(u, v)`, which returns transforms of the data that a fit
    computes only once. `log_density` then takes those in place of u and v.

    Attributes:
        name: the family's name in mixtures and files; "amh" for a class `AMHCopula`.
        rotations: the rotations that selection tries.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    rotations: ClassVar[tuple[int, ...]] = ROTATIONS

    arg_constraints: dict[str, Any] = {}

    log_density: ClassVar[Formula]
    h1: ClassVar[Formula]
    h2: ClassVar[Formula | None] = None
    h1_inverse: ClassVar[Formula | None] = None
    h2_inverse: ClassVar[Formula | None] = None
    joint_cdf: ClassVar[Formula | None] = None
    kendall_tau: ClassVar[Formula | None] = None
    tail_coefficients: ClassVar[Callable[..., tuple[Tensor | float, ...]] | None] = None
    # log c and each ∂ log c / ∂θ, safe in float32 wherever the parameters' `Link`s reach. It takes
    # what `fast_prepare` gives, or else `prepare`.
    fast_score: ClassVar[Callable[..., tuple[Tensor, ...]] | None] = None
    fast_prepare: ClassVar[Callable[..., tuple[Tensor, ...]] | None] = None
    # Whether swapping u and v gives another member of the family, though it is not exchangeable.
    has_mirror_images: ClassVar[bool] = False
    # An exchangeable family's `conditional_on`, from `(u, *parameters)`, in their dtype.
    fast_conditional: ClassVar[Callable[..., Residual] | None] = None
    _required: ClassVar[dict[str, str]] = {"log_density": "u, v", "h1": "u, v"}

    @staticmethod
    def prepare(u: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        """Transforms of the data for `log_density`, each with u's shape in its leading axes."""
        return u, v

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        own = vars(cls)
        check_class_body(cls)
        if "name" not in own:
            cls.name = re.sub(r"[^a-z0-9]", "", cls.__name__.removesuffix("Copula").lower())
        # A parent's fast paths know nothing of a child's formulas or links.
        for shortcut in ("fast_score", "fast_prepare", "fast_conditional", "tail_coefficients"):
            if shortcut not in own and own.keys() & {"log_density", "h1", "parameters"}:
                setattr(cls, shortcut, None)
        if "parameters" in own:
            cls.parameters = checked_parameters(cls, reserved=dir(BivariateCopula))
            cls.arg_constraints = {p.name: p.constraint for p in cls.parameters}

    @classmethod
    def check_definition(cls) -> None:
        """Raise a TypeError if the class is not a complete family. A CDF may complete it."""
        if not hasattr(cls, "h1") and hasattr(cls, "log_density") and cls.joint_cdf is not None:
            cls._derive_h_functions(cls.joint_cdf)
        check_complete(cls, cls._required)

    @classmethod
    def _derive_h_functions(cls, cdf: Formula) -> None:
        # Parameters that differ from each other, at two places along their links.
        latents = torch.tensor([[0.3], [-1.7]], dtype=torch.float64)
        values = [p.link(latents + k) for k, p in enumerate(cls.parameters)]
        u, v = torch.tensor([[[0.2, 0.5]], [[0.7, 0.9]]], dtype=torch.float64).expand(2, 2, 2)
        is_exchangeable = cdf(u, v, *values).allclose(cdf(v, u, *values), 1e-9, 0, equal_nan=True)
        cls.h1 = staticmethod(partial_derivative(cdf, 0))
        if cls.h2 is None and not is_exchangeable:
            cls.h2 = staticmethod(partial_derivative(cdf, 1))

    def __init__(
        self, *values: Any, rotation: int = 0, validate_args: bool | None = None, **named: Any
    ) -> None:
        self.check_definition()
        names = [parameter.name for parameter in self.parameters]
        given = dict(zip(names, values, strict=False)) | named
        if len(values) + len(named) != len(names) or set(given) != set(names):
            raise TypeError(
                f"Call it as {type(self).__name__}({', '.join([*names, 'rotation=0'])})."
            )
        if rotation not in ROTATIONS:
            raise ValueError(f"rotation must be 0, 90, 180 or 270, not {rotation!r}.")
        self.rotation, self.transposed = int(rotation), False
        self._follow(list(given.values()))
        tensors = [self._tensor(given[name]) for name in names]
        try:
            batch_shape = broadcast_shapes(*(value.shape for value in tensors))
        except ValueError:
            raise ValueError(f"The shapes of {' and '.join(names)} do not broadcast.") from None
        validate = self._validate_args if validate_args is None else validate_args
        super().__init__(batch_shape, torch.Size([2]), validate_args=False)
        self._validate_args = validate
        for parameter, value in zip(self.parameters, tensors, strict=True):
            if validate:
                parameter.check(value, type(self).__name__)
            setattr(self, parameter.name, value.expand(batch_shape))

    def __repr__(self) -> str:
        values = {parameter.name: getattr(self, parameter.name) for parameter in self.parameters}
        parts = [f"{name}={x.item():.6g}" for name, x in values.items() if not self.batch_shape]
        parts += [f"batch_shape={tuple(self.batch_shape)}"] if self.batch_shape else []
        rotation = -self.rotation % 360 if self.transposed else self.rotation
        parts += [f"rotation={rotation}"] if rotation else []
        return f"{type(self).__name__}({', '.join(parts)}){'.transpose()' * self.transposed}"

    def transpose(self) -> Self:
        transposed = type(self).h2 is not None and not self.transposed
        return self._with(rotation=-self.rotation % 360, transposed=transposed)

    def map_parameters(self, change: Callable[[Tensor], Tensor], batch_shape: torch.Size) -> Self:
        values = {p.name: change(getattr(self, p.name)) for p in self.parameters}
        return self._with(_batch_shape=batch_shape, **values)

    def needs_gradient(self) -> bool:
        return any(getattr(self, parameter.name).requires_grad for parameter in self.parameters)

    def _values(self, like: Tensor) -> list[Tensor]:
        return [getattr(self, parameter.name).to(like) for parameter in self.parameters]

    def log_prob_at(self, u: Tensor, v: Tensor) -> Tensor:
        family = type(self)
        data = family.prepare(*unrotate(*unexpanded(u, v), self.rotation, self.transposed))
        return expanded(family.log_density(*data, *self._values(u)), u.shape)

    def hfunc1_at(self, u: Tensor, v: Tensor) -> Tensor:
        return self._given_first(type(self).h1, type(self).h2, u, v)

    def hinv1_at(self, u: Tensor, p: Tensor) -> Tensor:
        family = type(self)
        needed = family.h2_inverse if self._conditions_on_second() else family.h1_inverse
        if needed is None:
            return super().hinv1_at(u, p)
        return self._given_first(needed, needed, u, p)

    def conditional_on(self, u: Tensor, rough: bool = False) -> Residual:
        formula = type(self).fast_conditional
        if formula is None or type(self).h2 is not None:
            return super().conditional_on(u, rough)
        flip_u, flip_v, _ = symmetry(self.rotation, self.transposed)
        u = _flip(u, flip_u).to(torch.float32 if rough else u.dtype)
        at = formula(u, *self._values(u))

        def flipped(v: Tensor) -> tuple[Tensor, Tensor]:
            h, density = at(1 - v)
            return 1 - h, density

        return flipped if flip_v else at

    def _conditions_on_second(self) -> bool:
        """Whether u₁ is the second argument of a family for which that matters."""
        return type(self).h2 is not None and symmetry(self.rotation, self.transposed)[2]

    def _given_first(self, first: Formula, second: Formula | None, u: Tensor, v: Tensor) -> Tensor:
        """Rotate an h-function or its inverse, written given the `first` or `second` argument."""
        flip_u, flip_v, _ = symmetry(self.rotation, self.transposed)
        shape, (u, v) = u.shape, unexpanded(u, v)
        u, v = _flip(u, flip_u), _flip(v, flip_v)
        if second is not None and self._conditions_on_second():
            result = second(v, u, *self._values(u))
        else:
            result = first(u, v, *self._values(u))
        return expanded(_flip(result, flip_v), shape)

    def cdf_at(self, u: Tensor, v: Tensor) -> Tensor:
        formula = type(self).joint_cdf
        if formula is None:
            return super().cdf_at(u, v)
        shape, (u, v) = u.shape, unexpanded(u, v)
        mass = formula(*unrotate(u, v, self.rotation, self.transposed), *self._values(u))
        flip_u, flip_v, _ = symmetry(self.rotation, self.transposed)
        if flip_u:
            mass = _flip(v, flip_v) - mass
        return expanded(u - mass if flip_v else mass, shape)

    def tau_with_order(self, order: int) -> Tensor:
        formula = type(self).kendall_tau
        if formula is None:
            return super().tau_with_order(order)
        tau = formula(*self._values(self._tensor(0.0)))
        return -tau if self.rotation in (90, 270) else tau

    def tails(self) -> list[Tensor]:
        formula = type(self).tail_coefficients
        if formula is None:
            return super().tails()
        zeros = self._tensor(0.0).expand(self.batch_shape)
        values = dict(zip(CORNERS, formula(*self._values(zeros)), strict=True))
        turned = (unrotate(u, v, self.rotation, self.transposed) for u, v in CORNERS)  # type: ignore[arg-type]
        return [zeros + values[corner] for corner in turned]  # type: ignore[index]
