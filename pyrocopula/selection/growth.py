"""Grow a vine tree by tree: screen the candidates, choose the edges, fit those that pass."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyrocopula import control
from pyrocopula.checks import Name, State
from pyrocopula.covariates import Basis
from pyrocopula.data import Data, Ends, side_by_side
from pyrocopula.distributions.edges import Pair
from pyrocopula.errors import Message, warn
from pyrocopula.gp.elements import INDEPENDENCE
from pyrocopula.gp.factors import FactorGP
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.inference.prevalence import follow_x
from pyrocopula.selection.edge import EdgeJob
from pyrocopula.selection.free_form import Leftover, warn_of_unexplained
from pyrocopula.selection.hidden import FactorSearch, check_factors
from pyrocopula.selection.options import FitOptions
from pyrocopula.selection.report import Report
from pyrocopula.selection.roots import best_root
from pyrocopula.selection.screen import Screen, Verdicts
from pyrocopula.selection.sharing import Shared, Sharing
from pyrocopula.selection.significance import (
    add_q_values,
    q_values,
    ranked_q_values,
    warn_of_few_groups,
)
from pyrocopula.selection.task import Screened, Setting, leverages_of
from pyrocopula.selection.trees import (
    Column,
    Node,
    Screenings,
    Sibling,
    StructureRule,
    joined,
    kendall_matrix,
    sibling_groups,
    some_pairs,
    verdicts_of,
)

# A tree's prior is learnt from the pairs of so many columns, which are about 500.
_SAMPLE = 32

Fits = dict[Pair, tuple[MixtureGP, Report]]
RunJobs = Callable[[int, Mapping[str, EdgeJob]], list[State]]
"""Runs a tree's jobs, given by their labels for messages, and returns their results in order."""


class Edge(NamedTuple):
    """Two nodes to join, with the screen's q-value for them among the pairs of their tree."""

    first: Sibling
    second: Sibling
    q_value: float = 1.0

    @property
    def pair(self) -> Pair:
        return self.first.variable, self.second.variable

    @property
    def columns(self) -> tuple[Column, Column]:
        return self.first.column, self.second.column


