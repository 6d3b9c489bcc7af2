"""A fitted margin, and the distribution of y for every x that its latents give."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from pyrocopula.checks import State, as_array, check_count
from pyrocopula.covariates import Basis
from pyrocopula.covariates.beyond import Scenarios
from pyrocopula.covariates.stencil import Evaluated
from pyrocopula.distributions.normal_scores import Scored, ScoredDistribution
from pyrocopula.distributions.numerics import EPSILON
from pyrocopula.errors import Message, warn
from pyrocopula.gp.latent import Latent
from pyrocopula.gp.latents import LatentSet
from pyrocopula.margins.beyond import Beyond
from pyrocopula.margins.censoring import NO_LIMITS, Limits, scored_at
from pyrocopula.margins.families import MarginFamily, Parametric
from pyrocopula.margins.flexible import Flexible
from pyrocopula.margins.form import Form
from pyrocopula.margins.given import Given
from pyrocopula.margins.kinds import KINDS, LARGEST_COUNT, is_whole

# Fields on a plane are often rougher than its grid can show, and so less certain between sites.
_ROUGHNESS = 2.0


@dataclass(frozen=True)
class Column:
    """What is known of a column, apart from its distribution.

    Attributes:
        levels: the labels of an ordered category, whose values are 0, 1, and so on.
        missing: the values that mark gaps.
        stream: makes the spreading of its ties differ from other columns'.
        distance: the worst Kolmogorov distance of its training rows from uniform, among bins of x.
        elbo: in nats, for the latents' likelihood.
        rows, spread_rows: how many independent rows its training rows are worth, for a curve of
            its location and for its overall spread. Sizes can have a memory that signs lack.
        is_derived: whether it is computed from the columns before it.
        limits: a value at or past one is known only to be so.
    """

    name: str
    kind: str
    method: str
    levels: list[str | int | float] = field(default_factory=list)
    missing: list[float] = field(default_factory=list)
    stream: int = 0
    distance: float = float("nan")
    elbo: float = float("nan")
    rows: float = float("inf")
    spread_rows: float = float("inf")
    is_derived: bool = False
    limits: Limits = NO_LIMITS

    def __post_init__(self) -> None:
        check_count("stream", self.stream, 0)
        texts = all(isinstance(text, str) for text in (self.name, self.method))
        if not texts or self.kind not in KINDS or not (self.rows > 0 and self.spread_rows > 0):
            raise ValueError("a margin has an unknown kind or method")
        low, high = map(float, self.limits)
        vars(self).update(limits=(low, high))
        vars(self).update(missing=list(map(float, self.missing)), distance=float(self.distance))


class FittedMargin(LatentSet):
    """One column's form and its latents, on a grid of its own.

    Attributes:
        unseen: the nodes, `(size,)`, near which the column had no values, and the pooled margin
            that serves there: such an x is then no more and no less likely for the column's value.
        without_past: in a model with a history, the column of the positions that marks the rows
            with no past, and the margin that serves those.
    """

    without_past: "tuple[int, FittedMargin] | None" = None

    def __init__(
        self,
        column: Column,
        form: Form,
        basis: Basis,
        latents: Sequence[Latent] = (),
        spread: np.ndarray | None = None,
        unseen: tuple[np.ndarray, Flexible] | None = None,
    ) -> None:
        super().__init__(basis, form.names, latents, spread)
        self.column, self.form, self.unseen, self.name = column, form, unseen, column.name

    @property
    def varies(self) -> bool:
        """Whether it depends on x."""
        if isinstance(self.form, Flexible):
            return self.form.shape is not None
        return any(latent.varies for latent in self.latents)

    @property
    def is_whole(self) -> bool:
        """Whether every value is a whole number."""
        if self.column.kind not in ("binary", "discrete") or not isinstance(self.form, Flexible):
            return self.column.kind == "counts"
        atoms = self.form.scores.atoms
        return bool(np.all(is_whole(atoms) & (np.abs(atoms) <= LARGEST_COUNT)))

    def impossible(self, y: np.ndarray) -> np.ndarray:
        return self.form.impossible(y.real) & (y.imag == 0)

    def warn_if_impossible(self, y: np.ndarray) -> None:
        if len(rows := np.flatnonzero(self.impossible(y))):
            template = (
                "Column {!r} has {} values that its {} margin cannot produce, first {:g} in row "
                "{}. They get probability {:g}. If they are real, refit with them, with wider "
                "{bounds=} or with another kind."
            )
            warn(
                Message(
                    template,
                    self.name,
                    len(rows),
                    self.column.kind,
                    y[rows[0]].real,
                    rows[0],
                    EPSILON,
                )
            )

    def predictive(self) -> "ConditionalMargin":
        """With the latents' uncertainty folded in."""
        if len(self.basis.terms) > 1:
            roots = [root.numpy() for root in self.posterior.roots()]
            return ConditionalMargin(self, self.posterior.mean(), roots)
        factor = _ROUGHNESS if self.basis.axes == 2 else 1.0
        variances = [factor * variance for variance in self.posterior.variance()]
        return ConditionalMargin(self, self.form.predictive(self.posterior.mean(), variances))

    def exact(self, grids: Sequence[Tensor]) -> "ConditionalMargin":
        """At known latents, each `(..., size)`."""
        is_sum = len(self.basis.terms) > 1
        return ConditionalMargin(self, list(grids) if is_sum else self.form.exact(grids))

    def at_rows(
        self, curves: Sequence[Tensor], positions: np.ndarray | Tensor
    ) -> ScoredDistribution:
        """For the form's curves at these positions, and not on the grid."""
        first = self.basis.terms[0].stencil(positions)
        return self.form.at(curves, Evaluated(first.index, first.weight, first.size))

    def reported(
        self, grids: Sequence[Tensor], positions: np.ndarray | Tensor
    ) -> dict[str, Tensor]:
        return self.form.parameters(list(map(self.basis.stencil(positions), grids)))

    def to_state(self) -> State:
        """The margin without its x, which the columns of a table share."""
        return {
            "column": asdict(self.column),
            "grid": self.basis.grid_state(),
            "form": self.form.to_state(),
            **self.latents_state(),
            "unseen": self.unseen and [self.unseen[0], self.unseen[1].to_state()],
        }

    @classmethod
    def from_state(
        cls, state: State, basis: Basis, families: Sequence[MarginFamily] = ()
    ) -> "FittedMargin":
        basis, saved, unseen = basis.with_grid(state["grid"]), state["form"], None
        form: Form
        if saved["type"] == "given":
            form = Given(saved["family"], saved["arguments"], saved["keywords"])
        elif saved["type"] == "parametric":
            form = Parametric.from_state(saved, families)
        else:
            form = Flexible.from_state(saved, basis.terms[0].size)
        if state["unseen"] is not None:
            nodes, pooled = state["unseen"]
            unseen = nodes.astype(bool).reshape(basis.size), Flexible.from_state(pooled, 0)
        return cls(Column(**state["column"]), form, basis, *cls.read_latents(state, basis), unseen)


