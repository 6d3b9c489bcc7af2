"""Posterior draws of a whole model's margins, whose errors go with each other and the edges'."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from pyrocopula.checks import State
from pyrocopula.distributions.edges import Pair
from pyrocopula.distributions.numerics import EPSILON
from pyrocopula.gp.conditional import ConditionalVine
from pyrocopula.gp.latent import Sites
from pyrocopula.gp.latents import LatentSet
from pyrocopula.gp.posterior import GuidePosterior
from pyrocopula.gp.vine import VineGP
from pyrocopula.margins.flexible import Flexible
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.memory import batches

_DRAWN_ROWS, _SHARED_DIRECTIONS = 4096, 32

EdgeGrids = Callable[[Pair], list[Tensor]]
"""An edge's latents on its grid, each `(draws, size)`."""


@dataclass(frozen=True, eq=False)
class Coupling:
    """The joint guide. Each latent's own guide is z = m + Lε. Here the ε of the edges and then of
    some margins, end to end, are Tη for standard normal η.

    Attributes:
        columns: those margins.
        matrix: T, which is lower triangular.
    """

    columns: list[int]
    matrix: np.ndarray

    def guide(self, scoped: Sequence[tuple[str, LatentSet]]) -> None:
        """Sample the sites of the edges and of its margins, each given those before it."""
        noise, start = list[Tensor](), 0
        for name, latent in ((scope + n, f) for scope, own in scoped for n, f in own.items()):
            end = start + len(latent.loc)
            rows = latent.root.new_tensor(self.matrix[start:end]).double()
            shift = torch.cat(noise, -1) @ rows[:, :start].T if noise else 0 * rows[:, 0]
            noise.append(latent.guide(name, (shift, rows[:, start:end])))
            start = end

    def size(self, margins: Sequence[FittedMargin]) -> int:
        """How many values its margins have."""
        return sum(_size(margins[k]) for k in self.columns)

    def sites(
        self, margins: Sequence[FittedMargin], vine: VineGP, edges: EdgeGrids, noise: Tensor
    ) -> dict[int, list[Sites]]:
        """Those of its margins, given the edges' latents and their own η, `(draws, size)`."""
        known = [whitened(gp, edges(pair)) for pair, gp in vine.edges.items() if gp.latents]
        first, matrix = len(self.matrix) - noise.shape[1], torch.from_numpy(self.matrix).double()
        given = torch.hstack([noise[:, :0], *known])
        given = torch.linalg.solve_triangular(matrix[:first, :first], given.T, upper=False).T
        white = torch.hstack([given, noise]) @ matrix[first:].T
        parts = iter(
            white.split([len(f.loc) for k in self.columns for f in margins[k].latents], -1)
        )
        return {k: [f.sites_at(next(parts)) for f in margins[k].latents] for k in self.columns}

    def to_state(self) -> State:
        return {"columns": self.columns, "matrix": self.matrix}

    @classmethod
    def from_state(cls, state: State, margins: Sequence[FittedMargin], vine: VineGP) -> "Coupling":
        columns, matrix = list(map(int, state["columns"])), np.array(state["matrix"], np.float32)
        own = sum(_size(margins[k]) for k in columns)
        is_sound = matrix.shape == (own + sum(map(_size, vine.edges.values())),) * 2
        is_sound = is_sound and columns == sorted(set(columns)) and own > 0 <= columns[0]
        if not (is_sound and np.isfinite(matrix).all() and (matrix.diagonal() > 0).all()):
            raise ValueError("the joint posterior of its margins is malformed")
        return cls(columns, matrix)


def whitened(latents: LatentSet, grids: Sequence[Tensor]) -> Tensor:
    """The ε, `(draws, values)`, that come nearest to these draws on the grid."""
    near = GuidePosterior(latents.latents, len(latents.basis.terms)).nearest(grids)
    return torch.hstack([f.whitened(own.z) for f, own in zip(latents.latents, near, strict=True)])


def _size(latents: LatentSet) -> int:
    return sum(len(latent.loc) for latent in latents.latents)


