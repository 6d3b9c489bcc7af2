"""Vine copulas, on uniforms or on intervals of them.

Intervals are passed up the trees (Panagiotelis et al. 2012). Beyond the first tree that is another
distribution than a continuous vine whose values are rounded.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self, cast

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from pyrocopula.distributions.edges import Edges, Pair
from pyrocopula.distributions.foreign import to_vinecop
from pyrocopula.distributions.gaps import marginal_log_prob
from pyrocopula.distributions.independence import IndependenceCopula
from pyrocopula.distributions.numerics import broadcast_shapes, inside, sobol_points
from pyrocopula.distributions.pair import Copula, PairCopula, working_dtype
from pyrocopula.distributions.plan import compile_plan
from pyrocopula.distributions.rectangle import Interval
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.memory import FORMULA, batches


class VineCopula(Copula):
    """c(u) = Π c_ab|D(F(u_a | u_D), F(u_b | u_D)) over a vine's edges: the paper's equation 6.

    Args:
        structure: a `VineStructure`, or the order of a C-vine's roots.
        pair_copulas: `{(a, b): copula}`, where variable a is the copula's first argument. The
            structure says what each pair is conditioned on. Pairs left out are independent.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(
        self,
        structure: VineStructure | Sequence[int],
        pair_copulas: Mapping[Pair, PairCopula],
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(structure, VineStructure):
            structure = VineStructure.cvine(list(structure))
        if not isinstance(pair_copulas, Mapping):
            raise ValueError("pair_copulas must be a dict, such as {(0, 1): GaussianCopula(0.5)}.")
        for pair, copula in pair_copulas.items():
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise ValueError(f"Each key must be a pair of variables, as (0, 1), not {pair!r}.")
            if not isinstance(copula, PairCopula):
                raise ValueError(f"The edge {pair} needs a two-dimensional copula, not {copula!r}.")
            if structure.edge(*pair) and pair[::-1] in pair_copulas:
                raise ValueError(f"The edge {pair} is given twice; keep one of its two orders.")
        self.structure = structure
        self.pair_copulas = {
            pair: copula
            for pair, copula in pair_copulas.items()
            if not isinstance(copula, IndependenceCopula)
        }
        self.plan = compile_plan(structure, tuple(self.pair_copulas))
        self._follow(list(pair_copulas.values()))
        try:
            batch_shape = broadcast_shapes(*{c.batch_shape for c in pair_copulas.values()})
        except ValueError:
            raise ValueError("The pair copulas' batch shapes do not broadcast.") from None
        super().__init__(batch_shape, torch.Size([len(structure)]), validate_args=validate_args)

    def __repr__(self) -> str:
        return (
            f"VineCopula({len(self.structure)} variables, {len(self.pair_copulas)} dependent edges)"
        )

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        return self._with(_batch_shape=self._expanded_shape(batch_shape))

    @property
    def evaluator(self) -> "Edges":
        return Edges(self.plan, self.pair_copulas.__getitem__)

    def log_prob(self, value: Tensor) -> Tensor:
        """log c(u), in nats."""
        columns, dtype = self._columns(value)
        return marginal_log_prob(self.evaluator, columns).to(dtype)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        edges, (*shape, count) = self.evaluator, self._extended_shape(torch.Size(sample_shape))
        p = torch.rand(*shape, count + edges.hidden, dtype=self.dtype, device=self.device)
        columns = inside(p.to(working_dtype(p.device))).movedim(-1, 0).contiguous()
        return inside(torch.stack(edges.draw(columns.unbind())[0], -1).to(p.dtype))

    def cdf(self, value: Tensor, points: int = 4096) -> Tensor:
        """P(U ≤ u) in every variable, by quasi-Monte Carlo. Give 1 for a variable to leave it out.

        Each variable is drawn below its limit in turn, and the chances of that are multiplied, so
        the error is relative, even far in the tails: about 0.1% on 4,096 `points`.
        """
        columns, dtype = self._columns(value)
        shape, zero = columns[0].shape, columns[0].new_zeros(())
        limits = {k: (zero, u) for k, u in enumerate(columns) if (u < inside(zero + 1)).any()}
        edges = self.evaluator
        table = zero.new_tensor(sobol_points(points, len(columns) + edges.hidden)).T
        table, total = table.reshape(*table.shape, *[1] * len(shape)), 0 * columns[0]
        for part in batches(table.shape[1], FORMULA * shape.numel()):
            p = [own.expand(-1, *shape) for own in table[:, part]]
            total = total + edges.draw(p, (), limits, True)[1].exp().sum(0)
        return (total / table.shape[1]).to(dtype)

    def to_pyvinecopulib(self) -> Any:
        """The same vine as a `Vinecop`. Each edge must be one family, at a single x."""
        return to_vinecop(self)

    def rosenblatt(self, u: Tensor) -> Tensor:
        """Each variable's CDF given those before it in the order: independent uniforms."""
        columns, dtype = self._columns(u)
        return torch.stack(self.evaluator.rosenblatt(columns), dim=-1).to(dtype)

    def inverse_rosenblatt(self, p: Tensor) -> Tensor:
        columns, dtype = self._columns(p)
        return torch.stack(self.evaluator.inverse_rosenblatt(columns), dim=-1).to(dtype)


class OnIntervals(TorchDistribution):
    """A copula whose `log_prob(upper)` is that of the intervals from `lower`, `(..., d)`."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.independent(constraints.unit_interval, 1)

    def __init__(self, copula: Copula, lower: Tensor) -> None:
        self.copula, self.lower = copula, lower
        shape = broadcast_shapes(copula.batch_shape, lower.shape[:-1])
        super().__init__(shape, copula.event_shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "OnIntervals":
        return OnIntervals(self.copula.expand(batch_shape), self.lower)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.copula.expand(self.batch_shape).sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        columns = list(map(Interval, self.lower.double().unbind(-1), value.double().unbind(-1)))
        total = marginal_log_prob(as_vine(self.copula).evaluator, columns)
        return total.expand(broadcast_shapes(total.shape, self.batch_shape))


def as_vine(copula: Copula) -> VineCopula:
    """A pair copula as a vine of one edge."""
    return (
        VineCopula([0, 1], {(0, 1): copula})
        if isinstance(copula, PairCopula)
        else cast(VineCopula, copula)
    )
