"""Every option of a fit, checked once."""

import copy
import os
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from pyrocopula import control
from pyrocopula.checks import Name, UserValues, check_choice, check_count, suggestion
from pyrocopula.covariates import Basis, infer_basis
from pyrocopula.distributions import VineStructure
from pyrocopula.distributions.guard import guard
from pyrocopula.errors import OptionError
from pyrocopula.gp.elements import (
    GAUSSIAN,
    MAX_ELEMENTS,
    PAPER_FAMILIES,
    Family,
    FamilySpec,
    Mixture,
    own_families,
    parse_families,
    parse_mixture,
)
from pyrocopula.gp.kernels import Kernel
from pyrocopula.gp.mixture import latent_names
from pyrocopula.gp.prior import Choices, Prior
from pyrocopula.inference.engines import ENGINES
from pyrocopula.selection.searches import SEARCHES

OF_A_VINE = (
    "factors",
    "shared_scale",
    "structure",
    "order",
    "weight",
    "shrink",
    "max_trees",
    "workers",
    "executor",
    "checkpoint",
)
OF_X = ("period", "grid_size", "kernel", "lengthscale_prior", "mean_prior", "scale_prior")
OF_A_MARGIN = ("blocks", "serial", "terms", "period", "grid_size", "max_steps", "device", "seed")
_OF_A_RUN = ("workers", "executor", "checkpoint", "progress", "seed")
_LEAST = {"max_steps": 1, "batch_size": 1, "max_trees": 0, "max_elements": 1, "workers": 1}


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The keyword options of `fit_pair`, `fit_vine` and `fit`.

    Attributes:
        mixture: the mixture to fit, such as "gaussian+clayton_270". None selects one.
        select: the search: "auto", or the paper's "greedy" or "heuristic".
        families: the candidates, as names or classes. A bare name or a class includes its
            rotations. The default is the paper's (independence, Gaussian, Frank, Clayton and
            Gumbel), and but for "heuristic" also "student" and the free-form "grid".
        max_elements: the most elements in a selected mixture. With 1, each edge is one family.
        alpha: the false discovery rate of the screen that precedes each search, among the pairs
            of a tree; 0.01 by default, and 1 skips it.
        serial: whether the rows' order may hold memory, which is then found and allowed for. Pass
            False if the rows are known to be independent, but for any `groups`.
        blocks: in place of `groups`, cut the rows into this many contiguous blocks.
        folds: how many times to refit, each time without some of the groups, to score those. In a
            fit it gives each edge's `gain`, which by default is estimated by WAIC.
        terms: a formula, such as "s(position, by=odor) + speed", that names columns of x, which is
            then a DataFrame or a dict. `fit` takes the formula as `x` too.
        adjust: for `fit`, names or a formula of covariates for the margins alone.
        period: the period of a cyclic x.
        grid_size: grid nodes along each axis of x: 128 by default, and 32 on a plane.
        kernel: "rbf", "matern32", "matern52", or a function from an array of distances, in
            lengthscales, to correlations.
        lengthscale_prior: a distribution over the lengthscale, as a fraction of the range of x.
            The default is the paper's N(0.5, 0.2²).
        mean_prior: a normal distribution for each latent's mean over x, before its link; or a dict
            of them by name, such as {"gaussian.rho": Normal(0.5, 0.2)}.
        scale_prior: likewise, any distribution for σ, the size of a latent's change along x.
        name: a scope for the Pyro sites: "ab" gives "ab.gaussian.rho" and "ab.u".
        engine: "natural" (natural gradient), or "svi" (Pyro's SVI with Adam, far slower). The
            search always uses the first; "svi" then fits the chosen mixture afresh.
        max_steps: the engine's limit, for margins and edges. A fit that reaches it warns.
        batch_size: rows in each of SVI's minibatches; all of them by default.
        device: where the default engine runs. Off the CPU, a fit uses one process.
        seed: for whatever is random in a fit.
        progress: show progress on standard error.
        factors: how many hidden factors are the vine's first roots. "auto" keeps those that
            predict better, in a table of ten columns or more whose edges are left to the search.
        shared_scale: whether the factors come with a hidden scale that all columns share, which
            gives heavy tails. By default they do if the rows show one.
        structure: a vine's: "cvine" (a root for each tree), "rvine" (maximum spanning trees), or
            a `VineStructure` on the columns' positions.
        order: a C-vine's roots, or the first few of them.
        weight: how roots or spanning trees are ranked. "local" is the squared correlation
            along x, which sees dependence that changes sign; "tau" is |Kendall's τ| over all rows.
        shrink: whether a tree's edges share their priors, and its weak edges are shrunk towards
            independence in place of being cut. By default they do, but for "heuristic", and for
            the edges that follow factors.
        max_trees: edges in later trees are independent.
        workers: local processes. By default there is one a core, once the work is worth it.
        executor: a `concurrent.futures.Executor` or a Dask `Client`, in place of `workers`.
        checkpoint: a folder that keeps each finished edge, so that a rerun continues.
    """

    mixture: FamilySpec = None
    select: str = "auto"
    families: FamilySpec = None
    max_elements: int | None = None
    alpha: float | None = None
    serial: bool = True
    blocks: int | None = None
    folds: int | None = None
    terms: str | Sequence[str] | None = None
    adjust: str | Sequence[str] | None = None
    period: float | None = None
    grid_size: int | None = None
    kernel: str | Kernel = "rbf"
    lengthscale_prior: Distribution | None = None
    mean_prior: Choices = None
    scale_prior: Choices = None
    name: str | None = None
    engine: str = "natural"
    max_steps: int | None = None
    batch_size: int | None = None
    device: str | torch.device = "cpu"
    seed: int = 0
    progress: bool = False
    factors: int | str = "auto"
    shared_scale: bool | None = None
    structure: str | VineStructure = "cvine"
    order: Sequence[Name] | None = None
    weight: str = "local"
    shrink: bool | None = None
    max_trees: int | None = None
    workers: int | None = None
    executor: Executor | None = None
    checkpoint: str | os.PathLike[str] | None = None
    elements: Mixture | None = field(init=False, repr=False)
    candidates: Mixture = field(init=False, repr=False)

    @classmethod
    def of(cls, call: str, options: Mapping[str, Any], only: Sequence[str] = ()) -> "FitOptions":
        """The keyword arguments of the function `call`, which takes all options or `only` some."""
        known = set(only) or {f.name for f in fields(cls) if f.init}
        for name in options.keys() - known:
            hint = suggestion(name, [*known, "groups"]) or "See pyrocopula.FitOptions."
            raise TypeError(f"{call}() has no option {name!r}. {hint}")
        return cls(**options)

    def __post_init__(self) -> None:
        check_choice("select", self.select, SEARCHES)
        check_choice("engine", self.engine, ("natural", *ENGINES))
        check_choice("weight", self.weight, ("local", "tau"))
        if not isinstance(self.structure, VineStructure):
            check_choice("structure", self.structure, ("cvine", "rvine"))
        counts = {k: getattr(self, k) for k in _LEAST if getattr(self, k) is not None}
        if isinstance(self.factors, str) and self.factors != "auto":
            raise OptionError("{factors} must be 'auto' or a number, not {!r}.", self.factors)
        if self.factors != "auto":
            vars(self).update(factors=check_count("factors", self.factors, 0))
        for name in ("shrink", "shared_scale"):
            if getattr(self, name) not in (None, True, False):
                raise OptionError(
                    f"{{{name}}} must be True or False, not {{!r}}.", getattr(self, name)
                )
        if self.serial not in (True, False):
            raise OptionError("{serial} must be True or False, not {!r}.", self.serial)
        is_papers = self.select == "heuristic" and self.families is None
        vars(self).update(
            {name: check_count(name, value, _LEAST[name]) for name, value in counts.items()},
            seed=check_count("seed", self.seed, 0),
            candidates=parse_families(PAPER_FAMILIES if is_papers else self.families),
            elements=None if self.mixture is None else parse_mixture(self.mixture, self.families),
            device=_usable(self.device),
            executor=_standard(self.executor),
        )
        elements = (*(self.elements or ()), *self.candidates)
        for family in own_families(elements):
            guard(family)
        self._check_prior_names(elements)
        if not isinstance(self.name, str | None):
            raise OptionError("{name} must be text, not {!r}.", self.name)
        is_changed = not self.elements and self.candidates != parse_families(PAPER_FAMILIES)
        if not isinstance(self.level, int | float) or not 0 < self.level <= 1:
            raise OptionError(
                "{alpha} must be above 0 and at most 1, such as 0.01, not {!r}.", self.alpha
            )
        if self.select == "heuristic" and is_changed:
            raise OptionError(
                "{select='heuristic'} is built on the paper's own families. Leave {families=} out, "
                "or use {select='auto'} or 'greedy'."
            )
        if self.max_elements and (
            self.select == "heuristic" or len(self.elements or ()) > self.max_elements
        ):
            raise OptionError(
                "{max_elements=} limits the searches {select='auto'} and 'greedy'. Leave it out "
                "with 'heuristic', or with a larger {mixture=}."
            )
        if self.batch_size is not None and self.engine != "svi":
            raise OptionError("{batch_size} needs {engine='svi'}; the default uses every row.")
        if self.executor is not None and self.workers is not None:
            raise OptionError("Pass {workers=} or {executor=}, not both: an executor has its own.")
        if self.order is not None and self.structure != "cvine":
            raise OptionError(
                "{order=} lists a C-vine's roots. To fix another structure, leave it out and pass "
                "structure=pyrocopula.distributions.VineStructure(...), or its .dvine(order)."
            )

    def _check_prior_names(self, elements: Mixture) -> None:
        sticks = [f"stick_{m}" for m in range(MAX_ELEMENTS - 1)]
        known = [name for element in elements for name in latent_names((element,))] + sticks
        for given in (self.mean_prior, self.scale_prior):
            for name in given.keys() - known if isinstance(given, Mapping) else ():
                hint = suggestion(name, known) or f"Use names such as {known[0]!r}."
                raise OptionError("A prior is given for {!r}, which is no latent. {}", name, hint)

    @property
    def level(self) -> float:
        """`alpha`, or its default."""
        return control.ALPHA if self.alpha is None else self.alpha

    @property
    def classes(self) -> list[Family]:
        """Every family that a fitted mixture may hold."""
        return list(dict.fromkeys(e.family for e in (*(self.elements or ()), *self.candidates)))

    def changed(self) -> dict[str, str | int | float]:
        """The options that shape a result and are not at their defaults, as numbers or text."""
        result: dict[str, str | int | float] = {}
        for option in fields(self):
            if option.init and option.name not in _OF_A_RUN:
                value = getattr(self, option.name)
                if value is not None and not (
                    isinstance(value, str | int) and value == option.default
                ):
                    result[option.name] = (
                        value if type(value) in (int, float) else option_text(value)
                    )
        return result

    @property
    def shares_priors(self) -> bool:
        """Whether edges may share a Gaussian or Student prior. A user's own priors stand."""
        own = (self.elements, self.lengthscale_prior, self.mean_prior, self.scale_prior)
        wanted = self.select != "heuristic" if self.shrink is None else self.shrink
        return wanted and GAUSSIAN in self.candidates and all(given is None for given in own)

    def wants_factors(self, columns: int) -> bool:
        """A user who shapes the edges, or asks for none, is taken to want them plain."""
        if self.factors != "auto":
            return bool(self.factors)
        is_shaped = isinstance(self.structure, VineStructure) or self.order is not None
        is_plain = is_shaped or self.elements or self.select == "heuristic" or self.max_trees == 0
        return columns >= control.FEW_COLUMNS and not is_plain

    def basis(self, x: UserValues) -> Basis:
        return infer_basis(x, period=self.period, grid_size=self.grid_size)

    def prior(self, basis: Basis) -> Prior:
        return Prior.on(
            basis, self.kernel, self.lengthscale_prior, self.mean_prior, self.scale_prior
        )

    def for_edge(self, pair: tuple[int, int]) -> "FitOptions":
        """Only what an edge's fit reads, so that a job can be sent and checkpointed; and a seed of
        its own."""
        own, unread = copy.copy(self), (*OF_A_VINE, *OF_X, "terms", "adjust", "name", "progress")
        seed = int(np.random.SeedSequence([self.seed, *pair]).generate_state(1)[0])
        vars(own).update({name: getattr(FitOptions, name) for name in unread}, seed=seed)
        vars(own).update(alpha=self.level, mixture=self.elements, families=self.candidates)
        return own


OF_A_PAIR = [f.name for f in fields(FitOptions) if f.init and f.name not in OF_A_VINE]


def option_text(value: object) -> str:
    """An option in words, with no memory address."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(option_text, value))}]"
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key}: {option_text(own)}' for key, own in value.items())}}}"
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen SciPy distribution
        return value.dist.name
    return getattr(value, "__name__", None) or re.sub(r" at 0x\w+", "", str(value))


def _usable(device: str | torch.device | None) -> str:
    device = "cpu" if device is None else device
    try:
        # Users' families and the grid need float64, which some devices lack.
        torch.zeros(1, device=device, dtype=torch.float64).cpu()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise OptionError(
            "{device=}{!r} cannot be used ({}). Pass {device='cpu'}.", device, reason
        ) from None
    return str(device)


def _standard(executor: object) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client, whose own futures are not standard
        executor = executor.get_executor(pure=False)
    if executor is None or isinstance(executor, Executor):
        return executor
    raise OptionError(
        "{executor} must be a concurrent.futures.Executor or a Dask Client: {!r}.", executor
    )
