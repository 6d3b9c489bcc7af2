import numpy as np
import pytest
import torch

from pyrocopula.covariates import infer_basis
from pyrocopula.gp.elements import parse_mixture
from pyrocopula.gp.mixture import latent_names, mixture_copula
from pyrocopula.gp.sticks import mean_weights, stick_latents, stick_weights
from pyrocopula.inference.mixture import log_density, log_density_and_scores
from pyrocopula.inference.rows import Rows
from tests.distributions.examples import SkewCopula


def make_rows(n, seed=0):
    rng = np.random.default_rng(seed)
    u, x = rng.random((n, 2)), rng.beta(0.5, 2, n)
    basis = infer_basis(x)
    return Rows(u, basis.encode(x), basis)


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
    elements, rows = parse_mixture(mixture, [SkewCopula]), make_rows(2000)
    (block,) = rows.blocks
    shape = (len(latent_names(elements)), 2, 1, len(rows.sizes))
    latents = rows.tensor(np.random.default_rng(1).normal(size=shape))
    value, scores = log_density_and_scores(elements, block, latents)

    exact = latents.double().expand(-1, -1, *block.mask.shape).clone().requires_grad_()
    expected = mixture_copula(elements, exact.unbind()).log_prob(
        torch.tensor(rows.values[block.rows])
    )
    (gradient,) = torch.autograd.grad((expected * block.mask).sum(), exact)
    real = block.mask.bool()
    np.testing.assert_allclose(value[:, real], expected.detach()[:, real], rtol=2e-3, atol=2e-3)
    np.testing.assert_allclose(scores, gradient, rtol=5e-3, atol=5e-3)
    np.testing.assert_allclose(log_density(elements, block, latents), value, atol=1e-5)


@pytest.mark.parametrize("n", [11, 3000, 80_000])
def test_every_row_lies_in_one_chunk_within_a_cell_of_its_position(n):
    rows = make_rows(n)
    seen = []
    for block in rows.blocks:
        place, chunk = np.nonzero(block.rows >= 0)
        seen.append(block.rows[place, chunk])
        offset = rows.positions[block.chunks][chunk] - rows.row_positions[seen[-1]]
        assert np.abs(offset).max() <= 1 / 127
    assert sorted(np.concatenate(seen)) == list(range(n))


@pytest.mark.parametrize("count", [2, 3, 6])
def test_sticks_at_zero_give_equal_weights(count):
    weights = stick_weights(list(torch.zeros(count - 1, dtype=torch.float64)))
    np.testing.assert_allclose(weights, 1 / count)


def test_stick_latents_invert_the_weights():
    weights = np.random.default_rng(0).dirichlet([2] * 4, 30).T
    latents = torch.tensor(stick_latents(weights))
    np.testing.assert_allclose(stick_weights(list(latents)).T, weights, atol=1e-9)


def test_mean_weights_are_the_average_over_draws():
    mean, variance = np.array([[1.0], [-2.0]]), np.array([[4.0], [1.0]])
    draws = np.random.default_rng(0).normal(mean, variance**0.5, (2, 40_000))
    weights = stick_weights(list(torch.tensor(draws))).numpy()
    error = weights.std(0) / 200
    assert (np.abs(weights.mean(0) - mean_weights(mean, variance)[:, 0]) < 4 * error).all()
