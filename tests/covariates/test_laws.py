"""Laws that hold for every kind of x."""

import numpy as np
import pandas as pd
import pytest

from pyrocopula.covariates import basis_from_state, infer_basis
from pyrocopula.storage.archive import read_archive, write_archive

pytestmark = pytest.mark.filterwarnings("error")

N = 600
UNIT = np.random.default_rng(0).random((N, 2))
HOURS = pd.to_timedelta(np.floor(UNIT[:, 0] * 9000), unit="h")
KINDS = {
    "line": ("line", UNIT[:, 0] * 160, None),
    "huge units": ("line", UNIT[:, 0] * 1e9, None),
    "tiny units": ("line", UNIT[:, 0] * 1e-9, None),
    "far from zero": ("line", 1.7e9 + np.floor(UNIT[:, 0] * 50), None),
    "three values": ("line", np.array([0.1, 0.7, 30.0])[np.arange(N) % 3], None),
    "dates": ("line", pd.Timestamp("2020-01-01") + HOURS, None),
    "zoned dates": ("line", pd.Timestamp("2020-01-01", tz="Europe/Paris") + HOURS, None),
    "offset dates": ("line", pd.Timestamp("2020-01-01 00:00-03:30") + HOURS, None),
    "old dates": ("line", pd.DatetimeIndex(np.datetime64("1600", "D") + np.arange(N) * 300), None),
    "durations": ("line", HOURS, None),
    "short durations": ("line", pd.to_timedelta(np.arange(N) * 25, unit="ns"), None),
    "circle": ("circle", UNIT[:, 0] * 360, 360),
    "eight directions": ("circle", np.arange(N) % 8 * 45.0, 360),
    "plane": ("plane", UNIT * [1e9, 1e-9], None),
    "labels": ("labels", np.array(["b", "a", "c"])[np.arange(N) % 3], None),
    "categories": ("labels", pd.Series(np.arange(N) % 49, dtype="category"), None),
    "bare categories": ("labels", pd.Categorical(np.arange(N) % 3), None),
    "mixed labels": ("labels", pd.Series([1, "control", 2] * (N // 3)), None),
    "booleans": ("labels", UNIT[:, 0] < 0.3, None),
}


@pytest.fixture(params=KINDS)
def case(request):
    kind, x, period = KINDS[request.param]
    basis = infer_basis(x, period=period)
    assert basis.kind == kind
    return basis, x


def test_decoding_a_position_gives_the_users_own_value(case):
    basis, x = case
    positions = basis.encode(x)
    assert positions.shape == (N, len(basis.shape))
    assert positions.min() >= 0 and positions.max() <= 1
    back = basis.decode(positions)
    if getattr(x.dtype, "kind", "") == "f":
        error = np.abs(np.array(back.tolist()) - x)
        assert (error <= 1e-10 * np.ptp(x, axis=0)).all()
    else:
        assert back.tolist() == list(x)


def test_nodes_survive_the_trip_through_the_users_units(case):
    basis, _ = case
    assert not basis.is_single(basis.decode(basis.nodes))
    np.testing.assert_allclose(basis.encode(basis.decode(basis.nodes)), basis.nodes, atol=1e-4)


def test_interpolation_is_exact_at_nodes_and_an_average_between_them(case):
    basis, x = case
    values = np.random.default_rng(1).normal(size=(basis.size, 2))
    np.testing.assert_allclose(basis.interpolate(values, basis.nodes), values, atol=1e-10)
    index, weight = basis.stencil(basis.encode(x)).arrays()
    assert index.min() >= 0 and index.max() < basis.size and weight.min() >= 0
    np.testing.assert_allclose(weight.sum(axis=1), 1)


def test_the_distribution_of_x_has_the_datas_mean(case):
    basis, x = case
    assert len(basis.mass) <= basis.size and basis.mass.sum() == pytest.approx(1)
    positions = basis.encode(x)
    np.testing.assert_allclose(basis.mass @ basis.support, positions.mean(axis=0))
    draws = basis.draw(4000, np.random.default_rng(2))
    error = np.abs(draws.mean(axis=0) - positions.mean(axis=0))
    assert (error < 4 * positions.std(axis=0) / np.sqrt(4000)).all()


def test_no_bin_is_empty(case):
    basis, x = case
    sizes = np.bincount(basis.bins(basis.encode(x), 8))
    assert sizes.min() > 0 and 2 <= len(sizes) <= (basis.size if basis.kind == "labels" else 8)


def test_the_smooth_functions_starts_with_a_constant_and_has_full_rank(case):
    basis, _ = case
    basis = basis.smooth_functions(basis.nodes, 6)
    np.testing.assert_allclose(basis[:, 0], 1)
    assert np.linalg.matrix_rank(basis) == basis.shape[1] > 1


def test_an_rbf_kernel_of_the_distances_is_positive_semidefinite(case):
    basis, _ = case
    assert len(basis.distances()) == {"labels": 0, "plane": 2}.get(basis.kind, 1)
    for distance in basis.distances():
        assert np.linalg.eigvalsh(np.exp(-2 * distance**2)).min() > -1e-10


def test_one_value_is_repeated_and_a_wrong_length_refused(case):
    basis, x = case
    if pd.__version__ < "3" and isinstance(x[0], pd.Timestamp) and x[0].year < 1678:
        pytest.skip("pandas 2 refuses a lone date before 1678")
    np.testing.assert_array_equal(basis.encode(x[0], rows=3), basis.encode(x)[[0, 0, 0]])
    with pytest.raises(ValueError, match="600 values but the data has 5 rows"):
        basis.encode(x, rows=5)
    with pytest.raises(ValueError, match="n=5 is for a single x, but x has 600 values"):
        basis.encode_for_sample(x, 5)
    for one in (x[0], x[:1]):
        np.testing.assert_array_equal(basis.encode_for_sample(one, 3), basis.encode(x)[[0, 0, 0]])
    with pytest.raises(ValueError, match="pass x"):
        basis.encode(None)


def test_a_saved_domain_encodes_and_decodes_alike(case, tmp_path):
    basis, x = case
    write_archive(tmp_path / "domain", basis.to_state())
    loaded = basis_from_state(read_archive(tmp_path / "domain"))
    np.testing.assert_array_equal(loaded.encode(x), basis.encode(x))
    np.testing.assert_array_equal(loaded.mass, basis.mass)
    assert loaded.decode(loaded.support).equals(basis.decode(basis.support))
