"""Bring the state of an older model file up to the present format."""

from pyrocopula.checks import State
from pyrocopula.gp.tabulated import normal_log_scale


def migrate(state: State, version: int) -> State:
    """The same model, as the present version would have saved it."""
    return _from_version_1(state) if version == 1 else state


def _from_version_1(state: State) -> State:
    if state["kind"] == "joint":
        return state | {"vine": _from_version_1(state["vine"])}
    if state["kind"] == "pair":
        return state | {"gp": _mixture(state["gp"], state["prior"])}
    edges = [edge | {"gp": _mixture(edge["gp"], state["prior"])} for edge in state["edges"]]
    return state | {"edges": edges, "name": None}


def _mixture(gp: State, prior: State) -> State:
    # Every latent had the same prior, and families had no fingerprint.
    prior = prior | {"mean": 0.0, "mean_sd": 5.0, "scale_log_density": normal_log_scale(0.0, 1.5)}
    latents = [latent | {"prior": prior, "samples": None} for latent in gp["latents"]]
    return gp | {"latents": latents, "fingerprints": {}}
