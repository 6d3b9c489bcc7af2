"""The factor copula as a Pyro distribution."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from pyrocopula.distributions.edges import Edges, Pair
from pyrocopula.distributions.factors import Roots
from pyrocopula.distributions.led import with_factors
from pyrocopula.distributions.numerics import broadcast_shapes
from pyrocopula.distributions.pair import PairCopula
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.distributions.vine import VineCopula


class FactorCopula(VineCopula):
    """A vine whose first roots are k hidden factors, which are integrated out.

    Variable j is the CDF of (wⱼ·f + εⱼ) / (r √(1 + |wⱼ|²)), for standard normal f and εⱼ. The
    edges join the εⱼ. With none, it is the Gaussian or Student copula of a factor analysis.

    Args:
        loadings: w, `(..., d, k)`.
        df: the degrees of freedom of a scale r that all share, over 2. With None, r is 1.
        structure, pair_copulas: the edges given the factors, as in `VineCopula`.
        is_led: whether a C-vine's first tree comes before the factors. Its root then has no row
            in `loadings`, and the factors join the other variables given that root.
    """

    has_rsample = False

    def __init__(
        self,
        loadings: Tensor,
        df: Tensor | float | None = None,
        structure: VineStructure | Sequence[int] | None = None,
        pair_copulas: Mapping[Pair, PairCopula] | None = None,
        is_led: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        loadings = self._tensor(loadings).double()
        if loadings.dim() < 2 or not loadings.shape[-1] or not loadings.isfinite().all():
            raise ValueError("loadings must be finite, with the shape (..., variables, factors).")
        count, self.is_led = loadings.shape[-2] + is_led, is_led
        super().__init__(
            range(count) if structure is None else structure, pair_copulas or {}, validate_args
        )
        if len(self.structure) != count:
            raise ValueError(f"structure has {len(self.structure)} variables, not {count}.")
        if is_led and not self.structure.is_cvine:
            raise ValueError("is_led needs a C-vine.")
        self.loadings, self.df = loadings, None if df is None else self._tensor(df).to(loadings)
        if self.df is not None and not (self.df >= 2).all():
            raise ValueError("df must be 2 or more, or None for no shared scale.")
        self._follow([loadings])
        shapes = self.batch_shape, loadings.shape[:-2], () if self.df is None else self.df.shape
        self._batch_shape = broadcast_shapes(*shapes)

    def __repr__(self) -> str:
        count, factors = len(self.structure), self.loadings.shape[-1]
        return f"FactorCopula({count} variables, {factors} factors, {len(self.pair_copulas)} edges)"

    @property
    def evaluator(self) -> Edges:
        loadings = self.loadings.expand(*self.batch_shape, -1, -1)
        lead = self.structure.order[0] if self.is_led else None
        return with_factors(
            self.plan, self.pair_copulas.__getitem__, Roots(loadings, self.df), lead
        )

    def to_pyvinecopulib(self) -> Any:
        raise ValueError(
            "pyvinecopulib has no hidden factors. Fit with factors=0 to export a vine."
        )
