"""Spike times as sorters, Neo, pynapple and the NWB schema hold them."""

from datetime import UTC, datetime

import h5py
import neo
import numpy as np
import pandas as pd
import polars as pl
import pynapple as nap
import pynwb
import pytest
import quantities as pq
from pynwb.misc import Units

import latentzoo as lz

RNG = np.random.default_rng(0)
TRAINS = [np.sort(RNG.integers(1, 4000, size)) / 1000 + 2e-4 for size in (30, 50, 70, 20)]
EXPECTED = np.array([np.histogram(train, range(5))[0] for train in TRAINS]).T
UNIT, TIME = np.repeat(range(4), list(map(len, TRAINS))), np.concatenate(TRAINS)


def binned(source, **options):
    return lz.read_spikes(source, 1.0, window=(0, 4), **options)


@pytest.fixture
def saved(tmp_path):
    def save(columns, name="spikes.csv", **options):
        pd.DataFrame(columns).to_csv(tmp_path / name, index=False, **options)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "labels",
    [["1.1", "1.10", "2.1", "2.2"], ["3", "3b", "4", "5"], [2, 9, 10, 11], [1.1, 1.2, 2.1, 2.2]],
)
def test_units_are_labelled_as_typed(saved, labels):
    counts = binned(saved({"unit": np.array(labels)[UNIT], "time": TIME}))
    assert counts["channel"].to_numpy().tolist() == labels
    np.testing.assert_array_equal(counts, EXPECTED)


