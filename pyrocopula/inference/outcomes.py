"""A pair's tied rows, for the engine. Each distinct rectangle is evaluated once for each latent.

A rectangle costs far more than a density, and a search asks for the same rows at nearby latents
hundreds of times. So a one-parameter element's log-likelihood is tabulated at even steps of its
latent, as the fit reaches them, and interpolated by cubics.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from pyrocopula.covariates import Basis
from pyrocopula.covariates.basis import scrambled
from pyrocopula.data import Data
from pyrocopula.distributions.numerics import EPSILON, inside
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.distributions.rectangle import Interval, Rectangle
from pyrocopula.gp.elements import Element, Mixture
from pyrocopula.gp.mixture import mixture_copula
from pyrocopula.memory import FORMULA, batches

# No row costs more than this many nats, which keeps the cubics from ringing.
_FLOOR = -30.0
_ROUGH_ORDER = 4
_REACH = 12  # in spreads of the parameter
_DIFFERENCE = 1e-3
_INFORMED_ROWS, _STEP, _EMPTY = 1000, 0.02, 1e-9
# Lagrange's cubic through knots at −1, 0, 1 and 2: each knot's weight, by powers of t.
_CUBIC = np.array([[0, -2, 3, -1], [6, -3, -6, 3], [0, 6, 3, -3], [0, -1, 0, 1]]) / 6


def are_narrow(data: Data) -> bool:
    """Whether a pair's intervals are no wider than one normal score's spread given the other, as
    for rounded measurements and not for sparse counts. Four points then give c's mean there."""
    seen = data.complete()
    places = ((seen.lower + share * (seen.upper - seen.lower)) for share in (0.25, 0.75))
    low, high = (ndtri(u.clip(EPSILON, 1 - EPSILON)) for u in places)
    spread = np.linalg.det(np.cov((low + high).T / 2)).clip(0) ** 0.5
    return bool(np.mean((2 * (high - low)) ** 4, axis=0).max() ** 0.25 <= spread)


def expected_information(
    elements: Mixture, basis: Basis, latent: np.ndarray, data: Data
) -> np.ndarray:
    """The variance that a copula of one latent expects of each row's score, or a little less.

    A row's rectangle cuts the square into nine cells, whose information is Σ (∂P/∂f)² / P. For two
    values each that is exact. An even sample of the rows stands for the rest, which get 0.
    """
    share = min(1, _INFORMED_ROWS / len(data))
    rows = np.flatnonzero(data.is_complete & (scrambled(len(data)) < share))
    f = torch.from_numpy(basis.interpolate(latent, data.positions[rows]))
    u, v = inside(torch.from_numpy(np.stack([data.lower[rows].T, data.upper[rows].T], 1)))
    table = u.new_zeros(2, 4, 4, len(rows))
    table[:, 1:3, 3], table[:, 3, 1:3], table[:, 3, 3] = u, v, 1
    for own, step in zip(table, (-_STEP, _STEP), strict=True):
        corners = torch.broadcast_tensors(u[:, None], v)
        own[1:3, 1:3] = mixture_copula(elements, [f + step]).cdf_at(*corners)
    below, above = table.diff(dim=1).diff(dim=2).numpy()
    result, cells = np.zeros(len(data)), (below + above).clip(2 * _EMPTY) / 2
    result[rows] = (np.square((above - below) / (2 * _STEP)) / cells).sum((0, 1)) / share
    return result


