"""Grow a vine tree by tree: screen the candidates, choose the edges, fit those that pass."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from pyrocopula.distributions.numerics import inside
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.distributions.vine import Pair, over_gaps
from pyrocopula.errors import warn
from pyrocopula.fitting.dataset import Dataset
from pyrocopula.fitting.edge import EdgeJob
from pyrocopula.fitting.options import PairOptions
from pyrocopula.fitting.progress import TreeProgress
from pyrocopula.fitting.schedule import Scheduler
from pyrocopula.fitting.trees import Column, Node, Shape, Spoke, hubs_of, joined
from pyrocopula.gp.elements import INDEPENDENCE
from pyrocopula.gp.mixture import MixtureGP, Stencil
from pyrocopula.gp.prior import Prior
from pyrocopula.models.report import Report
from pyrocopula.selection.kendall import kendall_matrix
from pyrocopula.selection.screen import discovery_threshold, independent_share

Fits = dict[Pair, tuple[MixtureGP, Report]]


class Edge(NamedTuple):
    """Two nodes to join, and the screen's p-value for them."""

    first: Spoke
    second: Spoke
    p_value: float = 1.0

    @property
    def pair(self) -> Pair:
        return self.first.variable, self.second.variable


@dataclass(frozen=True)
class Growth:
    """Everything that stays the same while a vine grows."""

    data: Dataset
    prior: Prior
    options: PairOptions
    shape: Shape
    weight: str
    max_trees: int
    seed: int
    scheduler: Scheduler
    progress: TreeProgress

    def run(self) -> tuple[VineStructure, Fits]:
        """The structure, and the fits of its dependent edges."""
        columns = [Column(column.copy, self.data.screen) for column in self.data.u.T]
        if self.options.mixture is None:
            self.data.warn_if_screen_misleads([column.features for column in columns])
        nodes = [Node(k, {0: (k, column)}) for k, column in enumerate(columns)]
        del columns
        trees: list[list[Pair]] = []
        fits: Fits = {}
        growing = True
        for tree in range(1, len(self.data.names)):
            hubs = hubs_of(nodes)
            growing = growing and tree <= self.max_trees
            if growing:
                edges, threshold, growing = self._choose(tree, hubs)
                fits |= self._fit(tree, edges, threshold)
            else:
                # The remaining edges are independent, but a structure still has to name them.
                edges = [Edge(h[a], h[b]) for h in hubs for a, b in self.shape.edges(tree, h, None)]
            trees.append([edge.pair for edge in edges])
            nodes = [
                joined(k, e.first, e.second, self._outputs(e, fits)) for k, e in enumerate(edges)
            ]
        return self.shape.structure(trees), fits

    def _choose(self, tree: int, hubs: list[list[Spoke]]) -> tuple[list[Edge], float, bool]:
        """The tree's edges; the p-value that they must reach; and whether dependence remains."""
        edges, candidates = [], []
        for hub in hubs:
            first, second = np.triu_indices(len(hub), 1)
            verdicts = self.data.screen.test([s.column.features for s in hub], first, second)
            p_values, weights = np.zeros((2, len(hub), len(hub)))
            p_values[first, second] = p_values[second, first] = verdicts.p_values
            weights[first, second] = weights[second, first] = verdicts.strengths
            if self.weight == "tau" and not self.shape.is_given(tree) and len(hub) > 2:
                weights = np.abs(kendall_matrix([spoke.column.values for spoke in hub]))
                np.fill_diagonal(weights, 0)
            chosen = self.shape.edges(tree, hub, weights)
            edges += [Edge(hub[a], hub[b], float(p_values[a, b])) for a, b in chosen]
            candidates.append(verdicts.p_values)
        if self.options.mixture is not None:
            return edges, 1.0, True
        everything = np.concatenate(candidates)
        # Only independent pairs can be false discoveries: where few are, the bar can be lower.
        alpha = self.options.alpha / independent_share(everything)
        threshold = discovery_threshold(np.array([edge.p_value for edge in edges]), alpha)
        overall = discovery_threshold(everything, alpha)
        if not self.shape.is_given(tree):
            # The edges were picked for looking dependent, so the pairs passed over count too.
            threshold = min(threshold, overall)
        # With one hub, the pairs just tested are all the edges that the vine has left.
        return edges, threshold, len(hubs) > 1 or max(threshold, overall) >= 0

    def _fit(self, tree: int, edges: list[Edge], threshold: float) -> Fits:
        """The fits of the edges that pass the screen and stay dependent."""
        jobs, sparse = {}, []
        for edge in edges:
            passed = edge.p_value <= threshold
            if passed or edge.first.column.has_gaps or edge.second.column.has_gaps:
                job = self._job(edge)
                if shortage := job.shortage():
                    sparse.append(f"{self._label(tree, edge)} is left independent: {shortage}")
                elif passed:
                    jobs[edge] = job
        if sparse:
            others = f" So are {len(sparse) - 1} more there." if len(sparse) > 1 else ""
            warn(f"The edge {sparse[0]}.{others} Remove the columns with the most gaps.")
        self.progress.start(tree, len(jobs))
        labelled = ((self._label(tree, edge), job) for edge, job in jobs.items())
        fits = {}
        for edge, result in zip(
            jobs, self.scheduler.run(labelled, self.progress.done), strict=True
        ):
            gp = MixtureGP.from_state(result["gp"], self.prior, self.options.families)
            report = Report.from_state(result["report"])
            if not report.converged:
                warn(f"The edge {self._label(tree, edge)} has not converged. Raise max_steps.")
            if gp.elements != (INDEPENDENCE,):
                fits[edge.pair] = gp, report
        return fits

    def _job(self, edge: Edge) -> EdgeJob:
        data = self.data
        u = np.column_stack([edge.first.column.values, edge.second.column.values])
        seed = int(np.random.SeedSequence([self.seed, *edge.pair]).generate_state(1)[0])
        # Two digits are all that the history shows, and more would vary with the machine.
        p_value = float(f"{edge.p_value:.2g}")
        parts = (data.positions, data.groups, data.domain, self.prior, self.options, seed, p_value)
        return EdgeJob(u, *parts).without_gaps()

    def _label(self, tree: int, edge: Edge) -> str:
        first, second = (self.data.names[variable] for variable in edge.pair)
        return f"between {first!r} and {second!r} in tree {tree}"

    def _outputs(self, edge: Edge, fits: Fits) -> tuple[Column, Column]:
        """The edge's two h-functions, which feed the next tree."""
        inputs = edge.first.column, edge.second.column
        if edge.pair not in fits:
            return inputs
        gp, data = fits[edge.pair][0], self.data

        def column(method: str) -> Column:
            def compute() -> np.ndarray:
                copula = gp.mean_copula(Stencil(data.domain, data.positions))
                u, v = (inside(torch.from_numpy(column.values)) for column in inputs)
                return inside(over_gaps(getattr(copula, method), u, v, torch.nan)).numpy()

            return Column(compute, data.screen)

        return column("_hfunc2"), column("_hfunc1")
