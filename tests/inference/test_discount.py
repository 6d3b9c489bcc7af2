"""A discounted fit, against a regression that has a second curve for the noise."""

import numpy as np
import torch
from scipy.signal import lfilter

from pyrocopula.covariates import infer_basis
from pyrocopula.inference.discount import discounted
from pyrocopula.inference.problems import Start, fit_all
from pyrocopula.margins.left_out import left_out
from pyrocopula.margins.location_scale import LocationScale
from pyrocopula.margins.trend import Curves, Trend
from pyrocopula.timeline import Timeline


def regression(y, x):
    """With noise of variance 1 and held hyperparameters, whose posterior has a closed form."""
    basis = infer_basis(x, grid_size=20)
    trend = Trend(basis, basis.encode(x), Timeline.of(y[:, None], None), False, "cpu")
    curves = Curves(trend, LocationScale(1, 0.0), [y, y], np.ones(len(y), dtype=bool))
    (fit,) = fit_all([curves.pose(trend.design, Start(np.zeros((1, 20)), is_held=True))])
    prior = fit.system.bases[0][0].numpy()
    return fit, trend, prior.T @ prior, basis.stencil(trend.positions).matrix().toarray()


def test_it_is_generalised_least_squares():
    x, rng = np.arange(1000) % 20.0, np.random.default_rng(0)
    y = np.sin(x / 3) + lfilter([0.6], [1, -0.8], rng.standard_normal(1000))
    fit, trend, prior, rows = regression(y, x)
    sizes = trend.effects.of_curves(fit.scores()[0])
    functions = np.linalg.qr(rows @ trend.effects.on_grid(trend.basis).T)[0]
    excess = np.append(0, sizes.smooth[1:] - sizes.rough)
    noise = sizes.rough * np.eye(1000) + functions * excess @ functions.T
    gain = np.linalg.solve(rows @ prior @ rows.T + noise, rows @ prior).T
    found = discounted(fit, trend.effects).state
    assert excess.max() > 2
    np.testing.assert_allclose(found.mean[0, 0], gain @ y, atol=2e-3)
    variance = (prior - gain @ rows @ prior).diagonal()
    np.testing.assert_allclose(found.guide.covariance[0, 0], variance, rtol=0.01)


def test_a_row_is_left_out_as_a_refit_would_leave_it():
    x, rng = np.arange(60) % 20.0, np.random.default_rng(0)
    fit, _, prior, rows = regression(y := np.sin(x / 3) + rng.standard_normal(60), x)
    inverse = np.linalg.inv(rows @ prior @ rows.T + np.eye(60))
    mean, variance, _ = map(torch.Tensor.numpy, left_out(fit))
    np.testing.assert_allclose(mean[0], y - inverse @ y / inverse.diagonal(), atol=2e-3)
    np.testing.assert_allclose(variance[0], 1 / inverse.diagonal() - 1, rtol=2e-3)
