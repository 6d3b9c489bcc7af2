import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import pyrocopula as pc
from pyrocopula import distributions as d

N = 3000
X = np.linspace(0, 160, N)
TRUTH = d.VineCopula(
    [0, 1, 2],
    {
        (0, 1): d.ClaytonCopula(torch.tensor(1 + X / 80), rotation=90),
        (0, 2): d.GaussianCopula(0.5),
        (1, 2): d.GumbelCopula(1.5),
    },
)
P = torch.tensor(np.random.default_rng(0).random((N, 3)))
U = pd.DataFrame(TRUTH.inverse_rosenblatt(P).numpy(), columns=["a", "<b>", "c"])


@pytest.fixture(scope="module")
def vine():
    return pc.fit_vine(U, X, order=["a", "<b>"])


def test_log_prob_is_that_of_the_distribution_at_x(vine):
    np.testing.assert_allclose(vine.log_prob(U, X), vine.at(X).log_prob(torch.tensor(U.values)))


def test_columns_are_matched_by_name(vine):
    shuffled = U[["c", "a", "<b>"]].assign(other=5)
    np.testing.assert_array_equal(vine.log_prob(shuffled, X), vine.log_prob(U.values, X))
    with pytest.raises(ValueError, match="no column 'c'"):
        vine.log_prob(U.rename(columns={"c": "C"}), X)


def test_swapping_the_names_transposes_a_pair(vine):
    pair, swapped = vine.pair("a", "<b>"), vine.pair("<b>", "a")
    assert (pair.mixture, swapped.mixture) == ("clayton_90", "clayton_270")
    assert swapped.history.mixture.iloc[-1] == "clayton_270"
    data = U[["a", "<b>"]].values
    np.testing.assert_allclose(pair.log_prob(data, X), swapped.log_prob(data[:, ::-1], X))


def test_the_batch_shape_follows_x_and_draws(vine):
    for model in (vine, vine.pair("a", "c")):
        assert model.at(80).batch_shape == ()
        assert model.at([1, 2]).batch_shape == (2,)
        assert model.at([1, 2], draws=5).batch_shape == (5, 2)
        assert model.at(80, draws=5).batch_shape == (5,)


def test_with_draws_log_prob_averages_the_density_over_the_posterior(vine):
    pair, data = vine.pair("a", "<b>"), U[["a", "<b>"]][:50]
    densities = pair.at(X[:50], draws=4000).log_prob(torch.tensor(data.values)).exp().numpy()
    error = densities.std(0) * np.sqrt(1 / 4000 + 1 / 300)
    averaged = np.exp(pair.log_prob(data, X[:50], draws=300, seed=1))
    assert (np.abs(averaged - densities.mean(0)) < 4.5 * error).all()


def test_the_rosenblatt_transform_inverts(vine):
    transformed = vine.rosenblatt(U, X)
    assert list(transformed) == list(U)
    np.testing.assert_allclose(vine.inverse_rosenblatt(transformed, X), U, atol=1e-8)


def test_samples_follow_the_model_and_the_seed(vine):
    sample = vine.sample(X, seed=1)
    assert sample.equals(vine.sample(X, seed=1)) and not sample.equals(vine.sample(X, seed=2))
    assert stats.kstest(vine.rosenblatt(sample, X).values.ravel(), "uniform").pvalue > 1e-4
    assert vine.sample(40, 7, draws=3).shape == (7, 3)


@pytest.mark.parametrize("known", ["a", "<b>", "c"])
def test_conditional_samples_have_the_gaussian_conditional_distribution(known):
    u, _ = pc.simulate.equicorrelated_gaussian(2000, 3)
    vine = pc.fit_vine(pd.DataFrame(u, columns=U.columns), mixture="gaussian", order=U.columns)
    first, second, partial = (float(vine.pair(*p).at().rho) for p in ((0, 1), (0, 2), (1, 2)))
    third = first * second + partial * np.sqrt((1 - first**2) * (1 - second**2))
    matrix = np.array([[1, first, second], [first, 1, third], [second, third, 1]])
    rho = pd.Series(matrix[list(U).index(known)], U.columns).drop(known)
    sample = vine.sample(n=2000, given={known: 0.9}, seed=0)
    assert (sample[known] == 0.9).all()
    scores = (special.ndtri(sample[rho.index]) - rho * special.ndtri(0.9)) / np.sqrt(1 - rho**2)
    assert stats.kstest(scores, "norm").pvalue.min() > 1e-4


def test_resampling_under_factors_warns_when_its_effective_sample_is_small():
    rng = np.random.default_rng(0)
    z = 2 * rng.standard_normal((500, 1)) + rng.standard_normal((500, 12))
    z[:, :3] = rng.standard_normal((500, 1)) + 0.3 * rng.standard_normal((500, 3))
    u = stats.rankdata(z, axis=0) / 501
    vine = pc.fit_vine(u, factors=1, order=[0], max_trees=1, families=["gaussian"])
    given = dict(zip(vine.names[1:3], (1e-6, 1 - 1e-6), strict=True))
    with pytest.warns(pc.CopulaWarning, match="effective sample"):
        vine.sample(n=20, given=given, seed=0)


def test_far_beyond_the_training_range_the_density_is_the_average_over_x(vine):
    with pytest.warns(pc.CopulaWarning, match="beyond the training range"):
        far = vine.log_prob(U[:3], 1000)
    each = [vine.log_prob(U[:3], x) for x in np.linspace(0, 160, 81)]
    np.testing.assert_allclose(far, np.log(np.exp(each).mean(0)), atol=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda vine: vine.log_prob(U), "pass x"),
        (lambda vine: vine.log_prob(U.values[:, :2], X), r"shape \(n, 3\)"),
        (lambda vine: vine.sample(X, 5), "n=5 is for a single x"),
        (lambda vine: vine.sample(5, given={"a": 2.5}), "works on uniforms"),
        (lambda vine: vine.sample(5, given={"cc": 0.5}), "Did you mean 'c'"),
        (lambda vine: vine.pair("a", "a"), "two different"),
        (lambda vine: pc.PairModel("gaussian", x_range=(3, 1)), "low < high"),
    ],
)
def test_bad_calls_are_explained(vine, call, message):
    with pytest.raises(ValueError, match=message):
        call(vine)


def test_reprs_are_short_and_names_are_escaped(vine):
    for model in (vine, vine.pair("a", "<b>")):
        assert len(repr(model)) < 100
        assert "<b>" not in model._repr_html_() and "&lt;b&gt;" in model._repr_html_()
