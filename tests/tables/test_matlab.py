"""A MATLAB file gives the same table in each version."""

import hdf5storage
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import pyrocopula as pc
from pyrocopula.tables.split import split_table

pytestmark = pytest.mark.filterwarnings("error::pyrocopula.CopulaWarning")
RATES, PLACE = np.random.default_rng(0).normal(size=(30, 2)), np.arange(30) / 7
ODORS = np.array(["mint", "limón", "a"] * 10, dtype=object)
WANTED = pd.DataFrame({"odor": ODORS.tolist(), "place": PLACE})
WANTED[["rate_1", "rate_2"]] = RATES
SAVERS = {
    "5": io.savemat,
    "7": lambda path, values: io.savemat(path, values, do_compression=True, oned_as="column"),
    "7.3": lambda path, values: hdf5storage.savemat(str(path), values, store_python_metadata=False),
}


@pytest.fixture(params=SAVERS)
def saved(request, tmp_path):
    def save(**values):
        SAVERS[request.param](tmp_path / "session.mat", values)
        return tmp_path / "session.mat"

    return save


@pytest.mark.parametrize("rates", [RATES, RATES.T])
def test_vectors_matrices_and_cells_become_columns(saved, rates):
    pd.testing.assert_frame_equal(pc.read_table(saved(odor=ODORS, place=PLACE, rate=rates)), WANTED)


def test_a_struct_s_fields_are_columns_and_the_rest_is_named(saved):
    ragged = np.array([np.ones(2), np.ones(3)] * 15, dtype=object)
    path = saved(data={"place": PLACE, "rate": RATES}, fs=30.0, spikes=ragged, who="mouse")
    with pytest.warns(pc.CopulaWarning, match="Left out 'fs', 'spikes'.* 'who' of session.mat"):
        table = pc.read_table(path)
    pd.testing.assert_frame_equal(table, WANTED.iloc[:, 1:].add_prefix("data_"))


@pytest.mark.parametrize("other", [np.ones((3, 4, 5)), np.ones(7)])
def test_an_array_that_is_left_out_comes_with_a_remedy(saved, other):
    with pytest.warns(pc.CopulaWarning, match="'other'.* has 30 rows.*dict.*from_trials"):
        pc.read_table(saved(rate=RATES, other=other))


def test_cells_by_time_with_no_x_to_turn_them_are_pointed_out(saved):
    traces = np.random.default_rng(1).normal(size=(12, 14))
    for data in (saved(traces=traces), traces, pd.DataFrame(traces)):
        with pytest.warns(pc.CopulaWarning, match="12 observations of 14 variables.*transpose"):
            pc.fit(data, margins="ranks", max_trees=0)
    assert len(pc.fit(traces, np.arange(12) % 2, margins="ranks", max_trees=0).names) == 14


def test_cells_within_cells_are_left_out_and_cost_no_other_variable(saved):
    inner = np.array([1.0, np.ones(3)], dtype=object)
    with pytest.warns(pc.CopulaWarning, match="Left out 'nested'"):
        table = pc.read_table(saved(rate=RATES, nested=np.array([2.0, inner], dtype=object)))
    np.testing.assert_array_equal(table, RATES)


def test_a_loaded_sparse_matrix_and_cell_array_of_trials_are_taken():
    np.testing.assert_array_equal(split_table(sparse.csc_matrix(RATES)).values, RATES)
    trials, dims = [RATES[:12], RATES[12:]], ("trial", "time", "cell")
    cells = np.array(trials, dtype=object)
    pd.testing.assert_frame_equal(pc.from_trials(cells, dims), pc.from_trials(trials, dims))


def test_an_option_of_the_reader_is_sent_to_it(saved):
    with pytest.raises(TypeError, match="series= is an option of read_table"):
        pc.fit(saved(rate=RATES), series="dff")


def test_a_file_with_no_columns_names_the_remedy(saved):
    with pytest.raises(ValueError, match="from_trials"):
        pc.read_table(saved(traces=np.ones((3, 4, 5))))


def test_a_file_that_is_cut_short_is_named(saved):
    path = saved(rate=RATES)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="session.mat cannot be read as a MATLAB file"):
        pc.read_table(path)


def test_sparse_matrices_and_arrays_of_structs_are_read(tmp_path):
    rows = np.array(list(zip(ODORS, PLACE, strict=True)), [("odor", "O"), ("place", "O")])
    io.savemat(tmp_path / "a.mat", {"row": rows, "rate": sparse.csc_matrix(RATES)})
    table = pc.read_table(tmp_path / "a.mat").rename(columns=lambda n: n.removeprefix("row_"))
    pd.testing.assert_frame_equal(table, WANTED)
    io.savemat(tmp_path / "a.mat", {"huge": sparse.csc_matrix((10**7, 1000))})
    with pytest.raises(ValueError, match="more than the limit"):
        pc.read_table(tmp_path / "a.mat")
