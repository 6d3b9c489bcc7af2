from functools import partial

import numpy as np
import pytest
import torch
from scipy import signal, special, stats

import pyrocopula as pc
from pyrocopula import distributions as d
from pyrocopula.covariates import infer_basis
from pyrocopula.data import Data
from pyrocopula.selection.options import FitOptions
from pyrocopula.selection.screen import Screen
from pyrocopula.selection.trees import Column, Screenings, kendall_matrix
from pyrocopula.tables.uniforms import training_data
from pyrocopula.timeline import Timeline

PAIRS = 400


def screen_of(u, x, groups=None, serial=True, **domain_options):
    basis, timeline = infer_basis(x, **domain_options), Timeline.of(u, groups, serial)
    screen = Screen(Data(u, u, (), basis, basis.encode(x, len(u)), timeline))
    return screen, [screen.features(column, column) for column in u.T]


def p_values(u, x, *groups, **options):
    """Of disjoint pairs of columns, which are independent tests."""
    (screen, features), first = screen_of(u, x, *groups, **options), np.arange(0, u.shape[1], 2)
    return screen.test(features, first, first + 1).p_values


def assert_level(values, level=0.05):
    assert np.mean(values <= level) <= level + 3.5 * np.sqrt(level * (1 - level) / len(values))


@pytest.mark.parametrize("n", [12, 200, 2000])
@pytest.mark.parametrize("kind", ["none", "line", "few", "circle", "plane", "labels"])
def test_the_level_holds_for_every_kind_of_x(n, kind):
    rng = np.random.default_rng(n)
    x = {
        "none": None,
        "few": np.arange(n) % 3,
        "plane": rng.random((n, 2)),
        "labels": np.array(list("abc"))[np.arange(n) % 3],
    }.get(kind, rng.random(n))
    options = {"period": 1.0} if kind == "circle" else {}
    assert_level(p_values(rng.random((n, 2 * PAIRS)), x, **options))


def test_a_trend_that_the_margins_missed_is_not_dependence():
    rng = np.random.default_rng(0)
    x = rng.random(1500)
    u = special.ndtr(rng.normal(size=(1500, 2 * PAIRS)) + 0.6 * np.sin(7 * x)[:, None])
    assert_level(p_values(u, x))


def test_gaps_keep_the_level_even_where_they_follow_x():
    rng = np.random.default_rng(0)
    x, u = rng.random(1000), rng.random((1000, 2 * PAIRS))
    u[rng.random(u.shape) < 0.9 * x[:, None]] = np.nan
    assert_level(p_values(u, x))


def test_the_level_holds_on_autocorrelated_rows_with_groups_or_without():
    rng = np.random.default_rng(0)
    series = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=(2 * PAIRS, 2400)))
    u, x = special.ndtr(series.T), np.tile(np.arange(100), 24)
    assert np.mean(p_values(u, x, serial=False) <= 0.05) > 0.5
    assert_level(p_values(u, x))
    assert_level(p_values(u, x, np.arange(2400) // 100))


X = np.linspace(0, 1, 5000)
HIDDEN = {
    "x-shaped": pc.simulate.mixture_copula("clayton+clayton_90", X),
    "changing sign": d.GaussianCopula(torch.tensor(0.3 * np.sin(2 * np.pi * X))),
    "tails only": d.StudentCopula(0.0, 3.0),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_dependence_without_correlation_is_seen(name):
    p = torch.tensor(np.random.default_rng(0).random((10, 5000, 2)))
    u = np.concatenate(list(HIDDEN[name].inverse_rosenblatt(p).numpy()), axis=1)
    assert p_values(u, X).max() < 0.01


@pytest.mark.parametrize(("n", "tolerance"), [(300, 1e-6), (301, 1e-6), (9000, 4 / 250_000**0.5)])
def test_kendall_matrix_is_scipys_tau(n, tolerance):
    u, _ = pc.simulate.equicorrelated_gaussian(n, 3)
    expected = [[stats.kendalltau(a, b).statistic for a in u.T] for b in u.T]
    np.testing.assert_allclose(kendall_matrix(list(u.T)), expected, atol=tolerance)


@pytest.mark.parametrize("units", [None, np.arange(240) // 10])
def test_a_pairs_verdict_does_not_depend_on_the_columns_beside_it(units):
    rng = np.random.default_rng(0)
    screen, features = screen_of(rng.random((240, 300)), rng.random(240), units)
    first, second = np.triu_indices(300, 1)
    together = np.array(screen.test(features, first, second)[:2])
    for k in rng.choice(len(first), 10):
        alone = screen.test([features[first[k]], features[second[k]]], np.array([0]), np.array([1]))
        np.testing.assert_allclose(np.ravel(alone[:2]), together[:, k], atol=1e-4)


@pytest.mark.parametrize("groups", [None, np.arange(600) % 30])
def test_only_new_columns_are_screened_again_with_the_same_verdicts(groups):
    u = np.random.default_rng(0).random((600, 6))
    u[::7, 4] = np.nan
    data = training_data(u, None, np.linspace(0, 1, 600), groups, FitOptions())
    screen = Screen(data)
    columns = [Column(partial(data.column, k), screen) for k in range(6)]
    kept, later = Screenings(screen), [columns[k] for k in (3, 4, 0, 5, 2)]
    kept.of(columns[:4])
    expected, sizes, test = Screenings(screen).of(later), [], screen.test
    screen.test = lambda own, first, second: sizes.append(len(first)) or test(own, first, second)
    np.testing.assert_allclose(kept.of(later), expected, rtol=1e-3, atol=1e-6)
    assert sizes == [7]
