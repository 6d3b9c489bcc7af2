"""Start a mixture's fit from a related mixture's."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyrocopula.gp.elements import Element, Mixture
from pyrocopula.gp.mixture import latent_names
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.sticks import stick_latents
from pyrocopula.inference.natural import Fit, Start


class Guess(NamedTuple):
    """A first guess at a new element: its latents, `(parameters, nodes)`, and its weight."""

    latents: np.ndarray
    weight: np.ndarray


def warm_start(
    prior: Prior,
    elements: Mixture,
    base: tuple[Fit, np.ndarray] | None,
    guesses: Mapping[Element, Guess],
) -> tuple[Mixture, Start]:
    """The elements in the order in which to break their sticks, and a start for their latents.

    `base` is the related fit with its weights on the grid. New elements go first, which leaves
    the old sticks as they were. With no guess, they share the weight of those that were dropped.
    """
    old = () if base is None else base[0].elements
    kept = tuple(element for element in old if element in elements)
    new = tuple(element for element in elements if element not in old)
    ordered = new + kept
    names = _latent_keys(ordered)
    start = Start.at(np.zeros((len(names), prior.size)), prior)
    weights = np.full((len(ordered), prior.size), 1 / len(ordered))
    if base is not None and kept:
        state = base[0].state
        for source, name in enumerate(_latent_keys(old)):
            if name in names:
                k = names.index(name)
                start.mean[k], start.variance[k] = state.mean[source], state.variance[source]
                start.hyperparameters[k] = state.hyperparameters[source]
        weights[len(new) :] = base[1][[old.index(element) for element in kept]]
        if len(kept) < len(old):
            weights[: len(new)] = (1 - weights[len(new) :].sum(0)).clip(0.02) / max(1, len(new))
    for m, element in enumerate(new):
        if element in guesses:
            own = [names.index(name) for name in latent_names((element,))]
            start.mean[own], share = guesses[element]
            if kept and len(kept) == len(old):
                weights[m] = share / (1 - share)
    if len(ordered) > 1:
        start.mean[1 - len(ordered) :] = stick_latents(weights)
    return ordered, start


def _latent_keys(elements: Mixture) -> list[str]:
    """Like `latent_names`, but a stick goes by its element, which lasts between mixtures."""
    names = latent_names(elements)
    return names[: len(names) + 1 - len(elements)] + [element.name for element in elements[:-1]]
