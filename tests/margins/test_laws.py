"""Laws that every margin obeys, whatever it was fitted on."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import pyrocopula as pc

pytestmark = pytest.mark.filterwarnings("ignore::pyrocopula.CopulaWarning", "error::RuntimeWarning")

numbers = st.floats(-1e100, 1e100) | st.integers(-3, 12).map(float)
SHAPES = {
    "normal": lambda z: z,
    "skewed": lambda z: np.exp(3 * z),
    "two modes": lambda z: z + 50 * (z > 0.5),
    "zeros": lambda z: np.maximum(z - 0.8, 0),
    "clipped": lambda z: z.clip(-1, 1),
    "inner mass": lambda z: np.where(np.abs(z) < 0.4, 0, z),
    "counts": lambda z: np.floor(np.exp(z)),
    "large counts": lambda z: np.floor(100 * np.exp(z)),
    "signed whole": lambda z: np.round(2 * z),
    "binary": lambda z: 1.0 * (z > 0.3),
    "halves": lambda z: np.round(z.clip(-1, 1) * 2) / 2,
}


@st.composite
def recordings(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows = draw(st.sampled_from([40, 150, 600]))
    x = rng.random(rows)
    noise = rng.normal(size=rows) * np.exp(draw(st.floats(-2, 2)) * (x - 0.5))
    z = draw(st.floats(0, 5)) * np.sin(6 * x) + noise
    return SHAPES[draw(st.sampled_from(sorted(SHAPES)))](z / z.std()), x


def check_laws(margin, y, x, new):
    probes = np.sort(np.concatenate([y, new]))
    for at in (x[0], x.min(), x.max()):
        cdf = margin.cdf(probes, at)
        assert np.all((cdf >= 0) & (cdf <= 1)) and np.all(np.diff(cdf) >= -1e-12)
        assert np.isfinite(margin.log_prob(probes, at)).all()
        quantiles = margin.icdf(np.linspace(0, 1, 41), at)
        assert np.isfinite(quantiles).all() and np.all(np.diff(quantiles) >= 0)
    u = margin.transform(y, x)
    assert np.all((u > 0) & (u < 1))
    # A value is recovered as closely as its distance from its neighbours lets floats tell.
    inner = (u > 1e-6) & (u < 1 - 1e-6)
    np.testing.assert_allclose(margin.icdf(u, x)[inner], y[inner], atol=1e-6 * np.ptp(y) + 1e-300)


@settings(derandomize=True, deadline=None, max_examples=80)
@given(recordings(), st.sampled_from(["fastkde", "kernel", "ranks"]), st.lists(numbers))
def test_margins_of_recordings_are_monotone_finite_and_invertible(recording, method, new):
    y, x = recording
    check_laws(pc.fit_margin(y, x, method=method, grid_size=32), y, x, np.array(new))


@settings(derandomize=True, deadline=None, max_examples=80)
@given(arrays(float, st.integers(10, 130), elements=numbers).filter(np.ptp), st.lists(numbers))
def test_margins_of_any_numbers_are_monotone_finite_and_invertible(y, new):
    x = np.linspace(0, 1, len(y))
    check_laws(pc.fit_margin(y, x, method="kernel", grid_size=16), y, x, np.array(new))


@pytest.fixture(scope="module", params=sorted(SHAPES))
def fitted(request):
    rng = np.random.default_rng(0)
    x = rng.random(3000)
    noise = np.where(rng.random(3000) < x, rng.exponential(size=3000) - 1, rng.normal(size=3000))
    y = SHAPES[request.param](0.7 * np.sin(6 * x) + 0.7 * noise)
    return pc.fit_margin(y, x), y, x


def test_log_prob_is_the_jump_or_the_slope_of_the_cdf(fitted):
    margin, _, x = fitted
    y = margin.icdf(np.random.default_rng(1).random(len(x)), x)
    step = 1e-7 * np.abs(y) + 1e-12
    rise = margin.cdf(y, x) - margin.cdf(y - step, x)
    is_mass = margin.transform(y, x, seed=0) != margin.transform(y, x, seed=1)
    found = np.exp(margin.log_prob(y, x))
    np.testing.assert_allclose(found, np.where(is_mass, rise, rise / step), rtol=1e-3)


def test_icdf_undoes_cdf_at_every_kind_of_value(fitted):
    margin, y, x = fitted
    np.testing.assert_allclose(margin.icdf(margin.cdf(y, x), x), y, rtol=1e-5, atol=1e-7)


def test_draws_transform_back_to_uniforms(fitted):
    margin, _, x = fitted
    rng = np.random.default_rng(1)
    u = np.sort(margin.transform(margin.icdf(rng.random(len(x)), x), x))
    # Kolmogorov's bound at the level 1e-4.
    assert np.abs(u - np.linspace(0, 1, len(u))).max() < 2.23 / np.sqrt(len(u))


def test_rows_broadcast_against_positions(fitted):
    margin, y, _ = fitted
    at = np.array([0.1, 0.5, 0.8])
    table = margin.fitted.predictive().log_prob(y[:20, None], margin.basis.encode(at))
    np.testing.assert_allclose(table.T, [margin.log_prob(y[:20], value) for value in at])


def test_state_restores_the_margin(fitted):
    margin, y, x = fitted
    restored = pc.Margin(type(margin.fitted).from_state(margin.fitted.to_state(), margin.basis))
    np.testing.assert_array_equal(restored.log_prob(y, x), margin.log_prob(y, x))
    np.testing.assert_array_equal(restored.transform(y, x), margin.transform(y, x))
