"""Score tests of whether dependence changes with x, and false discovery rates.

Under the null, each row's score has mean 0 whatever its x, even if the family is wrong. The scores
are weighted by smooth functions of x and summed within independent units. Flipping the units' signs
at random then gives the null distribution, with no assumption about rows within a unit.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betaincc, betainccinv

from pyrocopula import control
from pyrocopula.covariates import Basis
from pyrocopula.covariates.basis import scrambled
from pyrocopula.errors import Message, warn
from pyrocopula.timeline import Timeline

MIN_UNITS = 8
"""With fewer, the signs have too few arrangements for a p-value of 0.01."""
_MOST_UNITS = 200
_UNITS_A_LABEL = 3
_FLIPS = (999, 9_999)
_ENOUGH_HITS = 20


def q_values(p_values: np.ndarray, count: int | None = None) -> np.ndarray:
    """Benjamini and Hochberg's. With `count`, that many were tested and the rest had p = 1."""
    ranked = np.sort(p_values[~np.isnan(p_values)])
    return np.append(ranked_q_values(ranked, count), np.nan)[ranked.searchsorted(p_values)]


def ranked_q_values(ranked: np.ndarray, count: int | None = None) -> np.ndarray:
    """The same, for p-values that are sorted."""
    scaled = ranked * ((count or len(ranked)) / np.arange(1, len(ranked) + 1))
    return np.minimum.accumulate(scaled[::-1])[::-1].clip(max=1)


def add_q_values(tests: Sequence[dict[str, float]], count: int) -> None:
    """For the tests of change among `count` pairs, of which only these were fitted."""
    for name in ("varies", "differs"):
        found = [own for own in tests if f"p_{name}" in own]
        p_values = np.array([own[f"p_{name}"] for own in found])
        for own, value in zip(found, q_values(p_values, count), strict=True):
            own[f"q_{name}"] = float(value)


def tested_columns(basis: Basis, many: bool) -> list[str]:
    """The names of the p-values that a summary has along this x; with `many`, then the q-values."""
    names = ["dependent", "varies", *["differs"] * any(term.copies > 1 for term in basis.terms)]
    return [f"{kind}_{name}" for kind in "pq"[: 1 + many] for name in names]


def terms_by_label(basis: Basis) -> tuple[int, ...]:
    """The terms that go with `by=`: the labels' offsets, and their deviations."""
    by = {term.names[-1] for term in basis.terms if term.copies > 1}
    return tuple(t for t, term in enumerate(basis.terms) if term.names[-1] in by)


def warn_of_few_groups(timeline: Timeline | None) -> None:
    if timeline and timeline.groups is not None and timeline.groups.max() + 1 < MIN_UNITS:
        template = (
            "With only {} groups, the screen can miss even strong dependence, and they are too "
            "few to test for change (p_varies is NaN). Use smaller groups, such as trials, or "
            "leave {groups=} out."
        )
        warn(Message(template, timeline.groups.max() + 1))


class Scores(NamedTuple):
    """A fit's scores, `(K, n)`, and what the tests must know of them.

    Attributes:
        seen: which rows the fit had.
        effect: their largest κ.
        inflation: how much more their sums vary than the scores show.
        expected: for one latent on wide intervals, the variance that the model expects of each.
    """

    values: np.ndarray
    seen: np.ndarray
    has_ties: bool
    effect: float
    inflation: float = 1.0
    expected: np.ndarray | None = None

    def standard(self, nuisance: np.ndarray) -> "Scores":
        """Whitened. The first direction is the best known: as a rule, the strength.

        With no ties their distribution depends on the nuisance functions alone, so their tails may
        be pulled in. That brings them nearer to the symmetry which the flips assume.
        """
        values, vectors = np.linalg.eigh(self.values @ self.values.T / self.seen.sum())
        kept = np.flatnonzero(values > 1e-6 * values[-1])[::-1]
        expected = None if self.expected is None else self.expected / (values[-1] + 1e-300)
        white = (vectors[:, kept] / np.sqrt(values[kept])).T @ self.values
        if not self.has_ties:
            white = _beyond(np.arcsinh(white).T, nuisance, self.seen).T * self.seen
        return self._replace(values=white, expected=expected)


