"""Spike times as sorters export them: a table with a row for each spike, or a folder for Phy."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.io.containers import seconds
from latentzoo.models.io.spikes.recording import Recording, from_trains
from latentzoo.models.io.tables.numerals import is_number
from latentzoo.models.io.tables.reading import find_column, read_frame

_UNIT = re.compile(r"(?i)(spike[\W_]?)?(unit|cluster|neuron|cell|sender)s?([\W_]?(id|index))?")
_TIME = re.compile(r"(?i)(?:spike[\W_]?)?(?:time|timestamp|t)s?(?:[\W_]+(s|sec|seconds|ms|us)\W?)?")
_SITE = re.compile(r"(?i)(channel|chan|ch|electrode|tetrode|shank|probe)([\W_]?(id|name))?")
SECONDS_IN = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6}


class Columns(NamedTuple):
    """The columns that the user named, if any."""

    unit: Hashable | Sequence[Hashable]
    time: Hashable


def _named(names: list[Hashable], pattern: re.Pattern[str], usual: str) -> Hashable:
    found = [name for name in names if str(name).strip().lower() == usual]
    found = found or [name for name in names if pattern.fullmatch(str(name).strip())]
    if len(found) != 1:
        raise ValueError(
            f"`source` has the columns {listing(names)}. A table needs one row for each spike, "
            f"with a `unit` and a `time`: say which column is the {usual} with `{usual}_column=`."
        )
    return found[0]


def _as_typed(cells: pd.Series) -> pd.Series:
    """Make numbers of labels only if that loses nothing, as it would for 1.1 and 1.10."""
    labels = cells.dropna().unique()
    if all(is_number(label, ".") and not set(label) & set(",' dD") for label in labels):
        numbers = labels.astype(float)
        whole = (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
        exact = whole or all(str(n) == label for n, label in zip(numbers, labels, strict=True))
        if exact and len(set(numbers)) == len(labels):
            typed = numbers.astype(int) if whole else numbers
            return cells.map(dict(zip(labels, typed, strict=True)))
    return cells


def _unit_columns(table: pd.DataFrame, given: Any) -> list[Hashable]:
    """Return the columns that together name a unit. Some systems count units on each channel."""
    names = list(table)
    if given is not None:
        wanted = given if isinstance(given, list | tuple) else [given]
        return [find_column(name, names, "unit_column") for name in wanted]
    unit = _named(names, _UNIT, "unit")
    sites = [name for name in names if _SITE.fullmatch(str(name).strip())]
    pairs = table[[*sites, unit]].drop_duplicates()
    if not sites or pairs[unit].is_unique:
        return [unit]
    rank = pairs[unit].rank(method="dense")
    restarts = (rank.groupby([pairs[site] for site in sites]).min() <= 2).mean() > 0.75
    chosen = [*sites, unit] if restarts else [unit]
    warn(
        f"`source` has the same {unit!r} on several values of {listing(sites)}, and units are "
        f"taken to be told apart by {listing(chosen)}. Pass `unit_column={[*sites, unit]}` if "
        f"their numbers restart on each, or `unit_column={unit!r}` if they do not."
    )
    return chosen


def from_table(table: pd.DataFrame, columns: Columns) -> Recording:
    """Read a table with a row for each spike."""
    if table.columns.has_duplicates:
        raise ValueError(f"`source` has the columns {listing(table)}. Give each its own name.")
    names, keys = list(table), _unit_columns(table, columns.unit)
    if columns.time is None:
        time = _named(names, _TIME, "time")
    else:
        time = find_column(columns.time, names, "time_column")
    if (blank := table[keys].isna().any(axis=1)).any():
        raise ValueError(
            f"`source` has {blank.sum()} spikes with nothing in {listing(keys)}. Fill that in, or "
            "drop those rows."
        )
    if table[time].isna().any():
        warn(f"`source` has {table[time].isna().sum()} rows with no {time!r}, which are left out.")
    if any(str(name).strip().lower().startswith("trial") for name in names):
        warn(
            "`source` has a `trial` column, which is not used: all times are taken to be on "
            "one clock. If they restart in each trial, add each trial's start to them."
        )
    times = seconds(table[time], "source")
    groups = times.groupby([table[key] for key in keys], observed=len(keys) > 1)
    trains = {label if len(keys) > 1 else label[0]: train for label, train in groups}
    recording = from_trains(trains)
    stated = _TIME.fullmatch(str(time).strip())
    if table[time].dtype.kind == "m" or not (stated and stated[1]):
        return replace(recording, tick=1.0 if table[time].dtype.kind == "m" else None)
    return replace(recording, tick=SECONDS_IN[stated[1].lower()])


def read_spike_table(path: Path, columns: Columns) -> Recording:
    """Read such a table from a file, keeping labels as they were typed."""

    def is_time(name: str) -> bool:
        if columns.time is None:
            return bool(_TIME.fullmatch(name))
        return name.casefold() == str(columns.time).strip().casefold()

    table = read_frame(path, "source", index=False, only=is_time)
    text = [name for name in table if table[name].dtype.kind != "f" and not is_time(str(name))]
    for name in text:
        table[name] = _as_typed(table[name])
    return from_table(table, columns)


def read_phy(folder: Path) -> Recording:
    """Read the folder that Kilosort writes and Phy edits. Its times count samples."""
    labels = folder / "spike_clusters.npy"
    labels = labels if labels.exists() else folder / "spike_templates.npy"
    try:
        table = {
            "unit": np.load(labels).ravel(),
            "time": np.load(folder / "spike_times.npy").ravel(),
        }
        recording = from_table(pd.DataFrame(table), Columns(None, None))
    except (OSError, ValueError, EOFError) as error:
        raise ValueError(
            f"`source` {folder.name!r} needs spike_times.npy and spike_clusters.npy, with an entry "
            f"for each spike in both ({error})."
        ) from None
    units = recording.units
    for file in sorted(folder.glob("cluster_*.tsv")):  # the curator's verdicts, among others
        notes = pd.read_csv(file, sep="\t", index_col=0)
        new = notes.columns.difference(units.columns)
        units = units.join(notes.loc[~notes.index.duplicated(), new])
    params = folder / "params.py"
    settings = params.read_text(errors="replace") if params.exists() else ""
    rate = re.search(r"(?m)^sample_rate *= *(\d[\d.eE+]*)", settings)
    return replace(recording, units=units, tick=1 / float(rate[1]) if rate else np.nan)
