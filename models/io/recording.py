"""Spike times from NWB files or plain containers, in one form."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import finite_array, listing, optional_module, warn
from latentzoo.models.io.reading import read_frame
from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, eq=False)
class Recording:
    """Sorted spike times, and what is known about units, trials and gaps."""

    times: list[Array]
    units: pd.DataFrame
    observed: list[Array | None]  # each unit's intervals; None if it was observed throughout
    trials: pd.DataFrame | None = None
    invalid: Array = field(default_factory=lambda: np.empty((0, 2)))

    def extent(self, width: float, observed: Array | None) -> tuple[float, float]:
        """Return the span of the observed intervals, or else whole bins over the spikes."""
        known = [observed] if observed is not None else self.observed
        intervals = [a for a in known if a is not None and len(a)]
        if intervals and all(a is not None for a in known):
            return min(a.min() for a in intervals), max(a.max() for a in intervals)
        ends = [end for times in self.times if len(times) for end in (times[0], times[-1])]
        if not ends:
            raise ValueError("`source` has no spikes, so its span is unknown. Pass a `window`.")
        return np.floor(min(ends) / width) * width, (np.floor(max(ends) / width + 1e-6) + 1) * width


def as_intervals(value: Any, argument: str) -> Array:
    """Return (start, stop) pairs."""
    intervals = finite_array(value, argument)
    if intervals.size and (intervals.shape[-1:] != (2,) or (np.diff(intervals) < 0).any()):
        raise ValueError(f"`{argument}` must be (start, stop) pairs in seconds, each in order.")
    return intervals.reshape(-1, 2)


def _sorted_times(times: Any, unit: Any) -> Array:
    """Return one unit's times in order. NaN is padding, as in a matrix of unequal trains."""
    if hasattr(times, "rescale"):  # a Neo spike train, in whatever unit
        times = times.rescale("s")
    try:
        array = np.asarray(times)
        array = np.array(np.nan) if array.dtype.kind in "Mm" else array.astype(float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim == 0 or array.size not in {0, max(array.shape)} or np.isinf(array).any():
        raise ValueError(
            f"`source` must give unit {listing([unit])} a sequence of finite times in seconds. "
            "Pass one sequence for each unit, even if there is only one."
        )
    return np.sort(array[~np.isnan(array)])


def read_times(source: Any) -> Recording:
    """Read spike times held in a list, a mapping or a long table."""
    if isinstance(source, pd.DataFrame):
        names = {str(name).strip().lower(): name for name in source}
        if not {"unit", "time"} <= names.keys() or source[names["unit"]].isna().any():
            raise ValueError(
                f"`source` has the columns {listing(source)}. A table needs one row for each "
                "spike, with a `unit` and a `time` in seconds; rename or fill in those columns."
            )
        if "trial" in names:
            warn(
                "`source` has a `trial` column, which is not used: all times are taken to be on "
                "one clock. If they restart in each trial, add each trial's start to them."
            )
        source = dict(list(source.groupby(names["unit"], observed=False)[names["time"]]))
    if not isinstance(source, Iterable):
        raise TypeError(
            f"`source` is a {type(source).__name__}. Pass an NWB file, or each unit's spike times."
        )
    trains = dict(source.items() if isinstance(source, Mapping | pd.Series) else enumerate(source))
    if not trains:
        raise ValueError("`source` has no units. Check how it was read or filtered.")
    times = [_sorted_times(train, unit) for unit, train in trains.items()]
    units = pd.DataFrame(index=pd.Index(list(trains), tupleize_cols=False))
    return Recording(times, units, [None] * len(times))


def _plain_columns(table: Any) -> pd.DataFrame:
    """Return the columns of an NWB table that hold one value for each row."""
    columns = {}
    for name in table.colnames:
        if type(table[name]).__name__ == "VectorData" and np.ndim(table[name].data) == 1:
            values = table[name].data[:]
            columns[name] = [v.decode() if isinstance(v, bytes) else v for v in values]
    return pd.DataFrame(columns, index=np.asarray(table.id[:]))


def _locations(file: Any) -> list[str]:
    """Return where each unit's first electrode lies."""
    index, places = file.units["electrodes"], file.electrodes["location"].data[:]
    ends, rows = np.asarray(index.data[:], dtype=int), index.target.data[:]
    starts = np.append(0, ends[:-1])
    return [str(places[rows[a]]) if b > a else "unknown" for a, b in zip(starts, ends, strict=True)]


def _from_open_file(file: Any) -> Recording:
    table = file.units
    if table is None or "spike_times" not in table.colnames or not len(table):
        raise ValueError(
            "`source` has no Units table with spike times. Pass a file of sorted units."
        )
    units = _plain_columns(table)
    if units.index.has_duplicates:  # ids that restart on each probe
        units = units.reset_index(names="unit_id")
    if "electrodes" in table.colnames and "location" not in units and file.electrodes is not None:
        units["location"] = _locations(file)
    times = [_sorted_times(table["spike_times"][i], unit) for i, unit in enumerate(units.index)]
    observed: list[Array | None] = [None] * len(times)
    if "obs_intervals" in table.colnames:
        observed = [
            as_intervals(table["obs_intervals"][i], "obs_intervals") for i in range(len(times))
        ]
    trials = None if file.trials is None or not len(file.trials) else _plain_columns(file.trials)
    if file.invalid_times is None:
        return Recording(times, units, observed, trials)
    invalid = _plain_columns(file.invalid_times)[["start_time", "stop_time"]]
    return Recording(times, units, observed, trials, as_intervals(invalid, "invalid_times"))


def read_nwb(source: Any) -> Recording:
    """Read the Units and trials tables of an NWB file, open or as a path; or a file of spikes."""
    if hasattr(source, "units"):
        return _from_open_file(source)
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"`source` is {str(path)!r}, which does not exist. Check the path.")
    if path.suffix.lower() in {".csv", ".tsv", ".txt", ".xlsx", ".gz"}:
        return read_times(read_frame(path, "source", index=False, only={"time", "unit"}))
    pynwb = optional_module("pynwb", "spikes", "Reading NWB")
    try:
        io = pynwb.NWBHDF5IO(path, "r")
    except OSError as error:
        raise ValueError(
            f"`source` {path.name!r} cannot be opened as NWB ({error}). A table with the columns "
            "`unit` and `time` needs a name ending in .csv, .tsv, .txt or .xlsx."
        ) from None
    with io:
        try:
            file = io.read()
        except TypeError as error:
            raise ValueError(f"`source` {path.name!r} is HDF5 but not NWB 2 ({error})") from None
        return _from_open_file(file)
