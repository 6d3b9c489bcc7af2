"""Bring the state of an older model file up to the present format."""

import math
from typing import Any

import numpy as np

from pyrocopula.checks import State
from pyrocopula.gp.tabulated import normal_log_scale
from pyrocopula.margins.spline import TAIL


def migrate(state: State, version: int) -> State:
    """The same model, as the present version would have saved it."""
    state = _from_version_1(state) if version == 1 else state
    if version > 2:
        return state
    return _from_version_2(state) | ({"skips_gaps": True} if state["kind"] == "joint" else {})


def _from_version_2(state: Any) -> Any:
    """A constant latent had a curve with log σ = −7, which it keeps."""
    if isinstance(state, list):
        return list(map(_from_version_2, state))
    if not isinstance(state, dict):
        return state
    if "anchor" in state and "tril" in state:
        return state | {"varies": state["basis"].shape[1] > 0 and state["log_scale"] > -6.5}
    return {key: _from_version_2(value) for key, value in state.items()}


def _from_version_1(state: State) -> State:
    if state["kind"] == "joint":
        return state | {
            "latent": True,
            "vine": _from_version_1(state["vine"]),
            "margins": list(map(_margin, state["margins"])),
        }
    if state["kind"] == "pair":
        return _edge(state, state["prior"])
    edges = [_edge(edge, state["prior"]) for edge in state["edges"]]
    return state | {"edges": edges, "name": None}


def _edge(edge: State, prior: State) -> State:
    return edge | {
        "gp": _mixture(edge["gp"], prior),
        "report": edge["report"] | {"has_ties": False},
    }


def _mixture(gp: State, prior: State) -> State:
    # Every latent had the same prior, and families had no fingerprint.
    prior = prior | {"mean": 0.0, "mean_sd": 5.0, "scale_log_density": normal_log_scale(0.0, 1.5)}
    latents = [latent | {"prior": prior, "samples": None} for latent in gp["latents"]]
    return gp | {"latents": latents, "fingerprints": {}, "grid": None}


def _margin(margin: State) -> State:
    """Its curves were point estimates, and its shape was linear between the knots."""
    form: State = {"type": "given", "family": "uniform", "arguments": [], "keywords": {}}
    if margin["method"] != "uniform":
        old, curves = margin["scores"], margin["conditional"]
        bounds = {"low": 0.0 if old["nonnegative"] else -math.inf, "high": math.inf}
        scores = old | bounds | {"step": float(old["whole"]), "transform": {}, "tail": TAIL}
        form = {"type": "flexible", "scores": scores, "free": 0, "log_floor": -math.inf}
        form["shape"] = curves and {
            "knots": curves["knots"],
            "scores": curves["shape"],
            "smooth": False,
        }
        form["fixed"] = curves and np.array([curves["location"], curves["log_scale"]], dtype=float)
    column = {key: margin[key] for key in ("name", "kind", "method", "distance", "stream")}
    return {"column": column, "grid": None, "form": form, "latents": [], "unseen": None}
