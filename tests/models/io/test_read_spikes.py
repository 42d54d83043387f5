"""Spike times to counts."""

import sys
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pynwb
import pytest

import latentzoo as lz

TIMES = {"a": [0.95, 0.3, 0.05, 2.1, 0.31], "b": [], "c": [1.2, 2.45]}
NAN = np.nan


@pytest.mark.parametrize(
    "source",
    [
        TIMES,
        list(TIMES.values()),
        pd.Series(TIMES),
        np.array([TIMES["a"], [NAN] * 5, TIMES["c"] + [NAN] * 3]),
        pd.DataFrame(
            {" Unit": pd.Categorical(list("aaaaacc"), list("abc")), "TIME": TIMES["a"] + TIMES["c"]}
        ),
    ],
)
def test_unsorted_times_in_any_container(source):
    counts = lz.read_spikes(source, 0.5)
    np.testing.assert_array_equal(counts.T, [[3, 1, 0, 0, 1], [0] * 5, [0, 0, 1, 0, 1]])
    np.testing.assert_array_equal(counts["time"], [0, 0.5, 1, 1.5, 2])


def test_a_spike_on_an_edge_is_counted_once_in_the_later_bin():
    counts = lz.read_spikes([1000 + np.arange(1000) / 10], 0.1, trials=[1000], window=(0, 100))
    assert (counts == 1).all()


def test_unobserved_time_is_missing():
    counts = lz.read_spikes(TIMES, 0.5, observed=[(2, 2.5), (0, 0.7), (0.7, 1.2), (0.1, 0.2)])
    np.testing.assert_array_equal(counts.sel(channel="a"), [3, 1, NAN, NAN, 1])


def test_unequal_trials_give_a_list_that_fits():
    counts = lz.read_spikes(TIMES, 0.25, trials=[(0, 1.1), (2, 2.5), (3, 3.1)])
    assert [len(trial) for trial in counts] == [4, 2, 0]
    assert list(lz.poisson_lds(counts, 1).coords["channel"]) == ["a", "b", "c"]


@pytest.fixture
def nwb_path(tmp_path):
    file = pynwb.NWBFile("simulated", "test", datetime(2020, 1, 1, tzinfo=UTC))
    group = file.create_electrode_group("shank", "simulated", "brain", file.create_device("probe"))
    for place in ("V1", "CA1"):
        file.add_electrode(group=group, location=place)
    file.add_unit_column("quality", "simulated")
    file.add_unit(
        id=7, spike_times=TIMES["a"], obs_intervals=[[0, 3]], electrodes=[1], quality="good"
    )
    file.add_unit(
        id=9, spike_times=TIMES["c"], obs_intervals=[[1, 3]], electrodes=[0, 1], quality="poor"
    )
    file.add_trial_column("cue", "simulated")
    file.add_trial(0.0, 1.5, cue=0.5)
    file.add_trial(1.5, 3.0, cue=2.5)
    file.add_invalid_time_interval(2.9, 2.95)
    with pynwb.NWBHDF5IO(tmp_path / "spikes.nwb", "w") as io:
        io.write(file)
    return tmp_path / "spikes.nwb"


@pytest.mark.filterwarnings("ignore:.*several places")
def test_nwb_units_trials_and_gaps(nwb_path):
    with pytest.warns(lz.DataWarning, match="unit 9 electrodes in several places"):
        counts = lz.read_spikes(nwb_path, 0.5)
    np.testing.assert_array_equal(counts.sel(channel=7), [[3, 1, 0], [0, 1, NAN]])
    np.testing.assert_array_equal(counts.sel(channel=9), [[NAN, NAN, 1], [0, 1, NAN]])
    assert counts["location"].to_numpy().tolist() == ["CA1", "V1"]
    assert counts["quality"].to_numpy().tolist() == ["good", "poor"]
    cued = lz.read_spikes(nwb_path, 0.5, align_to="cue", window=(-0.5, 0))
    np.testing.assert_array_equal(cued.sel(channel=7, time=-0.5), [3, 1])
    assert lz.read_spikes(nwb_path, 0.5, trials=False).shape == (6, 2)
    with pytest.warns(lz.DataWarning, match="neurons that fire"):
        model = lz.poisson_lds(counts, 2, counts["location"])
    assert list(model.coords["cluster_name"]) == ["CA1", "V1"]


def test_missing_extra_and_wrong_files_are_named(nwb_path, monkeypatch):
    text = nwb_path.with_name("text.nwb")
    text.write_text("unit,time\n1,0.5\n")
    with pytest.raises(ValueError, match="cannot be opened as NWB"):
        lz.read_spikes(text, 0.1)
    with pytest.raises(FileNotFoundError, match="`source`"):
        lz.read_spikes(nwb_path.with_name("absent.nwb"), 0.1)
    monkeypatch.setitem(sys.modules, "pynwb", None)
    with pytest.raises(ImportError, match=r"latentzoo\[spikes\]"):
        lz.read_spikes(nwb_path, 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bin_width": 0}, "`bin_width`"),
        ({"bin_width": 20, "trials": [(0, 1)]}, "20 ms is 0.02"),
        ({"source": [0.1, 0.2]}, "one sequence for each unit"),
        ({"source": {"a": ["x"]}}, "unit 'a'"),
        ({"source": []}, "no units"),
        ({"source": pd.DataFrame({"t": [1.0]})}, "`unit` and a `time`"),
        ({"trials": [0, 1]}, "no `stop_time`.*`window="),
        ({"trials": [(1, 0)]}, "stops before it starts"),
        ({"trials": [0, NAN], "window": (0, 1)}, "1 of 2 trials have no `start_time`"),
        ({"trials": [0], "window": (1, 0)}, "`window`"),
        ({"trials": [0], "window": (0, 1), "align_to": "cue"}, "no `cue`"),
        ({"observed": [(1, 0)]}, "`observed`"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        lz.read_spikes(**({"source": TIMES, "bin_width": 0.1} | options))


def test_reaching_task_matches_its_published_counts(real_data):
    folder = real_data / "mc_maze_small"
    path, known = next(folder.glob("*.nwb")), np.load(folder / "counts_20ms.npz")
    counts = lz.read_spikes(path, 0.02)
    np.testing.assert_array_equal(counts, known["counts"])
    np.testing.assert_array_equal(counts["channel"], known["unit_id"])
    whole = lz.read_spikes(path, 0.02, trials=False)
    assert float(whole.sum()) == known["counts"].sum()
    assert int(whole.isnull().all("channel").sum()) == 99 * 5  # 0.1 s between trials


def test_trials_without_stop_times_need_a_window(real_data):
    path = next((real_data / "economo2018_alm").glob("*.nwb"))
    with pytest.raises(ValueError, match=r"254 of 254 trials have no `stop_time`.*`window="):
        lz.read_spikes(path, 0.05)
    with pytest.warns(lz.DataWarning, match="Trial 1.* has no spike"):
        counts = lz.read_spikes(path, 0.05, window=(0, 2))
    with pynwb.NWBHDF5IO(path, "r") as io:
        times = io.read().units["spike_times"][3] - float(counts["start_time"][10])
    np.testing.assert_array_equal(counts[10, :, 3], np.histogram(times, np.linspace(0, 2, 41))[0])


def test_a_table_of_spikes_may_be_a_file(tmp_path):
    (tmp_path / "spikes.csv").write_text("Unit;Time\na;0,05\nb;0,15\na;0,07\n")
    assert lz.read_spikes(tmp_path / "spikes.csv", 0.1).values.tolist() == [[2, 0], [0, 1]]
