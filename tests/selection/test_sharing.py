"""Shared priors, shrunk edges, and the free-form grid."""

import numpy as np
import pytest
from scipy import stats

import pyrocopula as pc


def equicorrelated(rho, rows, columns, df=np.inf):
    truth = stats.multivariate_t(shape=rho + (1 - rho) * np.eye(columns), df=df)
    return stats.t.cdf(truth.rvs(rows, np.random.default_rng(0)), df)


def ring(rows):
    rng = np.random.default_rng(0)
    points = rng.normal(1, 0.1, rows) * np.exp(2j * np.pi * rng.random(rows))
    # The hole is off centre, so that a transposed grid is another one.
    return stats.rankdata([points.real, points.imag + 0.3 * points.real**2], axis=1).T / (rows + 1)


def test_weak_edges_are_listed_apart_and_predict_better_than_none(tmp_path):
    u = equicorrelated(0.15, 10_200, 8)
    pc.fit_vine(u[:200], workers=1).save(tmp_path / "vine.pcop")
    shrunk, cut = pc.load(tmp_path / "vine.pcop"), pc.fit_vine(u[:200], shrink=False, workers=1)
    assert len(shrunk.shrunk_edges) > 5 and cut.shrunk_edges.empty
    assert len(shrunk.summary()) + len(shrunk.shrunk_edges) == len(shrunk.gp.edges)
    gain = shrunk.log_prob(u[200:]) - cut.log_prob(u[200:])
    assert gain.mean() > 4 * stats.sem(gain)
    assert "shrunk" in repr(shrunk.pair(*shrunk.shrunk_edges.loc[0, ["first", "second"]]))


def test_a_sparse_vine_stays_sparse():
    u, x = np.random.default_rng(1).random((500, 30)), np.linspace(0, 1, 500)
    u[:, :2] = equicorrelated(0.7, 500, 2)
    vine = pc.fit_vine(u, x, workers=1)
    assert len(vine.edges) == 1 and vine.shrunk_edges.empty


@pytest.mark.parametrize("rows", [20, 50, 100])
def test_the_ranks_of_a_few_rows_of_noise_leave_a_vine_sparse(rows):
    rng = np.random.default_rng(rows)
    u = stats.rankdata(rng.random((rows, 25)), axis=0) / (rows + 1)
    # A trait is believed by chance now and then, and reaches a few of the 300 edges.
    assert len(pc.fit_vine(u, rng.random(rows), workers=1).shrunk_edges) < 0.05 * 300


@pytest.mark.parametrize("rows", [800, 3000])  # with more, several rows share a latent
def test_heavy_tails_are_found_by_default_even_in_rounded_values(rows):
    u = equicorrelated(0.5, rows, 2, df=4)
    lower = np.floor(u * 200) / 200
    exact, rounded = pc.fit_pair(u), pc.fit_pair(lower + 1 / 200, lower=lower)
    assert exact.mixture == rounded.mixture == "student"
    # The search's four points a rectangle stand in for the differences of the CDF.
    assert rounded.summary()["waic"][0] == pytest.approx(
        rounded.waic(lower + 1 / 200, lower=lower, draws=10), abs=0.004
    )
    assert rounded.elbo / rows == pytest.approx(exact.elbo / rows, abs=0.01)


def test_a_ring_gets_a_grid_whose_score_is_held_out(tmp_path):
    u = ring(12_000)
    pc.fit_vine(u[:2000], workers=1).save(tmp_path / "ring.pcop")
    vine = pc.load(tmp_path / "ring.pcop")
    scores = vine.log_prob(u[2000:])
    assert "grid" in vine.edges["mixture"][0] and scores.mean() / np.log(2) > 0.8
    held_out = -vine.pair(0, 1).history["score"].iloc[-1]
    assert held_out == pytest.approx(scores.mean(), abs=4 * scores.std() / 2000**0.5)
    assert np.allclose(vine.pair(1, 0).log_prob(u[2000:, ::-1]), scores)
    drawn = vine.sample(n=3000, seed=0)
    assert all(stats.kstest(column, "uniform").pvalue > 1e-3 for column in drawn.T)
    assert vine.entropy().value == pytest.approx(-vine.log_prob(drawn).mean() / np.log(2), abs=0.06)


def test_a_grid_with_no_other_family_has_curves_and_figures():
    u = ring(600)
    pair = pc.fit_pair(u, np.linspace(0, 1, 600), families=["gaussian", "grid"])
    assert pair.mixture == "independence+grid"
    curves = pair.curves([0.2, 0.8])
    assert curves["grid.weight"].min() > 0.9
    assert curves["tau"].tolist() == pytest.approx([stats.kendalltau(*u.T)[0]] * 2, abs=0.05)
    assert len(pc.plot.parameters(pair).axes) >= 2


def test_dependence_that_no_family_fits_warns():
    with pytest.warns(pc.CopulaWarning, match="are dependent.*'grid'"):
        pair = pc.fit_pair(ring(1000), families=["gaussian", "frank"])
    assert pair.summary()["waic"][0] > -0.01


def test_a_checkerboard_is_not_called_independent():
    rng = np.random.default_rng(0)
    u = rng.random((4000, 2))
    u = u[np.polynomial.Legendre.basis(5)(2 * u - 1).prod(1) > 0]
    with pytest.warns(pc.CopulaWarning, match="0 and 1 are dependent.*alpha=1"):
        assert pc.fit_vine(u, workers=1).edges.empty
    assert "grid" in pc.fit_pair(u, alpha=1).mixture
