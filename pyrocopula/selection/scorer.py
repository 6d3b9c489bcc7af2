"""`score(mixture)` for the searches: it hides fitting, warm starts, caching and the history."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from pyrocopula.gp.elements import INDEPENDENCE, Element, Mixture, mixture_name
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.sticks import mean_weights
from pyrocopula.groups import standard_error
from pyrocopula.inference.natural import MAX_STEPS, Fit, fit_natural
from pyrocopula.inference.rows import Rows
from pyrocopula.selection import criteria
from pyrocopula.selection.warm_start import Guess, warm_start

# An element must gain this much a row, and this much in all, in nats.
_TOLERANCE_A_ROW = 0.001
_TOLERANCE = 4.0


@dataclass(frozen=True)
class Groups:
    """For each row: its fold, and the merged group that counts as its independent unit."""

    folds: np.ndarray
    units: np.ndarray


@dataclass(frozen=True)
class Candidate:
    """A fitted mixture. With groups, `held_out` is each row's held-out log-density."""

    fit: Fit
    waic: float
    held_out: np.ndarray | None

    @property
    def elements(self) -> Mixture:
        return self.fit.elements

    @property
    def score(self) -> float:
        """In nats a row, and lower is better: WAIC, or with groups minus the held-out gain."""
        return self.waic if self.held_out is None else 0.0 - float(self.held_out.mean())

    def mean_weights(self) -> np.ndarray:
        """Each element's posterior mean weight on the grid, `(M, nodes)`."""
        state, sticks = self.fit.state, len(self.elements) - 1
        if sticks == 0:
            return np.ones((1, state.mean.shape[1]))
        return mean_weights(state.mean[-sticks:], state.variance[-sticks:])


class Scorer:
    """Fits and scores mixtures on one pair's rows, each at most once.

    Attributes:
        history: a record for each candidate tried and each decision, in order.
    """

    def __init__(
        self,
        rows: Rows,
        prior: Prior,
        groups: Groups | None,
        max_steps: int | None = None,
        progress: bool = False,
    ) -> None:
        self.rows, self.prior, self.groups = rows, prior, groups
        self._max_steps = max_steps or MAX_STEPS
        self._bar = tqdm(desc="Fitting", unit=" mixtures", leave=False) if progress else None
        self.tolerance = max(_TOLERANCE_A_ROW, _TOLERANCE / rows.count)
        self.history: list[dict[str, Any]] = []
        self._fitted: dict[frozenset[Element], Candidate] = {}

    def __enter__(self) -> "Scorer":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def score(
        self,
        elements: Iterable[Element],
        action: str,
        near: Candidate | None = None,
        guesses: Mapping[Element, Guess] | None = None,
        to_beat: float = -math.inf,
        note: str = "",
    ) -> Candidate:
        """Fit a mixture, starting from the related one `near` and from guesses at new elements."""
        elements = tuple(elements) or (INDEPENDENCE,)
        key = frozenset(elements)
        known = self._fitted.get(key)
        if known is not None and (known.fit.elbo < to_beat or not known.fit.abandoned):
            return known
        if known is not None:
            ordered, start = known.elements, known.fit.state
        else:
            base = None if near is None else (near.fit, near.mean_weights())
            ordered, start = warm_start(self.prior, elements, base, guesses or {})
        fit = fit_natural(self.rows, self.prior, ordered, start, to_beat, self._max_steps)
        held_out = None
        if self.groups is not None:
            held_out = criteria.held_out_log_density(self.rows, fit, self.groups.folds)
        self._fitted[key] = candidate = Candidate(fit, criteria.waic(self.rows, fit), held_out)
        self.record(action, candidate, note or _remark(fit))
        if self._bar is not None:
            self._bar.update()
        return candidate

    def margin(self, larger: Candidate, smaller: Candidate) -> float:
        """How much better the larger mixture must score. With groups, a standard error at least."""
        if self.groups is None or larger.held_out is None or smaller.held_out is None:
            return self.tolerance
        error = standard_error(larger.held_out - smaller.held_out, self.groups.units)
        return max(self.tolerance, error)

    def earns_its_size(self, larger: Candidate, smaller: Candidate) -> bool:
        return smaller.score - larger.score > self.margin(larger, smaller)

    def measures(self, candidate: Candidate) -> dict[str, float]:
        """Its WAIC and, with groups, its held-out gain over independence, in nats a row."""
        if self.groups is None or candidate.held_out is None:
            return {"waic": candidate.waic}
        error = standard_error(candidate.held_out, self.groups.units)
        return {"waic": candidate.waic, "gain": 0.0 - candidate.score, "gain_se": error}

    def record(self, action: str, candidate: Candidate, note: str) -> None:
        step = {"action": action, "mixture": mixture_name(candidate.elements)}
        self.history.append(
            step | {"score": candidate.score, **self.measures(candidate), "note": note}
        )


def _remark(fit: Fit) -> str:
    if fit.abandoned:
        return "left unfinished: it was too far behind"
    return "" if fit.converged else "not converged"


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.score)


def without(elements: Mixture, *dropped: Element) -> Mixture:
    return tuple(element for element in elements if element not in dropped)
