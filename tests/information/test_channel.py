"""Equation 4 on subsets of x, against the sum over all of it."""

import numpy as np
import pytest
from scipy.special import ndtri, rel_entr, softmax
from scipy.stats import norm

from pyrocopula.covariates import infer_basis
from pyrocopula.information.channel import Channel
from pyrocopula.information.integration import Integration


class Shifted:
    """y is a standard normal plus a mean for each label of x, which occurs `counts` times."""

    def __init__(self, means, counts):
        basis = infer_basis(np.array([f"{k:03}" for k in range(len(means))]).repeat(counts))
        self.means, self.basis, self.densities = np.asarray(means), basis, 0

    def mean(self, positions):
        return self.means[np.searchsorted(self.basis.support[:, 0], positions[:, 0])]

    def log_prob(self, y, positions):
        found = -0.5 * (y[..., 0] - self.mean(positions)) ** 2
        self.densities += found.size
        return found

    def draw(self, p, positions):
        return ndtri(p) + self.mean(positions)[:, None]

    def information(self, tolerance=0.01, seed=0):
        how = Integration(tolerance, seed)
        return Channel(self.basis).information(self.draw, self.log_prob, 1, how)

    def exact(self):
        y, step = np.linspace(self.means.min() - 8, self.means.max() + 8, 4000, retstep=True)
        joint = norm.pdf(y[:, None], self.means) * self.basis.mass
        apart = joint.sum(1, keepdims=True) * self.basis.mass
        return step * rel_entr(joint, apart).sum() / np.log(2)


CELLS = np.arange(101)
TUNINGS = {
    "broad": CELLS / 25,
    "sharper than a subset": CELLS / 3,
    "in step with the subsets": 2.0 * (CELLS % 5),
    "one narrow field": 5.0 * (CELLS == 40),
}


def test_information_is_weighted_by_the_distribution_of_x():
    model = Shifted([0.0, 1.0, 3.0], [70, 20, 10])
    value, error = model.information(3e-4)
    assert abs(value - model.exact()) < 4 * error <= 0.0012


@pytest.mark.parametrize("tuning", TUNINGS)
def test_subsets_leave_no_bias_and_their_noise_is_in_the_error(tuning):
    model = Shifted(TUNINGS[tuning], 2 + CELLS // 10)
    values, errors = np.array([model.information(seed=seed) for seed in range(40)]).T
    assert abs(values.mean() - model.exact()) < 4 * values.std() / np.sqrt(40)
    assert 1 / 1.5 < values.std() / np.sqrt(np.mean(errors**2)) < 1.5


def test_subsets_spare_most_densities_of_a_broad_posterior():
    model, points = Shifted(TUNINGS["broad"], 2), []
    draw = model.draw
    model.draw = lambda p, positions: points.append(len(p)) or draw(p, positions)
    model.information()
    assert model.densities < sum(points) * len(CELLS) / 4


def test_a_y_that_names_x_carries_all_of_its_entropy():
    basis = infer_basis(np.array([f"{k:02}" for k in range(64)]).repeat(2))
    value, _ = Channel(basis).information(
        lambda p, at: at,
        lambda y, at: np.where(y[..., 0] == at[:, 0], 0.0, -np.inf),
        1,
        Integration(0.01),
    )
    assert value == pytest.approx(6)


def test_beliefs_among_some_cells_are_the_whole_ones_given_those_cells():
    model = Shifted(TUNINGS["broad"], 2 + CELLS // 10)
    y, at, cells = np.array([[0.3], [2.0]]), model.basis.support[:2], np.array([[1, 70], [50, 99]])
    posterior, _ = Channel(model.basis).beliefs(model.log_prob, y, at, cells)
    logs = norm.logpdf(y, model.means[cells]) + np.log(model.basis.mass[cells])
    np.testing.assert_allclose(posterior, softmax(logs, axis=1))
