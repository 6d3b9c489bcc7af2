import numpy as np
import pandas as pd
import pyro
import pytest
import pyvinecopulib as pv
import threadpoolctl
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyrocopula as pc
from pyrocopula import distributions as d

U, X = pc.simulate.mixture("gaussian", 1000)


def test_rho_is_recovered_along_x():
    errors = []
    for seed in range(5):
        u, x = pc.simulate.mixture("gaussian", seed=seed)
        rho = pc.fit_pair(u, x, mixture="gaussian").at(x).rho.numpy()
        errors.append(np.sqrt(np.mean((rho - 0.7 * np.sin(2 * np.pi * x)) ** 2)))
    assert np.mean(errors) <= 0.035


@pytest.mark.parametrize(
    "truth",
    [
        d.GaussianCopula(0.999),
        d.FrankCopula(-12.0),
        d.ClaytonCopula(10.0, rotation=90),
        d.GumbelCopula(1.2, rotation=180),
        d.StudentCopula(0.5, 4.0),
        d.BB1Copula(0.8, 1.5),
    ],
    ids=lambda copula: copula.name,
)
def test_with_no_x_the_fit_is_pyvinecopulibs_maximum_likelihood(truth):
    u = truth.inverse_rosenblatt(torch.tensor(np.random.default_rng(0).random((3000, 2)))).numpy()
    pair = pc.fit_pair(u, mixture=(type(truth), truth.rotation))
    peer = pv.Bicop(family=getattr(pv.BicopFamily, truth.name), rotation=truth.rotation)
    peer.fit(np.asfortranarray(u))
    assert pair.converged and pair.at().batch_shape == ()
    assert pair.log_prob(u).sum() == pytest.approx(peer.loglik(np.asfortranarray(u)), abs=0.5)


@pytest.mark.parametrize("change", [lambda x: 1e9 * x, lambda x: 1e-9 * x, lambda x: x + 1e6])
def test_the_units_of_x_do_not_matter(change):
    expected = pc.fit_pair(U, X, mixture="gaussian").log_prob(U, X)
    pair = pc.fit_pair(U, change(X), mixture="gaussian")
    np.testing.assert_allclose(pair.log_prob(U, change(X)), expected, atol=1e-3)


def test_the_order_of_rows_does_not_matter():
    shuffle = np.random.default_rng(0).permutation(len(U))
    one, other = pc.fit_pair(U, X), pc.fit_pair(U[shuffle], X[shuffle])
    np.testing.assert_allclose(one.log_prob(U, X), other.log_prob(U, X), atol=1e-5)


@pytest.mark.parametrize("values", [[0.0, 3.0, 3.5], ["low", "none", "high"]])
def test_few_distinct_values_of_x_each_get_their_own_correlation(values):
    rho, code = np.array([-0.5, 0.0, 0.7]), np.arange(3000) % 3
    p = torch.tensor(np.random.default_rng(0).random((3000, 2)))
    u = d.GaussianCopula(torch.tensor(rho[code])).inverse_rosenblatt(p)
    fitted = pc.fit_pair(u, np.array(values)[code], mixture="gaussian").at(values).rho.numpy()
    assert (np.abs(fitted - rho) < 4 * (1 - rho**2) / 1000**0.5).all()


def test_lists_tensors_and_tables_give_one_model():
    expected = pc.fit_pair(U, X).log_prob(U, X)
    table = pd.DataFrame(U, columns=["a", "b"])
    for u, x in [
        (U.tolist(), X.tolist()),
        (torch.tensor(U), torch.tensor(X)),
        (table, pd.Series(X)),
    ]:
        np.testing.assert_array_equal(pc.fit_pair(u, x).log_prob(u, x), expected)


def test_the_mixtures_name_is_canonical():
    assert pc.fit_pair(U, X, mixture="Clayton_270 + gaussian").mixture == "gaussian+clayton_270"
    assert pc.fit_pair(U, X, mixture=[d.GumbelCopula, "frank"]).mixture == "frank+gumbel"


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(10, 60), st.integers(0, 1000), st.sampled_from([1, 2, 9]), st.booleans())
@pytest.mark.filterwarnings("ignore::pyrocopula.CopulaWarning")
def test_tiny_tied_and_extreme_data_gives_a_finite_model(n, seed, digits, tight):
    rng = np.random.default_rng(seed)
    u, x = rng.random((n, 2)).round(digits), rng.random(n).round(digits)
    if tight:
        u[3:, 1] = u[3:, 0]
    u[:2] = [[0, 1], [1, 1]]
    assert np.isfinite(pc.fit_pair(u, x, alpha=1).log_prob(u, x)).all()


