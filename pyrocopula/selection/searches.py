"""The searches over mixtures: the default, and the paper's Algorithms 1 and 2."""

import math
from collections.abc import Iterable
from itertools import combinations, islice

import numpy as np

from pyrocopula.gp.elements import INDEPENDENCE, MAX_ELEMENTS, Element, Mixture, parse_mixture
from pyrocopula.selection.ranking import Guess, Ranker
from pyrocopula.selection.scorer import Candidate, Scorer, best_of, without

_SHORTLIST = 3
GAUSSIAN, _FRANK, STUDENT = parse_mixture("gaussian+frank+student")


def auto(scorer: Scorer, candidates: Mixture, most: int = MAX_ELEMENTS) -> tuple[Candidate, str]:
    """Rank the candidates cheaply, fit the best few, then prune. Also says why it stopped."""
    # A Student imitates many mixtures and would hide them, so it waits for the others' result.
    waits = {GAUSSIAN, STUDENT} <= set(candidates)
    ranker = Ranker(scorer.rows, without(candidates, *[STUDENT] * waits))
    best = _best_addition(scorer, ranker, None)
    assert best is not None
    best, reason = grown(scorer, ranker, best, most)
    if waits and (tailed := _with_tails(scorer, best)) is not best:
        return grown(scorer, ranker, tailed, most)
    return best, reason


def _with_tails(scorer: Scorer, best: Candidate) -> Candidate:
    """A Student alone, or in place of a Gaussian or a Frank, if that is better."""
    swapped = (STUDENT, *without(best.elements, GAUSSIAN, _FRANK))[: len(best.elements)]
    options, guesses = [best], {}
    if best.elements == (GAUSSIAN,):
        rho = scorer.rows.basis.profiles(best.fit.state.mean)
        guesses = {STUDENT: Guess(np.vstack([rho, 0 * rho + 2]), np.ones(1), 0.0)}
    for elements in dict.fromkeys([(STUDENT,), swapped]):
        if len(elements) == 1 or {GAUSSIAN, _FRANK} & set(best.elements):
            spared = len(best.elements) - len(elements)
            to_beat = (
                best.fit.elbo - scorer.slack - 2 * spared * scorer.tolerance * scorer.rows.count
            )
            options.append(scorer.score(elements, "replace", best, guesses, to_beat))
    return _thriftiest(scorer, options)


def grown(scorer: Scorer, ranker: Ranker, best: Candidate, most: int) -> tuple[Candidate, str]:
    """Add elements to `best`, and drop those that they make needless, while that gains enough."""
    while len(best.elements) < most and (larger := _best_addition(scorer, ranker, best)):
        pruned = _drop_needless(scorer, larger, best)
        grew = len(pruned.elements) > len(best.elements)
        if not (scorer.gains_enough(pruned, best) if grew else pruned.score < best.score):
            return best, f"no further element gains {scorer.requirement}"
        best = pruned
    if len(best.elements) < most:
        return best, f"no further element promises {scorer.requirement}"
    return best, "the mixture has the most elements allowed"


def _best_addition(scorer: Scorer, ranker: Ranker, current: Candidate | None) -> Candidate | None:
    """The best mixture of the current one and an element from the top of the ranking."""
    ranked = ranker.rank(None if current is None else current.fit)
    if current is None:
        ranked.pop(INDEPENDENCE, None)
    kept = () if current is None else current.elements
    tried: list[Candidate] = []
    # A fit gains up to about twice what its trials promise. Among three elements or more, a new
    # one can gain far more, by taking another's place.
    least = scorer.tolerance * scorer.rows.count / 2 if 0 < len(kept) < 3 else -math.inf
    for element in islice((e for e in ranked if ranked[e].promise > least), _SHORTLIST):
        rivals = [candidate.fit.elbo for candidate in [*tried, current] if candidate is not None]
        to_beat = max(rivals, default=-math.inf) - scorer.slack
        tried.append(scorer.score((element, *kept), "add", current, ranked, to_beat))
    return _thriftiest(scorer, tried) if tried else None


def _thriftiest(scorer: Scorer, options: Iterable[Candidate]) -> Candidate:
    """The best, when a latent costs half the tolerance, as one of a new element's two does."""
    return min(options, key=lambda c: c.score + scorer.tolerance / 2 * len(c.fit.likelihood.names))


