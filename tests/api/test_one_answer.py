"""One fit gives one answer, however it is asked for and wherever it runs."""

import multiprocessing

import numpy as np
import pandas as pd
import pytest

import pyrocopula as pc

U, X = pc.simulate.mixture("gaussian+clayton_90", n=800)


def weak_table(rows=300, columns=12, rho=0.12):
    """Every correlation is rho, which few pairs of 300 rows can show."""
    rng = np.random.default_rng(0)
    z = rho**0.5 * rng.normal(size=(rows, 1)) + (1 - rho) ** 0.5 * rng.normal(size=(rows, columns))
    return (z.argsort(0).argsort(0) + 1) / (rows + 1), rng.random(rows)


@pytest.mark.parametrize("groups", [None, np.arange(800) // 20], ids=["rows", "trials"])
def test_a_pair_is_the_one_edge_of_its_vine(groups):
    pair, vine = pc.fit_pair(U, X, groups=groups), pc.fit_vine(U, X, groups=groups)
    np.testing.assert_allclose(vine.log_prob(U, X), pair.log_prob(U, X), atol=1e-6)
    shared = [name for name in pair.summary() if name not in ("first", "second", "mixture")]
    pd.testing.assert_frame_equal(vine.summary()[shared], pair.summary()[shared])


def test_a_pair_and_its_vine_draw_the_line_at_one_level():
    u, x = weak_table()
    verdicts = [
        (
            pc.fit_pair(u[:, [0, k]], x).mixture != "independence",
            len(pc.fit_vine(u[:, [0, k]], x).edges),
        )
        for k in range(1, 12)
    ]
    assert set(verdicts) == {(False, 0), (True, 1)}


@pytest.mark.parametrize("alpha", [0.01, 0.2])
def test_a_summary_lists_the_edges_that_pass_at_alpha(alpha):
    vine = pc.fit_vine(*weak_table(rho=0.2), alpha=alpha, factors=0)
    assert len(vine.summary()) and len(vine.shrunk_edges)
    assert vine.summary().q_dependent.max() <= alpha < vine.shrunk_edges.q_dependent.min()


def test_an_edge_is_the_same_in_any_batch():
    u, x = pc.simulate.morphed_gaussian(600, 6)
    options = {"order": [0], "max_trees": 1, "shrink": False}
    together, alone = pc.fit_vine(u, x, **options), pc.fit_vine(u[:, :2], x, **options)
    logs = (vine.pair(0, 1).log_prob(u[:, :2], x) for vine in (together, alone))
    np.testing.assert_allclose(*logs, atol=1e-6)


def test_a_margin_is_the_same_alone_and_in_its_table():
    data = pc.simulate.recording(trials=6)
    model = pc.fit(data, x="position", groups="trial", max_trees=0)
    for name in model.names[:3]:
        alone = pc.fit_margin(data[name], data.position, groups=data.trial)
        logs = (own.log_prob(data[name], data.position) for own in (alone, model.margins[name]))
        np.testing.assert_allclose(*logs, atol=1e-5)


@pytest.mark.parametrize("noise", ["normal", "poisson"])
def test_a_margin_is_the_same_with_its_rows_sorted_by_value(noise):
    rng = np.random.default_rng(0)
    x = rng.random(1000)
    y = getattr(rng, noise)(2 + np.sin(6 * x))
    order = np.argsort(y, kind="stable")
    plain, ordered = pc.fit_margin(y, x), pc.fit_margin(y[order], x[order])
    np.testing.assert_allclose(ordered.cdf(y, x), plain.cdf(y, x), atol=1e-4)


def test_max_steps_reaches_the_margins():
    data = pd.DataFrame({"x": X, "a": np.exp(3 * X + U[:, 0]), "b": U[:, 1]})
    with pytest.warns(pc.CopulaWarning, match="'a'.*not converged"):
        pc.fit(data, "x", max_steps=1, max_trees=0)


def test_svi_fits_the_weak_edges_too():
    vine = pc.fit_vine(*weak_table(columns=6), engine="svi", max_trees=1, alpha=1e-6)
    assert len(vine.shrunk_edges)
    for edge in vine.shrunk_edges.itertuples():
        assert "SVI converged" in vine.pair(edge.first, edge.second).history.note.iloc[-1]


def test_a_fit_runs_inside_a_pool_of_daemons():
    u, x = pc.simulate.morphed_gaussian(400, 3)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        there = pool.apply_async(pc.fit_vine, (u, x), {"workers": 2}).get(timeout=300)
    np.testing.assert_allclose(there.log_prob(u, x), pc.fit_vine(u, x).log_prob(u, x), atol=1e-6)
