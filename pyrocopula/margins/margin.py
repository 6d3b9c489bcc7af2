"""The distribution of one column given x."""

from dataclasses import asdict

import numpy as np
from scipy.special import ndtr, ndtri

from pyrocopula.checks import State, check_count
from pyrocopula.covariates import Basis
from pyrocopula.errors import warn
from pyrocopula.margins.conditional import Conditional
from pyrocopula.margins.scores import (
    EPSILON,
    KINDS,
    LARGEST_COUNT,
    RankScores,
    UniformScores,
    is_whole,
)
from pyrocopula.margins.segments import log_normal_density, log_normal_mass

METHODS = ("fastkde", "kernel", "ranks", "uniform")
# What a value that the column cannot take scores at every x, so that it says nothing about x.
_LOG_IMPOSSIBLE = np.log(EPSILON)


class FittedMargin:
    """F(y | x) for one column. y and p have shape `(..., n)`, and broadcast with n positions."""

    def __init__(
        self,
        name: str,
        kind: str,
        method: str,
        basis: Basis,
        scores: RankScores | UniformScores,
        conditional: Conditional | None,
        stream: int,
    ) -> None:
        self.name, self.kind, self.method = name, kind, method
        self.distance = float("nan")
        self.basis, self.scores, self.conditional = basis, scores, conditional
        self._stream = stream

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return np.isneginf(self.scores.encode(y).log_slope)

    def warn_if_impossible(self, y: np.ndarray) -> None:
        rows = np.flatnonzero(self.impossible(y))
        if len(rows):
            warn(
                f"Column {self.name!r} has {len(rows)} values that its {self.kind} margin cannot "
                f"produce, first {y[rows[0]]:g} in row {rows[0]}. They get probability "
                f"{EPSILON:g}. If they are real, refit with them or with another kind."
            )

    def is_atom(self, y: np.ndarray) -> np.ndarray:
        return self.scores.whole | np.isin(y, self.scores.atoms)

    @property
    def has_atoms(self) -> bool:
        """Whether some values have a probability of their own."""
        return self.scores.has_atoms

    @property
    def is_whole(self) -> bool:
        """Whether every value is a whole number."""
        atoms = self.scores.atoms
        small = bool(np.all(is_whole(atoms) & (np.abs(atoms) <= LARGEST_COUNT)))
        return self.kind == "counts" or self.kind in ("binary", "discrete") and small

    @property
    def varies(self) -> bool:
        """Whether the margin depends on x."""
        return self.conditional is not None

    def _normal(self, z: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.conditional is None:
            return z, np.zeros(1)
        return self.conditional.forward(z, self.basis, positions)

    def evaluate(
        self, y: np.ndarray, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Φ⁻¹(F(y−)), Φ⁻¹(F(y)) and the log-probability; not yet broadcast if x plays no part."""
        scored = self.scores.encode(y)
        upper, log_slope = self._normal(scored.upper, positions)
        lower, log_prob = upper, log_normal_density(upper) + log_slope + scored.log_slope
        wide = scored.upper > scored.lower
        if wide.any():
            lower = self._normal(scored.lower, positions)[0]
            log_prob = np.where(wide, log_normal_mass(lower, upper), log_prob)
        return lower, upper, np.where(np.isneginf(scored.log_slope), _LOG_IMPOSSIBLE, log_prob)

    def log_prob(self, y: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return _at_each(self.evaluate(y, positions)[2], positions)

    def interval(self, y: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F(y− | x) and F(y | x)."""
        lower, upper, _ = self.evaluate(y, positions)
        return _at_each(ndtr(lower), positions), _at_each(ndtr(upper), positions)

    def icdf(self, p: np.ndarray, positions: np.ndarray) -> np.ndarray:
        # The nudge keeps rounding from taking F(y) over the edge of y's jump.
        z = ndtri(p.clip(EPSILON, 1 - EPSILON) * (1 - 1e-11 * self.has_atoms))
        if self.conditional is not None:
            z = self.conditional.inverse(z, self.basis, positions)
        return _at_each(self.scores.decode(z), positions)

    def transform(self, y: np.ndarray, positions: np.ndarray, seed: int) -> np.ndarray:
        lower, upper = self.interval(y, positions)
        share = np.random.default_rng([seed, self._stream]).random(lower.shape)
        return (lower + share * (upper - lower)).clip(EPSILON, 1 - EPSILON)

    def to_state(self) -> State:
        """The margin without its basis, which the columns of a table share."""
        return {
            "name": self.name,
            "kind": self.kind,
            "method": self.method,
            "distance": self.distance,
            "stream": self._stream,
            "scores": asdict(self.scores) if isinstance(self.scores, RankScores) else None,
            "conditional": None if self.conditional is None else asdict(self.conditional),
        }

    @classmethod
    def from_state(cls, state: State, basis: Basis) -> "FittedMargin":
        name, kind, method = state["name"], state["kind"], state["method"]
        if not isinstance(name, str) or kind not in KINDS or method not in METHODS:
            raise ValueError("a margin has an unknown kind or method")
        scores = UniformScores() if method == "uniform" else RankScores.restore(state["scores"])
        conditional = state["conditional"]
        if conditional is not None:
            conditional = Conditional.restore(conditional, basis)
        stream = state["stream"]
        check_count("stream", stream, 0)
        margin = cls(name, kind, method, basis, scores, conditional, stream)
        margin.distance = float(state["distance"])
        return margin


def _at_each(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Values that may not depend on x, repeated for each position."""
    return values + np.zeros(len(positions))
