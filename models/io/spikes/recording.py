"""Spike times in one form, and how to get there from plain containers, Neo and pynapple."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import finite_array, listing, warn
from latentzoo.models.io.containers import library_of, native, seconds, unit_of
from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, eq=False)
class Recording:
    """Sorted spike times, and what is known about units, trials and gaps."""

    times: list[Array]
    units: pd.DataFrame
    observed: list[Array | None]  # each unit's intervals; None if it was observed throughout
    trials: pd.DataFrame | None = None
    invalid: Array = field(default_factory=lambda: np.empty((0, 2)))
    tick: float | None = 1.0
    """Seconds in one step of `times`: None if the source does not say, NaN if surely not one."""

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


def spans_table(value: Any, argument: str) -> Any:
    """Turn other libraries' intervals and events into a table, or into plain times in seconds."""
    if library_of(value) == "pynapple" and hasattr(value, "end"):
        return value.as_dataframe().rename(columns={"start": "start_time", "end": "stop_time"})
    if library_of(value) == "pynapple" and hasattr(value, "t"):
        return value.t
    if library_of(value) == "neo" and hasattr(value, "labels"):  # an Epoch, or an Event
        table = pd.DataFrame({"start_time": seconds(value.times, argument)})
        if hasattr(value, "durations"):
            table["stop_time"] = table["start_time"] + seconds(value.durations, argument)
        return table.assign(label=value.labels) if len(value.labels) else table
    if hasattr(value, "colnames") and {"start_time", "stop_time"} <= set(value.colnames):
        return pd.DataFrame({name: value[name][:] for name in ("start_time", "stop_time")})
    value = native(seconds(value, argument), argument)
    if isinstance(value, pd.DataFrame | Mapping):
        return pd.DataFrame({name: seconds(part, argument) for name, part in value.items()})
    return value


def as_intervals(value: Any, argument: str) -> Array:
    """Return (start, stop) pairs."""
    value = spans_table(value, argument)
    if isinstance(value, pd.DataFrame) and {"start_time", "stop_time"} <= set(value):
        value = value[["start_time", "stop_time"]]
    intervals = finite_array(value, argument)
    if intervals.size and (intervals.shape[-1:] != (2,) or (np.diff(intervals) < 0).any()):
        raise ValueError(f"`{argument}` must be (start, stop) pairs in seconds, each in order.")
    return intervals.reshape(-1, 2)


def sorted_times(times: Any, unit: Any) -> Array:
    """Return one unit's times in order. NaN is padding, as in a matrix of unequal trains."""
    is_collection = isinstance(times, Iterable) and library_of(times) in {"builtins", "neo"}
    if is_collection and unit_of(times) is None:
        times = list(times) if not isinstance(times, str) else times
        if any(library_of(train) == "neo" for train in times[:1]):
            raise ValueError(
                "`source` holds trials of spike trains. Bin each trial and pass the list on: "
                "`[lz.read_spikes(trains, bin_width) for trains in source]`."
            )
    times = times.t if library_of(times) == "pynapple" and hasattr(times, "t") else times
    times = native(seconds(times, "source"), "source")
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


def _support(train: Any) -> Array | None:
    """Return when a train says that it was observed."""
    if hasattr(train, "t_stop"):
        return as_intervals([(train.t_start, train.t_stop)], "source")
    if library_of(train) == "pynapple" and len(train.time_support):
        support = np.asarray(train.time_support.values)
        # Unless it is told, pynapple takes a train to last from its first spike to its last.
        assumed = [train.t[[0, -1]]] if len(train) else []
        return None if np.array_equal(support, assumed) else support
    return None


def _screen_spelling(labels: Sequence[Any]) -> None:
    folded = pd.Index([unicodedata.normalize("NFKC", str(k)).strip().casefold() for k in labels])
    if folded.has_duplicates:
        alike = [k for k, twice in zip(labels, folded.duplicated(keep=False), strict=True) if twice]
        warn(
            f"`source` has the units {listing(alike)}, which differ only in case, padding or "
            "type, and are counted separately. If they are one unit, spell them alike."
        )


def from_trains(source: Any) -> Recording:
    """Read each unit's spike times from a list, a mapping, a Neo Segment or a pynapple TsGroup."""
    if hasattr(source, "segments"):
        raise TypeError(
            "`source` is a Neo Block, whose segments are trials. Bin each and pass the list on: "
            "`[lz.read_spikes(segment, bin_width) for segment in source.segments]`."
        )
    source = getattr(source, "spiketrains", source)
    if not hasattr(source, "__iter__"):
        raise TypeError(
            f"`source` is a {type(source).__name__}. Pass an NWB file, or each unit's spike times."
        )
    trains = dict(source.items() if isinstance(source, Mapping | pd.Series) else enumerate(source))
    if not trains:
        raise ValueError("`source` has no units. Check how it was read or filtered.")
    _screen_spelling(list(trains))
    times = [sorted_times(train, unit) for unit, train in trains.items()]
    units = pd.DataFrame(index=pd.Index(list(trains), tupleize_cols=False))
    observed = [_support(train) for train in trains.values()]
    if library_of(source) == "pynapple":
        units = units.join(source.metadata.drop(columns="rate", errors="ignore"))
        observed = [np.asarray(source.time_support.values)] * len(times)
    elif all(library_of(train) == "neo" and train.name for train in trains.values()):
        units["name"] = [train.name for train in trains.values()]
    timed = [t for t in trains.values() if library_of(t) == "pynapple" or unit_of(t) is not None]
    return Recording(times, units, observed, tick=1.0 if timed else None)
