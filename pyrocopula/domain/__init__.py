"""The space of x: its grid, its bins and its distribution p(x)."""

from pyrocopula.domain.base import Domain, Point
from pyrocopula.domain.build import domain_from_state, infer_domain, missing_x
from pyrocopula.domain.continuous import Circle, Line, Plane
from pyrocopula.domain.labels import Labels

__all__ = [
    "Circle",
    "Domain",
    "Labels",
    "Line",
    "Plane",
    "Point",
    "domain_from_state",
    "infer_domain",
    "missing_x",
]
