import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import ndtr

import pyrocopula as pc


def correlated(noise, rho):
    return np.column_stack([noise[0], rho * noise[0] + np.sqrt(1 - rho**2) * noise[1]])


def test_trials_that_cycle_through_stimuli_are_found_under_any_labels():
    trial = np.arange(1000) // 20
    rho = np.array([0.7, -0.7, 0.7, -0.7, 0.7])
    u = ndtr(correlated(np.random.default_rng(0).standard_normal((2, 1000)), rho[trial % 5]))
    x, options = np.array(list("abcde"))[trial % 5], {"families": ["gaussian"]}
    pair = pc.fit_pair(u, x, groups=trial, **options)
    error = (1 - 0.7**2) / np.sqrt(200)
    assert pair.curves()["gaussian.rho"].to_numpy() == pytest.approx(rho, abs=4 * error)
    other = pc.fit_pair(u, x, groups=[f"t{t * 7 % 50}" for t in trial], **options)
    pd.testing.assert_frame_equal(other.summary(), pair.summary())


@pytest.mark.parametrize("seed", range(4))
def test_a_slow_series_along_its_time_has_a_constant_edge(seed):
    noise = np.random.default_rng(seed).standard_normal((2, 3200))
    series = lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], noise)[:, 200:]
    pair = pc.fit_pair(ndtr(correlated(series, 0.6)), np.arange(3000.0), blocks=20)
    tau = pair.curves()["tau"]
    # 3,000 such rows are worth 150, and τ's standard error is then 0.045.
    assert tau.mean() == pytest.approx(2 / np.pi * np.arcsin(0.6), abs=0.18)
    assert np.ptp(tau) < 0.05
