"""Many curves of x with one prior, as a single Pyro site with a mean-field guide."""

from collections.abc import Mapping

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrocopula.checks import State, UserValues, as_array
from pyrocopula.gp.stored import Stored, plain, tensor


class AlikeCurves(Stored):
    """Curve j is zⱼD on the grid, with zⱼ ~ N(0, I). The guide takes each entry of z by itself.

    Args:
        root: D, `(r, nodes)`, which holds the kernel, its scale and its lengthscale.
        loc, scale: the guide's mean and standard deviation, `(curves, r)`.
        samples: of z, `(draws, curves, r)`. They stand in for the guide until it is trained again.
    """

    root: Tensor

    def __init__(
        self,
        root: np.ndarray,
        loc: np.ndarray,
        scale: np.ndarray,
        samples: np.ndarray | None = None,
    ) -> None:
        super().__init__({"loc": loc, "log_sd": np.log(scale)})
        self.register_buffer("root", tensor(root))
        self._samples = None if samples is None else (tensor(samples), self.loc.clone())

    @property
    def loc(self) -> Tensor:
        return plain(self.unconstrained("loc"))

    @property
    def scale(self) -> Tensor:
        return plain(self.unconstrained("log_sd")).exp()

    @property
    def samples(self) -> Tensor | None:
        is_current = self._samples is not None and torch.allclose(self._samples[1], self.loc)
        return self._samples[0] if self._samples and is_current else None

    def draws(self, count: int, rng: np.random.Generator, part: slice) -> Tensor:
        """That part of `count` draws of z. Samples are spaced as `SampledPosterior` has them."""
        if (samples := self.samples) is not None:
            return samples[torch.from_numpy((np.arange(count) * len(samples) // count)[part])]
        noise = rng.standard_normal((len(range(count)[part]), *self.loc.shape))
        return self.loc + self.scale * torch.from_numpy(noise)

    def model(self, name: str) -> Tensor:
        zeros = self.root.new_zeros(self.raw["loc"].shape).double()
        z = pyro.sample(f"{name}.z", dist.Normal(zeros, zeros + 1).to_event(2))
        # Under a plate of particles, Pyro leaves an axis of length 1 for the rows.
        return z.squeeze(-3) if z.dim() > 3 else z

    def guide(self, name: str) -> None:
        loc, log_sd = (self.stored(name, key) for key in ("loc", "log_sd"))
        pyro.sample(f"{name}.z", dist.Normal(loc, log_sd.exp()).to_event(2))

    def with_samples(self, samples: Mapping[str, UserValues], name: str) -> "AlikeCurves":
        """Curves that hold these samples, and whose guide has their mean and spread."""
        z = as_array(samples.get(f"{name}.z", np.nan)).astype(float)
        if z.shape[-2:] != self.loc.shape or not z.size or not np.isfinite(z).all():
            raise ValueError(
                f"The samples need the site {f'{name}.z'!r}, finite and of shape "
                f"(..., {len(self.loc)}, {len(self.root)}). Pass those of a model that holds it."
            )
        z = z.reshape(-1, *self.loc.shape)
        return AlikeCurves(plain(self.root).numpy(), z.mean(0), z.std(0) + 1e-4, z)

    def take(self, curves: list[int]) -> "AlikeCurves":
        return AlikeCurves(
            plain(self.root).numpy(), self.loc[curves].numpy(), self.scale[curves].numpy()
        )

    def to_state(self) -> State:
        found = {
            "root": plain(self.root),
            "loc": self.loc,
            "scale": self.scale,
            "samples": self.samples,
        }
        return {key: None if value is None else value.numpy() for key, value in found.items()}

    @classmethod
    def from_state(cls, state: State, curves: int, nodes: int) -> "AlikeCurves":
        root, loc, scale, samples = (state[key] for key in ("root", "loc", "scale", "samples"))
        per_draw = [loc, scale, *([] if samples is None else samples)]
        is_sound = root.shape[1:] == (nodes,) and all(
            a.shape == (curves, len(root)) for a in per_draw
        )
        if not (
            is_sound and all(np.isfinite(a).all() for a in (root, *per_draw)) and (scale > 0).all()
        ):
            raise ValueError("a factor's curves are malformed")
        return cls(root, loc, scale, samples)
