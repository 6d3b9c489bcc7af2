"""Design effects, against those of autoregressions and of random effects."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from pyrocopula.covariates import infer_basis
from pyrocopula.effects import Effects
from pyrocopula.groups import group_codes
from pyrocopula.timeline import Timeline

N = 4000
TRIAL, SWEEP = np.divmod(np.arange(N), 100)


def series(rng, memory, count):
    noise = rng.standard_normal((count, N + 500))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, 500:]


def effects(x=SWEEP, groups=None, values=None, serial=True):
    values = np.random.default_rng(0).random((N, 1)) if values is None else values
    basis = infer_basis(x)
    return Effects(Timeline.of(values, groups, serial), basis, basis.encode(x))


def of_pairs(found, first, second):
    pairs = zip(first, second, strict=True)
    return np.array([found.of_pair(a - a.mean(), b - b.mean())[0] for a, b in pairs])


def assert_mean(values, expected):
    # Centring takes a few per cent from the longest memory.
    assert np.mean(values) == pytest.approx(expected, abs=4 * stats.sem(values) + 0.04 * expected)


@pytest.mark.parametrize("memory", [0.5, 0.9])
@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_the_product_of_two_autoregressions_has_bartletts_effect(memory, rho):
    a, e = series(np.random.default_rng(0), memory, 80).reshape(2, 40, N)
    found = of_pairs(effects(), a, rho * a + np.sqrt(1 - rho**2) * e)
    assert_mean(found, (1 + memory**2) / (1 - memory**2))


def test_the_screens_effects_are_bartletts_too():
    found, columns = effects(), series(np.random.default_rng(0), 0.9, 60)
    sides = [found.timeline.series(z - z.mean()) for z in columns]
    assert_mean(found.of_products(sides[:30], sides[30:]).size.diagonal(), 1.81 / 0.19)


def test_independent_rows_and_rows_declared_so_weigh_exactly_one():
    rng = np.random.default_rng(0)
    assert (of_pairs(effects(), *rng.standard_normal((2, 50, N))) == 1).all()
    assert (of_pairs(effects(serial=False), *series(rng, 0.9, 4).reshape(2, 2, N)) == 1).all()


def test_a_table_that_is_sorted_by_a_column_has_no_memory():
    rng = np.random.default_rng(0)
    table = rng.standard_normal((N, 1)) + 0.5 * rng.standard_normal((N, 3))
    table = stats.rankdata(table[table[:, 0].argsort()], axis=0)
    assert (of_pairs(effects(values=table), table.T[[0, 1]], table.T[[1, 2]]) < 1.1).all()


def test_groups_see_a_dependence_that_differs_between_them():
    rng = np.random.default_rng(0)
    a, e = rng.standard_normal((2, 40, N))
    rho = rng.uniform(-0.5, 0.5, (40, 40))[:, TRIAL]
    found = of_pairs(effects(groups=TRIAL), a, rho * a + np.sqrt(1 - rho**2) * e)
    assert_mean(found, 1 + 99 * (1 / 12) / (1 + 2 / 12))


def test_groups_are_taken_in_the_order_of_their_labels_unless_they_are_more_alike_as_stored():
    rng = np.random.default_rng(0)
    values, trial = series(rng, 0.99, 2).T, np.arange(N) // 20
    stored = np.argsort(rng.permutation(200)[trial], kind="stable")
    labels = np.array([f"trial {k}" for k in trial])[stored]
    timeline = Timeline.of(values[stored], group_codes(labels, None, N))
    np.testing.assert_array_equal(values[stored][timeline.order], values)
    renamed = group_codes(rng.permutation(200)[trial], None, N)
    np.testing.assert_array_equal(Timeline.of(values, renamed).order, np.arange(N))


def test_a_curve_between_groups_rests_on_the_groups_and_one_within_them_does_not():
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((30, 40))[:, TRIAL] + rng.standard_normal((30, N))
    between, within = effects(TRIAL % 8 + 0.0, TRIAL), effects(SWEEP, TRIAL)
    # The 40 units make the excess count for 3 / 36 more.
    assert_mean([between.of_curves(own).smooth[1:].mean() for own in scores], 1 + 49.5 * 39 / 36)
    assert max(within.of_curves(own).smooth[1:].max() for own in scores) < 1.5


def test_each_function_of_x_has_the_effect_of_the_frequencies_at_which_it_lies():
    along, lags = effects(), np.abs(np.arange(N)[:, None] - np.arange(N))
    functions = np.linalg.qr(np.cos(np.pi * SWEEP[:, None] / 99 * np.arange(12)))[0]
    exact = (functions * (0.9**lags @ functions)).sum(0)
    found = np.array([along.of_curves(z).smooth for z in series(np.random.default_rng(0), 0.9, 30)])
    # It is the larger of two estimates, each good to about a fifth.
    assert exact[1] > 5 * exact[11]
    assert (np.abs(found.mean(0)[:9] / exact[:9] - 1.1) < 0.15).all()


def test_a_series_tells_its_noise_from_a_fine_curve():
    rng, along = np.random.default_rng(0), effects(np.arange(N))
    assert_mean([along.of_curves(z).rough for z in series(rng, 0.8, 30)], 9)
    cycles = 2 * np.sin(np.arange(N) / 12) + rng.standard_normal(N)
    assert along.of_curves(cycles).rough < 1.5


@pytest.mark.parametrize("count", [2, 3, 8])
def test_a_few_groups_never_make_independent_rows_count_for_more(count):
    rng = np.random.default_rng(count)
    basis = infer_basis(x := rng.random(600))
    effects = Effects(
        Timeline(np.arange(600), np.arange(600) * count // 600), basis, basis.encode(x)
    )
    assert sum(effects.of_curves(rng.standard_normal(600)).rough < 1 for _ in range(200)) <= 1
