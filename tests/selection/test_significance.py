import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from pyrocopula.covariates import infer_basis
from pyrocopula.groups import Groups, independent_units
from pyrocopula.selection.significance import ChangeTests, q_values

X = np.tile(np.linspace(0, 1, 50), 24)
TRIAL = np.arange(len(X)) // 50


def change_tests(grouped):
    basis, groups = infer_basis(X), Groups(TRIAL, TRIAL % 5, independent_units(TRIAL))
    return ChangeTests(basis, basis.encode(X), groups if grouped else None, 0)


@pytest.mark.parametrize("lag", [0.0, 0.9])
def test_p_values_are_uniform_for_skewed_scores_that_do_not_change(lag):
    tests, noise = change_tests(lag > 0), np.random.default_rng(0).standard_normal((250, 24, 90))
    squares = lfilter([1], [1, -lag], noise)[..., 40:].reshape(250, 1, -1) ** 2
    p_values = [tests.varies(own - own.mean(), False) for own in squares]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


def test_p_values_reach_below_what_the_flips_can_count():
    scores = np.random.default_rng(0).standard_normal(len(X)) + 0.5 * np.cos(np.pi * X)
    assert 0 < change_tests(False).varies(scores[None], False) < 1e-10


def test_q_values_are_scipys_and_skip_what_was_not_tested():
    p = np.random.default_rng(0).random(50) ** 3
    np.testing.assert_allclose(q_values(p), stats.false_discovery_control(p))
    padded = stats.false_discovery_control(np.append(p, np.ones(30)))
    np.testing.assert_allclose(q_values(np.append(p, np.nan), 80), [*padded[:50], np.nan])
