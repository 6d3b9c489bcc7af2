"""The guide that Gaussian observations on the grid imply, in closed form.

Latent k is its prior mean plus Dₖᵀzₖ, with zₖ ~ N(0, I). Dₖ has a row s·1 for its mean over x, and
the rows of σBᵀ for its curve. With A = I + DHDᵀ over all latents, q(zₖ) = N(mₖ, Aₖₖ⁻¹) and
m = A⁻¹Db. The means solve one system, since a mixture's latents trade off against each other.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import pad

from pyrocopula.inference.batch import Observations
from pyrocopula.inference.design import Design, times

# The terms of a sum can cancel, so this share is added to A's diagonal to keep it positive.
_ROUNDING = 1e-12
_SMALL_SYSTEM = 48

T = TypeVar("T")


def each(function: Callable[..., Any], *trees: T) -> T:
    """Apply a function to the matching tensors of named tuples, which may be nested."""
    if isinstance(first := trees[0], Tensor):
        return function(*trees)
    return type(first)(*(each(function, *parts) for parts in zip(*trees, strict=True)))


def take(tree: T, problems: Tensor | slice | list[int]) -> T:
    return each(lambda values: values[problems], tree)


def joined(trees: Sequence[T]) -> T:
    return trees[0] if len(trees) == 1 else each(lambda *parts: torch.cat(parts), *trees)


class Hyperparameters(NamedTuple):
    """For each problem, latent and term of x, `(B, K, terms)`.

    Attributes:
        mean_sd: s, the prior standard deviation of its mean over x.
        varies: whether it has a curve. If not, the next two are unused.
        rung: its lengthscale's place in the design's ladder.
        scale: σ.
    """

    mean_sd: Tensor
    varies: Tensor
    rung: Tensor
    scale: Tensor

    def ranks(self, design: Design) -> Tensor:
        each_term = [ladder.ranks[self.rung[..., t]] for t, ladder in enumerate(design.ladders)]
        return torch.stack(each_term, -1) * self.varies


class Guide(NamedTuple):
    """q on the grid.

    Attributes:
        mean: less the prior's, `(B, K, nodes)`.
        covariance: of each latent, at the design's pairs of nodes: `(B, K, pairs)`.
        divergence: KL(q ‖ p) in nats, `(B,)`. It is NaN where there is no solution.
    """

    mean: Tensor
    covariance: Tensor
    divergence: Tensor


class System(NamedTuple):
    """Each latent's D, `(B, rank, nodes)`; A, whose lower triangle is set; its factor; and m."""

    bases: list[Tensor]
    matrix: Tensor
    factor: Tensor
    loc: Tensor

    @classmethod
    def of(
        cls,
        design: Design,
        values: Hyperparameters,
        seen: Observations,
        discount: Tensor | None = None,
    ) -> "System":
        own = bases(design, values)
        size = sum(basis.shape[1] for basis in own)
        matrix = own[0].new_zeros(len(own[0]), size, size)
        parts = _parts(own)
        for k, left in enumerate(own):
            for j, right in enumerate(own[: k + 1]):
                pulled = times(left, design.curvature(seen.precision[:, k, j]))
                matrix[:, parts[k], parts[j]] = pulled @ right.mT
        if discount is not None:
            lost = torch.cat([basis @ discount[:, :, k].mT for k, basis in enumerate(own)], 1)
            matrix -= lost @ lost.mT
        matrix.diagonal(0, 1, 2).mul_(1 + _ROUNDING).add_(1)
        target = torch.cat([basis @ seen.shift[:, k, :, None] for k, basis in enumerate(own)], 1)
        factor = cholesky(matrix)
        loc = solve_triangular(factor.mT, solve_triangular(factor, target, upper=False), upper=True)
        return cls(own, matrix, factor, loc[..., 0])

    @property
    def parts(self) -> list[slice]:
        """Each latent's entries of z."""
        return _parts(self.bases)

    def on_grid(self, z: Tensor) -> Tensor:
        """Dᵀz: `(B, draws, size)` to `(B, draws, K, nodes)`."""
        pairs = zip(self.parts, self.bases, strict=True)
        return torch.stack([z[..., part] @ basis for part, basis in pairs], 2)

    def offsets(self, noise: Tensor) -> Tensor:
        """Draws of all the latents less their mean, `(B, draws, K, nodes)`, from standard noise
        `(draws, size)`. Unlike the guide's, they keep the correlations between latents."""
        return self.on_grid(solve_triangular(self.factor, noise, upper=False, left=False))


