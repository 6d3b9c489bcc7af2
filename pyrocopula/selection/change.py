"""Whether a pair's dependence changes with x: the tests, and the choice of curves or constants."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyrocopula.checks import State
from pyrocopula.covariates.basis import Constant
from pyrocopula.gp.elements import INDEPENDENCE, Mixture
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.evidence import log_bayes_factor
from pyrocopula.inference.scores import row_scores
from pyrocopula.selection.scorer import Candidate, Scorer
from pyrocopula.selection.searches import auto
from pyrocopula.selection.significance import ChangeTests

# A curve needs this p-value, or this many nats of evidence. Later trees amplify a false one.
_LEVEL, _LEVEL_IN_A_VINE = 0.05, 0.01
_EVIDENCE = 3.0
# Or this much of the ELBO for each latent: a mixture's scores can be blind at its constant fit.
_PLAIN_GAIN = 10.0
# Above this p-value, no other constant mixture need be tried.
_DOUBT = 0.2


@dataclass(frozen=True)
class Change:
    """The best constant fit, and the p-value of its scores."""

    constant: Candidate
    p_value: float

    @classmethod
    def test(
        cls, scorer: Scorer, like: Candidate, tests: ChangeTests, families: Mixture
    ) -> "Change":
        """The null is the mixture `like` with constant parameters; for independence, a Gaussian.

        With ties, what a row shows of the copula depends on its rates. A wrong family then
        looks like change, so the best constant mixture of `families` is tested too."""
        rows, constant = scorer.rows, scorer.constant(like.fit)
        p_value = tests.varies(row_scores(rows, constant.fit), rows.outcomes is not None)
        if rows.outcomes is not None and not p_value > _DOUBT and set(families) - {INDEPENDENCE}:
            pooled = Scorer(rows.on(Constant()).weighted(1.0), Prior.on(Constant()), None)
            rival = scorer.constant(auto(pooled, families)[0].fit, pooled.rows)
            if rival.key != constant.key:
                p_value = max(p_value, tests.varies(row_scores(rows, rival.fit), True))
                constant = max(constant, rival, key=lambda candidate: candidate.fit.evidence)
        return cls(constant, p_value)

    def supports(self, curve: Candidate, is_alone: bool) -> bool:
        """Whether to keep the curves in place of the constants."""
        solution = self.constant.fit.solution
        assert solution is not None
        gain = (curve.fit.evidence - self.constant.fit.evidence) / len(curve.fit.state.mean)
        if self.p_value < (_LEVEL if is_alone else _LEVEL_IN_A_VINE) or gain > _PLAIN_GAIN:
            return True
        return any(
            log_bayes_factor(prior, values, *solution.observations.of_latent(solution.mean, k))
            > _EVIDENCE
            for k, (prior, values) in enumerate(
                zip(solution.priors, solution.hyperparameters, strict=True)
            )
        )


def term_tests(scorer: Scorer, fitted: Candidate, tests: ChangeTests) -> State:
    """p for each term of a sum given the others, and "p_differs" for all that go with `by=`.

    One Newton step takes the terms out of the fit, which is exact where they are small.
    """
    rows, terms, mean = scorer.rows, scorer.rows.basis.terms, fitted.fit.state.mean
    scores, matrix = row_scores(rows, fitted.fit), rows.stencil.matrix()
    curvature = scores @ scores.T / rows.count

    def p_value(tested: Sequence[int]) -> float:
        parts = [rows.basis.slices[t] for t in tested]
        effect = sum(matrix[:, part] @ mean[:, part].T for part in parts)
        return tests.terms(scores + curvature @ (effect - np.mean(effect, axis=0)).T, tested)

    result = {term.label: p_value([t]) for t, term in enumerate(terms)}
    by = {term.names[-1] for term in terms if term.copies > 1}
    differing = [t for t, term in enumerate(terms) if term.names[-1] in by]
    return {"terms": result} | ({"p_differs": p_value(differing)} if by else {})
