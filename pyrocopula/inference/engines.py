"""Engines that refit the mixture that a search chose, by their names in `engine=`.

The search itself always runs on the natural-gradient engine, which needs no refit.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import torch

from pyrocopula.data import Data
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.vine import PAIR, VineGP
from pyrocopula.inference.svi import Outcome, fit_svi, starting_latent


class Settings(Protocol):
    @property
    def batch_size(self) -> int | None: ...

    @property
    def max_steps(self) -> int | None: ...

    @property
    def seed(self) -> int: ...

    @property
    def progress(self) -> bool: ...


def svi(chosen: MixtureGP, data: Data, settings: Settings) -> tuple[MixtureGP, Outcome]:
    """Fit from the prior's mean. Only the hyperparameters start where they were."""
    gp = chosen.with_latents([starting_latent(latent, len(data)) for latent in chosen.latents])
    pair, scopes = VineGP(data.basis, PAIR, {(0, 1): gp}, as_pair=True), {None: "", (0, 1): ""}
    lower = torch.tensor(data.lower) if data.has_ties else None
    model = partial(
        pair.model, scopes, torch.tensor(data.positions), torch.tensor(data.upper), lower
    )
    limits = settings.batch_size, settings.max_steps, settings.seed, settings.progress
    return gp, fit_svi(
        model, lambda batch_size=None: pair.guide(scopes), gp.latents, len(data), *limits
    )


ENGINES: dict[str, Callable[[MixtureGP, Data, Settings], tuple[MixtureGP, Outcome]]] = {"svi": svi}
