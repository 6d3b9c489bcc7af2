"""`pairwise` on tables too wide for a fit of each pair."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import pyrocopula as pc
from pyrocopula.selection.flips import p_of_sums

WIDTH = 20


def population(seed, rho, rows=2000, rate=None):
    """Every pair has the correlation rho(table), and counts are tuned to x."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.random(rows), "odor": rng.choice(["a", "b"], rows)})
    share = np.broadcast_to(rho(table), rows)[:, None]
    noise = rng.standard_normal((rows, WIDTH + 1))
    y = np.sqrt(share) * noise[:, :1] + np.sqrt(1 - share) * noise[:, 1:]
    if rate is not None:
        tuning = np.exp(np.sin(6 * table[["x"]].to_numpy() + np.arange(WIDTH)))
        y = stats.poisson.ppf(stats.norm.cdf(y), rate * tuning)
    return table.join(pd.DataFrame(y).add_prefix("c"))


def pairwise(table, x="x"):
    return pc.pairwise(table, x, columns=list(table.filter(regex="^c")), workers=1)


def tau_of(rho):
    return 2 / np.pi * np.arcsin(rho)


@pytest.mark.parametrize("rate", [None, 0.4])
def test_a_constant_dependence_is_found_and_nothing_else(rate):
    table = population(0, lambda t: 0.4, rate=rate)
    table.loc[::5, "c3"] = np.nan
    pairs = pairwise(table)
    found = pairs.summary()
    assert found["tau"].mean() == pytest.approx(tau_of(0.4), abs=0.025)
    assert ((found["tau_lower"] < tau_of(0.4)) & (found["tau_upper"] > tau_of(0.4))).mean() > 0.88
    assert (found["q_dependent"] < 1e-3).all() and (found["p_varies"] < 0.05).mean() < 0.12
    assert pairs.p_varies > 1e-3 and set(found["rows"]) == {1600, 2000}
    singles = [pairs.pair("c0", f"c{k}").at(table["x"]).tau.mean().item() for k in range(1, 7)]
    assert np.abs(found["tau"][:6] - singles).mean() < 0.012
    assert pairs.pair("c1", "c0").summary()["p_varies"].item() == found["p_varies"][0]


def test_the_mean_keeps_a_change_that_few_pairs_show():
    pairs = pairwise(population(1, lambda t: 0.1 + 0.2 * t["x"]))
    x = np.array([0.1, 0.5, 0.9])
    mean = pairs.mean_tau(x)
    assert (
        np.abs(mean["tau"] - tau_of(0.1 + 0.2 * x)) < 0.75 * (mean["tau_upper"] - mean["tau_lower"])
    ).all()
    assert (mean["tau_upper"] - mean["tau_lower"]).max() < 0.06 and pairs.p_varies < 1e-4
    assert pairs.mean_tau()["tau"].item() == pytest.approx(pairs.summary()["tau"].mean(), abs=0.005)
    assert pickle.loads(pickle.dumps(pairs)).matrix(0.9).equals(pairs.matrix(0.9))


def test_changes_that_cancel_in_the_mean_are_found():
    table = population(2, lambda t: 0.6 * t["x"])
    table[[f"c{k}" for k in range(0, WIDTH, 2)]] *= -1
    pairs = pairwise(table)
    assert pairs.p_varies < 1e-4 and pairs.mean_tau([0.1, 0.9])["tau"].abs().max() < 0.04
    assert pairs.matrix(0.8).loc["c0", ["c1", "c2"]].to_numpy() == pytest.approx(
        tau_of(0.48) * np.array([-1, 1]), abs=0.08
    )


@pytest.mark.parametrize("step", [0.0, 0.35])
def test_labels_differ_only_where_they_do(step):
    table = population(3, lambda t: 0.5 * t["x"] + step * (t["odor"] == "a"), rate=1.0)
    pairs = pairwise(table, "s(x, by=odor)")
    share = (pairs.summary()["p_differs"] < 0.05).mean()
    assert share > 0.9 if step else share < 0.12
    a, b = pairs.mean_tau({"x": 0.5, "odor": ["a", "b"]})["tau"]
    assert a - b == pytest.approx(tau_of(0.25 + step) - tau_of(0.25), abs=0.06)


def test_nearly_silent_cells_give_no_findings():
    table = population(4, lambda t: 0.0, rate=0.01)
    table.loc[:1994, "c0"] = np.nan
    table.loc[:999, "c1"], table.loc[1000:, "c2"] = np.nan, np.nan
    with pytest.warns(pc.CopulaWarning, match="'c1' and 'c2' .only 0 rows"):
        pairs = pairwise(table.drop(columns="c0"))
    found = pairs.summary()
    assert found.iloc[0, 2:].isna().all() and not (found.filter(like="q_") < 0.05).any().any()
    assert ((found["tau_lower"] <= 0) & (found["tau_upper"] >= 0)).mean() > 0.9


def test_with_no_x_there_is_no_test_of_change():
    pairs = pairwise(population(5, lambda t: 0.3, 500), None)
    assert np.isnan(pairs.p_varies) and pairs.summary()["p_varies"].isna().all()
    assert pairs.mean_tau()["tau"].item() == pytest.approx(tau_of(0.3), abs=0.05)


def test_the_tail_is_that_of_drawn_signs():
    rng = np.random.default_rng(6)
    sums = rng.standard_t(5, (40, 3)) * [1, 0.6, 0.3] + [0.4, 0, 0.1]
    flipped = np.square(rng.choice([-1, 1], (200_000, 40)) @ sums).sum(1)
    (found,) = p_of_sums(torch.tensor(sums)[None], torch.zeros(1, 3), [np.arange(3)])
    assert found.item() == pytest.approx((flipped >= np.square(sums.sum(0)).sum()).mean(), rel=0.2)