class ChangeTests:
    """The tests on one table's rows."""

    def __init__(self, basis: Basis, positions: np.ndarray, timeline: Timeline) -> None:
        self._terms = basis.each_term(positions)
        self._timeline = timeline
        self._positions = positions

    @cached_property
    def _contrasts(self) -> list[tuple[np.ndarray, list[int]]]:
        """For each term: functions of x, and how many of the first to test at a time."""
        found = (term.contrasts(positions) for term, positions in self._terms)
        return [(functions / functions.std(0).clip(1e-6), sizes) for functions, sizes in found]

    def varies(self, scores: Scores) -> float:
        """p, for the null that nothing changes with x. The scores are those of a constant fit."""
        every, constant = range(len(self._terms)), np.ones((len(scores.seen), 1))
        return self._test(scores, every, constant, self.units(scores.seen, scores.effect))

    def given_others(self, scores: Scores, tested: Sequence[int]) -> float:
        """p, for the null that these terms of a sum are nothing. The scores' fit lacks them."""
        nuisance, labels = self.beside(tested)
        return self._test(scores, tested, nuisance, self.units(scores.seen, scores.effect, labels))

    def beside(self, tested: Sequence[int]) -> tuple[np.ndarray, np.ndarray | None]:
        """The functions of the other terms, `(n, m)`; and the rows' labels, if those are tested."""
        own = [self._terms[t] for t in tested]
        labels = [at[:, -1] for term, at in own if term.copies > 1 or term.is_labels]
        # A curve for each label is no rival to the curve, or the offsets, that they share.
        others = [
            term.smooth_functions(at, control.SMOOTH_FUNCTIONS * max(1, term.copies // 2))
            for t, (term, at) in enumerate(self._terms)
            if t not in tested
            and (term.copies == 1 or not any(set(o.names) <= set(term.names) for o, _ in own))
        ]
        return np.hstack([np.ones((len(self._positions), 1)), *others]), next(iter(labels), None)

    def contrasts(
        self, tested: Sequence[int], nuisance: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """These terms' functions beyond the nuisance, `(n, m)`, and the subsets to test."""
        found, subsets = list[np.ndarray](), []
        for functions, sizes in (self._contrasts[t] for t in tested):
            places = sum(own.shape[1] for own in found) + np.arange(functions.shape[1])
            subsets += [
                places[:size] for size in sorted({min(size, len(places)) for size in sizes})
            ]
            found.append(_beyond(functions, nuisance, np.ones(len(functions))))
        return np.hstack(found), subsets

    def units(
        self,
        seen: np.ndarray,
        effect: float,
        labels: np.ndarray | None = None,
        most: int = _MOST_UNITS,
    ) -> np.ndarray | None:
        """Runs that are long beside the rows' memory, dealt into units; None if those are too few,
        in all or for a typical label. If they can, they hold whole stretches of one label."""
        timeline = self._timeline
        choices = [timeline.long_runs(effect), timeline.runs(len(seen))]
        if labels is not None and timeline.is_serial:
            choices = [timeline.by_stretch(labels, runs) for runs in choices] + choices
        for runs in choices:
            if runs.max() >= most:
                runs = (scrambled(runs.max() + 1) * most).astype(int)[runs]
            each = float(_UNITS_A_LABEL)
            if labels is not None:
                each = np.median([len(set(runs[seen & (labels == k)])) for k in np.unique(labels)])
            if np.count_nonzero(np.bincount(runs, seen)) >= MIN_UNITS and each >= _UNITS_A_LABEL:
                return runs
        return None

    def _test(
        self, scores: Scores, tested: Sequence[int], nuisance: np.ndarray, units: np.ndarray | None
    ) -> float:
        if units is None or not len((scores := scores.standard(nuisance)).values):
            return float("nan")
        sums, totals, subsets = list[np.ndarray](), list[np.ndarray](), []
        members = [
            sparse.csc_array((own, units, np.arange(len(units) + 1))) for own in scores.values
        ]
        weights = scores.seen if scores.expected is None else scores.expected
        for functions, sizes in (self._contrasts[t] for t in tested):
            functions = _beyond(functions, nuisance, weights)
            own = np.stack([member @ functions for member in members], 1)
            places = sum(s.shape[1] for s in sums) + np.arange(own[0].size).reshape(own[0].shape)
            subsets += [places[:k, :size].ravel() for size in sizes for k in {1, len(own[0])}]
            sums.append(own.reshape(len(own), -1))
            squares = np.square(own.sum(0)) / scores.inflation
            if scores.expected is not None:
                # Counts that never coincide have tiny scores of one sign, which only look sure.
                found = np.square(own).sum(0)
                squares *= found / (np.maximum(found, weights @ functions**2) + 1e-300)
            totals.append(squares.ravel())
        return _smallest_p(np.hstack(sums), np.concatenate(totals), subsets)


def _beyond(functions: np.ndarray, nuisance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Functions `(n, m)`, less their weighted least-squares fit by the nuisance functions."""
    weighted = nuisance.T * weights
    inverse = np.linalg.pinv(weighted @ nuisance, 1e-9, hermitian=True)
    left = functions - nuisance @ (inverse @ (weighted @ functions))
    # What is left of a function that the nuisance explains is only rounding.
    return left * (weights @ left**2 > 1e-10 * (weights @ functions**2))


def _smallest_p(sums: np.ndarray, squares: np.ndarray, subsets: Sequence[np.ndarray]) -> float:
    """The chance that some subset of the columns of `sums` is as extreme as the most extreme is,
    whose squared totals were found to be `squares`.

    A subset's statistic is ‖εᵀ sums‖² for signs ε. Over its largest possible value, its tail is
    about a beta's, or lighter. Flips count the chance where they can; beyond their reach,
    Bonferroni's bound on those tails serves. The sums are not standardised by their own
    covariance, as Hotelling's statistic has them: with skewed scores that rejects too often.
    """
    sums = sums[sums.any(1)]
    subsets, count = [own for own in subsets if sums[:, own].any()], len(sums)
    if not subsets:
        return float("nan")
    members, largest = np.zeros((sums.shape[1], len(subsets))), np.empty(len(subsets))
    for k, own in enumerate(subsets):
        part, members[own, k] = sums[:, own], 1
        largest[k] = np.linalg.eigvalsh(part.T @ part if count > len(own) else part @ part.T)[-1]
    freedom = np.minimum(np.square(sums).sum(0) @ members / largest, count - 1)
    shapes, members = (freedom / 2, (count - freedom) / 2), members / (largest * count)
    least = betaincc(*shapes, (squares @ members).clip(max=1)).min()
    bound, p_value, limits = len(subsets) * least, 1.0, betainccinv(*shapes, least) * (1 - 1e-5)
    for flips in _FLIPS if bound >= 1 / _FLIPS[-1] else ():
        flipped = sums.T.astype(np.float32) @ _flips()[:count, :flips]
        hits = (members.T.astype(np.float32) @ flipped**2 >= limits[:, None]).any(0).sum()
        p_value = (1 + hits) / (1 + flips)
        if hits >= _ENOUGH_HITS:
            return float(p_value)
    return float(min(p_value, max(bound, 0.5 ** (count - 1))))


@lru_cache(maxsize=1)
def _flips() -> np.ndarray:
    bits = np.random.default_rng(0).integers(2, size=(_MOST_UNITS, _FLIPS[-1]), dtype=np.int8)
    return (2 * bits - 1).astype(np.float32)
