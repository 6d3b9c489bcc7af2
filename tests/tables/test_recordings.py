"""pynapple, NWB, xarray and arrays of trials give the table that one would make by hand."""

import datetime
import sys

import numpy as np
import pandas as pd
import pynapple as nap
import pynwb
import pytest
import xarray as xr

import pyrocopula as pc
from pyrocopula.cli import main
from pyrocopula.tables.split import split_table

pytestmark = pytest.mark.filterwarnings("error::pyrocopula.CopulaWarning")
STARTS, LENGTH, BIN = 5.0 * np.arange(12), 4.17, 0.25
ODORS = ["lemon", "mint"] * 6
TIMES = np.arange(0, 60, 1 / 32)
ANGLE = 1.3 * TIMES % (2 * np.pi)


@pytest.fixture(scope="module")
def spikes():
    rng = np.random.default_rng(0)
    shared, *own = (rng.uniform(0, 60, 500) for _ in range(4))
    return {7: np.sort([*shared, *own[0]]), 9: np.sort([*shared, *own[1]]), 12: np.sort(own[2])}


@pytest.fixture(scope="module")
def by_hand(spikes):
    parts = []
    for trial, start in enumerate(STARTS):
        edges = start + BIN * np.arange(int(LENGTH / BIN) + 1)
        counts = {str(unit): np.histogram(times, edges)[0] for unit, times in spikes.items()}
        angle = 1.3 * (edges[:-1] + BIN / 2) % (2 * np.pi)
        parts.append(pd.DataFrame(counts).assign(angle=angle, trials=trial, odor=ODORS[trial]))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="module")
def session(spikes, tmp_path_factory):
    start = datetime.datetime(2024, 1, 31, tzinfo=datetime.UTC)
    file = pynwb.NWBFile(session_description="test", identifier="a", session_start_time=start)
    file.add_trial_column("odor", "the stimulus")
    for time, odor in zip(STARTS, ODORS, strict=True):
        file.add_trial(time, time + LENGTH, odor=odor)
    for unit, times in spikes.items():
        file.add_unit(id=unit, spike_times=times)
    file.add_acquisition(pynwb.TimeSeries(name="angle", data=ANGLE, timestamps=TIMES, unit="rad"))
    traces = np.cos(TIMES[:, None] * [1, 2, 3, 4])
    file.add_acquisition(pynwb.TimeSeries(name="dff", data=traces, rate=32.0, unit="a.u."))
    path = tmp_path_factory.mktemp("nwb") / "session.nwb"
    with pynwb.NWBHDF5IO(path, "w") as stream:
        stream.write(file)
    return path


def assert_same(table, by_hand, x):
    np.testing.assert_array_equal(table.values, by_hand[["7", "9", "12"]])
    assert list(table.values) == ["7", "9", "12"] and list(table.groups) == list(by_hand["trials"])
    assert table.x.tolist() == pytest.approx(by_hand[x].tolist())


@pytest.mark.parametrize("x", ["angle", "odor"])
def test_an_nwb_file_and_its_objects_give_the_table_binned_by_hand(session, spikes, by_hand, x):
    assert_same(split_table(session, x, "trials", bin_size=BIN), by_hand, x)
    trials = nap.IntervalSet(STARTS, STARTS + LENGTH, metadata={"odor": ODORS})
    values = nap.Tsd(TIMES, ANGLE) if x == "angle" else x
    units = nap.TsGroup({unit: nap.Ts(times) for unit, times in spikes.items()})
    assert_same(split_table(units, values, trials, bin_size=BIN), by_hand, x)


def test_an_nwb_file_gives_the_pairs_of_the_table_binned_by_hand(session, by_hand):
    options = {"x": "angle", "groups": "trials", "period": 2 * np.pi, "mixture": "gaussian"}
    found = pc.pairwise(session, bin_size=BIN, **options).summary()
    pd.testing.assert_frame_equal(
        found, pc.pairwise(by_hand.drop(columns="odor"), **options).summary()
    )
    assert {*found.loc[found["q_dependent"] < 0.01, ["first", "second"]].to_numpy().flat} == {
        "7",
        "9",
    }


def test_the_command_line_records_its_bins(session, tmp_path, monkeypatch):
    monkeypatch.setattr("pyrocopula.cli.fit._report", lambda *_: None)
    words = ["fit", session, "--bin-size", BIN, "--max-trees", 0, "--out", tmp_path, "--quiet"]
    assert main(list(map(str, words))) == 0
    assert f"bin_size={BIN}" in pc.load(tmp_path / "model.pcop").describe()


def test_another_series_of_an_nwb_file_can_be_the_columns(session):
    table = pc.read_table(session, series="dff", intervals="")
    assert table.index.names == ["time", "angle"]
    np.testing.assert_allclose(table["2"], np.cos(3 * TIMES))
    with pytest.raises(ValueError, match="no series called 'raw'.*'dff'"):
        pc.read_table(session, series="raw")


def test_without_pynwb_the_extra_is_named(session, monkeypatch):
    monkeypatch.setitem(sys.modules, "pynwb", None)
    monkeypatch.delitem(sys.modules, "pyrocopula.tables.nwb", raising=False)
    with pytest.raises(ValueError, match=r"pyrocopula\[nwb\]"):
        pc.read_table(session, bin_size=BIN)


def test_spike_times_are_never_fitted_as_values(session, spikes):
    ragged = [*spikes.values()]
    units = nap.TsGroup({unit: nap.Ts(times) for unit, times in spikes.items()})
    for data in (session, units, spikes, ragged, np.array(ragged, dtype=object)):
        with pytest.raises(ValueError, match="bin_size=0.1"):
            pc.fit(data)
    with pytest.warns(pc.CopulaWarning, match="bin_size=0.1"):
        split_table({unit: pd.Series(times) for unit, times in spikes.items()})


