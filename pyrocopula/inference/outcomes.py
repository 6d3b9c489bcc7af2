"""A pair's tied rows, for the engine. Each distinct rectangle is evaluated once for each latent.

A rectangle costs far more than a density, and a search asks for the same rows at nearby latents
hundreds of times. So a one-parameter element's log-likelihood is tabulated at even steps of its
latent, as the fit reaches them, and interpolated by cubics.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from pyrocopula.data import Data
from pyrocopula.distributions.numerics import EPSILON, inside
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.distributions.rectangle import Interval, Rectangle
from pyrocopula.gp.elements import Element
from pyrocopula.memory import FORMULA, batches

# No row costs more than this many nats, which keeps the cubics from ringing.
_FLOOR = -30.0
_ROUGH_ORDER = 4
_REACH = 12  # in spreads of the parameter
_DIFFERENCE = 1e-3
_NARROW = 1.0  # in standard deviations of one normal score given the other


def are_narrow(data: Data) -> bool:
    """Whether a pair's density changes so little across its intervals that four points give its
    mean there, as for rounded measurements, and not for sparse counts."""
    places = ((data.lower + share * (data.upper - data.lower)) for share in (0.25, 0.75))
    low, high = (ndtri(u.clip(EPSILON, 1 - EPSILON)) for u in places)
    spread = np.linalg.det(np.cov((low + high).T / 2)).clip(0) ** 0.5
    return bool(np.mean((2 * (high - low)) ** 4, axis=0).max() ** 0.25 <= _NARROW * spread)


class Outcomes:
    """The distinct rectangles. `numbers` gives each row's; methods take such numbers as `rows`."""

    def __init__(self, data: Data) -> None:
        ends = np.ascontiguousarray(np.hstack([data.lower, data.upper]))
        _, first, numbers = np.unique(
            ends.view("V32")[:, 0], return_index=True, return_inverse=True
        )
        self.numbers, self._ends = numbers, torch.from_numpy(ends[first].T.copy())
        self._tables: dict[Element, tuple[int, Tensor]] = {}
        self._trials: dict[Element, tuple[Hashable, Tensor]] = {}  # each one's last
        self.are_narrow = are_narrow(data)

    def nodes(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """u and v at the four nodes of Gauss's rule in each rectangle, `(4 width, chunks)`."""
        a, c, b, d = self._ends[:, rows]
        near, far = 0.5 - 12**-0.5, 0.5 + 12**-0.5
        u = torch.cat([a.lerp(b, share) for share in (near, near, far, far)])
        return inside(u), inside(torch.cat([c.lerp(d, share) for share in (near, far, near, far)]))

    def log_prob(self, copula: PairCopula, rows: Tensor | slice, order: int = 24) -> Tensor:
        a, c, b, d = self._ends[:, rows]
        return Rectangle(copula, Interval(a, b), Interval(c, d), order).log_prob()

    def _exact(self, element: Element, rows: Tensor | slice, latents: Sequence[Tensor]) -> Tensor:
        pairs = zip(element.family.parameters, latents, strict=True)
        copula = element.copula(*[p.link(f.cpu().double()) for p, f in pairs])
        return self.log_prob(copula, rows, _ROUGH_ORDER).nan_to_num(_FLOOR).clamp_min(_FLOOR)

    def _at_each(self, element: Element, latents: Tensor, rows: Tensor) -> Tensor:
        """Outcomes at each of some latents `(parameters, k)`: `(k, outcomes)`."""
        columns = latents[:, :, None].unbind()
        parts = batches(len(rows), FORMULA * latents.shape[1] // 2)
        return torch.cat(
            [self._exact(element, rows[part], columns).float() for part in parts], dim=1
        )

    @torch.no_grad()
    def log_density(self, element: Element, rows: Tensor, latents: Sequence[Tensor]) -> Tensor:
        """As `mixture.element_log_density`."""
        if latents and latents[0][0].numel() == 1:  # a few trials, each for all rows
            wanted, places = rows.unique(return_inverse=True)
            trials = torch.stack(list(latents)).flatten(1).cpu()
            key = element, trials.numpy().tobytes(), wanted.numpy().tobytes()
            if key != self._trials.get(element, (None,))[0]:
                self._trials[element] = key, self._at_each(element, trials, wanted)
            return self._trials[element][1][:, places]
        if len(latents) == 1:
            return self._interpolated(element, rows, latents[0], False)[0]
        values = self._exact(element, rows, latents).float()
        return values.to(latents[0]) if latents else values[None]

    @torch.no_grad()
    def scores(
        self, element: Element, rows: Tensor, latents: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """The log-density, and its derivative with respect to each latent."""
        if len(latents) == 1:
            value, slope = self._interpolated(element, rows, latents[0], True)
            return value, [slope]
        value, slopes = self._exact(element, rows, latents), []
        for k, f in enumerate(latents):
            moved = [*latents[:k], f.double() + _DIFFERENCE, *latents[k + 1 :]]
            slopes.append(((self._exact(element, rows, moved) - value) / _DIFFERENCE).to(f))
        return value.to(latents[0]), slopes

    def _interpolated(
        self, element: Element, rows: Tensor, f: Tensor, with_slope: bool
    ) -> list[Tensor]:
        family = element.family
        spread = family.parameters[0].spread
        # Nothing is known of how steep a user's link is.
        step = spread / (4 if family.fast_score else 10)
        place = f.cpu().clamp(-_REACH * spread, _REACH * spread) / step
        knot = place.floor()
        first, table = self._table(element, step, int(knot.min()) - 1, int(knot.max()) + 3)
        t, count = place - knot, table.shape[1]
        index, flat = ((knot.long() - 1 - first) * count + rows).flatten(), table.flatten()
        shape = np.broadcast_shapes(f.shape, rows.shape)
        values = [flat[k * count :].index_select(0, index).view(shape) for k in range(4)]
        square = t * t
        cube = square * t
        weights = [
            [
                (3 * square - cube - 2 * t) / 6,
                (cube - t) / 2 - square + 1,
                (square - cube) / 2 + t,
                (cube - t) / 6,
            ]
        ]
        if with_slope:
            slopes = (
                t - square / 2 - 1 / 3,
                1.5 * square - 2 * t - 0.5,
                t - 1.5 * square + 1,
                square / 2 - 1 / 6,
            )
            weights.append([slope / step for slope in slopes])
        return [_combined(values, own).to(f) for own in weights]

    def _table(self, element: Element, step: float, start: int, stop: int) -> tuple[int, Tensor]:
        """Its first knot, and `(knots, outcomes)`, covering at least the knots asked for."""
        first, table = self._tables.get(element, (start, self._ends.new_zeros(0).float()))

        def at(low: int, high: int) -> Tensor:
            return self._at_each(
                element,
                step * self._ends.new_tensor([list(range(low, high))]),
                torch.arange(self._ends.shape[1], device="cpu"),
            )

        if stop > first + len(table):
            table = torch.cat([table, at(first + len(table), stop)])
        if start < first:
            first, table = start, torch.cat([at(start, first), table])
        self._tables[element] = first, table
        return first, table


def _combined(values: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    total = values[0] * weights[0]
    for value, weight in zip(values[1:], weights[1:], strict=True):
        total.addcmul_(value, weight)
    return total
