"""Bin spike times into labelled counts."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import choice, finite_array, listing, positive_number, warn
from latentzoo.models.common.table import as_labels
from latentzoo.models.io.containers import library_of, native, seconds, unit_of
from latentzoo.models.io.spikes.nwb import from_open_file, is_hdmf, plain_columns, read_nwb
from latentzoo.models.io.spikes.recording import Recording, as_intervals, from_trains, spans_table
from latentzoo.models.io.spikes.sorters import (
    SECONDS_IN,
    Columns,
    from_table,
    read_phy,
    read_spike_table,
)
from latentzoo.samplers.drivers.memory import require_memory
from latentzoo.samplers.kernels.dense import Array

_SLACK = 1e-6  # of a bin; edges are sums of floats, and a spike on an edge belongs to the later bin
_SLOWEST = 10.0  # seconds between the busiest unit's spikes, beyond which they may be no seconds
_HDF5 = b"\x89HDF"


def _from_path(path: Path, columns: Columns) -> Recording:
    if not path.exists():
        raise FileNotFoundError(f"`source` is {str(path)!r}, which does not exist. Check the path.")
    if path.is_dir():
        return read_phy(path) if (path / "spike_times.npy").exists() else read_nwb(path)
    with path.open("rb") as file:
        is_nwb = path.suffix.lower() == ".nwb" or file.read(len(_HDF5)) == _HDF5
    return read_nwb(path) if is_nwb else read_spike_table(path, columns)


def _read(source: Any, columns: Columns) -> Recording:
    if isinstance(source, str | os.PathLike):
        return _from_path(Path(source).expanduser(), columns)
    if is_hdmf(source):
        return from_open_file(source)
    holds_trains = library_of(source) in {"builtins", "neo", "pynapple"} or unit_of(source)
    source = source if holds_trains else native(source, "source")
    if isinstance(source, pd.DataFrame):
        return from_table(source, columns)
    if columns != (None, None):
        raise TypeError("`unit_column` and `time_column` are for a table. Leave them out.")
    return from_trains(source)


def _in_seconds(recording: Recording, time_unit: Any) -> Recording:
    """Apply the unit that the user or the source states, and doubt times that have none."""
    tick = recording.tick
    if time_unit is not None:
        if isinstance(time_unit, str):
            time_unit = SECONDS_IN[choice(time_unit, "time_unit", SECONDS_IN)]
        stated = positive_number(seconds(time_unit, "time_unit"), "time_unit")
        if tick is not None and abs(stated - tick) > 1e-9 * tick:
            raise ValueError(
                f"`time_unit` is {stated:g} s, but `source` itself says {tick:g} s. Leave it out."
            )
        tick = stated
    busiest = max(recording.times, key=len)
    if tick is None and len(busiest) > 5 and (gap := np.median(np.diff(busiest))) > _SLOWEST:
        warn(
            f"The busiest unit of `source` fires about once in {gap:,.0f} s, so its times may not "
            'be seconds. Pass `time_unit="ms"`, or for samples one over their rate, or else "s".'
        )
    if tick is not None and np.isnan(tick):
        raise ValueError(
            "`source` counts samples, and has no params.py with their rate. Pass `time_unit`, such "
            "as `1 / 30000`."
        )
    return replace(recording, times=[times * (tick or 1.0) for times in recording.times])


def _trial_table(trials: Any) -> pd.DataFrame:
    """Return trials given as a table, as event times or as (start, stop) pairs."""
    trials = plain_columns(trials) if is_hdmf(trials) else spans_table(trials, "trials")
    if isinstance(trials, pd.DataFrame):
        return trials
    times = np.asarray(trials)
    if times.dtype.kind not in "iuf" or not (times.ndim == 1 or times.shape[1:] == (2,)):
        raise ValueError(
            f"`trials` has shape {times.shape} and type {times.dtype}. Pass start times, "
            "(start, stop) pairs, or a table with `start_time` and `stop_time`, in seconds."
        )
    return pd.DataFrame(times, columns=["start_time", "stop_time"][: times.ndim])


def _times(trials: pd.DataFrame, column: str, remedy: str) -> Array:
    if column not in trials:
        raise ValueError(f"The trials have no `{column}`, only {listing(trials, 20)}. {remedy}")
    times = pd.to_numeric(trials[column], errors="coerce").to_numpy(float, na_value=np.nan)
    unknown = ~np.isfinite(times) | (trials[column].dtype.kind in "Mm")
    if unknown.any():
        raise ValueError(
            f"{unknown.sum()} of {len(times)} trials have no `{column}` in seconds: trial "
            f"{listing(trials.index[unknown])}. {remedy}"
        )
    return times


def _spans(trials: pd.DataFrame, window: Any, align_to: str) -> tuple[Array, Array, float]:
    """Return when each trial's bins begin, for how long they run, and the time of the first."""
    if trials.empty:
        raise ValueError("`trials` is empty. Pass `trials=False` to bin the whole recording.")
    if window is None:
        if align_to != "start_time":
            raise ValueError("`align_to` needs a `window`, such as `window=(-0.2, 0.5)`.")
        start = _times(trials, "start_time", "Name another column in `align_to`, with a `window`.")
        stop = _times(
            trials, "stop_time", "Pass `window=(0, duration)`, in seconds from `align_to`."
        )
        if (stop < start).any():
            raise ValueError(
                f"Trial {listing(trials.index[stop < start])} stops before it starts. Correct the "
                "trials, or pass a `window`."
            )
        return start, stop - start, 0.0
    limits = finite_array(seconds(window, "window"), "window")
    if limits.shape != (2,) or limits[1] <= limits[0]:
        raise ValueError(f"`window` is {window!r}. Pass (from, to) in seconds, in that order.")
    event = _times(
        trials, align_to, "Pass `trials` without them, or name another column in `align_to`."
    )
    return event + limits[0], np.full(len(event), limits[1] - limits[0]), float(limits[0])


