"""What the past says of a row: each column's level and spread, and each edge's strength.

Each is one regression on decayed sums of the columns' normal scores z, which are given x alone. A
margin or an edge then takes it as one more term, whose curve its own fit finds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyrocopula import control
from pyrocopula.checks import State
from pyrocopula.history.tape import Tape
from pyrocopula.inference.ridge import shrunk_slopes

# With this decay, a sum over its weight is the last value seen, and the weight tells its age.
_LATEST = 1e-3
_LEVEL_DECAYS = (0.7, 0.9, 0.98)
_SPREAD_DECAYS = (0.6, 0.88, 0.96, 0.99)
_EDGE_DECAYS = (0.9, 0.97, 0.995)
# A recent mean starts at the long-run one, which counts for so many rows.
_PRIOR_ROWS = 2.0
_TUNED, _SHARED = [0, 1], [0, 1, 4]  # of a column's own features
_PLAIN = 3 + len(_LEVEL_DECAYS)
_SCORING_STEPS = 3
WAVES = 4
"""So many smooth functions of x let a column's memory change along it."""


class Lags(NamedTuple):
    """Features of a row's past: each column's `own`, `(n, d, f)`, and those that all columns
    `share`, `(n, g)`. `known` is how much of a column's last value still holds, `(n, d)`."""

    own: np.ndarray
    shared: np.ndarray
    known: np.ndarray

    def blocks(self, k: int, waves: np.ndarray) -> list[np.ndarray]:
        own = self.own[:, k]
        tuned = (own[:, _TUNED, None] * waves[:, None]).reshape(len(own), -1)
        return [own[:, :1], own[:, 1:_PLAIN], own[:, _PLAIN:], tuned, self.shared]

    def predicted(self, slopes: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """`(n, d)`, for each column's slopes on its blocks, `(d, p)`."""
        own, tuned, shared = np.split(
            slopes, np.cumsum([self.own.shape[2], len(_TUNED) * WAVES]), 1
        )
        along = np.einsum("nw,dfw->ndf", waves, tuned.reshape(len(tuned), -1, WAVES))
        moving = (along * self.own[..., _TUNED]).sum(2)
        return np.einsum("ndf,df->nd", self.own, own) + moving + self.shared @ shared.T


def lags_of(z: np.ndarray, persistence: np.ndarray, mixing: np.ndarray, tape: Tape) -> Lags:
    """The last value, the two steps before it, and how far recent means lie from it. Then each
    times the last value's height, since a transient and a noise floor have other memories."""
    seen, filled = ~np.isnan(z), np.nan_to_num(z)

    def mean(decay: float) -> tuple[np.ndarray, np.ndarray]:
        weight = tape.decayed(seen, decay)
        return tape.decayed(filled, decay) / (weight + 1e-300), weight

    last, weight = mean(_LATEST)
    step = tape.decayed((filled - last) * seen * (weight > 0.5), 0)
    known = weight.clip(max=1) ** (np.log(persistence) / np.log(_LATEST))
    features = [last, step, tape.decayed(step, 0), *(mean(d)[0] - last for d in _LEVEL_DECAYS)]
    height = np.tanh(last / 2)
    features += [height * feature for feature in features]
    own = np.stack(features, -1) * known[..., None]
    shared = own[..., _SHARED].swapaxes(1, 2) @ mixing
    return Lags(own, shared.reshape(len(z), -1), known)


def _recent(
    values: np.ndarray, seen: np.ndarray, usual: np.ndarray | float, decay: float, tape: Tape
) -> np.ndarray:
    sums, weights = (tape.decayed(own, decay) for own in (values * seen, seen))
    return (sums + _PRIOR_ROWS * usual) / (weights + _PRIOR_ROWS)


def _spread_features(surprises: np.ndarray, tape: Tape) -> np.ndarray:
    """The log of their recent size, and their recent sign, alone and over all: `(n, d, f)`."""
    seen, filled = ~np.isnan(surprises), np.nan_to_num(surprises)
    own = [np.log(_recent(np.abs(filled), seen, 1, decay, tape) + 0.05) for decay in _SPREAD_DECAYS]
    own += [_recent(filled, seen, 0, decay, tape) for decay in _SPREAD_DECAYS[1:3]]
    features = np.stack(own, -1)
    return np.concatenate([features, features.mean(1, keepdims=True) + 0 * features], -1)


class Outlook(NamedTuple):
    """For each row and column, `(n, d)`: the expected z, the log of its spread, and whether its
    past says too little to use. For each row and edge with a past, its expected score. The
    `surprises` are the row's own z less its level, over its spread."""

    level: np.ndarray
    spread: np.ndarray
    is_blind: np.ndarray
    strength: np.ndarray
    surprises: np.ndarray


@dataclass(frozen=True, eq=False)
class Memory:
    """The three regressions.

    Attributes:
        persistence: each column's lag-1 correlation, by which a gap fades its last value.
        mixing: the sums of columns whose past every column reads, `(d, m)`.
        start: loadings that give z its plain correlations, for a first row: `(d, m)`.
        level, spread: each column's slopes.
        left: the share of each column's variance that its level leaves, `(d,)`.
        size: the mean size of its surprises, in units of their standard deviation.
        sides: for each edge, the sums of the columns' surprises that stand for its two inputs,
            `(2, d, e)`. `usual` is their correlation, and `strength` the edge's slopes.
    """

    persistence: np.ndarray
    mixing: np.ndarray
    start: np.ndarray
    level: np.ndarray
    left: np.ndarray
    size: np.ndarray
    spread: np.ndarray
    sides: np.ndarray
    usual: np.ndarray
    strength: np.ndarray

    @classmethod
    def fit(cls, z: np.ndarray, waves: np.ndarray, tape: Tape, shares: bool = True) -> "Memory":
        """With no edges yet. Unless it `shares`, a column reads its own past alone."""
        width, filled = z.shape[1], np.nan_to_num(z)
        before = tape.decayed(filled, 0)
        slope = (filled * before).sum(0) / (np.square(before * ~np.isnan(z)).sum(0) + 1e-9)
        unit = filled / np.linalg.norm(filled, axis=0).clip(1e-9)
        values, vectors = (
            own[..., -control.READ_COLUMNS :] for own in np.linalg.eigh(unit.T @ unit)
        )
        mixing = np.eye(width)[:, : width * (shares and width > 1)]
        start = vectors * values.clip(0) ** 0.5
        if mixing.shape[1] > control.READ_COLUMNS:
            mixing = vectors[:, -control.READ_COLUMNS // 2 :]
        persistence = np.abs(slope).clip(0.01, 0.9999)
        lags = lags_of(z, persistence, mixing, tape)
        fresh = np.where(lags.known == 1, z, np.nan)
        level = np.array(
            [shrunk_slopes(lags.blocks(k, waves), fresh[:, k])[0] for k in range(width)]
        )
        is_fresh, errors = ~np.isnan(fresh), np.nan_to_num(fresh - lags.predicted(level, waves))
        squares = [np.square(own).sum(0) + 1e-9 for own in (errors, filled * is_fresh)]
        left, none = (squares[0] / squares[1]).clip(1e-6, 1), np.zeros((width, 0))
        memory = cls(
            persistence,
            mixing,
            start,
            level,
            left,
            np.ones(width),
            none,
            np.stack([none] * 2),
            none[0],
            none.T,
        )
        surprises = memory._surprises(z, lags, waves)[2]
        size = np.nanmean(np.abs(surprises), 0).clip(1e-6)
        features = _spread_features(surprises / size, tape)
        half, sizes = features.shape[2] // 2, np.abs(surprises) / size
        spread = [
            spread_slopes([features[:, k, :half], features[:, k, half:] * shares], sizes[:, k])
            for k in range(width)
        ]
        return replace(memory, size=size, spread=np.array(spread))

    def _surprises(self, z: np.ndarray, lags: Lags, waves: np.ndarray) -> tuple[np.ndarray, ...]:
        """The level; its variance, which grows as the past fades; and z's distance from it."""
        level = lags.predicted(self.level, waves)
        variance = 1 - (1 - self.left) * lags.known**2
        return level, variance, (z - level) / np.sqrt(variance)

    def read(self, z: np.ndarray, waves: np.ndarray, tape: Tape) -> Outlook:
        """For scores `(n, d)`, with NaN at gaps. Only `surprises` holds a row's own."""
        lags = lags_of(z, self.persistence, self.mixing, tape)
        level, variance, surprises = self._surprises(z, lags, waves)
        features = _spread_features(surprises / self.size, tape)
        change = np.einsum("ndf,df->nd", features, self.spread).clip(-5, 5)
        spread = change + np.log(variance / self.left) / 2
        # Past this, to take the level as sure would cost more than to ignore it.
        is_blind = variance / self.left - 1 > 1e-9 - np.log(self.left)
        surprises = surprises / self.size * np.exp(-change) * np.sqrt(2 / np.pi)
        strength = np.zeros((len(z), 0))
        if len(self.usual):
            strength = np.einsum(
                "nef,ef->ne", self.edge_features(surprises, spread, tape), self.strength
            )
        return Outlook(level, spread, is_blind, strength, surprises)

    def edge_features(self, surprises: np.ndarray, spread: np.ndarray, tape: Tape) -> np.ndarray:
        """Each edge's recent correlations less its usual one, and the columns' mean log spread."""
        a, b = np.nan_to_num(surprises).clip(-4, 4) @ self.sides
        seen, features = np.isnan(surprises) @ np.abs(self.sides).max(0) < 0.5, []
        for decay in _EDGE_DECAYS:
            both = _recent(a * b, seen, self.usual, decay, tape)
            sizes = _recent(a * a, seen, 1, decay, tape) * _recent(b * b, seen, 1, decay, tape)
            features.append(both / np.sqrt(sizes) - self.usual)
        return np.stack([*features, spread.mean(1, keepdims=True) + 0 * a], -1)

    def with_edges(
        self, surprises: np.ndarray, edges: Sequence[tuple[int, int, Sequence[int]]]
    ) -> "Memory":
        """For edges (first, second, given), with slopes of 0. Each side is a partial residual."""
        filled = np.nan_to_num(surprises).clip(-4, 4)
        moments = filled.T @ filled / len(filled) + 1e-6 * np.eye(filled.shape[1])
        sides = np.zeros((2, len(moments), len(edges)))
        for e, (*ends, given) in enumerate(edges):
            for side, end in zip(sides, ends, strict=True):
                side[end, e], known = 1, list(given)
                side[known, e] = -np.linalg.solve(
                    moments[np.ix_(known, known)], moments[known, end]
                )
        sides /= np.sqrt(np.einsum("sde,dk,ske->se", sides, moments, sides))[:, None]
        usual = np.einsum("de,dk,ke->e", sides[0], moments, sides[1])
        return replace(
            self, sides=sides, usual=usual, strength=np.zeros((len(edges), 1 + len(_EDGE_DECAYS)))
        )

    def of_edges(self, kept: Sequence[int]) -> "Memory":
        own = list(kept)
        return replace(
            self, sides=self.sides[..., own], usual=self.usual[own], strength=self.strength[own]
        )

    def to_state(self) -> State:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: State) -> "Memory":
        arrays = {name: np.array(values, float) for name, values in state.items()}
        if not all(np.isfinite(values).all() for values in arrays.values()):
            raise ValueError("its memory is malformed")
        return cls(**arrays)


def spread_slopes(blocks: Sequence[np.ndarray], sizes: np.ndarray) -> np.ndarray:
    """Of the log of the expected size, by Fisher scoring."""
    blocks = [block - block.mean(0) for block in blocks]
    slopes = np.zeros(sum(block.shape[1] for block in blocks))
    for _ in range(_SCORING_STEPS):
        now = (np.hstack(blocks) @ slopes).clip(-5, 5)
        ratios = sizes * np.exp(-now)
        slopes = shrunk_slopes(blocks, now + ratios / (np.nanmean(ratios) + 1e-300) - 1)[0]
    return slopes
