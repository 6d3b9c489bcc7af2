import numpy as np
import pandas as pd
import pytest
from scipy import stats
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


def trials(count, rho, lag, seed=0):
    """A pair fitted to trials of 100 rows, which each pass along x."""
    rng, x = np.random.default_rng(seed), np.arange(100 * count) % 100 / 99
    noise = lfilter([np.sqrt(1 - lag**2)], [1, -lag], rng.standard_normal((2, count, 150)))
    u = ndtr(correlated(noise[..., 50:].reshape(2, -1), rho(x)))
    return pc.fit_pair(u, x, groups=np.arange(len(x)) // 100, families=["gaussian"])


def sine(x):
    return 0.3 + 0.3 * np.sin(2 * np.pi * x)


def test_bands_cover_a_curve_in_correlated_trials_and_its_change_is_found():
    x, pairs = np.linspace(0, 1, 50), [trials(60, sine, 0.9, seed) for seed in range(6)]
    tau = 2 / np.pi * np.arcsin(sine(x))
    covered = [(c.tau_lower <= tau) & (tau <= c.tau_upper) for c in (p.curves(x) for p in pairs)]
    # One fit's coverage has a standard deviation of 0.13.
    assert np.mean(covered) > 0.95 - 3 * 0.13 / np.sqrt(6)
    assert sum(pair.summary().p_varies[0] < 0.05 for pair in pairs) >= 4


def test_a_contrast_between_the_extremes_of_a_faint_curve_holds_its_level():
    changes = [trials(20, sine, 0.9, seed).contrast(0.25, 0.75) for seed in range(40)]
    missed = sum(not c.lower <= -2 / np.pi * np.arcsin(0.6) <= c.upper for c in changes)
    assert missed <= stats.binom.ppf(0.999, 40, 0.05)
    assert np.mean([c.upper - c.lower for c in changes]) < 0.6


def test_a_constant_keeps_an_interval_for_its_contrast_and_the_file_keeps_both(tmp_path):
    pair = trials(30, lambda x: 0.5, 0.9)
    change = pair.contrast(0.2, 0.8)
    assert change.lower < change.value < change.upper and change.upper - change.lower > 0.02
    pair.save(tmp_path / "pair.pcop")
    loaded = pc.load(tmp_path / "pair.pcop")
    assert loaded.contrast(0.2, 0.8) == change
    pd.testing.assert_frame_equal(loaded.summary(), pair.summary())
    assert loaded.provenance == {
        "rows": 3000,
        "groups": 30,
        "options": {"families": "[gaussian]"},
        "seed": 0,
        "version": pc.__version__,
    }


def test_too_few_trials_are_not_tested_for_change_and_a_warning_says_so():
    with pytest.warns(pc.CopulaWarning, match="too few to test for change"):
        pair = trials(6, sine, 0.5)
    assert np.isnan(pair.summary()["p_varies"][0])


def test_an_edge_of_a_later_tree_says_what_it_is_given(tmp_path):
    hub, *noise = np.random.default_rng(0).standard_normal((3, 500))
    u = pd.DataFrame({"hub": hub, "a": (hub + noise[0]) / 2**0.5, "b": (hub + noise[1]) / 2**0.5})
    vine = pc.fit_vine(ndtr(u), order=["hub"], families=["gaussian"])
    pair = vine.pair("a", "b")
    assert pair.given == ("hub",) == pair.summary()["given"][0] and not vine.pair("hub", "a").given
    assert "given 'hub'" in repr(pair) and "unfitted" not in repr(pair)
    pair.save(tmp_path / "pair.pcop")
    assert pc.load(tmp_path / "pair.pcop").given == ("hub",)


def test_a_verdict_of_independence_says_how_much_it_leaves_open(tmp_path):
    rng = np.random.default_rng(0)
    u, x, widths = rng.random((6400, 2)), rng.random(6400), []
    for rows in (100, 6400):
        pc.fit_pair(u[:rows], x[:rows], alpha=1e-6).save(tmp_path / "pair.pcop")
        pair = pc.load(tmp_path / "pair.pcop")
        curves, change = pair.curves([0.3, 0.7]), pair.contrast(0.3, 0.7)
        assert pair.mixture == "independence" and (curves["tau"] == 0).all()
        assert change.lower < change.value == 0 < change.upper
        assert pair.entropy(0.5, draws=40).lower < pair.entropy(0.5).value == 0
        # At least ±2 standard errors of Kendall's τ under independence.
        widths.append((curves["tau_upper"] - curves["tau_lower"]).mean())
        assert widths[-1] > 0.9 * 4 * 2 / 3 / np.sqrt(rows)
    assert widths[1] < widths[0] / 3