def _covered(intervals: Array, begin: Array, end: Array) -> np.ndarray:
    """Flag the spans that lie wholly within the union of the intervals."""
    if not len(intervals):
        return np.zeros(len(begin), dtype=bool)
    start, stop = intervals[np.argsort(intervals[:, 0])].T
    reach = np.maximum.accumulate(stop)
    opens = np.append(True, start[1:] > reach[:-1] + 1e-9)
    start, stop = start[opens], reach[np.append(opens[1:], True)]
    index = np.searchsorted(start, begin, side="right") - 1
    return (index >= 0) & (end <= stop[index])


def _count(recording: Recording, left: Array, width: float, observed: Array | None) -> Array:
    """Count each unit's spikes in the bins with these left edges."""
    slack = _SLACK * width
    begin, end = left + slack, left + width - slack
    usable = np.ones(len(left), bool) if observed is None else _covered(observed, begin, end)
    for start, stop in recording.invalid:
        usable &= (end <= start) | (begin >= stop)
    counts = np.empty((len(left), len(recording.times)))
    for unit, times in enumerate(recording.times):
        own = recording.observed[unit]
        seen = usable if own is None else usable & _covered(own, begin, end)
        found = np.searchsorted(times, end) - np.searchsorted(times, left - slack)
        counts[:, unit] = np.where(seen, found, np.nan)
    return counts


def _metadata(table: pd.DataFrame, dim: str) -> dict[str, tuple[str, np.ndarray]]:
    """Return a table's plain columns as coordinates along a dimension."""
    own = dim in table and table[dim].is_unique
    coords = {dim: (dim, as_labels(pd.Index(table[dim]) if own else table.index))}
    for name, column in table.items():
        if not (own and name == dim) and column.map(pd.api.types.is_scalar).all():
            owner = "unit" if dim == "channel" else dim
            name = f"{owner}_{name}" if name in {"trial", "time", "channel"} else name
            numeric = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
            coords[str(name)] = (dim, column.to_numpy() if numeric else as_labels(column))
    return coords


