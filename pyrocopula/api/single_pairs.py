"""The pairs of a table as fits of their own: all of them, or each when it is asked for."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from tqdm import tqdm

from pyrocopula.checks import State
from pyrocopula.data import Data, Ends
from pyrocopula.errors import Message, warn
from pyrocopula.gp.latents import follow_fits
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.tau import MixtureTau
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.information.entropy import copula_entropy, default_tolerance
from pyrocopula.information.integration import Integration
from pyrocopula.isolation import single_threaded
from pyrocopula.scheduling.schedule import Scheduler
from pyrocopula.selection.edge import EdgeJob
from pyrocopula.selection.options import FitOptions
from pyrocopula.selection.report import Report
from pyrocopula.selection.screen import Screen
from pyrocopula.selection.significance import q_values, warn_of_few_groups
from pyrocopula.selection.task import Screened, Setting, leverages_of

# Their scores are nearly rank correlations, so they get τ about right even where they fit badly.
_FOR_TAU = ("gaussian", "frank")
_DRAWS = 1000
_MOST_POSITIONS = 128


class SinglePairs:
    """Making it screens every pair. A pair's *place* is that among the `pairs`.

    Args:
        is_quick: whether a pair gets one family, in place of a search among mixtures.
        pairs: the columns of their two sides; by default `numpy.triu_indices`. With these, each
            summary has the `bits` that its sides share.

    Attributes:
        p_values, effects: the screen's.
        is_complete: whether every pair that has enough rows has been fitted.
    """

    def __init__(
        self,
        data: Data,
        options: FitOptions,
        is_quick: bool,
        pairs: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self._data, self._fits, self.is_complete = data, dict[int, State](), False
        self._pairs, screen = pairs or np.triu_indices(len(data.names), 1), Screen(data)
        self._kind = _DirectedJob if pairs else _PairJob
        features = [screen.features(*data.column(k), data.blur(k)) for k in range(len(data.names))]
        self.p_values, _, self.effects, _ = screen.test(features, *self._pairs)
        self._have_passed = q_values(self.p_values) <= options.level
        self.setting = Setting.of(data, options.prior(data.basis), options)
        # An executor belongs to its call, and would keep the result from being pickled.
        options = replace(options, executor=None, workers=1, checkpoint=None, progress=False)
        self.options = self._plain = replace(options, max_elements=1) if is_quick else options
        if is_quick and options.families is None:
            self._plain = replace(self.options, families=_FOR_TAU)
        warn_of_few_groups(data.timeline)

    def fit_all(self, options: FitOptions) -> None:
        """The `options` say where to run them."""
        columns = [self._data.column(k) for k in range(len(self._data.names))]
        jobs = {place: self._job(place, columns.__getitem__) for place in range(len(self.p_values))}
        self._run({place: job for place, job in jobs.items() if not job.shortage()}, options)
        self.is_complete = True

    def shortage(self, place: int) -> str | None:
        return self._job(place, self._data.column).shortage()

    def summaries(self) -> list[State]:
        fits = map(self._fits.get, range(len(self.p_values)))
        return [fit["summary"] | fit["report"]["tests"] if fit else {} for fit in fits]

    def fitted(self, place: int) -> tuple[MixtureGP, Report]:
        if place not in self._fits:
            with single_threaded():
                self._run({place: self._job(place, self._data.column)}, self.options)
        # Each pair has a basis of its own, which learns from it how curves fade beyond the range.
        fit, basis = self._fits[place], copy.deepcopy(self._data.basis)
        gp = MixtureGP.from_state(fit["gp"], basis, self.options.classes)
        follow_fits(gp.basis, [gp])
        return gp, Report.from_state(fit["report"])

    def _job(self, place: int, column: Callable[[int], Ends]) -> "_PairJob":
        a, b = (int(side[place]) for side in self._pairs)
        columns = column(a), column(b)
        options = self._plain if all(lower is upper for lower, upper in columns) else self.options
        screened = Screened.rounded(self.p_values[place], self.effects[:, place])
        verdict = screened, bool(self._have_passed[place]) or options.elements is not None
        leverages = leverages_of(self._data, (a, b))
        return self._kind(
            self.setting,
            columns,
            options.for_edge((0, 1)),
            *verdict,
            None,
            True,
            leverages,
            False,
            self._data.blur(a, b),
        )

    def _run(self, jobs: dict[int, "_PairJob"], options: FitOptions) -> None:
        names, (first, second) = self._data.names, self._pairs
        labels = [f"The pair {names[first[k]]!r} and {names[second[k]]!r}" for k in jobs]
        hidden = not options.progress
        bar = tqdm(desc="pairs", total=len(jobs), disable=hidden, leave=False, smoothing=0)
        with bar, Scheduler(options) as scheduler:
            results = scheduler.run(dict(zip(labels, jobs.values(), strict=True)), bar.update)
        self._fits |= dict(zip(jobs, results, strict=True))
        both = zip(labels, results, strict=True)
        if unfinished := [label for label, own in both if not own["report"]["converged"]]:
            others = f", nor have {len(unfinished) - 1} more" * (len(unfinished) > 1)
            warn(Message("{} has not converged{}. Raise {max_steps}.", unfinished[0], others))


class _PairJob(EdgeJob):
    def result(self, gp: MixtureGP, report: Report) -> State:
        summary = _mean_tau(gp, report, self) | {"mixture": gp.name, "rows": report.rows}
        summary["effective_rows"] = report.effective_rows
        return super().result(gp, report) | {"summary": summary}


class _DirectedJob(_PairJob):
    def result(self, gp: MixtureGP, report: Report) -> State:
        found, vine = super().result(gp, report), VineGP(self.setting.basis, PAIR, {(0, 1): gp})
        entropy = copula_entropy(vine, None, 0, Integration(default_tolerance(2)))
        found["summary"]["bits"] = 0.0 - entropy.value
        return found


def _mean_tau(gp: MixtureGP, report: Report, job: EdgeJob) -> dict[str, float]:
    """The average of τ over p(x), and its 95% interval."""
    basis, numbers = job.setting.basis, np.zeros(3)
    is_few = len(basis.mass) <= _MOST_POSITIONS
    positions, mass = (basis.support, basis.mass) if is_few else (basis.long_run(), None)
    if gp.latents:
        drawn = gp.posterior.draws(_DRAWS, np.random.default_rng(job.options.seed))
        grids = map(torch.vstack, zip(gp.posterior.mean(), drawn, strict=True))
        latents = list(map(gp.basis.stencil(positions), grids))
        tau = np.average(MixtureTau(gp.elements, latents)(latents), axis=1, weights=mass)
        numbers = np.array([tau[0], *np.quantile(tau[1:], [0.025, 0.975])])
        numbers = (numbers + np.array([0, -report.leeway[0], report.leeway[1]])).clip(-1, 1)
    return dict(zip(("tau", "tau_lower", "tau_upper"), numbers.tolist(), strict=True))
