"""A whole model's densities, samples and decoding, against the laws that they must obey."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyrocopula as pc
from pyrocopula.storage.archive import read_archive, write_archive

pytestmark = pytest.mark.filterwarnings("error::pyrocopula.CopulaWarning", "error::RuntimeWarning")
GAUSSIAN = {"mixture": "gaussian", "workers": 1}


def correlated(rng, rho, rows, columns=2):
    """Standard normals in which each column has correlation rho with the first."""
    z = rng.normal(size=(columns, rows))
    return np.vstack([z[:1], rho * z[0] + np.sqrt(1 - np.square(rho)) * z[1:]])


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 100, 3000)
    a, b, c, d = correlated(rng, 0.7, len(x), 4)
    return pd.DataFrame(
        {
            "position": x,
            "speed": 2 * a + x / 20,
            "spikes": stats.poisson(1 + x / 30).ppf(stats.norm.cdf(b)),
            "lick": c > 0.5,
            "reward": np.where(d > 0.8, np.exp(d), 0.0),
        }
    )


@pytest.fixture(scope="module")
def model(table):
    return pc.fit(table, x="position", order=["speed"], max_trees=1, **GAUSSIAN)


def test_log_prob_of_normals_is_near_the_true_density():
    rng = np.random.default_rng(1)
    x, (a, b) = rng.uniform(size=8000), correlated(rng, 0.6, 8000)
    y = np.column_stack([3 * a + 4 * x, b])
    model = pc.fit(y[:4000], x[:4000], **GAUSSIAN)
    true = stats.multivariate_normal(cov=[[9, 1.8], [1.8, 1]]).logpdf(np.column_stack([3 * a, b]))
    inside = np.flatnonzero((x > 0.01) & (x < 0.99) & (np.arange(8000) >= 4000))
    loss = true[inside] - model.log_prob(y[inside], x[inside])
    assert -4 * stats.sem(loss) < loss.mean() < 0.02


@pytest.mark.parametrize("mixture", ["gaussian", "clayton", "gumbel_180+frank"])
@pytest.mark.parametrize("rho", [0.5, 0.99])
def test_four_outcomes_of_two_binary_columns_sum_to_one_and_match_the_draws(mixture, rho):
    data = (correlated(np.random.default_rng(2), rho, 2000) > [[0.0], [0.3]]).T
    model = pc.fit(data, mixture=mixture, workers=1)
    chances = np.exp(model.log_prob([[0, 0], [0, 1], [1, 0], [1, 1]]))
    assert chances.sum() == pytest.approx(1, abs=0.01)
    draws = model.sample(n=20_000, seed=0)
    np.testing.assert_allclose(np.bincount(draws @ [2, 1]) / 20_000, chances, atol=0.02)


def test_samples_have_the_kinds_and_the_zeros_of_the_data(model, table):
    draws = model.sample(table.position, seed=0)
    assert draws.dtypes.map(str).tolist() == ["float64", "int64", "int64", "float64"]
    assert set(draws.lick) == {0, 1} and draws.spikes.min() == 0 and draws.reward.min() == 0
    # Four standard errors of a share of 3,000 rows.
    np.testing.assert_allclose((draws == 0).mean(), (table[list(draws)] == 0).mean(), atol=0.037)
    pd.testing.assert_frame_equal(draws, model.sample(table.position, seed=0))


@pytest.mark.parametrize(
    "given", [{"lick": 1}, {"reward": 0}, {"lick": 1, "spikes": 1}, {"speed": 4.0, "lick": 0}]
)
def test_sampling_given_values_equals_rejection_sampling(model, given):
    pool = model.sample(50, n=100_000, seed=1)
    kept = pool[(pool[list(given)] - pd.Series(given)).abs().max(axis=1) < 0.15]
    draws = model.sample(50, n=500, given=given, seed=2)
    assert (draws[list(given)] == pd.Series(given)).all(axis=None)
    for name in draws.columns.difference(list(given)):
        error = np.hypot(stats.sem(kept[name]), stats.sem(draws[name]))
        assert draws[name].mean() == pytest.approx(kept[name].mean(), abs=4 * error)


def test_decode_is_bayes_rule_on_log_prob(model, table):
    posterior = model.decode(table.drop(columns="position").iloc[5:8])
    assert posterior.index.tolist() == [5, 6, 7] and posterior.columns.name == "position"
    row = table.iloc[[6] * posterior.shape[1]]
    weights = np.exp(model.log_prob(row, x=posterior.columns)) * model.basis.mass
    np.testing.assert_allclose(posterior.loc[6], weights / weights.sum(), rtol=1e-6)


def test_a_gap_in_a_leaf_integrates_that_column_out(model, table):
    rows = table.iloc[:50]
    both = sum(np.exp(model.log_prob(rows.assign(lick=value))) for value in (0, 1))
    np.testing.assert_allclose(np.exp(model.log_prob(rows.assign(lick=np.nan))), both, rtol=0.1)
    blank = model.decode(pd.DataFrame(np.nan, index=[0], columns=model.names))
    np.testing.assert_allclose(blank.iloc[0], model.basis.mass)


def test_each_row_gets_its_own_result_whatever_rows_come_with_it(model, table):
    whole = model.log_prob(table)
    np.testing.assert_allclose(model.log_prob(table.iloc[::-7, ::-1]), whole[::-7])
    np.testing.assert_allclose(model.log_prob(table.iloc[3]), whole[3])
    values = table[list(model.names)].to_numpy(float)
    np.testing.assert_allclose(model.log_prob(values, x=table.position), whole)
    np.testing.assert_allclose(model.log_prob(values[3], x=table.position[3]), whole[3])
    renamed = table.rename(columns={"position": "cm"})
    np.testing.assert_allclose(model.log_prob(renamed, x="cm"), whole)


@pytest.mark.parametrize("by_name", [True, False])
def test_a_row_without_x_gets_nan_in_its_place(model, table, by_name):
    rows = table.iloc[:4].set_axis(list("aabb")).assign(position=[10, np.nan, 30, np.nan])
    x = None if by_name else rows.position.to_numpy()
    with pytest.warns(pc.CopulaWarning, match="2 of 4 rows"):
        assert np.isnan(model.log_prob(rows, x)).tolist() == [False, True, False, True]
        u = model.transform(rows, x)
    assert u.index.tolist() == list("aabb") and u.speed.isna().tolist() == [False, True] * 2


def test_intervals_are_the_vines_data_but_for_each_rows_own_pull(model, table):
    lower, upper = model.intervals(table)
    again = pc.fit_vine(
        upper, table.position, lower=lower, order=["speed"], max_trees=1, **GAUSSIAN
    )
    # Each of the margins' ten or so degrees of freedom gains half a nat on its own rows.
    np.testing.assert_allclose(again.edges.waic, model.vine.edges.waic, atol=5 / len(table))


def test_posterior_draws_stay_near_the_mean(model, table):
    change = model.log_prob(table[:200], draws=4) - model.log_prob(table[:200])
    assert 0 < np.abs(change).mean() < 0.1


def test_x_beyond_the_training_range_warns_once_and_gets_the_long_run_model(model, table):
    with pytest.warns(pc.CopulaWarning, match="beyond the training range") as caught:
        beyond = model.sample(1e5, n=4000, seed=0)
    assert len(caught) == 1
    error = table.speed.std() * np.sqrt(1 / 4000 + 1 / len(table))
    assert beyond.speed.mean() == pytest.approx(table.speed.mean(), abs=4 * error)
    assert beyond.speed.std() == pytest.approx(table.speed.std(), abs=4 * error)


def test_summary_shows_every_column_and_its_kind_with_names_escaped(table):
    data = table[["speed", "lick"]].assign(**{"<b>": np.random.default_rng(3).poisson(2, 3000)})
    model = pc.fit(data, families=["gaussian"], workers=1)
    summary = model.summary()
    assert {summary["first"][0], summary["second"][0]} == {"speed", "lick"}
    assert {summary.first_kind[0], summary.second_kind[0]} == {"continuous", "binary"}
    assert summary.loc[1, ["first", "mixture", "first_kind"]].tolist() == [
        "<b>",
        "independence",
        "counts",
    ]
    assert "&lt;b&gt;" in model._repr_html_() and "<b>" not in model._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, t: m.log_prob(t.drop(columns="position")), "needs x.*no column 'position'"),
        (lambda m, t: m.log_prob(t.drop(columns="lick")), "no column 'lick'"),
        (lambda m, t: m.log_prob(t, x=[1, 2, 3]), "3 values"),
        (lambda m, t: m.sample(), "pass x"),
        (lambda m, t: m.sample(50, given={"sped": 1}), "Did you mean 'speed'"),
        (lambda m, t: m.sample(50, given={"lick": 2}), "binary column cannot take"),
        (lambda m, t: m.sample(50, given={"spikes": 0.5}), "counts column cannot take"),
        (lambda m, t: m.sample(50, n=3, given={"speed": [1, 2]}), "each of 3 rows"),
        (lambda m, t: m.sample(50, given=[1]), "must be a dict"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(model, table, call, message):
    with pytest.raises(ValueError, match=message):
        call(model, table)


@pytest.mark.parametrize(
    "damage",
    [
        lambda margins: margins.pop(),
        lambda margins: margins[0]["column"].update(kind="other"),
        lambda margins: margins[0]["form"]["scores"].update(values=np.zeros(1)),
        lambda margins: margins[0]["latents"].pop(),
        lambda margins: margins[0]["form"]["shape"].update(knots=np.array([0.0, np.nan])),
    ],
)
def test_a_damaged_margin_is_refused_on_loading(model, tmp_path, damage):
    model.save(tmp_path / "model.pcop")
    state = read_archive(tmp_path / "model.pcop")
    damage(state["margins"])
    write_archive(tmp_path / "model.pcop", state)
    with pytest.raises(pc.ModelFileError):
        pc.load(tmp_path / "model.pcop")


# For each kind of x: columns made from s in [0, 1), and fit's options.
KINDS_OF_X = {
    "line": (lambda s, rng: {"x": 1e9 * s}, {}),
    "circle": (lambda s, rng: {"x": 360 * (s + rng.integers(-1, 2, len(s)))}, {"period": 360}),
    "plane": (lambda s, rng: {"x": s, "y": rng.random(len(s))}, {"grid_size": 12}),
    "dates": (lambda s, rng: {"x": pd.to_datetime(s * 3e8, unit="s", utc=True)}, {}),
    "labels": (lambda s, rng: {"x": np.array(list("abcdefghijkl"))[(12 * s).astype(int)]}, {}),
}


@pytest.mark.parametrize("kind", KINDS_OF_X)
def test_margins_entropy_information_decoding_and_saving_work_for_each_kind_of_x(kind, tmp_path):
    rng = np.random.default_rng(4)
    make, options = KINDS_OF_X[kind]
    s = rng.random(4000)
    wave, (a, b) = np.cos(2 * np.pi * s), correlated(rng, 0.6, 4000)
    x = pd.DataFrame(make(s, rng))
    data = x.assign(a=a + wave, b=b)
    model = pc.fit(data, x=list(x), **options, **GAUSSIAN)
    assert model.margin_summary().varies[0] and model.margin_summary().distance.max() < 0.09

    # Given b, the noise in a has variance 0.64.
    grid, shifts = np.linspace(-6, 6, 601), np.cos(np.linspace(0, np.pi, 200))
    blurred = stats.norm(shifts[:, None], 0.8).pdf(grid).mean(axis=0)
    true_information = (-blurred @ np.log(blurred) * 0.02 - stats.norm(0, 0.8).entropy()) / np.log(
        2
    )
    assert model.mutual_information().value == pytest.approx(true_information, abs=0.06)
    true_entropy = np.log2(2 * np.pi * np.e * 0.8)
    assert model.entropy().value == pytest.approx(true_entropy, abs=0.1)
    np.testing.assert_allclose(model.entropy(x[:3].squeeze(axis=1)).value, true_entropy, atol=0.3)

    posterior = model.decode(data[:300])
    np.testing.assert_allclose(posterior.sum(axis=1), 1)
    expected_wave = model.margins["a"].icdf(0.5, posterior.columns)
    assert np.corrcoef(posterior @ expected_wave, wave[:300])[0, 1] > 0.5

    model.save(tmp_path / "model.pcop")
    loaded = pc.load(tmp_path / "model.pcop")
    np.testing.assert_array_equal(loaded.log_prob(data), model.log_prob(data))
    at = x[:20].squeeze(axis=1)
    pd.testing.assert_frame_equal(loaded.sample(at, seed=1), model.sample(at, seed=1))
    one = posterior.columns[2]
    assert len(model.sample(one, n=7)) == len(model.log_prob(data[:7], x=one)) == 7