def test_tables_of_sorters(saved):
    nameless = saved({"a": TIME * 1000, "b": UNIT}, "run.gdf", sep=" ", header=False)
    with pytest.raises(ValueError, match="`unit_column=`"):
        binned(nameless)
    for counts in (
        binned(nameless, unit_column=1, time_column=0, time_unit="ms"),
        binned(saved({"spike_times": TIME, "spike_clusters": UNIT, "amplitude": 1.5})),
        binned(saved({"sender": UNIT, "time_ms": TIME * 1000}, "nest.dat", sep="\t")),
        binned(pl.DataFrame({"cluster_id": UNIT, "Time (s)": TIME})),
        binned(
            pd.DataFrame({"unit": UNIT, "channel": UNIT // 2, "time": pd.to_timedelta(TIME, "s")})
        ),
    ):
        np.testing.assert_array_equal(counts, EXPECTED)


def test_units_that_restart_on_each_channel(saved):
    path = saved({"channel": 1 + UNIT // 2, "unit": 1 + UNIT % 2, "time": TIME})
    with pytest.warns(lz.DataWarning, match=r"told apart by 'channel', 'unit'.*unit_column="):
        counts = binned(path)
    assert counts["channel"].to_numpy().tolist() == ["1_1", "1_2", "2_1", "2_2"]
    np.testing.assert_array_equal(counts, EXPECTED)
    np.testing.assert_array_equal(
        binned(path, unit_column="unit"), EXPECTED[:, :2] + EXPECTED[:, 2:]
    )


def test_a_phy_folder(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.round(TIME * 25000).astype(np.uint64)[:, None])
    np.save(tmp_path / "spike_clusters.npy", UNIT)
    (tmp_path / "cluster_group.tsv").write_text(
        "cluster_id\tgroup\n0\tgood\n1\tnoise\n2\tmua\n3\tgood\n"
    )
    with pytest.raises(ValueError, match="`time_unit`"):
        binned(tmp_path)
    np.testing.assert_array_equal(binned(tmp_path, time_unit=1 / 25000), EXPECTED)
    (tmp_path / "params.py").write_text("dtype = 'int16'\nsample_rate = 25000.\n")
    np.testing.assert_array_equal(binned(tmp_path), EXPECTED)
    assert binned(tmp_path)["group"].to_numpy().tolist() == ["good", "noise", "mua", "good"]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([1000 * train for train in TRAINS], {}, "may not be seconds.*time_unit"),
        ({"left": TRAINS[0], "Left": TRAINS[1]}, {}, "'left', 'Left'.*only in case"),
        (TRAINS, {"trials": [(0, 4), (0, 4)]}, "Trial 1 begins when an earlier"),
    ],
)
def test_doubts_are_voiced(source, options, message):
    with pytest.warns(lz.DataWarning, match=message):
        lz.read_spikes(source, 1.0, **options)


def test_neo_units_and_spans():
    trains = [neo.SpikeTrain(1000 * t * pq.ms, t_stop=4 * pq.s) for t in TRAINS]
    trains[0] = trains[0].time_slice(0 * pq.s, 2 * pq.s)
    segment = neo.Segment()
    segment.spiketrains.extend(trains)
    expected = np.where((np.arange(4) > 1)[:, None] & (np.arange(4) == 0), np.nan, EXPECTED)
    np.testing.assert_array_equal(lz.read_spikes(segment, 1000 * pq.ms), expected)
    timed = {"trials": [1000, 2000] * pq.ms, "window": (-1 * pq.s, 1000 * pq.ms)}
    counts = lz.read_spikes(trains, 1.0, observed=[[0, 2000]] * pq.ms, **timed)
    np.testing.assert_array_equal(counts, [expected[:2], [expected[1], [np.nan] * 4]])
    epoch = neo.Epoch([1000] * pq.ms, durations=[1] * pq.s)
    np.testing.assert_array_equal(lz.read_spikes(trains, 1.0, trials=epoch)[0], expected[1:2])
    with pytest.raises(ValueError, match="trials of spike trains"):
        lz.read_spikes([trains, trains], 1.0)
    with pytest.raises(ValueError, match="`bin_width` is in mV"):
        lz.read_spikes(trains, 1.0 * pq.mV)


def test_pynapple_times_and_support():
    support = nap.IntervalSet([0.0, 3.0], [2.0, 4.0])
    marked = {5 * k: nap.Tsd(t, np.full(len(t), 2.5)) for k, t in enumerate(TRAINS)}
    group = nap.TsGroup(marked, time_support=support, metadata={"area": list("aabb")})
    counts = lz.read_spikes(group, 1.0)
    np.testing.assert_array_equal(counts, np.where(np.arange(4)[:, None] == 2, np.nan, EXPECTED))
    assert counts["area"].sel(channel=10) == "b"
    np.testing.assert_array_equal(lz.read_spikes(group, 1.0, trials=support)[1], EXPECTED[3:])
    np.testing.assert_array_equal(binned([nap.Ts(train) for train in TRAINS]), EXPECTED)


def test_masked_times_are_left_out():
    assert binned([np.ma.masked_greater(TRAINS[0], 2)])[:, 0].to_numpy().tolist() == [
        *EXPECTED[:2, 0],
        0,
        0,
    ]


class Extended(pynwb.NWBFile):
    """As extensions of the schema subclass it."""


@pytest.fixture
def nwb():
    file = Extended("simulated", "test", datetime(2021, 1, 1, tzinfo=UTC))
    group = file.create_electrode_group("shank", "simulated", "cortex", file.create_device("probe"))
    for place in ("V1", "V1", "CA3"):
        file.add_electrode(group=group, location=place)
    return file


@pytest.fixture
def read(tmp_path):
    def through_disk(file, **options):
        with pynwb.NWBHDF5IO(tmp_path / "units.nwb", "w") as io:
            io.write(file)
        on_disk, in_memory = (
            binned(source, **options) for source in (tmp_path / "units.nwb", file)
        )
        assert on_disk.identical(in_memory)
        return on_disk

    return through_disk


@pytest.mark.parametrize("form", ["peak column", "waveform"])
def test_location_is_that_of_the_peak(nwb, read, form):
    if form == "peak column":
        nwb.add_unit_column("peak_electrode", "simulated", table=nwb.electrodes)
    for peak, train in zip((2, 0), TRAINS, strict=False):
        extra = {
            "peak column": {"electrodes": [0, 1, 2], "peak_electrode": peak},
            "waveform": {
                "electrodes": [0, 1, 2],
                "waveform_mean": np.outer([0, -9.0], np.eye(3)[peak]),
            },
        }
        nwb.add_unit(spike_times=train, **extra[form])
    assert read(nwb)["location"].to_numpy().tolist() == ["CA3", "V1"]


def test_electrodes_need_no_index(nwb, read, tmp_path):
    for electrode, train in zip((2, 0), TRAINS, strict=False):
        nwb.add_unit(spike_times=train, electrodes=[electrode])
    read(nwb)
    with h5py.File(tmp_path / "units.nwb", "a") as file:  # pynwb itself always writes one
        del file["units/electrodes_index"]
    assert binned(tmp_path / "units.nwb")["location"].to_numpy().tolist() == ["CA3", "V1"]


def test_columns_do_not_displace_the_ids(nwb, read):
    for name in ("channel", "unit_id"):
        nwb.add_unit_column(name, "simulated")
    other = nwb.create_electrode_group("second", "simulated", "thalamus", nwb.devices["probe"])
    groups = [nwb.electrode_groups["shank"]] * 2 + [other] * 2
    for k, (train, group) in enumerate(zip(TRAINS, groups, strict=True)):
        nwb.add_unit(id=k % 2, spike_times=train, channel=3 - k, unit_id=7, electrode_group=group)
    counts = read(nwb)
    np.testing.assert_array_equal(counts.sel(channel=0), EXPECTED[:, 0])
    assert counts["unit_channel"].to_numpy().tolist() == [3, 2, 1, 0]
    assert counts["electrode_group"].to_numpy().tolist() == ["shank"] * 2 + ["second"] * 2
    assert counts["location"].to_numpy().tolist() == ["cortex"] * 2 + ["thalamus"] * 2


def test_units_and_trials_in_other_tables(nwb, read):
    module = nwb.create_processing_module("ecephys", "simulated")
    module.add(first := Units(name="first"))
    first.add_unit(spike_times=TRAINS[0])
    np.testing.assert_array_equal(read(nwb), EXPECTED[:, :1])
    module.add(second := Units(name="second"))
    second.add_unit(spike_times=TRAINS[1])
    with pytest.raises(ValueError, match=r"Units tables.*pass one of them"):
        binned(nwb)
    nwb.add_epoch(2.0, 4.0)
    np.testing.assert_array_equal(
        lz.read_spikes(second, 1.0, trials=nwb.epochs)[0], EXPECTED[2:, 1:2]
    )


def test_a_unit_that_was_never_observed_is_named(nwb):
    nwb.add_unit(spike_times=TRAINS[0], obs_intervals=[[0.0, 4.0]])
    nwb.add_unit(spike_times=TRAINS[1], obs_intervals=np.empty((0, 2)))
    with pytest.warns(lz.DataWarning, match="unit 1 spikes but no `obs_intervals`"):
        assert binned(nwb).isnull().all("time").to_numpy().tolist() == [False, True]


def test_a_zarr_folder_names_its_package(tmp_path):
    (tmp_path / ".zgroup").write_text('{"zarr_format": 2}')
    with pytest.raises(ValueError, match="hdmf-zarr"):
        binned(tmp_path)