def test_a_frames_columns_go_by_name_and_x_by_time():
    values = np.random.default_rng(0).normal(size=(len(TIMES), 2)) * [1, 50]
    frame = nap.TsdFrame(TIMES, values, columns=["a", "b"])
    np.testing.assert_array_equal(split_table(frame, columns=["b", "a"]).values, values[:, ::-1])
    tracked = (TIMES < 20) | (TIMES > 30)
    with pytest.warns(pc.CopulaWarning, match="rows, which have no x"):
        x = split_table(frame, nap.Tsd(TIMES[tracked] + 0.01, ANGLE[tracked])).x
    assert not x.index.to_series().between(20.1, 29.9).any()
    np.testing.assert_array_equal(x.loc[:19], ANGLE[TIMES <= 19])
    with pytest.warns(pc.CopulaWarning, match="only every 5 s"):
        split_table(frame, nap.Tsd(STARTS + 1, np.arange(12.0)))
    with pytest.warns(pc.CopulaWarning, match="outside groups"):
        groups = split_table(frame, None, nap.IntervalSet([1, 10], [1.99, 10.49])).groups
    assert list(groups) == [0] * 32 + [1] * 16


ARRAY = np.random.default_rng(0).normal(size=(4, 2, 5))
LONG = pd.DataFrame(
    [(k, t / 10, *ARRAY[k, :, t], "ab"[k % 2]) for k in range(4) for t in range(5)],
    columns=["trial", "time", "left", "right", "odor"],
)
COORDS = {"time": np.arange(5) / 10, "cell": ["left", "right"], "odor": ("trial", list("abab"))}


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
def test_trials_become_rows_whatever_the_order_of_the_axes(order):
    dims = [("trial", "cell", "time")[k] for k in order]
    table = pc.from_trials(ARRAY.transpose(order), dims, **COORDS)
    pd.testing.assert_frame_equal(table[list(LONG)], LONG, check_column_type=False)
    labelled = xr.DataArray(ARRAY.transpose(order), COORDS, dims)
    pd.testing.assert_frame_equal(pc.from_trials(labelled), table, check_like=True)
    backwards = labelled.assign_coords(trial=range(4))["odor"][::-1]
    for data in (labelled, labelled.to_dataset("cell")):
        for x, name in (("time", "time"), ("odor", "odor"), (backwards, "odor")):
            values, x, groups, *_ = split_table(data, x, "trial")
            found = values.reset_index(drop=True).assign(**{name: list(x)}, trial=groups)
            found = found.sort_values("left", ignore_index=True)
            assert found.equals(LONG.sort_values("left", ignore_index=True)[list(found)])


def test_trials_may_differ_in_length():
    table = pc.from_trials(
        [ARRAY[0, :, :3], ARRAY[1]], ("trial", "cell", "time"), odor=("trial", ["a", "b"])
    )
    assert list(table["time"]) == [0, 1, 2, 0, 1, 2, 3, 4] and "".join(table["odor"]) == "aaabbbbb"
    np.testing.assert_array_equal(table["cell_1"], [*ARRAY[0, 1, :3], *ARRAY[1, 1]])


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (ARRAY, {}, "3 different names"),
        (ARRAY, {"dims": ("a", "b", "time")}, "variables='cell'"),
        (ARRAY, {"dims": ("trial", "cell", "time"), "time": range(4)}, r"time has shape \(4,\)"),
        ([ARRAY[0], ARRAY[1, :1]], {"dims": ("trial", "cell", "time")}, "number of 'cell'"),
    ],
)
def test_a_mistake_in_the_dimensions_is_named(array, options, message):
    with pytest.raises(ValueError, match=message):
        pc.from_trials(array, **options)


def test_categorical_coordinates_keep_their_categories():
    odor = pd.Categorical(list("abab"), ["b", "a"])
    array = xr.DataArray(ARRAY, COORDS | {"odor": ("trial", odor)}, ("trial", "cell", "time"))
    for data in (array, array.to_dataset("cell"), pc.from_trials(array).drop(columns="time")):
        x = split_table(data, "odor", "trial").x
        assert sorted(x) == sorted(LONG["odor"]) and list(x.cat.categories) == ["b", "a"]
    assert list(split_table(array, array["odor"], "trial").x) == list(LONG["odor"])


def test_coordinates_may_differ_by_rounding_but_must_cover_the_rows():
    data = xr.DataArray(np.ones((60, 2)), {"time": np.arange(60) * 0.1, "cell": ["a", "b"]})
    for times in (np.arange(60) / 10, np.arange(60, dtype=np.float32) / 10):
        x = xr.DataArray(np.arange(60.0), {"time": times})
        assert list(split_table(data, x[::-1]).x) == list(range(60))
    with pytest.raises(ValueError, match="x has no value at time = 3.0, nor in 29 more rows"):
        split_table(data, x[:30])


def test_a_calendar_of_360_days_is_refused_by_name():
    days = xr.date_range("2000-01-01", periods=20, calendar="360_day", use_cftime=True)
    with pytest.raises(ValueError, match="calendar 360_day.*date2num"):
        split_table(xr.DataArray(np.ones((20, 2)), {"time": days, "cell": ["a", "b"]}), "time")


def test_a_row_of_a_recording_is_named_briefly():
    levels = {"time": [0.5, 1.5], "trials": [7, 7], "pupil": [2.0, np.nan]}
    table = pd.DataFrame(levels | {"a": [1.0, 3.0]}).set_index(list(levels))
    with pytest.warns(pc.CopulaWarning, match=r"the first is row \(1.5, 7, ...\)\.$"):
        split_table(table, "pupil")
