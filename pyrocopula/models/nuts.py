"""`PairModel.nuts`: check the options, sample, and export."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyro
from tqdm import tqdm

from pyrocopula.errors import warn
from pyrocopula.inference.exact import Likelihood
from pyrocopula.inference.isolation import isolated
from pyrocopula.inference.nuts import Potential, run_chains
from pyrocopula.inputs import check_count
from pyrocopula.models.draws import Draws, informative_rows
from pyrocopula.models.export import Limits, export
from pyrocopula.threads import single_threaded

if TYPE_CHECKING:
    from pyrocopula.models.pair import PairModel

_MAX_R_HAT = 1.05


@dataclass(frozen=True)
class NutsOptions:
    """As in `PairModel.nuts`."""

    draws: int
    warmup: int
    chains: int
    hyperparameters: bool
    target_accept: float

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 4)
        check_count("warmup", self.warmup, 0)
        check_count("chains", self.chains)
        if not isinstance(self.target_accept, float) or not 0 < self.target_accept < 1:
            raise ValueError(
                f"target_accept must lie between 0 and 1, such as 0.9, not {self.target_accept!r}."
            )


def nuts(
    pair: "PairModel",
    u: Any,
    x: Any,
    options: NutsOptions,
    limits: Limits,
    seed: int | None,
    progress: bool,
) -> Any:
    values, positions = pair._data(u, x)
    rows, gp, rng = informative_rows(values), pair._gp, np.random.default_rng(seed)
    if not gp.latents:
        raise ValueError(
            f"{gp.name} has no parameter for NUTS to sample. Use to_arviz, or fit a mixture."
        )
    steps = options.chains * (options.warmup + options.draws)
    with single_threaded():
        likelihood = Likelihood(gp.elements, pair._domain, values[rows], positions[rows])
        potential = Potential(gp, likelihood, options.hyperparameters, rng)
        bar = tqdm(total=steps, desc="NUTS", leave=False, disable=not progress)
        with bar, isolated(int(rng.integers(2**63))), pyro.validation_enabled(False):
            result = run_chains(
                potential, options.chains, options.draws, options.warmup, options.target_accept, bar
            )
    if diverged := result.statistics["diverging"].sum():
        warn(f"{diverged} of NUTS's draws diverged, so it may be biased. Raise target_accept.")
    if not result.r_hat <= _MAX_R_HAT:
        warn(f"NUTS has not mixed: R-hat reaches {result.r_hat:.2f}. Raise draws and warmup.")
    posterior = Draws(pair, options.chains * options.draws, lambda _: result.grids)
    scalars = {pair._scope + site: draws for site, draws in result.hyperparameters.items()}
    data = (values, positions)
    return export(
        posterior, options.chains, data, limits, seed, progress, scalars, result.statistics
    )
