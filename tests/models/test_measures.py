import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import ndtr

import pyrocopula as pc
from pyrocopula.models.vine import fitted_vine


def normal_pair(rho, seed=0):
    first, noise = np.random.default_rng(seed).standard_normal((2, len(rho)))
    return np.column_stack([first, rho * first + np.sqrt(1 - rho**2) * noise])


def gaussian_entropy(copula):
    return np.log2(1 - copula.rho.numpy() ** 2) / 2


@pytest.fixture(scope="module")
def pair():
    x = np.random.default_rng(1).choice([0.0, 5.0, 10.0], 1500, p=[0.6, 0.1, 0.3])
    return pc.fit_pair(ndtr(normal_pair(0.08 * x)), x, mixture="gaussian"), x


def test_entropy_follows_the_users_x_and_averages_by_its_frequency(pair):
    model, x = pair
    truth = gaussian_entropy(model.at(x))
    along = model.entropy(x, tolerance=1e-5)
    np.testing.assert_allclose(along.value, truth, atol=5e-5)
    assert along.to_frame().index.tolist() == x.tolist()
    assert model.entropy(tolerance=1e-5).value == pytest.approx(truth.mean(), abs=5e-5)
    assert isinstance(model.entropy(5).value, float) and np.isnan(along.se).all()
    assert along.lower is None and along.margins is None


@pytest.mark.parametrize("draws", [20, 200])
def test_bands_are_those_of_the_posterior(pair, draws):
    model, x = pair[0], [5.0, 10.0]
    exact = gaussian_entropy(model.at(x, draws=4000, seed=7))
    result = model.entropy(x, draws=draws)
    assert (np.abs(result.value - exact.mean(axis=0)) < 4 * result.mc_se).all()
    np.testing.assert_allclose(result.posterior_sd, exact.std(axis=0), rtol=3 / np.sqrt(draws))
    covered = ((exact > result.lower) & (exact < result.upper)).mean(axis=0)
    assert (covered > 0.95 - 4 * np.sqrt(0.05 / draws)).all()


def test_information_is_equation_4_by_quadrature(pair):
    model, x = pair
    values, counts = np.unique(x, return_counts=True)
    z = np.linspace(-6, 6, 241)
    grid = np.stack(np.meshgrid(z, z), axis=-1).reshape(-1, 1, 2)
    area = np.exp(-(grid**2).sum(axis=(1, 2)) / 2) / (2 * np.pi) * 0.05**2
    density = model.at(values).log_prob(torch.from_numpy(ndtr(grid))).exp().numpy()
    mass = counts / len(x)
    truth = area @ (density * np.log2(density / (density @ mass)[:, None])) @ mass
    result = model.mutual_information(tolerance=5e-4)
    assert abs(result.value - truth) < 4 * result.mc_se <= 0.002


def test_the_same_seed_gives_the_same_result(pair):
    for measure in (pair[0].entropy, pair[0].mutual_information):
        assert measure(seed=3).value == measure(seed=3).value != measure(seed=4).value


def test_an_unmet_tolerance_warns(pair):
    with pytest.warns(pc.CopulaWarning, match="above tolerance"):
        pair[0].entropy(5, tolerance=1e-15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 1}, "at least 2"),
        ({"draws": -3}, "draws must be"),
        ({"seed": -1}, "seed must be"),
        ({"tolerance": 0}, "tolerance must be"),
        ({"x": []}, "x is empty"),
        ({"x": [np.nan]}, "missing or infinite"),
    ],
)
def test_bad_arguments_are_named(pair, options, message):
    with pytest.raises(ValueError, match=message):
        pair[0].entropy(**options)


def test_a_model_without_x_has_an_entropy_but_no_information():
    model = pc.fit_pair(ndtr(normal_pair(np.full(500, 0.6))), mixture="gaussian")
    assert model.entropy().value == pytest.approx(gaussian_entropy(model.at()), abs=0.005)
    with pytest.raises(ValueError, match="fitted without x"):
        model.mutual_information()


def test_independence_has_exactly_no_entropy_and_no_information():
    rng = np.random.default_rng(0)
    vine = pc.fit_vine(rng.random((200, 3)), rng.random(200), max_trees=0, workers=1)
    assert (vine.entropy([0.4, 0.5], draws=3).to_frame().drop(columns="se") == 0).all(axis=None)
    assert vine.mutual_information().value == 0
    assert (vine.information_by_size().value == 0).all()


@pytest.mark.parametrize("structure", ["cvine", "rvine"])
def test_information_by_size_is_that_of_each_smaller_vine(structure):
    u, x = pc.simulate.equicorrelated_gaussian(600, 4)
    vine = pc.fit_vine(
        pd.DataFrame(u, columns=list("abcd")), x, mixture="gaussian", structure=structure, workers=1
    )
    sizes = vine.information_by_size(tolerance=0.005)
    assert sizes.variable.tolist() == vine.order and sizes.value[1] == 0
    for k in (2, 3, 4):
        own = fitted_vine(vine.gp.first(k), tuple(range(k)), {}, False).mutual_information(
            tolerance=0.005, seed=1
        )
        assert abs(sizes.value[k] - own.value) < 4 * np.hypot(sizes.mc_se[k], own.mc_se)


