"""A copula mixture as a likelihood for the engine: log c, and its scores ∂ log c / ∂f, in float32.

This is `gp.mixture.mixture_copula(...).log_prob` with the chain rule written out; a test ties the
two. An element's rotation is applied to its data, so mixtures that differ only in their rotations
have one likelihood.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pyrocopula.data import Data
from pyrocopula.distributions.family import unrotate
from pyrocopula.distributions.links import Link
from pyrocopula.distributions.numerics import EPSILON, exp_
from pyrocopula.gp.elements import INDEPENDENCE, Element, Family, Mixture
from pyrocopula.gp.sticks import stick_link, weights_from_shares
from pyrocopula.inference.batch import Derivatives, Rows
from pyrocopula.inference.design import Design
from pyrocopula.inference.outcomes import Outcomes, are_narrow

_FIRST, _LAST = (0, 1, 2, 3), (-4, -3, -2, -1)


@dataclass(frozen=True)
class Formula:
    """How one element is evaluated, from the next `inputs` tensors of a problem's data.

    Attributes:
        is_fast: whether its family's `fast_score` serves. If not, autograd gives the scores.
        nodes: over how many points of each row's rectangle c is averaged.
        tied: the pair's rectangles and the element, if it is evaluated on those.
    """

    family: Family
    inputs: int
    is_fast: bool = False
    nodes: int = 1
    tied: tuple[Outcomes, Element] | None = None

    def __call__(
        self, data: Sequence[Tensor], latents: Sequence[Tensor], with_scores: bool
    ) -> Sequence[Tensor]:
        """log c; and, if asked for, its derivative with respect to each of its latents."""
        if not latents:
            return data
        if self.tied is not None:
            return self.tied[0].derivatives(self.tied[1], data[0], latents, with_scores)
        if not self.is_fast:
            return self._by_autograd(data, latents, with_scores)
        assert self.family.fast_score is not None
        links = (cast(Link, parameter.link) for parameter in self.family.parameters)
        if with_scores:
            values, slopes = zip(*map(Link.with_slope, links, latents), strict=True)
        else:
            values, slopes = tuple(map(Link.__call__, links, latents)), ()
        value, *scores = self.family.fast_score(*data, *values)
        if self.nodes > 1:
            logs, *scores = (part.unflatten(2, (self.nodes, -1)) for part in (value, *scores))
            total = logs.logsumexp(2, keepdim=True)
            shares, value = exp_(logs - total), total[:, :, 0] - math.log(self.nodes)
            scores = [(shares * score).sum(2) for score in scores if with_scores]
        return [value, *map(Tensor.mul_, scores if with_scores else (), slopes)]

    def _by_autograd(
        self, data: Sequence[Tensor], latents: Sequence[Tensor], with_scores: bool
    ) -> list[Tensor]:
        shape = (len(latents[0]), latents[0].shape[1], *data[0].shape[-2:])
        with torch.set_grad_enabled(with_scores):
            # A latent for each row makes one backward pass give every row's own score.
            leaves = [f.double().expand(shape).requires_grad_(with_scores) for f in latents]
            values = [p.link(f) for p, f in zip(self.family.parameters, leaves, strict=True)]
            value = self.family.log_density(*(x.movedim(_LAST, _FIRST) for x in data), *values)
            scores = with_scores and torch.autograd.grad(
                value.sum(), leaves, materialize_grads=True
            )
        return [part.detach().float() for part in (value, *(scores or ()))]


@dataclass(frozen=True)
class MixtureLikelihood:
    """Its latents are each element's parameters, and then the sticks."""

    formulas: tuple[Formula, ...]
    is_indefinite = False

    def _elements(
        self, data: Sequence[Tensor], latents: Sequence[Tensor], with_scores: bool
    ) -> tuple[list[Sequence[Tensor]], list[Tensor]]:
        """What each element's formula gives, and the sticks' latents."""
        inputs, values = iter(data), (f.float() for f in latents)
        parts = [
            formula(
                list(islice(inputs, formula.inputs)),
                list(islice(values, len(formula.family.parameters))),
                with_scores,
            )
            for formula in self.formulas
        ]
        return parts, list(values)

    def log_density(self, data: Sequence[Tensor], latents: Sequence[Tensor]) -> Tensor:
        parts, sticks = self._elements(data, latents, False)
        shares = [stick_link(len(sticks) - m)(f) for m, f in enumerate(sticks)]
        return _mix([part[0] for part in parts], shares)[0] if sticks else parts[0][0]

    def derivatives(self, data: Sequence[Tensor], latents: Sequence[Tensor]) -> Derivatives:
        parts, sticks = self._elements(data, latents, True)
        if not sticks:
            return Derivatives(parts[0][0], parts[0][1:])
        links = [stick_link(len(sticks) - m).with_slope(f) for m, f in enumerate(sticks)]
        value, terms, total = _mix([part[0] for part in parts], [share for share, _ in links])
        owed = [term.div_(total) for term in terms]  # each element's share of the density
        scores = [s.mul_(own) for part, own in zip(parts, owed, strict=True) for s in part[1:]]
        later, by_stick = owed[-1], []
        for (share, slope), kept in zip(links[::-1], owed[-2::-1], strict=True):
            by_stick.append((later * (slope / share)).addcmul_(kept, slope / (share - 1)))
            later = later.add_(kept)
        return Derivatives(value, scores + by_stick[::-1])


