"""The rows' order and groups: which rows count as independent, and which columns have memory."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft
from scipy.special import chdtrc

from pyrocopula import control
from pyrocopula.covariates.basis import scrambled

_CLEARLY = 2.5  # standard errors
_FEW_COLUMNS = 0.1  # a share: ten times those that show memory by chance


@dataclass(frozen=True, eq=False)
class Timeline:
    """How n rows follow each other.

    Attributes:
        order: the rows, in the order of time.
        groups: each row's group, numbered in that order; or None.
        is_serial: whether that order may hold memory.
        is_sorted: whether the table is sorted by one of its columns. Whatever changes slowly down
            the rows then depends on that column, and is no memory.
    """

    order: np.ndarray
    groups: np.ndarray | None = None
    is_serial: bool = True
    is_sorted: bool = False

    @classmethod
    def of(cls, values: np.ndarray, codes: np.ndarray | None, serial: bool = True) -> "Timeline":
        """For a table `(n, d)` with NaN at gaps, and groups numbered in the order of their labels.

        Groups follow each other in the order of their labels, unless they are clearly more alike
        as they are stored.
        """
        order = np.arange(len(values))
        steps = (np.diff(column[~np.isnan(column)]) for column in values.T)
        are_keys = np.array([step.any() and (step.min() >= 0 or step.max() <= 0) for step in steps])
        is_sorted = bool(are_keys.any())
        if codes is None and is_sorted and serial:
            # A running total is sorted too, but then the other columns show their memory.
            others = (pd.Series(own).rank(pct=True).fillna(0.5) for own in values.T[~are_keys])
            found = [
                cls(order, None, True, True).cosines((own - own.mean()).to_numpy())
                for own in others
            ]
            serial = sum(own is not None for own in found) > _FEW_COLUMNS * len(found)
        if codes is None:
            return cls(order, None, serial, is_sorted)
        stored = pd.unique(codes)
        if (np.diff(stored) < 0).any():
            means = pd.DataFrame(values).rank().groupby(codes).mean()
            by_label, as_stored = (_lag_one(table) for table in (means, means.loc[stored]))
            # Groups that take turns have no order of their own, so theirs must be shown.
            are_whole = np.count_nonzero(np.diff(codes)) < len(stored)
            if by_label - as_stored > (-_CLEARLY if are_whole else _CLEARLY) * means.size**-0.5:
                order, is_sorted = np.argsort(codes, kind="stable"), False
        groups = np.empty_like(codes)
        groups[order] = pd.factorize(codes[order])[0]
        return cls(order, groups, serial, is_sorted)

    def runs(self, count: int) -> np.ndarray:
        """Each row's number among at most so many runs, which never split a group."""
        places = self.order.argsort() if self.groups is None else self.groups
        total = int(places.max()) + 1
        return places * min(count, total) // total

    @cached_property
    def units(self) -> np.ndarray:
        """The runs that count as independent."""
        return self.runs(control.UNITS)

    def long_runs(self, effect: float, times: float = control.RUN_LENGTH) -> np.ndarray:
        """Runs about so many `times` as long as the memory of rows whose κ is `effect`, yet not
        too few."""
        length = 1 + times * max(0, effect - 1)
        return self.runs(max(control.FEWEST_RUNS, int(len(self.order) / length)))

    def by_stretch(self, labels: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """The runs, with each stretch of one label given whole to the run in which it begins."""
        is_first = np.diff(labels[self.order], prepend=np.nan) != 0
        # A label that changes within groups was not given to them.
        if self.groups is not None and not np.diff(self.groups[self.order])[is_first[1:]].all():
            return runs
        result = np.empty_like(runs)
        result[self.order] = pd.factorize(runs[self.order][is_first])[0][is_first.cumsum() - 1]
        return result

    def blocks(self, effect: float, times: float = control.RUN_LENGTH) -> np.ndarray:
        """Long runs, and at most a few hundred."""
        return min(self.long_runs(effect, times), self.runs(8 * control.UNITS), key=np.max)

    def folds(self, count: int, effect: float, times: float = control.RUN_LENGTH) -> np.ndarray:
        """Each row's fold. The blocks are dealt out evenly."""
        runs = self.blocks(effect, times)
        return scrambled(int(runs.max()) + 1).argsort().argsort()[runs] % count

    def series(self, values: np.ndarray) -> "Series":
        """For centred values `(n,)`."""
        return Series(None if self.groups is None else values, self.cosines(values))

    def transform(self, values: np.ndarray) -> np.ndarray:
        """The orthonormal cosine transform along time, of the last axis."""
        size = fft.next_fast_len(len(self.order), True)
        return fft.dct(values[..., self.order], n=size, norm="ortho")

    def cosines(self, values: np.ndarray) -> np.ndarray | None:
        """The cosine transform of centred values `(n,)`, scaled to a mean square of 1; or None if
        no octave of it, and no run of the lowest octaves, has more than its share."""
        if not self.is_serial or not values.any():
            return None
        found = self.transform(values)[1:]
        found /= np.sqrt(np.mean(found**2) + 1e-30)
        found[: control.SMOOTH_FUNCTIONS * self.is_sorted] = 0
        powers, sizes = octaves(found)
        powers, sizes = (np.append(v, v.cumsum()[1:-1]) for v in (powers * sizes, sizes))
        return found if len(sizes) * chdtrc(sizes, powers).min() < control.MEMORY_LEVEL else None

    def levelled(self, cosines: np.ndarray) -> np.ndarray:
        """The series of these cosines, with each octave cut to at most its share: `(n,)`, with a
        mean square of 1. Its slow swings then no longer drown the rest."""
        powers, sizes = octaves(cosines)
        cut = np.append(0, cosines / np.sqrt(powers.clip(1)).repeat(sizes))
        series = np.empty(len(self.order), dtype=cosines.dtype)
        series[self.order] = fft.idct(cut)[: len(series)]
        return series / np.sqrt(np.mean(series**2) + 1e-30)

    def noise_like(self, columns: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Standard normal series, `(count, n)`, with the mean spectrum of centred `(k, n)`."""
        found = [own for own in map(self.cosines, columns) if own is not None]
        if not found:
            return rng.standard_normal((count, len(self.order)))
        powers, sizes = octaves(np.array(found))
        powers = (powers.sum(0) + len(columns) - len(found)) / len(columns)
        heights = np.sqrt(np.append(powers[0], powers.repeat(sizes)))
        cosines = (
            rng.standard_normal((count, len(heights))) * heights / np.sqrt(np.mean(heights**2))
        )
        return fft.idct(cosines, norm="ortho")[:, self.order.argsort()]


def _lag_one(table: pd.DataFrame) -> float:
    """The mean, over columns, of the correlation between consecutive rows."""
    z = ((table - table.mean()) / table.std()).fillna(0).to_numpy()
    return float(np.mean(z[1:] * z[:-1]))


def octaves(cosines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean square in each octave of the last axis, and the octaves' sizes."""
    starts = 2 ** np.arange(cosines.shape[-1].bit_length()) - 1
    sizes = np.diff(starts, append=cosines.shape[-1])
    return np.add.reduceat(np.square(cosines, dtype=float), starts, axis=-1) / sizes, sizes


class Series(NamedTuple):
    """What κ needs of a column: its values if there are groups, its cosines if it has memory."""

    values: np.ndarray | None
    cosines: np.ndarray | None
    blur: float = 1.0
