"""Copula-GP on Pyro: how variables depend on each other, and how that changes with x."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyrocopula._version import __version__ as __version__

if TYPE_CHECKING:
    from pyrocopula import distributions as distributions
    from pyrocopula import plot as plot
    from pyrocopula import simulate as simulate
    from pyrocopula import testing as testing
    from pyrocopula.errors import CopulaWarning as CopulaWarning
    from pyrocopula.errors import EdgeFitError as EdgeFitError
    from pyrocopula.errors import ModelFileError as ModelFileError
    from pyrocopula.fitting.baselines import bi_ksg_entropy as bi_ksg_entropy
    from pyrocopula.fitting.information import mutual_information as mutual_information
    from pyrocopula.fitting.margin import fit_margin as fit_margin
    from pyrocopula.fitting.pair import fit_pair as fit_pair
    from pyrocopula.fitting.sizes import information_by_size as information_by_size
    from pyrocopula.fitting.table import fit as fit
    from pyrocopula.fitting.vine import fit_vine as fit_vine
    from pyrocopula.information.estimate import Estimate as Estimate
    from pyrocopula.io.tables import read_table as read_table
    from pyrocopula.margins.margin import Margin as Margin
    from pyrocopula.models.joint import JointModel as JointModel
    from pyrocopula.models.loading import load as load
    from pyrocopula.models.pair import PairModel as PairModel
    from pyrocopula.models.vine import VineModel as VineModel

# Names load on first use, so that `pyrocopula --help` does not wait for torch.
_HOMES = {
    "CopulaWarning": "errors",
    "EdgeFitError": "errors",
    "Estimate": "information.estimate",
    "JointModel": "models.joint",
    "Margin": "margins.margin",
    "ModelFileError": "errors",
    "PairModel": "models.pair",
    "VineModel": "models.vine",
    "bi_ksg_entropy": "fitting.baselines",
    "fit": "fitting.table",
    "fit_margin": "fitting.margin",
    "fit_pair": "fitting.pair",
    "fit_vine": "fitting.vine",
    "information_by_size": "fitting.sizes",
    "load": "models.loading",
    "mutual_information": "fitting.information",
    "read_table": "io.tables",
}
_SUBMODULES = ("distributions", "plot", "simulate", "testing")

__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
