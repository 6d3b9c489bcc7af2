"""Parametric margins: a Pyro distribution whose parameters are links of latents."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from pyrocopula.checks import State
from pyrocopula.covariates import Stencil
from pyrocopula.distributions.normal_scores import (
    Scored,
    ScoredDistribution,
    evaluate,
    is_discrete,
    normal_score,
    quantile,
)
from pyrocopula.distributions.numerics import log_normal_density, log_normal_mass
from pyrocopula.errors import ModelFileError

LinkFunction = Callable[[Tensor], Tensor]


class MarginFamily:
    """A distribution of one number whose parameters are Gaussian processes of x.

    Args:
        distribution: a torch or Pyro distribution's class, or a function that returns one. Its
            support must not depend on the parameters.
        links: for each keyword argument that it is to get, the function from any real number to a
            valid value, such as `torch.exp`; or None, for the number itself.
        name: its name in summaries and model files; by default, the class's in lower case.
    """

    def __init__(
        self,
        distribution: Callable[..., Distribution],
        links: Mapping[str, LinkFunction | None],
        name: str | None = None,
    ) -> None:
        self.distribution = distribution
        self.links = {k: f or _identity for k, f in dict(links).items()}
        self.name = name or re.sub(r"\W", "", getattr(distribution, "__name__", "own")).lower()
        try:
            example = self(self.linked(_numbers(np.zeros((len(self.links), 3)))))
            if not self.links or example.event_shape or example.batch_shape != (3,):
                raise ValueError("it is not a batch of distributions of one number")
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"The margin family {self.name!r} cannot be made from the links {list(self.links)} "
                f"({error}). Write it as "
                "MarginFamily(dist.Laplace, {'loc': None, 'scale': torch.exp})."
            ) from None
        self.is_discrete = is_discrete(example)

    def __repr__(self) -> str:
        return f"MarginFamily({self.name!r}, {list(self.links)})"

    def __call__(self, parameters: Mapping[str, Tensor]) -> Distribution:
        return self.distribution(**parameters)

    def linked(self, latents: Sequence[Tensor] | Tensor) -> dict[str, Tensor]:
        return {name: link(f) for (name, link), f in zip(self.links.items(), latents, strict=True)}

    def example(self, like: Tensor) -> Distribution:
        """The member whose latents are all 0. It has the support of every other."""
        return self(self.linked(like.new_zeros(len(self.links))))

    def allows(self, y: Tensor) -> Tensor:
        """Which values have a finite log-density."""
        support = self.example(y).support or constraints.real
        valid = support.check(y)
        # The ends of an open interval have a density of 0 or ∞ at some parameters.
        ends = [getattr(support, end, None) for end in ("lower_bound", "upper_bound")]
        for end in [] if self.is_discrete else [end for end in ends if end is not None]:
            valid = valid & (y != end)
        return valid

    def fingerprint(self) -> np.ndarray:
        """Values of its links and quantiles, which change if its definition does."""
        parameters = self.linked(_numbers(np.tile([-1.0, 0.2, 1.5], (len(self.links), 1))))
        quantiles = quantile(self(parameters), _numbers([[-1.0], [0.3], [2.0]]))
        return torch.cat([*parameters.values(), quantiles.flatten()]).numpy()


def _numbers(values: object) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=float))


def _identity(f: Tensor) -> Tensor:
    return f


def _positive(f: Tensor) -> Tensor:
    return f.clamp(-240, 240).exp()


def _share(f: Tensor) -> Tensor:
    return f.clamp(-30, 30).sigmoid()


def _up_to(limit: float, f: Tensor) -> Tensor:
    """About eᶠ, but levelling off where a larger value would change nothing."""
    return 1 / (_positive(-f.clamp_min(-12)) + 1 / limit)


def _gamma(mean: Tensor, shape: Tensor) -> Distribution:
    return dist.Gamma(shape, shape / mean, validate_args=False)


def _beta(mean: Tensor, concentration: Tensor) -> Distribution:
    return dist.Beta(mean * concentration, (1 - mean) * concentration, validate_args=False)


def _negative_binomial(mean: Tensor, shape: Tensor) -> Distribution:
    return dist.NegativeBinomial(shape, logits=(mean / shape).log(), validate_args=False)


with torch.device("cpu"):
    FAMILIES = {
        family.name: family
        for family in (
            MarginFamily(dist.Normal, {"loc": None, "scale": _positive}),
            MarginFamily(
                dist.StudentT,
                {"loc": None, "scale": _positive, "df": partial(_up_to, 200)},
                "student",
            ),
            MarginFamily(_gamma, {"mean": _positive, "shape": _positive}, "gamma"),
            MarginFamily(_beta, {"mean": _share, "concentration": _positive}, "beta"),
            MarginFamily(dist.Poisson, {"rate": _positive}),
            MarginFamily(
                _negative_binomial,
                {"mean": _positive, "shape": partial(_up_to, 1e4)},
                "negative_binomial",
            ),
        )
    }


@dataclass(frozen=True, eq=False)
class Parametric:
    """A family, each of whose links is applied to `centre` + `unit` × its latent.

    The two give every latent about unit size, whatever the units of y.
    """

    family: MarginFamily
    centre: np.ndarray
    unit: np.ndarray

    @property
    def names(self) -> list[str]:
        return list(self.family.links)

    @property
    def has_atoms(self) -> bool:
        return self.family.is_discrete

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return ~self.family.allows(_numbers(y)).numpy() & ~np.isnan(y)

    def parameters(self, latents: Sequence[Tensor] | Tensor) -> dict[str, Tensor]:
        parts = zip(self.centre.tolist(), self.unit.tolist(), latents, strict=True)
        return self.family.linked([centre + unit * f for centre, unit, f in parts])

    def distribution(self, latents: Sequence[Tensor] | Tensor) -> Distribution:
        return self.family(self.parameters(latents))

    def predictive(self, means: Sequence[Tensor], variances: Sequence[Tensor]) -> list[Tensor]:
        """A latent's uncertainty moves a value's normal score, and adds to its variance."""
        y = quantile(self.distribution(means), means[0].new_tensor([[-1.0], [1.0]]))
        total = torch.ones_like(means[0])
        for k, variance in enumerate(variances):
            moved = ([*means[:k], means[k] + s * variance.sqrt(), *means[k + 1 :]] for s in (1, -1))
            up, down = (
                normal_score(self.distribution(latents), y).clamp(-8, 8) for latents in moved
            )
            total = total + ((up - down) / 2).square().mean(0)
        return [*means, total.sqrt()]

    def exact(self, latents: Sequence[Tensor]) -> list[Tensor]:
        return list(latents)

    def at(self, curves: Sequence[Tensor], stencil: Stencil) -> ScoredDistribution:
        values, count = list(map(stencil, curves)), len(self.centre)
        return _Widened(self.family, self.distribution(values[:count]), *values[count:])

    def to_state(self) -> State:
        family = self.family
        fingerprint = None if FAMILIES.get(family.name) is family else family.fingerprint()
        own = {"centre": self.centre, "unit": self.unit, "fingerprint": fingerprint}
        return {"type": "parametric", "family": family.name, **own}

    @classmethod
    def from_state(cls, state: State, supplied: Sequence[MarginFamily]) -> "Parametric":
        name, saved = state["family"], state["fingerprint"]
        family = FAMILIES[name] if saved is None else {f.name: f for f in supplied}.get(name)
        if family is None:
            raise ModelFileError(
                f"The model uses the margin family {name!r}, which is not built in. Define it, and "
                "pass it: pyrocopula.load(path, families=[my_family])."
            )
        found = family.fingerprint()
        if saved is not None and (
            found.shape != saved.shape or not np.allclose(found, saved, 1e-5)
        ):
            raise ModelFileError(
                f"The model was saved with another version of the margin family {name!r}. Pass it "
                "as it was, or fit again."
            )
        centre, unit = np.array([state["centre"], state["unit"]], dtype=float)
        if centre.shape != (len(family.links),) or not np.isfinite(centre + unit).all():
            raise ValueError("a margin's parameters are malformed")
        return cls(family, centre, unit)


class _Widened(ScoredDistribution):
    """A distribution whose normal scores are divided by `factor`, if there is one."""

    def __init__(
        self, family: MarginFamily, base: Distribution, factor: Tensor | None = None
    ) -> None:
        self.family, self.base, self.factor = family, base, factor
        super().__init__(base.batch_shape)

    def scored(self, y: Tensor) -> Scored:
        impossible = ~self.family.allows(y) & ~y.isnan()
        # An impossible value still has a CDF: that of the nearest possible one below it.
        nearest = y.floor() if self.family.is_discrete else y
        lost = ~self.family.allows(nearest)
        lower, upper, log_prob, _ = evaluate(self.base, torch.where(lost, torch.nan, nearest))
        lower, upper, log_prob = (
            torch.where(lost, 0.0, values) for values in (lower, upper, log_prob)
        )
        if self.factor is not None and self.family.is_discrete:
            wide = upper - lower > 1e-6
            lower, upper = lower / self.factor, upper / self.factor
            mass = log_normal_mass(torch.where(wide, lower, upper - 1), upper)
            log_prob = torch.where(wide, mass, log_prob)
        elif self.factor is not None:
            before, lower = log_normal_density(upper), upper / self.factor
            upper = lower
            log_prob = log_prob - before + log_normal_density(lower) - self.factor.log()
        if impossible.any():
            inside = quantile(self.family.example(y), y.new_zeros(()))
            side = torch.where(y < inside, -torch.inf, torch.inf)
            upper = torch.where(lost, side, upper)
            lower = torch.where(impossible, upper, lower)
        return Scored.marked(y, lower, upper, log_prob, impossible)

    def from_normal_score(self, z: Tensor) -> Tensor:
        y = quantile(self.base, z.nan_to_num() * (1 if self.factor is None else self.factor))
        return y + 0 * z
