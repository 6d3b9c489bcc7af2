"""These run on ArviZ 0.23 and, through .ci/arviz1.sh, on 1.x."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from pyro import poutine
from scipy import stats
from scipy.special import logsumexp

import pyrocopula as pc
from pyrocopula import memory
from pyrocopula.diagnostics import waic as streaming
from pyrocopula.distributions import ClaytonCopula, GaussianCopula, MixtureCopula
from pyrocopula.gp import latents

MIXTURE = "gaussian+clayton_270"
ROWS = 400
SAMPLE = ("chain", "draw")


@pytest.fixture(scope="module")
def data():
    u, x = pc.simulate.mixture(MIXTURE, ROWS)
    return pd.DataFrame(u, columns=["a", "b"]), pd.Series(160 * x, name="position")


@pytest.fixture(scope="module")
def pair(data):
    return pc.fit_pair(*data, mixture=MIXTURE)


@pytest.fixture(scope="module")
def exported(pair, data):
    return pair.to_arviz(*data)


@pytest.fixture(scope="module")
def table():
    u, x = pc.simulate.equicorrelated_gaussian(ROWS, 3)
    return pd.DataFrame(u, columns=["dF/F", "dF_F", "speed m/s"]), pd.Series(x, name="t/s")


def elpd(result):
    return result.elpd if hasattr(result, "elpd") else result.elpd_loo


def waic_of(exported):
    logs = exported["log_likelihood"]["u"].values
    logs = logs.reshape(-1, logs.shape[-1])
    return np.mean(logs.var(0) - logsumexp(logs, 0) + np.log(len(logs)))


def assert_survives_netcdf(exported, path):
    exported.to_netcdf(str(path), engine="h5netcdf")
    loaded = az.from_netcdf(str(path))
    for name, values in exported["posterior"].data_vars.items():
        assert loaded["posterior"][name].equals(values)


def test_variables_are_named_as_the_sites_on_named_dimensions(pair, data, exported):
    posterior = exported["posterior"]
    assert set(posterior.data_vars) == {"gaussian.rho", "clayton_270.theta", "weights", "tau"}
    assert set(posterior.data_vars) - {"tau"} < set(
        poutine.trace(pair.model).get_trace(data[1]).nodes
    )
    assert posterior["weights"].dims == (*SAMPLE, "position", "element")
    assert posterior["element"].values.tolist() == MIXTURE.split("+")
    assert posterior["position"].values == pytest.approx(np.linspace(0, 160, 128))
    assert exported["posterior_predictive"]["u"].dims == (*SAMPLE, "row", "variable")
    assert (exported["observed_data"]["u"].sel(variable="b").values == data[0]["b"]).all()
    assert exported["constant_data"]["position"].values == pytest.approx(data[1].to_numpy())
    assert exported.attrs["thinned"] == ""


def test_the_log_likelihood_belongs_to_the_exported_curves(pair, data):
    u, nodes = data[0][:128], np.linspace(0, 160, 128)
    exported = pair.to_arviz(u, nodes, draws=6)
    value = {k: torch.tensor(v.values) for k, v in exported["posterior"].data_vars.items()}
    clayton = ClaytonCopula(value["clayton_270.theta"], rotation=270)
    copula = MixtureCopula([GaussianCopula(value["gaussian.rho"]), clayton], value["weights"])
    expected = copula.log_prob(torch.tensor(u.to_numpy())).numpy()
    assert exported["log_likelihood"]["u"].values == pytest.approx(expected, abs=1e-8)


def test_the_draws_have_the_guides_bands(pair, exported):
    curves, rho = pair.curves(), exported["posterior"]["gaussian.rho"].values
    for column, level in (("gaussian.rho", 0.5), ("gaussian.rho_upper", stats.norm.cdf(2))):
        below = (rho < curves[column].to_numpy()).mean()
        assert abs(below - level) < 4 * np.sqrt(level * (1 - level) / 500)


def test_predictive_draws_follow_the_model_along_x(pair, data, exported):
    drawn = exported["posterior_predictive"]["u"].values.reshape(500, ROWS, 2)
    for rows in (slice(80, 120), slice(280, 320)):
        x = np.tile(data[1][rows], 500)
        own = pair.sample(x, draws=50, seed=0).to_numpy()
        ours, theirs = (np.corrcoef(v.reshape(-1, 2).T)[0, 1] for v in (drawn[:, rows], own))
        # Most of the error is that of 50 posterior draws of a correlation whose s.d. is 0.1.
        assert ours == pytest.approx(theirs, abs=4 * 0.1 / np.sqrt(50))


def test_waic_is_that_of_the_export_and_near_the_fits_own(pair, data, exported):
    value = pair.waic(*data)
    assert value == pytest.approx(waic_of(exported), abs=1e-12)
    assert value == pytest.approx(pair.summary()["waic"][0], abs=2 / ROWS)
    if hasattr(az, "waic"):
        assert value == pytest.approx(-az.waic(exported).elpd_waic / ROWS, abs=1e-12)


def test_waic_does_not_depend_on_its_chunks(pair, data, monkeypatch):
    whole, sizes, own = pair.waic(*data, draws=20), [], streaming.pointwise_waic
    monkeypatch.setattr(memory, "BUDGET", 3000)
    monkeypatch.setattr(streaming, "pointwise_waic", lambda v: sizes.append(v.numel()) or own(v))
    assert pair.waic(*data, draws=20) == pytest.approx(whole, abs=1e-12)
    assert max(sizes) <= 1500


def test_summary_loo_and_compare_work_directly(data, exported):
    assert len(az.summary(exported, var_names=["gaussian.rho"])) == 128
    assert -elpd(az.loo(exported)) / ROWS == pytest.approx(waic_of(exported), abs=1 / ROWS)
    wrong = pc.fit_pair(*data, mixture="gumbel").to_arviz(*data)
    assert az.compare({"wrong": wrong, "right": exported}).index[0] == "right"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_independence_scores_zero_and_can_be_compared(data, exported):
    pair = pc.fit_pair(*data, mixture="independence")
    assert str(pair.waic(*data)) == "0.0"
    null = pair.to_arviz(*data)
    assert len(az.summary(null)) == 1
    loo = az.loo(null, pointwise=True)
    assert elpd(loo) == pytest.approx(0, abs=1e-6)
    assert loo.pareto_k.max() < 0.5
    assert az.compare({"null": null, "mixture": exported}).index[0] == "mixture"


def test_thinning_is_announced_and_keeps_the_same_rows_for_every_model(pair, data, exported):
    other = pc.fit_pair(data[0], mixture="frank")
    with pytest.warns(pc.CopulaWarning, match="100 of 400 rows.*of 128 nodes.*first 50 of 250"):
        small = pair.to_arviz(*data, max_rows=100, max_values=20_000)
    with pytest.warns(pc.CopulaWarning, match="100 of 400 rows"):
        rival = other.to_arviz(data[0], max_rows=100, seed=5)
    rows = small["log_likelihood"]["row"].values
    assert (rows == rival["log_likelihood"]["row"].values).all()
    whole = exported["log_likelihood"]["u"].sel(row=rows).values
    assert small["log_likelihood"]["u"].values == pytest.approx(whole)
    assert small["posterior_predictive"]["u"].size <= 20_000
    assert sum(v.size for v in small["posterior"].data_vars.values()) <= 20_000
    assert "100 of 400 rows" in small.attrs["thinned"]
    assert len(az.compare({"small": small, "rival": rival})) == 2


def test_a_pairs_incomplete_rows_are_left_out_as_in_the_fit(pair, data):
    u, x = data
    holed = u.mask((u.index % 4 == 0)[:, None] & np.array([True, False]))
    kept = u.index[u.index % 4 > 0]
    with pytest.warns(pc.CopulaWarning, match="100 of 400 rows have fewer"):
        exported = pair.to_arviz(holed, x, draws=20)
    assert (exported["observed_data"]["row"].values == kept).all()
    assert pair.waic(holed, x, draws=20) == pair.waic(u.loc[kept], x[kept], draws=20)
    with pytest.raises(ValueError, match="no row with two values"):
        pair.waic(u * [1, np.nan], x)


def test_a_vine_exports_with_gaps_and_slashes_in_its_names(table, tmp_path):
    u, x = table
    u = u.mask(np.arange(u.size).reshape(u.shape) % 31 == 0)
    vine = pc.fit_vine(u, x, mixture="gaussian", workers=1)
    exported = vine.to_arviz(u, x, draws=200)
    sites = {v.attrs["site"] for v in exported["posterior"].data_vars.values()}
    sites = {site for site in sites if not site.endswith("tau")}
    assert len(sites) == 3
    assert sites < set(poutine.trace(vine.model).get_trace(x).nodes)
    assert exported["observed_data"]["variable"].values.tolist() == list(u.columns)
    assert np.isnan(exported["observed_data"]["u"].values).sum() == u.isna().sum().sum()
    assert vine.waic(u, x, draws=200) == pytest.approx(waic_of(exported))
    mean = exported["log_likelihood"]["u"].median(SAMPLE).values
    assert np.corrcoef(mean, vine.log_prob(u, x))[0, 1] > 0.99
    assert np.isfinite(elpd(az.loo(exported)))
    assert_survives_netcdf(exported, tmp_path / "vine.nc")


def test_a_large_vines_draws_are_the_same_when_made_again(table, monkeypatch):
    vine = pc.fit_vine(*table, mixture="gaussian", workers=1)
    held = vine.waic(*table, draws=10)
    monkeypatch.setattr(latents, "_CACHED_SETS", 1)
    monkeypatch.setattr(memory, "BUDGET", 128_000)
    assert vine.waic(*table, draws=10) == pytest.approx(held)


LINE = np.linspace(0, 1, ROWS)
PLANE = pd.DataFrame({"east": LINE, "north": 5 + np.arange(ROWS) % 7.0})
KINDS = {
    "none": (None, {}, {}),
    "circle": (LINE * 359, {"period": 360, "grid_size": 16}, {"x": 16}),
    "labels": (pd.Series(np.where(LINE < 0.5, "a/b", "c"), name="odor"), {}, {"odor": 2}),
    "plane": (PLANE, {"grid_size": 8}, {"east": 8, "north": 8}),
    "dates": (pd.date_range("2020", periods=ROWS, tz="Europe/Paris", name="day"), {}, {"day": 128}),
    "a taken name": (pd.Series(LINE, name="draw"), {}, {"draw_": 128}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_x_has_its_coordinates(data, kind, tmp_path):
    x, options, sizes = KINDS[kind]
    pair = pc.fit_pair(data[0], x, mixture="gaussian", **options)
    exported = pair.to_arviz(data[0], x, draws=200)
    rho = exported["posterior"]["gaussian.rho"]
    assert dict(rho.sizes) == {"chain": 2, "draw": 100, **sizes}
    median = rho.median(SAMPLE)
    places = median.to_series().index if sizes else None
    places = places.tz_localize("UTC") if kind == "dates" else places
    error = median.values.ravel() - pair.at(places).rho.numpy()
    # A median of 200 draws has the standard error 1.25 σ / √200.
    assert (abs(error) < 4.5 * 1.25 * rho.std(SAMPLE).values.ravel() / np.sqrt(200)).all()
    assert len(az.summary(exported, kind="stats")) == 2 * median.size
    assert_survives_netcdf(exported, tmp_path / "pair.nc")


def test_the_seed_fixes_the_export(pair, data):
    first, again, other = (pair.to_arviz(*data, draws=4, seed=seed) for seed in (1, 1, 2))
    for group in ("log_likelihood", "posterior_predictive"):
        assert first[group]["u"].equals(again[group]["u"])
        assert not first[group]["u"].equals(other[group]["u"])


@pytest.mark.parametrize("option", ["draws", "max_rows", "max_values"])
def test_a_bad_count_is_refused_by_name(pair, data, option):
    with pytest.raises(ValueError, match=option):
        pair.to_arviz(*data, **{option: 0})


def test_groups_give_the_log_likelihood_an_entry_for_each_trial():
    data = pc.simulate.recording(trials=8)[["position", "trial", "cell_1", "cell_2"]]
    data["trial"] = "t" + data["trial"].astype(str)
    model = pc.fit(data, "position", groups="trial", margins="normal", mixture="gaussian")
    rows = model.to_arviz(data, draws=20)["log_likelihood"]["y"].to_numpy().reshape(20, -1)
    export = model.to_arviz(data, groups="trial", draws=20)
    trials = export["log_likelihood"]["y"]
    assert trials.dims == ("chain", "draw", "group") and trials.shape[2] == 8
    expected = rows[:, data["trial"] == "t3"].sum(1)
    np.testing.assert_allclose(trials.sel(group="t3").to_numpy().ravel(), expected)
    u = model.intervals(data)[1]
    with pytest.warns(pc.CopulaWarning, match="300 of 800 rows"):
        thin = model.vine.to_arviz(
            u, data["position"], groups=data["trial"], draws=100, max_rows=350
        )
    assert az.loo(thin, pointwise=True).pareto_k.shape == (3,)


def test_loo_pit_prior_checks_and_netcdf_run_on_a_whole_model(tmp_path):
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 200)
    data = pd.DataFrame(y, columns=["a", "b"])
    result = pc.fit(data, margins="normal").to_arviz(data)
    if az.__version__.startswith("0."):
        pit = az.loo_pit(result, y="y_a")
        az.plot_ppc(result, group="prior", num_pp_samples=5)
    else:
        pit = az.loo_pit(result, var_names="y_a")["y_a"]
        az.plot_ppc_dist(result, group="prior_predictive", num_samples=5)
    plt.close("all")
    exact = stats.norm.cdf(data.a, data.a.mean(), data.a.std())
    assert np.abs(np.asarray(pit) - exact).mean() < 0.03
    result.to_netcdf(tmp_path / "result.nc")
    assert "y_b" in az.from_netcdf(tmp_path / "result.nc")["prior_predictive"]
