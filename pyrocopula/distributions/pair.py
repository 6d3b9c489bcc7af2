"""The contract of every two-dimensional copula, with numerical defaults."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from pyrocopula.distributions.derived import limit_at_zero
from pyrocopula.distributions.foreign import to_bicop
from pyrocopula.distributions.inversion import Residual, invert_hfunc1
from pyrocopula.distributions.numerics import (
    broadcast_shapes,
    inside,
    integrate_across_diagonals,
    normal_cdf,
    quadrature,
)
from pyrocopula.memory import FORMULA, batches

CORNERS = ((0, 0), (1, 1), (0, 1), (1, 0))


def working_dtype(device: torch.device) -> torch.dtype:
    """Formulas run in float64, wherever the device has it; results return to the input's dtype."""
    return torch.float32 if device.type == "mps" else torch.float64


class Copula(TorchDistribution):
    """A distribution on the unit cube with uniform margins, sampled by inverse Rosenblatt."""

    support = constraints.independent(constraints.unit_interval, 1)
    has_rsample = True
    # Those of the parameters; None if all were plain numbers, which suit any input.
    dtype: torch.dtype | None = None
    device: torch.device | None = None

    def inverse_rosenblatt(self, p: Tensor) -> Tensor:
        """Map independent uniforms, `(..., d)`, to draws from the copula."""
        raise NotImplementedError

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        return inside(
            self.inverse_rosenblatt(torch.rand(shape, dtype=self.dtype, device=self.device))
        )

    def validated(self) -> Self:
        """A copy that checks its input if distributions do so by default."""
        return self._with(_validate_args=Copula._validate_args)

    def _with(self, **attributes: object) -> Self:
        new = copy.copy(self)
        new.__dict__.update(attributes)
        return new

    def _columns(self, u: Any) -> tuple[tuple[Tensor, ...], torch.dtype]:
        """The checked columns of u, broadcast with the batch, and the dtype for results."""
        if not isinstance(u, Tensor) or not u.is_floating_point():
            u = self._tensor(u)
        if u.shape[-1:] != self.event_shape:
            raise ValueError(
                f"u must have {self.event_shape[0]} columns, but its shape is {tuple(u.shape)}."
            )
        if self._validate_args and not ((u >= 0) & (u <= 1)).all():
            raise ValueError("u must lie in [0, 1], with no NaN. Transform it to uniforms first.")
        try:
            shape = broadcast_shapes(u.shape[:-1], self.batch_shape)
        except ValueError:
            raise ValueError(
                f"u of shape {tuple(u.shape)} does not broadcast with the copula's batch shape "
                f"{tuple(self.batch_shape)}."
            ) from None
        columns = inside(u.movedim(-1, 0).to(working_dtype(u.device)).contiguous())
        return tuple(column.expand(shape) for column in columns), u.dtype

    def _expanded_shape(self, batch_shape: Sequence[int]) -> torch.Size:
        try:
            return torch.empty(self.batch_shape, device="meta").expand(batch_shape).shape
        except RuntimeError:
            raise ValueError(
                f"The batch shape {tuple(self.batch_shape)} does not expand to "
                f"{tuple(batch_shape)}."
            ) from None

    def _follow(self, parts: Sequence[Any]) -> None:
        """Take the dtype and device of these tensors and copulas; plain numbers have none."""
        for part in parts:
            if isinstance(part, Copula):
                dtype, device = part.dtype, part.device
            elif isinstance(part, Tensor):
                dtype, device = part.dtype if part.is_floating_point() else None, part.device
            else:
                continue
            if dtype is not None:
                self.dtype = torch.promote_types(self.dtype or dtype, dtype)
            if device is not None and (self.device is None or device.type != "cpu"):
                self.device = device

    def _tensor(self, value: Any) -> Tensor:
        """The value as a floating-point tensor. Plain numbers keep their full precision."""
        if isinstance(value, Tensor) and value.is_floating_point():
            return value
        device = self.device or torch.device("cpu")
        if not isinstance(value, Tensor):
            value = torch.from_numpy(np.array(value, dtype=float, order="C"))
        return value.to(device, working_dtype(device))


