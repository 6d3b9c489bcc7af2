"""A margin that is taken as given: a frozen SciPy distribution, the same at every x."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from torch import Tensor

from pyrocopula.checks import State, as_array
from pyrocopula.covariates import Stencil
from pyrocopula.distributions.normal_scores import LARGEST_SCORE, Scored, ScoredDistribution
from pyrocopula.distributions.numerics import EPSILON


def is_frozen(value: object) -> bool:
    return all(hasattr(value, name) for name in ("dist", "args", "kwds"))


@dataclass(frozen=True, eq=False)
class Given:
    """`scipy.stats.<family>(*arguments, **keywords)`. A file holds only that name and numbers."""

    family: str
    arguments: Sequence[float] = ()
    keywords: dict[str, float] | None = None
    frozen: Any = field(init=False)
    has_atoms: bool = field(init=False)

    @classmethod
    def of(cls, frozen: Any) -> "Given":
        from scipy import stats

        name, values = frozen.dist.name, [*frozen.args, *frozen.kwds.values()]
        if type(getattr(stats, str(name), None)) is not type(frozen.dist) or any(
            map(np.ndim, values)
        ):
            raise ValueError(
                "A frozen margin must be one of scipy.stats, with a number for each parameter, "
                "such as scipy.stats.t(4). For any other, write a pyrocopula.MarginFamily."
            )
        keywords = {key: float(value) for key, value in frozen.kwds.items()}
        given = cls(name, list(map(float, frozen.args)), keywords)
        low, middle, high = given.frozen.ppf([0.2, 0.5, 0.8])
        if not np.isclose(frozen.cdf(high), given.frozen.cdf(high), atol=1e-6):
            raise ValueError(
                f"This scipy.stats.{name} has a setting beside its parameters, which a model "
                "cannot keep. Give it in SciPy's default parametrisation."
            )
        if (
            np.abs(given.frozen.cdf(middle + (high - low) * np.array([-20, 20])) - 0.5).max()
            > 0.501
        ):
            raise ValueError(
                f"The CDF of scipy.stats.{name} leaves [0, 1], as a circular one does. Give a "
                "distribution on a line, such as scipy.stats.vonmises_line."
            )
        return given

    def __post_init__(self) -> None:
        from scipy import stats

        family = vars(stats).get(self.family)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise ValueError(f"scipy.stats has no distribution {self.family!r}")
        frozen = family(*map(float, self.arguments), **(self.keywords or {}))
        if family is stats.levy_stable:
            frozen.parameterization = "S1"  # SciPy's default, which any caller can change
        if np.isnan(frozen.support()).any():
            raise ValueError(
                f"The parameters of the margin scipy.stats.{self.family} are not valid."
            )
        vars(self).update(frozen=frozen, has_atoms=isinstance(family, stats.rv_discrete))

    @property
    def names(self) -> list[str]:
        return []

    @np.errstate(all="ignore")
    def log_prob(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(self.frozen.logpmf(y) if self.has_atoms else self.frozen.logpdf(y))

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return np.isinf(self.log_prob(y))

    def predictive(self, means: Sequence[Tensor], variances: Sequence[Tensor]) -> list[Tensor]:
        return []

    def exact(self, latents: Sequence[Tensor]) -> list[Tensor]:
        return []

    def at(self, curves: Sequence[Tensor], stencil: Stencil) -> ScoredDistribution:
        return _GivenDistribution(self)

    def parameters(self, latents: Sequence[Tensor]) -> dict[str, Tensor]:
        return {}

    def to_state(self) -> State:
        own = {"family": self.family, "arguments": list(self.arguments), "keywords": self.keywords}
        return {"type": "given", **own}


class _GivenDistribution(ScoredDistribution):
    def __init__(self, given: Given) -> None:
        self.given = given
        super().__init__(())

    @np.errstate(all="ignore")
    def _score(self, y: np.ndarray) -> np.ndarray:
        below, above = self.given.frozen.cdf(y), self.given.frozen.sf(y)
        z = np.where(below < above, ndtri(below), -ndtri(above))
        # The very end of a bounded range stands for its last 1e-10, as in a copula.
        end = np.where(
            self.given.has_atoms | self.given.impossible(y), LARGEST_SCORE, -ndtri(EPSILON)
        )
        return np.where(np.isinf(z), np.sign(z) * end, z)

    def scored(self, y: Tensor) -> Scored:
        values = as_array(y)
        upper = y.new_tensor(self._score(values))
        log_prob = y.new_tensor(self.given.log_prob(values))
        lower = y.new_tensor(self._score(np.ceil(values) - 1)) if self.given.has_atoms else upper
        return Scored.marked(y, lower, upper, log_prob, log_prob.isinf())

    def from_normal_score(self, z: Tensor) -> Tensor:
        frozen, scores = self.given.frozen, as_array(z)
        return z.new_tensor(
            np.where(scores < 0, frozen.ppf(ndtr(scores)), frozen.isf(ndtr(-scores)))
        )
