"""Spike times from NWB, through the interfaces of pynwb and hdmf."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import listing, optional_module, warn
from latentzoo.models.io.spikes.recording import Recording, as_intervals, sorted_times

_UNKNOWN = "unknown"


def is_hdmf(value: Any) -> bool:
    """Whether an object is an NWB file or one of its tables, of any subclass."""
    return any(kind.__module__.startswith("hdmf.") for kind in type(value).__mro__)


def _text(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.name if is_hdmf(value) else value


def plain_columns(table: Any) -> pd.DataFrame:
    """Return the columns of a table that hold one value for each row."""
    from hdmf.common import DynamicTableRegion, VectorIndex

    columns = {}
    for name in table.colnames:
        column = table[name]
        if isinstance(column, VectorIndex):
            continue
        values = column.data[:] if isinstance(column, DynamicTableRegion) else column[:]
        if all(is_hdmf(value) or np.isscalar(value) for value in values):
            columns[name] = [_text(value) for value in values]
    return pd.DataFrame(columns, index=np.asarray(table.id[:]))


def _rows(column: Any, unit: int) -> np.ndarray:
    """Return the rows that a unit refers to in another table, be the column ragged or not."""
    return np.atleast_1d(column.get(unit, index=True)).astype(int)


def _peak_rows(table: Any, electrodes: Any, unit: int, rows: np.ndarray) -> np.ndarray:
    """Narrow a unit's electrodes to the one on which it is largest, if the file says."""
    for name in set(table.colnames) - {"electrodes"}:
        refers = getattr(table[name], "table", None) is electrodes
        if refers and any(word in name.lower() for word in ("max", "peak", "extremum")):
            return _rows(table[name], unit)
    if "waveform_mean" in table.colnames:
        waveform = np.asarray(table["waveform_mean"][unit], dtype=float)
        if waveform.ndim == 2 and waveform.shape[1] == len(rows):
            return rows[[np.nan_to_num(np.ptp(waveform, axis=0)).argmax()]]
    return rows


def _locations(table: Any, labels: pd.Index) -> list[str] | None:
    """Return where each unit lies, by its electrodes or else by their group."""
    if "electrodes" not in table.colnames:
        groups = table["electrode_group"][:] if "electrode_group" in table.colnames else None
        return None if groups is None else [str(_text(group.location)) for group in groups]
    column = table["electrodes"]
    electrodes = getattr(column, "target", column).table
    places = np.array([str(_text(place)) for place in electrodes["location"][:]])
    found, spread = [], []
    for unit, label in enumerate(labels):
        rows = _rows(column, unit)
        if len(set(places[rows])) > 1:
            rows = _peak_rows(table, electrodes, unit, rows)
        found.append(places[rows[0]] if len(rows) else _UNKNOWN)
        spread += [label] * (len(set(places[rows])) > 1)
    if spread:
        warn(
            f"`source` gives unit {listing(spread)} electrodes in several places and no peak, so "
            "`location` is that of its first electrode. Check it before using it as `clusters`."
        )
    return found


def _units_table(file: Any) -> Any:
    from pynwb.misc import Units

    tables = [file.units] if file.units is not None else file.all_children()
    tables = [t for t in tables if isinstance(t, Units) and "spike_times" in t.colnames and len(t)]
    if len(tables) > 1:
        raise ValueError(
            f"`source` has the Units tables {listing(f'{t.parent.name}/{t.name}' for t in tables)}."
            " Open it with `pynwb.read_nwb`, and pass one of them."
        )
    return tables[0] if tables else None


def from_open_file(source: Any) -> Recording:
    """Read an NWB file, or one Units table together with the trials of the file that it is in."""
    from pynwb import NWBFile

    file = source
    while file is not None and not isinstance(file, NWBFile):
        file = file.parent
    table = _units_table(file) if source is file else source
    if "spike_times" not in getattr(table, "colnames", ()) or not len(table):
        raise ValueError(
            "`source` has no Units table with spike times. Pass a file of sorted units."
        )
    units = plain_columns(table).rename(columns={"channel": "unit_channel"})
    if units.index.has_duplicates:  # ids that restart on each probe
        units = units.reset_index(names="nwb_id" if "unit_id" in units else "unit_id")
    if "location" not in units and (places := _locations(table, units.index)):
        units["location"] = places
    times = [sorted_times(table["spike_times"][i], unit) for i, unit in enumerate(units.index)]
    observed: list[Any] = [None] * len(times)
    if "obs_intervals" in table.colnames:
        observed = [
            as_intervals(table["obs_intervals"][i], "obs_intervals") for i in range(len(times))
        ]
        unseen = [
            len(spikes) > 0 == len(spans) for spikes, spans in zip(times, observed, strict=True)
        ]
        if any(unseen):
            warn(
                f"`source` gives unit {listing(units.index[unseen])} spikes but no "
                "`obs_intervals`, so all its bins are NaN. If it was observed, pass the spike "
                "times in a list."
            )
    trials, invalid = (getattr(file, name, None) for name in ("trials", "invalid_times"))
    trials = plain_columns(trials) if trials is not None and len(trials) else None
    invalid = [] if invalid is None else invalid
    return Recording(times, units, observed, trials, as_intervals(invalid, "invalid_times"))


def read_nwb(path: Path) -> Recording:
    """Read a file in HDF5, or a folder in Zarr."""
    pynwb = optional_module("pynwb", "spikes", "Reading NWB")
    try:
        file = pynwb.read_nwb(path)
    except (OSError, ValueError, TypeError, KeyError) as error:
        remedy = "A table of spikes needs another ending, such as .csv."
        if path.is_dir():
            remedy = "NWB in Zarr needs the package hdmf-zarr."
        raise ValueError(
            f"`source` {path.name!r} cannot be opened as NWB 2. {remedy} pynwb says: {error}"
        ) from None
    with file.get_read_io():
        return from_open_file(file)
