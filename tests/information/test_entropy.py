import numpy as np
import pytest
import torch

from pyrocopula.distributions import (
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    MixtureCopula,
    VineCopula,
)
from pyrocopula.information.edge_entropy import VineEntropy
from pyrocopula.information.integration import Integration


def batch(*values):
    return torch.tensor(values, dtype=torch.float64)


def entropy(edges, mass=None, tolerance=1e-3, seed=0):
    (count,) = next(iter(edges.values())).batch_shape
    return VineEntropy(
        edges.__getitem__, list(edges), count, mass, how=Integration(tolerance, seed)
    )


def test_gaussian_entropy_is_half_the_log_determinant():
    rho = np.linspace(-0.999, 0.999, 300)
    result = entropy({(0, 1): GaussianCopula(batch(*rho))}, tolerance=1e-5)
    assert result.error.max() <= 1e-5
    assert (np.abs(result.value - np.log2(1 - rho**2) / 2) <= 5 * result.error).all()


@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
def test_clayton_entropy_has_its_closed_form_at_every_rotation(rotation):
    theta = np.array([0.1, 2.0, 30.0])
    result = entropy({(0, 1): ClaytonCopula(batch(*theta), rotation=rotation)}, tolerance=1e-5)
    truth = (theta / (1 + theta) - np.log1p(theta)) / np.log(2)
    np.testing.assert_allclose(result.value, truth, atol=5e-5)


def test_two_gaussian_edges_on_one_root():
    edges = {(0, 1): GaussianCopula(batch(0.6)), (0, 2): GaussianCopula(batch(0.5))}
    nats = entropy(edges, tolerance=1e-7).value * np.log(2)
    assert nats == pytest.approx(-0.366985, abs=1e-6)


def mixed_edges(strength=1.0):
    mixture = [GumbelCopula(batch(3.0 * strength), rotation=90), GaussianCopula(batch(0.9))]
    return {
        (0, 1): MixtureCopula(mixture, [0.3, 0.7]),
        (0, 2): ClaytonCopula(batch(2.0 * strength), rotation=270),
        (1, 2): FrankCopula(batch(-6.0 * strength)),
        (2, 3): MixtureCopula(mixture, [0.8, 0.2]),
    }


def test_the_sum_over_edges_is_the_entropy_of_the_whole_vine():
    edges = mixed_edges()
    vine = VineCopula([0, 1, 2, 3], edges)
    p = torch.from_numpy(np.random.default_rng(0).random((40_000, 1, 4)))
    surprise = -vine.log_prob(vine.inverse_rosenblatt(p)).numpy() / np.log(2)
    assert abs(entropy(edges).value - surprise.mean()) < 4 * surprise.std() / 200


def test_an_average_is_weighted_by_mass():
    rho, mass = np.array([0.0, 0.5, 0.99]), np.array([0.6, 0.3, 0.1])
    result = entropy({(0, 1): GaussianCopula(batch(*rho))}, mass)
    assert abs(result.value - mass @ np.log2(1 - rho**2) / 2) < 4 * result.error


def test_the_error_is_the_spread_over_seeds():
    runs = [entropy(mixed_edges(), tolerance=0.004, seed=seed) for seed in range(100)]
    ratio = np.std([run.value for run in runs]) / np.mean([run.error for run in runs])
    assert 1 / 1.5 < ratio < 1.5


def test_a_nearby_vine_gets_its_own_entropy():
    base, other = entropy(mixed_edges(), tolerance=0.004), mixed_edges(1.05)
    change = entropy(other, tolerance=1e-5).value - entropy(mixed_edges(), tolerance=1e-5).value
    measured = np.array([base.nearby(other.__getitem__, index) for index in range(16)])
    assert change < -0.1
    np.testing.assert_allclose(measured - base.value, change[0], rtol=0.05)
