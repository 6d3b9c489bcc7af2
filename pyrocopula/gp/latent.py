"""One latent function of x: its Pyro model, and its guide q(z) = N(m, L Lᵀ)."""

import math
import uuid
from functools import cached_property
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.runtime import get_plates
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
        # One layout gives one order of summation, so that a loaded model agrees to the last bit.
        self.prior, self.basis, self.anchor = prior, np.ascontiguousarray(basis), anchor
        raw_tril = np.tril(scale_tril, -1) + np.diag(np.log(np.diag(scale_tril)))
        low, high = prior.bounds
        share = ((anchor if lengthscale is None else lengthscale) - low) / (high - low)
        values = (loc, raw_tril, log_scale, math.log(share / (1 - share)))
        self._parameters = {
            # Pyro's store would train a copy of a tensor that is not contiguous.
            name: torch.tensor(value, dtype=torch.float64).contiguous()
            for name, value in zip(("loc", "tril", "log_scale", "lengthscale"), values, strict=True)
        }
        self._names_in_store: dict[str, str] = {}

    @classmethod
    def unfitted(cls, prior: Prior) -> "Latent":
        """Mean 0 and variance 0.1, in the widest basis, so that any lengthscale can be reached."""
        basis = prior.basis(0)
        scales = np.full(1 + basis.shape[1], math.sqrt(_INITIAL_VARIANCE / 2))
        scales[0] /= MEAN_SD
        likeliest = float(prior.lengthscales[prior.rung_log_prior.argmax()])
        anchor = float(prior.lengthscales[0])
        return cls(prior, basis, anchor, 0 * scales, np.diag(scales), 0.0, likeliest)

    def widened(self) -> "Latent":
        """The same hyperparameters in the widest basis, which every lengthscale's prior fills.

        Its q(z) is the prior.
        """
        basis, anchor = self.prior.basis(0), float(self.prior.lengthscales[0])
        count, scale, length = 1 + basis.shape[1], float(self.log_scale), float(self.lengthscale)
        return Latent(self.prior, basis, anchor, np.zeros(count), np.eye(count), scale, length)

    @property
    def parameters(self) -> dict[str, Tensor]:
        """The guide's unconstrained tensors.

        Pyro's optimisers change them in place. One that a user puts in the store replaces ours.
        """
        store = pyro.get_param_store()
        for key, name in self._names_in_store.items():
            if name in store:
                self._parameters[key] = store[name].unconstrained()  # type: ignore[attr-defined]
        return self._parameters

    def __getstate__(self) -> dict[str, Any]:
        # A copy shares neither the original's tensors nor its entries in Pyro's parameter store.
        parameters = {key: value.detach().clone() for key, value in self.parameters.items()}
        own = {"_parameters": parameters, "_names_in_store": {}}
        return {"prior": self.prior, "basis": self.basis, "anchor": self.anchor, **own}

    def hyperpriors(self) -> dict[str, Any]:
        """The priors of `log_scale` and `lengthscale`, for those that this kind of x has."""
        priors: dict[str, Any] = {}
        if self.basis.shape[1]:
            priors["log_scale"] = dist.Normal(torch.zeros((), dtype=torch.float64), LOG_SCALE_SD)
        if self.prior.has_lengthscale:
            priors["lengthscale"] = self.prior.lengthscale_distribution()
        return priors

    def model(self, name: str) -> Tensor:
        """Sample the sites `name.log_scale`, `name.lengthscale` and `name.z`; return g."""
        zero = torch.zeros((), dtype=torch.float64)
        values = {"log_scale": zero, "lengthscale": zero + self.anchor}
        values |= {key: pyro.sample(f"{name}.{key}", p) for key, p in self.hyperpriors().items()}
        whitened = dist.Normal(zero, 1.0).expand([1 + self.basis.shape[1]]).to_event(1)
        z = pyro.sample(f"{name}.z", whitened)
        # A parallel Predictive takes z's own axis for a plate's, and leaves it one axis short.
        if 1 < z.dim() <= max((-plate.dim for plate in get_plates() if plate.dim), default=0):
            z = z.unsqueeze(-2)
        return self.on_grid(z, **values)

    def guide(self, name: str) -> None:
        """Sample the same sites from q. Parameter names are unique to this object."""
        if not self._names_in_store:
            # They are kept from then on: a vine and its pairs share latents, in different scopes.
            identity = uuid.uuid4().hex[:12]
            self._names_in_store = {key: f"{name}.{key}@{identity}" for key in self._parameters}
        own = self.parameters

        def parameter(key: str) -> Tensor:
            return pyro.param(self._names_in_store[key], own[key])

        if self.basis.shape[1]:
            pyro.sample(f"{name}.log_scale", dist.Delta(parameter("log_scale")))
        if self.prior.has_lengthscale:
            pyro.sample(f"{name}.lengthscale", dist.Delta(self._bounded(parameter("lengthscale"))))
        scale_tril = _scale_tril(parameter("tril"))
        pyro.sample(f"{name}.z", dist.MultivariateNormal(parameter("loc"), scale_tril=scale_tril))

    def on_grid(self, z: Tensor, log_scale: Tensor, lengthscale: Tensor) -> Tensor:
        """g, `(..., size)`, from z, `(..., 1 + rank)`, and hyperparameters, `(...)`."""
        z = z.double()
        if lengthscale.numel() == 1:
            shape = z[..., 1:] @ self._basis_at(lengthscale.reshape(())).T
        else:
            every = torch.einsum("lgr,...r->...lg", self._bases, z[..., 1:])
            shape = (self._shares(lengthscale)[..., None] * every).sum(-2)
        return MEAN_SD * z[..., :1] + log_scale.exp()[..., None] * shape

    def design(self, log_scale: Tensor, lengthscale: Tensor) -> Tensor:
        """D = [5, σB(ℓ)], `(size, 1 + rank)`, such that g = D z."""
        shape = log_scale.exp() * self._basis_at(lengthscale)
        return torch.cat([shape.new_full((len(shape), 1), MEAN_SD), shape], dim=1)

    def _basis_at(self, lengthscale: Tensor) -> Tensor:
        moved = lengthscale.requires_grad or abs(float(lengthscale) / self.anchor - 1) > 1e-9
        if not (moved and self.prior.has_lengthscale):
            return torch.from_numpy(self.basis)
        shares = self._shares(lengthscale)
        rungs = shares.nonzero()[:, 0]
        return torch.tensordot(shares[rungs], self._bases[rungs], dims=1)

    def _shares(self, lengthscale: Tensor) -> Tensor:
        """The weight of each rung's basis, `(..., rungs)`: linear in log ℓ between two rungs."""
        ladder = np.log(self.prior.lengthscales)
        place = (lengthscale.double().log() - ladder[0]) / (ladder[1] - ladder[0])
        distance = place.clamp(0, len(ladder) - 1)[..., None] - torch.arange(len(ladder))
        return (1 - distance.abs()).relu()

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
        vars(new).update(vars(self), _names_in_store={})
        noise = torch.from_numpy(rng.standard_normal(len(self.loc)))
        new._parameters = self.parameters | {"loc": self.loc + self.scale_tril @ noise}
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
            latent.parameters[name] = value.contiguous()
        if len(basis) != prior.size or not np.isfinite(basis).all():
            raise ValueError("a latent's basis does not match the grid of x")
        return latent


def _scale_tril(raw: Tensor) -> Tensor:
    return raw.tril(-1) + raw.diagonal().exp().diag()