class PairCopula(Copula):
    """A copula of two variables. Methods take `u` of shape `(..., 2)`.

    Subclasses write the methods that end in `_at`, which take the two columns already checked,
    moved inside the unit interval and broadcast with the batch.
    """

    def log_prob(self, value: Tensor) -> Tensor:
        """log c(u₁, u₂), in nats."""
        return self._call(self.log_prob_at, value)

    def cdf(self, value: Tensor) -> Tensor:
        """P(U₁ ≤ u₁, U₂ ≤ u₂)."""
        return self._call(self.cdf_at, value).clamp(0, 1)

    def hfunc1(self, u: Tensor) -> Tensor:
        """P(U₂ ≤ u₂ | U₁ = u₁)."""
        return self._call(self.hfunc1_at, u).clamp(0, 1)

    def hfunc2(self, u: Tensor) -> Tensor:
        """P(U₁ ≤ u₁ | U₂ = u₂)."""
        return self._call(self.hfunc2_at, u).clamp(0, 1)

    def hinv1(self, u: Tensor) -> Tensor:
        """For u = (u₁, p): the u₂ at which `hfunc1` is p."""
        return self._call(self.hinv1_at, u).clamp(0, 1)

    def hinv2(self, u: Tensor) -> Tensor:
        """For u = (p, u₂): the u₁ at which `hfunc2` is p."""
        return self._call(lambda p, v: self.transpose().hinv1_at(v, p), u).clamp(0, 1)

    def rosenblatt(self, u: Tensor) -> Tensor:
        """(u₁, hfunc1(u)): independent uniforms, if u comes from this copula."""
        return self._with_first(u, self.hfunc1(u))

    def inverse_rosenblatt(self, p: Tensor) -> Tensor:
        return self._with_first(p, self.hinv1(p))

    @property
    def tau(self) -> Tensor:
        """Kendall's τ, of the batch's shape."""
        tau = self.tau_with_order(order=48).expand(self.batch_shape)
        return tau.to(self.dtype or tau.dtype)

    @property
    def tail_lower(self) -> Tensor:
        """The limit of P(U₂ ≤ q | U₁ ≤ q) as q → 0, of the batch's shape."""
        return self.tails()[0].expand(self.batch_shape).to(self.dtype or torch.float64)

    @property
    def tail_upper(self) -> Tensor:
        """The limit of P(U₂ > q | U₁ > q) as q → 1, of the batch's shape."""
        return self.tails()[1].expand(self.batch_shape).to(self.dtype or torch.float64)

    def tails(self) -> list[Tensor]:
        """The tail dependence in each of the `CORNERS`.

        With no formula it is the slope of the corner's probability along the diagonal, which is a
        sum of two h-functions, extrapolated to the corner.
        """
        zeros = self._tensor(0.0).expand(self.batch_shape)

        def slope(corner: tuple[int, int], q: float) -> Tensor:
            u, v = (zeros + abs(end - q) for end in corner)
            first, second = self.hfunc1_at(u, v), self.hfunc2_at(u, v)
            return (corner[1] - first).abs() + (corner[0] - second).abs()

        return [limit_at_zero(partial(slope, corner)) for corner in CORNERS]

    def to_pyvinecopulib(self) -> Any:
        """The same copula as a `Bicop`. It must be one family, with one value of each parameter."""
        return to_bicop(self)

    def transpose(self) -> Self:
        """The copula of (U₂, U₁)."""
        raise NotImplementedError

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        shape = self._expanded_shape(batch_shape)
        return self.map_parameters(lambda value: value.expand(shape), shape)

    def map_parameters(self, change: Callable[[Tensor], Tensor], batch_shape: torch.Size) -> Self:
        """A copy with every parameter passed through `change`, which gives it `batch_shape`."""
        raise NotImplementedError

    def take(self, shape: torch.Size, rows: Tensor | slice) -> Self:
        """Some entries of the batch, once it is expanded to `shape` and flattened."""
        if not self.batch_shape:
            return self
        count = len(rows) if isinstance(rows, Tensor) else len(range(shape.numel())[rows])

        def taken(value: Tensor) -> Tensor:
            flat = value.expand(shape).reshape(-1)
            return flat.to(rows.device)[rows] if isinstance(rows, Tensor) else flat[rows]

        return self.map_parameters(taken, torch.Size([count]))

    def needs_gradient(self) -> bool:
        """Whether any parameter needs a gradient."""
        raise NotImplementedError

    def _call(self, method: Callable[[Tensor, Tensor], Tensor], u: Tensor) -> Tensor:
        (first, second), dtype = self._columns(u)
        return method(first, second).to(dtype)

    def _with_first(self, u: Tensor, second: Tensor) -> Tensor:
        first = self._tensor(u)[..., 0]
        return torch.stack([first.expand(second.shape), second], dim=-1)

    def log_prob_at(self, u: Tensor, v: Tensor) -> Tensor:
        """`log_prob` of two checked columns."""
        raise NotImplementedError

    def hfunc1_at(self, u: Tensor, v: Tensor) -> Tensor:
        """`hfunc1` of two checked columns."""
        raise NotImplementedError

    def hfunc2_at(self, u: Tensor, v: Tensor) -> Tensor:
        """`hfunc2` of two checked columns."""
        return self.transpose().hfunc1_at(v, u)

    def log_prob_of_scores(self, a: Tensor, b: Tensor) -> Tensor:
        """`log_prob_at`, given the normal scores of u and v."""
        return self.log_prob_at(inside(normal_cdf(a)), inside(normal_cdf(b)))

    def hfunc1_of_scores(self, a: Tensor, b: Tensor) -> Tensor:
        """`hfunc1_at`, from normal scores to a normal score."""
        h = self.hfunc1_at(inside(normal_cdf(a)), inside(normal_cdf(b)))
        return torch.special.ndtri(inside(h))

    def conditional_on(self, u: Tensor, rough: bool = False) -> Residual:
        """The function from v to (hfunc1, density) at u, in new tensors with no gradient.

        If `rough`, it takes and gives float32, and may fail in the tails.
        """

        def at(v: Tensor) -> tuple[Tensor, Tensor]:
            exact = inside(v.to(u))
            h, density = self.hfunc1_at(u, exact), self.log_prob_at(u, exact).exp()
            return h.to(v, copy=True), density.to(v)

        return at

    def hinv1_at(self, u: Tensor, p: Tensor) -> Tensor:
        """`hinv1` of two checked columns."""
        return invert_hfunc1(self, u, p)

    def cdf_at(self, u: Tensor, v: Tensor) -> Tensor:
        """C(u, v) = ∫₀ᵘ hfunc1(s, v) ds."""
        return integrate_across_diagonals(lambda s: self.hfunc1_at(s, v.expand(s.shape)), v, u, 64)

    def tau_with_order(self, order: int) -> Tensor:
        """τ = 1 − 4 ∫∫ hfunc1 · hfunc2, on `order` × 3 `order` nodes."""
        zeros = self._tensor(0.0).expand(self.batch_shape)
        nodes, weights = quadrature(order, zeros)
        total = zeros
        for part in batches(order, FORMULA * order * zeros.numel()):
            u, weight = inside(nodes[part] + zeros), weights[part]

            def product(v: Tensor, u: Tensor = u) -> Tensor:
                return self.hfunc1_at(u.expand(v.shape), v) * self.hfunc2_at(u.expand(v.shape), v)

            inner = integrate_across_diagonals(product, u, torch.ones_like(u), order)
            total = total + (weight * inner).sum(0)
        return 1 - 4 * total
