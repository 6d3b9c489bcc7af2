"""Fit and score mixtures on one pair's rows. It hides warm starts, caching and the history.

A mixture's score is its WAIC over independent units, from posterior draws, in nats a row. Its cost
is that plus a price for each latent. The lowest cost wins.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor

from pyrocopula import control
from pyrocopula.checks import State
from pyrocopula.diagnostics.waic import pointwise_waic
from pyrocopula.gp.elements import GAUSSIAN, INDEPENDENCE, Element, Mixture, mixture_name
from pyrocopula.gp.mixture import MixtureGP, latent_names, latent_priors
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.batch import at_rows
from pyrocopula.inference.mixture import PairRows
from pyrocopula.inference.problems import Fit, Problem, Search, Start
from pyrocopula.selection.ranking import Guess, warm_start

_PAIRS, _VALUES = 8, 15_000  # of posterior draws, and about how many of those times rows
_CONTESTS = ("add", "drop")


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted mixture. Independence has no `fit`.

    Attributes:
        waic: over rows, as ArviZ gives it, in nats a row.
        score, error: the same over independent units, and its standard error.
        cost: the score, with the price of its latents.
    """

    elements: Mixture
    fit: Fit | None = None
    waic: float = 0.0
    score: float = 0.0
    error: float = 0.0
    cost: float = 0.0


class Rival(NamedTuple):
    """A candidate that the rows cannot rule out. `share` falls from 1 to 0 as it falls behind."""

    candidate: Candidate
    share: float