def _mix(logs: list[Tensor], shares: list[Tensor]) -> tuple[Tensor, list[Tensor], Tensor]:
    """log Σ w c; then terms proportional to each w c, and their sum."""
    # The weights are at least 1e-5 a stick, so the largest log c is a safe shift.
    shift = reduce(torch.maximum, logs)
    pairs = zip(logs, weights_from_shares(shares), strict=True)
    # Terms far below the largest add nothing, and their squares would be subnormal, which is slow.
    terms = [exp_((log - shift).clamp_min_(-25)) * weight for log, weight in pairs]
    total = reduce(torch.add, terms)
    return total.log().add_(shift), terms, total


class PairRows:
    """A pair's rows on a design, with each element's transforms of them computed once.

    Args:
        weight: each row's, `(n,)`. A row with a gap must have 0.

    Attributes:
        fixed: each row's log c, for elements with no parameter that are not to be evaluated.
    """

    def __init__(self, design: Design, data: Data, weight: np.ndarray) -> None:
        self.design, self.weight = design, design.weights(weight)
        self.fixed = {INDEPENDENCE: np.zeros(len(data))}
        self.outcomes = Outcomes(data, design.device) if data.has_ties else None
        self.has_wide_ties = data.has_ties and not are_narrow(data)
        uniforms = np.nan_to_num(data.upper, nan=0.5).clip(EPSILON, 1 - EPSILON).T
        columns = uniforms if self.outcomes is None else [self.outcomes.numbers]
        self._columns = tuple(map(design.table, columns))
        self._known: dict[Element, tuple[Formula, tuple[Tensor, ...]]] = {}

    def of(self, elements: Mixture) -> Rows:
        """The rows as this mixture's problem holds them."""
        for element in elements:
            if element not in self._known:
                self._known[element] = self._prepared(element)
        formulas, inputs = zip(*map(self._known.get, elements), strict=True)
        return Rows(MixtureLikelihood(formulas), sum(inputs, ()), self.weight)

    def _prepared(self, element: Element) -> tuple[Formula, tuple[Tensor, ...]]:
        family, tied, columns = element.family, self.outcomes, self._columns
        if element in self.fixed:
            return Formula(family, 1), (self.design.table(self.fixed[element]).float(),)
        if not family.parameters:
            copula = element.copula()
            logs = tied.log_prob(copula, columns[0]) if tied else copula.log_prob_at(*columns)
            return Formula(family, 1), (logs.float(),)
        has_slopes = all(isinstance(parameter.link, Link) for parameter in family.parameters)
        is_fast = family.fast_score is not None and has_slopes
        # Several parameters have no table, and rectangles at every step are slow.
        if tied and (len(family.parameters) == 1 or self.has_wide_ties or not is_fast):
            return Formula(family, 1, tied=(tied, element)), columns
        u, v = tied.nodes(columns[0]) if tied else columns
        u, v = unrotate(u, v, element.rotation, element.transposed)
        if not is_fast:
            data = tuple(x.movedim(_FIRST, _LAST) for x in family.prepare(u, v))
            return Formula(family, len(data)), data
        prepared = family.fast_prepare(u[0], v[0]) if family.fast_prepare else family.prepare(u, v)
        data = tuple(x.float() for x in prepared)
        return Formula(family, len(data), True, 4 if tied else 1), data
