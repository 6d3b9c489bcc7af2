"""What pairs and vines share. A pair is evaluated as a vine with one edge."""

import copy
import os
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyrocopula.distributions import vine as vines
from pyrocopula.distributions.numerics import inside
from pyrocopula.distributions.plan import Plan, compile_plan
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.domain import Domain, Point
from pyrocopula.gp.mixture import MixtureGP, Stencil
from pyrocopula.gp.prior import Prior
from pyrocopula.inputs import Name, check_count, check_uniforms
from pyrocopula.io.archive import write_archive
from pyrocopula.models import goodness, measures
from pyrocopula.models.draws import Draws, waic
from pyrocopula.models.export import MAX_ROWS, MAX_VALUES, Limits, export
from pyrocopula.models.sampling import check_given, sample_uniforms

if TYPE_CHECKING:
    from pyrocopula.information.estimate import Estimate

# Rows are evaluated a few at a time: at most this many, and this many values in all.
_CHUNK_ROWS = 2**15
_CHUNK_VALUES = 2**22


class CopulaModel:
    """A copula whose parameters are Gaussian processes of x.

    Methods take uniforms `u`, `(n, d)`, and `x` in the user's units: a value for each row, or one
    for all. They use the latents' posterior mean; with `draws`, that many posterior draws.

    Attributes:
        names: the variables, in the order of u's columns.
    """

    names: tuple[Name, ...]
    _domain: Domain
    _prior: Prior
    _structure: VineStructure
    _edges: dict[vines.Pair, MixtureGP]  # the dependent ones

    def log_prob(
        self, u: Any, x: Any = None, *, draws: int = 0, seed: int | None = 0
    ) -> np.ndarray:
        """log c(u | x) for each row, in nats; with `draws`, of the mean density over draws.

        An edge that needs a missing value adds nothing to its row.
        """
        values, positions = self._data(u, x)
        models = self._mean_or_draws(draws, seed)
        total = np.full(len(values), -np.inf)
        for model in models:
            for rows in self._chunks(len(values)):
                term = model._log_prob(values[rows], positions[rows])
                total[rows] = np.logaddexp(total[rows], term)
        return total - np.log(max(draws, 1))

    def sample(
        self,
        x: Any = None,
        n: int | None = None,
        *,
        given: Mapping[Name, Any] | None = None,
        draws: int = 0,
        seed: int | None = None,
    ) -> np.ndarray | pd.DataFrame:
        """Uniforms: a row for each value of x, or `n` rows at a single x.

        `given` maps variables to the uniform values, one or one a row, to condition on. With
        `draws`, each row comes from one of that many posterior draws.
        """
        positions = self._domain.encode(x, None if n is None else check_count("n", n))
        known = check_given(given, self.names, len(positions))
        rng = np.random.default_rng(seed)
        result = np.empty((len(positions), len(self.names)))
        owner = rng.integers(max(draws, 1), size=len(positions))
        for k, model in enumerate(self._mean_or_draws(draws, rng)):
            rows = np.flatnonzero(owner == k)
            own = {variable: values[rows] for variable, values in known.items()}
            result[rows] = sample_uniforms(model, positions[rows], own, rng)
        return self._table(result, x)

    def rosenblatt(self, u: Any, x: Any = None) -> np.ndarray | pd.DataFrame:
        """Each variable's CDF given those before it: independent uniforms, if the model is right.

        A value that needs a missing one is NaN.
        """
        values, positions = self._data(u, x)
        for rows in self._chunks(len(values)):
            lookup, columns = (
                self._lookup(positions[rows]),
                as_columns(values[rows], positions[rows]),
            )
            values[rows] = torch.stack(vines.rosenblatt(self._plan, lookup, columns), -1).numpy()
        return self._table(values, u)

    def inverse_rosenblatt(self, p: Any, x: Any = None) -> np.ndarray | pd.DataFrame:
        """The u whose Rosenblatt transform is p."""
        values, positions = self._data(p, x, "p")
        if np.isnan(values).any():
            raise ValueError(f"p is missing in row {np.argwhere(np.isnan(values))[0, 0]}.")
        for rows in self._chunks(len(values)):
            values[rows] = self._from_uniforms(values[rows], positions[rows])[0]
        return self._table(values, p)

    def entropy(
        self,
        x: Any = None,
        *,
        tolerance: float | None = None,
        draws: int = 0,
        seed: int = 0,
        progress: bool = False,
    ) -> "Estimate":
        """The copula entropy H(U | X = x) in bits, at most 0; with no x, averaged over p(x).

        `tolerance` bounds `.mc_se`. With `draws`, the result has posterior bands too.
        """
        options = {"tolerance": tolerance, "draws": draws, "seed": seed, "progress": progress}
        return measures.copula_entropy(self, x, **options)  # type: ignore[arg-type]

    def mutual_information(
        self, *, tolerance: float = 0.01, seed: int = 0, progress: bool = False
    ) -> "Estimate":
        """I(X; U) in bits: the paper's equation 4. `tolerance` bounds `.mc_se`."""
        return measures.copula_information(self, tolerance=tolerance, seed=seed, progress=progress)

    def waic(
        self,
        u: Any,
        x: Any = None,
        *,
        draws: int = 500,
        seed: int | None = 0,
        progress: bool = False,
    ) -> float:
        """WAIC in nats a row, from draws of the guide. Lower is better; independence scores 0.

        It is ArviZ's −elpd, over the number of rows that have two values or more.
        """
        return waic(self, u, x, draws, seed, progress)

    def to_arviz(
        self,
        u: Any,
        x: Any = None,
        *,
        draws: int = 500,
        max_rows: int | None = MAX_ROWS,
        max_values: int | None = MAX_VALUES,
        seed: int | None = 0,
        progress: bool = False,
    ) -> Any:
        """Draws of the guide for ArviZ: an `InferenceData` on 0.23, and a `DataTree` on 1.x.

        It holds the curves on the grid, each row's log-likelihood and predictive draws, u and x.
        An even number of `draws` is laid out as two chains, which ArviZ's summary expects.
        Past `max_rows` it keeps a subset of rows that depends on the data alone. Past
        `max_values` it keeps fewer predictive draws, and fewer nodes. A warning says so.
        """
        data, limits = self._data(u, x), Limits.checked(max_rows, max_values)
        posterior = Draws.from_guide(self, draws, seed)
        return export(posterior, 2 - draws % 2, data, limits, seed, progress)

    def uniformity(
        self, u: Any, x: Any = None, *, bins: int = 8, groups: Any = None, blocks: int | None = None
    ) -> pd.DataFrame:
        """Test that `rosenblatt(u, x)` is independent uniforms, in equal-count bins of x.

        Each bin, indexed by its mean x, gives its least uniform `variable`, with its Kolmogorov
        `distance` and `p_value`; and its least independent `pair`, with `joint_distance` (on the
        scale of a correlation) and `joint_p_value`. The p-values allow for the number of
        variables or pairs, but not of bins. Where rows are correlated, pass `groups` or `blocks`.
        """
        return goodness.uniformity_by_bin(self, u, x, bins, groups, blocks)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `pyrocopula.load` reads."""
        write_archive(path, self._to_state())

    def _to_state(self) -> dict[str, Any]:
        return {
            "names": list(self.names),
            "domain": self._domain.to_state(),
            "prior": self._prior.to_state(),
        }

    @property
    def _plan(self) -> Plan:
        return compile_plan(self._structure, tuple(self._edges))

    def _data(self, u: Any, x: Any, what: str = "u") -> tuple[np.ndarray, np.ndarray]:
        """A checked copy of u, and its rows' positions."""
        values = np.array(check_uniforms(u, self.names, what))
        return values, self._domain.encode(x, len(values))

    def _table(self, values: np.ndarray, like: Any) -> np.ndarray | pd.DataFrame:
        """A DataFrame if the variables have names, with the index of `like` if it has one."""
        if self.names == tuple(range(len(self.names))):
            return values
        keeps_index = isinstance(like, pd.Series | pd.DataFrame) and len(like) == len(values)
        return pd.DataFrame(values, columns=self.names, index=like.index if keeps_index else None)

    def _chunks(self, rows: int) -> Iterator[slice]:
        step = max(256, min(_CHUNK_ROWS, _CHUNK_VALUES // len(self.names)))
        return (slice(start, start + step) for start in range(0, rows, step))

    def _lookup(self, positions: np.ndarray) -> vines.Lookup:
        """Builds an edge's copula at the positions, when it is asked for."""
        stencil = Stencil(self._domain, positions)
        return lambda pair: self._edges[pair].mean_copula(stencil)

    def _copulas_at(self, x: Any, draws: int, seed: int | None, gps: Mapping) -> tuple[dict, tuple]:
        """Each of the mixtures at x, and the batch shape: x's, after any draws."""
        positions = self._domain.encode(x)
        single = x is None or self._domain.is_single(x)
        stencil = Stencil(self._domain, positions, squeeze=single)
        shape = () if single else (len(positions),)
        rng, draws = np.random.default_rng(seed), check_count("draws", draws, 0)
        copulas = {
            key: gp.copula(gp.draws(draws, rng) if draws else gp.means(), stencil, validate=True)
            for key, gp in gps.items()
        }
        return copulas, (draws, *shape) if draws else shape

    def _log_prob(self, u: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """log c for u `(..., n, d)`, which broadcasts with the n positions."""
        columns = as_columns(u, positions)
        total = torch.zeros(columns[0].shape, dtype=torch.float64)
        for _, term in vines.edge_log_probs(self._plan, self._lookup(positions), columns):
            total += term
        return total.numpy()

    def _from_uniforms(
        self, p: np.ndarray, positions: np.ndarray, given: Collection[int] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inverse Rosenblatt transform, keeping the `given` columns; and its log weight."""
        lookup, columns = self._lookup(positions), as_columns(p, positions)
        columns, log_weight = vines.inverse_rosenblatt(self._plan, lookup, columns, given)
        return torch.stack(columns, dim=-1).numpy(), log_weight.numpy()

    def _posterior_draws(self, count: int, seed: Any) -> Iterator[Self]:
        """Models whose latents are each one draw from this model's posterior."""
        rng = np.random.default_rng(seed)
        for _ in range(count):
            yield self._with_edges({pair: gp.at_draw(rng) for pair, gp in self._edges.items()})

    def _with_edges(self, edges: dict[vines.Pair, MixtureGP]) -> Self:
        new = copy.copy(self)
        new._edges = edges
        return new

    def _mean_or_draws(self, draws: int, seed: Any) -> Iterator[Self]:
        return (
            self._posterior_draws(draws, seed) if check_count("draws", draws, 0) else iter([self])
        )

    def _pyro_inputs(self, x: Any, u: Any) -> tuple[Stencil, Tensor | None, int]:
        """For the Pyro model: the interpolation to the rows, u as a tensor, and the row count."""
        if u is not None and not isinstance(u, Tensor):
            u = torch.from_numpy(np.array(check_uniforms(u, self.names)))
        if u is not None and (u.dim() < 2 or u.shape[-1] != len(self.names)):
            raise ValueError(f"u must have shape (n, {len(self.names)}), not {tuple(u.shape)}.")
        positions = self._domain.encode(x, None if u is None else u.shape[-2])
        return Stencil(self._domain, positions), u, len(positions)

    def _site_scopes(self) -> dict[vines.Pair | None, str]:
        """What comes before the names of each dependent edge's sites; under None, before `u`."""
        raise NotImplementedError

    def _along(self) -> str:
        """For a repr: what the parameters depend on."""
        if isinstance(self._domain, Point):
            return "constant"
        return "along " + " and ".join(self._domain.names)


def as_columns(u: np.ndarray, positions: np.ndarray) -> list[Tensor]:
    """The columns of u, moved inside the unit interval and broadcast with the positions."""
    shape = np.broadcast_shapes(u.shape[:-1], (len(positions),))
    columns = inside(torch.from_numpy(np.array(np.moveaxis(u, -1, 0), dtype=float, order="C")))
    return [column.expand(shape) for column in columns]
