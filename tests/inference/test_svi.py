import numpy as np
import pyro
import pytest
import torch
from pyro.infer import Trace_ELBO

import pyrocopula as pc

ROWS = 2000


@pytest.fixture(scope="module")
def data():
    return pc.simulate.mixture("gaussian", ROWS)


def fit(data, **options):
    return pc.fit_pair(*data, **{"mixture": "gaussian", "engine": "svi"} | options)


def assert_report_describes_the_guide(pair, u, x):
    elbo = Trace_ELBO(20, vectorize_particles=True, max_plate_nesting=1)
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        values = [-elbo.loss(pair.model, pair.guide, x, u) for _ in range(10)]
    # The report's own estimate has 100 draws, against 200 here.
    assert abs(pair.elbo - np.mean(values)) < 4 * np.std(values, ddof=1) * np.sqrt(1 / 10 + 1 / 5)
    assert pair.summary()["waic"][0] == pytest.approx(pair.waic(u, x, draws=100))
    assert pair.summary()["waic"][0] == pair.history["waic"].iloc[-1]


@pytest.mark.parametrize("batch_size", [None, 200])
def test_svi_comes_within_the_papers_waic_tolerance_of_the_default_engine(data, batch_size):
    pair, natural = fit(data, batch_size=batch_size), fit(data, engine="natural")
    assert pair.converged
    assert "SVI converged" in pair.history["note"].iloc[-1]
    assert 0 < natural.elbo - pair.elbo < 0.005 * ROWS
    assert (pair.at(data[1]).rho - natural.at(data[1]).rho).abs().mean() < 0.02
    assert_report_describes_the_guide(pair, *data)


def test_a_fit_that_is_cut_short_says_so_and_reports_itself(data):
    with pytest.warns(pc.CopulaWarning, match="not converged"):
        pair = fit(data, max_steps=3)
    assert not pair.converged
    assert "after 3 steps" in pair.history["note"].iloc[-1]
    assert pair.elbo < fit(data, engine="natural").elbo - 100
    assert_report_describes_the_guide(pair, *data)


@pytest.mark.filterwarnings("ignore:.*not converged")
def test_svi_repeats_and_leaves_global_state_alone(data):
    with pyro.get_param_store().scope(), torch.no_grad():
        pyro.param("mine", torch.ones(1))
        generator = torch.get_rng_state()
        fits = [fit(data, max_steps=3, batch_size=50, seed=seed) for seed in (1, 1, 2)]
        assert list(pyro.get_param_store()) == ["mine"]
    first, again, other = (pair.log_prob(*data) for pair in fits)
    assert (first == again).all()
    assert (first != other).any()
    assert torch.equal(generator, torch.get_rng_state())


@pytest.mark.filterwarnings("ignore:.*not converged")
@pytest.mark.parametrize("kind", ["none", "labels", "circle", "plane"])
def test_svi_moves_towards_the_data_for_every_kind_of_x(kind, tmp_path):
    u, line = pc.simulate.mixture("gaussian", 300, vary="weights")
    x, options = {
        "none": (None, {}),
        "labels": (np.where(line < 0.5, "a", "b"), {}),
        "circle": (line, {"period": 1.0}),
        "plane": (np.column_stack([line, np.arange(300) % 7]), {"grid_size": 6}),
    }[kind]
    pair = fit((u, x), max_steps=30, batch_size=1000, **options)
    assert pair.at(x).rho.mean() > 0.4
    pair.save(tmp_path / "pair.pcop")
    assert (pc.load(tmp_path / "pair.pcop").log_prob(u, x) == pair.log_prob(u, x)).all()


def test_a_vine_names_the_edge_that_svi_left_unfinished():
    u, x = pc.simulate.equicorrelated_gaussian(300, 2)
    with pytest.warns(pc.CopulaWarning, match="edge.*not converged"):
        vine = pc.fit_vine(u, x, engine="svi", max_steps=2, blocks=30, workers=1)
    assert not vine.pair(0, 1).converged