def changed(row, column, value):
    u = U.copy()
    u[row, column] = value
    return u


@pytest.mark.parametrize(
    ("u", "x", "options", "message"),
    [
        (np.c_[U, U[:, 0] ** 2], X, {}, "fit_vine"),
        (U[:, 0], X, {}, "shape"),
        (changed(7, 1, 1.5), X, {}, "column 1 is 1.5 in row 7.*pyrocopula.fit"),
        (changed(3, 0, np.inf), X, {}, "infinite in row 3"),
        (U, X[:-1], {}, "1000 rows but x has 999"),
        (U, np.where(X > 0.9, np.inf, X), {}, "infinite"),
        (U, "position", {}, "pyrocopula.fit"),
        (U[:5], X[:5], {}, "at least 10"),
        (pd.DataFrame({"a": U[:, 0], "b": U[:, 0]}), X, {}, "'a' and 'b' are identical"),
        (np.c_[U[:, 0], 1 - U[:, 0]], X, {}, "mirror"),
        (changed(slice(None), 1, 0.5), X, {}, "Column 1 is constant"),
        (changed(slice(5, None), 1, np.nan), X, {}, "too many gaps"),
        (U, X, {"groups": np.zeros(1000)}, "one group only.*blocks"),
        (U, X, {"groups": np.arange(1000) % 3, "folds": 4}, "more than the 3 groups"),
        (U, X, {"groups": np.arange(10)}, "one label for each row"),
        (U, X, {"folds": 3}, "needs groups"),
        (U, X, {"families": ["gausian"]}, "Did you mean 'gaussian'"),
        (U, X, {"families": ["independence"]}, "dependent family"),
        (U, X, {"mixture": "clayton_45"}, "rotation"),
        (U, X, {"mixture": "frank+frank"}, "repeats"),
        (U, X, {"mixture": d.GaussianCopula(0.5)}, "not an instance"),
        (U, X, {"select": "best"}, "'auto', 'greedy', 'heuristic'"),
        (U, X, {"select": "heuristic", "families": ["joe"]}, "paper's own families"),
        (U, X, {"engine": "adam"}, "'natural', 'svi'"),
        (U, X, {"batch_size": 10}, "engine='svi'"),
        (U, X, {"alpha": 0}, "alpha"),
        (U, X, {"device": "abacus"}, "device='cpu'"),
        (U, X, {"device": "mps"}, "device='cpu'"),  # It has no float64.
    ],
)
def test_bad_input_gets_its_cause_and_remedy(u, x, options, message):
    with pytest.raises(ValueError, match=message):
        pc.fit_pair(u, x, **options)


@pytest.mark.parametrize(
    ("u", "x", "options", "message"),
    [
        (U, np.where(np.arange(1000) < 4, np.nan, X), {}, "4 of 1000 rows have no x"),
        (changed(slice(3), 0, np.nan), X, {}, "3 of 1000 rows lack a value"),
        (U ** [1, 3], X, {}, "Column 1 is far from uniform"),
        (U, X, {"mixture": "gaussian", "max_steps": 2}, "not converged"),
        (U, X, {"groups": np.arange(1000) % 3}, "only 3 groups"),
    ],
)
def test_doubtful_input_gets_a_warning(u, x, options, message):
    with pytest.warns(pc.CopulaWarning, match=message):
        assert np.isfinite(pc.fit_pair(u, x, **options).log_prob(U[9:], X[9:])).all()


def test_fitting_leaves_global_state_and_other_models_alone():
    def snapshot():
        pools = [
            (pool["filepath"], pool["num_threads"]) for pool in threadpoolctl.threadpool_info()
        ]
        store = {name: value.tolist() for name, value in pyro.get_param_store().items()}
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()  # noqa: NPY002
        return pools, store, generators, torch.get_default_dtype(), torch.get_num_threads()

    first, data = pc.fit_pair(U, X), U.copy()
    expected, threads = first.log_prob(U, X), torch.get_num_threads()
    with pyro.get_param_store().scope(), threadpoolctl.threadpool_limits(2):
        pyro.param("gaussian.rho.loc", torch.ones(2))
        torch.set_num_threads(2)
        before = snapshot()
        pc.fit_vine(data, X[::-1], workers=1).sample(X)
        after = snapshot()
    torch.set_num_threads(threads)
    assert after == before
    np.testing.assert_array_equal(data, U)
    np.testing.assert_array_equal(first.log_prob(U, X), expected)


def test_a_gaussian_near_one_is_selected():
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.996], [0.996, 1]], 500)
    assert pc.fit_pair(torch.special.ndtr(torch.from_numpy(z))).mixture == "gaussian"
