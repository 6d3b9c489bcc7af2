"""Hidden factors, from a table to every method of the model."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import stats

import pyrocopula as pc
from benchmarks.factors import slow_population
from benchmarks.population import simulate
from pyrocopula.distributions import ClaytonCopula, FactorCopula

pytestmark = pytest.mark.filterwarnings("ignore:.*beyond the training range")
NAMES = [f"c{k}" for k in range(12)]
BASE = np.random.default_rng(0).normal(0, 0.6, (12, 2)) + [0.7, 0]


def loadings(x):
    return BASE * np.stack([0.5 + x, np.ones_like(x)], -1)[:, None]


def correlations(x):
    (w,) = loadings(np.array([x]))
    covariance = w @ w.T + np.eye(12)
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


def uniforms(rows, seed, copula=lambda x: FactorCopula(torch.tensor(loadings(x)))):
    x = np.random.default_rng(seed).random(rows)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return copula(x).expand((rows,)).sample().double().numpy(), x


def table(rows, seed, counts=False):
    u, x = uniforms(rows, seed)
    y = stats.poisson.ppf(u, np.geomspace(0.3, 4, 12)) if counts else stats.norm.ppf(u)
    return pd.DataFrame(y, columns=NAMES).assign(x=x)


@pytest.fixture(scope="module")
def model():
    return pc.fit(table(2000, 1), "x", workers=1)


@pytest.fixture(scope="module")
def counts():
    return pc.fit(table(1500, 1, counts=True), "x", workers=1)


@pytest.fixture(scope="module")
def with_edge():
    def truth(x):
        edges = {(3, 7): ClaytonCopula(3.0)}
        return FactorCopula(torch.tensor(loadings(x)[..., :1]), 6.0, None, edges)

    return pc.fit_vine(*uniforms(2000, 2, truth), workers=1), truth


def test_the_factors_are_found_and_predict_nearly_as_the_truth_does(model):
    u, x = uniforms(3000, 3)
    truth = FactorCopula(torch.tensor(loadings(x))).log_prob(torch.tensor(u)).mean().item()
    assert (model.vine.factors, len(model.vine.edges), model.vine.df) == (2, 0, np.inf)
    assert model.vine.log_prob(u, x).mean() > 0.96 * truth
    assert "2 factors" in repr(model) and set(model.summary()["mixture"]) == {"factors"}


def test_dependence_and_loadings_are_the_truths(model):
    tau = 2 / np.pi * np.arcsin(correlations(0.8))
    found = [model.vine.dependence("c0", name, 0.8) for name in NAMES[1:]]
    assert found == pytest.approx(tau[0, 1:], abs=0.06)
    links = np.sin(np.pi / 2 * model.vine.loadings(0.8).to_numpy())
    assert 2 / np.pi * np.arcsin(links[0] @ links[1:].T) == pytest.approx(found)
    several = model.vine.loadings([0.2, 0.8])
    assert several.loc[0.8].to_numpy() == pytest.approx(model.vine.loadings(0.8).to_numpy())
    assert list(several.columns) == ["factor_1", "factor_2"]
    assert model.vine.pair("c1", "c2").given[:2] == ("factor_1", "factor_2")


def test_entropy_has_its_closed_form_and_a_band_that_holds_it(model):
    truth = [np.linalg.slogdet(correlations(x))[1] / 2 / np.log(2) for x in (0.1, 0.9)]
    found = model.vine.entropy([0.1, 0.9], draws=100)
    assert (np.abs(found.value - truth) < 3 * found.posterior_sd).all()
    assert (found.posterior_sd < 0.1 * np.abs(truth)).all()


def test_predictions_and_conditional_samples_are_the_gaussian_ones(model):
    links, rows = np.sin(np.pi / 2 * model.vine.loadings(0.5).to_numpy()), uniforms(3, 4)[0]
    matrix = links @ links.T + np.diag(1 - np.square(links).sum(1))
    slopes = np.linalg.solve(matrix[1:, 1:], matrix[0, 1:])
    mean, sd = stats.norm.ppf(rows[:, 1:]) @ slopes, np.sqrt(1 - slopes @ matrix[0, 1:])
    found = model.vine.predict(rows, "c0", 0.5, quantiles=[0.5, stats.norm.cdf(1)])
    assert stats.norm.ppf(found) == pytest.approx(mean[:, None] + [0, sd], abs=0.01)
    given = dict(zip(NAMES[1:], rows[0, 1:], strict=True))
    drawn = stats.norm.ppf(model.vine.sample(0.5, 500, given=given, seed=0)["c0"])
    assert stats.kstest(drawn, stats.norm(mean[0], sd).cdf).pvalue > 1e-3


@pytest.mark.parametrize("which", ["model", "counts"])
def test_thresholds_give_what_rejection_does(which, request):
    model = request.getfixturevalue(which)
    free = model.sample(0.5, 20_000, seed=0).query("c0 > 0.5 and c9 <= 1")["c4"]
    kept = model.sample(0.5, 1000, above={"c0": 0.5}, below={"c9": 1}, seed=1)
    assert (kept["c0"] > 0.5).all() and (kept["c9"] <= 1).all()
    assert stats.ttest_ind(free, kept["c4"]).pvalue > 1e-3


def test_counts_undo_the_attenuation_of_their_ties(counts):
    tau = 2 / np.pi * np.arcsin(correlations(0.5))[0, 1:]
    found = np.array([counts.vine.dependence("c0", name, 0.5) for name in NAMES[1:]])
    assert counts.vine.factors == 2 and np.abs(found - tau).mean() < 0.035
    free = counts.sample(0.5, 20_000, seed=0).query("c0 == 1 and c5 == 2")["c4"]
    given = counts.sample(0.5, 300, given={"c0": 1, "c5": 2}, seed=1)["c4"]
    assert stats.ttest_ind(free, given).pvalue > 1e-3


def test_factor_scores_follow_the_factors_and_gaps_only_blur_them():
    rng = np.random.default_rng(5)
    f = rng.standard_normal(500)
    data = pd.DataFrame(f[:, None] + rng.standard_normal((500, 12)), columns=NAMES)
    data = data.mask(rng.random(data.shape) < 0.25).set_axis(np.arange(500) + 7)
    scores = pc.fit(data, margins="ranks", workers=1).factor_scores(data)
    assert scores.shape == (500, 1) and scores.index.equals(data.index)
    # Nine columns of twelve give a correlation of √(9/10).
    assert np.corrcoef(scores["factor_1"], f)[0, 1] == pytest.approx(0.9**0.5, abs=0.02)


def test_the_vine_takes_what_the_factors_leave(with_edge):
    (vine, truth), (u, x) = with_edge, uniforms(1000, 6, with_edge[1])
    assert vine.factors == 1 and 4 < vine.df < 9.5
    (edge,) = vine.edges.itertuples()
    assert {edge.first, edge.second} == {3, 7} and "factor_1" in edge.given
    assert vine.log_prob(u, x).mean() > 0.96 * truth(x).log_prob(torch.tensor(u)).mean().item()
    assert stats.kendalltau(*vine.pair_data(3, 7, u, x).T)[0] == pytest.approx(0.6, abs=0.06)
    drawn = vine.sample(0.5, 3000, seed=0)
    logs, found = vine.log_prob(drawn, 0.5) / np.log(2), vine.entropy(0.5)
    assert found.value == pytest.approx(-logs.mean(), abs=4 * stats.sem(logs))
    assert vine.dependence(3, 7, 0.5) == pytest.approx(
        stats.kendalltau(*drawn.T[[3, 7]])[0], abs=0.03
    )
    assert vine.uniformity(u, x, bins=2)["joint_p_value"].min() > 1e-3


def test_a_common_cause_that_is_far_from_gaussian_leads_the_factors(tmp_path):
    def truth(x):
        star = {(0, k): ClaytonCopula(4.0) for k in range(1, 13)}
        return FactorCopula(torch.tensor(BASE[:, :1]), None, range(13), star, is_led=True)

    vine, (u, x) = pc.fit_vine(uniforms(1500, 7, truth)[0], workers=1), uniforms(1000, 8, truth)
    assert vine.factors >= 1 and vine.order[0] == 0 and not vine.loadings().loc[0].any()
    assert vine.pair(0, 5).given == () and vine.pair(4, 5).given[:2] == (0, "factor_1")
    logs = vine.log_prob(u)
    assert logs.mean() > 0.97 * truth(x).log_prob(torch.tensor(u)).mean().item()
    assert vine.entropy().value == pytest.approx(-logs.mean() / np.log(2), rel=0.05)
    free, given = vine.sample(n=40_000, seed=0), vine.sample(n=300, given={5: 0.3}, seed=1)
    assert stats.ttest_ind(free[np.abs(free[:, 5] - 0.3) < 0.01, 6], given[:, 6]).pvalue > 1e-3
    scores, left = vine.factor_scores(u), vine.pair_data(4, 5, u)
    assert 0.5 < scores["factor_1"].var() < 1 + 4 * (2 / 1000) ** 0.5
    assert abs(stats.spearmanr(left).statistic) < 4 / 1000**0.5 < stats.spearmanr(u[:, 4:6])[0]
    vine.save(tmp_path / "led.pcop")
    assert (pc.load(tmp_path / "led.pcop").log_prob(u) == logs).all()


@pytest.mark.parametrize("rho", [0.0, 0.7])
def test_no_common_cause_gets_no_factor(rho):
    z = np.random.default_rng(9).standard_normal((800, 16))
    z[:, 1::2] = rho * z[:, ::2] + np.sqrt(1 - rho**2) * z[:, 1::2]
    vine = pc.fit_vine(stats.norm.cdf(z), families=["gaussian"], workers=1)
    assert vine.factors == 0 and len(vine.edges) == 8 * bool(rho)
    assert vine.loadings().shape == (16, 0)


def test_a_few_columns_or_a_given_shape_keep_plain_edges():
    u = uniforms(400, 10)[0]
    assert pc.fit_vine(u[:, :6], max_trees=1, workers=1).factors == 0
    assert pc.fit_vine(u, max_trees=1, order=[0], workers=1).factors == 0
    assert pc.fit_vine(u, max_trees=1, factors=0, workers=1).factors == 0
    assert pc.fit_vine(u[:, :6], max_trees=0, factors=2, shared_scale=True).df < np.inf


def test_too_many_factors_are_refused_before_any_fit():
    with pytest.raises(ValueError, match="12 columns allow at most 7 factors"):
        pc.fit(table(50, 0), "x", factors=8)
    with pytest.raises(ValueError, match="'auto' or a number"):
        pc.fit(table(50, 0), "x", factors="many")


def test_silent_and_duplicated_cells_do_no_harm(counts):
    def spoilt(data):
        rare = 1.0 * (np.arange(len(data)) % 700 == 5)
        near = data["c11"] + (np.arange(len(data)) % 50 == 0)
        return data.assign(silent=0.0, rare=rare, copy=data["c10"], near=near)

    with pytest.warns(pc.CopulaWarning, match="Left out 'copy', with the same ranks as 'c10'"):
        model = pc.fit(spoilt(table(1500, 1, counts=True)), "x", workers=1)
    pairs = [("c0", "c4"), ("c3", "c11"), ("c10", "c6")]
    found, clean = ([own.vine.dependence(*p, 0.5) for p in pairs] for own in (model, counts))
    assert found == pytest.approx(clean, abs=0.04)
    assert np.isfinite(model.log_prob(spoilt(table(100, 2, counts=True)))).all()


@pytest.mark.parametrize("formula", ["s(x, by=odor)", "s(x, other)", "x + other", "odor"])
def test_every_kind_of_x_is_followed(formula):
    u, x = uniforms(1500, 11)
    frame = pd.DataFrame({"x": x, "other": np.random.default_rng(0).random(1500)})
    frame["odor"] = np.where(x > 0.5, "high", "low") if formula == "odor" else np.arange(1500) % 2
    vine = pc.fit_vine(u, frame, terms=formula, factors=2, max_trees=0)
    low, high = vine.entropy(frame.iloc[x.argsort()[[150, -150]]]).value
    assert high < low - 0.3


def test_the_result_is_the_same_on_any_number_of_workers():
    u, x = uniforms(12_000, 12)
    one, two = (pc.fit_vine(u, x, factors=1, max_trees=0, workers=n) for n in (1, 2))
    assert one.loadings(0.3).equals(two.loadings(0.3))


def test_it_is_saved_and_pickled_whole(model, tmp_path):
    model.save(tmp_path / "model.pcop")
    rows = table(20, 13)
    for other in (pc.load(tmp_path / "model.pcop"), pickle.loads(pickle.dumps(model))):
        assert (other.log_prob(rows, draws=3) == model.log_prob(rows, draws=3)).all()


def test_information_is_what_decoding_finds(model):
    rows = model.sample(x := np.random.default_rng(0).random(1500), seed=0)
    beliefs, basis = model.decode(rows), model.basis
    cells = np.abs(x[:, None] - beliefs.columns.to_numpy()).argmin(1)
    bits = np.log2(beliefs.to_numpy()[np.arange(1500), cells] / basis.mass[cells])
    found = model.mutual_information()
    assert found.value == pytest.approx(bits.mean(), abs=4 * stats.sem(bits)) and found.value > 0.05
    by_size = model.vine.information_by_size(tolerance=0.02)["value"]
    assert by_size.iloc[0] == pytest.approx(0, abs=1e-9)
    assert by_size.iloc[-1] == pytest.approx(found.value, abs=0.04)


def test_cross_validation_sees_the_factors():
    scores = pc.cross_validate(table(600, 14), "x", folds=2, grid_size=16, workers=1).summary()
    truth = np.mean([-np.linalg.slogdet(correlations(x))[1] / 2 for x in np.linspace(0, 1, 20)])
    # A fold's 300 rows fit about 60 numbers, which costs 0.1 nats a row.
    gain, error = scores.loc["log_density", ["difference", "se"]]
    assert gain == pytest.approx(truth - 0.1, abs=3 * error)


def test_arviz_gets_the_loadings_and_agrees_on_waic(model):
    rows = table(300, 1)
    export = model.to_arviz(rows, draws=100)
    assert export.posterior["loadings"].dims[2:] == ("x", "variable", "factor")
    assert (
        export.prior["loadings"].std()
        > 5 * export.posterior["loadings"].std(("chain", "draw")).mean()
    )
    assert np.isfinite(az.loo(export, pointwise=True).pareto_k).all()
    logs = export.log_likelihood["y"].to_numpy().reshape(100, -1)
    waic = (logs.var(0) - np.log(np.exp(logs).mean(0))).mean()
    assert model.waic(rows, draws=100) == pytest.approx(waic, abs=1e-3)


def test_pyro_finds_the_guide_near_the_posterior():
    u = uniforms(300, 15, lambda x: FactorCopula(torch.tensor(BASE[:6, :1])))[0]
    vine = pc.fit_vine(u, factors=1, max_trees=0)
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        elbo = pyro.infer.Trace_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=1)
        loss = elbo.differentiable_loss(vine.model, vine.guide, None, u)
        assert 0 < vine.log_prob(u).sum() + loss.item() < 40
        assert all(g.any() for g in torch.autograd.grad(loss, list(vine.parameters())))
        drawn = pyro.infer.Predictive(vine.model, guide=vine.guide, num_samples=200)(None, u)
    assert vine.with_posterior(drawn).loadings().to_numpy() == pytest.approx(
        vine.loadings().to_numpy(), abs=0.02
    )
    exact = vine.nuts(u, draws=100, warmup=30, chains=1).posterior["loadings"].squeeze()
    own = (
        vine.to_arviz(u, draws=400).posterior["loadings"].squeeze().stack(sample=("chain", "draw"))
    )
    sd = exact.std("draw").to_numpy()
    assert (np.abs(own.mean("sample").to_numpy() - exact.mean("draw").to_numpy()) < 0.6 * sd).all()
    assert own.std("sample").to_numpy().mean() / sd.mean() == pytest.approx(1, abs=0.35)


def test_slow_cells_get_their_factor_and_no_edges():
    data = slow_population([0], np.full(40, 0.25), cells=12, trials=80)
    vine = pc.fit(data, "frame", groups="trial", margins="ranks", workers=1).vine
    assert vine.factors >= 1 and len(vine.edges) == 0


def test_factors_that_only_imitate_a_dense_vine_lose_to_it():
    truth = simulate(12, 1600, 66, 1)
    u, x = np.asarray(truth.u), np.asarray(truth.x)
    auto, plain = (
        pc.fit_vine(u[:600], x[:600], factors=own, max_elements=1) for own in ("auto", 0)
    )
    lead = auto.log_prob(u[600:], x[600:]) - plain.log_prob(u[600:], x[600:])
    assert lead.mean() >= -2 * lead.std() / len(lead) ** 0.5


def test_tails_that_change_along_x_are_found_under_factors(tmp_path):
    vine = pc.fit_vine(*pc.simulate.equicorrelated_student(4000, 10, seed=1), workers=1)
    (u, x), places = pc.simulate.equicorrelated_student(4000, 10, seed=2), np.array([0.1, 0.3, 0.5])
    # A row shows about one draw of its scale, so 1,000 rows give log df to 0.1.
    assert vine.factors == 1
    assert vine.at(places).df.log().numpy() == pytest.approx(
        np.log(np.exp(5 * places) + 1), abs=0.3
    )
    vine.save(tmp_path / "tails.pcop")
    assert (pc.load(tmp_path / "tails.pcop").log_prob(u, x) == vine.log_prob(u, x)).all()
    drawn = vine.to_arviz(u[:50], x[:50], draws=20).posterior["factors.df"].mean(("chain", "draw"))
    assert drawn[0] < 4 < 20 < drawn[-1]


@pytest.mark.parametrize("seed", range(3))
def test_counts_with_heavy_shared_tails_gain_from_the_scale(seed):
    def counts(seed):
        u, x = pc.simulate.equicorrelated_student(700, 10, seed)
        return pd.DataFrame(stats.poisson.ppf(u, 8)).add_prefix("c").assign(x=x)[:400]

    data, new = counts(seed + 1), counts(99)
    scaled, plain = (
        pc.fit(data, "x", columns=NAMES[:10], factors=1, max_trees=0, shared_scale=own, workers=1)
        for own in (None, False)
    )
    gains = scaled.log_prob(new) - plain.log_prob(new)
    assert gains.mean() > 3 * gains.std() / np.sqrt(len(gains))
