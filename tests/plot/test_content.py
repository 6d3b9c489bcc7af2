"""What the figures draw is what the model and the data say."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy.special import ndtr
from scipy.stats import kstest

import pyrocopula as pc
from pyrocopula.distributions import ClaytonCopula


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def band(ax):
    return ax.collections[0].get_paths()[0].vertices[:, 1]


@pytest.fixture(scope="module")
def gaussian():
    u, x = pc.simulate.mixture("gaussian", 2000)
    return pc.fit_pair(u, 160 * x, mixture="gaussian"), u, 160 * x


def test_parameters_draws_the_curves_in_the_users_units(gaussian):
    pair, u, x = gaussian
    first, last = pc.plot.parameters(pair, u, x).axes
    along, rho = first.lines[0].get_data()
    curves = pair.curves(along)
    assert (along.min(), along.max()) == (0, 160)
    assert np.allclose(rho, curves["gaussian.rho"])
    assert np.isclose(band(first).max(), curves["gaussian.rho_upper"].max())
    assert np.allclose(line(last, "Kendall's τ").get_ydata(), 2 / np.pi * np.arcsin(rho))
    spearman = 6 / np.pi * np.arcsin(rho / 2)
    assert np.allclose(line(last, "Pearson r, model").get_ydata(), spearman, atol=0.003)
    observed = [np.corrcoef(rows.T)[0, 1] for rows in np.split(u, 20)]
    assert np.allclose(line(last, "Pearson r, data").get_ydata(), observed)


def test_the_counts_own_tau_is_drawn_at_its_dates(fitted):
    case = fitted("dates")
    lower, upper = (ends.iloc[:, 1:] for ends in case.model.intervals(case.data, case.x))
    pair = pc.fit_pair(upper, case.x, lower=lower, mixture="gaussian")
    dots = line(pc.plot.parameters(pair, upper, case.x, lower=lower).axes[-1], "τ of the counts")
    bins = np.split(np.sort(case.x.dt.tz_convert(None).to_numpy()), 8)
    assert all(days[0] < at < days[-1] for at, days in zip(dots.get_xdata(), bins, strict=True))


def test_gaps_are_left_out_of_the_datas_plots(gaussian):
    pair, u, x = gaussian
    gaps, kept = u.copy(), np.arange(len(u)) % 7 > 0
    gaps[~kept, 1] = np.nan
    lines = [
        line(pc.plot.parameters(pair, *data).axes[-1], "Pearson r, data").get_xydata()
        for data in ((gaps, x), (u[kept], x[kept]))
    ]
    assert np.allclose(*lines)
    assert pc.plot.density(pair, gaps, x).axes[0].collections


def test_an_estimate_is_drawn_as_it_is(gaussian):
    estimate = gaussian[0].entropy([120.0, 10.0, 50.0], draws=10)
    (ax,) = pc.plot.entropy(estimate).axes
    assert np.allclose(ax.lines[0].get_xydata().T, [[10, 50, 120], estimate.value[[1, 2, 0]]])
    assert np.allclose(np.unique(band(ax)), np.sort([*estimate.lower, *estimate.upper]))
    assert "posterior" in ax.get_legend().get_texts()[0].get_text()


def test_an_integration_error_never_passes_for_a_posterior_band():
    estimate = pc.Estimate(name="H(U)", value=[-1, -2], mc_se=0.1, x=pd.Index([0, 1]))
    (ax,) = pc.plot.entropy(estimate).axes
    assert np.allclose(np.unique(band(ax)), [-2.2, -1.8, -1.2, -0.8])
    assert "integration error" in ax.get_legend().get_texts()[0].get_text()


def test_slow_posterior_draws_are_not_taken_by_default():
    data = pc.simulate.recording(trials=4, counts=True)
    options = {"columns": ["speed", "licks"], "mixture": "gaussian", "margins": "kernel"}
    model = pc.fit(data, x="position", workers=1, **options)
    for shown, meaning in ((model, "integration error"), (model.vine, "posterior")):
        legend = pc.plot.entropy(shown, [50, 130]).axes[0].get_legend()
        assert meaning in legend.get_texts()[0].get_text()


def test_history_tells_the_gain_and_constant_fits_from_the_rest():
    rng = np.random.default_rng(0)
    u, x = ndtr(rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 1000)), rng.random(1000)
    pair = pc.fit_pair(u, x, groups=np.arange(1000) % 20, families=["gaussian"])
    (ax,) = pc.plot.history(pair).axes
    squares = ax.containers[0].lines[0].get_xdata().astype(float)
    assert np.allclose(squares, pair.history["gain"], equal_nan=True)
    assert "stop → gaussian, constant" in [label.get_text() for label in ax.get_yticklabels()]


def test_a_whole_model_shows_its_copulas_share(fitted):
    estimate = fitted("line").model.entropy([20.0, 50.0])
    total, share = pc.plot.entropy(estimate).axes
    assert np.allclose(total.lines[0].get_ydata(), estimate.value)
    assert np.allclose(share.lines[0].get_ydata(), estimate.copula)


@pytest.mark.parametrize("kind", ["none", "dates", "durations", "labels", "plane"])
def test_an_estimate_alone_knows_its_kind_of_x(fitted, kind):
    case = fitted(kind)
    estimate = case.pair.entropy(None if case.x is None else case.x[::200])
    ax = pc.plot.entropy(estimate).axes[0]
    drawn = ax.images[0].get_array().compressed() if kind == "plane" else ax.lines[0].get_ydata()
    assert np.allclose(np.unique(drawn), np.unique(estimate.value))


def test_a_map_has_the_first_axis_across():
    index = pd.MultiIndex.from_product([range(4), [10, 20, 30]], names=["east", "north"])
    east = index.get_level_values(0).to_numpy(float)
    ax = pc.plot.entropy(pc.Estimate(name="H", value=east, x=index)).axes[0]
    pixels = ax.images[0].get_array()
    assert ax.images[0].get_extent() == [0, 3, 10, 30] and ax.get_xlabel() == "east"
    assert not pixels.mask.any() and (pixels[:, 0] == 0).all() and (pixels[:, -1] == 3).all()


def test_density_puts_model_and_data_in_the_same_corner():
    p = torch.from_numpy(np.random.default_rng(0).random((3000, 2)))
    u = ClaytonCopula(2.0, rotation=90).inverse_rosenblatt(p).numpy()
    pair = pc.fit_pair(u, mixture="clayton_90")
    ax = pc.plot.density(pair, u).axes[0]
    shown = ax.images[0].get_array()
    expected = pair.at().log_prob(torch.tensor([48.5 / 64, 10.5 / 64])).exp()
    assert np.isclose(shown[10, 48], expected, rtol=0.01) and np.isclose(shown.mean(), 1)
    for contours in ax.collections:
        across, up = contours.get_paths()[-1].vertices.mean(axis=0)
        assert across > 0.75 and up < 0.25
    assert len(ax.collections) == 2


def test_density_names_each_interval_with_its_r_squared(gaussian):
    pair, u, x = gaussian
    with pytest.warns(pc.CopulaWarning, match="no complete row"):
        figure = pc.plot.density(pair, u, x, edges=[0, 62.5, 160.5, 200])
    scores = pair.r_squared(u, x, edges=[0, 62.5, 160.5])
    assert [ax.get_title() for ax in figure.axes[:3]] == [
        f"x 0 to 62.5\nR² = {scores[0]:.3f}",
        f"x 62.5 to 160.5\nR² = {scores[1]:.3f}",
        "x 160.5 to 200\nno rows",
    ]


def test_density_takes_dates_as_edges(fitted):
    case = fitted("dates")
    figure = pc.plot.density(case.pair, case.u, case.x, ["2010-01-01", "2014-06-01", "2019-01-01"])
    assert "2014-06-01 to 2019-01-01" in figure.axes[1].get_title()


@pytest.fixture(scope="module")
def vine():
    position = np.linspace(0, 160, 1500)
    p = torch.from_numpy(np.random.default_rng(0).random((1500, 5)))
    u = pc.simulate.recording_copula(position).inverse_rosenblatt(p).numpy()
    return pc.fit_vine(pd.DataFrame(u, columns=list("abcde")), position, workers=1)


def test_each_cell_of_the_matrix_is_its_edge(vine):
    ax = pc.plot.vine_matrix(vine).axes[0]
    cells = ax.collections[1].get_array()
    rows, columns = ([t.get_text() for t in a.get_ticklabels()] for a in (ax.yaxis, ax.xaxis))
    shown = {frozenset((rows[i], columns[j])): cells[i, j] for i, j in np.argwhere(~cells.mask)}
    assert shown == {frozenset((e.first, e.second)): -e.waic for e in vine.edges.itertuples()}
    assert len(shown) >= 4


def test_families_counts_the_edges_that_hold_each_element(vine):
    labels = {ax.get_title(): ax.get_xlabel() for ax in pc.plot.families(vine).axes}
    counts = vine.edges["mixture"].str.split("+").explode().value_counts()
    assert len(labels) == 11
    for name, text in labels.items():
        assert text == f"{counts.get(name, 0) / len(vine.edges):.0%} ({counts.get(name, 0)})"


def test_history_has_a_row_for_each_step_and_marks_the_choice(vine):
    pair = vine.pair("a", "c")
    (ax,) = pc.plot.history(pair).axes
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert len(names) == len(pair.history) and names[-1].endswith(pair.mixture)
    assert np.allclose(line(ax, "chosen").get_xdata(), -pair.history["score"].iloc[-1])


@pytest.mark.filterwarnings("ignore:Column .cell_1. is not uniform")
def test_calibration_shows_a_margin_that_misses_x():
    data = pc.simulate.recording(trials=16)
    y, x = data["cell_1"], data["position"]
    for method, calibrated in (("kernel", True), ("ranks", False)):
        margin = pc.fit_margin(y, x, method=method)
        ax = pc.plot.margins(margin, y, x).axes[1]
        worst = max(np.abs(line.get_ydata()).max() for line in ax.lines)
        bins = np.split(margin.transform(y, x)[np.argsort(x)], 8)
        assert np.isclose(worst, max(kstest(u, "uniform").statistic for u in bins), atol=0.01)
        band = ax.patches[0].get_extents().transformed(ax.transData.inverted())
        assert (worst < -band.y0) == calibrated


def test_an_outlier_is_counted_and_does_not_flatten_the_margin():
    y = np.append(np.random.default_rng(0).standard_normal(500), 1e5)
    ax = pc.plot.margins(pc.fit_margin(y, method="ranks"), y).axes[0]
    assert ax.get_ylim()[1] < 10 and line(ax, "1 off the scale")


def test_of_many_margins_the_least_calibrated_are_shown():
    data = pd.DataFrame(np.random.default_rng(0).random((200, 8)), columns=list("abcdefgh"))
    model = pc.fit(data, np.arange(200), margins="ranks", max_trees=0)
    figure = pc.plot.margins(model, data, np.arange(200))
    worst = model.margin_summary().nlargest(6, "distance")["column"]
    assert {ax.get_ylabel() for ax in figure.axes[::2]} == set(worst)
    assert figure.get_suptitle() == "The 6 least calibrated of 8 columns"


@pytest.mark.parametrize("method", ["fastkde", "poisson"])
def test_the_tuning_of_counts_is_a_rate_with_its_band(method):
    x = np.linspace(0, 1, 3000)
    counts = np.random.default_rng(0).poisson(0.1 + x)
    ax = pc.plot.tuning(pc.fit_margin(counts, x, method=method)).axes[0]
    places, heights = ax.collections[0].get_paths()[0].vertices.T
    # Half of the band is two standard errors, which a straight line's fit would put at 0.03.
    assert 0.01 < np.abs(heights - 0.1 - places).mean() < 0.15
    assert len(np.unique(heights.round(3))) > 100


def test_tuning_curves_are_means():
    rng = np.random.default_rng(0)
    x = rng.random(3000)
    margin = pc.fit_margin(rng.poisson(0.2 + 2 * x), x, method="poisson")
    places, means = pc.plot.tuning(margin).axes[0].lines[0].get_data()
    # About 400 rows inform each place.
    assert (np.abs(means - (0.2 + 2 * places)) < 4 * np.sqrt((0.2 + 2 * places) / 400)).all()


def test_the_matrix_is_signed_and_marks_each_test_on_its_own_side():
    rng = np.random.default_rng(0)
    x, (a, b, c) = rng.random(600), rng.standard_normal((3, 600))
    data = {"a": a, "b": b - a, "c": c + (4 * x - 2) * (a + b)}
    pairs = pc.pairwise(data, x, margins="normal", mixture="gaussian", workers=1)
    panel = pc.plot.pair_matrix(pairs, q=0.001, columns=["b", "a"]).axes[0]
    assert panel.collections[0].get_array()[0, 1] == pytest.approx(-0.5, abs=0.08)
    assert [line.get_xydata().tolist() for line in panel.lines] == [[[0, 1]], []]
    assert pc.plot.pair_matrix(pairs, q=0.001).axes[0].lines[1].get_xydata().tolist() == [[2, 0]]


@pytest.mark.parametrize("plot", ["tau", "parameters", "density", "entropy", "history"])
@pytest.mark.parametrize("own_axes", [False, True])
def test_an_edge_of_a_later_tree_says_what_it_is_given(plot, own_axes):
    u, x = pc.simulate.equicorrelated_gaussian(200, 3)
    u = pd.DataFrame(u, columns=["root", "b", "c"])
    pair = pc.fit_vine(u, x, order=["root"], mixture="gaussian", grid_size=8).pair("b", "c")
    data = (u[["b", "c"]], x) if plot == "density" else ()
    count = {"parameters": 2, "density": 4}.get(plot, 1)
    figure = getattr(pc.plot, plot)(pair, *data, ax=Figure().subplots(count) if own_axes else None)
    assert any("given root" in " ".join(t.get_text().split()) for t in figure.findobj(Text))


def test_a_sum_has_a_panel_for_each_term_and_a_line_for_each_label():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.random((3000, 2)), columns=["place", "speed"])
    x["odor"] = rng.choice(["a", "b"], 3000)
    rho = np.tanh(np.where(x["odor"] == "a", 1, -1) * x["place"] + x["speed"] - 0.5)
    first, noise = rng.standard_normal((2, 3000))
    u = ndtr(np.column_stack([first, rho * first + np.sqrt(1 - rho**2) * noise]))
    pair = pc.fit_pair(u, x, terms="s(place, by=odor) + speed", mixture="gaussian", grid_size=8)
    assert [ax.get_xlabel().split()[0] for ax in pc.plot.tau(pair).axes] == ["place", "speed"]
    (panel,) = pc.plot.tau(pair, {"place": [0.3, 0.7], "speed": 0.8}).axes
    assert "speed = 0.8" in panel.get_xlabel()
    for line, sign, name in zip(panel.lines[1:], (1, -1), "ab", strict=True):
        truth = 2 / np.pi * np.arcsin(np.tanh(sign * np.array([0.3, 0.7]) + 0.3))
        assert line.get_label().endswith(name) and line.get_ydata() == pytest.approx(
            truth, abs=0.12
        )
    with pytest.raises(ValueError, match="x names 'sped'"):
        pc.plot.tau(pair, {"sped": 1})
