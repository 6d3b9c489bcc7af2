"""The searches over mixtures: the default, and the paper's Algorithms 1 and 2."""

from itertools import combinations

from pyrocopula import control
from pyrocopula.distributions import ClaytonCopula
from pyrocopula.gp.elements import (
    GAUSSIAN,
    INDEPENDENCE,
    STUDENT,
    Element,
    Mixture,
    parse_families,
    parse_mixture,
)
from pyrocopula.inference.problems import Search
from pyrocopula.selection.ranking import Ranker, weights_on_grid
from pyrocopula.selection.scorer import Candidate, Scorer, cheapest, without

(FRANK,) = parse_mixture("frank")

# The two elements whose heavy tail lies in each corner of the unit square.
_CORNERS = [
    parse_mixture(f"clayton_{rotation}+gumbel_{(rotation + 180) % 360}")
    for rotation in (0, 90, 180, 270)
]

Found = Search[tuple[Candidate, str]]
"""The best mixture, and why the search stopped."""


def auto(scorer: Scorer, candidates: Mixture, most: int) -> Found:
    """Rank the candidates cheaply and fit the best few; then add and drop while the cost falls."""
    ranker = Ranker(scorer.rows, candidates)
    guesses = ranker.rank(None)
    first = [e for e in guesses if e != INDEPENDENCE][: control.SHORTLIST]
    # A Student imitates many mixtures and would hide them, so it waits for the others' result.
    others = without(tuple(first), STUDENT) or first
    singles = yield from scorer.score(([e] for e in others), "add", None, guesses)
    # The ranking is made for the default families. Any other was named, and is fitted to the end.
    named = without(
        candidates, *parse_families(None), *(own.elements[0] for own in singles if own.fit)
    )
    singles += yield from scorer.score(([e] for e in named), "start", None, guesses)
    if scorer.rows.has_wide_ties and GAUSSIAN in candidates:
        # Wide intervals leave the family open. Between them, these span the values of τ.
        extremes = [e for e in guesses if e.family is ClaytonCopula][:2]
        singles += yield from scorer.score(
            ([e] for e in (GAUSSIAN, *extremes)), "start", None, guesses
        )
    best, reason = yield from _grown(scorer, ranker, cheapest(singles), most)
    if STUDENT not in first:
        return best, reason
    swapped = (STUDENT, *without(best.elements, GAUSSIAN, FRANK, STUDENT))[: len(best.elements)]
    tailed = cheapest((yield from scorer.score([[STUDENT], swapped], "replace", best, guesses)))
    if tailed.cost < best.cost and len(tailed.elements) > 1 and GAUSSIAN in candidates:
        # It may have won only by finding a better optimum, which a Gaussian can share.
        plain = (GAUSSIAN, *without(tailed.elements, STUDENT))
        tailed = cheapest([tailed, *(yield from scorer.score([plain], "retry", tailed, guesses))])
    if tailed.cost < best.cost:
        return (yield from _grown(scorer, ranker, tailed, most))
    return best, reason


def _grown(scorer: Scorer, ranker: Ranker, best: Candidate, most: int) -> Found:
    while len(best.elements) < most:
        assert best.fit is not None
        guesses = ranker.rank(best.fit)
        # A fit gains up to about twice what its trials promise, and an element has two latents.
        shortlist = without(tuple(guesses), STUDENT, *best.elements)[: control.SHORTLIST]
        least = max([scorer.price, *(guesses[e].promise / 2 for e in shortlist)])
        new = [e for e in shortlist if guesses[e].promise > least]
        if not new:
            return best, f"no further element promises {2 * scorer.price:.2g} nats a row"
        tried = yield from scorer.score(([e, *best.elements] for e in new), "add", best, guesses)
        larger = cheapest(tried)
        # Even an element that does not pay may be better than one that it can replace.
        if larger.score < best.score:
            larger = yield from _pruned(scorer, larger, least=2)
        if larger.cost >= best.cost:
            return best, f"no further element gains {2 * scorer.price:.2g} nats a row"
        best = larger
    return best, "the mixture has the most elements allowed"


def _pruned(scorer: Scorer, mixture: Candidate, least: int = 1) -> Search[Candidate]:
    """Drop elements, down to `least`, for as long as that lowers the cost."""
    while len(mixture.elements) > least:
        fewer = (without(mixture.elements, element) for element in mixture.elements)
        smaller = cheapest((yield from scorer.score(fewer, "drop", mixture)))
        if smaller.cost > mixture.cost or smaller.fit is None:
            break
        mixture = smaller
    return mixture


def reduce(scorer: Scorer, mixture: Candidate) -> Search[Candidate]:
    """Drop the elements whose weight is under 0.1 at every x."""
    assert mixture.fit is not None
    design = scorer.rows.design
    weights = weights_on_grid(design.basis, mixture.elements, mixture.fit.end.mean)
    peaks = design.basis.interpolate(design.basis.from_profiles(weights).T, design.centres).max(0)
    floor = min(control.LEAST_WEIGHT, peaks.max())
    kept = [element for element, peak in zip(mixture.elements, peaks, strict=True) if peak >= floor]
    return (yield from scorer.score([kept], "reduce", mixture))[0]


def greedy(scorer: Scorer, candidates: Mixture, most: int) -> Found:
    """Add the element that helps most, for as long as it lowers the cost."""
    plain = without(candidates, INDEPENDENCE, STUDENT) or (STUDENT,)
    best = cheapest((yield from scorer.score(([e] for e in plain), "add")))
    tailed = yield from scorer.score([[STUDENT]] * (STUDENT in candidates), "add")
    reason = "no element is left to add"
    while len(best.elements) < most and (unused := without(candidates, STUDENT, *best.elements)):
        tried = yield from scorer.score(([e, *best.elements] for e in unused), "add", best)
        if cheapest(tried).cost >= best.cost:
            reason = f"no further element gains {2 * scorer.price:.2g} nats a row"
            break
        best = cheapest(tried)
    return cheapest([(yield from reduce(scorer, best)), *tailed]), reason


def heuristic(scorer: Scorer, candidates: Mixture, most: int) -> Found:
    """Choose each corner's tail, reduce, then try Frank and Gaussian as substitutes.

    It works on the paper's own families, so `candidates` is always those, and `most` no limit.
    """

    def replaced(mixture: Candidate, old: Mixture, new: Element) -> Search[Candidate]:
        other = [new, *without(mixture.elements, *old, new)]
        return cheapest([mixture, *(yield from scorer.score([other], "replace", mixture))])

    full = ([INDEPENDENCE, GAUSSIAN, *tails] for tails in zip(*_CORNERS, strict=True))
    gaussian, *others = yield from scorer.score([[GAUSSIAN], *full], "start")
    best = cheapest(others)
    if gaussian.score - best.score <= 2 * scorer.price:
        best = yield from replaced(gaussian, (GAUSSIAN,), FRANK)
        return best, "no tail improves on a lone Gaussian"
    for corner in _CORNERS:
        best = yield from replaced(best, corner, without(corner, *best.elements)[0])
    best = yield from reduce(scorer, best)
    if GAUSSIAN in best.elements:
        best = yield from replaced(best, (GAUSSIAN,), FRANK)
    for pair in combinations(best.elements, 2):
        if set(pair) <= set(best.elements):
            best = yield from replaced(best, pair, GAUSSIAN)
    best = (yield from reduce(scorer, best)) if best.fit else best
    return (yield from _pruned(scorer, best)), "every substitution was tried"


SEARCHES = {"auto": auto, "greedy": greedy, "heuristic": heuristic}