HALF = np.arange(1200) % 2
JITTER = np.random.default_rng(2).random((1200, 2))
DATES = pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.to_timedelta(300 * HALF, unit="D")
KINDS_OF_X = {
    "circle": (180.0 * HALF + 20 * JITTER[:, 0], {"period": 360}, [370.0, 190.0]),
    "plane": (HALF[:, None] + 0.1 * JITTER, {"grid_size": 8}, [[0.05, 0.05], [1.05, 1.05]]),
    "labels": (np.array(["off", "on"])[HALF], {}, ["off", "on"]),
    "dates": (DATES, {}, DATES[:2]),
}


@pytest.mark.parametrize("kind", KINDS_OF_X)
def test_every_kind_of_x_gives_the_same_measures(kind):
    x, options, probes = KINDS_OF_X[kind]
    y = normal_pair(0.9 * HALF) + HALF[:, None]
    model, plain = (
        pc.fit(y, x=own, mixture="gaussian", margins="kernel", workers=1, **extra)
        for own, extra in ((x, options), (HALF, {}))
    )
    entropy, expected = model.entropy(probes), plain.entropy([0, 1])
    np.testing.assert_allclose(entropy.value, expected.value, atol=0.15)
    assert [np.ravel(x).tolist() for x in entropy.x] == [np.ravel(x).tolist() for x in probes]
    assert model.mutual_information().value == pytest.approx(
        plain.mutual_information().value, abs=0.05
    )


def test_a_whole_model_is_measured_by_its_own_density():
    data = pc.simulate.recording(8)
    model = pc.fit(data, x="position", groups="trial", mixture="gaussian", max_trees=1, workers=1)
    x = np.full(20_000, 130.0)
    surprise = -model.log_prob(model.sample(x, seed=0), x) / np.log(2)
    entropy = model.entropy(130.0, draws=0)
    assert abs(entropy.value - surprise.mean()) < 4 * np.hypot(entropy.mc_se, surprise.std() / 141)
    assert entropy.copula == pytest.approx(model.vine.entropy(130.0).value, abs=0.02)
    assert entropy.margins + entropy.copula == pytest.approx(entropy.value)
    banded = model.entropy(130.0, draws=40)
    assert banded.lower < entropy.value < banded.upper


def test_two_binary_columns_match_the_sums_over_their_four_outcomes():
    x = np.arange(3000) % 2
    y = (normal_pair(np.where(x, 0.9, -0.5)) + 0.8 * x[:, None] > 0).astype(int)
    model = pc.fit(y, x=x, mixture="gaussian", workers=1)
    outcomes = np.array(list(itertools.product([0, 1], repeat=2)))
    table = np.exp([model.log_prob(outcomes, x=value) for value in (0, 1)])
    table /= table.sum(axis=1, keepdims=True)

    def entropy(p):
        return -(p * np.log2(p)).sum(axis=-1)

    def information(p):
        return entropy(p.mean(axis=0)) - entropy(p).mean()

    square = table.reshape(2, 2, 2)
    result = model.mutual_information(tolerance=0.001)
    # The model's own probabilities come from fixed points, and are right to about 0.01.
    np.testing.assert_allclose(
        model.entropy([0, 1], tolerance=0.002).value, entropy(table), atol=0.02
    )
    assert result.value == pytest.approx(information(table), abs=0.01)
    assert result.margins == pytest.approx(
        sum(information(square.sum(a)) for a in (1, 2)), abs=0.01
    )
    assert (model.entropy([0, 1], draws=4).posterior_sd > 0).all()


def test_information_near_the_grids_ceiling_warns():
    x, noise = np.random.default_rng(0).random((2, 2000))
    model = pc.fit(x + 0.1 * noise, x=x, grid_size=8, margins="kernel")
    with pytest.warns(pc.CopulaWarning, match="larger grid_size"):
        model.mutual_information()


@pytest.mark.parametrize("has_ties", [False, True])
def test_a_flat_edge_is_built_once_and_keeps_the_density(has_ties):
    y = np.random.default_rng(0).multivariate_normal([0, 0, 0], 0.4 + 0.6 * np.eye(3), 500)
    y = y.clip(0) if has_ties else y
    model = pc.fit(y, x=np.arange(500) % 5, mixture="gaussian", order=[0, 1, 2], workers=1)
    joint, at = model.fitted.at_mean(), model.basis.support

    def grids(pair):
        (grid,) = joint.vine.grids(pair)
        return [0.5 + torch.linspace(0, 0.5 if pair == (0, 1) else 5e-5, len(grid)).double()]

    vine = replace(joint.vine, grids=grids)
    built = vine.lookup(at, rough=True)
    assert [built(pair).batch_shape for pair in ((0, 1), (0, 2))] == [(5,), (1,)]
    rough, exact = (joint.around(vine).log_prob(y[:, None], at, flag) for flag in (True, False))
    np.testing.assert_allclose(rough, exact, atol=1e-3)
