"""Score tests of whether dependence changes with x, and false discovery rates.

Under the null, each row's score has mean 0 whatever its x, even if the family is wrong. The scores
are weighted by smooth functions of x and summed within independent units. Flipping the units' signs
at random then gives the null distribution, with no assumption about rows within a unit.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betaincc, betainccinv

from pyrocopula.covariates import Basis
from pyrocopula.covariates.basis import scrambled
from pyrocopula.groups import Groups
from pyrocopula.memory import batches

MIN_GROUPS = 8
"""With fewer, the signs have too few arrangements for a p-value of 0.01."""
_ROW_UNITS = 200
_FLIPS = (999, 19_999)
_ENOUGH_HITS = 20
_NUISANCE_WAVES = 12

Contrasts = Sequence[tuple[np.ndarray, list[int]]]
"""Functions of x, `(n, m)`, each with how many of its first columns to test at a time."""


def q_values(p_values: np.ndarray, count: int | None = None) -> np.ndarray:
    """Benjamini and Hochberg's. With `count`, that many were tested and the rest had p = 1."""
    result, tested = np.full(len(p_values), np.nan), np.flatnonzero(~np.isnan(p_values))
    order = tested[np.argsort(p_values[tested], kind="stable")]
    scaled = p_values[order] * (count or len(order)) / np.arange(1, len(order) + 1)
    result[order] = np.minimum.accumulate(scaled[::-1])[::-1].clip(max=1)
    return result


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


class ChangeTests:
    """The tests on one set of rows. Each takes the scores `(K, n)` of a fit under its null."""

    def __init__(
        self, basis: Basis, positions: np.ndarray, groups: Groups | None, seed: int
    ) -> None:
        self._terms, self._groups, self._seed = basis.each_term(positions), groups, seed

    def varies(self, scores: np.ndarray, has_ties: bool) -> float:
        """p, for the null that nothing changes with x.

        With no ties the scores then have one distribution at every x, so their tails may be pulled
        in. That brings them nearer to the symmetry which the flips assume.
        """
        scores = _whitened(scores)
        if not has_ties:
            scores = np.arcsinh(scores) - np.arcsinh(scores).mean(1, keepdims=True)
        contrasts = [term.contrasts(positions) for term, positions in self._terms]
        return self._test(scores, contrasts, np.ones((scores.shape[1], 1)), self._units())

    def terms(self, scores: np.ndarray, tested: Sequence[int]) -> float:
        """p, for the null that these terms add nothing to the others."""
        own = [self._terms[t] for t in tested]
        labels = [(t, p) for term, at in own for t, p in _labels_of(term, at)]
        # A curve for each label is no rival to the curve, or the offsets, that they share.
        others = [
            term.smooth_functions(
                positions, _NUISANCE_WAVES * term.copies // (1 + (term.copies > 1))
            )
            for t, (term, positions) in enumerate(self._terms)
            if t not in tested and (term.copies == 1 or not any(_within(o, term) for o, _ in own))
        ]
        nuisance = np.hstack([np.ones((scores.shape[1], 1)), *others])
        units = self._units(labels[0][1][:, 0] if labels else None)
        return self._test(
            _whitened(scores), [term.contrasts(at) for term, at in own], nuisance, units
        )

    def _units(self, labels: np.ndarray | None = None) -> np.ndarray | None:
        """Independent units of rows; None if they are too few, in all or for a typical label."""
        rows, groups = len(self._terms[0][1]), self._groups
        if groups is None:
            return (
                np.arange(rows)
                if rows <= _ROW_UNITS
                else (scrambled(rows) * _ROW_UNITS).astype(int)
            )
        for codes, least in ((groups.units, 6), (groups.codes, 3)):
            units = np.unique(codes, return_inverse=True)[1]
            each = least
            if labels is not None:
                each = np.median([len(set(units[labels == k])) for k in np.unique(labels)])
            if units.max() + 1 >= MIN_GROUPS and each >= least:
                return units
        return None

    def _test(
        self,
        scores: np.ndarray,
        contrasts: Contrasts,
        nuisance: np.ndarray,
        units: np.ndarray | None,
    ) -> float:
        if units is None or not len(scores):
            return float("nan")
        functions = np.hstack([functions for functions, _ in contrasts])
        sums = _unit_sums(scores, functions, nuisance, units) / functions.std(0).clip(1e-6)
        parts, start = [], 0
        for functions, sizes in contrasts:
            parts += [
                sums[:, :directions, start : start + size].reshape(len(sums), -1)
                for size in sizes
                for directions in sorted({1, len(scores)})
            ]
            start += functions.shape[1]
        return _smallest_p([_Form.of(part) for part in parts if part.any()], self._seed)


