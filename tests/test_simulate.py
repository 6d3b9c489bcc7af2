import numpy as np
import pytest
import torch
from pytest import approx
from scipy import special, stats

from pyrocopula import distributions as d
from pyrocopula import simulate

SIMULATORS = [
    lambda seed: simulate.mixture("gaussian+clayton_270", 2000, seed=seed),
    lambda seed: simulate.mixture("gumbel+frank+independence", 2000, "weights", seed),
    lambda seed: simulate.equicorrelated_gaussian(2000, 10, seed),
    lambda seed: simulate.equicorrelated_student(2000, 3, seed),
    lambda seed: simulate.morphed_gaussian(2000, 3, seed),
]


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_data_is_uniform_seeded_and_leaves_global_generators_alone(simulator):
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()[1:3]  # noqa: NPY002
    u, x = simulator(0)
    assert np.array_equal(x, np.linspace(0, 1, 2000)) and len(u) == 2000
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 1e-4
    assert np.array_equal(u, simulator(0)[0]) and not np.array_equal(u, simulator(1)[0])
    assert torch.equal(torch.get_rng_state(), torch_state)
    np.testing.assert_equal(np.random.get_state()[1:3], numpy_state)  # noqa: NPY002


def test_varying_parameters_are_the_papers_in_the_order_written():
    # At x = 0, the four sines are 0, √½, 1 and √½.
    copula = simulate.mixture_copula("clayton_90+frank+gaussian+gumbel", [0.0])
    clayton, frank, gaussian, gumbel = copula.components
    assert clayton.rotation == 90 and clayton.theta.item() == approx(3.133 * 0.2)
    assert frank.theta.item() == approx(5.2 * 0.5**0.5)
    assert gaussian.rho.item() == approx(0.7)
    assert gumbel.theta.item() == approx(1 + 1.81 * (0.5**0.5 + 0.2))
    assert copula.weights.tolist() == [[0.25] * 4]


def test_varying_weights_are_the_papers():
    copula = simulate.mixture_copula("gaussian+frank+clayton+gumbel", 0.25, "weights")
    assert copula.weights.tolist() == approx([0.5, 0.25, 0, 0.25])
    values = [getattr(part, part.parameters[0].name).item() for part in copula.components]
    assert values == [0.7, -2, 2.35, 2.357]


def assert_independent_uniforms(p):
    scores = special.ndtri(np.asarray(p))
    assert min(stats.kstest(column, "norm").pvalue for column in scores.T) > 1e-4
    for moment in (scores, abs(scores)):
        assert abs(np.corrcoef(moment.T) - np.eye(len(scores.T))).max() < 4 / len(scores) ** 0.5


def test_pairs_follow_their_stated_copulas():
    u, x = simulate.mixture("gumbel_90+gaussian")
    assert_independent_uniforms(simulate.mixture_copula("gumbel_90+gaussian", x).rosenblatt(u))
    u, x = simulate.equicorrelated_gaussian(dimensions=10)
    assert_independent_uniforms(d.GaussianCopula(-0.1 + 1.099 * x).rosenblatt(u[:, [2, 9]]))
    u, x = simulate.equicorrelated_student(dimensions=5)
    assert_independent_uniforms(d.StudentCopula(0.7, np.exp(5 * x) + 1).rosenblatt(u[:, [0, 3]]))


def test_morphing_ranks_the_sum_with_the_geometric_mean():
    y, _ = simulate.equicorrelated_gaussian(200, 3)
    expected = stats.rankdata(y + stats.gmean(y, axis=1)[:, None], axis=0) / 201
    assert simulate.morphed_gaussian(200, 3)[0] == approx(expected)


def test_recording_has_whole_trials_and_counts_only_on_request():
    table, counted = simulate.recording(trials=20), simulate.recording(trials=20, counts=True)
    assert list(table) == ["position", "trial", "cell_1", "cell_2", "cell_3", "speed", "licks"]
    assert (
        table.trial.value_counts().tolist() == [100] * 20 and table.position.between(0, 160).all()
    )
    assert table.licks.is_unique and table.drop(columns="licks").equals(
        counted.drop(columns="licks")
    )
    early = counted.licks[counted.position < 60]  # where the rate is 1
    assert early.dtype.kind == "i" and early.mean() == approx(1, abs=4 / len(early) ** 0.5)


def test_recording_has_the_dependence_of_its_copula():
    table = simulate.recording(trials=400).query("129 < position < 131")
    for (a, b), edge in simulate.recording_copula(130.0).pair_copulas.items():
        tau = stats.kendalltau(table.iloc[:, 2 + a], table.iloc[:, 2 + b]).statistic
        if a == 0:
            assert tau == approx(edge.tau.item(), abs=4 * 2 / (3 * len(table) ** 0.5))


def test_recording_entropy_matches_monte_carlo():
    position, n = [0, 40, 130], 20_000
    copula = simulate.recording_copula(position)
    p = np.random.default_rng(0).random((n, 3, 5))
    bits = -copula.log_prob(copula.inverse_rosenblatt(p)).numpy() / np.log(2)
    error = bits.mean(axis=0) - simulate.recording_entropy(position)
    assert (abs(error) < 4 * bits.std(axis=0) / n**0.5).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate.mixture("gaussian", n=0), "n must be"),
        (lambda: simulate.mixture("gaussian", vary="both"), "vary must be"),
        (lambda: simulate.mixture("student"), "simulates no student"),
        (lambda: simulate.mixture("gausian"), "Unknown family"),
        (lambda: simulate.mixture_copula("frank", [np.nan]), "x must be finite"),
        (lambda: simulate.equicorrelated_gaussian(dimensions=11), "at most 10"),
        (lambda: simulate.equicorrelated_student(dimensions=1), "dimensions must be"),
        (lambda: simulate.recording(trials=2.5), "trials must be"),
        (lambda: simulate.recording_entropy(200), "on the track"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
