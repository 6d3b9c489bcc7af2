"""The default margin: a fixed score, a location and a scale along x, and a free shape."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyrocopula.checks import State, as_array
from pyrocopula.covariates import Stencil
from pyrocopula.distributions.normal_scores import Scored, ScoredDistribution
from pyrocopula.distributions.numerics import log_normal_density, log_normal_mass
from pyrocopula.margins.conditional import Conditional, Shape
from pyrocopula.margins.scores import Scores

NAMES = ["location", "log_scale"]


@dataclass(frozen=True, eq=False)
class Flexible:
    """Φ⁻¹(F(y | x)) = S((z(y) − location(x)) / scale(x) | x). With no shape S, it is z(y).

    Attributes:
        free: how many of `NAMES` are latents. The others are 0, or those of `fixed`.
        log_floor: the scale is at least this, the resolution of the column's values.
        fixed: both curves on the grid, `(2, size)`, in a margin with no latents.
    """

    scores: Scores
    shape: Shape | None = None
    free: int = 0
    log_floor: float = -math.inf
    fixed: np.ndarray | None = None

    @property
    def names(self) -> list[str]:
        return NAMES[: self.free]

    @property
    def has_atoms(self) -> bool:
        return self.scores.has_atoms

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return np.isneginf(self.scores.encode(y).log_slope)

    def predictive(self, means: Sequence[Tensor], variances: Sequence[Tensor]) -> list[Tensor]:
        if not means:
            return self.exact(means)
        # E σ² = exp(2 m + 2 v), and the location's variance adds to it.
        location, log_scale = self.exact([means[0], *map(torch.add, means[1:], variances[1:])])
        return [location, 0.5 * torch.logaddexp(2 * log_scale, variances[0].log())]

    def exact(self, latents: Sequence[Tensor]) -> list[Tensor]:
        if self.fixed is not None:
            return list(torch.from_numpy(np.array(self.fixed, float)))
        if len(latents) < 2:
            return [*latents, *map(torch.zeros_like, latents)]
        return [latents[0], floored(latents[1], self.log_floor)]

    def at(self, curves: Sequence[Tensor], stencil: Stencil) -> ScoredDistribution:
        if self.shape is None:
            return _FlexibleDistribution(self.scores, None)
        conditional = Conditional(stencil(curves[0]), stencil(curves[1]), self.shape, stencil)
        return _FlexibleDistribution(self.scores, conditional)

    def parameters(self, latents: Sequence[Tensor]) -> dict[str, Tensor]:
        return dict(zip(self.names, latents, strict=True))

    def to_state(self) -> State:
        shape = self.shape and self.shape.to_state()
        own = {"free": self.free, "log_floor": self.log_floor, "fixed": self.fixed}
        return {"type": "flexible", "scores": self.scores.to_state(), "shape": shape, **own}

    @classmethod
    def from_state(cls, state: State, size: int) -> "Flexible":
        shape = None if state["shape"] is None else Shape.from_state(state["shape"], size)
        free, log_floor, fixed = state["free"], float(state["log_floor"]), state["fixed"]
        is_sound = fixed is None or (fixed.shape == (2, size) and np.all(np.abs(fixed) < 100))
        if not (is_sound and free in (0, 1, 2) and log_floor < 100) or (shape is None) == bool(
            free or fixed is not None
        ):
            raise ValueError("a margin's curves do not fit the grid of x")
        return cls(Scores.from_state(state["scores"]), shape, free, log_floor, fixed)


def floored(log_scale: Tensor, log_floor: float) -> Tensor:
    """½ log(σ² + floor²)."""
    return 0.5 * torch.logaddexp(2 * log_scale, log_scale.new_tensor(2 * log_floor))


class _FlexibleDistribution(ScoredDistribution):
    def __init__(self, scores: Scores, conditional: Conditional | None) -> None:
        self.scores, self.conditional = scores, conditional
        super().__init__(() if conditional is None else conditional.location.shape)

    def _normal(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return (z, z.new_zeros(())) if self.conditional is None else self.conditional.forward(z)

    def scored(self, y: Tensor) -> Scored:
        encoded = self.scores.encode(np.atleast_1d(as_array(y)))
        impossible = torch.from_numpy(np.isneginf(encoded.log_slope)).to(y.device).reshape(y.shape)
        # Gaps get a number, since a NaN would reach the latents' gradient.
        low, high, log_slope = (
            y.new_tensor(v).reshape(y.shape).nan_to_num(0.0, neginf=0.0) for v in encoded
        )
        upper, steepness = self._normal(high)
        lower, log_prob = upper, log_normal_density(upper) + steepness + log_slope
        if (wide := high > low).any():
            lower = self._normal(low)[0]
            mass = log_normal_mass(torch.where(wide, lower, upper - 1), upper)
            log_prob = torch.where(wide, mass, log_prob)
        return Scored.marked(y, lower, upper, log_prob, impossible)

    def from_normal_score(self, z: Tensor) -> Tensor:
        z = z if self.conditional is None else self.conditional.inverse(z)
        return z.new_tensor(self.scores.decode(np.atleast_1d(as_array(z)))).reshape(z.shape)