def read_spikes(
    source: Any,
    bin_width: float,
    *,
    trials: Any = None,
    window: tuple[float, float] | None = None,
    align_to: str = "start_time",
    observed: Any = None,
    unit_column: Any = None,
    time_column: Any = None,
    time_unit: str | float | None = None,
) -> Any:
    """Bin spike times into the counts that `poisson_lds` takes.

    A bin that was not wholly observed is NaN, not zero. That covers an NWB unit's
    ``obs_intervals``, the file's ``invalid_times``, a Neo train's span, pynapple's time support,
    and `observed`. Any time may be given with units.

    Parameters
    ----------
    source : path, NWB object, list, dict or table
        An NWB file or Units table, which need the `spikes` extra; a Kilosort or Phy folder; a
        table, or its file, with a row for each spike; or each unit's spike times, in a list,
        under its label, or from Neo or pynapple. Times need not be sorted.
    bin_width : float
        In seconds. Bins include their left edge, and a last, partial bin is dropped.
    trials : array_like, DataFrame or False, optional
        Start times, (start, stop) pairs, or a table with ``start_time`` and ``stop_time``. By
        default an NWB file's trials are used. With none, or False, there is one long recording.
    window : (float, float), optional
        Seconds around `align_to` to bin in every trial, in place of its start and stop. Without
        trials, the span of the recording to bin; by default that of the observed intervals, or
        else of the spikes.
    align_to : str
        The column of the trials that `window` is relative to.
    observed : array_like, optional
        (start, stop) pairs outside which nothing was recorded.
    unit_column, time_column : label, optional
        A table's columns, if their names are not the usual ones. Several may together name a
        unit, as in ``["channel", "unit"]``. Without a header they are numbered from zero.
    time_unit : {"s", "ms", "us"} or float, optional
        The unit of spike times that state none, or the seconds in one sample. All other arguments
        stay in seconds.

    Returns
    -------
    xarray.DataArray or list of them
        (trial, time, channel), or (time, channel) without trials; a list if trials differ in
        length. ``time`` is each bin's left edge. The other columns of the units and of the trials,
        and each unit's electrode ``location``, become coordinates.

    Examples
    --------
    >>> import latentzoo as lz
    >>> times = {"a": [0.31, 0.02, 1.15], "b": [1.01]}
    >>> lz.read_spikes(times, 0.2, trials=[0.0, 1.0], window=(0, 0.4)).sel(channel="a").values
    array([[1., 1.],
           [1., 0.]])
    """
    width = positive_number(seconds(bin_width, "bin_width"), "bin_width")
    recording = _in_seconds(_read(source, Columns(unit_column, time_column)), time_unit)
    seen = None if observed is None else as_intervals(observed, "observed")
    table = (
        recording.trials if trials is None else None if trials is False else _trial_table(trials)
    )
    if table is not None:
        begins, durations, origin = _spans(table, window, align_to)
        if (again := pd.Index(begins).duplicated()).any():
            warn(
                f"Trial {listing(table.index[again])} begins when an earlier one does, and so "
                "holds the same spikes. If spike times restart in each trial, add each trial's "
                "start to them, or bin each trial by itself."
            )
    else:
        span = recording.extent(width, seen) if window is None else window
        begins, durations, origin = _spans(pd.DataFrame({align_to: [0.0]}), span, align_to)

    lengths = np.floor(durations / width + _SLACK)
    if not lengths.any():
        raise ValueError(
            f"`bin_width` is {width:g} s, longer than the {durations.max():g} s to be binned. It "
            "is in seconds: 20 ms is 0.02."
        )
    require_memory(
        16.0 * lengths.sum() * (len(recording.times) + 2),  # counts and edges, each copied once
        f"{lengths.sum():.0f} bins",
        "Check that times are in seconds; raise `bin_width`, or pass `trials` or a `window`.",
    )
    offsets = [width * np.arange(length, dtype=float) for length in lengths]
    left = np.concatenate([begin + offset for begin, offset in zip(begins, offsets, strict=True)])
    counts = _count(recording, left, width, seen)
    if not np.nansum(counts):
        warn(
            "No spike falls in any observed bin. Check that spikes and `trials` are in seconds, "
            "on the same clock."
        )
    units = _metadata(recording.units, "channel")
    labels = {} if table is None else _metadata(table, "trial")
    labels = {f"trial_{k}" if k in units else k: v for k, v in labels.items()}
    parts = np.split(counts, np.cumsum(lengths[:-1]).astype(int))

    # A trial with no spike, where hundreds are usual, was not recorded.
    totals, usual = np.array([np.nansum(part) for part in parts]), np.nansum(counts) / len(counts)
    watched = np.array([np.isfinite(part).sum() for part in parts])
    dead = (totals == 0) & (usual * watched > 20 * counts.shape[1])
    if table is not None and dead.any():
        warn(
            f"Trial {listing(table.index[dead])} has no spike in any unit, and is counted as "
            "silent. If it lies outside the recording, drop it or pass `observed`."
        )

    def labelled(values: Array, dims: tuple[str, ...], offset: Array, extra: Any) -> xr.DataArray:
        coords = units | extra | {"time": np.round(origin + offset, 9)}
        return xr.DataArray(values, coords, dims, "counts", {"bin_width": width})

    if table is not None and len(set(lengths)) == 1:
        return labelled(np.stack(parts), ("trial", "time", "channel"), offsets[0], labels)
    arrays = [
        labelled(part, ("time", "channel"), offset, {k: v[1][i] for k, v in labels.items()})
        for i, (part, offset) in enumerate(zip(parts, offsets, strict=True))
    ]
    return arrays[0] if table is None else arrays
