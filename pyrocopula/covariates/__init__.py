"""The kinds of x: their grids, their bins and their distribution p(x)."""

from pyrocopula.covariates.basis import Basis
from pyrocopula.covariates.build import basis_from_state, basis_of_range, infer_basis, missing_x
from pyrocopula.covariates.stencil import Stencil

__all__ = ["Basis", "Stencil", "basis_from_state", "basis_of_range", "infer_basis", "missing_x"]
