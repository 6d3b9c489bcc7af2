import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.special import digamma
from sklearn.feature_selection import mutual_info_regression

from pyrocopula.information.baselines import bi_ksg, ksg, neighbour_entropy, spread_ranks
from pyrocopula.information.mine import mine

TRUTH = -np.log2(1 - 0.75**2) / 2


def correlated(rows, seed=0, rho=0.75):
    x, noise = np.random.default_rng(seed).standard_normal((2, rows, 1))
    return x, rho * x + np.sqrt(1 - rho**2) * noise


def test_ksg_is_scikit_learns():
    x, y = (column / column.std() for column in correlated(2000))
    theirs = mutual_info_regression(x, y[:, 0], n_neighbors=5, random_state=0)[0] / np.log(2)
    assert ksg(x, y, 5) == pytest.approx(theirs, abs=1e-6)


def test_bi_ksg_is_its_formula_by_brute_force():
    x, y = np.split(np.random.default_rng(0).random((200, 3)), [1], axis=1)
    across, along = cdist(x, x), cdist(y, y)
    radius = np.sort(np.hypot(across, along), axis=1)[:, [4]]
    counts = [np.log((part <= radius).sum(axis=1) - 1).mean() for part in (across, along)]
    nats = digamma(4) + np.log(200) + np.log(2 * np.pi / (4 / 3 * np.pi)) - sum(counts)
    assert bi_ksg(x, y, 4) == pytest.approx(nats / np.log(2))


@pytest.mark.parametrize("estimator", [ksg, bi_ksg])
def test_neighbours_recover_the_information_of_a_normal_pair(estimator):
    values = [estimator(*correlated(2000, seed), 5) for seed in range(10)]
    assert abs(np.mean(values) - TRUTH) < 0.01 + 4 * np.std(values, ddof=1) / np.sqrt(10)


def test_neighbour_entropy_recovers_a_normals():
    points = np.random.default_rng(0).standard_normal((10, 2000, 2)) * [1, 2]
    values = [neighbour_entropy(y, 5) for y in points]
    truth = np.log2(2 * np.pi * np.e * 2)
    assert abs(np.mean(values) - truth) < 0.03 + 4 * np.std(values, ddof=1) / np.sqrt(10)


def test_spread_ranks_keep_order_and_break_ties_at_random():
    values = np.repeat([[3.0, 3.0], [-1.0, -1.0]], 500, axis=0)
    ranks = spread_ranks(values, np.random.default_rng(0))
    assert ranks[:500].min() > 0.5 > ranks[500:].max()
    assert abs(np.corrcoef(ranks[:500].T)[0, 1]) < 4 / np.sqrt(500)


@pytest.mark.parametrize(("rho", "truth"), [(0.75, TRUTH), (0.0, 0.0)])
def test_mine_recovers_a_normal_pair_and_leaves_torch_alone(rho, truth):
    state = torch.get_rng_state()
    with torch.no_grad():
        value, error = mine(
            *correlated(8000, rho=rho), np.arange(8000), hidden=32, rng=np.random.default_rng(0)
        )
    assert -0.02 - 4 * error < value - truth < 4 * error < 0.2
    assert torch.equal(state, torch.get_rng_state())