def drawn_scores(vine: ConditionalVine, positions: np.ndarray) -> np.ndarray:
    """The normal scores of a fixed sample of the copula, `(rows, d)`, over these positions."""
    at, rng = np.resize(positions, (_DRAWN_ROWS, positions.shape[1])), np.random.default_rng(0)
    parts = (at[rows] for rows in batches(len(at), 32 * vine.width))
    u = np.vstack([vine.draw(rng.random((len(own), vine.noise)), own) for own in parts])
    return ndtri(u.clip(EPSILON, 1 - EPSILON))


def margin_draws(
    margins: Sequence[FittedMargin],
    vine: VineGP,
    positions: np.ndarray,
    coupling: Coupling | None,
    edges: EdgeGrids,
    count: int,
    rng: np.random.Generator,
) -> Iterator[list[Tensor]]:
    """Each margin's latents on its grid, `(count, size)`, to go with these draws of the edges.
    The `positions` stand for the rows."""
    joined: Mapping[int, list[Sites]] = {}
    guided = [k for k in vine.at_mean().linked if isinstance(margins[k].posterior, GuidePosterior)]
    guided = [k for k in guided if margins[k].latents]
    if coupling is not None:
        noise = torch.from_numpy(rng.standard_normal((count, coupling.size(margins))))
        joined = coupling.sites(margins, vine, edges, noise)
    errors = _SharedErrors(vine, positions, count, rng) if guided[1:] and not joined else None
    for k, margin in enumerate(margins):
        if k in joined:
            yield margin.posterior.on_grid(joined[k])
        else:
            grids = margin.posterior.draws(count, rng)
            yield errors.shared(k, margin, grids) if errors and k in guided else grids


class _SharedErrors:
    """The cheaper form, for margins that were fitted alone (Joe 2005).

    Each one's error is its smoother's share of the rows' noise. So the errors of two locations are
    as correlated as the columns' normal scores, and those of two scales as their squares.
    """

    def __init__(
        self, vine: VineGP, positions: np.ndarray, count: int, rng: np.random.Generator
    ) -> None:
        self._rng, self._positions = rng, positions
        z, self._noise = drawn_scores(vine.at_mean(), self._positions), []
        for feature in (z, z * z):
            values, vectors = np.linalg.eigh(np.corrcoef(feature.T))
            loadings = (vectors * values.clip(0) ** 0.5)[:, -_SHARED_DIRECTIONS:]
            common = rng.standard_normal((count, len(self._positions), loadings.shape[1]))
            self._noise.append((loadings, common))

    def shared(self, column: int, margin: FittedMargin, grids: list[Tensor]) -> list[Tensor]:
        """The same draws, with the part that shows at the positions drawn from the shared noise."""
        stencil, grids = margin.basis.stencil(margin.own(self._positions)), list(grids)
        means, roots = margin.posterior.mean(), margin.posterior.roots()
        for k in range(min(len(grids), 1 + isinstance(margin.form, Flexible))):
            loadings, common = self._noise[k]
            own = max(0, 1 - loadings[column] @ loadings[column]) ** 0.5
            noise = common @ loadings[column] + own * self._rng.standard_normal(common.shape[:2])
            left, sizes, right = torch.linalg.svd(stencil(roots[k]), full_matrices=False)
            kept = sizes > 1e-3 * sizes[0]
            change = (
                torch.from_numpy(noise * (1 if k else _direction(margin, self._positions)))
                @ right[kept].T
            )
            change -= stencil(grids[k] - means[k]) @ right[kept].T / sizes[kept]
            grids[k] = grids[k] + change @ left[:, kept].T @ roots[k]
        return grids


def _direction(margin: FittedMargin, at: np.ndarray) -> int:
    """Whether the first latent raises the column's values, or lowers them, as a rate does."""
    first, *others = margin.posterior.mean()
    p = np.array([[0.5], [0.99]])
    low, high = (margin.exact([first + step, *others]).icdf(p, at).sum() for step in (-0.5, 0.5))
    return 1 if high >= low else -1