class VineSearch:
    """The search for one vine. Making it checks the options against the columns and x.

    The variables that come `last` are a C-vine's roots only once no others are left.
    """

    def __init__(
        self, names: tuple[Name, ...], basis: Basis, options: FitOptions, last: Sequence[int] = ()
    ) -> None:
        self.options, self.prior, self._last = options, options.prior(basis), last
        check_factors(options, len(names))
        self.rule = StructureRule.of(options, names)
        limit = len(names) if options.max_trees is None else options.max_trees
        self.max_trees = min(len(names) - 1, limit)

    def run(
        self, data: Data, run_jobs: RunJobs, threads: int = 1
    ) -> tuple[VineGP, dict[Pair, Report]]:
        """The vine, and a report on each edge that is not independent."""
        self.data, self.screen, self._run_jobs = data, Screen(data), run_jobs
        self._setting, self._threads = Setting.of(data, self.prior, self.options), threads
        self._rival: tuple[FactorSearch, FactorGP] | None = None
        if self.max_trees:
            warn_of_few_groups(data.timeline)
        vine, reports = self._grown()
        if self._rival is not None and self._trails(reports, 1.0):
            vine, reports = self._grown(self._rival)
        warn_of_unexplained([f"{data.names[a]!r} and {data.names[b]!r}" for a, b in self._missed])
        return vine, reports

    def _trails(self, reports: Mapping[Pair, Report], share: float) -> bool:
        """Whether these edges gain less than that share of what the rival factors do."""
        assert self._rival is not None
        search, factors = self._rival
        later = (own.measures for pair, own in reports.items() if factors.lead not in pair)
        return sum(own.get("gain", -own["waic"]) for own in later) < share * (search.doubted or 0)

    def _is_beaten(self, tree: int, fits: Fits) -> bool:
        if self._rival is None or self._winner is not None:
            return False
        search, factors = self._rival
        is_due = tree == control.TRIAL_TREES + (factors.lead is not None)
        return is_due and self._trails({p: own for p, (_, own) in fits.items()}, search.early_share)

    def _grown(
        self, winner: tuple[FactorSearch, FactorGP] | None = None
    ) -> tuple[VineGP, dict[Pair, Report]]:
        """Factors that are in doubt are set aside as the rival, unless they are the `winner`."""
        data, self._missed, self._winner = self.data, list[Pair](), winner
        self._factors: FactorGP | None = None
        self._screenings, self._evidence = Screenings(self.screen), list[float]()
        is_shared = self.options.shares_priors and len(data.names) > 2
        self._sharing = Sharing(data, self.prior, self.screen) if is_shared else None
        nodes = [
            Node(k, {0: (k, Column(partial(data.column, k), self.screen, data.blur(k)))})
            for k in range(len(data.names))
        ]
        trees: list[list[Pair]] = []
        fits: Fits = {}
        growing = True
        for tree in range(1, len(data.names)):
            groups = sibling_groups(nodes)
            if growing and self._may_hide(tree):
                groups = [self._given_factors(groups[0])]
            growing = growing and tree <= self.max_trees
            if growing:
                edges, ranked = self._choose(tree, groups)
                found = self._fit(tree, edges, self._shared_priors(groups, edges), len(ranked))
                # With one group of siblings, the pairs just tested are all that the vine has left.
                growing = bool(found) or len(groups) > 1 or self._passes(ranked[0])
                fits |= found
                growing &= not (self._is_full(fits) or self._is_beaten(tree, fits))
            elif self.rule.kind == "cvine":
                trees += self._independent_trees(groups[0])
                break
            else:
                # The remaining edges are independent, but a structure still has to name them.
                edges = [
                    Edge(h[a], h[b])
                    for h in groups
                    for a, b in self.rule.edges(tree, h, root=self._early(h)[0])
                ]
            trees.append([edge.pair for edge in edges])
            nodes = [
                joined(k, e.first, e.second, self._outputs(e, fits)) for k, e in enumerate(edges)
            ]
        edges_fitted = {pair: gp for pair, (gp, _) in fits.items()}
        vine = VineGP(data.basis, self.rule.structure(trees), edges_fitted, factors=self._factors)
        return vine, {pair: report for pair, (_, report) in fits.items()}

    def _independent_trees(self, siblings: list[Sibling]) -> list[list[Pair]]:
        """One edge of each tree that a C-vine has left, which is enough to name its root."""
        left = dict.fromkeys(own.variable for own in siblings)
        given = [root for root in self.rule.roots if root in left]
        order = given + sorted((v for v in left if v not in given), key=self._last.__contains__)
        return [[pair] for pair in pairwise(order)]

    def _may_hide(self, tree: int) -> bool:
        """Factors come first. Where a column beats them, they may follow its tree."""
        is_next = tree == 2 <= self.max_trees and self.rule.kind == "cvine" and not self._factors
        return (tree == 1 or is_next) and self.options.wants_factors(len(self.data.names))

    def _is_full(self, fits: Fits) -> bool:
        """Every edge that follows factors is evaluated at each point of their integral, so by
        default the trees end once those are as many as the columns."""
        if self._factors is None or self.options.max_trees is not None:
            return False
        return sum(self._factors.lead not in pair for pair in fits) >= len(self.data.names)

    def _given_factors(self, siblings: list[Sibling]) -> list[Sibling]:
        """The same nodes, given any factors that they are found to have."""
        siblings, data = sorted(siblings, key=lambda own: own.variable), self.data
        lead = next(iter(set(range(len(data.names))) - {own.variable for own in siblings}), None)
        if lead is not None:
            lower, upper = side_by_side([own.column.ends for own in siblings])
            names = tuple(data.names[own.variable] for own in siblings)
            data = replace(data, lower=lower, upper=upper, names=names)
        if self._winner is not None:
            search, found = self._winner
            if found.lead != lead:
                return siblings
        else:
            search = FactorSearch(data, self.prior, self.options, self._threads)
            if self._rival or not (new := search.run(lead is None and self.rule.kind == "cvine")):
                return siblings
            found = new
            if search.doubted is not None:
                found.lead, self._rival = lead, (search, found)
                return siblings
        # The search sees no lead.
        found.lead = None
        left = search.residuals(found)
        found.lead, self._factors = lead, found
        self._sharing = self._sharing if self.options.shrink else None
        columns = (
            Column(partial(left.column, k), self.screen, own.column.blur)
            for k, own in enumerate(siblings)
        )
        return [own._replace(column=column) for own, column in zip(siblings, columns, strict=True)]

    def _early(self, siblings: list[Sibling]) -> list[int]:
        """The places of those that may be the root."""
        places = [k for k, sibling in enumerate(siblings) if sibling.variable not in self._last]
        return places or list(range(len(siblings)))

    def _passes(self, q_value: float) -> bool:
        return bool(q_value <= self.options.level) or self.options.elements is not None

    def _choose(self, tree: int, groups: list[list[Sibling]]) -> tuple[list[Edge], np.ndarray]:
        """The tree's edges; and the sorted q-values of all the pairs that it could have joined.

        The edges are picked for looking dependent, so the pairs that are passed over count too.
        """
        chosen, own, candidates = [], [], []
        for siblings in groups:
            p_values, weights = self._screenings.of([sibling.column for sibling in siblings])
            is_open = not self.rule.is_given(tree) and len(siblings) > 2
            early = self._early(siblings)
            root = early[0]
            if is_open and self.options.weight == "tau":
                weights = np.abs(kendall_matrix([np.add(*s.column.ends) for s in siblings]))
                np.fill_diagonal(weights, 0)
                root = early[weights[early].sum(1).argmax()]
            elif is_open and self.rule.kind == "cvine":
                features = [sibling.column.features for sibling in siblings]
                root = best_root(self.screen, features, p_values, weights, early)
            for a, b in self.rule.edges(tree, siblings, weights, root):
                chosen.append((siblings[a], siblings[b]))
                own.append(p_values[a, b])
            candidates.append(p_values[np.tri(len(siblings), k=-1, dtype=bool)])
        ranked = np.sort(np.concatenate(candidates))
        rates = ranked_q_values(ranked)
        found = rates[ranked.searchsorted(own)].tolist()
        return [Edge(*ends, q) for ends, q in zip(chosen, found, strict=True)], rates

    def _shared_priors(self, groups: list[list[Sibling]], edges: list[Edge]) -> list[Shared | None]:
        """Each edge's prior, if the tree's pairs have anything in common."""

        def evidence(pairs: list[tuple[Column, Column]]) -> tuple[Verdicts, np.ndarray]:
            sharpness = np.array([a.sharpness * b.sharpness for a, b in pairs])
            return verdicts_of(self.screen, pairs), sharpness

        if self._sharing is not None:
            self._sharing.learn(*evidence(sample := some_pairs(groups, _SAMPLE)))
        if self._sharing is None or not self._sharing.has_traits:
            return [None] * len(edges)
        counted, pairs = set(map(frozenset, sample)), [edge.columns for edge in edges]
        is_counted = np.array([frozenset(pair) in counted for pair in pairs])
        return self._sharing.priors(*evidence(pairs), is_counted)

    def _jobs(
        self, tree: int, edges: list[Edge], priors: list[Shared | None]
    ) -> dict[Edge, EdgeJob]:
        """For the edges that pass the screen or have a prior. It warns of doubtful others."""
        wanted = {
            edge: shared
            for edge, shared in zip(edges, priors, strict=True)
            # Past the first tree, the pairs that the screen passed over are too many to check.
            if shared
            or self._passes(edge.q_value)
            or tree == 1
            or any(column.features.has_gaps for column in edge.columns)
        }
        jobs, sparse = {}, []
        verdicts = verdicts_of(self.screen, [edge.columns for edge in wanted]) if wanted else None
        for k, (edge, shared) in enumerate(wanted.items()):
            assert verdicts is not None
            screened = Screened.of(verdicts, k)
            ends = (edge.first.column.ends, edge.second.column.ends)
            options = self.options.for_edge(edge.pair)
            verdict = screened, self._passes(edge.q_value)
            has_peers = self._sharing is not None and not self.data.basis.is_constant
            leverages, blur = leverages_of(self.data, edge.pair), self.data.blur(*edge.pair)
            job = EdgeJob(
                self._setting, ends, options, *verdict, shared, False, leverages, has_peers, blur
            )
            if shortage := job.shortage():
                sparse.append(f"{self._label(tree, edge)} is left independent: {shortage}")
            elif job.has_passed or shared:
                jobs[edge] = job
            elif tree == 1 and Leftover.of(None, self._inputs(edge)).outweighs(0, screened.effect):
                self._missed.append(edge.pair)
        if sparse:
            others = f" So are {len(sparse) - 1} more there." if len(sparse) > 1 else ""
            warn(f"The edge {sparse[0]}.{others} Remove the columns with the most gaps.")
        return jobs

    def _fit(self, tree: int, edges: list[Edge], priors: list[Shared | None], tested: int) -> Fits:
        """The fits that are not independent. `tested` counts the pairs that were screened."""
        jobs, fits = self._jobs(tree, edges, priors), {}
        labelled = {f"The edge {self._label(tree, edge)}": job for edge, job in jobs.items()}
        results = self._without_chance_curves(self._run_jobs(tree, labelled), tested)
        for edge, label, result in zip(jobs, labelled, results, strict=True):
            gp = MixtureGP.from_state(result["gp"], self.data.basis, self.options.classes)
            report = Report.from_state(result["report"])
            if not report.converged:
                warn(Message("{} has not converged. Raise {max_steps}.", label))
            report.tests["q_dependent"] = edge.q_value
            self._missed += [edge.pair] * report.is_unexplained
            fits[edge.pair] = gp, report
        add_q_values([report.tests for _, report in fits.values()], tested)
        return {pair: fit for pair, fit in fits.items() if fit[0].elements != (INDEPENDENCE,)}

    def _without_chance_curves(self, results: list[State], tested: int) -> list[State]:
        """An edge is flat if this tree's and the earlier edges show its curve to be chance, unless
        its test declares a change."""
        judged = [k for k, result in enumerate(results) if "evidence" in result]
        self._evidence += [results[k]["evidence"] for k in judged]
        if len(self._evidence) < 2 or not judged:
            return results
        follow = follow_x(np.array(self._evidence))[-len(judged) :]
        p_values = np.array([results[k]["report"]["tests"]["p_varies"] for k in judged])
        for k in np.array(judged)[~follow & ~(q_values(p_values, tested) <= control.DECLARED)]:
            results[k] = results[k]["flat"] or results[k]
        return results

    def _inputs(self, edge: Edge) -> Data:
        return self.data.holding(side_by_side([column.ends for column in edge.columns]))

    def _label(self, tree: int, edge: Edge) -> str:
        first, second = (self.data.names[variable] for variable in edge.pair)
        return f"between {first!r} and {second!r} in tree {tree}"

    def _outputs(self, edge: Edge, fits: Fits) -> tuple[Column, Column]:
        """The edge's two h-functions, which feed the next tree."""
        if edge.pair not in fits:
            return edge.columns
        pair = VineGP(self.data.basis, PAIR, {(0, 1): fits[edge.pair][0]})

        def conditional(slot: int) -> Ends:
            data = self._inputs(edge)
            return data.holding(pair.at_mean().conditionals(data, [slot])).column(0)

        first, second = (
            Column(partial(conditional, 2 + side), self.screen, own.blur)
            for side, own in enumerate(edge.columns)
        )
        return first, second
