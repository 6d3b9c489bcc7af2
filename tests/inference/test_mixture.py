import numpy as np
import pytest
import torch

from pyrocopula.covariates import infer_basis
from pyrocopula.data import Data
from pyrocopula.gp.elements import parse_mixture
from pyrocopula.gp.mixture import latent_names, mixture_copula
from pyrocopula.gp.prior import Prior
from pyrocopula.gp.sticks import stick_latents, stick_weights
from pyrocopula.inference.design import Design
from pyrocopula.inference.mixture import PairRows
from tests.distributions.examples import SkewCopula


def make_design(n):
    x = np.random.default_rng(0).beta(0.5, 2, n)
    basis = infer_basis(x)
    return Design.of(basis, Prior.on(basis), basis.encode(x))


@pytest.mark.parametrize(
    "mixture",
    [
        "gaussian",
        "student",
        "gumbel_90+frank",
        "clayton_270+independence+gaussian+bb1_180",
        "joe+skew_90_transposed",
    ],
)
def test_scores_are_the_gradient_of_the_pyro_models_density(mixture):
    elements, design = parse_mixture(mixture, [SkewCopula]), make_design(2000)
    rng = np.random.default_rng(1)
    u = rng.random((2000, 2))
    data = Data(u, u, (0, 1), design.basis, design.positions)
    likelihood, features, _ = PairRows(design, data, np.ones(2000)).of(elements)
    shape = (len(latent_names(elements)), 1, 2, 1, design.rows.shape[1])
    latents = torch.tensor(rng.normal(size=shape))
    value, scores, _ = likelihood.derivatives(features, latents.unbind())

    exact = latents.expand(-1, -1, -1, *design.rows.shape).clone().requires_grad_()
    expected = mixture_copula(elements, exact.unbind()).log_prob(torch.tensor(u[design.rows]))
    (gradient,) = torch.autograd.grad(expected.sum(), exact)
    np.testing.assert_allclose(value, expected.detach(), rtol=2e-3, atol=2e-3)
    np.testing.assert_allclose(torch.stack(list(scores)), gradient, rtol=5e-3, atol=5e-3)
    np.testing.assert_allclose(likelihood.log_density(features, latents.unbind()), value, atol=1e-5)


@pytest.mark.parametrize("n", [11, 3000, 80_000])
def test_every_row_lies_in_one_chunk_within_a_cell_of_its_position(n):
    design = make_design(n)
    place, chunk = np.nonzero(design.rows >= 0)
    rows = design.rows[place, chunk]
    assert np.abs(design.centres[chunk] - design.positions[rows]).max() <= 1 / 127
    assert sorted(rows) == list(range(n))


@pytest.mark.parametrize("count", [2, 3, 6])
def test_sticks_at_zero_give_equal_weights(count):
    weights = stick_weights(list(torch.zeros(count - 1, dtype=torch.float64)))
    np.testing.assert_allclose(weights, 1 / count)


def test_stick_latents_invert_the_weights():
    weights = np.random.default_rng(0).dirichlet([2] * 4, 30).T
    latents = torch.tensor(stick_latents(weights))
    np.testing.assert_allclose(stick_weights(list(latents)).T, weights, atol=1e-9)
