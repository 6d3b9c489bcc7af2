"""The default search: rank the candidates cheaply, fit only the best few, then prune."""

import math
from itertools import islice

from pyrocopula.gp.elements import INDEPENDENCE, MAX_ELEMENTS, Mixture
from pyrocopula.selection.ranking import Ranker
from pyrocopula.selection.scorer import Candidate, Scorer, best_of, without

_SHORTLIST = 3


def auto(scorer: Scorer, candidates: Mixture) -> tuple[Candidate, str]:
    """The chosen mixture, and why the search stopped."""
    ranker = Ranker(scorer.rows, candidates)
    best = _best_addition(scorer, ranker, None)
    assert best is not None
    while (larger := _best_addition(scorer, ranker, best)) is not None:
        pruned = _prune(scorer, larger, best)
        grew = len(pruned.elements) > len(best.elements)
        if not (scorer.earns_its_size(pruned, best) if grew else pruned.score < best.score):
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


def _prune(scorer: Scorer, larger: Candidate, previous: Candidate) -> Candidate:
    """Drop the elements that the newest has made needless."""
    while len(larger.elements) > 1 and larger.score < previous.score:
        to_beat = larger.fit.elbo - scorer.slack - 2 * scorer.tolerance * scorer.rows.count
        fit = scorer.rescore if len(larger.elements) > 2 else scorer.score
        smaller = best_of(
            fit(without(larger.elements, element), "drop", larger, None, to_beat)
            for element in larger.elements
        )
        is_a_swap = len(larger.elements) <= len(previous.elements)
        if (is_a_swap and smaller.score >= previous.score) or scorer.earns_its_size(
            larger, smaller
        ):
            break
        larger = smaller
    return larger
