"""`score(mixture)` for the searches: it hides fitting, warm starts, caching and the history."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyrocopula.checks import State
from pyrocopula.covariates import Basis
from pyrocopula.gp.elements import INDEPENDENCE, Element, Mixture, mixture_name, parse_mixture
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.sticks import mean_weights
from pyrocopula.groups import Groups
from pyrocopula.inference.mixture import MixtureFit, MixtureLikelihood
from pyrocopula.inference.natural import MAX_STEPS, Fit, Start, draw_latents, fit_natural
from pyrocopula.inference.rows import Rows
from pyrocopula.selection.ranking import Guess, warm_start
from pyrocopula.selection.validation import Validation

GAUSSIAN = parse_mixture("gaussian")

# An element must gain this much a row, and this much in all, in nats.
_TOLERANCE_A_ROW = 0.001
_TOLERANCE = 4.0
# A mixture whose ELBO trails by this many nats may still score best. The ELBO treats rows as
# independent, so it says less where they come in groups.
_SLACK = 2.0
_GROUP_SLACK_A_ROW = 0.01


@dataclass(frozen=True)
class Candidate:
    """A fitted mixture. With groups, `held_out` is each row's approximate held-out log-density."""

    fit: MixtureFit
    waic: float
    held_out: np.ndarray | None

    @property
    def elements(self) -> Mixture:
        return self.fit.likelihood.elements

    @property
    def key(self) -> tuple[frozenset[Element], bool]:
        return frozenset(self.elements), self.fit.is_flat

    @property
    def score(self) -> float:
        """In nats a row, and lower is better: WAIC, or with groups minus the held-out gain."""
        return self.waic if self.held_out is None else 0.0 - float(self.held_out.mean())

    def mean_weights(self, basis: Basis) -> np.ndarray:
        """Each element's posterior mean weight, `(M, nodes)`, as `Basis.profiles` has it."""
        state, sticks = self.fit.state, len(self.elements) - 1
        if sticks == 0:
            return np.ones((1, state.mean.shape[1]))
        return mean_weights(basis.profiles(state.mean[-sticks:]), state.variance[-sticks:])


