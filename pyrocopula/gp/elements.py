"""The elements of a mixture, each a family at one rotation, and their names."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from pyrocopula import distributions
from pyrocopula.checks import suggestion
from pyrocopula.distributions.family import ROTATIONS, BivariateCopula
from pyrocopula.errors import OptionError

Family = type[BivariateCopula]
FamilySpec: TypeAlias = Any
"""Families as users name them: text, a class, a (class, rotation) pair, or a list of those."""

PAPER_FAMILIES = ("independence", "gaussian", "frank", "clayton", "gumbel")
"""With their rotations, the paper's eleven candidates. Mixtures are named in this order."""
DEFAULT_FAMILIES = (*PAPER_FAMILIES, "student", "grid")

MAX_ELEMENTS = 12
_BASE_CLASSES = (BivariateCopula, distributions.ArchimedeanCopula)


class UnknownFamilyError(ValueError):
    """No built-in or supplied family has this name."""

    def __init__(self, family: str, known: list[str]) -> None:
        super().__init__(family, known)
        self.family, self._known = family, known

    def __str__(self) -> str:
        hint = f"{suggestion(self.family, self._known)} The families are {', '.join(self._known)}."
        own = "For one of your own, pass its class, as in families=[MyFamily]."
        return f"Unknown family {self.family!r}. {hint.strip()} {own}"


@dataclass(frozen=True)
class Element:
    """A family at one rotation. Only a family that is not exchangeable is ever `transposed`.

    A fitted grid holds the bytes of its density in `table`.
    """

    family: Family
    rotation: int = 0
    transposed: bool = False
    table: bytes = field(default=b"", repr=False)

    @property
    def name(self) -> str:
        """Such as "gaussian" or "clayton_270"."""
        rotation = f"_{self.rotation}" if self.rotation else ""
        return self.family.name + rotation + ("_transposed" if self.transposed else "")

    @property
    def sort_key(self) -> tuple[int, str, int, bool]:
        name = self.family.name
        return (*PAPER_FAMILIES, name).index(name), name, self.rotation, self.transposed

    def transpose(self) -> "Element":
        """The element with its two variables swapped."""
        if self.table:
            return replace(self, table=_grid(self.table).density.T.tobytes())
        asymmetric = self.family.h2 is not None
        return Element(self.family, -self.rotation % 360, asymmetric and not self.transposed)

    def copula(self, *parameters: Tensor) -> BivariateCopula:
        """The copula with these parameters, which come from links and so need no check."""
        if self.table:
            return _grid(self.table)
        copula = self.family(*parameters, rotation=self.rotation, validate_args=False)
        copula.transposed = self.transposed
        return copula


@lru_cache(maxsize=256)
def _grid(table: bytes) -> distributions.GridCopula:
    density = np.frombuffer(table)
    with torch.inference_mode(False):
        return distributions.GridCopula(
            density.reshape(math.isqrt(len(density)), -1), validate_args=False
        )


Mixture = tuple[Element, ...]

INDEPENDENCE = Element(distributions.IndependenceCopula)
GAUSSIAN = Element(distributions.GaussianCopula)
STUDENT = Element(distributions.StudentCopula)
GRID = Element(distributions.GridCopula)
"""Stands for a grid that is yet to be estimated."""


def canonical(elements: Iterable[Element]) -> Mixture:
    """The elements in the order in which users see them."""
    return tuple(sorted(elements, key=lambda element: element.sort_key))


def mixture_name(elements: Iterable[Element]) -> str:
    """Such as "gaussian+clayton_270"."""
    return "+".join(element.name for element in canonical(elements))


def _is_family(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, BivariateCopula)


def _items(spec: FamilySpec) -> list[Any]:
    """The names, classes and (class, rotation) pairs of a specification."""
    if isinstance(spec, str):
        return [part.strip().lower() for part in re.split("[+,]", spec)]
    is_rotated = isinstance(spec, tuple) and len(spec) == 2 and isinstance(spec[1], int)
    if is_rotated or not isinstance(spec, Iterable):
        return [spec]
    return [item for part in spec for item in _items(part)]


def known_families(supplied: FamilySpec = None) -> dict[str, Family]:
    """The built-in families, and the classes among `supplied`, by name."""
    exported = (getattr(distributions, name) for name in distributions.__all__)
    known = {f.name: f for f in exported if _is_family(f) and f not in _BASE_CLASSES}
    built_in = set(known)
    for item in _items(() if supplied is None else supplied):
        family = item[0] if isinstance(item, tuple) else item
        if not _is_family(family):
            continue
        family.check_definition()
        if known.setdefault(family.name, family) is not family:
            other = "a built-in family" if family.name in built_in else "another class"
            raise ValueError(
                f"{family.__name__} has the name {family.name!r}, and so has {other}. Give it a "
                "`name` of its own."
            )
    return known


def own_families(elements: Iterable[Element]) -> list[Family]:
    """The elements' families that are not built in."""
    built_in = known_families().values()
    return [f for f in dict.fromkeys(element.family for element in elements) if f not in built_in]


def _element(item: Any, known: dict[str, Family]) -> Element:
    if isinstance(item, Element):
        return item
    if _is_family(item):
        return Element(item)
    if isinstance(item, tuple) and _is_family(item[0]):
        item = f"{item[0].name}_{item[1]}"
    if not isinstance(item, str):
        raise ValueError(
            f"{item!r} is not a copula family. Give a name such as 'clayton_90', a subclass of "
            "BivariateCopula (the class, not an instance), or a pair (class, rotation)."
        )
    match = re.fullmatch(r"(.*?)(?:_(\d+))?(_transposed)?", item, re.DOTALL)
    assert match is not None
    name, rotation = match[1], int(match[2] or 0)
    if name not in known:
        raise UnknownFamilyError(name, sorted(known))
    if rotation not in ROTATIONS:
        raise ValueError(f"The rotation in {item!r} must be 0, 90, 180 or 270.")
    return Element(known[name], rotation, bool(match[3]) and known[name].h2 is not None)


def parse_mixture(spec: FamilySpec, families: FamilySpec = None) -> Mixture:
    """The elements of "gaussian+clayton_270", a class or a list of those, in the order written."""
    known = known_families([spec, () if families is None else families])
    elements = tuple(_element(item, known) for item in _items(spec))
    if not 1 <= len(elements) <= MAX_ELEMENTS:
        raise ValueError(f"A mixture has 1 to {MAX_ELEMENTS} elements, not {len(elements)}.")
    if len(set(elements)) < len(elements):
        raise ValueError(f"{mixture_name(elements)} repeats an element. Name each one once.")
    return elements


def parse_families(spec: FamilySpec) -> Mixture:
    """The candidates for selection. A class or a bare name includes its rotations."""
    spec = DEFAULT_FAMILIES if spec is None else spec
    known = known_families(spec)
    elements = set()
    for item in _items(spec):
        element = _element(item, known)
        family = element.family
        if item is family or item == family.name:
            sides = (False,) if family.h2 is None or family.has_mirror_images else (False, True)
            elements |= {Element(family, r, side) for r in family.rotations for side in sides}
        else:
            elements.add(element)
    if not elements - {INDEPENDENCE}:
        raise OptionError("{families} must name a dependent family, such as 'gaussian'.")
    return canonical(elements)
