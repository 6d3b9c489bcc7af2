"""Open a saved model."""

import os
from typing import Any

from pyrocopula.errors import ModelFileError
from pyrocopula.gp.elements import FamilySpec, UnknownFamilyError, known_families
from pyrocopula.margins.families import MarginFamily
from pyrocopula.models.joint import JointModel
from pyrocopula.models.pair import PairModel
from pyrocopula.models.vine import VineModel
from pyrocopula.storage.archive import read_archive

_KINDS: dict[str, Any] = {"pair": PairModel, "vine": VineModel}


def load(
    path: str | os.PathLike[str], families: FamilySpec = None
) -> PairModel | VineModel | JointModel:
    """The `PairModel`, `VineModel` or `JointModel` that `save` wrote.

    The file holds only names and numbers, and loading imports nothing that it names. So a model
    with families of your own needs them: `families=[MyCopula, my_margin_family]`.
    """
    supplied = list(families) if isinstance(families, list | tuple) else [families]
    margins = [family for family in supplied if isinstance(family, MarginFamily)]
    families = [f for f in supplied if f is not None and not isinstance(f, MarginFamily)]
    known_families(families)
    state = read_archive(path)
    try:
        if state["kind"] == "joint":
            return JointModel.from_state(state, families, margins)
        return _KINDS[state["kind"]].from_state(state, families)
    except ModelFileError as error:
        raise ModelFileError(f"{path}: {error}") from None
    except UnknownFamilyError as error:
        raise ModelFileError(
            f"{path} uses the family {error.family!r}, which is not built in. Define or import its "
            "class, and pass it: pyrocopula.load(path, families=[MyFamily])."
        ) from None
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ModelFileError(
            f"{path} is damaged, or is not a model ({type(error).__name__}: {error}). Restore it "
            "from a copy, or fit the model again."
        ) from None
