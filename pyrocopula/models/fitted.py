"""The one inner object of each model: what the package's own layers use, and users do not."""

import math
import statistics
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyrocopula.checks import Name, check_count
from pyrocopula.covariates import Basis
from pyrocopula.distributions.edges import Pair
from pyrocopula.errors import warn
from pyrocopula.gp.elements import INDEPENDENCE
from pyrocopula.gp.latents import JointDraws
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.posterior import SampledPosterior
from pyrocopula.gp.vine import VineGP
from pyrocopula.information.mutual import warn_if_determined
from pyrocopula.margins.coupling import Coupling, margin_draws
from pyrocopula.margins.joint import ConditionalJoint
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.selection.report import Report

_NEARLY_DETERMINED = -1.2  # nats a row: a correlation of 0.95


class FittedVine(VineGP):
    """The `gp` of a pair or a vine: its latents, with the `reports` of their fits."""

    def __init__(self, gp: VineGP, reports: Mapping[Pair, Report], grouped: bool = False) -> None:
        super().__init__(gp.basis, gp.structure, gp.edges, gp.as_pair, gp.factors)
        self.reports, self.grouped = dict(reports), grouped

    @property
    def edge(self) -> MixtureGP:
        """A pair's one edge."""
        return self.edges.get((0, 1)) or MixtureGP((INDEPENDENCE,), self.basis, [])

    @property
    def report(self) -> Report:
        """Of a pair's one edge."""
        return self.reports[0, 1]

    @property
    def declared(self) -> dict[Pair, MixtureGP]:
        """The edges that are declared dependent, and not merely shrunk."""
        return {pair: gp for pair, gp in self.edges.items() if not self.reports[pair].is_shrunk}

    def warn_if_tied(self) -> None:
        """For a call that got no `lower`."""
        if any(own and own.has_ties for own in (self.factors, *self.reports.values())):
            warn(
                "This copula was fitted to the intervals of tied values, but u came without "
                "lower=. Ties that were spread at random, as by transform, make it look too strong "
                "and score badly. Use lower, u = model.intervals(data), and pass lower=lower; for "
                "uniforms with no ties, pass lower=u."
            )

    @property
    def independent_rows(self) -> float:
        """How many its training rows are worth, to a typical edge; ∞ if that is not known."""
        found = [r.effective_rows for r in self.reports.values() if r.effective_rows > 0]
        found += self.factors.effective_rows if self.factors else []
        return statistics.median(found or [math.inf])

    def warn_if_fragile(
        self, bits: float, names: tuple[Name, ...], skipped: Collection[int] = ()
    ) -> None:
        """For information that the fit's own errors may explain. It `skipped` some columns."""
        for (a, b), gp in self.edges.items():
            is_close = self.reports.get((a, b), Report()).measures["waic"] < _NEARLY_DETERMINED
            if is_close and any(f.varies for f in gp.latents) and not {a, b} & set(skipped):
                warn_if_determined(bits, f"{names[a]} with {names[b]}")


@dataclass(frozen=True, eq=False)
class FittedJoint:
    """The `fitted` of a whole model. `latent` and `skips_gaps` are as in `ConditionalJoint`."""

    margins: Mapping[str, FittedMargin]
    gp: FittedVine
    basis: Basis
    latent: bool
    coupling: Coupling | None = None
    skips_gaps: bool = False

    def at_mean(self) -> ConditionalJoint:
        """The distribution of y for every x, with the vine's latents at their mean."""
        margins = [margin.predictive() for margin in self.margins.values()]
        return ConditionalJoint(margins, self.gp.at_mean(), self.latent, self.skips_gaps)

    def at_draws(self, draws: JointDraws) -> ConditionalJoint:
        """The same at a batch of posterior draws, of the margins too."""
        vine, margins = self.gp.at_draws(draws), list(self.margins.values())
        found = margin_draws(
            margins,
            self.gp,
            self.basis.long_run(),
            self.coupling,
            vine.grids,
            draws.count,
            draws.rng(()),
        )
        draws.known |= {(k,): grids for k, grids in enumerate(found)}
        exact = [margin.exact(draws.known[k,]) for k, margin in enumerate(margins)]
        return ConditionalJoint(exact, vine, self.latent)

    def at_prior(self, draws: JointDraws) -> ConditionalJoint:
        margins = [m.exact(draws.prior_grids((k,), m)) for k, m in enumerate(self.margins.values())]
        return ConditionalJoint(margins, self.gp.at_prior(draws), self.latent)

    def margin_draws(self, count: int, seed: int) -> Iterator[list[Tensor]]:
        """Each margin's latents, to go with the vine's `each_draw` of this count and seed."""
        vines = list(self.gp.each_draw(count, seed)) if self.coupling else []

        def edges(pair: Pair) -> list[Tensor]:
            return list(map(torch.stack, zip(*(vine.grids(pair) for vine in vines), strict=True)))

        margins, rng = list(self.margins.values()), np.random.default_rng([seed, 1])
        return margin_draws(
            margins, self.gp, self.basis.long_run(), self.coupling, edges, count, rng
        )

    def each_draw(
        self, count: int, seed: int | np.random.Generator | None, exact: bool = False
    ) -> Iterator[ConditionalJoint]:
        """The model at each of `count` posterior draws in turn; with none, `at_mean`.

        Margins that were fitted alone keep their uncertainty folded in, unless `exact`.
        """
        sampled = (isinstance(m.posterior, SampledPosterior) for m in self.margins.values())
        if not check_count("draws", count, 0) or not (exact or self.coupling or any(sampled)):
            yield from map(self.at_mean().around, self.gp.each_draw(count, seed))
            return
        seed = seed if isinstance(seed, int) else int(np.random.default_rng(seed).integers(2**63))
        drawn = list(zip(self.margins.values(), self.margin_draws(count, seed), strict=True))
        for number, vine in enumerate(self.gp.each_draw(count, seed)):
            margins = [m.exact([grid[number] for grid in grids]) for m, grids in drawn]
            yield ConditionalJoint(margins, vine, self.latent, self.skips_gaps)
