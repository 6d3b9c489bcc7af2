"""The searches over mixtures: the default, and the paper's Algorithms 1 and 2."""

import math
from itertools import combinations, islice

from pyrocopula.gp.elements import INDEPENDENCE, MAX_ELEMENTS, Element, Mixture, parse_mixture
from pyrocopula.selection.ranking import Ranker
from pyrocopula.selection.scorer import Candidate, Scorer, best_of, without

_SHORTLIST = 3


def auto(scorer: Scorer, candidates: Mixture) -> tuple[Candidate, str]:
    """Rank the candidates cheaply, fit the best few, then prune. Also says why it stopped."""
    ranker = Ranker(scorer.rows, candidates)
    best = _best_addition(scorer, ranker, None)
    assert best is not None
    while (larger := _best_addition(scorer, ranker, best)) is not None:
        pruned = _drop_needless(scorer, larger, best)
        grew = len(pruned.elements) > len(best.elements)
        if not (scorer.gains_enough(pruned, best) if grew else pruned.score < best.score):
            return best, f"no further element gains {scorer.requirement}"
        best = pruned
    return best, "no element is left to add"


def _best_addition(scorer: Scorer, ranker: Ranker, current: Candidate | None) -> Candidate | None:
    """The best mixture of the current one and an element from the top of the ranking."""
    ranked = ranker.rank(None if current is None else current.fit)
    if current is None:
        ranked.pop(INDEPENDENCE, None)
    kept = () if current is None else current.elements
    tried: list[Candidate] = []
    for element in islice(ranked, _SHORTLIST if len(kept) < MAX_ELEMENTS else 0):
        rivals = [candidate.fit.elbo for candidate in [*tried, current] if candidate is not None]
        to_beat = max(rivals, default=-math.inf) - scorer.slack
        tried.append(scorer.score((element, *kept), "add", current, ranked, to_beat))
    return best_of(tried) if tried else None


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

_GAUSSIAN, _FRANK = parse_mixture("gaussian+frank")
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


def greedy(scorer: Scorer, candidates: Mixture) -> tuple[Candidate, str]:
    """Add the element that helps most, for as long as it gains the tolerance."""
    best = best_of(scorer.score([c], "add") for c in without(candidates, INDEPENDENCE))
    while unused := without(candidates, *best.elements):
        larger = best_of(scorer.score([c, *best.elements], "add", best) for c in unused)
        if not scorer.gains_enough(larger, best):
            reason = f"no further element gains {scorer.requirement}"
            return reduce(scorer, best), reason
        best = larger
    return reduce(scorer, best), "no element is left to add"


def heuristic(scorer: Scorer, candidates: Mixture) -> tuple[Candidate, str]:
    """Choose each corner's tail, reduce, then try Frank and Gaussian as substitutes.

    It works on the paper's own families, so `candidates` is always those.
    """

    def replace(mixture: Candidate, old: Mixture, new: Element) -> Candidate:
        """The mixture with `new` in place of `old`, if that is better."""
        other = scorer.score([new, *without(mixture.elements, *old, new)], "replace", mixture)
        if len(other.elements) < len(mixture.elements):
            return mixture if scorer.gains_enough(mixture, other) else other
        return best_of([mixture, other])

    gaussian = scorer.score([_GAUSSIAN], "start")
    best = best_of(
        scorer.score([INDEPENDENCE, _GAUSSIAN, *tails], "start")
        for tails in zip(*_CORNERS, strict=True)
    )
    if not scorer.gains_enough(best, gaussian):
        return replace(gaussian, (_GAUSSIAN,), _FRANK), "no tail improves on a lone Gaussian"
    for corner in _CORNERS:
        best = replace(best, corner, without(corner, *best.elements)[0])
    best = reduce(scorer, best)
    if _GAUSSIAN in best.elements:
        best = replace(best, (_GAUSSIAN,), _FRANK)
    for pair in combinations(best.elements, 2):
        if set(pair) <= set(best.elements):
            best = replace(best, pair, _GAUSSIAN)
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
