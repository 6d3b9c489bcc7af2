"""Copula-GP on Pyro: how variables depend on each other, and how that changes with x."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyrocopula._version import __version__ as __version__
from pyrocopula.errors import CopulaWarning, EdgeFitError, ModelFileError, OptionError

if TYPE_CHECKING:
    from pyrocopula import distributions, plot, simulate, testing  # noqa: F401
    from pyrocopula.api import *  # noqa: F403

_SUBMODULES = ["distributions", "plot", "simulate", "testing"]
_CLASSES = [
    "Estimate",
    "FitOptions",
    "JointModel",
    "Margin",
    "MarginFamily",
    "PairModel",
    "Pairs",
    "Scores",
    "SeriesModel",
    "VineModel",
]
_FITS = ["fit", "fit_margin", "fit_pair", "fit_vine", "pairwise", "cross_validate"]
_INPUTS = ["load", "read_table", "from_spikes", "from_trials", "from_pyvinecopulib"]
_MEASURES = ["bi_ksg_entropy", "information_by_size", "mutual_information"]
__all__ = ["CopulaWarning", "EdgeFitError", "ModelFileError", "OptionError"]
__all__ += [*_SUBMODULES, *_CLASSES, *_FITS, *_INPUTS, *_MEASURES]


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `pyrocopula --help` does not wait for torch.
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in __all__:
        return getattr(import_module(f"{__name__}.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
