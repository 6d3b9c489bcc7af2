import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import pyrocopula as pc
from pyrocopula import distributions as d

N = 3000
X = np.linspace(0, 1, N)


def simulate(structure, edges, seed=0):
    vine = d.VineCopula(structure, edges)
    p = np.random.default_rng(seed).random((N, len(vine.structure)))
    return vine.inverse_rosenblatt(torch.tensor(p)).numpy()


def pairs(vine, tree=None):
    edges = vine.edges if tree is None else vine.edges[vine.edges.tree == tree]
    return set(map(frozenset, zip(edges["first"], edges["second"], strict=True)))


WAVE = d.GaussianCopula(torch.tensor(0.8 * np.sin(2 * np.pi * X)))
EDGES = {(2, 0): WAVE, (2, 1): d.ClaytonCopula(2.0, rotation=90), (0, 3): d.FrankCopula(4.0)}
U = simulate([2, 0, 1, 3, 4], EDGES)


def test_the_true_order_gives_the_true_edges():
    vine = pc.fit_vine(U, X, order=[2, 0, 1, 3, 4], alpha=1e-3)
    found = vine.edges[["tree", "first", "second", "given", "mixture"]].values.tolist()
    assert found == [
        [1, 2, 0, (), "gaussian"],
        [1, 2, 1, (), "clayton_90"],
        [2, 0, 3, (2,), "frank"],
    ]
    assert vine.order == [2, 0, 1, 3, 4]


def test_the_tau_root_has_the_largest_sum_of_kendalls_tau():
    u = simulate([3, 0, 1, 2], {(3, k): d.GaussianCopula(0.6) for k in range(3)})
    sums = [sum(abs(stats.kendalltau(a, b).statistic) for a in u.T) for b in u.T]
    assert pc.fit_vine(u, weight="tau", max_trees=1).order[0] == np.argmax(sums) == 3


def test_the_default_weight_sees_a_chain_whose_sign_changes_and_tau_does_not():
    chain = [3, 0, 4, 1, 2]
    links = list(zip(chain, chain[1:], strict=False))
    u = simulate(d.VineStructure.dvine(chain), dict.fromkeys(links, WAVE))
    options = {"structure": "rvine", "families": ["gaussian"], "alpha": 1e-3}
    assert pairs(pc.fit_vine(u, X, **options)) == set(map(frozenset, links))
    assert pairs(pc.fit_vine(u, X, weight="tau", **options), tree=1) != set(map(frozenset, links))


def test_an_rvine_finds_dependence_beyond_an_independent_tree():
    links = {(k, k + 1): d.GaussianCopula(0.8) for k in range(3)}
    u = simulate(d.VineStructure.dvine(range(4)), links | {(0, 3): d.ClaytonCopula(0.5)})
    vine = pc.fit_vine(u, structure="rvine", alpha=1e-3)
    assert vine.edges.tree.tolist() == [1, 1, 1, 3]


@pytest.mark.parametrize("structure", ["cvine", "rvine", d.VineStructure.dvine([4, 2, 0, 3, 1])])
def test_each_edge_was_fitted_to_the_uniforms_that_the_model_gives_it(structure):
    vine = pc.fit_vine(U, X, structure=structure, mixture="gumbel_90+gaussian", max_trees=3)
    assert len(vine.edges) == 9
    total = 0
    for edge in vine.edges.itertuples():
        data = vine.pair_data(edge.first, edge.second, U, X)
        total += vine.pair(edge.first, edge.second).log_prob(data, X)
    np.testing.assert_allclose(total, vine.log_prob(U, X), atol=1e-9)
    refitted = pc.fit_pair(data, X, mixture=edge.mixture)
    assert refitted.summary().waic[0] == pytest.approx(edge.waic, abs=3e-4)


@pytest.mark.parametrize("structure", ["cvine", "rvine"])
def test_independent_columns_give_a_vine_that_samples_and_evaluates(structure):
    u = np.random.default_rng(0).random((500, 30))
    vine = pc.fit_vine(u, X[:500], structure=structure, alpha=1e-4)
    assert vine.edges.empty and sorted(vine.order) == list(range(30))
    assert not vine.log_prob(u, X[:500]).any() and vine.entropy().value == 0
    assert vine.sample(0.1, 7).shape == (7, 30) and vine.pair(3, 4).mixture == "independence"


def test_false_discoveries_are_controlled_across_a_tree():
    rng = np.random.default_rng(0)
    hits = [len(pc.fit_vine(rng.random((200, 15)), alpha=0.05).edges) > 0 for _ in range(100)]
    assert np.mean(hits) <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / 100)


def test_max_trees_cuts_the_vine_short():
    assert pc.fit_vine(U, X, order=[2], max_trees=1).edges.tree.max() == 1


def test_gaps_hide_no_edge_and_are_integrated_out():
    # The seed of U itself would put the gaps at its smallest values.
    gappy = np.where(np.random.default_rng(1).random(U.shape) < 0.1, np.nan, U)
    vine = pc.fit_vine(gappy, X, order=[2, 0, 1, 3, 4], alpha=1e-3)
    assert pairs(vine) == set(map(frozenset, EDGES))
    row = U[:1].copy()
    row[0, 0] = np.nan
    # The row's integral over its gap, by the midpoint rule.
    filled = np.repeat(U[:1], 4000, axis=0)
    filled[:, 0] = (np.arange(4000) + 0.5) / 4000
    exact = np.log(np.exp(vine.log_prob(filled, 0.2)).mean())
    assert vine.log_prob(row, 0.2) == pytest.approx(exact, abs=0.02)


def test_an_edge_with_no_complete_rows_is_named():
    table = pd.DataFrame(U[:, :2], columns=["a", "b"])
    table.loc[::2, "a"] = table.loc[1::2, "b"] = np.nan
    with pytest.warns(pc.CopulaWarning, match="between 'a' and 'b'.*only 0 rows"):
        assert pc.fit_vine(table, X).edges.empty


def test_groups_add_the_held_out_gain_to_the_summary():
    summary = pc.fit_vine(U[:, :3], X, groups=np.arange(N) % 30, order=[2]).summary()
    assert summary.gain.is_monotonic_decreasing and (summary.gain_se > 0).all()
    assert (summary.gain[:2] > 5 * summary.gain_se[:2]).all()


def test_progress_shows_the_tree_the_edges_and_the_time_left(capsys):
    pc.fit_vine(U, X, progress=True, max_trees=1, order=[2])
    printed = capsys.readouterr()
    assert printed.out == "" and "Tree 1" in printed.err and "/2 edges" in printed.err
    assert "left" in printed.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "tree"}, "'cvine', 'rvine'"),
        ({"structure": d.VineStructure.cvine(range(3))}, "3 variables"),
        ({"structure": "rvine", "order": [0, 1]}, "C-vine's roots"),
        ({"order": [0, 0]}, "twice"),
        ({"order": [9]}, "no variable 9"),
        ({"weight": "rho"}, "'local', 'tau'"),
        ({"max_trees": -1}, "max_trees"),
        ({"workers": 0}, "workers"),
        ({"executor": "dask"}, "Executor"),
        ({"checkpoint": __file__}, "folder"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pc.fit_vine(U, X, **options)


def test_too_many_variables_are_refused():
    with pytest.raises(ValueError, match="at most 2,000 variables.*transpose"):
        pc.fit_vine(U.T)
