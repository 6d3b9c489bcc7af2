"""Give a table's margins, and then its edges, the terms of the past that they have evidence for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri

from pyrocopula import control
from pyrocopula.checks import State
from pyrocopula.covariates import Basis, infer_basis
from pyrocopula.covariates.basis import scrambled
from pyrocopula.covariates.continuous import Line
from pyrocopula.data import MIN_ROWS, Data
from pyrocopula.distributions.edges import Pair
from pyrocopula.distributions.numerics import interval_mean
from pyrocopula.effects import Effects
from pyrocopula.errors import OptionError
from pyrocopula.gp.latents import follow_fits
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.vine import VineGP
from pyrocopula.history.clock import Clock
from pyrocopula.history.memory import Memory
from pyrocopula.history.past import (
    Feature,
    Past,
    feature_values,
    placed,
    score_ends,
    series_of,
    waves_of,
)
from pyrocopula.history.swings import SUPPORT_ROWS, slow_terms, summed
from pyrocopula.history.tape import Recorded
from pyrocopula.inference.ridge import shrunk_slopes
from pyrocopula.margins.estimate import MarginJob
from pyrocopula.margins.given import Given
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.selection.edge import EdgeJob
from pyrocopula.selection.options import FitOptions
from pyrocopula.selection.report import Report
from pyrocopula.selection.task import Screened, Setting, leverages_of

_NODES = {"level": 32, "spread": 16, "strength": 12}
# A feature's grid reaches this share of its range further on each side, for wilder times to come.
_ROOM = 0.15

RunJobs = Callable[[Mapping[str, MarginJob | EdgeJob]], list[State]]


class PastSearch:
    """Making it finds the clock and the memory.

    Args:
        rows: the training rows, with y in `upper`.
        margins: each column's, given x alone.
        steady: as in `Past`.
        kept: on the index of the user's rows, which of them these are.
        groups: each row's series, if there are several.
        shares: whether a column may read the others' past.
    """

    def __init__(
        self,
        rows: Data,
        margins: Sequence[FittedMargin],
        steady: Mapping[int, FittedMargin],
        kept: pd.Series,
        groups: np.ndarray | None,
        run: RunJobs,
        shares: bool = True,
    ) -> None:
        self._rows, self._margins, self._run, basis = rows, margins, run, rows.basis
        self._steady = steady
        self._plain = [steady.get(k, margin).predictive() for k, margin in enumerate(margins)]
        self.scores = interval_mean(*torch.from_numpy(self.score_ends())).numpy()
        index = kept.index[kept]
        codes = np.zeros(len(rows), int) if groups is None else pd.factorize(groups)[0]
        self._clock = Clock.find(basis, rows.positions, index, codes, self.scores)
        self.series = series_of(
            self._clock, basis, rows.positions, index, np.flatnonzero(kept), groups
        )
        self.waves = waves_of(basis, rows.positions)
        self.check_lag(1)
        self.memory = Memory.fit(self.scores, self.waves, self.tape(), shares)
        self._outlook = self.memory.read(self.scores, self.waves, self.tape())
        self._lines: dict[Feature, Line] = {}
        self._places: dict[Feature, np.ndarray] = {}

    def score_ends(self) -> np.ndarray:
        return score_ends(self._plain, self._rows.upper, self._rows.positions)

    def tape(self) -> Recorded:
        return Recorded(*self.series)

    def check_lag(self, lag: int) -> None:
        lengths = np.bincount(self.series[0])
        if (lengths - lag).clip(0).sum() < MIN_ROWS:
            raise OptionError(
                "The longest series has {} rows, so fewer than {} rows have one that lies {} "
                "before them. Use longer {groups=}, or look less far back.",
                lengths.max(),
                MIN_ROWS,
                lag,
            )

    def _line(self, feature: Feature, name: str) -> tuple[Line, np.ndarray]:
        values = feature_values(feature, self._outlook, self._plain, self._rows.positions) * 1.0
        ends = values.min(), values.max()
        room = _ROOM * (ends[1] - ends[0]) + 1e-9
        padded = pd.Series(np.append(values, [ends[0] - room, ends[1] + room]), name=name)
        line = infer_basis(padded, grid_size=_NODES[feature[0]])
        assert isinstance(line, Line)
        line.observe(places := placed(line, values)[:, None])
        return line, places

    def _with_terms(
        self, terms: Sequence[Basis], names: Mapping[Feature, str]
    ) -> tuple[Basis, np.ndarray]:
        """The first terms of x with one for each feature, and the rows' positions in that."""
        for feature, name in names.items():
            self._lines[feature], self._places[feature] = self._line(feature, name)
        of_x = self._rows.positions[:, self._columns(terms, ())]
        places = np.hstack([of_x, *(self._places[own] for own in names)])
        return summed([*terms, *(self._lines[own] for own in names)], places), places

    def _columns(self, terms: Sequence[Basis], features: Sequence[Feature]) -> list[int]:
        """Where these lie in the positions of x and all the features."""
        own = range(sum(term.width for term in terms))
        return [*own, *(self._rows.basis.width + list(self._lines).index(f) for f in features)]

    def margins(self, jobs: Sequence[MarginJob], states: list[State]) -> list[FittedMargin]:
        """Each column's margin given its past too, where that predicts better. Their `states` are
        changed to match."""
        rows, asked, found = self._rows, {}, list(self._margins)
        for k, job in enumerate(jobs):
            has = {"level": self.memory.level[k].any(), "spread": self.memory.spread[k].any()}
            if not any(has.values()):
                continue
            if isinstance(job.method, Given):
                raise OptionError(
                    "Column {!r} depends on the past, but its margin is given, and cannot. Give it "
                    "a family or the default in {margins=}.",
                    job.column.name,
                )
            terms = slow_terms(job.trend) if k in self._steady else list(rows.basis.terms)
            terms = [] if job.method == "ranks" or rows.basis.is_constant else terms
            names = {(kind, k): f"past {kind}" for kind in has if has[kind]}
            wider, places = self._with_terms(terms, names)
            trend = replace(job.trend, basis=wider, positions=places, may_grow=False)
            y = np.where(self._outlook.is_blind[:, k], np.nan, job.y)
            method = "kernel" if job.method == "ranks" else job.method
            if len(np.unique(y[~np.isnan(y)])) > 1 and (~np.isnan(y)).sum() >= MIN_ROWS:
                own = replace(
                    job,
                    y=y,
                    method=method,
                    trend=trend,
                    may_tabulate=False,
                    is_flat=False,
                    most_values=0,
                )
                asked[k] = own, terms, list(names)
        labelled = {f"The margin of {job.column.name!r}": job for job, *_ in asked.values()}
        chosen = {}
        for (k, (job, terms, features)), state in zip(
            asked.items(), self._run(labelled), strict=True
        ):
            margin = job.margin(state)
            gains = margin.predictive().log_prob(job.y, job.positions) - self._plain[k].log_prob(
                job.y, rows.positions
            )
            # Akaike's price: the leverages add up to the degrees of freedom.
            if np.nansum(gains) > control.BLOCK_PRICE + np.nansum(
                2 * state["leverage"] + 0 * gains
            ):
                chosen[k] = margin, terms, features
                is_blind = self._outlook.is_blind[:, k]
                ends = (
                    np.where(is_blind, *both)
                    for both in zip(states[k]["ends"], state["ends"], strict=True)
                )
                states[k] |= {"ends": tuple(ends), "leverage": state["leverage"], "alone": None}
        used = [feature for *_, features in chosen.values() for feature in features]
        self._keep(used)
        for k, (margin, terms, features) in chosen.items():
            self._lines["blind", k] = Line(names=("no past",), shape=(2,), low=(0.0,), high=(1.0,))
            self._places["blind", k] = self._outlook.is_blind[:, [k]] * 1.0
            follow_fits(margin.basis, [margin])
            margin.columns = self._columns(terms, features)
            margin.without_past = self._columns((), [("blind", k)])[0], self._margins[k]
            found[k] = margin
        return found

    def _keep(self, features: Sequence[Feature]) -> None:
        self._lines = {feature: self._lines[feature] for feature in features}

    def edges(
        self, vine: VineGP, reports: Mapping[Pair, Report], uniforms: Data, options: FitOptions
    ) -> dict[Pair, MixtureGP]:
        """The declared edges that are better with a term for their past, in the same mixtures."""
        mean, tape, earlier = vine.at_mean(), self.tape(), list(self._lines)
        pairs = [
            p
            for p, gp in vine.edges.items()
            if gp.latents and not (reports[p].is_shrunk or vine.factors)
        ]
        if not pairs:
            return {}
        surprises = self._outlook.surprises
        memory = self.memory.with_edges(
            surprises, [(*p, vine.structure.edge(*p).given) for p in pairs]
        )
        features, inputs = memory.edge_features(surprises, self._outlook.spread, tape), {}
        assert uniforms.timeline is not None
        effects = Effects(uniforms.timeline, uniforms.basis, uniforms.positions)
        for e, ends in enumerate(mean.each_edge_data(uniforms, pairs)):
            a, b = ndtri((ends.lower + ends.upper).T.clip(1e-6, 2 - 1e-6) / 2)
            scores = a * b - np.nanmean(a * b) / np.nanmean(a * a + b * b) * (a * a + b * b)
            # Pulled in, so that one wild day is no evidence; and less what x explains of them.
            scores = effects.residuals(np.arcsinh(scores)) + 0 * scores
            memory.strength[e] = shrunk_slopes([features[:, e] - features[:, e].mean(0)], scores)[0]
            if memory.strength[e].any():
                inputs[e] = ends
        terms = uniforms.basis.terms * (not uniforms.basis.is_constant)
        tried = np.flatnonzero(memory.strength.any(1)).tolist()
        self.memory = memory.of_edges(tried)
        self._outlook, jobs = self.memory.read(self.scores, self.waves, self.tape()), {}
        for number, e in enumerate(tried):
            names = {("strength", number): "past strength"}
            basis, places = self._with_terms(terms, names)
            data = replace(inputs[e], basis=basis, positions=places)
            own = replace(
                options,
                mixture=vine.edges[pairs[e]].elements,
                families=options.classes,
                max_elements=None,
                select="auto",
                folds=None,
            )
            setting = replace(Setting.of(data, own.prior(basis), own), moves=False)
            screened = Screened(0.0, reports[pairs[e]].effect)
            first, second = (uniforms.names[k] for k in pairs[e])
            jobs[f"The edge between {first!r} and {second!r}"] = EdgeJob(
                setting,
                (data.column(0), data.column(1)),
                own.for_edge(pairs[e]),
                screened,
                True,
                leverages=leverages_of(uniforms, pairs[e]),
            )
        found, kept = {}, []
        for number, (job, state) in enumerate(zip(jobs.values(), self._run(jobs), strict=True)):
            old, new = reports[pairs[tried[number]]], Report.from_state(state["report"])
            if (old.measures["waic"] - new.measures["waic"]) * old.rows > control.BLOCK_PRICE:
                found[pairs[tried[number]]] = MixtureGP.from_state(
                    state["gp"], job.setting.basis, options.classes
                )
                kept.append(("strength", number))
        self._keep([*earlier, *kept])
        for gp, feature in zip(found.values(), kept, strict=True):
            follow_fits(gp.basis, [gp])
            gp.columns = self._columns(terms, [feature])
        return found

    def result(self, groups: str | None) -> Past:
        """`groups` is as in `Past`."""
        rows, lines = self._rows, self._lines
        positions = np.hstack([rows.positions, *(self._places[feature] for feature in lines)])
        support = positions[np.sort(scrambled(len(rows)).argsort()[:SUPPORT_ROWS])]
        # In a whole model each feature needs a name of its own.
        named = [
            replace(line, names=(f"{line.names[0]} {k if kind == 'strength' else rows.names[k]}",))
            for (kind, k), line in lines.items()
        ]
        return Past(
            rows.basis,
            self._margins,
            self.memory,
            list(lines),
            named,
            self._clock,
            groups,
            support,
            self._steady,
        )
