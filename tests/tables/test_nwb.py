"""Files that pynwb writes give the counts that one would make directly, in whole milliseconds."""

import datetime

import numpy as np
import pandas as pd
import pynapple as nap
import pynwb
import pytest
from pynwb.behavior import Position, SpatialSeries
from pynwb.misc import AbstractFeatureSeries, IntervalSeries

import pyrocopula as pc
from pyrocopula.tables.split import split_table

pytestmark = pytest.mark.filterwarnings("error::pyrocopula.CopulaWarning")


def new_session():
    start = datetime.datetime(2024, 1, 31, tzinfo=datetime.UTC)
    return pynwb.NWBFile(session_description="test", identifier="a", session_start_time=start)


def saved(session, folder):
    with pynwb.NWBHDF5IO(folder / "session.nwb", "w") as stream:
        stream.write(session)
    return folder / "session.nwb"


def marked(intervals):
    """For each millisecond, whether it lies in one of the intervals."""
    mask = np.zeros(40_000, bool)
    for start, stop in intervals:
        mask[start:stop] = True
    return mask


@pytest.mark.parametrize("seed", range(12))
def test_a_random_session_gives_the_counts_made_directly(seed, tmp_path):
    rng, session = np.random.default_rng(seed), new_session()
    size, zero = int(rng.choice([20, 50, 100, 250])), rng.choice([0, -7.3, 86_400.1])

    def intervals(count, longest):
        """They touch and overlap, and their ends often lie on the edges of bins."""
        start = 50 * rng.integers(600, size=count)
        return np.column_stack([start, start + 50 * rng.integers(5, longest, count)])

    trials, invalid = intervals(15, 60), intervals(rng.integers(3), 20)
    trials[1] += trials[0, 1] - trials[1, 0]
    ids, odors = rng.integers(3) + np.arange(15), rng.choice(["mint", "limón"], 15)
    session.add_trial_column("odor", "the stimulus")
    session.add_trial_column("licks", "their times", index=True)
    for number, ends, odor in zip(ids.tolist(), zero + trials / 1000, odors, strict=True):
        licks = rng.random(rng.integers(1, 4))
        session.add_trial(*ends, id=number, odor=str(odor), licks=licks)
    for ends in invalid:
        session.add_invalid_time_interval(*(zero + ends / 1000))
    session.add_unit_column("rate", "spikes a second")
    spikes, seen = {}, {}
    for unit in rng.choice(99, 4, replace=False).tolist():
        observed, times = intervals(12, 150), 10 * rng.integers(3600, size=rng.choice([0, 900]))
        seen[unit] = marked(observed) & ~marked(invalid) if seed % 3 else ~marked(invalid)
        spikes[unit] = times[marked(observed)[times]]
        stated = {"obs_intervals": zero + observed / 1000} if seed % 3 else {}
        session.add_unit(id=unit, spike_times=zero + spikes[unit] / 1000, rate=1.0, **stated)

    rows = []
    for k in trials[:, 0].argsort(kind="stable"):
        for start in range(trials[k, 0], trials[k, 1] - size + 1, size):
            row = {"time": zero + (start + size / 2) / 1000, "trials": ids[k], "odor": odors[k]}
            for unit, times in spikes.items():
                count = np.sum((start <= times) & (times < start + size))
                row[str(unit)] = count if seen[unit][start : start + size].all() else np.nan
            rows.append(row)
    table = pc.read_table(saved(session, tmp_path), bin_size=size / 1000).reset_index()
    pd.testing.assert_frame_equal(table, pd.DataFrame(rows), check_dtype=False, rtol=0, atol=1e-8)


