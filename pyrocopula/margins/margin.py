"""The distribution of one column given x."""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pyrocopula.domain import Domain
from pyrocopula.domain.base import as_array
from pyrocopula.errors import warn
from pyrocopula.margins.conditional import Conditional
from pyrocopula.margins.kinds import KINDS, LARGEST_COUNT, is_whole
from pyrocopula.margins.scores import EPSILON, RankScores, UniformScores
from pyrocopula.margins.segments import log_normal_density, log_normal_mass
from pyrocopula.margins.values import check_seed, column_values

METHODS = ("fastkde", "kernel", "ranks", "uniform")
# What a value that the column cannot take scores at every x, so that it says nothing about x.
_LOG_IMPOSSIBLE = np.log(EPSILON)


class Margin:
    """F(y | x) for one column, as made by `fit_margin` or `fit`.

    Methods take y (or p) of shape `(n,)` and x in the user's units; either may be a single value.
    They return shape `(n,)`, with NaN where y is missing.

    Attributes:
        name: the column's name.
        kind: "continuous", "counts", "binary", "discrete" or "mixed".
        method: "fastkde", "kernel", "ranks" or "uniform".
        distance: the worst Kolmogorov distance from uniform of the transformed training rows,
            among eight bins of x.
    """

    def __init__(
        self,
        name: str,
        kind: str,
        method: str,
        domain: Domain,
        scores: RankScores | UniformScores,
        conditional: Conditional | None,
        stream: int,
    ) -> None:
        self.name, self.kind, self.method = name, kind, method
        self.distance = float("nan")
        self._domain, self._scores, self._conditional = domain, scores, conditional
        self._stream = stream

    def __repr__(self) -> str:
        x = " and ".join(self._domain.names)
        along = f", {'varies with' if self._varies else 'the same at every'} {x}"
        return f"Margin({self.name!r}: {self.kind}, {self.method}{along * (self._domain.size > 1)})"

    def cdf(self, y: Any, x: Any = None) -> np.ndarray:
        """P(Y ≤ y | x)."""
        return self._cdf_interval(*self._arguments(y, x))[1]

    def icdf(self, p: Any, x: Any = None) -> np.ndarray:
        """The least y with F(y | x) ≥ p. p is first moved into [1e-10, 1 − 1e-10]."""
        p, positions = self._arguments(p, x)
        outside = np.flatnonzero(np.abs(p - 0.5) > 0.5)
        if len(outside):
            raise ValueError(f"p must lie in [0, 1], but row {outside[0]} is {p[outside[0]]}.")
        return self._icdf(p, positions)

    def log_prob(self, y: Any, x: Any = None) -> np.ndarray:
        """In nats: log P(Y = y | x) at a count or a point mass, and the log-density elsewhere.

        A value that the column cannot take, such as 2 in a binary one, gets log 1e-10 and a
        warning.
        """
        y, positions = self._arguments(y, x)
        self._warn_if_impossible(y)
        return self._log_prob(y, positions)

    def transform(self, y: Any, x: Any = None, *, seed: int = 0) -> np.ndarray:
        """Uniforms u = F(y− | x) + V·P(Y = y | x), with V uniform: the distributional transform.

        For a continuous value that is F(y | x). Two columns' margins draw different V from one
        seed. The result lies in [1e-10, 1 − 1e-10].
        """
        check_seed(seed)
        y, positions = self._arguments(y, x)
        self._warn_if_impossible(y)
        return self._transform(y, positions, seed)

    def _arguments(self, y: Any, x: Any) -> tuple[np.ndarray, np.ndarray]:
        values = column_values(y, self.name)
        if x is None and not self._varies:
            return values, self._domain.nodes[np.zeros(len(values), dtype=int)]
        positions = self._domain.encode(x, len(values) if as_array(y).ndim else None)
        return np.broadcast_to(values, len(positions)), positions

    def _impossible(self, y: np.ndarray) -> np.ndarray:
        return np.isneginf(self._scores.encode(y).log_slope)

    def _warn_if_impossible(self, y: np.ndarray) -> None:
        rows = np.flatnonzero(self._impossible(y))
        if len(rows):
            warn(
                f"Column {self.name!r} has {len(rows)} values that its {self.kind} margin cannot "
                f"produce, first {y[rows[0]]:g} in row {rows[0]}. They get probability "
                f"{EPSILON:g}. If they are real, refit with them or with another kind."
            )

    # Below, y and p have shape (..., n) and broadcast with n positions.

    @property
    def _has_atoms(self) -> bool:
        """Whether some values have a probability of their own."""
        return self._scores.has_atoms

    @property
    def _is_whole(self) -> bool:
        """Whether every value is a whole number."""
        atoms = self._scores.atoms
        small = bool(np.all(is_whole(atoms) & (np.abs(atoms) <= LARGEST_COUNT)))
        return self.kind == "counts" or self.kind in ("binary", "discrete") and small

    @property
    def _varies(self) -> bool:
        """Whether the margin depends on x."""
        return self._conditional is not None

    def _normal(self, z: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._conditional is None:
            return z, np.zeros(1)
        return self._conditional.forward(z, self._domain, positions)

    def _evaluate(
        self, y: np.ndarray, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Φ⁻¹(F(y−)), Φ⁻¹(F(y)) and the log-probability; not yet broadcast if x plays no part."""
        scored = self._scores.encode(y)
        upper, log_slope = self._normal(scored.upper, positions)
        lower, log_prob = upper, log_normal_density(upper) + log_slope + scored.log_slope
        wide = scored.upper > scored.lower
        if wide.any():
            lower = self._normal(scored.lower, positions)[0]
            log_prob = np.where(wide, log_normal_mass(lower, upper), log_prob)
        return lower, upper, np.where(np.isneginf(scored.log_slope), _LOG_IMPOSSIBLE, log_prob)

    def _log_prob(self, y: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return _at_each(self._evaluate(y, positions)[2], positions)

    def _cdf_interval(self, y: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F(y− | x) and F(y | x)."""
        lower, upper, _ = self._evaluate(y, positions)
        return _at_each(ndtr(lower), positions), _at_each(ndtr(upper), positions)

    def _icdf(self, p: np.ndarray, positions: np.ndarray) -> np.ndarray:
        # The nudge keeps rounding from taking F(y) over the edge of y's jump.
        z = ndtri(p.clip(EPSILON, 1 - EPSILON) * (1 - 1e-11 * self._has_atoms))
        if self._conditional is not None:
            z = self._conditional.inverse(z, self._domain, positions)
        return _at_each(self._scores.decode(z), positions)

    def _transform(self, y: np.ndarray, positions: np.ndarray, seed: int) -> np.ndarray:
        lower, upper = self._cdf_interval(y, positions)
        share = np.random.default_rng([seed, self._stream]).random(lower.shape)
        return (lower + share * (upper - lower)).clip(EPSILON, 1 - EPSILON)

    def _to_state(self) -> dict[str, Any]:
        """The margin without its domain, which the columns of a table share."""
        return {
            "name": self.name,
            "kind": self.kind,
            "method": self.method,
            "distance": self.distance,
            "stream": self._stream,
            "scores": asdict(self._scores) if isinstance(self._scores, RankScores) else None,
            "conditional": None if self._conditional is None else asdict(self._conditional),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any], domain: Domain) -> "Margin":
        name, kind, method = state["name"], state["kind"], state["method"]
        if not isinstance(name, str) or kind not in KINDS or method not in METHODS:
            raise ValueError("a margin has an unknown kind or method")
        scores = UniformScores() if method == "uniform" else RankScores.restore(state["scores"])
        conditional = state["conditional"]
        if conditional is not None:
            conditional = Conditional.restore(conditional, domain)
        stream = state["stream"]
        check_seed(stream)
        margin = cls(name, kind, method, domain, scores, conditional, stream)
        margin.distance = float(state["distance"])
        return margin


def _at_each(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Values that may not depend on x, repeated for each position."""
    return values + np.zeros(len(positions))
