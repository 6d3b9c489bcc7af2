"""The model of a whole table: a margin for each column, joined by a vine."""

import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, softmax
from tqdm import tqdm

from pyrocopula.domain import Domain, Point
from pyrocopula.inputs import check_count
from pyrocopula.io.archive import write_archive
from pyrocopula.margins.margin import Margin
from pyrocopula.models import measures
from pyrocopula.models.base import as_columns
from pyrocopula.models.boxes import log_mean_density
from pyrocopula.models.display import html_summary
from pyrocopula.models.joint_inputs import Observations, given_values
from pyrocopula.models.ties import draw_given
from pyrocopula.models.vine import VineModel

if TYPE_CHECKING:
    from pyrocopula.information.estimate import Estimate

_VALUES_AT_ONCE = 2**21


class JointModel:
    """p(y | x) = c(F₁(y₁ | x), ..., F_d(y_d | x) | x) · Π p(yᵢ | x). `fit` makes one.

    Methods take `data` as `fit` does, and find the columns and x in it by name; `x=` gives x's
    values instead. They return one result for each row, with NaN for a row that has no x.

    Attributes:
        margins: each column's `Margin`, by name.
        vine: the `VineModel` of the columns' uniforms.
    """

    def __init__(self, margins: Mapping[str, Margin], vine: VineModel) -> None:
        self.margins, self.vine = dict(margins), vine

    @property
    def names(self) -> tuple[str, ...]:
        """The columns, in the data's order."""
        return tuple(self.margins)

    def summary(self) -> pd.DataFrame:
        """The dependent edges, strongest first, with the kinds of their two columns.

        Each column that has no dependent edge follows, in a row of its own.
        """
        table = self.vine.summary().astype({"tree": "Int64"})
        linked = {*table["first"], *table["second"]}
        blank = {"tree": pd.NA, "second": "", "given": (), "mixture": "independence"}
        alone = [
            dict.fromkeys(table, 0.0) | blank | {"first": name}
            for name in self.names
            if name not in linked
        ]
        table = pd.DataFrame(table.to_dict("records") + alone).astype({"tree": "Int64"})
        kinds = {name: margin.kind for name, margin in self.margins.items()}
        for side in ("first", "second"):
            table[f"{side}_kind"] = [kinds.get(name, "") for name in table[side]]
        return table

    def margin_summary(self) -> pd.DataFrame:
        """A row for each column: its kind, its method, whether it `varies` with x, and the worst
        Kolmogorov `distance` of its uniforms from uniform among eight bins of x."""
        rows = [(m.name, m.kind, m.method, m._varies, m.distance) for m in self.margins.values()]
        return pd.DataFrame(rows, columns=["column", "kind", "method", "varies", "distance"])

    def transform(self, data: Any, x: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """Each column's uniforms. With the fit's seed, the training rows get the fit's own."""
        check_count("seed", seed, 0)
        seen = Observations.checked(data, self.margins)
        rows, positions = seen.locate(x, self._domain, self.names)
        result = np.full(seen.values.shape, np.nan)
        for k, margin in enumerate(self.margins.values()):
            result[rows, k] = margin._transform(seen.values[rows, k], positions, seed)
        return pd.DataFrame(result, index=seen.index, columns=self.names)

    def log_prob(self, data: Any, x: Any = None, *, draws: int = 0, seed: int = 0) -> np.ndarray:
        """log p(y | x) for each row, in nats; with `draws`, of the mean over posterior draws.

        Counts and point masses enter by their probability, and other values by their density.
        A gap's margin adds nothing, nor does an edge that needs it.
        """
        seen = Observations.checked(data, self.margins)
        rows, positions = seen.locate(x, self._domain, self.names)
        values, total = seen.values[rows], np.full(len(rows), -np.inf)
        for vine in self.vine._mean_or_draws(draws, seed):
            model = JointModel(self.margins, vine)
            for chunk in self._chunks(values, 1):
                term = model._log_prob(values[chunk], positions[chunk])
                total[chunk] = np.logaddexp(total[chunk], term)
        result = np.full(len(seen.values), np.nan)
        result[rows] = total - np.log(max(draws, 1))
        return result

    def decode(self, data: Any, *, progress: bool = False) -> pd.DataFrame:
        """p(x | row) ∝ p(x)·p(row | x), with a column for each value of x. Rows sum to 1.

        Those values are the training rows' own if they are few, else one for each occupied cell
        of the grid. p(x) is the share of training rows at each. The data's x is never read.
        """
        domain = self._domain
        if isinstance(domain, Point):
            raise ValueError("This model was fitted without x, so there is nothing to decode.")
        seen = Observations.checked(data, self.margins)
        result = np.empty((len(seen.values), len(domain.mass)))
        chunks = list(self._chunks(seen.values, len(domain.mass)))
        for chunk in tqdm(chunks, "decoding", disable=not progress, leave=False):
            log_likelihood = self._log_prob(seen.values[chunk, None], domain.support)
            result[chunk] = softmax(log_likelihood + np.log(domain.mass), axis=1)
        return pd.DataFrame(result, index=seen.index, columns=domain.decode(domain.support))

    def sample(
        self,
        x: Any = None,
        n: int | None = None,
        *,
        given: Mapping[str, Any] | None = None,
        draws: int = 0,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Rows in the data's units: one for each value of x, or `n` at a single x.

        `given` maps columns to the values, one or one a row, to condition on. With `draws`, each
        row comes from one of that many posterior draws of the vine.
        """
        positions = self._domain.encode(x, None if n is None else check_count("n", n))
        known = given_values(given, self.margins, len(positions))
        rng = np.random.default_rng(None if seed is None else check_count("seed", seed, 0))
        bounds = {
            self.names.index(name): self.margins[name]._cdf_interval(values, positions)
            for name, values in known.items()
        }
        chosen = draw_given(self.vine, bounds, positions, rng)
        uniforms = {self.vine.names[k]: values for k, values in chosen.items()}
        # Within the training range, so that a warning about x is not repeated.
        inside = self._domain.decode(positions)
        drawn = self.vine.sample(inside, given=uniforms, draws=draws, seed=int(rng.integers(2**63)))
        u = np.asarray(drawn)
        table = {}
        for (name, margin), column in zip(self.margins.items(), u.T, strict=True):
            values = known[name] if name in known else margin._icdf(column, positions)
            table[name] = values.astype(np.int64 if margin._is_whole else float)
        keeps_index = isinstance(x, pd.Series | pd.DataFrame) and len(x) == len(u)
        return pd.DataFrame(table, index=x.index if keeps_index else None)

    def entropy(
        self,
        x: Any = None,
        *,
        tolerance: float | None = None,
        draws: int = 0,
        seed: int = 0,
        progress: bool = False,
    ) -> "Estimate":
        """H(Y | X = x) in bits, of margins and copula; with no x, averaged over p(x).

        `tolerance` bounds `.mc_se`. With `draws`, the result has the vine's posterior bands too.
        """
        return measures.joint_entropy(
            self, x, tolerance=tolerance, draws=draws, seed=seed, progress=progress
        )

    def mutual_information(
        self, *, tolerance: float = 0.01, seed: int = 0, progress: bool = False
    ) -> "Estimate":
        """I(X; Y) in bits, with the margins' share and the copula's."""
        return measures.joint_information(self, tolerance=tolerance, seed=seed, progress=progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `pyrocopula.load` reads."""
        write_archive(path, self._to_state())

    def __repr__(self) -> str:
        counts = {"column": len(self.margins), "dependent edge": len(self.vine._edges)}
        parts = [f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items()]
        return f"JointModel({', '.join(parts)}, {self.vine._along()})"

    def _repr_html_(self) -> str:
        margins = html_summary("margins", self.margin_summary())
        return html_summary(repr(self), self.summary()) + margins

    @property
    def _domain(self) -> Domain:
        return self.vine._domain

    def _chunks(self, values: np.ndarray, width: int) -> Iterator[np.ndarray]:
        """Row numbers, so few at a time that memory is bounded with `width` positions a row.

        Rows with counts or point masses come last, since one makes its whole chunk slower.
        """
        tied = np.zeros(len(values), dtype=bool)
        for margin, column in zip(self.margins.values(), values.T, strict=True):
            tied |= margin._scores.whole or np.isin(column, margin._scores.atoms)
        step = max(1, _VALUES_AT_ONCE // (width * max(32, len(self.margins))))
        for rows in (np.flatnonzero(~tied), np.flatnonzero(tied)):
            yield from (rows[start : start + step] for start in range(0, len(rows), step))

    def _log_prob(self, y: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """log p for y `(..., n, d)`, which broadcasts with the n positions. NaN is a gap."""
        total = np.zeros(np.broadcast_shapes(y.shape[:-1], (len(positions),)))
        linked = {variable for pair in self.vine._edges for variable in pair}
        lower, upper = np.full((2, len(self.margins), *total.shape), 0.5)
        for k, margin in enumerate(self.margins.values()):
            column = y[..., k]
            below, above, log_prob = margin._evaluate(column, positions)
            total += np.where(np.isnan(column), 0, log_prob)
            if k in linked:
                # A value that the column cannot take tells the other columns nothing.
                upper[k] = np.where(margin._impossible(column), np.nan, ndtr(above))
                lower[k] = ndtr(below) if margin._has_atoms else upper[k]
        lower, upper = np.moveaxis(lower, 0, -1), np.moveaxis(upper, 0, -1)
        if not (upper > lower).any():
            return total + self.vine._log_prob(upper, positions)
        box = as_columns(lower, positions), as_columns(upper, positions)
        lookup = self.vine._lookup(positions)
        return total + log_mean_density(self.vine._plan, lookup, *box).numpy()

    def _from_uniforms(self, p: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Independent uniforms `(..., n, d)` as a draw of y."""
        u = self.vine._from_uniforms(p, positions)[0]
        margins = enumerate(self.margins.values())
        return np.stack([margin._icdf(u[..., k], positions) for k, margin in margins], axis=-1)

    def _to_state(self) -> dict[str, Any]:
        margins = [margin._to_state() for margin in self.margins.values()]
        return {"kind": "joint", "margins": margins, "vine": self.vine._to_state()}

    @classmethod
    def _from_state(cls, state: dict[str, Any], families: Any) -> Self:
        vine = VineModel._from_state(state["vine"], families)
        margins = [Margin._from_state(margin, vine._domain) for margin in state["margins"]]
        model = cls({margin.name: margin for margin in margins}, vine)
        if model.names != vine.names:
            raise ValueError("its margins are not those of its vine's variables")
        return model
