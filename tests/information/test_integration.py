import numpy as np
import pytest
from scipy.special import ndtri

from pyrocopula import CopulaWarning
from pyrocopula.information.integration import (
    MAX_POINTS,
    Integration,
    integrate,
)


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