def _whitened(scores: np.ndarray) -> np.ndarray:
    """The first direction is the one that the rows tell most about: as a rule, the strength."""
    values, vectors = np.linalg.eigh(scores @ scores.T / scores.shape[1])
    kept = np.flatnonzero(values > 1e-6 * values[-1])[::-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ scores


def _labels_of(term: Basis, positions: np.ndarray) -> list[tuple[Basis, np.ndarray]]:
    if term.copies > 1:
        return [(term, positions[:, -1:])]
    return [(term, positions)] if term.is_labels else []


def _within(term: Basis, other: Basis) -> bool:
    return set(term.names) <= set(other.names)


def _unit_sums(
    scores: np.ndarray, functions: np.ndarray, nuisance: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """Σ s f within each unit, less what a fit of the nuisance would take: `(units, K, m)`."""
    count, known = int(units.max()) + 1, len(scores) * nuisance.shape[1]
    width = known + len(scores) * functions.shape[1]
    sums, gram = np.zeros((count, width)), np.zeros((known, width))
    for rows in batches(len(units), 2 * width):
        own = scores[:, rows].T[:, :, None]
        products = np.hstack(
            [(own * f[rows, None]).reshape(len(own), -1) for f in (nuisance, functions)]
        )
        members = np.ones(len(own)), (units[rows], np.arange(len(own)))
        sums += sparse.csr_array(members, (count, len(own))) @ products
        gram += products[:, :known].T @ products
    slopes = np.linalg.pinv(gram[:, :known], 1e-9, hermitian=True) @ gram[:, known:]
    left = sums[:, known:] - sums[:, :known] @ slopes
    # What is left of a function that the nuisance explains is only rounding.
    left *= np.square(left).sum(0) > 1e-10 * np.square(sums[:, known:]).sum(0)
    return left.reshape(count, len(scores), -1)


class _Form(NamedTuple):
    """Q = ‖εᵀ root‖² for signs ε, scaled to at most 1. Its tail is about a beta's, or lighter.

    The sums are not standardised by their own covariance, as Hotelling's statistic has them: with
    skewed scores that rejects too often.
    """

    root: np.ndarray
    shapes: tuple[float, float]

    @classmethod
    def of(cls, sums: np.ndarray) -> "_Form":
        vectors, values, _ = np.linalg.svd(sums, full_matrices=False)
        values = values / values[0]
        df = min(values @ values, len(sums) - 1)
        return cls(vectors * values / np.sqrt(len(sums)), (df / 2, (len(sums) - df) / 2))

    def tail(self, value: float) -> float:
        return betaincc(*self.shapes, min(1.0, value))

    def quantile(self, tail: float) -> float:
        return betainccinv(*self.shapes, tail)


def _smallest_p(forms: Sequence[_Form], seed: int) -> float:
    """The chance that some form is as extreme as the most extreme one is.

    Flips count it where they can. Beyond their reach, Bonferroni's bound on the tails serves.
    """
    if not forms:
        return float("nan")
    least = min(form.tail(np.square(form.root.sum(0)).sum()) for form in forms)
    bound, p_value = len(forms) * least, 1.0
    for count in _FLIPS:
        if bound < 1 / _FLIPS[-1]:
            break
        signs, hit = _signs(count, len(forms[0].root), seed), np.zeros(count, dtype=bool)
        for form in forms:
            flipped = np.square(signs @ form.root.astype(np.float32)).sum(1)
            hit |= flipped >= form.quantile(least) * (1 - 1e-5)
        p_value = (1 + hit.sum()) / (1 + count)
        if hit.sum() >= _ENOUGH_HITS:
            return float(p_value)
    return float(min(p_value, max(bound, 0.5 ** (len(forms[0].root) - 1))))


@lru_cache(maxsize=4)
def _signs(count: int, units: int, seed: int) -> np.ndarray:
    bits = np.random.default_rng(seed).integers(2, size=(count, units), dtype=np.int8)
    return (2 * bits - 1).astype(np.float32)
