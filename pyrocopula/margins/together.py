"""The margins' posterior given the copula: a Laplace approximation of the whole model.

A margin that is fitted alone mistakes its column's noise for a curve, although the other columns
show much of that noise. With θ the margins' whitened latents and μ their separate fits, this finds
the top of

    w·[log p(y | θ) − Σₖ ∇ log pₖ(yₖ | μ)·(θ − μ)] − ½ (θ − μ)ᵀQ(θ − μ).

w is the least weight that any part gives a row. Q holds the prior, and whatever more a margin's own
fit knew than w lets it. So under an independent copula every margin stays where it was. The
curvature is the Fisher information, from rows that the model itself draws.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri, ndtr
from torch import Tensor
from torch.nn.functional import pad

from pyrocopula import control
from pyrocopula.checks import State
from pyrocopula.data import Data, Ends
from pyrocopula.distributions.edges import Edges
from pyrocopula.distributions.joint import joint_log_prob
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.gp.latent import Latent
from pyrocopula.gp.latents import LatentSet
from pyrocopula.gp.vine import VineGP
from pyrocopula.margins.censoring import scored_at
from pyrocopula.margins.coupling import Coupling, whitened
from pyrocopula.margins.joint import ConditionalJoint
from pyrocopula.margins.left_out import MAX_LEVERAGE
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.memory import FORMULA, batches

# Drawn rows: so many for each latent value, which gives the curvature to about a tenth.
_ROWS_A_VALUE, _FEWEST_ROWS = 8, 2048
# With this many rows for each value, the posterior's mean is as good as its top.
_MANY_ROWS_A_VALUE = 40
_JITTERS, _MOST_PASSES = 16, 8
_FAINT = 0.05
_SETTLED = 0.1  # the mean square of a step, in posterior standard deviations


class Alone(NamedTuple):
    """What a margin's own fit knew.

    Attributes:
        precision: of its whitened latents, `(size, size)`.
        leverages: each row's, `(n,)`.
        weight: a row's.
    """

    precision: np.ndarray
    leverages: np.ndarray
    weight: float

    @classmethod
    def of(cls, state: State) -> "Alone | None":
        return state["alone"] and cls(*state["alone"])


class _Frame:
    """Some latents as linear functions of θ, in which their prior is standard normal."""

    def __init__(self, latents: LatentSet) -> None:
        own, terms = latents.latents, len(latents.basis.terms)
        self.basis, self.mean = latents.basis, latents.posterior.mean()
        self.units = torch.cat([latent.z_prior()[1] for latent in own])
        designs = [f.design(f.log_scale, f.lengthscale) * f.z_prior()[1] for f in own]
        self.designs = [
            torch.block_diag(*designs[k : k + terms]).T for k in range(0, len(own), terms)
        ]

    def grids(self, move: Tensor) -> list[Tensor]:
        """The latents at μ + `move`, which is `(..., size)`."""
        parts = move.split([len(design) for design in self.designs], -1)
        return [m + part @ d for m, part, d in zip(self.mean, parts, self.designs, strict=True)]

    def slopes(self, positions: np.ndarray) -> list[Tensor]:
        """Of each latent at the rows, against its own part of θ: `(n, part)`."""
        return [self.basis.stencil(positions)(design).T for design in self.designs]

    def chain(self, positions: np.ndarray, scores: Tensor) -> Tensor:
        """The rows' gradients in θ, `(n, size)`, from those in the latents, `(K, n)`."""
        return torch.hstack(list(map(torch.mul, self.slopes(positions), scores[..., None])))


class _Pass(NamedTuple):
    """Σ log p of some rows; and each row's gradient of the whole model in the margins' θ, of the
    margins alone in that, and of the whole model in the edges' θ."""

    value: float
    whole: Tensor
    alone: Tensor
    edges: Tensor