@pytest.mark.parametrize("how", ["obs_intervals", "invalid_times", "group", "units", "dict"])
def test_time_that_was_not_observed_ties_no_units(how, tmp_path):
    rng, session, starts = np.random.default_rng(0), new_session(), np.arange(0.0, 200, 5)
    spikes = [np.sort(rng.uniform(0, 100, 2000)) for _ in range(2)]
    data, groups, half = None, nap.IntervalSet(starts, starts + 4), nap.IntervalSet(0, 100)
    if how == "group":
        data = nap.TsGroup([nap.Ts(times) for times in spikes], time_support=half)
    elif how in ("units", "dict"):
        units = {k: nap.Ts(times, time_support=half) for k, times in enumerate(spikes)}
        data = nap.TsGroup(units, time_support=nap.IntervalSet(0, 200), bypass_check=True)
        data = units if how == "dict" else data
    else:
        for start in starts:
            session.add_trial(start, start + 4)
        for times in spikes:
            session.add_unit(spike_times=times, **{how: [[0.0, 100.0]]} if how[0] == "o" else {})
        if how == "invalid_times":
            session.add_invalid_time_interval(100.0, 200.0)
        data, groups = saved(session, tmp_path), "trials"
    values = split_table(data, None, groups, bin_size=0.1).values
    assert values.iloc[:800].notna().all(axis=None) and values.iloc[800:].isna().all(axis=None)
    found = pc.pairwise(data, groups=groups, bin_size=0.1, workers=1).summary().iloc[0]
    assert abs(found.tau) < 4 * (4 / 9 / 800) ** 0.5 and found.p_dependent > 1e-3


def test_a_series_is_in_physical_units_and_in_order_of_time(tmp_path):
    session, order = new_session(), np.random.default_rng(0).permutation(50)
    stored, times = np.arange(200, dtype=np.int16).reshape(50, 4), np.arange(50) / 10
    scaled = {"conversion": 0.25, "offset": -3.0, "timestamps": times[order]}
    session.add_acquisition(pynwb.TimeSeries(name="dff", data=stored[order], unit="V", **scaled))
    place = SpatialSeries(name="place", data=stored[order, :2], reference_frame="wall", **scaled)
    session.create_processing_module("behavior", "").add(Position(spatial_series=place))
    session.add_invalid_time_interval(1.0, 1.25)
    path, wanted = saved(session, tmp_path), stored / 4 - 3
    table = pc.read_table(path, series="dff")
    np.testing.assert_array_equal(table.index.get_level_values("place_y"), wanted[:, 1])
    wanted[10:13] = np.nan
    np.testing.assert_array_equal(table, wanted)
    means = pc.read_table(path, series="dff", bin_size=0.2)
    np.testing.assert_array_equal(means, wanted[:48].reshape(24, 2, 4).mean(1))


def test_overlapping_trials_each_keep_their_samples(tmp_path):
    session = new_session()
    session.add_acquisition(pynwb.TimeSeries(name="v", data=np.arange(9.0), rate=1.0, unit="V"))
    for ends in ((0.0, 3.0), (3.0, 6.0), (5.0, 8.0)):
        session.add_trial(*ends)
    table = pc.read_table(saved(session, tmp_path), series="v")
    found = table.groupby("trials")["v"].agg(list).tolist()
    assert found == [[0, 1, 2], [3, 4, 5, 6], [5, 6, 7, 8]]


def test_a_sample_with_no_time_is_named(tmp_path):
    session, times = new_session(), np.array([0, 1, np.nan, 3])
    session.add_acquisition(pynwb.TimeSeries(name="v", data=np.ones(4), timestamps=times, unit="V"))
    session.add_unit(spike_times=[0.5, 2.5])
    path = saved(session, tmp_path)
    with pytest.raises(ValueError, match="'v' has 4 samples and 3 finite times"):
        pc.read_table(path, series="v")
    with pytest.warns(pc.CopulaWarning, match="'v' has 4 samples.*left out"):
        assert pc.read_table(path, bin_size=1).index.names == ["time"]


def test_series_of_one_name_are_told_apart_by_their_module(tmp_path):
    session = new_session()
    for k, module in enumerate(("left", "right")):
        speed = pynwb.TimeSeries(name="speed", data=np.full(9, k), rate=1.0, unit="m/s")
        session.create_processing_module(module, "").add(speed)
    session.add_unit(spike_times=[0.5, 2.5])
    levels = pc.read_table(saved(session, tmp_path), bin_size=1).index.to_frame()
    assert levels[["left/speed", "right/speed"]].to_numpy().tolist() == [[0, 1]] * 2


