"""The model of one pair of variables."""

from typing import Any, Self

import numpy as np
import pandas as pd
import pyro
from torch import Tensor

from pyrocopula.distributions.pair import PairCopula
from pyrocopula.distributions.structure import VineStructure
from pyrocopula.domain import Domain, domain_from_state
from pyrocopula.domain.build import domain_of_range
from pyrocopula.gp.elements import INDEPENDENCE, parse_mixture
from pyrocopula.gp.kernels import Kernel
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.prior import Prior
from pyrocopula.inputs import Name, check_count, restore_names
from pyrocopula.models.base import CopulaModel
from pyrocopula.models.curves import curve_table
from pyrocopula.models.display import html_summary
from pyrocopula.models.export import MAX_ROWS, MAX_VALUES, Limits
from pyrocopula.models.goodness import r_squared_by_interval
from pyrocopula.models.nuts import NutsOptions, nuts
from pyrocopula.models.report import Report


class PairModel(CopulaModel):
    """A copula mixture for two variables, whose parameters and weights are GPs of x.

    `fit_pair` returns a fitted one. The constructor makes an unfitted one, to nest in a Pyro model.

    Args:
        mixture: such as "gaussian+clayton_270"; or a family's class, or a list of names, classes
            and (class, rotation) pairs.
        x_range: (low, high), or two of those for a plane. With neither it nor `period`, the
            parameters are constants.
        name: a scope for the Pyro sites: "ab" gives "ab.gaussian.rho" and "ab.u".
        period, grid_size, kernel, lengthscale_prior: as in `fit_pair`.
    """

    _structure = VineStructure.cvine([0, 1])

    def __init__(
        self,
        mixture: Any,
        x_range: Any = None,
        name: str | None = None,
        *,
        period: float | None = None,
        grid_size: int | None = None,
        kernel: str | Kernel = "rbf",
        lengthscale_prior: Any = None,
    ) -> None:
        domain = domain_of_range(x_range, period, grid_size)
        prior = Prior.on(domain, kernel, lengthscale_prior)
        gp = MixtureGP.unfitted(parse_mixture(mixture), prior)
        self._fill(gp, domain, prior, (0, 1), Report(), name)

    def _fill(
        self,
        gp: MixtureGP,
        domain: Domain,
        prior: Prior,
        names: tuple[Name, ...],
        report: Report,
        name: str | None = None,
    ) -> Self:
        self._edges = {} if gp.elements == (INDEPENDENCE,) else {(0, 1): gp}
        self._domain, self._prior, self._report = domain, prior, report
        self.names, self.name = names, name
        return self

    @classmethod
    def _fitted(cls, *parts: Any) -> Self:
        """A model from the arguments of `_fill`."""
        return cls.__new__(cls)._fill(*parts)

    @property
    def _gp(self) -> MixtureGP:
        return self._edges.get((0, 1)) or MixtureGP((INDEPENDENCE,), [])

    @property
    def _scope(self) -> str:
        return f"{self.name}." if self.name else ""

    def _site_scopes(self) -> dict[tuple[int, int] | None, str]:
        return {None: self._scope, (0, 1): self._scope}

    @property
    def mixture(self) -> str:
        """The elements in canonical order, such as "gaussian+clayton_270"."""
        return self._gp.name

    @property
    def history(self) -> pd.DataFrame:
        """Every candidate tried. The last row says why the search stopped.

        `score` is what the search minimises, in nats a row: `waic` or, with groups, minus a quick
        estimate of the held-out gain. `gain` and `gain_se` come from refitting every fold, which
        is done only where a decision rests on it.
        """
        return self._report.history_table()

    @property
    def elbo(self) -> float:
        """The fit's evidence lower bound over all its rows, in nats: minus Pyro's loss."""
        return self._report.elbo

    @property
    def converged(self) -> bool:
        """Whether the engine met its stopping rule."""
        return self._report.converged

    def summary(self) -> pd.DataFrame:
        """One row: the mixture, its WAIC and, with groups, its held-out gain, in nats a row."""
        first, second = self.names
        row = {"first": first, "second": second, "mixture": self.mixture}
        return pd.DataFrame([row | self._report.measures])

    def at(self, x: Any = None, *, draws: int = 0, seed: int | None = 0) -> PairCopula:
        """The copula, with x's batch shape; with `draws`, a posterior draw on a leading axis."""
        copulas, shape = self._copulas_at(x, draws, seed, {0: self._gp})
        return copulas[0].expand(shape)

    def curves(self, x: Any = None, *, draws: int = 1000, seed: int | None = 0) -> pd.DataFrame:
        """Each parameter, weight and Kendall's τ, indexed by x (by default, the grid).

        Columns such as "gaussian.rho", "gaussian.weight" and "tau" each come with "_lower" and
        "_upper", their ±2σ band.
        """
        positions = self._domain.nodes if x is None else self._domain.encode(x)
        return curve_table(self._gp, self._domain, positions, check_count("draws", draws), seed)

    def r_squared(
        self, u: Any, x: Any = None, edges: Any = None, *, average: bool = False
    ) -> np.ndarray:
        """The paper's R² in each interval of x, for the copula at the interval's mean x.

        Intervals run from one of `edges` up to the next; the last includes its end. With no
        `edges` there are four of equal count, or one for each label. Rows with a gap are not used.
        With `average`, each row has the copula at its own x, so that change within an interval
        does not count against the model.
        """
        return r_squared_by_interval(self, u, x, edges, average)

    def nuts(
        self,
        u: Any,
        x: Any = None,
        *,
        draws: int = 250,
        warmup: int = 50,
        chains: int = 2,
        hyperparameters: bool = False,
        target_accept: float = 0.8,
        max_rows: int | None = MAX_ROWS,
        max_values: int | None = MAX_VALUES,
        seed: int | None = 0,
        progress: bool = False,
    ) -> Any:
        """What `to_arviz` gives, from NUTS on `model`, with `sample_stats`. The pair is unchanged.

        Each chain starts near the guide, and keeps `draws` after `warmup`. Each latent's scale and
        lengthscale stay at the guide's values, unless `hyperparameters` is true. NUTS sees every
        complete row; the limits thin only what is exported.
        """
        options = NutsOptions(draws, warmup, chains, hyperparameters, target_accept)
        return nuts(self, u, x, options, Limits.checked(max_rows, max_values), seed, progress)

    def model(self, x: Any = None, u: Any = None, *, batch_size: int | None = None) -> Tensor:
        """The Pyro model. It samples the latents, and observes or samples `u`, `(n, 2)`.

        With `batch_size` it sees that many rows, drawn at random and scaled up.
        """
        stencil, u, rows = self._pyro_inputs(x, u)
        grids = self._gp.model(self._scope)
        with pyro.plate(self._scope + "rows", rows, batch_size, dim=-1) as batch:
            if batch_size is not None and batch is not None:
                stencil, u = stencil.take(batch), None if u is None else u[..., batch, :]
            copula = self._gp.copula(grids, stencil, validate=True)
            self._gp.record(copula, self._scope)
            return pyro.sample(self._scope + "u", copula, obs=u)

    def guide(self, x: Any = None, u: Any = None, *, batch_size: int | None = None) -> None:
        """The Pyro guide: a Gaussian over each latent's whitened values on the grid."""
        self._gp.guide(self._scope)

    def latent_copula(self, x: Any = None) -> PairCopula:
        """Inside a Pyro model: sample the latents as `model` does, and return the copula at x."""
        stencil, _, _ = self._pyro_inputs(x, None)
        return self._gp.copula(self._gp.model(self._scope), stencil, validate=True)

    def __repr__(self) -> str:
        pair = " and ".join(map(repr, self.names))
        state = f"WAIC {self._report.measures['waic']:.4f}" if self._report.rows else "unfitted"
        return f"PairModel({self.mixture} for {pair}, {self._along()}, {state})"

    def _repr_html_(self) -> str:
        return html_summary(repr(self), self.summary())

    def _to_state(self) -> dict[str, Any]:
        own = {"name": self.name, "gp": self._gp.to_state(), "report": self._report.to_state()}
        return {"kind": "pair", **super()._to_state(), **own}

    @classmethod
    def _from_state(cls, state: dict[str, Any], families: Any) -> Self:
        domain = domain_from_state(state["domain"])
        prior = Prior.from_state(state["prior"], domain)
        gp = MixtureGP.from_state(state["gp"], prior, families)
        first, second = restore_names(state["names"])
        report = Report.from_state(state["report"])
        return cls._fitted(gp, domain, prior, (first, second), report, state["name"])