class Outcomes:
    """The distinct rectangles. `numbers` gives each row's; methods take such numbers as `rows`."""

    def __init__(self, data: Data, device: str = "cpu") -> None:
        ends = np.ascontiguousarray(np.nan_to_num(np.hstack([data.lower, data.upper]), nan=0.5))
        _, first, self.numbers = np.unique(
            ends.view("V32")[:, 0], return_index=True, return_inverse=True
        )
        self._ends = torch.from_numpy(ends[first].T.copy()).to(device)
        self._tables: dict[Element, tuple[int, Tensor]] = {}

    def nodes(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """u and v at the four nodes of Gauss's rule in each rectangle, `(..., 4 width, chunks)`."""
        a, c, b, d = self._ends[:, rows]
        near, far = 0.5 - 12**-0.5, 0.5 + 12**-0.5
        u = torch.cat([a.lerp(b, share) for share in (near, near, far, far)], -2)
        v = torch.cat([c.lerp(d, share) for share in (near, far, near, far)], -2)
        return inside(u), inside(v)

    def log_prob(self, copula: PairCopula, rows: Tensor | slice, order: int = 24) -> Tensor:
        a, c, b, d = self._ends[:, rows]
        return Rectangle(copula, Interval(a, b), Interval(c, d), order).log_prob()

    def _exact(self, element: Element, rows: Tensor | slice, latents: Sequence[Tensor]) -> Tensor:
        pairs = zip(element.family.parameters, latents, strict=True)
        copula = element.copula(*[p.link(f.double()) for p, f in pairs])
        return self.log_prob(copula, rows, _ROUGH_ORDER).nan_to_num(_FLOOR).clamp_min(_FLOOR)

    def _at_each(self, element: Element, latents: Tensor, rows: Tensor) -> Tensor:
        """Outcomes at each of some latents `(parameters, k)`: `(k, outcomes)`."""
        columns = latents[:, :, None].unbind()
        parts = batches(len(rows), FORMULA * latents.shape[1])
        return torch.cat([self._exact(element, rows[part], columns).float() for part in parts], 1)

    def derivatives(
        self, element: Element, rows: Tensor, latents: Sequence[Tensor], with_scores: bool
    ) -> list[Tensor]:
        """The log-likelihood; and, if asked for, its derivative with respect to each latent."""
        if latents[0].shape[-1] == 1:  # a few trials, each for all rows
            wanted, places = rows[0, 0].unique(return_inverse=True)
            trials = torch.stack([f[0].flatten() for f in latents])
            return [self._at_each(element, trials, wanted)[:, places][None]]
        if len(latents) == 1:
            return self._interpolated(element, rows, latents[0], with_scores)
        value, slopes = self._exact(element, rows, latents), []
        for k, f in enumerate(latents if with_scores else ()):
            moved = [*latents[:k], f.double() + _DIFFERENCE, *latents[k + 1 :]]
            slopes.append((self._exact(element, rows, moved) - value) / _DIFFERENCE)
        return [values.float() for values in (value, *slopes)]

    def _interpolated(
        self, element: Element, rows: Tensor, f: Tensor, with_slope: bool
    ) -> list[Tensor]:
        spread = element.family.parameters[0].spread
        # Nothing is known of how steep a user's link is.
        step = spread / (4 if element.family.fast_score else 10)
        place = f.clamp(-_REACH * spread, _REACH * spread) / step
        knot = place.floor()
        first, table = self._table(element, step, int(knot.min()) - 1, int(knot.max()) + 3)
        t, count = place - knot, table.shape[1]
        index = (knot.long() - 1 - first) * count + rows
        values = [table[k:].flatten().index_select(0, index.flatten()) for k in range(4)]
        one = torch.ones_like(t)
        powers = [[one, t, t * t, t**3], [0 * t, one / step, 2 / step * t, 3 / step * t * t]]
        results = []
        for own in powers[: 1 + with_slope]:
            weights = torch.tensordot(t.new_tensor(_CUBIC), torch.stack(own), 1)
            total = values[0].view(index.shape) * weights[0]
            for value, weight in zip(values[1:], weights[1:], strict=True):
                total.addcmul_(value.view(index.shape), weight)
            results.append(total)
        return results

    def _table(self, element: Element, step: float, start: int, stop: int) -> tuple[int, Tensor]:
        """Its first knot, and `(knots, outcomes)`, covering at least the knots asked for."""
        first, table = self._tables.get(element, (start, self._ends.new_zeros(0).float()))
        every = torch.arange(self._ends.shape[1], device=self._ends.device)

        def at(low: int, high: int) -> Tensor:
            return self._at_each(element, step * self._ends.new_tensor([range(low, high)]), every)

        if stop > first + len(table):
            table = torch.cat([table, at(first + len(table), stop)])
        if start < first:
            first, table = start, torch.cat([at(start, first), table])
        self._tables[element] = first, table
        return first, table