class Together:
    """The joint fit of the margins that a vine links.

    Args:
        rows: the training rows, with y in `upper`.
        effect: the edges' largest κ.
    """

    def __init__(
        self,
        margins: Sequence[FittedMargin],
        alone: Mapping[int, Alone],
        vine: VineGP,
        rows: Data,
        effect: float,
    ) -> None:
        self._margins, self._alone, self._vine = margins, alone, vine.at_mean()
        self._order = np.lexsort(rows.positions.T)
        self._rows = rows.take(self._order)
        self._frames = {k: _Frame(margins[k]) for k in alone}
        self._edges = {pair: _Frame(gp) for pair, gp in vine.edges.items() if gp.latents}
        self._sizes = [len(own.precision) for own in alone.values()]
        seen = (~np.isnan(rows.upper)).sum(0)
        slow = (margins[k].column.rows / seen[k] for k in alone)
        self._weight = min(1 / effect, *slow, *(own.weight for own in alone.values()))

    @classmethod
    def of(
        cls,
        margins: Sequence[FittedMargin],
        alone: Sequence[Alone | None],
        vine: VineGP,
        rows: Data,
        effect: float,
    ) -> "Together | None":
        """None if no linked margin has latents, or they are too many."""
        # A column that is computed from others says nothing new about their margins.
        is_derived = np.array([margin.column.is_derived for margin in margins])
        if is_derived.any():
            rows = replace(rows, upper=np.where(is_derived, np.nan, rows.upper))
        linked = [k for k in sorted(vine.at_mean().linked) if margins[k].latents]
        linked = [k for k in linked if not is_derived[k]]
        known = {k: own for k in linked if (own := alone[k]) is not None}
        size = sum(len(own.precision) for own in known.values())
        is_small = len(known) == len(linked) and 0 < size <= control.JOINT_VALUES
        return cls(margins, known, vine, rows, effect) if is_small and not vine.factors else None

    def fit(self, start: Mapping[int, FittedMargin]) -> bool:
        """From those margins' latents, or else their own. Whether the gradients were finite."""
        offsets = [
            _locs(start.get(k, self._margins[k])) - _locs(self._margins[k]) for k in self._frames
        ]
        self._move = torch.cat(offsets) / torch.cat([f.units for f in self._frames.values()])
        kept, whole, self._cross = self._information()
        self._factor, failed = torch.linalg.cholesky_ex(kept + whole)
        if failed or not (self._cross.sum() + self._factor.sum()).isfinite():
            return False
        move = self._climbed(kept)
        # If the copula is right, a margin moves by no more than its own error. If it is wrong, it
        # must not drag the margins away from their data.
        shares = [1.0]
        for own, part in zip(self._alone.values(), move.split(self._sizes), strict=True):
            distance = float(part @ torch.from_numpy(own.precision).double() @ part)
            shares.append((chdtri(len(part), control.JOINT_LEVEL) / (distance + 1e-300)) ** 0.5)
        self._move = move * min(shares)
        return bool(self._move.isfinite().all())

    def _information(self) -> tuple[Tensor, Tensor, Tensor]:
        """Q; and w times the Fisher information, among the margins and between them and edges."""
        rows, size = self._rows, sum(self._sizes)
        count = max(_FEWEST_ROWS, _ROWS_A_VALUE * size)
        rows = rows.take(np.arange(count) * len(rows) // count)
        grids = self._grids(self._move)
        margins = [m.exact(grids.get(k) or m.posterior.mean()) for k, m in enumerate(self._margins)]
        p = np.random.default_rng(0).random((count, len(margins)))
        y = ConditionalJoint(margins, self._vine).draw(p, rows.positions)
        found = self._pass(y + 0 * rows.upper.real, rows.positions, self._move[None])
        share, kept = self._weight * len(self._rows) / count, []
        for own, part in zip(self._alone.values(), found.alone.split(self._sizes, 1), strict=True):
            more = torch.from_numpy(own.precision).double() - share * part.T @ part
            values, vectors = torch.linalg.eigh(more.nan_to_num(0, 0, 0))
            kept.append((vectors * values.clamp_min(1)) @ vectors.T)
        scaled = share * found.whole.T
        return torch.block_diag(*kept), scaled @ found.whole, scaled @ found.edges

    def _climbed(self, kept: Tensor) -> Tensor:
        """Fisher scoring. Few rows are each taken at a pair of posterior draws, so that the result
        is the posterior's mean: at its top the noise looks smaller than it is."""
        rows, size = self._rows, len(kept)
        jitter = kept.new_zeros(1, size)
        if len(rows) < _MANY_ROWS_A_VALUE * size:
            noise = torch.from_numpy(np.random.default_rng(1).standard_normal((_JITTERS, size)))
            half = torch.linalg.solve_triangular(self._factor, noise, upper=False, left=False)
            jitter = torch.stack([half, -half], 1).flatten(0, 1)
            rows = rows.take(np.arange(len(rows)).repeat(2))
        share = self._weight * len(self._rows) / len(rows)

        def summed(move: Tensor, is_whole: bool = True) -> tuple[float, Tensor]:
            value, gradient = 0.0, torch.zeros_like(move)
            for part in batches(len(rows) // 2 + 1, 2 * max(FORMULA, size)):
                own = rows.take(slice(2 * part.start, 2 * part.stop))
                found = self._pass(own.upper, own.positions, move + jitter, is_whole)
                value, gradient = value + found.value, gradient + found.whole.sum(0)
            return share * value, share * gradient

        at_rest = summed(torch.zeros_like(self._move), False)[1]
        best, move, step = -np.inf, self._move, torch.zeros_like(self._move)
        for _ in range(_MOST_PASSES):
            tried = move + step
            value, gradient = summed(tried)
            value -= float((at_rest + kept @ tried / 2) @ tried)
            if not (value > best and gradient.isfinite().all()):
                step = step / 2
                continue
            best, move, gradient = value, tried, gradient - at_rest - kept @ tried
            step = torch.cholesky_solve(gradient[:, None], self._factor)[:, 0]
            if step @ gradient < _SETTLED * size:
                return move + step
        return move

    def _grids(self, move: Tensor) -> dict[int, list[Tensor]]:
        parts = zip(self._frames.items(), move.split(self._sizes, -1), strict=True)
        return {k: frame.grids(part) for (k, frame), part in parts}

    @torch.enable_grad()
    def _pass(
        self, y: np.ndarray, positions: np.ndarray, moves: Tensor, is_whole: bool = True
    ) -> _Pass:
        """The rows take the `moves` in turn. Unless it `is_whole`, the model has no copula."""
        rows, leaves, scored = torch.arange(len(y)), {}, []
        for k, grids in self._grids(moves).items():
            stencil = self._margins[k].basis.stencil(positions)
            at = torch.stack(grids)[:, rows % len(moves), stencil.index]
            leaves[k] = (at * stencil.weight).sum(1).requires_grad_()
        for k, margin in enumerate(self._margins):
            if k in leaves:
                own = margin.at_rows(margin.form.exact(list(leaves[k])), positions)
            else:
                own = margin.exact(margin.posterior.mean()).at(positions)
            scored.append(scored_at(own, y[:, k]))
        offsets = {
            pair: moves.new_zeros(len(frame.designs), len(y)).requires_grad_()
            for pair, frame in self._edges.items()
        }

        def copula(pair: tuple[int, int]) -> PairCopula:
            gp = self._vine.edges[pair]
            named = dict(zip(gp.names, offsets.get(pair, ()), strict=True))
            return gp.copula(self._vine.grids(pair), gp.basis.stencil(positions), named)

        def gradients(total: Tensor, frames: Mapping, inputs: Mapping) -> Tensor:
            found = torch.autograd.grad(
                total, list(inputs.values()), retain_graph=True, materialize_grads=True
            )
            parts = (f.chain(positions, own) for f, own in zip(frames.values(), found, strict=True))
            return torch.hstack(list(parts))

        apart = sum(scored[k].log_prob.nansum() for k in leaves) + moves.new_zeros(())
        alone = gradients(apart, self._frames, leaves)
        if not is_whole:
            return _Pass(float(apart.detach()), alone, alone, alone[:, :0])
        total = joint_log_prob(Edges(self._vine.plan, copula), scored, (len(y),), None).sum()
        both = gradients(total, {**self._frames, **self._edges}, {**leaves, **offsets})
        size = alone.shape[1]
        return _Pass(float(total.detach()), both[:, :size], alone, both[:, size:])

    def result(self) -> tuple[dict[int, FittedMargin], Coupling]:
        """The margins, each with its own share of the posterior; and how those go together."""
        units = torch.cat([frame.units for frame in self._frames.values()])
        covariance = torch.cholesky_inverse(self._factor) * torch.outer(units, units)
        edges = [self._vine.edges[pair] for pair in self._edges]
        own = [f.scale_tril / f.z_prior()[1][:, None] for gp in edges for f in gp.latents]
        wider = torch.block_diag(units.new_zeros(0, 0), *map(_widening, edges))
        slopes = -units[:, None] * torch.cholesky_solve(self._cross, self._factor)
        slopes = slopes @ torch.block_diag(units.new_zeros(0, 0), *own) @ wider
        total, moved, start = covariance + slopes @ slopes.T, units * self._move, 0
        margins, roots = {}, []
        for k in self._frames:
            latents = []
            for old in self._margins[k].latents:
                part = slice(start, start := start + len(old.loc))
                roots.append(torch.linalg.cholesky(total[part, part]))
                latents.append(_with_guide(old, old.loc + moved[part], roots[-1]))
            margins[k] = self._margins[k].with_latents(latents, self._margins[k].spread)
        both = torch.hstack([slopes, torch.linalg.cholesky(covariance)])
        matrix = torch.linalg.solve_triangular(torch.block_diag(*roots), both, upper=False)
        matrix = torch.vstack([pad(wider, (0, len(units))), matrix]).tril()
        return margins, Coupling(list(margins), matrix.float().numpy())

    def left_out(self, margins: Mapping[int, FittedMargin]) -> dict[int, Ends]:
        """Each row's intervals, had the joint fit lacked that row: one Newton step, as in
        `margins.left_out`. The `margins` are those of `result`."""
        rows, steps = self._rows, {k: list[Tensor]() for k in self._frames}
        for part in batches(len(rows), max(FORMULA, sum(self._sizes))):
            own = rows.take(part)
            scores = self._pass(own.upper, own.positions, self._move[None]).whole
            each = torch.cholesky_solve(scores.T, self._factor).T.split(self._sizes, 1)
            for (k, frame), step in zip(self._frames.items(), each, strict=True):
                slopes = frame.slopes(own.positions)
                parts = zip(slopes, step.split([s.shape[1] for s in slopes], 1), strict=True)
                steps[k].append(torch.stack([(a * b).sum(1) for a, b in parts]))
        shares = [own.leverages[self._order] for own in self._alone.values()]
        growth = torch.from_numpy(1 / (1 - np.mean(shares, 0, float).clip(0, MAX_LEVERAGE)))
        whole = self._weight / min(own.weight for own in self._alone.values())
        found, back = {}, self._order.argsort()
        for k, margin in margins.items():
            stencil, posterior = margin.basis.stencil(rows.positions), margin.posterior
            mean = stencil(torch.stack(posterior.mean())) - whole * growth * torch.hstack(steps[k])
            variance = [growth * stencil(root).square().sum(0) for root in posterior.roots()]
            at = margin.at_rows(margin.form.predictive(list(mean), variance), rows.positions)
            lower, upper, *_ = scored_at(at, rows.upper[:, k])
            found[k] = ndtr(lower.numpy())[back], ndtr(upper.numpy())[back]
        return found


def _widening(edge: LatentSet) -> Tensor:
    """The lower factor of the covariance that an edge's bands give to the ε of its guide."""
    if edge.spread is None:
        return torch.eye(sum(len(latent.loc) for latent in edge.latents), dtype=torch.float64)
    root = whitened(edge, list(map(torch.add, edge.posterior.mean(), edge.posterior.roots())))
    # The bands leave out faint directions, which keep the guide's variance.
    values, vectors = torch.linalg.eigh(root.T @ root)
    return torch.linalg.cholesky((vectors * values.where(values > _FAINT, 1)) @ vectors.T)


def _locs(margin: FittedMargin) -> Tensor:
    return torch.cat([latent.loc for latent in margin.latents])


def _with_guide(old: Latent, loc: Tensor, scale_tril: Tensor) -> Latent:
    frame = old.prior, old.root.numpy(), float(old.anchor)
    return Latent(*frame, loc.numpy(), scale_tril.numpy(), float(old.log_scale))