class Scorer:
    """Fits each mixture once, unless the action is "retry".

    Args:
        units: each row's independent unit; None if the rows are.

    Attributes:
        price: of a latent, in nats a row.
        history: a record for each candidate tried and each decision, in order.
    """

    def __init__(self, rows: PairRows, units: np.ndarray | None, history: list[State]) -> None:
        self.rows, self.units, self.history = rows, units, history
        self.count, self.worth = int((rows.weight > 0).sum()), float(rows.weight.sum())
        self.price = max(control.PRICE_A_ROW, control.PRICE / self.worth)
        self._units = None if units is None else rows.design.table(units).flatten()
        self._fitted = {frozenset([INDEPENDENCE]): Candidate((INDEPENDENCE,))}

    def on(self, rows: PairRows) -> "Scorer":
        """A scorer of the same pair, which continues the history."""
        return Scorer(rows, self.units, self.history)

    def pose(self, elements: Mixture, start: Start, prior: Prior | None = None) -> Problem:
        design = self.rows.design
        priors = latent_priors(elements, prior or design.prior)
        return Problem(mixture_name(elements), design, self.rows.of(elements), priors, start)

    def score(
        self,
        mixtures: Iterable[Iterable[Element]],
        action: str,
        near: Candidate | None = None,
        guesses: Mapping[Element, Guess] | None = None,
    ) -> Search[list[Candidate]]:
        """Fit mixtures, starting from the related one `near` and from guesses at new elements.

        In a contest, those whose rough fits are far behind the others, or behind `near`, are left
        at an infinite cost.
        """
        asked = [tuple(elements) or (INDEPENDENCE,) for elements in mixtures]
        base = None if near is None or near.fit is None else (near.elements, near.fit.end)
        starts = (
            warm_start(self.rows.design.basis, elements, base, guesses or {})
            for elements in asked
            if latent_names(elements)
            and (action == "retry" or frozenset(elements) not in self._fitted)
        )
        problems = {elements: self.pose(elements, start) for elements, start in starts}
        if action in _CONTESTS and problems:
            problems = yield from self._contest(problems, action, near.fit if near else None)
        fits = (yield list(problems.values())) if problems else []
        for elements, fit in zip(problems, fits, strict=True):
            found = self.adopt(elements, fit, action)
            earlier = self._fitted.get(frozenset(elements), found)
            self._fitted[frozenset(elements)] = cheapest([earlier, found])
        lost = (Candidate(elements, score=math.inf, cost=math.inf) for elements in asked)
        return [self._fitted.get(frozenset(own.elements), own) for own in lost]

    def _contest(
        self, problems: dict[Mixture, Problem], action: str, holder: Fit | None
    ) -> Search[dict[Mixture, Problem]]:
        """The problems of finishing the rough fits that may yet win."""

        def merit(fit: Fit) -> float:
            # The ELBO has already charged each latent about the flat price.
            extra = self.price * self.worth - control.PRICE
            return float(fit.state.elbo) - extra * len(fit.problem.priors)

        rough = yield [replace(problem, is_rough=True) for problem in problems.values()]
        held = 0.0 if holder is None else merit(holder)
        best = max(*map(merit, rough), held if holder else -math.inf)
        bar, kept = best - control.BEHIND - control.BEHIND_SHARE * (best - held), {}
        for elements, fit in zip(problems, rough, strict=True):
            if merit(fit) >= min(bar, best):
                kept[elements] = fit.resumed()
            else:
                bound = Candidate(elements, fit, math.nan, -fit.log_evidence / self.worth)
                self.record(action, bound, "left unfinished: far behind")
        return kept

    def adopt(self, elements: Mixture, fit: Fit, action: str, note: str = "") -> Candidate:
        """Score a fit to these rows."""
        noise = fit.problem.design.tensor(signs(_PAIRS, fit.system.loc.shape[1]))
        # A unit's rows must all see the same draws.
        values = _VALUES if self.units is None else math.inf
        logs = self.log_likelihood(fit, fit.system.offsets(noise)[0], values)
        score, error = self._over_units(logs)
        waic = score if self.units is None else self.over_rows(logs)
        # Whether there is any dependence is worth knowing however many rows there are.
        cost = score + control.PRICE / self.worth + self.price * (len(fit.problem.priors) - 1)
        if self.rows.has_wide_ties and GAUSSIAN not in elements:
            # Wide intervals hardly tell families apart, and a wrong pick among them distorts τ.
            cost += control.PRICE / self.worth
        candidate = Candidate(elements, fit, waic, score, error, cost)
        return self.record(action, candidate, note or ("" if fit.converged else "not converged"))

    def record(self, action: str, candidate: Candidate, note: str) -> Candidate:
        self.history.append(step(action, candidate, note))
        return candidate

    def log_likelihood(self, fit: Fit, offsets: Tensor, values: float) -> Tensor:
        """Of each row, at the latents' mean plus and minus offsets `(pairs, K, nodes)`.

        Where all the pairs times the rows would be more than `values`, neighbouring chunks share
        the pairs out among them. Their errors cancel in a sum over rows.
        """
        design, pairs = fit.problem.design, len(offsets)
        offsets, used = design.nodes(offsets), math.ceil(min(pairs, values / self.count))
        if used < pairs:
            turns = torch.arange(used * offsets.shape[-1], device=offsets.device).view(-1, used).T
            offsets = offsets.gather(0, (turns % pairs)[:, None].expand(-1, offsets.shape[1], -1))
        draws = design.nodes(fit.state.mean) + torch.cat([offsets, -offsets])
        return at_rows(design, fit.problem.rows, draws)

    def over_rows(self, logs: Tensor) -> float:
        """WAIC in nats a row, from a table of log-likelihoods for each draw."""
        each_row = pointwise_waic(logs) * (self.rows.weight[0, 0] > 0)
        return float(each_row.sum(dtype=torch.float64)) / self.count

    def _over_units(self, logs: Tensor) -> tuple[float, float]:
        """The weighted log-likelihood is summed within units, and then counts as one row's."""
        if self._units is None:
            return self.over_rows(logs), 0.0
        weighted = torch.cat([logs * self.rows.weight[0], self.rows.weight[0]]).flatten(1)
        sums = weighted.new_zeros(len(weighted), control.UNITS, dtype=torch.float64)
        sums.scatter_add_(1, self._units.expand(weighted.shape), weighted.double())
        each_unit, sizes = pointwise_waic(sums[:-1]), sums[-1]
        score, count = float(each_unit.sum()) / self.worth, int((sizes > 0).sum())
        variance = float((each_unit - score * sizes).square().sum()) * count / max(count - 1, 1)
        return score, variance**0.5 / self.worth

    def rivals(self, best: Candidate, effect: float) -> list[Rival]:
        """The other fitted mixtures, no larger than `best`, that score nearly as well in rows whose
        κ is `effect`."""
        rows, found = min(self.worth, self.count / effect), []
        for other in self._fitted.values():
            lead = max(0.0, other.score - best.score) * rows / control.PLAUSIBLE
            is_other = set(other.elements) != set(best.elements) and other.fit is not None
            if is_other and len(other.elements) <= len(best.elements) and lead < 1:
                found.append(Rival(other, math.sqrt(1 - lead)))
        return found

    def gp(self, candidate: Candidate) -> MixtureGP:
        latents = [] if candidate.fit is None else candidate.fit.latents()
        return MixtureGP(candidate.elements, self.rows.design.basis, latents)

    def free(self, candidate: Candidate) -> Candidate:
        """Without its price: for a mixture that was not picked by looking at these rows."""
        return replace(candidate, cost=candidate.score)


def step(action: str, candidate: Candidate, note: str) -> State:
    """A row of the history."""
    named = {"action": action, "mixture": mixture_name(candidate.elements), "note": note}
    return named | {"score": candidate.score, "waic": candidate.waic}


@cache
def signs(pairs: int, size: int) -> np.ndarray:
    """Noise `(pairs, size)` whose neighbouring columns are orthogonal, with variance 1 exactly.

    So few draws then give WAIC's sums of variances almost without error.
    """
    return hadamard(pairs, float)[:, np.arange(size) % pairs]


def cheapest(candidates: Sequence[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.cost)


def without(elements: Mixture, *dropped: Element) -> Mixture:
    return tuple(element for element in elements if element not in dropped)
