import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pyrocopula as pc

QUICK = {"margins": "normal", "mixture": "gaussian", "workers": 1, "folds": 3}


def two_stimuli(shift, covariance, decoder=None):
    """Bits about a fair coin that moves a normal by `shift`, for a decoder with this covariance."""
    weights = np.linalg.solve(covariance if decoder is None else decoder, shift)
    z, mass = np.polynomial.hermite_e.hermegauss(80)
    odds = weights @ shift / 2 + z * np.sqrt(weights @ covariance @ weights)
    return 1 - mass @ logsumexp([0 * odds, -odds], axis=0) / mass.sum() / np.log(2)


@pytest.mark.parametrize("shift", [(1.5, 1.5), (1.0, -0.3)])
def test_both_effects_of_correlation_match_their_closed_forms(shift):
    # Like tuning loses by correlation, yet its best decoder ignores it. Unlike tuning gains.
    rng, shift, covariance = (
        np.random.default_rng(0),
        np.array(shift),
        np.array([[1, 0.8], [0.8, 1]]),
    )
    side = np.arange(4000) // 20 % 2
    y = side[:, None] * shift + rng.multivariate_normal([0, 0], covariance, 4000)
    scores = pc.cross_validate(y, np.array(["a", "b"])[side], groups=np.arange(4000) // 20, **QUICK)
    whole = two_stimuli(shift, covariance)
    truths = {
        "log_density": -np.log(1 - 0.8**2) / 2,
        "ΔI_shuffled": whole - two_stimuli(shift, np.eye(2)),
        "ΔI_diag": whole - two_stimuli(shift, covariance, np.eye(2)),
    }
    table = scores.summary()
    for name, truth in truths.items():
        assert table["se"][name] < 0.02
        assert table["difference"][name] == pytest.approx(truth, abs=0.003 + 4 * table["se"][name])
    assert scores.delta_i_shuffled.value == pytest.approx(table["difference"]["ΔI_shuffled"])
    assert scores.information.value == pytest.approx(whole, abs=4 * scores.information.se)
    wrong = stats.norm.cdf(-np.sqrt(shift @ np.linalg.solve(covariance, shift)) / 2)
    error = table.loc["decoding_error"]
    assert error["model"] == pytest.approx(wrong, abs=4 * error["model_se"])


def test_predictions_go_round_the_circle_and_keep_every_row():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 360, 900)
    y = np.column_stack([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    data = pd.DataFrame(y + rng.normal(0, 0.2, y.shape), np.arange(900) // 2, ["east", "north"])
    data["angle"] = np.where(np.arange(900) == 7, np.nan, angle)
    with pytest.warns(pc.CopulaWarning, match="no"):
        scores = pc.cross_validate(data, "angle", period=360, **QUICK)
    found = scores.predictions
    assert found.index.equals(data.index)
    assert np.flatnonzero(found["predicted"].isna()).tolist() == [7]
    miss = np.abs(found["predicted"] - data["angle"])
    np.testing.assert_allclose(found["error"], np.minimum(miss, 360 - miss), atol=1e-6)
    # Noise of 0.2 radians across the ring, whose mean size is √(2/π) of that.
    assert found["error"].mean() == pytest.approx(np.degrees(0.2) * 0.8, abs=1.2)
    effect = scores.delta_i_shuffled
    assert abs(effect.value) < 4 * effect.se
    assert 0 < effect.mc_se < effect.se


def test_with_no_x_only_the_density_is_scored():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 600)
    table = pc.cross_validate(y, **QUICK).summary()
    assert table.index.tolist() == ["log_density"]
    row = table.iloc[0]
    assert row["independent"] == pytest.approx(
        -np.log(2 * np.pi * np.e), abs=4 * row["independent_se"]
    )


def test_folds_span_the_labels_of_by_and_each_covariate_is_decoded():
    rng, (trial, place) = np.random.default_rng(0), np.divmod(np.arange(400), 10)
    data = pd.DataFrame({"place": place, "odor": np.where(trial % 2, "a", "b")})
    data["y"] = place + 20 * (trial % 2) + rng.standard_normal(400)
    options = {"groups": trial, "grid_size": 10, "folds": 2, "margins": "kernel"}
    scores = pc.cross_validate(data, "s(place, by=odor)", **options)
    found = scores.predictions
    assert (pd.crosstab(found["fold"], data["odor"]) == 100).all(axis=None)
    assert (found["predicted_odor"] == data["odor"]).all()
    # A standard normal, rounded, is 0.76 from 0 on average; and less at the two ends.
    assert scores.summary()["model"]["decoding_error_place"] == pytest.approx(0.67, abs=0.15)