@pytest.mark.parametrize("bin_size", [None, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_steps_events_and_intervals_are_read_as_what_they_are(seed, bin_size, tmp_path):
    rng, session = np.random.default_rng(seed), new_session()
    for start in (0.0, 10.0, 15.0):
        session.add_trial(start, start + 10)
    traces = {"data": rng.random((250, 4)), "rate": 10.0, "starting_time": 0.05}
    session.add_acquisition(pynwb.TimeSeries(name="dff", unit="1", **traces))

    onsets, contrasts = np.sort(rng.choice(range(300, 25_000, 50), 12, False)), rng.random(12)
    shown = {"data": contrasts, "timestamps": onsets / 1000}
    session.add_stimulus(pynwb.TimeSeries(name="contrast", unit="1", continuity="step", **shown))
    session.add_stimulus(
        AbstractFeatureSeries(name="grating", feature_units=["1"], features=["contrast"], **shown)
    )
    licks = np.sort(10 * rng.integers(2500, size=200))
    events = {"data": np.ones(200), "timestamps": licks / 1000, "continuity": "instantaneous"}
    session.add_acquisition(pynwb.TimeSeries(name="licks", unit="1", **events))
    states = {key: np.sort(rng.choice(25_000, 6, False)).reshape(3, 2) for key in (1, 2)}
    marks = [
        (t, sign * k)
        for k in states
        for own in states[k]
        for t, sign in zip(own, (1, -1), strict=True)
    ]
    times, keys = np.array(sorted(marks)).T
    session.add_acquisition(
        IntervalSeries(name="state", data=keys.tolist(), timestamps=times / 1000)
    )

    table = pc.read_table(saved(session, tmp_path), series="dff", bin_size=bin_size).reset_index()
    centres = (1000 * table["time"]).round().astype(int)
    held = [contrasts[onsets <= t][-1] if t >= onsets[0] else np.nan for t in centres]
    np.testing.assert_array_equal(table["contrast"], held)
    np.testing.assert_array_equal(table["grating"], held)
    assert table["licks"].tolist() == [
        np.sum((t - 50 <= licks) & (licks < t + 50)) for t in centres
    ]
    for key, own in states.items():
        assert table[f"state_{key}"].tolist() == marked(own)[centres].tolist()


def test_a_pause_that_the_file_does_not_state_is_pointed_out(tmp_path):
    rng, session = np.random.default_rng(0), new_session()
    spikes = np.sort(rng.uniform(0, 60, (3, 900)), axis=1)
    spikes += 30 * (spikes > 40)
    for times in spikes:
        session.add_unit(spike_times=times)
    session.add_epoch(0.0, 40.0)
    session.add_epoch(70.0, 90.0)
    path = saved(session, tmp_path)
    with pytest.warns(pc.CopulaWarning, match=r"No unit fires from 40\S* s to (69|70)"):
        pc.read_table(path, bin_size=0.1)
    with pytest.warns(pc.CopulaWarning, match="No unit fires.*restrict"):
        split_table(nap.TsGroup(dict(enumerate(map(nap.Ts, spikes)))), bin_size=0.1)
    assert len(pc.read_table(path, bin_size=0.1, intervals="epochs")) == 600


def test_a_series_is_kept_beside_a_fact_of_the_trials_of_its_name(tmp_path):
    session = new_session()
    session.add_unit(spike_times=[0.2, 1.7])
    session.add_trial_column("speed", "of the belt")
    session.add_trial(0.0, 2.0, speed=5.0)
    run = {"data": [1.0, 2.0], "timestamps": [0.5, 1.5]}
    session.add_acquisition(pynwb.TimeSeries(name="speed", unit="cm/s", **run))
    table = pc.read_table(saved(session, tmp_path), bin_size=1).reset_index()
    assert table[["speed", "speed_series"]].to_numpy().tolist() == [[5, 1], [5, 2]]