def bases(design: Design, values: Hyperparameters) -> list[Tensor]:
    """Each latent's D. Rows of zeros pad a problem whose rank is under the batch's largest."""
    widest, scale = values.ranks(design).amax(0).tolist(), values.scale * values.varies
    result, size = [], design.basis.size
    for k, ranks in enumerate(widest):
        blocks = []
        for t, (ladder, part) in enumerate(zip(design.ladders, design.basis.slices, strict=True)):
            block = values.mean_sd[:, k, t, None, None].expand(-1, 1, part.stop - part.start)
            if ranks[t]:
                curve = ladder.roots[:, : ranks[t]].index_select(0, values.rung[:, k, t])
                block = torch.cat([block, curve.mul_(scale[:, k, t, None, None])], 1)
            blocks.append(block if len(ranks) == 1 else pad(block, (part.start, size - part.stop)))
        result.append(torch.cat(blocks, 1) if len(blocks) > 1 else blocks[0])
    return result


def solve(design: Design, values: Hyperparameters, seen: Observations, is_rough: bool) -> Guide:
    """Problems are solved with others of about their size, so that few pay for padding.

    A guide that `is_rough` gets no covariance. Its divergence then holds what that would cost the
    likelihood, ½ tr(HΣ), as well.
    """
    sizes = values.ranks(design).sum((1, 2)).tolist()
    tiers = [(size // _SMALL_SYSTEM).bit_length() for size in sizes]
    if len(set(tiers)) == 1:
        return guide_of(design, values, seen, is_rough)
    groups = [[k for k, own in enumerate(tiers) if own == tier] for tier in set(tiers)]
    found = joined(
        [guide_of(design, take(values, some), take(seen, some), is_rough) for some in groups]
    )
    order = [k for some in groups for k in some]
    return take(found, sorted(range(len(order)), key=order.__getitem__))


def guide_of(
    design: Design,
    values: Hyperparameters,
    seen: Observations,
    is_rough: bool = False,
    discount: Tensor | None = None,
) -> Guide:
    system = System.of(design, values, seen, discount)
    mean, twice = system.on_grid(system.loc[:, None])[:, 0], system.loc.square().sum(1)
    if is_rough:
        divergence = twice / 2 + system.factor.diagonal(0, 1, 2).log().sum(1)
        return Guide(mean, mean.new_zeros(*mean.shape[:2], design.pairs.size), divergence)
    covariances = []
    for k, (part, basis) in enumerate(zip(system.parts, system.bases, strict=True)):
        # The joint factor begins with the first latent's own.
        factor = cholesky(system.matrix[:, part, part]) if k else system.factor[:, part, part]
        root = solve_triangular(factor, basis, upper=False)
        covariances.append(design.covariance(root))
        # tr Aₖₖ⁻¹ is the rank less tr(HΣ).
        trace = (covariances[k] * seen.precision[:, k, k]).sum(1)
        if discount is not None:
            trace -= (root @ discount[:, :, k].mT).square().sum((1, 2))
        twice += 2 * factor.diagonal(0, 1, 2).log().sum(1) - trace
    return Guide(mean, torch.stack(covariances, 1), twice / 2)


def cholesky(matrices: Tensor) -> Tensor:
    """Lower factors, with NaN for a matrix that has none, so that it spoils no other."""
    factor, failed = cholesky_ex(matrices)
    return factor.masked_fill_((failed != 0)[..., None, None], torch.nan)


def _parts(own: Sequence[Tensor]) -> list[slice]:
    parts, start = [], 0
    for basis in own:
        parts.append(slice(start, start := start + basis.shape[1]))
    return parts
