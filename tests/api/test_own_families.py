"""A family that a user names gets a fair trial, and what it leaves out is derived."""

import numpy as np
import pytest
import torch
from scipy import stats

import pyrocopula as pc
from pyrocopula.distributions import BivariateCopula, ClaytonCopula, Parameter
from pyrocopula.distributions.derived import partial_derivative
from pyrocopula.testing import check_family


class KhoudrajiCopula(BivariateCopula):
    """u^(1−a) v^(1−b) Clayton(u^a, v^b), from its density and its CDF alone."""

    parameters = (
        Parameter.between("theta", 0.05, 15, start=2),
        Parameter.between("a", 0.05, 1),
        Parameter.between("b", 0.05, 1),
    )
    rotations = (0, 180)

    @staticmethod
    def joint_cdf(u, v, theta, a, b):
        return (
            u ** (1 - a)
            * v ** (1 - b)
            * (u ** (-a * theta) + v ** (-b * theta) - 1) ** (-1 / theta)
        )

    @staticmethod
    def log_density(u, v, theta, a, b):
        s, t = u ** (-a * theta), v ** (-b * theta)
        total = s + t - 1
        left, right = 1 - a + a * s / total, 1 - b + b * t / total
        inner = left * right + a * b * theta * (s / total) * (t / total)
        return inner.log() - a * u.log() - b * v.log() - total.log() / theta


class BB7Copula(BivariateCopula):
    """As textbooks write it, which loses all digits near (1, 1)."""

    parameters = (Parameter.between("theta", 1, 6), Parameter.between("delta", 0.1, 5))

    @staticmethod
    def joint_cdf(u, v, theta, delta):
        total = (1 - (1 - u) ** theta) ** -delta + (1 - (1 - v) ** theta) ** -delta - 1
        return 1 - (1 - total ** (-1 / delta)) ** (1 / theta)

    @staticmethod
    def log_density(u, v, theta, delta):
        return partial_derivative(partial_derivative(BB7Copula.joint_cdf, 0), 1)(
            u, v, theta, delta
        ).log()


class ClaytonByCDFCopula(BivariateCopula):
    parameters = (Parameter.between("theta", 0.1, 10),)
    joint_cdf = staticmethod(lambda u, v, theta: (u**-theta + v**-theta - 1) ** (-1 / theta))

    @staticmethod
    def log_density(u, v, theta):
        total = u**-theta + v**-theta - 1
        return (1 + theta).log() - (1 + theta) * (u * v).log() - (2 + 1 / theta) * total.log()


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_h_functions_are_derived_from_the_cdf(mode):
    u = torch.from_numpy(np.random.default_rng(0).random((20, 2)))
    with mode():
        own, known = ClaytonByCDFCopula(2.0, rotation=90), ClaytonCopula(2.0, rotation=90)
        assert own.hfunc1(u).allclose(known.hfunc1(u)) and own.hfunc2(u).allclose(known.hfunc2(u))
    assert ClaytonByCDFCopula.h2 is None


def test_derived_h_functions_have_gradients_and_keep_the_laws():
    u, theta = torch.tensor([0.3, 0.6]).double(), torch.tensor(2.0).double().requires_grad_()
    own, known = (
        torch.autograd.grad(f(theta).hfunc1(u), theta)[0]
        for f in (ClaytonByCDFCopula, ClaytonCopula)
    )
    assert own.item() == pytest.approx(known.item())
    check_family(ClaytonByCDFCopula)


@pytest.mark.parametrize("theta", [1.2, 2.0, 3.0, 5.0])
def test_tails_survive_a_textbook_formula(theta):
    copula = BB7Copula(theta, 1.5)
    assert copula.tail_upper.item() == pytest.approx(2 - 2 ** (1 / theta), abs=0.005)
    assert copula.tail_lower.item() == pytest.approx(2 ** (-1 / 1.5), abs=0.005)


@pytest.mark.parametrize("seed", range(4))
def test_a_named_family_is_fitted_and_wins_on_its_own_data(seed):
    truth = KhoudrajiCopula(6.0, 0.5, 0.9)
    u = truth.inverse_rosenblatt(torch.from_numpy(np.random.default_rng(seed).random((1000, 2))))
    pair = pc.fit_pair(u, families=["gaussian", "frank", "clayton", "gumbel", KhoudrajiCopula])
    # The fit has the truth's likelihood on its own rows, plus a χ² over two.
    assert "khoudraji" in pair.summary()["mixture"].item()
    assert pair.log_prob(u).sum() > truth.log_prob(u).sum().item() - 3


def test_a_margin_that_scipy_cannot_give_on_a_line_is_refused():
    y = np.random.default_rng(0).uniform(-1, 1, 50)
    with pytest.raises(ValueError, match="vonmises_line"):
        pc.fit_margin(y, method=stats.vonmises(2.0))
    other = stats.levy_stable(1.5, 0.8)
    other.parameterization = "S0"
    with pytest.raises(ValueError, match="default parametrisation"):
        pc.fit_margin(y, method=other)
    assert pc.fit_margin(y, method=stats.vonmises_line(2.0)).cdf([0.0]) == pytest.approx(0.5)


@pytest.mark.parametrize("noise", [0.1, 1e-3])
def test_a_normal_margin_follows_a_steep_line(noise):
    rng = np.random.default_rng(0)
    x = rng.random(500)
    margin = pc.fit_margin(10 * x + noise * rng.standard_normal(500), x, method="normal")
    low, high = margin.icdf(stats.norm.cdf([-1, 1]), 0.5)
    assert (low, high) == pytest.approx((5 - noise, 5 + noise), abs=0.5 * noise)