def _drop_needless(scorer: Scorer, larger: Candidate, previous: Candidate) -> Candidate:
    """Drop the elements that the newest has made needless."""
    while len(larger.elements) > 1 and larger.score < previous.score:
        to_beat = larger.fit.elbo - scorer.slack - 2 * scorer.tolerance * scorer.rows.count
        again = len(larger.elements) > 2
        smaller = best_of(
            scorer.score(without(larger.elements, e), "drop", larger, None, to_beat, again=again)
            for e in larger.elements
        )
        is_a_swap = len(larger.elements) <= len(previous.elements)
        if (is_a_swap and smaller.score >= previous.score) or scorer.gains_enough(larger, smaller):
            break
        larger = smaller
    return larger


_MIN_WEIGHT = 0.1

# The two elements whose heavy tail lies in each corner of the unit square.
_CORNERS = [
    parse_mixture(f"clayton_{rotation}+gumbel_{(rotation + 180) % 360}")
    for rotation in (0, 90, 180, 270)
]


def reduce(scorer: Scorer, mixture: Candidate) -> Candidate:
    """Drop the elements whose mean weight is under 0.1 at every x."""
    basis = scorer.rows.basis
    peaks = scorer.rows.at_chunks(basis.from_profiles(mixture.mean_weights(basis))).max(axis=1)
    floor = min(_MIN_WEIGHT, peaks.max())
    kept = [element for element, peak in zip(mixture.elements, peaks, strict=True) if peak >= floor]
    return scorer.score(kept, "reduce", mixture)


def greedy(scorer: Scorer, candidates: Mixture, most: int) -> tuple[Candidate, str]:
    """Add the element that helps most, for as long as it gains the tolerance."""
    if {GAUSSIAN, STUDENT} <= set(candidates):
        best, reason = greedy(scorer, without(candidates, STUDENT), most)
        return _with_tails(scorer, best), reason
    best = _thriftiest(
        scorer, (scorer.score([c], "add") for c in without(candidates, INDEPENDENCE))
    )
    while len(best.elements) < most and (unused := without(candidates, *best.elements)):
        larger = _thriftiest(
            scorer, (scorer.score([c, *best.elements], "add", best) for c in unused)
        )
        if not scorer.gains_enough(larger, best):
            reason = f"no further element gains {scorer.requirement}"
            return reduce(scorer, best), reason
        best = larger
    return reduce(scorer, best), "no element is left to add"


def heuristic(scorer: Scorer, candidates: Mixture, most: int) -> tuple[Candidate, str]:
    """Choose each corner's tail, reduce, then try Frank and Gaussian as substitutes.

    It works on the paper's own families, so `candidates` is always those, and `most` no limit.
    """

    def replace(mixture: Candidate, old: Mixture, new: Element) -> Candidate:
        """The mixture with `new` in place of `old`, if that is better."""
        other = scorer.score([new, *without(mixture.elements, *old, new)], "replace", mixture)
        if len(other.elements) < len(mixture.elements):
            return mixture if scorer.gains_enough(mixture, other) else other
        return best_of([mixture, other])

    gaussian = scorer.score([GAUSSIAN], "start")
    best = best_of(
        scorer.score([INDEPENDENCE, GAUSSIAN, *tails], "start")
        for tails in zip(*_CORNERS, strict=True)
    )
    if not scorer.gains_enough(best, gaussian):
        return replace(gaussian, (GAUSSIAN,), _FRANK), "no tail improves on a lone Gaussian"
    for corner in _CORNERS:
        best = replace(best, corner, without(corner, *best.elements)[0])
    best = reduce(scorer, best)
    if GAUSSIAN in best.elements:
        best = replace(best, (GAUSSIAN,), _FRANK)
    for pair in combinations(best.elements, 2):
        if set(pair) <= set(best.elements):
            best = replace(best, pair, GAUSSIAN)
    return _prune(scorer, reduce(scorer, best)), "every substitution was tried"


def _prune(scorer: Scorer, mixture: Candidate) -> Candidate:
    """Drop the elements that gain less than the tolerance, as Algorithm 1 would never add them."""
    while len(mixture.elements) > 1:
        fewer = (without(mixture.elements, element) for element in mixture.elements)
        smaller = best_of(scorer.score(elements, "drop", mixture) for elements in fewer)
        if scorer.gains_enough(mixture, smaller):
            break
        mixture = smaller
    return mixture
