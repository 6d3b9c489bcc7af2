"""Archimedean copulas from their generator alone."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from pyrocopula.distributions.family import BivariateCopula, Formula
from pyrocopula.distributions.inversion import Residual, find_root
from pyrocopula.distributions.numerics import inside, quadrature


class ArchimedeanCopula(BivariateCopula):
    """C(u, v) = φ⁻¹(φ(u) + φ(v)).

    A subclass declares `parameters` and writes the static method `generator(t, *parameters)`:
    φ(t) in torch operations, convex, and falling from φ(0) = ∞ to φ(1) = 0. Autograd supplies its
    derivatives. φ⁻¹ is found numerically, unless `inverse_generator(s, *parameters)` is written.
    """

    generator: ClassVar[Formula]
    inverse_generator: ClassVar[Formula | None] = None
    _required = {"generator": "t"}

    @classmethod
    def log_density(cls, u: Tensor, v: Tensor, *parameters: Tensor) -> Tensor:
        """c = −φ″(C) φ′(u) φ′(v) / φ′(C)³."""
        _, slope, curvature = _derivatives(cls, cls.joint_cdf(u, v, *parameters), parameters, 2)
        ends = sum((-_derivatives(cls, t, parameters, 1)[1]).log() for t in (u, v))
        return ends + curvature.log() - 3 * (-slope).log()

    @classmethod
    def h1(cls, u: Tensor, v: Tensor, *parameters: Tensor) -> Tensor:
        """hfunc1 = φ′(u) / φ′(C)."""
        above, below = (
            (-_derivatives(cls, t, parameters, 1)[1]).log()
            for t in (u, cls.joint_cdf(u, v, *parameters))
        )
        return (above - below).exp()

    @classmethod
    def joint_cdf(cls, u: Tensor, v: Tensor, *parameters: Tensor) -> Tensor:
        cls.check_definition()
        total = cls.generator(u, *parameters) + cls.generator(v, *parameters)
        if cls.inverse_generator is not None:
            return cls.inverse_generator(total, *parameters)
        with torch.no_grad():
            t = _invert(cls, total, torch.minimum(u, v), parameters)
        # One more Newton step polishes the root, and gives it the implicit gradient.
        value, slope = _derivatives(cls, t, parameters, 1)
        return t - (value - total) / slope.detach()

    @classmethod
    def kendall_tau(cls, *parameters: Tensor) -> Tensor:
        """τ = 1 + 4 ∫₀¹ φ / φ′."""
        like = sum(parameters, torch.zeros((), dtype=torch.float64, device="cpu"))
        nodes, weights = quadrature(96, like)
        value, slope = _derivatives(cls, inside(nodes), parameters, 1)
        return 1 + 4 * (weights * value / slope).sum(0)


def _derivatives(
    family: type[ArchimedeanCopula], t: Tensor, parameters: Sequence[Tensor], order: int
) -> list[Tensor]:
    """φ(t) and its first derivatives in t, themselves differentiable if their arguments are."""
    tracked = torch.is_grad_enabled() and any(x.requires_grad for x in (t, *parameters))
    with torch.inference_mode(False), torch.enable_grad():
        parameters = [x.clone() if x.is_inference() else x for x in parameters]
        # Each entry needs a t of its own, or autograd would add their derivatives up.
        t = torch.broadcast_tensors(t, *parameters)[0].clone().requires_grad_()
        results = [family.generator(t, *parameters)]
        for step in range(1, order + 1):
            results += torch.autograd.grad(
                results[-1].sum(), t, create_graph=tracked or step < order
            )
    return results if tracked else [result.detach() for result in results]


def _invert(
    family: type[ArchimedeanCopula], total: Tensor, upper: Tensor, parameters: Sequence[Tensor]
) -> Tensor:
    """The t ≤ `upper` with φ(t) = `total`. In the tails, log φ is nearly a line in logit t."""
    target, start, *flat = (
        x.expand(total.shape).reshape(-1) for x in (total.log(), upper.logit(), *parameters)
    )

    def restrict(rows: Tensor | slice) -> Residual:
        wanted, values = target[rows], [x[rows] for x in flat]

        def residual(z: Tensor) -> tuple[Tensor, Tensor]:
            t = z.sigmoid()
            value, slope = _derivatives(family, t, values, 1)
            return wanted - value.log(), slope / value * t * (t - 1)

        return residual

    return find_root(restrict, start, -200.0, 24.0).sigmoid().reshape(total.shape)
