"""Everything that touches ArviZ, for 0.23 (`InferenceData`) and 1.x (`xarray.DataTree`) alike."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyrocopula._version import __version__

Variables = Mapping[str, tuple[Any, ...]]
"""Arrays by name, as xarray takes them: (dimensions, values), and optionally attributes."""


def _arviz() -> Any:
    with warnings.catch_warnings():
        # 0.23 announces 1.x as it is imported, which concerns no caller of ours.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            import arviz
        except OSError as error:
            raise OSError(
                f"ArviZ writes to your cache folder as it is imported, and could not ({error}). "
                "Set the environment variable XDG_CACHE_HOME to a folder that you can write to."
            ) from None
    return arviz


def container(groups: Mapping[str, Variables], coords: Variables, attrs: Mapping[str, Any]) -> Any:
    """ArviZ's object for these groups. Each gets `attrs`, and the coordinates that it uses."""
    import xarray

    attrs = {"inference_library": "pyrocopula", "inference_library_version": __version__, **attrs}
    datasets = {}
    for group, variables in groups.items():
        dataset = xarray.Dataset(variables, attrs=attrs)
        # A group may hold fewer draws than the others.
        own = {d: xarray.Variable(*coords[str(d)])[:size] for d, size in dataset.sizes.items()}
        datasets[group] = dataset.assign_coords(own)
    if _arviz().__version__.startswith("0."):
        return _arviz().InferenceData(attrs=attrs, **datasets)
    # Its LOO-PIT looks for a log-likelihood under each column's name, and its LOO for only one.
    if (logs := datasets.get("log_likelihood")) is not None:
        ((site, values),), seen = logs.items(), datasets["observed_data"]
        names = [name for name in seen if name != site and values.dims[2:] == seen[name].dims]
        datasets["log_likelihood"] = logs.assign_coords(dict.fromkeys(names, values.variable))
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attrs), **datasets})


def break_ties(log_likelihood: np.ndarray) -> None:
    """Spread by ±1e-10 nats, in place, each row whose lowest value is tied across `(draws, rows)`.

    Such rows come from independence, from gaps, and from a parameter at its link's bound. ArviZ's
    LOO fits a tail to each row: on a flat one 1.x raises an error, and 0.23 a false alarm.
    """
    tied = (log_likelihood == log_likelihood.min(axis=0)).sum(axis=0) > 1
    spread = np.random.default_rng(0).permutation(np.linspace(-1e-10, 1e-10, len(log_likelihood)))
    np.add(log_likelihood, spread[:, None], out=log_likelihood, where=tied)
