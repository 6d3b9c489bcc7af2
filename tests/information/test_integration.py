import numpy as np
import pytest
from scipy import integrate as quadrature
from scipy.special import ndtri
from scipy.stats import norm

from pyrocopula import CopulaWarning
from pyrocopula.information.integration import (
    MAX_POINTS,
    Integration,
    integrate,
)
from pyrocopula.information.mutual import integrated_information


def squared_norm(points):
    return (ndtri(points) ** 2).sum(axis=1)


@pytest.mark.parametrize("tolerance", [0.03, 0.001])
def test_the_tolerance_bounds_the_error(tolerance):
    value, error = integrate(squared_norm, 5, how=Integration(tolerance, 0))
    assert 0 < error <= tolerance
    assert abs(value - 5) < 4 * error


def test_the_error_is_the_spread_over_seeds():
    runs = np.array(
        [integrate(squared_norm, 5, how=Integration(0.02, seed)) for seed in range(100)]
    )
    assert 1 / 1.5 < runs[:, 0].std() / runs[:, 1].mean() < 1.5


def test_chunks_are_bounded_and_do_not_change_the_result():
    sizes = []

    def watched(points):
        sizes.append(len(points))
        return squared_norm(points)

    small = integrate(watched, 3, how=Integration(0.005, 1), rows=100)
    large = integrate(squared_norm, 3, how=Integration(0.005, 1))
    assert max(sizes) <= 100 < sum(sizes)
    np.testing.assert_allclose(small, large, rtol=1e-9)


def test_an_unreachable_tolerance_ends_with_a_warning():
    sizes = []

    def watched(points):
        sizes.append(len(points))
        return squared_norm(points)

    _, error = integrate(watched, 1, how=Integration(1e-12, 0))
    assert sum(sizes) == MAX_POINTS
    with pytest.warns(CopulaWarning, match="above tolerance=1e-12"):
        Integration(1e-12).warn_if_unmet(error)


@pytest.mark.parametrize("tolerance", [0, -1, np.nan, np.inf, "0.1", None])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(ValueError, match="tolerance must be a positive number"):
        Integration(tolerance)


def test_information_is_weighted_by_the_distribution_of_x():
    means, mass = np.array([0.0, 1.0, 3.0]), np.array([0.7, 0.2, 0.1])

    def surprise(y):
        density = norm.pdf(y, means) @ mass
        return -density * np.log2(density)

    truth = quadrature.quad(surprise, -9, 12)[0] - norm.entropy() / np.log(2)
    value, error = integrated_information(
        lambda p, cells: ndtri(p) + means[cells, None],
        lambda y: norm.logpdf(y, means),
        mass,
        1,
        how=Integration(3e-4, 0),
    )
    assert abs(value - truth) < 4 * error <= 0.0012


def test_a_y_that_names_x_carries_all_of_its_entropy():
    value, _ = integrated_information(
        lambda p, cells: cells[:, None],
        lambda y: np.where(y == np.arange(4), 0.0, -np.inf),
        np.full(4, 0.25),
        1,
        how=Integration(0.01, 0),
    )
    assert value == pytest.approx(2)