@dataclass(frozen=True, eq=False)
class ConditionalMargin:
    """F(y | x). y and p have shape `(..., n)`, and broadcast with n positions.

    Attributes:
        curves: on the grid, as the form takes them. For a sum of terms, which must be added up
            before anything else, the latents themselves.
        roots: for a sum, those of the latents' covariances, if their uncertainty counts.
    """

    fitted: FittedMargin
    curves: list[Tensor]
    roots: list[np.ndarray] | None = None

    def at(self, positions: np.ndarray | Tensor) -> ScoredDistribution:
        own = self._along(self.fitted.own(positions))  # type: ignore[type-var]
        if self.fitted.without_past is None:
            return own
        column, plain = self.fitted.without_past
        is_blind = torch.as_tensor(as_array(positions)[:, column] > 0.5)
        return _Either(is_blind, plain.predictive().at(positions), own) if is_blind.any() else own

    def _along(self, positions: np.ndarray | Tensor) -> ScoredDistribution:
        positions = positions[:, : self.fitted.basis.width]
        beyond = Scenarios.of(self.fitted.basis, as_array(positions))
        if beyond is None or not self.fitted.varies:
            return self._within(positions)
        outside = self._within(np.concatenate(beyond.positions))
        return Beyond(self._within(positions.clip(0, 1)), outside, beyond, len(positions))

    def _within(self, positions: np.ndarray | Tensor) -> ScoredDistribution:
        margin, stencil = self.fitted, self.fitted.basis.stencil(positions)
        if len(margin.basis.terms) > 1:
            values = list(map(stencil, self.curves))
            if self.roots:
                variances = [torch.from_numpy(stencil.variance(root)) for root in self.roots]
                curves = margin.form.predictive(values, variances)
            else:
                curves = margin.form.exact(values)
            return margin.at_rows(curves, positions)
        distribution = margin.form.at(self.curves, stencil)
        if margin.unseen is None:
            return distribution
        nodes, pooled = margin.unseen
        share = stencil(torch.from_numpy(nodes.astype(float)))
        return _Either(share > 0.5, pooled.at([], stencil), distribution)

    def _scored(self, y: np.ndarray, positions: np.ndarray) -> Scored:
        return scored_at(self.at(positions), y)

    def log_prob(self, y: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return _at_each(self._scored(y, positions).log_prob, positions)

    def score_interval(self, y: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal scores of `interval`."""
        scored = self._scored(y, positions)
        return _at_each(scored.lower, positions), _at_each(scored.upper, positions)

    def interval(self, y: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F(y− | x) and F(y | x)."""
        lower, upper = self.score_interval(y, positions)
        return ndtr(lower), ndtr(upper)

    def icdf(self, p: np.ndarray, positions: np.ndarray) -> np.ndarray:
        # The nudge keeps rounding from taking F(y) over the edge of y's jump.
        z = ndtri(p.clip(EPSILON, 1 - EPSILON) * (1 - 1e-11 * self.fitted.form.has_atoms))
        return _at_each(self.at(positions).from_normal_score(torch.from_numpy(z)), positions)

    def transform(self, y: np.ndarray, positions: np.ndarray, seed: int) -> np.ndarray:
        lower, upper = self.interval(y, positions)
        share = np.random.default_rng([seed, self.fitted.column.stream]).random(lower.shape)
        return (lower + share * (upper - lower)).clip(EPSILON, 1 - EPSILON)


def _at_each(values: Tensor, positions: np.ndarray) -> np.ndarray:
    """Values that may not depend on x, repeated for each position."""
    return values.numpy() + np.zeros(len(positions))


class _Either(ScoredDistribution):
    """`first` where `chosen`, and `second` elsewhere."""

    def __init__(
        self, chosen: Tensor, first: ScoredDistribution, second: ScoredDistribution
    ) -> None:
        self.chosen, self.first, self.second = chosen, first, second
        super().__init__(np.broadcast_shapes(chosen.shape, second.batch_shape))

    def scored(self, y: Tensor) -> Scored:
        pairs = zip(self.first.scored(y), self.second.scored(y), strict=True)
        return Scored(*(torch.where(self.chosen.to(y.device), *pair) for pair in pairs))

    def from_normal_score(self, z: Tensor) -> Tensor:
        both = self.first.from_normal_score(z), self.second.from_normal_score(z)
        return torch.where(self.chosen.to(z.device), *both)
