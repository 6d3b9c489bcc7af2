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
    while True:
        larger = _best_addition(scorer, ranker, best)
        if larger is None:
            return best, "no element is left to add"
        pruned = _prune(scorer, larger, best)
        if pruned is larger and not scorer.earns_its_size(larger, best):
            return best, f"no further element gains {scorer.margin(larger, best):.2g} nats a row"
        if pruned.score >= best.score:
            return best, f"no further element gains {scorer.margin(larger, best):.2g} nats a row"
        best = pruned


def _best_addition(scorer: Scorer, ranker: Ranker, current: Candidate | None) -> Candidate | None:
    """The best mixture of the current one and an element from the top of the ranking."""
    ranked = ranker.rank(None if current is None else current.fit)
    if current is None:
        ranked.pop(INDEPENDENCE, None)
    kept = () if current is None else current.elements
    tried: list[Candidate] = []
    for element in islice(ranked, _SHORTLIST if len(kept) < MAX_ELEMENTS else 0):
        rivals = [candidate.fit.elbo for candidate in [*tried, current] if candidate is not None]
        to_beat = max(rivals, default=-math.inf) - 10
        tried.append(scorer.score((element, *kept), "add", current, ranked, to_beat))
    return best_of(tried) if tried else None


def _prune(scorer: Scorer, larger: Candidate, previous: Candidate) -> Candidate:
    """Drop older elements that the newest has made needless."""
    while len(larger.elements) > 1 and larger.score < previous.score:
        older = [element for element in larger.elements if element in previous.elements]
        to_beat = larger.fit.elbo - 10 - scorer.tolerance * scorer.rows.count
        tried = [
            scorer.score(without(larger.elements, e), "drop", larger, None, to_beat) for e in older
        ]
        if not tried or scorer.earns_its_size(larger, best_of(tried)):
            break
        larger = best_of(tried)
    return larger
