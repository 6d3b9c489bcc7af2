"""Check that a family of your own obeys the laws of a copula."""

from pyrocopula.distributions import BivariateCopula
from pyrocopula.distributions.laws import BORDER, INTERIOR, Laws

__all__ = ["check_family"]

# Values of the GP, mildest first, so that a failure is reported where it is simplest.
_LATENTS = (0.0, 2.0, -2.0, 6.0, -6.0, 50.0, -50.0)


def check_family(family: type[BivariateCopula]) -> None:
    """Check a family's formulas against each other, over the whole range of its links.

    Raises:
        AssertionError: naming the first law that fails, and the parameters and point where it does.
        TypeError: if the class lacks a formula, or is not a family.
    """
    if not (isinstance(family, type) and issubclass(family, BivariateCopula)):
        raise TypeError(f"Pass a subclass of BivariateCopula (the class itself), not {family!r}.")
    family.check_definition()
    laws = Laws(family, _LATENTS)
    laws.links()
    laws.generator()
    laws.formulas_act_on_each_entry()
    laws.finite(INTERIOR)
    laws.exchangeable()
    laws.integrals()
    laws.finite(BORDER)
    laws.gradients()
    laws.inverses()
    laws.cdf()
    laws.tau()
