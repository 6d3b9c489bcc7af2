import arviz as az
import numpy as np
import pytest
import torch

from pyrocopula.diagnostics.waic import pointwise_waic

KNOWN = np.array([[-1, -2], [-1.2, -2.5], [-0.8, -1.7], [-1.1, -3]])


def elpd(log_likelihood):
    return -float(pointwise_waic(torch.tensor(log_likelihood)).sum())


def test_waic_has_its_known_value():
    assert elpd(KNOWN) == pytest.approx(-3.465772364, abs=1e-9)
    assert -elpd(KNOWN) / 2 == pytest.approx(1.732886182, abs=1e-9)


@pytest.mark.skipif(not hasattr(az, "waic"), reason="ArviZ 1.x has no waic")
@pytest.mark.filterwarnings("ignore:For one or more samples")
@pytest.mark.parametrize(("centre", "spread"), [(0, 0.1), (-900, 1), (800, 5)])
def test_the_formula_equals_arvizs(centre, spread):
    logs = np.random.default_rng(0).normal(centre, spread, (2, 30, 7))
    expected = az.waic(az.from_dict(log_likelihood={"u": logs})).elpd_waic
    assert elpd(logs.reshape(60, 7)) == pytest.approx(expected, rel=1e-12)
