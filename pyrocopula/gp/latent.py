"""One latent function of x: its Pyro model, and its guide q(z) = N(m, L Lᵀ)."""

import math
import uuid
from functools import cached_property
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrocopula.gp.prior import LOG_SCALE_SD, MEAN_SD, Prior

_INITIAL_VARIANCE = 0.1


class Latent:
    """g = 5 z₀ + σ B(ℓ) z₁…ᵣ on the grid. σ and the lengthscale ℓ are point estimates.

    Args:
        prior: the kernel and the lengthscale's prior.
        basis: B at the lengthscale `anchor`, `(size, rank)`. It fixes the meaning of z.
        loc, scale_tril: m, `(1 + rank,)`, and L.
        log_scale: log σ.
        lengthscale: ℓ, if it is not `anchor`.

    Attributes:
        parameters: the guide's unconstrained tensors. Pyro's optimisers change them in place.
    """

    def __init__(
        self,
        prior: Prior,
        basis: np.ndarray,
        anchor: float,
        loc: np.ndarray,
        scale_tril: np.ndarray,
        log_scale: float,
        lengthscale: float | None = None,
    ) -> None:
        self.prior, self.basis, self.anchor = prior, basis, anchor
        raw_tril = np.tril(scale_tril, -1) + np.diag(np.log(np.diag(scale_tril)))
        low, high = prior.bounds
        share = ((anchor if lengthscale is None else lengthscale) - low) / (high - low)
        values = (loc, raw_tril, log_scale, math.log(share / (1 - share)))
        self.parameters = {
            name: torch.tensor(value, dtype=torch.float64)
            for name, value in zip(("loc", "tril", "log_scale", "lengthscale"), values, strict=True)
        }
        self._identity = uuid.uuid4().hex[:12]

    @classmethod
    def unfitted(cls, prior: Prior) -> "Latent":
        """Mean 0 and variance 0.1, in the widest basis, so that any lengthscale can be reached."""
        basis = prior.basis(0)
        scales = np.full(1 + basis.shape[1], math.sqrt(_INITIAL_VARIANCE / 2))
        scales[0] /= MEAN_SD
        likeliest = float(prior.lengthscales[prior.rung_log_prior.argmax()])
        anchor = float(prior.lengthscales[0])
        return cls(prior, basis, anchor, 0 * scales, np.diag(scales), 0.0, likeliest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy must not share the original's entries in Pyro's parameter store.
        vars(self).update(state, _identity=uuid.uuid4().hex[:12])

    def model(self, name: str) -> Tensor:
        """Sample the sites `name.log_scale`, `name.lengthscale` and `name.z`; return g."""
        zero = torch.zeros((), dtype=torch.float64)
        log_scale, lengthscale = zero, zero + self.anchor
        if self.basis.shape[1]:
            log_scale = pyro.sample(f"{name}.log_scale", dist.Normal(zero, LOG_SCALE_SD))
        if self.prior.has_lengthscale:
            lengthscale = pyro.sample(f"{name}.lengthscale", self.prior.lengthscale_distribution())
        whitened = dist.Normal(zero, 1.0).expand([1 + self.basis.shape[1]]).to_event(1)
        return self.on_grid(pyro.sample(f"{name}.z", whitened), log_scale, lengthscale)

    def guide(self, name: str) -> None:
        """Sample the same sites from q. Parameter names are unique to this object."""

        def parameter(key: str) -> Tensor:
            return pyro.param(f"{name}.{key}@{self._identity}", self.parameters[key])

        if self.basis.shape[1]:
            pyro.sample(f"{name}.log_scale", dist.Delta(parameter("log_scale")))
        if self.prior.has_lengthscale:
            pyro.sample(f"{name}.lengthscale", dist.Delta(self._bounded(parameter("lengthscale"))))
        scale_tril = _scale_tril(parameter("tril"))
        pyro.sample(f"{name}.z", dist.MultivariateNormal(parameter("loc"), scale_tril=scale_tril))

    def on_grid(self, z: Tensor, log_scale: Tensor, lengthscale: Tensor) -> Tensor:
        """g, `(..., size)`, from z, `(..., 1 + rank)`, and hyperparameters, `(...)`."""
        z = z.double()
        moved = (lengthscale / self.anchor - 1).abs().max() > 1e-9
        if self.prior.has_lengthscale and (moved or lengthscale.requires_grad):
            ladder = np.log(self.prior.lengthscales)
            place = (lengthscale.double().log() - ladder[0]) / (ladder[1] - ladder[0])
            rungs = torch.arange(len(ladder))
            shares = (1 - (place.clamp(0, len(ladder) - 1)[..., None] - rungs).abs()).relu()
            every = torch.einsum("lgr,...r->...lg", self._bases, z[..., 1:])
            shape = (shares[..., None] * every).sum(-2)
        else:
            shape = z[..., 1:] @ torch.from_numpy(self.basis).T
        return MEAN_SD * z[..., :1] + log_scale.exp()[..., None] * shape

    @cached_property
    def _bases(self) -> Tensor:
        return torch.from_numpy(self.prior.bases_in_frame(self.basis))

    def _bounded(self, raw: Tensor) -> Tensor:
        low, high = self.prior.bounds
        return low + (high - low) * raw.sigmoid()

    @property
    def loc(self) -> Tensor:
        return self.parameters["loc"].detach()

    @property
    def scale_tril(self) -> Tensor:
        return _scale_tril(self.parameters["tril"].detach())

    @property
    def log_scale(self) -> Tensor:
        return self.parameters["log_scale"].detach()

    @property
    def lengthscale(self) -> Tensor:
        return self._bounded(self.parameters["lengthscale"].detach())

    def mean(self) -> Tensor:
        """The posterior mean of g, `(size,)`."""
        return self.on_grid(self.loc, self.log_scale, self.lengthscale)

    def covariance_root(self) -> Tensor:
        """R, `(1 + rank, size)`, such that g has the posterior covariance RᵀR."""
        return self.on_grid(self.scale_tril.T, self.log_scale, self.lengthscale)

    def draws(self, count: int, rng: np.random.Generator) -> Tensor:
        """Posterior draws of g, `(count, size)`."""
        noise = torch.from_numpy(rng.standard_normal((count, len(self.loc))))
        return self.on_grid(self.loc + noise @ self.scale_tril.T, self.log_scale, self.lengthscale)

    def at_draw(self, rng: np.random.Generator) -> "Latent":
        """A latent whose mean is one posterior draw of this one."""
        new = object.__new__(Latent)
        new.__setstate__(vars(self))
        noise = torch.from_numpy(rng.standard_normal(len(self.loc)))
        new.parameters = self.parameters | {"loc": self.loc + self.scale_tril @ noise}
        return new

    def to_state(self) -> dict[str, Any]:
        values = {name: value.detach().numpy() for name, value in self.parameters.items()}
        plain = {name: value if value.ndim else float(value) for name, value in values.items()}
        return {"basis": self.basis, "anchor": self.anchor, **plain}

    @classmethod
    def from_state(cls, state: dict[str, Any], prior: Prior) -> "Latent":
        basis = np.require(state["basis"], float, ["C", "W"])
        count = 1 + basis.shape[1]
        latent = cls(prior, basis, float(state["anchor"]), np.zeros(count), np.eye(count), 0.0)
        for name, template in latent.parameters.items():
            value = torch.tensor(state[name], dtype=torch.float64)
            if value.shape != template.shape or not value.isfinite().all():
                raise ValueError(f"a latent's {name} is malformed")
            latent.parameters[name] = value
        if len(basis) != prior.size or not np.isfinite(basis).all():
            raise ValueError("a latent's basis does not match the grid of x")
        return latent


def _scale_tril(raw: Tensor) -> Tensor:
    return raw.tril(-1) + raw.diagonal().exp().diag()
