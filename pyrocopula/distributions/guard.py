"""Keep a user's wrong or changed family out of fits and saved models."""

from functools import lru_cache

import numpy as np
import torch

from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.laws import Laws
from pyrocopula.errors import ModelFileError
from pyrocopula.isolation import single_threaded

# Not 0, where a sound formula may divide 0 by 0.
_MODERATE = (0.3, 2.0, -2.0)
_SLACK = 0.005


@lru_cache(maxsize=256)
def guard(family: type[BivariateCopula]) -> None:
    """Refuse a family whose formulas are plainly wrong at moderate parameters."""
    try:
        with single_threaded():
            laws = Laws(family, _MODERATE, _SLACK)
            laws.exchangeable()
            laws.integrals()
            laws.inverses()
            laws.cdf()
    except AssertionError as error:
        raise ValueError(
            f"{error} A fit with it would be wrong. Correct the formula, and run "
            f"pyrocopula.testing.check_family({family.__name__})."
        ) from None


@lru_cache(maxsize=256)
def fingerprint(family: type[BivariateCopula]) -> np.ndarray:
    """Values of the family's links, density and h-functions, which change if a formula does."""
    with single_threaded(), torch.no_grad():
        f = torch.tensor([-3, -0.5, 0.7, 4, -12, 12], dtype=torch.float64)
        u = torch.tensor([[[0.2, 0.3]], [[0.9, 0.4]], [[0.93, 0.97]]], dtype=torch.float64)
        linked = [parameter.link(f) for parameter in family.parameters]
        copula = family(*(values[:4] for values in linked), validate_args=False)
        found = [*linked, copula.log_prob(u).exp(), copula.hfunc1(u), copula.hfunc2(u)]
        return torch.cat([values.flatten() for values in found]).numpy()


def check_fingerprint(family: type[BivariateCopula], saved: np.ndarray | None) -> None:
    found = fingerprint(family)
    if saved is None or (
        saved.shape == found.shape and np.allclose(saved, found, 1e-5, 1e-7, True)
    ):
        return
    raise ModelFileError(
        f"The model was saved with another version of the family {family.name!r}: a link or a "
        f"formula of {family.__name__} has changed. Pass the class as it was, or fit again."
    )
