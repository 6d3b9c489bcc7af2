import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from pyrocopula.covariates import infer_basis
from pyrocopula.selection.significance import ChangeTests, Scores, q_values
from pyrocopula.timeline import Timeline

X = np.tile(np.linspace(0, 1, 50), 24)
TRIAL = np.arange(len(X)) // 50


def p_varies(scores, groups=None, effect=1.0):
    basis, seen = infer_basis(X), np.ones(len(X), dtype=bool)
    tests = ChangeTests(basis, basis.encode(X), Timeline(np.arange(len(X)), groups))
    return [tests.varies(Scores(own[None] - own.mean(), seen, False, effect)) for own in scores]


@pytest.mark.parametrize(("lag", "groups"), [(0.0, None), (0.9, TRIAL), (0.9, None)])
def test_p_values_are_uniform_for_skewed_scores_that_do_not_change(lag, groups):
    noise = np.random.default_rng(0).standard_normal((250, len(X) + 40))
    squares, effect = lfilter([1], [1, -lag], noise)[:, 40:] ** 2, (1 + lag**2) / (1 - lag**2)
    assert stats.kstest(p_varies(squares, groups, effect), "uniform").pvalue > 0.001


def test_p_values_reach_below_what_the_flips_can_count():
    scores = np.random.default_rng(0).standard_normal(len(X)) + 0.5 * np.cos(np.pi * X)
    assert 0 < p_varies([scores])[0] < 1e-10


def test_q_values_are_scipys_and_skip_what_was_not_tested():
    p = np.random.default_rng(0).random(50) ** 3
    np.testing.assert_allclose(q_values(p), stats.false_discovery_control(p))
    padded = stats.false_discovery_control(np.append(p, np.ones(30)))
    np.testing.assert_allclose(q_values(np.append(p, np.nan), 80), [*padded[:50], np.nan])
