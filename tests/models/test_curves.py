import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import ndtr

import pyrocopula as pc
from pyrocopula import memory
from pyrocopula.distributions import BivariateCopula, Parameter


class LopsidedCopula(BivariateCopula):
    """C = uv + θ u²(1 − u) v(1 − v): not exchangeable, with a falling link and no formula for τ."""

    parameters = (
        Parameter("theta", torch.distributions.constraints.interval(-1, 1), lambda f: -f.tanh()),
    )

    @staticmethod
    def log_density(u, v, theta):
        return (theta * u * (2 - 3 * u) * (1 - 2 * v)).log1p()

    @staticmethod
    def h1(u, v, theta):
        return v + theta * u * (2 - 3 * u) * v * (1 - v)

    @staticmethod
    def h2(u, v, theta):
        return u + theta * u**2 * (1 - u) * (1 - 2 * v)


@pytest.fixture(scope="module")
def data():
    return pc.simulate.mixture("gaussian+clayton_90", 800)


@pytest.fixture(scope="module")
def pair(data):
    return pc.fit_pair(*data, mixture="clayton_90+gumbel+gaussian", grid_size=32)


@pytest.mark.parametrize(
    "mixture",
    ["frank", "independence+gumbel_270", "clayton_90+gumbel+gaussian", "student+bb1_90"]
    + [[(LopsidedCopula, 90), "gaussian"]],
    ids=str,
)
def test_tau_is_that_of_the_copula_at_x(data, mixture):
    pair, x = pc.fit_pair(*data, mixture=mixture), np.array([0.0, 0.137, 0.5, 0.81, 1.0])
    table = pair.curves(x)
    assert np.allclose(table["tau"], pair.at(x).tau, atol=1e-4, rtol=0)
    for name in table.columns[:-2:3]:
        assert (table[f"{name}_lower"] < table[f"{name}_upper"]).all()


def test_tau_holds_where_dependence_is_nearly_perfect():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 600)
    z = rng.standard_normal(600)
    u = ndtr(np.column_stack([z, z + 1e-3 * np.exp(7 * x) * rng.standard_normal(600)]))
    pair = pc.fit_pair(u, x, mixture="gaussian+gumbel")
    table = pair.curves(x[::60])
    assert table["tau"].max() > 0.98
    assert np.allclose(table["tau"], pair.at(x[::60]).tau, atol=1e-4, rtol=0)


def test_columns_follow_the_mixtures_name_and_hold_its_values(pair):
    table, copula = pair.curves([0.3, 0.1]), pair.at([0.3, 0.1])
    parameters = ["gaussian.rho", "clayton_90.theta", "gumbel.theta"]
    weights = ["gaussian.weight", "clayton_90.weight", "gumbel.weight"]
    assert list(table.columns[:-2:3]) == [*parameters, *weights, "tau"]
    assert list(table.index) == [0.3, 0.1]
    gaussian, clayton, gumbel = copula.components
    assert np.allclose(table[parameters].T, [gaussian.rho, clayton.theta, gumbel.theta])
    assert np.allclose(table[weights], copula.weights)


def test_each_bound_leaves_out_its_share_of_posterior_draws(pair):
    count, own = 3000, 20_000
    table, drawn = pair.curves([0.3], draws=own).iloc[0], pair.at(0.3, draws=count, seed=1)
    samples = {
        "gaussian.rho": drawn.components[0].rho,
        "gumbel.theta": drawn.components[2].theta,
        "clayton_90.weight": drawn.weights[:, 1],
        "tau": drawn.tau_with_order(10),
    }
    share = ndtr(-2)
    error = np.sqrt(share * (1 - share) * (1 / count + 1 / own))
    for name, values in samples.items():
        assert abs((values.numpy() < table[f"{name}_lower"]).mean() - share) < 4 * error
        assert abs((values.numpy() > table[f"{name}_upper"]).mean() - share) < 4 * error


def test_a_long_x_gets_the_curves_of_a_short_one(data):
    pair = pc.fit_pair(*data, mixture="clayton_90+gumbel+gaussian")
    x = np.random.default_rng(0).random(2000)
    long, short = pair.curves(x).iloc[:20], pair.curves(x[:20])
    exact = [name for name in long if "theta" in name or not name.endswith(("lower", "upper"))]
    assert np.allclose(long[exact], short[exact])
    # The other bounds are interpolated. That must cost less than twice their own standard error,
    # which for 1,000 draws is 0.087 s.d., of a band that spans 4.
    for name in short.columns[9:-2:3]:
        bounds = [f"{name}_lower", f"{name}_upper"]
        error = 0.087 / 4 * np.diff(short[bounds])
        assert (np.abs(long[bounds] - short[bounds]).to_numpy() < 2 * error).all()


def test_chunks_change_nothing_and_bound_memory(pair, monkeypatch):
    x = np.linspace(0, 1, 32)
    whole = pair.curves(x, draws=4000)
    monkeypatch.setattr(memory, "BUDGET", 2**16)
    assert np.allclose(pair.curves(x, draws=4000), whole)
    monkeypatch.undo()
    tracemalloc.start()
    table = pair.curves(np.linspace(0, 1, 100_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * table.to_numpy().nbytes  # one value for each draw would be 48 times


def test_a_plane_has_a_row_for_each_node(data):
    u, x = data
    plane = pd.DataFrame({"east": x, "north": np.random.default_rng(0).random(len(x))})
    pair = pc.fit_pair(u, plane, mixture="gaussian+clayton_90", grid_size=8)
    table = pair.curves()
    assert table.shape == (64, 17) and table.index.names == ["east", "north"]
    assert np.allclose(table["tau"][::9], pair.at(table.index[::9].to_frame()).tau, atol=1e-4)


def test_independence_has_a_tau_of_zero_and_no_band():
    table = pc.PairModel("independence", x_range=(0, 1)).curves([0.2, 0.4])
    assert table.to_dict("list") == dict.fromkeys(
        ["tau", "tau_lower", "tau_upper", "tail_lower", "tail_upper"], [0, 0]
    )


def test_with_no_x_there_is_one_row_and_tau_follows_rho(data):
    table = pc.fit_pair(data[0], mixture="gaussian").curves(draws=100_000)
    rho = table[["gaussian.rho", "gaussian.rho_lower", "gaussian.rho_upper"]].to_numpy()
    tau = table[["tau", "tau_lower", "tau_upper"]].to_numpy()
    # The quantile's standard error is 0.009 s.d., and the band spans 4 s.d.
    assert len(table) == 1
    assert np.allclose(tau, 2 / np.pi * np.arcsin(rho), atol=0.009 * np.ptp(tau), rtol=0)


def test_the_seed_fixes_the_bands(pair):
    assert pair.curves([0.5], seed=3).equals(pair.curves([0.5], seed=3))
    assert not pair.curves([0.5], seed=3).equals(pair.curves([0.5], seed=4))
