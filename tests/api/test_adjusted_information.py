"""Information about x given z, where the two are correlated at 0.8 and all is jointly normal."""

import numpy as np
import pandas as pd
import pytest

import pyrocopula as pc

ROWS, NOISE = 3000, np.array([[1, 0.5], [0.5, 1]])
QUICK = {"adjust": "z", "margins": "normal", "mixture": "gaussian", "workers": 1, "grid_size": 32}


def table(slopes):
    """The rows, and I(X; Y | Z) in bits."""
    rng, slopes = np.random.default_rng(0), np.array(slopes)
    z = rng.standard_normal(ROWS)
    x = 0.8 * z + 0.6 * rng.standard_normal(ROWS)
    y = np.outer(x, slopes) + np.outer(z, [1, 2]) + rng.multivariate_normal([0, 0], NOISE, ROWS)
    bits = np.log2(1 + 0.36 * slopes @ np.linalg.solve(NOISE, slopes)) / 2
    return pd.DataFrame(y, columns=["a", "b"]).assign(x=x, z=z), bits


def test_information_and_decoding_are_given_the_adjusted_covariate():
    data, bits = table([1, -0.3])
    model = pc.fit(data, "x", **QUICK)
    found = model.mutual_information()
    # The partial correlation is 0.63, which sets the sampling error.
    error = np.hypot(0.63 / np.log(2) / np.sqrt(ROWS), found.mc_se)
    assert found.name.startswith("I(X; Y | z)") and abs(found.value - bits) < 4 * error
    with pytest.warns(pc.CopulaWarning):
        posterior = model.decode(data.drop(columns="x").assign(z=data["z"].where(data.index > 0)))
    miss = (posterior.to_numpy() @ posterior.columns - data["x"])[1:]
    assert miss.std() == pytest.approx(0.6 * 2**-bits, rel=4 / np.sqrt(2 * ROWS))
    assert posterior.iloc[0].isna().all()
    with pytest.raises(ValueError, match="needs 'z' in the data"):
        model.decode(data[["a", "b"]])


def test_columns_that_only_z_drives_say_nothing_more_of_x():
    data, _ = table([0, 0])
    assert pc.mutual_information(data, "x", **QUICK).value < 0.01
    scores = pc.cross_validate(data[:1200], "x", folds=2, **QUICK)
    assert scores.information.value < 0.01 and "I(X; Y | z)" in repr(scores)
    with pytest.raises(ValueError, match="takes one covariate"):
        pc.mutual_information(data, "x", method="ksg", **QUICK)
