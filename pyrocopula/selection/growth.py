"""Grow a vine tree by tree: screen the candidates, choose the edges, fit those that pass."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyrocopula.checks import Name, State
from pyrocopula.covariates import Basis
from pyrocopula.data import Data, Ends, side_by_side
from pyrocopula.distributions.vine import Pair
from pyrocopula.errors import Message, warn
from pyrocopula.gp.elements import INDEPENDENCE
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.selection.edge import EdgeJob, Resolution
from pyrocopula.selection.free_form import is_unexplained, warn_of_unexplained
from pyrocopula.selection.options import FitOptions
from pyrocopula.selection.report import Report
from pyrocopula.selection.roots import best_root
from pyrocopula.selection.screen import Screen, discovery_threshold, independent_share
from pyrocopula.selection.sharing import Shared, Sharing
from pyrocopula.selection.significance import add_q_values, q_values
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
)

_MANY = 0.1  # of the columns

Fits = dict[Pair, tuple[MixtureGP, Report]]
RunJobs = Callable[[int, Mapping[str, EdgeJob]], list[State]]
"""Runs a tree's jobs, given by their labels for messages, and returns their results in order."""


class Edge(NamedTuple):
    """Two nodes to join, with the screen's p-value for them and its q-value in their tree."""

    first: Sibling
    second: Sibling
    p_value: float = 1.0
    q_value: float = 1.0

    @property
    def pair(self) -> Pair:
        return self.first.variable, self.second.variable


