"""The model of a series, in which a row depends on the rows before it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from pyrocopula.checks import State, UserValues, check_count, listing
from pyrocopula.covariates.beyond import drawn_positions
from pyrocopula.data import Data
from pyrocopula.errors import Message, warn
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.vine import VineGP, mean_log_prob
from pyrocopula.groups import group_labels
from pyrocopula.history.past import Past
from pyrocopula.history.series import drawn_series, step
from pyrocopula.history.tape import Recorded
from pyrocopula.information.entropy import default_tolerance, joint_entropy
from pyrocopula.information.estimate import Estimate
from pyrocopula.information.integration import Integration
from pyrocopula.limits import check_size
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.models.fitted import FittedJoint, FittedVine
from pyrocopula.models.joint import JointModel
from pyrocopula.models.margin import Margin
from pyrocopula.models.posterior import scopes_of
from pyrocopula.models.vine import VineModel
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.observations import Observations


class SeriesModel(JointModel):
    """p(y | x, the rows before it in its group). `fit(history=True)` makes one.

    Its methods read `data` as series, in the order of their rows. The groups are found by the name
    that they had in the fit.

    Attributes:
        margins: each column's `Margin` given x alone: its tuning.
        vine: the dependence within a row that the past leaves, averaged over pasts.
        groups: the name of the column that tells series apart, if the fit had one.
    """

    def __init__(
        self,
        margins: Mapping[str, Margin],
        vine: VineModel,
        past: Past,
        remembering: Mapping[str, FittedMargin],
        gp: VineGP,
    ) -> None:
        super().__init__(margins, vine, past.basis)
        self._past, self._fitted, self.groups = past, dict(remembering), past.groups or None
        self.fitted = FittedJoint(
            self._fitted, FittedVine(gp, vine.gp.reports, vine.gp.grouped), past.wide, False
        )
        self.margin_latents = nn.ModuleList([*self._fitted.values(), self.fitted.gp])

    def summary(self) -> pd.DataFrame:
        """As `JointModel.summary`. `past` says whether an edge's strength follows its past."""
        table, edges = super().summary(), self.fitted.gp.edges
        moving = {(self.names[a], self.names[b]) for (a, b), gp in edges.items() if gp.columns}
        return table.assign(
            past=[pair in moving for pair in zip(table["first"], table["second"], strict=True)]
        )

    def margin_summary(self) -> pd.DataFrame:
        """As `JointModel.margin_summary`. `past` names what a column takes from the past: its
        "level", its "spread", both or neither."""
        kinds = [
            [kind for kind, own in self._past.features if own == k and kind in ("level", "spread")]
            for k in range(len(self.names))
        ]
        varies = [margin.fitted.varies for margin in self.margins.values()]
        return super().margin_summary().assign(varies=varies, past=list(map(", ".join, kinds)))

    def _sentences(self) -> list[str]:
        past = self.margin_summary()["past"].ne("").sum(), self.summary()["past"].sum()
        return [
            *super()._sentences(),
            "Margins and edges could also depend on the earlier rows of their series: {} of the "
            "margins and {} of the edges did.".format(*past),
        ]

    def log_prob(
        self,
        data: UserValues,
        x: UserValues = None,
        *,
        groups: UserValues = None,
        draws: int = 0,
        seed: int = 0,
    ) -> np.ndarray:
        """log p(y | x, the rows before it in its group) for each row, in nats: one step ahead.

        To score new rows with the past that they had, put that past before them in `data`.
        """
        data, x, groups = aligned(data=data, x=x, groups=groups)
        seen, rows, located = self._locate(data, x, groups)
        result = np.full(len(seen.values), np.nan)
        result[rows] = mean_log_prob(self.fitted, located, draws, seed)
        return result

    def sample(
        self,
        x: UserValues = None,
        n: int | None = None,
        *,
        groups: UserValues = None,
        draws: int = 0,
        seed: int | None = None,
        **conditions: UserValues,
    ) -> pd.DataFrame:
        """A surrogate recording: a series in the order of x's rows, or of `n` rows at a single x.

        It starts afresh in each of any `groups`. By default those are x's column of that name, or
        begin where a time within trials starts again. With `draws`, the whole series comes from
        one posterior draw.
        """
        for name, value in conditions.items():
            if name not in ("given", "above", "below"):
                raise TypeError(f"sample() has no option {name!r}.")
            if value:
                self._refuse(
                    f"sample({name}=)", "Select among the paths of forecast(), or use predict()."
                )
        if swinging := [self.names[k] for k in self._past.steady if self._past.margins[k].varies]:
            template = (
                "The rows passed along x only once, so the swings of {} were taken as memory, and "
                "a surrogate has its own. To repeat their course along x, fit with {grid_size=512}."
            )
            warn(Message(template, listing(swinging)))
        x, groups = aligned(x=x, groups=groups)
        positions = self.basis.encode_for_sample(x, n)
        check_size(len(positions), len(self.names))
        if (
            groups is None
            and isinstance(x, pd.DataFrame | Mapping)
            and self._past.groups in list(x)
        ):
            groups = x[self._past.groups]
        labels, rows = group_labels(groups, len(positions), 1), np.arange(len(positions))
        codes = np.zeros(len(rows), int) if labels is None else pd.factorize(labels)[0]
        if labels is None and self._past.groups is not None:
            codes = self._past.series(positions, pd.Index(rows), rows, None)[0]
        rng = np.random.default_rng(None if seed is None else check_count("seed", seed, 0))
        positions = drawn_positions(self.basis, positions, rng)
        joint = next(self.fitted.each_draw(min(1, check_count("draws", draws, 0)), rng, True))
        y = drawn_series(self._past, joint, positions, codes, rng)
        keeps_index = isinstance(x, pd.Series | pd.DataFrame) and len(x) == len(positions)
        return self._table(y, x.index if keeps_index else None)

    def forecast(
        self,
        past: UserValues,
        steps: int = 10,
        n: int = 1000,
        x: UserValues = None,
        *,
        past_x: UserValues = None,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """`n` paths that continue the `past`, indexed by (`draw`, `step`). Steps count from 1.

        Args:
            past: the rows so far, with their x, or else with `past_x`. If they hold several
                groups, that of the last row is continued.
            x: that of each step ahead, or one for all.
        """
        steps, n = check_count("steps", steps), check_count("n", n)
        check_size(steps * n, len(self.names))
        if x is None and not self.basis.is_constant:
            raise ValueError(
                f"Pass x, the {' and '.join(self.basis.names)} of each of the {steps} steps ahead."
            )
        ahead = self.basis.encode(x, steps)
        seen, rows, located = super()._locate(past, past_x)
        codes, apart = self._series(seen, rows, located, None, is_quiet=True)
        # One more row, of gaps, has all the past in its sums.
        tape = Recorded(np.append(codes, codes[-1]), np.append(apart, len(seen.values) - rows[-1]))
        z = self._past.scores(located.upper, located.positions)
        self._past.outlook(
            np.vstack([z, z[:1] * np.nan]), np.vstack([located.positions, ahead[:1]]), tape
        )
        rng, joint, sums, paths = np.random.default_rng(seed), self.fitted.at_mean(), tape.last, []
        # A path keeps its scenario beyond the range of x.
        scenario = int(rng.integers(2**63))
        for position in ahead:
            at = drawn_positions(
                self.basis, np.tile(position, (n, 1)), np.random.default_rng(scenario)
            )
            y, _, sums = step(self._past, joint, sums, at, rng.random((n, joint.noise)))
            paths.append(y)
        index = pd.MultiIndex.from_product([range(n), range(1, steps + 1)], names=["draw", "step"])
        return self._table(np.stack(paths, 1).reshape(len(index), -1), index)

    def entropy(
        self,
        x: UserValues = None,
        *,
        tolerance: float | None = None,
        draws: int = 0,
        seed: int = 0,
        progress: bool = False,
    ) -> Estimate:
        """The entropy rate H(Y | X, past) in bits, averaged over the training rows' x and pasts."""
        if x is not None:
            self._refuse("entropy(x)", "Leave x out for the entropy rate, or use vine.entropy(x).")
        joint = self.fitted.at_mean()
        default = default_tolerance(len(self.names), joint.has_ties)
        how = Integration(default if tolerance is None else tolerance, seed, progress)
        found = joint_entropy(
            joint, self.fitted.gp, self.fitted.margin_draws, self._past.wide, None, draws, how
        )
        return replace(found, name="H(Y | past)" if self.basis.is_constant else "H(Y | X, past)")

    def decode(self, *_: object, **__: object) -> NoReturn:
        """Refused: the past of a row depends on the x that it would have to find."""
        self._refuse("decode", "Fit the table without history= for that.")

    def mutual_information(self, *_: object, **__: object) -> NoReturn:
        """Refused, as `decode` is."""
        self._refuse("mutual_information", "Fit the table without history= for that.")

    def probability(self, *_: object, **__: object) -> NoReturn:
        """Refused: count the paths of `forecast` in which the event happens."""
        self._refuse("probability", "Count the paths of forecast() in which the event happens.")

    def _refuse(self, call: str, remedy: str) -> NoReturn:
        raise ValueError(f"{call} takes each row by itself, but this model has a history. {remedy}")

    def with_posterior(self, samples: Mapping[str, UserValues]) -> "SeriesModel":
        """As `JointModel.with_posterior`. `margins` and `vine`, which have no past, stay."""
        margins = {m.name: m.with_samples(samples, scope) for scope, m in self._scoped()}
        gp = self.fitted.gp.with_samples(samples, scopes_of(self.vine))
        return SeriesModel(self.margins, self.vine, self._past, margins, gp)

    def _series(
        self,
        seen: Observations,
        rows: np.ndarray,
        located: Data,
        groups: UserValues,
        is_quiet: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        name = self._past.groups
        if groups is None and name and seen.has(name):
            groups = name
        labels = group_labels(
            seen.column(groups) if isinstance(groups, str) else groups, len(seen.values), 1
        )
        if labels is None and name is not None and self._past.clock is None and not is_quiet:
            wanted = f"the column {name!r}" if name else "groups="
            warn(
                f"This model was fitted to groups, but without {wanted} these rows are one series."
            )
        own = labels if labels is None else labels[rows]
        return self._past.series(located.positions, seen.index[rows], rows, own)

    def _locate(
        self, data: UserValues, x: UserValues, groups: UserValues = None
    ) -> tuple[Observations, np.ndarray, Data]:
        seen, rows, located = super()._locate(data, x)
        past, at = self._past, located.positions
        tape = Recorded(*self._series(seen, rows, located, groups))
        positions = past.positions(past.outlook(past.scores(located.upper, at), at, tape), at)
        return seen, rows, replace(located, basis=past.wide, positions=positions)

    def _positions(self, x: UserValues, y: Tensor | None, data: UserValues) -> Tensor:
        if y is None:
            self._refuse("model(x) with no y", "Draw series with sample() or forecast().")
        rows = pd.DataFrame(y.detach().cpu().numpy(), columns=self.names) if data is y else data
        return torch.from_numpy(self._locate(rows, x)[2].positions)

    def _state(self) -> State:
        def part(latents: FittedMargin | MixtureGP) -> State:
            return {
                "domain": latents.basis.to_state(),
                "columns": latents.columns,
                "latents": latents.to_state(),
            }

        margins = [
            part(m) | {"blind": m.without_past[0]} if m.without_past else None
            for m in self._fitted.values()
        ]
        edges = [
            part(gp) | {"pair": list(p)} for p, gp in self.fitted.gp.edges.items() if gp.columns
        ]
        steady = [part(margin) | {"column": k} for k, margin in self._past.steady.items()]
        parts = {"margins": margins, "edges": edges, "steady": steady}
        return super()._state() | {"history": self._past.to_state() | parts}

    def __repr__(self) -> str:
        counts = (
            sum(bool(m.columns) for m in self._fitted.values()),
            sum(bool(gp.columns) for gp in self.fitted.gp.edges.values()),
        )
        about = super().__repr__().removeprefix("JointModel(").removesuffix(")")
        return "SeriesModel({}; {} margins and {} edges with a past)".format(about, *counts)
