"""One latent function of x: its Pyro model, and its guide q(z) = N(m, L Lᵀ)."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.runtime import get_plates
from torch import Tensor

from pyrocopula.checks import State, UserValues, as_array
from pyrocopula.covariates import Basis
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.stored import Stored, plain, tensor

MEAN_UNIT = 5.0
_INITIAL_VARIANCE = 0.1
_PARAMETERS = ("loc", "tril", "log_scale", "lengthscale")


class Sites(NamedTuple):
    """Draws of a latent's sites: z, `(draws, 1 + rank)`, and the others, `(draws,)` or `()`."""

    z: Tensor
    log_scale: Tensor
    lengthscale: Tensor


Swap = Callable[[str, dist.TorchDistribution], dist.TorchDistribution]
"""Gives a site's distribution, from its key and its prior."""


class Latent(Stored):
    """g = 5 z₀ + σ B(ℓ) z₁…ᵣ on the grid. σ and the lengthscale ℓ are point estimates.

    Args:
        prior: the kernel and the priors.
        root: B at the lengthscale `anchor`, `(size, rank)`. It fixes the meaning of z. A
            constant has the rank 0, and no σ or ℓ among its sites.
        loc, scale_tril: m, `(1 + rank,)`, and L.
        log_scale: log σ.
        lengthscale: ℓ, if it is not `anchor`.

    Attributes:
        varies: whether it changes along x.
    """

    root: Tensor
    anchor: Tensor

    def __init__(
        self,
        prior: Prior,
        root: np.ndarray,
        anchor: float,
        loc: np.ndarray,
        scale_tril: np.ndarray,
        log_scale: float,
        lengthscale: float | None = None,
    ) -> None:
        raw_tril = np.tril(scale_tril, -1) + np.diag(np.log(np.diag(scale_tril)))
        low, high = prior.bounds
        share = ((anchor if lengthscale is None else lengthscale) - low) / (high - low)
        values = (loc, raw_tril, log_scale, math.log(share / (1 - share)))
        super().__init__(dict(zip(_PARAMETERS, values, strict=True)))
        self.prior, self.varies = prior, bool(root.shape[1])
        self.register_buffer("root", tensor(root))
        self.register_buffer("anchor", tensor(anchor))
        self._samples: tuple[Sites, Tensor] | None = None

    @classmethod
    def unfitted(cls, prior: Prior) -> "Latent":
        """Mean 0 and variance 0.1, with every direction, so that any lengthscale can be reached."""
        root = prior.root(0)
        scales = np.full(1 + root.shape[1], math.sqrt(_INITIAL_VARIANCE / 2))
        scales[0] /= MEAN_UNIT
        likeliest = float(prior.lengthscales[prior.lengthscale_log_prior.argmax()])
        anchor = float(prior.lengthscales[0])
        return cls(
            prior, root, anchor, 0 * scales, np.diag(scales), prior.likeliest_log_scale, likeliest
        )

    def widened(self) -> "Latent":
        """The same hyperparameters with every direction."""
        root, anchor = self.prior.root(0), float(self.prior.lengthscales[0])
        count, scale, length = 1 + root.shape[1], float(self.log_scale), float(self.lengthscale)
        return Latent(self.prior, root, anchor, np.zeros(count), np.eye(count), scale, length)

    @property
    def is_trained(self) -> bool:
        return self._samples is not None or bool(self.loc.any())

    @property
    def samples(self) -> Sites | None:
        """Posterior samples that stand in for the guide, until the guide is trained again."""
        is_current = self._samples is not None and torch.allclose(self._samples[1], self.loc)
        return self._samples[0] if self._samples and is_current else None

    def keep(self, samples: Sites) -> None:
        self._samples = samples, self.loc.clone()

    def read_sites(self, samples: Mapping[str, UserValues], name: str) -> Sites:
        """This latent's sites among samples of a model, with any chains end to end."""
        found = {"log_scale": self.log_scale, "lengthscale": self.lengthscale}
        for key in ("z", *self.hyperpriors()):
            if f"{name}.{key}" not in samples:
                raise ValueError(
                    f"The samples have no site {f'{name}.{key}'!r}. Pass mcmc.get_samples(), or "
                    "Predictive(model, guide=guide, num_samples=500)(...), from a model that "
                    "holds this one under the same name."
                )
            found[key] = tensor(as_array(samples[f"{name}.{key}"]))
        z, width = found.pop("z"), len(self.loc)
        count = z.numel() // width
        if (
            z.shape[-1:] != (width,)
            or not count
            or {v.numel() for v in found.values()} - {1, count}
        ):
            raise ValueError(f"The samples of {name!r} do not have the shapes of its sites.")
        if not all(values.isfinite().all() for values in (z, *found.values())):
            raise ValueError(
                f"The samples of {name!r} are not all finite. Run the inference again."
            )
        return Sites(
            z.reshape(count, width), *(v.flatten().expand(count).clone() for v in found.values())
        )

    def with_samples(self, samples: Mapping[str, UserValues], name: str) -> "Latent":
        """A latent that holds these samples, and whose guide has their mean and covariance."""
        sites = self.read_sites(samples, name)
        log_scale, lengthscale = sites.log_scale.mean(), sites.lengthscale.mean()
        design = self.design(log_scale, lengthscale)
        # Each sample's z is moved so that it gives the same curve at the mean hyperparameters.
        missed = self.on_grid(*sites) - self.on_grid(sites.z, log_scale, lengthscale)
        z = (sites.z + missed @ torch.linalg.pinv(design, rtol=1e-4).T).numpy()
        spread = np.atleast_2d(np.cov(z.T, bias=True)) + 1e-8 * np.eye(z.shape[1])
        frame = self.prior, plain(self.root).numpy(), float(self.anchor)
        new = Latent(
            *frame, z.mean(0), np.linalg.cholesky(spread), float(log_scale), float(lengthscale)
        )
        new.keep(sites)
        return new

    def log_prior(self, sites: Sites) -> Tensor:
        """The log prior density of each draw, `(draws,)`."""
        total = dist.Normal(*self.z_prior()).log_prob(sites.z).sum(-1)
        priors = self.prior.hyperpriors(total.device).items() if self.root.shape[1] else ()
        return sum((prior.log_prob(getattr(sites, key)) for key, prior in priors), total)

    def log_hyperprior(self) -> float:
        """The log prior density of its own σ and ℓ."""
        return sum(float(p.log_prob(getattr(self, key))) for key, p in self.hyperpriors().items())

    def z_prior(self) -> tuple[Tensor, Tensor]:
        """The prior mean and standard deviation of z. All but z₀ are standard normal."""
        loc, scale = np.zeros(1 + self.root.shape[1]), np.ones(1 + self.root.shape[1])
        loc[0], scale[0] = self.prior.mean / MEAN_UNIT, self.prior.mean_sd / MEAN_UNIT
        return torch.from_numpy(loc), torch.from_numpy(scale)

    def hyperpriors(self) -> Mapping[str, dist.TorchDistribution]:
        return self.prior.hyperpriors(self.root.device) if self.root.shape[1] else {}

    @property
    def _has_lengthscale(self) -> bool:
        return self.prior.has_lengthscale and bool(self.root.shape[1])

    def model(self, name: str, swap: Swap = lambda _, prior: prior) -> Tensor:
        """Sample the sites `name.log_scale`, `name.lengthscale` and `name.z`; return g."""
        zero = self.anchor.double() * 0
        values = {"log_scale": zero, "lengthscale": zero + self.anchor}
        for key, prior in self.hyperpriors().items():
            values[key] = pyro.sample(f"{name}.{key}", swap(key, prior))
        loc, scale = self.z_prior()
        prior = dist.Normal(loc.to(zero), scale.to(zero)).to_event(1)
        z = pyro.sample(f"{name}.z", swap("z", prior))
        # A parallel Predictive takes z's own axis for a plate's, and leaves it one axis short.
        if 1 < z.dim() <= max((-plate.dim for plate in get_plates() if plate.dim), default=0):
            z = z.unsqueeze(-2)
        return self.on_grid(z, **values)

    def guide(self, name: str, given: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """Sample the same sites from q, in which z = m + Lη, and return η.

        `given` a shift s and a lower triangular T, z = m + L(s + Tη).
        """
        parameter = partial(self.stored, name)
        if self.root.shape[1]:
            pyro.sample(f"{name}.log_scale", dist.Delta(parameter("log_scale")))
        if self._has_lengthscale:
            pyro.sample(f"{name}.lengthscale", dist.Delta(self._bounded(parameter("lengthscale"))))
        loc, root = parameter("loc"), _scale_tril(parameter("tril"))
        if given is not None:
            loc, root = loc + given[0] @ root.T, root @ given[1]
        z = pyro.sample(f"{name}.z", dist.MultivariateNormal(loc, scale_tril=root))
        return torch.linalg.solve_triangular(root, (z - loc)[..., None], upper=False)[..., 0]

    def sites_at(self, noise: Tensor) -> Sites:
        """Under the guide, for η of shape `(draws, 1 + rank)`."""
        return Sites(self.loc + noise @ self.scale_tril.T, self.log_scale, self.lengthscale)

    def whitened(self, z: Tensor) -> Tensor:
        """The inverse of `sites_at`."""
        return torch.linalg.solve_triangular(self.scale_tril, (z - self.loc).T, upper=False).T

    def on_grid(self, z: Tensor, log_scale: Tensor, lengthscale: Tensor) -> Tensor:
        """g, `(..., size)`, from z, `(..., 1 + rank)`, and hyperparameters, `(...)`."""
        z = z.double()
        if lengthscale.numel() == 1 or not self._has_lengthscale:
            shape = z[..., 1:] @ self._root_at(lengthscale.flatten()[0]).to(z).T
        else:
            terms = zip(self._shares(lengthscale).unbind(-1), self._roots().to(z), strict=True)
            parts = (w[..., None] * (z[..., 1:] @ root.T) for w, root in terms if w.any())
            shape = sum(parts, z.new_zeros(()))
        return MEAN_UNIT * z[..., :1] + log_scale.exp()[..., None] * shape

    def design(self, log_scale: Tensor, lengthscale: Tensor) -> Tensor:
        """D = [5, σB(ℓ)], `(size, 1 + rank)`, such that g = D z."""
        shape = log_scale.exp() * self._root_at(lengthscale).to(log_scale)
        return torch.cat([shape.new_full((len(shape), 1), MEAN_UNIT), shape], dim=1)

    def _root_at(self, lengthscale: Tensor) -> Tensor:
        moved = lengthscale.requires_grad or abs(float(lengthscale) / float(self.anchor) - 1) > 1e-9
        if not (moved and self._has_lengthscale):
            return self.root
        shares = self._shares(lengthscale)
        used = shares.nonzero()[:, 0]
        return torch.tensordot(shares[used], self._roots().to(shares)[used], dims=1)

    def _shares(self, lengthscale: Tensor) -> Tensor:
        """The weight of each tabulated lengthscale, `(..., count)`: linear in log ℓ between two."""
        logs, lengthscale = np.log(self.prior.lengthscales), lengthscale.double()
        place = ((lengthscale.log() - logs[0]) / (logs[1] - logs[0])).clamp(0, len(logs) - 1)
        return (1 - (place[..., None] - place.new_tensor(range(len(logs)))).abs()).relu()

    def _roots(self) -> Tensor:
        return torch.from_numpy(self.prior.roots_in_frame(plain(self.root).numpy()))

    def _bounded(self, raw: Tensor) -> Tensor:
        low, high = self.prior.bounds
        return low + (high - low) * raw.sigmoid()

    @property
    def loc(self) -> Tensor:
        return plain(self.unconstrained("loc"))

    @property
    def scale_tril(self) -> Tensor:
        return _scale_tril(plain(self.unconstrained("tril")))

    @property
    def log_scale(self) -> Tensor:
        return plain(self.unconstrained("log_scale"))

    @property
    def lengthscale(self) -> Tensor:
        return self._bounded(plain(self.unconstrained("lengthscale")))

    def to_state(self) -> State:
        values = {key: plain(self.unconstrained(key)).numpy() for key in _PARAMETERS}
        numbers = {key: value if value.ndim else float(value) for key, value in values.items()}
        frame = {"basis": plain(self.root).numpy(), "anchor": float(self.anchor)}
        frame["varies"] = self.varies
        samples = self.samples and [values.numpy() for values in self.samples]
        return {"prior": self.prior.to_state(), **frame, **numbers, "samples": samples}

    @classmethod
    def from_state(cls, state: State, basis: Basis) -> "Latent":
        prior, root = Prior.from_state(state["prior"], basis), np.asarray(state["basis"], float)
        count = 1 + root.shape[1]
        latent = cls(prior, root, float(state["anchor"]), np.zeros(count), np.eye(count), 0.0)
        latent.varies = bool(state["varies"])
        for key, parameter in latent.raw.items():
            value = tensor(state[key])
            if value.shape != parameter.shape or not value.isfinite().all():
                raise ValueError(f"a latent's {key} is malformed")
            parameter.data = value
        if len(root) != prior.size or not np.isfinite(root).all():
            raise ValueError("a latent's basis does not match the grid of x")
        if state["samples"] is not None:
            saved = dict(zip((f".{site}" for site in Sites._fields), state["samples"], strict=True))
            latent.keep(latent.read_sites(saved, ""))
        return latent


def _scale_tril(raw: Tensor) -> Tensor:
    return raw.tril(-1) + raw.diagonal().exp().diag()