class Scorer:
    """Fits and scores mixtures on one pair's rows, each at most once.

    Attributes:
        tolerance: what an element must gain, in nats a row.
        slack: how far behind a rival's ELBO a fit may be and still be worth finishing, in nats.
        history: a record for each candidate tried and each decision, in order.
    """

    def __init__(
        self,
        rows: Rows,
        prior: Prior,
        groups: Groups | None,
        max_steps: int | None = None,
        on_fit: Callable[[], object] | None = None,
    ) -> None:
        self.rows, self.prior, self._groups = rows, prior, groups
        self._validation = None if groups is None else Validation(rows, prior, groups)
        self._refitted: dict[tuple[frozenset[Element], bool], np.ndarray] = {}
        self._max_steps = max_steps or MAX_STEPS
        self._on_fit = on_fit or (lambda: None)
        self.tolerance = max(_TOLERANCE_A_ROW, _TOLERANCE / rows.count)
        self.slack = _SLACK if groups is None else _SLACK + _GROUP_SLACK_A_ROW * rows.count
        self.history: list[State] = []
        self._fitted: dict[frozenset[Element], Candidate] = {}

    def on(self, rows: Rows, prior: Prior) -> "Scorer":
        """A scorer on another grid, which continues the history."""
        other = Scorer(rows, prior, self._groups, self._max_steps, self._on_fit)
        other.history = self.history
        return other

    def score(
        self,
        elements: Iterable[Element],
        action: str,
        near: Candidate | None = None,
        guesses: Mapping[Element, Guess] | None = None,
        to_beat: float = -math.inf,
        note: str = "",
        again: bool = False,
    ) -> Candidate:
        """Fit a mixture, starting from the related one `near` and from guesses at new elements.

        With `again`, even a known mixture is fitted: another start may find a higher optimum.
        """
        elements = tuple(elements) or (INDEPENDENCE,)
        known = None if again else self._fitted.get(frozenset(elements))
        if known is not None and (known.fit.elbo < to_beat or not known.fit.abandoned):
            return known
        if known is not None:
            return self.fit(action, known.elements, known.fit.state, to_beat, note)
        base = None if near is None else (near.fit, near.mean_weights(self.rows.basis))
        ordered, start = warm_start(self.rows.basis, self.prior, elements, base, guesses or {})
        return self.fit(action, ordered, start, to_beat, note)

    def fit(
        self,
        action: str,
        elements: Mixture,
        start: Start,
        to_beat: float = -math.inf,
        note: str = "",
    ) -> Candidate:
        """Fit a mixture from this start, and keep the better of its fits."""
        known = self._fitted.get(frozenset(elements))
        if known is not None and not known.fit.abandoned:
            to_beat = max(to_beat, known.fit.elbo)
        fit = fit_natural(
            self.rows, self.prior, MixtureLikelihood(elements), start, to_beat, self._max_steps
        )
        self._on_fit()
        if known is not None and not known.fit.abandoned and fit.elbo <= known.fit.elbo:
            return known
        return self.adopt(fit, action, note)

    def adopt(self, fit: MixtureFit, action: str, note: str) -> Candidate:
        """Score a fit to these rows."""
        elements = fit.likelihood.elements
        held_out = None if self._validation is None else self._validation.approximate(fit)
        self._fitted[frozenset(elements)] = candidate = Candidate(
            fit, waic(self.rows, fit), held_out
        )
        self._record(action, candidate, note or _remark(fit))
        return candidate

    def gains_enough(self, larger: Candidate, smaller: Candidate) -> bool:
        """Whether the larger mixture gains the tolerance; with groups, on refitted folds too."""
        if smaller.score - larger.score <= self.tolerance:
            return False
        if self._validation is None:
            return True
        gains = self._refit(larger, self._validation) - self._refit(smaller, self._validation)
        return bool(gains.mean() > self.tolerance)

    def constant(self, like: MixtureFit, rows: Rows | None = None) -> Candidate:
        """That fit's mixture, or for independence a Gaussian, with constant parameters.

        `rows` are the fit's own, if they are not the scorer's.
        """
        rows, likelihood, average = rows or self.rows, MixtureLikelihood(GAUSSIAN), np.zeros(1)
        if like.solution is not None:
            likelihood, average = like.likelihood, rows.at_chunks(like.state.mean) @ rows.sizes
        mean = np.zeros((len(average), self.prior.size))
        mean[:, self.rows.basis.slices[0]] = average[:, None] / rows.count
        start = Start.at(mean, self.prior, flat=True)
        fit = fit_natural(self.rows, self.prior, likelihood, start, max_steps=self._max_steps)
        held_out = None if self._validation is None else self._validation.approximate(fit)
        return Candidate(fit, waic(self.rows, fit), held_out)

    @property
    def requirement(self) -> str:
        """In words, what `gains_enough` asks."""
        return f"{self.tolerance:.2g} nats a row" + (
            "" if self._validation is None else " on held-out groups"
        )

    def measures(self, candidate: Candidate) -> dict[str, float]:
        """Its WAIC and, with groups, its gain on refitted folds, in nats a row."""
        if self._validation is not None:
            self._refit(candidate, self._validation)
        return self._known_measures(candidate)

    def gain(self, candidate: Candidate) -> float:
        """What it is expected to gain on new rows, in nats a row."""
        return self.measures(candidate).get("gain", -candidate.waic)

    def stop(self, chosen: Candidate, reason: str) -> Candidate:
        """End the history with the chosen mixture, validated if there are groups."""
        self.measures(chosen)
        self._record("stop", chosen, reason)
        return chosen

    def _record(self, action: str, candidate: Candidate, note: str) -> None:
        step = {
            "action": action,
            "mixture": mixture_name(candidate.elements),
            "score": candidate.score,
        }
        self.history.append(step | self._known_measures(candidate) | {"note": note})

    def _known_measures(self, candidate: Candidate) -> dict[str, float]:
        gains = self._refitted.get(candidate.key)
        if self._validation is None or gains is None:
            return {"waic": candidate.waic}
        error = self._validation.standard_error(gains)
        return {"waic": candidate.waic, "gain": float(gains.mean()), "gain_se": error}

    def _refit(self, candidate: Candidate, validation: Validation) -> np.ndarray:
        key = candidate.key
        if key not in self._refitted:
            self._refitted[key] = validation.refitted(candidate.fit)
            constant = ", with constant parameters" if candidate.fit.is_flat else ""
            self._record("validate", candidate, f"refitted in each fold{constant}")
        return self._refitted[key]


def _remark(fit: Fit) -> str:
    if fit.abandoned:
        return "left unfinished: it was too far behind"
    return "" if fit.converged else "not converged"


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.score)


def without(elements: Mixture, *dropped: Element) -> Mixture:
    return tuple(element for element in elements if element not in dropped)


_PAIRS = 3


def pointwise_waic(log_likelihood: Tensor) -> Tensor:
    """Each row's var(log p) − log mean(p), over the draws on the first axis, in nats."""
    centre = log_likelihood.mean(0)
    deviation = log_likelihood - centre
    peak = deviation.amax(0)
    variance = deviation.square().mean(0)
    return variance - deviation.sub_(peak).clamp_min_(-60).exp_().mean(0).log_() - peak - centre


@torch.no_grad()
def waic(rows: Rows, fit: Fit) -> float:
    """WAIC in nats a row, a block at a time. Independence scores 0, and lower is better."""
    if fit.solution is None:
        return 0.0 - fit.elbo / rows.count
    latents = draw_latents(rows, fit.solution, _PAIRS)
    total = 0.0
    for block in rows.blocks:
        values = fit.likelihood.log_density(block, latents[..., block.chunks])
        total += block.total(pointwise_waic(values)[None])
    return total / rows.count
