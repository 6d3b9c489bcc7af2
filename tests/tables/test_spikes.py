"""A list of spikes gives the counts that whole numbers give."""

import numpy as np
import pandas as pd
import pynapple as nap
import pytest

import pyrocopula as pc
from pyrocopula.tables.split import split_table

pytestmark = pytest.mark.filterwarnings("error::pyrocopula.CopulaWarning")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [0.1, 0.001, 1 / 30])
def test_a_spike_on_an_edge_opens_its_bin(size, dtype):
    times = (np.arange(5000) / round(1 / size)).astype(dtype)
    table = pc.from_spikes(times, np.zeros(5000, int), bin_size=size, window=(0, 5000 * size))
    assert table["0"].tolist() == [1] * 5000


def test_pynapple_s_spikes_on_edges_do_too():
    units = nap.TsGroup({k: nap.Ts(np.arange(5000) * 0.1) for k in range(2)})
    values = split_table(units, None, nap.IntervalSet(0, 500), bin_size=0.1).values
    assert values.shape == (5000, 2) and (values == 1).all(axis=None)


def test_a_long_table_becomes_counts_with_silent_trials_and_units():
    rng = np.random.default_rng(0)
    ms, unit, trial = (rng.integers(low, high, 900) for low, high in ((-700, 1300), (3, 5), (1, 6)))
    units, trials = pd.Categorical(unit, [3, 4, 9]), pd.Categorical(trial, range(1, 7))
    table = pc.from_spikes(ms / 1000, units, trials=trials, bin_size=0.2, window=(-0.4, 1.1))
    assert list(table) == ["trial", "time", "3", "4", "9"] and len(table) == 6 * 7
    for row in table.to_dict("records"):
        start = round(1000 * row["time"]) - 100
        inside = (trial == row["trial"]) & (start <= ms) & (ms < start + 200)
        assert [row[str(k)] for k in (3, 4, 9)] == [np.sum(inside & (unit == k)) for k in (3, 4, 9)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0.1, np.nan]}, "Spike 1 has no finite time"),
        ({"units": [1]}, "one label for each of 2 spikes"),
        ({"units": ["a", None]}, "units has a gap at spike 1"),
        ({"units": ["a", "time"]}, "name of its own"),
        ({"window": None}, r"window=\(0, 2\)"),
        ({"window": (1, 0)}, "start < stop"),
        ({"bin_size": 0}, "must be seconds"),
        ({"bin_size": 1e-12}, "more than the limit"),
    ],
)
def test_bad_spikes_are_explained(changes, message):
    good = {"times": [0.1, 0.2], "units": [1, 2], "trials": [0, 0], "window": (0, 1)}
    with pytest.raises(ValueError, match=message):
        pc.from_spikes(**good | {"bin_size": 0.1} | changes)


def test_times_on_the_session_s_clock_are_noticed():
    with pytest.warns(pc.CopulaWarning, match="subtract each trial's start"):
        pc.from_spikes(np.arange(50.0), [0] * 50, np.arange(50) // 5, bin_size=1, window=(0, 5))


def test_vectors_of_any_shape_and_series_in_any_order_give_one_table():
    rng = np.random.default_rng(0)
    times, units = pd.Series(rng.random(200)), pd.Series(rng.integers(3, size=200))
    wanted = pc.from_spikes(times.to_numpy(), units.to_numpy(), bin_size=0.1)
    for shape in ((-1, 1), (1, -1)):
        vectors = (own.to_numpy().reshape(shape) for own in (times, units))
        pd.testing.assert_frame_equal(pc.from_spikes(*vectors, bin_size=0.1), wanted)
    with pytest.warns(pc.CopulaWarning, match="matched by label"):
        found = pc.from_spikes(times.sort_values(), units, bin_size=0.1)
    pd.testing.assert_frame_equal(found, wanted)