class VineSearch:
    """The search for one vine. Making it checks the options against the columns and x."""

    def __init__(self, names: tuple[Name, ...], basis: Basis, options: FitOptions) -> None:
        self.options, self.prior = options, options.prior(basis)
        self.rule = StructureRule.of(options, names)
        limit = len(names) if options.max_trees is None else options.max_trees
        self.max_trees = min(len(names) - 1, limit)

    def run(self, data: Data, run_jobs: RunJobs) -> tuple[VineGP, dict[Pair, Report]]:
        """The vine, and a report on each dependent edge."""
        self.data, self.screen, self._run_jobs = data, Screen.of(data), run_jobs
        self.alpha = self.options.alpha or (0.01 if data.groups is None else 0.05)
        columns = [Column(partial(data.column, k), self.screen) for k in range(len(data.names))]
        self.screen.warn_if_misleading([column.features for column in columns], data.names)
        nodes = [Node(k, {0: (k, column)}) for k, column in enumerate(columns)]
        del columns
        self._screenings = Screenings(self.screen)
        is_shared = self.options.shares_priors and len(nodes) > 2
        self._sharing = Sharing(data, self.prior) if is_shared else None
        trees: list[list[Pair]] = []
        fits: Fits = {}
        missed: list[Pair] = []
        growing = True
        for tree in range(1, len(self.data.names)):
            groups = sibling_groups(nodes)
            growing = growing and tree <= self.max_trees
            if growing:
                edges, threshold, growing = self._choose(tree, groups)
                found = self._fit(tree, edges, threshold, self._shared_priors(groups, edges))
                fits, growing = fits | found, growing or bool(found)
                # Past the first tree, the pairs that the screen passed over are too many to check.
                checked = (e for e in edges if tree == 1 or e.p_value <= threshold)
                missed += [e.pair for e in checked if self._is_unexplained(e, found)]
            else:
                # The remaining edges are independent, but a structure still has to name them.
                edges = [Edge(h[a], h[b]) for h in groups for a, b in self.rule.edges(tree, h)]
            trees.append([edge.pair for edge in edges])
            nodes = [
                joined(k, e.first, e.second, self._outputs(e, fits)) for k, e in enumerate(edges)
            ]
        warn_of_unexplained([f"{data.names[a]!r} and {data.names[b]!r}" for a, b in missed])
        edges_fitted = {pair: gp for pair, (gp, _) in fits.items()}
        vine = VineGP(data.basis, self.rule.structure(trees), edges_fitted)
        return vine, {pair: report for pair, (_, report) in fits.items()}

    def _choose(self, tree: int, groups: list[list[Sibling]]) -> tuple[list[Edge], float, bool]:
        """The tree's edges; the p-value that they must reach; and whether dependence remains."""
        edges, candidates = [], []
        for siblings in groups:
            p_values, weights = self._screenings.of([sibling.column for sibling in siblings])
            is_open, root = not self.rule.is_given(tree) and len(siblings) > 2, 0
            if is_open and self.options.weight == "tau":
                weights = np.abs(kendall_matrix([np.add(*s.column.ends) for s in siblings]))
                np.fill_diagonal(weights, 0)
                root = int(weights.sum(1).argmax())
            elif is_open and self.rule.kind == "cvine":
                features = [sibling.column.features for sibling in siblings]
                root = best_root(self.screen, features, p_values, weights)
            chosen = self.rule.edges(tree, siblings, weights, root)
            edges += [Edge(siblings[a], siblings[b], float(p_values[a, b])) for a, b in chosen]
            candidates.append(p_values[np.tri(len(siblings), k=-1, dtype=bool)])
        everything = np.sort(np.concatenate(candidates))
        q = q_values(everything)[np.searchsorted(everything, [edge.p_value for edge in edges])]
        edges = [edge._replace(q_value=float(own)) for edge, own in zip(edges, q, strict=True)]
        self._screened = len(everything)
        if self.options.elements is not None:
            return edges, 1.0, True
        # Only independent pairs can be false discoveries: where few are, the bar can be lower.
        alpha = self.alpha / independent_share(everything)
        threshold = discovery_threshold(np.array([edge.p_value for edge in edges]), alpha)
        overall = discovery_threshold(everything, alpha)
        if not self.rule.is_given(tree):
            # The edges were picked for looking dependent, so the pairs passed over count too.
            threshold = min(threshold, overall)
        # With one group of siblings, the pairs just tested are all that the vine has left.
        return edges, threshold, len(groups) > 1 or max(threshold, overall) >= 0

    def _shared_priors(self, groups: list[list[Sibling]], edges: list[Edge]) -> dict[Edge, Shared]:
        """Each edge's prior, if the tree's pairs have anything in common."""
        # Pairs that had nothing in common still have nothing, unless many columns have changed.
        is_same = len(groups) == 1 and self._screenings.changed < _MANY
        if self._sharing is None or (is_same and not self._sharing.has_traits):
            return {}
        pairs = [
            (a.column.ends, b.column.ends) for a, b in some_pairs(groups, self._sharing.sample)
        ]
        self._sharing.learn(pairs)
        if not self._sharing.has_traits:
            return {}
        chosen = [(edge.first.column.ends, edge.second.column.ends) for edge in edges]
        priors = zip(edges, self._sharing.priors(chosen), strict=True)
        return {edge: shared for edge, shared in priors if shared.is_worthwhile}

    def _fit(
        self, tree: int, edges: list[Edge], threshold: float, priors: dict[Edge, Shared]
    ) -> Fits:
        """The fits of the edges that pass the screen and stay dependent, or are shrunk."""
        jobs, sparse = {}, []
        for edge in edges:
            passed = edge.p_value <= threshold
            is_wanted = passed or edge in priors
            if is_wanted or edge.first.column.has_gaps or edge.second.column.has_gaps:
                job = replace(self._job(edge), dependent=passed, shared=priors.get(edge))
                if shortage := job.data.shortage():
                    sparse.append(f"{self._label(tree, edge)} is left independent: {shortage}")
                elif is_wanted:
                    jobs[edge] = job
        if sparse:
            others = f" So are {len(sparse) - 1} more there." if len(sparse) > 1 else ""
            warn(f"The edge {sparse[0]}.{others} Remove the columns with the most gaps.")
        labelled = {f"The edge {self._label(tree, edge)}": job for edge, job in jobs.items()}
        fits = {}
        for edge, result in zip(jobs, self._run_jobs(tree, labelled), strict=True):
            gp = MixtureGP.from_state(result["gp"], self.data.basis, self.options.classes)
            report = Report.from_state(result["report"])
            if not report.converged:
                warn(
                    Message(
                        "The edge {} has not converged. Raise {max_steps}.", self._label(tree, edge)
                    )
                )
            report.tests.update(p_dependent=edge.p_value, q_dependent=edge.q_value)
            fits[edge.pair] = gp, report
        add_q_values([report.tests for _, report in fits.values()], self._screened)
        return {pair: fit for pair, fit in fits.items() if fit[0].elements != (INDEPENDENCE,)}

    def _is_unexplained(self, edge: Edge, fits: Fits) -> bool:
        gp, report = fits.get(edge.pair, (None, Report()))
        data = self._inputs(edge).complete()
        return self.options.elements is None and is_unexplained(gp, report, data, edge.p_value)

    def _inputs(self, edge: Edge) -> Data:
        return self.data.holding(side_by_side([edge.first.column.ends, edge.second.column.ends]))

    def _job(self, edge: Edge) -> EdgeJob:
        data = self._inputs(edge).complete()
        seed = int(np.random.SeedSequence([self.options.seed, *edge.pair]).generate_state(1)[0])
        # Two digits are all that the history shows, and more would vary with the machine.
        return EdgeJob(
            data,
            self.prior,
            self.options.for_one_edge(seed, self.alpha),
            float(f"{edge.p_value:.2g}"),
            resolution=Resolution.of(self.options),
            is_alone=len(self.data.names) == 2,
        )

    def _label(self, tree: int, edge: Edge) -> str:
        first, second = (self.data.names[variable] for variable in edge.pair)
        return f"between {first!r} and {second!r} in tree {tree}"

    def _outputs(self, edge: Edge, fits: Fits) -> tuple[Column, Column]:
        """The edge's two h-functions, which feed the next tree."""
        if edge.pair not in fits:
            return edge.first.column, edge.second.column
        pair = VineGP(self.data.basis, PAIR, {(0, 1): fits[edge.pair][0]})

        def conditional(slot: int) -> Ends:
            data = self._inputs(edge)
            return data.holding(pair.at_mean().conditionals(data, [slot])).column(0)

        first, second = (Column(partial(conditional, slot), self.screen) for slot in (2, 3))
        return first, second
